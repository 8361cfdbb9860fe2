"""Making volumes that were put together link by link into traffic that could be.

All that enters a node leaves it, by turns that are allowed. So nothing ends at a plain node, turns
back or stays on a dead end. The model is one of links, without arcs for its turns.
"""

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import spsolve

from ..support.arrays import Array
from .network import Model, Network

HELD = 1e-3  # how far a held arc gives way, against another of the same volume
LEAST = 1e-3  # vehicles
MOST_PASSES = 60


def balanced_at_nodes(
    model: Model, volumes: Array, is_held: Array | bool = False, at_zones: Array | None = None
) -> Array:
    """Return the nearest volumes, by class and arc, that could be traffic. Each arc gives way in
    proportion to its volume.

    Zones take up any difference, unless `at_zones` says what their `zone_inflows` have to be.
    """
    network = model.network
    of_zones = _nodes_of_zones(network)
    balanced = np.zeros(volumes.shape)
    for number, users in enumerate(model.classes):
        turns = _open_turns(model, number)
        is_usable = _on_a_route(network, turns) & model.is_open[number]
        net_inflow = _net_inflow(network, users.through_centroids)
        wanted = np.zeros(net_inflow.shape[0])
        leak = np.full(len(wanted), LEAST**4)  # the more leaks at a node, the less it balances
        if at_zones is None:
            leak[of_zones] = 1e12
        else:
            wanted[of_zones] = at_zones[number]
            leak += LEAST**3 * np.abs(wanted)
        freedom = np.where(is_held, HELD, 1.0) * is_usable
        stranded = _stranded_traffic(network, turns, is_usable)
        is_tight = np.zeros(stranded.shape[0], bool)
        own = volumes[number].clip(0) * is_usable
        for _ in range(MOST_PASSES):
            is_tight |= stranded @ own > LEAST
            rows = vstack([net_inflow, stranded[is_tight]], format="csr")
            weight = freedom * (own + LEAST)
            square = rows * weight @ rows.T
            # The rows of one node may repeat each other, so they have to give a little too.
            give = np.r_[leak, LEAST**4 * (1 + square.diagonal()[len(leak) :])]
            excess = rows @ own - np.pad(wanted, (0, is_tight.sum()))
            own -= weight * (spsolve((square + diags_array(give)).tocsc(), excess) @ rows)
            is_settled = own.min() > -LEAST and (stranded @ own).max(initial=0) <= LEAST
            freedom[own < -LEAST] *= HELD  # or an empty arc is pushed below zero again and again
            own = own.clip(0)
            if is_settled:
                break
        balanced[number] = own
    return balanced


def _open_turns(model: Model, user_class: int) -> csr_array:
    """Return arcs x arcs, with 1 where the class may go on from the one to the other. Without
    restrictions to get round, no route turns back."""
    network = model.network
    arc_in, arc_out = network.turns.T
    is_open = np.isfinite(model.turn_costs(network.turns)[user_class])
    is_open &= model.is_open[user_class][network.turns].all(axis=1)
    if not len(model.classes[user_class].turn_rules):
        is_open &= network.tail[arc_in] != network.head[arc_out]
    places = arc_in[is_open].astype(np.int32), arc_out[is_open].astype(np.int32)
    return csr_array((np.ones(is_open.sum()), places), shape=(network.arcs, network.arcs))


def _on_a_route(network: Network, turns: csr_array) -> Array:
    """Return by arc whether these turns lead there from a zone, and from there to a zone."""
    zones = len(network.zones)
    ways = (turns, network.tail < zones), (turns.T, network.head < zones)
    steps = [dijkstra(graph, indices=np.flatnonzero(at), min_only=True) for graph, at in ways]
    return np.isfinite(steps[0] + steps[1])


def _stranded_traffic(network: Network, turns: csr_array, is_usable: Array) -> csr_array:
    """Return sums over arcs that must not be above zero. For each entry to a node, that is its
    traffic and that of the entries with no other exits, less the traffic of those exits. Each exit
    has a like sum. A zone has none, as trips may end there."""
    turns = csr_array(turns * is_usable * is_usable[:, None])
    rows = []
    for onward, node in (turns, network.head), (csr_array(turns.T), network.tail):
        shared = (onward @ onward.T).tocoo()
        shared.data = (shared.data == onward.sum(axis=1)[shared.col]) * 1.0
        rows.append(csr_array(shared - onward)[is_usable & (node >= len(network.zones))])
    return vstack(rows, format="csr")


def zone_inflows(model: Model, volumes: Array) -> Array:
    """classes x 2 x zones: what enters each of a zone's two nodes, less what leaves it."""
    network = model.network
    return np.array(
        [
            (_net_inflow(network, users.through_centroids) @ own)[_nodes_of_zones(network)]
            for users, own in zip(model.classes, volumes, strict=True)
        ]
    )


def _nodes_of_zones(network: Network) -> Array:
    return np.add.outer([0, network.nodes], np.arange(len(network.zones)))


def _net_inflow(network: Network, through_centroids: bool) -> csr_array:
    """nodes x arcs. Where no trip passes a zone, those that end there get a node of their own."""
    zones = len(network.zones)
    ends_at_zone = (network.head < zones) & (not through_centroids)
    nodes = np.r_[network.head + network.nodes * ends_at_zone, network.tail]
    places = nodes, np.tile(np.arange(network.arcs), 2)
    signs = np.repeat([1.0, -1.0], network.arcs)
    return csr_array((signs, places), shape=(network.nodes + zones, network.arcs))
