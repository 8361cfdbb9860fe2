"""Link times and matrix together, on a synthetic city whose drivers take other routes."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from city import AVENUE, busy_city, city_case, some_counts
from networks import links_of, read, rmse

import aeq_odpfe
from aeq_odpfe.estimator.calibration import corridors_of
from aeq_odpfe.routes.equilibrium import equilibrate


@pytest.fixture(scope="module")
def city():
    return busy_city()


@pytest.fixture(scope="module")
def counts(city):
    return some_counts(city)


def estimate(case, counts, **options):
    return aeq_odpfe.estimate(case.assignment(), counts, **{"check": "none"} | options)


@pytest.fixture(scope="module")
def plain(city, counts):
    return estimate(city, counts)


@pytest.fixture(scope="module")
def calibrated(city, counts):
    return estimate(city, counts, calibrate_times="tuned", check="after", gap=1e-5)


def on_new_times(case, result):
    factor = result.links["time_factor_ab"].to_numpy() if "time_factor_ab" in result.links else 1
    links = case.links.assign(free_flow_time=factor * case.links["free_flow_time"])
    return replace(case, links=links)


def uncounted_error(case, counts, result):
    """By AequilibraE's own assignment of the new matrix, on the new times."""
    flows = on_new_times(case, result).flows(result.matrices["trips"])
    both = flows.merge(case.counts, on=["link_id", "direction"])
    is_unseen = ~both["link_id"].isin(counts["link_id"]) & (both["link_id"] <= 180)
    return rmse((both["count_x"] - both["count_y"])[is_unseen])


def cell_error(case, result):
    return abs(result.matrices["trips"] - case.truth).sum() / abs(case.prior - case.truth).sum()


def test_it_predicts_uncounted_roads_better_and_harms_the_cells_less(
    city, counts, plain, calibrated
):
    assert uncounted_error(city, counts, calibrated) < 0.9 * uncounted_error(city, counts, plain)
    assert cell_error(city, calibrated) < cell_error(city, plain)
    found = calibrated.summary["calibration"]
    assert found["moved_by_matrix_alone"] == pytest.approx(plain.summary["trips"]["moved"])
    fit = found["percent_rmse"]["fitted"]
    assert fit["matrix"] == pytest.approx(plain.summary["fit"]["fitted"]["percent_rmse_after"])
    assert fit["both"] < min(fit["matrix"], fit["times"]) and fit["times"] < 0.5 * fit["neither"]
    assert "not measured speeds" in str(calibrated) and plain.summary["calibration"] is None


def test_the_closing_assignment_is_on_the_new_times(city, calibrated):
    theirs = on_new_times(city, calibrated).flows(calibrated.matrices["trips"])
    ours = calibrated.links[["adjusted_flow_ba", "adjusted_flow_ab"]].to_numpy().ravel()
    on_coded = city.flows(calibrated.matrices["trips"])
    assert rmse(ours - theirs["count"]) < 0.05 * rmse(ours - on_coded["count"])


def test_factors_keep_their_limit_and_are_alike_both_ways(city, counts, calibrated):
    tight = estimate(city, counts, calibrate_times="tuned", max_time_change=0.03)
    for result, limit in (calibrated, 1.25), (tight, 1.03):
        factor = result.links["time_factor_ab"]
        assert np.abs(np.log(factor)).max() == pytest.approx(np.log(limit))
        assert factor.equals(result.links["time_factor_ba"])
    assert calibrated.links.set_index("link_id")["time_factor_ab"][AVENUE].mean() > 1.05


def test_the_true_trips_stay_and_their_assignment_improves(city, counts):
    alone = estimate(city, counts, aim="trips")
    both = estimate(city, counts, aim="trips", calibrate_times="tuned")
    assert both.matrices["trips"] == pytest.approx(alone.matrices["trips"])
    assert both.links["expected_flow_tot"].equals(alone.links["expected_flow_tot"])
    assert uncounted_error(city, counts, both) < 0.8 * uncounted_error(city, counts, alone)
    left = both.links.eval("expected_flow_tot - adjusted_flow_tot")
    assert both.links["route_error_tot"].to_numpy() == pytest.approx(left, abs=1e-6)


@pytest.mark.parametrize("aim", ["counts", "trips"])
def test_right_routes_are_left_alone(shared_grid, aim):
    counts = shared_grid.counts[::3]
    result = estimate(shared_grid, counts, aim=aim, calibrate_times="tuned")
    assert (result.links["time_factor_ab"] == 1).all() and result.time_changes.empty
    alone = estimate(shared_grid, counts, aim=aim)
    assert np.array_equal(result.matrices["trips"], alone.matrices["trips"])


