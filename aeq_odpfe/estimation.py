"""The pipeline: model and counts -> paths and GLS -> AequilibraE's check -> result."""

from dataclasses import replace
from typing import Any

import numpy as np

from .aims import meet_limits
from .checking import NEW_MATRIX, PRIOR, USUAL_GAP, checked
from .errors import Findings, InputError
from .inputs import Inputs, read_inputs
from .limits import BYTES_PER_PATH_ARC
from .methods.decoupled import decouple
from .methods.iterated import iterate
from .methods.linear_model import Task
from .methods.outcome import outcome_of
from .progress import showing_progress
from .project.executed import executed_flows
from .project.read import read_assignment
from .result import Result
from .runtime import running, stage
from .settings import JOB, MODEL, Settings, make_settings
from .weights.choice import Weigher


def estimate(assignment: Any, counts: Any = None, **options: Any) -> Result:
    """Adjust the demand of a configured AequilibraE `TrafficAssignment` to `counts`.

    `counts` is a data frame, a path or a list of them. `options` are the command's flags, with
    underscores, other than those that the assignment already settles. The assignment is left
    unchanged, and nothing is written until `Result.save`.
    """
    known, elsewhere = Settings.__dataclass_fields__, {"report", "path_flows", "max_rmse"}
    settled = {key for key in known if known[key].metadata["group"] in (JOB, MODEL)} | elsewhere
    if misplaced := sorted(settled & {*options}):
        raise InputError(
            f"estimate() takes no {', '.join(misplaced)}. The model is set on the assignment, and "
            "the result has methods to save, report and export."
        )
    names = {"gap": "rgap_target", "max_iterations": "max_iter"}
    closing = {key: getattr(assignment, name, None) for key, name in names.items()}
    s, found = make_settings({**closing, **options, "counts": counts}), Findings()
    with showing_progress() as progress, running(s.threads, progress):
        with stage("read"):
            model = read_assignment(assignment, s, found)
        inputs = read_inputs(model, s, found)
        if s.check == "both":
            flows = executed_flows(assignment, model, s.gap or USUAL_GAP)
            inputs = replace(inputs, prior_assigned=flows)
        return run_estimation(inputs)


def run_estimation(inputs: Inputs) -> Result:
    settings = inputs.settings
    cells = inputs.cells
    fitted = inputs.observations.where(inputs.observations.fitted)
    weigher = Weigher(
        cells=cells,
        observed=fitted,
        settings=settings,
        prior_std=inputs.prior_std,
        sector=inputs.sectors.of_zone if inputs.sectors else None,
    )
    task = Task(model=inputs.model, cells=cells, observed=fitted, weigher=weigher)
    if settings.method == "decoupled":
        most_arcs = int(inputs.spare_bytes / BYTES_PER_PATH_ARC + cells.hops)
        outcome = decouple(task, inputs.observations, settings, inputs.times, most_arcs)
        before = checked(inputs, PRIOR, cells.prior, outcome.before)
        after = checked(inputs, NEW_MATRIX, outcome.estimate.demand, outcome.estimate.assigned)
        return Result(inputs, outcome, before, after)

    start, fit = iterate(task, settings.max_rounds)
    began_at_prior = np.all((cells.lower <= cells.prior) & (cells.prior <= cells.upper))
    before = checked(inputs, PRIOR, cells.prior, start if began_at_prior else None)
    landing = meet_limits(inputs, task, fit, before)
    outcome = outcome_of(task, inputs.observations, start, landing.fit)
    outcome.details["limits_met"] = landing.limits_met
    result = Result(inputs, outcome, before, landing.after)
    result.warnings[:0] = landing.warnings
    return result
