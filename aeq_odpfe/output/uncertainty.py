"""An estimate's standard errors as tables, and the sites where new counts would cut them most."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.control_totals import CONTROL_TOTAL
from ..core.linear_algebra import matmul
from ..core.network import Model
from ..core.runtime import stage
from ..estimator.outcome import Outcome
from ..estimator.task import Estimate, Task
from ..estimator.weights import Weights
from ..project.links import read_roads
from ..read.road_map import RoadMap
from ..routes.flow_changes import seen_shares
from .before_after import BeforeAfter
from .corridors import RouteFindings
from .flow_tables import cells_table, class_columns
from .standard_errors import StandardErrors

SITES = 20
SAME_TRAFFIC = 0.5  # the correlation of two links' errors, from which they are one stretch
SPACING = 0.15  # of the median distance of the roads from the network's centre
PER_ROAD = 2  # sites with one name


@dataclass(frozen=True)
class Uncertainty:
    """Standard errors of an estimate, and what no count sees.

    Attributes:
        cells: For each cell its `trips`, their `std`, and the share that a count has `seen`.
        trip_ends: For each class and zone, the `production` and `attraction`, each with a `_std`.
        links: For each link and direction, the `flow` and its `std`. With the iterated method, that
            is the standard error of the `expected_flow`. With periods, both are of the day, and
            `std_am` and so on are those of each period.
        next_sites: The links where a new count would cut the variance of the flows most,
            spread over the network, each with its `road`, `lon` and `lat`.
        unseen_share: The share of the trips that pass no fitted count.
    """

    cells: pd.DataFrame
    trip_ends: pd.DataFrame
    links: pd.DataFrame
    next_sites: pd.DataFrame
    unseen_share: float


@stage("uncertainty")
def uncertainty_of(
    pair: BeforeAfter, outcome: Outcome, routes: RouteFindings | None, errors: StandardErrors
) -> Uncertainty:
    """Return the standard errors of an estimate's cells, trip ends and flows.

    They are those of the true trips, widened by how far the new matrix is from the true trips.
    """
    model, network, after = pair.model, pair.model.network, pair.after
    weights = outcome.weights
    task, estimate = outcome.linear.task, outcome.linear.estimate
    on_roads = task.observed.where(task.observed.on_roads)
    seen = seen_shares(task.cells, estimate.equilibrium, errors.routes, on_roads)

    off = outcome.estimate.demand - estimate.demand
    classes = np.arange(len(model.classes))
    productions_off, attractions_off = task.cells.trip_ends(off, len(classes))
    trust = weights.trust  # less of it leaves the prior's errors as large as they were
    cells = {"trips": after.demand, "std": np.hypot(errors.cells / trust, off), "seen": seen}
    trip_ends = {
        **class_columns(model, np.repeat(classes, len(network.zones))),
        "zone": np.tile(network.zones, len(classes)),
        "production": np.sum(after.matrices, axis=2).ravel(),
        "production_std": np.hypot(errors.productions / trust, productions_off).ravel(),
        "attraction": np.sum(after.matrices, axis=1).ravel(),
        "attraction_std": np.hypot(errors.attractions / trust, attractions_off).ravel(),
    }

    arcs = pd.DataFrame({"link_id": network.link_id, "direction": network.direction})
    arcs = arcs.assign(flow=after.assigned.flows.sum(axis=0), std=errors.arcs[0])
    for period, std in zip(model.periods, errors.arcs[1:], strict=False):
        arcs[f"std_{period.name}"] = std
    sites = next_sites(task, estimate, weights, errors.flow_draws)
    sites = arcs.loc[sites.index].join(sites)
    if routes:
        arcs["expected_flow"] = routes.expected_flow.sum(axis=0)
        sites["expected_flow"] = arcs.loc[sites.index, "expected_flow"]
    return Uncertainty(
        cells=cells_table(model, pair.cells).assign(**cells),
        trip_ends=pd.DataFrame(trip_ends),
        links=arcs.iloc[network.link_arcs].sort_values(["link_id", "direction"], ignore_index=True),
        next_sites=sites.reset_index(drop=True),
        unseen_share=float(1 - after.demand @ seen / (after.demand.sum() or 1)),
    )


def next_sites(task: Task, estimate: Estimate, weights: Weights, draws: Array) -> pd.DataFrame:
    """Return the arcs where new counts would most cut the variance of all flows, the best first.

    `draws` is arcs x draws, and its product with its transpose is the covariance of the flows.
    Sites are chosen one by one, each to cut the trace of that covariance most. The table is indexed
    by arc.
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
    lon, lat = spread.lon_lat[chosen].T
    sites = {"percent_variance_cut": 100 * np.array(cuts), "road": spread.names[chosen]}
    return pd.DataFrame(sites | {"lon": lon, "lat": lat}, index=arcs[chosen])


