"""An equilibrium's traffic by class and by turn.

Only the total load of each arc is unique at an equilibrium. Its split into classes and turns is
taken from the cost-identical paths, whose shares are first scaled to give those loads.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.sparse import block_array, csr_array, diags_array
from scipy.sparse.linalg import spsolve

from ..core.arrays import Array
from ..core.cells import Cells
from ..core.kernels import kernel
from ..core.linear_algebra import summing_matrix
from ..core.network import Model
from ..core.runtime import heartbeat, in_parallel, stage
from ..core.traffic import OURS, Assigned, Traffic
from ..core.turns import as_turns, turning_shares
from .bushes import Bushes, bush_flows, load
from .cost_identical_paths import cost_identical_routes
from .equilibrium import Equilibrium
from .shortest_paths import Graph

SLACK = 1e-9  # of a node's traffic; without it, the system would be singular

SCALING_PASSES = 50
LEAST_FLOW = 0.01  # vehicles
NO_TURNS = as_turns([])


def balanced(model: Model, cells: Cells, demand: Array, traffic: Traffic) -> Traffic:
    """Return the traffic with each class's flows in balance at every node, and each arc's load as
    it was.

    The split into classes is approximate, so a node can gain a few cars and lose a few trucks. The
    least exchange between the classes, arc by arc, mends that.
    """
    if len(model.classes) == len(model.by_period):
        return traffic
    network = model.network
    leaving = summing_matrix(network.tail, network.nodes)
    outflow = leaving - summing_matrix(network.head, network.nodes)
    pce = model.pce[:, None]
    loads = pce * traffic.on_arcs
    excess = (outflow @ loads.T).T
    for user_class, of_nodes in enumerate(excess):
        trips = pce[user_class] * cells.as_matrix(demand, user_class)
        of_nodes[: cells.zones] -= trips.sum(axis=1) - trips.sum(axis=0)
    for period in range(len(model.by_period)):
        classes = model.classes_of(period)
        if len(loads[classes]) > 1:
            loads[classes] -= _exchange(outflow, loads[classes], excess[classes])
    return replace(traffic, on_arcs=loads.clip(0) / pce)


def _exchange(outflow: csr_array, loads: Array, excess: Array) -> Array:
    """Return the load that each class gives up on each arc, as classes x arcs with a sum of zero on
    each arc. `excess` is by class and node."""
    share = loads / loads.sum(axis=0).clip(1e-300)
    classes = range(len(loads))
    # The multinomial covariance of two classes' loads, taken to the nodes.
    laplacian = block_array(
        [
            [outflow * (loads[a] * ((a == b) - share[b])) @ outflow.T for b in classes]
            for a in classes
        ]
    )
    slack = SLACK * np.tile(abs(outflow) @ loads.sum(axis=0) + 1, len(loads))
    potential = spsolve((laplacian + diags_array(slack)).tocsc(), excess.ravel())
    drop = potential.reshape(excess.shape) @ outflow
    return loads * (drop - np.sum(share * drop, axis=0))


@stage("paths")
def traffic_of(
    model: Model, cells: Cells, equilibrium: Equilibrium, turns: Array = NO_TURNS
) -> Traffic:
    """Return the equilibrium's vehicles by class, on all arcs and on these turns."""
    traffic = _by_class_and_turn(model, cells, equilibrium, turns)
    return replace(traffic, takes_banned_u_turn=_takes_banned_u_turn(model, cells, equilibrium))


def _takes_banned_u_turn(model: Model, cells: Cells, equilibrium: Equilibrium) -> bool:
    """Return whether traffic takes one of the banned U-turns that the network's expansion left
    open."""
    network = model.network
    if not network.expansion or not network.expansion.open_u_turns:
        return False
    u_turns = network.expansion.open_u_turns
    runs = as_turns(list(map(network.run_of, u_turns)))
    flows = loaded(cells, equilibrium, equilibrium.bushes, equilibrium.demand, runs).on_turns
    return bool(flows[np.isinf(model.turn_costs(np.array(u_turns)))].sum() > LEAST_FLOW)


def _by_class_and_turn(
    model: Model, cells: Cells, equilibrium: Equilibrium, turns: Array
) -> Traffic:
    if len(model.classes) == len(model.by_period) and not len(turns):
        return Traffic.without_turns(equilibrium.load / model.pce[:, None])

    routes = routes_of_traffic(model, cells, equilibrium)
    split = loaded(cells, equilibrium, routes, equilibrium.demand, turns)
    # A trickle of the equilibrium's own flows stands in where no cost-identical path passes.
    settled = loaded(cells, equilibrium, equilibrium.bushes, equilibrium.demand, turns)
    on_arcs = split.on_arcs + 1e-9 * settled.on_arcs
    on_turns = split.on_turns + 1e-9 * settled.on_turns
    in_pce = model.load_of(on_arcs)
    correction = (equilibrium.load / np.maximum(in_pce, 1e-300))[model.period_of_class]
    # A turn carries no more than any of its arcs.
    of_turns = np.where(turns < 0, np.inf, correction[:, turns]).min(axis=2)
    return Traffic(on_arcs=on_arcs * correction, on_turns=on_turns * of_turns)


