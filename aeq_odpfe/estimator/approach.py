"""From the true trips t to the matrix that is saved, which goes some way towards the real traffic.

An assignment of even the true trips misses the counts x, as its routes are wrong. So the matrix q
moves on from t, and minimises

    pull⁻¹ Σ cells (q - t)² / t  +  Σ counts (y(q) - x)² / m  +  w Σ other roads (y(q) - e)² / m

Here y(q) is what its assignment gives, e is the expected flow, and m is the mean count. Cells
change by factors, as in `task.py`. The aim sets the pull and w, and a limit on fit or change turns
one dial along the same path.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, eye_array

from ..core.arrays import Array
from ..core.observations import Sums
from ..core.runtime import stage, with_progress
from ..core.traffic import Traffic
from ..routes.cost_identical_paths import cost_identical_routes
from ..routes.equilibrium import Equilibrium, equilibrate
from ..routes.incidence import Incidence
from ..routes.loading import NO_TURNS
from .dual import DualOptimum, DualProblem, Preconditioner, newton_step, solve_dual
from .error_kinds import mean_of_kind
from .expected_flows import expected_traffic
from .iterated import Fit
from .linear_model import LinearModel
from .task import CellResponse, Estimate, Task

STEPS = 1.0, 0.7, 0.5, 0.35  # they fall, so that the rounds average out what the routes do
ROUGH_GAP = 50  # times the usual
LARGE_MISFIT = 0.36  # of the mean count; the routes of agencies' models leave 0.25 to 0.4


class CountRows:
    """The observations as rows of the problem. Its arrays are by observation.

    Traffic counts pull the matrix towards them. What the true trips have taken from the other
    observations stays, as do their bounds. Variances are scaled to the misfit, so that a stated
    error weighs as it should.

    Attributes:
        misfit: The RMSE that the true trips leave on the trusted counts, over the `mean` count.
        of_a_vehicle: The variance of a count for each vehicle of the mean count of its kind.
        target: The value that each row should have.
        restraint: By cell, 1 unless something that the user stated may ask for a large factor.
    """

    def __init__(self, task: Task, true_trips: Fit, modelled: Array) -> None:
        observed, cells = task.observed, task.cells
        count = observed["count"]
        self._weights = true_trips.weights
        self._is_pulled = observed.at_sites | observed.headline
        self._mean_of_kind = mean_of_kind(observed, (count + modelled.clip(0)) / 2).clip(1e-3)
        is_judged = self._is_pulled & (observed["sign"] == 0)
        trusted = self._weights.error_sizes.robust_weight * is_judged + 1e-12
        squares = ((count - modelled) / self._mean_of_kind) ** 2
        self.misfit = float(np.sqrt(np.average(squares, weights=trusted))) + 1e-3
        self.mean = float(np.average(self._mean_of_kind, weights=self._is_pulled + 1e-12))
        self.of_a_vehicle = self.mean * self.misfit**2

        is_idle_bound = observed["sign"] * (modelled - count) < 0
        self.target = np.where(self._is_pulled | is_idle_bound, count, modelled)
        of_all = (task.weigher.settings.count_error or 0.0) * modelled
        self._stated_std = np.where(np.isnan(observed["std"]), of_all, observed["std"])
        # All rows get the routes' error of a mean count, so an older count's is scaled to that too.
        self._of_guess = observed["guess_error"] ** 2 * self._mean_of_kind / count.clip(1e-3)
        is_firm = (self._stated_std > 0) & self._is_pulled
        is_asked = true_trips.linear.jacobian.passing(is_firm).clip(0, 1)
        self.restraint = (1 - is_asked) * (cells.prior > 0) * np.isinf(cells.upper)

    def variance(self, looseness: float) -> Array:
        """Return the variance of each row. With no `looseness`, a count is met within its stated
        error, whatever the routes do."""
        of_routes = self.of_a_vehicle * self._mean_of_kind
        of_routes *= np.where(self._stated_std > 0, looseness, 1)
        of_counts = self._stated_std**2 + self._of_guess
        pulled = (of_counts + of_routes) / self._weights.error_sizes.robust_weight
        return np.where(self._is_pulled, pulled, self._weights.count_variance)


def variance_of_a_trip(task: Task) -> Array:
    """Return how freely each of a cell's trips may change, with a mean of 1. Unless the user has
    stated it, that is less in the large cells, which models know best."""
    cells = task.cells
    if task.weigher.stated_variance is None:
        pairs, pair = (cells.day.cells, cells.day.pair) if cells.day else (cells, slice(None))
        of_class = pairs.user_class
        mean_cell = np.bincount(of_class, pairs.size) / np.bincount(of_class).clip(1)
        shape = ((1 + pairs.size / mean_cell[of_class]) ** -0.5)[pair]
    else:
        shape = task.weigher.stated_variance / cells.size
    return shape / (np.average(shape, weights=cells.size) or 1)


def uncounted_roads(task: Task) -> Array:
    """Return by arc whether it is an open road without a count."""
    network = task.model.network
    return network.is_road & task.model.is_open.any(axis=0) & ~task.observed.counted_arcs


class RoadRows(NamedTuple):
    """The uncounted roads as rows of the problem, with all classes and periods added up."""

    arcs: Array
    expected: Array
    incidence: Incidence

    @classmethod
    def of(cls, task: Task, equilibrium: Equilibrium, expected: Traffic) -> "RoadRows":
        """Return the roads with their expected flows. The cells keep the routes of this equilibrium
        there."""
        classes = len(task.model.classes)
        arcs = np.flatnonzero(uncounted_roads(task))
        sums = Sums(
            on_arcs=[eye_array(task.model.network.arcs, format="csr")[arcs]] * classes,
            on_turns=[csr_array((len(arcs), 0))] * classes,
            turns=NO_TURNS,
            on_cells=csr_array((len(arcs), len(task.cells))),
        )
        routes = cost_identical_routes(task.cells, equilibrium)
        incidence = Incidence(task.cells, equilibrium, routes, sums, equilibrium.demand)
        return cls(arcs, expected.on_arcs.sum(axis=0)[arcs], incidence)


@dataclass(frozen=True)
class ApproachProblem:
    """The objective at one setting of the dial. Its rows are the observations, then the `roads`."""

    task: Task
    share: float  # of the way from the prior to the true trips
    start: Array  # the matrix there
    pull: float
    cell_variance: Array  # for each of a cell's trips
    threshold: float
    restraint: Array  # by cell
    roads: RoadRows | None
    target: Array
    variance: Array

    @cached_property
    def respond(self) -> CellResponse:
        """Return each cell's trips as a function of its gradient."""
        cells = self.task.cells
        return CellResponse(
            cells=cells,
            trips=self.start - (cells.prior - cells.size),
            relative_variance=self.cell_variance,
            threshold=self.threshold,
            restraint=self.restraint,
        )

    def times(self, linear: LinearModel, change: Array) -> Array:
        """Return what this change of the cells does to each row."""
        on_roads = self.roads.incidence.times(change) if self.roads else np.empty(0)
        return np.r_[linear.jacobian.times(change), on_roads]

    def gradient(self, linear: LinearModel, multipliers: Array) -> Array:
        """Return for each cell how fast more trips would improve the fit, given the rows'
        multipliers."""
        of_observed, of_roads = np.split(multipliers, [len(self.task.observed)])
        gradient = linear.jacobian.transposed_times(of_observed)
        if self.roads:
            gradient += self.roads.incidence.transposed_times(of_roads)
        return gradient

    @stage("solve")
    def solve(
        self, linear: LinearModel, guess: Array, precondition: Preconditioner | None
    ) -> DualOptimum:
        """Return the optimum, if the assignment were linear about the present matrix."""
        estimate = linear.estimate
        more = len(self.target) - len(self.task.observed)
        on_roads = estimate.traffic.on_arcs.sum(axis=0)[self.roads.arcs] if self.roads else []
        misfit = self.target - np.r_[estimate.modelled, on_roads]
        levels = np.pad(linear.sample_levels, ((0, more), (0, 0)))
        problem = DualProblem(
            counts=misfit + self.times(linear, estimate.demand),
            count_variance=self.variance,
            sign=np.pad(self.task.observed["sign"], (0, more)),
            route_error=lambda multipliers: levels @ (multipliers @ levels),
            times=lambda change: self.times(linear, change),
            transposed_times=lambda multipliers: self.gradient(linear, multipliers),
            respond=self.respond,
            shared_change=lambda _: 0.0,
            preconditioner=lambda slope: self._preconditioner(linear, slope),
        )
        return solve_dual(problem, guess, precondition)

    def _preconditioner(self, linear: LinearModel, slope: Array) -> Preconditioner:
        """Return a step that is Newton's for the observations, while each uncounted road stands
        alone."""
        rows = len(self.task.observed)
        # Below the threshold the slope is zero, which would mislead.
        slope = slope + 0.05 * self.cell_variance * self.start * self.task.cells.movable
        of_observed = newton_step(
            blocks=linear.blocks,
            signal_of=lambda number: linear.signal(slope, number),
            count_variance=self.variance[:rows],
            sign=self.task.observed["sign"],
        )
        diagonal = self.variance[rows:] + (self.roads.incidence.times(slope) if self.roads else 0)
        return lambda residual, multipliers: np.r_[
            of_observed(residual[:rows], multipliers[:rows]), residual[rows:] / diagonal
        ]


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
    """The path of matrices from the prior, past the aim's own matrix, to the closest fit."""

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
        """Return the path from the estimate of the true trips, for the aim of this name."""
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
        """Return about the matrix at this setting of the dial, by one round from that of a setting
        nearby."""
        gap = ROUGH_GAP * self.assigned.equilibrium.target_gap
        estimate = near.estimate
        start = replace(estimate, equilibrium=replace(estimate.equilibrium, target_gap=gap))
        return self._rounds(dial, start, steps=[1.0])

    def _rounds(self, dial: float, estimate: Estimate, steps: Sequence[float]) -> Adjusted:
        """Go on from the estimate towards this setting's optimum, with an equilibrium after each
        step."""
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
        """Return the assignment as a straight line through this estimate."""
        return LinearModel(self.task, estimate, self.true_trips.weights.route_sensitivity)

    def _assigned(self, demand: Array, near: Estimate) -> Estimate:
        if demand is near.demand:
            return near
        equilibrium = equilibrate(self.task.model, self.task.cells, demand, near.equilibrium)
        return Estimate.at(self.task, equilibrium, near.factors.shared_errors)

    def problem(self, dial: float) -> ApproachProblem:
        """Return the objective at this setting. Up to 1, the dial scales the start and the pull.
        Beyond that it adds to the pull, which on the other roads soon stays as it is."""
        aim = self.aim
        wrong_routes = self.true_trips.weights.wrong_routes
        counts = self._counts
        # The larger the routes' errors, the more harm a pull does. A close fit accepts that.
        caution = 1 if aim is CLOSE_FIT else np.hypot(1, (counts.misfit / LARGE_MISFIT) ** 2)
        strength = wrong_routes / caution
        if aim is not CLOSE_FIT:  # a weak prior has less to lose
            strength *= self.task.weigher.weakness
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
        return ApproachProblem(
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
    def _counts(self) -> CountRows:
        return CountRows(self.task, self.true_trips, self.assigned.modelled)

    @cached_property
    def _other_roads(self) -> RoadRows:
        return RoadRows.of(self.task, self.assigned.equilibrium, self.expected)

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
