"""Why the matrix changed: the observations that moved each zone, sector pair and largest mover."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.cells import Cells
from ..estimator.gain import gains_of
from ..estimator.outcome import Outcome
from .before_after import BeforeAfter, ClassChange
from .matrix_change import largest_movers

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


class _Subjects(NamedTuple):
    """Sums of one class's cells."""

    kind: str
    origin: Array | str  # by sum: a zone's id or a sector's name, and blank for all
    destination: Array | str
    group: Array  # zones x zones: the sum that each cell is in, or one more than the last
    groups: int


def contributions_table(day: BeforeAfter, outcome: Outcome, counts: pd.DataFrame) -> pd.DataFrame:
    """For each sum that changed, rows whose `trips` add up to its `change`."""
    gains = gains_of(outcome)
    fitted = counts[~counts["held_out"]].filter(OF_AN_OBSERVATION).rename(columns=OF_AN_OBSERVATION)
    tables = []
    for change in day.changes:
        for subjects in _subjects_of(day, change):
            group = _by_cell(subjects, outcome.task.cells, change.number)
            parts = np.sum([gain.parts(group, subjects.groups) for gain in gains], axis=0)
            tables.append(_rows(_totals(subjects, change), parts[: len(fitted)], fitted))
    return pd.concat(tables, ignore_index=True)


def _subjects_of(day: BeforeAfter, change: ClassChange) -> Iterator[_Subjects]:
    zones = day.model.network.zones
    destination = np.arange(len(zones))
    origin = destination[:, None]
    shape = change.before.shape
    yield _Subjects("production", zones, "", np.broadcast_to(origin, shape), len(zones))
    yield _Subjects("attraction", "", zones, np.broadcast_to(destination, shape), len(zones))
    if sectors := day.sectors:
        size = len(sectors.names)
        pair = sectors.of_zone[origin] * size + sectors.of_zone[destination]
        ends = np.repeat(sectors.names, size), np.tile(sectors.names, size)
        yield _Subjects("sector pair", *ends, pair, size**2)
    movers = largest_movers(change.before, change.after, np.arange(len(zones)))
    if len(movers):
        mover = np.full(shape, len(movers), np.int32)
        mover[movers["origin"], movers["destination"]] = np.arange(len(movers))
        ends = zones[movers["origin"]], zones[movers["destination"]]
        yield _Subjects("cell", *ends, mover, len(movers))


def _by_cell(subjects: _Subjects, cells: Cells, user_class: int) -> Array:
    of_day = cells.day.cells.user_class[cells.day.pair] if cells.day else cells.user_class
    group = subjects.group[cells.origin, cells.destination]
    return np.where(of_day == user_class, group, subjects.groups).astype(np.int32)


def _totals(subjects: _Subjects, change: ClassChange) -> pd.DataFrame:
    def summed(matrix: Array) -> Array:
        return np.bincount(subjects.group.ravel(), matrix.ravel())[: subjects.groups]

    table = {
        "class": change.core,
        "subject": subjects.kind,
        "origin": subjects.origin,
        "destination": subjects.destination,
        "before": summed(change.before),
        "change": summed(change.after - change.before),
    }
    return pd.DataFrame(table).astype({"origin": str, "destination": str})


def _rows(totals: pd.DataFrame, parts: Array, observations: pd.DataFrame) -> pd.DataFrame:
    """`parts` is observations x sums."""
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
