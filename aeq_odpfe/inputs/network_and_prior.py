"""From a project and the settings to a `Model`, and to the other matrices and times of a run."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..matrices.matrix import Matrix
from ..model.network import Model
from ..project.arcs import Arcs, DelayInputs
from ..project.assignment import on_arcs
from ..project.folder import read_table
from ..project.graphs import build_graphs
from ..project.links import link_fields
from ..project.matrices import read_matrix, read_other_matrix
from ..project.user_classes import GivenClass, model_of
from ..settings.definition import as_flag
from ..settings.options import VDF_PARAMETERS, ClassSettings, Settings
from ..support.arrays import Array
from ..support.errors import Findings, InputError, first_few


def read_project(folder: Path, settings: Settings, findings: Findings) -> Model:
    all_classes = [
        _completed(of_class, settings) for of_class in settings.classes or [ClassSettings()]
    ]
    if any(of_class.matrix is None for of_class in all_classes):
        raise InputError("Each class needs a prior: give it a `matrix`, or give --matrix for all.")
    graphs = build_graphs(
        folder,
        modes=[str(of_class.mode) for of_class in all_classes],
        wanted=_fields(settings, all_classes),
    )
    zones = next(iter(graphs.values())).centroids
    users_of = Counter(str(of_class.matrix) for of_class in all_classes)
    matrices = {name: read_matrix(folder, name, zones, settings, findings) for name in users_of}

    given = []
    for of_class in all_classes:
        matrix = matrices[str(of_class.matrix)]
        cores = _cores(of_class, matrix, users_of[str(of_class.matrix)] > 1, findings)
        given.append(
            GivenClass(
                graph=graphs[str(of_class.mode)],
                matrix=matrix,
                settings=replace(of_class, core=cores),
            )
        )
    arcs = Arcs(
        [each.graph for each in given], findings, settings.method, list(link_fields(folder))
    )
    network = arcs.network(_delay_inputs(arcs, settings), settings.distance_field)
    # A file is recorded by its whole path, so that the run can be repeated from anywhere.
    settled = {"matrix": matrices[settings.matrix].name} if settings.matrix in matrices else {}
    return model_of(folder, arcs, network, given, settings, settled)


def _fields(settings: Settings, all_classes: list[ClassSettings]) -> list[str]:
    named = [
        settings.time_field,
        settings.capacity_field,
        settings.distance_field,
        settings.preload,
    ]
    named += [getattr(settings, key) for key in VDF_PARAMETERS[settings.vdf]]
    named += [of_class.fixed_cost for of_class in all_classes]
    return [name for name in named if isinstance(name, str)]


def _completed(of_class: ClassSettings, settings: Settings) -> ClassSettings:
    """With what the class leaves open taken from the options of the same name."""
    left_open = [key for key, value in vars(of_class).items() if value is None and key != "name"]
    return replace(of_class, **{key: getattr(settings, key) for key in left_open})


def _cores(
    of_class: ClassSettings, matrix: Matrix, is_shared: bool, findings: Findings
) -> tuple[str, ...]:
    """Those that the class names, or else the one of its own name, or else all."""
    if of_class.core:
        return of_class.core
    for core in matrix.cores:
        if core.casefold() == str(of_class.name).casefold():
            return (core,)
    if is_shared:
        raise InputError(
            f"Class '{of_class.name}' shares matrix '{matrix.name}' and names none of its cores. "
            f"Give it a `core` from: {first_few(matrix.cores)}."
        )
    if len(matrix.cores) > 2:
        _refuse_a_total(matrix)
    if len(matrix.cores) > 1:
        findings.warnings.append(
            f"All cores of '{matrix.name}' are assigned together: {first_few(matrix.cores)}. "
            "Choose with --core if that is not meant."
        )
    return tuple(matrix.cores)


def _refuse_a_total(matrix: Matrix) -> None:
    total = np.nansum(list(matrix.cores.values()), axis=0)
    for name, values in matrix.cores.items():
        if np.allclose(2 * np.nan_to_num(values), total, rtol=1e-3):
            raise InputError(
                f"Core '{name}' of '{matrix.name}' is the sum of the others, so their trips "
                f"would count twice. Choose with --core from: {first_few(matrix.cores)}. If "
                "that is chance, name them all there."
            )


def _delay_inputs(arcs: Arcs, settings: Settings) -> DelayInputs:
    def parameter(key: str, default: float | None) -> Array:
        value = default if getattr(settings, key) is None else getattr(settings, key)
        if value is None:
            arcs.findings.errors.append(
                f"--vdf {settings.vdf} needs {as_flag(key)}, a number or a link field."
            )
            value = 1.0  # lets the other checks go on
        return arcs.field(value, as_flag(key))

    return DelayInputs(
        vdf=settings.vdf,
        time_field=settings.time_field,
        time=arcs.field(settings.time_field, "--time-field"),
        capacity_field=settings.capacity_field,
        capacity=arcs.field(settings.capacity_field, "--capacity-field"),
        parameters=[parameter(key, usual) for key, usual in VDF_PARAMETERS[settings.vdf].items()],
        preload=np.nan_to_num(arcs.field(settings.preload or 0.0, "--preload")),
    )


def read_matrices(
    model: Model, name: str, settings: Settings, may_share: bool = True
) -> list[Array]:
    """For each class, the core of the same name, or the only core if classes may share it."""
    zones = model.network.zones
    cores = [users.core for users in model.classes]
    like_the_prior = replace(settings, core=tuple(cores))  # for a list of trips
    matrix = read_other_matrix(_folder_of(model, f"matrix '{name}'"), name, zones, like_the_prior)
    if len(matrix.cores) == 1 and (may_share or len(cores) == 1):
        cores = list(matrix.cores) * len(cores)
    return [matrix.aligned(core) for core in cores]


def read_times(model: Model, name: str) -> Array:
    """By arc, the congested times of a stored assignment. Links that it left out had no flow."""
    table = read_table(_folder_of(model, f"result '{name}'"), name).rename(columns=str.lower)
    if not {"link_id", "congested_time_ab", "congested_time_ba"} <= set(table):
        raise InputError(f"'{name}' has no congested times. Name a traffic assignment's result.")
    network = model.network
    links = table.drop_duplicates("link_id").set_index("link_id")
    times = on_arcs(network, links.reindex(np.unique(network.link_id)), "congested_time")
    free_flow = network.delay[:, 0]
    is_stored = model.is_open.any(axis=0) & (times > 0)
    too_fast = np.unique(network.link_id[is_stored & (times < 0.99 * free_flow)])
    if len(too_fast) or not is_stored.any():
        which = f" (links {first_few(too_fast)})" if len(too_fast) else ""
        raise InputError(
            f"Result '{name}' has times below free flow{which}, so it comes from another network "
            "or time field. Check --time-field, or use --costs prior."
        )
    return np.where(is_stored, times, free_flow)


def _folder_of(model: Model, wanted: str) -> Path:
    if model.source.folder is None:
        raise InputError(f"Reading {wanted} needs a project. Use TrafficAssignment(project).")
    return model.source.folder
