"""How the periods of one pair err together.

Most of a cell's error is that of its pair's trips over the whole day, and the rest is in their
timing. For a pair with the variance V and the shares s of the periods, the covariance is

    V (s sᵀ + w (diag(s) - s sᵀ)) = Mᵀ V diag(s) M,   M = (1 - √w) 1 sᵀ + √w I.

So the periods can be solved for as if each erred alone, with M before and Mᵀ after. Counts of the
whole day then change all periods of a pair by one factor, as far as they take the same routes.
"""

import numpy as np

from ..core.arrays import Array
from ..core.cells import Cells

OF_EACH_PERIOD = 0.2  # w


class Timing:
    """M. With one period, or with a stated S, each cell errs alone and M is the identity."""

    def __init__(self, cells: Cells, trips: Array, is_stated: bool) -> None:
        self._cells = cells
        self._is_tied = cells.day is not None and not is_stated
        self._alone = np.sqrt(OF_EACH_PERIOD)
        if self._is_tied:
            free_trips = trips * cells.movable
            self._share = free_trips / cells.over_the_day(free_trips).clip(1e-300)

    def pooled(self, gradient: Array) -> Array:
        """M gradient: each cell's, drawn towards the mean of its pair's."""
        if not self._is_tied:
            return gradient
        mean = self._cells.over_the_day(self._share * gradient)
        return mean + self._alone * (gradient - mean)

    def spread(self, trips: Array, base: Array | float = 0.0) -> Array:
        """With Mᵀ on their change from `base`: most of each cell's goes to all of its pair."""
        return self._scaled_about_profile(trips, base, self._alone)

    def unspread(self, change: Array) -> Array:
        return self._scaled_about_profile(change, 0.0, 1 / self._alone)

    def _scaled_about_profile(self, trips: Array, base: Array | float, factor: float) -> Array:
        if not self._is_tied:
            return trips
        on_profile = base + self._share * self._cells.over_the_day(trips - base)
        return on_profile + factor * (trips - on_profile)
