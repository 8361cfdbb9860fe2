"""A stochastic user equilibrium, by successive averages of loadings at random link times.

A deterministic equilibrium jumps from route to route when the network or the demand changes, where
real drivers shift by degrees. The number of steps and each road's random numbers are fixed, so two
runs differ only where their inputs reach.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..equilibrium.delay_functions import times_and_slopes
from ..equilibrium.routing import Routing, routings_of
from ..model.cells import Cells
from ..model.network import Model
from ..model.traffic import Traffic
from ..support.arrays import Array
from ..support.runtime import heartbeat, in_parallel, stage
from .random_times import TimeErrors
from .stochastic_loading import SIDE_BY_SIDE, drawn_costs, load_draws, trips_of

DRIVERS = TimeErrors(each_road=0.25)  # how they misjudge link times
STEPS = 12
GROUPS_OF_ORIGINS = 8  # the unit of work for threads, which so does not depend on the machine


class StochasticTraffic(NamedTuple):
    mean: Traffic
    last_draws: Traffic  # with a last axis for the loadings of the last step


@stage("stochastic")
def stochastic_equilibrium(
    model: Model, cells: Cells, turns: Array, road_key: Array, first_load: Array, steps: int = STEPS
) -> StochasticTraffic:
    """Of the cells' prior. `first_load` is a guess at the PCE, as periods x arcs."""
    routings = routings_of(model)
    trips = [trips_of(routing, cells, cells.prior) for routing in routings]
    networks = [period.network for period in model.by_period]
    load = first_load.copy()
    classes = len(model.classes)
    mean = Traffic(np.zeros((classes, model.network.arcs)), np.zeros((classes, len(turns))))
    for step in range(1, steps + 1):
        times = [
            times_and_slopes(network, own + network.preload)[0]
            for network, own in zip(networks, load, strict=True)
        ]
        draws = _loaded(model, routings, trips, times, turns, road_key, step * SIDE_BY_SIDE)
        on_arcs = draws.on_arcs.mean(axis=-1, dtype=float)
        on_turns = draws.on_turns.mean(axis=-1, dtype=float)
        # Later steps count for more, so that the first guess is soon forgotten.
        mean.on_arcs[:] += (on_arcs - mean.on_arcs) * 2 / (step + 1)
        mean.on_turns[:] += (on_turns - mean.on_turns) * 2 / (step + 1)
        load += (model.period_totals(model.pce[:, None] * on_arcs) - load) * 2 / (step + 3)
    return StochasticTraffic(mean=mean, last_draws=draws)


def _loaded(
    model: Model,
    routings: list[Routing],
    trips: list[Array],
    times: list[Array],
    turns: Array,
    road_key: Array,
    first_seed: int,
) -> Traffic:
    """`trips` is by routing, and `times` by period."""
    total = Traffic(
        on_arcs=np.zeros((len(model.classes), model.network.arcs, SIDE_BY_SIDE), np.float32),
        on_turns=np.zeros((len(model.classes), len(turns), SIDE_BY_SIDE), np.float32),
    )
    groups = np.array_split(np.arange(len(model.network.zones)), GROUPS_OF_ORIGINS)
    for routing, own_trips in zip(routings, trips, strict=True):
        own_times = times[routing.period]
        costs = drawn_costs(model, routing, own_times, road_key, DRIVERS, first_seed)
        load = partial(load_draws, routing, own_times, costs, own_trips, turns)
        for part in in_parallel(load, groups):
            total.on_arcs[routing.classes] += part.on_arcs
            total.on_turns[routing.classes] += part.on_turns
        heartbeat()
    return total
