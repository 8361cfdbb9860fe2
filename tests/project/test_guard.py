"""No output replaces an input: every output is offered the name of every kind of input."""

import json
import os
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from findings import refused, refusing, warned
from host import IS_2, host
from networks import command

import aeq_odpfe
from aeq_odpfe.core.forecast_options import FORECAST_OPTIONS
from aeq_odpfe.core.option_types import path
from aeq_odpfe.core.options import OPTIONS
from aeq_odpfe.core.settings_file import MATRICES
from aeq_odpfe.project.guard import OF_FIELDS, OF_TABLES, SUFFIXES


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def as_list(case, factor=1):
    origin, destination = np.nonzero(case.prior)
    trips = factor * case.prior[origin, destination]
    return pd.DataFrame({"origin": origin + 1, "destination": destination + 1, "trips": trips})


@pytest.fixture
def study(yang, monkeypatch):
    """A saved estimate `base` that has a file for every option that can name one."""
    monkeypatch.chdir(yang.folder.parent)
    tables = {
        "counts": yang.counts.eval("count = 2 * count"),
        "link_totals": pd.DataFrame({"name": ["in"], "link_id": 1, "count": 450}),
        "turns": pd.DataFrame({"from_link": [1], "to_link": 5, "count": 400}),
        "plate_matches": pd.DataFrame({"from_link": [1], "to_link": 5, "count": 400}),
        "trip_ends": pd.DataFrame({"zone": [1], "production": 700}),
        "sector_totals": pd.DataFrame({"from_sector": ["A"], "to_sector": "B", "count": 1350}),
        "trip_lengths": pd.DataFrame({"from_length": [0], "to_length": None, "count": 1350}),
        "travel_times": pd.DataFrame({"link_id": [1], "travel_time": 13}),
        "sectors": pd.DataFrame({"zone": yang.zones, "sector": list("AABB")}),
        "frozen": pd.DataFrame({"origin": [1], "destination": 4}),
    }
    factors = {"am": 1, "of_class": 1, "later": 1.1, "other": 1.2}
    factors |= {
        f"{key}_{period}": factor
        for period in ("am", "pm")
        for key, factor in {
            "lower": 0.5,
            "upper": 2,
            "prior_std": 0.3,
            "other": 1.2,
            "later": 1.1,
        }.items()
    }
    for name, table in (tables | {name: as_list(yang, by) for name, by in factors.items()}).items():
        table.to_csv(f"{name}.csv", index=False)
    values = {key: f"{key}.csv" for key in tables} | {"project": "project", "check": "none"}
    values |= {key: f"{key}_{{period}}.csv" for key in MATRICES - {"matrix"}}
    of_class = {"name": "trips", "matrix": {"file": "of_class.csv", "factor": 1}}
    values["periods"] = [{"name": "am", "matrix": "am.csv"}, {"name": "pm", "classes": [of_class]}]
    assert (OF_TABLES | MATRICES) - {"matrix", "zone_data", "zone_changes"} <= values.keys()
    Path("job.yml").write_text(json.dumps(values))
    status, _, err = command("estimate", "--config=job.yml", "--name=base")
    assert status == 0, err
    yang.counts.to_csv("new_counts.csv", index=False)
    of_matrices = [
        f"{key}_{period}.csv" for key in MATRICES - {"matrix"} for period in ("am", "pm")
    ]
    return [*(f"{key}.csv" for key in tables), "am.csv", "of_class.csv", *of_matrices]


def test_the_guard_knows_every_option_that_names_an_output():
    written = {key for key, of in (OPTIONS | FORECAST_OPTIONS).items() if of.parse is path}
    assert written - {"project", "network"} == SUFFIXES.keys() - {"output"}
    assert {"time_field", "capacity_field", "alpha", "preload", "station_field"} < OF_FIELDS


