"""A user's table under our column names, whose values are checked as they are read.

Comments, repeated headers, total rows and notes below the table are set aside, and the reason is
kept for the account of every row.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.errors import Finding, Findings, first_few, refusal
from .sheet import Column, Row, Sheet
from .values import (
    POINT,
    Cell,
    DecimalVote,
    as_number,
    as_word,
    is_figure,
    plain_word,
    remembering,
    tidied,
)

SAMPLE = 1000  # the rows that tell whether a column holds numbers
# How totals begin in some languages. The figures have to agree too.
TOTAL = re.compile(
    r"(grand|sub)?\W*(tota|sum|gesamt|i alt|yhteen|razem|celkem|итого|合计|合計)", re.I
)

YES_NO = dict.fromkeys(["1", "true", "yes", "y", "x", "t"], 1.0)
YES_NO |= dict.fromkeys(["", "0", "false", "no", "n", "f"], 0.0)
CHANGE_THE_FIT = "class", "period", "units", "bound", "upper_bound_flag", "hold_out"
Rows = int | list[int] | Array  # the place of a row, several places, or a mask by row


class Table:
    """The rows of a sheet that hold data, with the cells of each column that we know.

    Use a table in a `with` block. The faults of its rows are gathered, and go to `findings` at the
    end, as one message for all rows with the same fault. Methods take a row by its place in the
    table, from 0, while messages give the number that the user sees in the file.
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
        """Read the `known` columns of a sheet. `renamed` has the user's names for some of them,
        `decimal` is the decimal mark if the user has stated it, and `values` says what each
        COLUMN:VALUE of --values means."""
        self.sheet = sheet
        self.name = sheet.name
        self.header = sheet.header
        self.findings = findings
        self.known = known
        # The numbers of the rows that have each code and message.
        self._errors: dict[tuple[str, str], set[int]] = defaultdict(set)
        self._warnings: dict[tuple[str, str], set[int]] = defaultdict(set)
        self._faulty: set[int] = set()
        self.notes: dict[str, list[Any]] = {}  # by row, on how it came to be
        self.factors: dict[str, float] = {}  # by which columns were scaled
        # By the number of a file's row: why it was dropped, and its last warning.
        self.reasons: dict[int, str] = {}
        self.remarks: dict[int, str] = {}
        findings.warnings += filter(None, [sheet.warning, *sheet.hidden_rows_warnings])

        self.renamed = {ours for ours, theirs in renamed.items() if sheet.places_like(theirs)}
        self.rows = _data_rows(sheet)
        self.row_numbers = np.array([row.number for row in self.rows], int)
        self.places = places_of(sheet, known, renamed)
        self._check_workbook_columns()
        self._values = values or {}
        self._cells = self._cells_of(self.rows)
        self.take(np.flatnonzero(np.any([~self.is_blank(name) for name in self._cells], axis=0)))
        self.decimal = decimal or self._decimal_mark()
        self._skip_totals_and_notes(self.rows, self._cells)
        if sheet.hidden_rows:  # a spreadsheet's SUM includes what is hidden
            rows = sorted([*self.rows, *sheet.hidden_rows], key=lambda row: row.number)
            self._skip_totals_and_notes(rows, self._cells_of(rows))

    def _check_workbook_columns(self) -> None:
        """Refuse to read a column that holds formulas without values, or that is hidden and would
        change the estimate unseen."""
        for ours, place in self.places.items():
            self.sheet.require_values(place)
            changes_the_fit = self.known[ours].holds == "quantity" or ours in CHANGE_THE_FIT
            if place in self.sheet.hidden_columns and changes_the_fit and ours not in self.renamed:
                self.findings.ask(
                    "hidden_column",
                    f"{self.name}: the workbook hides the column '{self.header[place]}'. If it is "
                    f"meant, give --columns {ours}={self.header[place]}, and else delete it.",
                    ids=[self.header[place]],
                )

    def _cells_of(self, rows: list[Row]) -> dict[str, list[Cell]]:
        return {
            ours: self.translated(ours, [tidied(row.cell(place)) for row in rows])
            for ours, place in self.places.items()
        }

    def _decimal_mark(self) -> str:
        vote = DecimalVote()
        for name, cells in self._cells.items():
            if (holds := self.known[name].holds) != "text":
                vote.add(self.row_numbers, cells, is_quantity=holds == "quantity")
        return vote.winner(self.name, self.sheet.point_is_likely)

    def _skip_totals_and_notes(self, rows: list[Row], cells: dict[str, list[Cell]]) -> None:
        """Skip the rows that add up others, and the notes below the table. `rows` are the table's
        own, perhaps with hidden ones among them, and `cells` are their known columns."""
        quantities = [name for name in cells if self.known[name].holds == "quantity"]
        labels = [cells[name] for name in cells if name not in quantities]
        is_total = np.zeros(len(rows), bool)
        if odd := _odd_rows(rows, labels):
            summed = [cells[name] for name in quantities if name != "std"]
            numbers = [[as_number(cell, self.decimal) for cell in column] for column in summed]
            values = np.array(numbers, float).reshape(-1, len(rows)).T
            is_total[list(_totals(values, odd))] = True
        is_note = np.arange(len(rows)) >= len(rows) - _notes_below(rows)
        is_shown = np.isin([row.number for row in rows], self.row_numbers)
        self.skip(is_total[is_shown], "stray_row", "this row is a total of others")
        self.skip(is_note[is_shown & ~is_total], "stray_row", "this row is a note")

    def translated(self, column: str, cells: list[Cell]) -> list[Cell]:
        """Return the cells of one of our columns, with the meanings that --values gives them."""
        meanings = {
            _as_code(tidied(key.removeprefix(f"{column}:"))): tidied(meant)
            for key, meant in self._values.items()
            if key.startswith(f"{column}:")
        }
        return [meanings.get(_as_code(cell), cell) for cell in cells] if meanings else cells

    def refuse_merged_quantities(self) -> None:
        """Refuse counts or trips that a workbook merges over several rows. Such a value may be that
        of each row, or of all the rows together."""
        for ours, place in self.places.items():
            if ours in self.known and self.known[ours].holds == "quantity" and ours != "std":
                is_merged = np.isin(self.row_numbers, list(self.sheet.merged.get(place, ())))
                self.error(
                    is_merged & ~self.is_blank(ours),
                    "merged_cells",
                    f"'{self.header[place]}' is merged with the row above, so it may be the value "
                    "of each row or of both. Give each row its own, or make them one.",
                )

    @property
    def unread(self) -> list[int]:
        """The places of the user's columns that are none of ours."""
        read = set(self.places.values())
        return [place for place, name in enumerate(self.header) if name and place not in read]

    def __len__(self) -> int:
        return len(self.row_numbers)

    def __contains__(self, column: str) -> bool:
        return column in self._cells

    @property
    def columns(self) -> set[str]:
        """Our names of the columns that the table has."""
        return set(self._cells)

    def require(self, *choices: list[str], hint: str = "") -> None:
        """Refuse the table unless it has all the columns in one of the `choices`. `hint` is a
        further remedy for the message."""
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
        """Keep just the rows at these places, in this order. A row may be taken several times."""
        rows = places.tolist()
        self.row_numbers = self.row_numbers[places]
        self.rows = [self.rows[row] for row in rows]
        for columns in self._cells, self.notes:
            columns |= {name: [cells[row] for row in rows] for name, cells in columns.items()}

    def drop(self, rows: Rows, reason: str) -> None:
        """Remove rows without a warning, and keep the reason for the account of the table."""
        if places := _as_places(rows):
            for row in places:
                self.reasons |= dict.fromkeys(self.source_rows(row), reason)
            self.take(np.delete(np.arange(len(self)), places))

    def skip(self, rows: Rows, code: str, reason: str) -> None:
        """Remove rows with a warning that gives the reason."""
        self.warn(rows, code, f"{reason}, so it is skipped.")
        self.drop(rows, reason)

    def fill(self, column: str, values: Iterable[Any]) -> None:
        """Add or replace a column, with one value for each row."""
        self._cells[column] = list(map(tidied, values))

    def put(self, row: int, column: str, value: Any) -> None:
        """Set one cell, adding its column if the table lacks it."""
        self._cells.setdefault(column, [""] * len(self))[row] = tidied(value)

    def scale(self, column: str, factor: float) -> None:
        """Multiply a column's numbers by a factor. Faulty cells stay, to be refused when read."""
        self.factors[column] = factor
        for row, cell in enumerate(self._cells.get(column, [])):
            if (value := as_number(cell, self.decimal)) is not None:
                self._cells[column][row] = value * factor

    def share_within(self, rows: list[int], column: str) -> None:
        """Give all these rows the same value in a column, if they state just one between them."""
        if len(stated := self.stated(rows, column)) == 1:
            (value,) = stated
            for row in rows:
                self._cells[column][row] = value

    def stated(self, rows: list[int], column: str) -> frozenset[Cell]:
        """Return the distinct values that these rows have in a column, other than blanks."""
        return frozenset(self._cells[column][row] for row in rows if column in self) - {""}

    def numbers(self, column: str, *, whole: bool = False) -> Array:
        """Return a column as a number for each row, with NaN for a blank. A cell that is negative,
        no number, or not `whole` where it must be, is an error and also gives NaN."""
        cells = self._cells.get(column, [""] * len(self))
        values = np.array([as_number(cell, self.decimal) for cell in cells], float)
        is_number = (np.abs(values) < 1e15) & ((values == np.floor(values)) | (not whole))
        kind = "a whole number" if whole else f"a number with a decimal {self.decimal}"
        for row in _as_places(~is_number & ~self.is_blank(column)):
            fault = f"{column} '{str(cells[row])[:40]}' is not {kind}."
            remedy = "Correct it, or remove the row."
            if not whole and not re.search(r"\d", word := str(cells[row])[:40]):
                ours = "count" if " " in column else column  # a part of the count
                remedy = f'Correct it, or make it a blank with --values "{ours}:{word}=".'
            self.error(row, "not_a_number", f"{fault} {remedy}")
        remedy = "Correct it, or leave it blank if it is missing."
        self.error(is_number & (values < 0), "negative_value", f"{column} is negative. {remedy}")
        return np.where(is_number & (values >= 0), values, np.nan)

    def coordinates(self, column: str, among: Array, is_in_degrees: bool) -> Array:
        """Return a coordinate for each row in the mask `among`, and NaN for the others.

        The column's decimal mark is judged by itself, since programs often write coordinates with
        another mark than the counts have.
        """
        is_given = among & ~self.is_blank(column)
        rows = np.flatnonzero(is_given).tolist()
        cells = [self._cells[column][row] for row in rows]
        if is_in_degrees:  # which are never in thousands
            cells = [str(cell).replace(",", ".").removesuffix("°") for cell in cells]
        vote = DecimalVote()
        vote.add(rows, cells, is_quantity=True)
        decimal = POINT if is_in_degrees else vote.leader or self.decimal
        values = np.full(len(self), np.nan)
        values[rows] = np.array([as_number(cell, decimal) for cell in cells], float)
        for row in _as_places(is_given & np.isnan(values)):
            fault = f"{column} '{str(self._cells[column][row])[:40]}' is not a number."
            self.error(row, "not_a_number", f"{fault} Write it as -71.25 is.")
        return values

    def coded(self, place: int) -> tuple[Array, list[str]]:
        """Return the user's column at `place` as a code for each row, and each code's word."""
        codes, cells = pd.factorize(np.array([str(row.cell(place)) for row in self.rows], object))
        of_words, words = pd.factorize(np.array([as_word(tidied(cell)) for cell in cells], object))
        return of_words[codes], words.tolist()

    def words(self, column: str) -> list[str]:
        """Return a column as text, one word for each row. A missing column gives all blanks."""
        return list(map(as_word, self._cells[column])) if column in self else [""] * len(self)

    def word(self, row: int, column: str) -> str:
        """Return one cell as text, which is blank in a missing column."""
        return as_word(self._cells[column][row]) if column in self else ""

    def choice(self, column: str, meanings: dict[str, float], allowed: str) -> Array:
        """Return the number that `meanings` has for each row's word in a column. An unknown word
        gives NaN, and an error that offers the words `allowed`."""
        words = self.words(column)
        values = np.array([meanings.get(plain_word(word), np.nan) for word in words])
        for row in _as_places(np.isnan(values)):
            remedy = f"Write {allowed}, or {offer_of_values(column, words[row])}."
            self.error(row, "unknown_value", f"{column} '{words[row][:40]}' is unknown. {remedy}")
        return values

    def is_blank(self, column: str) -> Array:
        """Return by row whether its cell in a column is blank, as all are in a missing column."""
        if column not in self:
            return np.ones(len(self), bool)
        return np.array([cell == "" for cell in self._cells[column]], bool)

    def error(self, rows: Rows, code: str, message: str) -> None:
        """Note a fault in one or more rows, which will refuse the run."""
        for row in _as_places(rows):
            self._errors[code, message].add(self.row_numbers[row])
            self._faulty.add(self.row_numbers[row])

    def warn(self, rows: Rows, code: str, message: str) -> None:
        """Note a warning about one or more rows."""
        for row in _as_places(rows):
            self._warnings[code, message].add(self.row_numbers[row])
            self.remarks |= dict.fromkeys(self.source_rows(row), message)

    @property
    def has_errors(self) -> bool:
        return bool(self._errors)

    def is_faulty(self, row: int) -> bool:
        """Return whether a row, or any row that was merged into it, already has an error."""
        return not self._faulty.isdisjoint([self.row_numbers[row], *self.source_rows(row)])

    def __enter__(self) -> "Table":
        return self

    def __exit__(self, *_: object) -> None:
        self.findings.errors += self._as_findings(self._errors)
        self.findings.warnings += self._as_findings(self._warnings)

    def source_rows(self, row: int) -> list[int]:
        """Return the numbers of the file's rows from which this row was made."""
        if "rows" in self.notes:
            return list(self.notes["rows"][row])
        return [int(self.row_numbers[row])]

    def _as_findings(self, rows_with: dict[tuple[str, str], set[int]]) -> list[Finding]:
        found = [self.sheet.finding(rows, *key) for key, rows in rows_with.items()]
        return sorted(found, key=lambda finding: finding.rows[0])


