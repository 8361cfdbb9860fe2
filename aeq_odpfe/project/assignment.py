"""The closing check: AequilibraE's own assignment, on links and matrices of our own.

The user's TrafficAssignment: its model, and its flows if it has been run.

AequilibraE does not note what changes after a run. So those flows are held against the inputs as
they are now, for about the cost of two of its iterations.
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
from .engine import Run, TheirAssignment, TheirClass, roads_of
from .folder import project_folder
from .links import has_links
from .matrices import file_holding, matrix_files, read_matrix_file
from .matrix import StoredMatrix, matrix_of
from .omx import with_missing_as_nan
from .user_classes import GivenClass, model_of, with_periods
from .versions import installed_engine

GAP_SLACK = 3.0  # where a gap pairs new flows with old costs, the true one can be wider
ROUNDING = 1e-9


def stopping_rule(assignment: Any) -> dict[str, Any]:
    """As our options. A gap of zero, which runs all iterations, leaves us our own."""
    if getattr(assignment, "algorithm", None) == "all-or-nothing":  # which stops at once
        return {}
    return {
        "gap": getattr(assignment, "rgap_target", None) or None,
        "max_iterations": getattr(assignment, "max_iter", None),
    }


def read_assignments(assignments: list[Any], settings: Settings, findings: Findings) -> Model:
    """One for each period, or else just one. It copies what it needs, and leaves them alone."""
    theirs = [installed_engine().read(assignment, findings) for assignment in assignments]
    folder = _folder_of(theirs[0])
    given = [[_given_class(each, folder) for each in of.classes] for of in theirs]
    for period, classes in zip(settings.periods, given, strict=False):
        if not np.array_equal(classes[0].arcs.zones, given[0][0].arcs.zones):
            raise refusal(
                "zones_differ",
                f"The periods '{settings.periods[0].name}' and '{period.name}' have different "
                "zones. Give all graphs and priors the same centroids, in the same order.",
            )
    all_arcs = Arcs([each.arcs for of in given for each in of], findings, settings.method)
    models = []
    for number, arcs in enumerate(all_arcs.parted(list(map(len, given)))):
        network = arcs.network(theirs[number].delay, settings.distance_field)
        settled = _as_settings(theirs[number], given[number])
        models.append(model_of(folder, arcs, network, given[number], settings, settled))
    return with_periods(models, settings, findings)


def _folder_of(theirs: TheirAssignment) -> Path | None:
    """A project that only happens to be open has to have the assignment's links."""
    if theirs.project is None:
        return None
    folder = project_folder(theirs.project)
    arcs = theirs.classes[0].arcs
    return folder if theirs.is_project_named or has_links(folder, arcs.link_id, arcs.ends) else None


def _given_class(theirs: TheirClass, folder: Path | None) -> GivenClass:
    file = theirs.file or (folder and file_holding(folder, theirs.matrix))
    stored = theirs.matrix
    (lookup,) = stored.lookups
    if file and file.suffix.lower() == ".omx" and file.is_file():
        stored = _with_what_aequilibrae_skips(stored, read_matrix_file(file, np.inf), lookup)
    files = matrix_files(folder) if folder else {}
    name = next((name for name in files if files[name] == file), IN_MEMORY)
    zones = theirs.arcs.zones
    return GivenClass(
        arcs=theirs.arcs,
        matrix=matrix_of(str(theirs.settings.name), file, stored, zones, lookup, Findings()),
        settings=replace(theirs.settings, matrix=name),
        fixed_cost=theirs.fixed_cost,
    )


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


def _as_settings(theirs: TheirAssignment, given: list[GivenClass]) -> dict[str, Any]:
    delay = theirs.delay
    settled = {"time_field": delay.time_field, "capacity_field": delay.capacity_field}
    stated = {key: of if isinstance(of, str) else float(of) for key, of in theirs.stated.items()}
    preload = {"preload": DATA_FRAME} if delay.preload.any() else {}
    return settled | stated | preload | {"classes": [as_values(each.settings) for each in given]}


@stage("check")
def executed_flows(assignment: Any, model: Model, gap: float) -> Assigned | None:
    """None unless it has been run to `gap`, and nothing that matters has changed since."""
    with no_warnings():
        run = installed_engine().last_run(assignment)
    on_links = model.on_links
    network = on_links.network
    if run is None or not run.gap <= gap or run.flows.shape != on_links.is_open.shape:
        return None
    place = np.argsort(np.lexsort((network.direction, network.link_id)))
    flows = run.flows[:, place]
    times, _ = times_and_slopes(network, total_load(on_links, flows))
    if not _has_same_costs(run, place, on_links, times):
        return None
    true_gap = _true_gap(model, flows, times, run.turn_penalties)
    most = GAP_SLACK * gap
    if not (abs(true_gap - run.gap) < ROUNDING if run.is_gap_exact else true_gap <= most):
        return None
    assigned = assigned_by(run, model.network.from_links(flows), gap, run.seconds)
    return replace(assigned, reused_from="the assignment that you ran")


