"""Shortest-path trees."""

import numpy as np

from ..model import Array, Network, UserClass
from ..runtime import in_parallel, kernel

# First arc out of each node, tail and head of each arc, and how many of the first nodes are
# centroids that no path may pass through.
Graph = tuple[Array, Array, Array, int]


def graph_of(network: Network, through_centroids: bool) -> Graph:
    blocked = 0 if through_centroids else len(network.zones)
    return network.first_out, network.tail, network.head, blocked


@kernel
def heap_push(keys: Array, items: Array, size: int, key: float, item: int) -> int:
    at = size
    while at > 0 and keys[(at - 1) >> 1] > key:
        above = (at - 1) >> 1
        keys[at], items[at] = keys[above], items[above]
        at = above
    keys[at], items[at] = key, item
    return size + 1


@kernel
def heap_pop(keys: Array, items: Array, size: int) -> int:
    """Drop the smallest entry, which stands at 0."""
    size -= 1
    key, item, at, below = keys[size], items[size], 0, 1
    while below < size:
        below += keys[below + 1] < keys[below]  # at most the old last entry, which is `key`
        if keys[below] >= key:
            break
        keys[at], items[at] = keys[below], items[below]
        at, below = below, 2 * below + 1
    keys[at], items[at] = key, item
    return size


@kernel
def shortest_tree(graph: Graph, cost: Array, origin: int) -> tuple[Array, Array, Array]:
    """Dijkstra: each node's cost and arc in, and the reached nodes, nearest first."""
    first_out, _, head, blocked = graph
    nodes = len(first_out) - 1
    reach, arc_in = np.full(nodes, np.inf), np.full(nodes, -1, np.int32)
    order, done = np.empty(nodes, np.int32), 0
    keys, items = np.empty(len(head) + 2), np.empty(len(head) + 2, np.int32)
    reach[origin] = 0.0
    size = heap_push(keys, items, 0, 0.0, origin)
    while size:
        here, node = keys[0], items[0]
        size = heap_pop(keys, items, size)
        if here > reach[node]:
            continue
        order[done] = node
        done += 1
        if node < blocked and node != origin:
            continue
        for arc in range(first_out[node], first_out[node + 1]):
            there, to = here + cost[arc], head[arc]
            if there < reach[to]:
                reach[to], arc_in[to] = there, arc
                size = heap_push(keys, items, size, there, to)
    return reach, arc_in, order[:done]


@kernel
def _skim(graph: Graph, cost: Array, length: Array, origins: Array, out: Array) -> None:
    tail, zones = graph[1], out.shape[1]
    for origin in origins:
        reach, arc_in, order = shortest_tree(graph, cost, origin)
        along = np.zeros((2, len(reach)))
        for node in order[1:]:
            along[0, node] = along[0, tail[arc_in[node]]] + length[arc_in[node]]
            along[1, node] = along[1, tail[arc_in[node]]] + 1
        for zone in range(zones):
            out[0, origin, zone] = reach[zone]
            out[1, origin, zone], out[2, origin, zone] = along[0, zone], along[1, zone]


def free_flow_skims(network: Network, users: UserClass) -> Array:
    """Cost (infinite if there is none), length and arcs of the cheapest route between zones."""
    zones = len(network.zones)
    graph, cost = graph_of(network, users.through_centroids), network.delay[:, 0] + users.fixed_cost
    out = np.empty((3, zones, zones))
    parts = np.array_split(np.arange(zones), min(zones, 32))
    in_parallel(lambda origins: _skim(graph, cost, network.length, origins, out), parts)
    return out
