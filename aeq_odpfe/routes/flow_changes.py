"""What the standard errors need of the routes: how all flows respond, and what the counts see."""

from functools import partial

import numpy as np

from ..core.arrays import Array
from ..core.cells import Cells
from ..core.kernels import kernel
from ..core.observations import Sums
from ..core.runtime import in_parallel
from ..core.turns import LATER, NO_ARC, turning_share, turning_shares
from .bushes import Bushes
from .equilibrium import Equilibrium
from .incidence import sites_of
from .passages import Sites
from .shortest_paths import Graph, Routing

CHANGES_AT_ONCE = 8  # which take little longer than one


def flow_changes(
    cells: Cells,
    equilibrium: Equilibrium,
    routes: list[list[Bushes]],
    changes: Array,
    utility: Array,
) -> Array:
    """Return the vehicles that each arc gains from small `changes` of the cells, and from small
    gains in each arc's `utility`, which is -θ times its gain in time.

    `changes` is CHANGES_AT_ONCE x cells. `utility` and the result are periods x arcs x those.
    """

    def of_batch(routing: Routing, user_class: int, bushes: Bushes) -> Array:
        these = cells.from_origins(user_class, bushes.origins)
        return _gained(
            graph=routing.graph,
            bushes=bushes,
            first_cell=np.searchsorted(cells.origin[these], [*bushes.origins, cells.zones]),
            destination=cells.destination[these],
            trips=equilibrium.demand[these],
            more=changes[:, these].T.copy(),
            utility=utility[routing.period],
        )

    gained = np.zeros(utility.shape)
    for routing, bushes in zip(equilibrium.routings, routes, strict=True):
        for user_class in routing.classes:
            gained[routing.period] += sum(
                in_parallel(partial(of_batch, routing, user_class), bushes)
            )
    return gained


@kernel
def _gained(
    graph: Graph,
    bushes: Bushes,
    first_cell: Array,
    destination: Array,
    trips: Array,
    more: Array,
    utility: Array,
) -> Array:
    """Return those gains for one batch of origins. An arc's share grows by the utility of the ways
    through it, less the mean utility at its head.

    The cells of origin i run from first_cell[i] up to first_cell[i + 1].
    """
    nodes = len(graph.first_out) - 1
    gained = np.zeros(utility.shape)
    for i in range(len(bushes.origins)):
        places = range(bushes.first[i], bushes.first[i + 1])
        mean = np.zeros((nodes, CHANGES_AT_ONCE))
        for place in places:
            arc = bushes.arcs[place]
            tail = graph.tail[arc]
            head = graph.head[arc]
            share = bushes.share[place]
            for k in range(CHANGES_AT_ONCE):
                mean[head, k] += share * (mean[tail, k] + utility[arc, k])

        reaching = np.zeros(nodes)
        more_reaching = np.zeros((nodes, CHANGES_AT_ONCE))
        for cell in range(first_cell[i], first_cell[i + 1]):
            reaching[destination[cell]] = trips[cell]
            for k in range(CHANGES_AT_ONCE):
                more_reaching[destination[cell], k] = more[cell, k]
        for place in range(places.stop - 1, places.start - 1, -1):
            arc = bushes.arcs[place]
            tail = graph.tail[arc]
            head = graph.head[arc]
            share = bushes.share[place]
            flow = share * reaching[head]
            reaching[tail] += flow
            for k in range(CHANGES_AT_ONCE):
                advantage = mean[tail, k] + utility[arc, k] - mean[head, k]
                gain = share * more_reaching[head, k] + flow * advantage
                gained[arc, k] += gain
                more_reaching[tail, k] += gain
    return gained


def seen_shares(
    cells: Cells, equilibrium: Equilibrium, routes: list[list[Bushes]], counts: Sums
) -> Array:
    """Return the share of each cell's trips that pass at least one of these counts."""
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
    """Return the share of the trips from each origin to each zone that pass none of the sites."""
    by_pair = np.empty((len(bushes.origins), zones))
    for i, origin in enumerate(bushes.origins):
        # Of the trips that reach a node, the share not yet seen; and the part of it by each arc.
        at_node = np.zeros(len(graph.first_out))
        by_arc = np.zeros(len(graph.tail))
        passed_on = np.zeros(len(graph.tail))  # by_arc, as a share of at_node at the arc's tail
        at_node[origin] = 1.0
        in_bush = slice(bushes.first[i], bushes.first[i + 1])
        arcs = bushes.arcs[in_bush]
        made = turning_shares(sites.turns, graph.tail, graph.head, arcs, bushes.share[in_bush])
        for place in range(bushes.first[i], bushes.first[i + 1]):
            arc = bushes.arcs[place]
            if sites.on_arcs.first[arc + 1] > sites.on_arcs.first[arc]:
                continue
            unseen = at_node[graph.tail[arc]]
            for turn in range(sites.first_turn[arc], sites.first_turn[arc + 1]):
                if sites.on_turns.first[turn + 1] == sites.on_turns.first[turn]:
                    continue
                if sites.turns[turn, -2] == LATER:
                    unseen *= 1 - made[turn]
                else:
                    # This is approximate where one counted turn ends inside another.
                    run = sites.turns[turn, np.count_nonzero(sites.turns[turn] == NO_ARC) :]
                    unseen -= by_arc[run[0]] * turning_share(run[1:], passed_on)
            by_arc[arc] = bushes.share[place] * max(unseen, 0.0)
            passed_on[arc] = by_arc[arc] / max(at_node[graph.tail[arc]], 1e-300)
            at_node[graph.head[arc]] += by_arc[arc]
        for zone in range(zones):
            by_pair[i, zone] = at_node[zone]
    return by_pair
