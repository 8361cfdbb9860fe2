"""A result and a run hook that each release saved, on the paper's network.

`format_1` has a folder for each, with all that it wrote into the project. Paths stand there as
PROJECT_FOLDER.
"""

import json
import shutil
import sqlite3
import sys
from contextlib import closing
from itertools import product
from pathlib import Path

import pytest
import yaml
from host import IS_2, host
from networks import command

import aeq_odpfe

RELEASES = "3177a53", "9bce26d", "4b0fe07"
UPGRADES = [False, True] if IS_2 else [False]


@pytest.fixture(params=list(product(RELEASES, UPGRADES)), ids=str)
def case(yang_of_1_7, request):
    release, is_upgraded = request.param
    saved = Path(__file__).with_name("format_1") / release
    yang = yang_of_1_7

    def text(name):
        return (saved / name).read_text().replace("PROJECT_FOLDER", yang.folder.as_posix())

    for file in saved.glob("*.omx"):
        shutil.copy(file, yang.folder / "matrices")
    shutil.copy(saved / "odpfe.yml", yang.folder)
    yang.counts.to_csv(yang.folder / "counts.csv", index=False)
    with closing(sqlite3.connect(yang.folder / "results_database.sqlite")) as db:
        db.executescript(text("results.sql"))
    for table, rows in json.loads(text("records.json")).items():
        for row in rows:
            marks = ", ".join("?" * len(row))
            yang.sql(f"INSERT INTO {table} ({', '.join(row)}) VALUES ({marks})", *row.values())

    with (yang.folder / "run" / "__init__.py").open("a") as module:
        module.write("\n\n" + text("run_hook.txt"))
    file = yang.folder / "parameters.yml"
    parameters = yaml.safe_load(file.read_text())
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
    files = {file.name for file in (case.folder / "matrices").glob("released*")}
    assert files == {"released.omx", "released_std.omx"}


@pytest.mark.parametrize("case", list(product(["4b0fe07"], UPGRADES)), indirect=True)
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


def test_its_hook_runs_and_register_replaces_it(case):
    def runs(name):
        with host.opened(case.folder) as project:
            return f"Saved matrix '{name}'" in host.procedure(project, "odpfe")(name=name)

    can_be_opened = case.has_matrix_records != IS_2
    module = case.folder / "run" / "__init__.py"
    if can_be_opened and (not IS_2 or "project=None" in module.read_text()):
        assert runs("hooked")
    assert command("register", case.folder)[0] == 0
    assert module.read_text().count("def odpfe") == 1
    assert not can_be_opened or runs("again")


def test_a_forecast_starts_from_it(case):
    case.add_matrix("future", trips=1.1 * case.prior)
    found = aeq_odpfe.forecast(case.folder, "released", "future", "later")
    assert case.matrix("later") == pytest.approx(1.1 * case.matrix("released"))
    assert not found.warnings
    leaving = found.links["volume_ab"][:4].sum()
    assert leaving == pytest.approx(1.1 * case.counts["count"][:4].sum(), rel=0.05)
