"""A sheet, which is a table's cells as they came, and the search for its header.

Every format of file is first turned into a `Sheet`. Agencies put titles and notes above a table,
split its header over two rows, or give it none, and `sheet_of_rows` sorts that out.
"""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise, product
from typing import Any, Literal, NamedTuple

import pandas as pd

from ..core.errors import Finding, InputError, first_few, plural, refusal
from ..core.limits import refuse_if_over
from .values import Cell, header_key, is_figure, tidied

HeaderScore = Callable[[list[Any]], int]  # how many of a row's cells are known column names
TITLE_ROWS = 50  # the most that may stand above the header
BARE_FORMULA = "="  # stands in a workbook's cell whose formula has no stored value


def _exactly(name: Any) -> str:
    return " ".join(unicodedata.normalize("NFC", str(name)).split())


def _in_any_case(name: Any) -> str:
    return _exactly(name).casefold()


SPELLINGS = _exactly, _in_any_case, header_key  # of a column's name, from strict to loose


class Row(NamedTuple):
    """One row of a file, with its number there, so that messages can point to it."""

    number: int  # as the user sees it
    cells: list[Any]

    def cell(self, place: int) -> Any:
        """Return the cell in the column at `place`, from 0, or None if the row ends before that."""
        return self.cells[place] if place < len(self.cells) else None

    @property
    def width(self) -> int:
        """The number of cells that are filled."""
        return sum(cell not in (None, "") for cell in self.cells)

    @property
    def extent(self) -> int:
        """The number of cells up to the last one that is filled."""
        return max(place for place, cell in enumerate(self.cells, 1) if cell not in (None, ""))

    @property
    def figures(self) -> int:
        """The number of cells that hold numbers."""
        return sum(map(is_figure, self.cells))


@dataclass(frozen=True)
class Sheet:
    """A table's header and rows as the user wrote them, with what its format says about them.

    A column's "place" is its position in the header, from 0.
    """

    name: str
    header: list[Any]
    rows: list[Row]
    point_is_likely: bool = True  # as the decimal mark, where the numbers do not tell
    warning: Finding | None = None
    crs: str | None = None  # of its geometry, if that is known
    lines: dict[int, bytes] = field(default_factory=dict)  # as WKB, by the number of their row
    is_crs_implied: bool = False  # by the format or by the figures, and not stated
    is_text: bool = False  # where a separator within a value shifts the cells after it
    header_row: int | None = None
    has_header: bool = True  # else its columns are called column 1, column 2 and so on
    chosen: frozenset[int] = frozenset()  # the places of the columns by which it was filtered
    # Of a workbook.
    has_bare_formulas: bool = False
    merged: dict[int, set[int]] = field(default_factory=dict)  # by place, rows joined to one above
    hidden_rows: list[Row] = field(default_factory=list)  # which are not among `rows`
    hidden_columns: frozenset[int] = frozenset()

    def with_hidden_rows(self) -> "Sheet":
        """Return the sheet with its hidden rows shown, as a matrix needs. There, a missing row
        would be taken for no trips."""
        rows = sorted([*self.rows, *self.hidden_rows], key=lambda row: row.number)
        return replace(self, rows=rows, hidden_rows=[])

    def place_of(self, name: str) -> int | None:
        """Return the place of the column with this name in any spelling, or None if there is none.
        A name that fits columns of different names equally well is refused."""
        places = self.places_like(name)
        if len({str(self.header[place]) for place in places}) > 1:
            spellings = " or ".join(f"'{self.header[place]}'" for place in places)
            raise refusal(
                "ambiguous_column",
                f"{self.name}: '{name}' could be {spellings}. Name one exactly so.",
            )
        return places[0] if places else None

    def places_like(self, name: str, in_any_case: bool = False) -> list[int]:
        """Return the places of the columns with exactly this name, or else with this name in
        another letter case, or else with other signs. `in_any_case` takes the first two together.
        """
        spellings = SPELLINGS[1:] if in_any_case else SPELLINGS
        found = (self._places_by_spelling.get((spelt, spelt(name))) for spelt in spellings)
        return next(filter(None, found), [])

    @cached_property
    def _places_by_spelling(self) -> dict[tuple[object, str], list[int]]:
        places: dict[tuple[object, str], list[int]] = defaultdict(list)
        for spelt, (place, name) in product(SPELLINGS, enumerate(self.header)):
            if name is not None and spelt(name):
                places[spelt, spelt(name)].append(place)
        return places

    def require_values(self, place: int) -> None:
        """Refuse the column at `place` if it has formulas whose values the workbook lacks."""
        in_doubt = self.rows if self.has_bare_formulas else []
        if rows := [row.number for row in in_doubt if row.cell(place) == BARE_FORMULA]:
            raise self.refusal(
                rows,
                "formula_without_value",
                f"'{self.header[place]}' holds a formula whose value is not stored. Open the "
                "workbook in Excel or LibreOffice, recalculate it, and save it.",
            )

    def column(self, place: int) -> list[Cell]:
        """Return the tidied cells of the column at `place`, one for each row."""
        return [tidied(row.cell(place)) for row in self.rows]

    @property
    def hidden_rows_warnings(self) -> list[Finding]:
        """The warning that a workbook's hidden rows are skipped, or none if it hides no rows."""
        rows = [row.number for row in self.hidden_rows]
        fate = "this row is hidden or filtered in the workbook, so it is skipped."
        return [self.finding(rows, "hidden_rows", f"{fate} To use it, show it.")] if rows else []

    def finding(self, rows: Collection[int], code: str, message: str) -> Finding:
        """Return a finding whose message begins with the sheet's name and these rows' numbers."""
        where = f"{self.name}, {plural('row', len(rows))} {first_few(sorted(rows))}"
        return Finding(code, f"{where}: {message}", sorted(rows))

    def refusal(self, rows: Collection[int], code: str, message: str) -> InputError:
        """Return the error to raise for a fault in the rows with these numbers."""
        return InputError(self.finding(rows, code, message))


