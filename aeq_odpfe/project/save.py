"""Saves a result into a project, whole or not at all.

A result is a file or two, and some tables with their records. The files are first written under
pending names. One transaction then makes the result. Only after that do the files take their own
names, and any later save can finish that step.
"""

import json
import sqlite3
import sys
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from datetime import datetime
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
from .matrix_formats import MARK, OWN_NAME, WRITER, as_omx
from .records import FORMAT, MATRICES, OF_GRAVITY, TABLES, ResultParts, parts_of
from .store import PROCEDURE, MatrixRecord, Store
from .time_fields import LinkFields, TimeField
from .versions import installed_engine, store_of

SQL_TYPES = {"i": "INTEGER", "u": "INTEGER", "b": "INTEGER", "f": "REAL"}  # by NumPy's kind


class SavedMatrix(NamedTuple):
    """The cores of a matrix that is to be saved, and the zones of their rows."""

    cores: dict[str, Array]
    order: ZoneOrder


@dataclass(frozen=True)
class Bundle:
    """All that is saved of a result, in a form small enough to send between processes. Matrices,
    tables and records are keyed by the suffix that follows the result's name."""

    matrices: dict[str, SavedMatrix]
    tables: dict[str, pd.DataFrame]
    records: dict[str, dict[str, Any]]  # of some of the tables, as JSON
    sources: Sources  # which must not be replaced
    periods: tuple[str, ...] = ()
    description: str = ""
    time_fields: tuple[TimeField, ...] = ()
    files: dict[str, bytes] = field(default_factory=dict)  # for the project's folder


def gravity_file(beta: float) -> bytes:
    """Return the file from which AequilibraE's `SyntheticGravityModel` loads the deterrence."""
    return f"SyntheticGravityModel: {{function: EXPO, alpha: null, beta: {beta:.12e}}}\n".encode()


class Saved(NamedTuple):
    """What the user has to be told after a save that succeeded."""

    warnings: list[Finding]
    renamed: dict[Path, Path]  # the files that had to go beside their old versions


class Stamp:
    """The name, run id and time that all parts of one save share, by which they are later known to
    belong together."""

    def __init__(self, name: str, description: str, procedure: str = PROCEDURE) -> None:
        self.name = name
        self.description = description
        self.procedure = procedure
        self.id = uuid4().hex
        self.timestamp = datetime.now().isoformat(" ", "seconds")

    def record_of(self, suffix: str, usual: dict[str, str]) -> dict[str, Any]:
        """Return the columns that the records of matrices and tables have in common, for the part
        with this suffix. `usual` has descriptions by suffix, which serve a period's parts too."""
        description = self.description or usual[max(filter(suffix.endswith, usual), key=len)]
        return {
            "procedure": self.procedure,
            "procedure_id": self.id + suffix,
            "timestamp": self.timestamp,
            "description": description,
        }


@stage("save")
def save_bundle(
    bundle: Bundle, project: Any, name: str, overwrite: bool, files: dict[Path, bytes] | None = None
) -> Saved:
    """Save a result under `name` into an open project, or into a project's folder. `files` are
    written with the result or not at all, as a report is."""
    store = store_of(project_folder(project))
    build(Settings, {"name": name or "?"})  # refuses an unsafe name
    guard = Guard(store.folder, bundle.sources, name)
    for file in files or {}:
        guard.check_file(file, overwrite=True)  # another job may have been saved since the check
    own = {store.folder / (name + suffix): content for suffix, content in bundle.files.items()}
    for file in own:
        guard.check_file(file, overwrite)
    with ExitStack() as to_the_end, written(own | (files or {}), is_committed=True) as placed:
        if opened := _as_open_project(project, store.folder):
            to_the_end.enter_context(installed_engine().saving_into(opened))
        stamp = Stamp(name, bundle.description)
        left_pending = _save(bundle, store, stamp, overwrite, guard, to_the_end)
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
    """Return the project if the caller's script has it open, even if we were given its folder."""
    if not isinstance(project, str | PathLike):
        return project
    if context := sys.modules.get("aequilibrae.context"):
        active = context.get_active_project(must_exist=False)
        with suppress(OSError):
            return active if active and folder.samefile(active.project_base_path) else None
    return None


