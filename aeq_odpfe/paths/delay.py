"""AequilibraE's five volume-delay functions, with their slopes."""

import numpy as np

from ..model import Array, Model, Network
from ..runtime import kernel
from ..settings import VDF_PARAMETERS

BPR, BPR2, CONICAL, INRETS, AKCELIK = range(5)  # the order of VDF_PARAMETERS


def vdf_code(network: Network) -> int:
    return list(VDF_PARAMETERS).index(network.vdf)


@kernel
def time_and_slope(vdf: int, delay: Array, arc: int, flow: float) -> tuple[float, float]:
    free, capacity, a, b = delay[arc, 0], delay[arc, 1], delay[arc, 2], delay[arc, 3]
    x = max(flow / capacity, 1e-12)
    if vdf in (BPR, BPR2):
        power = 2 * b if vdf == BPR2 and x > 1 else b
        extra = free * a * (x * x * x * x if power == 4 else x**power)
        time, slope = free + extra, power * extra / x
    elif vdf == CONICAL:
        root = np.sqrt((a * (1 - x)) ** 2 + b * b)
        time, slope = free * (2 + root - a * (1 - x) - b), free * a * (1 - a * (1 - x) / root)
    elif vdf == INRETS and x <= 1:
        time, slope = free * (1.1 - a * x) / (1.1 - x), free * 1.1 * (1 - a) / (1.1 - x) ** 2
    elif vdf == INRETS:
        time, slope = free * x * x * (1.1 - a) / 0.1, free * 2 * x * (1.1 - a) / 0.1
    else:
        scale, root = a * delay[arc, 4], np.sqrt((x - 1) ** 2 + b * x / capacity)
        time = free + scale * (x - 1 + root)
        slope = scale * (1 + (x - 1 + b / capacity / 2) / max(root, 1e-12))
    return (time if flow > 0 else free), slope / capacity


@kernel
def _on_all_arcs(vdf: int, delay: Array, flow: Array) -> tuple[Array, Array]:
    time, slope = np.empty(len(flow)), np.empty(len(flow))
    for arc in range(len(flow)):
        time[arc], slope[arc] = time_and_slope(vdf, delay, arc, flow[arc])
    return time, slope


def times_and_slopes(network: Network, load: Array) -> tuple[Array, Array]:
    """At `load`, which is in PCE and includes the preload."""
    return _on_all_arcs(vdf_code(network), network.delay, load)


def total_load(model: Model, flows: Array) -> Array:
    """PCE on each arc, from vehicles by class and arc."""
    return model.pce @ flows + model.network.preload
