"""Routes held by origin, so that no path has to be listed.

An origin's bush is a set of arcs without a cycle. Each arc carries a share of the origin's trips
that reach its head. A path's share of its cell is the product of the shares of its arcs. So a
bush of about one arc a node stands for all paths to all destinations.
"""

from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.kernels import kernel
from .shortest_paths import Graph, shortest_tree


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
    """The array itself if it has that size, or else a longer copy."""
    if size <= len(array):
        return array
    longer = np.empty(size + size // 2, array.dtype)
    for i in range(len(array)):
        longer[i] = array[i]
    return longer


@kernel
def shortest_bushes(graph: Graph, cost: Array, origins: Array) -> Bushes:
    """Each origin's shortest-path tree, as a bush."""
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
    """The flow on each arc of the network, from these origins' rows of the matrix `trips`."""
    total = np.zeros(len(graph.tail))
    flows = np.empty(len(graph.tail))
    for i, origin in enumerate(bushes.origins):
        in_bush = slice(bushes.first[i], bushes.first[i + 1])
        arcs = bushes.arcs[in_bush]
        bush_flows(graph, arcs, bushes.share[in_bush], trips[origin], flows)
        for place, arc in enumerate(arcs):
            total[arc] += flows[place]
    return total
