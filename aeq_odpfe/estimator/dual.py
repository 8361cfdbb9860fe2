"""The GLS problem of one round, solved in the space of the observations.

At the optimum each observation has a multiplier λ = T⁻¹ (x - y), for its count x, its modelled
value y and their covariance T. Each cell q is a known, rising function of its entry in Jᵀλ, the
gradient of the fit. So λ is the root of

    F(λ) = x - J q(Jᵀλ) - A λ - T λ,

where A λ is what the shared errors add. F is the slope of a concave function, which conjugate
gradients climb. They need only products with J, and an approximate inverse of K = -F′.

The multiplier of an observation that is a bound keeps its sign, and is zero where the bound is
idle. No step leaves that region. Which bounds bind is found on K's dense blocks, where a trial
costs no product with J.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import brentq

from ..core.arrays import Array
from ..core.runtime import heartbeat
from .misfit_covariance import Block, MisfitCovariance

Operator = Callable[[Array], Array]
# From F and λ to Newton's step: K⁻¹ F, roughly, and such that λ keeps its signs.
Preconditioner = Callable[[Array, Array], Array]

TOLERANCE = 1e-5  # of twice the duality gap for each observation, which is F² / T for a count
MOST_STEPS = 20  # with one preconditioner
MOST_PRECONDITIONERS = 30

MOST_EXCHANGES = 100  # of bounds, between binding and idle, for one step


@dataclass(frozen=True)
class DualProblem:
    """The parts of F, most of which are given as functions."""

    counts: Array  # x
    count_variance: Array  # T's diagonal
    sign: Array  # 1 for an upper bound, -1 for a lower one, and else 0
    route_error: Callable[[Array], Array | float]  # R, the rest of T
    times: Operator  # J
    transposed_times: Operator  # Jᵀ
    respond: Callable[[Array], tuple[Array, Array]]  # q, and its derivative by the gradient
    shared_change: Callable[[Array], Array | float]  # of the cells, and linear in the gradient
    preconditioner: Callable[[Array], Preconditioner]  # for these derivatives of q


@dataclass(frozen=True)
class DualOptimum:
    """The multipliers at the root of F, and the cells that go with them."""

    multipliers: Array
    gradient: Array
    demand: Array  # q, without the shared change
    residual: Array  # F
    precondition: Preconditioner | None  # the last that was used
    converged: bool


def solve_dual(
    problem: DualProblem, guess: Array, precondition: Preconditioner | None = None
) -> DualOptimum:
    """Find the multipliers, by Polak and Ribière's preconditioned conjugate gradients.

    A `guess` of the multipliers is only the first direction to search, and `precondition`, from a
    like problem, is replaced if it is slow. So poor ones do no harm.
    """
    point = _Multipliers(problem)
    if guess @ point.residual > 0:
        point.move_along(guess)
    for attempt in range(MOST_PRECONDITIONERS):
        if point.is_optimal:
            break
        if attempt or precondition is None:
            precondition = problem.preconditioner(point.slope)
        scaled = precondition(point.residual, point.multipliers)
        direction = scaled
        for _ in range(MOST_STEPS):
            last_residual = point.residual
            last_scaled = scaled
            length = point.move_along(direction)
            # A length far from 1 shows that the preconditioner no longer fits.
            if point.is_optimal or not 1 / 30 < length < 30:
                break
            scaled = precondition(point.residual, point.multipliers)
            memory = scaled @ (point.residual - last_residual) / (last_scaled @ last_residual)
            direction = point.within_signs(scaled + max(0.0, memory) * direction)
            if direction @ point.residual <= 0:
                direction = scaled
    return DualOptimum(
        multipliers=point.multipliers,
        gradient=point.gradient,
        demand=point.demand,
        residual=point.residual,
        precondition=precondition,
        converged=point.is_optimal,
    )


class _Multipliers:
    """The present multipliers, which start at zero, and all that follows from them."""

    def __init__(self, problem: DualProblem) -> None:
        self.problem = problem
        self.multipliers = np.zeros(len(problem.counts))
        self.gradient = problem.transposed_times(self.multipliers)
        self.demand, self.slope = problem.respond(self.gradient)
        self.shared: Array | float = 0.0
        self.route_error: Array | float = 0.0
        self.residual = problem.counts - problem.times(self.demand)

    @property
    def is_optimal(self) -> bool:
        """Return whether the duality gap is within the tolerance."""
        variance = self.problem.count_variance
        misfit = self.residual + variance * self.multipliers
        of_idle_bound = -self.multipliers * (misfit + self.residual)
        gap = np.where(misfit * self.problem.sign > 0, of_idle_bound, self.residual**2 / variance)
        return bool(np.mean(gap) <= TOLERANCE)

    def within_signs(self, direction: Array) -> Array:
        """Return the direction, cut back where a whole step would turn the sign of a bound's
        multiplier."""
        turns = (self.multipliers + direction) * self.problem.sign > 0
        return np.where(turns, -self.multipliers, direction)

    def move_along(self, direction: Array) -> float:
        """Move to the highest point in this direction, and return the length of the step."""
        problem = self.problem
        gradient_change = problem.transposed_times(direction)
        shared_change = problem.shared_change(gradient_change)
        route_change = problem.route_error(direction)
        curvature = float(direction @ (problem.count_variance * direction + route_change))
        curvature += float(np.sum(gradient_change * shared_change))
        fades = direction * problem.sign > 0
        line = _Line(
            gradient=self.gradient,
            gradient_change=gradient_change,
            demand=self.demand,
            rise=direction @ self.residual,
            curvature=curvature,
            end=np.min(-self.multipliers[fades] / direction[fades], initial=np.inf),
        )
        length, self.demand, self.slope = line.summit(problem.respond)
        self.multipliers = self.multipliers + self.within_signs(length * direction)
        self.gradient += length * gradient_change
        self.shared += length * shared_change
        self.route_error += length * route_change
        modelled = problem.times(self.demand + self.shared) + self.route_error
        self.residual = problem.counts - modelled - problem.count_variance * self.multipliers
        heartbeat()
        return length


@dataclass(frozen=True)
class _Line:
    """The concave function along one direction. Following it needs no product with J."""

    gradient: Array
    gradient_change: Array
    demand: Array
    rise: float  # at the start
    curvature: float  # of the part that is quadratic
    end: float  # the length at which a bound's multiplier would turn its sign

    def summit(self, respond: Callable[[Array], tuple[Array, Array]]) -> tuple[float, Array, Array]:
        """Return the length of the best step, and the cells and their slopes there. It is found by
        Newton's method, within a bracket."""
        at_start = self.rise + self.gradient_change @ self.demand
        shortest = 0.0
        longest = np.inf
        next_length = 1.0
        for _ in range(60):
            length = min(next_length, self.end)
            demand, slope = respond(self.gradient + length * self.gradient_change)
            rise = at_start - self.gradient_change @ demand - length * self.curvature
            if abs(rise) <= 0.1 * self.rise or (rise > 0 and length == self.end):
                break
            if rise > 0:
                shortest = length
            else:
                longest = length
            next_length = length + rise / (
                (self.gradient_change * slope) @ self.gradient_change + self.curvature
            )
            next_length = min(next_length, 10 * length)
            # From far beyond the summit, where q rises steeply, Newton's steps are too short.
            if rise < -10 * self.rise or not shortest < next_length < longest:
                next_length = (3 * shortest + longest) / 4
        return length, demand, slope


