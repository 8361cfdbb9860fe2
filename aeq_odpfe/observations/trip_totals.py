"""Observations of the matrix itself: trip ends and trip lengths. Also the sectors."""

from collections.abc import Iterator

import numpy as np

from ..core.cells import Cells
from ..core.errors import Finding, did_you_mean, first_few, refusal
from ..core.network import Model, Sectors
from ..core.options import Settings
from ..tables.table import Table
from .entries import Entry, Measurement, Sum, filled_measurements, measurements

TRIP_ENDS = {"production": Sum.ORIGINS, "attraction": Sum.DESTINATIONS}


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
