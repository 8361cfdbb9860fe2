"""The only code that touches AequilibraE's objects and a project's own tables."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # importing AequilibraE takes a second, and fixes the choice of SQLite
    from aequilibrae import Project, TrafficAssignment
else:
    Project = TrafficAssignment = Any

__all__ = ["Project", "TrafficAssignment"]
