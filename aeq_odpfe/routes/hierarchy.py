"""A contraction hierarchy, which loads the shortest paths of many draws of the link times at once.

The nodes are ranked, and shortcuts are added until every shortest path can be told as edges that
first climb in rank and then descend. The shortcuts do not depend on the costs, so they are found
once. Each set of draws then gives them their costs, and keeps those that a shortest path may take.
This is the customisable hierarchy of Dibbelt, Strasser and Wagner (2016). Edge e joins a lower node
to an upper one. Its way up is number 2e, and its way down 2e + 1.

To load trips, each origin takes one sweep up the hierarchy and one down, as in PHAST (Delling,
Goldberg, Nowatzyk and Werneck, 2013). Its trips then go back the same way. The flows on shortcuts
are shared out to their arcs at the end, or after each origin if turns are wanted.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, eye_array, triu
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import splu

from ..core.arrays import Array
from ..core.kernels import (
    LANES,
    in_all_lanes,
    kernel,
    lanes_below,
    least_of,
    row,
    set_row,
    where_equal,
)
from ..core.turns import LATER, NO_ARC
from .shortest_paths import Graph

UP, DOWN = 0, 1


class Hierarchy(NamedTuple):
    """The edges of a hierarchy, whose nodes are numbered by rank. A zone that no path may pass is
    two of the lowest nodes: one that trips leave, and one that they enter."""

    first_edge: Array  # the edges of lower node n run from first_edge[n] up to first_edge[n + 1]
    upper: Array  # by edge, rising within those of one lower node
    blocked: int  # no path passes through the nodes below this
    origins: Array  # the node of each zone
    destinations: Array
    arcs: Array  # all but those that end where they begin
    way_of_arc: Array  # for those


class Ways(NamedTuple):
    """The ways that shortest paths take at one set of draws, numbered anew.

    Those down into node n run from first_down[n] up to first_down[n + 1], and those up from it
    likewise by `first_up`. The rest only serve as parts of shortcuts.
    """

    first_down: Array
    first_up: Array
    upper: Array  # by way
    cost: Array  # ways x draws
    descent: Array  # the nodes on a way down to a zone, the highest first
    shortcuts: Array  # x 3: a way, and two that it stands for in some draw; the longest come first
    arcs: Array  # x 2: a way, and an arc that it stands for in some draw
    arc_cost: Array  # arcs of the network x draws


def hierarchy_of(graph: Graph, zones: int) -> Hierarchy:
    """Rank the graph's nodes, and add the shortcuts that any costs could need."""
    nodes = len(graph.first_out) - 1
    blocked = int(graph.blocked)
    arcs = np.flatnonzero(graph.tail != graph.head)
    tail = graph.tail[arcs].astype(np.int32)
    head = graph.head[arcs].astype(np.int32)
    is_inner = np.minimum(tail, head) >= blocked
    rank, shortcuts = _contracted(
        tail[is_inner] - blocked, head[is_inner] - blocked, nodes=nodes - blocked
    )
    leaving = np.r_[np.arange(blocked), 2 * blocked + rank]
    entering = np.r_[blocked + np.arange(blocked), 2 * blocked + rank]

    size = nodes + blocked
    ends = np.sort([leaving[tail], entering[head]], axis=0)
    keys = np.array([size, 1]) @ np.hstack([ends, 2 * blocked + shortcuts])
    edges, edge_of_key = np.unique(keys, return_inverse=True)
    return Hierarchy(
        first_edge=np.searchsorted(edges // size, np.arange(size + 1)).astype(np.uint32),
        upper=(edges % size).astype(np.uint32),
        blocked=2 * blocked,
        origins=leaving[:zones],
        destinations=entering[:zones],
        arcs=arcs,
        way_of_arc=2 * edge_of_key[: len(arcs)] + (leaving[tail] > entering[head]),
    )


def _contracted(tail: Array, head: Array, nodes: int) -> tuple[Array, Array]:
    """Return the rank of each node, and the lower and upper ranks of all edges as two rows.

    Taking out a node joins its neighbours to each other, just as eliminating an unknown does in a
    sparse system of equations. So SciPy's solver finds both a good order and its shortcuts.
    """
    joined = csr_array((np.ones(len(tail)), (tail, head)), shape=(nodes, nodes))
    system = laplacian(joined + joined.T) + 1e-9 * eye_array(nodes)
    factors = splu(
        system.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
    )
    return factors.perm_c, np.array(triu(factors.U, k=1).nonzero())


def ways_at(hierarchy: Hierarchy, arc_cost: Array) -> Ways:
    """Return the ways that shortest paths take at these costs, which are arcs x LANES and above
    zero."""
    cost = _costs_of_ways(hierarchy, arc_cost)
    is_taken, is_on_descent = _taken_ways(hierarchy, cost)
    is_used = is_taken.copy()
    shortcuts = _parts_of_shortcuts(hierarchy, cost, is_used)
    is_of_arc = is_used[hierarchy.way_of_arc]

    down = 2 * np.flatnonzero(is_taken[DOWN::2]) + DOWN
    up = 2 * np.flatnonzero(is_taken[UP::2]) + UP
    kept = np.r_[down, up, np.flatnonzero(is_used & ~is_taken)]
    number = np.zeros(len(cost), np.uint32)
    number[kept] = np.arange(len(kept))
    arcs = np.c_[number[hierarchy.way_of_arc], hierarchy.arcs][is_of_arc]
    return Ways(
        first_down=np.searchsorted(down // 2, hierarchy.first_edge).astype(np.uint32),
        first_up=(len(down) + np.searchsorted(up // 2, hierarchy.first_edge)).astype(np.uint32),
        upper=hierarchy.upper[kept // 2],
        cost=cost[kept],
        descent=np.flatnonzero(is_on_descent)[::-1].astype(np.uint32),
        shortcuts=number[shortcuts],
        arcs=arcs.astype(np.uint32),
        arc_cost=arc_cost,
    )


@kernel
def _triangles_of(hierarchy: Hierarchy, node: int) -> Array:
    """Return a row for each pair of the node's edges: the ways up along the lower of the two, along
    the higher, and along the edge that joins their upper ends."""
    first, last = np.int64(hierarchy.first_edge[node]), np.int64(hierarchy.first_edge[node + 1])
    triangles = np.empty(((last - first) * (last - first - 1) // 2, 3), np.int64)
    size = 0
    for low in range(first, last):
        across = np.int64(hierarchy.first_edge[hierarchy.upper[low]])
        for high in range(low + 1, last):
            while hierarchy.upper[across] < hierarchy.upper[high]:
                across += 1
            triangles[size, 0] = 2 * low
            triangles[size, 1] = 2 * high
            triangles[size, 2] = 2 * across
            size += 1
    return triangles


@kernel
def _try_detour(cost: Array, way: int, first: int, second: int) -> None:
    """Lower the cost of a way to that of two others in a row, in the draws where those are
    cheaper."""
    set_row(cost, way, least_of(row(cost, way), row(cost, first) + row(cost, second)))


@kernel
def _costs_of_ways(hierarchy: Hierarchy, arc_cost: Array) -> Array:
    """Return by way and draw the cost of the shortest path that passes only lower nodes."""
    cost = np.full((2 * len(hierarchy.upper), LANES), np.inf, np.float32)
    for number, way in enumerate(hierarchy.way_of_arc):
        set_row(cost, way, least_of(row(cost, way), row(arc_cost, hierarchy.arcs[number])))
    for node in range(hierarchy.blocked, len(hierarchy.first_edge) - 1):
        triangles = _triangles_of(hierarchy, node)
        for i in range(len(triangles)):
            low, high, across = triangles[i, 0], triangles[i, 1], triangles[i, 2]
            _try_detour(cost, across + UP, low + DOWN, high + UP)
            _try_detour(cost, across + DOWN, high + DOWN, low + UP)
    return cost


@kernel
def _taken_ways(hierarchy: Hierarchy, cost: Array) -> tuple[Array, Array]:
    """Return by way whether a shortest path between zones may take it, and by node whether such a
    path may descend to it. None takes a way that a detour by higher nodes beats in every draw."""
    nodes = len(hierarchy.first_edge) - 1
    least = cost.copy()
    for node in range(nodes - 1, hierarchy.blocked - 1, -1):
        triangles = _triangles_of(hierarchy, node)
        for i in range(len(triangles)):
            low, high, across = triangles[i, 0], triangles[i, 1], triangles[i, 2]
            _try_detour(least, high + UP, low + UP, across + UP)
            _try_detour(least, low + UP, high + UP, across + DOWN)
            _try_detour(least, high + DOWN, across + DOWN, low + DOWN)
            _try_detour(least, low + DOWN, across + UP, high + DOWN)

    is_taken = np.zeros(len(cost), np.bool_)
    is_reached = np.zeros((2, nodes), np.bool_)
    for zone, origin in enumerate(hierarchy.origins):
        is_reached[UP, origin] = is_reached[DOWN, hierarchy.destinations[zone]] = True
    for node in range(nodes):
        for edge in range(hierarchy.first_edge[node], hierarchy.first_edge[node + 1]):
            for direction in UP, DOWN:
                way = 2 * np.int64(edge) + direction
                if is_reached[direction, node] and _is_ever(row(least, way), row(cost, way)):
                    is_taken[way] = is_reached[direction, hierarchy.upper[edge]] = True
    return is_taken, is_reached[DOWN]


@kernel
def _parts_of_shortcuts(hierarchy: Hierarchy, cost: Array, is_used: Array) -> Array:
    """Return `Ways.shortcuts` for the ways that are used, and mark their parts as used too."""
    found = []
    for node in range(len(hierarchy.first_edge) - 2, hierarchy.blocked - 1, -1):
        triangles = _triangles_of(hierarchy, node)
        for i in range(len(triangles)):
            low, high, across = triangles[i, 0], triangles[i, 1], triangles[i, 2]
            for way, first, second in (
                (across + UP, low + DOWN, high + UP),
                (across + DOWN, high + DOWN, low + UP),
            ):
                if is_used[way] and _is_ever(row(cost, first) + row(cost, second), row(cost, way)):
                    is_used[first] = is_used[second] = True
                    found.append(way)
                    found.append(first)
                    found.append(second)
    return np.array(found).reshape(-1, 3)


@kernel
def _is_ever(one: Array, other: Array) -> bool:
    """Return whether two costs are equal, and not infinite, in any draw."""
    return lanes_below(one, where_equal(one, other, in_all_lanes(np.inf))) != 0


@kernel
def load_origins(
    graph: Graph, hierarchy: Hierarchy, ways: Ways, origins: Array, trips: Array, turns: Array
) -> tuple[Array, Array]:
    """Return the flows on arcs and on turns, by class and draw.

    `trips` is classes x zones x zones, and `turns` are as `core/turns.py` describes them.
    """
    nodes = len(hierarchy.first_edge) - 1
    on_arcs = np.zeros((len(trips), len(graph.tail), LANES), np.float32)
    on_turns = np.zeros((len(trips), len(turns), LANES), np.float32)
    on_ways = np.zeros((len(trips), len(ways.cost), LANES), np.float32)
    of_origin = np.zeros((len(graph.tail), LANES), np.float32)
    cost_up = np.empty((nodes, LANES), np.float32)
    least_cost = np.empty((nodes, LANES), np.float32)
    waiting = np.zeros((nodes, LANES), np.float32)
    for origin in origins:
        is_climbed = _climb(ways, hierarchy.origins[origin], cost_up)
        _descend(ways, is_climbed, cost_up, least_cost)
        for number in range(len(trips)):
            for zone, node in enumerate(hierarchy.destinations):
                set_row(waiting, node, in_all_lanes(trips[number, origin, zone]))
            _back_up_the_descent(ways, least_cost, waiting, on_ways[number])
            _back_down_the_climb(ways, is_climbed, cost_up, waiting, on_ways[number])
            if len(turns):
                _unpack(ways, on_ways[number], of_origin)
                _add_turns(graph, turns, of_origin, on_arcs[number], on_turns[number])
                _add_matches(graph, turns, of_origin, on_turns[number])
    for number in range(0 if len(turns) else len(trips)):
        _unpack(ways, on_ways[number], on_arcs[number])
    return on_arcs, on_turns


@kernel
def _add(rows: Array, number: int, values: Array) -> None:
    set_row(rows, number, row(rows, number) + values)


@kernel
def _climb(ways: Ways, origin: int, cost_up: Array) -> Array:
    """Return by node whether ways up lead there from the origin, and fill in their least cost."""
    is_climbed = np.zeros(len(cost_up), np.bool_)
    is_climbed[origin] = True
    set_row(cost_up, origin, in_all_lanes(0))
    for node in range(origin, len(cost_up)):
        if is_climbed[node]:
            here = row(cost_up, node)
            for way in range(ways.first_up[node], ways.first_up[node + 1]):
                upper = ways.upper[way]
                there = here + row(ways.cost, way)
                if is_climbed[upper]:
                    there = least_of(there, row(cost_up, upper))
                set_row(cost_up, upper, there)
                is_climbed[upper] = True
    return is_climbed


@kernel
def _descend(ways: Ways, is_climbed: Array, cost_up: Array, least_cost: Array) -> None:
    """Fill in the least cost of each node that lies on a way down to a zone."""
    for node in ways.descent:
        least = row(cost_up, node) if is_climbed[node] else in_all_lanes(np.inf)
        for way in range(ways.first_down[node], ways.first_down[node + 1]):
            least = least_of(least, row(least_cost, ways.upper[way]) + row(ways.cost, way))
        set_row(least_cost, node, least)


@kernel
def _back_up_the_descent(ways: Ways, least_cost: Array, waiting: Array, on_ways: Array) -> None:
    """Pass the trips that are `waiting` at each node to the top of their path. In each draw they
    take the first way that gave the node its least cost."""
    for node in ways.descent[::-1]:
        trips = row(waiting, node)
        if not lanes_below(in_all_lanes(0), trips):
            continue
        least = row(least_cost, node)
        for way in range(ways.first_down[node], ways.first_down[node + 1]):
            upper = ways.upper[way]
            flow = where_equal(row(least_cost, upper) + row(ways.cost, way), least, trips)
            trips = trips - flow
            _add(waiting, upper, flow)
            _add(on_ways, way, flow)
        set_row(waiting, node, trips)


@kernel
def _back_down_the_climb(
    ways: Ways, is_climbed: Array, cost_up: Array, waiting: Array, on_ways: Array
) -> None:
    """Pass the trips from the top of their paths to the origin, which leaves none `waiting`."""
    climbed = np.flatnonzero(is_climbed)
    for node in climbed[::-1]:
        here = row(cost_up, node)
        trips = row(waiting, node)
        for way in range(ways.first_up[node], ways.first_up[node + 1]):
            upper = ways.upper[way]
            above = row(waiting, upper)
            flow = where_equal(here + row(ways.cost, way), row(cost_up, upper), above)
            set_row(waiting, upper, above - flow)
            trips = trips + flow
            _add(on_ways, way, flow)
        set_row(waiting, node, trips)
    set_row(waiting, climbed[0], in_all_lanes(0))


@kernel
def _unpack(ways: Ways, on_ways: Array, on_arcs: Array) -> None:
    """Move all flow from the ways to the arcs that they stand for, overwriting `on_arcs`."""
    cost = ways.cost
    for i in range(len(ways.shortcuts)):
        way, first, second = ways.shortcuts[i, 0], ways.shortcuts[i, 1], ways.shortcuts[i, 2]
        trips = row(on_ways, way)
        if lanes_below(in_all_lanes(0), trips):
            flow = where_equal(row(cost, first) + row(cost, second), row(cost, way), trips)
            set_row(on_ways, way, trips - flow)
            _add(on_ways, first, flow)
            _add(on_ways, second, flow)
    for i in range(len(ways.arcs)):
        way, arc = ways.arcs[i, 0], ways.arcs[i, 1]
        trips = row(on_ways, way)
        flow = where_equal(row(ways.arc_cost, arc), row(cost, way), trips)
        set_row(on_ways, way, trips - flow)
        set_row(on_arcs, arc, flow)


@kernel
def _add_turns(graph: Graph, turns: Array, flows: Array, on_arcs: Array, on_turns: Array) -> None:
    """Add the trips of one origin, which has these `flows`, to the arcs and the turns.

    Its paths are a tree, so all that leaves a node has come by one arc. Only where costs tie
    exactly can there be two, which then go by their shares.
    """
    used_in = np.empty(len(flows), np.int64)  # by arc, with a bit for each draw
    for arc in range(len(flows)):
        used_in[arc] = lanes_below(in_all_lanes(0), row(flows, arc))
        if used_in[arc]:
            _add(on_arcs, arc, row(flows, arc))
    for number in range(len(turns)):
        arc_out = turns[number, -1]
        if turns[number, -2] == LATER or not used_in[turns[number, -2]] & used_in[arc_out]:
            continue
        trips = row(flows, arc_out)
        for place in range(turns.shape[1] - 1):
            arc = turns[number, place]
            if arc != NO_ARC:
                node = graph.head[arc]
                inflow = in_all_lanes(1e-30)
                for k in range(graph.first_in[node], graph.first_in[node + 1]):
                    inflow = inflow + row(flows, graph.arcs_in[k])
                trips = trips * (row(flows, arc) / inflow)
        _add(on_turns, number, trips)


@kernel
def _add_matches(graph: Graph, turns: Array, flows: Array, on_turns: Array) -> None:
    """Add one origin's trips to the plate matches, by following each draw's path back from the
    match's second arc."""
    for number in range(len(turns)):
        if turns[number, -2] != LATER:
            continue
        first, second = turns[number, -3], turns[number, -1]
        for draw in range(LANES):
            arc = second if flows[first, draw] and flows[second, draw] else NO_ARC
            while arc != NO_ARC and arc != first:
                node = graph.tail[arc]
                arc = NO_ARC
                for k in range(graph.first_in[node], graph.first_in[node + 1]):
                    if flows[graph.arcs_in[k], draw]:
                        arc = np.int64(graph.arcs_in[k])
            if arc == first:
                on_turns[number, draw] += flows[second, draw]
