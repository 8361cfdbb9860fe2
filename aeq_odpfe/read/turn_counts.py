"""Reading turning counts, at a node or across a junction of several nodes.

A roundabout or a divided road puts several links between an entry and an exit, so a turn is a set
of routes, which `_Crossings` finds. Surveys often name a turn as NBL and not by its links, and
`_JunctionLegs` finds those links by the compass.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, pairwise, product
from typing import Any, NamedTuple

import numpy as np
import shapely
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from ..core.arrays import Array
from ..core.errors import first_few
from ..core.network import BOTH, Model, Network
from ..project.links import read_link_field
from .arc_finder import ArcFinder
from .directions import MOVEMENTS, angle_between, point_name
from .entries import Context, Entry, Sum, filled_row_entries
from .locating import UNPLACED
from .placing import has_coordinates, lon_lat_of
from .road_map import RoadMap
from .table import Table, offer_of_values
from .values import header_key

NO_LEG = "a zero for a leg that the junction lacks"
BANNED = "a turn that is banned"

Route = tuple[int, ...]  # arcs, from the one in to the one out
Movement = tuple[float, float]  # the heading of its approach, and its turn to the right
# The links between an entry and an exit are one junction if they add up to no more than so many
# metres, or to no more than this share of the time of the network's median link.
WIDEST_JUNCTION = 300.0
QUICK = 0.5
MOST_INNER_LINKS = 10

INNER_LINK = 50.0  # metres: a shorter link between one-way roads lies within the junction
MOST_NODES = 12
TURNS_BACK = 165.0  # degrees: a sharper turn is a U-turn
LEG_REACH = 30.0  # metres of a leg, over which its bearing is taken
WIDEST_ANGLE = 55.0  # degrees between a leg and the direction that names it
CLEAR_LEAD = 20.0  # degrees by which it has to fit better than the next


def turn_counts(table: Table, context: Context) -> Iterator[Entry]:
    """Yield an entry for each turning count. A row names its turn by two links, by three nodes, or
    by a junction and a movement such as NBL."""
    if has_coordinates(table) and "movement" in table and "via_node" not in table:
        _place_junctions(table, context)
    table.require(
        ["from_link", "to_link", "count"],
        ["from_node", "via_node", "to_node", "count"],
        ["node", "movement", "count"],
        ["via_node", "movement", "count"],
        ["lon", "lat", "movement", "count"],
    )
    finder = _TurnFinder(table, context)
    by_compass = []
    for entry in filled_row_entries(table, context):
        if links := finder.ids(entry, "from_link", "to_link"):
            arcs_in, arcs_out = (finder.link_arcs(entry, link, BOTH) for link in links)
            yield from finder.turn(entry, f"link {links[0]} to {links[1]}", arcs_in, arcs_out)
        elif nodes := finder.ids(entry, "from_node", "via_node", "to_node"):
            arcs_in, arcs_out = (finder.arcs_between(entry, a, b) for a, b in pairwise(nodes))
            yield from finder.turn(entry, "nodes " + "-".join(map(str, nodes)), arcs_in, arcs_out)
        elif finder.movements[entry.row]:
            by_compass.append(entry)
        else:
            fault = "no turn is named. Give from_link and to_link, or three nodes."
            table.error(entry.row, "site_needed", fault)
    if by_compass:
        yield from finder.compass_turns(by_compass)


def _place_junctions(table: Table, context: Context) -> None:
    """Fill in the node of each row that has only a point, and drop the rows where no one junction
    lies."""
    needs_node = table.is_blank("node") & table.is_blank("from_link")
    lon_lat = lon_lat_of(table, context.settings, among=needs_node, is_needed=True)
    rows = np.flatnonzero(~np.isnan(lon_lat).any(axis=1))
    points, point = np.unique(lon_lat[rows], axis=0, return_inverse=True)
    nodes: list[Any] = table.words("node")
    if len(rows):
        junctions = _JunctionLegs(RoadMap.of(context.model))
        nearest = junctions.nearest(points, context.settings.search_radius)
        for row, number in zip(rows.tolist(), point, strict=True):
            nodes[row] = nearest[number]
    table.fill("node", nodes)
    unplaced = [int(row) for row in rows if nodes[row] is None]
    table.warn(
        unplaced,
        "not_placed",
        "no one junction lies clearly at this point, so it is left out. Give its node, or a "
        "wider --search-radius.",
    )
    table.drop(unplaced, UNPLACED)


class _TurnFinder(ArcFinder):
    """Turns the rows of a table of turning counts into entries, whose terms are routes across a
    junction."""

    def __init__(self, table: Table, context: Context) -> None:
        super().__init__(table, context.model)
        self.movements = table.words("movement")
        metres = self.network.length * (context.settings.distance_field == "distance")
        if folder := self.model.source.folder:
            distance = read_link_field(folder, "distance", "--turns")[BOTH]
            metres = distance.reindex(self.network.link_id).to_numpy(float)
        self.crossings = _Crossings(self.network, metres)

    def turn(self, entry: Entry, site: str, arcs_in: list[int], arcs_out: list[int]) -> list[Entry]:
        """Return the entry for the turn from one link to another, whose arcs are given. Return
        none, and report the fault, unless the links meet at just one junction."""
        if not (arcs_in and arcs_out):
            return []
        if via := self.ids(entry, "via_node"):
            arcs_in = [arc for arc in arcs_in if self.to_node[arc] == via[0]]
        pairs = product(arcs_in, arcs_out)
        routes = [route for pair in pairs for route in self.crossings.routes(*pair)]
        # Two-way links may be joined at their far ends too. The fewest links are the junction.
        fewest = min(map(len, routes), default=0)
        ends = {(route[0], route[-1]) for route in routes if len(route) == fewest}
        routes = [route for route in routes if (route[0], route[-1]) in ends]
        if not routes:
            return self.refuse(
                entry,
                "links_not_adjacent",
                f"the turn from {site} joins links that are not adjacent that way, nor joined by "
                "the short links of one junction. Check the ids.",
            )
        if len({(self.to_node[arc_in], self.from_node[arc_out]) for arc_in, arc_out in ends}) > 1:
            fault = "these links meet at both ends. Say at which with via_node."
            return self.refuse(entry, "via_node_needed", fault)
        arc_in, *_, arc_out = routes[0]
        far_ends = {"from_node": self.from_node[arc_in], "to_node": self.to_node[arc_out]}
        for column, node in far_ends.items():
            if (stated := self.ids(entry, column)) not in ([], [node]):
                fault = f"the turn from {site} has the {column} {node}, and not {stated[0]}."
                remedy = "Correct the links or the nodes."
                return self.refuse(entry, "link_contradicts_nodes", f"{fault} {remedy}")
        if inner := [arc for route in routes for arc in route[1:-1]]:
            site += f" by {first_few(dict.fromkeys(self.network.link_id[inner]))}"
        return self._unless_banned(entry, site, routes, node=self.to_node[arc_in])

    def compass_turns(self, entries: list[Entry]) -> Iterator[Entry]:
        """Yield the entries of rows that name a junction and a movement. NBL is the traffic that
        arrives going north and turns left."""
        junctions = _JunctionLegs(RoadMap.of(self.model))
        arc_of = self.network.arc_of
        for named, members in self._by_junction(entries, junctions).items():
            within = junctions.around(named[0]) if len(named) == 1 else set(named)
            turns = {entry: MOVEMENTS[header_key(self.movements[entry.row])] for entry in members}
            counted = {turns[entry] for entry in members if entry.count > 0}
            for entry, (heading, turn) in turns.items():
                name = self.movements[entry.row].upper()
                try:
                    legs = junctions.legs_of(within, heading, turn, set(turns.values()), counted)
                    arc_in, arc_out = (arc_of[leg.link_id, leg.direction] for leg in legs)
                    if not (routes := self.crossings.routes(arc_in, arc_out, within)):
                        raise NoSuchLeg("the junction has no way from that entry to that exit")
                except NoSuchLeg as why:
                    remark = (
                        f"{name} is left out, as {why}. If the junction has several nodes, "
                        "list them as 12+13; or give from_link and to_link."
                    )
                    reason = UNPLACED if entry.count else NO_LEG
                    self._leave_out(entry, reason, "no_such_leg", remark)
                else:
                    site = f"node {named[0]} {name}, link {legs[0].link_id} to {legs[1].link_id}"
                    yield from self._unless_banned(entry, site, routes, node=min(within))

    def _by_junction(
        self, entries: list[Entry], junctions: "_JunctionLegs"
    ) -> dict[tuple[int, ...], list[Entry]]:
        """Return the entries by the nodes that their rows name, and refuse unknown nodes and
        movements."""
        node_words = self.table.words("node" if "node" in self.table else "via_node")
        at_junction = defaultdict(list)
        for entry in entries:
            movement = self.movements[entry.row]
            word = node_words[entry.row]
            nodes = tuple(sorted(map(int, re.findall(r"\d+", word))))
            if header_key(movement) not in MOVEMENTS:
                offer = offer_of_values("movement", movement)
                fault = f"movement '{movement[:40]}' is unknown. Write as NBL, or {offer}."
                self.refuse(entry, "unknown_value", fault)
            elif not re.fullmatch(r"\d+([ +;]+\d+)*", word):
                fault = f"node '{word[:40]}' is no id. Write 12, or 12+13+14."
                self.refuse(entry, "bad_node_id", fault)
            elif unknown := [node for node in nodes if node not in junctions]:
                fault = f"node {unknown[0]} is on no road of the mode. Check the id."
                self.refuse(entry, "unknown_node", fault)
            else:
                at_junction[nodes].append(entry)
        return at_junction

    def _unless_banned(
        self, entry: Entry, site: str, routes: list[Route], node: int
    ) -> list[Entry]:
        """Return the entry with its lawful routes, or none if all are banned to the classes that it
        counts. All turns at one `node` are one station."""
        bans = {route: _bans_on(route, self.model, entry) for route in routes}
        if lawful := [route for route in routes if not bans[route]]:
            entry.default_station = f"node {node}"
            return [replace(entry, kind="turn", site=site, sums=Sum.TURNS, terms=lawful)]
        remark = (
            f"this turn is banned by {first_few(dict.fromkeys(chain(*bans.values())))}, so its "
            "count is left out. If drivers do make it, lift the ban."
        )
        self._leave_out(entry, BANNED, "banned_turn", remark)
        return []

    def _leave_out(self, entry: Entry, reason: str, code: str, warning: str) -> None:
        """Note for the account why a row gives no entry. A count of zero gets no warning, since
        surveys list zeros for banned turns and for the missing leg of a T-junction."""
        if entry.count > 0:
            self.table.warn(entry.row, code, warning)
        self.table.reasons |= dict.fromkeys(entry.file_rows, reason)


def _bans_on(route: Route, model: Model, entry: Entry) -> list[str]:
    """Return the names of the turn restrictions that ban a route. The list is empty if any class
    that the entry counts may take it."""
    if not any(len(users.turn_rules) for users in model.classes):
        return []
    nodes = model.network.nodes_of(np.c_[route[:-1], route[1:]])
    bans = []
    for number in np.flatnonzero(entry.weights):
        rules = model.classes[number].turn_rules
        rows = rules.row_of(nodes)[np.isinf(rules.penalties(nodes))]
        if not len(rows):
            return []
        bans += [f"restriction {name}" for name in rules.named(rows[rows >= 0])]
        bans += ["the rule against U-turns"] * bool((rows < 0).any())
    return bans


class _Crossings:
    """Finds the ways across a junction, from an arc in to an arc out."""

    def __init__(self, network: Network, metres: Array) -> None:
        """Prepare the search. `metres` is each arc's length, or zero where that is not known."""
        self.network = network
        self.first_out = np.searchsorted(network.tail, np.arange(network.nodes + 1))
        # Each arc's share of the most that a junction may have, by the two measures.
        by_length = np.where(metres > 0, metres / WIDEST_JUNCTION, np.inf)
        by_time = network.delay[:, 0] / (QUICK * np.median(network.delay[:, 0]))
        self.share = np.column_stack([by_length, by_time])
        arcs = np.ones(network.arcs), (network.head, network.tail)
        self.backwards = csr_array(arcs, shape=(network.nodes, network.nodes))

    def routes(self, arc_in: int, arc_out: int, within: set[int] | None = None) -> list[Route]:
        """Return all routes from `arc_in` to `arc_out` that stay in one junction and pass no node
        twice. The junction is the node ids `within`, or else whatever short links reach."""
        network = self.network
        ends = {network.link_id[arc_in], network.link_id[arc_out]}
        links_to_go = dijkstra(
            self.backwards, indices=network.tail[arc_out], unweighted=True, limit=MOST_INNER_LINKS
        )
        routes = []
        waiting: list[Route] = [(arc_in,)]
        while waiting:
            route = waiting.pop()
            node = network.head[route[-1]]
            if node == network.tail[arc_out]:
                routes.append((*route, arc_out))
                continue
            passed = {network.tail[arc_in], network.head[arc_out], *network.head[list(route)]}
            for arc in range(self.first_out[node], self.first_out[node + 1]):
                if network.head[arc] in passed or network.link_id[arc] in ends:
                    continue
                if len(route) + links_to_go[network.head[arc]] > MOST_INNER_LINKS:
                    continue
                if within is not None:
                    is_inside = network.ends[arc, 1] in within
                else:
                    is_inside = self.share[[*route[1:], arc]].sum(axis=0).min() <= 1
                if is_inside:
                    waiting.append((*route, arc))
        return sorted(routes)


