"""The public functions. Each checks its arguments and hands the work to the pipeline."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any, Literal, TypeVar, Unpack
from warnings import warn

from ..comparing import compare_given
from ..core.errors import did_you_mean, refusal
from ..core.forecast_options import FORECAST_OPTIONS
from ..core.option_types import Option
from ..core.options import OPTIONS
from ..core.runtime import running, showing_progress
from ..core.validation import make_settings
from ..estimation import run_estimation
from ..estimator.bare_model import solve as solve  # the package offers it with those below
from ..forecasting.carry_over import CarriedMatrix, run_carry_over
from ..forecasting.outlook import Forecast
from ..forecasting.study import save_forecast
from ..output.comparison import Comparison
from ..output.result import Result
from ..output.summary_keys import JobSummary
from ..project import Project, TrafficAssignment
from ..project.assignment import stopping_rule
from ..project.folder import project_folder
from ..project.in_memory import MatrixInMemory, is_named, name_for
from ..read.inputs import inputs_of_assignments
from ..read.update import inherited_beside
from . import jobs
from .keywords import (
    CompareOptions,
    EstimateOptions,
    FilePath,
    ForecastOptions,
    JobOptions,
    Names,
    Tables,
    TableSource,
    WithOptions,
)

Function = TypeVar("Function", bound=Callable[..., Any])


def listing_options(
    keywords: type, options: dict[str, Option] = OPTIONS
) -> Callable[[Function], Function]:
    """Return a decorator that spells out a function's `**options` in its signature and its help.

    Notebooks go by those two, whereas editors go by the annotation.
    """

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        parameters = list(signature.parameters.values())[:-1]
        lines = [inspect.cleandoc(function.__doc__ or ""), "", "Options:"]
        for name, annotation in keywords.__annotations__.items():
            kind = inspect.Parameter.KEYWORD_ONLY
            default = options[name].default
            parameters.append(inspect.Parameter(name, kind, default=default, annotation=annotation))
            lines.append(f"    {name}: {options[name].about}")
        function.__dict__["__signature__"] = signature.replace(parameters=parameters)
        function.__doc__ = "\n".join(lines)
        return function

    return decorate


@listing_options(EstimateOptions)
def estimate(
    assignment: TrafficAssignment | Mapping[str, TrafficAssignment],
    counts: Tables | None = None,
    **options: Unpack[EstimateOptions],
) -> Result:
    """Adjust the demand of an AequilibraE assignment to traffic counts.

    The assignment is left unchanged, and nothing is written until `Result.save`.

    Args:
        assignment: A `TrafficAssignment` with its classes, delay function, capacity field and time
            field set. Its matrices are the prior. If it has been run, its flows are reused.
            For several periods, a mapping of their names to such assignments. `period_hours` may
            then be a mapping too.
        counts: The link counts: a data frame, a path, or a list of those. They may be left out if
            the options give other observations.
        **options: The command's flags with underscores, but for those that the assignment settles.
            `gap` and `max_iterations` are the assignment's unless they are given.

    Returns:
        The new matrix, with its fit to the counts and all that is known about it.

    Raises:
        InputError: With one message for each fault in the inputs.

    Example:
        result = aeq_odpfe.estimate(assignment, "counts.csv", max_change=0.1)
        print(result)
        result.save(project, "adjusted")
    """
    _refuse_others(
        options,
        known=EstimateOptions,
        message="estimate() takes no {}. The model is set on the assignment, and the result has "
        "methods to save, report and export.",
    )
    assignments = list(assignment.values()) if isinstance(assignment, Mapping) else [assignment]
    if not assignments:
        raise refusal(
            "no_periods", "The mapping of periods is empty. Give it an assignment for each."
        )
    values: dict[str, Any] = {**stopping_rule(assignments[0]), **options, "counts": counts}
    if isinstance(assignment, Mapping):
        values |= _periods(list(assignment), options.get("period_hours"))
    inherited = {}
    if options.get("update"):
        given = {key: value for key, value in values.items() if value is not None}
        inherited = inherited_beside(assignments, given)
    unsettled = inherited.keys() & EstimateOptions.__annotations__
    settings = make_settings(values, in_file={key: inherited[key] for key in unsettled})
    with showing_progress() as progress, running(settings.threads, progress):
        return run_estimation(inputs_of_assignments(assignments, settings))


def _refuse_others(options: Mapping[str, Any], known: type, message: str) -> None:
    """Refuse options that exist but are not among a function's keywords, the TypedDict `known`."""
    if misplaced := sorted((options.keys() & OPTIONS.keys()) - known.__annotations__.keys()):
        raise refusal("misplaced_option", message.format(", ".join(misplaced)), ids=misplaced)


