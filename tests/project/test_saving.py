"""Saving is all or nothing, whatever goes wrong."""

import errno
import os
import resource
import shutil
import signal
import sqlite3
import sys
from contextlib import closing, nullcontext
from itertools import count
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from findings import options_in, refusing

from aeq_odpfe import InputError
from aeq_odpfe.core import database
from aeq_odpfe.core.network import ZoneOrder
from aeq_odpfe.project.guard import Sources
from aeq_odpfe.project.matrices import matrix_files
from aeq_odpfe.project.records import stored_record
from aeq_odpfe.project.save import Bundle, SavedMatrix, save_bundle
from aeq_odpfe.project.time_fields import TimeField

pytestmark = pytest.mark.filterwarnings("ignore:.*fork")


@pytest.fixture
def yang(either):
    return either


def bundle(value, extras=True, rows=3, has_times=False):
    cores, table = (
        {"trips": np.full((4, 4), float(value))},
        pd.DataFrame({"link_id": range(rows), "x": value}),
    )
    order = ZoneOrder(np.arange(1, 5), "taz", other_lookups={}, row_of_centroid=np.arange(4))
    matrices = dict.fromkeys(["", "_std"] if extras else [""], SavedMatrix(cores, order))
    times = TimeField("tuned", "free_flow_time", np.array([3]), np.array([1]), np.array([value]))
    tables = {"_links": table, "_counts": table}
    return Bundle(matrices, tables, {}, Sources(), time_fields=(times,) * has_times)


def stored(case):
    """The value of the one whole result that the project holds, or None. In a project of
    AequilibraE 2, the first look at its matrices finishes any renaming."""
    files = [file for name, file in matrix_files(case.folder).items() if name.startswith("new")]
    listed = [file for name, file in case.matrix_files().items() if name.startswith("new")]
    assert sorted(listed) == sorted(file.name for file in files)
    tables = [name for (name,) in case.records()]
    present = database.table_names(case.folder / "results_database.sqlite")
    assert sorted(name for name in present if name.startswith("new")) == tables
    if not files and not tables:
        return None
    assert files and len(tables) == 2
    of_matrices = {case.matrix(file.stem)[0, 0] for file in files}
    (value,) = of_matrices | {case.table(name)["x"][0] for name in tables}
    return value


def in_child(work):
    if not (child := os.fork()):
        try:
            work()
            os._exit(0)
        except BaseException as error:
            os._exit(2 if isinstance(error, InputError) else 1)
    return child


def status_of(child):
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def at_step(step, action):
    """Before the given call into SQLite or the file system."""
    steps = count(1)

    def watch(_frame, event, function):
        names = "execute", "executemany", "replace", "link", "unlink", "fsync", "write"
        owner = (
            getattr(function, "__module__", None) or type(getattr(function, "__self__", 0)).__name__
        )
        if (
            event == "c_call"
            and function.__name__ in names
            and owner in ("posix", "Connection", "BufferedWriter")
            and next(steps) == step
        ):
            action()

    sys.setprofile(watch)


def kill():
    os.kill(os.getpid(), signal.SIGKILL)


def fill_disk():
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize("old, fault", [(None, kill), (1, kill), (1, fill_disk)])
def test_a_fault_at_every_step(yang, old, fault):
    outcomes = set()
    for step in count(1):
        if yang.has_matrix_records:
            yang.sql("DELETE FROM matrices WHERE name LIKE 'new%'")
            yang.sql("DELETE FROM results")
        for file in *yang.folder.glob("matrices/new*"), *yang.folder.glob("results_database*"):
            file.unlink()
        if old:
            save_bundle(bundle(old), yang.folder, "new", False)
        reached = yang.folder / "reached"
        reached.unlink(missing_ok=True)

        def work(step=step, reached=reached):
            at_step(step, lambda: (reached.touch(), fault()))
            save_bundle(bundle(2, extras=False), yang.folder, "new", True)

        status = status_of(in_child(work))
        if not reached.exists():
            break
        outcomes.add(value := stored(yang))
        assert value == (2 if status == 0 else old) or status == -signal.SIGKILL
        save_bundle(bundle(3), yang.folder, "new", value is not None)
        assert stored(yang) == 3
        assert sorted(file.name for file in yang.folder.glob("matrices/*")) == [
            "new.omx",
            "new_std.omx",
            "prior.omx",
        ]
    assert outcomes == {old, 2} and step > 25


