"""An equilibrium's flows as a list of paths, for those who ask for one.

Path flows are not unique. These are few: about one for each cell, and one more for each place
where an origin's traffic merges.
"""

import numpy as np

from ..core.arrays import Array
from ..core.cells import Cells
from ..core.kernels import kernel
from ..core.network import Model
from ..core.runtime import in_parallel
from .bushes import Bushes, bush_flows, room_for
from .delta_and_m import PathBlock, Paths, arc_type, in_cell_order
from .equilibrium import Equilibrium
from .shortest_paths import Graph

ROUNDING = 1e-9  # of a cell


def equilibrium_paths(
    model: Model, cells: Cells, equilibrium: Equilibrium, routes: list[list[Bushes]] | None = None
) -> list[PathBlock]:
    """Return a few paths that carry the equilibrium's flows, with at least one for every cell. If
    `routes` are given, return all of their paths in their own shares, which are many more."""
    work = [
        (user_class, routing.graph, batch)
        for routing, bushes in zip(equilibrium.routings, routes or equilibrium.bushes, strict=True)
        for user_class in routing.classes
        for batch in bushes
    ]
    no_arcs: Array = np.empty(0, arc_type(model.network))

    def list_paths(number: int) -> PathBlock:
        user_class, graph, bushes = work[number]
        of_batch = cells.from_origins(user_class, bushes.origins)
        paths = (_every_path if routes else _peel)(
            graph=graph,
            bushes=bushes,
            origins=cells.origin[of_batch],
            destinations=cells.destination[of_batch],
            demand=equilibrium.demand[of_batch],
            arcs=no_arcs,
        )
        return PathBlock(user_class=user_class, cells=of_batch, paths=paths)

    return in_cell_order(in_parallel(list_paths, range(len(work))))


@kernel
def _peel(
    graph: Graph, bushes: Bushes, origins: Array, destinations: Array, demand: Array, arcs: Array
) -> Paths:
    """Peel paths off the bushes' flows. Each cell goes back from its destination along the arcs
    with the most flow left, and takes what they can give, until all its trips have a path. `arcs`
    gives the type of the result.
    """
    tail = graph.tail
    head = graph.head
    nodes = len(graph.first_out) - 1
    first_path = np.zeros(len(demand) + 1, np.int64)
    first_arc = np.zeros(1, np.int64)
    share = np.empty(0)
    flow_left = np.empty(len(tail))
    first_in = np.empty(nodes, np.int64)  # places in the bush
    trail = np.empty(nodes, np.int64)
    paths = 0
    cell = 0
    for i, origin in enumerate(bushes.origins):
        in_bush = slice(bushes.first[i], bushes.first[i + 1])
        bush = bushes.arcs[in_bush]
        end = cell
        trips = np.zeros(nodes)
        while end < len(origins) and origins[end] == origin:
            trips[destinations[end]] = demand[end]
            end += 1
        bush_flows(graph, bush, bushes.share[in_bush], trips, flow_left)
        for place in range(len(bush) - 1, -1, -1):
            first_in[head[bush[place]]] = place

        while cell < end:
            share_left = 1.0
            while share_left > 0:
                length = 0
                available = np.inf
                node = np.int64(destinations[cell])
                while node != origin:
                    best = first_in[node]
                    place = best + 1
                    while place < len(bush) and head[bush[place]] == node:
                        if flow_left[place] > flow_left[best]:
                            best = place
                        place += 1
                    available = min(available, flow_left[best])
                    trail[length] = best
                    length += 1
                    node = np.int64(tail[bush[best]])
                taken = available / max(demand[cell], 1e-300)
                if not ROUNDING < taken < share_left - ROUNDING:
                    taken = share_left
                share_left -= taken

                arcs = room_for(arcs, first_arc[paths] + length)
                first_arc = room_for(first_arc, paths + 2)
                share = room_for(share, paths + 1)
                for k in range(length):
                    arcs[first_arc[paths] + k] = bush[trail[k]]
                    flow_left[trail[k]] -= taken * demand[cell]
                share[paths] = taken
                first_arc[paths + 1] = first_arc[paths] + length
                paths += 1
            cell += 1
            first_path[cell] = paths
    used = first_arc[paths]
    return Paths(
        first_path, first_arc[: paths + 1].copy(), arcs[:used].copy(), share[:paths].copy()
    )


@kernel
def _every_path(
    graph: Graph, bushes: Bushes, origins: Array, destinations: Array, demand: Array, arcs: Array
) -> Paths:
    """List every path of the bushes, by a search in depth back from each cell's destination. The
    arguments are those of `_peel`."""
    nodes = len(graph.first_out) - 1
    first_path = np.zeros(len(demand) + 1, np.int64)
    first_arc = np.zeros(1, np.int64)
    share = np.empty(0)
    first_in = np.empty(nodes, np.int64)  # places in the bush
    trail = np.empty(nodes, np.int64)
    paths = 0
    cell = 0
    for i, origin in enumerate(bushes.origins):
        for place in range(bushes.first[i + 1] - 1, bushes.first[i] - 1, -1):
            first_in[graph.head[bushes.arcs[place]]] = place
        while cell < len(origins) and origins[cell] == origin:
            trail[0] = first_in[destinations[cell]]
            length = 1
            while length > 0:
                node = graph.tail[bushes.arcs[trail[length - 1]]]
                while node != origin:
                    trail[length] = first_in[node]
                    node = graph.tail[bushes.arcs[trail[length]]]
                    length += 1
                arcs = room_for(arcs, first_arc[paths] + length)
                first_arc = room_for(first_arc, paths + 2)
                share = room_for(share, paths + 1)
                share[paths] = 1.0
                for k in range(length):
                    arcs[first_arc[paths] + k] = bushes.arcs[trail[k]]
                    share[paths] *= bushes.share[trail[k]]
                first_arc[paths + 1] = first_arc[paths] + length
                paths += 1
                length = _next_trail(graph, bushes.arcs[: bushes.first[i + 1]], trail, length)
            cell += 1
            first_path[cell] = paths
    used = first_arc[paths]
    return Paths(
        first_path, first_arc[: paths + 1].copy(), arcs[:used].copy(), share[:paths].copy()
    )


@kernel
def _next_trail(graph: Graph, arcs: Array, trail: Array, length: int) -> int:
    """Go back to the last place that has another way in, and take that. Returns the new length."""
    for last in range(length - 1, -1, -1):
        other = trail[last] + 1
        if other < len(arcs) and graph.head[arcs[other]] == graph.head[arcs[trail[last]]]:
            trail[last] = other
            return last + 1
    return 0
