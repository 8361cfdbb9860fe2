"""Tables of the change to the matrix. `before` and `after` are zones x zones.

The table of fit against change.
"""

from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.cells import Cells
from ..core.network import Model, Sectors
from ..core.runtime import announce, stage, with_progress
from ..core.traffic import percent_change, percent_rmse, regression
from ..estimator.approach import Adjusted, Approach
from ..estimator.task import Task
from .criteria import TAG_REGRESSION, TAG_WITHIN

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


def used_cells(before: Array, after: Array) -> tuple[Array, Array]:
    """The values of those off the diagonal with trips in either. The rest would flatter R².

    The matrices may be stacked by class.
    """
    is_used = ((before > 0) | (after > 0)) & ~np.eye(before.shape[-1], dtype=bool)
    return before[is_used], after[is_used]


def matrix_change(before: Array, after: Array, length: Array) -> pd.DataFrame:
    """TAG's measures, a row each. `length` is NaN for the pairs that do not travel."""
    used_before, used_after = used_cells(before, after)
    lines = {
        "cells": regression(used_before, used_after),
        "productions": regression(before.sum(axis=1), after.sum(axis=1)),
        "attractions": regression(before.sum(axis=0), after.sum(axis=0)),
    }
    rows: list[dict[str, Any]] = []
    for measure, line in lines.items():
        limit = TAG_REGRESSION[measure]
        is_within = abs(line.slope - 1) <= limit.slope_within and line.r2 > limit.least_r2
        rows.append({"measure": measure, **line._asdict(), "meets_tag": is_within})

    totals_after = _totals(after, length)
    for measure, old in _totals(before, length).items():
        new = totals_after[measure]
        percent = float(percent_change(old, new))
        meets = None if measure == "total trips" else abs(percent) <= TAG_WITHIN
        rows.append(
            {
                "measure": measure,
                "before": old,
                "after": new,
                "percent": percent,
                "meets_tag": meets,
            }
        )
    return pd.DataFrame(rows)


def _totals(matrix: Array, length: Array) -> dict[str, float]:
    travels = ~np.isnan(length)
    share = matrix[travels] / (matrix[travels].sum() or np.nan)
    mean = share @ length[travels]
    return {
        "total trips": matrix.sum(),
        "mean trip length": mean,
        "spread of trip length": np.sqrt(share @ (length[travels] - mean) ** 2),
    }


def trip_length_matrices(model: Model, cells: Cells) -> list[Array]:
    """For each class, as `matrix_change` takes it."""
    return cells.place(cells.length, [np.full(prior.shape, np.nan) for prior in model.priors])


def sector_change(before: Array, after: Array, sectors: Sectors) -> pd.DataFrame:
    size = len(sectors.names)
    pair = (sectors.of_zone[:, None] * size + sectors.of_zone).ravel()
    old = np.bincount(pair, before.ravel(), size**2)
    new = np.bincount(pair, after.ravel(), size**2)
    return pd.DataFrame(
        {
            "from_sector": np.repeat(sectors.names, size),
            "to_sector": np.tile(sectors.names, size),
            "before": old,
            "after": new,
            "percent": percent_change(old, new),
            "meets_tag": np.abs(new - old) <= TAG_WITHIN / 100 * old,
        }
    )


def trip_end_change(before: Array, after: Array, zones: Array) -> pd.DataFrame:
    table = pd.DataFrame({"zone": zones})
    for end, axis in ("production", 1), ("attraction", 0):
        table[f"{end}_before"] = before.sum(axis)
        table[f"{end}_after"] = after.sum(axis)
    table["change"] = (after - before).sum(axis=1) + (after - before).sum(axis=0)
    table["percent"] = percent_change(before.sum(1) + before.sum(0), after.sum(1) + after.sum(0))
    return table


def largest_movers(before: Array, after: Array, zones: Array, most: int = 15) -> pd.DataFrame:
    moved = np.abs(after - before).ravel()
    top = np.argpartition(-moved, min(most, len(moved) - 1))[:most]
    top = top[np.argsort(-moved[top], kind="stable")]
    pairs = np.unravel_index(top[moved[top] > 0], before.shape)
    return pd.DataFrame(
        {
            "origin": zones[pairs[0]],
            "destination": zones[pairs[1]],
            "before": before[pairs],
            "after": after[pairs],
            "change": after[pairs] - before[pairs],
        }
    )
