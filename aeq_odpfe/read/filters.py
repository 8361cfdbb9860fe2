"""Keeping some rows of a sheet. What the user writes is compared as a value, and never run.

What a range such as 07:00..08:00 or Sun..Thu holds, of single values and of intervals.
"""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

from ..core.errors import Finding, Findings, did_you_mean, first_few, refusal
from .sheet import Row, Sheet
from .times import (
    DAY,
    HOUR,
    MINUTE,
    ORDERS,
    Moment,
    is_like_a_time,
    moment_of,
    moments_of,
    names_times,
    possible_orders,
    shape_of,
    weekday_of,
)
from .values import COMMA, POINT, Cell, as_number, as_word, header_key, tidied, with_plain_signs

TRUTH = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
OTHER_CYCLES = {"hh", "day", "weekday", "dayofweek", "dow", "week", "month"}  # as header keys


class Value(NamedTuple):
    start: float
    length: float = 0  # of an interval, in seconds


@dataclass(frozen=True)
class Range:
    """It includes both ends. If it falls, it wraps round, as a night does round midnight."""

    low: float
    high: float

    @property
    def wraps(self) -> bool:
        return self.low > self.high

    @property
    def pieces(self) -> list[tuple[float, float]]:
        if self.wraps:
            return [(self.low, math.inf), (-math.inf, self.high)]
        return [(self.low, self.high)]

    def holds(self, value: Value) -> bool:
        """An interval has to lie within it. A single time names the intervals that start then."""
        if not value.length or self.low == self.high:
            return any(low <= value.start <= high for low, high in self.pieces)
        start = self._seconds(self.low, value.start)
        end = start + value.length
        reach = self._seconds(self.low, self.high)
        # The minute is for those who end an hour at 07:59.
        is_within = start < reach and end <= reach + MINUTE
        # 07:00..07:45 names an hour by the starts of its quarters.
        whole_hours = math.ceil(reach / HOUR) * HOUR
        completes_an_hour = start <= reach < whole_hours and abs(end - whole_hours) <= MINUTE
        return start >= 0 and (is_within or completes_an_hour)

    def cuts(self, value: Value) -> bool:
        """Whether an interval lies across an end. A longer one, such as a day's total, does not."""
        reach = self._seconds(self.low, self.high)
        if not value.length or not reach:
            return False
        start = self._seconds(self.low, value.start)
        if self.holds(value):
            return start + value.length > reach + MINUTE
        is_across_low = 0 < self._seconds(value.start, self.low) < value.length
        return value.length <= reach and (is_across_low or 0 <= start < reach)

    def _seconds(self, since: float, until: float) -> float:
        return (until - since) % DAY if self.wraps else until - since


def overlap(ranges: list[Range]) -> bool:
    """Ranges that only touch, as 7..8 and 8..9, are not taken to."""
    has_one_value = any(each.low == each.high for each in ranges)
    for pieces in product(*(each.pieces for each in ranges)):
        lows, highs = zip(*pieces, strict=True)
        if max(lows) < min(highs) or (has_one_value and max(lows) == min(highs)):
            return True
    return False


class Sort(Enum):
    """What a condition asks about, with an example."""

    DATE = "2025-04-08"
    TIME = "07:15"
    DATE_AND_TIME = "2025-04-08 07:15"
    WEEKDAY = "Tue"
    OTHER = "7"


