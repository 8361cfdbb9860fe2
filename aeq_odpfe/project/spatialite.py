"""Making sure that SpatiaLite loads, which AequilibraE needs to read a project."""

import importlib
import sys
from pathlib import Path
from typing import Any

from ..core.errors import refusal
from .importing import import_aequilibrae

# By `sys.platform`.
HOW_TO_GET = {
    "linux": "Install it, on Debian or Ubuntu with: apt-get install libsqlite3-mod-spatialite.",
    "darwin": "Install it with: brew install libspatialite.",
    "win32": "AequilibraE downloads it on first use, which needs the internet and does not work "
    "with the Microsoft Store's Python. Or unpack mod_spatialite from gaia-gis.it into a folder.",
}
WHICH_PYTHON = {
    "linux": "Use the aeq-odpfe command, or the Python of your system or of conda.",
    "darwin": "Use the Python of Homebrew or conda, and not Apple's or that of python.org.",
    "win32": "Use the Python of python.org or conda.",
}


def use_capable_sqlite() -> None:
    """Swap in pysqlite3 if need be. For processes that we own, before AequilibraE is imported."""
    import sqlite3

    if hasattr(sqlite3.Connection, "enable_load_extension") or "aequilibrae" in sys.modules:
        return
    try:
        sys.modules["sqlite3"] = importlib.import_module("pysqlite3")
        sys.modules["sqlite3.dbapi2"] = importlib.import_module("pysqlite3.dbapi2")
    except ImportError:
        return  # require_spatialite says what to do
    vars(sys.modules["sqlite3"]).setdefault("SQLITE_LIMIT_VARIABLE_NUMBER", 9)  # for AequilibraE 2


def require_spatialite() -> None:
    """AequilibraE swallows a failed load, and later fails with a puzzling message."""
    import sqlite3
    from http.client import HTTPException  # these two are of a download that fails
    from zipfile import BadZipFile

    import_aequilibrae()
    from aequilibrae.utils.spatialite_utils import connect_spatialite

    try:
        connection = connect_spatialite(":memory:")
        try:
            connection.execute("SELECT spatialite_version()")
        finally:
            connection.close()
    except AttributeError:
        raise refusal(
            "no_sqlite_extensions",
            "This Python's sqlite3 cannot load extensions, so AequilibraE cannot open a project. "
            + WHICH_PYTHON.get(sys.platform, WHICH_PYTHON["linux"]),
        ) from None
    except (sqlite3.OperationalError, OSError, HTTPException, BadZipFile) as error:
        raise refusal(
            "no_spatialite",
            f"SpatiaLite could not be loaded ({error}), and AequilibraE cannot open a project "
            f"without it. {HOW_TO_GET.get(sys.platform, HOW_TO_GET['linux'])} If it lies in a "
            "folder of its own, name that in the environment variable AEQ_SPATIALITE_DIR.",
        ) from None


def connect_spatial(file: Path) -> Any:
    require_spatialite()
    from aequilibrae.utils.spatialite_utils import connect_spatialite

    return connect_spatialite(file)
