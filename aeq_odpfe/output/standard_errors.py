"""What the counts leave unknown: the GLS covariance S - S Jᵀ K⁻¹ J S of the best estimate.

S is the covariance of the prior's errors (cells x cells), J says how each observation changes with
each cell (observations x cells), and K is the covariance of the prior's misfit (observations x
observations). The result is too large to hold, so we draw from it instead. A draw is a made-up
error of the prior and of the routes, less what the estimator would recover of it from made-up noisy
counts.
"""

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Array, random_signs
from ..core.cells import Cells
from ..core.runtime import announce, in_parallel, stage, with_progress
from ..core.traffic import with_day
from ..estimator.error_kinds import NETWORK, network_variance
from ..estimator.expected_flows import CountedSites
from ..estimator.linear_model import LinearModel
from ..estimator.outcome import Outcome
from ..estimator.parameters import DemandParameters
from ..estimator.task import Task
from ..estimator.weights import Weights
from ..routes.bushes import Bushes
from ..routes.cost_identical_paths import cost_identical_routes
from ..routes.flow_changes import CHANGES_AT_ONCE, flow_changes

DRAWS = 96, 1000  # the fewest, on a large model, and the most
FEW_DRAWS = 48  # where no one asked for standard errors; each is then exact to a tenth
# Each thread that draws holds several arrays of all cells. Beyond two, threads x cells stays below:
MOST_CELLS_IN_HAND = 20_000_000
FEWEST_SINGLE_RECORDS = 10


@dataclass(frozen=True)
class StandardErrors:
    """The standard errors of the best estimate of the true trips and of their traffic."""

    cells: Array
    productions: Array  # by class and zone
    attractions: Array
    arcs: Array  # of all vehicles, with the routes' errors: the day's row, then each period's
    flow_draws: Array  # arcs x draws, whose product with their transpose is the flows' covariance
    routes: list[list[Bushes]]  # the cost-identical ones
    parameters: Array  # of the demand model


@dataclass(frozen=True)
class _Draw:
    """The errors of the trip ends and of the routes that go with one made-up error of the cells."""

    productions: Array
    attractions: Array
    utility: Array  # that the cells' errors give each arc, as periods x arcs
    route_error: Array  # likewise
    parameters: Array


