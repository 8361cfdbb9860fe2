"""The paper's Δ and M, for a list of all the cost-identical paths.

Δ is observations x paths, and says what a trip on each path adds to each observation. M is cells x
paths, and says which cell each path serves. `path_incidence` gives the one, and `cell_of_paths` the
other.

`cost_identical_paths` lists every cycle-free path that costs about as much as the shortest, as in
the paper's section 4.1. A path costs the shortest one plus the reduced costs of its arcs, which are
zero on the tree. So we walk back from the destination along the tree, and queue each sidetrack that
fits the budget. Taking the cheapest sidetrack next yields the paths in order of cost.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, vstack

from ..core.arrays import Array
from ..core.cells import Cells
from ..core.errors import refusal
from ..core.kernels import kernel
from ..core.network import Model, Network
from ..core.observations import Observations
from ..core.runtime import in_parallel
from ..core.turns import NO_ARC, is_match
from .bushes import room_for
from .shortest_paths import Graph, Routing, heap_pop, heap_push, routings_of, shortest_tree

ROUNDING = 1e-12  # relative: sums of the same costs in another order still count as equal
NO_STEP = -1


class Paths(NamedTuple):
    """A list of paths by cell. Cell c has the paths from first_path[c] up to first_path[c + 1].
    Path p has the arcs from first_arc[p] up to first_arc[p + 1], from its destination backwards,
    and carries share[p] of its cell's trips.
    """

    first_path: Array
    first_arc: Array
    arcs: Array
    share: Array


@dataclass(frozen=True)
class PathBlock:
    """The paths of one class from a batch of origins."""

    user_class: int
    cells: slice
    paths: Paths

    def incidence(self, arcs: int) -> csr_array:
        """Return which arcs each path takes, as paths x arcs."""
        paths = self.paths
        columns = paths.arcs.astype(np.int32)
        first = paths.first_arc.astype(np.int32)
        return csr_array((np.ones(len(columns)), columns, first), shape=(len(paths.share), arcs))


def arc_type(network: Network) -> type:
    """Return the smallest type that holds an arc's number, since the arcs are most of the paths'
    memory."""
    return np.uint16 if network.arcs < 2**16 else np.int32


def in_cell_order(blocks: list[PathBlock]) -> list[PathBlock]:
    """Return the blocks in the order of their cells, without those that have none."""
    filled = [block for block in blocks if block.cells.stop > block.cells.start]
    return sorted(filled, key=lambda block: block.cells.start)


def cell_of_paths(blocks: list[PathBlock]) -> Array:
    """Return M, in the form of the cell that each path serves."""
    paths_in_cell = np.concatenate([np.diff(block.paths.first_path) for block in blocks])
    return np.repeat(np.arange(len(paths_in_cell), dtype=np.int32), paths_in_cell)


def shares_of(blocks: list[PathBlock]) -> Array:
    """Return each path's share of its cell's trips."""
    return np.concatenate([block.paths.share for block in blocks])


def with_shares(blocks: list[PathBlock], shares: Array) -> list[PathBlock]:
    """Return the same paths with other shares of their cells' trips."""
    cuts = np.cumsum([len(block.paths.share) for block in blocks])[:-1]
    return [
        replace(block, paths=block.paths._replace(share=part.copy()))
        for block, part in zip(blocks, np.split(shares, cuts), strict=True)
    ]


@kernel
def is_among(paths: Paths, others: Paths) -> Array:
    """Return for each of `paths` whether `others` has it too. Both lists are of the same cells."""
    is_shared = np.zeros(len(paths.share), np.bool_)
    for cell in range(len(paths.first_path) - 1):
        for path in range(paths.first_path[cell], paths.first_path[cell + 1]):
            arcs = paths.arcs[paths.first_arc[path] : paths.first_arc[path + 1]]
            for other in range(others.first_path[cell], others.first_path[cell + 1]):
                theirs = others.arcs[others.first_arc[other] : others.first_arc[other + 1]]
                if np.array_equal(arcs, theirs):
                    is_shared[path] = True
                    break
    return is_shared


