"""Reading observations of the matrix itself: trip ends, trip lengths and totals between sectors.

Totals between sectors may be set by planners, or be a sample of zone pairs from phones or probe
vehicles. The table that puts zones into sectors is read here too.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..core.arrays import Array
from ..core.cells import Cells
from ..core.errors import Finding, did_you_mean, first_few, refusal
from ..core.limits import MAX_OBSERVATIONS
from ..core.network import Model, Sectors
from .entries import Context, Entry, Sum, file_rows_of, filled_row_entries, number_text, row_entries
from .sheet import Column
from .square_table import SUPPRESSED
from .table import Table
from .trip_list import ENDS

TRIP_ENDS = {"production": Sum.ORIGINS, "attraction": Sum.DESTINATIONS}
PAIR_COLUMNS = {name: Column("text", column.other_names) for name, column in ENDS.items()}
PAIR_COLUMNS |= {"from_sector": Column("text"), "to_sector": Column("text")}
GUESS_ERROR = 0.3  # of the trips that the prior fills in

Pairs = dict[Entry, tuple[int, int]]  # the numbers of the areas that each entry is from and to


def trip_ends(table: Table, context: Context) -> Iterator[Entry]:
    """Yield an entry for each production and each attraction in a table of zones."""
    table.require(["zone", "production"], ["zone", "attraction"])
    zone_ids = table.numbers("zone", whole=True)
    for column in TRIP_ENDS:
        is_blank = table.is_blank(column)
        for entry in row_entries(table, context, column):
            if not is_blank[entry.row]:
                yield from trip_end(table, context.model, entry, column, zone_ids[entry.row])
    has_neither = table.is_blank("production") & table.is_blank("attraction")
    table.warn(has_neither, "blank_value", "both trip ends are blank, so the row is skipped.")


def trip_end(
    table: Table, model: Model, entry: Entry, kind: str, zone_id: float
) -> Iterator[Entry]:
    """Yield the entry as a zone's "production" or "attraction", unless the zone is unknown."""
    if (zone := zone_index(table, model, entry.row, zone_id)) is not None:
        site = f"zone {zone_id:.0f}"
        yield replace(entry, kind=kind, site=site, sums=TRIP_ENDS[kind], terms=[zone])


def trip_lengths(table: Table, context: Context) -> Iterator[Entry]:
    """Yield an entry for each band of trip length, which has either trips or a share of all trips.
    A band runs from `from_length` up to but not including `to_length`."""
    table.require(["from_length", "to_length", "count"], ["from_length", "to_length", "share"])
    column = "count" if "count" in table else "share"
    starts = np.nan_to_num(table.numbers("from_length"))
    ends = np.nan_to_num(table.numbers("to_length"), nan=np.inf)
    sums = Sum.LENGTHS if column == "count" else Sum.LENGTH_SHARES
    for entry in filled_row_entries(table, context, column):
        start, end = starts[entry.row], ends[entry.row]
        if start >= end:
            fault = "to_length is not above from_length. Correct the band."
            table.error(entry.row, "bad_band", fault)
        elif column == "share" and entry.count > 1:
            table.error(entry.row, "bad_share", "the share is above 1. Write 0.25 for 25%.")
        else:
            site = f"{start:g} to {end:g}" if end < np.inf else f"{start:g} and over"
            yield replace(entry, kind="trip length", site=site, sums=sums, terms=[(start, end)])


def empty_bands(entries: list[Entry], cells: Cells, distance_field: str) -> Iterator[Finding]:
    """Yield a refusal for each band of trip length that is to have trips but holds no cell, as
    happens when its unit is wrong."""
    for entry in entries:
        if entry.kind == "trip length" and entry.count > 0 and len(cells):
            start, end = entry.terms[0]
            if not ((start <= cells.length) & (cells.length < end)).any():
                yield Finding(
                    "empty_band",
                    f"{entry.source}: no trip is of that length. By '{distance_field}' "
                    f"they run from {cells.length.min():,.6g} to {cells.length.max():,.6g}. "
                    "Check the units.",
                )


