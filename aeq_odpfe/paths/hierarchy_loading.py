"""All-or-nothing loadings on a contraction hierarchy, for many draws of the link times at once.

Each origin takes one sweep up the hierarchy and one down, as in PHAST (Delling, Goldberg, Nowatzyk
and Werneck, 2013). Its trips then go back the same way. The flows on shortcuts are shared out to
their arcs at the end, or after each origin if turns are wanted.
"""

import numpy as np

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
from ..equilibrium.shortest_paths import Graph
from .hierarchy import Hierarchy, Ways


@kernel
def load_origins(
    graph: Graph, hierarchy: Hierarchy, ways: Ways, origins: Array, trips: Array, turns: Array
) -> tuple[Array, Array]:
    """Return the flows on arcs and on turns, by class and draw.

    `trips` is classes x zones x zones, and `turns` are as `model/turns.py` describes them.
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
    """Likewise for the plate matches, by following each draw's path back from their second arc."""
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
