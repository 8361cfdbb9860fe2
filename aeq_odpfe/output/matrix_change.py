"""How the matrix changed, what fit that change bought, and which observations caused it.

Throughout, `before` and `after` are one class's prior and new matrix, as zones x zones.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.cells import Cells
from ..core.network import Model, Sectors, whole_day
from ..core.runtime import announce, stage, with_progress
from ..core.traffic import percent_change, percent_rmse, regression
from ..estimator.approach import Adjusted, Approach
from ..estimator.gain import gains_of
from ..estimator.outcome import Outcome
from .before_after import STAGES, BeforeAfter, ClassChange
from .criteria import TAG_REGRESSION, TAG_WITHIN

DIALS = 0.0, 0.3, 0.6, 1.0, 3.0, 12.0
# The columns for TAG's limits on change, and the measures that each stands for.
TAG_GROUPS = {
    "tag_cells": ["cells"],
    "tag_trip_ends": ["productions", "attractions"],
    "tag_trip_length": ["mean trip length", "spread of trip length"],
}

MOST_NAMED = 5
SUBJECT = "class", "subject", "origin", "destination"  # the columns that tell the sums apart
OTHERS = "all other observations"
REMAINDER = "limits and remainder"
OF_AN_OBSERVATION = {
    "kind": "kind",
    "site": "site",
    "link_id": "link_id",
    "direction": "direction",
    "class": "counted_class",
    "period": "period",
    "source": "source",
    "count": "count",
    "before": "count_before",
}


def matrix_change(before: Array, after: Array, length: Array) -> pd.DataFrame:
    """Return a row for each of TAG's measures of change, with whether it is within TAG's figure.
    `length` has each pair's trip length, and NaN for the pairs that do not travel."""
    lines = {
        "cells": regression(*used_cells(before, after)),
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
        row = {"measure": measure, "before": old, "after": new}
        rows.append(row | {"percent": percent, "meets_tag": meets})
    return pd.DataFrame(rows)


def used_cells(before: Array, after: Array) -> tuple[Array, Array]:
    """Return the values before and after of the cells off the diagonal that have trips in either
    matrix. The other cells would flatter R². The matrices may be stacked by class."""
    is_used = ((before > 0) | (after > 0)) & ~np.eye(before.shape[-1], dtype=bool)
    return before[is_used], after[is_used]


def _totals(matrix: Array, length: Array) -> dict[str, float]:
    """Return a matrix's total, and the mean and standard deviation of its trips' lengths."""
    travels = ~np.isnan(length)
    share = matrix[travels] / (matrix[travels].sum() or np.nan)
    mean = share @ length[travels]
    return {
        "total trips": matrix.sum(),
        "mean trip length": mean,
        "spread of trip length": np.sqrt(share @ (length[travels] - mean) ** 2),
    }


def trip_length_matrices(model: Model, cells: Cells) -> list[Array]:
    """Return each class's trip lengths as zones x zones, with NaN for pairs that do not travel."""
    return cells.place(cells.length, [np.full(prior.shape, np.nan) for prior in model.priors])


def sector_change(before: Array, after: Array, sectors: Sectors) -> pd.DataFrame:
    """Return the trips between each pair of sectors, and whether they changed by TAG's 5% at
    most."""
    pair, origin, destination = _sector_pairs(sectors)
    old = np.bincount(pair.ravel(), before.ravel(), len(origin))
    new = np.bincount(pair.ravel(), after.ravel(), len(origin))
    table = pd.DataFrame({"from_sector": origin, "to_sector": destination})
    table = table.assign(before=old, after=new, percent=percent_change(old, new))
    return table.assign(meets_tag=np.abs(new - old) <= TAG_WITHIN / 100 * old)


def _sector_pairs(sectors: Sectors) -> tuple[Array, Array, Array]:
    """Return the number of each cell's pair of sectors, as zones x zones, and the names of each
    pair's origin and destination."""
    size = len(sectors.names)
    pair = sectors.of_zone[:, None] * size + sectors.of_zone
    return pair, np.repeat(sectors.names, size), np.tile(sectors.names, size)


def trip_end_change(before: Array, after: Array, zones: Array) -> pd.DataFrame:
    """Return each zone's production and attraction, before and after."""
    table = pd.DataFrame({"zone": zones})
    for end, axis in ("production", 1), ("attraction", 0):
        table[f"{end}_before"] = before.sum(axis)
        table[f"{end}_after"] = after.sum(axis)
    table["change"] = (after - before).sum(axis=1) + (after - before).sum(axis=0)
    table["percent"] = percent_change(before.sum(1) + before.sum(0), after.sum(1) + after.sum(0))
    return table


def largest_movers(before: Array, after: Array, zones: Array, most: int = 15) -> pd.DataFrame:
    """Return the cells that changed by the most trips, the largest change first."""
    moved = np.abs(after - before).ravel()
    top = np.argpartition(-moved, min(most, len(moved) - 1))[:most]
    top = top[np.argsort(-moved[top], kind="stable")]
    pairs = np.unravel_index(top[moved[top] > 0], before.shape)
    table = pd.DataFrame({"origin": zones[pairs[0]], "destination": zones[pairs[1]]})
    old, new = before[pairs], after[pairs]
    return table.assign(before=old, after=new, change=new - old)


@stage("trade-off")
def trade_off_table(
    approach: Approach, this_run: Adjusted, pair: BeforeAfter, fitted: pd.DataFrame
) -> pd.DataFrame:
    """Return the curve of fit against change, with a row for the prior, one for this run, and some
    for other weights on the counts. Each of those others takes one round from its neighbour, where
    a real run takes four.

    The prior and this run have the figures of the summary, which are of the `fitted` counts.
    """
    announce(0.9, "Tracing the fit against the change")
    before, after = (percent_rmse(fitted[each], fitted["count"]) for each in STAGES)
    rows = [
        _point_of_trade_off(approach, this_run, pair) | {"percent_rmse": after, "this_run": True}
    ]
    dials = [dial for dial in DIALS if not dial or not 1 / 1.2 < this_run.dial / dial < 1.2]
    lower = [dial for dial in dials if dial <= this_run.dial]
    for outwards in with_progress([lower[::-1], dials[len(lower) :]]):
        adjusted = this_run
        for dial in with_progress(outwards):
            adjusted = approach.roughly_at(dial, near=adjusted)
            rows.append(_point_of_trade_off(approach, adjusted, pair) | {"this_run": False})
    curve = pd.DataFrame(rows).sort_values("moved", kind="stable", ignore_index=True)
    if pair.after.time_factor is None:
        is_prior = (curve["moved"] == 0) & ~curve["this_run"]
        curve.loc[is_prior, ["percent_rmse", "percent_rmse_cross_validated"]] = before
    return curve


def _point_of_trade_off(
    approach: Approach, adjusted: Adjusted, pair: BeforeAfter
) -> dict[str, float]:
    """Return one matrix's fit to the counts, and how far it is from the prior. With periods, that
    is the matrix of the whole day, as in the summary. Trip lengths are those of the `pair`, as in
    the tables, since calibrated times give other routes."""
    task, estimate = approach.task, adjusted.estimate
    judged = task.observed.headline
    count = task.observed["count"][judged]
    misses = approach.cross_validated(estimate.traffic)[judged]
    model, cells, demand = pair.model, pair.cells, estimate.demand
    if day := cells.day:
        model, cells, demand = whole_day(model), day.cells, np.bincount(day.pair, demand)
    return {
        "moved": np.abs(demand - cells.prior).sum() / (model.estimated_trips or np.inf),
        "percent_rmse": percent_rmse(estimate.modelled[judged], count),
        "percent_rmse_cross_validated": percent_rmse(count - misses, count),
        "count_weight": adjusted.dial,
        **_tag_allowance_used(model, cells, demand),
    }


def _tag_allowance_used(model: Model, cells: Cells, demand: Array) -> dict[str, float]:
    """Return how much of each of TAG's allowances for change a matrix uses, where 1 is all of it.
    Each figure is that of the class that uses most."""
    matrices = cells.place(demand, model.priors)
    lengths = trip_length_matrices(model, cells)
    changes = pd.concat(
        matrix_change(users.prior, matrix, length)
        for users, matrix, length in zip(model.classes, matrices, lengths, strict=True)
        if not users.background
    ).set_index("measure")
    used = changes["percent"].abs() / TAG_WITHIN
    for measure, limit in TAG_REGRESSION.items():
        lines = changes.loc[[measure]]
        of_slope = (lines["slope"] - 1).abs() / limit.slope_within
        of_r2 = np.sqrt((1 - lines["r2"]).clip(0) / (1 - limit.least_r2))
        used[measure] = np.fmax(of_slope, of_r2).max()
    return {column: used[measures].max() for column, measures in TAG_GROUPS.items()}


def contributions_table(day: BeforeAfter, outcome: Outcome, counts: pd.DataFrame) -> pd.DataFrame:
    """Return the observations that moved each zone, sector pair and largest mover.

    Each sum of cells that changed has rows whose `trips` add up to its `change`. `day` has the
    matrices of the whole day, and `counts` is the table of counts.
    """
    gains = gains_of(outcome)
    fitted = counts[~counts["held_out"]].filter(OF_AN_OBSERVATION).rename(columns=OF_AN_OBSERVATION)
    cells = outcome.task.cells
    class_of_day = cells.day.cells.user_class[cells.day.pair] if cells.day else cells.user_class
    tables = []
    for change in day.changes:
        for sums, sum_of_pair in _sums_of_cells(day, change):
            sum_of_cell = sum_of_pair[cells.origin, cells.destination].astype(np.int32)
            sum_of_cell[class_of_day != change.number] = len(sums)
            parts = np.sum([gain.parts(sum_of_cell, len(sums)) for gain in gains], axis=0)
            for name, trips in ("before", change.before), ("change", change.after - change.before):
                sums[name] = np.bincount(sum_of_pair.ravel(), trips.ravel())[: len(sums)]
            tables.append(_contribution_rows(sums, parts[: len(fitted)], fitted))
    return pd.concat(tables, ignore_index=True)


def _sums_of_cells(day: BeforeAfter, change: ClassChange) -> Iterator[tuple[pd.DataFrame, Array]]:
    """Yield the productions, attractions, sector pairs and largest movers of one class.

    Each kind is a table with a row for each sum, and zones x zones with the row that each cell adds
    to. A cell that adds to none has the number of rows there.
    """

    def named(subject: str, origin: Array | str, destination: Array | str) -> pd.DataFrame:
        names = change.core, subject, origin, destination
        return pd.DataFrame(dict(zip(SUBJECT, names, strict=True))).astype(str)

    zones = day.model.network.zones
    origin, destination = np.broadcast_arrays(*np.indices(change.before.shape, sparse=True))
    yield named("production", zones, ""), origin
    yield named("attraction", "", zones), destination
    if day.sectors:
        pair, from_sector, to_sector = _sector_pairs(day.sectors)
        yield named("sector pair", from_sector, to_sector), pair
    if len(movers := largest_movers(change.before, change.after, np.arange(len(zones)))):
        mover = np.full(origin.shape, len(movers), np.int32)
        mover[movers["origin"], movers["destination"]] = np.arange(len(movers))
        yield named("cell", zones[movers["origin"]], zones[movers["destination"]]), mover


def _contribution_rows(
    totals: pd.DataFrame, parts: Array, observations: pd.DataFrame
) -> pd.DataFrame:
    """Return rows that split each changed sum among the observations that did most, all the other
    observations, and a remainder. `parts` is observations x sums, in trips."""
    largest = np.argsort(-np.abs(parts), axis=0, kind="stable")[:MOST_NAMED]
    named = np.take_along_axis(parts, largest, axis=0)
    of_all = parts.sum(axis=0)
    by_rank = [
        observations.iloc[which].reset_index(drop=True).assign(trips=trips)
        for which, trips in zip(largest, named, strict=True)
    ]
    by_rank.append(pd.DataFrame({"site": OTHERS, "trips": of_all - named.sum(axis=0)}))
    by_rank.append(pd.DataFrame({"site": REMAINDER, "trips": totals["change"] - of_all}))
    has_changed = totals["change"].abs() > 1e-6 * totals["before"]
    rows = totals[has_changed].join(pd.concat(by_rank).sort_index(kind="stable"))
    return rows.assign(share=rows["trips"] / rows["change"])
