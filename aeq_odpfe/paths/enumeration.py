"""The paper's section 4.1: every cycle-free path that costs about as much as the shortest.

A path costs the shortest one plus the reduced costs of its arcs, which are zero on the tree.
So we walk back from the destination along the tree, and queue each sidetrack that fits the
budget. Taking the cheapest sidetrack next yields the paths in order of cost.
"""

from functools import partial

import numpy as np

from ..core.arrays import Array
from ..core.cells import Cells
from ..core.errors import refusal
from ..core.kernels import kernel
from ..core.network import Model
from ..core.runtime import in_parallel
from ..equilibrium.bushes import room_for
from ..equilibrium.routing import Routing, routings_of
from ..equilibrium.shortest_paths import Graph, heap_pop, heap_push, shortest_tree
from .pathset import PathBlock, Paths, arc_type, in_cell_order

ROUNDING = 1e-12  # relative: sums of the same costs in another order still count as equal
NO_STEP = -1


def cost_identical_paths(
    model: Model, cells: Cells, times: Array, tolerance: float, most_paths: int, most_arcs: int
) -> tuple[list[PathBlock], int]:
    """The paths, cheapest first, and the number of cells that have more than `most_paths`."""
    no_arcs: Array = np.empty(0, arc_type(model.network))
    room = np.array([most_arcs])  # shared by the threads: roughly right is enough

    def search(routing: Routing, user_class: int, origins: Array) -> tuple[PathBlock, int]:
        of_batch = cells.from_origins(user_class, origins)
        paths, capped = _enumerate(
            graph=routing.graph,
            cost=times + routing.fixed_cost,
            origins=cells.origin[of_batch],
            destinations=cells.destination[of_batch],
            tolerance=tolerance,
            most_paths=most_paths,
            arcs=no_arcs,
            room=room,
        )
        return PathBlock(user_class=user_class, cells=of_batch, paths=paths), capped

    searches = [
        result
        for routing in routings_of(model)
        for user_class in routing.classes
        for result in in_parallel(partial(search, routing, user_class), routing.batches)
    ]
    if room[0] < 0:
        raise refusal(
            "too_many_paths",
            f"A tolerance of {tolerance:g} gives paths with more than {most_arcs:,} links in all, "
            "too many for the memory. Lower --tolerance or --max-paths.",
        )
    blocks = in_cell_order([block for block, _ in searches])
    return blocks, sum(capped for _, capped in searches)


@kernel
def _reduced_costs(graph: Graph, cost: Array, least_cost: Array, origin: int) -> Array:
    """By arc. It is infinite for those that no path from this origin can take."""
    reduced = np.full(len(cost), np.inf)
    for arc in range(len(cost)):
        tail = graph.tail[arc]
        if least_cost[tail] + cost[arc] < np.inf and (tail >= graph.blocked or tail == origin):
            reduced[arc] = least_cost[tail] + cost[arc] - least_cost[graph.head[arc]]
    return reduced


@kernel
def _has_way_back(
    graph: Graph, reduced: Array, budget: float, is_taken: Array, start: int, origin: int
) -> bool:
    """Spares us the countless dead ends in a cluster of zero-cost arcs that has one exit."""
    seen = {np.int64(start)}
    stack = [np.int64(start)]
    while stack:
        node = stack.pop()
        for arc in graph.arcs_in[graph.first_in[node] : graph.first_in[node + 1]]:
            before = np.int64(graph.tail[arc])
            if reduced[arc] <= budget and not is_taken[before] and before not in seen:
                if before == origin:
                    return True
                seen.add(before)
                stack.append(before)
    return False


@kernel
def _enumerate(
    graph: Graph,
    cost: Array,
    origins: Array,
    destinations: Array,
    tolerance: float,
    most_paths: int,
    arcs: Array,
    room: Array,
) -> tuple[Paths, int]:
    """For cells sorted by origin. `arcs` gives the type of the result, and `room` holds the number
    of arcs that may still be stored."""
    tail = graph.tail.astype(np.int64)
    first_in = graph.first_in
    first_path = np.zeros(len(origins) + 1, np.int64)
    first_arc = np.zeros(1, np.int64)
    # Partial paths form a tree of steps: step s takes step_arc[s] and leads on to step_next[s].
    step_arc = np.empty(64, np.int64)
    step_next = np.empty(64, np.int64)
    keys = np.empty(64)  # a heap of sidetracks, by the reduced cost so far
    items = np.empty(64, np.int64)
    is_taken = np.zeros(len(first_in), np.bool_)  # the nodes of the path that is being built
    trail = np.empty(len(first_in), np.int64)  # its arcs, from the destination backwards
    paths = 0
    capped = 0
    for cell in range(len(origins)):
        origin = origins[cell]
        destination = destinations[cell]
        if cell == 0 or origin != origins[cell - 1]:
            least_cost, tree_arc, _ = shortest_tree(graph, cost, origin)
            reduced = _reduced_costs(graph, cost, least_cost, origin)
        budget = (tolerance + ROUNDING) * least_cost[destination]
        queued = heap_push(keys, items, 0, 0.0, NO_STEP)
        steps = 0
        while queued and room[0] >= 0:
            # Take up the cheapest sidetrack, with the steps that led to it.
            spent = keys[0]
            step = items[0]
            queued = heap_pop(keys, items, queued)
            node = destination if step == NO_STEP else tail[step_arc[step]]
            is_taken[destination] = True
            length = 0
            earlier = step
            while earlier != NO_STEP:
                is_taken[tail[step_arc[earlier]]] = True
                trail[length] = step_arc[earlier]
                length += 1
                earlier = step_next[earlier]
            trail[:length] = trail[:length][::-1].copy()

            ahead = node
            while ahead != origin and not is_taken[tail[tree_arc[ahead]]]:
                ahead = tail[tree_arc[ahead]]
            is_alive = ahead == origin or _has_way_back(
                graph, reduced, budget - spent, is_taken, node, origin
            )

            # Follow the tree to the origin, and queue the sidetracks on the way.
            while is_alive and node != origin:
                ways_in = graph.arcs_in[first_in[node] : first_in[node + 1]]
                needed = steps + len(ways_in) + 2
                if needed > len(keys):
                    step_arc = room_for(step_arc, needed)
                    step_next = room_for(step_next, needed)
                    keys = room_for(keys, needed)
                    items = room_for(items, needed)
                for arc in ways_in:
                    extra = spent + reduced[arc]
                    if arc != tree_arc[node] and extra <= budget and not is_taken[tail[arc]]:
                        step_arc[steps] = arc
                        step_next[steps] = step
                        queued = heap_push(keys, items, queued, extra, steps)
                        steps += 1
                arc = tree_arc[node]
                is_alive = not is_taken[tail[arc]]
                if is_alive:
                    step_arc[steps] = arc
                    step_next[steps] = step
                    step = steps
                    steps += 1
                    trail[length] = arc
                    length += 1
                    node = tail[arc]
                    is_taken[node] = True

            is_taken[destination] = False
            for walked in trail[:length]:
                is_taken[tail[walked]] = False
            if is_alive and paths - first_path[cell] == most_paths:
                capped += 1
                break
            if is_alive:
                start = first_arc[paths]
                arcs = room_for(arcs, start + length)
                arcs[start : start + length] = trail[:length]
                first_arc = room_for(first_arc, paths + 2)
                first_arc[paths + 1] = start + length
                paths += 1
                room[0] -= length
        first_path[cell + 1] = paths
    first_arc = first_arc[: paths + 1].copy()
    return Paths(first_path, first_arc, arcs[: first_arc[-1]].copy(), np.zeros(paths)), capped
