"""What the counts leave unknown: the GLS covariance S - S Jᵀ K⁻¹ J S of the estimate.

That matrix has cells x cells entries, so we draw from it instead. A draw is a made-up error of
the prior, less what the estimator would recover of it from made-up noisy counts.
"""

from dataclasses import dataclass

import numpy as np

from ..methods.linear_model import Estimate, LinearModel, Task, route_sensitivity
from ..paths.exposure import flow_changes, seen_shares
from ..support.arrays import Array
from ..support.runtime import announce, in_parallel, stage
from ..weights.choice import Weights
from .next_sites import NextSites, next_sites

DRAWS_AT_ONCE = 8


@dataclass(frozen=True)
class StandardErrors:
    """And what goes with them."""

    cells: Array
    productions: Array  # by class and zone
    attractions: Array
    arcs: Array  # of all classes' vehicles together
    seen: Array  # the share of each cell's trips that pass a fitted count
    next_sites: NextSites


@dataclass(frozen=True)
class _Draw:
    """One made-up error of the estimate."""

    cells: Array
    productions: Array
    attractions: Array
    arcs: Array


@stage("uncertainty")
def standard_errors(task: Task, estimate: Estimate, weights: Weights) -> StandardErrors:
    cells = task.cells
    shared = task.weigher.shared
    network = task.model.network
    all_zones = len(task.model.classes) * cells.zones
    linear = LinearModel(task, estimate, route_sensitivity(weights), most_rows=np.inf)
    jacobian = linear.jacobian
    count_variance = linear.without_bounds(weights)
    own_variance = weights.own_variance(estimate.shared_factor.trips, cells)
    (covariance,) = linear.covariances(weights, count_variance, own_variance)
    shared_variance = shared.by_column(weights.shared_sizes) ** 2
    # A user's limit changes what the estimator recovers, and not the errors that it meets.
    count_std = np.sqrt(linear.without_bounds(weights.default))
    own_std = np.sqrt(weights.default.own_variance(estimate.shared_factor.trips, cells))
    loading = estimate.shared_factor.slope
    shared_std = shared.by_column(weights.default.shared_sizes)
    leaving = cells.user_class.astype(np.intp) * cells.zones + cells.origin
    arriving = cells.user_class.astype(np.intp) * cells.zones + cells.destination
    trips = [cells.as_matrix(estimate.demand, own) for own in range(len(task.model.classes))]

    def draw(seed: int) -> _Draw:
        rng = np.random.default_rng(seed)
        shared_errors = shared_std * rng.standard_normal(shared.columns)
        error = own_std * rng.standard_normal(len(cells)) + loading * shared.times(shared_errors)
        noise = count_std * rng.standard_normal(len(count_variance))
        pull = jacobian.transposed_times(covariance.solve(jacobian.times(error) + noise))
        recovered = shared_variance * shared.transposed_times(loading * pull)
        error -= own_variance * pull + loading * shared.times(recovered)
        utility = np.zeros(network.arcs)
        utility[jacobian.responding] = -jacobian.theta * jacobian.time_changes(error)
        return _Draw(
            cells=error,
            productions=np.bincount(leaving, error, all_zones),
            attractions=np.bincount(arriving, error, all_zones),
            arcs=flow_changes(cells, estimate.equilibrium, linear.routes, trips, error, utility),
        )

    draws = int(np.clip(3e7 // (len(cells) + 5 * network.arcs + 10_000), 300, 2000))
    of_cells = np.zeros(len(cells))
    productions = np.zeros(all_zones)
    attractions = np.zeros(all_zones)
    flows = np.empty((network.arcs, draws))
    for first in range(0, draws, DRAWS_AT_ONCE):
        announce(0.9 + 0.04 * first / draws, "Working out standard errors")
        seeds = range(first, min(first + DRAWS_AT_ONCE, draws))
        for seed, drawn in zip(seeds, in_parallel(draw, seeds), strict=True):
            of_cells += drawn.cells**2 / draws
            productions += drawn.productions**2 / draws
            attractions += drawn.attractions**2 / draws
            flows[:, seed] = drawn.arcs / np.sqrt(draws)

    on_roads = task.observed.where(task.observed.on_roads).columns
    return StandardErrors(
        # A limit caps the error: no spread within a range exceeds half of it.
        cells=np.minimum(np.sqrt(of_cells), (cells.upper - cells.lower) / 2),
        productions=np.sqrt(productions).reshape(-1, cells.zones),
        attractions=np.sqrt(attractions).reshape(-1, cells.zones),
        arcs=np.linalg.norm(flows, axis=1),
        seen=seen_shares(cells, estimate.equilibrium, linear.routes, on_roads),
        next_sites=next_sites(task, estimate, weights, flows),
    )
