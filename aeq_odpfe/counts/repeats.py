"""Merging the rows of one site, and scaling the counts."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..locating.compass import HEADINGS, MOVEMENTS
from ..settings.options import Settings
from ..support.arrays import Array
from ..support.errors import refusal
from ..tables.layers import GEOMETRY_X, GEOMETRY_Y
from ..tables.table import YES_NO, Table
from ..tables.values import as_number, as_word, header_key, with_plain_signs
from .columns import was_located
from .directions import DIRECTIONS
from .intervals import (
    Intervals,
    groups_of,
    warn_of_gaps,
    warn_of_repeated_times,
    warn_of_several_days,
)
from .subtotals import subtotals

# The columns in which the rows of one site agree. Coordinates count only where nothing else does.
NAMES_OF_SITE = (
    "link_id from_node via_node to_node from_link to_link node station origin destination "
    "from_sector to_sector from_station to_station"
)
KINDS_OF_COUNT = (
    "direction heading movement class period status units bound upper_bound_flag measurement_type "
    "from_direction to_direction"
)
COORDINATES = "lon", "lat", "x", "y", GEOMETRY_X, GEOMETRY_Y


class Merging(NamedTuple):
    how: str  # sum or mean
    parts: Array


def merge_repeats(table: Table, settings: Settings) -> None:
    """One row for each site, with the sum or the mean of its rows, or the mean of its days."""
    if not settings.repeats or "count" not in table or not len(table):
        return
    site, intervals, others = _sites_and_times(table, settings)
    if (is_total := subtotals(table, site, intervals, others)).any():
        table.skip(
            "stray_row",
            dict.fromkeys(np.flatnonzero(is_total).tolist(), "this row is a total of others"),
        )
        site, intervals, others = _sites_and_times(table, settings)
    if settings.repeats != "mean":
        warn_of_repeated_times(table, site, intervals, others)
        warn_of_gaps(table, site, intervals, is_asked=settings.zero_is_missing)
    if settings.repeats == "sum":
        warn_of_several_days(table, site, intervals)
        _sum_by_site(table, site)
        return
    if settings.repeats == "daily-mean":
        _sum_by_day(table, site, intervals)
    _skip_zeros(table, settings)  # only now, as a zero among the parts of a sum is no gap
    _merge(table, sites_of_rows(table, settings)[0], how="mean")


def _sites_and_times(
    table: Table, settings: Settings
) -> tuple[Array, Intervals, dict[int, tuple[Array, list[str]]]]:
    """Also returns the unread columns, coded."""
    others = {place: table.coded(place) for place in table.unread}
    return sites_of_rows(table, settings)[0], Intervals.of(table, others), others


def _sum_by_site(table: Table, site: Array) -> None:
    rows = _merge(table, site, how="sum")
    usual = Counter(rows.tolist()).most_common(1)[0][0]
    is_blank = table.is_blank("count")
    for row in np.flatnonzero((rows != usual) & ~is_blank).tolist():
        table.warn(
            row,
            "uneven_sum",
            f"this site sums {rows[row]} rows, where most sum {usual}. If the rows are "
            "intervals, check that none is missing or there twice.",
        )
    for row in np.flatnonzero(is_blank).tolist():
        table.warn(row, "blank_in_sum", "a count of this site is blank, so its sum is skipped.")
    table.drop(np.flatnonzero(is_blank).tolist(), "a count of its site is blank")


def _sum_by_day(table: Table, site: Array, intervals: Intervals) -> None:
    """Without the days that lack some of their site's usual rows."""
    if intervals.day is None:
        raise refusal(
            "dates_needed",
            f"--repeats daily-mean needs a column of dates, and {table.name} has none that we "
            "know. Call it date, or give --repeats sum with a --count-factor of 1 / the days.",
        )
    day = groups_of(site, intervals.day)
    site = site[np.unique(day, return_index=True)[1]]
    rows = _merge(table, day, how="sum")
    usual = pd.Series(rows).groupby(site).transform(lambda of_site: of_site.mode().max())
    is_short = (rows < usual.to_numpy()) | table.is_blank("count")
    reason = "this day lacks some of its site's counts"
    table.skip("short_day", dict.fromkeys(np.flatnonzero(is_short).tolist(), reason))


