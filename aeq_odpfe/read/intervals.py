"""Rows that add up other rows of their site, whatever they are called.

The day and the time of each row of a counter's export, and what they show of a sum.
"""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..core.arrays import Array
from .table import TOTAL, Table
from .times import (
    DAY_FIRST,
    Moment,
    from_serial,
    moment_of,
    moments_of,
    names_times,
    possible_orders,
    weekday_of,
)
from .values import POINT, as_number, header_key

# As header keys, for columns that hold just a number.
PARTS_OF_DAY = {"year", "yr", "month", "m", "day", "d", "date", "datum", "jour", "fecha", "dag"}
PARTS_OF_TIME = {"hour", "hr", "hh", "mm", "minute", "time", "stunde", "heure", "hora", "interval"}
PERIODS = {"period", "demandperiod", "timeperiod", "timeofday", "tod", "peak", "scenarioindex"}
MISSING_PART = 0.75  # of its neighbours: an interval with less, and with fewer rows, lacks a lane
BUSY = 30  # vehicles in an interval, beside which a zero is a counter that was down

MOST_LABELS = 12  # among which all sets are tried
CHANCE = 0.05  # that some set would add up to a row by luck
TOTALS = {"total", "totals", "sum", "grand total"}


@dataclass(frozen=True)
class Intervals:
    """Arrays are by row, and the same for rows of one day or time. None if that is not known."""

    day: Array | None
    time: Array | None  # in its order over the day
    seconds: Array | None  # by the clock, if a time is not just an hour with several rows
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
            elif key in PERIODS:
                named_times[place] = codes
            elif key in PARTS_OF_TIME:
                named_times[place] = np.array([as_number(w, POINT) or 0 for w in words])[codes]
        days_by = [*dates.values()][:1] or [*named_days.values()]
        times_by = [*clocks.values()][:1] or [*named_times.values()]
        return cls(
            day=groups_of(*days_by) if days_by else None,
            time=groups_of(*times_by) if times_by else None,
            seconds=next(iter(clocks.values()), None),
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


def refuse_several_days(table: Table, site: Array, intervals: Intervals) -> None:
    """A period that runs over midnight has two dates, but no time twice."""
    if intervals.day is None:
        return
    slot = site if intervals.time is None else groups_of(site, intervals.time)
    days = (
        pd.Series(intervals.day).groupby(slot).transform("nunique").groupby(site).transform("max")
    )
    for row in _first_of_each(site, days.to_numpy() > 1):
        table.error(
            row,
            "several_days",
            f"this site's sum runs over {days[row]} days. For the mean of the days' sums give "
            "--repeats daily-mean, or choose one day with --where.",
        )


def refuse_repeated_times(
    table: Table, site: Array, intervals: Intervals, labels: list[Array], factor: float | None
) -> None:
    """Lanes or classes may share a time, if one of the `labels` tells them apart. Without that, a
    `factor` of 1 or less says what their sum is worth."""
    if intervals.seconds is None:
        return
    group = groups_of(site, *intervals.known, *labels)
    rows = np.bincount(group)[group]
    if factor and factor <= 1 and rows.min() == rows.max():
        return
    for row in _first_of_each(site, rows > 1):
        table.error(
            row,
            "repeated_time",
            "this row's time comes again at its site with another count, which may be of another "
            "lane, day or export. Add a column that says so, or remove the row. If all are lanes, "
            "give --count-factor 1.",
        )


def counter_was_down(table: Table, site: Array, intervals: Intervals, adds_up: bool) -> Array:
    """Return by row whether its interval is zero, or lacks a lane, between busy ones. Each row is
    an interval of its own, unless the rows of one time are added up."""
    when = (
        intervals.known
        if adds_up and intervals.known
        else [*intervals.known, np.arange(len(table))]
    )
    interval = groups_of(site, *when)
    of_site = site[np.unique(interval, return_index=True)[1]]
    counts = pd.Series(np.bincount(interval, table.numbers("count")))
    rows = pd.Series(np.bincount(interval))
    is_whole = (counts != 0) & (rows == rows.groupby(of_site).transform("max"))
    whole = counts.where(is_whole).groupby(of_site)
    neighbours = np.fmin(whole.ffill(), whole.bfill())
    is_gap = ~is_whole & (neighbours >= BUSY) & (counts < MISSING_PART * neighbours)
    return np.asarray(is_gap)[interval]


def intervals_lacking(site: Array, intervals: Intervals) -> Array:
    """Return by row how many times of day its site has fewer than most sites. It is zero for one
    that covers as long a time in intervals of another length."""
    clock = intervals.time if intervals.seconds is None else intervals.seconds
    times = pd.DataFrame({"site": site, "time": clock}).drop_duplicates().sort_values("time")
    number = times.groupby("site").size()
    usual = number.mode().max()
    steps = times.groupby("site")["time"].diff().groupby(times["site"])
    span = (number * steps.min()).where(steps.min() == steps.max())
    is_as_long = (span == span[number == usual].median()) & (intervals.seconds is not None)
    return (usual - number).where(~is_as_long, 0).to_numpy()[site]


def _first_of_each(site: Array, is_chosen: Array) -> list[int]:
    rows = np.flatnonzero(is_chosen)
    return list(rows[np.unique(site[rows], return_index=True)[1]])


def subtotals(
    table: Table,
    site: Array,
    intervals: Intervals,
    others: dict[int, tuple[Array, list[str]]],
    chosen: set[int],
) -> Array:
    """By row, whether it is one. It is if it is labelled Total, or if the figures leave no doubt.

    Where they only suggest it, it is refused, unless the user has `chosen` from that column.
    """
    counts = np.nan_to_num(table.numbers("count"))
    is_total = np.zeros(len(table), bool)
    for place, (label, words) in others.items():
        is_called_so = labelled_as_totals(table, {place: (label, words)})
        has_other_rows = np.isin(site, site[~is_called_so])
        is_total |= is_called_so & has_other_rows

        sums_by_site = _sums_by_site(counts, site, intervals, place, label, words)
        found = [rows for rows in sums_by_site if len(rows)]
        is_the_rule = 2 * len(found) >= len(sums_by_site)
        for rows in found:
            its_words = [words[number] for number in set(label[rows])]
            is_named_so = any(map(TOTAL.match, its_words))
            if is_named_so or (is_the_rule and len(found) > 1 and all(map(_is_name, its_words))):
                is_total[rows] = True
            elif is_the_rule and place not in chosen:
                kept = np.setdiff1d(label[site == site[rows[0]]], label[rows])
                name = table.header[place]
                parts = ",".join(words[number] for number in kept)
                table.error(
                    rows[0],
                    "likely_total",
                    "this row equals the sum of others of its site. If it is their total, give "
                    f'--where "{name}={parts}", and else --where "{name}=*".',
                )
    return is_total


def labelled_as_totals(table: Table, others: dict[int, tuple[Array, list[str]]]) -> Array:
    """Return by row whether one of these coded columns calls it a total."""
    is_total = np.zeros(len(table), bool)
    for label, words in others.values():
        is_total |= np.array([word.lower() in TOTALS for word in words])[label]
    return is_total


def _sums_by_site(
    counts: Array, site: Array, intervals: Intervals, place: int, label: Array, words: list[str]
) -> list[Array]:
    """For each site with three labels or more in the column at `place`: the rows whose figures are
    the sum of other labels'. Each row's `label` is an index into `words`."""
    is_time = place in intervals.places
    is_name = np.array([_is_name(word) for word in words])
    has_few_codes = len(words) <= MOST_LABELS and not is_time
    if len(words) < 3 or not (is_name.any() or has_few_codes):
        return []

    when = groups_of(site) if is_time else groups_of(site, *intervals.known)
    frame = pd.DataFrame({"label": label, "when": when, "count": counts})
    sums = []
    for rows in frame.groupby(site).indices.values():
        if len(set(label[rows])) < 3:
            continue
        figures = frame.iloc[rows].pivot_table(
            values="count", index="when", columns="label", aggfunc="sum", fill_value=0
        )
        totals = _adding_up(figures, words, among=is_name if is_time else None)
        sums.append(rows[np.isin(label[rows], totals)])
    return sums


def _is_name(word: str) -> bool:
    """And no number, date or time."""
    is_moment = moment_of(word, DAY_FIRST) != Moment(None, None) or weekday_of(word) is not None
    return bool(word) and as_number(word, POINT) is None and not is_moment


def _adding_up(figures: pd.DataFrame, words: list[str], among: Array | None) -> list[int]:
    """The labels whose column of `figures`, which has a row for each interval, is a sum of others.

    Only those `among` may be, if it is given.
    """
    figures = figures.loc[:, figures.any()]
    # The largest first, and of two equal ones the likelier to be a total.
    left = sorted(figures, key=lambda label: (-figures[label].sum(), not _is_name(words[label])))
    totals: list[int] = []
    for label in list(left):
        rest = [other for other in left if other != label]
        wanted = figures[label].to_numpy()
        if len(rest) <= MOST_LABELS:
            sets = np.arange(1, 2 ** len(rest))[:, None] >> np.arange(len(rest)) & 1
        else:
            sets = np.ones((1, len(rest)), int)
        is_called_so = bool(TOTAL.match(words[label]))
        # One lane may have a subtotal of its own, where there are totals at all.
        fewest = 1 if is_called_so or (totals and _is_name(words[label])) else 2
        sets = sets[sets.sum(axis=1) >= fewest]
        is_telling = is_called_so or np.log(len(sets) / CHANCE + 1) < np.log1p(wanted).sum()
        parts = figures[rest].to_numpy()
        sets = sets[np.isclose(sets @ parts.sum(axis=0), wanted.sum())]
        is_sum = np.isclose(sets @ parts.T, wanted).all(axis=1).any()
        if is_sum and is_telling and (among is None or among[label]):
            totals.append(label)
            left.remove(label)
    return totals
