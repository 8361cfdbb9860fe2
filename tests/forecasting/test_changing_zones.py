"""Zones that are split, merged or renumbered. The judge is the forecast with the old zones,
or cells that are worked out by hand."""

import json
import re
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import shapely
from findings import Found, options_in, refused, refusing
from host import IS_2
from networks import command
from reading import table
from schemes import add_link, add_node, scenario
from village import lon_lat

import aeq_odpfe

ROADS = [1, 2, 4, 7, 9, 14, 15, 16, 17]
GROWTH = 1.2

pytestmark = pytest.mark.usefixtures("few_draws")


@pytest.fixture(scope="module")
def estimated(shared_village, tmp_path_factory):
    """Each zone has its own adjustment, and the counts disagree. Zone 5 has two connectors."""
    case = shared_village.at(
        shutil.copytree(shared_village.folder, tmp_path_factory.mktemp("zones") / "project")
    )
    add_link(case, 26, 5, 10, time=1.0)
    ends = np.array([0.6, 1, 1.3, 0.8, 0.7])
    case = replace(case, prior=case.truth * np.outer(ends, ends) + 15 * np.eye(5))
    case.add_matrix("prior", trips=case.prior)
    case.add_matrix("future", trips=GROWTH * case.prior)
    factors = np.resize([1.1, 0.9, 1], len(case.counts))
    case.estimate("--check=none", counts=case.counts.assign(count=case.counts["count"] * factors))
    return case, volumes(aeq_odpfe.forecast(case.folder, "new", "future"))


@pytest.fixture
def study(estimated, tmp_path):
    case = estimated[0]
    return case.at(shutil.copytree(case.folder, tmp_path / "project"))


@pytest.fixture
def usual(estimated):
    return pytest.approx(estimated[1], rel=0.01)


def volumes(outlook):
    return outlook.links.set_index("link_id")["volume_tot"][ROADS].tolist()


def rezoned(case, parts):
    """`parts` has for each later zone its share of each old one."""
    shares = np.array([[of.get(zone, 0) for zone in case.zones] for of in parts.values()])
    case.add_matrix("rezoned", list(parts), trips=GROWTH * shares @ case.prior @ shares.T)


def whole(*zones):
    return {zone: {zone: 1} for zone in zones}


def renumber(case, *steps):
    for old, new in steps:
        case.sql("UPDATE nodes SET node_id = ? WHERE node_id = ?", new, old)


def forecast(case, name=None, **options):
    return aeq_odpfe.forecast(case.folder, "new", "rezoned", name, **options)


def listed(changes):
    return changes[["change", "old", "new"]].astype(object).fillna(0).to_numpy().tolist()


def split_zone_3(case):
    add_node(later := scenario(case, "later"), 6, lon_lat(150, 750), is_centroid=True)
    add_link(later, 27, 6, 14, time=0.25)
    rezoned(case, whole(1, 2, 4, 5) | {3: {3: 0.3}, 6: {3: 0.7}})
    return later


def test_the_parts_of_a_split_zone_inherit_its_adjustment(study, usual):
    split_zone_3(study)
    flags = "--estimate=new", "--forecast=rezoned", "--network=later", "--name=y40"
    assert "3 to 3 + 6" in command("forecast", study.folder, *flags)[1]
    saved = study.table("y40_zones")
    assert listed(saved) == [["split", 3, 3], ["split", 3, 6]]
    assert saved["share"].tolist() == pytest.approx([0.3, 0.7])
    assert study.matrix("y40")[5, 0] == pytest.approx(0.7 * GROWTH * study.matrix()[2, 0])

    found = forecast(study, network="later", junctions=14, zone_changes="project:y40_zones")
    assert volumes(found) == usual
    assert [row["new"] for row in found.summary["matrix"]["zone_changes"]] == [3, 6]
    found.report(report := study.folder / "later.html")
    listing = re.search(r'id="zone-changes"><script[^>]*>(.*?)</script>', report.read_text("utf-8"))
    shown = {column["name"]: column for column in json.loads(listing[1])["columns"]}
    assert shown["new"]["texts"] == ["3", "6"] and shown["share"]["values"] == [30, 70]
    with refusing("replaces_input"):
        forecast(study, "y40", network="later", zone_changes="project:y40_zones", overwrite=True)


def test_a_scheme_that_only_splits_a_zone_has_no_effect(study, usual):
    split_zone_3(study)
    found = forecast(study, scheme="later")
    assert volumes(found) == usual == volumes(found.schemes["later"])
    assert not found.warnings


