"""Keeping some rows of a sheet. What the user writes is compared as a value, and never run."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any

from ..support.errors import Findings, InputError, first_few
from .sheet import Sheet
from .times import ORDERS, TIME, from_serial, moment_of, possible_orders, weekday_of
from .values import COMMA, POINT, Cell, as_number, as_word, tidied

TRUTH = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
Value = tuple[float, ...]  # empty if a cell has none of the sort that is wanted


class Sort(Enum):
    """What a condition asks about."""

    DATE = auto()
    TIME = auto()
    DATE_AND_TIME = auto()
    WEEKDAY = auto()
    OTHER = auto()


@dataclass(frozen=True)
class _Column:
    """The distinct cells of one, under one order of day and month."""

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
        """`text` is a value or LOW..HIGH, or several such with commas between."""
        word = as_word(tidied(text)).casefold()
        same = {cell for cell in self.cells if as_word(cell).casefold() == word}
        if len(parts := _choices(text)) > 1:
            return same.union(*map(self.matching, parts))
        sort = self._sort_of(text)
        low, high = self._ends(text)
        values = {cell: self._value(cell, sort) for cell in self.cells if low and high}
        return same | {cell for cell, value in values.items() if value and low <= value <= high}

    def _overlap(self, conditions: list[str]) -> bool:
        """Ranges that only touch, as 7..8 and 8..9, are not taken to."""
        lows, highs = zip(*map(self._ends, conditions), strict=True)
        if not all((*lows, *highs)) or any(len(_choices(text)) > 1 for text in conditions):
            return False
        has_one_value = any(low == high for low, high in zip(lows, highs, strict=True))
        return bool(max(lows) <= min(highs) if has_one_value else max(lows) < min(highs))

    def _ends(self, text: str) -> tuple[Value, Value]:
        low, _, high = text.partition("..")
        sort = self._sort_of(text)
        return self._value(low.strip(), sort), self._value((high or low).strip(), sort)

    def _sort_of(self, text: str) -> Sort:
        first = _choices(text)[0].partition("..")[0].strip()
        has_date = any(moment_of(first, order).date for order in ORDERS) and not first.isdigit()
        has_time = moment_of(first, self.order).seconds is not None
        if has_date:
            return Sort.DATE_AND_TIME if has_time else Sort.DATE
        if has_time and TIME.fullmatch(first.casefold()):
            return Sort.TIME
        return Sort.OTHER if weekday_of(first) is None else Sort.WEEKDAY

    def _value(self, cell: Cell, sort: Sort) -> Value:
        if sort is Sort.OTHER:
            truth = TRUTH.get(str(cell).casefold())
            numbers = truth, as_number(cell, POINT), as_number(cell, COMMA)
            return tuple(number for number in numbers if number is not None)[:1]
        date, seconds = moment_of(from_serial(cell), self.order)
        if sort is Sort.WEEKDAY:
            weekday = date.weekday() if date else weekday_of(cell)
            return () if weekday is None else (weekday,)
        if sort is Sort.TIME:
            return () if seconds is None else (seconds,)
        if date is None:
            return ()
        return (date.toordinal(),) if sort is Sort.DATE else (date.toordinal(), seconds or 0)


def _choices(text: str) -> list[str]:
    """The comma of Apr 8, 2025 parts none."""
    return re.split(r",(?! \d{4}\b)" if re.search(r"[a-z]\.? \d", text) else ",", text)


def rows_where(
    sheet: Sheet, conditions: dict[int, list[str]], dates: str | None, findings: Findings
) -> Sheet:
    """`conditions` are by the place of their column, and `dates` is the user's --dates."""
    rows = sheet.rows
    for place, texts in conditions.items():
        sheet.require_values(place)
        name = sheet.header[place]
        tidy = {cell: tidied(cell) for cell in {_hashable(row.cell(place)) for row in sheet.rows}}
        ends = [
            end.strip() for text in texts for part in _choices(text) for end in part.split("..")
        ]
        orders = [dates] if dates else possible_orders([*tidy.values(), *ends])
        columns = [_Column(set(tidy.values()), order) for order in orders]
        wanted, *otherwise = (column.meeting(texts) for column in columns)
        if otherwise and otherwise[0] != wanted:
            raise InputError(
                f"--where {name}={texts[0]}: nothing in that or in {sheet.name} tells day from "
                "month. Say which with --dates day-first or --dates month-first."
            )
        findings.warnings += _idle_choices(sheet, name, columns[0], texts)
        kept = [row for row in rows if tidy[_hashable(row.cell(place))] in wanted]
        if rows and not kept:
            present = dict.fromkeys(as_word(tidied(row.cell(place))) for row in rows)
            raise InputError(
                f"--where: no row of {sheet.name} is left with {name} = {', '.join(texts)}. That "
                f"column holds: {first_few(present)}."
            )
        rows = kept
    return replace(sheet, rows=rows)


def _hashable(cell: Any) -> Any:
    return cell if isinstance(cell, str | int | float) else tidied(cell)


def _idle_choices(sheet: Sheet, name: str, column: _Column, texts: list[str]) -> Iterator[str]:
    """A warning, if some of the values that are wanted match no row. They may be misspelt."""
    words = {as_word(cell).casefold() for cell in column.cells}
    parts = [part for text in texts if text.casefold() not in words for part in _choices(text)]
    if column.cells and (idle := [f"'{part}'" for part in parts if not column.matching(part)]):
        yield f"--where: no row of {sheet.name} has {name} = {' or '.join(idle)}."
