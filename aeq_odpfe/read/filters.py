"""Keeping the rows of a sheet that --where asks for.

A condition is a value such as Tue, a range such as 07:00..08:00, or several with commas between. It
is compared with the cells as a date, a time, a weekday or a number, and is never run as code.
"""

import math
import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property
from itertools import product
from typing import NamedTuple

from ..core.errors import Findings, did_you_mean, first_few, refusal
from ..core.options import ReadingSettings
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
from .values import Cell, as_any_number, as_word, header_key, plain_word, tidied

TRUTH = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
OTHER_CYCLES = {"hh", "day", "weekday", "dayofweek", "dow", "week", "month"}  # as header keys


def with_rows_chosen(sheet: Sheet, settings: ReadingSettings, findings: Findings) -> Sheet:
    """Return the sheet with only the rows that `settings.where` keeps. These conditions are meant
    for this one table, so a column that it lacks is refused."""
    for name in sorted(filtered_columns(settings.where)):
        if sheet.place_of(name) is None:
            known = [str(each).lower() for each in sheet.header if each]
            raise refusal(
                "unknown_column",
                f"{sheet.name} has no column '{name}' to filter by. {did_you_mean(name, known)}",
            )
    return rows_where(sheet, settings, sheet.place_of, findings)


def rows_where(
    sheet: Sheet,
    settings: ReadingSettings,
    place_of: Callable[[str], int | None],
    findings: Findings,
) -> Sheet:
    """Return the sheet with only the rows that meet the conditions of `settings.where`, apart from
    any on columns that `place_of` does not find. A filter that would leave a sum short without
    saying so is refused."""
    conditions = defaultdict(list)
    for condition in settings.where:
        name, text = condition.split("=", 1)
        if (place := place_of(name)) is not None:
            conditions[place].append(text)
    kept = sheet.rows
    for place, texts in conditions.items():
        sheet.require_values(place)
        column = _column_to_filter(sheet, place, texts, settings.dates)
        kept = _rows_meeting(replace(sheet, rows=kept), place, column, texts, findings)
    return replace(sheet, rows=kept, chosen=frozenset(conditions))


def filtered_columns(where: tuple[str, ...]) -> list[str]:
    """Return the names of the columns that --where has conditions on, each once."""
    return list(dict.fromkeys(condition.split("=")[0] for condition in where))


def _column_to_filter(
    sheet: Sheet, place: int, texts: list[str], dates: str | None
) -> "_FilteredColumn":
    """Return the column at `place` with its order of day and month settled. If --dates does not
    give the order, and it matters for the conditions `texts`, refuse to guess."""
    name = str(sheet.header[place])
    cells = set(sheet.column(place))
    ends = [end.strip() for part in _choices(*texts) for end in part.split("..")]
    orders = [dates] if dates else possible_orders([*cells, *ends])
    column, *otherwise = (_FilteredColumn(name, cells, order) for order in orders)
    if any(other.meeting(texts) != column.meeting(texts) for other in otherwise):
        raise refusal(
            "unclear_dates",
            f"--where {name}={texts[0]}: nothing in that or in {sheet.name} tells day from "
            "month. Say which with --dates day-first or --dates month-first.",
        )
    return column


def _rows_meeting(
    sheet: Sheet, place: int, column: "_FilteredColumn", texts: list[str], findings: Findings
) -> list[Row]:
    """Return the rows whose cell in the `column` at `place` meets the conditions `texts`."""
    cells = sheet.column(place)
    wanted = column.meeting(texts)
    for choice in _choices(*texts):
        if unclear := column.not_understood(choice).intersection(cells):
            first = next(at for at, cell in enumerate(cells) if cell in unclear)
            raise sheet.refusal(  # as the row may well be one of those that are wanted
                [sheet.rows[first].number],
                "unclear_time",
                f"--where cannot tell when '{str(cells[first])[:40]}' under '{column.name}' "
                f"is. Write it as {column.sort_of(choice).value} is, or remove the row.",
            )
        if cut := column.cut_by(choice):
            findings.refuse(
                "cut_interval",
                f"--where {column.name}={choice} holds only a part of {first_few(cut, 3)} in "
                f"{sheet.name}. Give a range from the start of one interval to the end of another.",
                ids=cut,
            )
    if cells and wanted.isdisjoint(cells):
        present = dict.fromkeys(map(as_word, cells))
        message = (
            f"--where: no row of {sheet.name} is left with {column.name} = "
            f"{', '.join(texts)}. That column holds: {first_few(present)}."
        )
        raise refusal("nothing_left", " ".join([message, *sheet.hidden_rows_warnings]))
    if cells and (idle := column.unmatched(texts)):
        findings.refuse(
            "unmatched_choice",
            f"--where: no row of {sheet.name} has {column.name} = {' or '.join(idle)}. "
            "Correct that, or leave it out.",
        )
    return [row for row, cell in zip(sheet.rows, cells, strict=True) if cell in wanted]


