"""What each command does. Their docstrings are the help texts."""

import sys
from json import dumps
from pathlib import Path
from typing import Any

from . import jobs
from .config import absolute, read_config
from .errors import Findings, InputError
from .files import check_target
from .progress import showing_progress
from .project.spatialite import use_capable_sqlite
from .report.words import summary_text
from .settings import Settings, as_values, make_settings

EXIT = {"saved": 0, "failed": 1, "refused": 2, "poor fit": 3}


def _jobs(config: str | None, flags: dict[str, Any], required: tuple[str, ...]) -> list[Settings]:
    shared, listed = read_config(config) if config else ({}, [])
    found = [
        make_settings(shared | job | absolute(flags, Path()), required) for job in listed or [{}]
    ]
    use_capable_sqlite()
    return found


def _one_job(config: str | None, flags: dict[str, Any], required: tuple[str, ...]) -> Settings:
    s, *more = _jobs(config, flags, required)
    if more:
        raise InputError(f"{config} lists several jobs. Run them with: aeq-odpfe batch {config}")
    return s


def _in_words(summary: dict[str, Any]) -> str:
    if "error" in summary:
        return f"Job '{summary['name']}' {summary['status']}: {summary['error']}"
    lines = [
        summary_text(summary),
        f"Saved matrix '{summary['name']}' and table '{summary['name']}_links'",
    ]
    lines += [f"Report: {summary['report']}"] * bool(summary["report"])
    return "\n".join(
        lines + ["The fit is worse than --max-rmse allows."] * (summary["status"] == "poor fit")
    )


def estimate(
    config: str | None = None, json: bool = False, quiet: bool = False, **flags: Any
) -> int:
    """adjust a matrix to counts, and save it in the project"""
    s = _one_job(config, flags, jobs.REQUIRED)
    with showing_progress(quiet, lines=True) as progress:
        summary = jobs.store(s, jobs.compute(s, progress))
    print(dumps(summary) if json else _in_words(summary))
    return EXIT[summary["status"]]


def check(config: str | None = None, json: bool = False, quiet: bool = False, **flags: Any) -> int:
    """list every problem with the inputs, without estimating"""
    listed, found, lines = _jobs(config, flags, ("project", "matrix")), Findings(), []
    from .runtime import running

    for s in listed:
        job = f"job '{s.name}': " * (len(listed) > 1)
        try:
            with running(s.threads):
                inputs = jobs.prepare(s)
            warnings = inputs.warnings
            lines.append(
                f"{job}{len(inputs.observations):,} observations and "
                f"{len(inputs.cells):,} cells are ready."
            )
        except InputError as error:
            found.errors += [job + problem for problem in error.problems]
            warnings = error.warnings
        found.warnings += [job + warning for warning in warnings]
    if json:
        print(dumps(vars(found)))
    elif not found.errors:
        print(*(f"Warning: {warning}" for warning in found.warnings), *lines, sep="\n")
    if found.errors:
        raise InputError(*found.errors, warnings=found.warnings)
    return 0


def compare(
    other: str, config: str | None = None, json: bool = False, quiet: bool = False, **flags: Any
) -> None:
    """judge two matrices against counts, without estimating"""
    s = _one_job(config, flags, ("project", "matrix"))
    report = flags.get("report")  # a settings file's report is the estimate's
    if report:
        check_target(Path(report), s.overwrite)
    from .comparison import compare
    from .runtime import running

    with showing_progress(quiet, lines=True) as progress, running(s.threads, progress):
        values = {
            key: value for key, value in as_values(s).items() if key not in ("project", "matrix")
        }
        comparison = compare(s.project, str(s.matrix), other, **values)
        if report:
            comparison.report(report, overwrite=s.overwrite)
    print(dumps(comparison.summary) if json else comparison)


def carry_over(project: str, scenario: str | None = None, **flags: Any) -> None:
    """apply a base year's adjustment to a forecast matrix"""
    use_capable_sqlite()
    from .forecast import carry_over
    from .project.folder import project_folder

    totals = carry_over(project_folder(project, scenario), **flags)
    print(
        f"Saved matrix '{flags['name']}'. Trips {totals['before']:,.0f} -> {totals['after']:,.0f}"
    )
    if totals["floored"]:
        print(f"Setting negative cells to zero added {totals['floored']:,.1f} of them.")


def batch(file: str, dask: str | None = None, json: bool = False, **flags: Any) -> int:
    """run all jobs of a settings file"""
    use_capable_sqlite()
    if dask:
        try:
            from distributed import Client

            client = Client(dask, timeout=10)
        except ImportError:
            raise InputError(
                "--dask needs Dask. Install it with: pip install distributed"
            ) from None
        except (OSError, ValueError) as error:
            raise InputError(
                f"No Dask scheduler answers at {dask} ({error}). Check the address."
            ) from None
        with client:
            summaries = jobs.run_jobs(file, client.get_executor(pure=False), **flags)
    else:
        summaries = jobs.run_jobs(file, **flags)
    print(dumps({"jobs": summaries}) if json else "\n\n".join(map(_in_words, summaries)))
    return min(
        (EXIT[summary["status"]] for summary in summaries if summary["status"] != "saved"),
        default=0,
    )


def settings(project: str, name: str, scenario: str | None = None) -> None:
    """print the settings of a saved estimate, as a file to repeat it with"""
    import yaml

    from .project.folder import project_folder
    from .project.save import stored_record

    record = stored_record(project_folder(project, scenario), name)
    print(
        "# Made with "
        + ", ".join(f"{library} {number}" for library, number in record["versions"].items())
    )
    where = {"project": str(Path(project).absolute()), "name": name} | (
        {"scenario": scenario} if scenario else {}
    )
    print(yaml.safe_dump(record["settings"] | where, sort_keys=False), end="")


def example(folder: str) -> int:
    """build the example project in a folder, and estimate on it"""
    use_capable_sqlite()
    from .example import build_example

    print(
        f"Building the example in {folder}. The first run also compiles for a while.",
        file=sys.stderr,
    )
    return estimate(str(build_example(Path(folder))))


def register(project: str, config: str | None = None) -> None:
    """make project.run.odpfe() and `aeq run odpfe` work in a project"""
    from .project.register import register

    register(project, config)
    print(f"Registered. Run it with: aeq -p {project} run odpfe")


def qgis_plugin(file: str, overwrite: bool = False) -> None:
    """write the QGIS plugin, set up for this Python environment"""
    from .plugin_zip import write_plugin

    write_plugin(Path(file), overwrite)
    print(f"Wrote {file}. In QGIS: Plugins > Manage and Install Plugins > Install from ZIP.")
