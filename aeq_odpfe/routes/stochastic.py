"""Loadings at random link times, by Burrell's (1968) method, and their stochastic equilibrium.

The mean of such loadings shows how drivers spread over routes, and their scatter what wrong link
times do to the flows. A road's random numbers come from its place in the network's topology. So
they stay the same when zones, nodes and links are renumbered, and when times or capacities are
edited.
"""

from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.util import hash_array
from scipy.special import ndtr, ndtri

from ..core.arrays import Array
from ..core.cells import Cells
from ..core.kernels import LANES
from ..core.network import Model, Network
from ..core.runtime import current, in_parallel, stage, with_progress
from ..core.traffic import Traffic
from .delay_functions import CAPACITY, FREE_FLOW_TIME, congested_times
from .hierarchy import Ways, hierarchy_of, load_origins, ways_at
from .loading import NO_TURNS
from .shortest_paths import Routing, routings_of

ON_CONNECTORS = 2.0  # their times err this many times as much, as a zone's trips start all over it
# Roads err alike if the logarithms of their capacities, or of their speeds, are about this close.
ALIKE_CAPACITY = 0.7
ALIKE_SPEED = 0.3

# Origins are the unit of work for threads in groups of this size. That does not depend on the
# machine, so neither do the flows.
ORIGINS_AT_ONCE = 160
# Of the mean trip's cost. A circle of cheaper arcs would be lost in the rounding of float32.
LEAST_COST = 2e-5


@dataclass(frozen=True)
class TimeErrors:
    """How wrong the link times are taken to be. Each figure is the standard deviation of an error's
    logarithm."""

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
    """Return the arcs' costs with random errors, as arcs x seeds. `delay` is the part of each arc's
    `cost` that congestion causes."""
    of_delays, *of_waves = _standard_normal(hash_array(np.arange(5, dtype=np.uint64)), seeds)

    def alike_for(values: Array, width: float, frequency: Array, phase: Array) -> Array:
        """Return errors that are alike for arcs with like values, with a standard deviation of 1.
        Each draw is a wave of random length and phase."""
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
    """Return standard normal numbers as keys x seeds. Equal keys get equal numbers."""
    mixed = keys[:, None] + hash_array(np.array(seeds, np.uint64))
    bits = hash_array(mixed.ravel()).reshape(mixed.shape) >> 12
    return ndtri((bits + 0.5) / 2**52).astype(np.float32)


def road_keys(network: Network) -> Array:
    """Return a number for each arc, which only the other direction of its road shares."""
    node_key = _node_keys(network)
    ends = pd.DataFrame({"tail": node_key[network.tail], "head": node_key[network.head]})
    # The topology cannot tell parallel links apart, nor the two sides of a symmetric block.
    by_time = np.argsort(network.delay[:, FREE_FLOW_TIME], kind="stable")
    rank = ends.iloc[by_time].groupby(["tail", "head"]).cumcount().sort_index()
    return hash_array(ends["tail"].to_numpy() + ends["head"].to_numpy() + rank.to_numpy(np.uint64))


def _node_keys(network: Network) -> Array:
    """Return a number for each node that depends only on the topology around it.

    This is Weisfeiler and Leman's colouring: each node takes in its neighbours' keys, until no
    other node has the same. It then keeps that key, so an edit of the network changes few others.
    """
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


