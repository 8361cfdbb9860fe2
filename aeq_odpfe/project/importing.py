"""Importing AequilibraE, which takes a second and looks at the process that it finds itself in."""

import sys
from importlib import import_module
from importlib.util import find_spec
from warnings import warn


def import_aequilibrae() -> None:
    """To be called before any other import of it."""
    if "aequilibrae" in sys.modules:
        return
    qgis = None if "qgis" in sys.modules else find_spec("qgis")
    if qgis is None or qgis.origin:
        import_module("aequilibrae")
        return
    warn(
        f"AequilibraE takes the folder {next(iter(qgis.submodule_search_locations or []))} for "
        "QGIS itself, and a script that imports it from here fails. Rename that folder.",
        stacklevel=1,
    )
    sys.modules["qgis"] = None  # type: ignore[assignment]
    try:
        import_module("aequilibrae")
    finally:
        del sys.modules["qgis"]
