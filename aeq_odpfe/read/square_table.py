"""Square tables, which have a row for each origin and a column for each destination.

`square_matrix` reads a matrix of zones, in which a blank means no trips. `pairs_sheet` reads
observed trips between sectors or cameras, in which a blank is a small value that was suppressed.
Either kind may have totals, or a corner that says that its rows are the destinations.
"""

import re
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.errors import Findings, first_few, refusal
from ..core.options import ReadingSettings, Settings
from ..project.matrix import NEW_LOOKUP, StoredMatrix
from .columns import open_sheet
from .formats import read_file
from .sheet import Column, Row, Sheet
from .table import TOTAL, Table, places_of
from .values import POINT, Cell, DecimalVote, as_number, as_word, is_figure, says_missing, tidied

TRANSPOSED = re.compile(r"(to|dest\w*)\W+(from|orig)", re.IGNORECASE)  # in the corner
BELOW = re.compile(r"(?:<=?|≤|under|less than)\s*(.+)", re.IGNORECASE)
MARKS = re.compile(r"\*+|\[?[xcs]\]?|\.\.+|…|:|supp\w*|masked|redacted", re.IGNORECASE)
SUPPRESSED = "suppressed"  # the note on each row


def square_matrix(
    source: str, as_it_came: Sheet, centroids: Array, settings: ReadingSettings, findings: Findings
) -> StoredMatrix | None:
    """Return the matrix in a square table of zones, or None if the file holds no such table.

    `as_it_came` is the file as it was read in search of a list of trips. It is read again here,
    with the row that has most ids of `centroids` as its header.
    """
    ids = set(map(str, centroids.tolist()))
    sheet = _with_origins_as_header(as_it_came, ids) or read_file(
        source, lambda cells: len(ids.intersection(map(as_id, cells))), settings.encoding
    )
    rows = [
        row
        for row in sheet.with_hidden_rows().rows
        if as_id(row.cell(0)) or any(map(tidied, row.cells[1:]))
    ]
    if not rows:
        return None
    header = list(sheet.header)
    if as_id(header[0]) == as_id(rows[0].cell(0)) != "" and len(rows[0].cells) > len(header):
        header.insert(0, "")  # R writes no corner
    if sheet.is_text:  # figures beyond the header have to be totals too
        header += [""] * (max(len(row.cells) for row in rows) - len(header))
    columns = {place: int(zone) for place, zone in enumerate(map(as_id, header)) if place and zone}
    origins = {number: int(zone) for number, row in enumerate(rows) if (zone := as_id(row.cell(0)))}
    shared = set(columns.values()) & set(origins.values())
    if len(shared) < max(2, len(columns) / 2) or len(set(origins.values())) < len(origins) / 2:
        return _without_labels(source, len(centroids), settings)

    _refuse_short_rows(sheet, [rows[at] for at in origins], list(columns), may_drop_blanks=True)
    others = [place for place in range(1, len(header)) if place not in columns]
    figures = [place for place in others if _has_figures(rows, place)]
    values = _trips_in(sheet, rows, [*columns, *figures], settings.decimal)
    values, destination = _without_totals(
        sheet, values, [*columns.values(), *(header[p] for p in figures)], centroids
    )
    labels = [origins.get(number, row.cell(0)) for number, row in enumerate(rows)]
    values, origin = _without_totals(sheet, values.T, labels, centroids)
    if TRANSPOSED.match(str(header[0])):
        values, origin, destination = values.T, destination, origin

    # AequilibraE assigns only a matrix that has just the centroids, in ascending order.
    zones = np.union1d(origin, destination)
    for what, present in ("row", origin), ("column", destination):
        if lacking := np.setdiff1d(zones, present).tolist():
            findings.ask(
                "matrix_cut_short",
                f"{sheet.name} has no {what} for the zones {first_few(lacking)}, as if it "
                f"was cut short. If they have no trips that way, give each a {what} of zeros.",
                ids=lacking,
            )
    trips = np.zeros((len(zones), len(zones)))
    places = pd.Index(zones).get_indexer
    trips[np.ix_(places(origin), places(destination))] = values.T
    is_kept = np.isin(zones, centroids) | (trips > 0).any(axis=0) | (trips > 0).any(axis=1)
    cores = {"trips": trips[np.ix_(is_kept, is_kept)]}
    return StoredMatrix(size=int(is_kept.sum()), cores=cores, lookups={NEW_LOOKUP: zones[is_kept]})


