"""Dates and times of day, in their usual spellings. A clock time is taken as it is written."""

import datetime as dt
import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from statistics import multimode
from typing import NamedTuple

from .clock import DAY, HOUR, span_of
from .values import (
    COMMA,
    POINT,
    Cell,
    as_number,
    as_word,
    header_key,
    remembering,
    with_plain_signs,
)

MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday".split()  # noqa: SIM905
DAY_FIRST, MONTH_FIRST = ORDERS = "day-first", "month-first"

MONTH = rf"(?P<month>{'|'.join(MONTHS)})[a-z]*\.?"
YEAR = r"(?P<year>\d{4}|\d\d)(?![\d:])"
DATES = [
    re.compile(r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)(?!\d)"),
    re.compile(
        r"(?P<year>(19|20)\d\d)(?P<month>[01]\d)(?P<day>[0-3]\d)(?=(\d{4}|\d{6})?(?![\d.,]))"
    ),
    re.compile(rf"(?P<day>\d\d?)\.(?P<month>\d\d?)\.{YEAR}"),  # dots never put the month first
    re.compile(rf"(?P<one>\d\d?)[-/](?P<other>\d\d?)[-/]{YEAR}"),
    re.compile(rf"(?P<year>\d{{4}})[-/ ]{MONTH}[-/ ](?P<day>\d\d?)(?!\d)"),
    re.compile(rf"(?P<day>\d\d?)(st|nd|rd|th)?[-/. ]*{MONTH}[-/, ]*{YEAR}"),
    re.compile(rf"{MONTH} (?P<day>\d\d?)(st|nd|rd|th)?,? {YEAR}"),
]
WEEKDAY_BEFORE = re.compile(r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +")
SECOND_DATE = re.compile(r"(?<=\d:\d\d)(.*?(?:/|[-–] | to | bis ))\s*(.+)")
# As header keys.
NAMES_OF_TIMES = re.compile(
    r"(start|end|begin|from|count|local|interval|period)?"
    r"(time|hour|hr|hhmm|clock|start|begin|interval|(uhr)?zeit|stunde|heure|hora|tijd|uur)"
    r"(start(ing)?|end(ing)?|begin(ning)?|from|ofday|slot|period)*"
)


class Moment(NamedTuple):
    """Either part may be missing."""

    date: dt.date | None
    seconds: int | None  # since midnight
    length: int = 0  # of an interval that starts then


@remembering
def moment_of(cell: Cell, order: str, is_a_time: bool = False) -> Moment:
    """`order` settles a date such as 08/04/2025. A figure such as 0700 is a time only after a
    date, or if the cell `is_a_time`."""
    date, text = _date_and_rest(with_plain_signs(as_word(cell)).casefold().strip(), order)
    last_date = None
    if date and (parts := SECOND_DATE.search(text)):
        last_date, last_time = _date_and_rest(parts[2], order)
        text = text[: parts.end(1)] + last_time.lstrip("t ") if last_date else text
    # A dash after a date may lead to another date, whose figures are no time.
    follows_a_date = date is not None and not re.match(r"\s*[-–]", text)
    if not (span := span_of(text, is_a_time=is_a_time or follows_a_date)):
        return Moment(date, None)
    length = span.length
    if date and last_date and length:
        length += DAY * max((last_date - date).days - (span.start + length) // DAY, 0)
    return Moment(date, span.start, length)


def moments_of(cells: Collection[Cell], order: str) -> dict[Cell, Moment]:
    """Of a column that is known to hold dates or times. Together its cells tell more than each."""
    texts = {cell: with_plain_signs(str(from_serial(cell))) for cell in cells}
    moments = {cell: moment_of(text, order) for cell, text in texts.items()}
    shapes = {cell: shape_of(text) for cell, text in texts.items() if re.search(r"\d", text)}
    usual = max(multimode(shapes.values()), default=None)
    alike = {cell: texts[cell] for cell in shapes if shapes[cell] == usual or texts[cell] == "0"}
    for cell, text in _as_clock_times(alike).items():
        moments[cell] = moment_of(text, order, is_a_time=True)

    timed = [moment for moment in moments.values() if moment.seconds is not None]
    starts = {moment.seconds or 0 for moment in timed}
    ends = {((each.seconds or 0) + each.length) % DAY for each in timed if each.length}
    if len(ends) <= 2 < len(starts) and all(each.date and each.length for each in timed):
        # What looks like the end of every interval is a time zone, as in 07:00-05:00.
        return {cell: moment._replace(length=0) for cell, moment in moments.items()}
    if 0 < min(starts, default=0) <= HOUR:  # spreadsheets write midnight as the date alone
        for cell, moment in moments.items():
            if moment.date and moment.seconds is None and not is_like_a_time(cell):
                moments[cell] = moment._replace(seconds=0)
    return moments


def _as_clock_times(texts: dict[Cell, str]) -> dict[Cell, str]:
    """Without plain numbers that may be something else, as 7 or 7.5 may."""
    numbers = [as_number(text.replace(",", "."), POINT) for text in texts.values()]
    figures = [number for number in numbers if number is not None]
    if not figures or len(figures) < len(numbers):
        return texts
    if all(re.fullmatch(r"\d\d?\.(00|15|30|45)", text) for text in texts.values()):
        return {cell: text.replace(".", ":") for cell, text in texts.items()}
    if 0 < max(figures) < 1:  # a spreadsheet's share of the day
        minutes = (round(figure * 24 * 60) for figure in figures)
        return {cell: f"{n // 60}:{n % 60:02}" for cell, n in zip(texts, minutes, strict=True)}
    words = {cell: as_word(text) for cell, text in texts.items()}
    has_minutes = max(map(len, words.values())) > 2 and all(map(str.isdigit, words.values()))
    return {cell: word.zfill(4) for cell, word in words.items() if has_minutes and len(word) <= 4}


def shape_of(cell: Cell) -> str:
    """The same for cells that are spelt alike."""
    return re.sub(r"\d", "", re.sub(r"[^\W\d]+", "a", str(cell)))


def is_like_a_time(cell: Cell) -> bool:
    return bool(re.search(r"\d[:h]\d|\d\s*[ap]\.?m\b", str(cell), re.IGNORECASE))


def names_times(header: object) -> bool:
    return bool(NAMES_OF_TIMES.fullmatch(header_key(header)))


def _date_and_rest(text: str, order: str) -> tuple[dt.date | None, str]:
    text = text[before.end() :] if (before := WEEKDAY_BEFORE.match(text)) else text
    if found := next(filter(None, (pattern.match(text) for pattern in DATES)), None):
        return _date(found.groupdict(), order), text[found.end() :]
    return None, text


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