def sector_totals(table: Table, context: Context) -> Iterator[Entry]:
    """Yield an entry for each pair of sectors or of zones. A table by zones is added up to the
    sectors, if there are any."""
    hint = " A square table needs the sectors or the zones in its first row and its first column."
    choices = ["from_sector", "to_sector", "count"], ["origin", "destination", "count"]
    table.require(*choices, hint=hint)
    sectors = context.sectors
    is_named = "from_sector" in table and "to_sector" in table
    if is_named and not sectors:
        raise refusal(
            "sectors_needed", "--sector-totals needs --sectors, a table of zone and sector."
        )
    ends = [table.words(column) for column in choices[0 if is_named else 1][:2]]
    zone_ids = context.model.network.zones.tolist()
    areas = zones = Sectors(list(map(str, zone_ids)), np.arange(len(zone_ids)))
    # Sectors may be numbered as zones are, so the names that fit more of the table win.
    words = {word.casefold() for side in ends for word in side}
    as_sectors = words & set(map(str.casefold, sectors.names if sectors else ()))
    if sectors and (is_named or len(as_sectors) >= len(words & set(zones.names))):
        areas = sectors
    pairs = _pairs(table, context, ends, areas, is_of_zones=areas is zones)

    if areas is zones and (sectors or context.option in context.settings.expand):
        alike: dict[tuple[str, str], Pairs] = defaultdict(dict)
        for entry, pair in pairs.items():
            alike[entry.classes, entry.periods][entry] = pair
        areas = sectors or zones
        pairs = {}
        for matrix in alike.values():
            pairs |= _added_up(table, context, matrix, areas)
    sums = Sum.ZONE_PAIRS if areas is zones else Sum.SECTOR_PAIRS
    for entry, (start, end) in pairs.items():
        site = f"{areas.names[start]} to {areas.names[end]}"
        terms = [start * len(areas.names) + end]
        yield replace(entry, kind="sector total", site=site, sums=sums, terms=terms)


def area_names(context: Context) -> set[str]:
    """Return the names of all sectors and zones in lower case, by which a square table is
    recognised."""
    names = context.sectors.names if context.sectors else []
    return {*map(str.casefold, names), *map(str, context.model.network.zones.tolist())}


def _pairs(
    table: Table, context: Context, ends: list[list[str]], areas: Sectors, is_of_zones: bool
) -> Pairs:
    """Return the rows' entries with the areas that they are from and to. `ends` has the words of
    those two columns, and rows with an unknown one are refused."""
    number_of = {name.casefold(): number for number, name in enumerate(areas.names)}
    pairs = {}
    for entry in filled_row_entries(table, context):
        start, end = (side[entry.row] for side in ends)
        for name in start, end:
            if name.casefold() not in number_of:
                fault = f"there is no sector '{name}'. {did_you_mean(name, areas.names)}"
                if is_of_zones:
                    fault = f"'{name}' is no zone of the network. Name sectors with --sectors."
                table.error(entry.row, "unknown_sector", fault)
        if not table.is_faulty(entry.row):
            pairs[entry] = number_of[start.casefold()], number_of[end.casefold()]
    return pairs


def _added_up(table: Table, context: Context, pairs: Pairs, sectors: Sectors) -> Pairs:
    """Return totals between the `sectors`, from the `pairs` of zones of one class and period.

    Trips that the table does not show are guessed from the prior. A pair of sectors is left out if
    most of its total would be such a guess.
    """
    first = next(iter(pairs))
    is_suppressed = table.notes[SUPPRESSED]
    size = len(sectors.names)
    sector_pair = sectors.of_zone[:, None] * size + sectors.of_zone
    members = defaultdict(list)
    for entry, pair in pairs.items():
        members[sector_pair[pair]].append(entry)
        if entry.sign and not is_suppressed[entry.row]:
            fault = "a bound cannot be added up. Give it for a pair of sectors."
            table.error(entry.row, "bound_not_added", fault)
    prior = np.tensordot(first.weights, context.model.priors, 1)
    shown, guessed, record = _whole_matrix(pairs, is_suppressed, prior)
    totals, guesses, has_trips = (
        np.bincount(sector_pair.ravel(), trips.ravel(), size**2)
        for trips in (shown, guessed, prior)
    )
    observed = np.flatnonzero((guesses <= totals) & (totals + has_trips > 0))
    if len(observed) > MAX_OBSERVATIONS:
        raise refusal(
            "too_many_observations",
            f"{table.name} has {len(observed):,} pairs with trips, and the limit is "
            f"{MAX_OBSERVATIONS:,}. Give --sectors, and it is added up to those.",
        )
    added = {}
    for key in observed.tolist():
        rows = members[key]
        steps = f"sum of {len(rows):,} rows, {number_text(totals[key])}"
        steps += f", and {number_text(guesses[key])} for what is not shown" * bool(guesses[key])
        total = replace(
            rows[0] if rows else first,
            file_rows=file_rows_of(rows),
            as_written="zones",
            steps=steps,
            count=totals[key] + guesses[key],
            std=float(np.linalg.norm([row.std for row in rows])) or np.nan,
            sign=0.0,
            held_out=any(row.held_out for row in rows),
            record=record * (context.option in context.settings.expand),
            guess_error=GUESS_ERROR * guesses[key],
        )
        added[total] = divmod(key, size)
    return added


