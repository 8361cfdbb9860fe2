"""SACPFE, the heuristic of Nie, Zhang and Recker (2005): solve without bounds, drop the paths with
negative flow for good, and repeat. `gls_problem.py` defines the symbols."""

import numpy as np

from ..core.arrays import Array
from .gls_problem import Newton, Optimum, Problem


def sacpfe(problem: Problem) -> Optimum:
    """Return path flows near the optimum. As in the paper's tables, an iteration is one round of
    dropping paths."""
    newton = Newton(problem)
    is_kept = np.ones(problem.paths, bool)
    rounds = 0
    while True:
        flows = _minimum_norm(problem, newton, is_kept)
        is_negative = flows < -1e-9 * np.abs(flows).max()
        if not is_negative.any():
            return Optimum(flows=np.maximum(flows, 0), iterations=rounds)
        is_kept &= ~is_negative
        rounds += 1


def _minimum_norm(problem: Problem, newton: Newton, is_kept: Array) -> Array:
    """Return the smallest flows on the kept paths that solve Vf = b, which is V⁺b for the
    pseudoinverse V⁺.

    Steps with (V + εI)⁻¹ from zero never enter the null space of V, and each cuts the rest of the
    error by ε over the smallest eigenvalue. So no singular values are needed.
    """
    epsilon = 1e-7 * np.median(problem.curvature)
    newton.factor(freedom=is_kept / epsilon)
    flows = np.zeros(problem.paths)
    last_size = np.inf
    for _ in range(200):
        step = newton.solve(problem.gradient(flows))
        flows -= step
        size = np.abs(step).max()
        is_rounding = last_size <= size < 1e-6 * flows.max()
        if size <= 1e-10 * np.abs(flows).max() or is_rounding:
            break
        last_size = size
    return flows
