"""What each release saved, on the paper's network.

`format_1` has a folder for each, with all that it wrote into the project. Paths stand there as
PROJECT_FOLDER. The projects are of AequilibraE 1.7, unless the folder's name ends in 2.0.
"""

import json
import shutil
import sqlite3
import sys
from contextlib import closing
from importlib.resources import files
from itertools import product
from pathlib import Path

import pytest
import yaml
from host import IS_2, host
from networks import command

import aeq_odpfe

DEFAULT_PARAMETERS = files("aequilibrae") / "parameters.yml"
UPGRADES = [False, True] if IS_2 else [False]


def stored_by(*releases):
    """Each as it was saved, and after AequilibraE's upgrade of the project."""
    return [*product([*releases, "47adbb6"], UPGRADES), ("47adbb6-2.0", False)]


ALL = stored_by("3177a53", "9bce26d", "4b0fe07")
# AequilibraE opens only the projects of its own format.
OPENABLE = [each for each in ALL if (each[1] or each[0].endswith("2.0")) == IS_2]


@pytest.fixture(params=ALL, ids=str)
def case(request):
    release, is_upgraded = request.param
    saved = Path(__file__).with_name("format_1") / release
    yang = request.getfixturevalue("yang" if release.endswith("2.0") == IS_2 else "other")

    def text(name):
        return (saved / name).read_text().replace("PROJECT_FOLDER", yang.folder.as_posix())

    for file in saved.glob("*.omx"):
        shutil.copy(file, yang.folder / "matrices")
    for file in saved / "odpfe.yml", *saved.glob("*.csv"):
        shutil.copy(file, yang.folder)
    if (saved / "links.sql").exists():
        for statement in text("links.sql").splitlines():
            yang.sql(statement)
    yang.counts.to_csv(yang.folder / "counts.csv", index=False)
    (yang.folder / "results_database.sqlite").unlink(missing_ok=True)
    with closing(sqlite3.connect(yang.folder / "results_database.sqlite")) as db:
        db.executescript(text("results.sql"))
    for table, rows in json.loads(text("records.json")).items():
        for row in rows:
            marks = ", ".join("?" * len(row))
            yang.sql(f"INSERT INTO {table} ({', '.join(row)}) VALUES ({marks})", *row.values())

    with (yang.folder / "run" / "__init__.py").open("a") as module:
        module.write("\n\n" + text("run_hook.txt"))
    file = yang.folder / "parameters.yml"
    parameters = yaml.safe_load((file if file.exists() else DEFAULT_PARAMETERS).read_text())
    parameters["run"]["odpfe"] = {"config": "odpfe.yml", "python": sys.executable}
    file.write_text(yaml.safe_dump(parameters))
    if is_upgraded:
        host.upgrade(yang.folder)
    return yang


def test_it_opens_whole(case):
    saved = case.table("released_links")["adjusted_flow_ab"]
    comparison = aeq_odpfe.compare(case.folder, "prior", "released", case.counts, gap=1e-6)
    assert comparison.links["adjusted_flow_ab"].tolist() == pytest.approx(saved.tolist(), abs=2)
    aeq_odpfe.carry_over(case.folder, "prior", "released", "prior", "carried")
    assert case.matrix("carried") == pytest.approx(case.matrix("released"))


def test_its_settings_repeat_it_and_it_can_be_replaced(case, tmp_path):
    before = case.matrix("released")
    (tmp_path / "again.yml").write_text(command("settings", case.folder, "released")[1])
    assert command("estimate", "--config", tmp_path / "again.yml")[0] == 0
    assert case.matrix("released") == pytest.approx(before, rel=0.02)
    names = {file.name for file in (case.folder / "matrices").glob("released*")}
    assert names == {"released.omx", "released_std.omx"}


