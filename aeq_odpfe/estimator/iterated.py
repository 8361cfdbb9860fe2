"""The estimate of the true trips: the GLS estimator in a loop with the equilibrium.

Each round linearises the assignment about the present matrix, solves the GLS problem towards the
original prior, and takes a step of a set length that way. There is no line search, so the result
moves smoothly with the inputs.
"""

from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd

from ..core.arrays import Array, ramp
from ..core.cells import Cells
from ..core.limits import require_room_for_loadings
from ..core.runtime import announce, release_memory
from ..core.traffic import Assigned, Traffic
from ..routes.equilibrium import Equilibrium
from .error_kinds import NETWORK
from .linear_model import LinearModel
from .route_errors import RouteErrors
from .task import Estimate, Factors, Task
from .weights import FIRST_SENSITIVITY, Weights

# Steps of the likelihood in the first rounds, after which the weights stand. The network is judged
# in the last of them alone: until the matrix is near, J's own error looks like the network's.
WEIGHING_STEPS = (4, 3, 3)
# Unless that error is above this in the second round. Real models then have 0.13 to 0.29, and
# right routes under 0.05. In the first round the two overlap.
SURELY_WRONG = 0.12
# The steps fade out as a round's change falls from one share of the whole change to the other.
STILL_MOVING = 0.05
SETTLED = 0.025
FADED = 0.01  # of a step: a round with no more than this would change next to nothing


@dataclass(frozen=True)
class Round:
    """One row of the table of rounds."""

    round: int
    objective_before: float
    objective: float
    step: float
    gap: float  # of the equilibrium
    moved: float  # the share of the trips that this round moved


@dataclass(frozen=True)
class Fit:
    """The estimate of the true trips, with all that its last round knew."""

    estimate: Estimate
    linear: LinearModel  # the last round's
    weights: Weights
    multipliers: Array
    cross_validated: Array  # each observation, less its prediction from all other stations
    predicted_route_error: Array  # at each observation, from all other stations
    prior_misfit: Array  # each observation, less its value at the prior
    prior_traffic: Traffic
    rounds: list[Round]
    converged: bool

    def rounds_table(self) -> pd.DataFrame:
        return pd.DataFrame(map(asdict, self.rounds))


def iterate(
    task: Task, max_rounds: int, rough: Equilibrium | None, spare_bytes: float
) -> tuple[Assigned, Fit]:
    """Estimate the true trips, choosing the weights on the way. Also return the prior's traffic.

    The first rounds take the routes to be right. If the counts show that they are not, the prior is
    loaded at random link times to learn how they err, and the rounds start again. The prior's
    equilibrium goes on from the `rough` one, if there is one.
    """
    announce(0.05, "Equilibrating the prior")
    none = Factors.none(task.cells, task.weigher.shared)
    rounds = _Rounds(task, Estimate.of(task, none, start=rough), route_errors=None)
    del rough  # its bushes take much room
    before = rounds.estimate.assigned
    if fit := rounds.run(max_rounds):
        return before, fit

    require_room_for_loadings(
        spare=spare_bytes,
        arcs=task.model.network.arcs * len(task.model.classes),
        zones=task.cells.zones,
        nodes=task.model.network.nodes * len(rounds.estimate.equilibrium.routings),
    )
    announce(0.25, "Loading the prior at random link times")
    prior = rounds.prior or Estimate.of(task, none, start=rounds.estimate.equilibrium)
    del rounds
    route_errors = RouteErrors.of(
        task.model, task.cells, task.observed, prior.equilibrium, prior.traffic
    )
    rounds = _Rounds(task, prior, route_errors)
    del prior
    fit = rounds.run(max_rounds)
    assert fit is not None
    return before, fit


