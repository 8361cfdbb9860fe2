"""Stochastic loading, by Burrell's (1968) method: all-or-nothing loadings at random link times.

Their mean shows how drivers spread over routes, and their scatter what wrong link times do to the
flows. The trees of one origin differ little from draw to draw, so many draws are searched side by
side, which is several times faster than one after another.
"""

from functools import partial

import numpy as np

from ..equilibrium.algorithm_b import Equilibrium
from ..equilibrium.delay_functions import FREE_FLOW_TIME
from ..equilibrium.routing import Routing
from ..equilibrium.shortest_paths import Graph, shortest_tree
from ..model.cells import Cells
from ..model.network import Model
from ..model.traffic import Traffic
from ..model.turns import LATER, NO_ARC
from ..support.arrays import Array
from ..support.kernels import kernel
from ..support.runtime import heartbeat, in_parallel, stage
from .random_times import TimeErrors, random_costs, road_keys

SIDE_BY_SIDE = 64


@stage("routes")
def random_loadings(
    model: Model,
    cells: Cells,
    equilibrium: Equilibrium,
    turns: Array,
    errors: list[TimeErrors],
    draws: int,
) -> list[Traffic]:
    """For each of `errors`, the equilibrium's demand loaded `draws` times, along the last axis.

    That is a multiple of SIDE_BY_SIDE.
    """
    network = model.network
    classes = len(model.classes)
    sets = [
        Traffic(
            on_arcs=np.zeros((classes, network.arcs, draws), np.float32),
            on_turns=np.zeros((classes, len(turns), draws), np.float32),
        )
        for _ in errors
    ]
    road_key = road_keys(network.of_links)

    def load(routing: Routing, trips: Array, first_seed: int) -> None:
        number, first = divmod(first_seed, draws)
        these = slice(first, first + SIDE_BY_SIDE)
        times = equilibrium.times[routing.period]
        costs = drawn_costs(model, routing, times, road_key, errors[number], first_seed)
        loaded = load_draws(routing, times, costs, trips, turns, np.arange(cells.zones))
        sets[number].on_arcs[routing.classes, :, these] = loaded.on_arcs
        sets[number].on_turns[routing.classes, :, these] = loaded.on_turns

    for routing in equilibrium.routings:
        trips = trips_of(routing, cells, equilibrium.demand)
        in_parallel(partial(load, routing, trips), range(0, len(errors) * draws, SIDE_BY_SIDE))
        heartbeat()
    return sets


def trips_of(routing: Routing, cells: Cells, demand: Array) -> Array:
    """classes x zones x zones."""
    matrices = [cells.as_matrix(demand, number) for number in routing.classes]
    return np.stack(matrices, dtype=np.float32)


def drawn_costs(
    model: Model,
    routing: Routing,
    times: Array,
    road_key: Array,
    errors: TimeErrors,
    first_seed: int,
) -> Array:
    """arcs x SIDE_BY_SIDE. A road errs alike in all periods, and a turn's penalty does not err."""
    links = model.network.of_links
    link_arcs = model.network.link_arcs
    usual_cost = times + routing.fixed_cost
    free_flow = model.by_period[routing.period].network.delay[:, FREE_FLOW_TIME]
    at_zone = np.minimum(links.tail, links.head) < len(links.zones)
    costs = np.tile(usual_cost.astype(np.float32)[:, None], SIDE_BY_SIDE)
    costs[link_arcs] = random_costs(
        network=links,
        cost=usual_cost[link_arcs],
        delay=(times - free_flow).clip(0)[link_arcs],
        is_connector=at_zone & (not model.classes[routing.classes[0]].through_centroids),
        road_key=road_key,
        errors=errors,
        seeds=range(first_seed, first_seed + SIDE_BY_SIDE),
    )
    return costs


def load_draws(
    routing: Routing, times: Array, costs: Array, trips: Array, turns: Array, origins: Array
) -> Traffic:
    """The trips of these origins at each draw of the `costs`, along the last axis."""
    by_arc_out = np.argsort(turns[:, -1], kind="stable")
    first_turn = np.searchsorted(turns[by_arc_out, -1], np.arange(len(costs) + 1))
    usual_cost = times + routing.fixed_cost
    on_arcs, on_turns = _load_origins(
        routing.graph, origins, usual_cost, costs, trips, turns[by_arc_out], first_turn
    )
    return Traffic(on_arcs=on_arcs, on_turns=on_turns[:, np.argsort(by_arc_out)])


