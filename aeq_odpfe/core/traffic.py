"""The traffic of an assigned matrix, and the measures of its fit to counts.

In the formulas, m is a modelled flow, c its count, and n the number of counts.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .arrays import Array

OURS = "aeq_odpfe"
AEQUILIBRAE = "AequilibraE"
PRIOR = "prior"
NEW_MATRIX = "new matrix"
CHECKED = {"both": (PRIOR, NEW_MATRIX), "after": (NEW_MATRIX,), "none": ()}  # by --check


class Regression(NamedTuple):
    """A straight line that was fitted by least squares."""

    slope: float
    intercept: float
    r2: float


def geh(modelled: Array, count: Array, hours: Array | float | None) -> Array:
    """Return the GEH statistic √(2 (m - c)² / (m + c)) of hourly flows. It is NaN if the `hours`
    are not known."""
    squared = 2 * (modelled - count) ** 2 / np.maximum(modelled + count, 1e-12)
    return np.sqrt(squared / (np.nan if hours is None else hours))


def meets_tag(modelled: Array, count: Array, hours: Array | float) -> Array:
    """Return by count whether it meets the test of TAG M3.1: a GEH below 5, or an error within what
    the hourly count allows."""
    hourly = count / hours
    allowed = np.select([hourly < 700, hourly <= 2700], [100, 0.15 * hourly], 400)
    return (geh(modelled, count, hours) < 5) | (np.abs(modelled - count) / hours <= allowed)


def rmse(errors: Array) -> float:
    return float(np.sqrt(np.mean(errors**2))) if len(errors) else np.nan


def percent_rmse(modelled: Array, count: Array) -> float:
    """Return the %RMSE as Florida defines it: 100 √(Σ (m - c)² / (n - 1)) over the mean count."""
    if not count.sum():
        return np.nan
    mean_square = np.sum((modelled - count) ** 2) / max(len(count) - 1, 1)
    return float(100 * np.sqrt(mean_square) / count.mean())


def percent_change(before: Array | float, after: Array | float) -> Array:
    """Return the change in per cent, which is NaN where `before` is zero."""
    return 100 * (after - before) / np.where(before, before, np.nan)


def regression(x: Array, y: Array) -> Regression:
    """Return the least squares line of y on x. Its figures are NaN where either does not vary."""
    if not len(x):
        return Regression(slope=np.nan, intercept=np.nan, r2=np.nan)
    dx = x - x.mean()
    dy = y - y.mean()
    slope = (dx @ dy) / (dx @ dx or np.nan)
    return Regression(
        slope=slope,
        intercept=y.mean() - slope * x.mean(),
        r2=slope * (dx @ dy) / (dy @ dy or np.nan),
    )


@dataclass(frozen=True)
class Traffic:
    """The vehicles of each class on each arc, and on the turns that were asked for."""

    on_arcs: Array  # classes x arcs
    on_turns: Array  # classes x turns
    takes_banned_u_turn: bool = False  # see expansion.py

    @classmethod
    def without_turns(cls, on_arcs: Array) -> "Traffic":
        return cls(on_arcs=on_arcs, on_turns=np.empty((len(on_arcs), 0)))


@dataclass(frozen=True)
class Assigned:
    """The traffic of a matrix, with the program that assigned it and how well that converged."""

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
        """Return the vehicles by class and arc."""
        return self.traffic.on_arcs


def with_day(by_period: Array) -> Array:
    """Return the periods' rows below a first row with their sum, which is the whole day's."""
    return np.vstack([by_period.sum(axis=0), by_period])
