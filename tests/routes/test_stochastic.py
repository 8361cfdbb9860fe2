"""Loadings at random link times, against SciPy's shortest paths."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from host import host
from hypothesis import given, settings
from hypothesis import strategies as st
from networks import Case, Users, links_of, read
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from aeq_odpfe.core.runtime import running
from aeq_odpfe.core.turns import LATER, as_turns
from aeq_odpfe.routes.equilibrium import equilibrate
from aeq_odpfe.routes.stochastic import RandomLoadings, TimeErrors, random_costs, road_keys

ERRORS = TimeErrors(each_road=0.5, by_capacity=0.3, by_speed=0.2, of_delays=1.0)


def town(rng):
    """A 4 x 4 grid of two-way streets, and five zones with two connectors each."""
    node = 10 + np.arange(16).reshape(4, 4)
    pairs = [pair for row in (*node, *node.T) for pair in zip(row, row[1:], strict=False)]
    pairs += [(zone, end) for zone in range(1, 6) for end in rng.choice(node.ravel(), 2, False)]
    rows = [(a, b, rng.uniform(1, 3), rng.uniform(50, 500)) for a, b in pairs]
    trips = rng.uniform(0, 40, (5, 5)) * (rng.random((5, 5)) < 0.8)
    return Case(links_of(rows, direction=0), [1, 2, 3, 4, 5], None, trips)


@settings(max_examples=8)
@given(seed=st.integers(0, 999), through=st.booleans())
def test_each_loading_is_that_of_scipys_shortest_paths(seed, through):
    rng = np.random.default_rng(seed)
    case = town(rng)
    classes = [Users("all", {"cars": case.prior, "vans": case.prior.T})]
    inputs = read(host.assignment_of(case.links, case.zones, classes, through))
    model, cells, network = inputs.model, inputs.cells, inputs.model.network
    tail, head = network.tail, network.head
    runs = [(a, b) for a in range(network.arcs) for b in np.flatnonzero(tail == head[a])]
    runs = [runs[i] for i in rng.choice(len(runs), 30, replace=False)]
    runs += [(a, b, rng.choice(np.flatnonzero(tail == head[b]))) for a, b in runs[:10]]
    runs += [(a, LATER, b) for a, b in rng.choice(network.arcs, (200, 2)) if a != b]
    state = equilibrate(model, cells, cells.prior)
    loadings = RandomLoadings(model, cells, cells.prior, road_keys(network))
    found = loadings.at(state.times, ERRORS, range(64), as_turns(runs))

    is_connector = (np.minimum(tail, head) < 5) & (not through)
    delay = state.times[0] - network.delay[:, 0]
    costs = random_costs(
        network, state.times[0], delay, is_connector, road_keys(network), ERRORS, range(64)
    )
    arc_between = {ends: arc for arc, ends in enumerate(zip(tail, head, strict=True))}
    for draw in 0, 17, 63:
        on_arcs, on_turns = np.zeros((2, network.arcs)), np.zeros((2, len(runs)))
        for users, origin, node, trips in zip(
            cells.user_class, cells.origin, cells.destination, cells.prior, strict=True
        ):
            is_open = through | (tail >= 5) | (tail == origin)
            places = tail[is_open], head[is_open]
            graph = csr_array((costs[is_open, draw], places), (network.nodes, network.nodes))
            before = dijkstra(graph, indices=origin, return_predecessors=True)[1]
            path = []
            while node != origin:
                path.insert(0, arc_between[before[node], node])
                node = before[node]
            on_arcs[users, path] += trips
            parts = {tuple(path[i : i + size]) for i in range(len(path)) for size in (2, 3)}
            parts |= {(a, LATER, b) for a, b in combinations(path, 2)}
            on_turns[users] += [trips * (run in parts) for run in runs]
        assert found.on_arcs[:, :, draw] == pytest.approx(on_arcs, rel=1e-5)
        assert found.on_turns[:, :, draw] == pytest.approx(on_turns, rel=1e-5)


def test_only_the_two_directions_of_a_road_share_their_errors():
    """Two parallel links and a block with two equal sides, which no topology tells apart."""
    rows = [(1, 3, 1), (3, 4, 1), (3, 4, 2), (4, 5, 1), (4, 6, 2), (5, 7, 1), (6, 7, 2), (7, 2, 1)]
    links = links_of([(*row, 100) for row in rows], direction=0)
    network = read(Case(links, [1, 2], None, np.ones((2, 2))).assignment()).model.network
    ones = np.ones(network.arcs)
    errors = TimeErrors(each_road=0.3)
    costs = random_costs(network, ones, 0 * ones, ones < 0, road_keys(network), errors, range(4000))
    same_link = network.link_id[:, None] == network.link_id
    assert np.cov(np.log(costs)) == pytest.approx(0.09 * same_link, abs=0.008)


def test_a_new_link_leaves_the_errors_of_distant_roads_alone(shared_grid):
    def keys(case):
        network = read(case.assignment()).model.network
        return set(zip(network.link_id, road_keys(network), strict=True))

    links = shared_grid.links.copy()
    links.loc[len(links)] = links.iloc[0].to_dict() | {"b_node": 12, "link_id": 999}
    kept = keys(shared_grid) & keys(replace(shared_grid, links=links))
    assert len(kept) > 0.7 * len(shared_grid.links)


def loadings_of(case, threads=1, turns=False):
    inputs = read(case.assignment())
    model, cells, network = inputs.model, inputs.cells, inputs.model.network
    loadings = RandomLoadings(model, cells, cells.prior, road_keys(network))
    with running(threads):
        runs = network.turns if turns else as_turns([])
        return network, loadings.at(network.delay[None, :, 0], ERRORS, range(96), runs)


def test_the_flows_are_the_same_on_any_number_of_threads(shared_grid, eight_cores, monkeypatch):
    monkeypatch.setattr("aeq_odpfe.routes.stochastic.ORIGINS_AT_ONCE", 5)
    _, alone = loadings_of(shared_grid, turns=True)
    for threads in 2, 7:
        _, shared = loadings_of(shared_grid, threads, turns=True)
        assert np.array_equal(shared.on_arcs, alone.on_arcs)
        assert np.array_equal(shared.on_turns, alone.on_turns)
    assert loadings_of(shared_grid)[1].on_arcs == pytest.approx(alone.on_arcs, rel=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_no_trip_goes_round_a_connector_that_takes_no_time(seed):
    """Where zones may be passed, rounding would hide the cost of going in and out again."""
    rng = np.random.default_rng(seed)
    node = 100 + np.arange(36).reshape(6, 6)
    pairs = [pair for row in (*node, *node.T) for pair in zip(row, row[1:], strict=False)]
    rows = [(a, b, rng.uniform(1, 30), 100) for a, b in pairs]
    rows += [(zone, end, 1e-7, 100) for zone, end in enumerate(node.ravel(), 1)]
    trips = rng.uniform(1, 9, (36, 36)) * ~np.eye(36, dtype=bool)
    network, found = loadings_of(
        Case(links_of(rows, direction=0), np.arange(1, 37), None, trips, True)
    )
    leaving = np.flatnonzero(network.tail < 36)
    expected = np.tile(trips.sum(axis=1)[network.tail[leaving], None], 96)
    assert found.on_arcs[0, leaving] == pytest.approx(expected, rel=1e-5)


def test_zones_that_are_joined_directly_are_not_passed():
    rows = [(1, 2, 1, 100), (2, 3, 1, 100), (1, 4, 50, 100), (4, 3, 50, 100), (3, 1, 1, 100)]
    trips = np.array([[0, 1.0, 10], [0, 0, 100], [1000, 0, 0]])
    network, found = loadings_of(Case(links_of(rows), [1, 2, 3], None, trips))
    by_link = found.on_arcs[0, np.argsort(network.link_id)]
    assert (by_link.T == [1, 100, 10, 10, 1000]).all()