@kernel
def _load_origins(
    graph: Graph,
    origins: Array,
    usual_cost: Array,
    costs: Array,
    trips: Array,
    turns: Array,
    first_turn: Array,
) -> tuple[Array, Array]:
    """The flows on arcs and on turns, by class and draw. `trips` is classes x zones x zones.

    The turns into arc b run from first_turn[b] up to first_turn[b + 1].
    """
    nodes = len(graph.first_out) - 1
    on_arcs = np.zeros((len(trips), len(costs), SIDE_BY_SIDE), np.float32)
    on_turns = np.zeros((len(trips), len(turns), SIDE_BY_SIDE), np.float32)
    least_cost = np.empty((nodes, SIDE_BY_SIDE), np.float32)
    arc_in = np.zeros((nodes, SIDE_BY_SIDE), np.uint32)
    waiting = np.zeros((nodes, SIDE_BY_SIDE), np.float32)
    rank = np.zeros(nodes, np.int64)
    for origin in origins:
        _, _, order = shortest_tree(graph, usual_cost, origin)
        for place, node in enumerate(order):
            rank[node] = place
        _search(graph, costs, order, rank, least_cost, arc_in)
        for number in range(len(trips)):
            for zone, amount in enumerate(trips[number, origin]):
                for draw in range(SIDE_BY_SIDE):
                    waiting[zone, draw] = amount
            _load(
                graph,
                order,
                rank,
                arc_in,
                turns,
                first_turn,
                waiting,
                on_arcs[number],
                on_turns[number],
            )
    return on_arcs, on_turns


@kernel
def _search(
    graph: Graph, costs: Array, order: Array, rank: Array, least_cost: Array, arc_in: Array
) -> None:
    """Fill in each node's `least_cost` and `arc_in`, by draw.

    Nodes are taken in the `order` of the usual costs, which is nearly right for every draw. Where
    one draw finds a shortcut to an earlier node, the search goes back there.
    """
    least_cost[:] = np.inf
    least_cost[order[0]] = 0.0
    has_changed = np.zeros(len(order), np.bool_)
    has_changed[0] = True
    place = 0
    while place < len(order):
        node = order[place]
        is_due = has_changed[place] and (node >= graph.blocked or place == 0)
        has_changed[place] = False
        place += 1
        if not is_due:
            continue
        for arc in range(graph.first_out[node], graph.first_out[node + 1]):
            head = graph.head[arc]
            is_better_in_any = False
            for draw in range(SIDE_BY_SIDE):
                there = least_cost[node, draw] + costs[arc, draw]
                so_far = least_cost[head, draw]
                arc_so_far = arc_in[head, draw]
                least_cost[head, draw] = min(there, so_far)
                arc_in[head, draw] = np.uint32(arc) if there < so_far else arc_so_far
                is_better_in_any |= there < so_far
            if is_better_in_any:
                has_changed[rank[head]] = True
                place = min(place, rank[head])


@kernel
def _load(
    graph: Graph,
    order: Array,
    rank: Array,
    arc_in: Array,
    turns: Array,
    first_turn: Array,
    waiting: Array,
    on_arcs: Array,
    on_turns: Array,
) -> None:
    """Pass the trips that are `waiting` at each node back to the origin, the farthest first."""
    has_trips = np.empty(len(order), np.bool_)
    for place, node in enumerate(order):
        has_trips[place] = waiting[node, 0] > 0
    place = len(order) - 1
    while place > 0:
        node = order[place]
        is_due = has_trips[place]
        has_trips[place] = False
        place -= 1
        if not is_due:
            continue
        for arc in graph.arcs_in[graph.first_in[node] : graph.first_in[node + 1]]:
            tail = graph.tail[arc]
            is_used = False
            for draw in range(SIDE_BY_SIDE):
                flow = waiting[node, draw] * np.float32(arc_in[node, draw] == arc)
                on_arcs[arc, draw] += flow
                waiting[tail, draw] += flow
                is_used |= flow > 0
            if is_used:
                has_trips[rank[tail]] = True
                place = max(place, rank[tail])
                these = slice(first_turn[arc], first_turn[arc + 1])
                if these.stop > these.start:
                    _add_turns(
                        graph, turns[these], order[0], arc_in, waiting[node], on_turns[these]
                    )
        for draw in range(SIDE_BY_SIDE):
            waiting[node, draw] = 0.0
    waiting[order[0]] = 0.0


@kernel
def _add_turns(
    graph: Graph, turns: Array, origin: int, arc_in: Array, trips: Array, on_turns: Array
) -> None:
    """Add the `trips` at the end of these turns, which have the same arc out, in the draws whose
    tree has all of a turn's arcs."""
    arc_out = turns[0, -1]
    has_matches = (turns[:, -2] == LATER).any()
    passed_in = np.full(len(graph.tail) if has_matches else 0, -1, np.int8)  # the last such draw
    for draw in range(SIDE_BY_SIDE):
        if arc_in[graph.head[arc_out], draw] != arc_out or trips[draw] == 0:
            continue
        node = graph.tail[arc_out]
        while has_matches and node != origin:
            passed_in[arc_in[node, draw]] = draw
            node = graph.tail[arc_in[node, draw]]
        for number, turn in enumerate(turns):
            is_made = True
            if turn[-2] == LATER:
                is_made = passed_in[turn[-3]] == draw
            else:
                for arc in turn:
                    if arc != NO_ARC:
                        head = graph.head[arc]
                        is_made &= head != origin and arc_in[head, draw] == arc
            on_turns[number, draw] += trips[draw] * is_made