class _Spread:
    """Keeps track of which candidate arcs may still be chosen as sites.

    By variance alone, the best sites would all lie on the busiest motorway. A survey wants them
    spread, so each site rules out the arcs on the same stretch of road, and those close by.
    """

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
        """Choose a candidate as a site, and rule out the candidates that are too like it."""
        self.is_open &= np.abs(self._errors @ self._errors[site]) < SAME_TRAFFIC
        self.is_open &= (self._ends != self._ends[site]).any(axis=1)  # and its other direction
        self.is_open &= np.linalg.norm(self._places - self._places[site], axis=1) >= self._spacing
        name = self.names[site]
        self._sites_on[name] += 1
        if name and self._sites_on[name] >= PER_ROAD:
            self.is_open &= self.names != name


def _variance_of_new_counts(task: Task, weights: Weights, volume: Array) -> Array:
    """Return the variance of a new count on arcs of these volumes. New counts are taken to be as
    exact for their size as the present ones, but a trickle is not trusted."""
    is_users = task.observed["kind"] != CONTROL_TOTAL
    counts = task.observed["count"][is_users]
    variance = weights.count_variance * weights.error_sizes.robust_weight
    if weights.route_errors:
        variance += weights.route_errors.scatter()
    relative = np.median(np.sqrt(variance[is_users]) / counts.clip(1))
    return (relative * (volume + 0.1 * counts.mean())) ** 2 + volume + 1e-12


class RelativeError(NamedTuple):
    """The errors, in per cent, that half and nine tenths of the trips stay within."""

    name: str
    half: float
    most: float


def relative_errors(uncertainty: Uncertainty) -> Iterator[RelativeError]:
    """Yield the typical relative standard errors of the cells, trip ends and link flows."""
    ends = uncertainty.trip_ends
    links = uncertainty.links
    tables = {
        "Cells": uncertainty.cells[["trips", "std"]],
        "Productions": ends[["production", "production_std"]],
        "Attractions": ends[["attraction", "attraction_std"]],
        "Link flows": links[["expected_flow" if "expected_flow" in links else "flow", "std"]],
    }
    for name, table in tables.items():
        trips, std = table[table.iloc[:, 0] > 0].to_numpy().T
        if len(trips):
            yield _relative_error(name, std, trips)


def cross_validated_spread(outcome: Outcome) -> RelativeError | None:
    """Return the typical relative errors of the link counts when each station is left out, or None
    for an estimate without cross-validation."""
    observed = outcome.task.observed
    is_judged = observed.headline & observed.on_roads & (observed["count"] > 0)
    if outcome.cross_validated is None or not is_judged.any():
        return None
    errors = np.abs(outcome.cross_validated[is_judged])
    return _relative_error("Link flows", errors, observed["count"][is_judged])


def _relative_error(name: str, errors: Array, trips: Array) -> RelativeError:
    """Return the median and 90th percentile of the errors over the trips, weighted by the trips."""
    half, most = np.quantile(errors / trips, [0.5, 0.9], weights=trips, method="inverted_cdf")
    return RelativeError(name=name, half=100 * half, most=100 * most)
