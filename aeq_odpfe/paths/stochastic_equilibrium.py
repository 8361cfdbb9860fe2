"""A stochastic user equilibrium, by successive averages of loadings at random link times.

A deterministic equilibrium jumps from route to route when the network or the demand changes, where
real drivers shift by degrees. The number of steps and each road's random numbers are fixed, so two
runs differ only where their inputs reach.
"""

from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.cells import Cells
from ..core.network import Model
from ..core.runtime import stage, with_progress
from ..core.traffic import Traffic
from ..equilibrium.delay_functions import times_and_slopes
from .loading import NO_TURNS
from .random_times import TimeErrors
from .stochastic_loading import RandomLoadings

DRIVERS = TimeErrors(each_road=0.25)  # how they misjudge link times
STEPS = 12
DRAWS_OF_A_STEP = 32
LAST_DRAWS = 64  # which also give the turns, and the scatter


class StochasticTraffic(NamedTuple):
    mean: Array  # classes x arcs
    last_draws: Traffic  # the last step's loadings, along the last axis; they alone have turns


@stage("stochastic")
def stochastic_equilibrium(
    model: Model, cells: Cells, turns: Array, road_key: Array, first_load: Array, steps: int = STEPS
) -> StochasticTraffic:
    """Of the cells' prior. `first_load` is a guess at the PCE, as periods x arcs."""
    loadings = RandomLoadings(model, cells, cells.prior, road_key)
    networks = [period.network for period in model.by_period]
    load = first_load.copy()
    mean = np.zeros((len(model.classes), model.network.arcs))
    for step in with_progress(range(1, steps + 1)):
        times = [
            times_and_slopes(network, own + network.preload)[0]
            for network, own in zip(networks, load, strict=True)
        ]
        size, wanted = (LAST_DRAWS, turns) if step == steps else (DRAWS_OF_A_STEP, NO_TURNS)
        first_seed = step * DRAWS_OF_A_STEP
        draws = loadings.at(np.array(times), DRIVERS, range(first_seed, first_seed + size), wanted)
        on_arcs = draws.on_arcs.mean(axis=-1, dtype=float)
        # Later steps count for more, so that the first guess is soon forgotten.
        mean += (on_arcs - mean) * 2 / (step + 1)
        load += (model.load_of(on_arcs) - load) * 2 / (step + 3)
    return StochasticTraffic(mean=mean, last_draws=draws)
