"""A project of AequilibraE 2. A matrix is just its file, and the results database has the records.

So no record can point at a pending file. Instead the transaction that makes a result also makes a
table of the files that are still to be renamed. Whichever run finds that table finishes the work.

In AequilibraE 2, a field's column for one direction goes before its plain column.

The results database as AequilibraE 2 expects it. A new project has none.

From a table of turn restrictions, a project's or a Network's, to the rules of one mode.
"""

import os
import re
import sqlite3
from collections.abc import Collection, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from uuid import uuid4

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.database import connected, query
from ..core.errors import Findings, InputError
from ..core.files import explaining
from ..core.turns import NODES, TurnRules
from .folder import PROJECT_DB, RESULTS_DB, ROOT, scenario_folders
from .omx import attributes_of, is_our_file
from .store import PROCEDURE, MatrixRecord, Store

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

# A file that does not end in .omx is not listed, so AequilibraE never meets a half-written one.
PENDING = re.compile(r"(?P<name>.+)\.[0-9a-f]{32}\.pending(?P<of_1_7>\.omx)?")
TO_RENAME = "aeq_odpfe_to_rename"  # a matrix's name, and its pending file or NULL if it is to go


def columns_of(field: str, columns: Collection[str]) -> tuple[str, str] | None:
    ab, ba = (own if own in columns else field for own in (f"{field}_ab", f"{field}_ba"))
    return (ab, ba) if ab in columns and ba in columns else None


def ask_if_hidden(field: str, links: pd.DataFrame, findings: Findings) -> None:
    """Refuse a plain column that empty ones hide. The upgrade adds such for `fixed_cost`."""
    pair = [f"{field}_ab", f"{field}_ba"]
    if not {field, *pair} <= set(links):
        return
    has_values = links[[field, *pair]].apply(pd.to_numeric, errors="coerce").fillna(0).any()
    if has_values[field] and not has_values[pair].any():
        findings.ask(
            "hidden_field",
            f"The link field '{field}' has values, but AequilibraE 2 reads {pair[0]} and {pair[1]} "
            "in its place. Those are empty or zero, as its upgrade leaves them. Copy the values "
            "into both, or leave out the option, such as --fixed-cost, that names the field.",
            ids=[field],
        )


def create_results(db: sqlite3.Connection) -> None:
    db.execute("BEGIN")
    db.execute(RECORDS)
    for name, (event, condition, refusal) in GUARDS.items():
        db.execute(
            f"CREATE TRIGGER aequilibrae_results_{name} BEFORE {event} ON results "
            f"WHEN {condition} BEGIN SELECT RAISE(ABORT, '{refusal}'); END"
        )
    db.execute(f"PRAGMA user_version = {SCHEMA_VERSION}")
    db.execute("COMMIT")


def rules_of_mode(table: pd.DataFrame | None, mode: str, allows_u_turns: bool) -> TurnRules:
    """A blank penalty is a ban. Of rows for the same turn, a ban holds, or else the last."""
    if table is None:
        return TurnRules(allows_u_turns=allows_u_turns)
    rows = table[NODES].astype(np.int64)
    rows["penalty"] = pd.to_numeric(table["penalty"]).astype(float).fillna(np.inf)
    rows["id"] = table.get("restriction_id", table.index)
    if "modes" in table:
        rows = rows.loc[[mode in str(modes) for modes in table["modes"].fillna("")]]
    rows = rows.sort_values("penalty", key=np.isinf, kind="stable")
    return TurnRules(rows.drop_duplicates(NODES, keep="last").sort_values(NODES), allows_u_turns)


