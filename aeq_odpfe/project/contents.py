"""Lists what a project holds, so that a user or the QGIS form can choose from it."""

from contextlib import suppress
from pathlib import Path
from typing import Any, TypedDict

from ..core.errors import Finding, InputError, as_records
from .folder import read_modes, scenario_folders
from .guard import Guard, Sources
from .links import STRUCTURE, has_numbers, link_fields
from .matrices import matrix_files, unregistered_files
from .matrix_formats import core_names
from .records import parts_of_another_run
from .time_fields import lost_times


class Contents(TypedDict):
    """The names in a project that options can refer to, as the command `contents` prints them."""

    matrices: dict[str, list[str]]  # with their cores
    estimates: list[str]
    about_estimates: dict[str, dict[str, Any]]  # `date`, `parent`, `percent_rmse` and `settings`
    modes: list[str]
    scenarios: list[str]
    numeric_fields: list[str]  # of the links; a pair of _ab and _ba is one
    link_fields: list[str]  # all of them
    kept_files: list[str]  # which no output may replace
    warnings: list[Finding]
    findings: list[dict[str, Any]]


def contents_of(folder: Path) -> Contents:
    """Return a project's contents, with a warning for each saved estimate that is no longer
    whole."""
    files = {file.stem: file for file in unregistered_files(folder)} | matrix_files(folder)
    matrices = {}
    for name, file in sorted(files.items()):
        with suppress(InputError):  # a file that is missing or broken is no choice
            matrices[name] = core_names(file)
    fields = {name: each for name, each in link_fields(folder).items() if name not in STRUCTURE}
    guard = Guard(folder, Sources())
    estimates = guard.estimates
    checks = parts_of_another_run, lost_times
    warnings = [
        each for pair in estimates.items() for check in checks for each in check(folder, *pair)
    ]
    return Contents(
        kept_files=list(map(str, dict.fromkeys(guard.files))),
        warnings=warnings,
        findings=as_records(warnings),
        matrices=matrices,
        estimates=list(estimates),
        about_estimates={name: _about(record) for name, record in estimates.items()},
        modes=read_modes(folder),
        scenarios=list(scenario_folders(folder)),
        numeric_fields=[name for name, each in fields.items() if has_numbers(folder, each)],
        link_fields=list(fields),
    )


def _about(record: dict[str, Any]) -> dict[str, Any]:
    """Return when and how an estimate was made, the one that it updates, and how well it fits."""
    summary = record["summary"]
    fit = {rows.replace("_", " "): of["percent_rmse_after"] for rows, of in summary["fit"].items()}
    fit["cross-validated"] = (summary.get("cross_validated") or {}).get("percent_rmse")
    return {
        "date": str(record["date"])[:16],
        "parent": record["settings"].get("update"),
        "percent_rmse": {rows: error for rows, error in fit.items() if error is not None},
        "settings": record["settings"],
    }
