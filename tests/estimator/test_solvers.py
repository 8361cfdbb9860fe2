import numpy as np
import pytest
from findings import refusing
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag, cholesky
from scipy.optimize import lsq_linear, minimize, nnls
from scipy.sparse import csr_array

from aeq_odpfe import solve
from aeq_odpfe.estimator.gls_problem import Covariance, Problem
from aeq_odpfe.estimator.interior_point import exact

seeds, forms = st.integers(0, 10**6), st.sampled_from(["number", "vector", "full"])


def covariance(rng, size, form):
    scale = 10 ** rng.uniform(-1, 2)
    if form == "number":
        return scale, scale * np.eye(size)
    if form == "vector":
        return (v := scale * rng.lognormal(0, 1, size)), np.diag(v)
    root = rng.normal(size=(size, size))
    return (full := scale * (root @ root.T / size + 0.1 * np.eye(size))), full


def random_problem(seed, count_form="number", prior_form="number"):
    """Often rank deficient, and with counts that push many paths to zero."""
    rng = np.random.default_rng(seed)
    links, pairs, paths = rng.integers(1, 15), rng.integers(1, 10), rng.integers(1, 30)
    delta = (rng.random((links, paths)) < 0.35) * 1.0
    delta[:, -1], delta[-1] = delta[:, 0], delta[0]
    m = np.eye(pairs)[:, rng.integers(pairs, size=paths)]
    counts, prior = (
        rng.uniform(0, 300, links),
        rng.uniform(0, 100, pairs) * (rng.random(pairs) < 0.8),
    )
    (t, full_t), (s, full_s) = (
        covariance(rng, links, count_form),
        covariance(rng, pairs, prior_form),
    )
    white = cholesky(np.linalg.inv(block_diag(full_t, full_s)))
    return (
        (delta, m, counts, prior, t, s),
        white @ np.vstack([delta, m]),
        white @ np.r_[counts, prior],
    )


@pytest.mark.parametrize("solver", ["auto", "acpfe"])
@given(seeds, forms, forms)
def test_optimum_is_that_of_nnls(solver, seed, count_form, prior_form):
    problem, h, target = random_problem(seed, count_form, prior_form)
    flows = lsq_linear(h, target, (0, np.inf), method="bvls", tol=1e-14).x
    flows = min(
        flows, nnls(h, target, maxiter=10_000)[0], key=lambda f: np.linalg.norm(h @ f - target)
    )
    found = solve(*problem, solver=solver)
    assert found.converged and found.path_flows.min() >= 0 and found.kkt_residual < 1e-6
    assert found.objective == pytest.approx(
        np.sum((h @ flows - target) ** 2) / 2, rel=1e-7, abs=1e-8
    )
    assert found.demand == pytest.approx(problem[1] @ flows, abs=1e-3)
    assert found.link_flows == pytest.approx(problem[0] @ flows, abs=1e-3)
    assert found.multipliers == pytest.approx(h.T @ (h @ found.path_flows - target), abs=1e-7)
    assert found.multipliers.min() > -1e-4 and np.all(found.active[found.multipliers > 1e-2])


@given(seeds, forms, forms)
def test_sacpfe_is_the_papers_with_a_pseudoinverse(seed, count_form, prior_form):
    problem, h, target = random_problem(seed, count_form, prior_form)
    kept, rounds = np.ones(h.shape[1], bool), 0
    while (flows := np.linalg.pinv(h * kept, rcond=1e-11) @ target).min() < -1e-7:
        kept, rounds = kept & (flows >= -1e-7), rounds + 1
    found = solve(*problem, solver="sacpfe")
    assert found.path_flows == pytest.approx(flows, abs=2e-3)
    assert found.iterations == rounds


@pytest.mark.parametrize("solver", ["auto", "acpfe", "sacpfe"])
def test_proportional_assignment_is_equation_15(solver):
    rng = np.random.default_rng(2)
    p, prior = rng.random((5, 8)), rng.uniform(80, 120, 8)
    counts = p @ rng.uniform(80, 120, 8)
    expected = prior + p.T @ np.linalg.solve(p @ p.T + np.eye(5), counts - p @ prior)
    assert solve(p, np.eye(8), counts, prior, solver=solver).demand == pytest.approx(expected)