def _draws_to_take(task: Task, is_thorough: bool) -> int:
    """Return the number of draws, which is smaller on a larger model to save time."""
    if not is_thorough:
        return FEW_DRAWS
    draws = int(np.clip(1e7 // (len(task.cells) + 5 * task.model.network.arcs + 10_000), *DRAWS))
    return draws - draws % CHANGES_AT_ONCE


@stage("uncertainty")
def standard_errors(
    outcome: Outcome, parameters: DemandParameters, is_thorough: bool
) -> StandardErrors:
    """Return the standard errors of an outcome's best estimate of the trips."""
    announce(0.94, "Working out standard errors")
    linear, weights = outcome.linear, outcome.weights
    task, estimate = linear.task, linear.estimate
    draws = _draws_to_take(task, is_thorough)
    cells = task.cells
    arcs = task.model.network.arcs
    posterior = _Posterior(linear.in_one_block(weights.route_sensitivity), weights, parameters)
    routes = cost_identical_routes(cells, estimate.equilibrium)
    of_cells = _sampling_variance(cells, estimate.demand) * (weights.stated_variance is None)
    productions, attractions = cells.trip_ends(of_cells, len(task.model.classes))
    of_arcs = posterior.variance_of_uncounted_arcs()
    of_parameters = parameters.errors(np.zeros(len(cells)))
    flows = np.empty((arcs, draws))
    changes = np.empty((CHANGES_AT_ONCE, len(cells)), np.float32)
    threads = max(2, MOST_CELLS_IN_HAND // len(cells))
    for first in with_progress(range(0, draws, CHANGES_AT_ONCE)):
        seeds = range(first, first + CHANGES_AT_ONCE)
        drawn = in_parallel(
            lambda seed: posterior.draw(seed, into=changes[seed % CHANGES_AT_ONCE]), seeds, threads
        )
        utility = np.dstack([draw.utility for draw in drawn])
        gained = flow_changes(cells, estimate.equilibrium, routes, changes, utility)
        of_cells += np.einsum("dc,dc->c", changes, changes) / draws
        flows[:, seeds] = gained.sum(axis=0) / np.sqrt(draws)
        for number, draw in enumerate(drawn):
            productions += draw.productions**2 / draws
            attractions += draw.attractions**2 / draws
            of_parameters += draw.parameters**2 / draws
            of_arcs += with_day(gained[..., number] + draw.route_error) ** 2 / draws

    return StandardErrors(
        # A limit caps the error: no spread within a range exceeds half of it.
        cells=np.minimum(np.sqrt(of_cells), (cells.upper - cells.lower) / 2),
        productions=np.sqrt(productions),
        attractions=np.sqrt(attractions),
        arcs=np.sqrt(of_arcs),
        flow_draws=flows,
        routes=routes,
        parameters=np.sqrt(of_parameters) / weights.trust,
    )


def _sampling_variance(cells: Cells, demand: Array) -> Array:
    """Return the variance that each cell has from sampling, if the prior comes from tickets or a
    survey. Such a prior is known by its many cells that hold just one record's trips. The variance
    is large in small cells, where the counts cannot see it."""
    variance = np.zeros(len(cells))
    for user_class in np.unique(cells.user_class):
        of_class = cells.of_class(user_class)
        prior = cells.prior[of_class]
        of_a_record = prior[prior > 0].min(initial=np.inf)
        if np.count_nonzero(prior == of_a_record) >= FEWEST_SINGLE_RECORDS:
            variance[of_class] = demand[of_class] ** 2 * of_a_record / prior.clip(of_a_record)
    return variance * cells.movable


class _Posterior:
    """Draws from the errors that are left in the cells and routes once the counts are known."""

    def __init__(self, linear: LinearModel, weights: Weights, parameters: DemandParameters) -> None:
        task, estimate = linear.task, linear.estimate
        cells = task.cells
        self.task = task
        self.estimate = estimate
        self.weights = weights
        self.linear = linear
        self.parameters = parameters
        count_variance = self.linear.without_bounds(weights)
        self._counting_std = np.sqrt(np.maximum(count_variance - weights.network_variance, 0))
        self._cell_std = np.sqrt(weights.cell_variance(estimate.shared_factor.trips, cells))
        self._timing = weights.timing(estimate.shared_factor.trips, cells)
        self._shared_std = task.weigher.shared.by_column(weights.shared_sizes)
        (self._covariance,) = self.linear.covariances(weights, count_variance)
        self._sites = CountedSites(task.observed, estimate.traffic)

    def draw(self, seed: int, into: Array) -> _Draw:
        """Make one draw. Its error of each cell is written `into` the given array, to save
        memory."""
        cells = self.task.cells
        shared = self.task.weigher.shared
        jacobian = self.linear.jacobian
        routes = self.weights.route_errors
        loading = self.estimate.shared_factor.slope
        rng = np.random.default_rng(seed)
        error = self._timing.spread(self._cell_std * random_signs(rng, len(cells)))
        error += loading * shared.times(rng.normal(0, self._shared_std))
        local_error = rng.normal(0, np.sqrt(self.weights.network_variance))
        misfit = jacobian.times(error) + local_error + rng.normal(0, self._counting_std)
        if routes:
            causes = routes.drawn(rng)
            misfit += routes.at_counts(causes)

        multipliers = self._covariance.solve(misfit)
        gradient = jacobian.transposed_times(multipliers)
        recovered = self._shared_std**2 * shared.transposed_times(loading * gradient)
        specific = self._timing.spread(self._cell_std**2 * self._timing.pooled(gradient))
        error -= specific + loading * shared.times(recovered)
        if levels := self.task.weigher.levels:
            error += levels.hidden_error(
                loading, shared.times(rng.normal(0, self._shared_std)), rng
            )
        route_error = np.zeros(self.estimate.equilibrium.load.shape)
        if routes:
            local_error -= self.weights.network_variance * multipliers
            on_arcs = routes.traffic(causes - routes.likeliest(multipliers)).on_arcs
            route_error = self.task.model.period_totals(
                on_arcs + self._sites.traffic(local_error).on_arcs
            )

        productions, attractions = cells.trip_ends(error, classes=len(self.task.model.classes))
        into[:] = error
        return _Draw(
            productions=productions,
            attractions=attractions,
            utility=jacobian.utility_changes(error),
            route_error=route_error,
            parameters=self.parameters.errors(error),
        )

    def variance_of_uncounted_arcs(self) -> Array:
        """Return the variance of the local errors on uncounted arcs, which no draw has and no count
        elsewhere tells of. There is a row for the day, and then one for each period."""
        flows = with_day(self.task.model.period_totals(self.estimate.traffic.on_arcs))
        if not self.weights.route_errors:
            return np.zeros(flows.shape)
        share_of_day = flows.sum(axis=1, keepdims=True) / flows[0].sum()
        variance = network_variance(flows, share_of_day * self.weights.route_errors.mean_volume)
        size = self.weights.error_sizes.sizes.get(NETWORK, 0.0)
        return size**2 * variance * ~self.task.observed.counted_arcs