def union(block: PathBlock, other: PathBlock) -> PathBlock:
    """Return the paths that either block has, each once and without flow."""
    given = block.paths
    added = other.paths
    # All paths, end to end, and those of them that are kept.
    cell = np.r_[cell_of_paths([block]), cell_of_paths([other])]
    start = np.r_[given.first_arc[:-1], added.first_arc[:-1] + len(given.arcs)]
    length = np.r_[np.diff(given.first_arc), np.diff(added.first_arc)]
    kept = np.flatnonzero(np.r_[np.ones(len(given.share), bool), ~is_among(added, given)])
    kept = kept[np.argsort(cell[kept], kind="stable")]

    first_arc = np.r_[0, np.cumsum(length[kept])]
    shift = np.repeat(start[kept] - first_arc[:-1], length[kept])
    paths = Paths(
        first_path=np.searchsorted(cell[kept], np.arange(len(given.first_path))),
        first_arc=first_arc,
        arcs=np.r_[given.arcs, added.arcs][np.arange(first_arc[-1]) + shift],
        share=np.zeros(len(kept)),
    )
    return replace(block, paths=paths)


def path_incidence(observed: Observations, blocks: list[PathBlock]) -> csr_array:
    """Return Δᵀ, which is paths x observations: what a trip on each path adds to each
    observation."""
    arcs = observed.on_arcs[0].shape[1]
    columns = [csr_array(rows.T) for rows in observed.on_arcs]
    on_cells = observed.on_cells.T.tocsr()

    def of_block(block: PathBlock) -> csr_array:
        rows = block.incidence(arcs) @ columns[block.user_class]
        if len(observed.turns):
            rows += _turns_of(observed, block) @ observed.on_turns[block.user_class].T
        if on_cells.nnz:
            cells = np.arange(block.cells.start, block.cells.stop)
            rows += on_cells[np.repeat(cells, np.diff(block.paths.first_path))]
        return _with_short_indices(rows)

    return vstack(in_parallel(of_block, blocks), format="csr")


def _turns_of(observed: Observations, block: PathBlock) -> csr_array:
    """Return which observed turns each path makes, as paths x turns."""
    paths = block.paths
    arcs_out = observed.turns[:, -1]
    ends_turn = np.zeros(observed.on_arcs[0].shape[1], bool)
    ends_turn[arcs_out] = True
    places = np.flatnonzero(ends_turn[paths.arcs])
    pairs = pd.DataFrame({"place": places, "arc": paths.arcs[places]}).merge(
        pd.DataFrame({"turn": range(len(arcs_out)), "arc": arcs_out})
    )
    place = pairs["place"].to_numpy()
    turn = pairs["turn"].to_numpy()
    path = np.searchsorted(paths.first_arc, place, side="right") - 1
    is_made = np.ones(len(place), bool)
    for back in range(1, observed.turns.shape[1]):  # paths are stored backwards
        wanted = observed.turns[turn, -1 - back]
        is_on_path = place + back < paths.first_arc[path + 1]
        earlier = paths.arcs.take(place + back, mode="clip")
        is_made &= (wanted == NO_ARC) | (is_on_path & (earlier == wanted))
    if (is_later := is_match(observed.turns)[turn]).any():
        firsts = np.flatnonzero(np.isin(paths.arcs, observed.turns[:, -3]))
        of_path = np.searchsorted(paths.first_arc, firsts, side="right") - 1
        place_of = pd.Series(firsts, [of_path, paths.arcs[firsts]]).groupby(level=[0, 1]).max()
        wanted = pd.MultiIndex.from_arrays([path, observed.turns[turn, -3]])
        is_made = np.where(is_later, place_of.reindex(wanted).to_numpy() > place, is_made)
    shape = len(paths.share), len(observed.turns)
    return csr_array((np.ones(is_made.sum()), (path[is_made], turn[is_made])), shape)


def _with_short_indices(matrix: csr_array) -> csr_array:
    """Return the matrix with indices of 32 bits, which SciPy then keeps."""
    indices = matrix.indices.astype(np.int32, copy=False)
    first = matrix.indptr.astype(np.int32, copy=False)
    return csr_array((matrix.data, indices, first), shape=matrix.shape)


def cost_identical_paths(
    model: Model, cells: Cells, times: Array, tolerance: float, most_paths: int, most_arcs: int
) -> tuple[list[PathBlock], int]:
    """List each cell's paths that cost at most the share `tolerance` more than its shortest, the
    cheapest first. Also return the number of cells that have more than `most_paths`."""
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
    """Return what each arc adds to the least cost of reaching its head. That is infinite for the
    arcs that no path from this origin can take."""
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
    """Return whether a path within the budget can still reach the origin from `start`. Asking first
    spares the countless dead ends in a cluster of zero-cost arcs that has one exit."""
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
    """List the paths of cells that are sorted by origin, and count the cells that have too many.
    `arcs` gives the type of the result, and `room` holds the number of arcs that may still be
    stored.
    """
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
