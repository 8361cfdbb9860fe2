"""The solver `auto`, which finds the exact optimum of `gls_problem.py` at real size.

It is Mehrotra's (1992) predictor-corrector interior-point method. Each bound has a slack and a
multiplier, both kept above zero. At the optimum their product is zero, and the sum of those
products bounds how far the objective is from it.
"""

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Array
from .gls_problem import Newton, Optimum, Problem

MAX_STEPS = 100
GAP = 1e-7  # relative, between the objective and its lower bound

MAX_PIVOTS = 15


class _Bounds:
    """All the bounds of a problem in one vector: the paths' zeros, then the cells' lower limits,
    then their upper ones."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.paths_in_cell = np.bincount(problem.cell, minlength=problem.cells)
        self.is_free = (problem.lower < problem.upper) & (self.paths_in_cell > 0)  # by cell
        self.paths = np.flatnonzero(problem.upper[problem.cell] > 0)
        self.floors = np.flatnonzero(self.is_free & (problem.lower > 0))
        self.ceilings = np.flatnonzero(self.is_free & (problem.upper < np.inf))

    def slack(self, flows: Array) -> Array:
        """Return how far these path flows are inside each bound."""
        problem = self.problem
        zeros = np.zeros(len(self.paths))
        at_no_flow = np.r_[zeros, -problem.lower[self.floors], problem.upper[self.ceilings]]
        return at_no_flow + self.slack_change(flows)

    def slack_change(self, step: Array) -> Array:
        """Return how a step in the path flows changes the slack of each bound."""
        demand = self.problem.m @ step
        return np.r_[step[self.paths], demand[self.floors], -demand[self.ceilings]]

    def force(self, multipliers: Array) -> Array:
        """Return how hard the bounds' multipliers push on each path. It is the transpose of
        `slack_change`."""
        on_paths, on_cells = self.split(multipliers, ceiling_sign=-1)
        return on_paths + on_cells[self.problem.cell]

    def split(self, values: Array, ceiling_sign: float = 1) -> tuple[Array, Array]:
        """Return the bounds' values as one array by path and one by cell."""
        cuts = np.cumsum([len(self.paths), len(self.floors)])
        of_paths, of_floors, of_ceilings = np.split(values, cuts)
        on_paths = np.zeros(self.problem.paths)
        on_paths[self.paths] = of_paths
        on_cells = np.zeros(self.problem.cells)
        on_cells[self.floors] = of_floors
        on_cells[self.ceilings] += ceiling_sign * of_ceilings
        return on_paths, on_cells

    def inside(self, flows: Array, clearance: float) -> Array:
        """Return path flows that are clear of all bounds, with about the same trips in each cell as
        these."""
        problem = self.problem
        margin = np.minimum((problem.upper - problem.lower) / 4, clearance)
        demand = np.clip(np.abs(problem.m @ flows), problem.lower + margin, problem.upper - margin)
        wanted = demand[problem.cell]
        flows = np.maximum(np.abs(flows), 0.3 * wanted / self.paths_in_cell[problem.cell])
        return flows * wanted / (problem.m @ flows)[problem.cell].clip(1e-300)


@dataclass(frozen=True)
class _Point:
    """A point on the way to the optimum, or a direction from one."""

    flows: Array  # by path
    slack: Array  # by bound
    multipliers: Array


def interior_point(problem: Problem, newton: Newton) -> Optimum:
    """Return the optimal path flows, by steps that stay inside all bounds."""
    bounds = _Bounds(problem)
    # Holding each path back a little keeps the factorisation accurate to the end.
    damping = 1e-10 * problem.curvature * (bounds.paths_in_cell[problem.cell] > 1)
    frozen = np.where(bounds.is_free, 0, np.inf)
    variance = np.minimum(problem.prior_cov.diagonal[problem.cell], 1e6 / problem.curvature)
    rounding = 1e-15 * problem.objective(np.zeros(problem.paths)) + 1e-30
    point = _starting_point(bounds, newton, variance, frozen, rounding)
    is_closing = np.zeros(len(point.slack), bool)

    for steps in range(1, MAX_STEPS + 1):
        objective, gradient = problem.evaluate(point.flows)
        gap = point.slack @ point.multipliers + _possible_gain(bounds, point, gradient, variance)
        if gap <= GAP * objective + rounding:
            flows = _polished(bounds, newton, point.flows, is_closing, objective + rounding)
            return Optimum(flows=flows, iterations=steps)

        theta, xi = bounds.split(point.multipliers / point.slack)
        newton.factor(freedom=(theta > 0) / (theta + damping + 1e-300), stiffness=xi + frozen)
        predictor = _direction(bounds, newton, point, gradient, np.zeros(len(point.slack)))
        corrector = _direction(bounds, newton, point, gradient, _centring_target(point, predictor))
        primal, dual = _step_lengths(point, corrector, share=0.995)
        if steps > 25:  # separate lengths are faster, but only equal ones are sure to converge
            primal = dual = min(primal, dual)
        is_closing = corrector.slack / point.slack < corrector.multipliers / point.multipliers
        point = _Point(
            flows=point.flows + primal * corrector.flows,
            slack=point.slack + primal * corrector.slack,
            multipliers=point.multipliers + dual * corrector.multipliers,
        )
    return Optimum(flows=point.flows, iterations=MAX_STEPS, converged=False)


