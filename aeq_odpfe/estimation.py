"""The pipeline of an estimate, from checked inputs to a result.

Both methods solve the generalised least squares (GLS) path flow estimator of Nie, Zhang and Recker
(2005). For path flows f, counts x and the prior matrix q₀, that is

    min ½ (x - Δf)ᵀ T⁻¹ (x - Δf) + ½ (Mf - q₀)ᵀ S⁻¹ (Mf - q₀),   f ≥ 0.

Δ says which counts each path passes, and M which cell of the matrix it serves. T is the covariance
of the counts' errors, and S that of the prior's.

The decoupled method is the paper's own, and `estimator/decoupled.py` has it. It lists the paths
into Δ and M in `routes/delta_and_m.py`, and solves once. Its three solvers are the paper's
`estimator/acpfe.py` and `estimator/sacpfe.py`, and `estimator/interior_point.py`, which finds the
same optimum at real size. `estimator/bare_model.py` chooses among them.

The iterated method is the default. It holds Δ and M without listing a path, in
`routes/incidence.py`, and solves in rounds with the equilibrium. Its steps are the true trips
(`estimator/iterated.py`), any new link times (`estimator/calibration.py`), the aim
(`estimator/approach.py`) and the user's limits (`estimator/limit_search.py`).
"""

from dataclasses import replace

import numpy as np

from .core.arrays import Array
from .core.control_totals import with_bounds
from .core.limits import BYTES_PER_PATH_ARC
from .core.runtime import scaled_progress
from .core.traffic import NEW_MATRIX, PRIOR, Assigned, Traffic
from .estimator.approach import Approach
from .estimator.calibration import calibrate, room_for_times
from .estimator.decoupled import decouple
from .estimator.iterated import WEIGHING_STEPS, iterate
from .estimator.limit_search import LimitsReport, meet_limits, with_control_totals
from .estimator.outcome import Outcome, outcome_of
from .estimator.task import Estimate, Task
from .estimator.weights import Weigher
from .estimator.yearly_growth import growth_by_fit
from .output.before_after import BeforeAfter
from .output.closing_assignment import checked
from .output.result import Result
from .read.assembly import as_observations
from .read.inputs import Inputs, with_every_u_turn_banned
from .read.update import Update


def run_estimation(inputs: Inputs) -> Result:
    """Estimate the matrix by the method that the settings name, and assign it for the check."""
    by_method = (
        _by_decoupled_method if inputs.settings.method == "decoupled" else _by_iterated_method
    )
    if inputs.observations.samples:  # a first guess at their factors
        inputs = replace(inputs, observations=inputs.observations.expanded(inputs.prior_values))
    if inputs.update and not inputs.update.is_grown:
        return run_estimation(_with_older_counts_grown(inputs, inputs.update))
    try:
        return by_method(inputs, _task_of(inputs))
    except BannedUTurnTaken:
        return run_estimation(with_every_u_turn_banned(inputs))


class BannedUTurnTaken(Exception):
    """Raised when congestion has sent traffic round a banned U-turn that was left open to keep the
    network small. The estimate then starts again with all of them closed."""


def _require_lawful(*traffic: Traffic) -> None:
    if any(each.takes_banned_u_turn for each in traffic):
        raise BannedUTurnTaken


def _with_older_counts_grown(inputs: Inputs, update: Update) -> Inputs:
    """Return the inputs of an update with its older counts brought to this year. Their growth comes
    from a first estimate of the true trips."""
    task = _task_of(inputs)
    with scaled_progress(0.3):
        _, fit = iterate(
            task, len(WEIGHING_STEPS), inputs.take_rough_equilibrium(), inputs.spare_bytes
        )
    groups = np.zeros((2, len(task.observed)), bool)  # which end with any control totals
    is_fitted = inputs.observations.fitted
    groups[:, : is_fitted.sum()] = update.grows[is_fitted], update.is_first_count[is_fitted]
    update = update.grown(growth_by_fit(update.growth, fit, *groups))
    observations = as_observations(update.entries, inputs.model, inputs.cells, inputs.sectors)
    return replace(inputs, update=update, entries=update.entries, observations=observations)


def _task_of(inputs: Inputs) -> Task:
    """Return the problem that both methods solve, which leaves out the held-out observations."""
    fitted = inputs.observations.where(inputs.observations.fitted)
    fitted = with_bounds(fitted, inputs.cells, inputs.control_totals)
    weigher = Weigher(
        cells=inputs.cells,
        observed=fitted,
        settings=inputs.settings,
        prior_std=inputs.prior_std,
        sector=inputs.sectors.of_zone if inputs.sectors else None,
        gravity=inputs.gravity,
    )
    return Task(
        model=inputs.model,
        cells=inputs.cells,
        observed=fitted,
        weigher=weigher,
        control_totals=inputs.control_totals,
    )


def _by_iterated_method(inputs: Inputs, task: Task) -> Result:
    """Estimate the true trips, calibrate the times if asked, and go on to the aim and limits."""
    cells = inputs.cells
    settings = inputs.settings
    room = room_for_times(task, settings, inputs.travel_times) if settings.calibrate_times else None
    is_measured = room is not None and bool(room.centre.any())
    centred = task.with_times(room.centre) if room and is_measured else task
    with scaled_progress(0.7 if room else 1.0):
        start, true_trips = iterate(
            centred, settings.max_rounds, inputs.take_rough_equilibrium(), inputs.spare_bytes
        )
    _require_lawful(start.traffic, true_trips.estimate.traffic)
    approach = Approach.of(centred, true_trips, settings.aim)
    calibration = None
    if room:
        approach, calibration = calibrate(task, room, approach)
    began_at_prior = np.all((cells.lower <= cells.prior) & (cells.prior <= cells.upper))
    ours = start if began_at_prior and not is_measured else None
    before = checked(inputs, PRIOR, cells.prior, ours=ours)

    def assign(estimate: Estimate) -> Assigned:
        on_its_times = replace(inputs, model=approach.task.model)
        return checked(on_its_times, NEW_MATRIX, estimate.demand, ours=estimate.assigned)

    landing = meet_limits(approach, settings, before, assign)
    _require_lawful(landing.adjusted.estimate.traffic)
    outcome = outcome_of(approach, landing.adjusted, inputs.observations, start)
    limits = with_control_totals(landing.limits, task, outcome.estimate)
    time_factor = calibration.factor if calibration else None
    pair = _estimated(inputs, outcome, before, landing.after, time_factor)
    return Result(pair, outcome, limits, calibration)


def _by_decoupled_method(inputs: Inputs, task: Task) -> Result:
    """Solve once on listed paths, as the paper does."""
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
    """Return the prior and the new matrix side by side, each with its traffic."""
    matrices = inputs.cells.place(outcome.estimate.demand, inputs.model.priors)
    real = outcome.approach.expected if outcome.approach and outcome.weights.route_errors else None
    return BeforeAfter.of(inputs, matrices, before, after, time_factor, real)
