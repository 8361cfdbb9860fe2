"""Number-plate matches: the vehicles that passed one site and later another, on one trip."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import product

from ..core.errors import did_you_mean
from ..core.network import Model
from ..core.observations import PLATE_MATCH
from ..core.options import Settings
from ..core.turns import LATER
from ..counts.directions import DIRECTIONS
from ..tables.sheet import Column
from ..tables.table import Table
from .entries import Entry, Measurement, Sum, filled_measurements
from .link_counts import on_link
from .link_ids import ArcFinder

SITE_COLUMNS = {
    "from_station": Column("text", ("from_site", "from_camera", "origin", "from", "entry")),
    "to_station": Column("text", ("to_site", "to_camera", "destination", "to", "exit")),
    "from_link": Column("number", ("from_link_id",)),
    "to_link": Column("number", ("to_link_id",)),
}
PLATE_COLUMNS = SITE_COLUMNS | {
    "from_direction": Column("text", ("from_dir",)),
    "to_direction": Column("text", ("to_dir",)),
    "count": Column("quantity", ("matches", "vehicles", "volume", "trips")),
}


def stations_of(entries: list[Entry]) -> dict[str, set[int]]:
    """The arcs of each station that the link counts name, in lower case."""
    arcs = defaultdict(set)
    for entry in entries:
        if entry.kind == "link" and entry.measured.station:
            arcs[entry.measured.station.casefold()].update(entry.terms)
    return dict(arcs)


def plate_matches(
    table: Table, model: Model, settings: Settings, stations: dict[str, set[int]]
) -> Iterator[Entry]:
    """A site is a link with a direction, or else a station of the link counts."""
    hint = " A square table needs stations of the link counts in its first row and column."
    choices = ["from_link", "to_link", "count"], ["from_station", "to_station", "count"]
    table.require(*choices, hint=hint)
    sites = _Sites(table, model, stations)
    for measured in filled_measurements(table, model, settings):
        (first, start), (second, end) = (sites.of(measured, side) for side in ("from", "to"))
        terms = [(one, LATER, other) for one, other in product(first, second) if one != other]
        if terms and first != second:
            site = f"{start} to {end}"
            yield Entry(measured=measured, kind=PLATE_MATCH, site=site, sums=Sum.TURNS, terms=terms)
        elif first and second and measured.count and not measured.sign:
            table.warn(
                measured.row,
                "site_seen_twice",
                "a site seen twice has seen two trips, so that is skipped.",
            )


class _Sites:
    def __init__(self, table: Table, model: Model, stations: dict[str, set[int]]) -> None:
        self.table = table
        self.finder = ArcFinder(table, model)
        self.stations = stations
        sides = "from", "to"
        allowed = "1 or AB, -1 or BA, or 0 or both"
        self.names = {side: table.words(f"{side}_station") for side in sides}
        self.ways = {side: table.choice(f"{side}_direction", DIRECTIONS, allowed) for side in sides}

    def of(self, measured: Measurement, side: str) -> tuple[list[int], str]:
        """The arcs and the name of the row's site on that side. A row at fault has no arcs."""
        name = self.names[side][measured.row]
        if self.table.is_faulty(measured.row):
            return [], name
        if link := self.finder.ids(measured, f"{side}_link"):
            arcs = self.finder.of_link(measured, link[0], self.ways[side][measured.row])
            return arcs, on_link(self.finder.network, measured, arcs).site if arcs else ""
        if name.casefold() not in self.stations:
            self.table.error(
                measured.row,
                "unknown_station",
                f"no link count has the station '{name}'. {did_you_mean(name, self.stations)} "
                "Give each camera's own count that station, or name from_link and to_link.",
            )
        return sorted(self.stations.get(name.casefold(), ())), name
