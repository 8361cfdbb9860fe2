"""Saving a result into a project, whole or not at all.

A result is a file or two, and rows in two databases. The files are first written under pending
names. One transaction over both databases then makes the result, pending names and all. Only
after that do the files take their own names, and any later save can finish that step. So at
every moment the records point at a whole result, the old or the new.
"""

import io
import json
import os
import re
import shutil
import sqlite3
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np
import pandas as pd

from ..errors import InputError, nearest
from ..files import explaining, flush
from ..model import Array
from ..runtime import stage
from ..settings import Settings, build
from .folder import PROJECT_DB, RESULTS_DB, connected, project_folder, query, quoted, table_names

PROCEDURE, FORMAT = "aeq_odpfe", 1
# What follows the result's name in each of its parts.
MATRICES = {"": "Adjusted demand", "_std": "Standard errors, and shares seen by a count"}
TABLES = {
    "_links": "Counts and flows before and after matrix estimation",
    "_counts": "Each observation of a matrix estimation",
    "_zones": "Estimated trip ends with standard errors",
    "_sites": "Where to count next",
}
PENDING = re.compile(r"(.+)\.[0-9a-f]{32}\.pending(\.omx)?")


@dataclass(frozen=True)
class Bundle:
    """All that is saved, small enough to be sent between processes."""

    matrices: dict[str, dict[str, Array]]
    zones: Array
    mapping: str
    tables: dict[str, pd.DataFrame]
    record: dict[str, Any]
    inputs: tuple[Path, ...]  # files that must not be replaced
    description: str = ""


def check_name(folder: Path, name: str, overwrite: bool, inputs: tuple[Path, ...]) -> None:
    """Refuses now what `save_bundle` would refuse after the computing."""
    with connected(folder / PROJECT_DB) as db:
        _replaced(db, folder, table_names(folder / RESULTS_DB), name, overwrite, inputs)


@stage("save")
def save_bundle(bundle: Bundle, project: Any, name: str, overwrite: bool) -> None:
    folder, run = project_folder(project), uuid4().hex
    build(Settings, {"name": name or "?"})
    with connected(folder / PROJECT_DB) as db:
        db.execute("ATTACH DATABASE ? AS data", [str(folder / RESULTS_DB)])
        try:
            db.execute("BEGIN IMMEDIATE")
            tables = [row[0] for row in db.execute("SELECT name FROM data.sqlite_master")]
            old_files = _replaced(db, folder, tables, name, overwrite, bundle.inputs)
            _write(db, folder, bundle, name, run)
            db.execute("COMMIT")
        except BaseException:
            with suppress(sqlite3.Error, OSError):
                db.rollback()
                _settle(db, folder, [])
            raise
        with suppress(sqlite3.Error, OSError):  # the result stands, under its pending names
            _settle(db, folder, old_files)
    if hasattr(project, "matrices"):
        project.matrices.reload()
        project.results.reload()


def _replaced(
    db: sqlite3.Connection,
    folder: Path,
    tables: list[str],
    name: str,
    overwrite: bool,
    inputs: tuple[Path, ...],
) -> list[str]:
    """The files of the earlier result that this one replaces. Refuses all else that is in the
    way, in any letter case, since Windows and SQLite see no difference."""
    if "reference_table" not in [row[1] for row in db.execute("PRAGMA main.table_info(results)")]:
        raise InputError(
            f"{folder} is from an older AequilibraE. Run project.upgrade() on it first."
        )
    matrices = db.execute(
        "SELECT name, procedure, procedure_id, file_name FROM matrices"
    ).fetchall()
    results = db.execute("SELECT table_name, procedure, procedure_id FROM results").fetchall()
    files = [file.name for file in (folder / "matrices").glob("*")]
    found: list[tuple[str, bool]] = []  # what is in the way, and whether it is ours to replace
    old_files = []

    def same(a: str, b: str) -> bool:
        return a.casefold() == b.casefold()

    def is_ours(row: tuple[Any, ...], suffix: str) -> bool:
        return (row[0], row[1], str(row[2])[32:]) == (name + suffix, PROCEDURE, suffix)

    for suffix in MATRICES:
        wanted = f"{name}{suffix}.omx"
        rows = [row for row in matrices if same(row[0], name + suffix) or same(row[3], wanted)]
        found += [(f"matrix '{row[0]}'", is_ours(row, suffix)) for row in rows]
        old_files += [row[3] for row in rows]
        for file in (file for file in files if same(file, wanted)):
            old_files.append(file)
            if not rows:
                found.append(
                    (
                        f"file matrices/{file}",
                        file == wanted and _is_stamped(folder / "matrices" / file),
                    )
                )
    for suffix in TABLES:
        rows = [row for row in results if same(row[0], name + suffix)]
        found += [(f"result '{row[0]}'", is_ours(row, suffix)) for row in rows]
        found += [
            (f"table '{table}'", False)
            for table in tables
            if same(table, name + suffix) and not rows
        ]

    if {(folder / "matrices" / file).resolve() for file in old_files} & {
        file.resolve() for file in inputs
    }:
        raise InputError(
            f"'{name}' is the prior or another input, which is never replaced. Choose another name."
        )
    for what, ours in found:
        if not ours:
            raise InputError(
                f"The project's {what} is in the way of '{name}', and only an earlier estimate of "
                "exactly that name can be replaced. Choose another name."
            )
    if found and not overwrite:
        raise InputError(
            f"The project already has the {found[0][0]}. Choose another name, or give --overwrite."
        )
    return old_files