class Sort(Enum):
    """The sort of value that a condition asks about, with an example of each for messages."""

    DATE = "2025-04-08"
    TIME = "07:15"
    DATE_AND_TIME = "2025-04-08 07:15"
    WEEKDAY = "Tue"
    OTHER = "7"


class Value(NamedTuple):
    """A cell as a number that can be compared: a day, a weekday, a time in seconds or a figure."""

    start: float
    length: float = 0  # of an interval, in seconds


@dataclass(frozen=True)
class Range:
    """The values from `low` to `high`, both included. A range that falls wraps round, as
    19:00..06:00 does round midnight."""

    low: float
    high: float

    @property
    def wraps(self) -> bool:
        return self.low > self.high

    @property
    def pieces(self) -> list[tuple[float, float]]:
        """The range as one or two rising pairs of bounds."""
        if self.wraps:
            return [(self.low, math.inf), (-math.inf, self.high)]
        return [(self.low, self.high)]

    def holds(self, value: Value) -> bool:
        """Return whether a value, or the whole of an interval, lies within the range. A range of a
        single time holds the intervals that start then."""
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
        """Return whether an interval lies across an end of the range. An interval that is longer
        than the range, such as a day's total, is not taken to be cut."""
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


@dataclass(frozen=True)
class _FilteredColumn:
    """The distinct cells of a column that --where names, read in one order of day and month."""

    name: str
    cells: set[Cell]
    order: str

    def meeting(self, conditions: list[str]) -> set[Cell]:
        """Return the cells that meet all conditions. Conditions that no cell could meet together,
        such as day=Tue and day=Wed, are taken as a choice."""
        by_sort = defaultdict(list)
        for condition in conditions:
            sort = self.sort_of(condition)
            by_sort[Sort.DATE if sort is Sort.DATE_AND_TIME else sort].append(condition)
        kept = set(self.cells)
        for alike in by_sort.values():
            each = [self.matching(condition) for condition in alike]
            kept &= set.intersection(*each) if self._can_all_hold(alike) else set.union(*each)
        return kept

    def matching(self, text: str) -> set[Cell]:
        """Return the cells that meet one condition. `text` is a value or LOW..HIGH, or several of
        these with commas between, or * for all."""
        if text.strip() == "*":
            return self.cells
        word = plain_word(tidied(text))
        same = {cell for cell in self.cells if plain_word(cell) == word}
        if len(parts := _choices(text)) > 1:
            return same.union(*map(self.matching, parts))
        if not (wanted := self._range(text)):
            return same
        values = self._values(self.sort_of(text))
        return same | {cell for cell, value in values.items() if wanted.holds(value)}

    def cut_by(self, text: str) -> list[Cell]:
        """Return the cells whose intervals lie across an end of the range `text`."""
        if not (wanted := self._range(text)):
            return []
        values = self._values(self.sort_of(text))
        return sorted((cell for cell, value in values.items() if wanted.cuts(value)), key=str)

    def not_understood(self, text: str) -> set[Cell]:
        """Return the cells that look like the dates or times that `text` asks about, but cannot be
        read. A label such as Total is not among them."""
        if (sort := self.sort_of(text)) is Sort.OTHER:
            return set()
        values = self._values(sort)
        shapes = set(map(shape_of, values))

        def is_of_the_sort(cell: Cell) -> bool:
            if sort in (Sort.TIME, Sort.DATE_AND_TIME) and is_like_a_time(cell):
                return bool(values) or sort is Sort.TIME
            is_a_figure = bool(values) and sort is Sort.TIME and as_any_number(cell) is not None
            return is_a_figure or (shape_of(cell) in shapes and bool(re.search(r"\d", str(cell))))

        return set(filter(is_of_the_sort, self.cells - values.keys()))

    def unmatched(self, texts: list[str]) -> list[str]:
        """Return, in quotes, the choices that match no cell. Such a choice may be misspelt, and
        would leave the sums short."""
        words = set(map(plain_word, self.cells))
        parts = _choices(*(text for text in texts if plain_word(text) not in words))
        return [f"'{part}'" for part in parts if not self.matching(part)]

    def _can_all_hold(self, conditions: list[str]) -> bool:
        """Return whether the conditions are all single ranges that overlap. Ranges that only touch,
        as 7..8 and 8..9 do, are not taken to overlap."""
        if len(_choices(*conditions)) > len(conditions) or not all(map(self._range, conditions)):
            return False
        ranges = [wanted for text in conditions if (wanted := self._range(text))]
        has_one_value = any(each.low == each.high for each in ranges)
        for pieces in product(*(each.pieces for each in ranges)):
            lows, highs = zip(*pieces, strict=True)
            if max(lows) < min(highs) or (has_one_value and max(lows) == min(highs)):
                return True
        return False

    def _range(self, text: str) -> Range | None:
        """Return the range that `text` states, which may be of one value, or None for a mere
        word."""
        first, _, last = map(str.strip, text.partition(".."))
        sort = self.sort_of(text)
        low, high = (
            _value(end, moment_of(end, self.order, is_a_time=sort is Sort.TIME), sort)
            for end in (first, last or first)
        )
        if low and not high and sort is not Sort.OTHER and self.sort_of(last) is not sort:
            raise refusal(
                "bad_range", f"--where {self.name}={text}: write both ends as {sort.value} is."
            )
        if not low or not high:
            return None
        wanted = Range(low.start, high.start)
        is_a_cycle = names_times(self.name) or header_key(self.name) in OTHER_CYCLES
        goes_round = is_a_cycle if sort is Sort.OTHER else sort in (Sort.TIME, Sort.WEEKDAY)
        if wanted.wraps and not goes_round:
            raise refusal(
                "bad_range",
                f"--where {self.name}={text}: only a range of times or weekdays may fall. Write "
                f"{last}..{first}, or two ranges with a comma between.",
            )
        return wanted

    def sort_of(self, text: str) -> Sort:
        """Return the sort of value that a condition asks about, judged by its first value."""
        first = _choices(text)[0].partition("..")[0].strip()
        has_date = any(moment_of(first, order).date for order in ORDERS) and not first.isdigit()
        moment = moment_of(first, self.order)
        has_time = moment.seconds is not None and not moment.length
        if has_date and not moment.length:
            return Sort.DATE_AND_TIME if has_time else Sort.DATE
        if has_time and re.fullmatch(r"\d[\d:.h ]*([ap]\.? ?m?\.?)?", plain_word(first)):
            return Sort.TIME
        if re.fullmatch(r"\d\d?\.?\d\d", first) and len(first) > 2 and self._has_worded_times:
            return Sort.TIME
        return Sort.OTHER if weekday_of(first) is None else Sort.WEEKDAY

    @cached_property
    def _has_worded_times(self) -> bool:
        """Whether the column holds times such as 0700-0715, which cannot be compared with 0700 as
        numbers can."""
        return names_times(self.name) and not self._values(Sort.OTHER)

    @cached_property
    def _moments(self) -> dict[Cell, Moment]:
        return moments_of(self.cells, self.order)

    def _values(self, sort: Sort) -> dict[Cell, Value]:
        """Return each cell's value of this sort, leaving out the cells that have none."""
        moments = {} if sort is Sort.OTHER else self._moments
        values = {cell: _value(cell, moments.get(cell, Moment()), sort) for cell in self.cells}
        return {cell: value for cell, value in values.items() if value}


def _value(cell: Cell, moment: Moment, sort: Sort) -> Value | None:
    """Return a cell, whose date and time are `moment`, as a value of this sort, or else None."""
    date, seconds, length = moment
    if sort is Sort.OTHER:
        number = TRUTH.get(str(cell).casefold(), as_any_number(cell))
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


def _choices(*texts: str) -> list[str]:
    """Split conditions at their commas, but not at the comma in a date such as Apr 8, 2025."""
    choices = []
    for text in texts:
        choices += re.split(r",(?! \d{4}\b)" if re.search(r"[a-z]\.? \d", text) else ",", text)
    return choices