def _periods(names: list[str], hours: float | Mapping[str, float] | None) -> dict[str, Any]:
    """Return the periods of a mapping of assignments, as a settings file would state them."""
    if not isinstance(hours, Mapping):
        return {"periods": [{"name": name} for name in names]}
    for name in hours.keys() - set(names):
        raise refusal(
            "unknown_period",
            f"period_hours: there is no period '{name}'. {did_you_mean(name, names)}",
        )
    periods = [{"name": name, "period_hours": hours.get(name)} for name in names]
    return {"periods": periods, "period_hours": None}


@listing_options(CompareOptions)
def compare(
    project: Project | FilePath,
    before: str | Result | MatrixInMemory,
    after: str | Result | MatrixInMemory | Sequence[str | Result | MatrixInMemory],
    counts: Tables | None = None,
    **options: Unpack[CompareOptions],
) -> Comparison:
    """Assign matrices to a project's network and judge them against the same counts.

    Args:
        project: An open AequilibraE project, or its folder.
        before: The name of one of its matrices, or a matrix in memory. That is a result, an
            AequilibraeMatrix, an array, or a dict of those by core or by period.
        after: Another matrix or an estimate, with the same cores, or a list of those.
        counts: The link counts: a data frame, a path, or a list of those.
        **options: The command's flags with underscores, which describe the assignment.

    Returns:
        The fit of `before` and of the last matrix, and the change from one to the other. Its
        `candidates` has a column for every matrix.

    Raises:
        InputError: With one message for each fault in the inputs.

    Example:
        comparison = aeq_odpfe.compare("model", "prior", "adjusted", "counts.csv", alpha="b")
        comparison.report("comparison.html")
    """
    _refuse_others(
        options,
        known=CompareOptions,
        message="compare() takes no {}. It estimates nothing, and its result can write a report.",
    )
    matrix = before if is_named(before) else name_for("before")
    settings = make_settings({**options, "matrix": matrix, "counts": counts})
    others = after if isinstance(after, list | tuple) else [after]
    with running(settings.threads):
        folder = project_folder(project, settings.scenario)
        return compare_given(folder, settings, before, others)


@listing_options(ForecastOptions, FORECAST_OPTIONS)
def forecast(
    project: Project | FilePath,
    estimate: str | Result,
    forecast: FilePath | WithOptions | MatrixInMemory | None = None,
    name: str | None = None,
    **options: Unpack[ForecastOptions],
) -> Forecast:
    """Give a later year's traffic, with and without schemes, from an estimate.

    Args:
        project: An open AequilibraE project, or its folder.
        estimate: The name of an estimate that is saved in it, or a result, with any aim.
        forecast: The demand model's own matrix of the later year, by its name, as a file or in
            memory: an AequilibraeMatrix, an array, or a dict of those by core or by period. For an
            estimate from land use, the option `zone_data` may take its place.
        name: The name under which to save the carried matrix and tables such as NAME_links.
            Without a name, the project is left as it is.
        **options: The command's flags with underscores. `scheme` is a list of scenarios, or maps
            each scheme's name to its scenario or project.

    Returns:
        The volumes of links and turns with their ranges, each scheme's effect, and the carried
        `matrices`.

    Raises:
        InputError: With one message for each fault in the inputs.

    Example:
        later = aeq_odpfe.forecast("model", "adjusted", "year_2040", "later", scheme=["bypass"])
        print(later.schemes["bypass"].links)
    """
    values = {**options, "estimate": estimate, "forecast": forecast, "name": name}
    with showing_progress() as progress:
        return save_forecast(project, values, progress)


