"""Number-plate matches: the vehicles that passed one site and later another, on one trip.

From the way that a row names a link to its arcs.

Counts on links, and totals over several links.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import product

import numpy as np

from ..core.errors import did_you_mean, first_few
from ..core.network import AB, BA, BOTH, Model, Network
from ..core.observations import PLATE_MATCH
from ..core.options import Settings
from ..core.turns import LATER
from .directions import DIRECTIONS, UNSTATED, directions_of
from .entries import ALL_CLASSES, Entry, Measurement, Sum, filled_measurements, measurements
from .placing import can_be_placed, place_rows, road_map_of
from .road_map import RoadMap
from .sheet import Column
from .table import Table
from .trip_totals import trip_end
from .values import header_key

DIRECTION_NAMES = {AB: "AB", BA: "BA", BOTH: "both ways"}
ID_COLUMNS = (
    "link_id",
    "opposite_link_id",
    "from_node",
    "via_node",
    "to_node",
    "from_link",
    "to_link",
)

# A GMNS table of measurements may hold trip ends too.
ON_LINK, PRODUCTION, ATTRACTION = range(3)
GMNS_TYPES: dict[str, float] = {
    "": ON_LINK,
    "link": ON_LINK,
    "production": PRODUCTION,
    "attraction": ATTRACTION,
}
STATED_ONCE = (
    "class",
    "std",
    "bound",
    "units",
    "station",
    "hold_out",
    "period",
)  # for all rows of a total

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


class ArcFinder:
    """Each method that finds arcs returns none if the row is at fault, and tells the table why."""

    def __init__(self, table: Table, model: Model) -> None:
        self.table = table
        self.model = model
        self.network = model.network
        self.from_node = self.network.ends[:, 0].tolist()  # by arc
        self.to_node = self.network.ends[:, 1].tolist()
        self._between = defaultdict(list)
        for arc, ends in enumerate(zip(self.from_node, self.to_node, strict=True)):
            self._between[ends].append(arc)
        self._direction = directions_of(table)
        self._ids = {column: table.numbers(column, whole=True) for column in ID_COLUMNS}

    def ids(self, measured: Measurement, *columns: str) -> list[int]:
        """The row's ids in these columns, if it has them all."""
        values = [self._ids[column][measured.row] for column in columns]
        return [] if np.isnan(values).any() else [int(value) for value in values]

    def refuse(self, measured: Measurement, code: str, message: str) -> list[int]:
        self.table.error(measured.row, code, message)
        return []

    def of_count(self, measured: Measurement) -> list[int]:
        arcs = self.of_row(measured)
        is_of_both = len(arcs) == 1 and self._direction[measured.row] == BOTH
        return self._with_the_way_back(measured, arcs[0]) if is_of_both else arcs

    def of_row(self, measured: Measurement) -> list[int]:
        direction = self._direction[measured.row]
        link = self.ids(measured, "link_id")
        nodes = self.ids(measured, "from_node", "to_node")
        if np.isnan(direction):
            return []
        if link and nodes and "measurement_type" in self.table:
            link = self._unless_placeholder(measured, link[0], nodes)
        if link:
            arcs = self.of_link(measured, link[0], direction, nodes)
            if arcs and (opposite := self.ids(measured, "opposite_link_id")):
                return self._with_opposite(measured, arcs, opposite[0])
        elif nodes:
            start, end = reversed(nodes) if direction == BA else nodes
            arcs = self.of_nodes(measured, start, end, both_ways=direction == BOTH)
        elif self.table.is_faulty(measured.row):
            return []
        else:
            return self.refuse(
                measured, "site_needed", "no link is named. Give link_id, or from_node and to_node."
            )
        return arcs

    def _with_the_way_back(self, measured: Measurement, arc: int) -> list[int]:
        """Return the arcs for a count of both directions that names a one-way link. A link back
        between the same nodes is its other direction, unless that has a row of its own."""
        backs = self._between.get((self.to_node[arc], self.from_node[arc]), [])
        backs = [back for back in backs if self.model.is_open[:, back].any()]
        others = self.network.link_id[backs].tolist()
        if len(backs) == 1 and others[0] not in self._ids["link_id"]:
            self.table.warn(
                measured.row,
                "way_back_added",
                "a count of both directions names a one-way link, so the link back is counted too.",
            )
            return [arc, *backs]
        if not backs and not (self._roads and self._roads.is_divided(self.network.link_id[arc])):
            return [arc]
        return self.refuse(
            measured,
            "both_ways_on_one_way",
            "a count of both directions names one carriageway of two. Name the other under "
            "opposite_link_id, or give the direction AB if the count is of this link alone. For "
            "all rows, --values direction:both=AB,0=AB does that.",
        )

    @cached_property
    def _roads(self) -> RoadMap | None:
        return road_map_of(self.model) if self.model.source.folder else None

    def _unless_placeholder(self, measured: Measurement, link: int, nodes: list[int]) -> list[int]:
        """In GMNS measurements the nodes name the link, and link_id may be a placeholder."""
        arcs = self._between.get((nodes[0], nodes[1]), [])
        if link in self.network.link_id[arcs]:
            return [link]
        self.table.warn(
            measured.row,
            "nodes_overrule_link",
            "link_id is not that of the nodes, and the nodes are used.",
        )
        return []

    def _with_opposite(self, measured: Measurement, arcs: list[int], link: int) -> list[int]:
        """The two carriageways of a divided road."""
        opposite = self.of_link(measured, link, BOTH)
        if len(arcs) > 1 or len(opposite) > 1 or opposite == arcs:
            return self.refuse(
                measured,
                "wrong_opposite",
                "link_id and opposite_link_id must be two one-way links. Correct or clear one.",
            )
        return arcs + opposite if opposite else []

    def of_link(
        self, measured: Measurement, link: int, direction: float, nodes: list[int] | None = None
    ) -> list[int]:
        arc_of = self.network.arc_of
        arcs = [arc_of[link, way] for way in (AB, BA) if (link, way) in arc_of]
        if not arcs:
            return self.refuse(
                measured,
                "unknown_link",
                f"link {link} is not in the network. Check the id and the scenario.",
            )
        if not self._if_open(measured, arcs, f"link {link}"):
            return []
        if nodes:
            along = [arc for arc in arcs if [self.from_node[arc], self.to_node[arc]] == nodes]
            if fault := self._contradiction(link, arcs[0], direction, nodes):
                return self.refuse(
                    measured,
                    "link_contradicts_nodes",
                    f"{fault}. Correct the id, the direction or the nodes.",
                )
            if direction == UNSTATED:
                return along
        if direction == UNSTATED and len(arcs) > 1:
            return self.refuse(
                measured,
                "direction_needed",
                "the link is two-way. Give a direction: AB, BA or both.",
            )
        if direction in (AB, BA):
            arcs = [arc for arc in arcs if self.network.direction[arc] == direction]
        other_way = DIRECTION_NAMES[BA if direction == AB else AB]
        fault = f"link {link} is one-way the other way. Its direction is {other_way}."
        return arcs or self.refuse(measured, "against_one_way", fault)

    def _contradiction(self, link: int, arc: int, direction: float, nodes: list[int]) -> str:
        """How the row's direction or nodes contradict the link, which has this arc; or blank."""
        a_to_b = self.network.ends[arc, :: self.network.direction[arc]].tolist()
        ways = [way for way in (AB, BA) if a_to_b[::way] == nodes]
        fault = f"link {link} does not run from {nodes[0]} to {nodes[1]}"
        if not ways or (direction == UNSTATED and (link, ways[0]) not in self.network.arc_of):
            return fault
        # The columns a_node and b_node may be the link's own, whichever way was counted.
        are_own_ends = (
            header_key(self.table.header[self.table.places["from_node"]]) == "anode" and AB in ways
        )
        if direction in (AB, BA) and direction not in ways and not are_own_ends:
            return f"{fault} in direction {DIRECTION_NAMES[int(direction)]}"
        return ""

    def of_nodes(
        self, measured: Measurement, start: int, end: int, both_ways: bool = False
    ) -> list[int]:
        ahead = self._between.get((start, end), [])
        back = self._between.get((end, start), [])
        name = f"the link from node {start} to {end}"
        if not ahead and not back:
            return self.refuse(
                measured,
                "unknown_link",
                f"no link open to the mode joins nodes {start} and {end}. Check the ids.",
            )
        if not ahead and not both_ways:
            return self.refuse(
                measured, "against_one_way", f"{name} is one-way the other way. Swap them."
            )
        if len(ahead) > 1:
            links = first_few(self.network.link_id[ahead])
            self.table.warn(
                measured.row,
                "parallel_links",
                f"links {links} all join these nodes, so it counts their sum.",
            )
        return self._if_open(measured, ahead + back if both_ways else ahead, name)

    def _if_open(self, measured: Measurement, arcs: list[int], name: str) -> list[int]:
        counted = np.flatnonzero(measured.weights)
        if self.model.is_open[:, arcs][counted].any():
            return arcs
        modes = first_few(dict.fromkeys(self.model.classes[number].mode for number in counted))
        return self.refuse(
            measured,
            "closed_link",
            f"{name} is closed to mode {modes}. Open it, or remove the count.",
        )


