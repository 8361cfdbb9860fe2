"""Dates and times of day, in their usual spellings. A clock time is taken as it is written."""

import datetime as dt
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

from .values import COMMA, POINT, Cell, as_number, as_word, remembering

MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday".split()  # noqa: SIM905
DAY_FIRST, MONTH_FIRST = ORDERS = "day-first", "month-first"

MONTH = rf"(?P<month>{'|'.join(MONTHS)})[a-z]*\.?"
YEAR = r"(?P<year>\d{4}|\d\d)(?![\d:])"
DATES = [
    re.compile(r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)(?!\d)"),
    re.compile(r"(?P<year>(19|20)\d\d)(?P<month>[01]\d)(?P<day>[0-3]\d)(?![\d.,])"),
    re.compile(rf"(?P<day>\d\d?)\.(?P<month>\d\d?)\.{YEAR}"),  # dots never put the month first
    re.compile(rf"(?P<one>\d\d?)[-/](?P<other>\d\d?)[-/]{YEAR}"),
    re.compile(rf"(?P<year>\d{{4}})[-/ ]{MONTH}[-/ ](?P<day>\d\d?)(?!\d)"),
    re.compile(rf"(?P<day>\d\d?)(st|nd|rd|th)?[-/. ]*{MONTH}[-/, ]*{YEAR}"),
    re.compile(rf"{MONTH} (?P<day>\d\d?)(st|nd|rd|th)?,? {YEAR}"),
]
WEEKDAY_BEFORE = re.compile(r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +")
TIME = re.compile(
    r"(?<![\d:+-])(?P<hour>\d\d?)"
    r"(?:[:h](?P<minute>\d\d)(?::(?P<second>\d\d))?|(?=\s*[ap]\.? ?m\b))"
    r"\s*(?:(?P<half>[ap])\.? ?m\b\.?)?"
)


class Moment(NamedTuple):
    """Either part may be missing."""

    date: dt.date | None
    seconds: int | None  # since midnight


@remembering
def moment_of(cell: Cell, order: str) -> Moment:
    """`order` settles a date such as 08/04/2025. Of an interval, this is the start."""
    text = as_word(cell).casefold().strip()
    text = text[before.end() :] if (before := WEEKDAY_BEFORE.match(text)) else text
    date = None
    if found := next(filter(None, (pattern.match(text) for pattern in DATES)), None):
        date = _date(found.groupdict(), order)
        text = text[found.end() :]
    if not (time := TIME.search(text)):
        return Moment(date, None)
    hour = (
        int(time["hour"]) % 12 + 12 * (time["half"] == "p") if time["half"] else int(time["hour"])
    )
    return Moment(date, 3600 * hour + 60 * int(time["minute"] or 0) + int(time["second"] or 0))


def _date(parts: dict[str, str], order: str) -> dt.date | None:
    if "one" in parts:
        names = ("day", "month") if order == DAY_FIRST else ("month", "day")
        parts |= zip(names, (parts["one"], parts["other"]), strict=True)
    month = MONTHS.index(parts["month"]) + 1 if parts["month"] in MONTHS else int(parts["month"])
    year = int(parts["year"])
    with suppress(ValueError):
        return dt.date(year + 2000 * (year < 100), month, int(parts["day"]))
    return None


def possible_orders(cells: Iterable[Cell]) -> list[str]:
    """Those under which all these dates exist; or both, if none is."""
    dates = [[moment_of(cell, order).date for order in ORDERS] for cell in cells]
    orders = [
        order
        for number, order in enumerate(ORDERS)
        if all(under_each[number] for under_each in dates if any(under_each))
    ]
    return orders or list(ORDERS)


def weekday_of(cell: Cell) -> int | None:
    """From its English name, or the start of that. Monday is 0."""
    text = str(cell).casefold().strip(" .")
    days = [number for number, name in enumerate(WEEKDAYS) if name.startswith(text)]
    return days[0] if len(text) >= 3 and days else None


def from_serial(cell: Cell) -> Cell:
    """For a cell that is known to hold a date: spreadsheets count those in days since 1899."""
    days = as_number(cell, POINT) or as_number(cell, COMMA) or 0
    if not 30_000 < days < 70_000:  # 1982 to 2091
        return cell
    return str(dt.datetime(1899, 12, 30) + dt.timedelta(seconds=round(days * 86_400)))
