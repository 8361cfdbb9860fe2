"""The values in a table's cells: blanks, text, and numbers with a decimal point or comma."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from functools import lru_cache
from typing import Any, cast

import numpy as np

from ..core.errors import refusal

POINT = "point"
COMMA = "comma"
Cell = str | float  # a blank is ""
BLANKS = {"", "-", "–", "na", "n/a", "#n/a", "nan", "null", "none", "\\n"}
INVISIBLE = re.compile("[\u200b\u200e\u200f\u2060]")
# How spreadsheets are told to keep a value as text: ="12" or '12.
KEPT_AS_TEXT = re.compile(r'^="(.*)"$|^\'([^\']*)\'?$')
THOUSANDS = {POINT: re.compile("[ '’,]"), COMMA: re.compile("[ '’.]")}
# A raw file repeats a few values a million times.
remembering = lru_cache(maxsize=2**16, typed=True)


def tidied(cell: Any) -> Cell:
    """Return a cell as a number or as plain text, with "" for every spelling of a blank."""
    if isinstance(cell, str):
        return _tidied_text(cell)
    if isinstance(cell, bool | np.bool_):
        return str(cell)
    if isinstance(cell, int | float | np.number):
        return "" if math.isnan(cell) else cast(float, cell)
    return "" if cell is None else _tidied_text(str(cell))


@remembering
def _tidied_text(text: str) -> str:
    text = unicodedata.normalize("NFC", text)
    text = INVISIBLE.sub("", text).replace("\u00a0", " ").strip()
    text = KEPT_AS_TEXT.sub(lambda match: match[1] or match[2] or "", text)
    return "" if text.casefold() in BLANKS else text


def says_missing(cell: Any) -> bool:
    """Return whether a cell states that its value is unknown, as NA and #N/A do. An empty cell or a
    dash may mean zero instead."""
    return isinstance(cell, str) and tidied(cell) == "" and any(map(str.isalpha, cell))


def with_plain_signs(text: str) -> str:
    """Return the text with a true minus and full-width digits replaced by the usual signs."""
    return unicodedata.normalize("NFKC", text).replace("−", "-")


@remembering
def as_word(cell: Cell) -> str:
    """Return a cell as text, without the zeros of 12.0, so that an id has just one spelling."""
    return re.sub(r"^([+-]?\d+)[.,]0+$", r"\1", str(cell))


@remembering
def plain_word(cell: Cell) -> str:
    """Return a cell as a word in lower case with plain signs, to compare it with a keyword."""
    return as_word(with_plain_signs(str(cell))).casefold()


def header_key(name: Any) -> str:
    """Return a column's name without case, spaces or signs, so that Link ID matches link_id."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", str(name)).casefold())


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    """Return the pattern of a number with this decimal mark and this thousands separator."""
    in_threes = rf"[1-9]\d{{0,2}}([{thousands} '’]\d{{3}})+"
    indian = rf"[1-9]\d?([{thousands}]\d\d)+[{thousands}]\d{{3}}"
    whole = rf"(\d+|{in_threes}|{indian})"
    return re.compile(rf"[+-]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][+-]?\d+)?")


PATTERNS = {POINT: _number_pattern(".", ","), COMMA: _number_pattern(",", ".")}


@remembering
def as_number(cell: Cell, decimal: str) -> float | None:
    """Return the number in a cell, or None if it is no number with this decimal mark."""
    if not isinstance(cell, str):
        return float(cell)
    text = with_plain_signs(cell)
    if not PATTERNS[decimal].fullmatch(text):
        return None
    return float(THOUSANDS[decimal].sub("", text).replace(",", "."))


def as_any_number(cell: Cell) -> float | None:
    """Return the number in a cell with a decimal point, or else with a comma, or else None."""
    number = as_number(cell, POINT)
    return as_number(cell, COMMA) if number is None else number


def is_figure(cell: Any) -> bool:
    """Return whether a cell, as it stands in the file, is a number with either decimal mark."""
    return as_any_number(tidied(cell)) is not None


class DecimalVote:
    """A tally that tells a table's decimal mark from the numbers that can be read in only one way.
    12.5 votes for the point and 12,5 for the comma, but 1.234 could be either."""

    def __init__(self) -> None:
        self.votes = {POINT: 0, COMMA: 0}
        self.ambiguous: tuple[int, str] | None = None  # the first such row and cell

    def add(self, rows: Iterable[int], cells: list[Cell], is_quantity: bool) -> None:
        """Count the votes of one column's cells, whose rows have the numbers `rows`."""
        repeats = Counter(cells)
        texts = {cell: with_plain_signs(cell) for cell in repeats if isinstance(cell, str) and cell}
        if texts and not is_quantity:  # ids that are written as 12.000
            self.votes[POINT] += all(text.endswith(".000") for text in texts.values())
            self.votes[COMMA] += all(text.endswith(",000") for text in texts.values())
        for cell, text in texts.items():
            if "." in text or "," in text:
                marks = [mark for mark, pattern in PATTERNS.items() if pattern.fullmatch(text)]
                if len(marks) == 1:
                    self.votes[marks[0]] += repeats[cell]
                elif marks and not self.ambiguous:
                    self.ambiguous = list(rows)[cells.index(cell)], text

    @property
    def leader(self) -> str | None:
        """The decimal mark with most votes, or None if there are no votes."""
        return max(self.votes, key=self.votes.__getitem__) if any(self.votes.values()) else None

    def winner(self, table_name: str, point_is_likely: bool) -> str:
        """Return the decimal mark, or refuse the table if a number such as 1.234 stays in doubt."""
        is_contested = all(self.votes.values())
        is_unknown = not any(self.votes.values()) and not point_is_likely
        if self.ambiguous and (is_contested or is_unknown):
            row, text = self.ambiguous
            raise refusal(
                "unclear_decimal",
                f"{table_name}, row {row}: '{text}' may hold a decimal mark or a thousands "
                "separator. Say which with --decimal point or --decimal comma.",
            )
        return self.leader or POINT
