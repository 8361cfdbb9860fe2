"""A project of AequilibraE 1.7, whose database has a record of each matrix and each result.

One transaction over both databases makes a result, with its files under pending names. So at every
moment the records point at a whole result, the old or the new.
"""

import os
import re
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ...core.arrays import Array
from ...core.database import connected, insert, query, table_names
from ...core.errors import refusal
from ...core.files import flush
from ..folder import PROJECT_DB, RESULTS_DB
from ..store import MatrixRecord, Store
from .merged_links import merged_ends

PENDING = re.compile(r"(?P<name>.+)\.[0-9a-f]{32}\.pending(\.omx)?")


class Store17(Store):
    tables_schema = "data"

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self._file = folder / PROJECT_DB
        tables = table_names(self._file)
        has_turns = "turn_restrictions" in tables and len(
            query(self._file, "SELECT 1 FROM turn_restrictions LIMIT 1")
        )
        if has_turns or ("links" in tables and "results" not in tables):
            raise refusal(
                "upgrade_needed",
                f"{folder} is from a pre-release of AequilibraE 2. Run Project.upgrade on it "
                "first.",
            )

    def matrix_files(self) -> dict[str, Path]:
        records = query(self._file, "SELECT name, file_name FROM matrices")
        return {name: self.matrices / file for name, file in records.itertuples(index=False)}

    def columns_of(self, field: str, columns: list[str]) -> tuple[str, str] | None:
        pair = f"{field}_ab", f"{field}_ba"
        if field in columns:
            return field, field
        return pair if set(pair) <= set(columns) else None

    def described_as(self, field: str) -> str:
        return re.sub("_ab|_ba", "", field)  # wherever they stand

    def routed_ends(self, link_id: Array, ends: Array, zones: Array) -> Array:
        return merged_ends(link_id, ends, zones)

    @contextmanager
    def connected(self, to_write: bool = False) -> Iterator[sqlite3.Connection]:
        with connected(self._file) as db:
            if "reference_table" not in [
                row[1] for row in db.execute("PRAGMA table_info(results)")
            ]:
                raise refusal(
                    "upgrade_needed",
                    f"{self.folder} is from an older AequilibraE. Run project.upgrade() first.",
                )
            results = self.folder / RESULTS_DB
            is_there = to_write or results.is_file()
            db.execute("ATTACH DATABASE ? AS data", [str(results) if is_there else ":memory:"])
            yield db

    def links_schema(self, db: sqlite3.Connection) -> str:
        return "main"

    def matrix_records(self, db: sqlite3.Connection, name: str) -> list[MatrixRecord]:
        rows = db.execute("SELECT name, file_name, procedure, procedure_id FROM matrices")
        return [MatrixRecord(*row) for row in rows]

    def remove_matrix(self, db: sqlite3.Connection, name: str) -> None:
        db.execute("DELETE FROM matrices WHERE name = ?", [name])

    def pending_file(self, name: str, run_id: str) -> Path:
        return self.matrices / f"{name}.{run_id}.pending.omx"

    def add_matrix(self, db: sqlite3.Connection, record: MatrixRecord) -> None:
        insert(db, "matrices", **record._asdict())

    def file_attributes(self, record: MatrixRecord) -> dict[str, str]:
        return {}  # the upgrade to 2.0 writes them, and stops at any that differ from the record

    def tidy(self, db: sqlite3.Connection, old_files: list[str]) -> None:
        """Every save holds the write lock while it has pending files without a record, so those
        that are found here are no one's."""
        db.execute("BEGIN IMMEDIATE")
        recorded = _recorded_files(db)
        has_changed = False
        for file in recorded:
            pending = PENDING.fullmatch(file)
            if not pending or not (self.matrices / file).is_file():
                continue
            final = f"{pending['name']}.omx"
            if final not in recorded:
                _duplicate(self.matrices / file, self.matrices / final)
                db.execute("UPDATE matrices SET file_name = ? WHERE file_name = ?", [final, file])
                has_changed = True
        db.execute("COMMIT" if has_changed else "ROLLBACK")  # an empty commit waits for readers too

        db.execute("BEGIN IMMEDIATE")
        recorded = _recorded_files(db)
        for path in self.matrices.glob("*"):
            is_spare = path.name in old_files or PENDING.fullmatch(path.name)
            if is_spare and path.name not in recorded:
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
