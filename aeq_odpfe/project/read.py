"""From a project, or from the user's configured assignment, to a `Model`."""

from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import Findings, InputError, nearest, some
from ..model import Array, Model, Network, Source, UserClass
from ..settings import VDF_PARAMETERS, ClassSettings, Settings, as_values, spelled
from .arcs import Arcs
from .folder import build_graphs, project_folder, read_table
from .matrices import Matrix, as_demand, matrix_files, read_matrix, reordered


@dataclass(frozen=True)
class _Class:
    graph: Any
    matrix: Matrix
    settings: Any  # a ClassSettings with nothing left open


def read_project(folder: Path, s: Settings, found: Findings) -> Model:
    shared = {f.name: getattr(s, f.name) for f in fields(ClassSettings) if f.name != "name"}
    specs = [
        replace(c, **{key: value for key, value in shared.items() if getattr(c, key) is None})
        for c in s.classes or [ClassSettings()]
    ]
    if any(c.matrix is None for c in specs):
        raise InputError("Each class needs a prior: give it a `matrix`, or give --matrix for all.")
    graphs = build_graphs(folder, [str(c.mode) for c in specs])
    zones = next(iter(graphs.values())).centroids
    matrices = {n: read_matrix(folder, n, zones) for n in {str(c.matrix) for c in specs}}
    classes = []
    for c in specs:
        matrix = matrices[str(c.matrix)]
        named = tuple(core for core in matrix.cores if core.casefold() == str(c.name).casefold())
        if not (c.core or named) and [other.matrix for other in specs].count(c.matrix) > 1:
            raise InputError(
                f"Class '{c.name}' shares matrix '{matrix.name}' and names none of its cores. Give "
                f"it a `core` from: {some(matrix.cores)}."
            )
        cores = c.core or named[:1] or _all_cores(matrix, found)
        classes.append(_Class(graphs[str(c.mode)], matrix, replace(c, core=cores)))

    arcs = Arcs([c.graph for c in classes], found, s.method)
    values = [
        arcs.field(s.time_field, "--time-field"),
        arcs.field(s.capacity_field, "--capacity-field"),
    ]
    for key, default in VDF_PARAMETERS[s.vdf].items():
        value = default if getattr(s, key) is None else getattr(s, key)
        if value is None:
            found.errors.append(f"--vdf {s.vdf} needs {spelled(key)}, a number or a link field.")
        values.append(arcs.field(1.0 if value is None else value, spelled(key)))
    preload = np.nan_to_num(arcs.field(s.preload or 0.0, "--preload"))
    names = s.time_field, s.capacity_field
    return _assemble(folder, arcs.network(s.vdf, values, names, preload, s), arcs, classes, s, {})


def read_assignment(assignment: Any, s: Settings, found: Findings) -> Model:
    """Copies all that it needs, and leaves the assignment as it is."""
    steps = {
        "classes": "set_classes",
        "vdf_parameters": "set_vdf and set_vdf_parameters",
        "capacity_field": "set_capacity_field",
        "time_field": "set_time_field",
    }
    if missing := [call for key, call in steps.items() if not getattr(assignment, key, None)]:
        raise InputError(f"A configured TrafficAssignment is needed. Call {', '.join(missing)}.")
    folder = project_folder(assignment.project) if assignment.project else None
    classes = [_from_traffic_class(c, folder) for c in assignment.classes]
    arcs = Arcs([c.graph for c in classes], found, s.method)
    values = [assignment.free_flow_tt, assignment.capacity, *assignment.vdf_parameters]
    preload = np.zeros(len(values[0]))
    if assignment.preloads is not None:
        preload = assignment.preloads.drop(columns=["link_id", "direction"]).sum(axis=1).to_numpy()
    network = arcs.network(
        assignment.vdf.function.lower(),
        [array[arcs.rank] for array in values],
        (assignment.time_field, assignment.capacity_field),
        preload[arcs.rank],
        s,
    )
    settled = _as_settings(assignment, network, classes)
    return _assemble(folder, network, arcs, classes, s, settled)


def _as_settings(assignment: Any, network: Network, classes: list[_Class]) -> dict[str, Any]:
    settled = {key: getattr(assignment, key) for key in ("time_field", "capacity_field")}
    for key, value in assignment._config.get("VDF parameters", {}).items():
        if key in VDF_PARAMETERS[network.vdf]:
            settled[key] = value if isinstance(value, str) else float(value)
    if network.preload.any():
        settled["preload"] = "(data frame)"
    return settled | {"vdf": network.vdf, "classes": [as_values(c.settings) for c in classes]}


def _from_traffic_class(c: Any, folder: Path | None) -> _Class:
    zones, cores = np.array(c.matrix.index, np.int64), tuple(c.matrix.view_names)
    view = np.asarray(c.matrix.matrix_view).reshape(len(zones), len(zones), len(cores))
    file = Path(c.matrix.file_path).absolute() if c.matrix.file_path else None
    mapping = getattr(c.matrix, "current_index", None) or "main_index"
    values = {n: np.array(c.matrix.get_matrix(n), float) for n in c.matrix.names if n not in cores}
    matrix = Matrix(
        c._id, file, mapping, zones, values | {n: view[:, :, i] for i, n in enumerate(cores)}
    )
    names = {file: name for name, file in matrix_files(folder).items()} if folder else {}
    name = names.get(file, "(in memory)") if file else "(in memory)"
    through = not c.graph.block_centroid_flows
    toll = c.fixed_cost_field or None, c.fc_multiplier
    settings = ClassSettings(c._id, name, cores, c.mode, float(c.pce), c.vot, *toll, through)
    return _Class(c.graph, matrix, settings)


