"""Factors on the free-flow times from observed travel times, by GLS.

A coded time errs with all others, with the roads of its type, and with its corridor. So roads that
were not observed follow those like them, and keep their place among the routes.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, hstack
from scipy.sparse.linalg import lsmr

from ..core.arrays import Array
from ..core.linear_algebra import summing_matrix
from ..core.network import Model, Network
from ..core.observations import TravelTimes
from ..routes.delay_functions import CAPACITY, FREE_FLOW_TIME, congested_times
from ..routes.stochastic import ALIKE_CAPACITY, ALIKE_SPEED

OF_OBSERVATION = 0.1  # the relative error of a time without a std
OF_DELAY = 0.3  # and that of the modelled delay, since the flows and the delay function err
SHARED = 0.5  # the size of each error that roads share, over that of a corridor's own
GAUSS_NEWTON_STEPS = 3
NUDGE = 1e-4  # of a log factor, for the derivative


@dataclass(frozen=True)
class Measured:
    log_factor: Array  # by arc
    variance_left: Array  # by corridor, as a share


def measured_factors(
    model: Model, observed: TravelTimes, load: Array, corridor: Array, limit: float
) -> Measured:
    """`load` is periods x arcs, and `corridor` by arc."""

    def times_at(log_factor: Array) -> Array:
        return congested_times(model.with_times(np.exp(log_factor)), load)

    log_factor = np.zeros(model.network.arcs)
    coded = observed.modelled(times_at(log_factor))
    delay = coded - observed.modelled(congested_times(model, 0 * load))
    stated = np.nan_to_num(observed["std"] / observed["observed"], nan=OF_OBSERVATION)
    noise = np.hypot(stated, OF_DELAY * delay / coded)
    # The coded times are as wrong as the misses exceed their noise.
    squared_miss = np.log(observed["observed"] / coded) ** 2
    variance = max(np.average(squared_miss - noise**2, weights=noise**-2), 0.0)
    loadings = np.sqrt(variance) * _errors_of_times(model.network, corridor)

    errors = np.zeros(loadings.shape[1])
    for _ in range(GAUSS_NEWTON_STEPS):
        times = times_at(log_factor)
        modelled = observed.modelled(times)
        slopes = observed.by_arc((times_at(log_factor + NUDGE) - times) / NUDGE)
        rows = csr_array(slopes / (modelled * noise)[:, None]) @ loadings
        miss = np.log(observed["observed"] / modelled) / noise
        errors = lsmr(rows, miss + rows @ errors, damp=1.0, atol=1e-8, btol=1e-8, maxiter=2000)[0]
        log_factor = loadings @ errors
    information = (rows**2).sum(axis=0)[: corridor.max() + 1]
    return Measured(log_factor=log_factor.clip(-limit, limit), variance_left=1 / (1 + information))


def _errors_of_times(network: Network, corridor: Array) -> csr_array:
    """arcs x errors. Those of the corridors come first."""
    changes = corridor >= 0

    def of_groups(group: Array, size: Array) -> csr_array:
        return csr_array(summing_matrix(group.clip(0), group.max() + 1, size * changes).T)

    def of_bands(values: Array, width: float) -> csr_array:
        """A corridor is in one band, by the mean of its arcs."""
        mean = pd.Series(np.log(values)).groupby(corridor).transform("mean")
        return of_groups(pd.factorize((mean / width).round())[0], SHARED * network.is_road)

    speed = network.length.clip(1e-9) / network.delay[:, FREE_FLOW_TIME]
    kinds = [
        of_groups(corridor, np.ones(network.arcs)),
        of_groups(0 * corridor, np.ones(network.arcs)),
        of_bands(speed, ALIKE_SPEED),
        of_bands(network.delay[:, CAPACITY], ALIKE_CAPACITY),
    ]
    return hstack(kinds, format="csr")