def test_every_output_is_offered_every_input(study, yang):
    """A hard link gives each input the ending that the output asks for."""
    plain = "project", "--matrix=prior", "--counts=new_counts.csv"
    forecast = "project", "--estimate=base", "--forecast=later_{period}.csv", "--name=later"
    of_project = ["project/matrices/prior.omx", "project/project_database.sqlite"]
    of_project += ["project/matrices/base_am.omx", "project/results_database.sqlite"]
    of_estimate = "report workbook layers reading path_flows"
    shutil.copytree("project", "scheme")
    runs = [
        (["estimate", "--config=job.yml", "--name=new"], of_estimate, ["job.yml"]),
        (["estimate", *plain, "--name=new"], of_estimate, ["new_counts.csv"]),
        (["check", *plain], "reading", ["new_counts.csv"]),
        (["compare", *plain, "--with=other.csv"], "report workbook layers", ["other.csv"]),
        (["locate", "project", "--counts=new_counts.csv"], "output", ["new_counts.csv"]),
        (
            ["forecast", *forecast, "--scheme=s=scheme"],
            "report workbook layers",
            ["later_pm.csv", "scheme/project_database.sqlite"],
        ),
    ]
    before = contents(yang.folder.parent)
    for number, (words, outputs, own) in enumerate(runs):
        # One guard serves all verbs, so after the first they share the study's files among them.
        for source in [*(study[number - 1 :: 5] if number else study), *of_project, *own]:
            links = {key: Path(f"{key}_link{SUFFIXES[key][0]}") for key in outputs.split()}
            for link in links.values():
                os.link(source, link)
            flags = [f"--{key.replace('_', '-')}={link}" for key, link in links.items()]
            found = refused(*command(*words, *flags, "--overwrite", "--json"))
            for link in links.values():
                link.unlink()
            named = [Path(each.ids[0]).name for each in found if each.code == "replaces_input"]
            expected = list(map(str, links.values()))[: 1 if source == "job.yml" else None]
            assert sorted(named) == sorted(expected), (words, source, found)
    assert contents(yang.folder.parent) == before


def test_an_input_by_any_other_name_and_from_python(study, yang):
    Path("folder").symlink_to(".")
    Path("link.csv").symlink_to("counts.csv")
    comparison = aeq_odpfe.compare("project", "prior", "other.csv", "new_counts.csv", check="none")
    result = aeq_odpfe.estimate(yang.assignment(), "new_counts.csv", check="none")
    later = aeq_odpfe.forecast("project", "base", "later_{period}.csv")
    names = "counts.csv", "project/../counts.csv", "folder/folder/counts.csv", "link.csv"
    offers = [(comparison, [*names, "other.csv"]), (result, ["new_counts.csv"])]
    for made, files in *offers, (later, [*names, "later_am.csv", "project/parameters.yml"]):
        for file in filter(os.path.exists, files):
            for write in made.report, made.workbook:
                with refusing("replaces_input"):
                    write(file, overwrite=True)
    shutil.make_archive("counts", "zip", base_dir="counts.csv")
    assert command("qgis-plugin", "counts.zip", "--overwrite")[0] == 2
    assert [command("qgis-plugin", "plugin.zip", "--overwrite")[0] for _ in "ab"] == [0, 0]


def test_no_result_replaces_a_matrix_a_table_or_a_field_that_is_read(either):
    either.estimate("--calibrate-times=tuned", "--check=none", name="old")
    counts = "--counts=project:old_counts", "--columns=count=count"
    for flags in (
        ["--lower=old"],
        ["--prior-std=OLD.omx"],
        ["--trip-ends=project:old_zones"],
        counts,
    ):
        assert "replaces_input" in either.refused(*flags, "--overwrite", name="old").codes
    for flag in "--time-field=tuned", "--group-by=TUNED", "--turns=links:tuned_ab":
        found = either.refused("--calibrate-times=tuned", flag, "--overwrite", name="old")
        assert "replaces_input" in found.codes
    assert either.refused("--calibrate-times=tuned", "--overwrite").codes == ["replaces_input"]
    either.estimate("--calibrate-times=tuned", "--check=none", "--overwrite", name="old")


