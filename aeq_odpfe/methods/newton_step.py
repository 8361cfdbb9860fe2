"""Newton's step for the multipliers, by the blocks of K: the solver's preconditioner.

The multiplier of an observation that is a bound has a set sign, and is zero unless the bound
binds. Which bounds do is found here, on K's dense blocks, where a trial costs no product with J.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.optimize import brentq

from ..core.arrays import Array
from ..solvers.dual import Preconditioner
from ..weights.misfit_covariance import Block, MisfitCovariance

MOST_EXCHANGES = 100  # of bounds, between binding and idle, for one step


def newton_step(
    blocks: list[Block], signal_of: Callable[[int], Array], count_variance: Array, sign: Array
) -> Preconditioner:
    """`signal_of` gives J S Jᵀ for the number of a block. The arrays are by observation."""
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
    """Its arrays are by observation of the block."""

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
        """Exchanging all the bounds that are wrong at once can go round in circles. So each
        exchange goes only as far as the objective falls (Keerthi and DeCoste, 2005)."""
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
        """Of the way to `target`. The `left` arrays are the misfits that the two leave."""
        gain = left - left_at_target

        def slope(share: float) -> float:
            then = left - share * gain
            pull = then * self._binds(then) / self._variance
            return float(gain @ (point + share * (target - point) - pull))

        return brentq(slope, 0, 1) if slope(0) < 0 < slope(1) else 1.0

    def _binds(self, misfit: Array) -> Array:
        return (self._sign == 0) | (misfit * self._sign < 0)

    def _modelled(self, multipliers: Array) -> Array:
        row = self._block.row
        return (self._signal @ np.bincount(row, multipliers))[row]

    def _solved(self, values: Array, is_used: Array) -> Array:
        """K⁻¹ values among the observations that are used, and zero for the others."""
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
