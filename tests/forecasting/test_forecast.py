import json
import shutil
from dataclasses import replace

import geopandas
import numpy as np
import pandas as pd
import pytest
from findings import Found, options_in, refused, refusing
from host import IS_2
from networks import assert_adding_up, command
from reading import table
from schemes import add_link, add_node, scenario
from village import lon_lat, trips

import aeq_odpfe

GROWTH = np.outer([1.5, 1, 1.1, 1, 0.8], [1, 1.2, 1, 1, 1])

pytestmark = pytest.mark.usefixtures("few_draws")


@pytest.fixture
def study(village):
    """Every trip has one route, and the counts are exact."""
    village.add_matrix("future", trips=village.prior * GROWTH)
    village.estimate("--aim=trips", "--check=none", "--junctions=11")
    return village


def forecast(case, matrix="future", name="later", **options):
    return aeq_odpfe.forecast(case.folder, "new", matrix, name, **options)


def by_link(links, column):
    return links.set_index("link_id")[column]


def test_growth_is_that_of_the_trips_added_up_by_hand(study):
    found = forecast(study, growth_error=0.1)
    carried = replace(study, truth=study.matrix("later"))
    assert carried.truth == pytest.approx(study.matrix() * GROWTH)
    links = study.table("later_links").set_index("link_id")
    assert links["volume_ab"][1] == pytest.approx(trips(carried, [1], [2, 3, 4, 5]), rel=0.01)
    assert links["assigned_ba"][9] == pytest.approx(trips(carried, [2, 4], [1, 3, 5]))
    assert links["volume_ba"][9] == pytest.approx(links["assigned_ba"][9], rel=0.01)
    overall = (study.prior * GROWTH).sum() / study.prior.sum()
    assert links["uniform_ab"][1] == pytest.approx(overall * links["count_ab"][1])
    assert links["high_ab"][1] / links["volume_ab"][1] == pytest.approx(1.17, abs=0.02)
    exact = by_link(forecast(study, name=None, growth_error=0).links, "high_ab")
    assert links["volume_ab"][1] < exact[1] < 1.08 * links["volume_ab"][1]

    turns = study.table("later_turns")
    for column in "today", "volume", "assigned":
        assert_adding_up(turns, found.links, study.links, column)
    left = turns.query("from_link == 1 and to_link == 16").iloc[0]
    assert left["low"] < left["volume"] == pytest.approx(trips(carried, [1], [3]), rel=0.02)
    length = by_link(
        pd.DataFrame(study.sql("SELECT link_id, distance FROM links"), columns=["link_id", "m"]),
        "m",
    )
    assert found.summary["later"]["distance"] == pytest.approx((length * links["volume_tot"]).sum())


def test_without_growth_or_a_scheme_it_gives_today_back(study):
    scenario(study, "same")
    found = forecast(study, "prior", scheme="same")
    expected = study.table("new_links")["expected_flow_tot"]
    for outlook in found, found.schemes["same"]:
        assert outlook.links["volume_tot"].tolist() == pytest.approx(expected, abs=1e-3)
        assert outlook.turns["volume"].tolist() == pytest.approx(
            study.table("new_turns")["expected_flow"], abs=0.01
        )
    assert not found.schemes["same"].links["effect_tot"].any() and found.changes.empty