class _Rounds:
    """The rounds of one attempt, and what each hands to the next."""

    def __init__(self, task: Task, prior: Estimate, route_errors: RouteErrors | None) -> None:
        self.task = task
        self.prior_misfit = task.observed["count"] - prior.modelled
        self.prior_traffic = prior.traffic
        self.prior: Estimate | None = prior  # until the second step, as it takes much room
        self.estimate = prior
        self.route_errors = route_errors
        self.weights: Weights | None = None
        self.multipliers = np.zeros(len(task.observed))

    def run(self, max_rounds: int) -> Fit | None:
        """Take rounds until the matrix has settled, and return the fit. Return None as soon as the
        routes turn out wrong, unless their errors are at hand."""
        task = self.task
        weighing_steps = WEIGHING_STEPS[:max_rounds]
        rounds: list[Round] = []
        fading = 1.0
        precondition = None
        while fading > FADED and len(rounds) < max_rounds:
            number = len(rounds) + 1
            start = 0.3 if self.route_errors else 0.1
            announce(0.5 - (0.5 - start) * 0.8 ** (number - 1), f"Round {number}")
            linear = None  # frees the old one first, as a large model has no room for two
            linear = self._linearised()
            if self.weights is None or number <= len(weighing_steps):
                self.weights = linear.weigh(
                    last=self.weights,
                    steps=weighing_steps[number - 1],
                    judges_routes=number == len(weighing_steps),
                )
                of_network = self.weights.error_sizes.sizes.get(NETWORK, 0.0)
                is_wrong = self.weights.wrong_routes or (number > 1 and of_network > SURELY_WRONG)
                if is_wrong and task.weigher.has_enough_stations and not self.route_errors:
                    return None
                if self.weights.wrong_routes:  # which lowers θ, and so changes J
                    linear = None
                    linear = self._linearised()
            weights = self.weights
            if number <= len(weighing_steps):
                precondition = None
            solution = linear.solve(weights, self.multipliers, precondition)
            precondition = solution.precondition
            self.multipliers = solution.multipliers

            # The steps fall, so the rounds average out what the routes do between them.
            step = fading / (1 + ((number - 1) / 4) ** 2)
            rounds.append(self._take_step(number, weights, solution.factors, step))
            is_solved = solution.converged
            del solution  # its factors take much room
            if number >= len(weighing_steps):
                in_all = _share_moved(task.cells, self.estimate.demand)
                fading *= float(ramp(rounds[-1].moved / (in_all + 1e-4), SETTLED, STILL_MOVING))
        assert linear is not None
        misfit = task.observed["count"] - self.estimate.modelled
        left_out = linear.left_out(weights, self.multipliers)
        return Fit(
            estimate=self.estimate,
            linear=linear.moved_to(self.estimate),  # which frees the estimate before
            weights=weights,
            multipliers=self.multipliers,
            cross_validated=misfit + left_out.more_misfit,
            predicted_route_error=left_out.route_error,
            prior_misfit=self.prior_misfit,
            prior_traffic=self.prior_traffic,
            rounds=rounds,
            converged=is_solved and fading <= FADED,
        )

    def _linearised(self) -> LinearModel:
        sensitivity = self.weights.route_sensitivity if self.weights else FIRST_SENSITIVITY
        return LinearModel(self.task, self.estimate, sensitivity, self.route_errors)

    def _take_step(self, number: int, weights: Weights, target: Factors, step: float) -> Round:
        """Move the matrix this share of the way to the target, and assign it."""
        task = self.task
        before = self.estimate
        self.prior = before if number == 1 and not self.route_errors else None
        factors = before.factors.towards(target, step)
        self.estimate = Estimate.of(task, factors, before.equilibrium)
        release_memory()
        moved = np.abs(self.estimate.demand - before.demand).sum() / task.cells.size.sum()
        return Round(
            round=number,
            objective_before=objective(task, weights, before, self.multipliers),
            objective=objective(task, weights, self.estimate, self.multipliers),
            step=step,
            gap=self.estimate.equilibrium.gap,
            moved=float(moved),
        )


def _share_moved(cells: Cells, demand: Array) -> float:
    return float(np.abs(demand - cells.prior).sum() / cells.size.sum())


def objective(task: Task, weights: Weights, estimate: Estimate, multipliers: Array) -> float:
    """Return the GLS objective ½ (x - y)ᵀ T⁻¹ (x - y) + ½ (q - q₀)ᵀ S⁻¹ (q - q₀).

    x holds the counts, y their modelled values, q the cells and q₀ the prior. It takes the
    estimate's own split of the change into shared errors and the cells' own, and the route errors
    of these multipliers.
    """
    cells = task.cells
    route_error = weights.route_error(multipliers)
    misfit = estimate.modelled + route_error - task.observed["count"]
    misfit[misfit * task.observed["sign"] < 0] = 0
    trips = estimate.shared_factor.trips
    change = weights.timing(trips, cells).unspread(
        estimate.demand - (cells.prior - cells.size + trips)
    )
    parts = [
        (misfit, weights.count_variance),
        (change, weights.cell_variance(trips, cells)),
        (estimate.factors.shared_errors, task.weigher.shared.by_column(weights.shared_sizes) ** 2),
    ]
    squares = sum(error @ (error / np.where(v > 0, v, np.inf)) for error, v in parts)
    return float(squares + np.sum(multipliers * route_error)) / 2
