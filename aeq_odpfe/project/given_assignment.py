"""The user's TrafficAssignment: its model, and its flows if it has been run.

AequilibraE does not note what changes after a run. So those flows are held against the inputs as
they are now, for about the cost of two of its iterations.
"""

from collections.abc import Iterator
from contextlib import suppress
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..equilibrium.delay_functions import times_and_slopes, total_load
from ..equilibrium.shortest_paths import skims_of
from ..matrices.matrix import Matrix, matrix_of
from ..matrices.omx import with_missing_as_nan
from ..matrices.stored import StoredMatrix
from ..matrices.zone_lookups import NEW_LOOKUP
from ..model.network import Model
from ..model.traffic import Assigned
from ..settings.definition import DATA_FRAME, as_values
from ..settings.options import VDF_PARAMETERS, ClassSettings, Settings
from ..support.arrays import Array
from ..support.errors import Findings, InputError
from ..support.process_wide import no_warnings
from ..support.runtime import stage
from . import TrafficAssignment
from .arcs import Arcs, DelayInputs
from .assignment import assigned_by, on_arcs
from .folder import project_folder
from .matrices import matrix_files, read_matrix_file
from .user_classes import GivenClass, model_of, with_periods

# What it must have, and the call that sets it.
NEEDED = {
    "classes": "set_classes",
    "vdf_parameters": "set_vdf and set_vdf_parameters",
    "capacity_field": "set_capacity_field",
    "time_field": "set_time_field",
}
GAP_SLACK = 3.0  # AequilibraE's gap pairs new flows with old costs, so the true one can be wider


def read_assignments(
    assignments: list[TrafficAssignment], settings: Settings, findings: Findings
) -> Model:
    """One for each period, or else just one. It copies what it needs, and leaves them alone."""
    for assignment in assignments:
        _check(assignment, findings)
    project = assignments[0].project
    folder = project_folder(project) if project else None
    given = [[_given_class(each, folder) for each in of.classes] for of in assignments]
    for period, classes in zip(settings.periods, given, strict=False):
        if not np.array_equal(classes[0].graph.centroids, given[0][0].graph.centroids):
            raise InputError(
                f"The periods '{settings.periods[0].name}' and '{period.name}' have different "
                "zones. Give all graphs and priors the same centroids, in the same order."
            )
    all_arcs = Arcs([each.graph for of in given for each in of], findings, settings.method)
    models = []
    for number, arcs in enumerate(all_arcs.parted(list(map(len, given)))):
        delay = _delay_inputs(assignments[number], arcs.place)
        network = arcs.network(delay, settings.distance_field)
        settled = _as_settings(assignments[number], delay, given[number])
        models.append(model_of(folder, arcs, network, given[number], settings, settled))
    return with_periods(models, settings, findings)


def _check(assignment: TrafficAssignment, findings: Findings) -> None:
    if missing := [call for key, call in NEEDED.items() if not getattr(assignment, key, None)]:
        raise InputError(f"A configured TrafficAssignment is needed. Call {', '.join(missing)}.")
    findings.warnings += _set_too_late(assignment)
    if getattr(assignment, "algorithm", None) == "all-or-nothing":
        findings.warnings.append(
            "The assignment is all-or-nothing, but the matrix is fitted to an equilibrium, and all "
            "flows here are those of one. For routes that ignore congestion, set alpha to 0."
        )


def _set_too_late(assignment: TrafficAssignment) -> Iterator[str]:
    """`set_algorithm` hands the solver what is set at that moment, and nothing later."""
    solver = getattr(assignment, "assignment", None)
    if solver is None:
        return
    preload = np.zeros(len(solver.capacity)) if solver.preload is None else solver.preload
    then_and_now = {
        "capacities": (solver.capacity, assignment.capacity),
        "times": (solver.free_flow_tt, assignment.free_flow_tt),
        "delay function": (solver.vdf.function, assignment.vdf.function),
        "parameters": (solver.vdf_parameters, assignment.vdf_parameters),
        "preload": (preload, _preload(assignment)),
        "classes": (list(map(id, solver.traffic_classes)), list(map(id, assignment.classes))),
    }
    if late := [name for name, pair in then_and_now.items() if not np.array_equal(*pair)]:
        yield (
            f"The assignment's {' and '.join(late)} changed after set_algorithm. We use them as "
            "they are now, but its execute() would not. Call set_algorithm again."
        )


