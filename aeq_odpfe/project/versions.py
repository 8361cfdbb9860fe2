"""Two choices, each by itself: the store by a project's format, and the engine by the AequilibraE
that is installed. Either engine serves either store."""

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
from .store_1_7 import Store17, read_aem
from .store_2_0 import Store20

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