@pytest.mark.parametrize("solver", ["auto", "acpfe"])
@given(seeds)
def test_any_matrix_m(solver, seed):
    rng = np.random.default_rng(seed)
    h, target = rng.random((9, 12)) * (rng.random((9, 12)) < 0.5), rng.uniform(0, 50, 9)
    found = solve(csr_array(h[:5]), h[5:], target[:5], target[5:], solver=solver)
    assert found.objective == pytest.approx(nnls(h, target)[1] ** 2 / 2, rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_units_do_not_matter(scale):
    (delta, m, counts, prior, t, s), *_ = random_problem(7)
    plain = solve(delta, m, counts, prior, t, s)
    assert solve(delta, m, scale * counts, scale * prior, t, s).demand == pytest.approx(
        scale * plain.demand, rel=1e-5, abs=1e-6 * scale
    )


@given(seeds, st.booleans())
def test_limits_bounds_and_shared_errors_are_met_inside_the_solve(seed, one_path_each):
    rng = np.random.default_rng(seed)
    cell = np.arange(6) if one_path_each else np.sort(np.r_[np.arange(6), rng.integers(6, size=5)])
    delta, m = (rng.random((5, len(cell))) < 0.5) * 1.0, np.eye(6)[:, cell]
    prior, counts, side = rng.uniform(5, 20, 6), rng.uniform(0, 90, 5), rng.integers(-1, 2, 5)
    lower, upper = prior * rng.choice([0, 0.7], 6), prior * rng.choice([1.3, np.inf], 6)
    lower[0] = upper[0] = prior[0]
    shared, own = rng.normal(0, 2, (6, 2)), rng.uniform(2, 9, 6)
    precision = np.linalg.inv(np.diag(own) + shared @ shared.T)

    def objective(f):
        misfit, change = delta @ f - counts, m @ f - prior
        misfit[misfit * side < 0] = 0
        return (
            misfit @ misfit + change @ precision @ change
        ) / 2, delta.T @ misfit + m.T @ precision @ change

    limits = [
        {
            "type": "ineq",
            "fun": lambda f: np.r_[(m @ f - lower)[1:], (upper.clip(max=1e4) - m @ f)[1:]],
        }
    ]
    limits.append({"type": "eq", "fun": lambda f: m[0] @ f - prior[0]})
    start = (prior / m.sum(axis=1))[cell]
    best = minimize(
        objective,
        start,
        jac=True,
        bounds=[(0, None)] * len(cell),
        constraints=limits,
        method="SLSQP",
        options={"ftol": 1e-11, "maxiter": 500},
    )
    problem = Problem(
        csr_array(delta.T),
        cell,
        counts,
        prior,
        Covariance(np.ones(5)),
        Covariance(own, csr_array(shared)),
        lower,
        upper,
    )
    found = exact(problem.one_sided(side))
    flows = found.flows[: len(cell)]
    assert found.converged and np.all((m @ flows >= lower - 1e-9) & (m @ flows <= upper + 1e-9))
    assert objective(flows)[0] == pytest.approx(best.fun, rel=1e-5, abs=1e-5)


def test_acpfe_refuses_a_large_problem_and_names_auto():
    wide = csr_array(np.ones((1, 5001)))
    with refusing("too_many_paths") as found:
        solve(wide, wide, [1], [1], solver="acpfe")
    assert "5,000" in found[0] and "'auto'" in found[0]


@pytest.mark.parametrize(
    "change, code, named",
    [
        ({"counts": [1, 2, 3]}, "bad_arrays", "(3,)"),
        ({"prior": [np.nan, 1]}, "bad_arrays", "prior NaN"),
        ({"count_cov": 0}, "bad_covariance", "count_cov"),
        ({"prior_cov": [1, 2, 3]}, "bad_covariance", "prior_cov 2"),
        ({"prior_cov": [[1, 2], [2, 1]]}, "bad_covariance", "prior_cov"),
        ({"solver": "sacpf"}, "bad_value", "'sacpfe'"),
    ],
)
def test_bad_input(change, code, named):
    with refusing(code) as found:
        solve(**{"delta": np.eye(2), "m": np.eye(2), "counts": [1, 2], "prior": [1, 2], **change})
    assert all(each in found[code] for each in named.split())
