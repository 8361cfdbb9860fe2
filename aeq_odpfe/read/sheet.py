"""Finding a table's header below its titles and notes, or finding that it has none.

A table's cells as they came, under their header.
"""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Literal, NamedTuple

import pandas as pd

from ..core.errors import Finding, first_few, plural, refusal
from ..core.limits import refuse_if_over
from .values import COMMA, POINT, as_number, header_key, tidied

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
    warning: Finding | None = None
    crs: str | None = None  # of its geometry, if that is known
    is_crs_implied: bool = False  # by the format or by the figures, and not stated
    is_text: bool = False  # where a separator within a value shifts the cells after it
    header_row: int | None = None
    has_header: bool = True  # else its columns are called column 1, column 2 and so on
    # Of a workbook: by the place of each column, the numbers of the rows.
    formulas: dict[int, set[int]] = field(default_factory=dict)  # without a stored value
    merged: dict[int, set[int]] = field(default_factory=dict)  # into the cell above
    hidden_rows: list[Row] = field(default_factory=list)  # which are not among `rows`
    hidden_columns: frozenset[int] = frozenset()

    @property
    def note_of_hidden_rows(self) -> str:
        """Blank if it has none."""
        numbers = [row.number for row in self.hidden_rows]
        return bool(numbers) * (
            f"{self.name}, {plural('row', len(numbers))} {first_few(numbers)}: this row is hidden "
            "or filtered in the workbook, so it is skipped. To use it, show it."
        )

    def with_hidden_rows(self) -> "Sheet":
        """Return it with all its rows, for a matrix, in which a missing row means no trips."""
        rows = sorted([*self.rows, *self.hidden_rows], key=lambda row: row.number)
        return replace(self, rows=rows, hidden_rows=[])

    def place_of(self, name: str) -> int | None:
        """Of the column with this name, or else with another spelling of it."""
        places = self.places_like(name)
        if len({str(self.header[place]) for place in places}) > 1:
            spellings = " or ".join(f"'{self.header[place]}'" for place in places)
            raise refusal(
                "ambiguous_column",
                f"{self.name}: '{name}' could be {spellings}. Name one exactly so.",
            )
        return places[0] if places else None

    def places_like(self, name: str, in_any_case: bool = False) -> list[int]:
        """Those of exactly this name; or else in another letter case; or else with other signs."""
        for spelt, places in self._places_by_spelling[in_any_case:]:
            if found := places.get(spelt(name)):
                return found
        return []

    @cached_property
    def _places_by_spelling(self) -> list[tuple[Callable[[Any], str], dict[str, list[int]]]]:
        by_spelling: list[Any] = []
        for spelt in _exactly, _in_any_case, header_key:
            places = defaultdict(list)
            for place, name in enumerate(self.header):
                if name is not None and spelt(name):
                    places[spelt(name)].append(place)
            by_spelling.append((spelt, dict(places)))
        return by_spelling

    def require_values(self, place: int) -> None:
        """Of a column that is read."""
        unknown = self.formulas.get(place)
        if unknown and (rows := [row.number for row in self.rows if row.number in unknown]):
            raise refusal(
                "formula_without_value",
                f"{self.name}, {plural('row', len(rows))} {first_few(rows)}: "
                f"'{self.header[place]}' holds a formula whose value is not stored. Open the "
                "workbook in Excel or LibreOffice, recalculate it, and save it.",
                rows=rows,
            )


def sheet_of_frame(name: str, frame: pd.DataFrame) -> Sheet:
    refuse_if_over(name, len(frame))
    if any(level is not None and level not in frame for level in frame.index.names):
        frame = frame.reset_index()
    values = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    rows = [Row(number, cells) for number, cells in enumerate(values, 1)]
    return Sheet(name=name, header=list(frame.columns), rows=rows)


def _exactly(name: Any) -> str:
    return " ".join(unicodedata.normalize("NFC", str(name)).split())


def _in_any_case(name: Any) -> str:
    return _exactly(name).casefold()


@dataclass(frozen=True)
class Column:
    """One that we know."""

    holds: Literal["quantity", "number", "text"]  # a number is an id, say, and never in thousands
    other_names: tuple[str, ...] = ()  # as other tools call it; ours wins where a table has both