@pytest.mark.parametrize("fault", [kill, fill_disk])
def test_calibrated_times_go_with_their_matrix_whatever_the_fault(yang, fault):
    outcomes = set()
    for step in count(1):
        save_bundle(bundle(1, has_times=True), yang.folder, "new", True)
        reached = yang.folder / "reached"
        reached.unlink(missing_ok=True)

        def work(step=step, reached=reached):
            at_step(step, lambda: (reached.touch(), fault()))
            save_bundle(bundle(2, has_times=True), yang.folder, "new", True)

        status_of(in_child(work))
        if not reached.exists():
            break
        outcomes.add(value := stored(yang))
        assert yang.sql("SELECT tuned_ab FROM links WHERE link_id IN (2, 3)") == [(4,), (value,)]
    assert outcomes == {1, 2}


def test_locked_links_leave_neither_the_times_nor_the_matrix(yang, monkeypatch):
    monkeypatch.setattr(database, "LOCK_SECONDS", 0.1)
    with closing(sqlite3.connect(yang.folder / "project_database.sqlite")) as other:
        other.executescript("BEGIN; SELECT * FROM links")
        with refusing("database_error") as found:
            save_bundle(bundle(1, has_times=True), yang.folder, "new", False)
    assert "database is locked" in found[0]  # SQLite's own words
    assert stored(yang) is None and "tuned" not in str(yang.sql("PRAGMA table_info(links)"))


@pytest.mark.parametrize("room", [2_000, 40_000])
def test_a_disk_that_really_runs_out(yang, room):
    """Under the matrix, and then under the databases."""
    save_bundle(bundle(1), yang.folder, "new", False)

    def work():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))
        save_bundle(bundle(2, rows=20_000), yang.folder, "new", True)

    assert status_of(in_child(work)) == 2
    assert stored(yang) == 1
    save_bundle(bundle(3), yang.folder, "new", True)
    assert stored(yang) == 3 and len([*yang.folder.glob("matrices/*")]) == 3


@pytest.mark.parametrize("file", ["project_database.sqlite", "results_database.sqlite"])
@pytest.mark.parametrize("lock", ["BEGIN IMMEDIATE", "BEGIN; SELECT * FROM sqlite_master"])
def test_a_locked_database(yang, monkeypatch, file, lock):
    monkeypatch.setattr(database, "LOCK_SECONDS", 0.1)
    save_bundle(bundle(1), yang.folder, "new", False)
    is_written = yang.has_matrix_records or file.startswith("results")
    with closing(sqlite3.connect(yang.folder / file, isolation_level=None)) as other:
        other.executescript(lock)
        with refusing("database_error") if is_written else nullcontext() as found:
            save_bundle(bundle(2), yang.folder, "new", True)
    assert not is_written or "database is locked" in found[0]
    assert stored(yang) == (1 if is_written else 2) and len([*yang.folder.glob("matrices/*")]) == 3


@pytest.mark.parametrize("overwrite", [False, True])
def test_runs_that_save_at_once(yang, overwrite):
    children = [
        in_child(lambda v=value: save_bundle(bundle(v), yang.folder, "new", overwrite))
        for value in range(4)
    ]
    statuses = [status_of(child) for child in children]
    assert sorted(statuses) == ([0] * 4 if overwrite else [0, 2, 2, 2])
    assert statuses[int(stored(yang))] == 0 and len([*yang.folder.glob("matrices/*")]) == 3


