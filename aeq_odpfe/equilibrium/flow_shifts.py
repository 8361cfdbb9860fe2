"""The second half of Algorithm B: within a bush, flow shifts from dearer to cheaper segments."""

from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.kernels import kernel
from .bushes import Bushes, bush_flows, room_for
from .delay_functions import time_and_slope
from .shortest_paths import Graph

# Columns of the table of arcs that `shift` keeps up to date, side by side for the cache's sake.
LOAD, TIME, SLOPE, DRIFT = range(4)
# A time follows its tangent until the load has drifted by this share, which saves most powers.
MAX_DRIFT = 0.003


class Segments(NamedTuple):
    """Pairs of segments that part at one node of a bush and meet again at another.

    Segment s runs back over the arcs from first[s] up to first[s + 1], and pair p has segments 2p
    and 2p + 1. A slot holds one origin's flow on one arc, so segments that overlap share slots.
    """

    first: Array
    arcs: Array
    slots: Array  # of those arcs
    flows: Array  # by slot
    places: Array  # by slot: where its arc stands in the bushes


@kernel
def paired_segments(graph: Graph, bushes: Bushes, trips: Array) -> Segments:
    """For each arc into a node but the last: the busiest way back from that arc, and the way back
    by last arcs, as far as they differ. `grow` has made that way the shortest."""
    tail = graph.tail
    head = graph.head
    nodes = len(graph.first_out) - 1
    last_in = np.empty(nodes, np.int32)  # places in the bush
    busiest_in = np.empty(nodes, np.int32)
    merging = np.empty(len(tail), np.int32)
    ways = np.empty((2, nodes), np.int32)
    flows = np.empty(len(tail))
    slot_of = np.full(len(tail), -1)  # by place
    first = np.zeros(1, np.int64)
    slots = np.empty(0, np.uint32)
    slot_flows = np.empty(0)
    places = np.empty(0, np.uint32)
    segments = 0
    size = 0
    used_slots = 0
    for i, origin in enumerate(bushes.origins):
        in_bush = slice(bushes.first[i], bushes.first[i + 1])
        arcs = bushes.arcs[in_bush]
        bush_flows(graph, arcs, bushes.share[in_bush], trips[origin], flows)
        last_in[origin] = -1
        merges = 0
        previous = np.uint32(origin)
        for place, arc in enumerate(arcs):
            node = head[arc]
            last_in[node] = place
            if node == previous:
                merging[merges] = place - 1
                merges += 1
            if node != previous or flows[place] > flows[busiest_in[node]]:
                busiest_in[node] = place
            previous = node

        first = room_for(first, segments + 2 * merges + 1)
        first_slot = used_slots
        for place in merging[:merges][::-1]:
            ways[0, 0] = place
            ways[1, 0] = last_in[head[arcs[place]]]
            busy_length = short_length = 1
            busy_node = tail[arcs[ways[0, 0]]]
            short_node = tail[arcs[ways[1, 0]]]
            while busy_node != short_node:
                if last_in[busy_node] > last_in[short_node]:
                    ways[0, busy_length] = busiest_in[busy_node]
                    busy_length += 1
                    busy_node = tail[arcs[busiest_in[busy_node]]]
                else:
                    ways[1, short_length] = last_in[short_node]
                    short_length += 1
                    short_node = tail[arcs[last_in[short_node]]]

            if size + busy_length + short_length > len(slots):
                slots = room_for(slots, size + 2 * nodes)
            if used_slots + busy_length + short_length > len(places):
                places = room_for(places, used_slots + 2 * nodes)
                slot_flows = room_for(slot_flows, used_slots + 2 * nodes)
            for way, length in enumerate((busy_length, short_length)):
                for k in range(length):
                    at = ways[way, k]
                    if slot_of[at] < first_slot:
                        slot_of[at] = used_slots
                        slot_flows[used_slots] = flows[at]
                        places[used_slots] = bushes.first[i] + at
                        used_slots += 1
                    slots[size] = slot_of[at]
                    size += 1
                segments += 1
                first[segments] = size
    segment_arcs = np.empty(size, np.uint32)
    for k in range(size):
        segment_arcs[k] = bushes.arcs[places[slots[k]]]
    return Segments(
        first[: segments + 1],
        segment_arcs,
        slots[:size].copy(),
        slot_flows[:used_slots].copy(),
        places[:used_slots].copy(),
    )


@kernel
def shift(
    segments: Segments, fixed_cost: Array, vdf: int, delay: Array, state: Array, slack: float
) -> float:
    """One Newton step for each pair whose costs differ by more than `slack`.

    Changes `segments.flows` and the table of arcs, `state`. Returns the excess cost that it met.
    """
    first, arcs, slots, flows, _ = segments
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
            available = min(available, flows[slots[k]])
        if available <= 0:
            continue
        excess += abs(saving) * available
        moved = np.sign(saving) * min(available, abs(saving) / (curvature + 1e-300))
        for k in range(start, end):
            arc = arcs[k]
            change = -moved if k < middle else moved
            flows[slots[k]] += change
            state[arc, LOAD] += change
            state[arc, DRIFT] += change
            state[arc, TIME] += change * state[arc, SLOPE]
            if abs(state[arc, DRIFT]) > MAX_DRIFT * state[arc, LOAD]:
                time, slope = time_and_slope(vdf, delay, arc, state[arc, LOAD])
                state[arc, TIME] = time
                state[arc, SLOPE] = slope
                state[arc, DRIFT] = 0.0
    return excess


def update_shares(bushes: Bushes, segments: Segments) -> None:
    """Overwrite the shares with those of the shifted flows. A node without flow keeps its own."""
    flows = segments.flows
    other_arc = segments.slots[segments.first[:-1:2]]
    last_arc = segments.slots[segments.first[1::2]]
    inflow = (flows + np.bincount(last_arc, flows[other_arc], len(flows)))[last_arc]
    has_flow = inflow > 0
    for slots in other_arc[has_flow], last_arc[has_flow]:
        bushes.share[segments.places[slots]] = flows[slots] / inflow[has_flow]