def link_counts(table: Table, model: Model, settings: Settings) -> Iterator[Entry]:
    sites = [["link_id"], ["from_node", "to_node"], ["lon", "lat"], ["x", "y"]]
    if not (can_be_placed(table, settings) and "count" in table):
        by_station = " If the links carry its stations, name their field with --station-field."
        hint = by_station if "count" in table and ("station" in table or table.unread) else ""
        table.require(*([*columns, "count"] for columns in sites), hint=hint)
    place_rows(table, model, settings, may_leave_out=True)
    finder = ArcFinder(table, model)
    types = table.choice("measurement_type", GMNS_TYPES, "link, production or attraction")
    if (types > ON_LINK).any():
        origins = table.numbers("origin", whole=True)
        destinations = table.numbers("destination", whole=True)
    for measured in filled_measurements(table, model, settings):
        row = measured.row
        if types[row] == PRODUCTION:
            yield from trip_end(table, model, measured, "production", origins[row])
        elif types[row] == ATTRACTION:
            yield from trip_end(table, model, measured, "attraction", destinations[row])
        elif types[row] == ON_LINK and (arcs := finder.of_count(measured)):
            yield on_link(model.network, measured, arcs)


def on_link(network: Network, measured: Measurement, arcs: list[int]) -> Entry:
    links = np.unique(network.link_id[arcs])
    ends = network.ends[arcs[0]]
    entry = Entry(
        measured=measured,
        kind="link",
        site=f"links {first_few(links)}",
        sums=Sum.ARCS,
        terms=arcs,
        default_station=f"nodes {ends.min()}-{ends.max()}",
    )
    if len(links) > 1:
        return entry
    direction = int(network.direction[arcs[0]]) if len(arcs) == 1 else BOTH
    site = f"link {links[0]} {DIRECTION_NAMES[direction]}"
    return replace(entry, site=site, link_id=links[0], direction=direction)