def test_parts_with_new_ids_and_places_that_divide_the_connectors(study, usual):
    later = scenario(study, "later")
    later.sql("DELETE FROM links WHERE link_id IN (25, 26)")
    later.sql("DELETE FROM nodes WHERE node_id = 5")
    for zone, place, node, time in (51, (90, -650), 15, 0.25), (52, (-300, -500), 10, 1.0):
        add_node(later, zone, lon_lat(*place), is_centroid=True)
        add_link(later, zone, zone, node, time=time)
    rezoned(study, whole(1, 2, 3, 4) | {51: {5: 0.6}, 52: {5: 0.4}})
    found = forecast(study, network="later", junctions="all")
    assert listed(found.zone_changes) == [["split", 5, 51], ["split", 5, 52]]
    assert volumes(found) == usual


def test_merged_zones_pool_their_adjustments(study):
    later = scenario(study, "later")
    later.sql("DELETE FROM links WHERE link_id = 24")
    later.sql("DELETE FROM nodes WHERE node_id = 4")
    add_link(later, 24, 2, 24, time=0.25)
    rezoned(study, whole(1, 3, 5) | {2: {2: 1, 4: 1}})
    found = forecast(study, network="later")
    assert listed(found.zone_changes) == [["merged", 2, 2], ["merged", 4, 2]]
    assert found.zones.tolist() == [1, 3, 5, 2]
    assert found.matrices["trips"][0, 3] == pytest.approx(GROWTH * study.matrix()[0, [1, 3]].sum())
    unmerged = aeq_odpfe.forecast(study.folder, "new", "future")
    assert volumes(found)[:5] == pytest.approx(volumes(unmerged)[:5], rel=0.01)


def test_zones_that_have_taken_each_others_ids(study, usual):
    renumber(scenario(study, "later"), (1, 99), (4, 1), (3, 4), (99, 3))
    rezoned(study, whole(2, 5) | {3: {1: 1}, 1: {4: 1}, 4: {3: 1}})
    found = forecast(study, network="later")
    assert listed(found.zone_changes) == [["renumbered", *ids] for ids in ((1, 3), (3, 4), (4, 1))]
    assert volumes(found) == usual
    # Without the later network, the user's table says the same.
    assert volumes(forecast(study, zone_changes=found.zone_changes)) == usual

    as_today = aeq_odpfe.forecast(study.folder, "new", "future", network="later")
    assert volumes(as_today) == usual
    assert Found(as_today.warnings)["numbered_otherwise"].ids == [1, 3, 4]


def test_outlines_tell_a_part_that_its_trips_would_pass_off_as_new(study):
    def outline(case, zone, west, east):
        shape = shapely.MultiPolygon([shapely.box(*lon_lat(west, 600), *lon_lat(east, 900))])
        case.sql("DELETE FROM zones WHERE zone_id = ?", zone)
        sql = "INSERT INTO zones (zone_id, geometry) VALUES (?, GeomFromText(?, 4326))"
        case.sql(sql, zone, shape.wkt)

    outline(study, 3, -200, 300)
    later = split_zone_3(study)
    rezoned(study, whole(1, 2, 3, 4, 5) | {6: {3: 0.5}})
    as_new = forecast(study, network="later")
    assert listed(as_new.zone_changes) == [["new", 0, 6]]
    assert as_new.matrices["trips"][5, 0] == pytest.approx(0.5 * GROWTH * study.prior[2, 0])
    outline(later, 3, -200, 100)
    outline(later, 6, 100, 300)
    as_part = forecast(study, network="later")
    assert as_part.matrices["trips"][5, 0] == pytest.approx(0.5 * GROWTH * study.matrix()[2, 0])


def test_what_cannot_be_told_is_refused_until_a_table_says(study):
    """The new zone has the trips that a zone at the other end of the village has lost."""
    add_node(later := scenario(study, "later"), 6, lon_lat(2300, 300), is_centroid=True)
    add_link(later, 27, 6, 25, time=0.25)
    rezoned(study, whole(2, 3, 4, 5) | {1: {1: 0.5}, 6: {1: 0.5}})
    with refusing("zones_in_doubt") as problems:
        forecast(study, network="later")
    assert problems[0].ids == [6] and "--zone-changes" in options_in(problems[0])
    for old, trips in (1, study.matrix()), (None, study.prior):
        found = forecast(
            study, network="later", zone_changes=pd.DataFrame({"old": [old], "new": 6})
        )
        assert found.matrices["trips"][5, 0] == pytest.approx(0.5 * GROWTH * trips[0, 1])


