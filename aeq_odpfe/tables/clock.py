"""A time of day, or an interval between two, in its usual spellings. Time zones are passed over."""

import re
from typing import NamedTuple

MINUTE = 60
HOUR = 60 * MINUTE
DAY = 24 * HOUR


def _clock(name: str) -> str:
    """The pattern of 7, 0700, 7.30, 7h30, 07:30:00.000 or 7:30 p.m."""
    return (
        rf"(?P<{name}_hour>\d\d?)"
        rf"(?:(?P<{name}_mark>[:h.]?)(?P<{name}_minute>\d\d)"
        rf"(?:[:.]?(?P<{name}_second>\d\d)(?:[.,:]\d+)?)?)?(?!\d)"
        r"(?:\s*(?:h|hrs?|uhr|uur)\b)?"
        rf"(?:\s*(?P<{name}_half>[ap])(?:\.? ?m\b\.?|\b(?!\s*\d)))?"
    )


ZONE = r"(?:\s*(?:z|utc|gmt)\b)?(?:\s*\+\d\d?(?::?\d\d)?)?"
UNTIL = r"\s*(?:[-–—~〜/_]+|to|until|bis|tot|à|a)\s*"
SPAN = re.compile(rf"(?<![\d:+/.-]){_clock('start')}{ZONE}(?:{UNTIL}{_clock('end')}{ZONE})?")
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


class Span(NamedTuple):
    start: int  # in seconds since midnight
    length: int  # 0 for a point in time


def span_of(text: str, is_a_time: bool) -> Span | None:
    """None unless it is understood whole. Only if the text `is_a_time` can 0700 or 7-8 be one."""
    for words, meaning in IN_OTHER_WORDS.items():
        text = re.sub(words, meaning, text)
    text = OFFSET.sub(r"\1", text).strip(" t-_,:")
    found = [each for each in SPAN.finditer(text) if _is_plainly_a_time(each)]
    if not found and is_a_time and (whole := SPAN.fullmatch(text)):
        found = [whole]
    if not found:
        return None
    # A label may name its start and then its interval, as 7am (7am-8am) does.
    match = next((each for each in found if each["end_hour"]), found[0])
    if FURTHER_FIGURES.match(text, match.end()):
        return None
    return _span(match)


def _is_plainly_a_time(match: re.Match[str]) -> bool:
    return match["start_mark"] in (":", "h") or bool(match["start_half"] or match["end_half"])


def _span(match: re.Match[str]) -> Span | None:
    start_half, end_half = match["start_half"], match["end_half"]
    if not start_half and not end_half:
        start_half = _half_in_the_label(match)
    start = _seconds(match, "start", half=start_half)
    if start is None or not match["end_hour"]:
        return None if start is None else Span(start, length=0)
    if (end := _seconds(match, "end", half=end_half)) is None:
        return None
    # One AM or PM holds for both ends, so that 11:00-12:00PM is the hour before noon.
    is_shared = bool(start_half) != bool(end_half) and min(start, end) < DAY
    lacking_half = end if start_half else start
    cycle = DAY // 2 if is_shared and lacking_half < 13 * HOUR else DAY
    length = (end - start) % cycle or cycle
    return Span(start if start_half or not end_half else (end - length) % DAY, length)


def _half_in_the_label(match: re.Match[str]) -> str | None:
    """As in PM peak 4:00-6:00. An AM peak may last until 12:00, which is then no midnight."""
    if re.search(r"\bp\.?m\b", match.string):
        return "p"
    return "a" if match.string[: match.start()].strip() == "am" else None


def _seconds(match: re.Match[str], name: str, half: str | None) -> int | None:
    hour, minute, second = (int(match[f"{name}_{of}"] or 0) for of in ("hour", "minute", "second"))
    last_hour = 47 if match[f"{name}_mark"] == ":" else 24  # timetables run on past midnight
    if hour > last_hour or minute > 59 or second > 59:
        return None
    if half and hour <= 12:
        hour = hour % 12 + 12 * (half == "p")
    return hour * HOUR + minute * MINUTE + second
