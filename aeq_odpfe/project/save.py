"""Saving a result into a project, whole or not at all.

A result is a file or two, and rows in two databases. The files are first written under pending
names. One transaction over both databases then makes the result, pending names and all. Only
after that do the files take their own names, and any later save can finish that step. So at
every moment the records point at a whole result, the old or the new.
"""

import json
import os
import re
import shutil
import sqlite3
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from uuid import uuid4

import pandas as pd

from ..matrices.omx import as_omx
from ..model.network import ZoneOrder
from ..settings.definition import build
from ..settings.options import Settings
from ..support.arrays import Array
from ..support.database import connected, quoted
from ..support.files import explaining, flush, written
from ..support.process_wide import uninterrupted
from ..support.runtime import stage
from .folder import PROJECT_DB, RESULTS_DB, project_folder
from .records import (
    FORMAT,
    MATRICES,
    PROCEDURE,
    TABLES,
    Parts,
    description_of,
    files_to_replace,
    parts_of,
)

PENDING = re.compile(r"(?P<name>.+)\.[0-9a-f]{32}\.pending(\.omx)?")
SQL_TYPES = {"i": "INTEGER", "u": "INTEGER", "b": "INTEGER", "f": "REAL"}  # by NumPy's kind


class SavedMatrix(NamedTuple):
    cores: dict[str, Array]
    order: ZoneOrder


@dataclass(frozen=True)
class Bundle:
    """All that is saved, small enough to be sent between processes. The keys are suffixes."""

    matrices: dict[str, SavedMatrix]
    tables: dict[str, pd.DataFrame]
    records: dict[str, dict[str, Any]]  # of some of the tables, as JSON
    inputs: tuple[Path, ...]  # files that must not be replaced
    periods: tuple[str, ...] = ()
    description: str = ""


class Saved(NamedTuple):
    warnings: list[str]
    renamed: dict[Path, Path]  # the files that had to go beside their old versions


@stage("save")
def save_bundle(
    bundle: Bundle, project: Any, name: str, overwrite: bool, files: dict[Path, bytes] | None = None
) -> Saved:
    """`project` is an open one, or its folder. `files` go with the result, as a report does."""
    with ExitStack() as to_the_end, written(files or {}, may_rename=True) as renamed:
        finishing = partial(to_the_end.enter_context, uninterrupted(f"'{name}' is saved, whole."))
        warnings = _save(bundle, project, name, overwrite, before_commit=finishing)
    for file, other in renamed.items():
        warnings.append(f"Another program holds {file}, so the new one was written as {other}.")
    return Saved(warnings=warnings, renamed=renamed)


def _save(
    bundle: Bundle, project: Any, name: str, overwrite: bool, before_commit: Callable[[], Any]
) -> list[str]:
    folder = project_folder(project)
    build(Settings, {"name": name or "?"})  # refuses an unsafe name
    with connected(folder / PROJECT_DB) as db:
        db.execute("ATTACH DATABASE ? AS data", [str(folder / RESULTS_DB)])
        try:
            db.execute("BEGIN IMMEDIATE")
            tables = [row[0] for row in db.execute("SELECT name FROM data.sqlite_master")]
            parts = parts_of(db, name, bundle.periods)
            old_files = files_to_replace(db, folder, tables, parts, overwrite, bundle.inputs)
            _remove(db, parts)
            run_id = uuid4().hex
            _write_matrices(db, folder, bundle, name, run_id)
            _write_tables(db, bundle, name, run_id)
            before_commit()
            db.execute("COMMIT")
        except BaseException:
            with suppress(sqlite3.Error, OSError):
                db.rollback()
                _tidy_files(db, folder / "matrices", old_files=[])
            raise
        with suppress(sqlite3.Error, OSError):  # the result stands, under its pending names
            _tidy_files(db, folder / "matrices", old_files)
        left_pending = []
        with suppress(sqlite3.Error, OSError):
            db.rollback()
            left_pending = [file for file in _recorded_files(db) if run_id in file]
    if hasattr(project, "matrices"):
        project.matrices.reload()
        project.results.reload()
    return [
        f"The new matrix is in matrices/{file}, and the project's record points there. "
        f"matrices/{file.split('.')[0]}.omx could not be replaced and does not hold it, most "
        "likely because another program has it open. Close that, and the next save renames the "
        "file."
        for file in left_pending
    ]


