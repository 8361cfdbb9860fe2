"""The flows of an assigned matrix."""

from dataclasses import dataclass

import numpy as np

from ..support.arrays import Array

OURS = "aeq_odpfe"
AEQUILIBRAE = "AequilibraE"
PRIOR = "prior"
NEW_MATRIX = "new matrix"
CHECKED = {"both": (PRIOR, NEW_MATRIX), "after": (NEW_MATRIX,), "none": ()}  # by --check


@dataclass(frozen=True)
class Traffic:
    """In vehicles."""

    on_arcs: Array  # classes x arcs
    on_turns: Array  # classes x turns
    takes_banned_u_turn: bool = False  # see u_turns.py

    @classmethod
    def without_turns(cls, on_arcs: Array) -> "Traffic":
        return cls(on_arcs=on_arcs, on_turns=np.empty((len(on_arcs), 0)))


@dataclass(frozen=True)
class Assigned:
    """The traffic of a matrix, and whose assignment it comes from."""

    traffic: Traffic
    by: str  # OURS or AEQUILIBRAE
    algorithm: str
    gap: float
    target_gap: float
    iterations: int
    seconds: float
    reused_from: str | None = None
    fingerprint: str | None = None  # of all that AequilibraE was given
    periods: tuple["Assigned", ...] = ()  # where AequilibraE assigned several, one by one

    @property
    def flows(self) -> Array:
        """Vehicles by class and arc."""
        return self.traffic.on_arcs


def with_day(by_period: Array) -> Array:
    """With their sum as a first row."""
    return np.vstack([by_period.sum(axis=0), by_period])
