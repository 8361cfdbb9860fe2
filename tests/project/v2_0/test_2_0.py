"""Projects of AequilibraE 2, its upgrade, and what importing it does to a process."""

import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest
from aequilibrae import Project
from aequilibrae.matrix import AequilibraeSparseMatrix
from host import host
from networks import command
from reading import warnings_in
from scipy.sparse import csr_array

import aeq_odpfe
from aeq_odpfe.output.reruns import obstacles_to_repeating
from aeq_odpfe.project.records import stored_record


def test_its_own_lists_show_what_we_save(yang):
    sparse = AequilibraeSparseMatrix(index=yang.zones)
    sparse["trips"] = csr_array(yang.prior)
    with Project(yang.folder) as project:
        project.matrices.save_matrix("sparse.omx", sparse)
    for name in "dense", "new":
        yang.estimate("--uncertainty", name=name, matrix="sparse.omx" if name == "new" else "prior")
    assert np.array_equal(yang.matrix("dense"), yang.matrix())
    with Project(yang.folder) as project:
        record = project.matrices.list().loc["new.omx"]
        assert (record["procedure"], record["description"]) == ("aeq_odpfe", "Adjusted demand")
        project.results.sync()
        assert len(project.results.list()) == 12
        project.results.delete_result("new_sites")
    with closing(sqlite3.connect(yang.folder / "results_database.sqlite")) as db:
        with pytest.raises(sqlite3.IntegrityError, match="still exists"):
            db.execute("DELETE FROM results")
        ours = set(db.execute("SELECT name FROM sqlite_master WHERE type = 'trigger'"))
    with Project.create(yang.folder / "empty") as project, project.results_connection as db:
        assert ours == set(db.execute("SELECT name FROM sqlite_master WHERE type = 'trigger'"))


def test_saving_into_an_open_project_that_has_no_results_yet(yang):
    with Project(yang.folder) as project:
        aeq_odpfe.carry_over(project, "prior.omx", "prior.omx", "prior.omx", "carried")
        assert project.results.list().empty and host.matrices_in(project) == {"prior", "carried"}


def test_register_gives_a_new_project_all_its_parameters(yang):
    with Project(yang.folder) as project:
        usual = project.parameters
        project.create_empty_scenario("empty")
    (yang.folder / "odpfe.yml").write_text("matrix: prior")
    assert command("register", yang.folder)[0] == 0
    with Project(yang.folder) as project:
        assert project.parameters["run"].pop("odpfe") and project.parameters == usual
        project.use_scenario("empty")
        assert "odpfe" in project.run


@pytest.mark.parametrize("has_backup", [True, False])
def test_a_prior_whose_name_the_upgrade_has_lost(other, tmp_path, has_backup):
    other.add_matrix("base_year", trips=2 * other.prior)
    other.sql("UPDATE matrices SET name = 'base' WHERE name = 'prior'")
    other.estimate(matrix="base")
    before = other.matrix()
    backup = host.upgrade(other.folder)
    if not has_backup:
        shutil.rmtree(backup)
    status, out, err = command("settings", other.folder, "new")
    assert (status, err) == (0, "")
    (tmp_path / "again.yml").write_text(out)
    assert command("estimate", "--config", tmp_path / "again.yml", "--overwrite")[0] == 0
    assert np.array_equal(other.matrix(), before)


def test_a_fixed_cost_that_the_upgrade_has_hidden(other):
    other.sql("ALTER TABLE links ADD fixed_cost NUMERIC")
    other.sql("UPDATE links SET fixed_cost = 9 * (link_id = 2)")
    other.estimate("--fixed-cost=fixed_cost")
    host.upgrade(other.folder)
    hidden = other.refused("--fixed-cost=fixed_cost", name="b")["hidden_field"]
    assert hidden.ids == ["fixed_cost"] and "fixed_cost_ab" in hidden
    (obstacle,) = obstacles_to_repeating(other.folder, stored_record(other.folder, "new"))
    assert obstacle.code == "model_unreadable" and hidden in obstacle
    assert obstacle in command("settings", other.folder, "new")[2]
    other.sql("UPDATE links SET fixed_cost_ab = fixed_cost, fixed_cost_ba = fixed_cost")
    assert warnings_in(other, "--fixed-cost=fixed_cost") == []
    assert command("settings", other.folder, "new")[2] == ""


def test_a_save_that_was_left_pending_before_the_upgrade(other):
    other.estimate()
    new = other.matrix()
    pending = f"new.{'0' * 32}.pending.omx"
    (other.folder / "matrices" / "new.omx").rename(other.folder / "matrices" / pending)
    other.sql("UPDATE matrices SET file_name = ? WHERE name = 'new'", pending)
    host.upgrade(other.folder)
    assert "Matrix new," in command("contents", other.folder)[1]
    assert np.array_equal(other.matrix(), new) and set(other.matrix_files()) == {"prior", "new"}


PROCESSES = {
    "in a thread": """
from concurrent.futures import ThreadPoolExecutor
print(ThreadPoolExecutor().submit(compare).result().summary["assignment"]["after"]["by"])
""",
    "with Ctrl-C ignored": """
signal.signal(signal.SIGINT, signal.SIG_IGN)
signal.signal(signal.SIGALRM, lambda *_: print("AequilibraE"))
compare()
signal.raise_signal(signal.SIGINT)
signal.raise_signal(signal.SIGALRM)
""",
    "with Ctrl-C after a save": """
signal.signal(signal.SIGINT, signal.default_int_handler)
import aequilibrae, time
aeq_odpfe.carry_over(folder, "prior", "prior", "prior", "carried")
try:
    signal.raise_signal(signal.SIGINT)
    time.sleep(1)
except KeyboardInterrupt:
    print("AequilibraE")
""",
    "without extensions": """
import sqlite3
sqlite3.Connection = type("Connection", (), {})
from aeq_odpfe.interface.cli import main
assert main(["compare", folder, "--matrix=prior", "--with=prior", "--counts", counts]) == 0
assert sys.modules["sqlite3"].__name__ == "pysqlite3"
""",
}


@pytest.mark.parametrize("how", PROCESSES)
def test_the_first_import(yang, how):
    start = "import signal, sys, aeq_odpfe\nfolder, counts = sys.argv[1:]\n"
    start += "compare = lambda: aeq_odpfe.compare(folder, 'prior', 'prior', counts)\n"
    arguments = yang.folder, yang.write("counts.csv", yang.counts)
    program = [sys.executable, "-c", start + PROCESSES[how], *arguments]
    assert "AequilibraE" in subprocess.check_output(program, text=True)