def _delay_inputs(assignment: TrafficAssignment, place: Array) -> DelayInputs:
    return DelayInputs(
        vdf=assignment.vdf.function.lower(),
        time_field=assignment.time_field,
        time=assignment.free_flow_tt[place],
        capacity_field=assignment.capacity_field,
        capacity=assignment.capacity[place],
        parameters=[values[place] for values in assignment.vdf_parameters],
        preload=_preload(assignment)[place],
    )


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
        stored = _with_what_aequilibrae_skips(
            stored, read_matrix_file(file, max_memory=np.inf), lookup
        )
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


@stage("check")
def executed_flows(assignment: Any, model: Model, gap: float) -> Assigned | None:
    """None unless it has been run to `gap`, and nothing that matters has changed since."""
    solver = assignment.assignment
    if solver is None or not solver.iter or not solver.rgap <= gap:
        return None
    # Results that no longer fit their graph or matrix fail to be read.
    with suppress(AttributeError, LookupError, TypeError, ValueError):
        flows = _class_flows(assignment, model)
        times, _ = times_and_slopes(model.network, total_load(model, flows))
        if (
            _has_same_costs(assignment, model, times)
            and all(_has_same_trips(each, assignment.classes) for each in assignment.classes)
            and abs(_true_gap(model, flows, times)) <= GAP_SLACK * gap
        ):
            assigned = assigned_by(assignment, flows, gap, solver.convergence_report["time"][-1])
            return replace(assigned, reused_from="the assignment that you ran")
    return None


def _class_flows(assignment: Any, model: Model) -> Array:
    """Vehicles by class and arc. Each core of a traffic class is one class of ours."""
    flows = []
    for traffic_class in assignment.classes:
        loads = traffic_class.results.get_load_results()
        flows += [on_arcs(model.network, loads, core) for core in traffic_class.matrix.view_names]
    return np.array(flows)


def _has_same_costs(assignment: Any, model: Model, times: Array) -> bool:
    """Whether it ended on these times, which are today's at its flows, and on today's tolls."""
    network = model.network
    ours = iter(model.classes)
    for traffic_class in assignment.classes:
        arcs = traffic_class.graph.graph.set_index(["link_id", "direction"])["__supernet_id__"]
        place = arcs.loc[list(network.arc_of)].to_numpy()
        for _, users in zip(traffic_class.matrix.view_names, ours, strict=False):
            is_open = np.isfinite(users.fixed_cost)
            pairs = [
                (assignment.assignment.congested_time, times),
                (traffic_class.fixed_cost, users.fixed_cost),
            ]
            for then, now in pairs:
                if not np.allclose(then[place][is_open], now[is_open], rtol=1e-9, atol=0):
                    return False
    return True


def _has_same_trips(traffic_class: Any, classes: list[Any]) -> bool:
    """Whether its last all-or-nothing loading comes out the same with today's matrix and graph."""
    from aequilibrae.paths import AssignmentResults, allOrNothing

    # Classes that share a graph leave the last one's costs in it.
    graph = copy(traffic_class.graph)
    last_user = [each for each in classes if each.graph is traffic_class.graph][-1]
    other_tolls = traffic_class.fixed_cost - last_user.fixed_cost
    size = len(graph.compact_cost)
    by_series = np.bincount(traffic_class.results.crosswalk, other_tolls, size)[:size]
    graph.compact_cost = graph.compact_cost + by_series

    again = AssignmentResults()
    again.prepare(graph, traffic_class.matrix)
    with no_warnings():
        allOrNothing(traffic_class._id, traffic_class.matrix, graph, again).execute()
    last = traffic_class._aon_results.link_loads
    return bool(np.allclose(again.link_loads * traffic_class.pce, last, rtol=1e-11, atol=1e-9))


def _true_gap(model: Model, flows: Array, times: Array) -> float:
    total_cost = 0.0
    least_cost = 0.0
    for users, class_flows in zip(model.classes, flows, strict=True):
        used = class_flows > 0
        total_cost += users.pce * class_flows[used] @ (times + users.fixed_cost)[used]
        skim = skims_of(model.network, users.fixed_cost, users.through_centroids, times).cost
        least_cost += users.pce * np.vdot(users.prior, np.nan_to_num(skim, posinf=0))
    return 1 - least_cost / total_cost
