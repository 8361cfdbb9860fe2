"""J for several periods. Each has its own equilibrium, and an observation adds up some of them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.cells import Cells
from ..core.network import Model
from ..core.observations import Observations
from ..equilibrium.algorithm_b import Equilibrium
from ..equilibrium.bushes import Bushes
from .jacobian import Jacobian


class PeriodJacobian(Jacobian):
    """It holds a `Jacobian` for each period, with one row for all observations of the same sum."""

    def __init__(
        self,
        model: Model,
        cells: Cells,
        observations: Observations,
        equilibrium: Equilibrium,
        routes: list[list[Bushes]],
        sensitivity: float,
        of_each_period: float,
    ) -> None:
        """`of_each_period` is the share of a cell's variance that its other periods do not have."""
        assert observations.all_day is not None
        self.cells = len(cells)
        self.observations = len(observations)
        self._of_each_period = of_each_period
        used, self._row = np.unique(observations["sum"], return_inverse=True)
        sums = observations.all_day.take(used)
        self._parts = [
            _Part(
                jacobian=Jacobian(model, cells, sums, equilibrium, routes, sensitivity, period),
                cells=cells.of_classes(model.classes_of(period)),
                is_in=is_in,
            )
            for period, is_in in enumerate(observations.in_period.T)
        ]

    def times(self, change: Array) -> Array:
        return self._added_up(lambda jacobian: jacobian.times(change))

    def without_rerouting(self, change: Array) -> Array:
        return self._added_up(lambda jacobian: jacobian.without_rerouting(change))

    def passing(self, values: Array) -> Array:
        return self._by_cell(Jacobian.passing, values)

    def transposed_times(self, values: Array) -> Array:
        return self._by_cell(Jacobian.transposed_times, values)

    def gram(self, variance: Array, observations: Array) -> Array:
        """As `weights/timing.py` ties the periods of a pair together.

        The part that they share would need each pair's routes in two periods side by side. It is
        taken as if they were the same, which is near enough to size the errors and to precondition.
        """
        rows, row = np.unique(self._row[observations], return_inverse=True)
        of_day = np.zeros((len(rows), len(rows)))
        of_periods = np.zeros((len(row), len(row)))
        in_its_periods = np.zeros(len(row))
        for part in self._parts:
            square = part.jacobian.gram(variance, rows)
            of_day += square
            inside = np.flatnonzero(part.is_in[observations])
            of_periods[np.ix_(inside, inside)] += square[np.ix_(row[inside], row[inside])]
            in_its_periods[inside] += square.diagonal()[row[inside]]
        share = in_its_periods / of_day.diagonal()[row].clip(1e-300)
        shared = of_day[np.ix_(row, row)] * np.outer((1 - self._of_each_period) * share, share)
        return shared + self._of_each_period * of_periods

    def times_groups(self, change: Array, group: Array, groups: int, observations: Array) -> Array:
        rows, row = np.unique(self._row[observations], return_inverse=True)
        total = np.zeros((len(observations), groups))
        for part in self._parts:
            sums = part.jacobian.times_groups(change, group, groups, rows)
            total += sums[row] * part.is_in[observations, None]
        return total

    def utility_changes(self, change: Array) -> Array:
        """A row for each period."""
        return np.vstack([part.jacobian.utility_changes(change) for part in self._parts])

    def _added_up(self, product: Callable[[Jacobian], Array]) -> Array:
        return np.sum([product(part.jacobian)[self._row] * part.is_in for part in self._parts], 0)

    def _by_cell(self, product: Callable[[Jacobian, Array], Array], values: Array) -> Array:
        by_period = [
            product(part.jacobian, np.bincount(self._row, values * part.is_in))[part.cells]
            for part in self._parts
        ]
        return np.concatenate(by_period)


class _Part(NamedTuple):
    jacobian: Jacobian
    cells: slice
    is_in: Array  # by observation