@dataclass(frozen=True)
class _Column:
    """The distinct cells of one, under one order of day and month."""

    name: str
    cells: set[Cell]
    order: str

    def meeting(self, conditions: list[str]) -> set[Cell]:
        """All conditions hold. But those that no cell could meet together, such as day=Tue and
        day=Wed, can only be meant as a choice."""
        by_sort = defaultdict(list)
        for condition in conditions:
            sort = self._sort_of(condition)
            by_sort[Sort.DATE if sort is Sort.DATE_AND_TIME else sort].append(condition)
        kept = set(self.cells)
        for alike in by_sort.values():
            each = [self.matching(condition) for condition in alike]
            kept &= set.intersection(*each) if self._overlap(alike) else set.union(*each)
        return kept

    def matching(self, text: str) -> set[Cell]:
        """`text` is a value or LOW..HIGH, or several such with commas between, or * for all."""
        if text.strip() == "*":
            return self.cells
        word = _plainly(tidied(text))
        same = {cell for cell in self.cells if _plainly(cell) == word}
        if len(parts := _choices(text)) > 1:
            return same.union(*map(self.matching, parts))
        if not (wanted := self._range(text)):
            return same
        values = self._values(self._sort_of(text))
        return same | {cell for cell, value in values.items() if wanted.holds(value)}

    def cut_by(self, text: str) -> list[Cell]:
        """The intervals that lie across an end of this range."""
        if not (wanted := self._range(text)):
            return []
        values = self._values(self._sort_of(text))
        return sorted((cell for cell, value in values.items() if wanted.cuts(value)), key=str)

    def not_understood(self, text: str) -> dict[Cell, Sort]:
        """Cells that are plainly of the sort that `text` asks about, unlike a label or a note."""
        if (sort := self._sort_of(text)) is Sort.OTHER:
            return {}
        values = self._values(sort)
        shapes = set(map(shape_of, values))

        def is_of_the_sort(cell: Cell) -> bool:
            if sort in (Sort.TIME, Sort.DATE_AND_TIME) and is_like_a_time(cell):
                return bool(values) or sort is Sort.TIME
            is_a_figure = bool(values) and sort is Sort.TIME and _number(cell) is not None
            return is_a_figure or (shape_of(cell) in shapes and bool(re.search(r"\d", str(cell))))

        return dict.fromkeys(filter(is_of_the_sort, self.cells - values.keys()), sort)

    def _overlap(self, conditions: list[str]) -> bool:
        if any(len(_choices(text)) > 1 for text in conditions):
            return False
        ranges = [wanted for text in conditions if (wanted := self._range(text))]
        return len(ranges) == len(conditions) and overlap(ranges)

    def _range(self, text: str) -> Range | None:
        """None if it is just a word."""
        first, _, last = map(str.strip, text.partition(".."))
        sort = self._sort_of(text)
        low, high = (
            _value(end, moment_of(end, self.order, is_a_time=sort is Sort.TIME), sort)
            for end in (first, last or first)
        )
        if low and not high and sort is not Sort.OTHER and self._sort_of(last) is not sort:
            raise refusal(
                "bad_range", f"--where {self.name}={text}: write both ends as {sort.value} is."
            )
        if not low or not high:
            return None
        wanted = Range(low.start, high.start)
        if wanted.wraps and not self._goes_round(sort):
            raise refusal(
                "bad_range",
                f"--where {self.name}={text}: only a range of times or weekdays may fall. Write "
                f"{last}..{first}, or two ranges with a comma between.",
            )
        return wanted

    def _goes_round(self, sort: Sort) -> bool:
        if sort is Sort.OTHER:
            return names_times(self.name) or header_key(self.name) in OTHER_CYCLES
        return sort in (Sort.TIME, Sort.WEEKDAY)

    def _sort_of(self, text: str) -> Sort:
        first = _choices(text)[0].partition("..")[0].strip()
        has_date = any(moment_of(first, order).date for order in ORDERS) and not first.isdigit()
        moment = moment_of(first, self.order)
        has_time = moment.seconds is not None and not moment.length
        if has_date and not moment.length:
            return Sort.DATE_AND_TIME if has_time else Sort.DATE
        if has_time and re.fullmatch(r"\d[\d:.h ]*([ap]\.? ?m?\.?)?", _plainly(first)):
            return Sort.TIME
        if re.fullmatch(r"\d\d?\.?\d\d", first) and len(first) > 2 and self._has_worded_times:
            return Sort.TIME
        return Sort.OTHER if weekday_of(first) is None else Sort.WEEKDAY

    @cached_property
    def _has_worded_times(self) -> bool:
        """Such as 0700-0715, which cannot be compared with 0700 as numbers are."""
        return names_times(self.name) and not self._values(Sort.OTHER)

    @cached_property
    def _moments(self) -> dict[Cell, Moment]:
        return moments_of(self.cells, self.order)

    def _values(self, sort: Sort) -> dict[Cell, Value]:
        """Of the cells that have one of this sort."""
        moments = {} if sort is Sort.OTHER else self._moments
        values = (_value(cell, moments.get(cell, Moment(None, None)), sort) for cell in self.cells)
        return {cell: value for cell, value in zip(self.cells, values, strict=True) if value}


def _value(cell: Cell, moment: Moment, sort: Sort) -> Value | None:
    date, seconds, length = moment
    if sort is Sort.OTHER:
        number = TRUTH.get(str(cell).casefold(), _number(cell))
        return None if number is None else Value(number)
    if sort is Sort.WEEKDAY:
        weekday = date.weekday() if date else weekday_of(cell)
        return None if weekday is None else Value(weekday)
    if sort is Sort.TIME:
        return None if seconds is None else Value(seconds, length)
    if sort is Sort.DATE:
        return Value(date.toordinal()) if date else None
    if date is None or (seconds is None and is_like_a_time(cell)):
        return None
    return Value(date.toordinal() * DAY + (seconds or 0), length)


def _number(cell: Cell) -> float | None:
    number = as_number(cell, POINT)
    return as_number(cell, COMMA) if number is None else number


def _plainly(cell: Cell) -> str:
    return as_word(with_plain_signs(str(cell))).casefold()