def places_of(sheet: Sheet, known: dict[str, Column], renamed: dict[str, str]) -> dict[str, int]:
    """Return the place in the header of each `known` column that the sheet has. The user's name in
    `renamed` comes first, then ours, and then the names that other tools use."""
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


def offer_of_values(column: str, word: str) -> str:
    """Return the part of a message that tells how to explain an unknown word with --values."""
    return f'say what it means with --values "{column}:{word[:40]}=..."'


def _as_places(rows: Rows) -> list[int]:
    """Return the places of the rows that a place, several places or a mask by row stand for."""
    given = np.ravel(rows)
    return (np.flatnonzero(given) if given.dtype == bool else given).tolist()


@remembering
def _as_code(cell: Cell) -> str:
    """Return a cell as --values compares it, with 1, 01 and 1.0 alike and in any letter case."""
    return re.sub(r"^0+(?=\d+$)", "", plain_word(cell))


def _data_rows(sheet: Sheet) -> list[Row]:
    """Return a sheet's rows without comments and repeats of the header. A text file with more
    values in a row than the header has names is refused, since its cells have shifted."""
    rows = [row for row in sheet.rows if row.cells != sheet.header and not _is_comment(row)]
    width = len(sheet.header)
    # In a workbook, such values are notes beside the table.
    beyond = ((row.number, cell) for row in rows if sheet.is_text for cell in row.cells[width:])
    if too_long := {number for number, cell in beyond if tidied(cell) != ""}:
        raise sheet.refusal(
            too_long,
            "row_too_long",
            "more values than the header has names. Put quotes around values that hold the "
            "separator, such as numbers with a comma.",
        )
    return rows


