"""Reads a user's TrafficAssignment, and has AequilibraE assign our own matrices.

The flows of an assignment that the user has executed can stand in for the prior's. AequilibraE does
not note what changes after a run, so those flows are first held against the inputs as they are now,
for about the cost of two iterations.
"""

import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.errors import Findings, first_few, refusal
from ..core.network import Model, Network
from ..core.option_types import DATA_FRAME, IN_MEMORY, as_values
from ..core.options import Settings
from ..core.runtime import announce, no_warnings, stage
from ..core.traffic import AEQUILIBRAE, Assigned, Traffic
from ..routes.delay_functions import times_and_slopes, total_load
from ..routes.shortest_paths import skims_of
from .arcs import Arcs
from .engine import AssignmentSetup, ClassSetup, LastRun
from .folder import project_folder
from .links import has_links
from .matrices import file_holding, matrix_files
from .matrix import StoredMatrix, matrix_of
from .matrix_formats import read_matrix_file, with_missing_as_nan
from .user_classes import GivenClass, model_of, with_periods
from .versions import installed_engine

GAP_SLACK = 3.0  # where a gap pairs new flows with old costs, the true one can be wider
ROUNDING = 1e-9


def read_assignments(assignments: list[Any], settings: Settings, findings: Findings) -> Model:
    """Return the model that the user's TrafficAssignments describe, one for each period or else a
    single one. They are copied from, and never changed."""
    setups = [installed_engine().read(assignment, findings) for assignment in assignments]
    folder = _folder_of(setups[0])
    given = [[_given_class(each, folder) for each in setup.classes] for setup in setups]
    for period, classes in zip(settings.periods, given, strict=False):
        if not np.array_equal(classes[0].arcs.zones, given[0][0].arcs.zones):
            raise refusal(
                "zones_differ",
                f"The periods '{settings.periods[0].name}' and '{period.name}' have different "
                "zones. Give all graphs and priors the same centroids, in the same order.",
            )
    all_arcs = Arcs([each.arcs for classes in given for each in classes], findings, settings.method)
    models = []
    for number, arcs in enumerate(all_arcs.parted(list(map(len, given)))):
        network = arcs.network(setups[number].delay, settings.distance_field)
        settled = _as_settings(setups[number], given[number])
        models.append(model_of(folder, arcs, network, given[number], settings, settled))
    return with_periods(models, settings, findings)


def stopping_rule(assignment: Any) -> dict[str, Any]:
    """Return the gap and the iteration limit of a TrafficAssignment as our options. A gap of zero,
    with which AequilibraE runs all iterations, leaves us our default."""
    if getattr(assignment, "algorithm", None) == "all-or-nothing":  # which stops at once
        return {}
    return {
        "gap": getattr(assignment, "rgap_target", None) or None,
        "max_iterations": getattr(assignment, "max_iter", None),
    }


def folder_and_time_field(assignment: Any) -> tuple[Path | None, str]:
    """Return the folder of an assignment's project, if it has one, and its field of times."""
    setup = installed_engine().read(assignment, Findings())
    return _folder_of(setup), setup.delay.time_field


def _folder_of(setup: AssignmentSetup) -> Path | None:
    """Return the folder of the assignment's project, if it has one. A project that only happens to
    be open counts if it has the assignment's links."""
    if setup.project is None:
        return None
    folder = project_folder(setup.project)
    arcs = setup.classes[0].arcs
    return folder if setup.is_project_named or has_links(folder, arcs.link_id, arcs.ends) else None


def _given_class(setup: ClassSetup, folder: Path | None) -> GivenClass:
    """Return a user's class with its matrix traced back to the file and name that it has in the
    project, so that the run can be repeated from there."""
    file = setup.file or (folder and file_holding(folder, setup.matrix))
    stored = setup.matrix
    (lookup,) = stored.lookups
    if file and file.suffix.lower() == ".omx" and file.is_file():
        stored = _with_what_aequilibrae_skips(stored, read_matrix_file(file, np.inf), lookup)
    files = matrix_files(folder) if folder else {}
    name = next((name for name in files if files[name] == file), IN_MEMORY)
    zones = setup.arcs.zones
    return GivenClass(
        arcs=setup.arcs,
        matrix=matrix_of(str(setup.settings.name), file, stored, zones, lookup, Findings()),
        settings=replace(setup.settings, matrix=name),
        fixed_cost=setup.fixed_cost,
    )


def _with_what_aequilibrae_skips(
    loaded: StoredMatrix, in_file: StoredMatrix, lookup: str
) -> StoredMatrix:
    """Return a loaded matrix with its file's other lookups, and with NaN in the unedited cells that
    the file marks as missing. AequilibraE reads neither."""
    if not np.array_equal(in_file.lookups.get(lookup, []), loaded.lookups[lookup]):
        return loaded
    cores = dict(loaded.cores)
    for core in cores.keys() & in_file.missing_value.keys():
        cores[core] = with_missing_as_nan(cores[core], in_file.missing_value[core])
    return replace(in_file, cores=cores)


def _as_settings(setup: AssignmentSetup, given: list[GivenClass]) -> dict[str, Any]:
    """Return the options with which a settings file would describe the same assignment."""
    delay = setup.delay
    settled = {"time_field": delay.time_field, "capacity_field": delay.capacity_field}
    stated = {key: to if isinstance(to, str) else float(to) for key, to in setup.stated.items()}
    preload = {"preload": DATA_FRAME} if delay.preload.any() else {}
    return settled | stated | preload | {"classes": [as_values(each.settings) for each in given]}


