from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from networks import read
from scipy.optimize import linprog
from turning import random_model

from aeq_odpfe.core.junctions import balanced_at_nodes, zone_inflows
from aeq_odpfe.routes.equilibrium import equilibrate


@pytest.fixture(scope="module")
def grid_flows(shared_grid):
    inputs = read(replace(shared_grid, through=False).assignment())
    return inputs.model, equilibrate(inputs.model, inputs.cells, inputs.cells.prior).load


@settings(max_examples=20)
@given(seed=st.integers(0, 10**6), keeps_trip_ends=st.booleans())
def test_any_volumes_come_to_balance(grid_flows, seed, keeps_trip_ends):
    model, flows = grid_flows
    network = model.network
    rng = np.random.default_rng(seed)
    is_held = (rng.random(360) < 0.05) & network.is_road & (flows[0] > 500)
    volumes = flows + rng.normal(0, 60, 360) * network.is_road
    at_zones = zone_inflows(model, flows) if keeps_trip_ends else None
    balanced = balanced_at_nodes(model, volumes, is_held, at_zones)[0]
    arriving, leaving = (np.bincount(end, balanced) for end in (network.head, network.tail))
    assert balanced.min() >= 0 and arriving[12:] == pytest.approx(leaving[12:], abs=0.01)
    assert np.median(np.abs(balanced - volumes[0])[is_held]) < 2
    is_kept = np.allclose(leaving[:12], np.bincount(network.tail, flows[0])[:12], atol=0.01)
    assert is_kept == keeps_trip_ends


def test_balanced_volumes_are_left_alone(grid_flows):
    model, flows = grid_flows
    assert balanced_at_nodes(model, flows) == pytest.approx(flows, abs=1e-4)


@settings(max_examples=40)
@given(seed=st.integers(0, 10**6), through=st.booleans())
def test_any_volumes_become_traffic_that_can_make_its_turns(seed, through):
    """SciPy's linear programme has to find turning volumes for them. The spur is a dead end."""
    model = random_model(seed, through, allows_u_turns=False)
    network = model.network
    volumes = np.random.default_rng(seed).uniform(0, 100, (1, network.arcs))
    (balanced,) = balanced_at_nodes(model, volumes)
    turns = network.turns[np.isfinite(model.turn_costs(network.turns)[0])]
    arcs = np.arange(network.arcs)[:, None]
    entries, exits = network.head >= 3, network.tail >= 3
    on_arms = np.r_[(turns[:, 0] == arcs)[entries], (turns[:, 1] == arcs)[exits]]
    slack = np.eye(len(on_arms))
    unexplained = linprog(
        c=np.r_[np.zeros(len(turns)), np.ones(len(slack))],
        A_eq=np.c_[on_arms, slack],
        b_eq=np.r_[balanced[entries], balanced[exits]],
    )
    on_spur = (network.ends == 8).any(axis=1)
    may_turn_back = on_spur[turns].all(axis=1).any()
    assert unexplained.fun < 0.05 and (may_turn_back or not balanced[on_spur].any())
    assert balanced.sum() > 0.1 * volumes.sum()