def link_totals(table: Table, model: Model, settings: Settings) -> Iterator[Entry]:
    """Rows of one name, class and period list the links of one total."""
    column = "screenline" if "screenline" in table and "name" not in table else "name"
    sites = [[]] if can_be_placed(table, settings) else [["link_id"], ["from_node", "to_node"]]
    table.require(*([column, *columns, "count"] for columns in sites))
    place_rows(table, model, settings, may_leave_out=False)
    finder = ArcFinder(table, model)
    names = table.words(column)
    _share_what_is_stated_once(table, names)
    totals = defaultdict(list)
    for measured in measurements(table, model, settings):
        totals[names[measured.row].casefold(), measured.classes, measured.periods].append(measured)
    classes_of_name = Counter(name for name, *_ in totals)

    for members in totals.values():
        first = members[0]
        name = names[first.row]
        arcs = [arc for measured in members for arc in finder.of_row(measured)]
        stated = [measured for measured in members if not np.isnan(measured.count)]
        if not name:
            table.error(
                first.row,
                "total_without_name",
                f"the {column} is blank. Give it on every row of a total.",
            )
        elif len({measured.count for measured in stated}) > 1:
            table.error(
                stated[0].row,
                "total_stated_twice",
                f"'{name}' has different counts on its rows. Give its total once.",
            )
        elif len(set(arcs)) < len(arcs):
            table.error(
                first.row,
                "link_twice_in_total",
                f"'{name}' lists a link twice. Remove one of the rows.",
            )
        elif not stated:
            if classes_of_name[name.casefold()] > 1 and first.classes == ALL_CLASSES:
                table.error(
                    first.row,
                    "total_of_several_kinds",
                    f"'{name}' has several classes or periods. Give them on every row.",
                )
            table.warn(
                first.row,
                "blank_value",
                f"'{name}' has no count for class {first.classes}, so it is skipped.",
            )
        elif arcs:
            rows = [number for member in members for number in member.trace.rows]
            measured = replace(stated[0], screenline="", trace=stated[0].trace._replace(rows=rows))
            yield Entry(measured=measured, kind="link total", site=name, sums=Sum.ARCS, terms=arcs)


def _share_what_is_stated_once(table: Table, names: list[str]) -> None:
    rows_of_name = defaultdict(list)
    for row, name in enumerate(names):
        rows_of_name[name.casefold()].append(row)
    for rows in rows_of_name.values():
        if len(table.stated(rows, "count")) == 1:
            for column in STATED_ONCE:
                table.share_within(rows, column)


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
