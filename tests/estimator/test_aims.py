"""The three aims, on a synthetic city whose drivers do not take the model's routes."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from city import AVENUE, city_case, some_counts
from findings import options_in, refusing
from host import host
from networks import Users, rmse

import aeq_odpfe


@pytest.fixture(scope="module")
def city():
    return city_case()


@pytest.fixture(scope="module")
def counts(city):
    return some_counts(city)


def estimate(case, counts, prior=None, **options):
    return aeq_odpfe.estimate(case.assignment(prior), counts, **{"check": "none"} | options)


@pytest.fixture(scope="module")
def for_trips(city, counts):
    return estimate(city, counts, aim="trips", check="both")


@pytest.fixture(scope="module")
def for_counts(city, counts):
    return estimate(city, counts, aim="counts")


@pytest.fixture(scope="module")
def for_balanced(city, counts):
    return estimate(city, counts)


def error(case, result):
    """Of the cells, as a share of the prior's."""
    return abs(result.matrices["trips"] - case.truth).sum() / abs(case.prior - case.truth).sum()


def by_direction(result, column):
    return result.links[[f"{column}_ab", f"{column}_ba"]].to_numpy().ravel()


def largest_factor(prior, result):
    return (result.matrices["trips"][prior > 0] / prior[prior > 0]).max()


def test_the_default_lies_between_the_true_trips_and_a_close_fit(
    city, for_trips, for_balanced, for_counts
):
    results = for_trips, for_balanced, for_counts
    errors = [error(city, result) for result in results]
    assert errors[0] < 0.9 and errors[1] < 1 and errors[2] > 1.2
    loose, middle, close = (result.summary["fit"]["fitted"]["rmse_after"] for result in results)
    assert close < 0.7 * middle and middle < 0.9 * loose
    assert for_balanced.summary["aim"] == "balanced"
    assert options_in(str(for_balanced)) >= {"--aim", "--target-rmse"}


def test_all_aims_rest_on_one_estimate_of_the_traffic(for_trips, for_balanced, for_counts):
    for result in for_balanced, for_counts:
        for column in "expected_flow", "route_error":
            assert by_direction(result, column) == pytest.approx(
                by_direction(for_trips, column), abs=1
            )


def test_the_default_is_the_optimum_of_its_objective(city, counts, for_balanced):
    """The city has no congestion, so flows are linear in the trips. At the optimum, each cell's
    factor on the true trips then follows from the misses that are left on its route."""
    approach = for_balanced._outcome.approach
    problem, found = approach.problem(1.0), for_balanced._outcome.estimate
    flows = np.r_[found.modelled, found.traffic.on_arcs[0, problem.roads.arcs]]
    gradient = problem.gradient(
        approach.linearised(found), (problem.target - flows) / problem.variance
    )
    change = problem.cell_variance * gradient
    factor = found.demand / approach.true_trips.estimate.demand
    assert factor == pytest.approx((change / 4 + np.hypot(1, change / 4)) ** 4, abs=0.01)
    assert factor.std() > 0.05


def test_limits_turn_the_same_dial_as_the_aims(city, counts, for_balanced):
    moved, fit = for_balanced.summary["trips"]["moved"], for_balanced.summary["fit"]["fitted"]
    for limit in {"max_change": moved / 0.995}, {"target_rmse": fit["percent_rmse_after"] / 0.99}:
        apart = estimate(city, counts, **limit).matrices["trips"] - for_balanced.matrices["trips"]
        assert abs(apart).sum() < 0.002 * city.prior.sum()
    closer = estimate(city, counts, target_rmse=0.5 * fit["percent_rmse_after"])
    assert closer.summary["limits_met"] and error(city, closer) > error(city, for_balanced)


def test_very_wrong_routes_do_not_pass_for_a_change_in_the_total(city, counts):
    """The prior is right. The counts are of a quarter more traffic, and wildly off road by road."""
    noise = np.random.default_rng(0).lognormal(0, 0.7, counts["link_id"].max() + 1)
    detoured = counts.assign(count=counts["count"] * noise[counts["link_id"]])
    assert detoured["count"].sum() > 1.2 * counts["count"].sum()
    result = estimate(city, detoured, city.truth, aim="trips", count_factor=1)
    assert result.matrices["trips"].sum() == pytest.approx(city.truth.sum(), rel=0.08)


def test_the_route_error_is_found_on_uncounted_links(city, counts, for_trips, for_counts):
    real = city.counts["count"].to_numpy()
    true_error = real - city.flows(city.truth)["count"].to_numpy().reshape(-1, 2)[:, ::-1].ravel()
    uncounted = city.counts.index.difference(counts.index)
    found, expected = (by_direction(for_trips, name) for name in ("route_error", "expected_flow"))
    assert np.corrcoef(found[uncounted], true_error[uncounted])[0, 1] > 0.85
    assert expected == pytest.approx(by_direction(for_trips, "adjusted_flow") + found)
    of_close_fit = by_direction(for_counts, "adjusted_flow") - real
    assert expected.min() >= 0
    assert rmse((expected - real)[uncounted]) < 0.6 * rmse(of_close_fit[uncounted])


