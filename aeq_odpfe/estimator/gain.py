"""Why sums of cells changed. The GLS change is S Jᵀ K⁻¹ d, where S is the prior's covariance, J how
the observations respond to the cells, d the prior's misfits and K their covariance.

So each misfit adds its own part, which is what the sum would lose if that observation had agreed
with the prior. Control totals are left out of K, so the parts tell what the observations asked for.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from ..core.arrays import Array
from ..core.control_totals import CONTROL_TOTAL
from ..core.linear_algebra import matmul, summing_matrix
from ..core.observations import Observations
from ..routes.delta_and_m import PathBlock, cell_of_paths, path_incidence, shares_of
from ..routes.jacobian import Jacobian
from .approach import ApproachProblem
from .iterated import Fit
from .linear_model import LinearModel, without_idle
from .misfit_covariance import Block, MisfitCovariance, ProjectedErrors, projected_errors
from .outcome import Outcome
from .shared_errors import SharedErrors
from .task import CellResponse


@dataclass(frozen=True)
class Gain:
    """The gain S Jᵀ K⁻¹ about an estimate, which turns misfits into changes of the cells."""

    misfit: Array  # d
    block: Block  # of all observations
    covariance: MisfitCovariance  # K
    specific: Array  # by cell: its specific variance, summed over its pair's periods
    shared: SharedErrors
    shared_sizes: dict[str, float]
    loading: Array  # by cell: the trips that a shared error of 1 adds
    projected: ProjectedErrors

    def parts(self, group: Array, groups: int) -> Array:
        """Return the trips that each observation adds to the cells of each group, as observations x
        groups.

        `group` is by cell, and is `groups` for the cells that are in none.
        """
        block = self.block
        together = block.jacobian.times_groups(self.specific, group, groups + 1, block.distinct)
        sums = _block_of(summing_matrix(group, groups + 1))
        (of_sums,) = projected_errors([sums], self.shared, self.loading, is_small=False)
        for kind, factor in self.projected.factors.items():
            together += self.shared_sizes[kind] ** 2 * matmul(factor, of_sums.factors[kind].T)
        return self.misfit[:, None] * self.covariance.solve_by_row(together[:, :groups])


def gains_of(outcome: Outcome) -> list[Gain]:
    """Return a gain for each stage that has changed the matrix. Their parts add up."""
    if not (outcome.approach and outcome.adjusted):
        return [_on_listed_paths(outcome, outcome.blocks or [])]
    problem = outcome.approach.problem(outcome.adjusted.dial)
    of_true_trips = _at_equilibrium(outcome, outcome.approach.true_trips)
    gains = [replace(of_true_trips, misfit=problem.share * of_true_trips.misfit)]
    if problem.pull:
        gains.append(_of_approach(outcome, problem, outcome.adjusted.multipliers))
    return gains


def _of_approach(outcome: Outcome, problem: ApproachProblem, multipliers: Array) -> Gain:
    """Return the gain of the step from the true trips towards the counts.

    The pull of the uncounted roads follows from the counts too. So this stage is told as if the
    counts alone had asked for the change that it made on their roads.
    """
    task = outcome.task
    linear = LinearModel(
        task, outcome.estimate, outcome.weights.route_sensitivity, most_rows=np.inf
    )
    secant = problem.respond.secant(problem.gradient(linear, multipliers))
    signal = linear.signal(secant, number=0)
    variance = problem.variance[: len(task.observed)]
    binding = _is_binding(task.observed, multipliers[: len(variance)])
    # The change is known, and has no error of its own. So T is only kept to make K invertible.
    firm = without_idle(task.observed, outcome.estimate.modelled, variance / 100, binding)
    return Gain(
        misfit=linear.jacobian.times(outcome.estimate.demand - problem.start),
        block=linear.blocks[0],
        covariance=MisfitCovariance(linear.blocks[0], signal, firm),
        specific=problem.respond.timing.spread(secant),
        shared=SharedErrors.none(task.cells),
        shared_sizes={},
        loading=np.zeros(len(task.cells)),
        projected=ProjectedErrors(squares={}, factors={}),
    )


def _at_equilibrium(outcome: Outcome, fit: Fit) -> Gain:
    """Return the gain of the estimate of the true trips. The cells do not respond in a straight
    line, so S holds their secants."""
    task = fit.linear.task
    weights = fit.weights
    shared = task.weigher.shared
    trips = fit.estimate.shared_factor.trips
    slope = fit.estimate.shared_factor.slope
    linear = fit.linear.in_one_block(weights.route_sensitivity)
    gradient = fit.linear.jacobian.transposed_times(fit.multipliers)
    secant = CellResponse.of(task.cells, weights, trips).secant(gradient)
    relative = shared.times(fit.estimate.factors.shared_errors)
    is_moved = np.abs(relative) > 1e-6
    return Gain(
        misfit=linear.prior_misfit,
        block=linear.blocks[0],
        covariance=linear.covariances(weights, _count_variance(outcome), secant)[0],
        specific=weights.timing(trips, task.cells).spread(secant),
        shared=shared,
        shared_sizes=weights.shared_sizes,
        loading=np.divide(trips - task.cells.size, relative, out=slope.copy(), where=is_moved),
        projected=projected_errors(linear.blocks, shared, slope, is_small=False)[0],
    )


def _on_listed_paths(outcome: Outcome, paths: list[PathBlock]) -> Gain:
    """Return the gain of the decoupled method, with each cell's paths in the shares that the solver
    gave them."""
    task = outcome.task
    cells = task.cells
    weights = outcome.weights
    shared = task.weigher.shared
    shares = summing_matrix(cell_of_paths(paths), len(cells), shares_of(paths))
    block = _block_of(csr_array((shares @ path_incidence(task.observed, paths)).T))
    variance = weights.cell_variance(cells.size, cells)
    loading = cells.size * cells.movable
    (projected,) = projected_errors([block], shared, loading, is_small=False)
    levels = task.observed.free_levels(outcome.estimate.modelled)
    signal = block.project(variance) + levels @ levels.T
    projected.add_to(signal, weights.shared_sizes)
    return Gain(
        misfit=task.observed["count"] - task.observed.offset - block.jacobian.times(cells.prior),
        block=block,
        covariance=MisfitCovariance(block, signal, _count_variance(outcome)),
        specific=variance,
        shared=shared,
        shared_sizes=weights.shared_sizes,
        loading=loading,
        projected=projected,
    )


def _count_variance(outcome: Outcome) -> Array:
    """Return the observations' variances, with no weight on idle bounds or on control totals."""
    observed = outcome.task.observed
    modelled = outcome.estimate.modelled
    pull = outcome.true_trips.multipliers if outcome.true_trips else observed["count"] - modelled
    binding = _is_binding(observed, pull)
    return without_idle(observed, modelled, outcome.weights.count_variance, binding)


def _is_binding(observed: Observations, multipliers: Array) -> Array:
    return (multipliers * observed["sign"] < 0) & (observed["kind"] != CONTROL_TOTAL)


def _block_of(on_cells: csr_array) -> Block:
    every = np.arange(on_cells.shape[0])
    return Block(_Listed(on_cells), observations=every, fingerprint=every)


class _Listed(Jacobian):
    """A J that is at hand as a sparse matrix."""

    def __init__(self, on_cells: csr_array) -> None:
        self._on_cells = on_cells

    def times(self, change: Array) -> Array:
        return self._on_cells @ change

    def gram(self, variance: Array, observations: Array) -> Array:
        rows = self._on_cells[observations]
        return ((rows * variance) @ rows.T).toarray()

    def times_groups(self, change: Array, group: Array, groups: int, observations: Array) -> Array:
        return (self._on_cells[observations] @ summing_matrix(group, groups, change).T).toarray()
