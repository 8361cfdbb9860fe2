"""A table's cells as they came, under their header."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from ..support.errors import InputError
from ..support.limits import refuse_if_over
from .values import header_key

HeaderScore = Callable[[list[Any]], int]  # how many of a row's cells are known column names
TITLE_ROWS = 50  # the most that may stand above the header


class Row(NamedTuple):
    number: int  # as the user sees it
    cells: list[Any]

    def cell(self, place: int) -> Any:
        """A row may end before the header does."""
        return self.cells[place] if place < len(self.cells) else None


@dataclass(frozen=True)
class Sheet:
    name: str
    header: list[Any]
    rows: list[Row]
    point_is_likely: bool = True  # as the decimal mark, where the numbers do not tell
    warning: str | None = None
    crs: str | None = None  # of its geometry, if that is known

    def place_of(self, name: str) -> int | None:
        """Of the column with this name, however it is spelt."""
        keys = list(map(header_key, self.header))
        return keys.index(header_key(name)) if header_key(name) in keys else None


def sheet_of_frame(name: str, frame: pd.DataFrame) -> Sheet:
    refuse_if_over(name, len(frame))
    if any(level is not None and level not in frame for level in frame.index.names):
        frame = frame.reset_index()
    values = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    rows = [Row(number, cells) for number, cells in enumerate(values, 1)]
    return Sheet(name=name, header=list(frame.columns), rows=rows)


def sheet_of_rows(name: str, rows: list[Row], score: HeaderScore) -> Sheet:
    """Its header is the row that holds most known names, or else the first that is as wide as
    most. Titles above that are dropped."""
    rows = [row for row in rows if any(cell not in (None, "") for cell in row.cells)]
    if not rows:
        raise InputError(f"{name} is empty. It needs a header, and a row for each value.")
    scores = [score(row.cells) for row in rows[:TITLE_ROWS]]
    top = scores.index(max(scores))
    if not scores[top]:
        widths = [sum(cell not in (None, "") for cell in row.cells) for row in rows[:TITLE_ROWS]]
        usual = Counter(reversed(widths)).most_common(1)[0][0]
        top = next(number for number, width in enumerate(widths) if width >= usual)
    return Sheet(name=name, header=rows[top].cells, rows=rows[top + 1 :])
