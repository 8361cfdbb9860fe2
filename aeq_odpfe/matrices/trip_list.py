"""A matrix that comes as a table of origin, destination and trips."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ..settings.options import Settings
from ..support.arrays import Array
from ..support.errors import Findings, did_you_mean, first_few, refusal
from ..tables.filters import conditions_by_place, with_own_rows
from ..tables.formats import read_file
from ..tables.sheet import Column, Sheet
from ..tables.stray_rows import TOTAL
from ..tables.table import Table, places_of
from ..tables.values import header_key
from .other_tools import as_trip_list
from .square_table import as_id, square_table
from .stored import StoredMatrix
from .zone_lookups import NEW_LOOKUP

ENDS = {
    "origin": Column("number", ("o_zone_id", "orig", "from", "from_zone", "otaz", "o", "i")),
    "destination": Column("number", ("d_zone_id", "dest", "to", "to_zone", "dtaz", "d", "j")),
}
TRIPS = "trips", "volume", "demand", "flow", "count"
MOST_PARTS = 100


def read_trip_list(
    source: str,
    file: Path,
    centroids: Array,
    settings: Settings,
    findings: Findings,
    any_zones: bool,
) -> StoredMatrix:
    """Pairs that are not listed have no trips, and rows of one pair add up. A table that is no such
    list may be a square one."""
    renamed = {ours: name for ours, name in (settings.columns or {}).items() if ours in ENDS}
    sheet = as_trip_list(file, settings.encoding) or _sheet_of(source, settings)
    own_findings = Findings(warnings=findings.warnings)
    if len(places_of(sheet, ENDS, renamed)) < len(ENDS):
        is_a_list = not sheet.has_header and _starts_with_two_zones(sheet, centroids)
        may_be_square = not is_a_list or _is_about_square(sheet, len(centroids))
        may_be_square &= not settings.where
        if may_be_square and (square := square_table(source, sheet, centroids, settings, findings)):
            if sheet.hidden_rows or sheet.hidden_columns:
                findings.warn(
                    "hidden_cells_read",
                    f"{sheet.name} has hidden rows or columns. They are read, as a square table "
                    "needs all its zones.",
                )
            return square
        if is_a_list:
            sheet = _with_usual_names(sheet, findings)
    sheet = with_own_rows(sheet, settings.where, settings.dates, findings)
    of_ends = places_of(sheet, ENDS, renamed).values()
    in_use = {*of_ends, *conditions_by_place(settings.where, sheet.place_of)[0]}
    others = [str(name) for at, name in enumerate(sheet.header) if name and at not in in_use]
    cores = _columns_of_trips(others, settings) if len(of_ends) == len(ENDS) else []
    if cores and (unread := [name for name in others if name not in cores]):
        findings.warn(
            "columns_not_read",
            f"{sheet.name}: the columns {first_few(unread)} are not read. Name any that hold trips "
            "with --core.",
            ids=unread,
        )
    known = ENDS | dict.fromkeys(cores, Column("quantity"))
    with Table(sheet, known, renamed, settings.decimal, own_findings, settings.values) as table:
        hint = " A square table needs the zone ids in its first row and its first column."
        table.require([*ENDS, *(cores or ["trips"])], hint=hint)
        table.refuse_merged_quantities()
        ends = [table.numbers(column, whole=True) for column in ENDS]
        trips = {core: table.numbers(core) for core in cores}
        for row in np.flatnonzero(np.isnan(ends).any(axis=0)).tolist():
            if not table.is_faulty(row):
                table.error(
                    row, "zone_needed", "the origin or the destination is blank. Give both."
                )
    own_findings.stop_on_errors()

    if any_zones:
        centroids = np.union1d(centroids, np.array(ends, np.int64))
    origin, destination = (pd.Index(centroids).get_indexer(ids) for ids in ends)
    is_inside = (origin >= 0) & (destination >= 0)
    is_lost = ~is_inside & (np.array(list(trips.values())) > 0).any(axis=0)
    if is_lost.any():
        unknown = np.setdiff1d([ids[is_lost] for ids in ends], centroids).astype(np.int64)
        raise refusal(
            "zones_differ",
            f"{table.name}, row {table.row_numbers[is_lost][0]}: the zones {first_few(unknown)} "
            "have trips, but are no centroids. Correct their ids, or remove those rows.",
            rows=table.row_numbers[is_lost],
            ids=unknown,
        )
    size = len(centroids)
    cell = (origin * size + destination)[is_inside]
    if repeats := len(cell) - len(np.unique(cell)):
        first_core = np.nan_to_num(next(iter(trips.values())))
        findings.warn(
            "repeated_pairs",
            f"{table.name}: {repeats:,} rows repeat a pair of zones, and their trips are added up."
            + _parts_of(table, first_core),
        )
    matrices = {
        core.replace("/", "_"): np.bincount(cell, values[is_inside], size**2).reshape(size, size)
        for core, values in trips.items()
    }
    return StoredMatrix(size=size, cores=matrices, lookups={NEW_LOOKUP: centroids})


def _parts_of(table: Table, trips: Array) -> str:
    """A sentence on a column that parts the list. Refuses one that has a total among its parts."""
    sentence = ""
    for place in table.unread:
        codes, words = table.coded(place)
        totals = np.bincount(codes, trips)
        name = table.header[place]
        if not 1 < len(words) <= MOST_PARTS:
            continue
        whole = words[totals.argmax()]
        is_total = np.isclose(2 * totals.max(), totals.sum(), rtol=1e-3)
        if is_total and (
            len(words) > 2 or TOTAL.match(whole) or whole.casefold().startswith("all")
        ):
            raise refusal(
                "total_among_parts",
                f"{table.name}: the rows with '{whole}' under '{name}' are the sum of the others, "
                f"so their trips would count twice. Choose with --matrix-where {name}=... from: "
                f"{first_few(words)}.",
            )
        sentence = sentence or (
            f" The column '{name}' holds {first_few(words, 5)}. To keep some of them, give "
            f"--matrix-where {name}={words[0]}."
        )
    return sentence


def _sheet_of(source: str, settings: Settings) -> Sheet:
    """A figure is no sign of a header, even if the user has given it as a name."""
    names = [*ENDS, *TRIPS, *(name for column in ENDS.values() for name in column.other_names)]
    names += [name for ours, name in (settings.columns or {}).items() if ours in [*ENDS, "trips"]]
    keys = {key for key in map(header_key, names) if not key.isdigit()}
    return read_file(
        source, lambda cells: len(keys.intersection(map(header_key, cells))), settings.encoding
    )


def _starts_with_two_zones(sheet: Sheet, centroids: Array) -> bool:
    """In a good part of its rows, as a later year may have more zones."""
    ids = set(map(str, centroids.tolist()))
    pairs = sum({as_id(row.cell(0)), as_id(row.cell(1))} <= ids for row in sheet.rows)
    return len(sheet.header) > 2 and 4 * pairs >= len(sheet.rows)


def _is_about_square(sheet: Sheet, zones: int) -> bool:
    width = len(sheet.header)
    return abs(len(sheet.rows) - width) <= 1 and width >= min(zones, 5)


def _with_usual_names(sheet: Sheet, findings: Findings) -> Sheet:
    """Those of a list without a header, as SATURN, Cube and TransCAD write it."""
    header = [*ENDS, *(sheet.header[2:] if len(sheet.header) > 3 else ["trips"])]
    findings.warn(
        "no_header",
        f"{sheet.name} has no header, so its columns are taken for {first_few(header)}. If they "
        "are not, add a header.",
    )
    return replace(sheet, header=header)


def _columns_of_trips(names: list[str], settings: Settings) -> list[str]:
    """Those that the user has named; or else the one called trips; or else the only one."""
    named = [name for ours, name in (settings.columns or {}).items() if ours == "trips"]
    wanted = [*(settings.core or ())]
    wanted += [core for users in settings.classes for core in users.core or [str(users.name)]]
    for core in named or settings.core or ():
        if header_key(core) not in map(header_key, names) and len(names) > 1:
            raise refusal(
                "unknown_core",
                f"The list of trips has no column '{core}'. {did_you_mean(core, names)}",
            )
    for choice in named, wanted, *([name] for name in TRIPS):
        chosen = [name for name in names if name in choice]
        loose = set(map(header_key, choice)) - set(map(header_key, chosen))
        if chosen := [name for name in names if name in chosen or header_key(name) in loose]:
            return chosen
    if len(names) > 1:
        raise refusal(
            "several_cores",
            f"The list of trips has the columns {first_few(names)} besides origin and destination. "
            "Name those that hold trips with --core.",
        )
    return names
