"""Where to count next.

By variance alone, the best sites would all lie on the busiest motorway. A survey wants them spread,
so each site rules out those on the same stretch of road, and those close by.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from ..core.arrays import Array
from ..core.control_totals import CONTROL_TOTAL
from ..core.linear_algebra import matmul
from ..core.network import Model
from ..estimator.task import Estimate, Task
from ..estimator.weights import Weights
from ..project.links import read_roads
from ..read.road_map import RoadMap

SITES = 20
SAME_TRAFFIC = 0.5  # the correlation of two links' errors, from which they are one stretch
SPACING = 0.15  # of the median distance of the roads from the network's centre
PER_ROAD = 2  # sites with one name


@dataclass(frozen=True)
class NextSites:
    arcs: Array  # the best first
    variance_cut: Array  # the share of all arcs' variance that each of them removes
    road: Array  # the link's name, which is blank without a project
    lon_lat: Array  # of its middle


def next_sites(task: Task, estimate: Estimate, weights: Weights, draws: Array) -> NextSites:
    """Greedily, the counts that most cut the trace of the flows' covariance.

    That covariance is draws drawsᵀ, where `draws` is arcs x draws.
    """
    volume = estimate.traffic.on_arcs.sum(axis=0)
    arcs = np.flatnonzero(task.model.network.is_road & ~task.observed.counted_arcs & (volume > 0))
    noise = _variance_of_new_counts(task, weights, volume[arcs])
    inner = matmul(draws.T, draws)
    total = inner.trace()
    candidates = draws[arcs]
    reach = matmul(candidates, inner)
    spread = _Spread(task.model, arcs, draws)
    chosen: list[int] = []
    cuts = []
    while len(chosen) < SITES and spread.is_open.any() and total > 0:
        variance = np.einsum("ij,ij->i", candidates, candidates) + noise
        # Even errors that are unrelated seem, in so few draws, to share a little.
        by_chance = (variance - noise) * inner.trace() / (len(inner) - len(chosen))
        gain = (np.einsum("ij,ij->i", reach, candidates) - by_chance).clip(0) / variance
        best = int(np.argmax(np.where(spread.is_open, gain, -1)))
        spread.take(best)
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
    return NextSites(
        arcs=arcs[chosen],
        variance_cut=np.array(cuts),
        road=spread.names[chosen],
        lon_lat=spread.lon_lat[chosen],
    )


class _Spread:
    """Which of the candidate arcs may still be chosen."""

    def __init__(self, model: Model, arcs: Array, draws: Array) -> None:
        network = model.network
        self.is_open = np.ones(len(arcs), bool)
        self._errors = draws[arcs] / np.linalg.norm(draws[arcs], axis=1, keepdims=True).clip(1e-300)
        self._ends = np.sort(network.ends[arcs], axis=1)
        self.names = np.full(len(arcs), "", object)
        self._places = np.zeros((len(arcs), 2))
        self.lon_lat = np.full((len(arcs), 2), np.nan)
        self._spacing = 0.0
        self._sites_on: Counter[str] = Counter()
        if model.source.folder and len(arcs):
            roads = RoadMap(read_roads(model.source.folder))
            links = np.array([roads.place_of.get(link, 0) for link in network.link_id[arcs]])
            self.names = roads.name[links]
            self._places = roads.point_at(links, roads.length[links] / 2)
            self.lon_lat = roads.in_degrees(self._places).round(6)
            from_centre = np.linalg.norm(self._places - np.median(self._places, axis=0), axis=1)
            self._spacing = SPACING * float(np.median(from_centre))

    def take(self, site: int) -> None:
        self.is_open &= np.abs(self._errors @ self._errors[site]) < SAME_TRAFFIC
        self.is_open &= (self._ends != self._ends[site]).any(axis=1)  # and its other direction
        self.is_open &= np.linalg.norm(self._places - self._places[site], axis=1) >= self._spacing
        name = self.names[site]
        self._sites_on[name] += 1
        if name and self._sites_on[name] >= PER_ROAD:
            self.is_open &= self.names != name


def _variance_of_new_counts(task: Task, weights: Weights, volume: Array) -> Array:
    """They are taken to be as exact, for their size, as the present ones, but a trickle is not to
    be trusted."""
    is_users = task.observed["kind"] != CONTROL_TOTAL
    counts = task.observed["count"][is_users]
    variance = weights.count_variance * weights.error_sizes.robust_weight
    if weights.route_errors:
        variance += weights.route_errors.scatter()
    relative = np.median(np.sqrt(variance[is_users]) / counts.clip(1))
    return (relative * (volume + 0.1 * counts.mean())) ** 2 + volume + 1e-12
