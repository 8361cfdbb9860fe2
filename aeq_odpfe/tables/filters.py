"""Keeping some rows of a sheet. What the user writes is compared as a value, and never run."""

import re
from dataclasses import replace
from functools import cache
from typing import Any

from ..support.errors import InputError, first_few
from .sheet import Sheet
from .values import COMMA, POINT, Cell, as_number, as_word, tidied

TRUTH = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
DATE = re.compile(r"(\d{4})[-/](\d\d?)[-/](\d\d?)(?!\d)")
TIME = re.compile(r"(?<![\d:+-])(\d\d?):(\d\d)(?::(\d\d))?\s*(?:([ap])\.? ?m\b\.?)?")
TIME_ALONE = re.compile(rf"{TIME.pattern}\Z")
DATE_AND_TIME = re.compile(rf"{DATE.pattern}([ t]{TIME.pattern})?\Z")


def rows_where(sheet: Sheet, place: int, wanted: list[str]) -> Sheet:
    """Those whose cell in this column is one of the values, or within one that is LOW..HIGH."""

    @cache
    def is_wanted(cell: Any) -> bool:
        return any(_matches(tidied(cell), text) for text in wanted)

    kept = [row for row in sheet.rows if is_wanted(row.cell(place))]
    if sheet.rows and not kept:
        present = dict.fromkeys(as_word(tidied(row.cell(place))) for row in sheet.rows)
        raise InputError(
            f"--where: no row of {sheet.name} is left with {sheet.header[place]} = "
            f"{' or '.join(wanted)}. That column holds: {first_few(present)}."
        )
    return replace(sheet, rows=kept)


def idle_choices(sheet: Sheet, place: int, wanted: list[str]) -> list[str]:
    """A warning, if some of the values that are wanted match no row. They may be misspelt."""
    cells = {tidied(row.cell(place)) for row in sheet.rows}
    texts = {as_word(cell).casefold() for cell in cells}
    parts = [part for text in wanted if text.casefold() not in texts for part in text.split(",")]
    idle = [f"'{part}'" for part in parts if not any(_matches(cell, part) for cell in cells)]
    if not idle or not cells:
        return []
    return [f"--where: no row of {sheet.name} has {sheet.header[place]} = {' or '.join(idle)}."]


def _matches(cell: Cell, text: str) -> bool:
    """`text` may list several values, with commas between."""
    if as_word(cell).casefold() == as_word(tidied(text)).casefold():
        return True
    if "," in text:
        return any(_matches(cell, part) for part in text.split(","))
    low, _, high = text.strip().casefold().partition("..")
    high = high or low
    value = _value(cell, like=low)
    least = _value(low.strip(), like=low)
    most = _value(high.strip(), like=low)
    return bool(value and least and most and least <= value <= most)


def _value(cell: Cell, like: str) -> tuple[float, ...]:
    """The cell as a time of day, a date or a number, whichever `like` is. Empty if it is not."""
    text = str(cell).casefold()
    if TIME_ALONE.match(like.strip()):
        return _time(text)
    if wanted := DATE_AND_TIME.match(like.strip()):
        date = DATE.match(text)
        day = tuple(map(float, date.groups())) if date else ()
        return day + _time(text) if day and wanted[4] else day
    if text in TRUTH:
        return (TRUTH[text],)
    for decimal in POINT, COMMA:
        if (number := as_number(cell, decimal)) is not None:
            return (number,)
    return ()


def _time(text: str) -> tuple[float, ...]:
    if not (time := TIME.search(text)):
        return ()
    hour, minute, second, half = time.groups()
    hours = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
    return hours, int(minute), int(second or 0)
