"""A user's table under our column names, whose values are checked as they are read.

Rows that stand in a table without being of it: its totals, and notes below it.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.errors import Finding, Findings, first_few, plural, refusal
from .sheet import Column, Row, Sheet
from .values import (
    COMMA,
    POINT,
    Cell,
    DecimalVote,
    as_number,
    as_word,
    remembering,
    tidied,
    with_plain_signs,
)

SAMPLE = 1000
# How totals begin in some languages. The figures have to agree too.
TOTAL = re.compile(
    r"(grand|sub)?\W*(tota|sum|gesamt|i alt|yhteen|razem|celkem|итого|合计|合計)", re.I
)

YES_NO = dict.fromkeys(["1", "true", "yes", "y", "x", "t"], 1.0)


def stray_rows(
    cells: dict[str, list[Cell]], rows: list[Row], known: dict[str, Column], decimal: str
) -> dict[int, str]:
    """The reason for each. `cells` are those of the known columns."""
    quantities = [name for name in cells if known[name].holds == "quantity" and name != "std"]
    labels = [cells[name] for name in cells if known[name].holds != "quantity"]
    reasons = dict.fromkeys(_notes_below(rows), "this row is a note")
    if odd := _odd_rows(rows, labels):
        numbers = [[as_number(cell, decimal) for cell in cells[name]] for name in quantities]
        values = np.array(numbers, float).reshape(-1, len(rows)).T
        reasons |= dict.fromkeys(_totals(values, odd), "this row is a total of others")
    return reasons


def _odd_rows(rows: list[Row], labels: list[list[Cell]]) -> list[int]:
    """Those that do not look like observations. `labels` are the columns that hold no quantity."""
    odd: Iterable[int] = range(len(rows))
    # Ids and coordinates are numbers in every row that is an observation.
    ids = [column for column in labels if _is_mostly_numbers(column[:SAMPLE])]
    for column in ids:
        odd = [row for row in odd if not _is_number(column[row])]
    if not ids:
        odd = [row for row in odd if any(TOTAL.match(str(column[row])) for column in labels)]
    # Summing every column gives a last row whose ids are numbers too.
    last = [len(rows) - 1] if rows and TOTAL.match(str(rows[-1].cell(0))) else []
    return sorted({*odd, *last})


def _is_number(cell: Cell) -> bool:
    return any(as_number(cell, mark) is not None for mark in (POINT, COMMA))


def _is_mostly_numbers(cells: list[Cell]) -> bool:
    numbers = sum(map(_is_number, cells))
    return numbers > 0 and 2 * numbers >= len(cells) - 1


def _totals(values: Array, odd: list[int]) -> Iterator[int]:
    """Those of the `odd` rows that add up all the others, or those since the last odd one."""
    plain = np.nan_to_num(values)
    plain[odd] = 0
    so_far = np.cumsum(plain, axis=0)
    for before, row in pairwise([-1, *odd]):
        is_given = ~np.isnan(values[row])
        sums = [so_far[-1]] if len(values) - len(odd) > 1 else []
        if row - before > 2:
            sums.append(so_far[row] - so_far[before] * (before >= 0))
        if values[row, is_given].any() and any(
            np.allclose(values[row, is_given], total[is_given], rtol=1e-6, atol=1) for total in sums
        ):
            yield row


def _notes_below(rows: list[Row]) -> Iterator[int]:
    """The last rows, as long as each is one cell with several words, below a wider row."""
    filled = ([cell for cell in map(tidied, row.cells) if cell != ""] for row in reversed(rows))
    notes: list[int] = []
    for number, cells in enumerate(filled, 1):
        if len(cells) > 1:
            yield from notes
        if len(cells) > 1 or not re.search(r"[^\W\d]{2}.*[ :]", str(cells[0])):
            return
        notes.append(len(rows) - number)


YES_NO |= dict.fromkeys(["", "0", "false", "no", "n", "f"], 0.0)

CHANGE_THE_FIT = "class", "period", "units", "bound", "upper_bound_flag", "hold_out"


class Table:
    """Use it in a `with` block, at whose end the faults of its rows go to `findings`.

    Its methods take a row by its place, from 0. Messages give the number that the user sees.
    """

    def __init__(
        self,
        sheet: Sheet,
        known: dict[str, Column],
        renamed: dict[str, str],
        decimal: str | None,
        findings: Findings,
        values: dict[str, str] | None = None,
    ) -> None:
        """`renamed` gives the user's names for some of the `known` columns, and `values` what is
        meant by COLUMN:VALUE."""
        self.sheet = sheet
        self.name = sheet.name
        self.header = sheet.header
        self.findings = findings
        # The rows with each code and message.
        self._errors: dict[tuple[str, str], set[int]] = defaultdict(set)
        self._warnings: dict[tuple[str, str], set[int]] = defaultdict(set)
        self._faulty: set[int] = set()
        self.notes: dict[str, list[Any]] = {}  # by row, on how it came to be
        self.factors: dict[str, float] = {}  # by which columns were scaled
        # By the number of a file's row: why it was dropped, and its last warning.
        self.reasons: dict[int, str] = {}
        self.remarks: dict[int, str] = {}
        findings.warnings += filter(None, [sheet.warning])
        if hidden := [row.number for row in sheet.hidden_rows]:
            findings.warn("hidden_rows", sheet.note_of_hidden_rows, rows=hidden)

        self.renamed = {ours for ours, theirs in renamed.items() if sheet.places_like(theirs)}
        self.rows = _data_rows(sheet)
        self.row_numbers = np.array([row.number for row in self.rows], int)
        self.known = known
        self.places = places_of(sheet, known, renamed)
        for place in self.places.values():
            sheet.require_values(place)
        for ours, place in self.places.items():
            changes_the_fit = known[ours].holds == "quantity" or ours in CHANGE_THE_FIT
            if place in sheet.hidden_columns and changes_the_fit and ours not in self.renamed:
                findings.ask(
                    "hidden_column",
                    f"{self.name}: the workbook hides the column '{self.header[place]}'. If it is "
                    f"meant, give --columns {ours}={self.header[place]}, and else delete it.",
                    ids=[self.header[place]],
                )
        self._values = values or {}
        self._cells = self._cells_of(self.rows)
        self.take(np.flatnonzero(np.any([~self.is_blank(name) for name in self._cells], axis=0)))
        self.decimal = decimal or self._decimal_mark(known, sheet.point_is_likely)
        self.skip("stray_row", stray_rows(self._cells, self.rows, known, self.decimal))
        if sheet.hidden_rows:
            self.skip("stray_row", self._totals_with_hidden_rows())

    def _cells_of(self, rows: list[Row]) -> dict[str, list[Cell]]:
        return {
            ours: self.translated(ours, [tidied(row.cell(place)) for row in rows])
            for ours, place in self.places.items()
        }

    def _totals_with_hidden_rows(self) -> dict[int, str]:
        """A spreadsheet's SUM includes what is hidden."""
        rows = sorted([*self.rows, *self.sheet.hidden_rows], key=lambda row: row.number)
        strays = stray_rows(self._cells_of(rows), rows, self.known, self.decimal)
        reasons = {rows[place].number: reason for place, reason in strays.items()}
        return {
            at: reasons[row.number] for at, row in enumerate(self.rows) if row.number in reasons
        }

    def translated(self, column: str, cells: list[Cell]) -> list[Cell]:
        """As the user has said that they are meant in this column of ours."""
        meanings = {
            _plainly(tidied(key.removeprefix(f"{column}:"))): tidied(meant)
            for key, meant in self._values.items()
            if key.startswith(f"{column}:")
        }
        return [meanings.get(_plainly(cell), cell) for cell in cells] if meanings else cells

    def refuse_merged_quantities(self) -> None:
        """One value beside several rows may be that of each, or of them all together."""
        for ours, place in self.places.items():
            if ours in self.known and self.known[ours].holds == "quantity" and ours != "std":
                is_merged = np.isin(self.row_numbers, list(self.sheet.merged.get(place, ())))
                for row in np.flatnonzero(is_merged & ~self.is_blank(ours)).tolist():
                    self.error(
                        row,
                        "merged_cells",
                        f"'{self.header[place]}' is merged with the row above, so it may be the "
                        "value of each row or of both. Give each row its own, or make them one.",
                    )

    @property
    def unread(self) -> list[int]:
        """The places of the user's other columns."""
        read = set(self.places.values())
        return [place for place, name in enumerate(self.header) if name and place not in read]

    def _decimal_mark(self, known: dict[str, Column], point_is_likely: bool) -> str:
        vote = DecimalVote()
        for name, cells in self._cells.items():
            if known[name].holds != "text":
                vote.add(self.row_numbers, cells, is_quantity=known[name].holds == "quantity")
        return vote.winner(self.name, point_is_likely)

    def __len__(self) -> int:
        return len(self.row_numbers)

    def __contains__(self, column: str) -> bool:
        return column in self._cells

    @property
    def columns(self) -> set[str]:
        return set(self._cells)

    def require(self, *choices: list[str], hint: str = "") -> None:
        """One of these sets of columns. `hint` is a further remedy."""
        if any(all(column in self for column in choice) for choice in choices):
            return
        missing = min(([name for name in of if name not in self] for of in choices), key=len)
        mapping = ",".join(f"{name}=YOURS" for name in missing)
        remedy = f"Rename them, or map them with --columns {mapping}."
        if len(self.unread) < len(missing):
            remedy = "Add those that it lacks."
        has = "It has" if self.sheet.has_header else "It has no header, so they are called"
        raise refusal(
            "columns_needed",
            f"{self.name} needs the columns {'; or '.join(map(', '.join, choices))}. {has}: "
            f"{first_few(filter(None, self.header), 20)}. {remedy}{hint}",
            ids=missing,
        )

    def take(self, places: Array) -> None:
        """Keep just these rows. One may be taken several times."""
        rows = places.tolist()
        self.row_numbers = self.row_numbers[places]
        self.rows = [self.rows[row] for row in rows]
        for columns in self._cells, self.notes:
            columns |= {name: [cells[row] for row in rows] for name, cells in columns.items()}

    def drop(self, rows: list[int], reason: str) -> None:
        for row in rows:
            self.reasons |= dict.fromkeys(self.source_rows(row), reason)
        if rows:
            self.take(np.setdiff1d(np.arange(len(self)), rows))

    def skip(self, code: str, reasons: dict[int, str]) -> None:
        """Drop these rows, with a warning."""
        for row, reason in reasons.items():
            self.warn(row, code, f"{reason}, so it is skipped.")
            self.reasons |= dict.fromkeys(self.source_rows(row), reason)
        if reasons:
            self.take(np.setdiff1d(np.arange(len(self)), list(reasons)))

    def fill(self, column: str, values: Iterable[Any]) -> None:
        self._cells[column] = list(map(tidied, values))

    def put(self, row: int, column: str, value: Any) -> None:
        self._cells.setdefault(column, [""] * len(self))[row] = tidied(value)

    def scale(self, column: str, factor: float) -> None:
        """Faulty cells stay, to be refused when they are read."""
        self.factors[column] = factor
        for row, cell in enumerate(self._cells.get(column, [])):
            if (value := as_number(cell, self.decimal)) is not None:
                self._cells[column][row] = value * factor

    def share_within(self, rows: list[int], column: str) -> None:
        """If these rows state just one value, it holds for their blanks too."""
        if len(stated := self.stated(rows, column)) == 1:
            (value,) = stated
            for row in rows:
                self._cells[column][row] = value

    def stated(self, rows: list[int], column: str) -> frozenset[Cell]:
        """The distinct values of these rows, other than blanks."""
        return frozenset(self._cells[column][row] for row in rows if column in self) - {""}

    def numbers(self, column: str, *, whole: bool = False) -> Array:
        """Zero or more. They are NaN where blank or faulty."""
        values = np.full(len(self), np.nan)
        kind = "a whole number" if whole else f"a number with a decimal {self.decimal}"
        for row, cell in enumerate(self._cells.get(column, [])):
            if cell == "":
                continue
            value = as_number(cell, self.decimal)
            if value is None or not abs(value) < 1e15 or (whole and value % 1):
                shown = str(cell)[:40]
                self.error(
                    row,
                    "not_a_number",
                    f"{column} '{shown}' is not {kind}. Correct it, or remove the row.",
                )
            elif value < 0:
                self.error(
                    row,
                    "negative_value",
                    f"{column} is negative. Correct it, or leave it blank if it is missing.",
                )
            else:
                values[row] = value
        return values

    def coordinates(self, column: str, among: Array, is_in_degrees: bool) -> Array:
        """Of the rows `among`, and else NaN. A program often writes these with another decimal
        mark than the counts have."""
        rows = np.flatnonzero(among & ~self.is_blank(column)).tolist()
        cells = [self._cells[column][row] for row in rows]
        if is_in_degrees:  # which are never in thousands
            cells = [str(cell).replace(",", ".").removesuffix("°") for cell in cells]
        vote = DecimalVote()
        vote.add(rows, cells, is_quantity=True)
        decimal = POINT if is_in_degrees else vote.leader or self.decimal
        values = np.full(len(self), np.nan)
        for row, cell in zip(rows, cells, strict=True):
            if (value := as_number(cell, decimal)) is None:
                shown = str(self._cells[column][row])[:40]
                self.error(
                    row,
                    "not_a_number",
                    f"{column} '{shown}' is not a number. Write it as -71.25 is.",
                )
            else:
                values[row] = value
        return values

    def coded(self, place: int) -> tuple[Array, list[str]]:
        """Any column of the user's, as a number for each row and the word for each number."""
        codes, cells = pd.factorize(np.array([str(row.cell(place)) for row in self.rows], object))
        of_words, words = pd.factorize(np.array([as_word(tidied(cell)) for cell in cells], object))
        return of_words[codes], words.tolist()

    def words(self, column: str) -> list[str]:
        """All are blank if the table has no such column."""
        return list(map(as_word, self._cells[column])) if column in self else [""] * len(self)

    def choice(self, column: str, meanings: dict[str, float], allowed: str) -> Array:
        """The meaning of each word. It is NaN for an unknown one."""
        words = self.words(column)
        plain = {word: as_word(with_plain_signs(word)).casefold() for word in dict.fromkeys(words)}
        values = np.array([meanings.get(plain[word], math.nan) for word in words])
        for row in np.flatnonzero(np.isnan(values)).tolist():
            remedy = f"Write {allowed}, or {offer_of_values(column, words[row])}."
            self.error(row, "unknown_value", f"{column} '{words[row][:40]}' is unknown. {remedy}")
        return values

    def is_blank(self, column: str) -> Array:
        if column not in self:
            return np.ones(len(self), bool)
        return np.array([cell == "" for cell in self._cells[column]], bool)

    def error(self, row: int, code: str, message: str) -> None:
        self._errors[code, message].add(self.row_numbers[row])
        self._faulty.add(self.row_numbers[row])

    def warn(self, row: int, code: str, message: str) -> None:
        self._warnings[code, message].add(self.row_numbers[row])
        for number in self.source_rows(row):
            self.remarks[number] = message

    def is_faulty(self, row: int) -> bool:
        return not self._faulty.isdisjoint([self.row_numbers[row], *self.source_rows(row)])

    def __enter__(self) -> "Table":
        return self

    def __exit__(self, *_: object) -> None:
        self.findings.errors += self._lines(self._errors)
        self.findings.warnings += self._lines(self._warnings)

    def _lines(self, rows_with: dict[tuple[str, str], set[int]]) -> Iterator[Finding]:
        """One for all rows with the same message."""
        for code, message in sorted(rows_with, key=lambda key: min(rows_with[key])):
            rows = sorted(rows_with[code, message])
            where = f"{self.name}, {plural('row', len(rows))} {first_few(rows)}"
            yield Finding(code, f"{where}: {message}", rows)

    def source_rows(self, row: int) -> list[int]:
        """The numbers of the file's rows that it was made from."""
        return (
            list(self.notes["rows"][row]) if "rows" in self.notes else [int(self.row_numbers[row])]
        )


