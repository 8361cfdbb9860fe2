"""What the trips of each cell pass, held as a tree so that no cell's row has to be stored.

A row gives, for each column (a count, say), what one trip adds to it. Paths from one origin share
their beginnings, so rows differ little from one another. Each node of the tree holds one such
difference, a step, and the row of a node is the sum of the steps from the root down to it.

There are two kinds of step: a counted arc adds its own columns, and where two ways meet, their
rows are averaged by the ways' shares.
"""

from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.kernels import kernel
from ..core.linear_algebra import SparseRows
from ..core.turns import turning_shares
from .bushes import Bushes, bush_flows, room_for
from .shortest_paths import Graph

ROUNDING = 1e-7  # of a trip: what is left where two ways pass the same arcs


class Sites(NamedTuple):
    """What a trip adds to each column when it takes an arc or makes a turn."""

    columns: int
    on_arcs: SparseRows
    on_turns: SparseRows  # sorted by the arc out
    first_turn: Array  # the turns into arc b run from first_turn[b] up to first_turn[b + 1]
    turns: Array  # as `core/turns.py` describes them


class Passages(NamedTuple):
    """The tree of steps for a batch of origins. Node 0 is its root, and each node comes after its
    parent."""

    parent: Array
    steps: SparseRows
    # The sum of flow x (row - mean row)(row - mean row)ᵀ over all paths is that of
    # scatter x step stepᵀ over the nodes.
    scatter: Array
    of_pair: Array  # the node of each origin and zone


class TurnChoices(NamedTuple):
    """How a change of route before a junction changes the turn that is made there. J needs this to
    reroute traffic between counted turns, and `Passages.scatter` has it only for arcs.

    There is a record for each turn and each arc that leads up to its last. It sets what the turn's
    `flow` has passed, coming by that arc, against what all trips at the arc's head have passed on
    average. A plate match leaves out the choices between its two arcs.
    """

    turn: Array
    flow: Array
    by_arc: Array  # nodes of the tree
    at_junction: Array


@kernel
def passages_of(
    graph: Graph, sites: Sites, trips: Array, bushes: Bushes
) -> tuple[Passages, TurnChoices]:
    """Build the tree of steps for these bushes. `trips` is the whole matrix, and only weighs the
    scatter of the paths about their cell's mean."""
    tail = graph.tail
    head = graph.head
    on_arcs = sites.on_arcs
    on_turns = sites.on_turns
    first_turn = sites.first_turn
    most_nodes = 2 * len(bushes.arcs) + 1
    parent = np.empty(most_nodes, np.uint32)
    scatter = np.empty(most_nodes)
    first = np.empty(most_nodes + 1, np.uint32)
    parent[0] = scatter[0] = first[0] = first[1] = 0
    column = np.empty(0, np.uint32)
    value = np.empty(0)
    of_pair = np.zeros((len(bushes.origins), len(trips)), np.uint32)
    most_turns = len(bushes.origins) * sites.turns.size
    choices = np.empty((3, most_turns), np.uint32)
    turn_flow = np.empty(most_turns)

    at_junction = np.zeros(len(graph.first_out), np.uint32)  # the tree's node for the network's
    by_arc = np.zeros(len(tail), np.uint32)
    flows = np.empty(len(tail))
    difference = np.zeros(sites.columns)
    is_touched = np.zeros(sites.columns, np.bool_)
    touched = np.empty(sites.columns, np.uint32)
    longest = 2 * sites.columns + len(on_turns.value)  # of the steps of one arc
    nodes = 1
    size = 0
    turns = 0
    for i, origin in enumerate(bushes.origins):
        in_bush = slice(bushes.first[i], bushes.first[i + 1])
        arcs = bushes.arcs[in_bush]
        share = bushes.share[in_bush]
        reaching = bush_flows(graph, arcs, share, trips[origin], flows)
        made = turning_shares(sites.turns, tail, head, arcs, share)
        at_junction[origin] = 0
        junction = np.uint32(origin)
        share_so_far = 0.0
        for place, arc in enumerate(arcs):
            # Most arcs are the only way in so far, and add nothing. This is their short way.
            is_counted = on_arcs.first[arc + 1] > on_arcs.first[arc]
            ends_turn = first_turn[arc + 1] > first_turn[arc]
            if not (is_counted or ends_turn or head[arc] == junction):
                junction = head[arc]
                by_arc[arc] = at_junction[junction] = at_junction[tail[arc]]
                share_so_far = share[place]
                continue

            if size + longest > len(column):
                column = room_for(column, size + longest)
                value = room_for(value, size + longest)
            for k in range(on_arcs.first[arc], on_arcs.first[arc + 1]):
                column[size] = on_arcs.column[k]
                value[size] = on_arcs.value[k]
                size += 1
            for turn in range(first_turn[arc], first_turn[arc + 1]):
                turning = made[turn]
                if turning > 0:
                    for k in range(on_turns.first[turn], on_turns.first[turn + 1]):
                        column[size] = on_turns.column[k]
                        value[size] = turning * on_turns.value[k]
                        size += 1
                    for earlier in sites.turns[turn, :-1]:
                        if earlier >= 0:
                            choices[0, turns] = turn
                            choices[1, turns] = by_arc[earlier]
                            choices[2, turns] = at_junction[head[earlier]]
                            turn_flow[turns] = turning * flows[place]
                            turns += 1
            node = at_junction[tail[arc]]
            if size > first[nodes]:
                parent[nodes] = node
                scatter[nodes] = 0.0
                node = np.uint32(nodes)
                nodes += 1
                first[nodes] = size
            by_arc[arc] = node
            if head[arc] != junction:
                junction = head[arc]
                at_junction[junction] = node
                share_so_far = share[place]
                continue

            # A further way into the junction. The rows differ by the steps below their fork.
            other = at_junction[junction]
            count = 0
            while node != other:
                if node > other:
                    later = node
                    sign = 1.0
                    node = parent[node]
                else:
                    later = other
                    sign = -1.0
                    other = parent[other]
                for k in range(first[later], first[later + 1]):
                    if not is_touched[column[k]]:
                        is_touched[column[k]] = True
                        touched[count] = column[k]
                        count += 1
                    difference[column[k]] += sign * value[k]
            part = share[place] / (share_so_far + share[place])
            for at in touched[:count]:
                if abs(difference[at]) > ROUNDING:
                    column[size] = at
                    value[size] = part * difference[at]
                    size += 1
                difference[at] = 0.0
                is_touched[at] = False
            if size > first[nodes]:
                parent[nodes] = at_junction[junction]
                scatter[nodes] = reaching[junction] * share_so_far / max(part, 1e-100)
                at_junction[junction] = nodes
                nodes += 1
                first[nodes] = size
            share_so_far += share[place]
        for zone in range(len(trips)):
            of_pair[i, zone] = at_junction[zone]

    steps = SparseRows(first[: nodes + 1].copy(), column[:size].copy(), value[:size].copy())
    return (
        Passages(parent[:nodes].copy(), steps, scatter[:nodes].copy(), of_pair),
        TurnChoices(choices[0, :turns], turn_flow[:turns], choices[1, :turns], choices[2, :turns]),
    )