@pytest.mark.parametrize("case", stored_by("4b0fe07"), indirect=True, ids=str)
def test_periods_are_carried_repeated_and_replaced(case, tmp_path):
    before = case.matrix("day_pm")
    for period in "am", "pm":
        case.add_matrix(f"base_{period}", trips=case.prior)
    aeq_odpfe.carry_over(case.folder, "base", "day", "base", "carried")
    assert case.matrix("carried_pm") == pytest.approx(before)
    assert list(aeq_odpfe.forecast(case.folder, "day", "base").periods) == ["am", "pm"]
    status, settings, warnings = command("settings", case.folder, "day")
    assert (status, warnings) == (0, "")
    (tmp_path / "again.yml").write_text(settings)
    assert command("estimate", "--config", tmp_path / "again.yml")[0] == 0
    assert case.matrix("day_pm") == pytest.approx(before, rel=0.02)
    assert len(list((case.folder / "matrices").glob("day*"))) == 4


@pytest.mark.parametrize("case", stored_by(), indirect=True, ids=str)
def test_calibrated_times_are_assigned_repeated_and_replaced(case, tmp_path):
    def times():
        return [time for (time,) in case.sql("SELECT tuned_ab FROM links")]

    saved, before = case.table("timed_links")["adjusted_flow_ab"], times()
    comparison = aeq_odpfe.compare(case.folder, "prior", "timed", case.counts, gap=1e-6)
    assert comparison.links["adjusted_flow_ab"].tolist() == pytest.approx(saved.tolist(), abs=2)
    (tmp_path / "again.yml").write_text(command("settings", case.folder, "timed")[1])
    assert command("estimate", "--config", tmp_path / "again.yml")[0] == 0
    assert times() == pytest.approx(before, rel=0.05)


@pytest.mark.parametrize("case", stored_by(), indirect=True, ids=str)
def test_a_saved_forecast_is_made_again_in_its_place(case):
    before = case.table("outlook_links")["volume_ab"].tolist()
    case.add_matrix("future", trips=1.1 * case.prior)
    aeq_odpfe.forecast(case.folder, "released", "future", "outlook", overwrite=True)
    assert case.table("outlook_links")["volume_ab"].tolist() == pytest.approx(before, abs=6)


@pytest.mark.parametrize("case", ALL[::2], indirect=True, ids=str)
def test_it_is_updated_with_some_of_its_counts(case):
    again = case.write("again.csv", case.counts[:3])
    flags = "--update=released", "--counts", again, "--name=next", "--check=none"
    assert command("estimate", case.folder, *flags)[0] == 0
    counts = case.table("next_counts").set_index("link_id")
    assert counts["age"].value_counts().to_dict() == {0: 3, 1: len(case.counts) - 3}
    assert case.matrix("next") == pytest.approx(case.matrix("released"), rel=0.05)


def run_hook(case, name):
    with host.opened(case.folder) as project:
        return host.procedure(project, "odpfe")(name=name)


# The hooks of the first two releases were written before AequilibraE 2, which calls them otherwise.
@pytest.mark.parametrize("case", OPENABLE[2 if IS_2 else 0 :], indirect=True, ids=str)
def test_its_hook_runs(case):
    assert "Saved matrix 'hooked'" in run_hook(case, "hooked")


@pytest.mark.parametrize("case", OPENABLE, indirect=True, ids=str)
def test_register_replaces_its_hook(case):
    assert command("register", case.folder)[0] == 0
    assert (case.folder / "run" / "__init__.py").read_text().count("def odpfe") == 1
    assert "Saved matrix 'again'" in run_hook(case, "again")


def test_a_forecast_starts_from_it(case):
    case.add_matrix("future", trips=1.1 * case.prior)
    found = aeq_odpfe.forecast(case.folder, "released", "future", "later")
    assert case.matrix("later") == pytest.approx(1.1 * case.matrix("released"))
    assert not found.warnings
    leaving = found.links["volume_ab"][:4].sum()
    assert leaving == pytest.approx(1.1 * case.counts["count"][:4].sum(), rel=0.05)
