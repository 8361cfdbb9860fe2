import json
import os
import shutil
import subprocess
import zipfile
from pathlib import Path

import geopandas
import pandas as pd
import pytest
from networks import command
from village import sites

from aeq_odpfe.interface.cli import make_parser
from aeq_odpfe.project.records import stored_record

QGIS_PYTHON = os.environ.get("QGIS_PYTHON", "/usr/bin/python3")
RELEASED = json.loads((Path(__file__).parents[2] / "released" / "qgis.json").read_text())

NOT_IN_QGIS = {  # with the reason
    "qgis-plugin": "it writes the plugin itself",
    "--help": "the form has its own",
    "--json": "the plugin reads that, and gives outputs",
    "--quiet": "the progress goes to the dialog's bar",
    **dict.fromkeys(
        [
            "check --name",
            "check --report",
            "check --workbook",
            "check --layers",
            "check --path-flows",
        ],
        "a check saves no estimate",
    ),
}


def assert_all_is_offered(command_lines):
    """The command's own parser takes each line, and has no verb or flag that they lack."""
    parser = make_parser()
    offered = {verb: {word.split("=")[0] for word in rest} for verb, *rest in command_lines}
    verbs = parser._subparsers._group_actions[0].choices
    assert verbs.keys() - offered.keys() == verbs.keys() & NOT_IN_QGIS.keys()
    for verb, *rest in command_lines:
        parser.parse_args(
            [
                verb,
                *(
                    word.replace("--workers=x", "--workers=1")
                    for word in rest
                    if "--dask" not in word
                ),
            ]
        )
        flags = {flag for flag in verbs[verb]._option_string_actions if flag.startswith("--")}
        excused = {flag for flag in flags if {flag, f"{verb} {flag}"} & NOT_IN_QGIS.keys()}
        assert flags - offered[verb] == excused, verb


def drive(script, case, counts):
    """What the script saw in QGIS."""
    out = case.folder.parent / "qgis"
    out.mkdir(mode=0o700)
    assert command("qgis-plugin", out / "plugin.zip")[0] == 0
    zipfile.ZipFile(out / "plugin.zip").extractall(out)
    env = dict.fromkeys(["HOME", "XDG_RUNTIME_DIR", "QGIS_CUSTOM_CONFIG_PATH"], str(out))
    env |= {"QT_QPA_PLATFORM": "offscreen"}
    driver = [QGIS_PYTHON, "-B", Path(__file__).with_name(script), case.folder, counts, out]
    done = subprocess.run(driver, env=os.environ | env, capture_output=True, text=True, timeout=400)
    assert done.stdout.endswith("}\n") and "Traceback" not in done.stderr, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


