import geopandas
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from networks import assert_adding_up, read
from reading import table
from village import trips

import aeq_odpfe
from aeq_odpfe.core.junctions import Junctions

# At the village's crossroads, the zones beyond each link.
BEYOND = {1: [1], 2: [2, 4], 16: [3], 17: [5]}


def test_the_turns_of_a_crossroads_are_the_trips_added_up_by_hand(village, tmp_path):
    village.add_matrix("truth", trips=village.truth)
    counts = table("from_link to_link count \n 1 16 70 \n 1 16 90 \n 9 14 500")
    turns = aeq_odpfe.compare(
        village.folder,
        "prior",
        "truth",
        turns=counts,
        junctions=[11, 3],
        repeats="mean",
        count_factor=1,
    ).turns
    crossroads = turns.query("via_node == 11").set_index(["from_link", "to_link"])
    assert len(crossroads) == 12 and crossroads["count"].dropna().to_dict() == {(1, 16): 80}
    for (entry, way_out), row in crossroads.iterrows():
        true = trips(village, BEYOND[entry], BEYOND[way_out])
        assert (row["prior_flow"], row["adjusted_flow"]) == pytest.approx((0.8 * true, true))
    ending, beginning = turns.query("via_node == 3")["adjusted_flow"]
    assert (beginning, ending) == pytest.approx((village.truth[2].sum(), village.truth[:, 2].sum()))


def test_they_are_saved_drawn_and_replaced(village, tmp_path, few_draws):
    counts = village.write("turns.csv", table("from_link to_link count \n 1 16 70 \n 9 14 500"))
    outputs = "--report", tmp_path / "r.html", "--layers", tmp_path / "l.gpkg"
    village.estimate("--turns", counts, "--junctions=11,12", "--aim=trips", *outputs)
    turns = village.table("new_turns")
    for column in "prior_flow", "adjusted_flow", "expected_flow":
        assert_adding_up(turns, village.table("new_links"), village.links, column)
    page = (tmp_path / "r.html").read_text()
    assert page.count("Turning diagram of") == 3 and "Church Lane, link 16" in page

    layer = geopandas.read_file(tmp_path / "l.gpkg", layer="turns").to_crs(27700)
    left = layer.query("from_link == 1 and to_link == 16").geometry.item()
    east, north = np.subtract(left.coords[-1], left.coords[0])
    assert len(layer) == 15 and 15 < east < 60 and 15 < north < 60

    village.estimate("--overwrite")
    assert ("new_turns",) not in village.records()
    assert village.refused("--junctions=11,16,99", name="other")["unknown_junction"].ids == [16, 99]
    assert village.refused("--junctions=11;12", name="other")["bad_value"].ids == ["junctions"]


def test_at_all_nodes_they_add_up_to_the_flows_of_aequilibrae(shared_grid):
    result = aeq_odpfe.estimate(
        shared_grid.assignment(gap=1e-4), shared_grid.counts[::5], junctions="all", max_rounds=2
    )
    turns = result.turns
    for column in "prior_flow", "adjusted_flow":
        assert_adding_up(turns, result.links, shared_grid.links, column)
    ending = turns[turns["to_link"].isna()].groupby("via_node")["prior_flow"].sum()
    assert ending.index.tolist() == shared_grid.zones
    assert ending.tolist() == pytest.approx(shared_grid.prior.sum(axis=0).tolist(), rel=0.04)


def test_expected_volumes_follow_a_counted_junction(shared_grid):
    """The real drivers shun one turn, and miss the model's flows elsewhere too."""
    options = {"junctions": 55, "check": "none", "zero_is_count": True}
    plain = aeq_odpfe.estimate(shared_grid.assignment(), shared_grid.counts, **options).turns
    counted = plain[["from_link", "to_link"]].assign(count=plain["adjusted_flow"] + 1)
    counted.loc[counted["count"].idxmax(), "count"] *= 0.5
    links = shared_grid.counts[::4]
    links = links.assign(count=links["count"] * np.random.default_rng(0).normal(1, 0.15, 90))
    turns = aeq_odpfe.estimate(
        shared_grid.assignment(), links, turns=counted.dropna(), **options
    ).turns
    errors = turns[["adjusted_flow", "expected_flow"]].sub(turns["count"], axis=0).abs().sum()
    assert len(turns) == 12  # no traffic begins or ends there
    assert errors["expected_flow"] < 0.7 * errors["adjusted_flow"]


@pytest.fixture(scope="module")
def crossroads(shared_grid):
    model = read(shared_grid.assignment()).model
    return Junctions.at(model, np.array([55]))


@settings(max_examples=30)
@given(seed=st.integers(0, 10**6), is_balanced=st.booleans())
def test_the_fit_to_the_arms_is_furness(crossroads, seed, is_balanced):
    rng = np.random.default_rng(seed)
    arc_in, arc_out = crossroads.movements[crossroads.is_turn].T
    true, seeds = rng.lognormal(4, 1.5, (2, 12))
    arms = np.bincount(np.r_[arc_in, arc_out], np.r_[true, true], minlength=360)
    arms[arc_in[0]] += 0 if is_balanced else 50
    volumes = crossroads.fitted(np.r_[seeds, [0] * 8][None], arms[None])[0]
    for side in crossroads.movements.T:
        totals = pd.Series(volumes).groupby(side).sum().drop(-1)
        assert totals.tolist() == pytest.approx(arms[totals.index], abs=0.02)
    assert volumes[~crossroads.is_turn].sum() == pytest.approx(0 if is_balanced else 50, abs=0.05)
    if is_balanced:
        for side in [arc_in, arc_out] * 3000:
            seeds *= arms[side] / np.bincount(side, seeds)[side]
        assert volumes[crossroads.is_turn] == pytest.approx(seeds, rel=1e-3, abs=0.01)