class Store20(Store):
    tables_schema = "main"

    def matrix_files(self) -> dict[str, Path]:
        pending: dict[str, str | None] = {}
        if any(PENDING.fullmatch(file.name) for file in self.matrices.glob("*.pending*")):
            with self.connected() as db:
                with suppress(sqlite3.Error, OSError):  # a project may be read-only
                    self.tidy(db, old_files=[])
                db.rollback()
                pending = self._to_rename(db)
        files = {file.stem: file for file in sorted(self.matrices.glob("*.omx"))}
        return files | {name: self.matrices / file for name, file in pending.items() if file}

    def columns_of(self, field: str, columns: list[str]) -> tuple[str, str] | None:
        return columns_of(field, columns)

    def described_as(self, field: str) -> str:
        return f"{field}_*"

    def check_field(self, field: str, links: pd.DataFrame, findings: Findings) -> None:
        ask_if_hidden(field, links, findings)

    def routed_ends(self, link_id: Array, ends: Array, zones: Array) -> Array:
        return ends

    def turn_rules(self, mode: str) -> TurnRules:
        file = self.folder / PROJECT_DB
        columns = "restriction_id, from_node, via_node, to_node, penalty, modes"
        table = query(file, f"SELECT {columns} FROM turn_restrictions")
        allowing = "SELECT 1 FROM about WHERE infoname = 'allow_uturns' AND infovalue = '1'"
        return rules_of_mode(table, mode, allows_u_turns=not query(file, allowing).empty)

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
                create_results(db)
                yield db

    def links_schema(self, db: sqlite3.Connection) -> str:
        db.execute("ATTACH DATABASE ? AS project", [str(self.folder / PROJECT_DB)])
        return "project"

    def matrix_records(self, db: sqlite3.Connection, name: str) -> list[MatrixRecord]:
        """Only ours. Any other file is in the way by its name alone."""
        files: dict[str, str | None] = {
            file.stem: file.name for file in self.matrices.glob("*.omx")
        }
        records = []
        for own_name, file_name in (files | self._to_rename(db)).items():
            if file_name and own_name.casefold().startswith(name.casefold()):
                file = self.matrices / file_name
                run = attributes_of(file).get("procedure_id")
                if run and is_our_file(file):
                    records.append(MatrixRecord(own_name, file_name, PROCEDURE, run))
        return records

    def remove_matrix(self, db: sqlite3.Connection, name: str) -> None:
        _note(db, name, pending=None)

    def pending_file(self, name: str, run_id: str) -> Path:
        return self.matrices / f"{name}.{run_id}.pending"

    def add_matrix(self, db: sqlite3.Connection, record: MatrixRecord) -> None:
        _note(db, record.name, pending=record.file_name)

    def file_attributes(self, record: MatrixRecord) -> dict[str, str]:
        keys = "procedure", "procedure_id", "timestamp", "description"
        return {key: getattr(record, key) for key in keys}

    def tidy(self, db: sqlite3.Connection, old_files: list[str]) -> None:
        """Every save holds the write lock while it has pending files that the table lacks, so
        those that are found here are no one's. Each step may be done twice."""
        db.execute("BEGIN IMMEDIATE")
        to_rename = self._to_rename(db)
        for file in self.matrices.glob("*"):
            if (pending := PENDING.fullmatch(file.name)) and file.name not in to_rename.values():
                if pending["of_1_7"] and "procedure_id" in attributes_of(file):
                    to_rename.setdefault(pending["name"], file.name)  # upgraded as it was
                else:
                    file.unlink()
        # Pending files go last, since they tell a reader that there is work left.
        for name in sorted(to_rename, key=lambda name: bool(to_rename[name])):
            with suppress(PermissionError):  # on Windows, another program has the file open
                self._finish(name, to_rename[name])
        if _has_table(db) and not self._to_rename(db):
            db.execute(f"DROP TABLE {TO_RENAME}")
            db.execute("COMMIT")
        else:
            db.execute("ROLLBACK")  # an empty commit waits for readers too

    def _finish(self, name: str, pending: str | None) -> None:
        final = self.matrices / f"{name}.omx"
        if final.exists() and not is_our_file(final):
            return
        if pending:
            (self.matrices / pending).replace(final)
        else:
            final.unlink(missing_ok=True)

    def _to_rename(self, db: sqlite3.Connection) -> dict[str, str | None]:
        """The rows of the table that have not been carried out yet."""
        rows = db.execute(f"SELECT name, pending FROM {TO_RENAME}") if _has_table(db) else []
        return {
            name: pending
            for name, pending in rows
            if (
                (self.matrices / pending).is_file()
                if pending
                else is_our_file(self.matrices / f"{name}.omx")
            )
        }


def _has_table(db: sqlite3.Connection) -> bool:
    return bool(db.execute("SELECT 1 FROM sqlite_master WHERE name = ?", [TO_RENAME]).fetchall())


def _note(db: sqlite3.Connection, name: str, pending: str | None) -> None:
    db.execute(f"CREATE TABLE IF NOT EXISTS {TO_RENAME} (name TEXT PRIMARY KEY, pending TEXT)")
    db.execute(f"INSERT OR REPLACE INTO {TO_RENAME} VALUES (?, ?)", [name, pending])


def _create_whole(file: Path) -> None:
    """AequilibraE cannot use a results database that lacks its table, even an empty file."""
    draft = file.with_name(f".{file.name}.{uuid4().hex[:8]}.draft")
    try:
        with explaining(file):
            draft.touch()
            with connected(draft) as db:
                create_results(db)
            try:
                os.link(draft, file)  # which leaves alone one that another run has just made
            except OSError:
                if not file.exists():  # not every file system has links
                    draft.rename(file)
    finally:
        draft.unlink(missing_ok=True)
