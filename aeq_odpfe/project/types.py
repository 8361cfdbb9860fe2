"""AequilibraE's classes, for annotations. Importing it takes a second, and fixes the SQLite."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from aequilibrae import Project, TrafficAssignment
else:
    Project = Any
    TrafficAssignment = Any

__all__ = ["Project", "TrafficAssignment"]