def test_the_slow_avenue_is_the_first_corridor_to_check(for_trips):
    first = for_trips.corridors.iloc[0]
    assert (
        first["route_error"] < 0
        and len(set(map(str, AVENUE)) & set(first["link_ids"].split())) >= 3
    )
    assert f"node {first['from_node']} to {first['to_node']}" in str(for_trips)


def test_the_misfit_is_split_as_it_was_made(city, counts, for_trips):
    def flows(demand):
        return counts[["link_id", "direction"]].merge(city.flows(demand))["count"].to_numpy()

    real = city.counts["count"][counts.index].to_numpy()
    parts = {
        "trips": flows(city.truth) - flows(city.prior),
        "routes": real - flows(city.truth),
        "counting": counts["count"].to_numpy() - real,
    }
    total = sum(part @ part for part in parts.values())
    true_shares = {name: part @ part / total for name, part in parts.items()}
    assert for_trips.summary["routes"]["misfit_shares"] == pytest.approx(true_shares, abs=0.05)


@pytest.mark.parametrize("aim", ["trips", "balanced", "counts"])
def test_intervals_cover_the_truth_where_routes_are_wrong(city, request, aim):
    known = request.getfixturevalue(f"for_{aim}").uncertainty
    cells, ends = known.cells, known.trip_ends
    links = known.links.merge(city.counts)
    true_cells = city.truth[cells["origin"] - 1, cells["destination"] - 1]
    surprises = [
        (cells["trips"] - true_cells) / cells["std"],
        (ends["production"] - city.truth.sum(axis=1)) / ends["production_std"],
        (links["expected_flow"] - links["count"]) / links["std"],
    ]
    assert all(0.78 <= np.mean(surprise.abs() <= 1.645) <= 0.98 for surprise in surprises)
    assert (cells["std"] / cells["trips"]).median() < 0.7


def test_the_intervals_of_a_sampled_prior_cover_its_small_cells(city, counts):
    prior = 5.0 * np.random.default_rng(0).poisson(city.truth / 5)
    cells = estimate(city, counts, prior, aim="trips").uncertainty.cells.query("trips < 12")
    missed = cells["trips"] - city.truth[cells["origin"] - 1, cells["destination"] - 1]
    assert np.mean(missed.abs() <= 1.645 * cells["std"]) > 0.8


@pytest.mark.parametrize("options", [{"aim": "trips"}, {}, {"aim": "counts", "max_factor": 1.5}])
def test_the_cross_validated_error_is_that_of_refits(city, counts, options):
    streets = counts["link_id"].unique()
    held = pd.concat(
        estimate(
            city, counts.assign(hold_out=counts["link_id"].isin(streets[fold::8])), **options
        ).counts.query("held_out")
        for fold in range(8)
    )
    summary = estimate(city, counts, **options).summary
    real = rmse(held["after"] - held["count"])
    assert summary["cross_validated"]["rmse"] == pytest.approx(real, rel=0.1)
    low, high = (summary["cross_validated"][f"percent_rmse_{end}"] for end in ("low", "high"))
    assert low < 100 * real / held["count"].mean() < high < 2 * low
    real = 100 * rmse(held["expected"] - held["count"]) / held["count"].mean()
    reported = summary["routes"]["expected_percent_rmse"]["cross_validated"]
    assert reported == pytest.approx(real, rel=0.2)


def test_halves_of_two_way_totals_are_not_taken_for_exact_counts(city, counts):
    """As agencies publish daily counts, against a matrix that is symmetric too."""
    daily = replace(city, truth=city.truth + city.truth.T, prior=city.prior + city.prior.T)
    totals = counts.groupby("link_id")["count"].transform("sum")
    halves = estimate(daily, counts.assign(count=totals), aim="trips")
    both_ways = counts.assign(direction=0, count=2 * totals).drop_duplicates()
    difference = (
        halves.matrices["trips"] - estimate(daily, both_ways, aim="trips").matrices["trips"]
    )
    assert abs(difference).sum() < 0.02 * daily.prior.sum() and error(daily, halves) < 0.9


def test_where_the_routes_are_right_the_aims_agree_and_nothing_is_loaded(city, counts, monkeypatch):
    monkeypatch.delattr("aeq_odpfe.estimator.route_errors.RandomLoadings")
    right = counts[["link_id", "direction"]].merge(city.flows(city.truth))
    right["count"] *= np.random.default_rng(0).normal(1, 0.04, len(right))
    first, *others = (estimate(city, right, aim=aim) for aim in ("balanced", "counts", "trips"))
    for other in others:
        assert np.array_equal(other.matrices["trips"], first.matrices["trips"])
    assert error(city, first) < 0.9 and first.corridors.empty and "--aim" not in str(first)


@pytest.mark.parametrize(
    ("asked", "passes_ten"),
    [({}, False), ({"max_factor": 1000}, True), ({"count_error": 0.01}, True)],
)
def test_no_cell_grows_tenfold_unless_the_user_asks(city, counts, asked, passes_ten):
    prior = city.prior * np.where(np.arange(40) < 8, 0.05, 1)[:, None]
    assert (
        largest_factor(prior, estimate(city, counts, prior, aim="counts", **asked)) > 10
    ) == passes_ten