def test_a_scheme_with_a_new_and_a_closed_road(study, tmp_path):
    relief = scenario(study, "relief")
    add_link(relief, 40, 10, 15, time=0.5)
    add_link(relief, 41, 15, 12, time=0.5)
    relief.sql("DELETE FROM links WHERE link_id = 17")
    relief.sql("UPDATE links SET direction = 1 WHERE link_id = 1")
    relief.sql("UPDATE links SET capacity_ab = 5000 WHERE link_id = 2")
    files = {"report": tmp_path / "r.html", "layers": tmp_path / "l.gpkg"}
    found = forecast(study, scheme=["relief"], junctions=[11, 15], **files)
    without = found.links.set_index("link_id")
    links = study.table("later_relief_links").set_index("link_id")
    changes = study.table("later_changes").fillna(0)[["change", "link_id", "former_link_id"]]
    assert changes.to_numpy().tolist() == [
        ["closed", 0, 1], ["closed", 0, 17], ["edited", 2, 2], ["new", 40, 0], ["new", 41, 0]
    ]  # fmt: skip
    assert links["effect_tot"].tolist() == pytest.approx(
        links["volume_tot"].sub(without["volume_tot"], fill_value=0).tolist()
    )
    assert (
        links.loc[17, "volume_tot"] == links.loc[1, "volume_ba"] == 0 < links.loc[17, "today_tot"]
    )
    assert links["effect_low_tot"][40] < links["effect_tot"][40] < links["effect_high_tot"][40]
    assert links["volume_ba"][40] == pytest.approx(without["volume_ba"][21], rel=1e-3)
    beyond_its_reach = [3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 21, 22, 23, 24, 25]
    assert not links.loc[beyond_its_reach].filter(regex="effect_(ab|ba|tot)").any(axis=None)
    assert (links.filter(regex="^(volume|low)") >= 0).all(axis=None)
    ends = pd.DataFrame(
        relief.sql("SELECT link_id, a_node FROM links"), columns=["link_id", "a_node"]
    )
    assert_adding_up(
        found.schemes["relief"].turns.query("not closed"), links.reset_index(), ends, "volume"
    )

    turns = study.table("later_relief_turns").query("via_node == 11")
    by_exit = turns.groupby("to_link")["effect"].sum()
    assert by_exit[[1, 17]].tolist() == pytest.approx(
        [links["effect_ba"][1], links["effect_ba"][17]]
    )
    assert turns.query("closed == 1")["volume"].tolist() == [0] * 8

    layer = geopandas.read_file(files["layers"], layer="relief_links").set_index("link_id")
    assert layer.geometry.notna().all() and layer["name"][17] == "Station Road"
    assert "Scheme relief" in files["report"].read_text()
    forecast(study, overwrite=True)
    assert not [name for (name,) in study.records() if "relief" in name]


def test_split_merged_and_renumbered_links_keep_their_errors(village):
    """One count is well above what any trips could give, and its road keeps that."""
    counts = village.counts.assign(
        count=village.counts["count"] * np.resize([1.3, 0.8, 1], len(village.counts))
    )
    village.add_matrix("future", trips=village.prior * GROWTH)
    village.estimate("--aim=trips", "--check=none", counts=counts)
    other = scenario(village, "other")
    add_node(other, 50, lon_lat(0, 200))
    add_link(other, 61, 50, 11, time=0.25)
    add_link(other, 62, 50, 14, time=0.375)
    add_link(other, 63, 12, 31, time=(np.hypot(30, 15) + 740) / 800, direction=1)
    line = "SELECT LineMerge(GUnion(geometry)) FROM links WHERE link_id IN (3, 4)"
    other.sql(f"UPDATE links SET geometry = ({line}) WHERE link_id = 63")
    other.sql("DELETE FROM links WHERE link_id IN (3, 4, 16)")
    other.sql("UPDATE links SET link_id = 16 WHERE link_id = 9")
    other.sql("UPDATE nodes SET node_id = 99 WHERE node_id = 25")
    usual = forecast(village, name=None).links.set_index("link_id")
    found = forecast(village, network="other")
    links = found.links.set_index("link_id")
    assert found.changes.iloc[:, :3].astype(object).fillna(0).to_numpy().tolist() == [
        ["merged", 0, 3], ["reconnected", 15, 15], ["reconnected", 22, 22],
        ["renumbered", 16, 9], ["renumbered", 63, 4],
        ["split", 61, 16], ["split", 62, 16],
    ]  # fmt: skip
    for column in "count", "today", "volume", "high":
        now, then = links[f"{column}_ab"], usual[f"{column}_ab"]
        assert now[[62, 16, 15]].tolist() == pytest.approx(then[[16, 9, 15]].tolist(), rel=1e-3)
        assert links[f"{column}_ba"][61] == pytest.approx(then[16], rel=1e-3)


def test_a_new_zone(study):
    town = scenario(study, "town")
    add_node(town, 6, lon_lat(1700, 500), is_centroid=True)
    add_link(town, 26, 6, 24, time=0.2)
    future = np.pad(study.prior, (0, 1))
    future[5, 0] = 300
    study.add_matrix("larger", zones=[1, 2, 3, 4, 5, 6], trips=future)
    with refusing("zones_differ") as problems:
        forecast(study, "larger")
    assert problems[0].ids == [6]
    found = forecast(study, "larger", network="town")
    assert by_link(found.links, "growth_tot")[[26, 14, 9, 1, 15]].tolist() == pytest.approx(
        [300] * 4 + [0], abs=0.01
    )
    assert found.summary["later"]["changes"] == {"new": 1, "new zone": 1}
    as_scheme = forecast(study, "larger", None, scheme={"homes": town.folder})
    assert by_link(as_scheme.schemes["homes"].links, "effect_tot")[14] == pytest.approx(
        300, abs=0.01
    )
    lacking = [each for each in as_scheme.warnings if each.code == "zones_lacking"]
    assert [each.ids for each in lacking] == [[6]] and lacking[0] in str(as_scheme)