def test_without_congestion_the_times_stay_and_a_warning_says_why(counts):
    empty = city_case()
    result = estimate(empty, counts, calibrate_times="tuned")
    assert np.array_equal(result.matrices["trips"], estimate(empty, counts).matrices["trips"])
    assert (result.links["time_factor_ab"] == 1).all()
    assert result.warnings[-1].code == "calibration_given_up"


def test_held_out_counts_and_the_order_of_rows_play_no_part(city, counts, calibrated):
    others = city.counts[~city.counts["link_id"].isin(counts["link_id"])][:40]
    given = pd.concat([counts[::-1], others.assign(count=9999, hold_out="yes")])
    again = estimate(city, given, calibrate_times="tuned", count_factor=1)
    change = abs(again.matrices["trips"] - calibrated.matrices["trips"]).sum()
    assert change < 0.005 * city.truth.sum()
    assert again.links["time_factor_ab"].to_numpy() == pytest.approx(
        calibrated.links["time_factor_ab"], abs=0.005
    )


@pytest.mark.parametrize("limit", [{}, {"max_change": 0.1}])
def test_the_cross_validated_error_does_not_flatter(city, counts, limit):
    """Against four real folds."""
    misses = []
    foretold = []
    for fold in counts["link_id"].unique().reshape(-1, 4).T:
        marked = counts.assign(hold_out=counts["link_id"].isin(fold))
        result = estimate(city, marked, calibrate_times="tuned", **limit)
        misses += result.counts.query("held_out").eval("after - count").tolist()
        foretold.append(result.summary["cross_validated"]["rmse"])
    assert 0.9 < rmse(foretold) / rmse(misses) < 1.5


def test_each_listed_corridor_does_what_undoing_it_shows(city, calibrated):
    trips = calibrated.matrices["trips"]
    tuned = on_new_times(city, calibrated)
    first = calibrated.time_changes.iloc[0]
    own, other = (list(map(int, ids.split())) for ids in (first.link_ids, first.other_link_ids))
    undone = tuned.links.where(~tuned.links["link_id"].isin(own), city.links)
    gain = tuned.flows(trips)["count"] - replace(city, links=undone).flows(trips)["count"]
    gain = gain.groupby(np.repeat(city.links["link_id"].to_numpy(), 2)).sum()
    length = city.links.set_index("link_id")["free_flow_time"]  # as it has no distances
    for found, links in (first.gain, own), (first.other_gain, other):
        assert found == pytest.approx(np.average(gain[links], weights=length[links]), rel=0.25)
    assert first.gain * first.percent < 0 and first.gain * first.other_gain < 0


def test_a_corridor_passes_minor_roads_and_ends_at_a_major_one(shared_yang):
    rows = [(1, 10), (10, 11), (11, 12), (12, 13), (13, 2), (11, 20), (12, 21), (21, 22)]
    links = links_of([(*ends, 1, 100) for ends in rows], direction=0)
    case = replace(shared_yang, links=links, zones=[1, 2], prior=1 - np.eye(2))
    network = read(case.assignment()).model.network
    flow = np.array([0, 100, 100, 100, 100, 100, 10, 60, 60])[network.link_id]
    groups = pd.Series(network.link_id).groupby(corridors_of(network, flow)).apply(frozenset)
    assert set(groups) == set(map(frozenset, [[1], [2, 3], [4], [5], [6], [7, 8]]))


def test_a_stiff_equilibrium_goes_part_of_the_way_and_rests_at_the_true_one(shared_grid):
    inputs = read(shared_grid.assignment())
    model, cells = inputs.model, inputs.cells
    start = equilibrate(model, cells, cells.prior)
    slower = model.with_times(np.where(model.network.link_id % 5, 1, 1.3))
    free = equilibrate(slower, cells, cells.prior, start)
    stiffness = np.full(start.load.shape, 1e-3)
    held = equilibrate(slower, cells, cells.prior, start, stiffness=stiffness)
    assert 0.1 < rmse(held.load - start.load) / rmse(free.load - start.load) < 0.8
    again = equilibrate(slower, cells, cells.prior, free, stiffness=stiffness)
    assert again.load == pytest.approx(free.load, abs=0.1)
    assert again.times == pytest.approx(free.times, rel=1e-3)