def test_the_estimate_in_the_toolbox_in_models_and_in_batches(sioux):
    # A field that the form does not name is not read, whatever it is called.
    table = sioux.counts.rename(columns={"count": "AM peak"}).assign(direction="AB", std="high")
    periods = [{"name": name, "matrix": "prior"} for name in ("am", "pm")]
    daily = sioux.write("daily.csv", sioux.counts.assign(count=2 * sioux.counts["count"]))
    settings = {"periods": periods, "counts": str(daily), "through_centroids": True}
    (sioux.folder / "periods.yml").write_text(
        json.dumps(settings | {"check": "none", "vdf": "bpr2"})
    )
    (sioux.folder / "released.yml").write_text("{through_centroids: true, vdf: bpr2, gap: 0.001}")
    bounds = ["upper", *[""] * 75]
    sioux.write("tenfold.csv", sioux.counts.assign(count=10 * sioux.counts["count"], bound=bounds))
    before = sioux.matrix_files()
    seen = drive("drive_estimate.py", sioux, sioux.write("my counts.csv", table))
    for algorithm, parts in RELEASED.items():
        assert not set(parts) - set(seen["interface"][algorithm])
    assert_all_is_offered(seen["commands"])

    run = seen["run"]
    record = stored_record(sioux.folder, "from_qgis")
    links = sioux.table("from_qgis_links")
    assert record["settings"]["vdf"] == "bpr2" and "capacity_field" not in record["settings"]
    held_out = record["summary"]["fit"]["held_out"]
    assert run["results"]["PERCENT_RMSE"] == held_out["percent_rmse_after"]
    assert "Matrix estimation report" in Path(run["results"]["REPORT"]).read_text()
    assert "'std'" in run["log"]
    assert run["viewer"] == [run["results"]["REPORT"]]
    assert len(run["progress"]) > 2 and run["progress"] == sorted(run["progress"])
    assert run["fields"] == ["link_id", "name", *links.columns[1:]]
    assert run["first"] == [1, links["adjusted_flow_ab"][0]]
    # Each link has one rule for its change, and one for its count.
    of_flows = sum(n for label, n in run["rules"].items() if label.startswith("Flow"))
    assert of_flows == 76 == sum(run["rules"].values()) / 2

    assert "'prio'" in seen["bad matrix"] and "'prior'" in seen["bad matrix"]
    assert "Layer 'my counts', feature 1, 2, 3" in seen["bad counts"]
    assert "no-python" in seen["bad python"] and "--target-rmse" in seen["limit missed"]
    by_default, in_an_earlier_model, *stated = seen["off scale"]
    assert "--rescale-prior" in by_default == in_an_earlier_model and stated == [None, None]
    assert sioux.table("rescaled_counts")["bound"].tolist() == bounds
    onto_layer, onto_estimates_input = seen["onto inputs"]
    assert "tenfold.csv" in onto_layer and "daily.csv" in onto_estimates_input
    assert len(pd.read_csv(daily)) == len(pd.read_csv(daily.with_name("tenfold.csv"))) == 76
    saved = {name for name in sioux.matrix_files() if not name.endswith("std")} - set(before)
    names = "from_qgis day_am day_pm rescaled missed batch0 batch1 released outlook"
    assert saved == set(names.split())
    assert "pm_change_tot" in seen["periods"]["fields"] and "Period pm" in seen["periods"]["log"]
    assert stored_record(sioux.folder, "batch1")["settings"]["vdf"] == "bpr2"  # as its parent's
    assert seen["in designer"] == "prior" and seen["chained"] == "NEW_MATRIX"
    # A default that was chosen overrides a settings file, but not one that a release filled in.
    assert "vdf" not in stored_record(sioux.folder, "day")["settings"]
    assert stored_record(sioux.folder, "released")["settings"]["vdf"] == "bpr2"
    assert sioux.matrix("outlook") == pytest.approx(sioux.matrix("released"))