def _starting_point(
    bounds: _Bounds, newton: Newton, variance: Array, frozen: Array, rounding: float
) -> _Point:
    """Return a first point, by one damped step that ignores the bounds. It halves the number of
    steps."""
    problem = bounds.problem
    by_counts = np.abs(problem.counts).sum() / (problem.rows.nnz or 1)
    clearance = (max(np.abs(problem.prior).mean(), by_counts) or 1.0) / 100
    even_split = problem.prior[problem.cell] / bounds.paths_in_cell[problem.cell]
    flows = bounds.inside(even_split, clearance)
    newton.factor(freedom=variance * flows / (flows.mean() or 1), stiffness=frozen)
    flows = flows - newton.solve(problem.gradient(flows))
    objective, gradient = problem.evaluate(flows)

    flows = bounds.inside(flows, clearance)
    slack = bounds.slack(flows)
    multipliers = 3 * (objective + 1e-6 * problem.objective(flows) + rounding) / len(slack) / slack
    multipliers[: len(bounds.paths)] += np.abs(gradient).mean() + gradient[bounds.paths].clip(0)
    return _Point(flows=flows, slack=slack, multipliers=multipliers)


def _possible_gain(bounds: _Bounds, point: _Point, gradient: Array, variance: Array) -> float:
    """Return what a step that removed the rest of the gradient could gain, to first or second
    order."""
    problem = bounds.problem
    residual = gradient - bounds.force(point.multipliers)
    # A frozen cell has a multiplier of either sign, which takes up what its paths share.
    shared = (problem.m @ (residual * point.flows)) / (problem.m @ point.flows).clip(1e-300)
    residual -= np.where(bounds.is_free, 0, shared)[problem.cell]
    return min(np.abs(residual) @ point.flows, 1e3 * residual**2 @ variance)


def _direction(
    bounds: _Bounds, newton: Newton, point: _Point, gradient: Array, target: Array
) -> _Point:
    """Return Newton's direction towards the point where each slack times its multiplier equals its
    target."""
    flows = newton.solve(bounds.force(target / point.slack) - gradient)
    slack = bounds.slack_change(flows)
    multipliers = (target - point.multipliers * slack) / point.slack - point.multipliers
    return _Point(flows=flows, slack=slack, multipliers=multipliers)


def _step_lengths(point: _Point, direction: _Point, share: float) -> tuple[float, float]:
    """Return the lengths of the step for the flows and for the multipliers. Each is 1, or else this
    share of the way to where a first value reaches zero."""
    primal = share / max(-(direction.slack / point.slack).min(), share)
    dual = share / max(-(direction.multipliers / point.multipliers).min(), share)
    return primal, dual


def _centring_target(point: _Point, predictor: _Point) -> Array:
    """Return the corrector's target for each bound. The less the predictor would gain, the more
    that keeps away from the bounds."""
    primal, dual = _step_lengths(point, predictor, share=1.0)
    gap = point.slack @ point.multipliers
    slack = point.slack + primal * predictor.slack
    gap_left = slack @ (point.multipliers + dual * predictor.multipliers) / gap
    weight = min(1, 10 * primal, 10 * dual)  # a short prediction says little of the curve
    return gap_left**3 * gap / len(slack) - weight * predictor.slack * predictor.multipliers


def _polished(
    bounds: _Bounds, newton: Newton, flows: Array, is_closing: Array, to_beat: float
) -> Array:
    """Put what is closing in on a bound exactly there, solve for the rest, and return the better of
    the old and the new flows."""
    problem = bounds.problem
    of_paths, of_cells = bounds.split(is_closing)
    is_limited = (of_cells != 0) | ~bounds.is_free
    demand = problem.m @ flows
    limit = np.where(demand - problem.lower < problem.upper - demand, problem.lower, problem.upper)
    trial = np.where(of_paths != 0, 0, flows)
    trial *= np.where(is_limited, limit / (problem.m @ trial).clip(1e-300), 1)[problem.cell]
    newton.factor(
        freedom=(trial > 0) / (1e-8 * problem.curvature), stiffness=np.where(is_limited, np.inf, 0)
    )
    for _ in range(3):
        trial = trial - newton.solve(problem.gradient(trial))
    trial = trial.clip(0)
    demand = problem.m @ trial
    is_within = (demand >= problem.lower * (1 - 1e-12)) & (demand <= problem.upper * (1 + 1e-12))
    is_better = problem.objective(trial) <= to_beat * (1 + 1e-12)
    return trial if is_within.all() and is_better else flows


def exact(problem: Problem) -> Optimum:
    """Return the optimal path flows. Where each cell has one path, a quicker method is tried
    first."""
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