def _has_same_costs(run: Run, place: Array, model: Model, times: Array) -> bool:
    """Whether it ended on these times, which are today's at its flows, and on today's tolls."""
    pairs = [(run.times, times, model.is_open.any(axis=0))]
    for then, users, is_open in zip(run.fixed_costs, model.classes, model.is_open, strict=False):
        pairs.append((then, users.fixed_cost, is_open))
    return all(
        np.allclose(np.asarray(then)[place][is_open], now[is_open], rtol=ROUNDING, atol=0)
        for then, now, is_open in pairs
    )


def _true_gap(model: Model, flows: Array, times: Array, turn_penalties: float) -> float:
    """Infinite if the flows do not begin and end where today's trips do. The arrays are by the
    arcs of links."""
    network = model.network.of_links
    all_times = model.network.from_links(times)
    total_cost = turn_penalties
    least_cost = 0.0
    for users, of_class in zip(model.classes, flows, strict=True):
        skim = skims_of(model.network, users.fixed_cost, users.through_centroids, all_times).cost
        trips = users.prior * np.isfinite(skim)
        balance = np.bincount(network.head, of_class, network.nodes)
        balance -= np.bincount(network.tail, of_class, network.nodes)
        balance[: len(trips)] += trips.sum(axis=1) - trips.sum(axis=0)
        if np.abs(balance).max() > ROUNDING * trips.sum():
            return np.inf
        used = of_class > 0
        total_cost += (
            users.pce * of_class[used] @ (times + users.fixed_cost[model.network.link_arcs])[used]
        )
        least_cost += users.pce * np.vdot(trips, np.nan_to_num(skim, posinf=0))
    return abs(1 - least_cost / total_cost) if total_cost else np.inf


def assign(
    model: Model, trips: list[Array], gap: float, max_iterations: int, name: str, progress: float
) -> Assigned:
    """`trips` has a matrix for each class. `name` is theirs in the progress, which stands at
    `progress` as this begins. AequilibraE gives no turning flows."""
    times = []

    def on_iteration(reached: float) -> None:
        times.append(time.perf_counter())
        done = np.clip(np.log(reached + 1e-300) / np.log(gap), 0, 1)
        announce(progress + 0.15 * done, f"Assigning the {name} with AequilibraE")

    engine = installed_engine()
    given = model.on_links if engine.heeds_turns else model
    with no_warnings():
        run = engine.assign(roads_of(given), given, trips, gap, max_iterations, on_iteration)
    on_links = run.flows[:, given.network.link_arcs]
    _require_all_trips(model.network.of_links, on_links, trips)
    flows = model.network.from_links(on_links)
    return assigned_by(run, flows, gap, seconds=time.perf_counter() - times[0])


def assigned_by(run: Run, flows: Array, gap: float, seconds: float) -> Assigned:
    return Assigned(
        traffic=Traffic.without_turns(flows),
        by=AEQUILIBRAE,
        algorithm=run.algorithm,
        gap=run.gap,
        target_gap=gap,
        iterations=run.iterations,
        seconds=seconds,
    )


def _require_all_trips(network: Network, flows: Array, trips: list[Array]) -> None:
    """AequilibraE drops what it cannot load, and goes on."""
    for of_class, demand in zip(flows, trips, strict=True):
        leaving = np.bincount(network.tail, of_class, network.nodes)[: len(demand)]
        has_left = leaving >= demand.sum(axis=1) * (1 - 1e-6) - 1e-6
        if not has_left.all():
            zones = first_few(network.zones[~has_left])
            raise refusal(
                "trips_left_out",
                f"AequilibraE's assignment left out trips from zones {zones}. Check their "
                "connectors, or try --through-centroids.",
            )


def on_arcs(network: Network, links: pd.DataFrame, column: str) -> Array:
    """From the _ab and _ba columns of a table whose index is the link id."""
    arcs = network.of_links
    rows = links.loc[arcs.link_id]
    values = np.where(arcs.direction > 0, rows[f"{column}_ab"], rows[f"{column}_ba"])
    return network.from_links(values.astype(float))
