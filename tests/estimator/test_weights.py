"""K in blocks and merged rows, the likelihood and the dual solve, against dense algebra."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from networks import rmse
from scipy.optimize import lsq_linear, minimize
from scipy.stats import multivariate_normal

import aeq_odpfe
from aeq_odpfe.estimator import linear_model
from aeq_odpfe.estimator.dual import DualProblem, newton_step, solve_dual
from aeq_odpfe.estimator.error_kinds import KINDS, TwoWayCounts
from aeq_odpfe.estimator.likelihood import (
    ErrorSizes,
    MisfitModel,
    first_guess,
    likelihood_step,
)
from aeq_odpfe.estimator.misfit_covariance import Block, MisfitCovariance, ProjectedErrors


@given(st.integers(0, 999))
def test_leaving_stations_out_is_refitting_without_them(seed):
    """Twelve counts on up to seven rows of J, so that some are merged."""
    rng = np.random.default_rng(seed)
    block = Block(SimpleNamespace(), np.arange(12), fingerprint=rng.integers(7, size=12))
    root = rng.normal(size=(len(block.distinct), 9))
    noise, misfit, station = rng.lognormal(0, 2, 12), rng.normal(size=12), rng.integers(6, size=12)
    k = root[block.row] @ root[block.row].T + np.diag(noise)
    covariance = MisfitCovariance(block, root @ root.T, noise)
    assert covariance.solve(misfit) == pytest.approx(np.linalg.solve(k, misfit))
    errors, variances = covariance.leave_stations_out(covariance.solve(misfit), station)
    term = root[:, :3] @ root[:, :3].T
    of_term = term[np.ix_(block.row, block.row)]
    predicted = of_term @ np.linalg.solve(k, misfit)
    predicted -= covariance.station_effect(term, errors, station)
    for i in range(12):
        rest = station != station[i]
        refit = np.linalg.solve(k[np.ix_(rest, rest)], misfit[rest])
        assert predicted[i] == pytest.approx(of_term[i, rest] @ refit, abs=1e-8)
        gain = np.linalg.solve(k[np.ix_(rest, rest)], k[rest, i])
        assert errors[i] == pytest.approx(misfit[i] - gain @ misfit[rest])
        assert variances[i] == pytest.approx(k[i, i] - gain @ k[rest, i])


@given(st.integers(0, 999))
def test_ignoring_differences_is_averaging_the_pairs(seed):
    rng = np.random.default_rng(seed)
    block = Block(SimpleNamespace(), np.arange(10), fingerprint=rng.permutation(10))
    root, misfit = rng.normal(size=(10, 6)), rng.normal(size=10)
    covariance = MisfitCovariance(block, root @ root.T, np.ones(10))
    covariance.ignore_differences(np.array([[0, 1], [3, 2], [4, 5]]), share=1.0)
    mean = np.eye(7)[[0, 0, 1, 1, 2, 2, 3, 4, 5, 6]].T
    k = mean @ (root[block.row] @ root[block.row].T + np.eye(10)) @ mean.T
    assert covariance.solve(misfit) == pytest.approx(mean.T @ np.linalg.solve(k, mean @ misfit))


def test_the_sizes_climb_to_the_peak_that_scipy_finds():
    rng = np.random.default_rng(0)
    block = Block(SimpleNamespace(), np.arange(80), fingerprint=np.arange(80) // 2)
    zonal, total = rng.normal(size=(40, 15)), np.ones((40, 1))
    misfit = (0.4 * zonal @ rng.normal(size=15) + 0.3)[block.row] + rng.normal(0, 0.1, 80)
    misfit_model = MisfitModel(
        misfit=misfit,
        blocks=[block],
        stated_term=None,
        projected=[ProjectedErrors(squares={"origins": zonal @ zonal.T}, factors={"total": total})],
        stated_noise=np.full(80, 1e-4),
        noises={"network": np.ones(80)},
        station=np.arange(80),
        two_way=TwoWayCounts(pairs=np.empty((0, 2), int), symmetry=0.0),
        is_judged=np.zeros(80, bool),
    )
    error_sizes = first_guess(misfit_model)
    for _ in range(30):
        error_sizes = likelihood_step(misfit_model, error_sizes)

    kinds = "origins", "total", "network"
    typical = np.log([KINDS[kind].typical for kind in kinds])
    terms = zonal[block.row] @ zonal[block.row].T, np.ones((80, 80)), np.eye(80)

    def improbability(log_sizes):
        sizes = ErrorSizes(dict(zip(kinds, log_sizes, strict=True)), None, None, None).sizes
        k = sum(size**2 * term for size, term in zip(sizes.values(), terms, strict=True))
        likelihood = multivariate_normal.logpdf(misfit, cov=k + 1e-4 * np.eye(80))
        return np.sum((log_sizes - typical) ** 2) / KINDS["total"].spread ** 2 / 2 - likelihood

    peak = minimize(improbability, typical).x
    assert [error_sizes.log_sizes[kind] for kind in kinds] == pytest.approx(peak, abs=1e-3)


@given(st.integers(0, 999))
def test_the_dual_solve_is_scipys_bounded_least_squares(seed):
    rng = np.random.default_rng(seed)
    j, prior = rng.random((8, 20)) * (rng.random((8, 20)) < 0.4), rng.uniform(1, 50, 20)
    counts = j @ prior * rng.lognormal(0, 0.5, 8)
    s, t = prior**2 * rng.uniform(0.1, 2, 20), rng.uniform(0.1, 9, 8)
    lower, upper = prior * rng.choice([0, 0.8], 20), prior * rng.choice([1.3, np.inf], 20)

    shifts = rng.normal(0, rng.choice([0, 20]), (8, 3))
    r = shifts @ shifts.T

    def respond(gradient):
        wanted = prior + s * gradient
        return wanted.clip(lower, upper), s * ((lower < wanted) & (wanted < upper))

    problem = DualProblem(
        counts=counts,
        count_variance=t,
        sign=np.zeros(8),
        route_error=r.dot,
        times=j.dot,
        transposed_times=j.T.dot,
        respond=respond,
        shared_change=lambda gradient: 0.0,
        preconditioner=lambda slope: (
            lambda residual, _: np.linalg.solve(j * slope @ j.T + np.diag(t) + r, residual)
        ),
    )
    optimum = solve_dual(problem, np.zeros(8))
    whiten = np.linalg.inv(np.linalg.cholesky(np.diag(t) + r))
    rows = np.vstack([whiten @ j, np.diag(s**-0.5)])
    targets = np.r_[whiten @ counts, prior / np.sqrt(s)]
    expected = lsq_linear(rows, targets, (lower, upper), method="bvls", tol=1e-13).x
    assert optimum.converged and np.abs((optimum.demand - expected) / np.sqrt(s)).max() < 0.01


@pytest.mark.parametrize("stated", [{"gamma": 0.3}, {}])
@pytest.mark.parametrize("large", [150, 12_000])
def test_blocks_of_counts_give_the_matrix_of_one_block(shared_grid, monkeypatch, stated, large):
    case = shared_grid
    counts = case.counts.query("count > 50")
    counts = counts.assign(
        count=counts["count"] * np.random.default_rng(0).normal(1, 0.04, len(counts))
    )

    def matrix():
        return aeq_odpfe.estimate(case.assignment(gap=1e-2), counts, **stated).matrices["trips"]

    whole = matrix()
    monkeypatch.setattr(linear_model, "SMALL_BLOCK", 90)
    monkeypatch.setattr(linear_model, "LARGE_BLOCK", large)
    # Only the weights are chosen by blocks, so with stated ones the blocks only precondition.
    difference = rmse(matrix() - whole) / rmse(whole - case.prior)
    assert difference < 0.01 if stated else 0 < difference < 0.25


def test_trip_ends_with_stated_errors_still_size_the_priors(shared_grid):
    case = shared_grid
    ends = pd.DataFrame({"zone": case.zones, "production": case.prior.sum(axis=1), "std": 1.0})
    result = aeq_odpfe.estimate(case.assignment(), trip_ends=ends, check="none")
    assert result.summary["weights"]["origins"] < KINDS["origins"].typical / 2


@given(st.integers(0, 999))
def test_newtons_step_finds_the_bounds_that_bind(seed):
    """Each bound gets a slack, which makes it a problem for SciPy's bounded least squares."""
    rng = np.random.default_rng(seed)
    j, prior = rng.random((12, 20)) * (rng.random((12, 20)) < 0.4), rng.uniform(1, 50, 20)
    counts = j @ prior * rng.lognormal(0, 0.3, 12)
    s, t = prior**2 * rng.uniform(0.01, 0.2, 20), rng.uniform(0.01, 9, 12)
    sign = rng.choice([-1.0, 0.0, 1.0], 12)

    def respond(gradient):
        wanted = prior + s * gradient
        return wanted.clip(0), s * (wanted > 0)

    block = Block(None, np.arange(12), fingerprint=np.arange(12.0))
    problem = DualProblem(
        counts=counts,
        count_variance=t,
        sign=sign,
        route_error=np.zeros_like,
        times=j.dot,
        transposed_times=j.T.dot,
        respond=respond,
        shared_change=lambda gradient: 0.0,
        preconditioner=lambda slope: newton_step(
            [block], lambda _: j * (slope + 0.05 * s) @ j.T, t, sign
        ),
    )
    optimum = solve_dual(problem, np.zeros(12))
    of_counts = np.c_[j, np.diag(sign)] / np.sqrt(t)[:, None]
    rows = np.vstack([of_counts, np.c_[np.diag(s**-0.5), np.zeros((20, 12))]])
    targets = np.r_[counts / np.sqrt(t), prior / np.sqrt(s)]
    expected = lsq_linear(rows, targets, (0, np.inf), method="bvls", tol=1e-13).x[:20]
    assert optimum.converged and np.abs((optimum.demand - expected) / np.sqrt(s)).max() < 0.02
    assert (optimum.multipliers * sign <= 0).all()
