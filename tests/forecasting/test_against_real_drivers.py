"""On the grid, with drivers who spread over routes and meet other link times than the model's."""

import numpy as np
import pandas as pd
import pytest
from networks import Case, links_of, read, rmse
from schemes import add_link, real_traffic, scenario
from scipy.optimize import brentq
from scipy.special import ndtr

import aeq_odpfe
from aeq_odpfe.core.turns import as_turns
from aeq_odpfe.routes.stochastic import road_keys, stochastic_equilibrium


def test_two_congested_roads_split_as_the_formula_says():
    case = Case(
        links_of([(1, 2, 10, 400), (1, 2, 12, 600)]),
        [1, 2],
        None,
        np.array([[0, 1000.0], [0, 0]]),
        True,
    )
    inputs = read(case.assignment())

    def on_the_first(flow):
        first, second = 10 + 1.5 * (flow / 400) ** 4, 12 + 1.8 * ((1000 - flow) / 600) ** 4
        return 1000 * ndtr(np.log(second / first) / (0.25 * np.sqrt(2)))

    keys = road_keys(inputs.model.network)
    found = stochastic_equilibrium(
        inputs.model, inputs.cells, as_turns([]), keys, np.array([[400.0, 600]])
    )
    expected = brentq(lambda flow: on_the_first(flow) - flow, 0, 1000)
    assert found.mean[0, 0] == pytest.approx(expected, rel=0.04)


@pytest.mark.parametrize("aim", ["trips", "balanced"])
def test_volumes_effects_and_turns_with_their_ranges(grid, aim):
    rng = np.random.default_rng(1)
    time_factor = rng.lognormal(0, 0.15, 1000)
    growth = np.sqrt(np.outer(*[rng.uniform(0.9, 1.5, 12)] * 2))
    road = links_of([(34, 67, 8, 2000)], direction=0).assign(link_id=500)
    with_road = pd.concat([grid.links, road], ignore_index=True)
    add_link(scenario(grid, "road"), 500, 34, 67, time=8, capacity=2000)
    today, _ = real_traffic(grid.links, grid.zones, grid.truth, time_factor)
    without, _ = real_traffic(grid.links, grid.zones, grid.truth * growth, time_factor)
    true, true_turns = real_traffic(with_road, grid.zones, grid.truth * growth, time_factor)
    counts = grid.counts.assign(count=today[:, ::-1].ravel() * rng.normal(1, 0.05, 360))
    grid.add_matrix("future", trips=grid.prior * growth)
    grid.estimate("--aim", aim, "--check=none", counts=counts.sample(100, random_state=0))

    options = {"scheme": "road", "growth_error": 0, "junctions": "all"}
    found = aeq_odpfe.forecast(grid.folder, "new", "future", **options)
    links, turns = found.schemes["road"].links, found.schemes["road"].turns

    def both_ways(column, table=links):
        return table[[f"{column}_ab", f"{column}_ba"]].to_numpy()

    def new_road_too(values):
        return np.pad(values, ((0, 1), (0, 0)))

    effect = true - new_road_too(without)
    plain_effect = both_ways("assigned") - new_road_too(both_ways("assigned", found.links))
    assert rmse(both_ways("volume") - true) < 0.8 * rmse(both_ways("assigned") - true)
    assert rmse(both_ways("effect") - effect) < 0.8 * rmse(plain_effect - effect)

    turns = turns.dropna(subset=["from_link", "to_link"])
    on_turns = true_turns[tuple(turns[["from_node", "via_node", "to_node"]].to_numpy(int).T)]
    assert rmse(turns["volume"] - on_turns) < 0.85 * rmse(turns["assigned"] - on_turns)
    ranges = [
        (both_ways("low"), true, both_ways("high")),
        (both_ways("effect_low"), effect, both_ways("effect_high")),
        (both_ways("without_low"), new_road_too(without), both_ways("without_high")),
        (turns["low"], on_turns, turns["high"]),
    ]
    for low, value, high in ranges:
        is_large = np.abs(value) > np.median(np.abs(value))
        assert 0.75 < np.mean(((low <= value) & (value <= high))[is_large]) < 0.995
