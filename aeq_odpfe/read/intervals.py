"""The site, day and time of each row of a counter's export, and the checks that these allow.

Before a site's rows are added up, they are searched for several days, repeated times, gaps where
the counter was down, missing intervals, and totals that would count twice.
"""

import re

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

# The names of columns that give the day or the time as a number or a word, as header keys.
PARTS_OF_DAY = {"year", "yr", "month", "m", "day", "d", "date", "datum", "jour", "fecha", "dag"}
PARTS_OF_TIME = {"hour", "hr", "hh", "mm", "minute", "time", "stunde", "heure", "hora", "interval"}
PERIODS = {"period", "demandperiod", "timeperiod", "timeofday", "tod", "peak", "scenarioindex"}
MISSING_PART = 0.75  # of its neighbours: an interval with less, and with fewer rows, lacks a lane
BUSY = 30  # vehicles in an interval, beside which a zero is a counter that was down

MOST_LABELS = 12  # among which all sets are tried
CHANCE = 0.05  # that some set would add up to a row by luck
TOTALS = {"total", "totals", "sum", "grand total"}


class Readings:
    """The rows of a table of counts, with the site, the day and the time of each.

    `site`, `day` and `time` have a number for each row, which is the same for rows of one site, day
    or time. `time` rises over the day, and `seconds` is the time since midnight where the table has
    a clock. Each is None if no column gives it, and `when` lists those of `day` and `time` that are
    known.

    `others` has the columns that are none of ours, by place, as `Table.coded` gives them. The day
    and the time are sought among these, and the first with dates or clock times wins.
    """

    def __init__(self, table: Table, site: Array) -> None:
        self.table = table
        self.site = site
        self.others = {place: table.coded(place) for place in table.unread}
        dates = {}
        named_days = {}
        clocks = {}
        named_times = {}
        for place, (codes, words) in self.others.items():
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
        self.day = groups_of(*days_by) if days_by else None
        self.time = groups_of(*times_by) if times_by else None
        self.seconds = next(iter(clocks.values()), None)
        self.when = [part for part in (self.day, self.time) if part is not None]
        self.places_of_when = [*dates, *named_days, *clocks, *named_times]

    def without(self, is_skipped: Array, code: str, reason: str) -> "Readings":
        """Skip the rows in a mask with a warning, and return the readings that are left."""
        if not is_skipped.any():
            return self
        self.table.skip(is_skipped, code, reason)
        return Readings(self.table, pd.factorize(self.site[~is_skipped])[0])

    def first_rows(self, is_chosen: Array) -> Array:
        """Return the place of each site's first row among those in the mask `is_chosen`."""
        rows = np.flatnonzero(is_chosen)
        return rows[first_of_groups(self.site[rows])]

    def labelled_as_totals(self, *places: int) -> Array:
        """Return by row whether one of the columns at these places calls the row a total."""
        is_total = np.zeros(len(self.site), bool)
        for label, words in (self.others[place] for place in places):
            is_total |= np.array([word.lower() in TOTALS for word in words])[label]
        return is_total


def _all_as_times(words: list[str], order: str) -> tuple[int | None, ...]:
    """Return each word, such as 0700, in seconds since midnight. The result is empty if some number
    is no time, as where the intervals are just numbered."""
    moments = moments_of(words, order)
    if any(word.isdigit() and moments[word].seconds is None for word in words):
        return ()
    return tuple(moments[word].seconds for word in words)


def _mostly(is_so: list[bool], codes: Array) -> bool:
    """Return whether half of the rows or more have a code for which `is_so` is true."""
    return bool(np.mean(np.array(is_so)[codes]) >= 0.5)


def groups_of(*keys: Array) -> Array:
    """Return a number for each row, from 0, which is the same for rows that agree in all `keys`.
    Each key has a value for each row, and the numbers follow the keys' order."""
    frame = pd.DataFrame(dict(enumerate(keys)))
    return frame.groupby(list(frame)).ngroup().to_numpy()


def first_of_groups(group: Array) -> Array:
    """Return the place of each group's first row, given the group of each row."""
    return np.unique(group, return_index=True)[1]


def refuse_several_days(readings: Readings) -> None:
    """Refuse the sites whose sum would take the same time of day from several days. A period that
    runs over midnight has two dates but no time twice, and so passes."""
    if readings.day is None:
        return
    site = readings.site
    slot = site if readings.time is None else groups_of(site, readings.time)
    days_of_slot = pd.Series(readings.day).groupby(slot).transform("nunique")
    days = days_of_slot.groupby(site).transform("max")
    for row in readings.first_rows(days > 1):
        readings.table.error(
            row,
            "several_days",
            f"this site's sum runs over {days[row]} days. For the mean of the days' sums give "
            "--repeats daily-mean, or choose one day with --where.",
        )


