"""The solver `auto`: the exact optimum at real size."""

import numpy as np

from .interior import interior_point
from .newton import Newton
from .problem import Optimum, Problem

MAX_PIVOTS = 15


def exact(problem: Problem) -> Optimum:
    newton = Newton(problem)
    has_one_path_a_cell = np.array_equal(problem.cell, np.arange(problem.cells))
    if has_one_path_a_cell:
        optimum = _block_pivoting(problem, newton)
        if optimum.converged:
            return optimum
    return interior_point(problem, newton)


def _block_pivoting(problem: Problem, newton: Newton) -> Optimum:
    """Fix the cells that are on a bound, solve for the rest, and exchange all the wrong ones. That
    mostly takes a few steps, but it can cycle."""
    lower = problem.lower
    upper = problem.upper
    is_frozen = lower == upper
    flows = np.clip(problem.prior, lower, upper)
    at_lower = flows <= lower
    at_upper = flows >= upper
    gradient = problem.gradient(flows)
    slack = 1e-9 * (np.abs(problem.prior).mean() + np.abs(flows).mean())
    for step in range(1, MAX_PIVOTS + 1):
        is_fixed = at_lower | at_upper
        newton.factor(freedom=np.where(is_fixed, 0.0, np.inf))
        for _ in range(2):  # the second time removes the rounding of the first
            flows = flows - newton.solve(gradient)
            gradient = problem.gradient(flows)
        released = flows - np.where(is_fixed, gradient * problem.prior_cov.diagonal, 0)
        next_lower = is_frozen | (released < lower + np.where(at_lower, slack, -slack))
        next_upper = is_frozen | (released > upper - np.where(at_upper, slack, -slack))
        if np.array_equal(next_lower, at_lower) and np.array_equal(next_upper, at_upper):
            return Optimum(flows=np.clip(flows, lower, upper), iterations=step)
        at_lower = next_lower
        at_upper = next_upper
        flows = np.select([at_lower, at_upper], [lower, upper], flows)
        gradient = problem.gradient(flows)
    return Optimum(flows=flows, iterations=MAX_PIVOTS, converged=False)
