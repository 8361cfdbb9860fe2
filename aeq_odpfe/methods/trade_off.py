"""Trading fit against change. The regularisation moves the estimate along that curve."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from ..equilibrium.algorithm_b import equilibrate
from ..support.runtime import announce
from ..weights.regularisation import regularised
from .estimate import Estimate, Task
from .iterated import Fit, refit

# The share of the way to the user's limit that an estimate has gone. It rises with the change.
Progress = Callable[[Estimate], float]
Misfit = Callable[[Estimate], float]

REGULARISATION = 1e-3, 1e7  # the least and the most that is tried
MOST_TRIALS = 10
OVERSHOOT = 0.03  # a fit that passes its aim by no more than this is close enough to scale back
# A closer fit has to cut the misfit by this share, or it is not worth its change.
LEAST_GAIN = 0.003


@dataclass(frozen=True)
class _Trial:
    fit: Fit
    log_weight: float
    log_progress: float  # zero at the limit


def reach(task: Task, start: Fit, progress: Progress, misfit: Misfit, max_rounds: int) -> Fit:
    """The fit whose progress is 1. If there is none, then the closest fit, which falls short."""

    def trial_of(fit: Fit) -> _Trial:
        log_progress = np.log(np.clip(progress(fit.estimate), 1e-9, 1e9))
        return _Trial(
            fit=fit, log_weight=np.log(fit.weights.regularisation), log_progress=log_progress
        )

    last = trial_of(start)
    short = last if last.log_progress < 0 else None
    beyond = None if short else last
    slope = -0.25  # of log progress by log regularisation, until two trials tell better
    for number in range(1, MOST_TRIALS + 1):
        if beyond and beyond.log_progress <= OVERSHOOT:
            break
        log_weight = _next_trial(short, beyond, slope)
        if np.isclose(log_weight, last.log_weight):
            break
        announce(0.5, f"Meeting the limit, trial {number}")
        weights = regularised(start.weights, np.exp(log_weight), task.weigher)
        trial = trial_of(refit(task, last.fit, weights, max_rounds))
        slope = min(
            (trial.log_progress - last.log_progress) / (log_weight - last.log_weight), -0.01
        )
        last = trial
        if trial.log_progress >= 0:
            beyond = trial
            continue
        is_closer = not short or (
            misfit(trial.fit.estimate) < (1 - LEAST_GAIN) * misfit(short.fit.estimate)
        )
        if not (is_closer or beyond):
            break
        short = trial

    if beyond is None:
        assert short is not None
        return short.fit
    # With much weight on the counts the rounds may not settle, and more change then fits worse.
    fits = [_scaled_back(task, beyond.fit, progress), *([short.fit] if short else [])]
    return min(fits, key=lambda fit: misfit(fit.estimate))


def _next_trial(short: _Trial | None, beyond: _Trial | None, slope: float) -> float:
    """The secant method, which keeps between the two once it has both."""
    if short and beyond:
        part = (beyond.log_progress - OVERSHOOT / 2) / (beyond.log_progress - short.log_progress)
        span = short.log_weight - beyond.log_weight
        return beyond.log_weight + float(np.clip(part, 0.1, 0.9)) * span
    last = short or beyond
    assert last is not None
    step = (OVERSHOOT / 2 - last.log_progress) / slope
    step = np.sign(step) * np.clip(abs(step), np.log(1.2), np.log(20))
    return float(np.clip(last.log_weight + step, *np.log(REGULARISATION)))


def _scaled_back(task: Task, fit: Fit, progress: Progress) -> Fit:
    """Scale the change back to the limit, so that it hardly matters where the search stopped."""

    def excess(share: float) -> float:
        estimate = fit.estimate if share == 1 else _part_of(task, fit.estimate, share)
        return progress(estimate) - 1

    shortest = 0.8
    if excess(shortest) > 0:
        shortest = 0.0
        if excess(shortest) >= 0:
            return part_of_change(task, fit, 0.0)
    return part_of_change(task, fit, brentq(excess, shortest, 1, xtol=1e-12, rtol=1e-4))


def part_of_change(task: Task, fit: Fit, share: float) -> Fit:
    """The fit with this share of each cell's change. Its cross-validation is scaled alike."""
    of_prior = fit.prior_misfit + task.seen_by_times
    cross_validated = share * fit.cross_validated + (1 - share) * of_prior
    estimate = _part_of(task, fit.estimate, share)
    return replace(fit, estimate=estimate, cross_validated=cross_validated)


def _part_of(task: Task, estimate: Estimate, share: float) -> Estimate:
    start = task.within_limits(task.cells.prior)
    demand = task.within_limits(start + share * (estimate.demand - start))
    equilibrium = equilibrate(task.model, task.cells, demand, estimate.equilibrium)
    return Estimate.at(task, equilibrium, share * estimate.factors.shared_errors)
