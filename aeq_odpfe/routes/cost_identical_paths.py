"""The cost-identical paths at given costs, with shares that are unique and smooth.

An arc's reduced cost r is what it adds to the least cost of reaching its head. The arcs with r
below a tolerance ε hold the cost-identical paths. Each arc weighs (1 - r/ε)⁴, each path the
product of its arcs' weights, and a cell is split by its paths' weights, as in Dial's (1971)
loading. So a path fades in and out as costs change, and nothing depends on how ties were broken.
"""

from functools import partial

import numpy as np

from ..core.arrays import Array
from ..core.cells import Cells
from ..core.kernels import kernel
from ..core.runtime import in_parallel, stage
from .bushes import Bushes, room_for
from .equilibrium import Equilibrium
from .shortest_paths import Graph, Routing, shortest_tree_near

# ε, as a share of the mean trip cost. It lies well above the error of the equilibrium's costs.
TOLERANCE = 0.004
FADING = 4  # with a lower power, J would turn abruptly where a path comes in
LEAST_WEIGHT = 1e-6


@stage("paths")
def cost_identical_routes(cells: Cells, equilibrium: Equilibrium) -> list[list[Bushes]]:
    """Return the cost-identical paths of all cells as bushes, for each routing and batch of
    origins."""
    routes = []
    for routing, settled in zip(equilibrium.routings, equilibrium.bushes, strict=True):
        travels = np.zeros((cells.zones, cells.zones), bool)
        for user_class in routing.classes:
            of_class = cells.of_class(user_class)
            travels[cells.origin[of_class], cells.destination[of_class]] = True
        cost = equilibrium.times[routing.period] + routing.fixed_cost
        tolerance = _tolerances(routing, cost, TOLERANCE * cells.mean_cost)
        search = partial(_search, routing.graph, cost, tolerance, travels)
        routes.append(in_parallel(search, settled))
    return routes


def _tolerances(routing: Routing, cost: Array, usual: float) -> Array:
    """Return each arc's tolerance ε. It is lowered on cheap arcs, since no cycle can be closed if
    its arcs' tolerances add up to no more than their costs.

    A turn may cost nothing, so the links into it lend it some of their cost: nearly all, if a link
    is the only way to its head and so never competes, and else half.
    """
    graph = routing.graph
    room = np.minimum(cost, 1e300)
    if routing.is_turn.any():
        lends = ~routing.is_turn & np.isin(graph.head, graph.tail[routing.is_turn])
        lent = room * lends * np.where(np.diff(graph.first_in)[graph.head] == 1, 0.99, 0.5)
        least_lent = np.full(len(graph.first_in), np.inf)
        np.minimum.at(least_lent, graph.head[lends], lent[lends])
        room = np.where(routing.is_turn, room + least_lent[graph.tail], room - lent)
    return np.where(graph.head < graph.blocked, usual, np.minimum(usual, room))


@kernel
def _search(graph: Graph, cost: Array, tolerance: Array, travels: Array, settled: Bushes) -> Bushes:
    """Return the bushes of the cost-identical paths from the origins of `settled`. Those are an
    equilibrium's bushes, and only speed the search.

    `travels` marks the pairs of zones that need paths.
    """
    tail = graph.tail
    first_in = graph.first_in
    arcs_in = graph.arcs_in
    nodes = len(first_in) - 1
    first = np.zeros(len(settled.origins) + 1, np.int64)
    arcs = np.empty(len(settled.arcs) // 2, np.uint32)
    share = np.empty(len(arcs))
    arc_weight = np.empty(len(tail))
    waiting = np.empty(len(tail) + 1, np.uint32)
    size = 0
    for i, origin in enumerate(settled.origins):
        bush = settled.arcs[settled.first[i] : settled.first[i + 1]]
        least_cost, _ = shortest_tree_near(graph, cost, origin, bush)
        arcs = room_for(arcs, size + len(tail))
        share = room_for(share, size + len(tail))
        # The summed weight of the paths to each node: 0 until it is met, then -1 until written.
        node_weight = np.zeros(nodes)
        node_weight[origin] = 1.0
        for destination in np.flatnonzero(travels[origin]):
            waiting[0] = destination
            depth = 1
            while depth:
                node = waiting[depth - 1]
                if node_weight[node] == 0:
                    node_weight[node] = -1.0
                    for k in range(first_in[node], first_in[node + 1]):
                        arc = arcs_in[k]
                        arc_weight[k] = 0.0
                        if tail[arc] < graph.blocked and tail[arc] != origin:
                            continue
                        reduced = least_cost[tail[arc]] + cost[arc] - least_cost[node]
                        limit = tolerance[arc]
                        if reduced < limit * (1 - LEAST_WEIGHT ** (1 / FADING)):
                            arc_weight[k] = (1 - reduced / limit) ** FADING
                            if node_weight[tail[arc]] == 0:
                                waiting[depth] = tail[arc]
                                depth += 1
                    continue
                depth -= 1
                if node_weight[node] > 0:
                    continue
                start = size
                total = 0.0
                for k in range(first_in[node], first_in[node + 1]):
                    if arc_weight[k] > 0:
                        arcs[size] = arcs_in[k]
                        share[size] = arc_weight[k] * node_weight[tail[arcs_in[k]]]
                        total += share[size]
                        size += 1
                for place in range(start, size):
                    share[place] /= total
                node_weight[node] = total
        first[i + 1] = size
    return Bushes(settled.origins, first, arcs[:size].copy(), share[:size].copy())


def count_paths(cells: Cells, equilibrium: Equilibrium, routes: list[list[Bushes]]) -> float:
    """Return the number of cost-identical paths of all cells, which is that of Δ's columns."""
    total = 0.0
    for routing, bushes in zip(equilibrium.routings, routes, strict=True):
        by_pair = np.vstack(in_parallel(partial(_count, routing.graph, cells.zones), bushes))
        for user_class in routing.classes:
            of_class = cells.of_class(user_class)
            total += by_pair[cells.origin[of_class], cells.destination[of_class]].sum()
    return total


@kernel
def _count(graph: Graph, zones: int, bushes: Bushes) -> Array:
    """Return the number of paths in these bushes from each origin to each zone."""
    by_pair = np.empty((len(bushes.origins), zones))
    for i, origin in enumerate(bushes.origins):
        paths_to = np.zeros(len(graph.first_out))
        paths_to[origin] = 1
        for arc in bushes.arcs[bushes.first[i] : bushes.first[i + 1]]:
            paths_to[graph.head[arc]] += paths_to[graph.tail[arc]]
        for zone in range(zones):
            by_pair[i, zone] = paths_to[zone]
    return by_pair
