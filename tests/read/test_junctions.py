"""Turning counts by the compass, and across junctions of several nodes."""

import re

import pandas as pd
import pytest
from findings import refusing
from reading import as_read, inputs_of, table
from village import lon_lat, trips

import aeq_odpfe

WEST, EAST, NORTH, SOUTH = [1], [2, 4], [3], [5]


def of_the_truth(case, turns):
    case.add_matrix("truth", trips=case.truth)
    comparison = aeq_odpfe.compare(
        case.folder, "truth", "truth", turns=turns, count_factor=1, check="none"
    )
    return comparison.counts["after"].tolist()


def test_all_twelve_movements_of_a_crossroads(village):
    legs = [SOUTH, WEST, NORTH, EAST]  # clockwise
    expected = {
        heading + turn: trips(village, legs[arm], legs[(arm + step) % 4])
        for arm, heading in enumerate(["NB", "EB", "SB", "WB"])
        for step, turn in enumerate("LTR", 1)
    }
    wide = pd.DataFrame([{"Node": 11, **expected}])
    long = wide.melt("Node", var_name="movement", value_name="count")
    for turns in wide, long:
        assert of_the_truth(village, turns) == pytest.approx(list(expected.values()))


def test_entry_to_exit_at_a_roundabout(village):
    town = [1, 3, 5]
    expected = [trips(village, town, [2]), trips(village, [4], town), trips(village, [2], [4])]
    by_links = table("from_link to_link count \n 9 15 1 \n 14 9 1 \n 15 14 1")
    assert of_the_truth(village, by_links) == pytest.approx(expected)
    for node in "23", "20+21+22+23":
        by_compass = table(f"node EBT SBR WBR NBL \n {node} 1 1 1 0")
        assert of_the_truth(village, by_compass) == pytest.approx(expected)


@pytest.mark.parametrize("method", ["iterated", "decoupled"])
def test_such_a_count_moves_just_its_own_trips(village, method):
    turns = village.write("turns.csv", table("from_link to_link count \n 15 14 500"))
    flags = (
        "--turns",
        turns,
        "--gamma",
        1e-6,
        "--method",
        method,
        "--count-factor=1",
        "--check=none",
    )
    village.estimate(*flags, counts=village.counts.query("link_id == 16").assign(hold_out=1))
    expected = village.prior.copy()
    expected[1, 3] = 500
    assert village.matrix() == pytest.approx(expected, abs=0.01)


def test_a_leg_that_the_network_lacks_is_left_out(shared_village):
    turns = table("node EBT NBT NBL \n 20 500 7 0")
    assert list(as_read(shared_village, turns=turns)) == ["node 20 EBT, link 9 to 15"]
    (warning,) = inputs_of(shared_village, turns=turns).warnings
    assert (warning.code, warning.rows) == ("no_such_leg", [1]) and "NBT" in warning


@pytest.mark.parametrize(
    "turns, code, named",
    [
        ("node NBL \n 99 1", "unknown_node", "99"),
        ("node NBL \n Main 1", "bad_node_id", "'Main'"),
        ("node movement count \n 11 left 1", "unknown_value", "'left'"),
        ("from_link to_link count \n 2 9 1", "links_not_adjacent", "link 2 to 9"),
    ],
)
def test_faults(shared_village, turns, code, named):
    with refusing(code) as found:
        inputs_of(shared_village, turns=table(turns))
    assert found[code].rows == [1] and named in found[code]


def test_a_junction_is_measured_in_metres_whatever_the_distance_field(village):
    village.sql("UPDATE links SET free_flow_time = 9 WHERE link_id = 10")
    turns = table("from_link to_link count \n 9 15 1")
    assert as_read(village, turns=turns, distance_field="capacity") == {"link 9 to 15 by 10, 11": 1}


def test_the_usual_exports_of_turning_counts(shared_village, tmp_path):
    expected = {"node 11 NBR, link 17 to 2": 260, "node 11 NBL, link 17 to 1": 200}

    def read(text, **options):
        (tmp_path / "turns.csv").write_text(text)
        sites = as_read(shared_village, turns=tmp_path / "turns.csv", **options)
        return {re.sub(r"N(ORTH)?B(OUND)?(.)[A-Z]*", r"NB\3", site): n for site, n in sites.items()}

    for header in "heading,movement", "direction,turn", "Approach,Turn":
        text = f"node,{header},lane,count\n11,Northbound,Right,1,260\n"
        text += "11,NB,L,2,150\n11,NB,left turn,3,50"
        assert read(text, repeats="sum") == expected
    legs = "node,approach,turn,count\n11,South,R,260\n11,South,L,200"
    with refusing("unclear_approach") as found:
        read(legs)
    assert found[0].rows == [2, 3] and "--values heading:South=" in found[0]
    assert read(legs, values="heading:South=NB") == expected

    two_rows = ",,Northbound,,\nnode,Start,Right,Left,Total\n11,8:00 AM,260,200,460"
    assert read(f"Main & High\n{two_rows}") == expected
    near, far = (",".join(map(str, lon_lat(east, -8))) for east in (12, 150))
    assert read(f"Longitude,Latitude,NBRT,NBLT\n{near},260,200\n{far},1,2") == expected


def test_nodes_that_contradict_a_turns_links(shared_village):
    header = "from_link to_link from_node via_node to_node count"
    assert as_read(shared_village, turns=table(f"{header} \n 1 16 10 11 14 90")) == {
        "link 1 to 16": 90
    }
    with refusing("link_contradicts_nodes") as found:
        as_read(shared_village, turns=table(f"{header} \n 1 16 10 11 15 90"))
    assert found[0].rows == [1] and all(each in found[0] for each in ("to_node", "14", "15"))