def as_id(cell: Any) -> str:
    """Return a cell as a zone's id in text, or a blank unless the cell is a whole number."""
    number = as_number(as_word(tidied(cell)), POINT)
    return str(int(number)) if number is not None and number % 1 == 0 else ""


def _with_origins_as_header(sheet: Sheet, ids: set[str]) -> Sheet | None:
    """Return the sheet with its origins as its header too, if it is laid out as SATURN and TUBA
    write it, and else None. These put each origin before its trips, and have no row of
    destinations."""
    origins = [as_id(row.cell(0)) for row in sheet.with_hidden_rows().rows]
    is_each_once = len(set(origins)) == len(origins) == len(sheet.header) - 1
    if sheet.has_header or not is_each_once or not all(origins) or not ids <= set(origins):
        return None
    return replace(sheet, header=["", *origins])


def _without_labels(source: str, zones: int, settings: ReadingSettings) -> StoredMatrix | None:
    """Return the matrix in a table of `zones` x `zones` bare figures, or None if the file is not
    one. The matrix has no lookup, so the rule for such matrices settles its zones."""
    whole = read_file(source, lambda cells: sum(map(is_figure, cells)), settings.encoding)
    rows = [Row(whole.header_row or 0, whole.header), *whole.with_hidden_rows().rows]
    if len(rows) != zones or len(whole.header) != zones or not is_figure(whole.header[0]):
        return None
    places = list(range(zones))
    _refuse_short_rows(whole, rows, places, may_drop_blanks=True)
    trips = _trips_in(whole, rows, places, settings.decimal)
    return StoredMatrix(size=zones, cores={"trips": trips}, lookups={})


def _trips_in(sheet: Sheet, rows: list[Row], places: list[int], decimal: str | None) -> Array:
    """Return the trips in the columns at `places`, as rows x places. An empty cell or a dash gives
    zero, and NA or the like gives NaN."""
    columns, decimal = _columns_at(sheet, rows, places, decimal)
    numbers = [[as_number(cell or 0, decimal) for cell in cells] for cells in columns]
    values = np.array(numbers, float)
    for column, row in np.argwhere(np.isnan(values))[:1]:
        fault = f"'{str(columns[column][row])[:40]}' is not a number with a decimal {decimal}."
        raise sheet.refusal([rows[row].number], "not_a_number", f"{fault} Correct it.")
    for column, place in enumerate(places):
        for row in np.flatnonzero(values[column] == 0).tolist():
            if says_missing(rows[row].cell(place)):
                values[column, row] = np.nan
    return values.T


def _columns_at(
    sheet: Sheet, rows: list[Row], places: list[int], decimal: str | None
) -> tuple[list[list[Cell]], str]:
    """Return the cells of the columns of trips at `places`, and their decimal mark unless one is
    given. Trips that a workbook has merged, or has never calculated, are refused."""
    vote = DecimalVote()
    numbers = [row.number for row in rows]
    columns = [[tidied(row.cell(place)) for row in rows] for place in places]
    for place, cells in zip(places, columns, strict=True):
        sheet.require_values(place)
        if merged := sheet.merged.get(place, set()).intersection(numbers):
            raise sheet.refusal(merged, "merged_cells", "trips are merged. Part the cells.")
        vote.add(numbers, cells, is_quantity=True)
    return columns, decimal or vote.winner(sheet.name, sheet.point_is_likely)


