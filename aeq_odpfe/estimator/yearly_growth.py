"""How much the traffic has grown since the older counts of an update were taken.

Stations that were counted in both years tell of that directly. So do the others, as far as those
that were counted only this year lie higher against the model than the older ones.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Array
from .iterated import Fit

# Before any count, a year's growth has Student's t distribution, as some years are far off.
USUAL_GROWTH = 0.015
USUAL_SPREAD = 0.04
DEGREES_OF_FREEDOM = 4
OF_A_STATION = 0.1  # the usual standard deviation of one station's growth about that of all
WORTH_STATIONS = 3  # the number of stations whose scatter weighs as much as the usual one
GROSS = 2.0  # a station that grew by so many times more or less than the rest is another matter


class Growth(NamedTuple):
    """What the counts say of the growth: its logarithm is measured as score / information, with the
    variance 1 / information."""

    score: float = 0.0
    information: float = 0.0

    def estimate(self) -> tuple[float, float]:
        """Return the likeliest factor, and its standard error."""
        growth = self.score / (self.information or 1)
        for _ in range(20):
            squares = DEGREES_OF_FREEDOM * USUAL_SPREAD**2 + (growth - USUAL_GROWTH) ** 2
            of_usual = (DEGREES_OF_FREEDOM + 1) / squares
            growth = (self.score + of_usual * USUAL_GROWTH) / (self.information + of_usual)
        return np.exp(growth), np.exp(growth) / np.sqrt(self.information + of_usual)


def growth_at_stations(counts: pd.DataFrame) -> Growth:
    """Return the growth that these counts show, which have a `station`, and a value `then` and
    `now`. Busy stations have more say."""
    stations = counts.groupby("station").sum().query("then > 0 and now > 0")
    if stations.empty:
        return Growth()
    growth = np.log(stations["now"] / stations["then"])
    is_kept = np.abs(growth - growth.quantile(0.5, "lower")) < np.log(GROSS)
    growth, weight = growth[is_kept], np.sqrt(stations["now"] * stations["then"])[is_kept]
    mean = np.average(growth, weights=weight)
    number = weight.sum() ** 2 / (weight @ weight)
    scatter = np.average((growth - mean) ** 2, weights=weight), OF_A_STATION**2
    information = number / np.average(scatter, weights=[number - 1, WORTH_STATIONS])
    return Growth(score=information * mean, information=information)


def growth_by_fit(growth: Growth, fit: Fit, is_older: Array, is_first_count: Array) -> Growth:
    """Return the `growth` with what a fit adds to it, in which the older counts had not grown. The
    two masks are by observation of that fit.

    The older counts, the first counts of their stations and all others each share a level. With
    their expected values as the columns of L, GLS gives those as (Lᵀ K⁻¹ L)⁻¹ Lᵀ K⁻¹ misfit. The
    growth is the difference of the first two, so it owes nothing to the prior's level, nor to the
    lasting errors of the stations that were counted twice.
    """
    # A count's own value would bring its own error along, and bias the estimate.
    left_out = fit.cross_validated - fit.predicted_route_error
    expected = (fit.linear.task.observed["count"] - left_out).clip(0)
    groups = expected[:, None] * np.c_[is_older, is_first_count, ~(is_older | is_first_count)]
    if not groups[:, :2].any(axis=0).all():
        return growth
    of_levels = np.zeros((3, 3))
    for covariance in fit.linear.covariances(fit.weights, fit.linear.without_bounds(fit.weights)):
        own = groups[covariance.observations]
        of_levels += own.T @ np.column_stack([covariance.solve(group) for group in own.T])
    difference = np.array([-1, 1, 0])
    weights = difference @ np.linalg.pinv(of_levels)
    information = 1 / (weights @ difference)
    score = information * weights @ (groups.T @ fit.multipliers)
    return Growth(score=growth.score + score, information=growth.information + information)