def test_from_a_layer_of_points_to_a_forecast(village, tmp_path):
    village.add_matrix("two", car=village.prior, van=village.prior)
    shutil.copytree(
        shutil.copytree(village.folder, tmp_path / "copy"), village.folder / "scenarios" / "future"
    )
    village.add_matrix("forecast", trips=2 * village.prior)
    flows = village.counts.set_index(["link_id", "direction"])["count"]
    table = sites(
        (-250, 5, "EB", flows[1, 1]),
        (5, 250, "S", flows[16, -1]),
        (700, 0, None, flows[4, 1] + flows[7, -1]),
        (0, 0, None, flows[17].sum()),
        (9000, 0, "N", 5),
        columns=["way", "AM peak"],
    )
    points = geopandas.points_from_xy(table.pop("lon"), table.pop("lat"), crs=4326).to_crs(27700)
    geopandas.GeoDataFrame(table, geometry=points).to_file(tmp_path / "sites.gpkg")
    counts = village.counts.rename(columns={"count": "volume", "link_id": "arc"})
    flags = "--columns=count=volume,link_id=arc", "--aim=trips", "--vdf=bpr2", "--check=none"
    village.estimate(*flags, name="by_command", counts=counts)
    village.write("newer.csv", counts.assign(count=1, other=(1.1 * counts["volume"]).round()))
    village.write("counts.csv", village.counts)
    zones = {"zone": village.zones, "households": [50, 80, 20, 40, 60]}
    geopandas.GeoDataFrame(zones, geometry=points).to_file(tmp_path / "zones.gpkg")
    seen = drive("drive_from_points.py", village, tmp_path / "sites.gpkg")

    assert seen["without a project"] == [] and {
        name: sorted(items) for name, items in seen["lists"].items()
    } == {
        "MATRIX": ["by_command", "forecast", "prior", "two"],
        "MODE": ["b", "c", "t", "w"],
        "SCENARIO": ["future", "root"],
        "TIME_FIELD": ["capacity", "distance", "free_flow_time", "stn"],
    }
    assert seen["cores"] == ["car", "van"] and seen["in the scenario"] == ["prior", "two"]
    assert seen["Booleans"] is None and seen["after points"] is None
    assert seen["typed"] == ["two", "0.2", ""]
    assert {"AIM", "MAX_CHANGE", "TARGET_RMSE"} < set(seen["main form"])

    rules = {"Placed": 3, "Unsure": 1, "Unplaced": 1}
    assert seen["locate"] == {"PLACED": 3, "UNSURE": 1, "UNPLACED": 1, "rules": rules}
    assert seen["check"] == {"WARNINGS": 1} and "'tiem'" in seen["bad check"]
    assert "Layer 'sites': 2 of 5 " in seen["check's log"]
    assert "3 used, 2 unplaced" in seen["check's log"]
    assert "Unplaced: feature 4 to 5" in seen["check's log"]
    assert "feature 4," in seen["check's log"]
    placed = ["link 1 AB", "link 16 BA", "links 4, 7"]
    assert village.table("direct_counts")["site"].tolist() == placed
    assert village.table("corrected_counts")["site"].tolist() == [*placed, "link 17 both ways"]

    assert seen["route errors"] == 23 and seen["has route errors"]
    assert seen["calibrated times"] == 22  # all but the footpath
    assert 0.09 < seen["moved"] <= 0.1 and seen["compare"] == [pytest.approx(seen["moved"]), 20]
    assert seen["estimate"] == {
        "SUSPECT_COUNTS": 0,
        "OUTPUT": 23 + 3,
        "ZONE_CHANGES": 5,
        "DESIRE_LINES": 20,
    }
    assert seen["turns"] == {"Turning volume": 12, "Banned": 0}
    assert seen["forecast"] == [23, 23, 12] and len(village.table("later_same_links")) == 23
    expected = village.prior + village.matrix("corrected")
    assert village.matrix("carried") == pytest.approx(expected)
    assert seen["carry"] == {"NEW_MATRIX": "carried", "TRIPS": pytest.approx(expected.sum())}

    assert seen["picked"] == "direct; corrected"
    sheets = pd.read_excel(tmp_path / "qgis" / "comparison.xlsx", None)
    assert {"prior", "direct", "corrected"} < set(sheets["candidates"].columns)

    def settings_of(name):
        return stored_record(village.folder, name)["settings"]

    assert sorted(seen["estimates"]) == ["by_command", "corrected", "direct", "tuned"]
    inherited = "matrix", "columns", "aim", "vdf", "check"
    assert all(settings_of("updated")[key] == settings_of("by_command")[key] for key in inherited)
    assert village.table("updated_counts")["count"].tolist() == pytest.approx(counts["volume"])
    assert "aim" not in settings_of("changed") and settings_of("changed")["vdf"] == "bpr2"
    grown = (1.1 * counts["volume"]).round().tolist()
    assert village.table("changed_counts")["count"].tolist() == grown

    parameters = village.table("gravity_parameters")
    assert seen["parameters"] == [list(parameters), parameters["estimate"].tolist()]
    assert {"households", "jobs"} < set(parameters.to_numpy().ravel())
    assert "parameters" in pd.ExcelFile(tmp_path / "qgis" / "gravity.xlsx").sheet_names
    assert settings_of("as_saved")["zone_data"] == str(tmp_path / "zones.gpkg")
    assert "again.yml" in (village.folder / "parameters.yml").read_text()
    assert "saved, but not as asked" in seen["batch"] and settings_of("as_saved")["max_rmse"]