def _merge(table: Table, group: Array, how: str) -> Array:
    """Leave one row for each group, and return how many each had. A sum with a blank is blank."""
    counts = table.numbers("count")
    is_known = ~np.isnan(counts)
    rows = np.bincount(group)
    known_rows = np.bincount(group, is_known)
    total = np.bincount(group, np.nan_to_num(counts))
    std = np.sqrt(np.bincount(group[is_known], table.numbers("std")[is_known] ** 2, len(rows)))
    is_held_out = np.bincount(group, table.choice("hold_out", YES_NO, "yes or no") == 1) > 0

    members = np.split(np.argsort(group, kind="stable"), np.cumsum(rows))[:-1]
    members = [of[is_known[of]] if how == "mean" and is_known[of].any() else of for of in members]
    sources = [[number for row in of for number in table.source_rows(row)] for of in members]
    table.take(np.array([of[0] for of in members], int))
    steps = table.notes.get("steps", [()] * len(table))
    table.notes["rows"] = sources
    table.notes["steps"] = [
        (*before, Merging(how, counts[of])) if len(of) > 1 else before
        for before, of in zip(steps, members, strict=True)
    ]
    is_whole = known_rows > 0 if how == "mean" else known_rows == rows
    divisor = known_rows.clip(1) if how == "mean" else 1
    table.fill("count", np.where(is_whole, total / divisor, np.nan))
    table.fill("std", np.where(is_whole, std / divisor, np.nan))
    table.fill("hold_out", np.where(is_held_out, "yes", ""))
    return rows


def sites_of_rows(table: Table, settings: Settings) -> tuple[Array, Array]:
    """The site of each row, and the first row of each site."""

    def words(column: str) -> list[object]:
        meaning = {word: _meaning(table, column, word) for word in set(table.words(column))}
        return [meaning[word] for word in table.words(column)]

    names = [column for column in NAMES_OF_SITE.split() if column in table]
    # Two points that `locate` put on one link are still two sites.
    no_proof = ["link_id"] if was_located(table.sheet) else []
    no_proof += [] if settings.station_field else ["station"]
    placing = [column for column in names if column not in no_proof]
    is_named = np.any([~table.is_blank(column) for column in placing], axis=0)
    keys = [words(column) for column in (*names, *KINDS_OF_COUNT.split()) if column in table]
    for column in COORDINATES:
        if column in table:
            keys.append(np.where(is_named, "", table.words(column)).tolist())
    number_of: dict[tuple[object, ...], int] = {}
    site = [number_of.setdefault(key, len(number_of)) for key in zip(*keys, strict=True)]
    site = site or [0] * len(table)
    return np.array(site, int), np.unique(site, return_index=True)[1]


def _meaning(table: Table, column: str, word: str) -> object:
    """The same for all spellings that are read alike."""
    plain = as_word(with_plain_signs(word)).casefold()
    if column == "direction":
        return DIRECTIONS.get(plain, plain)
    if column == "heading":
        return HEADINGS.get(header_key(word), plain)
    if column == "movement":
        return MOVEMENTS.get(header_key(word), plain)
    is_an_id = column in table.known and table.known[column].holds == "number"
    number = as_number(word, table.decimal) if is_an_id else None
    return plain if number is None else number


def scale_counts(table: Table, settings: Settings, keeps_rows: bool) -> None:
    """With `keeps_rows`, a missing count leaves its row, which lists a link of a total."""
    _skip_zeros(table, settings, keeps_rows)
    if settings.count_factor != 1:
        for column in "count", "std", "production", "attraction":
            table.scale(column, settings.count_factor)


def _skip_zeros(table: Table, settings: Settings, keeps_rows: bool = False) -> None:
    if settings.zero_is_missing and "count" in table:
        is_zero = table.numbers("count") == 0
        if keeps_rows:
            table.fill("count", np.where(is_zero, np.nan, table.numbers("count")))
        else:
            table.drop(np.flatnonzero(is_zero).tolist(), "the count is zero, which is missing")
