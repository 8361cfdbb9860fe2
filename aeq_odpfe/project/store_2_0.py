"""The store for projects of AequilibraE 2.

A matrix is just its file there, so no record can point at a pending file. Instead, the transaction
that makes a result also makes a table of the files that are still to be renamed. Whichever run
finds that table finishes the work.
"""

import os
import sqlite3
from collections.abc import Collection, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from uuid import uuid4

import numpy as np
import pandas as pd

from ..core.database import connected, query
from ..core.errors import Findings, InputError
from ..core.files import explaining
from ..core.turns import NODES, TurnRules
from .arcs import ModeArcs
from .folder import PROJECT_DB, RESULTS_DB, ROOT, scenario_folders
from .matrix_formats import attributes_of, is_our_file
from .store import PENDING, PROCEDURE, MatrixRecord, Store

# The results database as AequilibraE 2 expects it. A new project has none.
SCHEMA_VERSION = 1
RECORDS = """CREATE TABLE results (
    scenario TEXT, year TEXT, table_name TEXT NOT NULL PRIMARY KEY, reference_table TEXT,
    procedure TEXT NOT NULL, procedure_id TEXT NOT NULL, procedure_report TEXT NOT NULL,
    timestamp DATETIME DEFAULT current_timestamp, description TEXT)"""
IS_THERE = "{}.table_name IN (SELECT name FROM sqlite_master WHERE type = 'table')"
NEW_IS_MISSING = f"NOT {IS_THERE.format('NEW')}", "results table does not exist"
OLD_IS_THERE = IS_THERE.format("OLD"), "results table still exists"
# A record stands only as long as its table does. By name: the event, and the condition to refuse.
GUARDS = {
    "require_table_on_insert": ("INSERT", *NEW_IS_MISSING),
    "require_table_on_update": ("UPDATE", *NEW_IS_MISSING),
    "require_table_on_delete": ("DELETE", *OLD_IS_THERE),
    "require_absent_old_table_on_update": (
        "UPDATE OF table_name",
        f"OLD.table_name != NEW.table_name AND {OLD_IS_THERE[0]}",
        OLD_IS_THERE[1],
    ),
}

TO_RENAME = "aeq_odpfe_to_rename"  # a matrix's name, and its pending file or NULL if it is to go


class Store20(Store):
    """A project of AequilibraE 2. `Store` says what each method has to do."""

    tables_schema = "main"
    pending_suffix = ".pending"  # AequilibraE lists only .omx, so it meets no half-written file
    record_in_file = "procedure", "procedure_id", "timestamp", "description"

    def matrix_files(self) -> dict[str, Path]:
        pending: dict[str, str | None] = {}
        if any(PENDING.fullmatch(file.name) for file in self.matrices.glob("*.pending*")):
            with self.connected() as db:
                with suppress(sqlite3.Error, OSError):  # a project may be read-only
                    self.tidy(db)
                db.rollback()
                pending = self._to_rename(db)
        files = {file.stem: file for file in sorted(self.matrices.glob("*.omx"))}
        return files | {name: self.matrices / file for name, file in pending.items() if file}

    @staticmethod
    def columns_of(field: str, columns: Collection[str]) -> tuple[str, str] | None:
        """Return a field's columns for AB and BA. A direction's own goes before the plain one."""
        ab, ba = (name if name in columns else field for name in (f"{field}_ab", f"{field}_ba"))
        return (ab, ba) if ab in columns and ba in columns else None

    def described_as(self, field: str) -> str:
        return f"{field}_*"

    @staticmethod
    def check_field(field: str, links: pd.DataFrame, findings: Findings) -> None:
        """Refuse a plain column that empty _ab and _ba columns hide, as they hide `fixed_cost`
        after AequilibraE's upgrade."""
        pair = [f"{field}_ab", f"{field}_ba"]
        if not {field, *pair} <= set(links):
            return
        has_values = links[[field, *pair]].apply(pd.to_numeric, errors="coerce").fillna(0).any()
        if has_values[field] and not has_values[pair].any():
            findings.ask(
                "hidden_field",
                f"The link field '{field}' has values, but AequilibraE 2 reads {pair[0]} and "
                f"{pair[1]} in its place. Those are empty or zero, as its upgrade leaves them. "
                "Copy the values into both, or leave out the option, such as --fixed-cost, that "
                "names the field.",
                ids=[field],
            )

    def as_routed(self, arcs: ModeArcs, mode: str) -> ModeArcs:
        file = self.folder / PROJECT_DB
        columns = "restriction_id, from_node, via_node, to_node, penalty, modes"
        table = query(file, f"SELECT {columns} FROM turn_restrictions")
        allowing = "SELECT 1 FROM about WHERE infoname = 'allow_uturns' AND infovalue = '1'"
        rules = rules_of_mode(table, mode, allows_u_turns=not query(file, allowing).empty)
        return replace(arcs, turn_rules=rules)

    def former_names(self) -> dict[str, str]:
        names: dict[str, str] = {}
        root = scenario_folders(self.folder)[ROOT]
        for backup in sorted(root.glob(".aequilibrae-backup-*")):
            with suppress(InputError):
                file = backup / self.folder.relative_to(root) / PROJECT_DB
                records = query(file, "SELECT name, file_name FROM matrices")
                names |= {name: Path(file).stem for name, file in records.itertuples(index=False)}
        return names

    @contextmanager
    def connected(self, to_write: bool = False) -> Iterator[sqlite3.Connection]:
        file = self.folder / RESULTS_DB
        if to_write and not file.exists():
            _create_whole(file)
        if file.exists():
            with connected(file) as db:
                yield db
        else:
            with closing(sqlite3.connect(":memory:", isolation_level=None)) as db:
                _create_results(db)
                yield db

    def links_schema(self, db: sqlite3.Connection) -> str:
        db.execute("ATTACH DATABASE ? AS project", [str(self.folder / PROJECT_DB)])
        return "project"

    def matrix_records(self, db: sqlite3.Connection, name: str) -> list[MatrixRecord]:
        """Return records only of the matrices that we wrote, from their files' attributes. Any
        other file is in the way by its name alone."""
        files = {file.stem: file.name for file in self.matrices.glob("*.omx")}
        records = []
        for matrix, file_name in (files | self._to_rename(db)).items():
            if file_name and matrix.casefold().startswith(name.casefold()):
                file = self.matrices / file_name
                run = attributes_of(file).get("procedure_id")
                if run and is_our_file(file):
                    records.append(MatrixRecord(matrix, file_name, PROCEDURE, run))
        return records

    def remove_matrix(self, db: sqlite3.Connection, name: str) -> None:
        _note_renaming(db, name, pending=None)

    def add_matrix(self, db: sqlite3.Connection, record: MatrixRecord) -> None:
        _note_renaming(db, record.name, pending=record.file_name)

    def tidy(self, db: sqlite3.Connection, old_files: Collection[Path] = ()) -> None:
        """Carry out the table of renamings, in steps that may safely be done twice. Every save
        holds the write lock while it has pending files that the table lacks, so any found here are
        abandoned."""
        db.execute("BEGIN IMMEDIATE")
        to_rename = self._to_rename(db)
        for file in self.matrices.glob("*"):
            if (pending := PENDING.fullmatch(file.name)) and file.name not in to_rename.values():
                if pending["omx"] and "procedure_id" in attributes_of(file):
                    to_rename.setdefault(pending["name"], file.name)  # 1.7 left it pending
                else:
                    file.unlink()
        # Pending files go last, since they tell a reader that there is work left.
        for name in sorted(to_rename, key=lambda name: bool(to_rename[name])):
            with suppress(PermissionError):  # on Windows, another program has the file open
                self._finish(name, to_rename[name])
        if _has_renamings(db) and not self._to_rename(db):
            db.execute(f"DROP TABLE {TO_RENAME}")
            db.execute("COMMIT")
        else:
            db.execute("ROLLBACK")  # an empty commit waits for readers too

    def _finish(self, name: str, pending: str | None) -> None:
        """Put the `pending` file in a matrix's place, or without one delete the matrix. A file that
        we did not write is left alone."""
        final = self.matrices / f"{name}.omx"
        if final.exists() and not is_our_file(final):
            return
        if pending:
            (self.matrices / pending).replace(final)
        else:
            final.unlink(missing_ok=True)

    def _to_rename(self, db: sqlite3.Connection) -> dict[str, str | None]:
        """Return the renamings that have not been carried out yet, by the matrix's name."""
        rows = db.execute(f"SELECT name, pending FROM {TO_RENAME}") if _has_renamings(db) else []
        return {
            name: pending
            for name, pending in rows
            if (
                (self.matrices / pending).is_file()
                if pending
                else is_our_file(self.matrices / f"{name}.omx")
            )
        }