def test_only_an_earlier_estimate_of_the_same_name_is_replaced(yang):
    def in_the_way(name):
        return yang.refused("--overwrite", name=name)["name_in_the_way"]

    yang.estimate()
    assert "--overwrite" in options_in(yang.refused()["name_taken"])
    assert "'NEW'" in in_the_way("NEW")
    assert yang.refused("--overwrite", name="Prior").codes == ["replaces_input"]
    assert yang.refused("--overwrite", "--upper=new").codes == ["replaces_input"]
    yang.add_matrix("skims", time=yang.prior)
    if yang.has_matrix_records:
        assert "skims.omx" not in in_the_way("skims")  # its record is named, and not its file
        yang.sql("DELETE FROM matrices WHERE name = 'skims'")
    assert "matrices/skims.omx" in in_the_way("skims")
    with closing(sqlite3.connect(yang.folder / "results_database.sqlite")) as db:
        db.execute("CREATE TABLE Mine_Links (x)")
    assert "Mine_Links" in in_the_way("mine")

    first = yang.matrix()
    yang.estimate("--overwrite", "--max-factor", 1.01)
    assert not np.array_equal(yang.matrix(), first)

    # A matrix that the user has made from ours has all its attributes.
    shutil.copy(yang.folder / "matrices" / "new.omx", yang.folder / "matrices" / "scaled.omx")
    assert "scaled.omx" in in_the_way("scaled")


@pytest.mark.parametrize(
    "name", ["../up", "a/b", "a\\b", 'x"; DROP TABLE links', "a.omx", "nul", "sqlite", "x" * 61, ""]
)
def test_names_that_could_escape_or_break(shared_yang, name):
    assert shared_yang.refused(name=name)["bad_value"].ids == ["name"]
    with refusing("bad_value") as found:
        save_bundle(bundle(1), shared_yang.folder, name, False)
    assert "--name" in options_in(found[0])


def test_other_files_are_not_replaced_unasked(yang):
    (report := yang.folder / "report.html").write_text("mine")
    assert "--overwrite" in options_in(yang.refused("--report", report)["file_exists"])
    counts = yang.folder.parent / "counts.csv"
    assert yang.refused("--overwrite", "--path-flows", counts).codes == ["replaces_input"]
    assert yang.refused("--report", yang.folder / "none" / "a.html").codes == ["no_folder"]
    assert report.read_text() == "mine"


def test_the_stored_format(yang):
    """Later releases must go on reading this."""
    yang.estimate("--uncertainty")
    assert yang.matrix_files() == {name: f"{name}.omx" for name in ("prior", "new", "new_std")}
    assert yang.records("table_name, procedure") == [
        (f"new_{part}", "aeq_odpfe")
        for part in ("counts", "inputs", "links", "parameters", "sites", "zones")
    ]
    if yang.has_matrix_records:
        sql = "SELECT cores, procedure FROM matrices WHERE name LIKE 'new%' ORDER BY name"
        assert yang.sql(sql) == [(1, "aeq_odpfe"), (2, "aeq_odpfe")]
    else:
        with h5py.File(yang.folder / "matrices" / "new_std.omx") as omx:
            assert (omx.attrs["procedure"], omx.attrs["procedure_id"][32:]) == ("aeq_odpfe", "_std")
    fields = "count", "prior_flow", "adjusted_flow", "change", "error", "geh"
    columns = [
        "link_id",
        *(f"{field}_{way}" for field in fields for way in ("ab", "ba", "tot")),
        "std_ab",
        "std_ba",
        *(f"{of}_{way}" for of in ("route_error", "expected_flow") for way in ("ab", "ba", "tot")),
    ]
    assert list(yang.table("new_links")) == columns
    record = stored_record(yang.folder, "new")
    assert record["format"] == 1 and {"settings", "versions", "summary"} < {*record}


def test_ctrl_c_after_the_commit_finishes_the_files(yang, monkeypatch, tmp_path):
    flags = "--name=new", "--overwrite", "--check=none", f"--reading={tmp_path / 'read.csv'}"
    assert yang.command("estimate", *flags)[0] == 0
    rename = Path.replace

    def interrupted(path, target):
        signal.raise_signal(signal.SIGINT)
        return rename(path, target)

    monkeypatch.setattr(Path, "replace", interrupted)
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        status, _, err = yang.command("estimate", *flags, counts=yang.counts[:5])
    finally:
        signal.signal(signal.SIGINT, usual)
    assert status == 130 and err.endswith("Stopped. 'new' is saved, whole.\n")
    assert len(pd.read_csv(tmp_path / "read.csv")) == len(yang.table("new_counts")) == 5
    assert not list(yang.folder.glob("matrices/*pending*"))
