"""What the standard errors need of the routes: how all flows respond, and what the counts see."""

import numpy as np

from ..equilibrium.algorithm_b import Equilibrium
from ..equilibrium.bushes import Bushes, bush_flows
from ..equilibrium.shortest_paths import Graph
from ..model.cells import Cells
from ..model.observations import Sums
from ..model.turns import NO_ARC, turning_share
from ..support.arrays import Array
from ..support.kernels import kernel
from .incidence import sites_of
from .passages import Sites


def flow_changes(
    cells: Cells,
    equilibrium: Equilibrium,
    routes: list[list[Bushes]],
    trips: list[Array],
    change: Array,
    utility: Array,
) -> Array:
    """The vehicles that each arc gains from a small `change` of the cells, and from a small gain
    in each arc's `utility`, which is -θ times its gain in time. `trips` has each class's matrix.
    Both `utility` and the result are periods x arcs."""
    gained = np.zeros(utility.shape)
    for routing, bushes in zip(equilibrium.routings, routes, strict=True):
        for user_class in routing.classes:
            more = cells.as_matrix(change, user_class)
            for batch in bushes:
                in_period = utility[routing.period], gained[routing.period]
                _add_changes(routing.graph, batch, trips[user_class], more, *in_period)
    return gained


@kernel
def _add_changes(
    graph: Graph, bushes: Bushes, trips: Array, more: Array, utility: Array, gained: Array
) -> None:
    """An arc's share grows by the utility of the ways through it, less the mean at its head."""
    tail = graph.tail
    head = graph.head
    flows = np.empty(len(tail))
    for i, origin in enumerate(bushes.origins):
        in_bush = slice(bushes.first[i], bushes.first[i + 1])
        arcs = bushes.arcs[in_bush]
        share = bushes.share[in_bush]
        bush_flows(graph, arcs, share, trips[origin], flows)
        mean = np.zeros(len(graph.first_out))
        for place, arc in enumerate(arcs):
            mean[head[arc]] += share[place] * (mean[tail[arc]] + utility[arc])
        reaching = np.zeros(len(mean))
        for zone in range(len(more)):
            reaching[zone] = more[origin, zone]
        for place in range(len(arcs) - 1, -1, -1):
            arc = arcs[place]
            advantage = mean[tail[arc]] + utility[arc] - mean[head[arc]]
            gain = share[place] * reaching[head[arc]] + flows[place] * advantage
            gained[arc] += gain
            reaching[tail[arc]] += gain


def seen_shares(
    cells: Cells, equilibrium: Equilibrium, routes: list[list[Bushes]], counts: Sums
) -> Array:
    """The share of each cell's trips that pass at least one of these counts."""
    seen = np.empty(len(cells))
    for routing, bushes in zip(equilibrium.routings, routes, strict=True):
        for user_class in routing.classes:
            sites = sites_of(counts, user_class)
            unseen = np.vstack([_unseen(routing.graph, sites, cells.zones, b) for b in bushes])
            of_class = cells.of_class(user_class)
            seen[of_class] = 1 - unseen[cells.origin[of_class], cells.destination[of_class]]
    return seen.clip(0, 1)


@kernel
def _unseen(graph: Graph, sites: Sites, zones: int, bushes: Bushes) -> Array:
    by_pair = np.empty((len(bushes.origins), zones))
    for i, origin in enumerate(bushes.origins):
        # Of the trips that reach a node, the share not yet seen; and the part of it by each arc.
        at_node = np.zeros(len(graph.first_out))
        by_arc = np.zeros(len(graph.tail))
        passed_on = np.zeros(len(graph.tail))  # by_arc, as a share of at_node at the arc's tail
        at_node[origin] = 1.0
        for place in range(bushes.first[i], bushes.first[i + 1]):
            arc = bushes.arcs[place]
            if sites.on_arcs.first[arc + 1] > sites.on_arcs.first[arc]:
                continue
            unseen = at_node[graph.tail[arc]]
            for turn in range(sites.first_turn[arc], sites.first_turn[arc + 1]):
                if sites.on_turns.first[turn + 1] > sites.on_turns.first[turn]:
                    # This is approximate where one counted turn ends inside another.
                    run = sites.turns[turn, np.count_nonzero(sites.turns[turn] == NO_ARC) :]
                    unseen -= by_arc[run[0]] * turning_share(run[1:], passed_on)
            by_arc[arc] = bushes.share[place] * max(unseen, 0.0)
            passed_on[arc] = by_arc[arc] / max(at_node[graph.tail[arc]], 1e-300)
            at_node[graph.head[arc]] += by_arc[arc]
        for zone in range(zones):
            by_pair[i, zone] = at_node[zone]
    return by_pair
