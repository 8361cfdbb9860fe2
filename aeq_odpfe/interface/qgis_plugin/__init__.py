"""A Processing provider that runs aeq-odpfe in a Python of its own.

It runs inside QGIS, so it imports only QGIS and the standard library, and keeps to Python 3.8.
"""

from typing import Any


def classFactory(_interface: Any) -> Any:
    """Return the plugin. QGIS calls this function by its name."""
    from .provider import Plugin

    return Plugin()
