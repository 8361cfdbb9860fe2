"""The paper's SACPFE: solve without bounds, drop the negative paths for good, and repeat."""

import numpy as np

from ..model import Array
from .newton import Newton
from .problem import Optimum, Problem


def sacpfe(problem: Problem) -> Optimum:
    """As in the paper's tables, an iteration is one round of dropping paths."""
    newton, kept, rounds = Newton(problem), np.ones(problem.paths, bool), 0
    while True:
        flows = _minimum_norm(problem, newton, kept)
        negative = flows < -1e-9 * np.abs(flows).max()
        if not negative.any():
            return Optimum(np.maximum(flows, 0), rounds)
        kept &= ~negative
        rounds += 1


def _minimum_norm(problem: Problem, newton: Newton, kept: Array) -> Array:
    """V⁺b without an SVD. Steps with (V + εI)⁻¹ from zero never enter the null space of V, and
    each cuts the rest of the error by ε over the smallest eigenvalue."""
    newton.factor(kept / (1e-7 * np.median(problem.curvature)))
    flows, last = np.zeros(problem.paths), np.inf
    for _ in range(200):
        step = newton.solve(problem.gradient(flows))
        flows -= step
        size = np.abs(step).max()
        if size <= 1e-10 * np.abs(flows).max() or (size >= last and size < 1e-6 * flows.max()):
            break
        last = size
    return flows
