"""The first half of Dial's (2006) Algorithm B: a bush drops its unused arcs and gains shortcuts."""

from typing import NamedTuple

import numpy as np

from ..support.arrays import Array
from ..support.kernels import kernel
from .bushes import Bushes, bush_flows, room_for
from .shortest_paths import Graph, shortest_tree_near

LEAST_SHARE = 1e-9  # below this, an arc's flow is what rounding left behind
NO_ARC = 2**32 - 1
UNKNOWN = -1.0


class Growth(NamedTuple):
    bushes: Bushes
    total_cost: float  # of these origins' trips
    least_cost: float  # if they all took their shortest path


@kernel
def grow(graph: Graph, cost: Array, bushes: Bushes, trips: Array) -> Growth:
    """The bushes with the same flows, and with every arc of the shortest-path tree that closes
    no cycle. `trips` is the whole matrix."""
    first = np.zeros(len(bushes.origins) + 1, np.int64)
    new_arcs = np.empty(len(bushes.arcs) + len(graph.tail), np.uint32)
    new_share = np.empty(len(new_arcs))
    flows = np.empty(len(graph.tail))
    total_cost = 0.0
    least_total = 0.0
    for i, origin in enumerate(bushes.origins):
        in_bush = slice(bushes.first[i], bushes.first[i + 1])
        arcs = bushes.arcs[in_bush]
        least_cost, arc_in = shortest_tree_near(graph, cost, origin, arcs)
        bush_flows(graph, arcs, bushes.share[in_bush], trips[origin], flows)
        for place, arc in enumerate(arcs):
            total_cost += flows[place] * cost[arc]
        for zone, amount in enumerate(trips[origin]):
            if amount > 0:
                least_total += amount * least_cost[zone]

        new_arcs = room_for(new_arcs, first[i] + len(graph.tail))
        new_share = room_for(new_share, first[i] + len(graph.tail))
        size = _regrow(
            graph, cost, origin, arcs, flows, arc_in, new_arcs[first[i] :], new_share[first[i] :]
        )
        first[i + 1] = first[i] + size
    size = first[-1]
    grown = Bushes(bushes.origins, first, new_arcs[:size].copy(), new_share[:size].copy())
    return Growth(grown, total_cost, least_total)


@kernel
def _regrow(
    graph: Graph,
    cost: Array,
    origin: int,
    arcs: Array,
    flows: Array,
    tree_arc: Array,
    new_arcs: Array,
    new_share: Array,
) -> int:
    """Write one origin's new bush, and return its size.

    A node with flow keeps its used arcs, and `dearest` is the cost of the dearest way to it by
    those. A node without flow simply takes its arc of the tree. So `dearest` rises along all these
    arcs, and a shortcut along which it rises too can close no cycle.
    """
    tail = graph.tail
    head = graph.head
    nodes = len(graph.first_out) - 1
    dearest = np.full(nodes, UNKNOWN)
    dearest[origin] = 0.0
    kept_arcs = np.empty(len(arcs), np.uint32)
    kept_share = np.empty(len(arcs))
    first_kept = np.zeros(nodes, np.uint32)
    end_kept = np.zeros(nodes, np.uint32)
    order = np.empty(nodes, np.uint32)
    shortcut = np.full(nodes, NO_ARC, np.uint32)
    one = np.uint64(1)
    kept = np.uint64(0)
    reached = 0

    start = np.uint64(0)
    while start < len(arcs):
        node = head[arcs[start]]
        inflow = flows[start]
        end = start + one
        while end < len(arcs) and head[arcs[end]] == node:
            inflow += flows[end]
            end += one
        first_kept[node] = kept
        shortcut[node] = tree_arc[node]
        for place in range(start, end):
            if flows[place] > LEAST_SHARE * inflow:
                arc = arcs[place]
                kept_arcs[kept] = arc
                kept_share[kept] = flows[place] / inflow
                kept += one
                dearest[node] = max(dearest[node], dearest[tail[arc]] + cost[arc])
                if arc == tree_arc[node]:
                    shortcut[node] = NO_ARC
        end_kept[node] = kept
        order[reached] = node
        reached += 1
        start = end

    waiting = np.empty(len(arcs) + nodes + 1, np.uint32)
    for node in order[:reached]:
        depth = 0
        while dearest[node] == UNKNOWN:
            waiting[depth] = node
            depth += 1
            node = tail[tree_arc[node]]
        for place in range(depth - 1, -1, -1):
            arc = tree_arc[waiting[place]]
            dearest[waiting[place]] = dearest[tail[arc]] + cost[arc]

    # A node is written once the tails of all its arcs are.
    written = np.zeros(nodes, np.bool_)
    written[origin] = True
    size = np.uint64(0)
    for next_node in order[:reached]:
        waiting[0] = next_node
        depth = 1
        while depth:
            node = waiting[depth - 1]
            if written[node]:
                depth -= 1
                continue
            before = depth
            has_flow = end_kept[node] > first_kept[node]
            if shortcut[node] != NO_ARC:
                if has_flow and dearest[tail[shortcut[node]]] >= dearest[node]:
                    shortcut[node] = NO_ARC
                elif not written[tail[shortcut[node]]]:
                    waiting[depth] = tail[shortcut[node]]
                    depth += 1
            if node != next_node:  # else the old order has seen to these
                for place in range(first_kept[node], end_kept[node]):
                    if not written[tail[kept_arcs[place]]]:
                        waiting[depth] = tail[kept_arcs[place]]
                        depth += 1
            if depth > before:
                continue
            for place in range(first_kept[node], end_kept[node]):
                new_arcs[size] = kept_arcs[place]
                new_share[size] = kept_share[place]
                size += one
            if shortcut[node] != NO_ARC:
                new_arcs[size] = shortcut[node]
                new_share[size] = 0.0 if has_flow else 1.0
                size += one
            written[node] = True
            depth -= 1
    return int(size)
