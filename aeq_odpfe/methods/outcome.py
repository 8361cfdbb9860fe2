"""What either method hands back."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.observations import Observations
from ..core.traffic import Assigned
from ..routes.cost_identical_paths import cost_identical_routes, count_paths
from ..routes.delta_and_m import PathBlock
from ..routes.loading import loaded
from ..weights.weights import Weights
from .approach import Adjusted, Approach
from .estimate import Estimate, Task
from .iterated import Fit, objective


@dataclass(frozen=True)
class Outcome:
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
        return self.approach.true_trips if self.approach else None

    @property
    def rounds(self) -> pd.DataFrame:
        return self.true_trips.rounds_table() if self.true_trips else pd.DataFrame()


def outcome_of(
    approach: Approach, adjusted: Adjusted, observations: Observations, before: Assigned
) -> Outcome:
    """Return that of the iterated method. `observations` include those held out."""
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
