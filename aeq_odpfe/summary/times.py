"""What the summary says of calibrated and of observed times."""

from collections.abc import Iterator

import numpy as np

from ..assessment.before_after import BeforeAfter
from ..calibration.calibrate import Calibration
from ..methods.estimate import Task
from ..model.geh_and_rmse import percent_rmse
from ..project.time_fields import time_fields
from .keys import CalibrationSummary, TravelTimeFit

CHANGED = 1.05  # a factor
NOT_MEASURED = (
    "Factors from counts alone are not measured speeds. They stand in for whatever else turns "
    "drivers from the model's routes, and do not make a scheme's effect any truer."
)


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


def calibration_warnings(calibration: Calibration | None) -> Iterator[str]:
    if calibration and calibration.is_given_up and calibration.trust > 0.5:
        yield (
            "The counts did not move the link times, since the assignment was no better for it. "
            "That happens where roads have too little congestion for routes to share traffic. "
            "Check the capacities and the delay function, or raise --max-time-change."
        )


def calibration_lines(calibration: CalibrationSummary, has_travel_times: bool) -> Iterator[str]:
    fields = ", ".join(f"'{name}'" for name in calibration["fields"])
    if not calibration["share_changed"]:
        yield f"No link time changes by over 5%. The times are saved as the field {fields}."
        return
    yield (
        f"{calibration['share_changed']:.0%} of the link times change by over 5%, and "
        f"{calibration['share_at_limit']:.0%} reach their limit. Assign the new matrix with the "
        f"time field {fields}."
    )
    if fit := calibration["percent_rmse"].get("fitted"):
        yield (
            f"On the fitted counts, %RMSE is {fit['times'] or 0:.1f} with the new times alone. A "
            f"new matrix alone gives {fit['matrix'] or 0:.1f}, and moves "
            f"{calibration['moved_by_matrix_alone']:.1%} of the trips."
        )
    if not has_travel_times:
        yield NOT_MEASURED


def travel_time_lines(fits: list[TravelTimeFit]) -> Iterator[str]:
    for fit in fits:
        line = (
            f"{'Held-out' if fit['held_out'] else 'Observed'} {fit['kind']} times "
            f"({fit['times']:,}): {fit['percent_within_before']:.0f}% -> "
            f"{fit['percent_within_after']:.0f}% within 15%"
        )
        if fit["meets_tag"] is not None:
            line += f" or a minute, which {'meets' if fit['meets_tag'] else 'misses'} TAG's test"
        yield line
