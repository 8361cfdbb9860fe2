"""What each format of a project has to offer. The two differ in where they keep their records."""

import sqlite3
from abc import ABC, abstractmethod
from contextlib import AbstractContextManager
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from ..core.arrays import Array
from ..core.errors import Findings
from ..core.turns import TurnRules

PROCEDURE = "aeq_odpfe"


class MatrixRecord(NamedTuple):
    name: str
    file_name: str
    procedure: str | None
    procedure_id: str | None
    cores: int = 1
    timestamp: str = ""
    description: str = ""


class Store(ABC):
    """A scenario's folder, read and written without AequilibraE."""

    tables_schema: str  # where `connected` has the tables of results

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.matrices = folder / "matrices"

    @abstractmethod
    def matrix_files(self) -> dict[str, Path]:
        """By the name that the project gives each."""

    @abstractmethod
    def columns_of(self, field: str, columns: list[str]) -> tuple[str, str] | None:
        """Those of the link table that an assignment reads for AB and for BA."""

    @abstractmethod
    def described_as(self, field: str) -> str:
        """The key under which AequilibraE keeps the description of a pair of link columns."""

    def former_names(self) -> dict[str, str]:
        """The present name of each matrix that had another before an upgrade, as far as known."""
        return {}

    def check_field(self, field: str, links: pd.DataFrame, findings: Findings) -> None:
        """`links` has all columns of that field."""
        return

    def turn_rules(self, mode: str) -> TurnRules:
        return TurnRules()

    @abstractmethod
    def routed_ends(self, link_id: Array, ends: Array, zones: Array) -> Array:
        """The nodes that an assignment joins by each arc, which may not be its own `ends`."""

    @abstractmethod
    def connected(self, to_write: bool = False) -> AbstractContextManager[sqlite3.Connection]:
        """To the tables of results and their records, `results`. Only writing creates a file."""

    @abstractmethod
    def links_schema(self, db: sqlite3.Connection) -> str:
        """Where that connection has the links, for its next transaction to cover them too."""

    @abstractmethod
    def matrix_records(self, db: sqlite3.Connection, name: str) -> list[MatrixRecord]:
        """At least those whose names or files begin with `name`."""

    # A save calls the next three within one transaction, and `tidy` after it.

    @abstractmethod
    def remove_matrix(self, db: sqlite3.Connection, name: str) -> None: ...

    @abstractmethod
    def pending_file(self, name: str, run_id: str) -> Path:
        """Where a new matrix lies until the save has been committed."""

    @abstractmethod
    def add_matrix(self, db: sqlite3.Connection, record: MatrixRecord) -> None:
        """`record` names the pending file."""

    @abstractmethod
    def file_attributes(self, record: MatrixRecord) -> dict[str, str]:
        """The part of a matrix's record that its own file holds."""

    @abstractmethod
    def tidy(self, db: sqlite3.Connection, old_files: list[str]) -> None:
        """Give the pending files that were committed their names, and remove the others."""
