"""Making volumes that were put together link by link balance at the nodes, as traffic does."""

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import spsolve

from ..support.arrays import Array
from .network import Model, Network

HELD = 1e-3  # how far a held arc gives way, against another of the same volume
LEAST = 1e-3  # vehicles
MOST_PASSES = 30


def balanced_at_nodes(
    model: Model, volumes: Array, is_held: Array | bool = False, at_zones: Array | None = None
) -> Array:
    """The nearest volumes, by class and arc, that are not negative and leave each node as they
    enter it. Each arc gives way in proportion to its volume.

    Zones take up any difference, unless `at_zones` says what their `zone_inflows` have to be.
    """
    network = model.network
    of_zones = _nodes_of_zones(network)
    balanced = volumes.clip(0) * model.is_open
    for number, users in enumerate(model.classes):
        net_inflow = _net_inflow(network, users.through_centroids)
        wanted = np.zeros(net_inflow.shape[0])
        leak = np.full(len(wanted), LEAST**4)  # the more leaks at a node, the less it balances
        if at_zones is None:
            leak[of_zones] = 1e12
        else:
            wanted[of_zones] = at_zones[number]
            leak += LEAST**3 * np.abs(wanted)
        freedom = np.where(is_held, HELD, 1.0) * model.is_open[number]
        own = balanced[number]
        for _ in range(MOST_PASSES):
            excess = net_inflow @ own - wanted
            weight = freedom * (own + LEAST)
            potential = spsolve(
                (net_inflow * weight @ net_inflow.T + diags_array(leak)).tocsc(), excess
            )
            own -= weight * (potential @ net_inflow)
            is_settled = own.min() > -LEAST
            own[:] = own.clip(0)
            if is_settled:
                break
    return balanced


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
