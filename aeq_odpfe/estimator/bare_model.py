"""The public `solve`, which takes the paper's arrays with no project, and the choice of a
solver."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, hstack, sparray, spmatrix

from ..core.arrays import Array
from ..core.errors import did_you_mean, refusal
from ..core.runtime import running, stage
from .acpfe import acpfe
from .gls_problem import Covariance, Optimum, Problem
from .interior_point import exact
from .sacpfe import sacpfe

SolverName = Literal["auto", "acpfe", "sacpfe"]
DenseOrSparse: TypeAlias = ArrayLike | sparray | spmatrix
SOLVERS: dict[str, Callable[[Problem], Optimum]] = {"auto": exact, "acpfe": acpfe, "sacpfe": sacpfe}


@dataclass(frozen=True)
class Solution:
    """What `solve` returns.

    Attributes:
        path_flows: f, by path.
        demand: Mf, by pair.
        link_flows: Δf, by count.
        multipliers: λ = Vf - b, by path.
        active: True for the paths that are held at zero.
        objective: The value of the GLS objective.
        iterations: What counts as one depends on the solver.
        kkt_residual: Relative, and zero at the optimum, which SACPFE may miss.
        converged: Whether the solver's stopping rule was met.
    """

    path_flows: Array
    demand: Array
    link_flows: Array
    multipliers: Array
    active: Array
    objective: float
    iterations: int
    kkt_residual: float
    converged: bool


def solve(
    delta: DenseOrSparse,
    m: DenseOrSparse,
    counts: ArrayLike,
    prior: ArrayLike,
    count_cov: DenseOrSparse = 1.0,
    prior_cov: DenseOrSparse = 1.0,
    solver: SolverName = "auto",
) -> Solution:
    """Solve the GLS path flow estimator of Nie, Zhang and Recker (2005), with no project:

        min ½ (x - Δf)ᵀ T⁻¹ (x - Δf) + ½ (Mf - q₀)ᵀ S⁻¹ (Mf - q₀),   f ≥ 0

    Args:
        delta: Δ, counts x paths, which says what counts each path passes.
        m: M, pairs x paths, which says what pair each path serves.
        counts: x, one for each row of `delta`.
        prior: q₀, one for each row of `m`.
        count_cov: T, as a number, a vector of variances or a full matrix.
        prior_cov: S, likewise.
        solver: "auto" and "acpfe" are exact, and "sacpfe" is the paper's heuristic.

    Returns:
        The path flows f, and what follows from them.

    Raises:
        InputError: If the shapes do not match, or a value is not finite.

    Example:
        delta = [[1, 0, 1], [0, 1, 0]]  # two counts, three paths
        m = [[1, 1, 0], [0, 0, 1]]  # two pairs
        solution = aeq_odpfe.solve(delta, m, counts=[300, 80], prior=[150, 200])
        print(solution.demand)
    """
    if solver not in SOLVERS:
        raise refusal(
            "bad_value", f"There is no solver '{solver}'. {did_you_mean(str(solver), SOLVERS)}"
        )
    try:
        on_counts = csr_array(delta, dtype=float)
        on_pairs = csr_array(m, dtype=float)
        counts = np.array(counts, float)
        prior = np.array(prior, float)
    except (TypeError, ValueError) as error:
        raise refusal(
            "bad_arrays", f"delta, m, counts and prior must be arrays of numbers: {error}"
        ) from None
    _check(on_counts, on_pairs, counts, prior)
    problem = _as_problem(
        rows=on_counts.T.tocsr(),
        pairs=on_pairs.T.tocsr(),
        counts=counts,
        prior=prior,
        count_cov=Covariance.of(count_cov, len(counts), "count_cov"),
        prior_cov=Covariance.of(prior_cov, len(prior), "prior_cov"),
    )
    with running():
        optimum = optimise(problem, solver)
        objective, multipliers = problem.evaluate(optimum.flows)
        return Solution(
            path_flows=optimum.flows,
            demand=on_pairs @ optimum.flows,
            link_flows=on_counts @ optimum.flows,
            multipliers=multipliers,
            active=optimum.flows == 0,
            objective=objective,
            iterations=optimum.iterations,
            kkt_residual=problem.kkt_residual(optimum.flows),
            converged=optimum.converged,
        )


@stage("solve")
def optimise(problem: Problem, solver: str) -> Optimum:
    """Return the path flows that the solver of this name finds."""
    return SOLVERS[solver](problem.merged())


def _check(delta: csr_array, m: csr_array, counts: Array, prior: Array) -> None:
    """Refuse arrays whose shapes do not match, or that hold values which are not finite."""
    paths = delta.shape[-1]
    if delta.ndim != 2 or delta.shape != (*counts.shape, paths) or m.shape != (*prior.shape, paths):
        raise refusal(
            "bad_arrays",
            f"delta is {delta.shape} and m {m.shape}, for counts {counts.shape} and a prior "
            f"{prior.shape}. They need a row for each count and pair, and a column for each path.",
        )
    arrays = {"delta": delta.data, "m": m.data, "counts": counts, "prior": prior}
    for name, values in arrays.items():
        if not np.isfinite(values).all():
            raise refusal(
                "bad_arrays", f"{name} holds NaN or infinite values. Remove or fill them."
            )
    if not (paths and counts.size and prior.size):
        raise refusal("bad_arrays", "At least one path, one count and one pair are needed.")


def _as_problem(
    rows: csr_array,
    pairs: csr_array,
    counts: Array,
    prior: Array,
    count_cov: Covariance,
    prior_cov: Covariance,
) -> Problem:
    """Return the problem in the form that the solvers take. `rows` is Δᵀ, and `pairs` is Mᵀ."""
    rows.sum_duplicates()
    pairs.eliminate_zeros()
    cell = pairs.indices
    if (np.diff(pairs.indptr) != 1).any() or (pairs.data != 1).any():
        # M does not put each path in one pair. So its rows are treated as further counts, and all
        # paths get one cell, of whose trips nothing is known.
        rows = hstack([rows, pairs], format="csr")
        counts = np.r_[counts, prior]
        count_cov = count_cov.beside(prior_cov)
        cell = np.zeros(rows.shape[0], int)
        prior = np.zeros(1)
        prior_cov = Covariance(np.full(1, np.inf))
    return Problem(
        rows=rows,
        cell=cell,
        counts=counts,
        prior=prior,
        count_cov=count_cov,
        prior_cov=prior_cov,
        lower=np.zeros(len(prior)),
        upper=np.full(len(prior), np.inf),
    )
