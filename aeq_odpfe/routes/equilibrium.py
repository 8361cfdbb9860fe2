"""User equilibrium by Dial's (2006) Algorithm B, which can restart from an earlier equilibrium.

Each sweep grows every origin's bush, and then shifts flow within it from dearer to cheaper
segments.
"""

import time
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.cells import Cells
from ..core.kernels import kernel
from ..core.network import Model
from ..core.runtime import heartbeat, in_parallel, stage, with_progress
from .bushes import Bushes, Growth, bush_flows, grow, load, room_for, shortest_bushes
from .delay_functions import delay_table, time_and_slope, times_and_slopes, vdf_code
from .shortest_paths import MOST_WAVES, Graph, Routing, routings_of, same_ways

# Columns of the table of arcs that `shift` keeps up to date, side by side for the cache's sake.
LOAD, TIME, SLOPE, DRIFT = range(4)
# A time follows its tangent until the load has drifted by this share, which saves most powers.
MAX_DRIFT = 0.003

MAX_SWEEPS = 100
MAX_PASSES = 30  # of shifts alone, after each sweep
# Where routes tie and none is congested, any split is an equilibrium. So that one is singled out,
# the load of an average link adds this share to its free-flow time.
TIE_BREAK = 1e-4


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
    """Return the pairs between which flow can shift. For each arc into a node but the last, one
    segment is the busiest way back from that arc, and the other the way back by last arcs, which
    `grow` has made the shortest.
    """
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
    """Shift flow by one Newton step within each pair whose costs differ by more than `slack`.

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


@dataclass(frozen=True)
class Equilibrium:
    """A demand at user equilibrium, with the bushes from which another equilibrium can start."""

    demand: Array  # by cell
    routings: list[Routing]
    bushes: list[list[Bushes]]  # for each routing and batch of origins
    load: Array  # periods x arcs: PCE, without the preload
    times: Array  # likewise
    slopes: Array  # of the times, by load
    gap: float
    target_gap: float
    sweeps: int
    seconds: float

    def as_start_for(self, model: Model) -> "Equilibrium | None":
        """Return it as a start for another model, unless that has other arcs, or opens them to
        other classes."""
        routings = routings_of(model)
        if len(routings) == len(self.routings) and all(map(same_ways, routings, self.routings)):
            return replace(self, routings=routings)
        return None


def usual_gap(model: Model) -> float:
    """Return the relative gap to which this model is equilibrated.

    What is left of the gap makes the matrix depend on the numbering of zones and links. So it is
    tight, but wider on large models, where each digit doubles the time.
    """
    size = len(model.network.zones) * model.network.nodes
    return float(np.clip(2e-7 * (size / 1e6) ** 2, 1e-8, 2e-5))


@stage("paths")
def equilibrate(
    model: Model,
    cells: Cells,
    demand: Array,
    start: Equilibrium | None = None,
    gap: float | None = None,
    tie_break: float = TIE_BREAK,
    stiffness: Array | None = None,
) -> Equilibrium:
    """Assign the demand of each period to a relative gap of at most `gap`, or else that of `start`.

    `stiffness` holds the loads near those of `start`. By period and arc, it is the share of the
    free-flow time that each PCE more adds.
    """
    began = time.perf_counter()
    gap = gap or (start.target_gap if start else usual_gap(model))
    routings = start.routings if start else routings_of(model)
    settled = []
    for period in range(len(model.by_period)):
        numbers = [number for number, routing in enumerate(routings) if routing.period == period]
        assignment = _Assignment(model, cells, demand, [routings[n] for n in numbers], tie_break)
        if start:
            if stiffness is not None:
                assignment.hold_near(start.load[period], stiffness[period])
            assignment.load_onto([start.bushes[number] for number in numbers])
        else:
            assignment.load_shortest_paths()
        settled.append(assignment.settle(gap))
    return Equilibrium(
        demand=demand,
        routings=routings,
        bushes=[of_routing for period in settled for of_routing in period.bushes],
        load=np.array([period.load for period in settled]),
        times=np.array([period.times for period in settled]),
        slopes=np.array([period.slopes for period in settled]),
        gap=max(period.gap for period in settled),
        target_gap=gap,
        sweeps=max(period.sweeps for period in settled),
        seconds=time.perf_counter() - began,
    )


class _Settled(NamedTuple):
    """The equilibrium of one period."""

    bushes: list[list[Bushes]]
    load: Array
    times: Array
    slopes: Array
    gap: float
    sweeps: int


@dataclass
class _Batch:
    """Some origins of one routing, which a thread works on together."""

    routing: Routing
    trips: Array  # the routing's whole matrix, in PCE
    origins: Array
    bushes: Bushes
    segments: Segments | None = None  # their flows are newer than the shares in `bushes`

    def load(self) -> Array:
        return load(self.routing.graph, self.bushes, self.trips)

    def update_shares(self) -> None:
        if self.segments is not None:
            update_shares(self.bushes, self.segments)
            self.segments = None

    def grow(self, times: Array) -> Growth:
        """Grow the bushes at these link times, and find the segments between which flow can
        shift."""
        graph = self.routing.graph
        cost = times + self.routing.fixed_cost
        self.update_shares()
        growth = grow(graph, cost, self.bushes, self.trips)
        self.bushes = growth.bushes
        self.segments = paired_segments(graph, self.bushes, self.trips)
        return growth


class _Assignment:
    """The bushes and the arcs' loads of one period, on their way to equilibrium."""

    def __init__(
        self, model: Model, cells: Cells, demand: Array, routings: list[Routing], tie_break: float
    ) -> None:
        period = routings[0].period
        self.network = model.by_period[period].network
        self.routings = routings
        self.trips = [routing.pce_matrix(model, cells, demand) for routing in routings]
        self.batches: list[_Batch] = []
        self.total_trips = sum(float(trips.sum()) for trips in self.trips)
        self.total_cost = 0.0
        of_period = cells.of_classes(model.classes_of(period))
        typical_load = max(
            cells.size[of_period] @ cells.cost[of_period] / self._free_flow_time(), 1e-300
        )
        self.growth: Array | float = tie_break / typical_load
        self.rebate: Array | float = 0.0  # the part of the times that `hold_near` takes off again
        self._set_load(self.network.preload)

    def _free_flow_time(self) -> float:
        """Return the sum of the free-flow times of all open arcs."""
        is_open = np.isfinite([routing.fixed_cost for routing in self.routings]).any(axis=0)
        return float(self.network.delay[is_open, 0].sum())

    def hold_near(self, load: Array, stiffness: Array) -> None:
        """Make the times grow more steeply about this load, while they stay as they were at it."""
        self.growth += stiffness
        self.rebate = stiffness * self.network.delay[:, 0] * (load + self.network.preload)
        self.routings = [
            replace(routing, fixed_cost=routing.fixed_cost - self.rebate)
            for routing in self.routings
        ]

    def load_onto(self, bushes: list[list[Bushes]]) -> None:
        """Start from the bushes of an earlier equilibrium, with their shares."""
        for routing, trips, parts in zip(self.routings, self.trips, bushes, strict=True):
            self.batches += [_Batch(routing, trips, part.origins, part) for part in parts]
        self._set_load(sum(in_parallel(_Batch.load, self.batches), self.network.preload))

    def load_shortest_paths(self) -> None:
        """Start from shortest paths. The origins are loaded in waves, each at the costs that the
        earlier waves have caused."""
        work = [
            (routing, trips, origins)
            for routing, trips in zip(self.routings, self.trips, strict=True)
            for origins in routing.batches
        ]

        def start(number: int) -> _Batch:
            routing, trips, origins = work[number]
            cost = self.state[:, TIME] + routing.fixed_cost
            return _Batch(routing, trips, origins, shortest_bushes(routing.graph, cost, origins))

        started: dict[int, _Batch] = {}
        for wave in _waves(len(work)):
            batches = in_parallel(start, wave)
            started.update(zip(wave, batches, strict=True))
            self._set_load(sum(in_parallel(_Batch.load, batches), self.state[:, LOAD]))
            heartbeat()
        self.batches = [started[number] for number in range(len(work))]

    def sweep(self, gap: float) -> float:
        """Grow each bush and shift flow within it. Returns the relative gap met on the way, which
        is to fall to `gap`."""
        total_cost = 0.0
        least_cost = 0.0
        self._set_load(self.state[:, LOAD])
        for wave in _waves(len(self.batches)):
            batches = [self.batches[number] for number in wave]
            times = self.state[:, TIME].copy()
            for growth in in_parallel(partial(_Batch.grow, times=times), batches):
                total_cost += growth.total_cost
                least_cost += growth.least_cost
            for batch in batches:
                self._shift(batch, slack=0.0)
            heartbeat()
        self.total_cost = total_cost
        reached = 1 - least_cost / total_cost if total_cost else 0.0
        self.rebalance(gap=max(reached / 20, gap / 4))
        return reached

    def rebalance(self, gap: float) -> None:
        """Shift flow between the known segments until they are within `gap` of each other."""
        mean_cost = self.total_cost / max(self.total_trips, 1e-300)
        for _ in range(MAX_PASSES):
            self._set_load(self.state[:, LOAD])
            excess = sum(self._shift(batch, slack=gap * mean_cost / 4) for batch in self.batches)
            if excess <= gap * self.total_cost:
                break

    def settle(self, gap: float) -> _Settled:
        """Sweep over the origins until the relative gap is at most `gap`."""
        reached = self.sweep(gap)
        sweeps = 1
        # The gap falls by about the same factor in each sweep.
        for on_the_way in with_progress(np.geomspace(max(reached, gap), gap, 11)[1:]):
            while reached > on_the_way and sweeps < MAX_SWEEPS:
                reached = self.sweep(gap)
                sweeps += 1

        in_parallel(_Batch.update_shares, self.batches)
        self._set_load(self.state[:, LOAD])
        total_load, times, slopes, _ = self.state.T.copy()
        return _Settled(
            bushes=[
                [batch.bushes for batch in self.batches if batch.routing is routing]
                for routing in self.routings
            ],
            load=np.maximum(total_load - self.network.preload, 0),
            times=times - self.rebate,
            slopes=slopes,
            gap=max(reached, 0.0),
            sweeps=sweeps,
        )

    def _set_load(self, pce: Array) -> None:
        pce = np.maximum(pce, 0)
        self.delay = delay_table(self.network, pce, self.growth)
        times, slopes = times_and_slopes(self.network, pce, self.delay)
        self.state = np.column_stack([pce, times, slopes, np.zeros(len(pce))])

    def _shift(self, batch: _Batch, slack: float) -> float:
        assert batch.segments is not None
        vdf = vdf_code(self.network)
        return shift(batch.segments, batch.routing.fixed_cost, vdf, self.delay, self.state, slack)


def _waves(batches: int) -> list[range]:
    """Return the groups of batches that grow at the same costs. Each takes batches from all over
    the list, and so from all over the network."""
    waves = int(np.clip(batches // 2, 1, MOST_WAVES))
    return [range(first, batches, waves) for first in range(waves)]