class Leg(NamedTuple):
    """One direction of a road that enters or leaves a junction."""

    link_id: int
    direction: int
    bearing: float  # of its traffic, at the junction


class NoSuchLeg(Exception):
    """The network lacks the leg, or has two that fit. The message says which."""


class _JunctionLegs:
    """Finds a junction's nodes and legs on the road map. A node id is `in` it if a road touches the
    node."""

    def __init__(self, roads: RoadMap) -> None:
        self.roads = roads
        self._links_at = defaultdict(list)
        # A zone's only connector carries all its traffic, and so stands for a real leg.
        nodes, links_at = np.unique(roads.ends, return_counts=True)
        is_only_link = np.isin(roads.ends, nodes[links_at == 1]).any(axis=1)
        for link in np.flatnonzero(roads.is_road | is_only_link).tolist():
            for node in roads.ends[link].tolist():
                self._links_at[node].append(link)

    def __contains__(self, node: int) -> bool:
        return node in self._links_at

    def nearest(self, lon_lat: Array, radius: float) -> list[int | None]:
        """Return for each point the nearest node with three legs or more. It is None if no such
        node lies within `radius` metres, or if another junction is about as near."""
        roads = self.roads
        roads.require_degrees()
        nodes = [node for node, links in self._links_at.items() if len(links) >= 3]
        places = shapely.get_coordinates([roads.node_point[node] for node in nodes])
        junctions: list[int | None] = []
        for point in roads.in_metres(lon_lat):
            distance = np.linalg.norm(places - point, axis=1)
            least = distance.min(initial=np.inf)
            rivals = {nodes[number] for number in np.flatnonzero(distance <= 2 * least)}
            node = nodes[distance.argmin()] if least <= radius else None
            junctions.append(node if node is not None and rivals <= self.around(node) else None)
        return junctions

    def around(self, node: int) -> set[int]:
        """Return the node with the other nodes of its roundabout, or of its crossing of a divided
        road."""
        nodes = {node}
        waiting = [node] if self._has_one_way_road(node) else []
        while waiting:
            for link in self._links_at[waiting.pop()]:
                for other in set(self.roads.ends[link].tolist()) - nodes:
                    if self.roads.length[link] <= INNER_LINK and self._has_one_way_road(other):
                        nodes.add(other)
                        waiting.append(other)
        return nodes if len(nodes) <= MOST_NODES else {node}

    def _has_one_way_road(self, node: int) -> bool:
        return bool(self.roads.direction[self._links_at[node]].any())

    def legs_of(
        self,
        nodes: set[int],
        heading: float,
        turn: float,
        listed: set[Movement],
        counted: set[Movement],
    ) -> tuple[Leg, Leg]:
        """Return the legs in and out for traffic that arrives with a `heading` and makes a `turn`
        of so many degrees to the right. Raise `NoSuchLeg` if either is not clear.

        `listed` are all movements that the table has here, and `counted` those with traffic. No two
        of them may take the same legs.
        """
        arriving, leaving = self._legs(nodes)
        way_in = _fitting(arriving, heading, f"arrives going {point_name(heading)}")
        off = angle_between(way_in.bearing, heading)
        headings = {other for other, _ in counted}
        for other in headings - {heading}:
            its_leg = min(arriving, key=lambda leg: angle_between(leg.bearing, other))
            is_as_near = angle_between(way_in.bearing, other) < off + CLEAR_LEAD
            if its_leg == way_in and (is_as_near or heading not in headings):
                raise NoSuchLeg(f"link {way_in.link_id} fits {point_name(other)}bound traffic too")
        own, busy = ({of for way, of in each if way == heading} for each in (listed, counted))
        return way_in, _way_out(way_in, leaving, turn, own, busy)

    def _legs(self, nodes: set[int]) -> tuple[list[Leg], list[Leg]]:
        """Return the legs that arrive at the junction of these nodes, and the legs that leave
        it."""
        roads = self.roads
        arriving = []
        leaving = []
        for link in sorted({link for node in nodes for link in self._links_at[node]}):
            a_is_in, b_is_in = (node in nodes for node in roads.ends[link].tolist())
            if a_is_in and b_is_in:
                continue
            outward = 1 if a_is_in else -1
            end = np.array([0.0 if a_is_in else roads.length[link]])
            bearing = roads.bearing_at(np.array([link]), end, LEG_REACH)[0] + 180 * b_is_in
            link_id = int(roads.link_id[link])
            if roads.direction[link] != -outward:
                leaving.append(Leg(link_id=link_id, direction=outward, bearing=bearing))
            if roads.direction[link] != outward:
                arriving.append(Leg(link_id=link_id, direction=-outward, bearing=bearing + 180))
        return arriving, leaving


