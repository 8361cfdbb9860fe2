"""The products that never form P, against a P made of paths listed by brute force."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from host import host
from hypothesis import given, settings
from hypothesis import strategies as st
from networks import Users, in_table_order, links_of, read, rmse
from scipy.sparse import eye_array

from aeq_odpfe.core.runtime import running
from aeq_odpfe.core.turns import LATER, NO_ARC
from aeq_odpfe.routes import cost_identical_paths as route_shares
from aeq_odpfe.routes.cost_identical_paths import cost_identical_routes, count_paths
from aeq_odpfe.routes.equilibrium import equilibrate
from aeq_odpfe.routes.flow_changes import CHANGES_AT_ONCE, flow_changes, seen_shares
from aeq_odpfe.routes.incidence import Incidence
from aeq_odpfe.routes.jacobian import Jacobian


def town(seed, has_plates):
    """A 4 x 4 grid whose routes nearly tie, with every sort of observation."""
    rng = np.random.default_rng(seed)
    node = np.arange(1, 17).reshape(4, 4)
    pairs = [
        (a, b)
        for rows in (node, node.T)
        for row in rows
        for a, b in zip(row, row[1:], strict=False)
    ]
    links = links_of([(a, b, rng.uniform(2, 2.01), 5000) for a, b in pairs], direction=0)
    links["distance"] = 100.0
    zones = [1, 4, 7, 13, 16]
    trips = {
        core: rng.uniform(5, 50, (5, 5)) * (rng.random((5, 5)) < 0.9) for core in ("car", "van")
    }
    assignment = host.assignment_of(links, zones, [Users("all", trips)], through=True)
    counts = pd.DataFrame(
        {
            "link_id": rng.choice(links["link_id"], 12),
            "direction": rng.integers(-1, 2, 12),
            "class": rng.choice(["car", "van", "all"], 12),
            "count": 9,
        }
    )
    turns = pd.DataFrame(
        {"from_node": [2, 5, 11, 6], "via_node": [6, 6, 7, 7], "to_node": [7, 7, 3, 11], "count": 9}
    )
    # And two across a junction, of which one has a choice of ways within it.
    link = links.set_index(["a_node", "b_node"])["link_id"]
    across = {
        "from_link": [link[9, 13], link[13, 14]],
        "to_link": [link[11, 12], link[11, 12]],
        "count": 9,
    }
    turns = pd.concat([turns, pd.DataFrame(across).assign(via_node=[9, 14])])
    ends = pd.DataFrame({"zone": [4], "production": 9, "attraction": 9})
    sites = rng.choice(links["link_id"], (40, 2))
    plates = pd.DataFrame(sites, columns=["from_link", "to_link"]).query("from_link != to_link")
    plates = plates.assign(from_direction=1, to_direction=0, count=9) if has_plates else None
    return read(assignment, counts, turns=turns, trip_ends=ends, plate_matches=plates)


def weighted_paths(network, cost, tolerance, origin):
    """Every path from the origin with its weight, by the definition in the manual."""
    least = np.full(network.nodes, np.inf)
    least[origin] = 0
    for _ in range(network.nodes):
        np.minimum.at(least, network.head, least[network.tail] + cost)
    reduced = least[network.tail] + cost - least[network.head]
    weight = (1 - reduced / np.minimum(tolerance, cost)).clip(0) ** 4
    paths = [((), origin, 1.0)]
    for arcs, node, so_far in paths:
        for arc in np.flatnonzero((network.tail == node) & (weight > 1e-6)):
            paths.append(((*arcs, arc), network.head[arc], so_far * weight[arc]))
    return paths


@settings(max_examples=12)
@given(st.integers(0, 999), st.booleans())
def test_products_are_those_of_listed_paths(seed, has_plates):
    inputs, rng = town(seed, has_plates), np.random.default_rng(seed)
    model, cells, observed = inputs.model, inputs.cells, inputs.observations
    network, counts = model.network, len(observed)
    state = equilibrate(model, cells, cells.prior)
    routes = cost_identical_routes(cells, state)
    columns = observed.followed_by([eye_array(network.arcs, format="csr")] * 2)
    runs = [tuple(turn[turn != NO_ARC]) for turn in observed.turns]

    p, scatter, seen, paths = [], 0, [], 0
    for cell in range(len(cells)):
        rows, weights = [], []
        tolerance = route_shares.TOLERANCE * cells.mean_cost
        for arcs, end, weight in weighted_paths(
            network, state.times[0], tolerance, cells.origin[cell]
        ):
            if end == cells.destination[cell]:
                turns = [
                    turn
                    for turn, run in enumerate(runs)
                    if any(arcs[start : start + len(run)] == run for start in range(len(arcs)))
                    or (run[1] == LATER and run[::2] in combinations(arcs, 2))
                ]
                row = columns.on_arcs[cells.user_class[cell]][:, list(arcs)].sum(axis=1)
                row += columns.on_turns[cells.user_class[cell]][:, turns].sum(axis=1)
                rows.append(row + columns.on_cells[:, [cell]].sum(axis=1))
                weights.append(weight)
        rows, share = np.array(rows), np.array(weights) / sum(weights)
        p.append(share @ rows)
        scatter += cells.prior[cell] * (rows - p[-1]).T * share @ (rows - p[-1])
        seen.append(share @ rows[:, :counts][:, observed.on_roads].any(axis=1))
        paths += len(rows)
    p = np.array(p).T
    assert count_paths(cells, state, routes) == paths > len(cells)

    def close(expected):
        return pytest.approx(expected, abs=1e-4)

    with running():
        incidence = Incidence(cells, state, routes, columns, cells.prior)
        trips, values = rng.random(len(cells)), rng.random(len(columns))
        some = rng.permutation(len(columns))[:30]
        assert incidence.times(trips) == close(p @ trips)
        assert incidence.transposed_times(values) == close(values @ p)
        assert incidence.gram(trips, some) == close(p[some] * trips @ p[some].T)
        by_origin = p[some] * trips @ np.eye(5)[cells.origin]
        assert incidence.times_groups(trips, cells.origin, 5, some) == close(by_origin)
        is_exact = np.r_[observed["kind"] != "plate match", np.ones(network.arcs, bool)]
        assert incidence.scatter(counts)[:, is_exact] == close(scatter[counts:, is_exact])
    on_roads = observed.where(observed.on_roads)
    assert seen_shares(cells, state, routes, on_roads) == pytest.approx(
        seen, abs=0.25 if has_plates else 1e-4
    )


@pytest.fixture(scope="module")
def sioux_at_equilibrium(shared_sioux):
    inputs = read(shared_sioux.assignment(), shared_sioux.counts)
    state = equilibrate(inputs.model, inputs.cells, inputs.cells.prior, gap=1e-11)
    routes = cost_identical_routes(inputs.cells, state)

    def jacobian(sensitivity):
        columns = inputs.observations
        return Jacobian(inputs.model, inputs.cells, columns, state, routes, sensitivity)

    return inputs, state, routes, jacobian


def test_the_response_is_the_derivative_of_the_equilibrium(sioux_at_equilibrium, monkeypatch):
    inputs, state, _, _ = sioux_at_equilibrium
    model, cells = inputs.model, inputs.cells
    change = np.random.default_rng(0).normal(0, 1e-4, len(cells)) * cells.prior
    actual = equilibrate(model, cells, cells.prior + change, state, 1e-12).load[0] - state.load[0]
    actual = in_table_order(model.network, actual)
    monkeypatch.setattr(route_shares, "TOLERANCE", 1e-6)  # so small a change opens no new route
    given = model, cells, inputs.observations, state, cost_identical_routes(cells, state)
    assert rmse(Jacobian(*given, 1e7).times(change) - actual) < 0.05 * rmse(actual)
    assert rmse(Jacobian(*given, 0).times(change) - actual) > 0.3 * rmse(actual)


def test_all_products_are_of_one_matrix(sioux_at_equilibrium):
    inputs, state, routes, jacobian = sioux_at_equilibrium
    cells, j, rng = inputs.cells, jacobian(500), np.random.default_rng(0)
    dense = np.array([j.transposed_times(row) for row in np.eye(76)])
    change, some = rng.random(len(cells)), np.arange(5, 40)
    assert j.times(change) == pytest.approx(dense @ change)
    assert j.gram(change, some) == pytest.approx(dense[some] * change @ dense[some].T)
    by_destination = dense[some] * change @ np.eye(24)[cells.destination]
    assert j.times_groups(change, cells.destination, 24, some) == pytest.approx(by_destination)

    changes = rng.random((CHANGES_AT_ONCE, len(cells)))
    utility = np.dstack([j.utility_changes(change) for change in changes])
    flows = flow_changes(cells, state, routes, changes, utility)[0].T
    assert in_table_order(inputs.model.network, flows) == pytest.approx(changes @ dense.T, abs=1e-4)
