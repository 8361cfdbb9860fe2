"""Jobs: from settings to a saved result, one at a time or many through an executor.

The pipeline is imported late. A process must first choose an SQLite that can load SpatiaLite, and
the command should refuse bad flags at once.
"""

import pickle
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from ..core.errors import Finding, Findings, InputError, as_records, falls_short, listed
from ..core.option_types import build
from ..core.options import Settings
from ..core.runtime import Progress, announce, running, stage
from ..core.settings_file import from_folder, read_settings_file
from ..core.validation import OF_A_MATRIX, make_settings
from ..output.summary_keys import JobSummary
from ..project.importing import use_capable_sqlite

if TYPE_CHECKING:
    from ..project.save import Bundle

REQUIRED = "project", "matrix", "name"


@dataclass(frozen=True)
class Computed:
    """The matrices, tables and files of a job that has been estimated and is not yet saved."""

    bundle: "Bundle"
    files: dict[Path, bytes]


def settings_of(
    values: Mapping[str, Any], required: tuple[str, ...], in_file: Mapping[str, Any]
) -> Settings:
    """Return a job's settings from its flags or keywords, and then from its settings file. What
    those leave open, an update takes from its estimate."""
    # A flag that says what to start from overrides the file's start, of whichever kind.
    has_other_start = values.get("zone_data") is not None or values.get("update")
    overridden = {"zone_data"} if has_other_start or values.get("matrix") is not None else set()
    overridden.update(OF_A_MATRIX if has_other_start else ())
    in_file = {key: value for key, value in in_file.items() if key not in overridden}
    given = {key: value for key, value in {**in_file, **values}.items() if value is not None}
    job = build(Settings, given)
    if job.update and job.project:
        from ..project.folder import project_folder
        from ..read.update import inherited_options

        folder = project_folder(job.project, job.scenario)
        in_file = {**in_file, **inherited_options(folder, job.update, given.keys())}
    return make_settings(values, required, in_file)


def compute(settings: Settings, progress: Progress | None = None) -> Computed:
    """Estimate a job. Nothing is written, so any machine that sees the project can do this."""
    from ..estimation import run_estimation
    from ..output.writing import as_csv, as_path_file
    from ..read.inputs import inputs_of_job

    files = {}
    with running(settings.threads, progress):
        announce(0.0, "Reading the project")
        result = run_estimation(inputs_of_job(settings))
        if settings.report:
            with stage("report"):
                files[Path(settings.report)] = result._html().encode()
        if settings.workbook:
            files[Path(settings.workbook)] = result._workbook()
        if settings.reading:
            files[Path(settings.reading)] = as_csv(result.reading)
        if settings.path_flows:
            files[Path(settings.path_flows)] = as_path_file(result.path_flows, settings.path_flows)
        bundle = result._bundle()
        if settings.layers:
            files[Path(settings.layers)] = result._layers(bundle.tables["_links"])
        announce(0.99, "Saving")
    return Computed(bundle=bundle, files=files)


def store(settings: Settings, computed: Computed) -> JobSummary:
    """Save a job's outputs, and return its summary."""
    from ..project.folder import project_folder
    from ..project.save import save_bundle

    folder = project_folder(settings.project, settings.scenario)
    saved = save_bundle(
        computed.bundle, folder, str(settings.name), settings.overwrite, computed.files
    )
    summary = computed.bundle.records["_links"]["summary"]
    judged = summary["fit"].get("held_out") or summary["fit"].get("fitted") or {}
    error = judged.get("percent_rmse_after")
    is_poor = settings.max_rmse is not None and (error is None or error > settings.max_rmse)
    warnings = [*saved.warnings, *summary["warnings"]]
    status = "incomplete" if falls_short(warnings) else "saved"
    job = {
        "name": settings.name,
        "status": "poor fit" if is_poor or summary["limits_met"] is False else status,
        **summary,
        **listed(warnings),
        "folder": str(folder),
        "report": settings.report
        and str(saved.renamed.get(Path(settings.report), settings.report)),
    }
    return cast(JobSummary, job)


