"""What either method hands back."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..model.observations import Observations
from ..model.traffic import Assigned
from ..paths.loading import loaded
from ..paths.pathset import PathBlock
from ..paths.route_shares import cost_identical_routes, count_paths
from ..support.arrays import Array
from ..weights.weights import Weights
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
    fit: Fit | None = None  # of the iterated method
    unlimited: Fit | None = None  # that, before --max-change or --target-rmse moved it
    best: Fit | None = None  # that, before calibrated times took up the routes' errors
    blocks: list[PathBlock] | None = None  # the decoupled method's paths, with their shares

    @property
    def rounds(self) -> pd.DataFrame:
        return self.fit.rounds_table() if self.fit else pd.DataFrame()


def outcome_of(
    task: Task, observations: Observations, before: Assigned, best: Fit, unlimited: Fit, fit: Fit
) -> Outcome:
    """Of the iterated method. `observations` include those held out."""
    estimate = fit.estimate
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
        objective=objective(task, fit.weights, estimate, fit.multipliers),
        details=details,
        in_solver=observations.modelled(estimate.traffic, estimate.demand),
        is_crossed=observations.plain_values(passing, one_each) != observations.offset,
        fit=fit,
        unlimited=unlimited,
        best=best,
    )
