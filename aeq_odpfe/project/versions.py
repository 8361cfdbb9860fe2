"""Two choices, each by itself: the store by a project's format, and the engine by the AequilibraE
that is installed. Either engine serves either store."""

from importlib.metadata import version
from pathlib import Path

from ..core.database import query
from ..core.errors import refusal
from .engine import Engine
from .folder import PROJECT_DB
from .importing import import_aequilibrae
from .store import Store
from .v1_7.aem import read_aem
from .v1_7.engine import Engine17
from .v1_7.store import Store17
from .v2_0.engine import Engine20
from .v2_0.store import Store20

STORES: dict[int, type[Store]] = {0: Store17, 1: Store20}  # by the database's user_version
MATRIX_READERS = {".aem": read_aem}  # for other formats than OMX


def store_of(folder: Path) -> Store:
    schema = int(query(folder / PROJECT_DB, "PRAGMA user_version").iat[0, 0])
    if schema not in STORES:
        raise refusal(
            "newer_project",
            f"{folder} is from a newer AequilibraE than we know. Use a later release of aeq_odpfe.",
        )
    return STORES[schema](folder)


def installed_engine() -> Engine:
    import_aequilibrae()
    return Engine17() if version("aequilibrae").startswith("1.") else Engine20()
