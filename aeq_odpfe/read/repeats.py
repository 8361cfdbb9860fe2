"""Merging the rows of one site into one count, as --repeats says, and scaling the counts.

A site is one place, direction, class and period. Its rows may be lanes, intervals, days or surveys.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.errors import refusal
from ..core.observations import on_screenlines
from ..core.options import ReadingSettings
from .columns import was_located
from .directions import DIRECTIONS, HEADINGS, MOVEMENTS
from .intervals import (
    Readings,
    counter_was_down,
    first_of_groups,
    groups_of,
    intervals_lacking,
    refuse_repeated_times,
    refuse_several_days,
    subtotals,
)
from .layers import GEOMETRY_X, GEOMETRY_Y
from .table import YES_NO, Table
from .values import as_number, header_key, plain_word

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
    """The counts that were summed or averaged into one, as the account of the table shows them."""

    how: str  # sum or mean
    parts: Array


def merge_repeats(table: Table, settings: ReadingSettings, adds_up: bool) -> None:
    """Leave one row for each site, with the sum or the mean of its rows, or the mean of its days.

    Without --repeats, only exact copies are removed. A table that `adds_up` has its rows summed
    later on, whatever --repeats says.
    """
    if "count" not in table or not len(table):
        return
    site = sites_of_rows(table, settings)
    if not settings.repeats and site.max() + 1 == len(table):
        return
    readings = Readings(table, site)
    _share_marks(table, site)
    is_copy = _copies(readings, settings, may_be_parts=adds_up or bool(settings.repeats))
    readings = readings.without(is_copy, "exact_copies", "this row is an exact copy of another")
    if not settings.repeats:
        return
    readings = readings.without(subtotals(readings), "stray_row", "this row is a total of others")
    _blank_the_gaps(readings, settings)
    if settings.repeats == "sum":
        refuse_several_days(readings)
        _sum_by_site(_whole_sums(readings, settings))
        return
    if settings.repeats == "daily-mean":
        _sum_by_day(_whole_sums(readings, settings))
    _skip_zeros(table, settings)  # only now, as a zero among the parts of a sum is no gap
    _merge(table, sites_of_rows(table, settings), how="mean")


def scale_counts(table: Table, settings: ReadingSettings, keeps_rows: bool) -> None:
    """Multiply the observed values by --count-factor, after removing zeros that mean no count. With
    `keeps_rows`, the row of such a zero stays, since it lists a link of a total."""
    _skip_zeros(table, settings, keeps_rows)
    if settings.count_factor:
        for column in "count", "std", "production", "attraction":
            table.scale(column, settings.count_factor)


def sites_of_rows(table: Table, settings: ReadingSettings) -> Array:
    """Return the site of each row, numbered from 0 in the order in which sites first appear."""
    names = [column for column in NAMES_OF_SITE.split() if column in table]
    # Two points that `locate` put on one link are still two sites.
    no_proof = ["link_id"] if was_located(table.sheet) else []
    no_proof += [] if settings.station_field else ["station"]
    placing = [column for column in names if column not in no_proof]
    is_named = np.any([~table.is_blank(column) for column in placing], axis=0)
    keys = [_meanings(table, name) for name in (*names, *KINDS_OF_COUNT.split()) if name in table]
    keys += [np.where(is_named, "", table.words(name)) for name in COORDINATES if name in table]
    return pd.factorize(groups_of(np.zeros(len(table)), *keys))[0]


def _meanings(table: Table, column: str) -> Array:
    """Return a code for each row, the same for spellings that are read alike, as N and north
    are."""

    def meaning(word: str) -> object:
        if column == "direction":
            return DIRECTIONS.get(plain_word(word), plain_word(word))
        if column in ("heading", "movement"):
            known = HEADINGS if column == "heading" else MOVEMENTS
            return known.get(header_key(word), plain_word(word))
        is_an_id = column in table.known and table.known[column].holds == "number"
        number = as_number(word, table.decimal) if is_an_id else None
        return plain_word(word) if number is None else number

    words = table.words(column)
    codes: dict[object, int] = {}
    code_of = {word: codes.setdefault(meaning(word), len(codes)) for word in set(words)}
    return np.array([code_of[word] for word in words])


def _share_marks(table: Table, site: Array) -> None:
    """Give each row the screenlines of its whole site, and hold it out if any of those rows is."""
    if "screenline" in table:
        names = pd.Series(table.words("screenline")).groupby(site)
        table.fill("screenline", names.transform(on_screenlines))
    if "hold_out" in table:
        is_held_out = np.bincount(site, table.choice("hold_out", YES_NO, "yes or no") == 1)[site]
        table.fill("hold_out", np.where(is_held_out, "yes", ""))


def _labels(readings: Readings, settings: ReadingSettings) -> list[Array]:
    """Return the columns that can tell a site's lanes or classes apart, each as a code for every
    row. Columns that only number the rows are left out."""
    table = readings.table
    translated = {key.partition(":")[0] for key in settings.values or {}} - {"count"}
    labels = [table.coded(table.places[name])[0] for name in translated & table.places.keys()]
    for place, (codes, words) in readings.others.items():
        is_named_so = RUNNING_NUMBER.fullmatch(header_key(table.header[place]))
        if len(words) < len(table) or not (is_named_so or readings.seconds is not None):
            labels.append(codes)
    return labels


def _copies(readings: Readings, settings: ReadingSettings, may_be_parts: bool) -> Array:
    """Return by row whether it is an exact copy of an earlier row.

    Where rows `may_be_parts` of a sum, two can be equal by chance. They are then copies only if
    they have the same time by the clock, or if all of the site's rows come equally often.
    """
    slot = groups_of(readings.site, *readings.when, *_labels(readings, settings))
    content = groups_of(slot, np.nan_to_num(readings.table.numbers("count"), nan=-1))
    is_repeat = pd.Series(content).duplicated().to_numpy()
    if not may_be_parts or not is_repeat.any():
        return is_repeat
    times = np.bincount(content)[content]
    rows = pd.DataFrame({"slot": slot, "content": content, "times": times})
    distinct = rows.groupby(readings.site).transform("nunique")
    is_all_alike = times.min() == times.max() and readings.site.max() > 1
    is_copied = (distinct["times"] == 1) & ((distinct["content"] > 1) | is_all_alike)
    if readings.seconds is not None:
        is_copied |= distinct["content"] == distinct["slot"]
    return is_repeat & is_copied.to_numpy()


def _blank_the_gaps(readings: Readings, settings: ReadingSettings) -> None:
    """Make blank the counts of the intervals in which the counter seems to have been down."""
    is_summed = settings.repeats != "mean"
    may_have_gaps = readings.time is not None or not is_summed or settings.zero_is_missing
    if settings.zero_is_count or not may_have_gaps:
        return
    for row in np.flatnonzero(counter_was_down(readings, is_summed)).tolist():
        readings.table.put(row, "count", "")
        readings.table.warn(
            row,
            "counter_down",
            "this count is taken as missing, as the counter seems to have been down between busy "
            "intervals. If it was not, give --zero-is-count.",
        )


def _whole_sums(readings: Readings, settings: ReadingSettings) -> Readings:
    """Return the readings without the sites that lack some intervals, so that all sums cover the
    same time. Sites whose sums may be too large, or unlike the others', are refused."""
    table, others = readings.table, readings.others
    if readings.seconds is not None:
        refuse_repeated_times(readings, _labels(readings, settings), settings.count_factor)
    first_rows = first_of_groups(readings.site)
    if readings.time is not None:
        lacking = intervals_lacking(readings) * ~readings.labelled_as_totals(*others)
        table.error(
            first_rows[lacking[first_rows] < 0],
            "uneven_sum",
            "this site covers a longer time than most. Keep the matrix's period with --where.",
        )
        return readings.without(lacking > 0, "short_sum", "this site lacks some of the intervals")

    has_parts = any(PARTS.search(header_key(table.header[place])) for place in others)
    if not (readings.when or table.sheet.chosen & others.keys() or has_parts):
        rows = pd.Series(np.bincount(readings.site))
        table.error(
            first_rows[rows != rows.mode().max()],
            "uneven_sum",
            "this site has another number of rows than most, which is right for lanes and wrong "
            'for intervals. Call their column lane or time, or say with --where "COLUMN=*" that '
            "all its rows add up.",
        )
    return readings