def refuse_repeated_times(readings: Readings, labels: list[Array], factor: float | None) -> None:
    """Refuse the sites that have two rows for one time by the clock.

    Lanes or classes may share a time if one of the `labels`, each with a code for every row, tells
    them apart. So may all rows alike, if a --count-factor of 1 or less says what their sum is
    worth.
    """
    group = groups_of(readings.site, *readings.when, *labels)
    rows = np.bincount(group)[group]
    if not (factor and factor <= 1 and rows.min() == rows.max()):
        readings.table.error(
            readings.first_rows(rows > 1),
            "repeated_time",
            "this row's time comes again at its site with another count, which may be of another "
            "lane, day or export. Add a column that says so, or remove the row. If all are lanes, "
            "give --count-factor 1.",
        )


def counter_was_down(readings: Readings, adds_up: bool) -> Array:
    """Return by row whether its interval is zero, or lacks a lane, between busy intervals. Each row
    is an interval of its own, unless `adds_up` says that the rows of one time are summed."""
    each_row = [] if adds_up and readings.when else [np.arange(len(readings.site))]
    interval = groups_of(readings.site, *readings.when, *each_row)
    of_site = readings.site[first_of_groups(interval)]
    counts = pd.Series(np.bincount(interval, readings.table.numbers("count")))
    rows = pd.Series(np.bincount(interval))
    is_whole = (counts != 0) & (rows == rows.groupby(of_site).transform("max"))
    whole = counts.where(is_whole).groupby(of_site)
    neighbours = np.fmin(whole.ffill(), whole.bfill())
    is_gap = ~is_whole & (neighbours >= BUSY) & (counts < MISSING_PART * neighbours)
    return np.asarray(is_gap)[interval]


def intervals_lacking(readings: Readings) -> Array:
    """Return by row how many fewer times of day its site has than most sites have. The number is
    zero for a site that covers as long a time in intervals of another length."""
    site = readings.site
    clock = readings.time if readings.seconds is None else readings.seconds
    times = pd.DataFrame({"site": site, "time": clock}).drop_duplicates().sort_values("time")
    number = times.groupby("site").size()
    usual = number.mode().max()
    steps = times.groupby("site")["time"].diff().groupby(times["site"])
    span = (number * steps.min()).where(steps.min() == steps.max())
    is_as_long = (span == span[number == usual].median()) & (readings.seconds is not None)
    return (usual - number).where(~is_as_long, 0).to_numpy()[site]


def subtotals(readings: Readings) -> Array:
    """Return by row whether it is a total of other rows of its site, such as of all lanes.

    A total is known by its label, or by figures that leave no doubt. A row whose figures only
    suggest a total is refused, unless --where names its column.
    """
    table, site = readings.table, readings.site
    counts = np.nan_to_num(table.numbers("count"))
    is_total = np.zeros(len(table), bool)
    for place, (label, words) in readings.others.items():
        is_called_so = readings.labelled_as_totals(place)
        has_other_rows = np.isin(site, site[~is_called_so])
        is_total |= is_called_so & has_other_rows

        sums_by_site = _sums_by_site(readings, counts, place)
        found = [rows for rows in sums_by_site if len(rows)]
        is_the_rule = 2 * len(found) >= len(sums_by_site)
        for rows in found:
            its_words = [words[number] for number in set(label[rows])]
            is_named_so = any(map(TOTAL.match, its_words))
            if is_named_so or (is_the_rule and len(found) > 1 and all(map(_is_name, its_words))):
                is_total[rows] = True
            elif is_the_rule and place not in table.sheet.chosen:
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


def _sums_by_site(readings: Readings, counts: Array, place: int) -> list[Array]:
    """Return, for each site with three labels or more in the column at `place`, the rows whose
    `counts` are the sum of other labels' counts."""
    label, words = readings.others[place]
    is_time = place in readings.places_of_when
    is_name = np.array([_is_name(word) for word in words])
    has_few_codes = len(words) <= MOST_LABELS and not is_time
    if len(words) < 3 or not (is_name.any() or has_few_codes):
        return []

    when = readings.site if is_time else groups_of(readings.site, *readings.when)
    frame = pd.DataFrame({"label": label, "when": when, "count": counts})
    sums = []
    for rows in frame.groupby(readings.site).indices.values():
        if len(set(label[rows])) < 3:
            continue
        figures = frame.iloc[rows].pivot_table(
            values="count", index="when", columns="label", aggfunc="sum", fill_value=0
        )
        totals = _adding_up(figures, words, among=is_name if is_time else None)
        sums.append(rows[np.isin(label[rows], totals)])
    return sums


def _is_name(word: str) -> bool:
    """Return whether a word is a name, and not a blank, a number, a date or a time."""
    is_moment = moment_of(word, DAY_FIRST) != Moment() or weekday_of(word) is not None
    return bool(word) and as_number(word, POINT) is None and not is_moment


def _adding_up(figures: pd.DataFrame, words: list[str], among: Array | None) -> list[int]:
    """Return the labels whose column of `figures` is the sum of some other columns.

    `figures` is intervals x labels, and a label is an index into `words`. If the mask `among` is
    given, only the labels in it can be totals.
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
