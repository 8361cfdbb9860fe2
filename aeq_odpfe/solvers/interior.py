"""Mehrotra's interior-point method. Its iterates stay strictly inside every bound."""

import numpy as np

from ..model import Array
from .newton import Newton
from .problem import Optimum, Problem

MAX_STEPS = 100
GAP = 1e-7  # relative, between the objective and its lower bound


class _Bounds:
    """All bounds as one vector of slacks: paths, then cells' lower limits, then upper ones."""

    def __init__(self, p: Problem) -> None:
        self.problem = p
        self.choices = np.bincount(p.cell, minlength=len(p.prior))
        self.free = (p.lower < p.upper) & (self.choices > 0)
        self.live = np.flatnonzero(p.upper[p.cell] > 0)
        self.floors = np.flatnonzero(self.free & (p.lower > 0))
        self.ceilings = np.flatnonzero(self.free & (p.upper < np.inf))
        self.at_zero = np.r_[
            np.zeros(len(self.live)), -p.lower[self.floors], p.upper[self.ceilings]
        ]

    def change(self, step: Array) -> Array:
        demand = self.problem.m @ step
        return np.r_[step[self.live], demand[self.floors], -demand[self.ceilings]]

    def split(self, values: Array, ceiling_sign: float) -> tuple[Array, Array]:
        on_paths, on_cells = np.zeros(self.problem.paths), np.zeros(len(self.free))
        cuts = np.cumsum([len(self.live), len(self.floors)])
        on_paths[self.live], on_cells[self.floors], above = np.split(values, cuts)
        on_cells[self.ceilings] += ceiling_sign * above
        return on_paths, on_cells

    def force(self, prices: Array) -> Array:
        """The transpose of `change`."""
        on_paths, on_cells = self.split(prices, -1)
        return on_paths + on_cells[self.problem.cell]

    def inside(self, flows: Array, least: float) -> Array:
        """Flows clear of all bounds, with about the demand of these."""
        p = self.problem
        margin = np.minimum((p.upper - p.lower) / 4, least)
        demand = np.clip(np.abs(p.m @ flows), p.lower + margin, p.upper - margin)[p.cell]
        flows = np.maximum(np.abs(flows), 0.3 * demand / self.choices[p.cell])
        return flows * demand / (p.m @ flows)[p.cell].clip(1e-300)


def interior_point(p: Problem, newton: Newton) -> Optimum:
    bounds = _Bounds(p)
    typical = max(np.abs(p.prior).mean(), np.abs(p.counts).sum() / (p.rows.nnz or 1)) or 1.0
    # Holding each path back a little keeps the factorisation accurate to the end.
    damping = 1e-10 * p.curvature * (bounds.choices[p.cell] > 1)
    frozen = np.where(bounds.free, 0, np.inf)

    # One damped step that ignores the bounds makes a start that halves the number of steps.
    flows = bounds.inside(p.prior[p.cell] / bounds.choices[p.cell], typical / 100)
    spread = np.minimum(p.prior_cov.diagonal[p.cell], 1e6 / p.curvature)
    newton.factor(spread * flows / (flows.mean() or 1), frozen)
    flows = flows - newton.solve(p.gradient(flows))
    floor = 1e-15 * p.objective(np.zeros(p.paths)) + 1e-30
    objective, pull = p.evaluate(flows)
    flows = bounds.inside(flows, typical / 100)
    slack = bounds.at_zero + bounds.change(flows)
    price = 3 * (objective + 1e-6 * p.objective(flows) + floor) / len(slack) / slack
    price[: len(bounds.live)] += np.abs(pull).mean() + pull[bounds.live].clip(0)
    closing = np.zeros(len(slack), bool)

    for steps in range(1, MAX_STEPS + 1):
        objective, gradient = p.evaluate(flows)
        residual = gradient - bounds.force(price)
        # A frozen cell has a multiplier of either sign, which takes up what its paths share.
        shared = (p.m @ (residual * flows)) / (p.m @ flows).clip(1e-300)
        residual -= np.where(bounds.free, 0, shared)[p.cell]
        # Second-order: what a step that removed the residual could gain.
        gain = min(np.abs(residual) @ flows, 1e3 * residual**2 @ spread)
        if slack @ price + gain <= GAP * objective + floor:
            return Optimum(_polish(p, newton, bounds, flows, closing, objective + floor), steps)

        theta, xi = bounds.split(price / slack, 1)
        newton.factor((theta > 0) / (theta + damping + 1e-300), xi + frozen)
        target = np.zeros(len(slack))
        for predicting in True, False:
            step = newton.solve(bounds.force(target / slack) - gradient)
            d_slack = bounds.change(step)
            d_price = (target - price * d_slack) / slack - price
            keep = 1.0 if predicting else 0.995
            primal = keep / max(-(d_slack / slack).min(), keep)
            dual = keep / max(-(d_price / price).min(), keep)
            left = (slack + primal * d_slack) @ (price + dual * d_price) / (slack @ price)
            weight = min(1, 10 * primal, 10 * dual)  # a short prediction says little of the curve
            target = left**3 * (slack @ price) / len(slack) - weight * d_slack * d_price
        if steps > 25:  # separate lengths are faster, but only equal ones are sure to converge
            primal = dual = min(primal, dual)
        closing = d_slack / slack < d_price / price
        flows, slack, price = (
            flows + primal * step,
            slack + primal * d_slack,
            price + dual * d_price,
        )
    return Optimum(flows, MAX_STEPS, False)


def _polish(
    p: Problem, newton: Newton, bounds: _Bounds, flows: Array, closing: Array, best: float
) -> Array:
    """Put what is closing in on a bound exactly there, solve for the rest, and keep the better."""
    empty, limited = (part != 0 for part in bounds.split(closing, 1))
    limited |= ~bounds.free
    demand, trial = p.m @ flows, np.where(empty, 0, flows)
    limit = np.where(demand - p.lower < p.upper - demand, p.lower, p.upper)
    trial *= np.where(limited, limit / (p.m @ trial).clip(1e-300), 1)[p.cell]
    newton.factor((trial > 0) / (1e-8 * p.curvature), np.where(limited, np.inf, 0))
    for _ in range(3):
        trial = trial - newton.solve(p.gradient(trial))
    trial = trial.clip(0)
    demand = p.m @ trial
    within = (demand >= p.lower * (1 - 1e-12)) & (demand <= p.upper * (1 + 1e-12))
    return trial if within.all() and p.objective(trial) <= best * (1 + 1e-12) else flows
