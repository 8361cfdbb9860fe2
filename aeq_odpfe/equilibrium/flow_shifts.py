"""The second half of Algorithm B: within a bush, flow shifts from dearer to cheaper segments."""

from typing import NamedTuple

import numpy as np

from ..support.arrays import Array
from ..support.kernels import kernel
from .bushes import Bushes, bush_flows, room_for
from .delay_functions import time_and_slope
from .shortest_paths import Graph

# Columns of the table of arcs that `shift` keeps up to date, side by side for the cache's sake.
LOAD, TIME, SLOPE, DRIFT = range(4)
# A time follows its tangent until the load has drifted by this share, which saves most powers.
MAX_DRIFT = 0.003


class Segments(NamedTuple):
    """Pairs of segments that part at one node of a bush and meet again at another.

    Segment s has the arcs from first[s] up to first[s + 1], and pair p has segments 2p and 2p + 1.
    """

    first: Array
    arcs: Array
    places: Array  # of those arcs in the bushes, and so in `flows`
    flows: Array  # on every arc of the bushes


@kernel
def paired_segments(graph: Graph, cost: Array, bushes: Bushes, trips: Array) -> Segments:
    """For each used arc into a node but the cheapest: the dearest used way back from that arc,
    and the cheapest way back from the node, as far as they differ."""
    tail = graph.tail
    head = graph.head
    nodes = len(graph.first_out) - 1
    cheapest = np.empty(nodes)
    dearest = np.empty(nodes)
    cheapest_in = np.empty(nodes, np.uint32)  # places in the bush
    dearest_in = np.empty(nodes, np.uint32)
    rank = np.empty(nodes, np.uint32)
    merging = np.empty(len(tail), np.uint32)
    other_way = np.empty(nodes, np.uint32)
    all_flows = np.empty(len(bushes.arcs))
    first = np.zeros(1, np.int64)
    places = np.empty(0, np.uint32)
    segments = 0
    size = 0
    for i, origin in enumerate(bushes.origins):
        offset = bushes.first[i]
        in_bush = slice(offset, bushes.first[i + 1])
        arcs = bushes.arcs[in_bush]
        flows = all_flows[in_bush]
        bush_flows(graph, arcs, bushes.share[in_bush], trips[origin], flows)
        cheapest[origin] = 0.0
        dearest[origin] = 0.0
        rank[origin] = 0
        merges = 0
        previous = np.uint32(origin)
        for place, arc in enumerate(arcs):
            node = head[arc]
            cheap = cheapest[tail[arc]] + cost[arc]
            dear = dearest[tail[arc]] + cost[arc] if flows[place] > 0 else -np.inf
            if node != previous:
                rank[node] = place + 1
                cheapest[node] = cheap
                cheapest_in[node] = place
                dearest[node] = dear
                dearest_in[node] = place
                previous = node
                continue
            loser = np.uint32(place)
            if cheap < cheapest[node]:
                loser = cheapest_in[node]
                cheapest[node] = cheap
                cheapest_in[node] = place
            if dear > dearest[node]:
                dearest[node] = dear
                dearest_in[node] = place
            if flows[loser] > 0:
                merging[merges] = loser
                merges += 1

        first = room_for(first, segments + 2 * merges + 1)
        for place in merging[:merges][::-1]:
            if size + 2 * nodes > len(places):
                places = room_for(places, size + 2 * nodes)
            places[size] = offset + place
            size += 1
            other_way[0] = cheapest_in[head[arcs[place]]]
            length = 1
            dear_node = tail[arcs[place]]
            cheap_node = tail[arcs[other_way[0]]]
            while dear_node != cheap_node:
                if rank[dear_node] > rank[cheap_node]:
                    places[size] = offset + dearest_in[dear_node]
                    size += 1
                    dear_node = tail[arcs[dearest_in[dear_node]]]
                else:
                    other_way[length] = cheapest_in[cheap_node]
                    length += 1
                    cheap_node = tail[arcs[cheapest_in[cheap_node]]]
            first[segments + 1] = size
            for k in range(length):
                places[size] = offset + other_way[k]
                size += 1
            first[segments + 2] = size
            segments += 2
    segment_arcs = np.empty(size, np.uint32)
    for k in range(size):
        segment_arcs[k] = bushes.arcs[places[k]]
    return Segments(first[: segments + 1], segment_arcs, places[:size], all_flows)


@kernel
def shift(
    segments: Segments, fixed_cost: Array, vdf: int, delay: Array, state: Array, slack: float
) -> float:
    """One Newton step for each pair whose costs differ by more than `slack`.

    Changes `segments.flows` and the table of arcs, `state`. Returns the excess cost that it met.
    """
    first, arcs, places, flows = segments
    excess = 0.0
    for pair in range(len(first) // 2):
        start = np.uint64(first[2 * pair])
        middle = np.uint64(first[2 * pair + 1])
        end = np.uint64(first[2 * pair + 2])
        saving = 0.0
        curvature = 0.0
        for k in range(start, middle):
            saving += state[arcs[k], TIME] + fixed_cost[arcs[k]]
            curvature += state[arcs[k], SLOPE]
        for k in range(middle, end):
            saving -= state[arcs[k], TIME] + fixed_cost[arcs[k]]
            curvature += state[arcs[k], SLOPE]
        if abs(saving) <= slack:
            continue
        available = np.inf
        for k in range(start, middle) if saving > 0 else range(middle, end):
            available = min(available, flows[places[k]])
        if available <= 0:
            continue
        excess += abs(saving) * available
        moved = np.sign(saving) * min(available, abs(saving) / (curvature + 1e-300))
        for k in range(start, end):
            arc = arcs[k]
            change = -moved if k < middle else moved
            flows[places[k]] += change
            state[arc, LOAD] += change
            state[arc, DRIFT] += change
            state[arc, TIME] += change * state[arc, SLOPE]
            if abs(state[arc, DRIFT]) > MAX_DRIFT * state[arc, LOAD]:
                time, slope = time_and_slope(vdf, delay, arc, state[arc, LOAD])
                state[arc, TIME] = time
                state[arc, SLOPE] = slope
                state[arc, DRIFT] = 0.0
    return excess


@kernel
def with_flows(graph: Graph, bushes: Bushes, flows: Array) -> Bushes:
    """The bushes with the shares that these flows have. A node without flow keeps its shares."""
    head = graph.head
    share = bushes.share.copy()
    for i in range(len(bushes.origins)):
        start = bushes.first[i]
        while start < bushes.first[i + 1]:
            inflow = flows[start]
            end = start + 1
            while end < bushes.first[i + 1] and head[bushes.arcs[end]] == head[bushes.arcs[start]]:
                inflow += flows[end]
                end += 1
            if end > start + 1 and inflow > 0:
                for place in range(start, end):
                    share[place] = flows[place] / inflow
            start = end
    return Bushes(bushes.origins, bushes.first, bushes.arcs, share)
