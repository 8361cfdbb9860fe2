"""The pipeline: inputs -> paths, weights and GLS -> link times -> limits -> the check -> result."""

from dataclasses import replace

import numpy as np

from .assessment.before_after import BeforeAfter
from .calibration.calibrate import calibrate
from .closing_assignment import checked
from .inputs.gathering import Inputs, with_every_u_turn_banned
from .methods.decoupled import decouple
from .methods.estimate import Estimate, Task
from .methods.expected_flows import expected_traffic
from .methods.iterated import iterate
from .methods.limit_search import LimitsReport, meet_limits, with_control_totals
from .methods.outcome import Outcome, outcome_of
from .model.control_totals import with_bounds
from .model.traffic import NEW_MATRIX, PRIOR, Assigned, Traffic
from .results.result import Result
from .support.arrays import Array
from .support.limits import BYTES_PER_PATH_ARC
from .support.runtime import scaled_progress
from .weights.choice import Weigher


def run_estimation(inputs: Inputs) -> Result:
    by_method = (
        _by_decoupled_method if inputs.settings.method == "decoupled" else _by_iterated_method
    )
    if inputs.observations.samples:  # a first guess at their factors
        inputs = replace(inputs, observations=inputs.observations.expanded(inputs.of_prior))
    try:
        return by_method(inputs, _task_of(inputs))
    except BannedUTurnTaken:
        return run_estimation(with_every_u_turn_banned(inputs))


class BannedUTurnTaken(Exception):
    """Congestion has made one of those worth taking that were left open. That is rare."""


def _require_lawful(*traffic: Traffic) -> None:
    if any(each.takes_banned_u_turn for each in traffic):
        raise BannedUTurnTaken


def _task_of(inputs: Inputs) -> Task:
    fitted = inputs.observations.where(inputs.observations.fitted)
    fitted = with_bounds(fitted, inputs.cells, inputs.control_totals)
    weigher = Weigher(
        cells=inputs.cells,
        observed=fitted,
        settings=inputs.settings,
        prior_std=inputs.prior_std,
        sector=inputs.sectors.of_zone if inputs.sectors else None,
    )
    return Task(
        model=inputs.model,
        cells=inputs.cells,
        observed=fitted,
        weigher=weigher,
        control_totals=inputs.control_totals,
    )


def _by_iterated_method(inputs: Inputs, task: Task) -> Result:
    cells = inputs.cells
    settings = inputs.settings
    with scaled_progress(0.4 if settings.calibrate_times else 1.0):
        start, fit = iterate(task, settings.aim, settings.max_rounds)
    _require_lawful(start.traffic, fit.estimate.traffic)
    best = fit
    calibration = None
    if settings.calibrate_times:
        task, fit, best, calibration = calibrate(
            task, fit, start.traffic, settings, inputs.travel_times
        )
    began_at_prior = np.all((cells.lower <= cells.prior) & (cells.prior <= cells.upper))
    before = checked(inputs, PRIOR, cells.prior, ours=start if began_at_prior else None)

    def assign(estimate: Estimate) -> Assigned:
        on_its_times = replace(inputs, model=task.model)
        return checked(on_its_times, NEW_MATRIX, estimate.demand, ours=estimate.assigned)

    landing = meet_limits(task, settings, fit, before, assign)
    _require_lawful(landing.fit.estimate.traffic)
    outcome = outcome_of(task, inputs.observations, start, best, fit, landing.fit)
    limits = with_control_totals(landing.limits, task, outcome.estimate)
    time_factor = calibration.factor if calibration else None
    pair = _estimated(inputs, outcome, before, landing.after, time_factor)
    return Result(pair, outcome, limits, calibration)


def _by_decoupled_method(inputs: Inputs, task: Task) -> Result:
    cells = inputs.cells
    outcome = decouple(
        task=task,
        observations=inputs.observations,
        settings=inputs.settings,
        times=inputs.times,
        travel_times=inputs.travel_times,
        most_arcs=int(inputs.spare_bytes / BYTES_PER_PATH_ARC + cells.hops),
    )
    before = checked(inputs, PRIOR, cells.prior, ours=outcome.before)
    after = checked(inputs, NEW_MATRIX, outcome.estimate.demand, ours=outcome.estimate.assigned)
    limits = with_control_totals(LimitsReport(), task, outcome.estimate)
    return Result(_estimated(inputs, outcome, before, after), outcome, limits)


def _estimated(
    inputs: Inputs,
    outcome: Outcome,
    before: Assigned,
    after: Assigned,
    time_factor: Array | None = None,
) -> BeforeAfter:
    matrices = inputs.cells.place(outcome.estimate.demand, inputs.model.priors)
    real = None
    if inputs.observations.samples and outcome.best and outcome.best.weights.route_errors:
        real = expected_traffic(outcome.task, outcome.best)
    return BeforeAfter.of(inputs, matrices, before, after, time_factor, real)
