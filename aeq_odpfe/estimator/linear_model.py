"""One round's GLS problem: the assignment, linearised about the present matrix."""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..core.arrays import Array, ramp
from ..core.limits import LARGE_BLOCK, SMALL_BLOCK
from ..core.observations import Observations
from ..core.runtime import release_memory, stage
from ..routes.cost_identical_paths import cost_identical_routes
from ..routes.jacobian import Jacobian, PeriodJacobian
from .dual import DualOptimum, DualProblem, Preconditioner, newton_step, solve_dual
from .misfit_covariance import Block, MisfitCovariance, ProjectedErrors, blocks_of, projected_errors
from .route_errors import RouteErrors
from .task import CellResponse, Estimate, Factors, SharedFactor, Task
from .weights import OF_EACH_PERIOD, Weights

FAR_FROM_LINEAR = 9.0, 25.0  # the mean square of what the linear model misses, in standard errors


@dataclass(frozen=True)
class RoundOptimum:
    """The optimum of one round, with what the next round can start from."""

    factors: Factors
    multipliers: Array
    precondition: Preconditioner | None
    converged: bool


@dataclass(frozen=True)
class LeftOut:
    """What an estimate without its station would give at each observation."""

    more_misfit: Array  # how much more the matrix would miss it
    route_error: Array


def without_idle(
    observed: Observations, modelled: Array, count_variance: Array, binding: Array | bool
) -> Array:
    """Return the observations' variances, made vast for the bounds that do not bind, so that those
    have no weight."""
    is_idle = (observed["sign"] != 0) & ~np.asarray(binding)
    vast = 1e12 * (count_variance + observed["count"] ** 2 + modelled**2)
    return np.where(is_idle, vast, count_variance)