def rules_of_mode(table: pd.DataFrame | None, mode: str, allows_u_turns: bool) -> TurnRules:
    """Return one mode's turn rules from the turn restrictions of a project or a Network. A blank
    penalty is a ban. Of several rows for one turn, a ban holds, or else the last row."""
    if table is None:
        return TurnRules(allows_u_turns=allows_u_turns)
    rows = table[NODES].astype(np.int64)
    rows["penalty"] = pd.to_numeric(table["penalty"]).astype(float).fillna(np.inf)
    rows["id"] = table.get("restriction_id", table.index)
    if "modes" in table:
        rows = rows.loc[[mode in str(modes) for modes in table["modes"].fillna("")]]
    rows = rows.sort_values("penalty", key=np.isinf, kind="stable")
    return TurnRules(rows.drop_duplicates(NODES, keep="last").sort_values(NODES), allows_u_turns)


def _has_renamings(db: sqlite3.Connection) -> bool:
    return bool(db.execute("SELECT 1 FROM sqlite_master WHERE name = ?", [TO_RENAME]).fetchall())


def _note_renaming(db: sqlite3.Connection, name: str, pending: str | None) -> None:
    """Note that a matrix is to be replaced by the `pending` file, or without one to be deleted."""
    db.execute(f"CREATE TABLE IF NOT EXISTS {TO_RENAME} (name TEXT PRIMARY KEY, pending TEXT)")
    db.execute(f"INSERT OR REPLACE INTO {TO_RENAME} VALUES (?, ?)", [name, pending])


def _create_whole(file: Path) -> None:
    """Create the results database as a draft, and then put it in place. AequilibraE cannot use one
    that lacks its table of records, so no other program may meet it half made."""
    draft = file.with_name(f".{file.name}.{uuid4().hex[:8]}.draft")
    try:
        with explaining(file):
            draft.touch()
            with connected(draft) as db:
                _create_results(db)
            try:
                os.link(draft, file)  # which leaves alone one that another run has just made
            except OSError:
                if not file.exists():  # not every file system has links
                    draft.rename(file)
    finally:
        draft.unlink(missing_ok=True)


def _create_results(db: sqlite3.Connection) -> None:
    """Create the table of records and its triggers, as AequilibraE 2 would."""
    db.execute("BEGIN")
    db.execute(RECORDS)
    for name, (event, condition, refusal) in GUARDS.items():
        db.execute(
            f"CREATE TRIGGER aequilibrae_results_{name} BEFORE {event} ON results "
            f"WHEN {condition} BEGIN SELECT RAISE(ABORT, '{refusal}'); END"
        )
    db.execute(f"PRAGMA user_version = {SCHEMA_VERSION}")
    db.execute("COMMIT")
