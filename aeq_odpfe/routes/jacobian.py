"""J: how the observations respond to demand, at an equilibrium.

New trips dq first follow their cell's cost-identical paths, in the proportions P. The flows' change
dx changes the link times by G dx, where G holds the slopes of the delay functions. Traffic then
moves between those paths until they cost the same again:

    dx = P dq - W G dx,   W = θ Σ f (δ - p)(δ - p)ᵀ   over the paths δ, with flows f.

Here p is the mean of δ over the paths of a cell. As the sensitivity θ grows, this becomes the
derivative of the equilibrium. A finite θ keeps a path with little flow from giving up more than it
has.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve
from scipy.sparse import csr_array

from ..core.arrays import Array
from ..core.cells import Cells
from ..core.linear_algebra import add_transpose, matmul, robust_cholesky
from ..core.network import Model
from ..core.observations import Observations, Sums
from ..core.runtime import stage
from .bushes import Bushes
from .equilibrium import Equilibrium
from .incidence import Incidence

MOST_RESPONDING = 700  # only the most congested arcs' times respond


class Jacobian:
    """The products with J, which has observations x cells entries and is never formed.

    J = [I response] P, where the columns of P are the observations and then the arcs whose times
    respond.
    """

    @stage("linearise")
    def __init__(
        self,
        model: Model,
        cells: Cells,
        observations: Sums,
        equilibrium: Equilibrium,
        routes: list[list[Bushes]],
        sensitivity: float,
        period: int = 0,
    ) -> None:
        """Linearise the assignment of one `period`. `routes` are the equilibrium's cost-identical
        ones, and `sensitivity` is θ times the mean cost of a trip."""
        self.cells = len(cells)
        self.observations = len(observations)
        self.theta = sensitivity / cells.mean_cost
        self._arcs = model.network.arcs
        self.responding, slopes = _responding_arcs(
            load=equilibrium.load[period],
            slopes=equilibrium.slopes[period],
            most=MOST_RESPONDING * (sensitivity > 0),
        )
        by_routing = zip(equilibrium.routings, routes, strict=True)
        self.incidence = Incidence(
            cells=cells,
            equilibrium=equilibrium,
            routes=[bushes if routing.period == period else [] for routing, bushes in by_routing],
            columns=observations.followed_by(_loads_on(model, self.responding)),
            # The rows of the responding arcs hold PCE, and a driver's costs do not.
            weights=equilibrium.demand / model.pce[cells.user_class],
        )
        self._response = None
        if len(self.responding):
            scatter = self.theta * self.incidence.scatter(skipped=self.observations)
            on_counts, among_arcs = np.hsplit(scatter, [self.observations])
            self._settling = robust_cholesky(among_arcs + np.diag(1 / slopes))  # of G⁻¹ + W
            self._response = -cho_solve(self._settling, on_counts, check_finite=False).T

    def times(self, change: Array) -> Array:
        """Return J change, which is what this change of the cells does to each observation."""
        return _with_rerouting(self.incidence.times(change), self._response)

    def without_rerouting(self, change: Array) -> Array:
        """Return what this change of the cells would do to each observation if no trip changed its
        route."""
        return self.incidence.times(change)[: self.observations]

    def passing(self, values: Array) -> Array:
        """Return for each cell the sum of the values of the observations that its trips pass."""
        return self.incidence.transposed_times(np.pad(values * 1.0, (0, len(self.responding))))

    def transposed_times(self, values: Array) -> Array:
        """Return Jᵀ values, which has a value for each cell, from a value for each observation."""
        if self._response is not None:
            values = np.concatenate([values, values @ self._response])
        return self.incidence.transposed_times(values)

    def gram(self, variance: Array, observations: Array) -> Array:
        """Return J diag(variance) Jᵀ, the covariance that the cells' own errors give these
        observations."""
        square = self.incidence.gram(variance, self._columns(observations))
        if (response := self._response_of(observations)) is None:
            return square
        rows = len(observations)
        across = square[:rows, rows:] + matmul(response, square[rows:, rows:]) / 2
        mixed = add_transpose(matmul(across, response.T))
        mixed += square[:rows, :rows]
        return mixed

    def times_groups(self, change: Array, group: Array, groups: int, observations: Array) -> Array:
        """Return what the change of each group of cells alone does to these observations, as
        observations x groups."""
        sums = self.incidence.times_groups(change, group, groups, self._columns(observations))
        return _with_rerouting(sums, self._response_of(observations))

    def utility_changes(self, change: Array) -> Array:
        """Return -θ G dx, by which this change of the cells makes each arc more attractive, as one
        row."""
        utility = np.zeros((1, self._arcs))
        if self._response is not None:
            loads = self.incidence.times(change)[self.observations :]
            times = cho_solve(self._settling, loads, check_finite=False)
            utility[0, self.responding] = -self.theta * times
        return utility

    def _columns(self, observations: Array) -> Array:
        return np.concatenate([observations, self.observations + np.arange(len(self.responding))])

    def _response_of(self, observations: Array) -> Array | None:
        return None if self._response is None else self._response[observations]


def _with_rerouting(values: Array, response: Array | None) -> Array:
    """Return the observations' values with the effect of rerouting. `values` has theirs without it,
    and then those of the responding arcs."""
    if response is None:
        return values
    own, responding = np.split(values, [len(response)])
    if values.ndim == 1:
        return own + response @ responding
    return (own.T + matmul(responding.T, response.T)).T  # as `values` are stored, by column


def _responding_arcs(load: Array, slopes: Array, most: int) -> tuple[Array, Array]:
    """Return the arcs with the most marginal delay, and their slopes. The slopes fade to zero
    towards the end of the list, so that nothing jumps when an arc joins it or leaves."""
    delay = slopes * load
    least = np.sort(delay)[::-1][most] if most < len(delay) else 0.0
    arcs = np.flatnonzero(delay > max(least * (1 + 1e-9), 1e-100))
    return arcs, slopes[arcs] * (1 - least / delay[arcs])


def _loads_on(model: Model, arcs: Array) -> list[csr_array]:
    """Return for each class the sums that give its PCE on these arcs."""
    places = np.arange(len(arcs)), arcs
    shape = len(arcs), model.network.arcs
    return [csr_array((np.full(len(arcs), pce, float), places), shape) for pce in model.pce]


class PeriodJacobian(Jacobian):
    """J for several periods, each of which has its own equilibrium. It holds a `Jacobian` for each
    period, with one row for all observations that differ only in their periods."""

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
        """Return the observations' covariance, where the periods of a pair of zones err together as
        `Timing` in `estimator/weights.py` has it.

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
        """Return the gain in each arc's attractiveness, with a row for each period."""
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
    """One period's J, its cells, and the observations that cover it."""

    jacobian: Jacobian
    cells: slice
    is_in: Array  # by observation