def _sum_by_site(readings: Readings) -> None:
    """Leave one row for each site, with its sum. A site with a blank count is skipped."""
    table = readings.table
    _merge(table, readings.site, how="sum")
    is_blank = table.is_blank("count")
    table.warn(is_blank, "blank_in_sum", "a count of this site is blank, so its sum is skipped.")
    table.drop(is_blank, "a count of its site is blank")


def _sum_by_day(readings: Readings) -> None:
    """Leave one row for each site and day, with its sum. A day that lacks some of its site's usual
    rows is skipped."""
    table = readings.table
    if readings.day is None:
        raise refusal(
            "dates_needed",
            f"--repeats daily-mean needs a column of dates, and {table.name} has none that we "
            "know. Call it date, or give --repeats sum with a --count-factor of 1 / the days.",
        )
    day = groups_of(readings.site, readings.day)
    _merge(table, day, how="sum")
    rows = pd.Series(np.bincount(day))
    site = readings.site[first_of_groups(day)]
    usual = rows.groupby(site).transform(lambda of_site: of_site.mode().max())
    is_short = (rows < usual).to_numpy() | table.is_blank("count")
    table.skip(is_short, "short_day", "this day lacks some of its site's counts")


def _merge(table: Table, group: Array, how: str) -> None:
    """Leave one row for each `group` of rows, with the sum or the mean of their counts.

    A sum with a blank in it is blank, while a mean leaves blanks out. The rows' errors are taken as
    independent, so their variances add up.
    """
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


def _skip_zeros(table: Table, settings: ReadingSettings, keeps_rows: bool = False) -> None:
    """Remove the counts of zero, if --zero-is-missing says that they stand for no count."""
    if settings.zero_is_missing and "count" in table:
        is_zero = table.numbers("count") == 0
        if keeps_rows:
            table.fill("count", np.where(is_zero, np.nan, table.numbers("count")))
        else:
            table.drop(is_zero, "the count is zero, which is missing")