def _is_comment(row: Row) -> bool:
    if not row.cells or not str(row.cells[0]).startswith("#"):
        return False
    return not any(re.fullmatch(r"[\d.,]+", str(cell)) for cell in row.cells)


def _odd_rows(rows: list[Row], labels: list[list[Cell]]) -> list[int]:
    """Return the places of the rows that do not look like observations, and so may be totals.
    `labels` are the columns that hold no quantity."""
    odd: Iterable[int] = range(len(rows))
    # Ids and coordinates are numbers in every row that is an observation.
    least = max(min(len(rows), SAMPLE) // 2, 1)
    ids = [column for column in labels if sum(map(is_figure, column[:SAMPLE])) >= least]
    for column in ids:
        odd = [row for row in odd if not is_figure(column[row])]
    if not ids:
        odd = [row for row in odd if any(TOTAL.match(str(column[row])) for column in labels)]
    # Summing every column gives a last row whose ids are numbers too.
    last = [len(rows) - 1] if rows and TOTAL.match(str(rows[-1].cell(0))) else []
    return sorted({*odd, *last})


def _totals(values: Array, odd: list[int]) -> Iterator[int]:
    """Yield those of the `odd` rows that add up all ordinary rows, or all since the last odd one.
    `values` is rows x columns of quantities."""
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


def _notes_below(rows: list[Row]) -> int:
    """Return how many notes end the table. Each is one cell of several words, below a wider row."""
    for notes, row in enumerate(reversed(rows)):
        cells = [cell for cell in map(tidied, row.cells) if cell != ""]
        if len(cells) > 1:
            return notes
        if not cells or not re.search(r"[^\W\d]{2}.*[ :]", str(cells[0])):
            break
    return 0
