"""From the true trips t to the matrix that is saved, which goes some way towards the real traffic.

An assignment of even the true trips misses the counts x, as its routes are wrong. So the matrix q
moves on from t, and minimises

    pull⁻¹ Σ cells (q - t)² / t  +  Σ counts (y(q) - x)² / m  +  w Σ other roads (y(q) - e)² / m

Here y(q) is what its assignment gives, e is the expected flow, and m is the mean count. Cells
change by factors, as in `cell_factors.py`. The aim sets the pull and w, and a limit on fit or
change turns one dial along the same path.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.runtime import with_progress
from ..core.traffic import Traffic
from ..routes.equilibrium import Equilibrium, equilibrate
from .approach_problem import Counts, Problem, Roads, uncounted_roads, variance_of_a_trip
from .estimate import Estimate, Task
from .expected_flows import expected_traffic
from .iterated import Fit
from .linear_model import LinearModel

STEPS = 1.0, 0.7, 0.5, 0.35  # they fall, so that the rounds average out what the routes do
ROUGH_GAP = 10  # times the usual
LARGE_MISFIT = 0.36  # of the mean count; the routes of agencies' models leave 0.25 to 0.4


class Aim(NamedTuple):
    """How far the matrix goes where the routes are wrong. Where they are right, it stays at t."""

    start: float  # the share of the way from the prior to t at which it sets out
    pull: float
    other_roads: float  # w
    # A relative change well below this is all but dropped. The change then goes to the cells that
    # improve the fit most, so that fewer trips move, and those cells end further from the truth.
    threshold: float


BALANCED = Aim(start=1.0, pull=0.14, other_roads=0.6, threshold=0.0)
CLOSE_FIT = Aim(start=0.0, pull=5.0, other_roads=0.02, threshold=0.8)
AIMS = {"trips": BALANCED._replace(pull=0.0), "balanced": BALANCED, "counts": CLOSE_FIT}


@dataclass(frozen=True)
class Adjusted:
    """The matrix at one setting of the dial."""

    dial: float  # 0 for the prior, 1 for the aim's own matrix, and more for a closer fit
    estimate: Estimate
    multipliers: Array  # of the observations, and then of the other roads


class Approach:
    """The path from the prior, past the aim's own matrix, to the closest fit."""

    def __init__(
        self, task: Task, true_trips: Fit, expected: Traffic, aim: Aim, assigned: Estimate
    ) -> None:
        """`assigned` has the true trips on the link times of the `task`, which may be new ones."""
        self.task = task
        self.true_trips = true_trips
        self.expected = expected
        self.aim = aim
        self.assigned = assigned

    @classmethod
    def of(cls, task: Task, true_trips: Fit, aim: str) -> "Approach":
        expected = expected_traffic(task, true_trips)
        return cls(task, true_trips, expected, AIMS[aim], assigned=true_trips.estimate)

    def on_times_of(self, task: Task, near: Equilibrium) -> "Approach":
        """Return the same path for an assignment on other link times."""
        gap = self.assigned.equilibrium.target_gap
        equilibrium = equilibrate(task.model, task.cells, self.assigned.demand, near, gap)
        assigned = Estimate.at(task, equilibrium, self.assigned.factors.shared_errors)
        return Approach(task, self.true_trips, self.expected, self.aim, assigned)

    def at(self, dial: float) -> Adjusted:
        """Return the matrix at this setting of the dial."""
        return self._rounds(dial, self.assigned, STEPS)

    def roughly_at(self, dial: float, near: Adjusted) -> Adjusted:
        """Return about that matrix, by one round from that of a setting nearby."""
        gap = ROUGH_GAP * self.assigned.equilibrium.target_gap
        estimate = near.estimate
        start = replace(estimate, equilibrium=replace(estimate.equilibrium, target_gap=gap))
        return self._rounds(dial, start, steps=[1.0])

    def _rounds(self, dial: float, estimate: Estimate, steps: Sequence[float]) -> Adjusted:
        task = self.task
        problem = self.problem(dial)
        multipliers = np.zeros(len(problem.target))
        if not problem.pull:
            return Adjusted(dial, self._assigned(problem.start, estimate), multipliers)
        precondition = None
        for step in with_progress(steps):
            optimum = problem.solve(self.linearised(estimate), multipliers, precondition)
            multipliers, precondition = optimum.multipliers, optimum.precondition
            demand = estimate.demand + step * (optimum.demand - estimate.demand)
            estimate = self._assigned(task.within_limits(demand), estimate)
        return Adjusted(dial, estimate, multipliers)

    def linearised(self, estimate: Estimate) -> LinearModel:
        return LinearModel(self.task, estimate, self.true_trips.weights.route_sensitivity)

    def _assigned(self, demand: Array, near: Estimate) -> Estimate:
        if demand is near.demand:
            return near
        equilibrium = equilibrate(self.task.model, self.task.cells, demand, near.equilibrium)
        return Estimate.at(self.task, equilibrium, near.factors.shared_errors)

    def problem(self, dial: float) -> Problem:
        """Return the objective at this setting. Up to 1, the dial scales the start and the pull.
        Beyond that it adds to the pull, which on the other roads soon stays as it is."""
        aim = self.aim
        wrong_routes = self.true_trips.weights.wrong_routes
        counts = self._counts
        # The larger the routes' errors, the more harm a pull does. A close fit accepts that.
        caution = 1 if aim is CLOSE_FIT else np.hypot(1, (counts.misfit / LARGE_MISFIT) ** 2)
        strength = wrong_routes / caution
        usual_pull = max(aim.pull, BALANCED.pull)
        pull = strength * aim.pull * min(dial, 1) ** 2 + usual_pull * max(dial - 1, 0)
        pull_of_roads = aim.other_roads * min(pull, strength * usual_pull)

        target = counts.target
        variance = counts.variance(looseness=min(1, BALANCED.pull / (pull or 1)) ** 2)
        roads = self._other_roads if pull_of_roads else None
        if roads:
            of_a_road = counts.of_a_vehicle * counts.mean * pull / pull_of_roads
            target = np.r_[target, roads.expected]
            variance = np.r_[variance, np.full(len(roads.arcs), of_a_road)]
        share = min(dial, 1) * (1 - wrong_routes * (1 - aim.start))
        return Problem(
            task=self.task,
            share=share,
            start=self._start(share, level=min(dial, 1)),
            pull=pull,
            cell_variance=pull * counts.of_a_vehicle * variance_of_a_trip(self.task),
            threshold=aim.threshold * wrong_routes,
            restraint=min(1, CLOSE_FIT.pull / (pull or 1)) * counts.restraint,
            roads=roads,
            target=target,
            variance=variance,
        )

    @cached_property
    def _counts(self) -> Counts:
        return Counts(self.task, self.true_trips, self.assigned.modelled)

    @cached_property
    def _other_roads(self) -> Roads:
        return Roads.of(self.task, self.assigned.equilibrium, self.expected)

    def _start(self, share: float, level: float) -> Array:
        """Return the matrix at this `share` of the way from the prior to the true trips. No error
        of the routes makes one period high and another low, so counts by period set their levels,
        as far as `level` says."""
        task, true_trips = self.task, self.assigned.demand
        if share == 1:
            return true_trips
        prior = task.within_limits(task.cells.prior)
        start = prior + share * (true_trips - prior)
        if (task.observed["period"] != "").any():
            of_class = task.cells.user_class
            factor = np.bincount(of_class, true_trips) / np.bincount(of_class, prior).clip(1e-9)
            start += (level - share) * prior * (factor[of_class] - 1)
        return task.within_limits(start)

    def cross_validated(self, traffic: Traffic) -> Array:
        """Return by observation how far a matrix with this `traffic` would miss it, had its station
        been left out.

        That is known for the prior, the true trips and the expected flows. A station that is left
        out is like any uncounted road, so those roads show which blend of the three the matrix is,
        and how much it differs from any blend.
        """
        fit = self.true_trips
        observed = self.task.observed
        roads = uncounted_roads(self.task)
        if roads.sum() <= observed.at_sites.sum() / 4:  # too few to go by alone
            roads |= observed.counted_arcs

        def short_of_expected(other: Traffic) -> Array:
            return (self.expected.on_arcs - other.on_arcs).sum(axis=0)[roads]

        on_roads = np.c_[
            short_of_expected(fit.prior_traffic), short_of_expected(fit.estimate.traffic)
        ]
        blend = np.linalg.lstsq(on_roads, short_of_expected(traffic), rcond=1e-6)[0]
        unlike = short_of_expected(traffic) - on_roads @ blend

        of_expected = fit.cross_validated - fit.predicted_route_error
        at_counts = np.c_[fit.prior_misfit - of_expected, fit.predicted_route_error]
        misses = of_expected + at_counts @ blend
        judged = observed.headline
        more = np.sum(unlike**2) * np.sum(at_counts[judged] ** 2) / (np.sum(on_roads**2) or 1)
        return misses * np.sqrt(1 + more / (np.sum(misses[judged] ** 2) or 1))
