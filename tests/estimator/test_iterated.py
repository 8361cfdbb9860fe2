"""The iterated method, its weights and its standard errors."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from networks import rmse, zonal_prior

import aeq_odpfe


def noisy(counts, rng, error=0.04):
    return counts.assign(count=counts["count"] * rng.normal(1, error, len(counts)))


def estimate(case, counts, prior=None, **options):
    return aeq_odpfe.estimate(case.assignment(prior, gap=1e-3), counts, **options)


@pytest.fixture(scope="module")
def some_counts(shared_grid):
    return noisy(shared_grid.counts.query("count > 50"), np.random.default_rng(0)).iloc[::2]


@pytest.fixture(scope="module")
def result(shared_grid, some_counts):
    return estimate(shared_grid, some_counts)


def test_uncounted_links_and_cells_improve(shared_grid, some_counts, result):
    case, new = shared_grid, result.matrices["trips"]
    unseen = case.counts["count"].drop(some_counts.index)
    before, after = (
        rmse((case.flows(m, gap=1e-4)["count"] - unseen).dropna()) for m in (case.prior, new)
    )
    assert after < 0.45 * before and rmse(new - case.truth) < 0.75 * rmse(case.prior - case.truth)
    summary = result.summary
    assert summary["converged"] and summary["weights"]["counts, in proportion"] == pytest.approx(
        0.04, rel=0.5
    )
    assert summary["rmse_in_solver"] == pytest.approx(
        summary["fit"]["fitted"]["rmse_after"], rel=0.25
    )
    unseen_counts = rmse(np.hypot(after, 0.04 * unseen[unseen > 50]))
    assert summary["cross_validated"]["rmse"] == pytest.approx(unseen_counts, rel=0.3)
    assert summary["trips"]["moved"] == pytest.approx(
        abs(new - case.prior).sum() / case.prior.sum()
    )
    later = result.rounds.iloc[2:]
    assert (
        later["moved"].iloc[-1] < 0.01 and later["objective"].iloc[-1] <= later["objective"].iloc[0]
    )


def test_wrong_counts_are_listed_and_do_not_bend_the_matrix(shared_grid):
    # An exact equilibrium, since AequilibraE leaves a few vehicles on links that no one uses.
    exact = estimate(shared_grid, shared_grid.counts, shared_grid.truth, check="none", max_change=0)
    counts = shared_grid.counts.assign(count=exact.counts["before"].round())
    counts = noisy(counts, np.random.default_rng(1))
    clean = estimate(shared_grid, counts, zero_is_count=True).matrices["trips"]
    wrong = counts.copy()
    pairs = counts["count"].to_numpy().reshape(-1, 2)
    swapped = 2 * np.argmax(np.abs(pairs[:, 0] - pairs[:, 1])) + np.arange(2)
    doubled, dead = counts.drop(swapped).nlargest(9, "count").index[::8]
    wrong.loc[[doubled, dead, *swapped], "count"] = (
        2 * counts["count"][doubled],
        3,
        *counts["count"][swapped[::-1]],
    )
    found = estimate(shared_grid, wrong, zero_is_count=True)
    causes = {doubled: "about double", dead: "about zero"} | dict.fromkeys(
        swapped, "direction swapped"
    )
    assert causes.items() <= found.suspects["cause"].to_dict().items() and len(found.suspects) <= 8
    assert rmse(found.matrices["trips"] - clean) < 0.45 * rmse(clean - shared_grid.prior)


@pytest.mark.parametrize("method", ["iterated", "decoupled"])
def test_held_out_stations_have_no_say(shared_grid, method):
    counts = noisy(shared_grid.counts, np.random.default_rng(2)).iloc[:160]
    options = {"method": method, "zero_is_count": True, "count_factor": 1}
    drawn = estimate(shared_grid, counts, hold_out=0.25, **options)
    held = drawn.counts["held_out"].to_numpy()
    assert held.sum() == 40 == drawn.summary["fit"]["held_out"]["counts"] and np.array_equal(
        held[::2], held[1::2]
    )
    marked = counts.assign(
        hold_out=held & (counts["direction"] > 0), count=counts["count"].where(~held, 1e5)
    )
    assert np.array_equal(
        estimate(shared_grid, marked, **options).matrices["trips"], drawn.matrices["trips"]
    )


def test_a_handful_of_counts_moves_the_whole_matrix_gently(shared_grid):
    case = shared_grid
    found = estimate(case, case.counts.nlargest(3, "count"), 0.8 * case.truth)
    ratio = found.matrices["trips"][case.truth > 0] / case.truth[case.truth > 0]
    assert 0.9 < np.median(ratio) < 1.05 and ratio.std() < 0.1 and found.suspects.empty


def test_a_count_that_no_path_crosses_does_not_swamp_the_objective(shared_yang):
    counts = shared_yang.counts.copy()
    counts.loc[7, "count"] = 500
    found = estimate(shared_yang, counts, count_error=0.01)
    assert found.objective < 10 and found.matrices["trips"] == pytest.approx(
        shared_yang.truth, abs=3
    )


def test_a_right_prior_is_left_alone(shared_grid, some_counts):
    new = estimate(shared_grid, some_counts, shared_grid.truth).matrices["trips"]
    assert rmse(new - shared_grid.truth) < 0.05 * shared_grid.truth.mean()


def test_standard_errors_are_those_of_the_dense_formula(shared_yang):
    case = shared_yang
    counts = pd.DataFrame({"link_id": [2, 3], "count": [300, 170], "std": [10, 5]})
    known = aeq_odpfe.estimate(
        case.assignment(parameters={"alpha": 0, "beta": 4}), counts, prior_error=0.2
    ).uncertainty
    p, s = (
        np.array([[0, 1, 0, 0], [0, 0, 0, 1.0]]),
        np.diag((0.2 * case.prior[:2, 2:].ravel()) ** 2),
    )
    expected = np.linalg.inv(np.linalg.inv(s) + p.T @ np.diag([1 / 100, 1 / 25]) @ p)
    assert known.cells["std"].tolist() == pytest.approx(np.sqrt(expected.diagonal()), rel=0.05)
    assert known.trip_ends["production_std"][0] == pytest.approx(
        np.sqrt(expected[:2, :2].sum()), rel=0.05
    )
    assert known.links.set_index("link_id")["std"][4] == pytest.approx(
        np.sqrt(expected[2, 2]), rel=0.05
    )
    assert known.cells["seen"].tolist() == [0, 1, 0, 1]
    assert known.unseen_share == pytest.approx(305 / known.cells["trips"].sum())


def test_intervals_cover_the_truth_and_suggested_sites_beat_random_ones(shared_grid):
    case, covered, errors = shared_grid, [], []
    true = case.counts["count"].to_numpy()
    for seed in range(12):  # random sites win about one in eight, and by much
        rng = np.random.default_rng(seed)
        prior, counts = zonal_prior(case.truth, rng), noisy(case.counts, rng)
        used = rng.permutation(np.flatnonzero(true > 50))
        found = estimate(case, counts.iloc[used[:60]], prior, gap=1e-4, check="after")
        links, ends = found.uncertainty.links, found.uncertainty.trip_ends
        true_ends = np.c_[case.truth.sum(axis=1), case.truth.sum(axis=0)]
        missed = np.abs(ends[["production", "attraction"]].to_numpy() - true_ends)
        of_ends = missed <= 1.645 * ends[["production_std", "attraction_std"]].to_numpy()
        of_links = (np.abs(links["flow"] - true) <= 1.645 * links["std"])[true > 50]
        covered.append([of_links.mean(), of_ends.mean()])
        sites = counts.merge(found.uncertainty.next_sites[["link_id", "direction"]])
        for more in sites, counts.iloc[used[60:80]]:
            extended = pd.concat([counts.iloc[used[:60]], more])
            again = estimate(case, extended, prior, check="after").links
            errors.append(rmse(again[["adjusted_flow_ba", "adjusted_flow_ab"]].stack() - true))
    assert np.all((np.mean(covered, axis=0) >= 0.8) & (np.mean(covered, axis=0) <= 0.97))
    assert np.mean(errors[::2]) < np.mean(errors[1::2])


@pytest.fixture(scope="module")
def wrong_network(shared_grid):
    """The counts are right, and the model's link times are off by a third."""
    links = shared_grid.links
    times = links["free_flow_time"] * np.random.default_rng(0).lognormal(0, 0.3, len(links))
    return replace(shared_grid, links=links.assign(free_flow_time=times))


