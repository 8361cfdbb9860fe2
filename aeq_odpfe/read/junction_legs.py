"""The legs of a junction, by the compass: from NBL at a node to the links in and out.

The ways across a junction of several nodes, from a link in to a link out.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from ..core.arrays import Array
from ..core.network import Network
from .directions import Movement, angle_between, point_name
from .road_map import RoadMap

Route = tuple[int, ...]  # arcs, from the one in to the one out
# The links between an entry and an exit are one junction if they add up to no more than so many
# metres, or to no more than this share of the time of the network's median link.
WIDEST_JUNCTION = 300.0
QUICK = 0.5
MOST_INNER_LINKS = 10

INNER_LINK = 50.0  # metres: a shorter link between one-way roads lies within the junction
MOST_NODES = 12
LEG_REACH = 30.0  # metres of a leg, over which its bearing is taken
WIDEST_ANGLE = 55.0  # degrees between a leg and the direction that names it
CLEAR_LEAD = 20.0  # degrees by which it has to fit better than the next


class Crossings:
    """Finds the ways across a junction."""

    def __init__(self, network: Network, metres: Array) -> None:
        self.network = network
        self.first_out = np.searchsorted(network.tail, np.arange(network.nodes + 1))
        # Each arc's share of the most that a junction may have, by the two measures.
        by_length = np.where(metres > 0, metres / WIDEST_JUNCTION, np.inf)
        by_time = network.delay[:, 0] / (QUICK * np.median(network.delay[:, 0]))
        self.share = np.column_stack([by_length, by_time])
        arcs = np.ones(network.arcs), (network.head, network.tail)
        self.backwards = csr_array(arcs, shape=(network.nodes, network.nodes))

    def routes(self, arc_in: int, arc_out: int, within: set[int] | None = None) -> list[Route]:
        """All that pass no node twice, over short links or else `within` these node ids."""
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
    link_id: int
    direction: int
    bearing: float  # of its traffic, at the junction


class NoSuchLeg(Exception):
    """The network lacks the leg, or has two that fit. The message says which."""


class Junctions:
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
        """For each point a node of three legs or more, unless another junction is about as near."""
        roads = self.roads
        roads.require_degrees()
        nodes = [node for node, links in self._links_at.items() if len(links) >= 3]
        links = np.array([self._links_at[node][0] for node in nodes], int)
        places = roads.point_at(links, roads.length[links] * (roads.ends[links, 1] == nodes))
        found: list[int | None] = []
        for point in roads.in_metres(lon_lat):
            distance = np.linalg.norm(places - point, axis=1)
            least = distance.min(initial=np.inf)
            rivals = {nodes[number] for number in np.flatnonzero(distance <= 2 * least)}
            node = nodes[distance.argmin()] if least <= radius else None
            found.append(node if node is not None and rivals <= self.around(node) else None)
        return found

    def around(self, node: int) -> set[int]:
        """With the other nodes of its roundabout, or of its crossing of a divided road."""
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

    def legs_of(self, nodes: set[int], movement: Movement, headings: set[float]) -> tuple[Leg, Leg]:
        """The way in and the way out. `headings` are all that were counted at this junction."""
        arriving, leaving = self._legs(nodes)
        from_where = f"arrives going {point_name(movement.heading)}"
        way_in = _fitting(arriving, movement.heading, from_where)
        off = angle_between(way_in.bearing, movement.heading)
        for other in headings - {movement.heading}:
            has_no_other_leg = (
                min(arriving, key=lambda leg: angle_between(leg.bearing, other)) == way_in
            )
            if has_no_other_leg and angle_between(way_in.bearing, other) < off + CLEAR_LEAD:
                raise NoSuchLeg(f"link {way_in.link_id} fits {point_name(other)}bound traffic too")
        wanted = way_in.bearing + movement.turn
        return way_in, _fitting(leaving, wanted, f"leaves to the {point_name(wanted)}")

    def _legs(self, nodes: set[int]) -> tuple[list[Leg], list[Leg]]:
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


def _fitting(legs: list[Leg], bearing: float, what: str) -> Leg:
    angles = [float(angle_between(leg.bearing, bearing)) for leg in legs]
    order = np.argsort(angles)
    if not legs or angles[order[0]] > WIDEST_ANGLE:
        raise NoSuchLeg(f"no road {what}")
    if len(legs) > 1 and angles[order[1]] < angles[order[0]] + CLEAR_LEAD:
        raise NoSuchLeg(f"more than one road {what}")
    return legs[order[0]]