def _whole_matrix(
    pairs: Pairs, is_suppressed: list[bool], prior: Array
) -> tuple[Array, Array, float]:
    """Return the trips that a table of pairs shows and a guess at the others, both as zones x
    zones, and the trips that one of its records stands for.

    A pair that is not listed lies below the least value that is. Where that is one record, the pair
    is zero. A zone that is never named was not observed, and nor were trips within zones if none
    are listed.
    """
    shown = np.zeros(prior.shape)
    below = np.zeros(prior.shape)
    is_listed = np.zeros(prior.shape, bool)
    for entry, pair in pairs.items():
        is_listed[pair] = True
        (below if is_suppressed[entry.row] else shown)[pair] += entry.count
    values = [entry.count for entry in pairs if entry.count and not is_suppressed[entry.row]]
    least = min(values, default=0.0)
    record = trips_per_record(np.array(values))
    below[~is_listed] = least
    below[below <= record] = 0
    is_named = is_listed.any(axis=0) | is_listed.any(axis=1)
    is_unseen = ~np.outer(is_named, is_named)
    np.fill_diagonal(is_unseen, is_unseen.diagonal() | ~is_listed.diagonal().any())

    guessed = np.zeros(prior.shape)
    for _ in range(10):  # the sample's rate depends on the guess
        expected = prior * (shown + guessed)[~is_unseen].sum() / prior[~is_unseen].sum().clip(1e-9)
        guessed = np.where(is_unseen, expected, np.minimum(expected, below / 2))
    return shown, guessed, record


def trips_per_record(values: Array) -> float:
    """Return the trips that one record of a sample stands for. That is the least value if all
    values are its multiples, and else 1, or the least value if that is less."""
    values = values[values > 0]
    least = values.min(initial=np.inf)
    is_whole = len(values) > 10 and np.allclose(values / least, np.round(values / least), atol=0.01)
    return float(least if is_whole else min(least, 1.0))


def sectors_of(table: Table, model: Model) -> Sectors:
    """Return the sectors from a table of zone and sector, which has to list every zone."""
    table.require(["zone", "sector"])
    zones = model.network.zones
    zone_ids = table.numbers("zone", whole=True)
    spelling: dict[str, str] = {}  # the first of each sector's name
    of_zone = np.full(len(zones), -1)
    for row, name in enumerate(table.words("sector")):
        zone = zone_index(table, model, row, zone_ids[row])
        if zone is None or not name:
            continue
        spelling.setdefault(name.casefold(), name)
        sector = list(spelling).index(name.casefold())
        if of_zone[zone] not in (-1, sector):
            fault = f"zone {zones[zone]} is in two sectors. Keep one of its rows."
            table.error(row, "zone_twice", fault)
        of_zone[zone] = sector
    if (of_zone < 0).any():
        raise refusal(
            "zones_without_sector",
            f"{table.name} gives no sector for zones {first_few(zones[of_zone < 0])}. Add them.",
            ids=zones[of_zone < 0],
        )
    return Sectors(names=list(spelling.values()), of_zone=of_zone)


def zone_index(table: Table, model: Model, row: int, zone_id: float) -> int | None:
    """Return a zone's place in the network's order. For an unknown or blank id, refuse the row and
    return None."""
    matches = np.flatnonzero(model.network.zones == zone_id)
    if len(matches):
        return int(matches[0])
    if not np.isnan(zone_id):
        fault = f"zone {zone_id:.0f} is not a centroid of the network. Check the id."
        table.error(row, "unknown_zone", fault)
    elif not table.is_faulty(row):
        table.error(row, "zone_needed", "the zone is blank. Give its id.")
    return None