def test_misfit_from_the_network_is_not_taken_for_count_error(wrong_network, some_counts, result):
    found = estimate(wrong_network, some_counts)
    sizes, fit = found.summary["weights"], found.summary["fit"]["fitted"]
    assert sizes["counts, in proportion"] <= 0.08
    assert found.summary["routes"]["misfit_shares"]["routes"] > 0.5
    assert fit["rmse_after"] < 0.95 * fit["rmse_before"]
    assert result.summary["weights"]["network"] < 0.04


def test_cells_change_by_factors_and_are_not_emptied(wrong_network, some_counts):
    prior = wrong_network.prior
    new = estimate(wrong_network, some_counts, count_factor=0.4)
    assert (new.matrices["trips"][prior > 0] / prior[prior > 0]).min() > 1e-3


def test_firm_evidence_all_but_empties_a_cell(shared_yang):
    counts = pd.DataFrame({"link_id": [3], "count": [0], "std": [0.01]})
    assert estimate(shared_yang, counts, zero_is_count=True).matrices["trips"][1, 3] < 0.5


@settings(max_examples=25, phases=[Phase.generate])
@given(
    seed=st.integers(0, 999),
    weights=st.sampled_from([{}, {"count_error": 0.01}, {"prior_error": 0.3}, {"gamma": 0.01}]),
    limits=st.sampled_from([{}, {"max_factor": 1.1}, {"grow_zeros": 50}]),
    scale=st.sampled_from([0.01, 1, 30]),
    aim=st.sampled_from(["counts", "balanced", "trips"]),
)
def test_any_counts_give_a_sound_matrix(shared_sioux, seed, weights, limits, scale, aim):
    rng = np.random.default_rng(seed)
    weights = weights if "gamma" in weights else weights | {"aim": aim}
    counts = shared_sioux.counts.sample(rng.integers(1, 60), random_state=rng)
    counts["count"] *= rng.lognormal(0, rng.choice([0.01, 1]), len(counts))
    is_kept = rng.random((24, 24)) < rng.choice([0.05, 1])
    prior = shared_sioux.prior * (is_kept | np.roll(np.eye(24, dtype=bool), 1, axis=1))
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        stated = {
            "count_factor": scale,
        }
        found = estimate(
            shared_sioux, counts, prior, max_iterations=2, **stated, **weights, **limits
        )
    new = found.matrices["trips"]
    assert np.isfinite(new).all() and new.min() >= 0 and np.isfinite(found.objective)
    if "max_factor" in limits:
        assert np.all((prior / 1.1 <= new) & (new <= prior * 1.1))
