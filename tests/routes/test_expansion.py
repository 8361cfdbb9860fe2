"""Turn penalties and bans, against a search over every walk."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from networks import Case, links_of, read
from turning import UNCONGESTED, cheapest_walk, random_model, with_rules

from aeq_odpfe.core import expansion as u_turns
from aeq_odpfe.core.errors import Findings
from aeq_odpfe.core.expansion import expanded
from aeq_odpfe.core.options import Settings
from aeq_odpfe.core.turns import as_turns
from aeq_odpfe.read.cells import find_cells
from aeq_odpfe.routes.cost_identical_paths import cost_identical_routes
from aeq_odpfe.routes.equilibrium import equilibrate
from aeq_odpfe.routes.loading import loaded, traffic_of
from aeq_odpfe.routes.shortest_paths import skims_of
from aeq_odpfe.routes.stochastic import RandomLoadings, TimeErrors, road_keys


def cells_of(model):
    return find_cells(model, Settings(), None, Findings())


def agrees_with_every_walk(plain, **how):
    """Returns whether any path passes a node twice."""
    model = expanded(plain, **how)
    (users,) = model.classes
    skim = skims_of(model.network, users.fixed_cost, users.through_centroids).cost
    flows = np.zeros(plain.network.arcs)
    on_turns = dict.fromkeys(map(tuple, plain.network.turns.tolist()), 0.0)
    passes_twice = False
    for origin, destination in np.argwhere(users.prior):
        cost, walk = cheapest_walk(plain, origin + 1, destination + 1)
        assert skim[origin, destination] == pytest.approx(cost)
        flows[list(walk)] += users.prior[origin, destination]
        for turn in zip(walk, walk[1:], strict=False):
            on_turns[turn] += users.prior[origin, destination]
        passes_twice |= len({*plain.network.head[list(walk)]}) < len(walk)
    if flows.any():
        cells = cells_of(model)
        state = equilibrate(model, cells, cells.prior, tie_break=0.0)
        lawful = np.isfinite(plain.turn_costs(plain.network.turns)[0])
        runs = as_turns(list(map(model.network.run_of, plain.network.turns[lawful].tolist())))
        exact = loaded(cells, state, state.bushes, cells.prior, runs)
        loadings = RandomLoadings(model, cells, cells.prior, road_keys(plain.network))
        drawn = loadings.at(state.times, TimeErrors(each_road=0.0), range(32), runs)
        drawn = replace(drawn, on_arcs=drawn.on_arcs[..., 0], on_turns=drawn.on_turns[..., 0])
        cost = state.times[0] + np.nan_to_num(users.fixed_cost, posinf=0)
        link_id = plain.network.link_id
        for traffic in exact, drawn:
            assert traffic.on_arcs[0] @ cost == pytest.approx(cells.prior @ cells.cost, rel=1e-5)
            # Both directions together, as the two ways round one block tie.
            on_links = np.bincount(link_id, traffic.on_arcs[0, model.network.link_arcs])
            assert on_links == pytest.approx(np.bincount(link_id, flows), abs=1e-3)
            assert traffic.on_turns.sum() == pytest.approx(sum(on_turns.values()), abs=1e-2)
    return passes_twice


@pytest.mark.parametrize("bans_every_u_turn", [True, False])
def test_paths_and_loads_are_those_of_brute_force(monkeypatch, bans_every_u_turn):
    monkeypatch.setattr(u_turns, "FEW_RESTRICTIONS", 1)
    passing_twice = 0
    for seed in range(120):
        plain = random_model(seed, through=seed % 3 > 0, allows_u_turns=seed % 4 == 0)
        passing_twice += agrees_with_every_walk(plain, bans_every_u_turn=bans_every_u_turn)
    assert passing_twice >= 3


@settings(max_examples=25)
@given(st.integers(0, 10**6))
def test_a_congested_equilibrium_has_no_cheaper_walk(seed):
    plain = random_model(seed, through=True, allows_u_turns=False)
    congested = replace(
        plain.network, delay=plain.network.delay * [1, 0.3, 0, 0, 1] + [0, 0, 1, 2, 0]
    )
    model = expanded(replace(plain, network=congested))
    if not len(cells := cells_of(model)):
        return
    state = equilibrate(model, cells, cells.prior, gap=1e-9)
    delay = np.c_[state.times[0, model.network.link_arcs] / 10, congested.delay[:, 1:]]
    rules = plain.classes[0].turn_rules.rows
    at_the_end = with_rules(
        replace(plain, network=replace(congested, delay=delay)),
        rules.assign(penalty=rules["penalty"] / 10).iloc[:, :4],
    )
    pairs = zip(cells.origin + 1, cells.destination + 1, strict=True)
    least = 10 * cells.prior @ [cheapest_walk(at_the_end, *pair)[0] for pair in pairs]
    cost = state.times[0] + np.nan_to_num(model.classes[0].fixed_cost, posinf=0)
    assert state.load[0] @ cost == pytest.approx(least, rel=1e-6)


def test_routes_that_nearly_tie_split_as_they_do_without_arcs_for_turns():
    rows = [(1, 3, 1, 99), (3, 4, 2, 99), (3, 5, 2.002, 99), (4, 6, 2, 99), (5, 6, 2, 99)]
    rows += [(6, 2, 1, 99), (6, 7, 1, 99)]
    case = Case(links_of(rows), [1, 2], None, np.array([[0, 100.0], [0, 0]]))
    plain = read(case.assignment(**UNCONGESTED)).model
    splits = []
    for model in plain, expanded(with_rules(plain, [(4, 6, 7, 1.0), (5, 6, 7, 2.0)])):
        cells = cells_of(model)
        state = equilibrate(model, cells, cells.prior)
        routes = cost_identical_routes(cells, state)
        flows = loaded(cells, state, routes, cells.prior, as_turns([])).on_arcs[0]
        splits.append(flows[model.network.arc_of[2, 1]])
    assert model.network.arcs > plain.network.arcs
    assert 55 < splits[0] < 70 and splits[1] == pytest.approx(splits[0], abs=0.01)


def test_few_restrictions_add_few_arcs(shared_grid):
    plain = read(shared_grid.assignment()).model
    blocked = replace(plain, classes=(replace(plain.classes[0], through_centroids=False),))
    banned = with_rules(blocked, [(44, 45, 35, np.inf)])
    some, every = expanded(banned), expanded(banned, bans_every_u_turn=True)
    assert plain.network.arcs < some.network.arcs < 0.5 * every.network.arcs
    loads = []
    for model in some, every:
        cells = cells_of(model)
        traffic = traffic_of(model, cells, equilibrate(model, cells, 0.3 * cells.prior))
        loads.append(traffic.on_arcs[0, model.network.link_arcs])
        assert not traffic.takes_banned_u_turn
    assert loads[0] == pytest.approx(loads[1], abs=1)