def offer_of_values(column: str, word: str) -> str:
    return f'say what it means with --values "{column}:{word[:40]}=..."'


@remembering
def _plainly(cell: Cell) -> str:
    """The same for 1, 01 and 1.0, and in any letter case."""
    return re.sub(r"^0+(?=\d+$)", "", as_word(with_plain_signs(str(cell))).casefold())


def _data_rows(sheet: Sheet) -> list[Row]:
    """Without comments, and without the header where it is repeated."""
    rows = [row for row in sheet.rows if row.cells != sheet.header and not _is_comment(row)]
    width = len(sheet.header)
    too_long = [row.number for row in rows if any(tidied(cell) != "" for cell in row.cells[width:])]
    if too_long and sheet.is_text:  # in a workbook, they are notes beside the table
        raise refusal(
            "row_too_long",
            f"{sheet.name}, row {first_few(too_long)}: more values than the header has names. Put "
            "quotes around values that hold the separator, such as numbers with a comma.",
            rows=too_long,
        )
    return rows


def _is_comment(row: Row) -> bool:
    if not row.cells or not str(row.cells[0]).startswith("#"):
        return False
    return not any(re.fullmatch(r"[\d.,]+", str(cell)) for cell in row.cells)


def places_of(sheet: Sheet, known: dict[str, Column], renamed: dict[str, str]) -> dict[str, int]:
    """Where each known column stands in the header."""
    claimed_by = {sheet.place_of(theirs): ours for ours, theirs in renamed.items()}
    places = {}
    for ours, column in known.items():
        for name in renamed.get(ours, ours), ours, *column.other_names:
            alike = sheet.places_like(name, in_any_case=name != renamed.get(ours))
            if free := [place for place in alike if claimed_by.get(place, ours) == ours]:
                if len(free) > 1:
                    raise refusal(
                        "ambiguous_column",
                        f"{sheet.name} has two columns named '{name}'. Remove one.",
                    )
                places[ours] = free[0]
                break
    return places
