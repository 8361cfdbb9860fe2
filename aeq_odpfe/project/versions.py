"""Chooses the store by a project's format, and the engine by the installed AequilibraE.

The two choices are independent, so either version can estimate for a project of either format.
"""

from importlib.metadata import version
from pathlib import Path

from ..core.database import query
from ..core.errors import refusal
from .engine import Engine
from .engine_1_7 import Engine17
from .engine_2_0 import Engine20
from .folder import PROJECT_DB
from .importing import import_aequilibrae
from .store import Store
from .store_1_7 import Store17
from .store_2_0 import Store20

STORES: dict[int, type[Store]] = {0: Store17, 1: Store20}  # by the database's user_version


def store_of(folder: Path) -> Store:
    """Return the store that reads and writes the project in this folder."""
    schema = int(query(folder / PROJECT_DB, "PRAGMA user_version").iat[0, 0])
    if schema not in STORES:
        raise refusal(
            "newer_project",
            f"{folder} is from a newer AequilibraE than we know. Use a later release of aeq_odpfe.",
        )
    return STORES[schema](folder)


def installed_engine() -> Engine:
    """Import AequilibraE, and return the engine for its version."""
    import_aequilibrae()
    return Engine17() if version("aequilibrae").startswith("1.") else Engine20()
