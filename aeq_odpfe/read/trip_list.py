"""A matrix that comes as a table of origin, destination and trips."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.errors import Findings, did_you_mean, first_few, refusal
from ..core.options import Settings
from ..project.matrix import NEW_LOOKUP, StoredMatrix, refuse_large_matrix
from .filters import conditions_by_place, with_own_rows
from .formats import read_file
from .other_tools import as_trip_list
from .sheet import Column, Sheet
from .square_table import as_id, square_table
from .table import TOTAL, Table, places_of
from .values import header_key

ENDS = {
    "origin": Column("number", ("o_zone_id", "orig", "from", "from_zone", "otaz", "o", "i")),
    "destination": Column("number", ("d_zone_id", "dest", "to", "to_zone", "dtaz", "d", "j")),
}
TRIPS = "trips", "volume", "demand", "flow", "count"
MOST_PARTS = 100
FEW_ROWS = 0.02  # of a list


def read_trip_list(
    source: str,
    file: Path,
    centroids: Array,
    settings: Settings,
    findings: Findings,
    any_zones: bool,
) -> StoredMatrix:
    """Pairs that are not listed have no trips. A table that is no such list may be a square one."""
    renamed = {ours: name for ours, name in (settings.columns or {}).items() if ours in ENDS}
    sheet = as_trip_list(file, settings.encoding) or _sheet_of(source, settings)
    if sheet.hidden_rows:
        findings.warn(
            "hidden_rows_read",
            f"{sheet.name} has hidden rows. A matrix needs them all, so they are read.",
        )
    sheet = sheet.with_hidden_rows()
    own_findings = Findings(
        warnings=findings.warnings, questions=findings.questions, is_answered=findings.is_answered
    )
    if len(places_of(sheet, ENDS, renamed)) < len(ENDS):
        is_a_list = not sheet.has_header and _starts_with_two_zones(sheet, centroids)
        may_be_square = not is_a_list or _is_about_square(sheet, len(centroids))
        may_be_square &= not settings.where
        if may_be_square and (square := square_table(source, sheet, centroids, settings, findings)):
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
    sheet = replace(sheet, hidden_columns=frozenset())  # it has no other trips to be meant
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
    if own_findings.errors:
        raise own_findings.as_error()

    if any_zones:
        centroids = np.union1d(centroids, np.array(ends, np.int64))
    refuse_large_matrix(file, len(centroids), len(cores), settings.max_memory)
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
    cell = np.where(is_inside, origin * size + destination, -1)
    chosen = conditions_by_place(settings.where, sheet.place_of)[0]
    is_read = is_inside & ~_copies(table, cell, trips, findings)
    _ask_about_repeats(
        table, cell, is_read, sum(map(np.nan_to_num, trips.values())), chosen, findings
    )
    _ask_if_cut_short(table, ends, findings)
    matrices = {
        core.replace("/", "_"): np.bincount(cell[is_read], values[is_read], size**2).reshape(
            size, size
        )
        for core, values in trips.items()
    }
    return StoredMatrix(size=size, cores=matrices, lookups={NEW_LOOKUP: centroids})


def _copies(table: Table, cell: Array, trips: dict[str, Array], findings: Findings) -> Array:
    """Return by row whether it is a copy, as in a list that was exported twice. In a list of single
    trips, equal rows are no copies. They are told by coming now twice and now more often."""
    if len(np.unique(cell)) == len(cell):
        return np.zeros(len(cell), bool)
    keys = np.column_stack([cell, *(table.coded(place)[0] for place in table.unread)])
    rows = pd.DataFrame(np.column_stack([*trips.values(), keys]))
    times = rows.value_counts(dropna=False)
    is_copy = rows.duplicated().to_numpy()
    are_single_trips = times[times > 1].nunique() > 1 or rows[0].nunique() == 1
    are_single_trips |= len(np.unique(keys, axis=0)) < len(times)
    if are_single_trips or not is_copy.any():
        return np.zeros(len(cell), bool)
    findings.warn(
        "exact_copies",
        f"{table.name}: {is_copy.sum():,} rows are exact copies of others, so they are skipped.",
        rows=table.row_numbers[is_copy],
    )
    return is_copy


def _ask_about_repeats(
    table: Table,
    cell: Array,
    is_read: Array,
    trips: Array,
    chosen: Collection[int],
    findings: Findings,
) -> None:
    """Rows of one pair add up, unless a column tells them apart that the user has not `chosen`
    from. Its values may be periods or years as well as purposes."""
    cell = cell[is_read]
    pairs = len(np.unique(cell))
    if pairs == len(cell):
        return
    findings.warn(
        "repeated_pairs",
        f"{table.name}: {len(cell) - pairs:,} rows repeat a pair of zones, and their trips are "
        "added up.",
    )
    for place in table.unread:
        codes, words = table.coded(place)
        name = table.header[place]
        if len(words) > MOST_PARTS or len(np.unique(cell * len(words) + codes[is_read])) == pairs:
            continue
        totals = np.bincount(codes, trips * is_read)
        whole = words[totals.argmax()]
        is_named_so = TOTAL.match(whole) or whole.casefold().startswith("all")
        if np.isclose(2 * totals.max(), totals.sum(), rtol=1e-3) and (
            len(words) > 2 or is_named_so
        ):
            raise refusal(
                "total_among_parts",
                f"{table.name}: the rows with '{whole}' under '{name}' are the sum of the others, "
                f"so their trips would count twice. Choose with --matrix-where {name}=... from: "
                f"{first_few(words)}.",
            )
        if place not in chosen:
            findings.ask(
                "several_parts",
                f"{table.name} lists a pair of zones once for each '{name}': "
                f"{first_few(words, 5)}. Keep one with --matrix-where {name}={words[0]}, or add "
                "them all up with "
                f'--matrix-where "{name}=*".',
                ids=[name],
            )


def _ask_if_cut_short(table: Table, ends: list[Array], findings: Findings) -> None:
    """A list in the order of its origins that was cut short lacks the last zones' rows, though
    trips go to them as they do to the others."""
    origin, destination = ends
    is_beyond = destination > origin.max(initial=0)
    is_in_order = len(origin) and (np.diff(origin) >= 0).all()
    if is_in_order and is_beyond.mean() > FEW_ROWS and np.isin(origin, destination).mean() > 0.9:
        zones = np.unique(destination[is_beyond]).astype(int)
        findings.ask(
            "matrix_cut_short",
            f"{table.name} ends before the trips from the zones {first_few(zones)}, as if it was "
            f"cut short. If they have none, add a row from {zones[-1]} with 0 trips.",
            ids=zones,
        )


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