def _choices(text: str) -> list[str]:
    """The comma of Apr 8, 2025 parts none."""
    return re.split(r",(?! \d{4}\b)" if re.search(r"[a-z]\.? \d", text) else ",", text)


def conditions_by_place(
    where: tuple[str, ...], place_of: Callable[[str], int | None]
) -> tuple[dict[int, list[str]], set[str]]:
    """Those whose column is there. Also returns the names of those columns."""
    wanted: dict[int, list[str]] = {}
    names = set()
    for condition in where:
        name, value = condition.split("=", 1)
        if (place := place_of(name)) is not None:
            wanted.setdefault(place, []).append(value)
            names.add(name)
    return wanted, names


def with_own_rows(
    sheet: Sheet, where: tuple[str, ...], dates: str | None, findings: Findings
) -> Sheet:
    """For conditions that are this table's own, and so have to apply."""
    wanted, names = conditions_by_place(where, sheet.place_of)
    for name in sorted({condition.split("=")[0] for condition in where} - names):
        known = [str(each).lower() for each in sheet.header if each]
        raise refusal(
            "unknown_column",
            f"{sheet.name} has no column '{name}' to filter by. {did_you_mean(name, known)}",
        )
    return rows_where(sheet, wanted, dates, findings)


def rows_where(
    sheet: Sheet, conditions: dict[int, list[str]], dates: str | None, findings: Findings
) -> Sheet:
    """`conditions` are by the place of their column, and `dates` is the user's --dates."""
    rows = sheet.rows
    for place, texts in conditions.items():
        sheet.require_values(place)
        name = sheet.header[place]
        tidy = {cell: tidied(cell) for cell in {_hashable(row.cell(place)) for row in sheet.rows}}
        parts = [part for text in texts for part in _choices(text)]
        ends = [end.strip() for part in parts for end in part.split("..")]
        orders = [dates] if dates else possible_orders([*tidy.values(), *ends])
        columns = [_Column(str(name), set(tidy.values()), order) for order in orders]
        wanted, *otherwise = (column.meeting(texts) for column in columns)
        if otherwise and otherwise[0] != wanted:
            raise refusal(
                "unclear_dates",
                f"--where {name}={texts[0]}: nothing in that or in {sheet.name} tells day from "
                "month. Say which with --dates day-first or --dates month-first.",
            )
        for part in parts:
            _refuse_unclear(sheet, rows, place, unclear=columns[0].not_understood(part))
            findings.errors += _cut_intervals(sheet, columns[0], part)
        kept = [row for row in rows if tidy[_hashable(row.cell(place))] in wanted]
        if rows and not kept:
            present = dict.fromkeys(as_word(tidied(row.cell(place))) for row in rows)
            raise refusal(
                "nothing_left",
                f"--where: no row of {sheet.name} is left with {name} = {', '.join(texts)}. That "
                f"column holds: {first_few(present)}. {sheet.note_of_hidden_rows}".rstrip(),
            )
        findings.errors += _idle_choices(sheet, name, columns[0], texts)
        rows = kept
    return replace(sheet, rows=rows)


def _hashable(cell: Any) -> Any:
    return cell if isinstance(cell, str | int | float) else tidied(cell)


def _refuse_unclear(sheet: Sheet, rows: list[Row], place: int, unclear: dict[Cell, Sort]) -> None:
    """Such a row may well be one of those that are wanted."""
    for row in rows if unclear else ():
        if (cell := tidied(row.cell(place))) in unclear:
            raise refusal(
                "unclear_time",
                f"{sheet.name}, row {row.number}: --where cannot tell when '{str(cell)[:40]}' "
                f"under '{sheet.header[place]}' is. Write it as {unclear[cell].value} is, or "
                "remove the row.",
                rows=[row.number],
            )


def _cut_intervals(sheet: Sheet, column: _Column, text: str) -> Iterator[Finding]:
    if cut := column.cut_by(text):
        yield Finding(
            "cut_interval",
            f"--where {column.name}={text} holds only a part of {first_few(cut, 3)} in "
            f"{sheet.name}. Give a range from the start of one interval to the end of another.",
            ids=cut,
        )


def _idle_choices(sheet: Sheet, name: str, column: _Column, texts: list[str]) -> Iterator[Finding]:
    """Values that are wanted and match no row may be misspelt, and would leave the sums short."""
    words = set(map(_plainly, column.cells))
    parts = [part for text in texts if _plainly(text) not in words for part in _choices(text)]
    if column.cells and (idle := [f"'{part}'" for part in parts if not column.matching(part)]):
        yield Finding(
            "unmatched_choice",
            f"--where: no row of {sheet.name} has {name} = {' or '.join(idle)}. Correct that, or "
            "leave it out.",
        )
