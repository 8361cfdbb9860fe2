"""Making sure that SpatiaLite loads, which AequilibraE needs to read a project."""

import importlib
import sys

from ..support.errors import InputError

HOW_TO_GET = (
    "SpatiaLite is missing, and AequilibraE cannot open a project without it. Debian or Ubuntu: "
    "apt-get install libsqlite3-mod-spatialite. macOS: brew install libspatialite. Conda: conda "
    "install libspatialite. If it lies elsewhere, name its folder in AEQ_SPATIALITE_DIR."
)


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


def require_spatialite() -> None:
    """AequilibraE swallows a failed load, and later fails with a puzzling message."""
    import sqlite3

    from aequilibrae.utils.spatialite_utils import connect_spatialite

    try:
        connection = connect_spatialite(":memory:")
        try:
            connection.execute("SELECT spatialite_version()")
        finally:
            connection.close()
    except AttributeError:
        raise InputError(
            "This Python's sqlite3 cannot load extensions, so AequilibraE cannot open a project. "
            "Use the aeq-odpfe command, or a Python from your system, python.org or conda."
        ) from None
    except sqlite3.OperationalError:
        raise InputError(HOW_TO_GET) from None