def sheet_of_rows(name: str, rows: list[Row], score: HeaderScore) -> Sheet:
    """Its header is one row or two, and what stands above that is dropped."""
    rows = [row for row in rows if any(cell not in (None, "") for cell in row.cells)]
    if not rows:
        raise refusal(
            "empty_file", f"{name} is empty. It needs a header, and a row for each value."
        )
    first_rows = rows[:TITLE_ROWS]
    top = _likeliest_header(first_rows, score)
    while below := _table_below(first_rows, top, score):
        top = below + _likeliest_header(first_rows[below:], score)
    header = rows[top].cells
    if not score(header) and _is_like_the_next(rows, top):
        return _without_header(name, rows, top)
    for number, (upper, lower) in enumerate(pairwise(first_rows), 1):
        if not _figures(lower) and abs(number - top) <= 1:
            both = _two_rows_as_one(upper, lower, score)
            if score(both) > max(score(header), 1):
                return Sheet(name, both, rows[number + 1 :], header_row=lower.number)
    return Sheet(name=name, header=header, rows=rows[top + 1 :], header_row=rows[top].number)


def _likeliest_header(rows: list[Row], score: HeaderScore) -> int:
    """The row with most known names; or else the first that is as wide as most."""
    merits = [(score(row.cells), 0 if _figures(row) else _width(row)) for row in rows]
    if max(merits)[0]:
        return merits.index(max(merits))
    usual = Counter(map(_width, reversed(rows))).most_common(1)[0][0]
    # A header may lack one name, as in the corner of a square table.
    widths = [min(_extent(row), _width(row) + (_width(row) > 1)) for row in rows]
    return next(number for number, width in enumerate(widths) if width >= usual)


def _table_below(rows: list[Row], top: int, score: HeaderScore) -> int | None:
    """Where the table starts, if the row `top` only heads a title or a few lines about the site."""
    header = rows[top]
    rows_of_values = 0
    for number, (row, below) in enumerate(pairwise(rows[top + 1 :]), top + 1):
        if _extent(header) == 1 and not rows_of_values and _figures(row) == _width(row) > 2:
            return number
        is_a_repeat = row.cells == header.cells or score(row.cells) == score(header.cells) > 1
        is_a_header = not _figures(row) and _figures(below) and not is_a_repeat
        is_wider = min(_width(row), _extent(below)) > _extent(header)
        is_set_apart = (
            row.number > rows[number - 1].number + 1 and _width(row) >= _extent(below) > 1
        )
        if is_a_header and is_wider and (rows_of_values <= 1 or score(header.cells) <= 1):
            return number
        if is_a_header and is_set_apart and number == top + 2 and not _has_gaps(row):
            return number
        rows_of_values += bool(_figures(row)) and not _is_a_name_and_its_value(row)
    return None


def _is_a_name_and_its_value(row: Row) -> bool:
    return _extent(row) == 2 and not _figures(row._replace(cells=row.cells[:1]))


def _is_like_the_next(rows: list[Row], top: int) -> bool:
    """Whether this row is one of values: it starts with two, or has digits where the next has."""
    if _figures(rows[top]._replace(cells=rows[top].cells[:2])) == 2:
        return True
    digits = [
        [bool(re.search(r"\d", str(tidied(cell)))) for cell in row.cells[: _extent(row)]]
        for row in rows[top : top + 2]
    ]
    starts_with_one = digits[0][0] or tidied(rows[top].cell(0)) == tidied(rows[-1].cell(0)) != ""
    is_alike = all(one == other for one, other in zip(digits[0], digits[-1], strict=False))
    return _figures(rows[top]) > 0 and starts_with_one and is_alike


def _without_header(name: str, rows: list[Row], top: int) -> Sheet:
    """A shorter row of figures above the others is no title, but a row that lacks some."""
    top = next((n for n, row in enumerate(rows[:top]) if _figures(row) == _width(row) > 1), top)
    width = max(map(_extent, rows[top : top + TITLE_ROWS]))
    header = [f"column {number}" for number in range(1, width + 1)]
    return Sheet(name=name, header=header, rows=rows[top:], has_header=False)


def _two_rows_as_one(upper: Row, lower: Row, score: HeaderScore) -> list[Any]:
    """A name in the upper row holds for the blanks to its right, as Northbound over Left, Right."""
    header = []
    above = ""
    for place in range(max(len(upper.cells), len(lower.cells))):
        name = str(tidied(lower.cell(place)))
        above = str(tidied(upper.cell(place))) or (above if name else "")
        both = f"{above} {name}".strip()
        header.append(name if above == name or score([name]) > score([both]) else both)
    return header


def _width(row: Row) -> int:
    return sum(cell not in (None, "") for cell in row.cells)


def _extent(row: Row) -> int:
    """Up to its last value."""
    return max(place for place, cell in enumerate(row.cells, 1) if cell not in (None, ""))


def _has_gaps(row: Row) -> bool:
    return any(tidied(cell) == "" for cell in row.cells[: _extent(row)])


def _figures(row: Row) -> int:
    cells = map(tidied, row.cells)
    return sum(any(as_number(cell, mark) is not None for mark in (POINT, COMMA)) for cell in cells)
