"""Observations of the matrix itself: trip ends, sector totals and trip lengths."""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError, nearest, some
from ..model import Array, Cells, Model
from ..settings import Settings
from .entries import Entry, entries, filled
from .table import Table

ENDS = {"origin": "production", "destination": "attraction"}


@dataclass(frozen=True)
class Sectors:
    names: list[str]
    of_zone: Array

    def index(self, table: Table, i: int, word: str) -> int | None:
        folded = [name.casefold() for name in self.names]
        if word.casefold() in folded:
            return folded.index(word.casefold())
        table.error(i, f"there is no sector '{word}'. {nearest(word, self.names)}")
        return None


def zone_index(table: Table, model: Model, i: int, zone: float) -> int | None:
    at = np.flatnonzero(model.network.zones == zone)
    if len(at):
        return int(at[0])
    if not np.isnan(zone):
        table.error(i, f"zone {zone:.0f} is not a centroid of the network. Check the id.")
    elif not table.is_faulty()[i]:
        table.error(i, "the zone is blank. Give its id.")
    return None


def read_sectors(table: Table, model: Model) -> Sectors:
    table.require(["zone", "sector"])
    zones, names = model.network.zones, dict[str, str]()
    of_zone = np.full(len(zones), -1)
    for i, (zone, word) in enumerate(
        zip(table.numbers("zone", whole=True), table.words("sector"), strict=True)
    ):
        if (at := zone_index(table, model, i, zone)) is not None and word:
            names.setdefault(word.casefold(), word)
            sector = list(names).index(word.casefold())
            if of_zone[at] not in (-1, sector):
                table.error(i, f"zone {zones[at]} is in two sectors. Keep one of its rows.")
            of_zone[at] = sector
    if (of_zone < 0).any():
        raise InputError(
            f"{table.name} gives no sector for zones {some(zones[of_zone < 0])}. Add them."
        )
    return Sectors(list(names.values()), of_zone)


def zone_entry(table: Table, model: Model, entry: Entry, end: str, zone: float) -> list[Entry]:
    at = zone_index(table, model, entry.row, zone)
    return [] if at is None else [entry.at(ENDS[end], f"zone {zone:.0f}", end, [at])]


def trip_ends(table: Table, model: Model, s: Settings) -> list[Entry]:
    table.require(["zone", "production"], ["zone", "attraction"])
    zones, found = table.numbers("zone", whole=True), []
    for end, column in ENDS.items():
        blank = table.is_blank(column)
        for entry in entries(table, model, s, column):
            if not blank[entry.row]:
                found += zone_entry(table, model, entry, end, zones[entry.row])
    for i in np.flatnonzero(table.is_blank("production") & table.is_blank("attraction")):
        table.warn(i, "both trip ends are blank, so the row is skipped.")
    return found


def sector_totals(table: Table, model: Model, s: Settings, sectors: Sectors) -> list[Entry]:
    table.require(["from_sector", "to_sector", "count"])
    ends, found = (table.words("from_sector"), table.words("to_sector")), []
    for entry in filled(table, entries(table, model, s)):
        a, b = (sectors.index(table, entry.row, words[entry.row]) for words in ends)
        if a is not None and b is not None:
            site = f"{sectors.names[a]} to {sectors.names[b]}"
            found.append(entry.at("sector total", site, "sectors", [a * len(sectors.names) + b]))
    return found


def trip_lengths(table: Table, model: Model, s: Settings) -> list[Entry]:
    """Bands from `from_length` up to but not including `to_length`, with trips or shares."""
    table.require(["from_length", "to_length", "count"], ["from_length", "to_length", "share"])
    value, found = "count" if "count" in table else "share", []
    low = np.nan_to_num(table.numbers("from_length"))
    high = np.nan_to_num(table.numbers("to_length"), nan=np.inf)
    for entry in filled(table, entries(table, model, s, value), value):
        band = low[entry.row], high[entry.row]
        if band[0] >= band[1]:
            table.error(entry.row, "to_length is not above from_length. Correct the band.")
        elif value == "share" and entry.about["count"] > 1:
            table.error(entry.row, "the share is above 1. Write 0.25 for 25%.")
        else:
            site = f"{band[0]:g} to {band[1]:g}" if band[1] < np.inf else f"{band[0]:g} and over"
            space = "lengths" if value == "count" else "length shares"
            found.append(entry.at("trip length", site, space, [band]))
    return found


def empty_bands(observed: list[Entry], cells: Cells, distance_field: str) -> list[str]:
    """A message for each band of trip length that is to have trips, and holds no cell."""
    problems = []
    for entry in observed:
        if entry.about["kind"] == "trip length" and entry.about["count"] > 0 and len(cells):
            ((low, high),) = entry.terms
            if not ((low <= cells.length) & (cells.length < high)).any():
                problems.append(
                    f"{entry.about['source']}: no trip is of that length. By '{distance_field}' "
                    f"they run from {cells.length.min():,.6g} to {cells.length.max():,.6g}. "
                    "Check the units."
                )
    return problems
