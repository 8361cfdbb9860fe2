"""The least squares problem of `approach.py`: its rows, its cells, and its solution."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, eye_array

from ..core.arrays import Array
from ..core.observations import Sums
from ..core.runtime import stage
from ..core.traffic import Traffic
from ..routes.cost_identical_paths import cost_identical_routes
from ..routes.equilibrium import Equilibrium
from ..routes.incidence import Incidence
from ..routes.loading import NO_TURNS
from ..solvers.dual import DualOptimum, DualProblem, Preconditioner, solve_dual
from ..weights.count_errors import mean_of_kind
from .cell_factors import CellResponse
from .estimate import Task
from .iterated import Fit
from .linear_model import LinearModel
from .newton_step import newton_step


class Counts:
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
        is_firm = (self._stated_std > 0) & self._is_pulled
        is_asked = true_trips.linear.jacobian.passing(is_firm).clip(0, 1)
        self.restraint = (1 - is_asked) * (cells.prior > 0) * np.isinf(cells.upper)

    def variance(self, looseness: float) -> Array:
        """Return T. With no `looseness`, a count is met within its stated error, whatever the
        routes do."""
        of_routes = self.of_a_vehicle * self._mean_of_kind
        of_routes *= np.where(self._stated_std > 0, looseness, 1)
        pulled = (self._stated_std**2 + of_routes) / self._weights.error_sizes.robust_weight
        return np.where(self._is_pulled, pulled, self._weights.count_variance)


def variance_of_a_trip(task: Task) -> Array:
    """Return it by cell, with a mean of 1. Unless it is stated, it is less in the large cells,
    which models know best."""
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
    network = task.model.network
    return network.is_road & task.model.is_open.any(axis=0) & ~task.observed.counted_arcs


class Roads(NamedTuple):
    """The uncounted roads, with all classes and periods added up."""

    arcs: Array
    expected: Array
    incidence: Incidence

    @classmethod
    def of(cls, task: Task, equilibrium: Equilibrium, expected: Traffic) -> "Roads":
        """Their P stays that of this equilibrium."""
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
class Problem:
    """The objective at one setting of the dial. Its rows are the observations, then the `roads`."""

    task: Task
    share: float  # of the way from the prior to the true trips
    start: Array  # the matrix there
    pull: float
    cell_variance: Array  # for each of a cell's trips
    threshold: float
    restraint: Array  # by cell
    roads: Roads | None
    target: Array
    variance: Array

    @cached_property
    def respond(self) -> CellResponse:
        cells = self.task.cells
        return CellResponse(
            cells=cells,
            trips=self.start - (cells.prior - cells.size),
            relative_variance=self.cell_variance,
            threshold=self.threshold,
            restraint=self.restraint,
        )

    def times(self, linear: LinearModel, change: Array) -> Array:
        on_roads = self.roads.incidence.times(change) if self.roads else np.empty(0)
        return np.r_[linear.jacobian.times(change), on_roads]

    def gradient(self, linear: LinearModel, multipliers: Array) -> Array:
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
        """It is Newton's step for the observations, while each road stands alone."""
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