def test_carrying_over_by_a_table_with_classes_and_periods(study):
    rng = np.random.default_rng(3)
    shares = np.array([[0, 0.25, 0, 0, 0], [0, 0.75, 0, 0, 0], [1, 0, 0, 0, 1], *np.eye(5)[2:4]])
    wanted = {}
    for period in "am", "pm":
        prior = {core: rng.uniform(5, 50, (5, 5)) for core in ("car", "van")}
        adjusted = {core: trips * rng.uniform(0.5, 2, (5, 5)) for core, trips in prior.items()}
        study.add_matrix(f"a_{period}", **prior)
        study.add_matrix(f"b_{period}", **adjusted)
        later = {core: 1.5 * shares @ trips @ shares.T for core, trips in prior.items()}
        study.add_matrix(f"c_{period}", [1, 7, 2, 3, 4], **later)
        wanted[period] = 1.5 * shares @ adjusted["van"] @ shares.T

    def carry(rows, *flags):
        (file := study.folder.parent / "zones.csv").write_text("Old zone;New zone\n" + rows)
        names = "--prior=a", "--adjusted=b", "--forecast=c", "--name=d", "--periods=am,pm"
        return command("carry-over", study.folder, *names, "--json", "--zone-changes", file, *flags)

    assert refused(*carry("2;8\n"))["unknown_zone"].ids == [8]
    assert refused(*carry("2;1.008\n", "--decimal=comma"))["unknown_zone"].ids == [1008]
    assert refused(*carry("2;1\n2;\n"))["zone_twice"].rows == [3]
    assert refused(*carry("2;x\n"))["not_a_number"].rows == [2]
    assert len(json.loads(carry("2;1\n2;7\n1;2\n5;2\n")[1])["zone_changes"]) == 4
    for period, trips in wanted.items():
        assert study.matrix(f"d_{period}", "van") == pytest.approx(trips)
    assert study.table("d_zones")["change"].tolist() == ["merged"] * 2 + ["split"] * 2


def test_splitting_with_classes_and_periods(study, tmp_path):
    split_zone_3(study)
    shares = np.r_[np.diag([1, 1, 0.3, 1, 1]), [[0, 0, 0.7, 0, 0]]]
    for period, part in ("am", 0.3), ("pm", 0.7):
        cores = {"car": 0.9 * part * study.prior, "van": 0.1 * part * study.prior.T}
        study.add_matrix(f"base_{period}", **cores)
        finer = {core: shares @ trips @ shares.T for core, trips in cores.items()}
        study.add_matrix(f"finer_{period}", [1, 2, 3, 4, 5, 6], **finer)
    job = {"periods": table("name \n am \n pm").to_dict("records"), "check": "none"}
    (tmp_path / "job.yml").write_text(json.dumps(job | {"core": "car,van"}))
    study.estimate("--config", tmp_path / "job.yml", matrix="base", name="day")
    found = aeq_odpfe.forecast(study.folder, "day", "finer", network="later")
    for links in found.periods.values():
        roads = links.set_index("link_id").loc[ROADS]
        assert roads["volume_tot"].tolist() == pytest.approx(roads["today_tot"], rel=0.01)
    van = 0.7 * study.matrix("day_pm", "van")[2, 0]
    assert found.matrices["pm"]["van"][5, 0] == pytest.approx(van)


@pytest.mark.skipif(not IS_2, reason="AequilibraE 1.7 has no turn restrictions")
def test_a_turn_restriction_follows_both_its_arms_when_they_are_split(village):
    add_link(village, 40, 10, 14, time=3.0)
    sql = (
        "INSERT INTO turn_restrictions (from_node, via_node, to_node, modes) VALUES (?, ?, ?, 'c')"
    )
    village.sql(sql, 10, 11, 14)
    village.estimate("--check=none")
    cut = scenario(village, "cut")
    for node, place, link, ends in (50, (0, 200), 16, (11, 14)), (51, (-200, 0), 1, (10, 11)):
        add_node(cut, node, lon_lat(*place))
        add_link(cut, node + 10, ends[0], node, time=0.3125)
        add_link(cut, node + 20, node, ends[1], time=0.3125)
        cut.sql("DELETE FROM links WHERE link_id = ?", link)
    found = aeq_odpfe.forecast(village.folder, "new", "prior", scheme="cut", junctions=11)
    scheme = found.schemes["cut"]
    banned = scheme.turns.query("banned")[["from_node", "to_node", "volume"]]
    assert banned.to_numpy().tolist() == [[51, 50, 0]]
    assert scheme.links["effect_tot"].abs().max() < 1 and set(scheme.changes["change"]) == {"split"}
    assert cut.sql("SELECT from_node, to_node FROM turn_restrictions") == [(10, 14)]

    cut.sql("DELETE FROM links WHERE link_id = 60")
    with refusing("stale_restrictions"):
        aeq_odpfe.forecast(village.folder, "new", "prior", scheme="cut")
