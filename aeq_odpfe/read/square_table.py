"""A matrix that comes as a square table, with a row for each origin. It may have totals."""

import re
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.errors import Findings, first_few, refusal
from ..core.options import Settings
from ..project.matrix import NEW_LOOKUP, StoredMatrix
from .formats import read_file
from .sheet import Row, Sheet
from .values import COMMA, POINT, DecimalVote, as_number, as_word, says_missing, tidied

TRANSPOSED = re.compile(r"(to|dest\w*)\W+(from|orig)", re.IGNORECASE)  # in the corner


def square_table(
    source: str, as_it_came: Sheet, centroids: Array, settings: Settings, findings: Findings
) -> StoredMatrix | None:
    """None if the file holds no such table. `as_it_came`, its header was not sought among ids."""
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

    _refuse_short_rows(sheet, [rows[number] for number in origins], places=list(columns))
    others = [place for place in range(1, len(header)) if place not in columns]
    figures = [place for place in others if has_figures(rows, place)]
    values = _numbers(sheet, rows, [*columns, *figures], settings.decimal)
    values, destination = _without_totals(
        sheet, values, [*columns.values(), *(header[p] for p in figures)], centroids
    )
    labels = [origins.get(number, row.cell(0)) for number, row in enumerate(rows)]
    values, origin = _without_totals(sheet, values.T, labels, centroids)
    if TRANSPOSED.match(str(header[0])):
        values, origin, destination = values.T, destination, origin

    for lacking, what in (
        (set(destination) - set(origin), "row"),
        (set(origin) - set(destination), "column"),
    ):
        if lacking:
            findings.ask(
                "matrix_cut_short",
                f"{sheet.name} has no {what} for the zones {first_few(sorted(lacking))}, as if it "
                f"was cut short. If they have no trips that way, give each a {what} of zeros.",
                ids=sorted(lacking),
            )
    # AequilibraE assigns only a matrix that has just the centroids, in ascending order.
    zones = np.union1d(origin, destination)
    trips = np.zeros((len(zones), len(zones)))
    places = pd.Index(zones).get_indexer
    trips[np.ix_(places(origin), places(destination))] = values.T
    is_kept = np.isin(zones, centroids) | (trips > 0).any(axis=0) | (trips > 0).any(axis=1)
    cores = {"trips": trips[np.ix_(is_kept, is_kept)]}
    return StoredMatrix(size=int(is_kept.sum()), cores=cores, lookups={NEW_LOOKUP: zones[is_kept]})


def _with_origins_as_header(sheet: Sheet, ids: set[str]) -> Sheet | None:
    """SATURN and TUBA write each origin before its trips, and no row of destinations."""
    origins = [as_id(row.cell(0)) for row in sheet.with_hidden_rows().rows]
    is_each_once = len(set(origins)) == len(origins) == len(sheet.header) - 1
    if sheet.has_header or not is_each_once or not all(origins) or not ids <= set(origins):
        return None
    return replace(sheet, header=["", *origins])


def as_id(cell: Any) -> str:
    """Blank unless it is a whole number."""
    number = as_number(as_word(tidied(cell)), POINT)
    return str(int(number)) if number is not None and number % 1 == 0 else ""


def has_figures(rows: list[Row], place: int) -> bool:
    """And not the zones' names, say."""
    cells = (tidied(row.cell(place)) for row in rows)
    return any(as_number(cell, mark) is not None for cell in cells for mark in (POINT, COMMA))


def _without_labels(source: str, zones: int, settings: Settings) -> StoredMatrix | None:
    """Bare figures, whose zones the rule for a matrix without a lookup settles."""

    def figures_in(cells: list[Any]) -> int:
        return sum(has_figures([Row(0, cells)], place) for place in range(len(cells)))

    whole = read_file(source, figures_in, settings.encoding)
    rows = [Row(whole.header_row or 0, whole.header), *whole.with_hidden_rows().rows]
    if len(rows) != zones or len(whole.header) != zones or not has_figures(rows[:1], 0):
        return None
    _refuse_short_rows(whole, rows, places=list(range(zones)))
    trips = _numbers(whole, rows, list(range(zones)), settings.decimal)
    return StoredMatrix(size=zones, cores={"trips": trips}, lookups={})


def _refuse_short_rows(sheet: Sheet, rows: list[Row], places: list[int]) -> None:
    """Unless the file writes its zeros as blanks, and drops those at the end of every row."""
    short = [row for row in rows if len(row.cells) <= places[-1]]
    if not sheet.is_text or not short:
        return
    has_blanks = any(row.cell(place) == "" for row in rows for place in places)
    if not has_blanks or any(row.cell(places[-1]) == "" for row in rows):
        raise refusal(
            "row_cut_short",
            f"{sheet.name}, row {short[0].number}: it ends before the last zone, as if it was cut "
            "short. Give it a value for each zone.",
            rows=[short[0].number],
        )


def _numbers(sheet: Sheet, rows: list[Row], places: list[int], decimal: str | None) -> Array:
    """rows x places, with zero for an empty cell or a dash, and NaN for NA and its like."""
    vote = DecimalVote()
    columns = [[tidied(row.cell(place)) for row in rows] for place in places]
    for place, cells in zip(places, columns, strict=True):
        sheet.require_values(place)
        if merged := sheet.merged.get(place, set()) & {row.number for row in rows}:
            raise refusal(
                "merged_cells",
                f"{sheet.name}, row {min(merged)}: trips are merged. Part the cells.",
                rows=merged,
            )
        vote.add((row.number for row in rows), cells, is_quantity=True)
    decimal = decimal or vote.winner(sheet.name, sheet.point_is_likely)
    numbers = [[as_number(cell or 0, decimal) for cell in cells] for cells in columns]
    values = np.array(numbers, float)
    for column, row in np.argwhere(np.isnan(values))[:1]:
        raise refusal(
            "not_a_number",
            f"{sheet.name}, row {rows[row].number}: '{str(columns[column][row])[:40]}' is not a "
            f"number with a decimal {decimal}. Correct it.",
            rows=[rows[row].number],
        )
    for column, place in enumerate(places):
        for row in np.flatnonzero(values[column] == 0).tolist():
            if says_missing(rows[row].cell(place)):
                values[column, row] = np.nan
    return values.T


def _without_totals(
    sheet: Sheet, values: Array, labels: list[Any], centroids: Array
) -> tuple[Array, list[int]]:
    """The columns that are zones, and their ids. Any other has to be their total."""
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
    """Each may have been rounded, and the corner of the totals may be blank."""
    slack = 0.5 * parts.shape[1] ** 0.5 + 0.5 + 1e-3 * total
    excess = total - np.nansum(parts, axis=1)
    # A total may include what is missing from its parts, or be missing itself.
    is_sum = np.where(np.isnan(parts).any(axis=1), excess >= -slack, np.abs(excess) <= slack)
    is_sum |= np.isnan(total)
    return bool(np.nansum(total) and is_sum[:-1].all() and (is_sum[-1] or not total[-1]))
