"""A Processing provider that runs aeq-odpfe in a Python of its own.

It runs inside QGIS, so it imports only QGIS and the standard library, and keeps to Python 3.8.
"""

from typing import Any


def classFactory(_interface: Any) -> Any:
    from .provider import Plugin

    return Plugin()