def carry_over(
    project: Project | FilePath | None,
    prior: str | Result | MatrixInMemory,
    adjusted: str | Result | MatrixInMemory,
    forecast: str | MatrixInMemory,
    name: str | None = None,
    *,
    by: Literal["ratio", "difference", "pivot"] = "pivot",
    overwrite: bool = False,
    lookup: str | None = None,
    cap: float | None = None,
    periods: Names | None = None,
    growth: float | None = None,
    zone_changes: TableSource | None = None,
) -> CarriedMatrix:
    """Apply a base year's adjustment to a forecast.

    Each matrix is given by its name or its file, or in memory: as an AequilibraeMatrix, an array,
    or a dict of those by core or by period.

    Args:
        project: An open AequilibraE project or its folder. It may be None if no matrix has a name.
        prior: The base year's matrix before estimation, or a result, which stands for its prior.
        adjusted: The base year's matrix after it, or a result.
        forecast: The matrix to adjust.
        name: The name under which to save the new matrix. Without one, nothing is written.
        by: By "ratio", a cell becomes forecast x adjusted / prior. By "difference", and wherever
            the prior is zero, it becomes forecast + adjusted - prior, and not less than zero. By
            "pivot", the ratio holds up to `cap` x prior, and any more of the forecast is added.
        cap: The multiple of the prior up to which "pivot" goes by the ratio. It is 5 unless given.
        periods: The periods to carry, if not all that `adjusted` was estimated with. Each matrix
            is then NAME_period, unless its name has {period} in it.
        growth: The factor by which the trips grow, if that is over 3 or under a third.
        zone_changes: A table of `old` and `new` zones, for those that were split, merged or
            renumbered.
        overwrite: Whether to replace a matrix of that name that this package wrote.
        lookup: The lookup of zone ids, for a matrix that has several in different orders.

    Returns:
        The forecast's trips `before` and `after`, and as `floored` those that were added by
        setting negative cells to zero. Also `trip_growth`, `length_growth`, `largest_changes`,
        `new_zones`, the same for each of the `periods`, and `zone_changes`. This dict has the new
        matrix as its attributes `matrices` and `zones`.

    Raises:
        InputError: If a matrix is missing or unsound, or the name is taken.

    Example:
        aeq_odpfe.carry_over("model", "prior", "adjusted", "year_2040", "year_2040_adjusted")
    """
    matrix, warnings = run_carry_over(
        project=project,
        prior=prior,
        adjusted=adjusted,
        forecast=forecast,
        name=name,
        by=by,
        cap=cap,
        periods=periods,
        overwrite=overwrite,
        lookup=lookup,
        growth=growth,
        zone_changes=zone_changes,
    )
    for message in warnings:
        warn(message, stacklevel=2)
    return matrix


@listing_options(JobOptions)
def run_jobs(
    file: FilePath,
    executor: Executor | None = None,
    *,
    workers: int = 2,
    **options: Unpack[JobOptions],
) -> list[JobSummary]:
    """Run the jobs of a settings file, and save each in its project.

    Args:
        file: The settings file.
        executor: Computes the jobs, which this process then saves. Without one, they are computed
            in local processes.
        workers: The number of those local processes.
        **options: Settings that override the file, for every job.

    Returns:
        A summary of each job, in their order. Its `status` is "saved", "poor fit" (saved, but
        beyond a limit), "incomplete" (saved, but with a warning to act on), "refused" or "failed".
        The last two come with an `error`.

    Raises:
        InputError: If the file is unsound. One job's fault does not stop the others.

    Example:
        for job in aeq_odpfe.run_jobs("periods.yml", workers=3, overwrite=True):
            print(job["name"], job["status"])
    """
    return jobs.run_all(jobs.read_jobs(Path(file), options), executor, workers)
