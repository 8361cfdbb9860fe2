"""What each command does, and which options it takes.

The docstring of a command's function is its line in the help. Each function imports the pipeline
only once its flags are found to be in order.
"""

import os
import sys
from collections.abc import Callable, Collection, Iterable
from contextlib import nullcontext
from dataclasses import dataclass
from json import dumps
from pathlib import Path
from typing import Any

from ..core.errors import (
    Finding,
    Findings,
    InputError,
    falls_short,
    first_few,
    listed,
    refusal,
    verdict_of,
)
from ..core.files import write_whole
from ..core.forecast_options import CarryOverSettings, ForecastSettings
from ..core.option_types import FOR_ANY_TABLE, FOR_PLACING, Option, as_values, build, options_of
from ..core.options import OPTIONS, Settings
from ..core.runtime import running, showing_progress
from ..core.settings_file import read_settings_file, with_absolute_paths, with_mappings
from ..output.summary_keys import JobSummary
from . import jobs

EXIT = {"saved": 0, "failed": 1, "refused": 2, "poor fit": 3, "incomplete": 3}
# The project is given by position, and only a settings file can list classes and periods.
FLAGS = [option for key, option in OPTIONS.items() if key not in ("project", "classes", "periods")]
FOR_LOCATING = (
    "scenario",
    "counts",
    "travel_times",
    "overwrite",
    "mode",
    *FOR_ANY_TABLE,
    *FOR_PLACING,
)
JOB_USAGE = "--matrix NAME --counts FILE"
COMMANDS: dict[str, "Command"] = {}  # by name, in the order of this file


@dataclass(frozen=True)
class Command:
    """A command's function and its options, from which its flags and its form in QGIS follow."""

    run: Callable[..., int | None]
    options: Collection[Option]
    required: tuple[str, ...] = ()
    usage: str | None = None  # only for the commands that read a job, whose flags are many


def command(options: Collection[Option] = (), **details: Any) -> Callable[[Any], Any]:
    """Return a decorator that lists a function in `COMMANDS`, with the options that it takes.

    The function's parameters without a default are the command's arguments by position.
    """

    def listing(function: Any) -> Any:
        COMMANDS[function.__name__.replace("_", "-")] = Command(function, options, **details)
        return function

    return listing


def _picked(*keys: str) -> list[Option]:
    return [option for option in FLAGS if option.name in keys]


@command()
def example(folder: str) -> int:
    """build the example project in a folder, and estimate on it"""
    from .example import build_example

    print(f"Building the example in {folder}.", file=sys.stderr)
    return estimate(config=str(build_example(Path(folder))))


@command(FLAGS, usage=JOB_USAGE)
def estimate(
    *, config: str | None = None, json: bool = False, quiet: bool = False, **flags: Any
) -> int:
    """adjust a matrix to counts, and save it in the project"""
    job = _one_job(config, flags, jobs.REQUIRED)
    with showing_progress(quiet, lines=True) as progress:
        summary = jobs.store(job, jobs.compute(job, progress))
    _show(summary, _job_text(summary, job.workbook), json)
    return EXIT[summary["status"]]


@command(FLAGS, usage=JOB_USAGE)
def check(
    *, config: str | None = None, json: bool = False, quiet: bool = False, **flags: Any
) -> int:
    """show how the inputs are read, and list every problem with them, without estimating"""
    all_jobs = _jobs(config, flags, required=("project", "matrix"))
    if "reading" in flags and len(all_jobs) > 1:
        raise refusal("several_jobs", f"--reading is for one job, and {config} lists several.")
    from ..output.summary import priors_lines, reading_summary
    from ..output.summary_text import reading_lines
    from ..output.warnings import impossible_speeds, periods_without_evidence
    from ..output.writing import as_csv
    from ..read.account import reading_table
    from ..read.inputs import inputs_of_job

    findings = Findings()
    readings = []
    lines = []
    verdicts = []
    for job in all_jobs:
        prefix = f"job '{job.name}': " if len(all_jobs) > 1 else ""
        try:
            with running(job.threads):
                inputs = inputs_of_job(job)
                warnings = [*inputs.warnings, *impossible_speeds(inputs)]
                warnings += periods_without_evidence(inputs.model, inputs.observations)
                reading = reading_summary(inputs)
                if "reading" in flags:  # that of a settings file is the estimate's
                    table = reading_table(inputs.accounts, inputs.model)
                    write_whole({Path(flags["reading"]): as_csv(table)})
            readings += reading
            about = [*priors_lines(inputs.model), *reading_lines(reading)]
            if gravity := inputs.gravity:
                stations = f"external stations: {(gravity.zones.cordon > 0).sum()}"
                about.insert(0, f"Land use: {', '.join(gravity.zones.columns)}; {stations}")
            lines += [prefix + line for line in about]
            verdicts.append(
                f"{prefix}{len(inputs.observations):,} observations and "
                f"{len(inputs.cells):,} cells are ready."
            )
        except InputError as error:
            findings.errors += [each.reworded(prefix + each) for each in error.problems]
            warnings = error.warnings
        findings.warnings += [each.reworded(prefix + each) for each in warnings]
    findings.stop_on_errors()
    lines += [*(f"Warning: {each}" for each in findings.warnings), *verdicts]
    _show(verdict_of([], findings.warnings) | {"reading": readings}, "\n".join(lines), json)
    return 0


