"""The paper's section 4.1: every cycle-free path that costs about as much as the shortest.

A path costs the shortest one plus the reduced costs of its arcs, which are zero on the tree.
So we walk back from the destination along the tree, and queue each sidetrack that fits the
budget. Taking the cheapest sidetrack next yields the paths in order of cost.
"""

import numpy as np

from ..errors import InputError
from ..model import Array, Cells, Model
from ..runtime import in_parallel, kernel
from .bushes import room_for
from .pathset import Block, Paths, arc_type
from .routing import routings_of
from .trees import Graph, heap_pop, heap_push, shortest_tree

ROUNDING = 1e-12  # relative: sums of the same costs in another order still count as equal


def cost_identical_paths(
    model: Model, cells: Cells, times: Array, tolerance: float, cap: int, most_arcs: int
) -> tuple[list[Block], int]:
    """The paths, cheapest first, and the number of cells that have more than `cap` of them."""
    work = [
        (user_class, routing, cells.from_origins(user_class, origins))
        for routing in routings_of(model)
        for user_class in routing.classes
        for origins in routing.batches
    ]
    work = sorted(
        (item for item in work if item[2].stop > item[2].start), key=lambda item: item[2].start
    )
    no_arcs: Array = np.empty(0, arc_type(model.network))
    room = np.array([most_arcs])  # shared by the threads: roughly right is enough

    def search(number: int) -> tuple[Block, int]:
        user_class, routing, own = work[number]
        pairs = cells.origin[own], cells.destination[own]
        cost = times + routing.fixed_cost
        paths, capped = _enumerate(routing.graph, cost, pairs, tolerance, cap, no_arcs, room)
        return Block(user_class=user_class, cells=own, paths=paths), capped

    found = in_parallel(search, range(len(work)))
    if room[0] < 0:
        raise InputError(
            f"A tolerance of {tolerance:g} gives paths with more than {most_arcs:,} links in all, "
            "too many for the memory. Lower --tolerance or --max-paths."
        )
    return [block for block, _ in found], sum(capped for _, capped in found)


@kernel
def _detours(graph: Graph, cost: Array, reach: Array, origin: int) -> Array:
    """Each arc's reduced cost."""
    tail, head, blocked = graph.tail, graph.head, graph.blocked
    detour = np.full(len(cost), np.inf)
    for arc in range(len(cost)):
        if reach[tail[arc]] + cost[arc] < np.inf and (tail[arc] >= blocked or tail[arc] == origin):
            detour[arc] = reach[tail[arc]] + cost[arc] - reach[head[arc]]
    return detour


@kernel
def _has_way_back(
    tail: Array,
    into: tuple[Array, Array],
    detour: Array,
    budget: float,
    taken: Array,
    ends: tuple[int, int],
) -> bool:
    """Spares us the countless dead ends in a cluster of zero-cost arcs that has one exit."""
    (first_in, arcs_in), (start, origin) = into, ends
    seen, stack = {start}, [start]
    while stack:
        node = stack.pop()
        for arc in arcs_in[first_in[node] : first_in[node + 1]]:
            before = int(tail[arc])
            if detour[arc] <= budget and not taken[before] and before not in seen:
                if before == origin:
                    return True
                seen.add(before)
                stack.append(before)
    return False


@kernel
def _enumerate(
    graph: Graph,
    cost: Array,
    pairs: tuple[Array, Array],
    tolerance: float,
    cap: int,
    arcs: Array,
    room: Array,
) -> tuple[Paths, int]:
    tail, into = graph.tail.astype(np.int32), (graph.first_in, graph.arcs_in.astype(np.int32))
    (first_in, arcs_in), (origins, destinations) = into, pairs
    first_path, first_arc = np.zeros(len(origins) + 1, np.int64), np.zeros(1, np.int64)
    # Partial paths form a tree of steps: step s takes step_arc[s] and leads on to step_next[s].
    step_arc, step_next = np.empty(64, np.int32), np.empty(64, np.int32)
    keys, items = np.empty(64), np.empty(64, np.int32)
    taken, trail = np.zeros(len(first_in), np.bool_), np.empty(len(first_in), np.int32)
    paths = used = capped = 0
    for cell in range(len(origins)):
        origin, destination = origins[cell], destinations[cell]
        if cell == 0 or origin != origins[cell - 1]:
            reach, tree_arc, _ = shortest_tree(graph, cost, origin)
            arc_in = tree_arc.astype(np.int32)
            detour = _detours(graph, cost, reach, origin)
        budget = (tolerance + ROUNDING) * reach[destination]
        size, steps = heap_push(keys, items, 0, 0.0, -1), 0
        while size and room[0] >= 0:
            spent, step = keys[0], items[0]
            size = heap_pop(keys, items, size)
            node = int(destination if step < 0 else tail[step_arc[step]])
            length, at = 0, step
            taken[destination] = True
            while at >= 0:
                taken[tail[step_arc[at]]], trail[length] = True, step_arc[at]
                length, at = length + 1, step_next[at]
            trail[:length] = trail[:length][::-1].copy()

            ahead = node
            while ahead != origin and not taken[tail[arc_in[ahead]]]:
                ahead = tail[arc_in[ahead]]
            alive = ahead == origin or _has_way_back(
                tail, into, detour, budget - spent, taken, (node, origin)
            )
            while alive and node != origin:
                ways = arcs_in[first_in[node] : first_in[node + 1]]
                if steps + len(ways) + 2 > len(keys):
                    wanted = steps + len(ways) + 2
                    step_arc, step_next = room_for(step_arc, wanted), room_for(step_next, wanted)
                    keys, items = room_for(keys, wanted), room_for(items, wanted)
                for arc in ways:
                    extra = spent + detour[arc]
                    if arc != arc_in[node] and extra <= budget and not taken[tail[arc]]:
                        step_arc[steps], step_next[steps] = arc, step
                        size, steps = heap_push(keys, items, size, extra, steps), steps + 1
                arc = arc_in[node]
                alive = not taken[tail[arc]]
                if alive:
                    step_arc[steps], step_next[steps], trail[length] = arc, step, arc
                    step, steps, length, node = steps, steps + 1, length + 1, tail[arc]
                    taken[node] = True

            taken[destination] = False
            for arc in trail[:length]:
                taken[tail[arc]] = False
            if alive and paths - first_path[cell] == cap:
                capped += 1
                break
            if alive:
                arcs, first_arc = room_for(arcs, used + length), room_for(first_arc, paths + 2)
                arcs[used : used + length] = trail[:length]
                used, paths = used + length, paths + 1
                first_arc[paths] = used
                room[0] -= length
        first_path[cell + 1] = paths
    found = Paths(first_path, first_arc[: paths + 1].copy(), arcs[:used].copy(), np.zeros(paths))
    return found, capped
