"""From the user's configured TrafficAssignment to a `Model`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..matrices.matrix import Matrix, matrix_of
from ..matrices.omx import with_missing_as_nan
from ..matrices.stored import StoredMatrix
from ..matrices.zone_lookups import NEW_LOOKUP
from ..model.network import Model
from ..settings.definition import DATA_FRAME, as_values
from ..settings.options import VDF_PARAMETERS, ClassSettings, Settings
from ..support.arrays import Array
from ..support.errors import Findings, InputError
from .arcs import Arcs, DelayInputs
from .classes import GivenClass, model_of
from .folder import project_folder
from .matrices import matrix_files, read_matrix_file
from .types import TrafficAssignment

# What it must have, and the call that sets it.
NEEDED = {
    "classes": "set_classes",
    "vdf_parameters": "set_vdf and set_vdf_parameters",
    "capacity_field": "set_capacity_field",
    "time_field": "set_time_field",
}


def read_assignment(assignment: TrafficAssignment, settings: Settings, findings: Findings) -> Model:
    """Copies all that it needs, and leaves the assignment as it is."""
    if missing := [call for key, call in NEEDED.items() if not getattr(assignment, key, None)]:
        raise InputError(f"A configured TrafficAssignment is needed. Call {', '.join(missing)}.")
    if getattr(assignment, "algorithm", None) == "all-or-nothing":
        findings.warnings.append(
            "The assignment is all-or-nothing, but the matrix is fitted to an equilibrium, and all "
            "flows here are those of one. For routes that ignore congestion, set alpha to 0."
        )
    folder = project_folder(assignment.project) if assignment.project else None
    given = [_given_class(traffic_class, folder) for traffic_class in assignment.classes]
    arcs = Arcs([each.graph for each in given], findings, settings.method)
    delay = DelayInputs(
        vdf=assignment.vdf.function.lower(),
        time_field=assignment.time_field,
        time=assignment.free_flow_tt[arcs.place],
        capacity_field=assignment.capacity_field,
        capacity=assignment.capacity[arcs.place],
        parameters=[values[arcs.place] for values in assignment.vdf_parameters],
        preload=_preload(assignment)[arcs.place],
    )
    network = arcs.network(delay, settings.distance_field)
    return model_of(folder, arcs, network, given, settings, _as_settings(assignment, delay, given))


def _preload(assignment: TrafficAssignment) -> Array:
    if assignment.preloads is None:
        return np.zeros(len(assignment.capacity))
    return assignment.preloads.drop(columns=["link_id", "direction"]).sum(axis=1).to_numpy()


def _given_class(traffic_class: Any, folder: Path | None) -> GivenClass:
    matrix = _matrix_of(traffic_class)
    files = matrix_files(folder) if folder else {}
    name = next((name for name, file in files.items() if file == matrix.file), "(in memory)")
    settings = ClassSettings(
        name=traffic_class._id,
        matrix=name,
        core=tuple(traffic_class.matrix.view_names),
        mode=traffic_class.mode,
        pce=float(traffic_class.pce),
        vot=traffic_class.vot,
        fixed_cost=traffic_class.fixed_cost_field or None,
        fixed_cost_multiplier=traffic_class.fc_multiplier,
        through_centroids=not traffic_class.graph.block_centroid_flows,
    )
    by_hand = None if settings.fixed_cost else np.array(traffic_class.fixed_cost, float)
    return GivenClass(
        graph=traffic_class.graph, matrix=matrix, settings=settings, fixed_cost=by_hand
    )


def _matrix_of(traffic_class: Any) -> Matrix:
    """The cores in the view are taken from there, as the user may have edited them."""
    theirs = traffic_class.matrix
    zones = np.array(theirs.index, np.int64)
    view = np.asarray(theirs.matrix_view).reshape(len(zones), len(zones), len(theirs.view_names))
    others = [core for core in theirs.names if core not in theirs.view_names]
    cores = {core: np.array(theirs.get_matrix(core), float) for core in others}
    cores |= {core: view[:, :, number] for number, core in enumerate(theirs.view_names)}
    file = Path(theirs.file_path).absolute() if theirs.file_path else None
    lookup = getattr(theirs, "current_index", None) or NEW_LOOKUP
    stored = StoredMatrix(size=len(zones), cores=cores, lookups={lookup: zones})
    if file and file.suffix.lower() == ".omx" and file.is_file():
        stored = _with_what_aequilibrae_skips(stored, read_matrix_file(file), lookup)
    centroids = np.array(traffic_class.graph.centroids, np.int64)
    return matrix_of(traffic_class._id, file, stored, centroids, lookup, Findings())


def _with_what_aequilibrae_skips(
    theirs: StoredMatrix, in_file: StoredMatrix, lookup: str
) -> StoredMatrix:
    """The file's other lookups, and the cells that it marks as missing, unless they were edited."""
    if not np.array_equal(in_file.lookups.get(lookup, []), theirs.lookups[lookup]):
        return theirs
    cores = dict(theirs.cores)
    for core in cores.keys() & in_file.missing_value.keys():
        cores[core] = with_missing_as_nan(cores[core], in_file.missing_value[core])
    return replace(in_file, cores=cores)


def _as_settings(
    assignment: TrafficAssignment, delay: DelayInputs, given: list[GivenClass]
) -> dict[str, Any]:
    settled: dict[str, Any] = {
        "time_field": delay.time_field,
        "capacity_field": delay.capacity_field,
    }
    for key, value in assignment._config.get("VDF parameters", {}).items():
        if key in VDF_PARAMETERS[delay.vdf]:
            settled[key] = value if isinstance(value, str) else float(value)
    if delay.preload.any():
        settled["preload"] = DATA_FRAME
    return settled | {"vdf": delay.vdf, "classes": [as_values(each.settings) for each in given]}