@command(_picked(*FOR_LOCATING), usage="--counts FILE --output FILE")
def locate(
    *, output: str, config: str | None = None, json: bool = False, quiet: bool = False, **flags: Any
) -> None:
    """place counts or travel times on the network, and write the placing for you to check"""
    is_of_times = "travel_times" in flags
    job = _one_job(config, flags, required=("project", *["travel_times"] * is_of_times))
    if len(job.counts) != 1 and not is_of_times:
        remedy = "Give it with --counts or --travel-times."
        raise refusal("one_table_needed", f"locate takes one table. {remedy}")
    from ..output import located
    from ..project.folder import project_folder
    from ..project.guard import Guard, Sources

    folder = project_folder(job.project, job.scenario)
    findings = Findings()
    guard = Guard(folder, Sources.of(as_values(job), folder, [Path(config)] if config else []))
    # A settings file's `overwrite` is meant for the estimate, and not for hours of corrections.
    guard.check_files({"output": output}, flags.get("overwrite", False), findings)
    if is_of_times:
        table = located.locate_times(folder, job, findings)
    else:
        table = located.locate(job.counts[0], folder, job, findings)
    write_whole({Path(output): table.as_file(Path(output).suffix)})
    totals = table.totals()
    lines = [f"Warning: {warning}" for warning in table.warnings]
    lines += [f"Wrote {output}: " + ", ".join(f"{rows:,} {of}" for of, rows in totals.items())]
    if totals["unsure"] or totals["unplaced"]:
        place = "links and covered" if is_of_times else "link_id and direction"
        lines += [f"To use such a row, correct its {place}, and set its status to placed."]
    _show({**totals, "output": output, **listed(table.warnings)}, "\n".join(lines), json)


@command([option for option in FLAGS if option.in_compare], usage=JOB_USAGE)
def compare(
    *,
    others: list[str],
    config: str | None = None,
    json: bool = False,
    quiet: bool = False,
    **flags: Any,
) -> None:
    """judge matrices against the same counts, without estimating"""
    job = _one_job(config, flags, required=("project", "matrix"))

    from ..comparing import run_comparison
    from ..project.folder import project_folder

    folder = project_folder(job.project, job.scenario)
    with showing_progress(quiet, lines=True) as progress, running(job.threads, progress):
        # A settings file's report, workbook and layers are the estimate's.
        comparison = run_comparison(folder, job, list(dict.fromkeys(others)), outputs=flags)
        contents = {
            "report": lambda: comparison._html().encode(),
            "workbook": comparison._workbook,
            "layers": lambda: comparison._layers(comparison.links),
        }
        write_whole({Path(flags[key]): made() for key, made in contents.items() if key in flags})
    _show(comparison.summary, str(comparison), json)


@command(options_of(ForecastSettings).values(), required=("estimate", "name"))
def forecast(project: str, *, json: bool = False, quiet: bool = False, **flags: Any) -> int:
    """give a later year's traffic from an estimate, with and without schemes"""
    build(ForecastSettings, flags := with_mappings(flags))
    from ..forecasting.study import save_forecast

    with showing_progress(quiet, lines=True) as progress:
        later = save_forecast(project, flags, progress)
    _show(later.summary, _forecast_text(later, flags), json)
    return _status_of(later.warnings)


