"""Merging the rows of one site, and scaling the counts."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.errors import refusal
from ..core.observations import on_screenlines
from ..core.options import Settings
from .columns import was_located
from .directions import DIRECTIONS, HEADINGS, MOVEMENTS
from .intervals import (
    Intervals,
    counter_was_down,
    groups_of,
    intervals_lacking,
    labelled_as_totals,
    refuse_repeated_times,
    refuse_several_days,
    subtotals,
)
from .layers import GEOMETRY_X, GEOMETRY_Y
from .table import YES_NO, Table
from .values import as_number, as_word, header_key, with_plain_signs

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


# As header keys: columns that only number the rows, and those that name the parts of a count.
RUNNING_NUMBER = re.compile(
    r"(ogc)?f?id|objectid|index|unnamed\d*|(row|record)(id|no|number)?|n[or]"
)
PARTS = re.compile("lane|class|veh|type|detect|loop|channel|spur|voie|carril")


class Merging(NamedTuple):
    how: str  # sum or mean
    parts: Array


def merge_repeats(table: Table, settings: Settings, chosen: set[int], adds_up: bool) -> None:
    """Leave one row for each site, with the sum or the mean of its rows, or the mean of its days.

    `chosen` are the places of the columns that --where names. Without --repeats, only copies go.
    A table that `adds_up` has its rows summed later on, whatever that option says.
    """
    if "count" not in table or not len(table):
        return
    if not settings.repeats and len(sites_of_rows(table, settings)[1]) == len(table):
        return
    sites = _Sites.of(table, settings)
    _share_marks(table, sites.site)
    is_copy = _copies(table, sites, may_be_parts=adds_up or bool(settings.repeats))
    sites = sites.without(is_copy, "exact_copies", "this row is an exact copy of another")
    if not settings.repeats:
        return
    is_total = subtotals(table, sites.site, sites.intervals, sites.others, chosen)
    sites = sites.without(is_total, "stray_row", "this row is a total of others")
    is_summed = settings.repeats != "mean"
    may_have_gaps = sites.intervals.time is not None or not is_summed or settings.zero_is_missing
    if may_have_gaps and not settings.zero_is_count:
        _blank_the_gaps(table, counter_was_down(table, sites.site, sites.intervals, is_summed))
    if settings.repeats == "sum":
        refuse_several_days(table, sites.site, sites.intervals)
    if is_summed:
        refuse_repeated_times(
            table, sites.site, sites.intervals, sites.labels(), settings.count_factor
        )
        sites = _whole_sums(table, sites, chosen)
    if settings.repeats == "sum":
        _sum_by_site(table, sites.site)
        return
    if settings.repeats == "daily-mean":
        _sum_by_day(table, sites.site, sites.intervals)
    _skip_zeros(table, settings)  # only now, as a zero among the parts of a sum is no gap
    _merge(table, sites_of_rows(table, settings)[0], how="mean")


class _Sites(NamedTuple):
    """What tells the rows of a table apart. The arrays are by row."""

    table: Table
    settings: Settings
    site: Array
    intervals: Intervals
    others: dict[int, tuple[Array, list[str]]]  # the unread columns, coded

    @classmethod
    def of(cls, table: Table, settings: Settings) -> "_Sites":
        others = {place: table.coded(place) for place in table.unread}
        site = sites_of_rows(table, settings)[0]
        return cls(table, settings, site, Intervals.of(table, others), others)

    def without(self, is_skipped: Array, code: str, reason: str) -> "_Sites":
        self.table.skip(code, dict.fromkeys(np.flatnonzero(is_skipped).tolist(), reason))
        return self.of(self.table, self.settings) if is_skipped.any() else self

    def labels(self) -> list[Array]:
        """Return the columns as they were written, but for those that only number the rows."""
        table = self.table
        translated = {key.partition(":")[0] for key in self.settings.values or {}} - {"count"}
        labels = [table.coded(table.places[name])[0] for name in translated & table.places.keys()]
        for place, (codes, words) in self.others.items():
            is_named_so = RUNNING_NUMBER.fullmatch(header_key(table.header[place]))
            if len(words) < len(table) or not (is_named_so or self.intervals.seconds is not None):
                labels.append(codes)
        return labels


def _share_marks(table: Table, site: Array) -> None:
    """Give each row the screenlines of its whole site, and hold it out if any of those rows is."""
    if "screenline" in table:
        names = pd.Series(table.words("screenline")).groupby(site)
        table.fill("screenline", names.transform(on_screenlines))
    if "hold_out" in table:
        is_held_out = np.bincount(site, table.choice("hold_out", YES_NO, "yes or no") == 1)[site]
        table.fill("hold_out", np.where(is_held_out, "yes", ""))


def _copies(table: Table, sites: _Sites, may_be_parts: bool) -> Array:
    """Return by row whether it repeats an earlier one. Parts of a count can be equal by chance, so
    there it takes the same time by the clock, or all of a site's rows equally often."""
    slot = groups_of(sites.site, *sites.intervals.known, *sites.labels())
    content = groups_of(slot, np.nan_to_num(table.numbers("count"), nan=-1))
    is_repeat = pd.Series(content).duplicated().to_numpy()
    if not may_be_parts or not is_repeat.any():
        return is_repeat
    times = np.bincount(content)[content]
    rows = pd.DataFrame({"slot": slot, "content": content, "times": times})
    distinct = rows.groupby(sites.site).transform("nunique")
    is_all_alike = times.min() == times.max() and sites.site.max() > 1
    is_copied = (distinct["times"] == 1) & ((distinct["content"] > 1) | is_all_alike)
    if sites.intervals.seconds is not None:
        is_copied |= distinct["content"] == distinct["slot"]
    return is_repeat & is_copied.to_numpy()