def newton_step(
    blocks: list[Block], signal_of: Callable[[int], Array], count_variance: Array, sign: Array
) -> Preconditioner:
    """Return the solver's preconditioner, which takes Newton's step on each block of K by itself.
    `signal_of` gives J S Jᵀ for the number of a block. The arrays are by observation."""
    steps = [
        _BlockStep(block, signal_of(number), count_variance, sign)
        for number, block in enumerate(blocks)
    ]
    return partial(_by_blocks, steps)


def _by_blocks(steps: list["_BlockStep"], residual: Array, multipliers: Array) -> Array:
    change = np.empty(len(residual))
    for step in steps:
        own = step.observations
        change[own] = step(residual[own], multipliers[own])
    return change


class _BlockStep:
    """Newton's step for the multipliers of one block. Its arrays are by observation of the
    block."""

    def __init__(self, block: Block, signal: Array, count_variance: Array, sign: Array) -> None:
        self.observations = block.observations
        self._block = block
        self._all_variances = count_variance
        self._variance = count_variance[block.observations]
        self._sign = sign[block.observations]
        self._is_used = self._sign == 0  # by the present factors
        self._covariance: MisfitCovariance | None = None
        if self._is_used.all():
            self._covariance = MisfitCovariance(block, signal, count_variance)
        else:
            self._signal = signal

    def __call__(self, residual: Array, multipliers: Array) -> Array:
        if not self._sign.any():
            return self._solved(residual, self._is_used)
        misfit = residual + self._modelled(multipliers) + self._variance * multipliers
        return self._best_multipliers(misfit, start=multipliers) - multipliers

    def _best_multipliers(self, misfit: Array, start: Array) -> Array:
        """Return the block's optimal multipliers, by exchanging bounds between binding and idle.

        Exchanging all the bounds that are wrong at once can go round in circles. So each exchange
        goes only as far as the objective falls (Keerthi and DeCoste, 2005).
        """
        is_used = self._is_used if self._covariance else (self._sign == 0) | (start != 0)
        point = None
        for _ in range(MOST_EXCHANGES):
            target = self._solved(misfit, is_used)
            left_at_target = misfit - self._modelled(target)
            if np.array_equal(self._binds(left_at_target), is_used):
                return target
            if point is None:
                point, left = target, left_at_target
            else:
                share = self._best_share(point, target, left, left_at_target)
                point = point + share * (target - point)
                left = left + share * (left_at_target - left)
            was_used, is_used = is_used, self._binds(left)
            if np.array_equal(is_used, was_used):  # only rounding is left
                break
        return np.where(target * self._sign > 0, 0.0, target)

    def _best_share(self, point: Array, target: Array, left: Array, left_at_target: Array) -> float:
        """Return the share of the way from `point` to `target` at which the objective is least. The
        `left` arrays are the misfits that the two leave."""
        gain = left - left_at_target

        def slope(share: float) -> float:
            then = left - share * gain
            pull = then * self._binds(then) / self._variance
            return float(gain @ (point + share * (target - point) - pull))

        return brentq(slope, 0, 1) if slope(0) < 0 < slope(1) else 1.0

    def _binds(self, misfit: Array) -> Array:
        """Return by observation whether it counts at this misfit, which a bound does only if it is
        broken."""
        return (self._sign == 0) | (misfit * self._sign < 0)

    def _modelled(self, multipliers: Array) -> Array:
        row = self._block.row
        return (self._signal @ np.bincount(row, multipliers))[row]

    def _solved(self, values: Array, is_used: Array) -> Array:
        """Return K⁻¹ values among the observations that are used, and zero for the others."""
        solved = np.zeros(len(values))
        if not is_used.any():
            return solved
        if self._covariance is None or not np.array_equal(is_used, self._is_used):
            rows = np.unique(self._block.row[is_used])
            signal = self._signal.take(rows, axis=0).take(rows, axis=1)
            block = self._block.only(is_used)
            self._covariance = MisfitCovariance(block, signal, self._all_variances)
            self._is_used = is_used
        solved[is_used] = self._covariance.solve(values[is_used])
        return solved
