"""What other weights on the counts would give, foretold from one linear model."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..support.arrays import Array
from ..support.runtime import announce
from ..weights.regularisation import regularised
from .cell_factors import Factors
from .estimate import Estimate, Task
from .iterated import Fit

CURVE = 0.25, 1, 2.5, 6, 16, 64, 256, 1024, 4096  # regularisations
NEAR_THE_PRIOR = 0.15  # of this run's change


@dataclass(frozen=True)
class Point:
    count_weight: float
    demand: Array
    misfit: Array  # each observation, less its modelled value
    cross_validated: Array  # likewise, without its station
    is_this_run: bool = False


def along_the_curve(task: Task, fit: Fit) -> Iterator[Point]:
    """The prior, this fit, and points on both sides of it."""
    curve = _Curve(task, fit)
    yield curve.prior
    yield curve.this_run
    present = fit.weights.regularisation
    looser = [point for point in CURVE if point > 1.5 * present]
    closer = [point for point in CURVE if point < present / 1.5]
    yield from curve.points(closer[::-1])
    for point in curve.points(looser):
        yield point
        if task.moved(point.demand) < NEAR_THE_PRIOR * task.moved(fit.estimate.demand):
            break


class _Curve:
    def __init__(self, task: Task, fit: Fit) -> None:
        self.task = task
        self.fit = fit
        self.linear = fit.linear.moved_to(fit.estimate)  # a limit may have scaled that back
        self.prior = Point(
            count_weight=0.0,
            demand=task.within_limits(task.cells.prior),
            misfit=fit.prior_misfit,
            cross_validated=fit.prior_misfit + task.seen_by_times,
        )
        self.this_run = Point(
            count_weight=1 / fit.weights.regularisation,
            demand=fit.estimate.demand,
            misfit=task.observed["count"] - fit.estimate.modelled,
            cross_validated=fit.cross_validated,
            is_this_run=True,
        )
        self._missed_at_prior = self.prior.misfit - self._linear_misfit(self.prior.demand)

    def points(self, regularisations: list[float]) -> Iterator[Point]:
        """Each starts from the last, since the shared factor is not linear in the errors."""
        linear = self.linear
        multipliers = self.fit.multipliers
        for regularisation in regularisations:
            announce(0.9, "Working out the trade-off")
            weights = regularised(self.fit.weights, regularisation, self.task.weigher)
            solution = linear.solve(weights, multipliers, precondition=None)
            multipliers = solution.multipliers
            estimate = self._foretold(solution.factors)
            linear = self.linear.moved_to(estimate)
            misfit = self.task.observed["count"] - estimate.modelled
            yield Point(
                count_weight=1 / regularisation,
                demand=estimate.demand,
                misfit=misfit,
                cross_validated=misfit + linear.left_out(weights, multipliers).more_misfit,
            )

    def _foretold(self, factors: Factors) -> Estimate:
        """Its traffic stays that of this run. What J misses is known at the prior, and like any
        error of a tangent it grows as a square on the way there."""
        task = self.task
        demand, shared_factor = task.demand_of(factors)
        missed = (1 - self._way_from_prior(demand)) ** 2 * self._missed_at_prior
        return replace(
            self.fit.estimate,
            factors=factors,
            shared_factor=shared_factor,
            equilibrium=replace(self.fit.estimate.equilibrium, demand=demand),
            modelled=task.observed["count"] - self._linear_misfit(demand) - missed,
        )

    def _linear_misfit(self, demand: Array) -> Array:
        return self.this_run.misfit - self.linear.jacobian.times(demand - self.this_run.demand)

    def _way_from_prior(self, demand: Array) -> float:
        """0 at the prior, and 1 from this run's change on."""
        whole_way = np.abs(self.this_run.demand - self.prior.demand).sum()
        return min(np.abs(demand - self.prior.demand).sum() / max(whole_way, 1e-300), 1.0)
