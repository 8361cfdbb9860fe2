"""The bare model: check the input, and hand it to a solver."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import csr_array, hstack

from ..errors import InputError, nearest
from ..model import Array
from ..runtime import running, stage
from .acpfe import acpfe
from .covariance import Covariance
from .exact import exact
from .problem import Optimum, Problem
from .sacpfe import sacpfe

SOLVERS = {"auto": exact, "acpfe": acpfe, "sacpfe": sacpfe}


@dataclass(frozen=True)
class Solution:
    """What `solve` returns."""

    path_flows: Array
    demand: Array
    link_flows: Array
    multipliers: Array  # λ = Vf - b, one for each path
    active: Array  # true for the paths that are held at zero
    objective: float
    iterations: int
    kkt_residual: float  # relative; zero at the optimum, which SACPFE may miss
    converged: bool


def solve(
    delta: Any,
    m: Any,
    counts: Any,
    prior: Any,
    count_cov: Any = 1.0,
    prior_cov: Any = 1.0,
    solver: str = "auto",
) -> Solution:
    """Solve the GLS path flow estimator of Nie, Zhang and Recker (2005).

    `delta` (counts x paths) and `m` (pairs x paths) may be dense or sparse. `count_cov` and
    `prior_cov` are T and S, each a number, a vector of variances or a full matrix. `solver` is
    "auto", "acpfe" or "sacpfe".
    """
    if solver not in SOLVERS:
        raise InputError(f"There is no solver '{solver}'. {nearest(str(solver), SOLVERS)}")
    try:
        delta, m = csr_array(delta, dtype=float), csr_array(m, dtype=float)
        counts, prior = np.array(counts, float), np.array(prior, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"delta, m, counts and prior must be arrays of numbers: {error}") from None
    paths = delta.shape[-1]
    if (delta.shape, m.shape) != ((*counts.shape, paths), (*prior.shape, paths)) or delta.ndim != 2:
        raise InputError(
            f"delta is {delta.shape} and m {m.shape}, for counts {counts.shape} and a prior "
            f"{prior.shape}. They need a row for each count and pair, and a column for each path."
        )
    for name, values in {
        "delta": delta.data,
        "m": m.data,
        "counts": counts,
        "prior": prior,
    }.items():
        if not np.isfinite(values).all():
            raise InputError(f"{name} holds NaN or infinite values. Remove or fill them.")
    if not (paths and len(counts) and len(prior)):
        raise InputError("At least one path, one count and one pair are needed.")
    t = Covariance.of(count_cov, len(counts), "count_cov")
    s = Covariance.of(prior_cov, len(prior), "prior_cov")
    with running():
        problem = _as_problem(delta.T.tocsr(), m.T.tocsr(), counts, prior, t, s)
        optimum = optimise(problem, solver)
        flows = optimum.flows
        multipliers = problem.gradient(flows)
        return Solution(
            path_flows=flows,
            demand=m @ flows,
            link_flows=delta @ flows,
            multipliers=multipliers,
            active=flows == 0,
            objective=problem.objective(flows),
            iterations=optimum.iterations,
            kkt_residual=kkt_residual(problem, flows),
            converged=optimum.converged,
        )


def _as_problem(
    rows: csr_array, pairs: csr_array, counts: Array, prior: Array, t: Covariance, s: Covariance
) -> Problem:
    rows.sum_duplicates()
    pairs.eliminate_zeros()
    cell = pairs.indices
    if (np.diff(pairs.indptr) != 1).any() or (pairs.data != 1).any():
        # M does not put each path in one pair, so its rows are treated as further counts.
        shared = [
            np.empty((len(c.diagonal), 0)) if c.factors is None else c.factors.toarray()
            for c in (t, s)
        ]
        both = csr_array(block_diag(*shared))
        t = Covariance(np.r_[t.diagonal, s.diagonal], both if both.shape[1] else None)
        rows, counts = hstack([rows, pairs], format="csr"), np.r_[counts, prior]
        cell, prior, s = np.zeros(rows.shape[0], int), np.zeros(1), Covariance(np.full(1, np.inf))
    return Problem(
        rows, cell, counts, prior, t, s, np.zeros(len(prior)), np.full(len(prior), np.inf)
    )


@stage("solve")
def optimise(problem: Problem, solver: str) -> Optimum:
    return SOLVERS[solver](problem.merged())  # type: ignore[operator]


def kkt_residual(problem: Problem, flows: Array) -> float:
    """The largest move that a path would make on its own, relative to the largest flow."""
    gradient, demand = problem.gradient(flows), problem.m @ flows
    # A cell on a limit of the user's has a multiplier, which offsets its cheapest path's.
    least = np.full(len(demand), np.inf)
    np.minimum.at(least, problem.cell, gradient)
    near = 1e-6 * (demand + demand.mean())
    floor = (demand <= problem.lower + near) & (problem.lower > 0) & (least > 0)
    ceiling = (demand >= problem.upper - near) & (least < 0)
    gradient -= np.where(floor | ceiling, least, 0)[problem.cell]
    return float(np.abs(np.minimum(flows, gradient / problem.curvature)).max() / (flows.max() or 1))