@dataclass(frozen=True)
class Column:
    """A column that we know, with what it holds and the names that other tools give it."""

    holds: Literal["quantity", "number", "text"]  # a number is an id, say, and never in thousands
    other_names: tuple[str, ...] = ()  # as other tools call it; ours wins where a table has both


def sheet_of_frame(name: str, frame: pd.DataFrame) -> Sheet:
    """Return a data frame as a sheet. A named index becomes columns, and rows count from 1."""
    refuse_if_over(name, len(frame))
    if any(level is not None and level not in frame for level in frame.index.names):
        frame = frame.reset_index()
    values = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    rows = [Row(number, cells) for number, cells in enumerate(values, 1)]
    return Sheet(name=name, header=list(frame.columns), rows=rows)


def sheet_of_rows(name: str, rows: list[Row], score: HeaderScore) -> Sheet:
    """Return a file's rows as a sheet, without the titles and notes above its header.

    `score` counts the known names in a row. The header may take up one row or two, or be missing.
    """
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
    if not score(header) and _holds_values(rows, top):
        return _without_header(name, rows, top)
    for number, (upper, lower) in enumerate(pairwise(first_rows), 1):
        if not lower.figures and abs(number - top) <= 1:
            both = _two_rows_as_one(upper, lower, score)
            if score(both) > max(score(header), 1):
                return Sheet(name, both, rows[number + 1 :], header_row=lower.number)
    return Sheet(name=name, header=header, rows=rows[top + 1 :], header_row=rows[top].number)


def _likeliest_header(rows: list[Row], score: HeaderScore) -> int:
    """Return the index of the row with most known names. If no name is known, the header is the
    first row that is as wide as most."""
    merits = [(score(row.cells), 0 if row.figures else row.width) for row in rows]
    if max(merits)[0]:
        return merits.index(max(merits))
    usual = Counter(row.width for row in reversed(rows)).most_common(1)[0][0]
    # A header may lack one name, as in the corner of a square table.
    widths = [min(row.extent, row.width + (row.width > 1)) for row in rows]
    return next(number for number, width in enumerate(widths) if width >= usual)


def _table_below(rows: list[Row], top: int, score: HeaderScore) -> int | None:
    """Return the index of the row where the table really starts, if the row `top` only heads a
    title or a few lines about the site. Otherwise return None."""
    header = rows[top]
    rows_of_values = 0
    for number, (row, below) in enumerate(pairwise(rows[top + 1 :]), top + 1):
        if header.extent == 1 and not rows_of_values and row.figures == row.width > 2:
            return number
        is_a_repeat = row.cells == header.cells or score(row.cells) == score(header.cells) > 1
        is_a_header = not row.figures and below.figures and not is_a_repeat
        is_wider = min(row.width, below.extent) > header.extent
        is_set_apart = row.number > rows[number - 1].number + 1 and row.width >= below.extent > 1
        if is_a_header and is_wider and (rows_of_values <= 1 or score(header.cells) <= 1):
            return number
        has_gaps = "" in map(tidied, row.cells[: row.extent])
        if is_a_header and is_set_apart and number == top + 2 and not has_gaps:
            return number
        is_a_name_and_its_value = row.extent == 2 and not is_figure(row.cell(0))
        rows_of_values += bool(row.figures) and not is_a_name_and_its_value
    return None


def _holds_values(rows: list[Row], top: int) -> bool:
    """Return whether the row `top` holds values and no names. Such a row starts with two numbers,
    or has digits in the same cells as the next row."""
    first = rows[top]
    if is_figure(first.cell(0)) and is_figure(first.cell(1)):
        return True
    digits = [
        [bool(re.search(r"\d", str(tidied(cell)))) for cell in row.cells[: row.extent]]
        for row in rows[top : top + 2]
    ]
    starts_with_one = digits[0][0] or tidied(first.cell(0)) == tidied(rows[-1].cell(0)) != ""
    is_alike = all(one == other for one, other in zip(digits[0], digits[-1], strict=False))
    return first.figures > 0 and starts_with_one and is_alike


def _without_header(name: str, rows: list[Row], top: int) -> Sheet:
    """Return a sheet whose columns are called column 1, column 2 and so on. A shorter row of
    figures above the others is kept, since it is no title but a row that lacks some values."""
    top = next((n for n, row in enumerate(rows[:top]) if row.figures == row.width > 1), top)
    width = max(row.extent for row in rows[top : top + TITLE_ROWS])
    header = [f"column {number}" for number in range(1, width + 1)]
    return Sheet(name=name, header=header, rows=rows[top:], has_header=False)


def _two_rows_as_one(upper: Row, lower: Row, score: HeaderScore) -> list[Any]:
    """Return the names of a header that takes up two rows. A name in the upper row also holds for
    the blanks to its right, as Northbound does over Left and Right."""
    header = []
    above = ""
    for place in range(max(len(upper.cells), len(lower.cells))):
        name = str(tidied(lower.cell(place)))
        above = str(tidied(upper.cell(place))) or (above if name else "")
        both = f"{above} {name}".strip()
        header.append(name if above == name or score([name]) > score([both]) else both)
    return header
