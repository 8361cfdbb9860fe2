"""How the observations respond to demand, at an equilibrium.

New trips first follow their cell's present paths, in the proportions P. That changes the link
times by G dx, and traffic moves between equal-cost paths until they are equal again:

    dx = P dq - W G dx,   W = θ Σ f (δ - p)(δ - p)ᵀ   over the paths δ, with flows f.

As θ grows this becomes the exact derivative of the equilibrium. A finite θ keeps a path with
little flow from giving up more than it has.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve
from scipy.sparse import csr_array

from ..model import Array, Cells, Model
from ..observations.rows import Observations
from ..paths.delay import total_load
from ..paths.equilibrium import Equilibrium
from ..paths.pathset import cell_of_paths, shares_of
from ..paths.projection import choices_in
from ..runtime import in_parallel, stage
from ..solvers.newton import Detours, robust_cholesky
from ..solvers.problem import mixed
from ..solvers.products import gram

SENSITIVITIES = (10_000.0, 100.0)  # θ, times the cost of an average trip
# Only the most congested arcs' times respond: those with this share of the marginal delay.
ENOUGH_DELAY, MAX_RESPONDING = 0.998, 2000


@dataclass(frozen=True)
class Linear:
    """modelled(q) ≈ modelled + J (q - demand), with J = [I response] rowsᵀ."""

    rows: csr_array  # P: cells x (observations, then responding arcs)
    response: Array | None
    demand: Array
    modelled: Array
    sensitivity: float

    def apply(self, change: Array) -> Array:
        return mixed(self.rows.T @ change, self.response)

    def at(self, demand: Array) -> Array:
        return self.modelled + self.apply(demand - self.demand)


class Linearisation:
    def __init__(
        self, model: Model, cells: Cells, observed: Observations, state: Equilibrium
    ) -> None:
        with stage("linearise"):
            self.state, self.counts, self.arcs = (
                state,
                len(observed),
                _responding_arcs(model, state),
            )
            self.cell, self.shares = cell_of_paths(state.blocks), shares_of(state.blocks)
            rows = observed.of_paths(state.blocks, _loads_on(model, self.arcs))
            self.detours = Detours(rows, self.cell, len(cells))
            self.mean = self.detours.mean(self.shares)
            self.rows = self.detours.first + self.mean
            self.modelled = observed.modelled(state.flows, state.blocks, state.demand)
            # Each cell's weight in W, at a sensitivity of 1. Our rows hold PCE, and costs do not.
            mean_cost = np.average(cells.cost, weights=cells.size)
            self.weights = state.demand / mean_cost / model.pce[cells.user_class]
            terms = self.detours.spread(
                self.weights[self.cell] * self.shares, self.weights, self.mean
            )
            self.scatter = gram(*terms)

    def _settling(self, sensitivity: float) -> tuple[Array, bool]:
        """The Cholesky factor of G⁻¹ + W, on the responding arcs."""
        among = self.scatter[self.counts :, self.counts :]
        return robust_cholesky(sensitivity * among + np.diag(1 / self.state.slopes[self.arcs]))

    @stage("linearise")
    def at(self, sensitivity: float) -> Linear:
        response, m = None, self.counts
        if len(self.arcs):
            settled = cho_solve(
                self._settling(sensitivity), self.scatter[m:, :m], check_finite=False
            )
            response = -sensitivity * settled.T
        return Linear(self.rows, response, self.state.demand, self.modelled, sensitivity)

    def path_response(self, sensitivity: float) -> Callable[[Array], Array]:
        """The change of all path flows, for changes of demand in the columns of a matrix."""
        m, others = self.counts, self.detours.others
        factor = self._settling(sensitivity) if len(self.arcs) else None

        def respond(change: Array) -> Array:
            moved = change[self.cell]
            if factor:
                times = self.rows.T @ change
                times[:m], times[m:] = 0, cho_solve(factor, times[m:], check_finite=False)
                dearer = -(self.mean @ times)[self.cell]
                dearer[others] += self.detours.differences @ times
                moved -= sensitivity * self.weights[self.cell, None] * dearer
            return self.shares[:, None] * moved

        return respond


def _responding_arcs(model: Model, state: Equilibrium) -> Array:
    arcs = model.network.arcs
    uses = in_parallel(
        lambda b: np.bincount(choices_in(b.paths, arcs).arcs, minlength=arcs), state.blocks
    )
    delay = np.any(uses, axis=0) * state.slopes * total_load(model, state.flows)
    most = np.argsort(-delay, kind="stable")[:MAX_RESPONDING]
    return np.sort(most[np.cumsum(delay[most]) - delay[most] < ENOUGH_DELAY * delay.sum()])


def _loads_on(model: Model, arcs: Array) -> list[csr_array]:
    """For each class, the sums that give the PCE on these arcs."""
    at = np.arange(len(arcs), dtype=np.int32), arcs.astype(np.int32)
    shape = len(arcs), model.network.arcs
    return [csr_array((np.full(len(arcs), pce, float), at), shape) for pce in model.pce]