def test_classes_periods_and_turns_together(sioux, tmp_path, eight_cores):
    for year, growth in ("base", 1), ("future", np.linspace(1, 1.3, 24)):
        for period, share in ("am", 0.3), ("pm", 0.7):
            cars = share * growth * sioux.prior
            sioux.add_matrix(f"{year}_{period}", car=0.9 * cars, truck=0.1 * cars.T)
    job = {"periods": [{"name": "am"}, {"name": "pm"}], "matrix": "base", "through_centroids": True}
    job["classes"] = [{"name": "car"}, {"name": "truck", "pce": 2}]
    turns = table("from_link to_link count period \n 2 6 1500 am")
    job |= {
        "counts": str(sioux.write("c.csv", sioux.counts[::2])),
        "turns": str(sioux.write("t.csv", turns)),
    }
    (tmp_path / "job.yml").write_text(json.dumps(job | {"check": "none", "name": "new"}))
    assert command("estimate", sioux.folder, "--config", tmp_path / "job.yml")[0] == 0
    ban = scenario(sioux, "ban")
    ban.sql("UPDATE links SET modes = 'w' WHERE link_id = 29")
    if IS_2:
        ban.sql(
            "INSERT INTO turn_restrictions (from_node, via_node, to_node, modes) "
            "VALUES (1, 3, 4, 'c')"
        )

    found = forecast(sioux, scheme="ban", junctions="3,10", threads=1, report=tmp_path / "r.html")
    for name in "later", "later_ban":
        day, am, pm = (sioux.table(f"{name}{period}_links") for period in ("", "_am", "_pm"))
        assert day["volume_ab"].tolist() == pytest.approx(am["volume_ab"] + pm["volume_ab"])
        assert am["volume_ab"].tolist() == pytest.approx(
            am["volume_car_ab"] + am["volume_truck_ab"]
        )
        turns = sioux.table(f"{name}_turns")
        assert_adding_up(turns, day, sioux.links, "volume_truck")
        assert_adding_up(turns.assign(volume=turns["am_volume"]), am, sioux.links, "volume")
    counted = turns.query("from_link == 2 and to_link == 6").iloc[0]
    assert ("turn restriction" in found.summary["schemes"]["ban"]["changes"]) == IS_2
    assert counted["am_count"] == 1500 and (counted["volume"] == 0) == IS_2 == counted["banned"]
    assert by_link(day, "volume_ab")[29] == 0 > by_link(day, "effect_ab")[29]
    assert sioux.matrix("later_pm", "truck").sum() > 1.1 * sioux.matrix("new_pm", "truck").sum()

    again = forecast(sioux, name=None, scheme="ban", junctions="3,10", threads=3)
    pd.testing.assert_frame_equal(
        again.schemes["ban"].links, found.schemes["ban"].links, rtol=1e-4, atol=0.5
    )
    with refusing("scheme_named_as_period"):
        forecast(sioux, name="other", scheme="am=ban")


def test_refusals(study, tmp_path):
    def problem(code, *flags, estimate="new", matrix="future", name="later"):
        names = "--estimate", estimate, "--forecast", matrix, "--name", name
        return refused(*command("forecast", study.folder, *names, "--json", *flags))[code]

    scenario(study, "bypass").sql("UPDATE links SET free_flow_time = NULL WHERE link_id = 9")
    study.add_matrix("smaller", zones=[1, 2, 3, 4], trips=study.prior[:4, :4])
    before = study.records(), study.matrix_files()
    assert "'prior'" in problem("unknown_estimate", estimate="prior")
    assert "'future'" in problem("unknown_matrix", matrix="futur")
    assert problem("zones_differ", matrix="smaller").ids == [5]
    assert "'bypass'" in problem("unknown_scenario", "--scheme=bypas")
    in_scheme = problem("bad_link_values", "--scheme=b=bypass")
    assert in_scheme.ids == [9] and "'b'" in in_scheme and "free_flow_time" in in_scheme
    assert problem("bad_value", "--scheme=a=root", "--scheme=A=root").ids == ["scheme"]
    assert problem("bad_value", "--growth-error=20").ids == ["growth_error"]
    assert options_in(problem("clashing_options", "--by=ratio", "--cap=3")) == {"--cap", "--by"}
    assert problem("unknown_junction", "--junctions=77").ids == [77]
    assert ".html" in problem("wrong_suffix", "--report", tmp_path / "r.txt")
    for name in "new", "future", "prior":
        assert f"{name}.omx" in problem("replaces_input", "--overwrite", name=name)
    study.sql("UPDATE links SET capacity_ab = 100 WHERE link_id = 9")
    assert problem("model_changed").ids == ["times and capacities"]
    assert (study.records(), study.matrix_files()) == before