@kernel
def sums_below(parent: Array, node: Array, weights: Array) -> Array:
    """Return for each node of the tree the sum of the weights that stand at it or below it."""
    total = np.zeros(len(parent))
    for i in range(len(node)):
        total[node[i]] += weights[i]
    for below in range(len(parent) - 1, 0, -1):
        total[parent[np.uint64(below)]] += total[np.uint64(below)]
    return total


@kernel
def sum_of_rows(parent: Array, steps: SparseRows, node: Array, weights: Array, out: Array) -> None:
    """Add to `out` the sum over i of weights[i] x the row of node[i]."""
    first, column, value = steps
    total = sums_below(parent, node, weights)
    for at in range(len(parent)):
        for k in range(first[at], first[at + 1]):
            out[column[k]] += total[at] * value[k]


@kernel
def rows_times(parent: Array, steps: SparseRows, node: Array, vector: Array, out: Array) -> None:
    """Set out[i] to the product of the row of node[i] and `vector`."""
    first, column, value = steps
    product = np.zeros(len(parent))
    for at in range(1, len(parent)):
        total = product[parent[at]]
        for k in range(first[at], first[at + 1]):
            total += value[k] * vector[column[k]]
        product[at] = total
    for i in range(len(node)):
        out[i] = product[node[i]]


@kernel
def sums_by_group(
    parent: Array,
    steps: SparseRows,
    node: Array,
    weights: Array,
    group: Array,
    place: Array,
    out: Array,
) -> None:
    """Add weights[i] x the row of node[i] to out[group[i]]. Column c goes to place[c], if that is
    within `out`."""
    first, column, value = steps
    width = out.shape[1]
    for i in range(len(node)):
        at = node[i]
        while at:
            for k in range(first[at], first[at + 1]):
                if place[column[k]] < width:
                    out[group[i], place[column[k]]] += weights[i] * value[k]
            at = parent[at]


@kernel
def half_gram(
    parent: Array, steps: SparseRows, below: Array, place: Array, is_mine: Array, out: Array
) -> None:
    """Add H to `out`, where H + Hᵀ = Σ weight x row rowᵀ, and `below` is from `sums_below`.

    A node's row rowᵀ is its parent's, plus step x (the parent's row + step / 2)ᵀ and the transpose
    of that. So each step is met once, and not once for each cell. Only the rows for the columns in
    `is_mine` are written, so that threads can share `out`. `place` is as in `sums_by_group`.
    """
    first, column, value = steps
    row = np.zeros(len(out))
    is_touched = np.zeros(len(out), np.bool_)
    touched = np.empty(len(out), np.uint32)
    for node in range(1, len(parent)):
        is_wanted = False
        for k in range(first[node], first[node + 1]):
            is_wanted |= is_mine[column[k]]
        if not is_wanted or below[node] == 0:
            continue
        count = 0
        at = np.uint32(node)
        factor = 0.5
        while at:
            for k in range(first[at], first[at + 1]):
                to = place[column[k]]
                if to < len(out):
                    if not is_touched[to]:
                        is_touched[to] = True
                        touched[count] = to
                        count += 1
                    row[to] += factor * value[k]
            at = parent[at]
            factor = 1.0
        for k in range(first[node], first[node + 1]):
            if is_mine[column[k]]:
                target = place[column[k]]
                scale = below[node] * value[k]
                for j in range(count):
                    out[target, touched[j]] += scale * row[touched[j]]
        for j in range(count):
            row[touched[j]] = 0.0
            is_touched[touched[j]] = False


@kernel
def scatter_of_steps(steps: SparseRows, scatter: Array, skipped: int, out: Array) -> None:
    """Add the sum of scatter x step stepᵀ over the nodes to `out`, which holds the rows from
    `skipped` on."""
    first, column, value = steps
    for node in np.flatnonzero(scatter):
        for k in range(first[node], first[node + 1]):
            if skipped <= column[k] < skipped + len(out):
                target = np.uint64(column[k] - skipped)
                scale = scatter[node] * value[k]
                for j in range(first[node], first[node + 1]):
                    out[target, column[j]] += scale * value[j]