def test_every_kind_of_observation_with_classes_and_limits(city, counts):
    """Vans meet a toll, and so have routes of their own."""
    links = city.links.assign(toll=city.links["link_id"] % 2 / 10)
    classes = [
        Users("car", {"car": 0.9 * city.prior}),
        Users("van", {"van": 0.1 * city.prior}, toll="toll"),
    ]
    real = city.counts.set_index(["link_id", "direction"])["count"]
    productions = city.truth.sum(axis=1)[:5]
    result = aeq_odpfe.estimate(
        host.assignment_of(links, city.zones, classes),
        [
            counts,
            pd.DataFrame(
                {"link_id": [30], "direction": 1, "count": 0.1 * real[30, 1], "class": "van"}
            ),
            pd.DataFrame(
                {
                    "link_id": [31],
                    "direction": 1,
                    "count": 0.5 * real[31, 1],
                    "bound": "upper",
                    "std": 1,
                }
            ),
        ],
        turns=pd.DataFrame({"from_link": [AVENUE[1]], "to_link": AVENUE[2], "count": 20}),
        link_totals=pd.DataFrame(
            {"name": "a", "link_id": [1, 10], "direction": 1, "count": real[1, 1] + real[10, 1]}
        ),
        trip_ends=pd.DataFrame({"zone": city.zones[:5], "production": productions, "std": 1}),
        frozen=pd.DataFrame({"zone": [40]}),
        max_factor=2,
        count_factor=1,
        aim="trips",
        check="none",
    )
    new = result.matrices["car"] + result.matrices["van"]
    assert new.sum(axis=1)[:5] == pytest.approx(productions, rel=0.005)
    assert new[-1] == pytest.approx(city.prior[-1]) and np.all(new <= 2.000001 * city.prior)
    assert abs(new - city.truth).sum() < 0.92 * abs(city.prior - city.truth).sum()
    turn = result.counts.query("kind == 'turn'").iloc[0]
    assert abs(turn["expected"] - 20) < 0.2 * abs(turn["after"] - 20)
    assert np.isfinite(result.uncertainty.links["std"]).all()


def test_limits_move_the_matrix_and_not_what_is_known_of_the_routes(city, counts, for_trips):
    moved = for_trips.summary["trips"]["moved"]
    target = 0.8 * for_trips.summary["fit"]["fitted"]["percent_rmse_after"]
    wide, narrow, closer = (
        estimate(city, counts, aim="trips", check="both", **limit)
        for limit in ({"max_change": 1}, {"max_change": moved / 2}, {"target_rmse": target})
    )
    assert np.array_equal(wide.matrices["trips"], for_trips.matrices["trips"])
    assert 0.45 * moved < narrow.summary["trips"]["moved"] <= moved / 2
    assert closer.summary["fit"]["fitted"]["percent_rmse_after"] <= target
    for result in narrow, closer:
        assert result.summary["limits_met"]
        found = by_direction(result, "route_error")
        assert found == pytest.approx(by_direction(for_trips, "route_error"), abs=1)


def test_without_traffic_counts_there_are_no_route_errors_to_find(city):
    ends = pd.DataFrame({"zone": city.zones, "production": city.truth.sum(axis=1)})
    one, other = (estimate(city, None, trip_ends=ends, aim=aim) for aim in ("counts", "trips"))
    assert np.array_equal(one.matrices["trips"], other.matrices["trips"])
    assert not other.links["route_error_tot"].any() and other.corridors.empty


@pytest.mark.parametrize("other", [{"gamma": 1}, {"method": "decoupled"}, {"solver": "acpfe"}])
def test_the_papers_model_has_no_route_errors(city, counts, other):
    with refusing("clashing_options") as found:
        estimate(city, counts, aim="trips", **other)
    assert options_in(found["clashing_options"]) == {"--aim", f"--{next(iter(other))}"}


def test_congestion_does_not_pass_for_wrong_routes(sioux, monkeypatch):
    """From a prior that is far too low, the first linear model is a poor one."""
    sioux.add_matrix("low", trips=0.6 * sioux.prior)
    monkeypatch.delattr("aeq_odpfe.estimator.route_errors.RandomLoadings")
    summary = sioux.estimate("--check=none", "--count-factor=1", matrix="low")
    assert summary["fit"]["fitted"]["percent_rmse_after"] < 5


def test_only_wrong_routes_need_room_for_their_errors(sioux, monkeypatch):
    monkeypatch.setattr("aeq_odpfe.read.inputs.spare_bytes", lambda *_: 1e5)
    sioux.estimate("--check=none", name="right")
    noise = np.random.default_rng(0).lognormal(0, 0.3, len(sioux.counts))
    noisy = sioux.counts.assign(count=sioux.counts["count"] * noise)
    assert sioux.refused("--check=none", counts=noisy).codes == ["out_of_memory"]