@pytest.fixture
def uneven(village):
    """With the default aim and counts that disagree, so that today is not what the matrix gives."""
    factors = np.resize([1.3, 0.8, 1], len(village.counts))
    village.add_matrix("future", trips=village.prior * GROWTH)
    village.estimate(
        "--check=none", counts=village.counts.assign(count=village.counts["count"] * factors)
    )
    return village


@pytest.mark.parametrize("how", ["direction = -1", "geometry = ST_Reverse(geometry)"])
def test_a_reversed_link_loses_its_volume(uneven, how):
    later = scenario(uneven, "later")
    add_link(later, 40, 10, 15, time=0.5, direction=1)
    shutil.copytree(later.folder, uneven.folder / "scenarios" / "back")
    uneven.at(uneven.folder / "scenarios" / "back").sql(
        f"UPDATE links SET {how} WHERE link_id = 40"
    )
    found = forecast(uneven, network="later", scheme="back")
    links = found.schemes["back"].links
    effect = by_link(links, "volume_tot")[40] - by_link(found.links, "volume_tot")[40]
    assert by_link(links, "effect_tot")[40] == pytest.approx(effect) and effect != 0


def test_a_zone_takes_its_error_to_a_new_connector_and_loses_it_with_its_trips(uneven):
    moved = scenario(uneven, "moved")
    moved.sql("DELETE FROM links WHERE link_id = 25")
    add_link(moved, 70, 5, 11, time=0.2)
    add_node(moved, 50, lon_lat(0, 200))
    add_link(moved, 61, 11, 50, time=0.25)
    add_link(moved, 62, 50, 14, time=0.375)
    moved.sql("DELETE FROM links WHERE link_id = 16")
    found = forecast(uneven, scheme="moved", junctions=50)
    links = found.schemes["moved"].links.set_index("link_id")
    assert not links["effect_ab"][[21, 22, 23, 24]].any()
    assert links["volume_ab"][70] == pytest.approx(by_link(found.links, "volume_ab")[25], abs=0.01)
    assert found.schemes["moved"].turns["effect"].tolist() == [0, 0]
    lacking = Found(found.warnings)["junctions_lacking"]
    assert lacking.ids == [50] and "'moved'" not in lacking

    uneven.add_matrix("gone", trips=uneven.prior * np.outer(*[[1, 1, 1, 1, 0]] * 2))
    emptied = by_link(forecast(uneven, "gone", None).links, "volume_tot")
    assert emptied[[17, 25]].tolist() == pytest.approx([0, 0], abs=0.01)


def test_edited_observations_do_not_change_a_forecast(uneven):
    before = forecast(uneven, name=None).links
    counts = pd.read_csv(uneven.folder.parent / "counts.csv")
    uneven.write("counts.csv", counts.assign(std=500))
    pd.testing.assert_frame_equal(forecast(uneven, name=None).links, before, rtol=1e-6)


def test_a_matrix_that_is_in_doubt_is_refused(study, tmp_path):
    scenario(study, "y40").add_matrix("future", trips=2 * study.prior)
    with refusing("ambiguous_matrix"):
        forecast(study, network="y40")

    study.add_matrix("both", am=0.4 * study.prior, pm=0.6 * study.prior)
    job = {"periods": [{"name": name, "core": name} for name in ("am", "pm")], "check": "none"}
    (tmp_path / "job.yml").write_text(json.dumps(job))
    study.estimate("--config", tmp_path / "job.yml", matrix="both", name="day")
    assert aeq_odpfe.forecast(study.folder, "day", "both").summary["overall_growth"] == 0
    with refusing("unknown_core") as of_forecast:
        aeq_odpfe.forecast(study.folder, "day", "future")
    with refusing("unknown_core") as of_carrying:
        aeq_odpfe.carry_over(study.folder, "both", "day", "future", "twice")
    assert all(
        "'future'" in found[0] and "'am'" in found[0] for found in (of_forecast, of_carrying)
    )