def read_jobs(file: Path, overrides: Mapping[str, Any]) -> list[Settings]:
    """Return the settings of each job of a file, or refuse the file with the faults of all its
    jobs."""
    build(Settings, overrides)
    overrides = from_folder(dict(overrides), Path())  # a worker may stand in another folder
    findings = Findings()
    jobs = []
    for number, values in enumerate(read_settings_file(file), 1):
        try:
            jobs.append(settings_of(overrides, REQUIRED, in_file=values))
        except InputError as error:
            findings.errors += error.within(f"{file}, job {number}")

    findings.stop_on_errors()
    refuse_clashes(jobs, file)
    return jobs


def refuse_clashes(jobs: list[Settings], file: Path) -> None:
    """Refuse a job that would replace its settings file, or what another job reads or writes."""
    from ..project.guard import clashes

    if problems := dict.fromkeys(clashes(jobs, file)):
        raise InputError(*InputError(*problems).within(file))


def run_all(jobs: list[Settings], executor: Executor | None, workers: int) -> list[JobSummary]:
    """Compute the jobs, save each from this process, and return their summaries in order.

    Without an executor, `workers` jobs are computed at a time on this machine.
    """
    summaries = []
    with ThreadPoolExecutor(max(workers, 1)) as local:
        futures = [(executor or local).submit(_work, job) for job in jobs]
        try:
            for job in jobs:
                name = str(job.name)
                try:
                    summaries.append(_saved(job, futures.pop(0)))
                except InputError as error:
                    summaries.append(JobSummary(name=name, status="refused", error=str(error)))
                    summaries[-1]["findings"] = as_records(error.problems)
                except Exception as error:  # one job's fault must not lose the others
                    summaries.append(JobSummary(name=name, status="failed", error=repr(error)))
        finally:
            for future in futures:
                future.cancel()
    return summaries


def _saved(job: Settings, future: "Future[Computed]") -> JobSummary:
    """Save a job once it is computed, and compute it here if the executor has broken down.

    A pool that loses one worker gives up all its jobs, and does not say whose worker that was.
    """
    if not isinstance(future.exception(), BrokenExecutor):
        return store(job, future.result())
    summary = store(job, _work(job))
    lost = Finding("worker_lost", "The executor lost a worker, so this job was computed locally.")
    return cast(JobSummary, {**summary, **listed([lost, *summary["warnings"]])})


def _work(settings: Settings) -> Computed:
    """Compute a job in a new Python process of its own, whichever thread or worker calls this.

    AequilibraE's OpenMP hangs in a forked process, and multiprocessing would run the caller's
    script again. With a process each, a job that is killed stops no other.
    """
    with tempfile.TemporaryDirectory() as scratch:
        file = Path(scratch, "job")
        file.write_bytes(pickle.dumps(settings))
        # The caller may have found this package, or what it needs, only by adding to sys.path.
        search_path = [str(Path(folder).absolute()) for folder in sys.path]
        code = f"import sys; sys.path[:] = {search_path!a}; from {__name__} import _serve; _serve()"
        process = subprocess.run(
            [sys.executable, "-P", "-c", code, file], stdin=subprocess.DEVNULL, capture_output=True
        )
        if process.returncode:
            last_line = process.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            raise RuntimeError(f"Its process ended with status {process.returncode}.", last_line)
        outcome = pickle.loads(file.read_bytes())
    if isinstance(outcome, InputError):
        raise outcome
    return outcome


def _serve() -> None:
    """Run in the process that `_work` starts: replace the job in its file by the outputs or the
    refusal."""
    file = Path(sys.argv[1])
    use_capable_sqlite()
    outcome: Computed | InputError
    try:
        outcome = compute(pickle.loads(file.read_bytes()))
    except InputError as error:
        outcome = error
    file.write_bytes(pickle.dumps(outcome))
