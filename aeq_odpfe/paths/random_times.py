"""Link times that are wrong at random, as those of a real model are.

A road's random numbers come from its place in the network's topology. So they stay the same when
zones, nodes and links are renumbered, and when times or capacities are edited.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.util import hash_array
from scipy.special import ndtr, ndtri

from ..core.arrays import Array
from ..core.network import Network
from ..equilibrium.delay_functions import CAPACITY, FREE_FLOW_TIME

ON_CONNECTORS = 2.0  # their times err this many times as much, as a zone's trips start all over it
# Roads err alike if the logarithms of their capacities, or of their speeds, are about this close.
ALIKE_CAPACITY = 0.7
ALIKE_SPEED = 0.3


@dataclass(frozen=True)
class TimeErrors:
    """The standard deviation of each error's logarithm."""

    each_road: float  # the same in both directions
    by_capacity: float = 0.0  # these two stand for the type of road, which a graph does not give
    by_speed: float = 0.0
    of_delays: float = 0.0  # one factor on all congestion


def random_costs(
    network: Network,
    cost: Array,
    delay: Array,
    is_connector: Array,
    road_key: Array,
    errors: TimeErrors,
    seeds: range,
) -> Array:
    """arcs x seeds. `delay` is the part of each arc's `cost` that congestion causes."""
    of_delays, *of_waves = _standard_normal(hash_array(np.arange(5, dtype=np.uint64)), seeds)

    def alike_for(values: Array, width: float, frequency: Array, phase: Array) -> Array:
        """A wave of random length and phase, which is smooth in the values and has a standard
        deviation of 1."""
        position = (np.log(values) / width).astype(np.float32)
        return 2**0.5 * np.cos(np.outer(position, frequency) + 2 * np.pi * ndtr(phase))

    log_factor = errors.each_road * _standard_normal(road_key, seeds)
    log_factor[is_connector] *= ON_CONNECTORS
    if errors.by_capacity or errors.by_speed:
        capacity = network.delay[:, CAPACITY]
        speed = network.length.clip(1e-9) / network.delay[:, FREE_FLOW_TIME]
        of_type = errors.by_capacity * alike_for(capacity, ALIKE_CAPACITY, *of_waves[:2])
        of_type += errors.by_speed * alike_for(speed, ALIKE_SPEED, *of_waves[2:])
        log_factor += of_type * ~is_connector[:, None]
    more_delay = np.outer(delay.astype(np.float32), np.expm1(errors.of_delays * of_delays))
    return (cost.astype(np.float32)[:, None] + more_delay) * np.exp(log_factor)


def _standard_normal(keys: Array, seeds: range) -> Array:
    """keys x seeds. Equal keys get equal numbers."""
    mixed = keys[:, None] + hash_array(np.array(seeds, np.uint64))
    bits = hash_array(mixed.ravel()).reshape(mixed.shape) >> 12
    return ndtri((bits + 0.5) / 2**52).astype(np.float32)


def road_keys(network: Network) -> Array:
    """A number for each arc, which only the other direction of its road shares."""
    node_key = _node_keys(network)
    ends = pd.DataFrame({"tail": node_key[network.tail], "head": node_key[network.head]})
    # The topology cannot tell parallel links apart, nor the two sides of a symmetric block.
    by_time = np.argsort(network.delay[:, FREE_FLOW_TIME], kind="stable")
    rank = ends.iloc[by_time].groupby(["tail", "head"]).cumcount().sort_index()
    return hash_array(ends["tail"].to_numpy() + ends["head"].to_numpy() + rank.to_numpy(np.uint64))


def _node_keys(network: Network) -> Array:
    """Weisfeiler and Leman's colouring: each node takes in its neighbours' keys, until no other
    node has the same. It then keeps that key, so an edit of the network changes few others."""
    is_zone = np.arange(network.nodes) < len(network.zones)
    key = hash_array(is_zone.astype(np.uint64) + 1)
    distinct = 0
    while distinct < (distinct := len(pd.unique(key))):
        neighbours = np.zeros(network.nodes, np.uint64)
        np.add.at(neighbours, network.tail, hash_array(key + 1)[network.head])
        np.add.at(neighbours, network.head, hash_array(key + 2)[network.tail])
        is_shared = pd.Index(key).duplicated(keep=False)
        key = np.where(is_shared, hash_array(key + neighbours), key)
    return key
