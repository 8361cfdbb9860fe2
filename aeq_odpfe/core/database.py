"""Reading SQLite files, with errors that name the file and the remedy."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import pandas as pd

from .errors import refusal
from .limits import refuse_if_over

LOCK_SECONDS = 10.0
_kept_open: ContextVar[tuple[Path, sqlite3.Connection] | None] = ContextVar("open", default=None)


def quoted(name: str) -> str:
    """Return the name of a table or a column in quotes, so that SQL takes any text as a name."""
    return '"' + name.replace('"', '""') + '"'


@contextmanager
def explaining_sqlite(file: Path) -> Iterator[None]:
    """Turn an error of SQLite within a block into a refusal that names the file and the remedy."""
    try:
        yield
    except (sqlite3.Error, pd.errors.DatabaseError) as error:
        remedy = "Check that it is sound, that you may write to it and that the disk has room."
        if "locked" in str(error):
            remedy = "Finish any edits in QGIS or other programs that hold it, and run again."
        raise refusal("database_error", f"{file}: {error}. {remedy}") from error


@contextmanager
def connected(file: Path) -> Iterator[sqlite3.Connection]:
    """Open a database that exists for the length of a block. The caller begins any transaction."""
    if not file.is_file():  # connecting would create it
        raise refusal("no_file", f"There is no database {file}. Check the project.")
    with explaining_sqlite(file), closing(sqlite3.connect(file, LOCK_SECONDS)) as db:
        db.isolation_level = None
        yield db


@contextmanager
def kept_open(file: Path) -> Iterator[None]:
    """Let all queries of a file within a block share one connection.

    Each new connection would first parse all of a project's triggers, which is slow.
    """
    with connected(file) as db:
        before = _kept_open.set((file, db))
        try:
            yield
        finally:
            _kept_open.reset(before)


def query(file: Path, sql: str, *values: Any) -> pd.DataFrame:
    """Return the rows that an SQL query finds in a file. `values` fill its question marks."""
    if (kept := _kept_open.get()) and kept[0] == file:
        with explaining_sqlite(file):
            return as_frame(kept[1].execute(sql, values))
    with connected(file) as db:
        return as_frame(db.execute(sql, values))


def as_frame(rows: sqlite3.Cursor) -> pd.DataFrame:
    """Return the rows of a cursor as a data frame, with the query's names for the columns."""
    return pd.DataFrame(rows.fetchall(), columns=[column[0] for column in rows.description])


def table_names(file: Path) -> list[str]:
    """Return the names of a database's tables and views, or none if the file is missing."""
    sql = "SELECT name FROM sqlite_master WHERE type IN ('table', 'view')"
    return query(file, sql)["name"].tolist() if file.is_file() else []


def whole_table(file: Path, name: str) -> pd.DataFrame:
    """Return all the rows of a table, or refuse it if it has too many."""
    refuse_if_over(f"{file}#{name}", query(file, f"SELECT count(*) FROM {quoted(name)}").iat[0, 0])
    return query(file, f"SELECT * FROM {quoted(name)}")


def insert(db: sqlite3.Connection, table: str, **values: object) -> None:
    """Add one row to a table. The names of the table and its columns must be ours, and not a
    user's."""
    placeholders = ", ".join(f":{column}" for column in values)
    db.execute(f"INSERT INTO {table} ({', '.join(values)}) VALUES ({placeholders})", values)
