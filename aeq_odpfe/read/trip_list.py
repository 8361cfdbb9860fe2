"""A matrix that comes as a table of origin, destination and trips."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.errors import Findings, did_you_mean, first_few, refusal
from ..core.options import ReadingSettings, Settings
from ..project.matrix import NEW_LOOKUP, StoredMatrix, refuse_large_matrix
from .filters import with_rows_chosen
from .formats import read_file
from .other_tools import as_trip_list
from .sheet import Column, Sheet
from .square_table import as_id, square_matrix
from .table import TOTAL, Table, places_of
from .values import header_key

ENDS = {
    "origin": Column("number", ("o_zone_id", "orig", "from", "from_zone", "otaz", "o", "i")),
    "destination": Column("number", ("d_zone_id", "dest", "to", "to_zone", "dtaz", "d", "j")),
}
TRIPS = "trips", "volume", "demand", "flow", "count"
MOST_PARTS = 100  # the values of a column that parts a matrix, as by period or purpose
FEW_ROWS = 0.02  # the share of a list that may go to zones beyond its last origin


def read_trip_list(
    source: str,
    file: Path,
    centroids: Array,
    settings: Settings,
    findings: Findings,
    any_zones: bool,
) -> StoredMatrix:
    """Return the matrix in a list of origin, destination and trips, or else in a square table.

    `source` is the `file`, perhaps with #SHEET. Pairs that are not listed have no trips. A zone
    that has trips must be among the `centroids`, unless `any_zones` allows others, as a later year
    may have.
    """
    renamed = {ours: name for ours, name in (settings.columns or {}).items() if ours in ENDS}
    sheet = as_trip_list(file, settings.encoding) or _sheet_of(source, settings)
    if sheet.hidden_rows:
        findings.warn(
            "hidden_rows_read",
            f"{sheet.name} has hidden rows. A matrix needs them all, so they are read.",
        )
    sheet = sheet.with_hidden_rows()
    if len(places_of(sheet, ENDS, renamed)) < len(ENDS):
        is_a_list = not sheet.has_header and _starts_with_two_zones(sheet, centroids)
        width = len(sheet.header)
        is_about_square = abs(len(sheet.rows) - width) <= 1 and width >= min(len(centroids), 5)
        may_be_square = (is_about_square or not is_a_list) and not settings.where
        square = may_be_square and square_matrix(source, sheet, centroids, settings, findings)
        if square:
            return square
        if is_a_list:
            sheet = _with_usual_names(sheet, findings)
    sheet = with_rows_chosen(sheet, settings, findings)
    table, ends, trips = _listed_trips(sheet, renamed, settings, findings)

    if any_zones:
        centroids = np.union1d(centroids, np.array(ends, np.int64))
    refuse_large_matrix(file, len(centroids), len(trips), settings.max_memory)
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
    is_read = is_inside & ~_copies(table, cell, trips, findings)
    all_trips = sum(map(np.nan_to_num, trips.values()))
    _ask_about_repeats(table, cell, is_read, all_trips)
    _ask_if_cut_short(table, ends, findings)
    matrices = {}
    for core, values in trips.items():
        by_cell = np.bincount(cell[is_read], values[is_read], size**2)
        matrices[core.replace("/", "_")] = by_cell.reshape(size, size)
    return StoredMatrix(size=size, cores=matrices, lookups={NEW_LOOKUP: centroids})


def _sheet_of(source: str, settings: ReadingSettings) -> Sheet:
    """Return a file's table, with its header found by the usual names in lists of trips. A figure
    is no sign of a header, even if the user has given it as a column's name."""
    names = [*ENDS, *TRIPS, *(name for column in ENDS.values() for name in column.other_names)]
    names += [name for ours, name in (settings.columns or {}).items() if ours in [*ENDS, "trips"]]
    keys = {key for key in map(header_key, names) if not key.isdigit()}
    return read_file(
        source, lambda cells: len(keys.intersection(map(header_key, cells))), settings.encoding
    )