def _all_cores(matrix: Matrix, found: Findings) -> tuple[str, ...]:
    if len(matrix.cores) > 1:
        total = np.nansum(list(matrix.cores.values()), axis=0)
        for name, values in matrix.cores.items():
            if len(matrix.cores) > 2 and np.allclose(2 * np.nan_to_num(values), total, rtol=1e-3):
                raise InputError(
                    f"Core '{name}' of '{matrix.name}' is the sum of the others, so their trips "
                    f"would count twice. Choose with --core from: {some(matrix.cores)}."
                )
        found.warnings.append(
            f"All cores of '{matrix.name}' are assigned together: {some(matrix.cores)}. "
            "Choose with --core if that is not meant."
        )
    return tuple(matrix.cores)


def _assemble(
    folder: Path | None,
    network: Network,
    arcs: Arcs,
    given: list[_Class],
    s: Settings,
    settled: dict[str, Any],
) -> Model:
    found, classes = arcs.found, []
    cores = [core for c in given for core in c.settings.core]
    for i, c in enumerate(given):
        spec = c.settings
        toll = np.nan_to_num(arcs.field(spec.fixed_cost or 0.0, "--fixed-cost", i))
        arcs.require(toll >= 0, f"'{spec.fixed_cost}' is negative", "Set it to zero or more.")
        cost = np.where(
            arcs.is_open[i], toll.clip(0) * spec.fixed_cost_multiplier / spec.vot, np.inf
        )
        for core in spec.core:
            prior = np.zeros((len(network.zones),) * 2)  # lets the other checks go on
            with found.collecting():
                values, label = (
                    c.matrix.aligned(core, network.zones),
                    f"'{c.matrix.name}', core '{core}',",
                )
                prior = as_demand(values, network.zones, label, s.nan_as_zero)
            name = spec.name or core
            unique = core if cores.count(core) == 1 else f"{spec.name or c.matrix.name}_{core}"
            how = cost, spec.pce, spec.through_centroids, bool({name, unique} & {*s.background})
            classes.append(UserClass(name, unique, spec.mode, prior, *how))
    known = [name for c in classes for name in (c.name, c.core)]
    for name in sorted({*s.background} - {*known}):
        found.errors.append(f"--background: there is no class '{name}'. {nearest(name, known)}")
    if len({c.core.lower() for c in classes}) < len(classes):
        found.errors.append("Two classes have the same matrix and core. Give each its own name.")

    first = given[0].matrix
    rest = {core: values for core, values in first.cores.items() if core not in cores}
    files = tuple(c.matrix.file for c in given if c.matrix.file)
    return Model(
        network, tuple(classes), Source(folder, files, first.zones, first.mapping, rest, settled)
    )


def read_matrices(model: Model, reference: str, shared: bool = True) -> list[Array]:
    """For each class, the core of the same name, or its only one if classes may share it."""
    zones = model.network.zones
    matrix = read_matrix(folder_of(model, f"matrix '{reference}'"), reference, zones)
    only = (
        next(iter(matrix.cores))
        if len(matrix.cores) == 1 and (shared or len(model.classes) == 1)
        else None
    )
    return [matrix.aligned(only or users.core, zones) for users in model.classes]


def read_times(model: Model, name: str) -> Array:
    """Congested times from a stored assignment. Links that it left out carried no flow."""
    table = read_table(folder_of(model, f"result '{name}'"), name).rename(columns=str.lower)
    if not {"link_id", "congested_time_ab", "congested_time_ba"} <= {*table}:
        raise InputError(f"'{name}' has no congested times. Name a traffic assignment's result.")
    network = model.network
    rows = table.drop_duplicates("link_id").set_index("link_id").reindex(network.link_id)
    times = np.where(network.direction > 0, rows["congested_time_ab"], rows["congested_time_ba"])
    is_open = np.isfinite([c.fixed_cost for c in model.classes]).any(axis=0)
    stored, free = is_open & (times > 0), network.delay[:, 0]
    if not stored.any() or (too_fast := stored & (times < 0.99 * free)).any():
        which = f" (links {some(np.unique(network.link_id[too_fast]))})" if stored.any() else ""
        raise InputError(
            f"Result '{name}' has times below free flow{which}, so it comes from another network "
            "or time field. Check --time-field, or use --costs prior."
        )
    return np.where(stored, times, free)


def folder_of(model: Model, wanted: str) -> Path:
    if model.source.folder is None:
        raise InputError(f"Reading {wanted} needs a project. Use TrafficAssignment(project).")
    return model.source.folder


def in_prior_order(model: Model, matrix: Array) -> Array:
    return reordered(matrix, model.network.zones, model.source.zones)