def _way_out(
    way_in: Leg, leaving: list[Leg], turn: float, listed: set[float], counted: set[float]
) -> Leg:
    """Return the leg that a `turn` takes. `listed` are all turns from this approach, and `counted`
    those with traffic. Several to one side, as R and R2, take that side's legs in their order."""
    wanted = way_in.bearing + turn
    side = np.sign(turn) * (turn != 180)
    bends = {leg: side * ((leg.bearing - way_in.bearing + 180) % 360 - 180) for leg in leaving}
    onward = sorted((leg for leg in leaving if abs(bends[leg]) < TURNS_BACK), key=bends.__getitem__)
    legs = [leg for leg in onward if bends[leg] > 0]
    straightest = min(
        leaving, key=lambda leg: angle_between(leg.bearing, way_in.bearing), default=None
    )
    for turns in listed, counted | {turn}:
        to_side = sorted((each for each in turns if 0 < side * each < 180), key=abs)
        if len(to_side) < 2 and (turn in counted or abs(turn) % 90 == 0):
            # Of just three ways on, the middle one is the through movement, and no turn.
            is_turn = abs(turn) == 90 and len(onward) == 3 and abs(bends[onward[1]]) <= WIDEST_ANGLE
            exits = [leg for leg in leaving if not (is_turn and leg == onward[1])]
            return _fitting(exits, wanted, f"leaves to the {point_name(wanted)}")
        goes_on = 0 in counted or len(legs) > len(to_side)
        exits = [leg for leg in legs if not (goes_on and leg == straightest)]
        if len(exits) == len(to_side) > 1:
            return exits[to_side.index(turn)]
    raise NoSuchLeg("the roads to that side are not as many as the movements")


def _fitting(legs: list[Leg], bearing: float, what: str) -> Leg:
    """Return the one leg that clearly fits a bearing best. `what` describes it for the message."""
    angles = [float(angle_between(leg.bearing, bearing)) for leg in legs]
    order = np.argsort(angles)
    if not legs or angles[order[0]] > WIDEST_ANGLE:
        raise NoSuchLeg(f"no road {what}")
    if len(legs) > 1 and angles[order[1]] < angles[order[0]] + CLEAR_LEAD:
        raise NoSuchLeg(f"more than one road {what}")
    return legs[order[0]]