def _without_totals(
    sheet: Sheet, values: Array, labels: list[Any], centroids: Array
) -> tuple[Array, list[int]]:
    """Return the columns of `values` that are zones, and the ids of those zones. `labels` has one
    label for each column, and a column that is no zone has to be the total of the zones."""
    is_zone = np.array([isinstance(label, int) for label in labels])
    if labels[-1] not in centroids.tolist() and _is_total(values[:, -1], values[:, :-1]):
        is_zone[-1] = False  # even if it is numbered, as 9999
    for column in np.flatnonzero(~is_zone):
        if not _is_total(values[:, column], values[:, is_zone]):
            raise refusal(
                "wrong_total",
                f"{sheet.name}: '{labels[column] or ''}' is no zone id, and its figures are not "
                "the total of the zones. Correct it, or remove it.",
            )
    zones = [label for label, is_kept in zip(labels, is_zone, strict=True) if is_kept]
    if twice := [zone for zone, times in Counter(zones).items() if times > 1]:
        raise refusal(
            "zone_twice",
            f"{sheet.name} has zones twice: {first_few(twice)}. Keep each once.",
            ids=twice,
        )
    return values[:, is_zone], zones


def _is_total(total: Array, parts: Array) -> bool:
    """Return whether `total` holds the row sums of `parts`, which is rows x columns. Each figure
    may have been rounded, and the corner where the totals meet may be blank."""
    slack = 0.5 * parts.shape[1] ** 0.5 + 0.5 + 1e-3 * total
    excess = total - np.nansum(parts, axis=1)
    # A total may include what is missing from its parts, or be missing itself.
    is_sum = np.where(np.isnan(parts).any(axis=1), excess >= -slack, np.abs(excess) <= slack)
    is_sum |= np.isnan(total)
    return bool(np.nansum(total) and is_sum[:-1].all() and (is_sum[-1] or not total[-1]))


def pairs_sheet(
    source: Any,
    folder: Path | None,
    settings: Settings,
    findings: Findings,
    labels: set[str],
    ends: dict[str, Column],
) -> Sheet:
    """Return observed trips between pairs of sectors or cameras as a sheet with a row for each
    pair, whether the source is a list or a square table.

    `labels` are the names that may stand at a square table's sides, in lower case. `ends` are the
    columns that may name a pair in a list, and a square table is given the first two.
    """
    if isinstance(source, pd.DataFrame) and _are_labels(list(source.index), labels):
        is_square = _are_labels(list(source), labels) and _label(source.columns[0]) in labels
        source = source.rename_axis(index="from").reset_index() if is_square else source
    header = [*list(ends)[:2], "count"]
    names = [name for ours, column in ends.items() for name in (ours, *column.other_names)]
    sheet = open_sheet(source, folder, settings, more_names=names).with_hidden_rows()
    has_ends = len(places_of(sheet, ends, settings.columns or {})) >= 2
    if has_ends and not _are_labels(sheet.header[1:], labels):
        return sheet
    starts_with_a_pair = {*map(_label, sheet.header[:2])} <= labels
    is_like_a_list = len(sheet.header) == 3 and {*map(_label, sheet.column(0))} <= labels
    if sheet.has_header and starts_with_a_pair and is_like_a_list:  # the "header" is its first row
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
        source, folder, settings, score=lambda row: 2 * _are_labels(row[1:], labels)
    ).with_hidden_rows()
    side = _place_of_side(square, labels)
    across = [name for place, name in enumerate(square.header) if place != side]
    if not (_are_labels(across, labels) and _are_labels(square.column(side), labels)):
        return sheet
    rows = _listed_cells(square, side, labels, settings.decimal)
    # What the workbook merges or hides was in the square's columns, and not in the list's.
    return replace(square, header=header, rows=rows, merged={}, hidden_columns=frozenset())


def _label(cell: Any) -> str:
    return as_word(tidied(cell)).casefold()


