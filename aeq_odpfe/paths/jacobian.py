"""J: how the observations respond to demand, at an equilibrium.

New trips first follow their cell's cost-identical paths, in the proportions P. That changes the
link times by G dx, and traffic moves between those paths until they cost the same again:

    dx = P dq - W G dx,   W = θ Σ f (δ - p)(δ - p)ᵀ   over the paths δ, with flows f.

As θ grows this becomes the derivative of the equilibrium. A finite θ keeps a path with little
flow from giving up more than it has.
"""

import numpy as np
from scipy.linalg import cho_solve
from scipy.sparse import csr_array

from ..core.arrays import Array
from ..core.cells import Cells
from ..core.linear_algebra import add_transpose, matmul, robust_cholesky
from ..core.network import Model
from ..core.observations import Sums
from ..core.runtime import stage
from ..equilibrium.algorithm_b import Equilibrium
from ..equilibrium.bushes import Bushes
from .incidence import Incidence

MOST_RESPONDING = 700  # only the most congested arcs' times respond


class Jacobian:
    """J = [I response] P, where the columns of P are the observations and then the responding
    arcs. It has observations x cells entries, and is never formed."""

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
        """`routes` are the equilibrium's cost-identical ones. `sensitivity` is θ times the mean
        cost of a trip. It is for the cells of one `period`."""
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
        """J change: from a value for each cell to one for each observation."""
        return _with_rerouting(self.incidence.times(change), self._response)

    def without_rerouting(self, change: Array) -> Array:
        """P change, on the observations."""
        return self.incidence.times(change)[: self.observations]

    def passing(self, values: Array) -> Array:
        """Pᵀ values: for each cell, the sum over the observations that its trips pass."""
        return self.incidence.transposed_times(np.pad(values * 1.0, (0, len(self.responding))))

    def transposed_times(self, values: Array) -> Array:
        """Jᵀ values: from a value for each observation to one for each cell."""
        if self._response is not None:
            values = np.concatenate([values, values @ self._response])
        return self.incidence.transposed_times(values)

    def gram(self, variance: Array, observations: Array) -> Array:
        """J diag(variance) Jᵀ, among these observations."""
        square = self.incidence.gram(variance, self._columns(observations))
        if (response := self._response_of(observations)) is None:
            return square
        rows = len(observations)
        across = square[:rows, rows:] + matmul(response, square[rows:, rows:]) / 2
        mixed = add_transpose(matmul(across, response.T))
        mixed += square[:rows, :rows]
        return mixed

    def times_groups(self, change: Array, group: Array, groups: int, observations: Array) -> Array:
        """J times the change of each group of cells alone: these observations x groups."""
        sums = self.incidence.times_groups(change, group, groups, self._columns(observations))
        return _with_rerouting(sums, self._response_of(observations))

    def utility_changes(self, change: Array) -> Array:
        """-θ G dx, for a change of the cells, as one row with a value for each arc."""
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
    """[I response] values."""
    if response is None:
        return values
    own, responding = np.split(values, [len(response)])
    if values.ndim == 1:
        return own + response @ responding
    return (own.T + matmul(responding.T, response.T)).T  # as `values` are stored, by column


def _responding_arcs(load: Array, slopes: Array, most: int) -> tuple[Array, Array]:
    """Those with the most marginal delay, and their slopes. The slopes fade to zero towards the
    end of the list, so that nothing jumps when an arc joins it or leaves."""
    delay = slopes * load
    least = np.sort(delay)[::-1][most] if most < len(delay) else 0.0
    arcs = np.flatnonzero(delay > max(least * (1 + 1e-9), 1e-100))
    return arcs, slopes[arcs] * (1 - least / delay[arcs])


def _loads_on(model: Model, arcs: Array) -> list[csr_array]:
    """For each class, the sums that give the PCE on these arcs."""
    places = np.arange(len(arcs)), arcs
    shape = len(arcs), model.network.arcs
    return [csr_array((np.full(len(arcs), pce, float), places), shape) for pce in model.pce]
