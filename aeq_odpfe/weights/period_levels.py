"""How a whole period of the prior can be too high or too low.

Only observations can tell that. So the periods of a class that always enter the observations
together form a group, as all do under daily counts, and each group has one level to estimate. A
level raises its own periods and takes nothing from the others. Its variance is inverse to the
group's share of the trips, so that a count of several groups changes them all by one factor.

A period that no observation sees has some errors in common with the others, and nothing says how
many. It follows them half of the way.
"""

from functools import cached_property

import numpy as np

from ..core.arrays import Array
from ..core.cells import Cells
from ..core.observations import Observations
from .error_kinds import KINDS, PERIOD_LEVELS

OF_UNSEEN_PERIODS = 0.5  # the correlation of their shared errors with those of the others


class PeriodLevels:
    def __init__(self, cells: Cells, observed: Observations) -> None:
        assert cells.day is not None
        self._day = cells.day
        self._periods = int(cells.day.period.max()) + 1
        self._size = cells.size
        self._class_of_day = cells.day.cells.user_class[cells.day.pair]
        self._group = np.empty(len(cells), np.int16)  # by cell, numbered within its class
        for class_of_day in np.unique(self._class_of_day):
            is_own = self._class_of_day == class_of_day
            classes, place = np.unique(cells.user_class[is_own], return_inverse=True)
            _, group = np.unique(observed.in_class[:, classes], axis=1, return_inverse=True)
            self._group[is_own] = group[place]
        is_seen = np.asarray(observed.in_class.any(axis=0))[cells.user_class]
        self.following = np.where(is_seen, 1, OF_UNSEEN_PERIODS).astype(np.float32)  # by cell

    def patterns(self) -> Array:
        """cells x periods: the relative change that one unit of each group's level brings. The
        level of a class's only group is its total, which has a pattern of its own."""
        groups = np.arange(self._periods)
        scale = self._scale(self._group)
        is_one_of_several = np.bincount(self._class_of_day, self._group)[self._class_of_day] > 0
        level = (scale * is_one_of_several).astype(np.float32)
        return level[:, None] * (self._group[:, None] == groups)

    def hidden_error(self, trips: Array, shared: Array, rng: np.random.Generator) -> Array:
        """By cell, a made-up error that no observation shows: in how a group's `trips` divide among
        its periods, and in what an unseen period has of its own. `shared` is a draw of U errors."""
        shape = self._class_of_day.max() + 1, self._periods
        levels = rng.normal(0, KINDS[PERIOD_LEVELS].typical, shape)
        relative = levels[self._class_of_day, self._day.period] * self._scale_of_periods
        together = self._day.pair * self._periods + self._group
        mean = np.bincount(together, trips * relative) / np.bincount(together, trips).clip(1e-300)
        of_its_own = shared * np.sqrt(self.following**-2 - 1)
        return trips * (relative - mean[together] + of_its_own)

    @cached_property
    def _scale_of_periods(self) -> Array:
        return self._scale(self._day.period)

    def _scale(self, part: Array) -> Array:
        """By cell: the root of a mean part's trips over those of its own, within its class."""
        place = self._class_of_day * self._periods + part
        trips = np.bincount(place, self._size, (self._class_of_day.max() + 1) * self._periods)
        by_class = trips.reshape(-1, self._periods)
        mean = by_class.sum(axis=1) / np.count_nonzero(by_class, axis=1).clip(1)
        return np.sqrt(mean[self._class_of_day] / trips[place].clip(1e-300))
