"""AequilibraE's five volume-delay functions and a user's own, with their slopes."""

import numpy as np

from ..core.arrays import Array
from ..core.kernels import kernel
from ..core.network import Model, Network
from ..core.options import VDF_PARAMETERS

BPR, BPR2, CONICAL, INRETS, AKCELIK = range(5)  # the order of VDF_PARAMETERS
# Columns of the table of arcs. The three parameters are those that VDF_PARAMETERS lists.
FREE_FLOW_TIME, CAPACITY, FIRST, SECOND, THIRD, EXTRA_SLOPE = range(6)
# For a user's own function:
LEAST_LOAD = 1e-3  # of the capacity
STEP = 1e-5  # of the load, for the slope
POWERS = 0.01, 30


def vdf_code(network: Network) -> int:
    """Return the number by which the kernels know the network's volume-delay function."""
    return list(VDF_PARAMETERS).index(network.vdf)


def delay_table(network: Network, load: Array, growth: Array | float = 0.0) -> Array:
    """Return the parameters of each arc's delay function as a row. Each PCE also adds `growth`
    times the free-flow time.

    No kernel can call a user's own function. So each arc then gets the BPR curve that has the same
    time at no load, and the same time and slope at `load`.
    """
    table = np.column_stack([network.delay, growth * network.delay[:, FREE_FLOW_TIME]])
    if network.own_delay:
        load = np.maximum(load, LEAST_LOAD * network.delay[:, CAPACITY])
        empty = network.own_delay(np.zeros(len(load)))
        rise = (network.own_delay(load) - empty).clip(0)
        step = network.own_delay(load * (1 + STEP)) - network.own_delay(load * (1 - STEP))
        table[:, FREE_FLOW_TIME] = empty
        table[:, CAPACITY] = load
        table[:, FIRST] = rise / empty.clip(1e-300)
        table[:, SECOND] = np.clip(step / (2 * STEP) / rise.clip(1e-300), *POWERS)
    return table


@kernel
def time_and_slope(vdf: int, delay: Array, arc: int, load: float) -> tuple[float, float]:
    """Return an arc's time at this load, and the derivative of that time by the load."""
    free = delay[arc, FREE_FLOW_TIME]
    capacity = delay[arc, CAPACITY]
    alpha = delay[arc, FIRST]
    beta = delay[arc, SECOND]
    x = max(load / capacity, 1e-12)
    # In each branch, `slope` is the derivative by x.
    if vdf in (BPR, BPR2):
        power = 2 * beta if vdf == BPR2 and x > 1 else beta
        extra = free * alpha * (x * x * x * x if power == 4 else x**power)
        time = free + extra
        slope = power * extra / x
    elif vdf == CONICAL:
        root = np.sqrt((alpha * (1 - x)) ** 2 + beta * beta)
        time = free * (2 + root - alpha * (1 - x) - beta)
        slope = free * alpha * (1 - alpha * (1 - x) / root)
    elif vdf == INRETS and x <= 1:
        time = free * (1.1 - alpha * x) / (1.1 - x)
        slope = free * 1.1 * (1 - alpha) / (1.1 - x) ** 2
    elif vdf == INRETS:
        time = free * x * x * (1.1 - alpha) / 0.1
        slope = free * 2 * x * (1.1 - alpha) / 0.1
    elif vdf == AKCELIK:
        tau = delay[arc, SECOND]
        scale = alpha * delay[arc, THIRD]  # the third is the length
        root = np.sqrt((x - 1) ** 2 + tau * x / capacity)
        time = free + scale * (x - 1 + root)
        slope = scale * (1 + (x - 1 + tau / capacity / 2) / max(root, 1e-12))
    else:
        time = slope = np.nan  # a function that has no branch here yet
    if load <= 0:
        time = free
    return time + delay[arc, EXTRA_SLOPE] * load, slope / capacity + delay[arc, EXTRA_SLOPE]


@kernel
def _on_all_arcs(vdf: int, delay: Array, load: Array) -> tuple[Array, Array]:
    times = np.empty(len(load))
    slopes = np.empty(len(load))
    for arc in range(len(load)):
        times[arc], slopes[arc] = time_and_slope(vdf, delay, arc, load[arc])
    return times, slopes


def times_and_slopes(
    network: Network, load: Array, table: Array | None = None
) -> tuple[Array, Array]:
    """Return every arc's time and its derivative at `load`, which is in PCE and includes the
    preload. `table` saves working out the `delay_table` again."""
    table = delay_table(network, load) if table is None else table
    times, slopes = _on_all_arcs(vdf_code(network), table, load)
    if network.own_delay:
        times = network.own_delay(load) + table[:, EXTRA_SLOPE] * load
    return times, slopes


def total_load(model: Model, flows: Array) -> Array:
    """Return the PCE on each arc with its preload, from the vehicles by class and arc."""
    return model.pce @ flows + model.network.preload


def congested_times(model: Model, load: Array) -> Array:
    """Return the link times as periods x arcs. `load` has that shape too, is in PCE and lacks the
    preload."""
    networks = [period.network for period in model.by_period]
    pairs = zip(networks, load, strict=True)
    return np.array([times_and_slopes(network, pce + network.preload)[0] for network, pce in pairs])