def test_what_a_saved_estimate_rests_on_is_kept_until_its_matrix_is_deleted(yang):
    yang.estimate(name="first")
    yang.estimate("--update=first", name="second")
    shutil.copytree(
        shutil.copytree(yang.folder, yang.folder.parent / "copy"), yang.folder / "scenarios/other"
    )
    assert "second" in yang.refused("--overwrite", name="first")["replaces_input"]
    with refusing("replaces_input"):
        aeq_odpfe.carry_over(yang.folder, "prior", "second", "prior", "first", overwrite=True)
    with refusing("replaces_input"):
        aeq_odpfe.estimate(yang.assignment(), yang.counts).save(
            yang.folder, "first", overwrite=True
        )
    (yang.folder / "matrices/second.omx").unlink()
    assert json.loads(command("contents", yang.folder, "--json")[1])["estimates"] == ["first"]
    yang.estimate("--overwrite", name="first")


@pytest.mark.parametrize(
    "jobs, code",
    [
        ([{"reading": "b.csv"}, {"counts": "b.csv"}], "replaces_input"),
        ([{"name": "old"}, {"lower": "old"}], "replaces_input"),
        ([{"calibrate_times": "t"}, {"time_field": "t"}], "replaces_input"),
        ([{"reading": "r.csv"}, {"path_flows": "project/../r.csv"}], "same_output"),
        ([{"name": "a"}, {"name": "A"}], "same_output"),
    ],
)
def test_no_job_replaces_what_another_reads_or_writes(yang, jobs, code):
    yang.estimate(name="old")
    yang.write("b.csv", yang.counts)
    values = {"project": "project", "matrix": "prior", "counts": "counts.csv", "overwrite": True}
    values["jobs"] = [{"name": f"job{number}"} | job for number, job in enumerate(jobs)]
    (file := yang.folder.parent / "jobs.yml").write_text(json.dumps(values))
    assert refused(*command("batch", file, "--json")).codes == [code]


def test_a_field_of_the_user_is_never_taken_for_ours(either):
    for way in "ab", "ba":
        either.sql(f"ALTER TABLE links ADD COLUMN times_{way} NUMERIC DEFAULT 77")
    either.command("estimate", "--name=one", "--calibrate-times=time_abs", "--check=none")
    assert either.refused("--calibrate-times=times", "--overwrite").codes == ["field_of_user"]


def test_a_calibrated_field_is_described_and_listed_for_qgis(yang):
    yang.sql("SELECT UpdateLayerStatistics('links')")
    yang.estimate("--calibrate-times=time_base", "--check=none")
    listed = (
        "SELECT ordinal, column_name FROM geometry_columns_field_infos WHERE f_table_name = 'links'"
    )
    assert sorted(yang.sql(listed)) == [row[:2] for row in yang.sql("PRAGMA table_info(links)")]
    with host.opened(yang.folder) as project:
        fields = (project.tables.links if IS_2 else project.network.links).fields
        assert "aeq_odpfe" in (fields.get_description("time_base") if IS_2 else fields.timese)


def test_parts_of_two_runs_are_named(either, tmp_path):
    """One database of the earlier save, as after a kill within the commit and a move."""
    flags = "--calibrate-times=tuned", "--check=none", "--overwrite"
    either.estimate(*flags)
    earlier = shutil.copy(either.folder / "results_database.sqlite", tmp_path / "earlier")
    either.estimate(*flags)
    assert not warned(command("contents", either.folder, "--json")[1])
    shutil.copy(earlier, either.folder / "results_database.sqlite")
    code = "mixed_result" if either.has_matrix_records else "times_lost"
    assert warned(command("contents", either.folder, "--json")[1]).codes == [code]
    compared = either.command("compare", "--with=new", "--json")
    assert (refused(*compared) if compared[0] else warned(compared[1])).codes == [code]


def test_drafts_of_a_killed_run_are_tidied_up(yang, tmp_path):
    (draft := tmp_path / ".reading [1].csv.0123abcd.draft").touch()
    (other := tmp_path / ".reading [1].csv.mine.draft").touch()
    yang.estimate("--reading", tmp_path / "reading [1].csv")
    assert other.exists() and not draft.exists()


def test_saving_into_the_folder_of_an_open_project_leaves_it_sound(yang):
    with host.opened(yang.folder) as project:
        aeq_odpfe.estimate(yang.assignment(), yang.counts).save(yang.folder, "new")
        assert len(project.results.get_results("new_links")) == 14
    with closing(sqlite3.connect(yang.folder / "results_database.sqlite")) as db:
        assert db.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
