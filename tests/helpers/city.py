"""A synthetic city whose drivers do not take the model's routes. Their traffic comes from SciPy."""

from dataclasses import replace

import numpy as np
from networks import Case, links_of
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

SIDE = 10
ZONES = 40
FIRST_NODE = 100
# Drivers take 40% longer on these links, of one avenue, as the model says.
AVENUE = [4 * (SIDE - 1) + number for number in range(3, 8)]


def driven(links, trips, rng, drivers=40, matches=None):
    """Each driver has own times, around the real ones. Flows are links x 2, for AB and BA.
    `matches` is filled with the trips that take one of those and later another."""
    ends = links[["a_node", "b_node"]].to_numpy()
    link_between = np.zeros((FIRST_NODE + SIDE**2,) * 2, int)
    link_between[ends[:, 0], ends[:, 1]] = 2 * np.arange(len(links))
    link_between[ends[:, 1], ends[:, 0]] = 2 * np.arange(len(links)) + 1
    real = links["free_flow_time"] * rng.lognormal(0, 0.1, len(links))
    real[links["link_id"].isin(AVENUE)] *= 1.4
    flows = np.zeros(2 * len(links))
    for _ in range(drivers):
        graph = csr_array((real * rng.lognormal(0, 0.2, len(links)), ends.T), link_between.shape)
        before = dijkstra(graph, False, np.arange(1, ZONES + 1), return_predecessors=True)[1]
        origin, destination = np.nonzero(trips)
        amount, node = trips[origin, destination] / drivers, destination + 1
        later = np.zeros((len(node), 0 if matches is None else len(flows)))
        while len(node):
            previous = before[origin, node]
            if matches is not None:
                np.add.at(matches, link_between[previous, node], amount[:, None] * later)
                later[np.arange(len(node)), link_between[previous, node]] = 1
            np.add.at(flows, link_between[previous, node], amount)
            goes_on = previous != origin + 1
            origin, amount, node = origin[goes_on], amount[goes_on], previous[goes_on]
            later = later[goes_on]
    return flows.reshape(-1, 2)


def city_case(matches=None):
    """Its `counts` are the real flows on every link and direction, with no error."""
    rng = np.random.default_rng(3)
    node = FIRST_NODE + np.arange(SIDE**2).reshape(SIDE, SIDE)
    pairs = [pair for row in (*node, *node.T) for pair in zip(row, row[1:], strict=False)]
    rows = [(a, b, rng.uniform(1.5, 2.5), 1e5) for a, b in pairs]
    places = rng.choice(SIDE**2, ZONES, replace=False)
    rows += [(zone, FIRST_NODE + place, 1, 1e5) for zone, place in enumerate(places, 1)]
    links = links_of(rows, direction=0)
    links.loc[links["link_id"].isin(AVENUE), "free_flow_time"] = 1.7

    y, x = np.divmod(places, SIDE)
    apart = np.abs(x[:, None] - x) + np.abs(y[:, None] - y)
    size = rng.lognormal(0, 0.4, ZONES)
    truth = 60 * np.outer(size, size) * np.exp(-apart / 5) * (apart > 0)
    of_zones = rng.lognormal(0, 0.12, (ZONES, 1)) * rng.lognormal(0, 0.12, ZONES)
    prior = 0.8 * truth * of_zones * rng.lognormal(0, 0.25, truth.shape)
    counts = links.loc[links.index.repeat(2), ["link_id"]].reset_index(drop=True)
    counts["direction"] = [1, -1] * len(links)
    case = Case(links, list(range(1, ZONES + 1)), truth, prior)
    return replace(
        case, counts=counts.assign(count=driven(links, truth, rng, matches=matches).ravel())
    )


def busy_city():
    """With enough congestion for routes to share traffic. Its drivers are the same."""
    case = city_case()
    capacity = np.where(case.links["a_node"] < FIRST_NODE, 1e5, 1500.0)
    return replace(case, links=case.links.assign(capacity=capacity))


def some_counts(case):
    """On two streets in five, in both directions, with errors of 4%."""
    rng = np.random.default_rng(0)
    streets = rng.choice(2 * SIDE * (SIDE - 1), 72, replace=False) + 1
    counts = case.counts[case.counts["link_id"].isin(streets)]
    return counts.assign(count=counts["count"] * rng.normal(1, 0.04, len(counts)))
