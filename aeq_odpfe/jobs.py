"""Jobs: from settings to a saved result, one at a time or many through an executor."""

import io
import multiprocessing
import pickle
import subprocess
import sys
import tempfile
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .config import read_config
from .errors import Findings, InputError
from .files import check_target, written
from .progress import Progress
from .project.spatialite import use_capable_sqlite
from .settings import Settings, make_settings

if TYPE_CHECKING:
    from .inputs import Inputs
    from .project.save import Bundle

REQUIRED = "project", "matrix", "name"


@dataclass(frozen=True)
class Computed:
    """A job's outputs, not yet written."""

    bundle: "Bundle"
    files: dict[Path, bytes]


def prepare(s: Settings) -> "Inputs":
    """Check the outputs' names and read the inputs, and refuse with every problem at once."""
    from .inputs import read_inputs
    from .project.folder import project_folder
    from .project.read import read_project
    from .project.save import check_name
    from .runtime import stage

    folder, found = project_folder(s.project, s.scenario), Findings()
    for file, suffixes in (s.report, (".html", ".htm")), (s.path_flows, (".csv", ".parquet")):
        if file:
            with found.collecting():
                if Path(file).suffix.lower() not in suffixes:
                    raise InputError(f"The name of {file} must end in {' or '.join(suffixes)}.")
                if Path(file).resolve() in [
                    Path(t).resolve() for t in s.tables if isinstance(t, str)
                ]:
                    raise InputError(
                        f"{file} is an input, which is never replaced. Choose another name."
                    )
                check_target(Path(file), s.overwrite)
    try:
        with stage("read"):
            model = read_project(folder, s, found)
        with found.collecting():
            if s.name:
                check_name(folder, s.name, s.overwrite, model.source.files)
        return read_inputs(model, s, found)
    except InputError as error:
        raise InputError(
            *dict.fromkeys([*found.errors, *error.problems]), warnings=found.warnings
        ) from None


def compute(s: Settings, progress: Progress | None = None) -> Computed:
    """Writes nothing, so it can run anywhere that sees the project's files."""
    from .estimation import run_estimation
    from .runtime import announce, running, stage

    with running(s.threads, progress):
        announce(0.0, "Reading the project")
        result, files = run_estimation(prepare(s)), {}
        if s.report:
            with stage("report"):
                files[Path(s.report)] = result._html().encode()
        if s.path_flows:
            files[Path(s.path_flows)] = _exported(result.path_flows, s.path_flows)
        bundle = result._bundle()
        announce(0.99, "Saving")
        return Computed(bundle, files)


def _exported(paths: Any, name: str) -> bytes:
    buffer = io.BytesIO()
    if name.lower().endswith(".parquet"):
        paths.to_parquet(buffer, index=False)
    else:  # a spreadsheet would take a leading sign for a formula
        names = paths["class"].str.replace(r"^(?=[=+\-@\t\r])", "'", regex=True)
        paths.assign(**{"class": names}, links="[" + paths["links"] + "]").to_csv(
            buffer, index=False
        )
    return buffer.getvalue()


def store(s: Settings, computed: Computed) -> dict[str, Any]:
    """Save a job's outputs, and return its summary."""
    from .project.folder import project_folder
    from .project.save import save_bundle

    folder = project_folder(s.project, s.scenario)
    with written(computed.files):
        save_bundle(computed.bundle, folder, str(s.name), s.overwrite)
    summary = computed.bundle.record["summary"]
    judged = summary["fit"].get("held_out") or summary["fit"].get("fitted") or {}
    error = judged.get("percent_rmse_after")
    poor = s.max_rmse is not None and (error is None or error > s.max_rmse)
    where = {"folder": str(folder), "report": s.report}
    return {"name": s.name, "status": "poor fit" if poor else "saved", **summary, **where}


def read_jobs(file: str | PathLike[str], overrides: dict[str, Any]) -> list[Settings]:
    shared, listed = read_config(Path(file))
    jobs, found = [], Findings()
    for number, job in enumerate(listed or [{}], 1):
        try:
            jobs.append(make_settings(shared | job | overrides, REQUIRED))
        except InputError as error:
            found.errors += [f"{file}, job {number}: {problem}" for problem in error.problems]
    targets = [(s.project, s.scenario or "root", str(s.name).casefold()) for s in jobs]
    targets += [(None, "", target) for s in jobs for target in (s.report, s.path_flows) if target]
    for target in {target for target in targets if targets.count(target) > 1}:
        found.errors.append(f"{file}: several jobs write '{target[2]}'. Give each its own.")
    found.stop_on_errors()
    return jobs


def _work(s: Settings) -> Computed:
    if multiprocessing.parent_process():  # a worker, and not the user's own process
        use_capable_sqlite()
    return compute(s)


def _work_in_own_process(s: Settings) -> Computed:
    """Not by multiprocessing: that would run the caller's script again, and one killed worker
    would break its whole pool."""
    with tempfile.TemporaryDirectory() as scratch:
        (file := Path(scratch, "job")).write_bytes(pickle.dumps(s))
        code = f"import sys, {__name__} as jobs; jobs._serve(sys.argv[1])"
        done = subprocess.run([sys.executable, "-P", "-c", code, file], capture_output=True)
        if done.returncode:
            last = done.stderr.decode(errors="replace").strip().splitlines()[-1:]
            raise RuntimeError(f"Its process ended with status {done.returncode}.", *last)
        outcome = pickle.loads(file.read_bytes())
    if isinstance(outcome, InputError):
        raise outcome
    return outcome


def _serve(file: str) -> None:
    use_capable_sqlite()
    try:
        outcome: Computed | InputError = compute(pickle.loads(Path(file).read_bytes()))
    except InputError as error:
        outcome = error
    Path(file).write_bytes(pickle.dumps(outcome))


def run_jobs(
    file: str | PathLike[str], executor: Executor | None = None, *, workers: int = 2, **options: Any
) -> list[dict[str, Any]]:
    """Run the jobs of a settings file, and return a summary of each, in their order.

    They are computed by `executor`, or else in `workers` local processes, and this process saves
    them. `options` override the file. A summary's `status` is "saved", "poor fit" (saved, but
    above `max_rmse`), "refused" or "failed"; the last two come with an `error`.
    """
    jobs, summaries = read_jobs(file, options), []
    with ThreadPoolExecutor(max(workers, 1)) as local:
        futures = [
            executor.submit(_work, s) if executor else local.submit(_work_in_own_process, s)
            for s in jobs
        ]
        try:
            for s in jobs:
                try:
                    summaries.append(store(s, futures.pop(0).result()))
                except InputError as error:
                    summaries.append({"name": s.name, "status": "refused", "error": str(error)})
                except Exception as error:  # one job's fault must not lose the others
                    summaries.append({"name": s.name, "status": "failed", "error": repr(error)})
        finally:
            for future in futures:
                future.cancel()
    return summaries