class RandomLoadings:
    """One matrix on one network, ready to be loaded at random link times again and again."""

    def __init__(self, model: Model, cells: Cells, demand: Array, road_key: Array) -> None:
        """`demand` is by cell. A road's random numbers go by its key, which is by arc of links."""
        self._model = model
        self._road_key = road_key
        self._least_cost = np.float32(LEAST_COST * cells.mean_cost)
        self._routings = routings_of(model)
        self._trips = [
            np.stack([cells.as_matrix(demand, number) for number in of.classes], dtype=np.float32)
            for of in self._routings
        ]
        graphs = {of.graph.blocked: of.graph for of in self._routings}
        self._hierarchies = {key: hierarchy_of(of, cells.zones) for key, of in graphs.items()}
        zones = np.arange(cells.zones)
        self._groups = np.array_split(zones, np.ceil(cells.zones / ORIGINS_AT_ONCE))

    def at(self, times: Array, errors: TimeErrors, seeds: range, turns: Array) -> Traffic:
        """Return a loading for each seed, along the last axis. Their number is a multiple of LANES.

        `times` is periods x arcs, before the `errors`.
        """
        classes = len(self._model.classes)
        total = Traffic(
            on_arcs=np.zeros((classes, self._model.network.arcs, len(seeds)), np.float32),
            on_turns=np.zeros((classes, len(turns), len(seeds)), np.float32),
        )
        sets = [slice(first, first + LANES) for first in range(0, len(seeds), LANES)]
        threads = current().threads
        for routing, trips in with_progress(list(zip(self._routings, self._trips, strict=True))):
            load = partial(self._load, routing, trips, turns)
            drawn = partial(self._ways, routing, times[routing.period], errors)
            for first in with_progress(range(0, len(sets), threads)):  # ways take much room
                in_hand = sets[first : first + threads]
                ways = in_parallel(drawn, [seeds[draws] for draws in in_hand])
                parts = in_parallel(load, product(ways, self._groups))
                for (draws, _), part in zip(product(in_hand, self._groups), parts, strict=True):
                    total.on_arcs[routing.classes, :, draws] += part.on_arcs
                    total.on_turns[routing.classes, :, draws] += part.on_turns
        return total

    def _load(
        self, routing: Routing, trips: Array, turns: Array, work: tuple[Ways, Array]
    ) -> Traffic:
        ways, origins = work
        hierarchy = self._hierarchies[routing.graph.blocked]
        return Traffic(*load_origins(routing.graph, hierarchy, ways, origins, trips, turns))

    def _ways(self, routing: Routing, times: Array, errors: TimeErrors, seeds: range) -> Ways:
        """Draw the link costs of these seeds, and return the hierarchy's ways at them. A road errs
        alike in all periods, and a turn's penalty does not err."""
        model = self._model
        links = model.network.of_links
        link_arcs = model.network.link_arcs
        usual_cost = times + routing.fixed_cost
        free_flow = model.by_period[routing.period].network.delay[:, FREE_FLOW_TIME]
        at_zone = np.minimum(links.tail, links.head) < len(links.zones)
        costs = np.tile(usual_cost.astype(np.float32)[:, None], LANES)
        costs[link_arcs] = random_costs(
            network=links,
            cost=usual_cost[link_arcs],
            delay=(times - free_flow).clip(0)[link_arcs],
            is_connector=at_zone & (not model.classes[routing.classes[0]].through_centroids),
            road_key=self._road_key,
            errors=errors,
            seeds=seeds,
        )
        return ways_at(self._hierarchies[routing.graph.blocked], costs.clip(self._least_cost))


DRIVERS = TimeErrors(each_road=0.25)  # how they misjudge link times
STEPS = 12
DRAWS_OF_A_STEP = 32
LAST_DRAWS = 64  # which also give the turns, and the scatter


class StochasticTraffic(NamedTuple):
    """The flows of a stochastic equilibrium."""

    mean: Array  # classes x arcs
    last_draws: Traffic  # the last step's loadings, along the last axis; they alone have turns


@stage("stochastic")
def stochastic_equilibrium(
    model: Model, cells: Cells, turns: Array, road_key: Array, first_load: Array, steps: int = STEPS
) -> StochasticTraffic:
    """Return the stochastic user equilibrium of the cells' prior, by successive averages.

    A deterministic equilibrium jumps from route to route when the network or the demand changes,
    where real drivers shift by degrees. The number of steps and each road's random numbers are
    fixed, so two runs differ only where their inputs reach. `first_load` is a guess at the PCE, as
    periods x arcs.
    """
    loadings = RandomLoadings(model, cells, cells.prior, road_key)
    load = first_load.copy()
    mean = np.zeros((len(model.classes), model.network.arcs))
    for step in with_progress(range(1, steps + 1)):
        times = congested_times(model, load)
        size, wanted = (LAST_DRAWS, turns) if step == steps else (DRAWS_OF_A_STEP, NO_TURNS)
        first_seed = step * DRAWS_OF_A_STEP
        draws = loadings.at(times, DRIVERS, range(first_seed, first_seed + size), wanted)
        on_arcs = draws.on_arcs.mean(axis=-1, dtype=float)
        # Later steps count for more, so that the first guess is soon forgotten.
        mean += (on_arcs - mean) * 2 / (step + 1)
        load += (model.load_of(on_arcs) - load) * 2 / (step + 3)
    return StochasticTraffic(mean=mean, last_draws=draws)
