"""Meeting --max-change and --target-rmse, as judged on the assigned result."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..model.control_totals import at_their_limits
from ..model.geh_and_rmse import percent_rmse
from ..model.traffic import Assigned
from ..settings.definition import as_flag
from ..settings.options import Settings
from ..support.arrays import Array
from ..support.errors import Finding, Findings
from .estimate import Estimate, Task
from .iterated import Fit
from .trade_off import part_of_change, reach

# Each aim lies inside its limit, and further inside once the check has disagreed.
OF_MAX_CHANGE = 0.995
OF_TARGET_RMSE = 0.99
AT_SECOND_TRY = 0.97
NEAR_ENOUGH = 0.9
MOST_CHECKS = 3


@dataclass(frozen=True)
class LimitsReport:
    are_met: bool | None = None  # None if there are no limits
    warnings: tuple[Finding, ...] = ()


@dataclass(frozen=True)
class Landing:
    fit: Fit
    after: Assigned
    limits: LimitsReport


def meet_limits(
    task: Task,
    settings: Settings,
    fit: Fit,
    before: Assigned,
    assign: Callable[[Estimate], Assigned],
) -> Landing:
    """`fit` has the default weights, and `before` is the prior's traffic. `assign` is the closing
    assignment. If both limits are given and cannot both be met, the limit on change holds."""
    limits = _Limits(task, settings.max_rounds, assign)
    target = settings.target_rmse
    most = settings.max_change
    after = None
    if target is not None:
        fit, after = limits.least_change(fit, before, target)
    is_cut_short = most is not None and task.moved(fit.estimate.demand) > most
    # A closer fit is no better estimate of the true trips, so that aim leaves the rest unused.
    uses_all = target is None and settings.aim == "counts"
    if most is not None and (uses_all or is_cut_short):
        fit = limits.closest_fit(fit, most)
        after = None
    after = after or limits.assign(fit.estimate)

    findings = Findings()
    is_met = True
    moved = task.moved(fit.estimate.demand)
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
    if target is not None and not (reached := limits.assigned_rmse(fit, after)) <= target:
        is_met = False
        why = "--max-change allows no more." if is_cut_short else limits.obstacle(fit, target)
        findings.warn(
            "limit_not_met", f"--target-rmse {target:g} was not met: %RMSE is {reached:.3g}. {why}"
        )
    has_limits = target is not None or most is not None
    report = LimitsReport(are_met=is_met if has_limits else None, warnings=tuple(findings.warnings))
    return Landing(fit=fit, after=after, limits=report)


def with_control_totals(report: LimitsReport, task: Task, estimate: Estimate) -> LimitsReport:
    """They are checked once more, since their fitting takes a limited number of sweeps."""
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
    task: Task
    max_rounds: int
    assign: Callable[[Estimate], Assigned]

    def closest_fit(self, fit: Fit, most: float) -> Fit:
        if not most:
            return part_of_change(self.task, fit, 0.0)
        return reach(
            task=self.task,
            start=fit,
            progress=lambda estimate: self.task.moved(estimate.demand) / (OF_MAX_CHANGE * most),
            misfit=self.our_rmse,
            max_rounds=self.max_rounds,
        )

    def least_change(self, fit: Fit, before: Assigned, target: float) -> tuple[Fit, Assigned]:
        """Our own equilibrium guides the search. Where the check disagrees, it aims again."""
        if self._rmse(self.task.observed.modelled(before.traffic, self.task.cells.prior)) <= target:
            fit = part_of_change(self.task, fit, 0.0)
            after = self.assign(fit.estimate)
            if self.assigned_rmse(fit, after) <= target:
                return fit, after

        aim = OF_TARGET_RMSE * target
        for _ in range(MOST_CHECKS):
            fit = self._reach_rmse(fit, aim)
            after = self.assign(fit.estimate)
            ours = self.our_rmse(fit.estimate)
            assigned = self.assigned_rmse(fit, after)
            # What the two assignments differ by is independent of the misfit, so squares add.
            squared_aim = (AT_SECOND_TRY * target) ** 2 - (assigned**2 - ours**2)
            is_out_of_reach = squared_aim <= 0 or (ours > 1.01 * aim and assigned > target)
            if NEAR_ENOUGH * target <= assigned <= target or is_out_of_reach:
                break
            aim = np.sqrt(squared_aim)
        return fit, after

    def _reach_rmse(self, fit: Fit, aim: float) -> Fit:
        return reach(
            task=self.task,
            start=fit,
            progress=lambda estimate: aim / max(self.our_rmse(estimate), 1e-12),
            misfit=self.our_rmse,
            max_rounds=self.max_rounds,
        )

    def our_rmse(self, estimate: Estimate) -> float:
        return self._rmse(estimate.modelled)

    def assigned_rmse(self, fit: Fit, after: Assigned) -> float:
        return self._rmse(self.task.observed.modelled(after.traffic, fit.estimate.demand))

    def _rmse(self, modelled: Array, among: Array | bool = True) -> float:
        """%RMSE, for a value of each fitted observation."""
        judged = self.task.observed.headline & among
        return percent_rmse(modelled[judged], self.task.observed["count"][judged])

    def obstacle(self, fit: Fit, target: float) -> str:
        """Why the closest fit is not close enough."""
        estimate = fit.estimate
        cells = self.task.cells
        if (ours := self.our_rmse(estimate)) <= target:
            return (
                f"Our own equilibrium gives {ours:.3g}, so the rest comes from AequilibraE's "
                "assignment. Tighten --gap, or look for routes that tie."
            )
        trusted = self._rmse(estimate.modelled, among=fit.weights.error_sizes.robust_weight > 0.5)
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
