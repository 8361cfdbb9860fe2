"""The figures and warnings of a calibration."""

from collections.abc import Iterator

import numpy as np

from ..assessment.before_after import BeforeAfter
from ..core.errors import Finding
from ..core.traffic import percent_rmse
from ..estimator.calibration import Calibration
from ..estimator.task import Task
from ..project.time_fields import time_fields
from .keys import CalibrationSummary

CHANGED = 1.05  # a factor


def calibration_summary(
    pair: BeforeAfter, task: Task, calibration: Calibration
) -> CalibrationSummary:
    inputs = pair.inputs
    observed = inputs.observations
    modelled = {
        "neither": pair.before.modelled,
        "times": observed.modelled(*calibration.times_alone),
        "matrix": observed.modelled(*calibration.matrix_alone),
        "both": pair.after.modelled,
    }
    fit = {}
    for name, among in ("fitted", observed.fitted), ("held_out", ~observed.fitted):
        if len(rows := np.flatnonzero(among)[observed.where(among).headline]):
            count = observed["count"][rows]
            fit[name] = {key: percent_rmse(of[rows], count) for key, of in modelled.items()}
    change = np.abs(np.log(calibration.factor[calibration.corridor >= 0]))
    return CalibrationSummary(
        fields=[field.name for field in time_fields(inputs.model, inputs.settings)],
        trust=calibration.trust,
        share_changed=np.mean(change > np.log(CHANGED)),
        share_at_limit=np.mean(change > 0.999 * np.log1p(inputs.settings.max_time_change)),
        percent_rmse=fit,
        moved_by_matrix_alone=task.moved(calibration.matrix_alone.demand),
    )


def calibration_warnings(calibration: Calibration | None) -> Iterator[Finding]:
    if calibration and calibration.is_given_up and calibration.trust > 0.5:
        yield Finding(
            "calibration_given_up",
            "The counts did not move the link times, since the assignment was no better for it. "
            "That happens where roads have too little congestion for routes to share traffic. "
            "Check the capacities and the delay function, or raise --max-time-change.",
        )
