"""The day and the time of each row of a counter's export, and what they show of a sum."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..support.arrays import Array
from ..tables.table import Table
from ..tables.times import (
    from_serial,
    moment_of,
    moments_of,
    names_times,
    possible_orders,
    weekday_of,
)
from ..tables.values import POINT, as_number, header_key

# As header keys, for columns that hold just a number.
PARTS_OF_DAY = {"year", "yr", "month", "m", "day", "d", "date", "datum", "jour", "fecha", "dag"}
PARTS_OF_TIME = {"hour", "hr", "hh", "mm", "minute", "time", "stunde", "heure", "hora", "interval"}
BUSY = 30  # vehicles in an interval, beside which a zero is a counter that was down


@dataclass(frozen=True)
class Intervals:
    """Arrays are by row, and the same for rows of one day or time. None if that is not known."""

    day: Array | None
    time: Array | None  # in its order over the day
    has_clock: bool  # so that a time is not just an hour with several rows
    places: list[int]  # of their columns

    @classmethod
    def of(cls, table: Table, others: dict[int, tuple[Array, list[str]]]) -> "Intervals":
        """`others` are the unread columns, coded. The first with dates gives the day."""
        dates = {}
        named_days = {}
        clocks = {}
        named_times = {}
        for place, (codes, words) in others.items():
            key = header_key(table.header[place])
            if re.search("dat[eu]|time|stamp|start", key):
                words = [str(from_serial(word)) for word in words]
            order = possible_orders(words)[0]
            days, seconds, _ = zip(*(moment_of(word, order) for word in words), strict=True)
            if names_times(key) and (as_times := _all_as_times(words, order)):
                seconds = as_times
            if _mostly([day is not None for day in days], codes):
                dates[place] = np.array([day.toordinal() if day else 0 for day in days])[codes]
            elif key in PARTS_OF_DAY or _mostly([weekday_of(w) is not None for w in words], codes):
                named_days[place] = codes
            if _mostly([each is not None for each in seconds], codes) and len(set(seconds)) > 1:
                clocks[place] = np.array([each or 0 for each in seconds])[codes]
            elif key in PARTS_OF_TIME:
                named_times[place] = np.array([as_number(w, POINT) or 0 for w in words])[codes]
        days_by = [*dates.values()][:1] or [*named_days.values()]
        times_by = [*clocks.values()][:1] or [*named_times.values()]
        return cls(
            day=groups_of(*days_by) if days_by else None,
            time=groups_of(*times_by) if times_by else None,
            has_clock=bool(clocks),
            places=[*dates, *named_days, *clocks, *named_times],
        )

    @property
    def known(self) -> list[Array]:
        return [part for part in (self.day, self.time) if part is not None]


def _all_as_times(words: list[str], order: str) -> tuple[int | None, ...]:
    """Such as 0700. Empty if some number is no time, as where the intervals are just numbered."""
    moments = moments_of(words, order)
    if any(word.isdigit() and moments[word].seconds is None for word in words):
        return ()
    return tuple(moments[word].seconds for word in words)


def _mostly(is_so: list[bool], codes: Array) -> bool:
    return bool(np.mean(np.array(is_so)[codes]) >= 0.5)


def groups_of(*keys: Array) -> Array:
    """A number for each row, the same where all keys are, and in their order."""
    group = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        distinct, rank = np.unique(key, return_inverse=True)
        group = np.unique(group * len(distinct) + rank, return_inverse=True)[1]
    return group


def warn_of_several_days(table: Table, site: Array, intervals: Intervals) -> None:
    """A period that runs over midnight has two dates, but no time twice."""
    if intervals.day is None:
        return
    slot = site if intervals.time is None else groups_of(site, intervals.time)
    days = (
        pd.Series(intervals.day).groupby(slot).transform("nunique").groupby(site).transform("max")
    )
    for row in _first_of_each(site, days.to_numpy() > 1):
        table.warn(
            row,
            "several_days",
            f"this site's sum runs over {days[row]} days. For the mean of the days' sums give "
            "--repeats daily-mean, or choose one day with --where.",
        )


def warn_of_repeated_times(
    table: Table, site: Array, intervals: Intervals, others: dict[int, tuple[Array, list[str]]]
) -> None:
    """Lanes or classes may share a time, if some column other than a running number names them."""
    if not intervals.known:
        return
    labels = [codes for codes, words in others.values() if len(words) < len(table)]
    keys = [site, *intervals.known, *labels]
    if not intervals.has_clock:
        keys.append(np.nan_to_num(table.numbers("count")))
    group = groups_of(*keys)
    is_repeated = np.bincount(group)[group] > 1
    if not intervals.has_clock:  # equal counts may be chance, unless all are there twice
        is_repeated &= np.bincount(site, ~is_repeated)[site] == 0
    for row in _first_of_each(site, is_repeated):
        table.warn(
            row,
            "repeated_time",
            "this row's time comes twice or more at its site, and all are added up. If the data "
            "were exported twice, remove the copies.",
        )


def warn_of_gaps(table: Table, site: Array, intervals: Intervals, is_asked: bool) -> None:
    """Zeros between busy intervals. Without times, only if that `is_asked` by --zero-is-missing."""
    if intervals.time is None and not is_asked:
        return
    when = [np.arange(len(table))] if intervals.time is None else intervals.known
    interval = groups_of(site, *when)
    _, first_row = np.unique(interval, return_index=True)
    counts = pd.Series(np.bincount(interval, table.numbers("count")))
    busy = counts.where(counts != 0).groupby(site[first_row])
    is_gap = (counts == 0) & (np.fmin(busy.ffill(), busy.bfill()) >= BUSY)
    for row in _first_of_each(site, is_gap.to_numpy()[interval]):
        table.warn(
            row,
            "counter_down",
            "this count is zero between busy intervals, as if the counter was down, so its sum is "
            'too low. To skip the sums that have a zero in them, give --values "count:0=".',
        )


def _first_of_each(site: Array, is_chosen: Array) -> list[int]:
    rows = np.flatnonzero(is_chosen)
    return list(rows[np.unique(site[rows], return_index=True)[1]])
