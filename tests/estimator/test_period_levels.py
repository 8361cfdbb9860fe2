"""What a period does that has no evidence of its own."""

import numpy as np
import pytest
from findings import Found
from networks import zonal_prior

import aeq_odpfe


def periods_of(case, **priors):
    return {name: case.assignment(prior) for name, prior in priors.items()}


def factors(result):
    trips = {name: of["trips"] for name, of in result.summary["periods"].items()}
    return {name: of["after"] / of["before"] for name, of in trips.items()}


@pytest.mark.parametrize("aim", ["counts", "balanced"])
@pytest.mark.parametrize("seed", range(3))
def test_counts_of_one_peak_take_nothing_from_the_other(shared_sioux, aim, seed):
    case = shared_sioux
    rng = np.random.default_rng(seed)
    am, pm = (0.8 * zonal_prior(truth, rng) for truth in (0.9 * case.truth.T, case.truth))
    counts = case.counts[::3].assign(period="pm")
    result = aeq_odpfe.estimate(periods_of(case, am=am, pm=pm), counts, aim=aim, check="none")
    assert result.periods["pm"].matrices["trips"].sum() == pytest.approx(case.truth.sum(), rel=0.06)
    assert 0.97 < factors(result)["am"] < factors(result)["pm"]
    assert Found(result.warnings)["period_not_observed"].ids == ["am"]


@pytest.mark.parametrize("aim", ["counts", "balanced"])
def test_daily_counts_raise_a_congested_period_as_much_as_a_quiet_one(shared_sioux, aim):
    case = shared_sioux
    errors = zonal_prior(np.ones((24, 24)), np.random.default_rng(5))
    quiet = 0.3 * case.truth.T
    counts = case.counts.assign(count=case.counts["count"] + case.flows(quiet)["count"])[::3]
    periods = periods_of(case, peak=0.85 * errors * case.truth, rest=0.85 * errors * quiet)
    result = aeq_odpfe.estimate(periods, counts, aim=aim, check="none")
    peak, rest = factors(result).values()
    assert peak > 1.1 and peak == pytest.approx(rest, rel=0.02)
    assert Found(result.warnings)["periods_counted_together"].ids == ["peak", "rest"]


def test_no_warning_where_each_period_is_counted(shared_yang):
    case = shared_yang
    counts = case.counts.assign(period=["am", "pm"] * 7)
    result = aeq_odpfe.estimate(periods_of(case, am=case.prior, pm=case.prior), counts)
    assert not {"period_not_observed", "periods_counted_together"} & {*Found(result.warnings).codes}


def test_an_unseen_periods_total_is_the_less_certain(shared_sioux):
    case = shared_sioux
    periods = periods_of(case, am=case.prior, pm=case.prior)
    result = aeq_odpfe.estimate(periods, case.counts.assign(period="pm"), check="none")
    links = result.uncertainty.links
    assert links["std_am"].median() > 3 * links["std_pm"].median()