@stage("check")
def executed_flows(assignment: Any, model: Model, gap: float) -> Assigned | None:
    """Return the flows of a user's TrafficAssignment, so that the prior need not be assigned again.
    Return None unless it was run to `gap` and nothing that matters has changed since."""
    solver = assignment.assignment
    if solver is None or not solver.convergence_report["time"] or not solver.rgap <= gap:
        return None
    with no_warnings():
        run = installed_engine().last_run(assignment)
    on_links = model.on_links
    network = on_links.network
    if run is None or run.flows.shape != on_links.is_open.shape:
        return None
    place = np.argsort(np.lexsort((network.direction, network.link_id)))
    flows = run.flows[:, place]
    times, _ = times_and_slopes(network, total_load(on_links, flows))
    if not _has_same_costs(run, place, on_links, times):
        return None
    true_gap = _true_gap(model, flows, times, run.turn_penalties)
    most = GAP_SLACK * gap
    if not (abs(true_gap - solver.rgap) < ROUNDING if run.is_gap_exact else true_gap <= most):
        return None
    seconds = solver.convergence_report["time"][-1]
    assigned = _as_assigned(assignment, model.network.from_links(flows), gap, seconds)
    return replace(assigned, reused_from="the assignment that you ran")


def _has_same_costs(run: LastRun, place: Array, model: Model, times: Array) -> bool:
    """Return whether the run ended on the congested `times` and the tolls that the model gives now.
    `place` has the index in the run's arrays of each arc of the model."""
    pairs = [(run.times, times, model.is_open.any(axis=0))]
    for then, users, is_open in zip(run.fixed_costs, model.classes, model.is_open, strict=False):
        pairs.append((then, users.fixed_cost, is_open))
    return all(
        np.allclose(np.asarray(then)[place][is_open], now[is_open], rtol=ROUNDING, atol=0)
        for then, now, is_open in pairs
    )


def _true_gap(model: Model, flows: Array, times: Array, turn_penalties: float) -> float:
    """Return the relative gap of `flows` under the model's present trips and costs, or infinity if
    they do not begin and end where those trips do. `flows` is classes x arcs of links, and `times`
    is by arc of links."""
    network = model.network.of_links
    all_times = model.network.from_links(times)
    total_cost = turn_penalties
    least_cost = 0.0
    for users, class_flows in zip(model.classes, flows, strict=True):
        skim = skims_of(model.network, users.fixed_cost, users.through_centroids, all_times).cost
        trips = users.prior * np.isfinite(skim)
        balance = np.bincount(network.head, class_flows, network.nodes)
        balance -= np.bincount(network.tail, class_flows, network.nodes)
        balance[: len(trips)] += trips.sum(axis=1) - trips.sum(axis=0)
        if np.abs(balance).max() > ROUNDING * trips.sum():
            return np.inf
        used = class_flows > 0
        cost = times + users.fixed_cost[model.network.link_arcs]
        total_cost += users.pce * class_flows[used] @ cost[used]
        least_cost += users.pce * np.vdot(trips, np.nan_to_num(skim, posinf=0))
    return abs(1 - least_cost / total_cost) if total_cost else np.inf


def assign(
    model: Model, trips: list[Array], gap: float, max_iterations: int, name: str, progress: float
) -> Assigned:
    """Assign `trips`, a matrix for each class, with AequilibraE, which gives no turning flows. The
    progress bar stands at `progress` as this begins, and calls the trips by `name`."""
    times = []

    def on_iteration(reached: float) -> None:
        times.append(time.perf_counter())
        done = np.clip(np.log(reached + 1e-300) / np.log(gap), 0, 1)
        announce(progress + 0.15 * done, f"Assigning the {name} with AequilibraE")

    engine = installed_engine()
    given = model.on_links if engine.heeds_turns else model
    with no_warnings():
        assignment, flows = engine.assign(given, trips, gap, max_iterations, on_iteration)
    on_links = flows[:, given.network.link_arcs]
    _require_all_trips(model.network.of_links, on_links, trips)
    flows = model.network.from_links(on_links)
    return _as_assigned(assignment, flows, gap, seconds=time.perf_counter() - times[0])


def _as_assigned(assignment: Any, flows: Array, gap: float, seconds: float) -> Assigned:
    """Return `flows` with the algorithm and the convergence of the assignment that gave them."""
    return Assigned(
        traffic=Traffic.without_turns(flows),
        by=AEQUILIBRAE,
        algorithm=assignment.algorithm,
        gap=float(assignment.assignment.rgap),
        target_gap=gap,
        iterations=assignment.assignment.iter,
        seconds=seconds,
    )


def _require_all_trips(network: Network, flows: Array, trips: list[Array]) -> None:
    """Refuse flows that carry fewer trips out of a zone than the matrix has. AequilibraE drops the
    trips that it cannot load, and goes on."""
    for class_flows, demand in zip(flows, trips, strict=True):
        leaving = np.bincount(network.tail, class_flows, network.nodes)[: len(demand)]
        has_left = leaving >= demand.sum(axis=1) * (1 - 1e-6) - 1e-6
        if not has_left.all():
            zones = first_few(network.zones[~has_left])
            raise refusal(
                "trips_left_out",
                f"AequilibraE's assignment left out trips from zones {zones}. Check their "
                "connectors, or try --through-centroids.",
            )


def on_arcs(network: Network, links: pd.DataFrame, column: str) -> Array:
    """Return by arc of the network the values of COLUMN_ab and COLUMN_ba, from a table of `links`
    whose index is the link id."""
    arcs = network.of_links
    rows = links.loc[arcs.link_id]
    values = np.where(arcs.direction > 0, rows[f"{column}_ab"], rows[f"{column}_ba"])
    return network.from_links(values.astype(float))
