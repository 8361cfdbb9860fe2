"""Meeting the user's limits on fit and change, by turning the dial of `approach.py`."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from ..core.arrays import Array
from ..core.control_totals import at_their_limits
from ..core.errors import Finding, Findings
from ..core.option_types import as_flag
from ..core.options import EstimatorSettings
from ..core.runtime import announce
from ..core.traffic import Assigned, percent_rmse
from .approach import Adjusted, Approach
from .task import Estimate, Task

# The share of the way to the user's limit that an estimate has gone. It rises with the change.
Progress = Callable[[Estimate], float]
Misfit = Callable[[Estimate], float]

MOST_TURNS = 8  # each of which sets the dial four times as high
LEAST_GAIN = 0.003  # a closer fit has to cut the misfit by this share, or is not worth its change

# Each aim lies inside its limit, and further inside once the check has disagreed.
OF_MAX_CHANGE = 0.995
OF_TARGET_RMSE = 0.99
AT_SECOND_TRY = 0.97
NEAR_ENOUGH = 0.9
MOST_CHECKS = 3


def reach(approach: Approach, start: Adjusted, progress: Progress, misfit: Misfit) -> Adjusted:
    """Return the matrix at which `progress` is 1, starting the search at `start`. If there is none,
    return the closest fit, which falls short."""
    last = start
    excesses = {start.dial: progress(start.estimate) - 1}

    def excess(dial: float) -> float:
        """Return how far the progress at this dial is beyond 1. Only the last trial is kept, as
        each takes much room."""
        nonlocal last
        if dial not in excesses:
            announce(0.5, f"Meeting the limit, trial {len(excesses)}")
            last = approach.at(dial)
            excesses[dial] = progress(last.estimate) - 1
        return excesses[dial] if abs(excesses[dial]) > LEAST_GAIN / 10 else 0.0

    low, high = 0.0, start.dial
    for _ in range(MOST_TURNS):
        if excess(high) >= 0:
            break
        short = last
        low, high = high, max(4 * high, 1.0)
        if excess(high) < 0 and misfit(last.estimate) > (1 - LEAST_GAIN) * misfit(short.estimate):
            return short
    if excess(high) < 0:
        return last
    dial = low if excess(low) >= 0 else brentq(excess, low, high, xtol=1e-9, rtol=1e-4, disp=False)
    return last if last.dial == dial else approach.at(dial)


@dataclass(frozen=True)
class LimitsReport:
    """Whether the user's limits are met, with a warning for each that is not."""

    are_met: bool | None = None  # None if there are no limits
    warnings: tuple[Finding, ...] = ()


@dataclass(frozen=True)
class Landing:
    """The matrix at which the search ended, with its closing assignment."""

    adjusted: Adjusted
    after: Assigned
    limits: LimitsReport


def meet_limits(
    approach: Approach,
    settings: EstimatorSettings,
    before: Assigned,
    assign: Callable[[Estimate], Assigned],
) -> Landing:
    """Return the aim's own matrix, or the one at the limits. `before` is the prior's traffic, and
    `assign` the closing assignment. If both limits cannot be met, that on change holds."""
    task = approach.task
    announce(0.5, "Moving towards the expected flows")
    adjusted = approach.at(1.0)
    limits = _Limits(approach, assign)
    target = settings.target_rmse
    most = settings.max_change
    after = None
    if target is not None:
        adjusted, after = limits.least_change(adjusted, before, target)
    is_cut_short = most is not None and task.moved(adjusted.estimate.demand) > most
    # A closer fit is no better estimate of the true trips, so that aim leaves the rest unused.
    uses_all = target is None and settings.aim != "trips"
    if most is not None and (uses_all or is_cut_short):
        adjusted = limits.closest_fit(adjusted, most)
        after = None
    after = after or limits.assign(adjusted.estimate)

    findings = Findings()
    is_met = True
    moved = task.moved(adjusted.estimate.demand)
    if most is not None and moved > most:
        is_met = False
        findings.warn(
            "limit_not_met",
            f"--max-change {most:g} cannot be met: bringing the prior within --lower and --upper "
            f"already moves {moved:.1%} of the trips. Nothing else was changed.",
        )
    elif most is not None and uses_all and moved < NEAR_ENOUGH * most:
        findings.warn(
            "limit_not_used",
            f"--max-change {most:g} is not used up: {moved:.1%} of the trips moved, and moving "
            "more fits the counts no better.",
        )
    if target is not None and not (reached := limits.assigned_rmse(adjusted, after)) <= target:
        is_met = False
        why = "--max-change allows no more." if is_cut_short else limits.obstacle(adjusted, target)
        findings.warn(
            "limit_not_met", f"--target-rmse {target:g} was not met: %RMSE is {reached:.3g}. {why}"
        )
    has_limits = target is not None or most is not None
    report = LimitsReport(are_met=is_met if has_limits else None, warnings=tuple(findings.warnings))
    return Landing(adjusted=adjusted, after=after, limits=report)


