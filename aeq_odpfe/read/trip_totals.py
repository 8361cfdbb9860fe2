"""Observations of the matrix itself: trip ends and trip lengths. Also the sectors.

Trips between sectors, as planners set them or as phones and probe vehicles see them.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.cells import Cells
from ..core.errors import Finding, did_you_mean, first_few, refusal
from ..core.limits import MAX_OBSERVATIONS
from ..core.network import Model, Sectors
from ..core.options import Settings
from .entries import Entry, Measurement, Sum, filled_measurements, measurements, number_text
from .pairs import SUPPRESSED
from .sheet import Column
from .table import Table
from .trip_list import ENDS

KIND = "sector total"
PAIR_COLUMNS = {name: Column("text", column.other_names) for name, column in ENDS.items()}

TRIP_ENDS = {"production": Sum.ORIGINS, "attraction": Sum.DESTINATIONS}


PAIR_COLUMNS |= {"from_sector": Column("text"), "to_sector": Column("text")}
GUESS_ERROR = 0.3  # of the trips that the prior fills in


class _Pair(NamedTuple):
    start: int
    end: int
    measured: Measurement


def labels_of(model: Model, sectors: Sectors | None) -> set[str]:
    names = sectors.names if sectors else []
    return {*map(str.casefold, names), *map(str, model.network.zones.tolist())}


def sector_totals(
    table: Table, model: Model, settings: Settings, sectors: Sectors | None
) -> Iterator[Entry]:
    """A table by zones is added up to the sectors, if there are any."""
    hint = " A square table needs the sectors or the zones in its first row and its first column."
    choices = ["from_sector", "to_sector", "count"], ["origin", "destination", "count"]
    table.require(*choices, hint=hint)
    is_named = "from_sector" in table and "to_sector" in table
    ends = [table.words(name) for name in list(PAIR_COLUMNS)[2 * is_named :][:2]]
    zones = Sectors(list(map(str, model.network.zones.tolist())), np.arange(len(model.priors[0])))
    if is_named and not sectors:
        raise refusal(
            "sectors_needed", "--sector-totals needs --sectors, a table of zone and sector."
        )
    areas = sectors if sectors and (is_named or _are_sectors(ends, sectors, zones)) else zones
    pairs = list(_pairs(table, model, settings, ends, areas, is_of_zones=areas is zones))

    if areas is zones and (sectors or "sector_totals" in settings.expand):
        of_same_trips = defaultdict(list)
        for pair in pairs:
            of_same_trips[pair.measured.classes, pair.measured.periods].append(pair)
        for alike in of_same_trips.values():
            yield from _by_sectors(table, model, alike, sectors or zones, is_of_zones=not sectors)
        return
    for start, end, measured in pairs:
        yield _entry(measured, start, end, areas, is_of_zones=areas is zones)


def _are_sectors(ends: list[list[str]], sectors: Sectors, zones: Sectors) -> bool:
    """Sectors may be numbered as zones are."""
    words = {word.casefold() for side in ends for word in side}
    return len(words & set(map(str.casefold, sectors.names))) >= len(words & set(zones.names))


def _pairs(
    table: Table,
    model: Model,
    settings: Settings,
    ends: list[list[str]],
    areas: Sectors,
    is_of_zones: bool,
) -> Iterator[_Pair]:
    place = {name.casefold(): number for number, name in enumerate(areas.names)}
    for measured in filled_measurements(table, model, settings):
        names = [side[measured.row] for side in ends]
        for name in names:
            if name.casefold() not in place:
                fault = f"there is no sector '{name}'. {did_you_mean(name, areas.names)}"
                if is_of_zones:
                    fault = f"'{name}' is no zone of the network. Name sectors with --sectors."
                table.error(measured.row, "unknown_sector", fault)
        if not table.is_faulty(measured.row):
            yield _Pair(place[names[0].casefold()], place[names[1].casefold()], measured)


def _entry(measured: Measurement, start: int, end: int, areas: Sectors, is_of_zones: bool) -> Entry:
    return Entry(
        measured=measured,
        kind=KIND,
        site=f"{areas.names[start]} to {areas.names[end]}",
        sums=Sum.ZONE_PAIRS if is_of_zones else Sum.SECTOR_PAIRS,
        terms=[start * len(areas.names) + end],
    )


def _by_sectors(
    table: Table, model: Model, pairs: list[_Pair], sectors: Sectors, is_of_zones: bool
) -> Iterator[Entry]:
    """From all pairs of zones of one class and period. Rows of one pair add up."""
    first = pairs[0].measured
    is_suppressed = table.notes[SUPPRESSED]
    for _, _, measured in pairs:
        if measured.sign and not is_suppressed[measured.row]:
            table.error(
                measured.row,
                "bound_not_added",
                "a bound cannot be added up. Give it for a pair of sectors.",
            )
    prior = np.tensordot(first.weights, model.priors, 1)
    shown, guessed, record = _whole_matrix(pairs, is_suppressed, prior)

    size = len(sectors.names)
    of_pair = sectors.of_zone[:, None] * size + sectors.of_zone
    totals, guesses, has_trips = (
        np.bincount(of_pair.ravel(), values.ravel(), size**2) for values in (shown, guessed, prior)
    )
    members = defaultdict(list)
    for start, end, measured in pairs:
        members[of_pair[start, end]].append(measured)
    observed = np.flatnonzero((guesses <= totals) & (totals + has_trips > 0))
    if len(observed) > MAX_OBSERVATIONS:
        raise refusal(
            "too_many_observations",
            f"{table.name} has {len(observed):,} pairs with trips, and the limit is "
            f"{MAX_OBSERVATIONS:,}. Give --sectors, and it is added up to those.",
        )
    for key in observed.tolist():
        rows = members[key]
        steps = f"sum of {len(rows):,} rows, {number_text(totals[key])}"
        steps += f", and {number_text(guesses[key])} for what is not shown" * bool(guesses[key])
        numbers = [number for row in rows for number in row.trace.rows]
        measured = replace(
            rows[0] if rows else first,
            trace=first.trace._replace(rows=numbers, as_written="zones", steps=steps),
            count=totals[key] + guesses[key],
            std=float(np.linalg.norm([row.std for row in rows])) or np.nan,
            sign=0.0,
            held_out=any(row.held_out for row in rows),
            record=record,
            guess_error=GUESS_ERROR * guesses[key],
        )
        yield _entry(measured, *divmod(key, size), sectors, is_of_zones)


def _whole_matrix(
    pairs: list[_Pair], is_suppressed: list[bool], prior: Array
) -> tuple[Array, Array, float]:
    """The trips that are shown, a guess at the others, and the trips of one record.

    A pair that is not listed lies below the least value that is. Where that is one record, it is
    zero. A zone that is never named was not observed, and nor were trips within zones if none are.
    """
    shown = np.zeros(prior.shape)
    below = np.zeros(prior.shape)
    is_listed = np.zeros(prior.shape, bool)
    values = []
    for start, end, measured in pairs:
        is_listed[start, end] = True
        (below if is_suppressed[measured.row] else shown)[start, end] += measured.count
        values += [] if is_suppressed[measured.row] or not measured.count else [measured.count]
    least = min(values, default=0.0)
    record = record_of(np.array(values))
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


def record_of(values: Array) -> float:
    """The trips that one record of a sample stands for, where all values are its multiples. It is
    else 1, or the least value if that is less."""
    values = values[values > 0]
    least = values.min(initial=np.inf)
    is_whole = len(values) > 10 and np.allclose(values / least, np.round(values / least), atol=0.01)
    return float(least if is_whole else min(least, 1.0))


def trip_end(
    table: Table, model: Model, measured: Measurement, kind: str, zone_id: float
) -> Iterator[Entry]:
    """Nothing, if the row is at fault."""
    zone = zone_index(table, model, measured.row, zone_id)
    if zone is not None:
        site = f"zone {zone_id:.0f}"
        yield Entry(measured=measured, kind=kind, site=site, sums=TRIP_ENDS[kind], terms=[zone])


def trip_ends(table: Table, model: Model, settings: Settings) -> Iterator[Entry]:
    table.require(["zone", "production"], ["zone", "attraction"])
    zone_ids = table.numbers("zone", whole=True)
    for column in TRIP_ENDS:
        is_blank = table.is_blank(column)
        for measured in measurements(table, model, settings, column):
            if not is_blank[measured.row]:
                yield from trip_end(table, model, measured, column, zone_ids[measured.row])
    for row in np.flatnonzero(table.is_blank("production") & table.is_blank("attraction")).tolist():
        table.warn(row, "blank_value", "both trip ends are blank, so the row is skipped.")


def trip_lengths(table: Table, model: Model, settings: Settings) -> Iterator[Entry]:
    """Bands from `from_length` up to but not including `to_length`, with trips or shares."""
    table.require(["from_length", "to_length", "count"], ["from_length", "to_length", "share"])
    column = "count" if "count" in table else "share"
    starts = np.nan_to_num(table.numbers("from_length"))
    ends = np.nan_to_num(table.numbers("to_length"), nan=np.inf)
    for measured in filled_measurements(table, model, settings, column):
        start = starts[measured.row]
        end = ends[measured.row]
        if start >= end:
            table.error(
                measured.row, "bad_band", "to_length is not above from_length. Correct the band."
            )
        elif column == "share" and measured.count > 1:
            table.error(measured.row, "bad_share", "the share is above 1. Write 0.25 for 25%.")
        else:
            yield Entry(
                measured=measured,
                kind="trip length",
                site=f"{start:g} to {end:g}" if end < np.inf else f"{start:g} and over",
                sums=Sum.LENGTHS if column == "count" else Sum.LENGTH_SHARES,
                terms=[(start, end)],
            )


def empty_bands(entries: list[Entry], cells: Cells, distance_field: str) -> Iterator[Finding]:
    """A message for each band of trip length that is to have trips, and holds no cell."""
    for entry in entries:
        if entry.kind == "trip length" and entry.measured.count > 0 and len(cells):
            start, end = entry.terms[0]
            if not ((start <= cells.length) & (cells.length < end)).any():
                yield Finding(
                    "empty_band",
                    f"{entry.measured.source}: no trip is of that length. By '{distance_field}' "
                    f"they run from {cells.length.min():,.6g} to {cells.length.max():,.6g}. "
                    "Check the units.",
                )


def sector_index(table: Table, sectors: Sectors, row: int, name: str) -> int | None:
    """None if the row is at fault."""
    folded = [known.casefold() for known in sectors.names]
    if name.casefold() in folded:
        return folded.index(name.casefold())
    table.error(
        row, "unknown_sector", f"there is no sector '{name}'. {did_you_mean(name, sectors.names)}"
    )
    return None


def zone_index(table: Table, model: Model, row: int, zone_id: float) -> int | None:
    """None if the row is at fault."""
    matches = np.flatnonzero(model.network.zones == zone_id)
    if len(matches):
        return int(matches[0])
    if not np.isnan(zone_id):
        table.error(
            row,
            "unknown_zone",
            f"zone {zone_id:.0f} is not a centroid of the network. Check the id.",
        )
    elif not table.is_faulty(row):
        table.error(row, "zone_needed", "the zone is blank. Give its id.")
    return None


def sectors_of(table: Table, model: Model) -> Sectors:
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
            table.error(
                row, "zone_twice", f"zone {zones[zone]} is in two sectors. Keep one of its rows."
            )
        of_zone[zone] = sector
    if (of_zone < 0).any():
        raise refusal(
            "zones_without_sector",
            f"{table.name} gives no sector for zones {first_few(zones[of_zone < 0])}. Add them.",
            ids=zones[of_zone < 0],
        )
    return Sectors(names=list(spelling.values()), of_zone=of_zone)