def _is_stamped(file: Path) -> bool:
    import openmatrix

    with suppress(OSError, KeyError), openmatrix.open_file(str(file)) as omx:
        return bool(omx.attrs["procedure"] == PROCEDURE)
    return False


def _write(db: sqlite3.Connection, folder: Path, bundle: Bundle, name: str, run: str) -> None:
    now = datetime.now().isoformat(" ", "seconds")
    for suffix in MATRICES:
        db.execute("DELETE FROM matrices WHERE name = ?", [name + suffix])
    for suffix in TABLES:
        db.execute("DELETE FROM results WHERE table_name = ?", [name + suffix])
        db.execute(f"DROP TABLE IF EXISTS data.{quoted(name + suffix)}")
    for suffix, cores in bundle.matrices.items():
        file = folder / "matrices" / f"{name}{suffix}.{run}.pending.omx"
        with explaining(file.parent):
            file.parent.mkdir(exist_ok=True)
            file.write_bytes(_as_omx(cores, bundle.zones, bundle.mapping))
            flush(file)
        db.execute(
            "INSERT INTO matrices (name, file_name, cores, procedure, procedure_id, timestamp, "
            "description) VALUES (?, ?, ?, ?, ?, ?, ?)",
            [
                name + suffix,
                file.name,
                len(cores),
                PROCEDURE,
                run + suffix,
                now,
                bundle.description or MATRICES[suffix],
            ],
        )
    for suffix, frame in bundle.tables.items():
        table, links = f"data.{quoted(name + suffix)}", suffix == "_links"
        kinds = {"i": "INTEGER", "u": "INTEGER", "b": "INTEGER", "f": "REAL"}
        columns = (f"{quoted(c)} {kinds.get(frame[c].dtype.kind, 'TEXT')}" for c in frame)
        db.execute(f"CREATE TABLE {table} ({', '.join(columns)})")
        rows = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
        db.executemany(f"INSERT INTO {table} VALUES ({', '.join('?' * frame.shape[1])})", rows)
        report = json.dumps({"format": FORMAT, **(bundle.record if links else {})})
        db.execute(
            "INSERT INTO results (table_name, procedure, procedure_id, procedure_report, "
            "timestamp, description, reference_table) VALUES (?, ?, ?, ?, ?, ?, ?)",
            [
                name + suffix,
                PROCEDURE,
                run + suffix,
                report,
                now,
                TABLES[suffix],
                "links" if links else None,
            ],
        )


def _as_omx(cores: dict[str, Array], zones: Array, mapping: str) -> bytes:
    """Built in memory, because HDF5 does not fail cleanly on a full disk."""
    import openmatrix

    buffer = io.BytesIO()
    with openmatrix.open_file(buffer, "w") as omx:
        for core, values in cores.items():
            omx.create_matrix(core, obj=np.ascontiguousarray(values, float))
        omx.create_mapping(mapping, zones)
        omx.attrs["procedure"] = PROCEDURE
    return buffer.getvalue()


def _settle(db: sqlite3.Connection, folder: Path, old_files: list[str]) -> None:
    """Give pending files their names, then remove those that no record needs. Every save holds
    the write lock while it has pending files without a record, so these are no one's."""
    matrices, changed = folder / "matrices", False
    db.execute("BEGIN IMMEDIATE")
    used = [row[0] for row in db.execute("SELECT file_name FROM matrices")]
    for file in used:
        if (
            (match := PENDING.fullmatch(file))
            and f"{match[1]}.omx" not in used
            and (matrices / file).is_file()
        ):
            twin, final = matrices / file.removesuffix(".omx"), f"{match[1]}.omx"
            twin.unlink(missing_ok=True)
            try:
                os.link(matrices / file, twin)
            except OSError:  # not every file system has links
                shutil.copyfile(matrices / file, twin)
                flush(twin)
            twin.replace(matrices / final)
            db.execute("UPDATE matrices SET file_name = ? WHERE file_name = ?", [final, file])
            changed = True
    db.execute("COMMIT" if changed else "ROLLBACK")  # even an empty commit waits for readers
    db.execute("BEGIN IMMEDIATE")
    used = [row[0] for row in db.execute("SELECT file_name FROM matrices")]
    for path in matrices.glob("*"):
        if path.name not in used and (path.name in old_files or PENDING.fullmatch(path.name)):
            path.unlink()
    db.execute("ROLLBACK")


def stored_records(folder: Path) -> dict[str, dict[str, Any]]:
    """By name, the settings, versions and summary that were saved with each estimate."""
    sql = "SELECT table_name, procedure_report FROM results WHERE procedure = ?"
    records = {}
    for table, text in query(folder / PROJECT_DB, sql, PROCEDURE).itertuples(index=False):
        if table.endswith("_links"):
            with suppress(TypeError, ValueError):  # one damaged record must not stop other runs
                records[table.removesuffix("_links")] = dict(json.loads(text))
    return records


def stored_record(folder: Path, name: str) -> dict[str, Any]:
    records = stored_records(folder)
    if name not in records:
        raise InputError(f"The project has no estimate '{name}'. {nearest(name, records)}")
    return records[name]