def with_control_totals(report: LimitsReport, task: Task, estimate: Estimate) -> LimitsReport:
    """Return the report with a warning for each control total that the estimate breaks. That can
    happen, since their fitting takes a limited number of sweeps."""
    if not task.control_totals:
        return report
    broken = [bound for bound in task.control_totals if bound.is_broken(estimate.demand).any()]
    warnings = [
        Finding(
            "limit_not_met",
            f"{as_flag(option)} is not quite met, as the limits leave almost no room. Widen them.",
        )
        for option in dict.fromkeys(bound.option for bound in broken)
    ]
    are_met = report.are_met is not False and not broken
    return LimitsReport(are_met=are_met, warnings=(*report.warnings, *warnings))


@dataclass(frozen=True)
class _Limits:
    """The searches for the two limits. `assign` makes the closing assignment, by which a fit is
    judged."""

    approach: Approach
    assign: Callable[[Estimate], Assigned]

    @property
    def task(self) -> Task:
        return self.approach.task

    def closest_fit(self, adjusted: Adjusted, most: float) -> Adjusted:
        """Return the best fit that moves at most the share `most` of the trips."""
        if not most:
            return self.approach.at(0.0)
        return reach(
            approach=self.approach,
            start=adjusted,
            progress=lambda estimate: self.task.moved(estimate.demand) / (OF_MAX_CHANGE * most),
            misfit=self.our_rmse,
        )

    def least_change(
        self, adjusted: Adjusted, before: Assigned, target: float
    ) -> tuple[Adjusted, Assigned]:
        """Return the least change that reaches the target %RMSE, and its closing assignment. Our
        own equilibrium guides the search, and where the closing assignment disagrees it aims again.
        """
        if self._rmse(self.task.observed.modelled(before.traffic, self.task.cells.prior)) <= target:
            adjusted = self.approach.at(0.0)
            after = self.assign(adjusted.estimate)
            if self.assigned_rmse(adjusted, after) <= target:
                return adjusted, after

        aim = OF_TARGET_RMSE * target
        for _ in range(MOST_CHECKS):
            adjusted = self._reach_rmse(adjusted, aim)
            after = self.assign(adjusted.estimate)
            ours = self.our_rmse(adjusted.estimate)
            assigned = self.assigned_rmse(adjusted, after)
            # What the two assignments differ by is independent of the misfit, so squares add.
            squared_aim = (AT_SECOND_TRY * target) ** 2 - (assigned**2 - ours**2)
            is_out_of_reach = squared_aim <= 0 or (ours > 1.01 * aim and assigned > target)
            if NEAR_ENOUGH * target <= assigned <= target or is_out_of_reach:
                break
            aim = np.sqrt(squared_aim)
        return adjusted, after

    def _reach_rmse(self, adjusted: Adjusted, aim: float) -> Adjusted:
        return reach(
            approach=self.approach,
            start=adjusted,
            progress=lambda estimate: aim / max(self.our_rmse(estimate), 1e-12),
            misfit=self.our_rmse,
        )

    def our_rmse(self, estimate: Estimate) -> float:
        return self._rmse(estimate.modelled)

    def assigned_rmse(self, adjusted: Adjusted, after: Assigned) -> float:
        return self._rmse(self.task.observed.modelled(after.traffic, adjusted.estimate.demand))

    def _rmse(self, modelled: Array, among: Array | bool = True) -> float:
        """Return the %RMSE of these modelled values on the fitted link counts."""
        judged = self.task.observed.headline & among
        return percent_rmse(modelled[judged], self.task.observed["count"][judged])

    def obstacle(self, adjusted: Adjusted, target: float) -> str:
        """Return a sentence on why even the closest fit misses the target, and what the user can
        do."""
        estimate = adjusted.estimate
        cells = self.task.cells
        if (ours := self.our_rmse(estimate)) <= target:
            return (
                f"Our own equilibrium gives {ours:.3g}, so the rest comes from AequilibraE's "
                "assignment. Tighten --gap, or look for routes that tie."
            )
        weight = self.approach.true_trips.weights.error_sizes.robust_weight
        trusted = self._rmse(estimate.modelled, among=weight > 0.5)
        if trusted <= target:
            return f"Without the down-weighted counts it is {trusted:.3g}. Mend or remove those."
        if reached := at_their_limits(self.task.control_totals, estimate.demand):
            return f"{' and '.join(map(as_flag, reached))} allow no more. Widen those."
        at_limit = (estimate.demand <= cells.lower) | (estimate.demand >= cells.upper)
        if (share := cells.size @ at_limit / cells.size.sum()) > 0.05:
            return (
                f"Cells with {share:.0%} of the trips are frozen or at their limits. Widen those."
            )
        return (
            "More weight on the counts fits them no better. They contradict each other or the "
            "network's routes, or need trips in cells that are zero in the prior."
        )
