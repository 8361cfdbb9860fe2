"""Routes held by origin, so that no path has to be listed.

An origin's bush is a set of arcs without a cycle. Each arc carries a share of the origin's trips
that reach its head. A path's share of its cell is the product of the shares of its arcs. So a bush
of about one arc a node stands for all paths to all destinations.

`grow` is the first half of Dial's (2006) Algorithm B, in which a bush drops its unused arcs and
gains shortcuts.
"""

from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.kernels import kernel
from .shortest_paths import Graph, shortest_tree, shortest_tree_near

LEAST_SHARE = 1e-9  # below this, an arc's flow is what rounding left behind
NO_ARC = 2**32 - 1
UNSEEN, WAITING, WRITTEN = range(3)  # a node, as its bush is written anew


class Bushes(NamedTuple):
    """The bushes of some origins, end to end. That of origins[i] runs from first[i] up to
    first[i + 1].

    Within a bush the arcs into one node stand together, and before any arc out of it.
    """

    origins: Array
    first: Array
    arcs: Array
    share: Array


@kernel
def room_for(array: Array, size: int) -> Array:
    """Return the array itself if it has at least that size, or else a longer copy."""
    if size <= len(array):
        return array
    longer = np.empty(size + size // 2, array.dtype)
    for i in range(len(array)):
        longer[i] = array[i]
    return longer


@kernel
def shortest_bushes(graph: Graph, cost: Array, origins: Array) -> Bushes:
    """Return each origin's shortest-path tree as a bush."""
    first = np.zeros(len(origins) + 1, np.int64)
    arcs = np.empty(len(origins) * len(graph.first_out), np.uint32)
    size = 0
    for i, origin in enumerate(origins):
        _, arc_in, order = shortest_tree(graph, cost, origin)
        for node in order[1:]:
            arcs[size] = arc_in[node]
            size += 1
        first[i + 1] = size
    return Bushes(origins, first, arcs[:size], np.ones(size))


@kernel
def bush_flows(graph: Graph, arcs: Array, share: Array, trips: Array, flows: Array) -> Array:
    """Fill in `flows`, one for each arc of a bush, for its origin's `trips` to each zone.

    Returns the trips that reach each node.
    """
    tail = graph.tail
    head = graph.head
    reaching = np.zeros(len(graph.first_out) - 1)
    for zone in range(len(trips)):
        reaching[zone] = trips[zone]
    for place in range(len(arcs) - 1, -1, -1):
        arc = arcs[np.uint64(place)]
        flow = share[np.uint64(place)] * reaching[head[arc]]
        flows[np.uint64(place)] = flow
        reaching[tail[arc]] += flow
    return reaching


@kernel
def load(graph: Graph, bushes: Bushes, trips: Array) -> Array:
    """Return the flow on each arc of the network, from these origins' rows of the matrix
    `trips`."""
    total = np.zeros(len(graph.tail))
    flows = np.empty(len(graph.tail))
    for i, origin in enumerate(bushes.origins):
        in_bush = slice(bushes.first[i], bushes.first[i + 1])
        arcs = bushes.arcs[in_bush]
        bush_flows(graph, arcs, bushes.share[in_bush], trips[origin], flows)
        for place, arc in enumerate(arcs):
            total[arc] += flows[place]
    return total


class Growth(NamedTuple):
    """Grown bushes, with the two totals of cost from which the relative gap follows."""

    bushes: Bushes
    total_cost: float  # of these origins' trips
    least_cost: float  # if they all took their shortest path


@kernel
def grow(graph: Graph, cost: Array, bushes: Bushes, trips: Array) -> Growth:
    """Return bushes with the same flows, and with every arc of the shortest-path tree that closes
    no cycle. That arc is the last of those into its node. `trips` is the whole matrix."""
    first = np.zeros(len(bushes.origins) + 1, np.int64)
    new_arcs = np.empty(len(bushes.arcs) + 2 * len(graph.tail), np.uint32)
    new_share = np.empty(len(new_arcs))
    flows = np.empty(len(graph.tail))
    total_cost = 0.0
    least_total = 0.0
    for i, origin in enumerate(bushes.origins):
        in_bush = slice(bushes.first[i], bushes.first[i + 1])
        arcs = bushes.arcs[in_bush]
        share = bushes.share[in_bush]
        least_cost, tree_arc = shortest_tree_near(graph, cost, origin, arcs)
        reaching = bush_flows(graph, arcs, share, trips[origin], flows)
        for place, arc in enumerate(arcs):
            total_cost += flows[np.uint64(place)] * cost[arc]
        for zone, amount in enumerate(trips[origin]):
            least_total += amount * least_cost[zone] if amount > 0 else 0.0

        new_arcs = room_for(new_arcs, first[i] + len(graph.tail))
        new_share = room_for(new_share, first[i] + len(graph.tail))
        rest = slice(first[i], len(new_arcs))
        size = _regrow(
            graph, origin, arcs, share, reaching, tree_arc, new_arcs[rest], new_share[rest]
        )
        first[i + 1] = first[i] + size
    size = first[-1]
    grown = Bushes(bushes.origins, first, new_arcs[:size], new_share[:size])
    return Growth(grown, total_cost, least_total)


@kernel
def _regrow(
    graph: Graph,
    origin: int,
    arcs: Array,
    share: Array,
    reaching: Array,
    tree_arc: Array,
    new_arcs: Array,
    new_share: Array,
) -> int:
    """Write one origin's new bush, and return its size.

    A node keeps its used arcs, and gains its arc of the tree. It is written once the tails of those
    are. The old order sees to that for nearly all nodes, and the others wait on a stack.
    """
    tail = graph.tail
    head = graph.head
    nodes = len(graph.first_out) - 1
    one = np.uint64(1)
    first_in = np.empty(nodes, np.uint32)
    for place in range(len(arcs) - 1, -1, -1):
        first_in[head[arcs[np.uint64(place)]]] = place
    state = np.zeros(nodes, np.uint8)
    state[origin] = WRITTEN
    waiting = np.empty(nodes, np.uint32)
    waits_for_shortcut = np.empty(nodes, np.bool_)
    size = np.uint64(0)

    for old_place, old_arc in enumerate(arcs):
        node = head[old_arc]
        if state[node] == WRITTEN:
            continue
        is_on_tree = (old_arc == tree_arc[node]) & (share[np.uint64(old_place)] == 1)
        if (is_on_tree | (reaching[node] == 0)) and state[tail[tree_arc[node]]] == WRITTEN:
            new_arcs[size] = tree_arc[node]
            new_share[size] = 1.0
            size += one
            state[node] = WRITTEN
            continue

        waiting[0] = node
        depth = 1
        while depth:
            node = waiting[depth - 1]
            state[node] = WAITING
            start = end = np.int64(first_in[node])
            before = np.uint32(origin)  # a tail that is not written yet, if there is one
            used_share = 0.0
            while reaching[node] > 0 and end < len(arcs) and head[arcs[end]] == node:
                if share[end] > LEAST_SHARE:
                    used_share += share[end]
                    if state[tail[arcs[end]]] != WRITTEN:
                        before = tail[arcs[end]]
                end += 1
            waits_for_shortcut[depth - 1] = before == origin and used_share > 0
            if before == origin and tree_arc[node] != NO_ARC:
                before = tail[tree_arc[node]]

            if state[before] == UNSEEN:
                waiting[depth] = before
                depth += 1
            elif state[before] == WAITING:  # a cycle, so its latest shortcut is given up
                while not waits_for_shortcut[depth - 1]:
                    depth -= 1
                    state[waiting[depth]] = UNSEEN
                tree_arc[waiting[depth - 1]] = NO_ARC
            else:
                tree_share = 0.0 if used_share else 1.0
                for place in range(start, end):
                    if share[place] > LEAST_SHARE and arcs[place] == tree_arc[node]:
                        tree_share = share[place] / used_share
                    elif share[place] > LEAST_SHARE:
                        new_arcs[size] = arcs[place]
                        new_share[size] = share[place] / used_share
                        size += one
                if tree_arc[node] != NO_ARC:
                    new_arcs[size] = tree_arc[node]
                    new_share[size] = tree_share
                    size += one
                state[node] = WRITTEN
                depth -= 1
    return int(size)