@command(options_of(CarryOverSettings).values(), required=("prior", "adjusted", "forecast", "name"))
def carry_over(
    project: str, scenario: str | None = None, *, json: bool = False, **flags: Any
) -> int:
    """apply a base year's adjustment to a forecast matrix"""
    build(CarryOverSettings, flags)
    from ..forecasting.carry_over import run_carry_over
    from ..forecasting.growth import totals_text
    from ..project.folder import project_folder

    totals, warnings = run_carry_over(project_folder(project, scenario), **flags)
    lines = [f"Warning: {warning}" for warning in warnings]
    saved = _matrices_named(flags["name"], totals["periods"])
    lines += [f"Saved {saved}. Trips {totals['before']:,.0f} -> {totals['after']:,.0f}"]
    lines += totals_text(totals)
    _show({"name": flags["name"], **totals, **listed(warnings)}, "\n".join(lines), json)
    return _status_of(warnings)


@command(_picked("overwrite", "threads", "max_rmse"))
def batch(
    file: str, dask: str | None = None, workers: int = 2, *, json: bool = False, **flags: Any
) -> int:
    """run all jobs of a settings file"""
    all_jobs = jobs.read_jobs(Path(file), flags)
    with _dask_client(dask) if dask else nullcontext() as client:
        summaries = jobs.run_all(all_jobs, client and client.get_executor(pure=False), workers)
    from ..comparing import candidates_of_jobs
    from ..output.summary import for_json
    from ..output.summary_text import candidate_lines

    candidates = for_json(candidates_of_jobs(summaries).to_dict())
    texts = [f"=== Job '{job['name']}' ===\n{_job_text(job)}" for job in summaries]
    if candidates:
        texts.append("\n".join(["=== The jobs side by side ===", *candidate_lines(candidates)]))
    _show({"jobs": summaries, "candidates": candidates}, "\n\n".join(texts), json)
    faults = [EXIT[summary["status"]] for summary in summaries if summary["status"] != "saved"]
    return min(faults, default=0)


@command(_picked("scenario"))
def settings(project: str, name: str, scenario: str | None = None) -> None:
    """print the settings of a saved estimate, as a file to repeat it with"""
    import yaml

    from ..output.reruns import obstacles_to_repeating, with_present_names
    from ..project.folder import project_folder
    from ..project.records import stored_record

    folder = project_folder(project, scenario)
    record = stored_record(folder, name)
    record["settings"] = with_present_names(folder, record)
    values = record["settings"] | {"project": str(Path(project).absolute()), "name": name}
    if scenario:
        values["scenario"] = scenario
    versions = ", ".join(f"{library} {number}" for library, number in record["versions"].items())
    print(f"# Made with {versions}")
    for obstacle in obstacles_to_repeating(folder, record):
        warning = f"Warning: These settings cannot repeat that run. {' '.join(obstacle.split())}"
        print(f"# {warning}")
        print(warning, file=sys.stderr)
    print(yaml.safe_dump(values, sort_keys=False), end="")


@command(_picked("scenario"))
def contents(project: str, scenario: str | None = None, *, json: bool = False) -> None:
    """list a project's matrices, estimates, modes, scenarios and link fields"""
    from ..project.contents import contents_of
    from ..project.folder import project_folder

    held = contents_of(project_folder(project, scenario))
    if json:
        print(dumps(held))
        return
    for warning in held["warnings"]:
        print(f"Warning: {warning}")
    for name, cores in held["matrices"].items():
        print(f"Matrix {name}, with the cores {', '.join(cores)}")
    if not held["estimates"]:
        print("Estimates: none")
    for name, about in held["about_estimates"].items():
        parent = f", an update of {about['parent']}" * bool(about["parent"])
        fits = [f"{fit:.1f} {rows}" for rows, fit in about["percent_rmse"].items()]
        print(f"Estimate {name}, of {about['date']}{parent}; %RMSE {first_few(fits)}")
    print(f"Modes: {', '.join(held['modes'])}")
    print(f"Scenarios: {', '.join(held['scenarios'])}")
    print(f"Numeric link fields: {', '.join(held['numeric_fields'])}")


@command()
def register(project: str, config: str | None = None) -> None:
    """make project.run.odpfe() and `aeq run odpfe` work in a project"""
    from ..project.register import register_hook

    register_hook(Path(project), config)
    print(f"Registered. Run it with: aeq -p {project} run odpfe")


@command(_picked("overwrite"))
def qgis_plugin(file: str, overwrite: bool = False) -> None:
    """write the QGIS plugin, set up for this Python environment"""
    from .plugin_zip import write_plugin

    write_plugin(Path(file), overwrite, COMMANDS)
    print(f"Wrote {file}. In QGIS: Plugins > Manage and Install Plugins > Install from ZIP.")