def _starts_with_two_zones(sheet: Sheet, centroids: Array) -> bool:
    """Return whether a sheet without a header looks like a list, in that a good part of its rows
    begin with two centroids. Not all have to, since a later year may have more zones."""
    ids = set(map(str, centroids.tolist()))
    pairs = sum({as_id(row.cell(0)), as_id(row.cell(1))} <= ids for row in sheet.rows)
    return len(sheet.header) > 2 and 4 * pairs >= len(sheet.rows)


def _with_usual_names(sheet: Sheet, findings: Findings) -> Sheet:
    """Return a list that has no header with its first columns named origin and destination, which
    is how SATURN, Cube and TransCAD write it."""
    header = [*ENDS, *(sheet.header[2:] if len(sheet.header) > 3 else ["trips"])]
    findings.warn(
        "no_header",
        f"{sheet.name} has no header, so its columns are taken for {first_few(header)}. If they "
        "are not, add a header.",
    )
    return replace(sheet, header=header)


def _listed_trips(
    sheet: Sheet, renamed: dict[str, str], settings: Settings, findings: Findings
) -> tuple[Table, list[Array], dict[str, Array]]:
    """Return the list as a table, each row's origin and destination, and each row's trips by core.
    The columns of the filter hold no trips."""
    of_ends = places_of(sheet, ENDS, renamed).values()
    in_use = {*of_ends, *sheet.chosen}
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
    own_findings = replace(findings, errors=[])
    with Table(sheet, known, renamed, settings.decimal, own_findings, settings.values) as table:
        hint = " A square table needs the zone ids in its first row and its first column."
        table.require([*ENDS, *(cores or ["trips"])], hint=hint)
        table.refuse_merged_quantities()
        ends = [table.numbers(column, whole=True) for column in ENDS]
        trips = {core: table.numbers(core) for core in cores}
        blank = np.flatnonzero(np.isnan(ends).any(axis=0)).tolist()
        rows = [row for row in blank if not table.is_faulty(row)]
        table.error(rows, "zone_needed", "the origin or the destination is blank. Give both.")
    if own_findings.errors:
        raise own_findings.as_error()
    return table, ends, trips


def _columns_of_trips(names: list[str], settings: Settings) -> list[str]:
    """Return those of the columns `names` that hold trips. They are the ones that the user has
    named, or else the one with a name such as trips, or else the only one."""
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


def _copies(table: Table, cell: Array, trips: dict[str, Array], findings: Findings) -> Array:
    """Return by row whether it is a copy of another, as in a list that was exported twice.

    `cell` is each row's origin x zones + destination. In a list of single trips, equal rows are no
    copies. Such a list is known by its rows coming now twice and now more often.
    """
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


def _ask_about_repeats(table: Table, cell: Array, is_read: Array, trips: Array) -> None:
    """Warn that the rows of one pair of zones are added up, and ask where that may be wrong.

    A column that tells such rows apart may hold periods or years as well as purposes, so the user
    has to have chosen from it. `cell`, `is_read` and `trips` have a value for each row.
    """
    cell = cell[is_read]
    pairs = len(np.unique(cell))
    if pairs == len(cell):
        return
    table.findings.warn(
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
        is_half_of_all = np.isclose(2 * totals.max(), totals.sum(), rtol=1e-3)
        if is_half_of_all and (len(words) > 2 or is_named_so):
            raise refusal(
                "total_among_parts",
                f"{table.name}: the rows with '{whole}' under '{name}' are the sum of the others, "
                f"so their trips would count twice. Choose with --matrix-where {name}=... from: "
                f"{first_few(words)}.",
            )
        if place not in table.sheet.chosen:
            table.findings.ask(
                "several_parts",
                f"{table.name} lists a pair of zones once for each '{name}': "
                f"{first_few(words, 5)}. Keep one with --matrix-where {name}={words[0]}, or add "
                f'them all up with --matrix-where "{name}=*".',
                ids=[name],
            )


def _ask_if_cut_short(table: Table, ends: list[Array], findings: Findings) -> None:
    """Ask about a list that is sorted by origin and lacks the last zones' rows, though trips go to
    those zones. `ends` are each row's origin and destination."""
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
