"""Numbers in text, with a decimal point or a decimal comma."""

import re
from collections.abc import Iterable

from ..support.errors import InputError
from .cells import Cell, remembering, with_plain_signs

POINT = "point"
COMMA = "comma"


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    in_threes = rf"[1-9]\d{{0,2}}([{thousands} '’]\d{{3}})+"
    indian = rf"[1-9]\d?([{thousands}]\d\d)+[{thousands}]\d{{3}}"
    whole = rf"(\d+|{in_threes}|{indian})"
    return re.compile(rf"[+-]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][+-]?\d+)?")


PATTERNS = {POINT: _pattern(".", ","), COMMA: _pattern(",", ".")}
SEPARATORS = {POINT: re.compile("[ '’,]"), COMMA: re.compile("[ '’.]")}


@remembering
def as_number(cell: Cell, decimal: str) -> float | None:
    """None if it is no number with this decimal mark."""
    if not isinstance(cell, str):
        return float(cell)
    text = with_plain_signs(cell)
    if not PATTERNS[decimal].fullmatch(text):
        return None
    return float(SEPARATORS[decimal].sub("", text).replace(",", "."))


class DecimalVote:
    """Tells a table's decimal mark from those of its numbers that can be read in just one way."""

    def __init__(self) -> None:
        self.votes = {POINT: 0, COMMA: 0}
        self.ambiguous: tuple[int, str] | None = None  # the first such row and cell

    def add(self, rows: Iterable[int], cells: list[Cell], is_quantity: bool) -> None:
        texts = {
            row: with_plain_signs(cell)
            for row, cell in zip(rows, cells, strict=True)
            if isinstance(cell, str) and cell
        }
        if texts and not is_quantity:  # ids that are written as 12.000
            self.votes[POINT] += all(text.endswith(".000") for text in texts.values())
            self.votes[COMMA] += all(text.endswith(",000") for text in texts.values())
        for row, text in texts.items():
            if "." in text or "," in text:
                marks = [mark for mark, pattern in PATTERNS.items() if pattern.fullmatch(text)]
                if len(marks) == 1:
                    self.votes[marks[0]] += 1
                elif marks and not self.ambiguous:
                    self.ambiguous = row, text

    @property
    def leader(self) -> str | None:
        """None without a vote."""
        return max(self.votes, key=self.votes.__getitem__) if any(self.votes.values()) else None

    def winner(self, table_name: str, point_is_likely: bool) -> str:
        is_contested = all(self.votes.values())
        is_unknown = not any(self.votes.values()) and not point_is_likely
        if self.ambiguous and (is_contested or is_unknown):
            row, text = self.ambiguous
            raise InputError(
                f"{table_name}, row {row}: '{text}' may hold a decimal mark or a thousands "
                "separator. Say which with --decimal point or --decimal comma."
            )
        return self.leader or POINT
