"""Why the matrix changed, against estimates in which a count agrees with the prior."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import aeq_odpfe

LINKS = [2, 9, 25, 29, 39, 56]
FACTORS = [1.012, 0.99, 1.015, 1.006, 0.985, 1.01]  # so near that no new route comes into use


@pytest.fixture(scope="module")
def case(shared_sioux):
    """At its full demand, Sioux Falls is too congested for any linear model."""
    counts = shared_sioux.flows(shared_sioux.truth / 2)
    return replace(shared_sioux, prior=shared_sioux.prior / 2, counts=counts)


def estimated(case, counts, **options):
    sectors = pd.DataFrame({"zone": case.zones, "sector": ["N"] * 9 + ["S"] * 15})
    return aeq_odpfe.estimate(case.assignment(), counts, sectors=sectors, check="none", **options)


def change_of(result, case, row):
    change = result.matrices["trips"] - case.prior
    zones = np.array(case.zones).astype(str)
    names = np.array(["N"] * 9 + ["S"] * 15) if row.subject == "sector pair" else zones
    origins, destinations = ((names == end) | (end == "") for end in (row.origin, row.destination))
    return change[np.ix_(origins, destinations)].sum()


@pytest.mark.parametrize("method", ["iterated", "decoupled"])
def test_a_part_is_what_is_lost_when_that_count_agrees_with_the_prior(case, method):
    options = {"method": method, "prior_error": 0.3, "count_error": 0.02}
    if method == "decoupled":  # with one path for each pair, which leaves it no choice of routes
        options |= {"costs": "prior", "tolerance": 1e-9, "max_paths": 1}
    counts = case.counts.set_index("link_id").loc[LINKS].reset_index()
    frozen = estimated(case, counts, **options | {"prior_error": 1e-9}).counts
    agreeing = frozen["in_solver"].to_numpy()
    counts = counts.assign(count=agreeing * FACTORS, std=0.02 * agreeing)
    result = estimated(case, counts, **options)

    counts.loc[2, "count"] = agreeing[2]
    without = estimated(case, counts, **options)
    parts = result.contributions.query("site == 'link 25 AB'")
    lost = [
        change_of(result, case, row) - change_of(without, case, row) for row in parts.itertuples()
    ]
    assert {*parts["subject"]} == {"production", "attraction", "sector pair", "cell"}
    assert np.abs(parts["trips"] - lost).sum() < 0.05 * np.abs(lost).sum()


@pytest.mark.parametrize(
    "options", [{}, {"aim": "trips"}, {"method": "decoupled"}, {"max_factor": 1.2}], ids=str
)
def test_the_observations_explain_nearly_all_of_each_change(case, options):
    noise = np.random.default_rng(1).normal(1, 0.1, 26)
    counts = case.counts[::3].assign(count=case.counts["count"][::3] * noise)
    result = estimated(case, counts, hold_out=0.2, **options)
    table = result.contributions
    sums = table.groupby(["subject", "origin", "destination"], as_index=False)[["trips", "share"]]
    for row in sums.sum().itertuples():
        assert (row.trips, row.share) == pytest.approx((change_of(result, case, row), 1))
    assert len(sums) == 24 + 24 + 4 + 15
    assert not {*table["site"]} & {*result.counts.query("held_out")["site"]}
    remainder = table.query("site == 'limits and remainder'")
    assert remainder["trips"].abs().sum() < 0.1 * remainder["change"].abs().sum()


def test_a_limit_that_holds_a_zone_back_is_no_count_s_doing(shared_sioux):
    counts = shared_sioux.counts.assign(count=1.3 * shared_sioux.counts["count"])
    table = estimated(shared_sioux, counts, max_end_change=0.05).contributions
    held_back = table.query("subject == 'production' and site == 'limits and remainder'")
    assert (held_back["share"] < -1).mean() > 0.5


def test_it_is_saved_with_a_report_and_goes_when_the_estimate_is_replaced(yang, few_draws):
    yang.estimate("--report", yang.folder / "report.html")
    cells = yang.table("new_contributions").query("subject == 'cell'")
    assert cells["trips"].sum() == pytest.approx((yang.matrix() - yang.prior).sum())
    yang.estimate("--overwrite")
    assert ("new_contributions",) not in yang.records()
