"""Dates, times of day and intervals such as 07:00-07:15, as counters and agencies spell them.

A time is taken as the clock showed it at the site, so time zones are passed over.
"""

import datetime as dt
import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from statistics import multimode
from typing import NamedTuple

from .values import (
    POINT,
    Cell,
    as_any_number,
    as_number,
    as_word,
    header_key,
    remembering,
    with_plain_signs,
)

MINUTE = 60
HOUR = 60 * MINUTE
DAY = 24 * HOUR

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
# The names of columns that hold times of day, as `header_key` spells them.
NAMES_OF_TIMES = re.compile(
    r"(start|end|begin|from|count|local|interval|period)?"
    r"(time|hour|hr|hhmm|clock|start|begin|interval|(uhr)?zeit|stunde|heure|hora|tijd|uur)"
    r"(start(ing)?|end(ing)?|begin(ning)?|from|ofday|slot|period)*"
)


def _clock_pattern(name: str) -> str:
    """Return the pattern of 7, 0700, 7.30, 7h30, 07:30:00.000 or 7:30 p.m. The names of its groups
    begin with `name`."""
    return (
        rf"(?P<{name}_hour>\d\d?)"
        rf"(?:(?P<{name}_mark>[:h.]?)(?P<{name}_minute>\d\d)"
        rf"(?:[:.]?(?P<{name}_second>\d\d)(?:[.,:]\d+)?)?)?(?!\d)"
        r"(?:\s*(?:h|hrs?|uhr|uur)\b)?"
        rf"(?:\s*(?P<{name}_half>[ap])(?:\.? ?m\b\.?|\b(?!\s*\d)))?"
    )


ZONE = r"(?:\s*(?:z|utc|gmt)\b)?(?:\s*\+\d\d?(?::?\d\d)?)?"
UNTIL = r"\s*(?:[-–—~〜/_]+|to|until|bis|tot|à|a)\s*"
SPAN = re.compile(
    rf"(?<![\d:+/.-]){_clock_pattern('start')}{ZONE}(?:{UNTIL}{_clock_pattern('end')}{ZONE})?"
)
# West of Greenwich, an offset looks like the end of an interval. But it has no seconds.
OFFSET = re.compile(
    r"(\d:\d\d:\d\d(?:\.\d+)?(?: ?[ap]m)?|^t\d\d:\d\d|\d:\d\d(?= ?-\d{4}| -\d)|utc|gmt)"
    r" ?-(?:0?\d|1[0-2])(?::?[03]0)?(?![\d:]|\s*[ap])"
)
FURTHER_FIGURES = re.compile(r"(?! 20\d\d$)[^\w(\[]*\d")  # other than a year
IN_OTHER_WORDS = {
    r"(12(:00)?\s*|\b)(?<!after)noon\b": "12:00pm",
    r"(12(:00)?\s*|\b)midnight\b": "12:00am",
    "午前|上午|오전": " am ",
    r"午後|下午|오후|\b(afternoon|evening|nachm)\b": " pm ",
}


class Moment(NamedTuple):
    """The date and the time of day that a cell states, either of which may be missing."""

    date: dt.date | None = None
    seconds: int | None = None  # since midnight
    length: int = 0  # of an interval that starts then


@remembering
def moment_of(cell: Cell, order: str, is_a_time: bool = False) -> Moment:
    """Return the date, the time and the length of the interval that one cell states.

    `order` says whether 08/04/2025 has the day or the month first. A bare figure such as 0700 is
    read as a time only after a date, or if the caller knows that the cell `is_a_time`.
    """
    date, text = _date_and_rest(with_plain_signs(as_word(cell)).casefold().strip(), order)
    last_date = None
    if date and (parts := SECOND_DATE.search(text)):
        last_date, last_time = _date_and_rest(parts[2], order)
        text = text[: parts.end(1)] + last_time.lstrip("t ") if last_date else text
    # A dash after a date may lead to another date, whose figures are no time.
    follows_a_date = date is not None and not re.match(r"\s*[-–]", text)
    time = _time_in(text, is_a_time=is_a_time or follows_a_date) or Moment()
    length = time.length
    if date and last_date and length:
        midnights = ((time.seconds or 0) + length) // DAY
        length += DAY * max((last_date - date).days - midnights, 0)
    return Moment(date, time.seconds, length)


def moments_of(cells: Collection[Cell], order: str) -> dict[Cell, Moment]:
    """Return the moment of each cell in a column that is known to hold dates or times.

    A whole column tells more than one cell does. Among 645 and 700, say, 715 is a quarter past
    seven.
    """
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
    """Return the texts spelt as times by the clock. Plain numbers such as 7 or 7.5 are left out,
    since they may just number the intervals."""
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


def possible_orders(cells: Iterable[Cell]) -> list[str]:
    """Return the orders of day and month in which all these dates exist, or both if none fits."""
    dates = [[moment_of(cell, order).date for order in ORDERS] for cell in cells]
    orders = [
        order
        for number, order in enumerate(ORDERS)
        if all(under_each[number] for under_each in dates if any(under_each))
    ]
    return orders or list(ORDERS)


