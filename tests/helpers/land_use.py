"""Synthetic land use for the city, and the trips of a gravity model on it, worked out by SciPy."""

from dataclasses import replace

import numpy as np
import pandas as pd
from city import ZONES, city_case
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

RATES = {"households": 2.6, "jobs": 1.1}
BETA = 0.14
STATIONS = 4  # the last zones are external


def minutes_between(case):
    links = case.links
    graph = csr_array((links["free_flow_time"], (links["a_node"], links["b_node"])), (200, 200))
    return dijkstra(graph, directed=False, indices=case.zones)[:, case.zones]


def land_use(seed):
    rng = np.random.default_rng(seed)
    zones = pd.DataFrame({"zone": range(1, ZONES + 1), "cordon": 0.0})
    zones["households"] = rng.lognormal(6, 0.7, ZONES).round()
    zones["jobs"] = rng.lognormal(5.7, 1.2, ZONES).round()
    zones.loc[ZONES - STATIONS :, ["households", "jobs", "cordon"]] = 0, 0, 1500
    return zones


def gravity_trips(zones, minutes, rates=RATES, beta=BETA):
    """External trips have half the deterrence."""
    ends = (
        sum(rate * zones[column] for column, rate in rates.items()) + zones["cordon"]
    ).to_numpy()
    is_station = zones["cordon"].to_numpy() > 0
    minutes = minutes + np.diag(np.full(len(ends), np.inf))
    np.fill_diagonal(minutes, np.where(is_station, np.inf, minutes.min(axis=1) / 2))
    trips = np.exp(-beta * minutes / (1 + (is_station | is_station[:, None])))
    for _ in range(200):
        trips *= (ends / trips.sum(axis=1))[:, None]
        trips *= ends / trips.sum(axis=0)
    return trips


def gravity_city(seed=0, noise=0.04, rates=RATES, beta=BETA):
    """The case and its land use. Both directions of two streets in five are counted."""
    case, zones, rng = city_case(), land_use(seed), np.random.default_rng(seed)
    truth = gravity_trips(zones, minutes_between(case), rates, beta)
    flows = case.flows(truth, gap=1e-3)
    counts = flows[flows["link_id"].isin(rng.choice(180, 72, replace=False) + 1)]
    counts = counts[counts["count"] > 0].reset_index(drop=True)
    counts["count"] *= rng.normal(1, noise, len(counts))
    return replace(case, truth=truth, prior=truth, counts=counts), zones
