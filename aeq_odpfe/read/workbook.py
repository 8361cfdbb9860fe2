"""A sheet of a workbook, as its user sees it: with merged cells, hidden rows and whole seconds."""

import datetime as dt
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..core.errors import did_you_mean, first_few, refusal
from ..core.limits import MAX_SHEET_CELLS
from .sheet import BARE_FORMULA, TITLE_ROWS, HeaderScore, Row, Sheet, sheet_of_rows

# In a sheet's XML, which openpyxl's quick reader does not give.
MERGED = re.compile(rb'<(?:\w+:)?mergeCell [^>]*?ref="([A-Z]+\d+:[A-Z]+\d+)"')
FORMULA = re.compile(rb'<(?:\w+:)?c ((?:[^>]*? )?r="([A-Z]+)(\d+)"[^>]*)(?<!/)>\s*<(?:\w+:)?f\b')
HIDDEN = re.compile(rb'<(?:\w+:)?(row|col) ([^>]*?\b(?:hidden="(?:1|true)"|(?:ht|width)="0")[^>]*)')
NEVER_CALCULATED = re.compile(rb'fullCalcOnLoad="(1|true)"')


def from_workbook(file: Path, wanted: str | None, score: HeaderScore) -> Sheet:
    """Return the table on the `wanted` sheet of an .xlsx file, or else on the visible sheet with
    most known names of columns, which `score` counts."""
    import openpyxl

    with file.open("rb") as stream, zipfile.ZipFile(file) as archive:
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        for sheet in sheets.values():
            sheet.reset_dimensions()  # some programs write wrong ones
        shown = {name: sheet for name, sheet in sheets.items() if sheet.sheet_state == "visible"}
        wanted = wanted or _sheet_with_the_table(file, shown or sheets, score)
        if wanted not in sheets:
            raise refusal(
                "unknown_table", f"{file} has no sheet '{wanted}'. {did_you_mean(wanted, sheets)}"
            )
        values = sheets[wanted].iter_rows(values_only=True)
        rows = list(_rows(f"{file}#{wanted}", values))
        xml = archive.read(sheets[wanted]._worksheet_path)
        books = [name for name in archive.namelist() if name.endswith("workbook.xml")]
        is_calculated = not any(NEVER_CALCULATED.search(archive.read(name)) for name in books)
    has_bare_formulas = _mark_formulas(rows, xml, is_calculated)
    margin = _cut_margin(rows)
    merged = _fill_merged(rows, xml, margin)
    sheet = sheet_of_rows(f"{file}#{wanted}", rows, score)
    sheet = replace(sheet, has_bare_formulas=has_bare_formulas, merged=merged)
    return _with_hidden_apart(sheet, xml, margin)


def _sheet_with_the_table(file: Path, sheets: dict[str, Any], score: HeaderScore) -> str:
    """Return the name of the sheet with most known names. Tables on several sheets are refused."""
    scores = {}
    for name, sheet in sheets.items():
        top = sheet.iter_rows(max_row=TITLE_ROWS, values_only=True)
        scores[name] = max((score(list(_up_to_last_value(cells))) for cells in top), default=0)
    with_tables = [name for name, known_columns in scores.items() if known_columns >= 2]
    if len(with_tables) > 1:
        raise refusal(
            "several_tables",
            f"{file} has tables on the sheets {first_few(with_tables)}. Name one, as "
            f"{file.name}#SHEET.",
        )
    return max(scores, key=lambda name: scores[name])


def _rows(name: str, values: Iterable[tuple[Any, ...]]) -> Iterator[Row]:
    """Yield a sheet's rows with their numbers, and refuse a sheet with too many cells to hold."""
    size = 0
    for number, cells in enumerate(values, 1):
        filled = _up_to_last_value(cells)
        size += len(filled)
        if size > MAX_SHEET_CELLS:
            raise refusal(
                "too_large",
                f"{name} has over {MAX_SHEET_CELLS:,} cells by row {number:,}. Delete what stands "
                "to the right of the table, or save the table as CSV.",
            )
        yield Row(number, list(map(_as_shown, filled)))