class LinearModel:
    """The assignment as a straight line through the present matrix: modelled(q) ≈ modelled + J (q -
    demand).

    It also gives K = J S Jᵀ + T, the covariance of the prior's misfit, for the covariances S of the
    prior and T of the observations.
    """

    def __init__(
        self,
        task: Task,
        estimate: Estimate,
        sensitivity: float,
        route_errors: RouteErrors | None = None,
        most_rows: float | None = None,
    ) -> None:
        """Linearise about the estimate. `most_rows` limits the distinct observations in one block
        of K."""
        release_memory()
        self.task = task
        self.estimate = estimate
        self.route_errors = route_errors
        routes = cost_identical_routes(task.cells, estimate.equilibrium)
        given = task.model, task.cells, task.observed, estimate.equilibrium, routes
        if task.cells.day:
            of_each_period = OF_EACH_PERIOD if task.weigher.stated_variance is None else 1.0
            self.jacobian: Jacobian = PeriodJacobian(*given, sensitivity, of_each_period)
        else:
            self.jacobian = Jacobian(*given, sensitivity)
        self.sample_levels = task.observed.free_levels(estimate.modelled)
        self.blocks = self._blocks_of(most_rows or LARGE_BLOCK)
        self._is_small = sum(len(block.distinct) for block in self.blocks) <= SMALL_BLOCK

    def in_one_block(self, sensitivity: float) -> "LinearModel":
        """Return this model, or if it takes K in several blocks a like one that has all of K."""
        if len(self.blocks) == 1:
            return self
        return LinearModel(self.task, self.estimate, sensitivity, self.route_errors, np.inf)

    def moved_to(self, estimate: Estimate) -> "LinearModel":
        """Return this model about another estimate, with the same J and the same shared errors in
        K."""
        moved = copy(self)
        moved.estimate = estimate
        return moved

    @stage("linearise")
    def _blocks_of(self, most_rows: float) -> list[Block]:
        routes = self.route_errors
        any_error = routes.at_counts(routes.drawn(np.random.default_rng(0))) if routes else 0.0
        any_error += self.sample_levels @ np.sqrt(2 + np.arange(self.sample_levels.shape[1]))
        station = self.task.weigher.station
        return blocks_of(self.jacobian, self.task.cells, station, most_rows, any_error)

    @stage("weights")
    def _projected_on(self, blocks: list[Block], is_small: bool) -> list[ProjectedErrors]:
        """Return on each block the terms of K that come from the shared errors and the routes'
        errors."""
        loading = self.estimate.shared_factor.slope
        projected = projected_errors(blocks, self.task.weigher.shared, loading, is_small)
        if not (routes := self.route_errors):
            return projected
        return [
            terms | routes.projected_on(block, is_small)
            for terms, block in zip(projected, blocks, strict=True)
        ]

    @cached_property
    def _projected(self) -> list[ProjectedErrors]:
        return self._projected_on(self.blocks, self._is_small)

    @property
    def prior_misfit(self) -> Array:
        """Return the observations, less what this linear model gives for the prior."""
        cells = self.task.cells
        estimate = self.estimate
        cell_change = estimate.demand - (cells.prior - cells.size + estimate.shared_factor.trips)
        misfit = self.task.observed["count"] - estimate.modelled
        shared_change = self._change_by(estimate.factors.shared_errors)
        return misfit + self.jacobian.times(cell_change + shared_change)

    def weigh(self, last: Weights | None, steps: int, judges_routes: bool) -> Weights:
        """Return the weights after these steps of the likelihood, which go on from the `last`
        weights."""
        if self._is_small:
            blocks = self.blocks
            projected = self._projected
        else:
            blocks = self._blocks_of(SMALL_BLOCK)
            projected = self._projected_on(blocks, is_small=True)
        return self.task.weigher.weigh(
            blocks=blocks,
            projected=projected,
            route_errors=self.route_errors,
            sample_levels=self.sample_levels,
            trips=self.estimate.shared_factor.trips,
            modelled=self.estimate.modelled,
            misfit=self.prior_misfit,
            last=last,
            steps=steps,
            judges_routes=judges_routes,
        )

    def covariances(
        self, weights: Weights, count_variance: Array, cell_variance: Array | None = None
    ) -> list[MisfitCovariance]:
        """Return K on each block. `cell_variance` is by cell, and stands in for that of the
        weights."""
        if cell_variance is None:
            cell_variance = weights.cell_variance(
                self.estimate.shared_factor.trips, self.task.cells
            )
        return [
            MisfitCovariance(block, self.signal(cell_variance, number, weights), count_variance)
            for number, block in enumerate(self.blocks)
        ]

    def signal(self, cell_variance: Array, number: int, weights: Weights | None = None) -> Array:
        """Return K without the diagonal of T, on the block of that number. The errors that cells
        share, and those of the routes, are those of the `weights`."""
        signal = self.blocks[number].project(cell_variance)
        if weights:
            routes = weights.route_errors
            sizes = weights.shared_sizes | (routes.sizes if routes else {})
            if any(sizes.values()):
                self._projected[number].add_to(signal, sizes)
        if self.sample_levels.size:
            levels = self.sample_levels[self.blocks[number].distinct]
            signal += levels @ levels.T
        return signal

    def _shared_misfit(self, weights: Weights, multipliers: Array) -> Array:
        """Return the part of each observation's misfit that the routes' errors and the samples'
        levels take up."""
        of_levels = self.sample_levels @ (multipliers @ self.sample_levels)
        return weights.route_error(multipliers) + of_levels

    def without_bounds(self, weights: Weights, binding: Array | bool = False) -> Array:
        """Return the observations' variances, with no weight on any bound but those that are
        `binding`."""
        modelled = self.estimate.modelled
        return without_idle(self.task.observed, modelled, weights.count_variance, binding)

    @stage("weights")
    def left_out(self, weights: Weights, multipliers: Array) -> LeftOut:
        """Return what each observation would be predicted as without its station. The cells are
        taken to respond in a straight line from the optimum, which has these multipliers."""
        observed = self.task.observed
        respond = CellResponse.of(self.task.cells, weights, self.estimate.shared_factor.trips)
        variance = respond.typical_slope(self.jacobian.transposed_times(multipliers))
        route_error = weights.route_error(multipliers) + np.zeros(len(observed))
        binding = multipliers * observed["sign"] < 0
        errors = np.empty(len(observed))
        of_station = np.zeros(len(observed))
        covariances = self.covariances(weights, self.without_bounds(weights, binding), variance)
        for number, covariance in enumerate(covariances):
            rows = covariance.observations
            station = self.task.weigher.station[rows]
            errors[rows], _ = covariance.leave_stations_out(multipliers[rows], station)
            if weights.route_errors:
                of_routes = np.zeros(covariance.row_inverse.shape)
                self._projected[number].add_to(of_routes, weights.route_errors.sizes)
                of_station[rows] = covariance.station_effect(of_routes, errors[rows], station)
        of_matrix = errors - weights.count_variance * multipliers - of_station
        return LeftOut(
            more_misfit=of_matrix,
            route_error=route_error - of_station,
        )

    @stage("solve")
    def solve(
        self, weights: Weights, multipliers: Array, precondition: Preconditioner | None
    ) -> RoundOptimum:
        """Return the factors that are best by this linear model. `multipliers` and `precondition`
        are the last round's, and only speed the search."""
        cells = self.task.cells
        estimate = self.estimate
        shared_change = self._change_by(estimate.factors.shared_errors)
        linear_demand = estimate.demand + shared_change
        trips = estimate.shared_factor.trips
        optimum = self._optimum(weights, trips, linear_demand, multipliers, precondition)
        if not optimum.converged and self._fits_worse(weights, optimum):
            return RoundOptimum(
                factors=estimate.factors,
                multipliers=multipliers,
                precondition=None,
                converged=False,
            )
        errors = self._shared_errors(weights, optimum.gradient)
        cell_factors = estimate.shared_factor.specific_factors(cells, optimum.demand)

        # The shared factor is not linear in the errors. Where firm evidence makes that matter,
        # the cells' specific factors make up the difference.
        if errors.any():
            shared_factor = SharedFactor.of(cells, self.task.weigher.shared, errors)
            predicted = optimum.demand + self._change_by(errors) - shared_change
            missed = self.jacobian.times(shared_factor.demand(cells, cell_factors) - predicted)
            nonlinearity = np.mean(missed**2 / weights.count_variance)
            if need := float(ramp(nonlinearity, *FAR_FROM_LINEAR)):
                unshared = replace(weights, shared_sizes=dict.fromkeys(weights.shared_sizes, 0.0))
                exact = self._optimum(
                    unshared, shared_factor.trips, estimate.demand, optimum.multipliers
                )
                if exact.converged:
                    cell_factors += need * (
                        shared_factor.specific_factors(cells, exact.demand) - cell_factors
                    )
        return RoundOptimum(
            factors=Factors(shared_errors=errors, specific=cell_factors),
            multipliers=optimum.multipliers,
            precondition=optimum.precondition,
            converged=optimum.converged,
        )

    def _fits_worse(self, weights: Weights, optimum: DualOptimum) -> bool:
        """Return whether an unconverged solution fits the counts worse than the present matrix."""
        variance = self.without_bounds(weights)
        now = self.task.observed["count"] - self.estimate.modelled
        now = now - self._shared_misfit(weights, optimum.multipliers)
        then = optimum.residual + weights.count_variance * optimum.multipliers
        return bool(np.sum(then**2 / variance) > np.sum(now**2 / variance))

    def _shared_errors(self, weights: Weights, gradient: Array) -> Array:
        """Return the likeliest shared errors, given each cell's gradient of the fit."""
        shared = self.task.weigher.shared
        variance = shared.by_column(weights.shared_sizes) ** 2
        if not variance.any():
            return variance
        return variance * shared.transposed_times(self.estimate.shared_factor.slope * gradient)

    def _change_by(self, errors: Array) -> Array | float:
        """Return the trips that these shared errors would add to each cell, if their effect were
        linear."""
        if not errors.any():
            return 0.0
        return self.estimate.shared_factor.slope * self.task.weigher.shared.times(errors)

    def _optimum(
        self,
        weights: Weights,
        trips: Array,
        demand: Array,
        guess: Array,
        precondition: Preconditioner | None = None,
    ) -> DualOptimum:
        """Solve the round's GLS problem. `trips` are what the specific factors multiply. `demand`
        is the present matrix, with the change by the shared errors if those are to be found anew.
        """
        observed = self.task.observed
        problem = DualProblem(
            counts=observed["count"] - self.estimate.modelled + self.jacobian.times(demand),
            count_variance=weights.count_variance,
            sign=observed["sign"],
            route_error=partial(self._shared_misfit, weights),
            times=self.jacobian.times,
            transposed_times=self.jacobian.transposed_times,
            respond=CellResponse.of(self.task.cells, weights, trips),
            shared_change=lambda gradient: self._change_by(self._shared_errors(weights, gradient)),
            preconditioner=partial(self._preconditioner, weights),
        )
        return solve_dual(problem, guess, precondition)

    def _preconditioner(self, weights: Weights, slope: Array) -> Preconditioner:
        """Return an approximate inverse of K, for cells that have this slope by their gradient."""
        return newton_step(
            blocks=self.blocks,
            signal_of=partial(self.signal, slope, weights=weights),
            count_variance=weights.count_variance,
            sign=self.task.observed["sign"],
        )
