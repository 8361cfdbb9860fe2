"""All the code that touches AequilibraE's objects or a project's own files.

Whatever differs between versions 1.7 and 2.0 of AequilibraE lies behind two interfaces. A *store*
(`store.py`) reads and writes a project's folder, and an *engine* (`engine.py`) reads and runs
traffic assignments. `versions.py` chooses one of each.
"""

from typing import Any, TypeAlias

# AequilibraE's own classes. Each version has them elsewhere, and importing it takes a second.
Project: TypeAlias = Any
TrafficAssignment: TypeAlias = Any
