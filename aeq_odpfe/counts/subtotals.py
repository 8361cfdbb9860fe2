"""Rows that add up other rows of their site, whatever they are called."""

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..tables.stray_rows import TOTAL
from ..tables.table import Table
from ..tables.times import DAY_FIRST, Moment, moment_of, weekday_of
from ..tables.values import POINT, as_number
from .intervals import Intervals, groups_of

MOST_LABELS = 12  # among which all sets are tried
CHANCE = 0.05  # that some set would add up to a row by luck
TOTALS = {"total", "totals", "sum", "grand total"}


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
