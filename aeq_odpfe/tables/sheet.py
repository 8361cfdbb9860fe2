"""A table's cells as they came, under their header."""

import unicodedata
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import pandas as pd

from ..core.errors import Finding, first_few, plural, refusal
from ..core.limits import refuse_if_over
from .values import header_key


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
