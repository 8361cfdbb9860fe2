"""--max-change, --target-rmse and the trade-off, judged by assignments of the tests' own."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
from findings import Found, options_in, warned

import aeq_odpfe


@pytest.fixture(scope="module", params=[0, 0.3], ids=["right network", "wrong network"])
def case(request, shared_grid):
    rng = np.random.default_rng(0)
    counts = shared_grid.counts.query("count > 50").iloc[::3]
    links = shared_grid.links
    times = links["free_flow_time"] * rng.lognormal(0, request.param, len(links))
    return replace(
        shared_grid,
        links=links.assign(free_flow_time=times),
        counts=counts.assign(count=counts["count"] * rng.normal(1, 0.04, len(counts))),
    )


def estimate(case, **options):
    return aeq_odpfe.estimate(case.assignment(gap=1e-4), case.counts, **options)


def moved(case, result):
    return np.abs(result.matrices["trips"] - case.prior).sum() / case.prior.sum()


def percent_rmse(case, demand):
    counts = case.counts["count"]
    errors = case.flows(demand, gap=1e-4)["count"][counts.index] - counts
    return 100 * np.sqrt((errors**2).sum() / (len(counts) - 1)) / counts.mean()


@pytest.fixture(scope="module")
def default(case):
    return estimate(case)


@pytest.mark.parametrize("part", [0.05, 0.5, 1.15])
def test_max_change_is_used_up_and_not_passed(case, default, part):
    most = part * moved(case, default)
    result = estimate(case, max_change=most)
    assert moved(case, result) <= most and result.summary["limits_met"]
    is_no_better = part > 1 and "limit_not_used" in Found(result.warnings).codes
    assert moved(case, result) >= 0.9 * most or is_no_better
    # It fits no worse than the default's change scaled to the same size.
    scaled = case.prior + 0.995 * part * (default.matrices["trips"] - case.prior)
    assert percent_rmse(case, result.matrices["trips"]) < 1.02 * percent_rmse(case, scaled.clip(0))


@pytest.mark.parametrize("part", [0.7, 0.15, 0.0])
def test_target_rmse_is_met_and_not_by_far(case, default, part):
    fit = default.summary["fit"]["fitted"]
    target = part * fit["percent_rmse_before"] + (1 - part) * fit["percent_rmse_after"]
    result = estimate(case, target_rmse=target)
    assert 0.9 * target <= percent_rmse(case, result.matrices["trips"]) <= target
    assert result.summary["limits_met"]
    assert not part or moved(case, result) < moved(case, default)


@pytest.mark.parametrize("limit", [{"max_change": 0}, {"target_rmse": 500}])
def test_the_prior_stands_if_that_is_what_is_asked(case, limit):
    result = estimate(case, **limit)
    assert np.array_equal(result.matrices["trips"], case.prior)
    validated = result.summary["cross_validated"]["percent_rmse"]
    assert validated == pytest.approx(percent_rmse(case, case.prior), rel=0.03)


@pytest.mark.parametrize(
    ("options", "flags", "gives_share_at_limits"),
    [
        ({}, set(), False),
        ({"max_factor": 1.05}, set(), True),
        ({"max_change": 0.03}, {"--max-change"}, False),
    ],
)
def test_a_target_out_of_reach_says_how_close_and_why(case, options, flags, gives_share_at_limits):
    result = estimate(case, target_rmse=0.1, **options)
    reached = result.summary["fit"]["fitted"]["percent_rmse_after"]
    warning = Found(result.warnings)["limit_not_met"]
    figures = re.findall(r"\d+(?:\.\d+)?%?", warning)
    assert figures[:2] == ["0.1", f"{reached:.3g}"]
    assert [figure[-1] for figure in figures[2:]] == ["%"] * gives_share_at_limits
    assert options_in(warning) == {"--target-rmse", *flags}
    assert result.summary["limits_met"] is False
    assert moved(case, result) <= options.get("max_change", np.inf)


def test_limits_on_cells_can_force_more_change(sioux):
    sioux.add_matrix("least", trips=1.2 * sioux.prior)
    flags = "--name=new", "--json", "--lower=least", "--max-change=0.1", "--gap=0.01"
    status, out, _ = sioux.command("estimate", *flags)
    summary = json.loads(out)
    assert status == 3
    assert summary["trips"]["moved"] == pytest.approx(0.2) and summary["limits_met"] is False
    assert "20.0%" in warned(summary)["limit_not_met"]
    clash = sioux.refused("--max-change=0.1", "--solver=sacpfe")["clashing_options"]
    assert {"--max-change", "--method"} <= options_in(clash)
    assert sioux.refused("--max-change", "10")["bad_value"].ids == ["max_change"]


def test_the_trade_off_foretells_a_run_with_a_limit(case, default):
    curve = default.trade_off
    (own,) = curve.query("this_run").itertuples()
    assert own.moved == pytest.approx(moved(case, default)) and own.count_weight == 1
    assert curve["moved"][0] == 0
    assert curve.sort_values("count_weight")["percent_rmse"].diff().max() < 0.3
    assert curve["percent_rmse"][0] == pytest.approx(percent_rmse(case, case.prior), rel=0.02)

    point = curve.iloc[own.Index - 2]
    limited = estimate(case, max_change=point["moved"])
    assert percent_rmse(case, limited.matrices["trips"]) == pytest.approx(
        point["percent_rmse"], rel=0.1
    )
    meets = default.matrix_change.set_index("measure")["meets_tag"]
    assert (own.tag_cells <= 1) == meets["cells"]
    assert (own.tag_trip_ends <= 1) == meets[["productions", "attractions"]].all()


@pytest.mark.parametrize("limit", [{"max_change": 0.03}, {"max_change": 0.5}, {"target_rmse": 12}])
def test_a_run_with_a_limit_has_its_trade_off(case, limit):
    result = estimate(case, check="none", **limit)
    curve = result.trade_off
    assert curve.query("this_run")["moved"].tolist() == pytest.approx([moved(case, result)])
    assert len(curve) > 2 and curve["count_weight"].is_unique