def _up_to_last_value(cells: tuple[Any, ...]) -> tuple[Any, ...]:
    """Return a row's cells without the empty ones at its end. A cell that has only a format may lie
    thousands of columns to the right."""
    unseen = len(cells) - cells.count(None)
    end = 0
    while unseen:
        unseen -= cells[end] is not None
        end += 1
    return cells[:end]


def _as_shown(cell: Any) -> Any:
    """Return a cell with any time rounded to whole seconds. Excel's fill handle lets times drift,
    so that what shows as 07:00 is stored as 06:59:59.995."""
    if isinstance(cell, dt.timedelta):
        return dt.timedelta(seconds=round(cell.total_seconds()))
    if isinstance(cell, dt.time):
        return _as_shown(dt.datetime.combine(dt.date.min, cell)).time()
    if isinstance(cell, dt.datetime):
        return (cell + dt.timedelta(milliseconds=500)).replace(microsecond=0)
    return cell


def _mark_formulas(rows: list[Row], xml: bytes, is_calculated: bool) -> bool:
    """Mark the cells whose formulas have no true value, and return whether there are any. Programs
    other than spreadsheets store no value for a formula, or a zero."""
    from openpyxl.utils import column_index_from_string

    has_any = False
    for attributes, column, number in FORMULA.findall(xml):
        row = rows[int(number) - 1]
        place = column_index_from_string(column.decode()) - 1
        is_empty_text = is_calculated and b't="str"' in attributes
        is_missing = row.cell(place) is None and not is_empty_text
        if is_missing or (row.cell(place) == 0 and not is_calculated):
            _set(row, place, BARE_FORMULA)
            has_any = True
    return has_any


def _fill_merged(rows: list[Row], xml: bytes, margin: int) -> dict[int, set[int]]:
    """Copy the value of each merged range down its first column, and return the numbers of the rows
    so filled, by column. `margin` is the number of columns that were cut off at the left."""
    from openpyxl.utils import range_boundaries

    merged = defaultdict(set)
    for cells in MERGED.findall(xml):
        column, first, _, last = range_boundaries(cells.decode())
        place = column - 1 - margin
        for row in rows[first:last]:
            # A row with nothing else in it is only there for the layout.
            if place >= 0 and any(cell is not None for cell in row.cells):
                _set(row, place, rows[first - 1].cell(place))
                merged[place].add(row.number)
    return dict(merged)


def _set(row: Row, place: int, value: Any) -> None:
    row.cells.extend([None] * (place + 1 - len(row.cells)))
    row.cells[place] = value


def _cut_margin(rows: list[Row]) -> int:
    """Remove the empty columns to the left of everything, and return how many there were."""
    starts = (
        next((place for place, cell in enumerate(row.cells) if cell is not None), None)
        for row in rows
    )
    margin = min((start for start in starts if start is not None), default=0)
    for row in rows:
        del row.cells[:margin]
    return margin


def _with_hidden_apart(sheet: Sheet, xml: bytes, margin: int) -> Sheet:
    """Return the sheet with its hidden or filtered rows set apart, and its hidden columns noted."""
    numbers = set()
    places: set[int] = set()
    for kind, attributes in HIDDEN.findall(xml):
        stated = {name: int(value) for name, value in re.findall(rb'(\w+)="(\d+)"', attributes)}
        if kind == b"row":
            numbers.add(stated[b"r"])
        else:
            first, last = (stated[end] - 1 - margin for end in (b"min", b"max"))
            places.update(place for place in range(len(sheet.header)) if first <= place <= last)
    return replace(
        sheet,
        rows=[row for row in sheet.rows if row.number not in numbers],
        hidden_rows=[row for row in sheet.rows if row.number in numbers],
        hidden_columns=frozenset(places),
    )