def _remove(db: sqlite3.Connection, parts: Parts) -> None:
    for suffix in parts.matrices:
        db.execute("DELETE FROM matrices WHERE name = ?", [parts.name + suffix])
    for suffix in parts.tables:
        db.execute("DELETE FROM results WHERE table_name = ?", [parts.name + suffix])
        db.execute(f"DROP TABLE IF EXISTS data.{quoted(parts.name + suffix)}")


def _write_matrices(
    db: sqlite3.Connection, folder: Path, bundle: Bundle, name: str, run_id: str
) -> None:
    for suffix, (cores, order) in bundle.matrices.items():
        file = folder / "matrices" / f"{name}{suffix}.{run_id}.pending.omx"
        with explaining(file.parent):
            file.parent.mkdir(exist_ok=True)
            file.write_bytes(as_omx(cores, order))
            flush(file)
        _add_record(
            db,
            "matrices",
            name=name + suffix,
            file_name=file.name,
            cores=len(cores),
            procedure_id=run_id + suffix,
            description=bundle.description or description_of(suffix, MATRICES),
        )


def _write_tables(db: sqlite3.Connection, bundle: Bundle, name: str, run_id: str) -> None:
    for suffix, frame in bundle.tables.items():
        table = f"data.{quoted(name + suffix)}"
        columns = [f"{quoted(key)} {SQL_TYPES.get(frame[key].dtype.kind, 'TEXT')}" for key in frame]
        db.execute(f"CREATE TABLE {table} ({', '.join(columns)})")
        rows = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
        db.executemany(f"INSERT INTO {table} VALUES ({', '.join('?' * len(columns))})", rows)
        _add_record(
            db,
            "results",
            table_name=name + suffix,
            procedure_id=run_id + suffix,
            procedure_report=json.dumps({"format": FORMAT, **bundle.records.get(suffix, {})}),
            description=description_of(suffix, TABLES),
            reference_table="links" if suffix.endswith("_links") else None,
        )


def _add_record(db: sqlite3.Connection, table: str, **values: object) -> None:
    values |= {"procedure": PROCEDURE, "timestamp": datetime.now().isoformat(" ", "seconds")}
    placeholders = ", ".join(f":{column}" for column in values)
    db.execute(f"INSERT INTO {table} ({', '.join(values)}) VALUES ({placeholders})", values)


def _tidy_files(db: sqlite3.Connection, matrices: Path, old_files: list[str]) -> None:
    """Give pending files their names, then remove those that no record needs. Every save holds
    the write lock while it has pending files without a record, so these are no one's."""
    db.execute("BEGIN IMMEDIATE")
    recorded = _recorded_files(db)
    has_changed = False
    for file in recorded:
        pending = PENDING.fullmatch(file)
        if not pending or not (matrices / file).is_file():
            continue
        final = f"{pending['name']}.omx"
        if final not in recorded:
            _duplicate(matrices / file, matrices / final)
            db.execute("UPDATE matrices SET file_name = ? WHERE file_name = ?", [final, file])
            has_changed = True
    db.execute("COMMIT" if has_changed else "ROLLBACK")  # even an empty commit waits for readers

    db.execute("BEGIN IMMEDIATE")
    recorded = _recorded_files(db)
    for path in matrices.glob("*"):
        if path.name not in recorded and (path.name in old_files or PENDING.fullmatch(path.name)):
            path.unlink()
    db.execute("ROLLBACK")


def _recorded_files(db: sqlite3.Connection) -> list[str]:
    return [row[0] for row in db.execute("SELECT file_name FROM matrices")]


def _duplicate(pending: Path, final: Path) -> None:
    """The pending file stays, since the record points at it until the next commit."""
    twin = pending.with_suffix("")
    twin.unlink(missing_ok=True)
    try:
        os.link(pending, twin)
    except OSError:  # not every file system has links
        shutil.copyfile(pending, twin)
        flush(twin)
    twin.replace(final)
