"""Imports AequilibraE safely, and makes sure that SpatiaLite loads.

The import takes a second and meddles with the process, so it is put off until needed. AequilibraE
cannot read a project without SpatiaLite.
"""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from warnings import warn

from ..core.errors import refusal
from ..core.runtime import handlers_kept

TAKEN_OVER = "SIGINT", "SIGHUP", "SIGALRM", "SIGQUIT"  # by importing AequilibraE 2
_lock = threading.Lock()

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


def import_aequilibrae() -> None:
    """Import AequilibraE without its side effects. Call this before any other import of it."""
    with _lock:
        if "aequilibrae" not in sys.modules:
            with _without_a_false_qgis(), _with_signals_left_alone():
                import_module("aequilibrae")


@contextmanager
def _without_a_false_qgis() -> Iterator[None]:
    """Hide a mere folder called qgis during the import, and warn of it. AequilibraE would take the
    folder for QGIS itself, and fail."""
    qgis = None if "qgis" in sys.modules else find_spec("qgis")
    if qgis is None or qgis.origin:
        yield
        return
    warn(
        f"AequilibraE takes the folder {next(iter(qgis.submodule_search_locations or []))} for "
        "QGIS itself, and a script that imports it from here fails. Rename that folder.",
        stacklevel=1,
    )
    sys.modules["qgis"] = None  # type: ignore[assignment]
    try:
        yield
    finally:
        del sys.modules["qgis"]


@contextmanager
def _with_signals_left_alone() -> Iterator[None]:
    """Keep the process's signal handlers during the import.

    cysignals, which AequilibraE 2 imports, sets handlers of its own in Python and beneath it. The
    first fails outside the main thread, and the second holds even for ignored signals.
    """
    set_handler = signal.signal
    importer = threading.get_ident()

    def unless_importing(number: int, handler: Any) -> Any:
        if threading.get_ident() == importer:
            return signal.getsignal(number)
        return set_handler(number, handler)

    signal.signal = unless_importing  # type: ignore[assignment]
    try:
        with handlers_kept([getattr(signal, name) for name in TAKEN_OVER if hasattr(signal, name)]):
            yield
    finally:
        signal.signal = set_handler


def use_capable_sqlite() -> None:
    """Put pysqlite3 in the place of a sqlite3 that cannot load extensions. Call this only in
    processes that we own, and before AequilibraE is imported."""
    import sqlite3

    if hasattr(sqlite3.Connection, "enable_load_extension") or "aequilibrae" in sys.modules:
        return
    try:
        sys.modules["sqlite3"] = import_module("pysqlite3")
        sys.modules["sqlite3.dbapi2"] = import_module("pysqlite3.dbapi2")
    except ImportError:
        return  # require_spatialite says what to do
    vars(sys.modules["sqlite3"]).setdefault("SQLITE_LIMIT_VARIABLE_NUMBER", 9)  # for AequilibraE 2


def require_spatialite() -> None:
    """Refuse to go on, and say what to install, if SpatiaLite cannot be loaded. AequilibraE
    swallows a failed load, and later fails with a puzzling message."""
    import sqlite3
    from http.client import HTTPException  # these two are of a download that fails
    from zipfile import BadZipFile

    import_aequilibrae()
    from aequilibrae.utils.spatialite_utils import connect_spatialite

    try:
        with closing(connect_spatialite(":memory:")) as db:
            db.execute("SELECT spatialite_version()")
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
    """Return a connection to a database with SpatiaLite's functions loaded."""
    require_spatialite()
    from aequilibrae.utils.spatialite_utils import connect_spatialite

    return connect_spatialite(file)
