"""Stochastic loading, by Burrell's (1968) method: all-or-nothing loadings at random link times.

Their mean shows how drivers spread over routes, and their scatter what wrong link times do to the
flows. The draws are loaded LANES at a time, on a contraction hierarchy.
"""

from functools import partial
from itertools import product

import numpy as np

from ..core.arrays import Array
from ..core.cells import Cells
from ..core.kernels import LANES
from ..core.network import Model
from ..core.runtime import current, in_parallel, with_progress
from ..core.traffic import Traffic
from ..equilibrium.delay_functions import FREE_FLOW_TIME
from ..equilibrium.routing import Routing, routings_of
from .hierarchy import Ways, hierarchy_of, ways_at
from .hierarchy_loading import load_origins
from .random_times import TimeErrors, random_costs

# Origins are the unit of work for threads in groups of this size. That does not depend on the
# machine, so neither do the flows.
ORIGINS_AT_ONCE = 160
# Of the mean trip's cost. A circle of cheaper arcs would be lost in the rounding of float32.
LEAST_COST = 2e-5


class RandomLoadings:
    """Loads one matrix at random link times, again and again."""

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
        """A road errs alike in all periods, and a turn's penalty does not err."""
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
