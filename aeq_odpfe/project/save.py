"""Saving a result into a project, whole or not at all.

A result is a file or two, and some tables with their records. The files are first written under
pending names. One transaction then makes the result. Only after that do the files take their own
names, and any later save can finish that step.
"""

import json
import sqlite3
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple
from uuid import uuid4

import pandas as pd

from ..core.arrays import Array
from ..core.database import insert, quoted
from ..core.errors import Finding
from ..core.files import explaining, flush, written
from ..core.network import ZoneOrder
from ..core.option_types import build
from ..core.options import Settings
from ..core.runtime import stage, uninterrupted
from .folder import project_folder
from .guard import Guard, Sources
from .omx import as_omx
from .records import FORMAT, MATRICES, TABLES, Parts, description_of, files_to_replace, parts_of
from .store import PROCEDURE, MatrixRecord, Store
from .time_fields import TimeField, write_fields
from .versions import installed_engine, store_of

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
    sources: Sources  # which must not be replaced
    periods: tuple[str, ...] = ()
    description: str = ""
    time_fields: tuple[TimeField, ...] = ()


class Saved(NamedTuple):
    warnings: list[Finding]
    renamed: dict[Path, Path]  # the files that had to go beside their old versions


@stage("save")
def save_bundle(
    bundle: Bundle, project: Any, name: str, overwrite: bool, files: dict[Path, bytes] | None = None
) -> Saved:
    """`project` is an open one, or its folder. `files` go with the result, as a report does."""
    store = store_of(project_folder(project))
    build(Settings, {"name": name or "?"})  # refuses an unsafe name
    guard = Guard(store.folder, bundle.sources, name)
    for file in files or {}:
        guard.check_file(file, overwrite=True)  # another job may have been saved since the check
    with ExitStack() as to_the_end, written(files or {}, is_committed=True) as placed:
        if opened := _as_open_project(project, store.folder):
            to_the_end.enter_context(installed_engine().saving_into(opened))
        finishing = partial(to_the_end.enter_context, uninterrupted(f"'{name}' is saved, whole."))
        left_pending = _save(bundle, store, name, overwrite, guard, before_commit=finishing)
    warnings = [
        Finding(
            "matrix_pending",
            f"The new matrix is in matrices/{file}. matrices/{file.split('.')[0]}.omx could not be "
            "replaced and does not hold it, most likely because another program has it open. Close "
            "that, and the next save renames the file.",
        )
        for file in left_pending
    ]
    return Saved(warnings=warnings + placed.warnings, renamed=placed.renamed)


def _as_open_project(project: Any, folder: Path) -> Any:
    """Return the project if the caller's script has it open, though we were given its folder."""
    if not isinstance(project, str | PathLike):
        return project
    if context := sys.modules.get("aequilibrae.context"):
        active = context.get_active_project(must_exist=False)
        with suppress(OSError):
            return active if active and folder.samefile(active.project_base_path) else None
    return None


def _save(
    bundle: Bundle,
    store: Store,
    name: str,
    overwrite: bool,
    guard: Guard,
    before_commit: Callable[[], Any],
) -> list[str]:
    """Returns the files that still have their pending names."""
    run = _Run(name=name, id=uuid4().hex, timestamp=datetime.now().isoformat(" ", "seconds"))
    with store.connected(to_write=True) as db:
        links = store.links_schema(db) if bundle.time_fields else ""
        try:
            db.execute("BEGIN IMMEDIATE")
            parts = parts_of(store, db, name, bundle.periods, bundle.tables)
            old_files = files_to_replace(store, db, parts, overwrite, guard.refuse)
            write_fields(store, db, links, bundle.time_fields, (name, run.id), overwrite, guard)
            _remove(store, db, parts)
            _write_matrices(store, db, bundle, run)
            _write_tables(store, db, bundle, run)
            before_commit()
            db.execute("COMMIT")
        except BaseException:
            with suppress(sqlite3.Error, OSError):
                db.rollback()
                store.tidy(db, old_files=[])
            raise
        with suppress(sqlite3.Error, OSError):  # the result stands, under its pending names
            store.tidy(db, old_files)
        with suppress(sqlite3.Error, OSError):
            db.rollback()
            files = [record.file_name for record in store.matrix_records(db, name)]
            return [file for file in files if run.id in file]
    return []


class _Run(NamedTuple):
    name: str
    id: str
    timestamp: str


def _remove(store: Store, db: sqlite3.Connection, parts: Parts) -> None:
    for suffix in parts.matrices:
        store.remove_matrix(db, parts.name + suffix)
    for suffix in parts.tables:
        db.execute(f"DROP TABLE IF EXISTS {store.tables_schema}.{quoted(parts.name + suffix)}")
        db.execute("DELETE FROM results WHERE table_name = ?", [parts.name + suffix])


def _write_matrices(store: Store, db: sqlite3.Connection, bundle: Bundle, run: _Run) -> None:
    for suffix, (cores, order) in bundle.matrices.items():
        file = store.pending_file(run.name + suffix, run.id)
        record = MatrixRecord(
            name=run.name + suffix,
            file_name=file.name,
            procedure=PROCEDURE,
            procedure_id=run.id + suffix,
            cores=len(cores),
            timestamp=run.timestamp,
            description=bundle.description or description_of(suffix, MATRICES),
        )
        with explaining(file.parent):
            file.parent.mkdir(exist_ok=True)
            file.write_bytes(as_omx(cores, order, record.name, store.file_attributes(record)))
            flush(file)
        store.add_matrix(db, record)


def _sql_type(column: pd.Series) -> str:
    is_binary = pd.api.types.infer_dtype(column) == "bytes"
    return "BLOB" if is_binary else SQL_TYPES.get(column.dtype.kind, "TEXT")


def _write_tables(store: Store, db: sqlite3.Connection, bundle: Bundle, run: _Run) -> None:
    for suffix, frame in bundle.tables.items():
        table = f"{store.tables_schema}.{quoted(run.name + suffix)}"
        columns = [f"{quoted(key)} {_sql_type(frame[key])}" for key in frame]
        db.execute(f"CREATE TABLE {table} ({', '.join(columns)} /* run {run.id} */)")
        rows = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
        db.executemany(f"INSERT INTO {table} VALUES ({', '.join('?' * len(columns))})", rows)
        insert(
            db,
            "results",
            table_name=run.name + suffix,
            procedure=PROCEDURE,
            procedure_id=run.id + suffix,
            procedure_report=json.dumps({"format": FORMAT, **bundle.records.get(suffix, {})}),
            timestamp=run.timestamp,
            description=bundle.description or description_of(suffix, TABLES),
            reference_table="links" if suffix.endswith("_links") else None,
        )
