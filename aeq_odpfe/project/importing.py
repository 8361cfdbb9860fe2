"""Importing AequilibraE, which takes a second and meddles with the process that it is in."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec
from typing import Any
from warnings import warn

from ..core.runtime import handlers_kept

TAKEN_OVER = "SIGINT", "SIGHUP", "SIGALRM", "SIGQUIT"
_lock = threading.Lock()


def import_aequilibrae() -> None:
    """To be called before any other import of it."""
    with _lock:
        if "aequilibrae" not in sys.modules:
            with _without_a_false_qgis(), _with_signals_left_alone():
                import_module("aequilibrae")


@contextmanager
def _without_a_false_qgis() -> Iterator[None]:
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
    """cysignals, which AequilibraE 2 imports, sets handlers of its own in Python and beneath it.
    The first fails outside the main thread, and the second holds even for ignored signals."""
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
