"""The inputs of each way to start a run: a job, a TrafficAssignment, or a comparison."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ..matrices.matrix import as_demand
from ..project.folder import project_folder
from ..project.read import read_matrices, read_project
from ..project.records import awkward_name, check_name
from ..project.types import TrafficAssignment
from ..project.user_assignment import executed_flows, read_assignment
from ..settings.options import Settings
from ..support.arrays import Array
from ..support.errors import Findings, InputError
from ..support.files import check_target
from ..support.runtime import stage
from .reading import Inputs, read_inputs


def inputs_of_job(settings: Settings) -> Inputs:
    """Checks the outputs' names too, and refuses with every problem at once."""
    folder = project_folder(settings.project, settings.scenario)
    findings = Findings()
    with findings.collecting():
        check_output(settings, settings.report, suffixes=(".html", ".htm"))
    with findings.collecting():
        check_output(settings, settings.path_flows, suffixes=(".csv", ".parquet"))
    with findings.collecting():
        check_output(settings, settings.layers, suffixes=(".gpkg",))
    try:
        with stage("read"):
            model = read_project(folder, settings, findings)
        if settings.name:
            findings.warnings += awkward_name(settings.name)
            with findings.collecting():
                check_name(folder, settings.name, settings.overwrite, model.source.files)
        return read_inputs(model, settings, findings)
    except InputError as error:
        problems = dict.fromkeys([*findings.errors, *error.problems])
        raise InputError(*problems, warnings=findings.warnings) from None


def check_output(settings: Settings, name: str | None, suffixes: tuple[str, ...]) -> None:
    if not name:
        return
    file = Path(name)
    if file.suffix.lower() not in suffixes:
        raise InputError(f"The name of {name} must end in {' or '.join(suffixes)}.")
    named = [source for source in (*settings.input_tables, settings.matrix) if type(source) is str]
    sources = [Path(name) for source in named for name in (source, source.rpartition("#")[0])]
    if any(source.resolve() == file.resolve() for source in sources):
        raise InputError(f"{name} is an input, which is never replaced. Choose another name.")
    check_target(file, settings.overwrite)


def inputs_of_assignment(assignment: TrafficAssignment, settings: Settings) -> Inputs:
    findings = Findings()
    with stage("read"):
        model = read_assignment(assignment, settings, findings)
    inputs = read_inputs(model, settings, findings)
    if settings.check != "both":
        return inputs
    return replace(inputs, prior_assigned=executed_flows(assignment, model, settings.closing_gap))


def inputs_of_comparison(
    folder: Path, settings: Settings, other: str
) -> tuple[Inputs, list[Array]]:
    """Also returns the matrix called `other`, for each class."""
    findings = Findings()
    model = read_project(folder, settings, findings)
    matrices = [
        as_demand(values, model.network.zones, f"'{other}'", settings.nan_as_zero)
        for values in read_matrices(model, other, settings, may_share=False)
    ]
    without_controls = replace(
        settings,
        solver="auto",
        frozen=None,
        max_factor=None,
        lower=None,
        upper=None,
        costs=None,
        prior_std=None,
        path_flows=None,
    )
    return read_inputs(model, without_controls, findings, also=np.stack(matrices) > 0), matrices