def _are_labels(cells: list[Any], labels: set[str]) -> bool:
    """Return whether most of these cells are known labels. A few may be unknown, so that a later
    message can name them."""
    words = [word for word in map(_label, cells) if word]
    return len(set(words) & labels) >= max(2, len(words) / 2)


def _place_of_side(square: Sheet, labels: set[str]) -> int:
    """Return the place of the column that names the rows, which is nearly always the first."""
    others = [place for place, name in enumerate(square.header) if _label(name) not in labels]
    return next((place for place in others if _are_labels(square.column(place), labels)), 0)


def _listed_cells(square: Sheet, side: int, labels: set[str], decimal: str | None) -> list[Row]:
    """Return a row of origin, destination and value for each cell of a square table, whose column
    at `side` names its rows. A blank becomes the mark * of a suppressed value, while NA stays as
    not observed."""

    def is_total(cell: Any) -> bool:
        return _label(cell) not in labels and bool(TOTAL.match(_label(cell)) or not _label(cell))

    header = list(square.header)
    if len(square.rows[0].cells) == len(header) + 1 and _label(header[side]) in labels:
        header.insert(0, "")  # R writes no corner
    rows = [row for row in square.rows if not is_total(row.cell(side))]
    named = [place for place, name in enumerate(header) if place != side and _label(name)]
    read = [at for at in named if _label(header[at]) in labels or _has_figures(rows, at)]
    totals = [place for place in read if is_total(header[place])]
    places = [place for place in read if place not in totals]
    _refuse_short_rows(square, rows, places, may_drop_blanks=False)
    _, decimal = _columns_at(square, rows, read, decimal)
    order = -1 if TRANSPOSED.match(str(header[side])) else 1
    cells = []
    for row in rows:
        _check_totals(square, row, places, totals, decimal)
        for place in places:
            value = row.cell(place)
            value = "*" if tidied(value) == "" and not says_missing(value) else value
            cells.append(Row(row.number, [*(row.cell(side), header[place])[::order], value]))
    return cells


def _check_totals(sheet: Sheet, row: Row, places: list[int], totals: list[int], mark: str) -> None:
    """Refuse a row whose cells at `totals` differ from the sum of those at `places`, read with this
    decimal `mark`. A row with a suppressed value passes, as its total may hold more."""
    numbers = np.array([as_number(tidied(row.cell(at)), mark) for at in places + totals], float)
    shown = numbers[: len(places)].sum()
    for total in numbers[len(places) :]:
        if abs(total - shown) > 0.01 * shown + len(places):
            fault = f"its total is {total:,g}, but its values add up to {shown:,g}."
            remedy = "Check that no column is missing."
            raise sheet.refusal([row.number], "wrong_total", f"{fault} {remedy}")


def read_suppressed(table: Table) -> None:
    """Turn the suppressed counts of a table into upper bounds. <5 is bounded by 5, and a mark such
    as * by the least value that the table shows."""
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


def _has_figures(rows: list[Row], place: int) -> bool:
    """Return whether the column at `place` holds any number, unlike one of the zones' names."""
    return any(is_figure(row.cell(place)) for row in rows)


def _refuse_short_rows(
    sheet: Sheet, rows: list[Row], places: list[int], may_drop_blanks: bool
) -> None:
    """Refuse a text file in which a row ends before the last of the columns at `places`.

    With `may_drop_blanks`, a file passes if it writes zeros as blanks and drops those at the end of
    every row.
    """
    short = [row.number for row in rows if len(row.cells) <= places[-1]]
    if not sheet.is_text or not short:
        return
    has_blanks = any(row.cell(place) == "" for row in rows for place in places)
    if not (may_drop_blanks and has_blanks) or any(row.cell(places[-1]) == "" for row in rows):
        fault = "it ends before the last column, as if it was cut short."
        remedy = "Give it a value or a blank for each."
        raise sheet.refusal(short[:1], "row_cut_short", f"{fault} {remedy}")
