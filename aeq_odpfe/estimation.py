"""The pipeline: model and counts -> paths and GLS -> AequilibraE's check -> result."""

from typing import Any

from .errors import Findings, InputError
from .inputs import Inputs, read_inputs
from .limits import BYTES_PER_PATH_ARC
from .methods.decoupled import decouple
from .methods.iterated import iterate
from .methods.prior_errors import PriorErrors
from .methods.weights import Weigher
from .progress import showing_progress
from .project.assign import assign_both
from .project.read import read_assignment
from .result import Result
from .runtime import running, stage
from .settings import JOB, MODEL, Settings, make_settings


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
        return run_estimation(read_inputs(model, s, found))


def run_estimation(inputs: Inputs) -> Result:
    s, model, cells = inputs.settings, inputs.model, inputs.cells
    fitted = inputs.observations.where(~inputs.observations["held_out"])
    with stage("weights"):
        if inputs.prior_std is not None:
            errors = PriorErrors.stated(cells, inputs.prior_std)
        else:
            sector = inputs.sectors.of_zone if inputs.sectors else None
            errors = PriorErrors.unknown(cells, len(model.network.zones), sector)
    weigher = Weigher(cells, fitted, errors, s)
    if s.method == "iterated":
        outcome = iterate(model, cells, fitted, weigher, s.max_rounds)
    else:
        most_arcs = int(inputs.spare_bytes / BYTES_PER_PATH_ARC + cells.hops.sum())
        outcome = decouple(model, cells, fitted, weigher, s, inputs.times, most_arcs)
    return Result(inputs, outcome, *assign_both(model, cells, outcome.state.demand, s))
