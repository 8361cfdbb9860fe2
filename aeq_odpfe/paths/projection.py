"""The kernels of gradient projection: add each cell's shortest path, then shift flow to it."""

from typing import NamedTuple

import numpy as np

from ..model import Array
from ..runtime import kernel
from .delay import time_and_slope
from .pathset import Paths, room_for
from .trees import Graph, shortest_tree

# Columns of the table of arcs that `shift` keeps up to date, side by side for the cache's sake.
LOAD, TIME, SLOPE, DRIFT = range(4)
# A time follows its tangent until the load has drifted by this share, which saves most powers.
MAX_DRIFT = 0.003


class Choices(NamedTuple):
    """The cells with several paths, and for those paths the arcs that not all of them share."""

    cells: Array
    first_arc: Array
    arcs: Array


@kernel
def add_shortest(
    graph: Graph, cost: Array, pairs: tuple[Array, Array], demand: Array, paths: Paths
) -> tuple[Paths, float, float]:
    """The used paths and the shortest; the cost above the shortest; and the cost in all."""
    tail, (origins, destinations) = graph[1], pairs
    most = len(paths.share) + len(origins)
    first_path, first_arc = np.zeros(len(origins) + 1, np.int64), np.zeros(most + 1, np.int64)
    arcs, share = np.empty(len(paths.arcs) * 5 // 4, paths.arcs.dtype), np.zeros(most)
    count = used = 0
    excess = total = 0.0
    for cell in range(len(origins)):
        origin, destination = origins[cell], destinations[cell]
        if cell == 0 or origin != origins[cell - 1]:
            reach, arc_in, _ = shortest_tree(graph, cost, origin)
        first, last = paths.first_path[cell], paths.first_path[cell + 1]
        wanted = used + paths.first_arc[last] - paths.first_arc[first] + len(reach)
        if wanted > len(arcs):
            arcs = room_for(arcs, wanted)
        best = np.inf
        for path in range(first, last):
            if paths.share[path] > 0 and demand[cell] > 0:
                spent = 0.0
                for arc in paths.arcs[paths.first_arc[path] : paths.first_arc[path + 1]]:
                    arcs[used] = arc
                    spent, used = spent + cost[arc], used + 1
                share[count], first_arc[count + 1] = paths.share[path], used
                excess += demand[cell] * share[count] * (spent - reach[destination])
                total += demand[cell] * share[count] * spent
                best, count = min(best, spent), count + 1
        if best > reach[destination] * (1 + 1e-11):
            node = destination
            while node != origin:
                arcs[used] = arc_in[node]
                node, used = tail[arc_in[node]], used + 1
            share[count], first_arc[count + 1] = best == np.inf, used
            count += 1
        first_path[cell + 1] = count
    new = Paths(first_path, first_arc[: count + 1].copy(), arcs[:used].copy(), share[:count].copy())
    return new, excess, total


@kernel
def choices_in(paths: Paths, arc_count: int) -> Choices:
    first_path, first_arc, arcs, share = paths
    cells = np.flatnonzero(np.diff(first_path) > 1)
    first, own = np.zeros(len(share) + 1, np.int64), np.empty_like(arcs)
    users, used = np.zeros(arc_count, np.int32), 0
    for cell in cells:
        a, b = first_path[cell], first_path[cell + 1]
        for arc in arcs[first_arc[a] : first_arc[b]]:
            users[arc] += 1
        first[a] = used
        for path in range(a, b):
            for arc in arcs[first_arc[path] : first_arc[path + 1]]:
                own[used] = arc
                used += users[arc] < b - a
            first[path + 1] = used
        for arc in arcs[first_arc[a] : first_arc[b]]:
            users[arc] = 0
    return Choices(cells, first, own[:used].copy())


@kernel
def shift(
    paths: Paths,
    choices: Choices,
    demand: Array,
    users: tuple[float, Array],
    network: tuple[int, Array],
    state: Array,
    slack: float,
) -> float:
    """One Newton step from each dearer path to its cell's cheapest, unless the two are within
    `slack` of each other. Returns the cost above the cheapest that it met."""
    (pce, fixed_cost), (vdf, delay), (cells, first, own) = users, network, choices
    share, side, excess = paths.share, np.zeros(len(state), np.int8), 0.0
    for cell in cells:
        a, b = paths.first_path[cell], paths.first_path[cell + 1]
        best, least, most = a, np.inf, -np.inf
        for path in range(a, b):
            cost = 0.0
            for arc in own[first[path] : first[path + 1]]:
                cost += state[arc, TIME] + fixed_cost[arc]
            if cost < least:
                best, least = path, cost
            if share[path] > 0:
                most = max(most, cost)
                excess += demand[cell] * share[path] * cost
        excess -= demand[cell] * least
        if most - least <= slack:
            continue
        for path in range(a, b):
            if path == best or share[path] == 0:
                continue
            both = (own[first[best] : first[best + 1]], own[first[path] : first[path + 1]])
            for arc in both[0]:
                side[arc] = 1
            for arc in both[1]:
                side[arc] -= 1
            saving = curvature = 0.0
            for arcs in both:
                for arc in arcs:
                    saving -= side[arc] * (state[arc, TIME] + fixed_cost[arc])
                    curvature += abs(side[arc]) * state[arc, SLOPE]
            trips = pce * demand[cell]
            moved = min(share[path], saving / (curvature * trips + 1e-300)) if saving > 0 else 0.0
            share[path] -= moved
            share[best] += moved
            for arcs in both:
                for arc in arcs:
                    change, side[arc] = side[arc] * moved * trips, 0
                    state[arc, LOAD] += change
                    state[arc, DRIFT] += change
                    state[arc, TIME] += change * state[arc, SLOPE]
                    if abs(state[arc, DRIFT]) > MAX_DRIFT * state[arc, LOAD]:
                        time, slope = time_and_slope(vdf, delay, arc, state[arc, LOAD])
                        state[arc, TIME], state[arc, SLOPE], state[arc, DRIFT] = time, slope, 0.0
    return excess
