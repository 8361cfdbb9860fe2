"""The interface to a project's folder, which each format of project implements.

The formats of AequilibraE 1.7 and 2 differ in where they keep their records of matrices and
results, and in how they read link fields.
"""

import re
import sqlite3
from abc import ABC, abstractmethod
from collections.abc import Collection
from contextlib import AbstractContextManager
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from ..core.errors import Findings
from .arcs import ModeArcs

PROCEDURE = "aeq_odpfe"  # marks the records that we wrote
PENDING = re.compile(r"(?P<name>.+)\.[0-9a-f]{32}\.pending(?P<omx>\.omx)?")


class MatrixRecord(NamedTuple):
    """What a project records of a matrix. The fields are the columns of 1.7's table `matrices`."""

    name: str
    file_name: str
    procedure: str | None
    procedure_id: str | None
    cores: int = 1
    timestamp: str = ""
    description: str = ""


class Store(ABC):
    """Reads and writes the folder of one scenario with plain SQLite and HDF5, without
    AequilibraE."""

    tables_schema: str  # under which `connected` has the tables of results
    pending_suffix: str  # of a new matrix's file, until its save has been committed
    record_in_file: tuple[str, ...]  # the fields of a MatrixRecord that the OMX file holds

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.matrices = folder / "matrices"

    @staticmethod
    @abstractmethod
    def columns_of(field: str, columns: Collection[str]) -> tuple[str, str] | None:
        """Return which of the links' `columns` an assignment reads for a field's AB and BA values,
        or None if there is no such field."""

    @staticmethod
    def check_field(field: str, links: pd.DataFrame, findings: Findings) -> None:
        """Refuse a link field that an assignment would not read as the user is likely to mean it.
        `links` has all columns of the field."""
        return

    @abstractmethod
    def described_as(self, field: str) -> str:
        """Return the key under which AequilibraE describes a pair of link columns."""

    @abstractmethod
    def as_routed(self, arcs: ModeArcs, mode: str) -> ModeArcs:
        """Return a mode's arcs with whatever else decides its routes in this version."""

    @abstractmethod
    def matrix_files(self) -> dict[str, Path]:
        """Return the file of each of the project's matrices, by the matrix's name."""

    def former_names(self) -> dict[str, str]:
        """Return the present name of each matrix by its name before an upgrade, where known."""
        return {}

    @abstractmethod
    def connected(self, to_write: bool = False) -> AbstractContextManager[sqlite3.Connection]:
        """Connect to the tables of results and to `results`, the table of their records. A missing
        database is created only `to_write`."""

    @abstractmethod
    def links_schema(self, db: sqlite3.Connection) -> str:
        """Return the schema under which `db` has the links, and attach them if need be, so that
        its next transaction covers them too."""

    @abstractmethod
    def matrix_records(self, db: sqlite3.Connection, name: str) -> list[MatrixRecord]:
        """Return the records of at least the matrices whose names or files begin with `name`."""

    @abstractmethod
    def remove_matrix(self, db: sqlite3.Connection, name: str) -> None:
        """Take a matrix out of the project, within a save's transaction. Its file goes later."""

    @abstractmethod
    def add_matrix(self, db: sqlite3.Connection, record: MatrixRecord) -> None:
        """Enter a matrix that lies in a pending file, within a save's transaction."""

    @abstractmethod
    def tidy(self, db: sqlite3.Connection, old_files: Collection[Path] = ()) -> None:
        """Finish after a save's transaction: give the pending files that were committed their
        names, and remove all other pending files and the `old_files` that were replaced."""