def _blank_the_gaps(table: Table, is_gap: Array) -> None:
    for row in np.flatnonzero(is_gap).tolist():
        table.put(row, "count", "")
        table.warn(
            row,
            "counter_down",
            "this count is taken as missing, as the counter seems to have been down between busy "
            "intervals. If it was not, give --zero-is-count.",
        )


def _whole_sums(table: Table, sites: _Sites, chosen: set[int]) -> _Sites:
    """Skip the sites that lack some intervals, and refuse those whose sums may not be alike."""
    first_rows = np.unique(sites.site, return_index=True)[1]
    if sites.intervals.time is not None:
        is_a_total = labelled_as_totals(table, sites.others)
        lacking = intervals_lacking(sites.site, sites.intervals) * ~is_a_total
        for row in first_rows[lacking[first_rows] < 0].tolist():
            table.error(
                row,
                "uneven_sum",
                "this site covers a longer time than most. Keep the matrix's period with --where.",
            )
        return sites.without(lacking > 0, "short_sum", "this site lacks some of the intervals")

    names = [header_key(table.header[place]) for place in sites.others]
    if sites.intervals.known or chosen & sites.others.keys() or any(map(PARTS.search, names)):
        return sites
    rows = pd.Series(np.bincount(sites.site))
    for row in first_rows[rows != rows.mode().max()].tolist():
        table.error(
            row,
            "uneven_sum",
            "this site has another number of rows than most, which is right for lanes and wrong "
            'for intervals. Call their column lane or time, or say with --where "COLUMN=*" that '
            "all its rows add up.",
        )
    return sites


def _sum_by_site(table: Table, site: Array) -> None:
    _merge(table, site, how="sum")
    blank = np.flatnonzero(table.is_blank("count")).tolist()
    for row in blank:
        table.warn(row, "blank_in_sum", "a count of this site is blank, so its sum is skipped.")
    table.drop(blank, "a count of its site is blank")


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
    if settings.count_factor:
        for column in "count", "std", "production", "attraction":
            table.scale(column, settings.count_factor)


def _skip_zeros(table: Table, settings: Settings, keeps_rows: bool = False) -> None:
    if settings.zero_is_missing and "count" in table:
        is_zero = table.numbers("count") == 0
        if keeps_rows:
            table.fill("count", np.where(is_zero, np.nan, table.numbers("count")))
        else:
            table.drop(np.flatnonzero(is_zero).tolist(), "the count is zero, which is missing")
