"""The solver `auto`: the exact optimum at real size."""

import numpy as np

from .interior import interior_point
from .newton import Newton
from .problem import Optimum, Problem

MAX_EXCHANGES = 15


def exact(problem: Problem) -> Optimum:
    newton = Newton(problem)
    if np.array_equal(problem.cell, np.arange(len(problem.prior))):
        found = _exchange(problem, newton)
        if found.converged:
            return found
    return interior_point(problem, newton)


def _exchange(p: Problem, newton: Newton) -> Optimum:
    """With one path a cell: fix those on a bound, solve for the rest, and exchange the wrong
    ones. That mostly takes a few steps, but it can cycle."""
    flows, frozen = np.clip(p.prior, p.lower, p.upper), p.lower == p.upper
    low, high = flows <= p.lower, flows >= p.upper
    gradient, slack = p.gradient(flows), 1e-9 * (np.abs(p.prior).mean() + np.abs(flows).mean())
    for step in range(1, MAX_EXCHANGES + 1):
        newton.factor(np.where(low | high, 0.0, np.inf))
        for _ in range(2):  # the second time removes the rounding of the first
            flows = flows - newton.solve(gradient)
            gradient = p.gradient(flows)
        wish = flows - np.where(low | high, gradient * p.prior_cov.diagonal, 0)
        now_low = frozen | (wish < p.lower + np.where(low, slack, -slack))
        now_high = frozen | (wish > p.upper - np.where(high, slack, -slack))
        if np.array_equal(now_low, low) and np.array_equal(now_high, high):
            return Optimum(np.clip(flows, p.lower, p.upper), step)
        low, high = now_low, now_high
        flows = np.where(low, p.lower, np.where(high, p.upper, flows))
        gradient = p.gradient(flows)
    return Optimum(flows, MAX_EXCHANGES, False)