def _save(
    bundle: Bundle, store: Store, stamp: Stamp, overwrite: bool, guard: Guard, to_the_end: ExitStack
) -> list[str]:
    """Make the result in one transaction, and return the files that could not be given their final
    names. From just before the commit until `to_the_end` closes, interrupts have to wait."""
    with store.connected(to_write=True) as db:
        links = LinkFields(store, db, schema=store.links_schema(db) if bundle.time_fields else "")
        try:
            db.execute("BEGIN IMMEDIATE")
            others = [*bundle.tables, *(bundle.matrices.keys() & OF_GRAVITY)]
            parts = parts_of(store, db, stamp.name, bundle.periods, others)
            guard.check_name(stamp.name, parts, overwrite)
            for times in bundle.time_fields:
                links.require_room(times.name, overwrite, guard)
                links.write(times, stamp.name, stamp.id)
            _remove(store, db, parts)
            for suffix, matrix in bundle.matrices.items():
                write_matrix(store, db, matrix, stamp, suffix)
            for suffix in bundle.tables:
                _add_table(store, db, bundle, stamp, suffix)
            to_the_end.enter_context(uninterrupted(f"'{stamp.name}' is saved, whole."))
            db.execute("COMMIT")
        except BaseException:
            with suppress(sqlite3.Error, OSError):
                db.rollback()
                store.tidy(db)
            raise
        with suppress(sqlite3.Error, OSError):  # the result stands, under its pending names
            store.tidy(db, old_files=[old.file for old in parts.in_the_way if old.file])
        with suppress(sqlite3.Error, OSError):
            db.rollback()
            files = [record.file_name for record in store.matrix_records(db, stamp.name)]
            return [file for file in files if stamp.id in file]
    return []


def _remove(store: Store, db: sqlite3.Connection, parts: ResultParts) -> None:
    """Remove the matrices and tables of an earlier result, within the save's transaction."""
    for matrix in parts.matrices:
        store.remove_matrix(db, matrix)
    for table in parts.tables:
        db.execute(f"DROP TABLE IF EXISTS {store.tables_schema}.{quoted(table)}")
        db.execute("DELETE FROM results WHERE table_name = ?", [table])


def write_matrix(
    store: Store, db: sqlite3.Connection, matrix: SavedMatrix, stamp: Stamp, suffix: str = ""
) -> None:
    """Write a matrix to its pending file, and enter it in the project. Only a matrix of our own
    procedure gets the mark that lets a later result replace it."""
    name = stamp.name + suffix
    file = store.matrices / f"{name}.{stamp.id}{store.pending_suffix}"
    about = stamp.record_of(suffix, MATRICES | OF_GRAVITY)
    attributes = {key: about[key] for key in store.record_in_file}
    if stamp.procedure == PROCEDURE:
        attributes |= {MARK: WRITER, OWN_NAME: name}
    with explaining(file.parent):
        file.parent.mkdir(exist_ok=True)
        file.write_bytes(as_omx(matrix.cores, matrix.order, attributes))
        flush(file)
    store.add_matrix(db, MatrixRecord(name, file.name, cores=len(matrix.cores), **about))


def _add_table(
    store: Store, db: sqlite3.Connection, bundle: Bundle, stamp: Stamp, suffix: str
) -> None:
    """Write the bundle's table of this suffix and its record. A comment in the table's definition
    names the run, so that tables of another run than the matrix are noticed."""
    frame = bundle.tables[suffix]
    table = f"{store.tables_schema}.{quoted(stamp.name + suffix)}"
    columns = [f"{quoted(key)} {_sql_type(frame[key])}" for key in frame]
    db.execute(f"CREATE TABLE {table} ({', '.join(columns)} /* run {stamp.id} */)")
    rows = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    db.executemany(f"INSERT INTO {table} VALUES ({', '.join('?' * len(columns))})", rows)
    insert(
        db,
        "results",
        table_name=stamp.name + suffix,
        procedure_report=json.dumps({"format": FORMAT, **bundle.records.get(suffix, {})}),
        reference_table="links" if suffix.endswith("_links") else None,
        **stamp.record_of(suffix, TABLES),
    )


def _sql_type(column: pd.Series) -> str:
    is_binary = pd.api.types.infer_dtype(column) == "bytes"
    return "BLOB" if is_binary else SQL_TYPES.get(column.dtype.kind, "TEXT")
