"""The only code that touches AequilibraE's objects and a project's own tables.

What differs between its versions lies in `v1_7/` and `v2_0/`, behind `store.py` and `engine.py`.
"""

from typing import Any, TypeAlias

# AequilibraE's own classes. Each version has them elsewhere, and importing it takes a second.
Project: TypeAlias = Any
TrafficAssignment: TypeAlias = Any
