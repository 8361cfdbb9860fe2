"""The table of fit against change."""

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.runtime import announce, stage, with_progress
from ..core.traffic import percent_rmse
from ..estimator.approach import Adjusted, Approach
from ..estimator.task import Task
from .criteria import TAG_REGRESSION, TAG_WITHIN
from .matrix_change import matrix_change, trip_length_matrices

DIALS = 0.0, 0.25, 0.5, 0.75, 1.0, 3.0, 12.0
# The columns for TAG's limits on change, and the measures that each stands for.
TAG_GROUPS = {
    "tag_cells": ["cells"],
    "tag_trip_ends": ["productions", "attractions"],
    "tag_trip_length": ["mean trip length", "spread of trip length"],
}


@stage("trade-off")
def trade_off_table(approach: Approach, this_run: Adjusted) -> pd.DataFrame:
    """Return a row for the prior, one for this run, and some for other settings of the dial. Each
    of those takes one round from its neighbour, where a run takes four."""
    announce(0.9, "Tracing the fit against the change")
    rows = [_row(approach, this_run) | {"this_run": True}]
    dials = [dial for dial in DIALS if not dial or not 1 / 1.2 < this_run.dial / dial < 1.2]
    lower = [dial for dial in dials if dial <= this_run.dial]
    for outwards in with_progress([lower[::-1], dials[len(lower) :]]):
        adjusted = this_run
        for dial in with_progress(outwards):
            adjusted = approach.roughly_at(dial, near=adjusted)
            rows.append(_row(approach, adjusted) | {"this_run": False})
    return pd.DataFrame(rows).sort_values("moved", kind="stable", ignore_index=True)


def _row(approach: Approach, adjusted: Adjusted) -> dict[str, float]:
    task, estimate = approach.task, adjusted.estimate
    judged = task.observed.headline
    count = task.observed["count"][judged]
    misses = approach.cross_validated(estimate.traffic)[judged]
    return {
        "moved": task.moved(estimate.demand),
        "percent_rmse": percent_rmse(estimate.modelled[judged], count),
        "percent_rmse_cross_validated": percent_rmse(count - misses, count),
        "count_weight": adjusted.dial,
        **_tag_allowance_used(task, estimate.demand),
    }


def _tag_allowance_used(task: Task, demand: Array) -> dict[str, float]:
    """1 is at the limit. Each figure grows about in step with the change, and is that of the
    class that uses most."""
    matrices = task.cells.place(demand, task.model.priors)
    lengths = trip_length_matrices(task.model, task.cells)
    changes = pd.concat(
        matrix_change(users.prior, matrix, length)
        for users, matrix, length in zip(task.model.classes, matrices, lengths, strict=True)
        if not users.background
    ).set_index("measure")
    used = changes["percent"].abs() / TAG_WITHIN
    for measure, limit in TAG_REGRESSION.items():
        lines = changes.loc[[measure]]
        of_slope = (lines["slope"] - 1).abs() / limit.slope_within
        of_r2 = np.sqrt((1 - lines["r2"]).clip(0) / (1 - limit.least_r2))
        used[measure] = np.fmax(of_slope, of_r2).max()
    return {column: used[measures].max() for column, measures in TAG_GROUPS.items()}


def tag_limits(table: pd.DataFrame) -> dict[str, float]:
    """For each of TAG's limits that the curve crosses, the share moved where it first does."""
    limits = {}
    for column in TAG_GROUPS:
        used = table[column].fillna(0).cummax()
        if used.max() > 1:
            limits[column] = float(np.interp(1, used, table["moved"]))
    return limits