def _show(summary: Any, text: str, json: bool) -> None:
    """Print a result as text or as JSON. QGIS needs both, so it names a file for the JSON."""
    if file := os.environ.get("AEQ_ODPFE_JSON_FILE"):
        Path(file).write_text(dumps(summary), encoding="utf-8")
    print(dumps(summary) if json else text)


def _status_of(warnings: list[Finding]) -> int:
    """Return the exit status of a result that was saved with these warnings."""
    return EXIT["incomplete" if falls_short(warnings) else "saved"]


def _jobs(config: str | None, flags: dict[str, Any], required: tuple[str, ...]) -> list[Settings]:
    """Return the settings of each job of a settings file, or of the one that the flags describe."""
    in_file = read_settings_file(Path(config)) if config else [{}]
    overrides = with_absolute_paths(with_mappings(flags), Path())
    all_jobs = [jobs.settings_of(overrides, required, in_file=values) for values in in_file]
    if config:
        jobs.refuse_clashes(all_jobs, Path(config))
    return all_jobs


def _one_job(config: str | None, flags: dict[str, Any], required: tuple[str, ...]) -> Settings:
    """Return the settings of the only job, and refuse a settings file that lists several."""
    all_jobs = _jobs(config, flags, required)
    if len(all_jobs) > 1:
        raise refusal(
            "several_jobs", f"{config} lists several jobs. Run them with: aeq-odpfe batch {config}"
        )
    return all_jobs[0]


def _dask_client(address: str) -> Any:
    """Connect to a Dask scheduler, or say what is missing."""
    try:
        from distributed import Client

        return Client(address, timeout=10)
    except ImportError:
        raise refusal(
            "no_dask", "--dask needs Dask. Install it with: pip install distributed"
        ) from None
    except (OSError, ValueError) as error:
        raise refusal(
            "no_scheduler", f"No Dask scheduler answers at {address} ({error}). Check the address."
        ) from None


def _job_text(summary: JobSummary, workbook: str | None = None) -> str:
    """Return what the console shows of a job: its summary, what was saved and what to do next."""
    from ..output.summary_text import summary_text

    name = summary["name"]
    if "error" in summary:
        return f"Job '{name}' {summary['status']}: {summary['error']}"
    saved = [f"Saved {_matrices_named(name, summary['periods'])} and table '{name}_links'"]
    saved += _files_named(summary["report"], workbook)
    advice = []
    if summary["report"]:
        advice.append("Read what needs attention in the report, which also applies the criteria.")
    else:
        advice.append("For a reviewer, add --report FILE.html and --workbook FILE.xlsx.")
    if falls_short(summary["warnings"]):
        advice.append("The result is not as it was asked for, as the warnings say.")
    elif summary["status"] == "poor fit":
        advice.append("The fit is worse than --max-rmse allows.")
    elif "held_out" in summary["fit"]:
        advice.append("Before a forecast, estimate once more on all counts, with --hold-out none.")
    else:
        advice.append(f"For a later year's traffic, give --estimate {name} to aeq-odpfe forecast.")
    return summary_text(summary, saved, advice)


def _forecast_text(later: Any, flags: dict[str, Any]) -> str:
    """Return what the console shows of a `Forecast`, with the names of all that was saved."""
    name = flags["name"]
    tables = [f"'{name}_links'", *(f"'{name}_{scheme}_links'" for scheme in later.schemes)]
    if len(later.turns):
        tables += [table.replace("_links'", "_turns'") for table in tables]
    saved = f"Saved {_matrices_named(name, later.periods)}, and the volumes in {', '.join(tables)}"
    return "\n".join(
        [str(later), saved, *_files_named(later.summary["report"], flags.get("workbook"))]
    )


def _files_named(report: str | None, workbook: str | None) -> list[str]:
    """Return a line for the report and one for the workbook, if they were written."""
    files = {"Report": report, "Workbook": workbook}
    return [f"{kind}: {file}" for kind, file in files.items() if file]


def _matrices_named(name: str, periods: Iterable[str]) -> str:
    """Return the words that name a result's matrix, or its matrix of each period."""
    matrices = [f"'{name}_{period}'" for period in periods]
    return f"matrices {', '.join(matrices)}" if matrices else f"matrix '{name}'"
