"""Where to count next."""

from dataclasses import dataclass

import numpy as np

from ..methods.linear_model import Estimate, Task
from ..support.arrays import Array
from ..support.linear_algebra import matmul
from ..weights.choice import Weights

SITES = 20


@dataclass(frozen=True)
class NextSites:
    arcs: Array  # the best first
    variance_cut: Array  # the share of all arcs' variance that each of them removes


def next_sites(task: Task, estimate: Estimate, weights: Weights, draws: Array) -> NextSites:
    """Greedily, the counts that most cut the trace of the flows' covariance.

    That covariance is draws drawsᵀ, where `draws` is arcs x draws.
    """
    volume = estimate.traffic.on_arcs.sum(axis=0)
    arcs = _candidates(task, volume)
    noise = _variance_of_new_counts(task, weights, volume[arcs])
    inner = matmul(draws.T, draws)
    total = inner.trace()
    candidates = draws[arcs]
    reach = matmul(candidates, inner)
    chosen: list[int] = []
    cuts = []
    for _ in range(min(SITES, len(arcs)) if total > 0 else 0):
        variance = np.einsum("ij,ij->i", candidates, candidates) + noise
        gain = np.einsum("ij,ij->i", reach, candidates) / variance
        gain[chosen] = -1
        best = int(np.argmax(gain))
        chosen.append(best)
        cuts.append(gain[best] / total)
        # The new count shrinks all draws along the one direction x that it measures.
        x = candidates[best] / np.sqrt(variance[best] + np.sqrt(variance[best] * noise[best]))
        along = candidates @ x
        candidates -= np.outer(along, x)
        reach -= np.outer(along * (2 - x @ x), x @ inner)
        reach -= np.outer(reach @ x, x)
        inner -= np.outer(inner @ x, x)
        inner -= np.outer(x, x @ inner)
    return NextSites(arcs=arcs[chosen], variance_cut=np.array(cuts))


def _candidates(task: Task, volume: Array) -> Array:
    """The used roads without a count. Where nearly all arcs touch a zone, they are roads too."""
    network = task.model.network
    is_link_count = task.observed["kind"] == "link"
    is_counted = sum(rows.T @ is_link_count for rows in task.observed.on_arcs) > 0
    is_connector = np.minimum(network.tail, network.head) < len(network.zones)
    is_road = ~is_connector | (is_connector.mean() > 0.9)
    return np.flatnonzero(is_road & ~is_counted & (volume > 0))


def _variance_of_new_counts(task: Task, weights: Weights, volume: Array) -> Array:
    """They are taken to be as exact, for their size, as the present ones, but a trickle is not to
    be trusted."""
    counts = task.observed["count"]
    relative = np.median(
        np.sqrt(weights.count_variance * weights.error_sizes.robust_weight) / counts.clip(1)
    )
    return (relative * (volume + 0.1 * counts.mean())) ** 2 + volume + 1e-12
