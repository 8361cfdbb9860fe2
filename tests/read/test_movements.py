"""Turning counts as signal programs export them, and remedies that have to work."""

import pandas as pd
import pytest
from findings import Found, refusing
from networks import Case
from reading import as_read, inputs_of, table
from village import lon_lat

# By link id, which is also its zone: the place of each arm's end, around node 9.
ARMS = {1: (0, 400), 2: (400, 0), 3: (0, -400), 4: (-400, 0), 5: (-280, -280)}


@pytest.fixture(scope="module")
def five_arms(shared_village, tmp_path_factory):
    links = pd.DataFrame({"link_id": list(ARMS), "a_node": list(ARMS), "b_node": 9})
    links = links.assign(direction=0, free_flow_time=1.0, capacity=3000.0, modes="c")
    case = Case(links, list(ARMS), shared_village.truth, shared_village.prior)
    places = {node: lon_lat(*metres) for node, metres in (ARMS | {9: (0, 0)}).items()}
    return case.built(tmp_path_factory.mktemp("arms") / "project", places)


def turns_of(case, turns, **options):
    """Each count by its links in and out, and the warnings."""
    inputs = inputs_of(case, turns=turns, **options)
    return {of.site.split("link ")[1]: of.count for of in inputs.entries}, Found(inputs.warnings)


def test_diagonal_and_fifth_arms_are_read(five_arms):
    counts = table(
        "node NEL2 NEL NER NER2 NBL2 NBL NBT NBR NBR2 SBR SBR2 \n 9 1 2 3 4 5 6 7 8 0 9 10"
    )
    found, warnings = turns_of(five_arms, counts)
    turns = "5 to 4, 5 to 1, 5 to 2, 5 to 3, 3 to 5, 3 to 4, 3 to 1, 3 to 2, 1 to 5, 1 to 4"
    assert found == dict(zip(turns.split(", "), range(1, 11), strict=True))
    assert "no_such_leg" not in warnings.codes
    by_words = table("node heading turn count \n 9 SB bear_right 9 \n 9 SB right 10")
    assert turns_of(five_arms, by_words)[0] == {"1 to 5": 9, "1 to 4": 10}


def test_a_diagonal_approach_with_three_ways_on_has_a_left_and_a_right(shared_sioux):
    """Link 24 comes from the south-west, 19 leaves to the north and 22 to the south."""
    found, _ = turns_of(shared_sioux, table("node NEL NER \n 8 900 800"))
    assert found == {"24 to 19": 900, "24 to 22": 800}


def test_no_column_of_movements_is_passed_over(five_arms):
    counts = table("node NBT EBTR \n 9 50 60")
    with refusing("movement_not_read"):
        turns_of(five_arms, counts)
    assert turns_of(five_arms, counts, columns="count:NBT=NBT")[0] == {"3 to 1": 50}


def test_a_star_is_a_blank_and_other_marks_can_be_made_so(five_arms):
    counts = table("node time NBL NBT NBR \n 9 0700 * 40 15 \n 9 0715 * 42 16")
    right = {"3 to 1": 82, "3 to 2": 31}
    assert turns_of(five_arms, counts, repeats="sum")[0] == right
    with refusing("not_a_number") as found:
        turns_of(five_arms, counts.replace("*", "x"), repeats="sum")
    assert '--values "count:x="' in found["not_a_number"]
    assert (
        turns_of(five_arms, counts.replace("*", "x"), repeats="sum", values="count:x=")[0] == right
    )


def test_synchros_combined_file_gives_its_volumes(five_arms, tmp_path):
    (file := tmp_path / "UTDF.csv").write_text(
        "[Network]\nNetwork Settings\nRECORDNAME,DATA\nMetric,0\n\n[Links]\nLink Data\n"
        "RECORDNAME,INTID,NB,SB\nUp ID,9,3,1\n\n[Lanes]\nLane Group Data\n"
        "RECORDNAME,INTID,NBT,NBR,PED,HOLD\nLanes,9,2,1,,\nVolume,9,70,80,,\nPHF,9,0.92,0.92,,\n"
    )
    assert turns_of(five_arms, file, columns="node=INTID")[0] == {"3 to 1": 70, "3 to 2": 80}


def test_repeats_holds_for_tables_of_pairs(shared_yang):
    matches = table("from_link to_link start count \n 1 5 07:00 100 \n 1 5 07:15 120")
    phones = table("origin destination hour trips \n 1 3 7 36 \n 1 3 8 38")
    tables = {"plate_matches": matches, "sector_totals": phones}
    with refusing("repeated_sites") as found:
        as_read(shared_yang, **tables)
    assert "--repeats sum" in found["repeated_sites"]
    assert sorted(as_read(shared_yang, **tables, repeats="sum").values()) == [74, 220]


def test_a_column_that_is_there_is_not_called_missing(shared_yang):
    with refusing("unknown_column") as found:
        as_read(shared_yang, shared_yang.counts.assign(reader="A"), columns="from_station=reader")
    assert "takes no from_station" in found["unknown_column"]