def routes_of_traffic(model: Model, cells: Cells, equilibrium: Equilibrium) -> list[list[Bushes]]:
    """Return the cost-identical routes, with shares that give the equilibrium's loads."""
    routes = cost_identical_routes(cells, equilibrium)
    for period, period_load in enumerate(equilibrium.load):
        routings = {n: each for n, each in enumerate(equilibrium.routings) if each.period == period}
        scaled = _scaled(
            graphs=[routing.graph for routing in routings.values()],
            trips=[r.pce_matrix(model, cells, equilibrium.demand) for r in routings.values()],
            routes=[routes[number] for number in routings],
            wanted_load=period_load,
        )
        for number, bushes in zip(routings, scaled, strict=True):
            routes[number] = bushes
    return routes


def loaded(
    cells: Cells, equilibrium: Equilibrium, routes: list[list[Bushes]], demand: Array, turns: Array
) -> Traffic:
    """Return the traffic of `demand`, which is by cell, on these bushes at their present shares."""
    on_arcs = {}
    on_turns = {}
    for routing, bushes in zip(equilibrium.routings, routes, strict=True):
        for user_class in routing.classes:
            trips = cells.as_matrix(demand, user_class)
            on_arcs[user_class] = load_all(routing.graph, bushes, trips)
            on_turns[user_class] = np.zeros(len(turns))
            if len(turns):
                turning = partial(turn_flows, routing.graph, turns, trips)
                on_turns[user_class] += sum(in_parallel(turning, bushes))
    classes = sorted(on_arcs)
    return Traffic(
        on_arcs=np.array([on_arcs[user_class] for user_class in classes]),
        on_turns=np.array([on_turns[user_class] for user_class in classes]),
    )


def load_all(graph: Graph, bushes: list[Bushes], trips: Array) -> Array:
    """Return the flow of a whole matrix on each arc, from the bushes of all batches of origins."""
    return np.sum(in_parallel(lambda batch: load(graph, batch, trips), bushes), axis=0)


def _scaled(
    graphs: list[Graph], trips: list[Array], routes: list[list[Bushes]], wanted_load: Array
) -> list[list[Bushes]]:
    """Return the routes with shares that give the wanted load, by proportional fitting. The lists
    are by routing.

    Each arc gets one factor on its shares, the same for all origins and classes, until it brings
    the equilibrium's part of the load into its head.
    """
    head = graphs[0].head
    floor = 1e-7 * wanted_load.mean() + 1e-300

    def part_of_inflow(flows: Array) -> Array:
        return (flows + floor) / np.bincount(head, flows + floor)[head]

    wanted = part_of_inflow(wanted_load)
    factor = np.ones(len(head))
    scaled = routes
    for _ in range(SCALING_PASSES):
        flows = np.sum(list(map(load_all, graphs, scaled, trips)), axis=0)
        # The root damps it, since a path that meets several junctions is scaled at each.
        factor = np.clip(factor * np.sqrt(wanted / part_of_inflow(flows)), 1e-30, 1e30)
        scaled = [
            in_parallel(partial(_with_factors, graph, factor), bushes)
            for graph, bushes in zip(graphs, routes, strict=True)
        ]
        heartbeat()
    return scaled


@kernel
def _with_factors(graph: Graph, factor: Array, bushes: Bushes) -> Bushes:
    """Return the bushes with each path's share scaled by the factors of its arcs, and each cell's
    total kept."""
    tail = graph.tail
    head = graph.head
    share = np.empty(len(bushes.share))
    for i, origin in enumerate(bushes.origins):
        node_weight = np.zeros(len(graph.first_out))
        node_weight[origin] = 1.0
        for place in range(bushes.first[i], bushes.first[i + 1]):
            arc = bushes.arcs[place]
            weight = bushes.share[place] * factor[arc] * node_weight[tail[arc]]
            share[place] = min(max(weight, 1e-200), 1e200)
            node_weight[head[arc]] += share[place]
        for place in range(bushes.first[i], bushes.first[i + 1]):
            share[place] /= node_weight[head[bushes.arcs[place]]]
    return Bushes(bushes.origins, bushes.first, bushes.arcs, share)


@kernel
def turn_flows(graph: Graph, turns: Array, trips: Array, bushes: Bushes) -> Array:
    """Return the trips from these bushes' origins that make each turn."""
    total = np.zeros(len(turns))
    flows = np.empty(len(graph.tail))
    for i, origin in enumerate(bushes.origins):
        in_bush = slice(bushes.first[i], bushes.first[i + 1])
        share = bushes.share[in_bush]
        bush_flows(graph, bushes.arcs[in_bush], share, trips[origin], flows)
        flow_of = np.zeros(len(graph.tail))
        for place, arc in enumerate(bushes.arcs[in_bush]):
            flow_of[arc] = flows[place]
        made = turning_shares(turns, graph.tail, graph.head, bushes.arcs[in_bush], share)
        for number, turn in enumerate(turns):
            total[number] += made[number] * flow_of[turn[-1]]
    return total


def as_assigned(equilibrium: Equilibrium, traffic: Traffic) -> Assigned:
    """Return our own equilibrium in the form in which AequilibraE's assignments are reported."""
    return Assigned(
        traffic=traffic,
        by=OURS,
        algorithm="Algorithm B",
        gap=equilibrium.gap,
        target_gap=equilibrium.target_gap,
        iterations=equilibrium.sweeps,
        seconds=equilibrium.seconds,
    )
