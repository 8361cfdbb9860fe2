"""Merging the rows of one site, and scaling the counts."""

from collections import Counter
from typing import Any

import numpy as np

from ..locating.compass import HEADINGS
from ..settings.options import Settings
from ..support.arrays import Array
from ..tables.layers import GEOMETRY_X, GEOMETRY_Y
from ..tables.table import YES_NO, Table
from .columns import was_located
from .directions import DIRECTIONS

# The columns in which the rows of one site agree. Coordinates count only where nothing else does.
NAMES_OF_SITE = (
    "link_id from_node via_node to_node from_link to_link node station origin destination"
)
KINDS_OF_COUNT = (
    "direction heading movement class period status units bound upper_bound_flag measurement_type"
)
COORDINATES = "lon", "lat", "x", "y", GEOMETRY_X, GEOMETRY_Y
TOTALS = {"total", "totals", "sum", "grand total"}


def merge_repeats(table: Table, settings: Settings) -> None:
    """One row for each site, with the sum or the mean of its rows."""
    if not settings.repeats or "count" not in table:
        return
    _skip_totals(table, settings)
    if settings.repeats == "mean":  # a zero among the parts of a sum is no gap
        _skip_zeros(table, settings)
    site, first_row = sites_of_rows(table, settings)
    counts = table.numbers("count")
    is_known = ~np.isnan(counts)
    rows = np.bincount(site)
    known_rows = np.bincount(site, is_known)
    total = np.bincount(site, np.nan_to_num(counts))
    std = np.sqrt(np.bincount(site[is_known], table.numbers("std")[is_known] ** 2, len(rows)))
    is_held_out = np.bincount(site, table.choice("hold_out", YES_NO, "yes or no") == 1) > 0

    table.take(first_row)
    is_whole = known_rows > 0
    if settings.repeats == "sum":
        is_whole = known_rows == rows
        _warn_of_short_sums(table, rows, is_whole)
    divisor = known_rows.clip(1) if settings.repeats == "mean" else 1
    table.fill("count", np.where(is_whole, total / divisor, np.nan))
    table.fill("std", np.where(is_whole, std / divisor, np.nan))
    table.fill("hold_out", np.where(is_held_out, "yes", ""))
    if settings.repeats == "sum":
        table.take(np.flatnonzero(is_whole))


def _skip_totals(table: Table, settings: Settings) -> None:
    """A row that is labelled Total, in a column that we do not read, repeats its site's others."""
    is_total = np.zeros(len(table), bool)
    for place in table.unread:
        is_total |= np.array([word.lower() in TOTALS for word in table.own_words(place)], bool)
    if is_total.any():
        site, _ = sites_of_rows(table, settings)
        rows = np.flatnonzero(is_total & np.isin(site, site[~is_total])).tolist()
        for row in rows:
            table.warn(row, "this row is a total of others, so it is skipped.")
        table.drop(rows)


def sites_of_rows(table: Table, settings: Settings) -> tuple[Array, Array]:
    """The site of each row, and the first row of each site."""

    def words(column: str) -> list[object]:
        meanings: dict[str, Any] = {"direction": DIRECTIONS, "heading": HEADINGS}.get(column, {})
        meaning = {
            word: meanings.get(word.casefold(), word.casefold())
            for word in set(table.words(column))
        }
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


def _warn_of_short_sums(table: Table, rows: Array, is_whole: Array) -> None:
    usual = Counter(rows.tolist()).most_common(1)[0][0] if len(rows) else 0
    for site in range(len(table)):
        if not is_whole[site]:
            table.warn(site, "a count of this site is blank, so its sum is skipped.")
        elif rows[site] != usual:
            table.warn(
                site,
                f"this site sums {rows[site]} rows, where most sum {usual}. If the rows are "
                "intervals, check that none is missing or there twice.",
            )


def scale_counts(table: Table, settings: Settings, keeps_rows: bool) -> None:
    """With `keeps_rows`, a missing count leaves its row, which lists a link of a total."""
    _skip_zeros(table, settings, keeps_rows)
    if settings.count_factor != 1:
        for column in "count", "std":
            table.scale(column, settings.count_factor)


def _skip_zeros(table: Table, settings: Settings, keeps_rows: bool = False) -> None:
    if settings.zero_is_missing and "count" in table:
        is_zero = table.numbers("count") == 0
        if keeps_rows:
            table.fill("count", np.where(is_zero, np.nan, table.numbers("count")))
        else:
            table.take(np.flatnonzero(~is_zero))
