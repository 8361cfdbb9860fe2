"""What either method hands back."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.observations import Observations
from ..core.traffic import Assigned
from ..routes.cost_identical_paths import cost_identical_routes, count_paths
from ..routes.delta_and_m import PathBlock
from ..routes.loading import loaded
from .approach import Adjusted, Approach
from .iterated import Fit, objective
from .linear_model import LinearModel
from .task import Estimate, Task
from .weights import Weights


@dataclass(frozen=True)
class Outcome:
    """The new matrix, with what its method found out on the way. The tables of a result are made
    from it."""

    task: Task
    before: Assigned  # our own equilibrium of the prior, within its limits
    estimate: Estimate
    weights: Weights
    objective: float
    details: dict[str, Any]  # for the summary
    in_solver: Array  # the estimator's own value of every observation, held out or not
    is_crossed: Array  # whether any of its paths enters that observation
    # These three are of the iterated method.
    approach: Approach | None = None
    adjusted: Adjusted | None = None
    cross_validated: Array | None = None  # by fitted observation, its miss without its station
    blocks: list[PathBlock] | None = None  # the decoupled method's paths, with their shares

    @property
    def true_trips(self) -> Fit | None:
        """Return the iterated method's estimate of the true trips, or None for the decoupled
        method."""
        return self.approach.true_trips if self.approach else None

    @cached_property
    def linear(self) -> LinearModel:
        """Return the assignment as a straight line through the best estimate of the trips, on the
        times that those were estimated on."""
        if self.true_trips:
            return self.true_trips.linear
        return LinearModel(self.task, self.estimate, self.weights.route_sensitivity)

    @property
    def rounds(self) -> pd.DataFrame:
        return self.true_trips.rounds_table() if self.true_trips else pd.DataFrame()


def outcome_of(
    approach: Approach, adjusted: Adjusted, observations: Observations, before: Assigned
) -> Outcome:
    """Return the outcome of the iterated method. `observations` include those that are held out."""
    task, fit, estimate = approach.task, approach.true_trips, adjusted.estimate
    routes = cost_identical_routes(task.cells, estimate.equilibrium)
    one_each = np.ones(len(task.cells))
    passing = loaded(task.cells, estimate.equilibrium, routes, one_each, observations.turns)
    details = dict(
        paths=round(count_paths(task.cells, estimate.equilibrium, routes)),
        rounds=len(fit.rounds),
        converged=fit.converged,
        equilibrium_gap=estimate.equilibrium.gap,
    )
    return Outcome(
        task=task,
        before=before,
        estimate=estimate,
        weights=fit.weights,
        objective=objective(task, fit.weights, fit.estimate, fit.multipliers),
        details=details,
        in_solver=observations.modelled(estimate.traffic, estimate.demand),
        is_crossed=observations.plain_values(passing, one_each) != observations.offset,
        approach=approach,
        adjusted=adjusted,
        cross_validated=approach.cross_validated(estimate.traffic),
    )


def relative_errors_of_factors(outcome: Outcome) -> dict[str, float]:
    """Return the relative standard error of the expansion factor of each table that is a sample.
    The factor is one more unknown error, whose variance the misfit's covariance tells."""
    task = outcome.task
    if not task.observed.samples:
        return {}
    weights = outcome.weights
    linear = outcome.linear
    levels = np.array([outcome.estimate.modelled * of for of in task.observed.samples.values()])
    if are_free := bool(linear.sample_levels.size):
        levels = linear.sample_levels.T
    precision = np.zeros(len(levels))
    for covariance in linear.covariances(weights, linear.without_bounds(weights)):
        seen = np.array([of @ covariance.solve(of) for of in levels[:, covariance.observations]])
        precision += seen / (1 - seen).clip(1e-12) if are_free else seen
    errors = (1 + precision) ** -0.5
    return dict(zip(task.observed.samples, errors.tolist(), strict=True))
