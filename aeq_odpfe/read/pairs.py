"""Tables of pairs, as of sectors or of cameras: square or listed, with small cells suppressed."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import Findings, refusal
from ..core.options import Settings
from .columns import open_sheet
from .sheet import Column, Row, Sheet
from .square_table import TRANSPOSED, has_figures
from .table import TOTAL, Table, places_of
from .values import POINT, as_number, as_word, says_missing, tidied

BELOW = re.compile(r"(?:<=?|≤|under|less than)\s*(.+)", re.IGNORECASE)
MARKS = re.compile(r"\*+|\[?[xcs]\]?|\.\.+|…|:|supp\w*|masked|redacted", re.IGNORECASE)
SUPPRESSED = "suppressed"  # the note on each row


def pairs_sheet(
    source: Any,
    folder: Path | None,
    settings: Settings,
    findings: Findings,
    labels: set[str],
    ends: dict[str, Column],
) -> Sheet:
    """As a list. `ends` are the columns that may name its pairs, with those first that a square
    table is to get. `labels` are what may stand at the sides of one, in lower case."""
    if isinstance(source, pd.DataFrame) and _are_labels(list(source.index), labels):
        is_square = _are_labels(list(source), labels) and _label(source.columns[0]) in labels
        source = source.rename_axis(index="from").reset_index() if is_square else source
    header = [*list(ends)[:2], "count"]
    sheet = open_sheet(source, folder, settings, more_names=_names_of(ends)).with_hidden_rows()
    has_ends = len(places_of(sheet, ends, settings.columns or {})) >= 2
    if has_ends and not _are_labels(sheet.header[1:], labels):
        return sheet
    starts_with_a_pair = {*map(_label, sheet.header[:2])} <= labels
    if sheet.has_header and starts_with_a_pair and _may_be_a_row(sheet, labels):
        first = Row(sheet.header_row or 0, sheet.header)
        sheet = replace(sheet, rows=[first, *sheet.rows], has_header=False, header_row=None)
    is_bare = not sheet.has_header and bool(_label(sheet.rows[0].cell(0)))  # a corner may be blank
    if is_bare and len(sheet.header) == len(header):
        findings.warn(
            "no_header",
            f"{sheet.name} has no header, so its columns are taken for from, to and count. If they "
            "are not, add a header.",
        )
        return replace(sheet, header=header)
    square = open_sheet(
        source, folder, settings, is_header=lambda row: _are_labels(row[1:], labels)
    )
    rows = square.with_hidden_rows().rows
    if side := _place_of_side(square, rows, labels):
        square = replace(square, header=_with_first(square.header, side))
        rows = [row._replace(cells=_with_first(row.cells, side)) for row in rows]
    sides = square.header[1:], [row.cell(0) for row in rows]
    if all(_are_labels(side, labels) for side in sides):
        return replace(square, header=header, rows=_cells(square, rows, labels), hidden_rows=[])
    return sheet


def _may_be_a_row(sheet: Sheet, labels: set[str]) -> bool:
    """Its header, as one of from, to and count above others like it."""
    return len(sheet.header) == 3 and all(_label(row.cell(0)) in labels for row in sheet.rows)


def _place_of_side(square: Sheet, rows: list[Row], labels: set[str]) -> int:
    """The column that names the rows, which is nearly always the first."""
    others = [place for place, name in enumerate(square.header) if _label(name) not in labels]
    sides = (place for place in others if _are_labels([row.cell(place) for row in rows], labels))
    return next(sides, 0) if _label(square.header[0]) in labels else 0


def _with_first(cells: list[Any], place: int) -> list[Any]:
    return [*cells[place : place + 1], *cells[:place], *cells[place + 1 :]]


def _names_of(columns: dict[str, Column]) -> list[str]:
    return [name for ours, column in columns.items() for name in (ours, *column.other_names)]


def _label(cell: Any) -> str:
    return as_word(tidied(cell)).casefold()


def _are_labels(cells: list[Any], labels: set[str]) -> bool:
    """Most of them, since an unknown one is to be named."""
    words = [word for word in map(_label, cells) if word]
    return len(set(words) & labels) >= max(2, len(words) / 2)


def _cells(square: Sheet, rows: list[Row], labels: set[str]) -> list[Row]:
    """A row for each. A blank is below the least that is shown, and NA is not observed."""

    def is_total(cell: Any) -> bool:
        return _label(cell) not in labels and bool(TOTAL.match(_label(cell)) or not _label(cell))

    header = list(square.header)
    if len(rows[0].cells) == len(header) + 1 and _label(header[0]) in labels:
        header.insert(0, "")  # R writes no corner
    places = [place for place, name in enumerate(header) if place and not is_total(name)]
    places = [at for at in places if _label(header[at]) in labels or has_figures(rows, at)]
    totals = [at for at, name in enumerate(header) if at and _label(name) and is_total(name)]
    order = -1 if TRANSPOSED.match(str(header[0])) else 1
    cells = []
    for row in rows:
        if is_total(row.cell(0)):
            continue
        if square.is_text and len(row.cells) <= places[-1]:
            raise refusal(
                "row_cut_short",
                f"{square.name}, row {row.number}: it ends before the last column, as if it was "
                "cut short. Give it a value or a blank for each.",
                rows=[row.number],
            )
        _check_totals(square, row, places, totals)
        for place in places:
            square.require_values(place)
            value = row.cell(place)
            value = "*" if tidied(value) == "" and not says_missing(value) else value
            cells.append(Row(row.number, [*(row.cell(0), header[place])[::order], value]))
    return cells


def _check_totals(square: Sheet, row: Row, places: list[int], totals: list[int]) -> None:
    """A total may hold more than is shown, but only where something is suppressed."""
    values = [as_number(tidied(row.cell(place)), POINT) for place in places]
    shown = sum(value or 0 for value in values)
    slack = 0.01 * shown + len(values)
    for total in (as_number(tidied(row.cell(place)), POINT) for place in totals):
        if total is not None and None not in values and abs(total - shown) > slack:
            raise refusal(
                "wrong_total",
                f"{square.name}, row {row.number}: its total is {total:,g}, but its values add up "
                f"to {shown:,g}. Check that no column is missing.",
                rows=[row.number],
            )


def read_suppressed(table: Table) -> None:
    """<5 becomes an upper bound, and so does a mark such as *, at the least value that is shown."""
    words = table.words("count")
    numbers = np.array([as_number(word, table.decimal) for word in words], float)
    least = np.min(numbers[numbers > 0], initial=np.inf)
    limits = {}
    for row, word in enumerate(words):
        if below := BELOW.fullmatch(word):
            limits[row] = below[1]
        elif MARKS.fullmatch(word):
            limits[row] = least if least < np.inf else ""
    table.notes[SUPPRESSED] = [row in limits for row in range(len(table))]
    for row, limit in limits.items():
        table.put(row, "count", limit)
        table.put(row, "bound", "upper")