def weekday_of(cell: Cell) -> int | None:
    """Return the weekday that a cell names in English, from 0 for Monday, or else None."""
    text = str(cell).casefold().strip(" .")
    days = [number for number, name in enumerate(WEEKDAYS) if name.startswith(text)]
    return days[0] if len(text) >= 3 and days else None


def from_serial(cell: Cell) -> Cell:
    """Return a spreadsheet's count of days since 1899 as a date, and any other cell unchanged."""
    days = as_any_number(cell) or 0
    if not 30_000 < days < 70_000:  # 1982 to 2091
        return cell
    return str(dt.datetime(1899, 12, 30) + dt.timedelta(seconds=round(days * 86_400)))


def shape_of(cell: Cell) -> str:
    """Return a cell's signs and words without its digits, to tell which cells are spelt alike."""
    return re.sub(r"\d", "", re.sub(r"[^\W\d]+", "a", str(cell)))


def is_like_a_time(cell: Cell) -> bool:
    """Return whether a cell seems meant as a time of day, even if that time cannot be read."""
    return bool(re.search(r"\d[:h]\d|\d\s*[ap]\.?m\b", str(cell), re.IGNORECASE))


def names_times(header: object) -> bool:
    """Return whether a column's name, such as Start Time or Uhrzeit, promises times of day."""
    return bool(NAMES_OF_TIMES.fullmatch(header_key(header)))


def _date_and_rest(text: str, order: str) -> tuple[dt.date | None, str]:
    """Return the date with which a text begins, or None, and the text that follows the date."""
    text = text[before.end() :] if (before := WEEKDAY_BEFORE.match(text)) else text
    if found := next(filter(None, (pattern.match(text) for pattern in DATES)), None):
        return _date(found.groupdict(), order), text[found.end() :]
    return None, text


def _date(parts: dict[str, str], order: str) -> dt.date | None:
    """Return the date that a match of `DATES` holds, or None if there is no such day."""
    if "one" in parts:
        names = ("day", "month") if order == DAY_FIRST else ("month", "day")
        parts |= zip(names, (parts["one"], parts["other"]), strict=True)
    month = MONTHS.index(parts["month"]) + 1 if parts["month"] in MONTHS else int(parts["month"])
    year = int(parts["year"])
    with suppress(ValueError):
        return dt.date(year + 2000 * (year < 100), month, int(parts["day"]))
    return None


def _time_in(text: str, is_a_time: bool) -> Moment | None:
    """Return the time or interval in a text, or None unless the whole of it is understood. 0700 and
    7-8 count only if the caller knows that the text `is_a_time`."""
    for words, meaning in IN_OTHER_WORDS.items():
        text = re.sub(words, meaning, text)
    text = OFFSET.sub(r"\1", text).strip(" t-_,:")
    found = [each for each in SPAN.finditer(text) if _is_plainly_a_time(each)]
    if not found and is_a_time and (whole := SPAN.fullmatch(text)):
        found = [whole]
    # A label may name its start and then its interval, as 7am (7am-8am) does.
    match = max(found, key=lambda each: bool(each["end_hour"]), default=None)
    if not match or FURTHER_FIGURES.match(text, match.end()):
        return None
    return _matched_time(match)


def _is_plainly_a_time(match: re.Match[str]) -> bool:
    return match["start_mark"] in (":", "h") or bool(match["start_half"] or match["end_half"])


def _matched_time(match: re.Match[str]) -> Moment | None:
    """Return the start and the length that a match of `SPAN` holds, or None if no clock shows such
    a time."""
    start_half, end_half = match["start_half"], match["end_half"]
    if not start_half and not end_half:
        start_half = _half_in_the_label(match)
    start = _seconds(match, "start", half=start_half)
    if start is None or not match["end_hour"]:
        return None if start is None else Moment(seconds=start)
    if (end := _seconds(match, "end", half=end_half)) is None:
        return None
    # One AM or PM holds for both ends, so that 11:00-12:00PM is the hour before noon.
    is_shared = bool(start_half) != bool(end_half) and min(start, end) < DAY
    lacking_half = end if start_half else start
    cycle = DAY // 2 if is_shared and lacking_half < 13 * HOUR else DAY
    length = (end - start) % cycle or cycle
    if end_half and not start_half:
        start = (end - length) % DAY
    return Moment(seconds=start, length=length)


def _half_in_the_label(match: re.Match[str]) -> str | None:
    """Return "a" or "p" where the words around a time say AM or PM, as in PM peak 4:00-6:00.

    AM counts only if it stands alone, since an AM peak may last until 12:00, which is no midnight.
    """
    if re.search(r"\bp\.?m\b", match.string):
        return "p"
    return "a" if match.string[: match.start()].strip() == "am" else None


def _seconds(match: re.Match[str], name: str, half: str | None) -> int | None:
    """Return the start or the end of a match in seconds since midnight, or None if it is no time.
    `half` is "a" or "p" for a 12-hour clock."""
    hour, minute, second = (int(match[f"{name}_{of}"] or 0) for of in ("hour", "minute", "second"))
    last_hour = 47 if match[f"{name}_mark"] == ":" else 24  # timetables run on past midnight
    if hour > last_hour or minute > 59 or second > 59:
        return None
    if half and hour <= 12:
        hour = hour % 12 + 12 * (half == "p")
    return hour * HOUR + minute * MINUTE + second
