"""The engine for AequilibraE 1.7. `engine.py` says what each of its methods has to do."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.errors import Finding, Findings, refusal
from ..core.network import Model
from ..core.options import VDF_PARAMETERS, ClassSettings
from ..core.runtime import current
from ..routes.shortest_paths import graph_of
from . import Project
from .arcs import DelayInputs, ModeArcs
from .engine import (
    NO_DELAY,
    PARAMETER_FIELDS,
    AssignmentSetup,
    ClassSetup,
    Engine,
    GapSignal,
    LastRun,
    LinkTable,
    OnGap,
    link_table,
)
from .matrix import NEW_LOOKUP, StoredMatrix
from .store_1_7 import Store17, merged_ends

# What a TrafficAssignment must have, and the call that sets each.
NEEDED = {
    "classes": "set_classes",
    "vdf_parameters": "set_vdf and set_vdf_parameters",
    "capacity_field": "set_capacity_field",
    "time_field": "set_time_field",
}

QUIET = logging.getLogger("aeq_odpfe.aequilibrae")  # for AequilibraE to log our runs into
QUIET.addHandler(logging.NullHandler())
QUIET.propagate = False


class Engine17(Engine):
    """Reads and runs the assignments of AequilibraE 1.7, which knows no turn restrictions."""

    own_store = Store17
    heeds_turns = False
    example_script = "update_1_7.py"

    def read(self, assignment: Any, findings: Findings) -> AssignmentSetup:
        if missing := [call for key, call in NEEDED.items() if not getattr(assignment, key, None)]:
            raise refusal(
                "not_an_assignment",
                f"A configured TrafficAssignment is needed. Call {', '.join(missing)}.",
            )
        findings.errors += _set_too_late(assignment)
        delay = DelayInputs(
            vdf=assignment.vdf.function.lower(),
            time_field=assignment.time_field,
            time=assignment.free_flow_tt,
            capacity_field=assignment.capacity_field,
            capacity=assignment.capacity,
            parameters=list(assignment.vdf_parameters),
            preload=_preload(assignment),
        )
        parameters = assignment._config.get("VDF parameters", {})
        stated = {key: parameters[key] for key in parameters if key in VDF_PARAMETERS[delay.vdf]}
        if assignment.algorithm == "all-or-nothing":
            stated = NO_DELAY
            everywhere = [np.full(len(delay.time), value) for value in stated.values()]
            delay = replace(delay, vdf="bpr", parameters=everywhere)
        return AssignmentSetup(
            project=assignment.project,
            classes=list(map(_class_setup, assignment.classes)),
            delay=delay,
            stated=stated | {"vdf": delay.vdf},
        )

    def last_run(self, assignment: Any) -> LastRun | None:
        solver = assignment.assignment
        # Results that no longer fit their graph or matrix fail to be read.
        with suppress(AttributeError, LookupError, TypeError, ValueError):
            classes = assignment.classes
            if solver.iter and all(_has_same_trips(traffic, classes) for traffic in classes):
                return LastRun(
                    flows=_flows_of(assignment),
                    times=solver.congested_time,
                    fixed_costs=[
                        each.fixed_cost for each in classes for _ in each.matrix.view_names
                    ],
                )
        return None

    def assign(
        self, model: Model, trips: list[Array], gap: float, max_iterations: int, on_gap: OnGap
    ) -> tuple[Any, Array]:
        from aequilibrae.paths import TrafficAssignment

        network = model.network
        table = link_table(model)
        assignment = TrafficAssignment()
        for number, demand in enumerate(trips):
            assignment.add_class(_traffic_class(table, model, number, demand))
        keys = assignment.classes[0].graph.graph.sort_values("__supernet_id__")
        arcs = table.arcs_of(keys["link_id"], keys["direction"])
        for traffic, users in zip(assignment.classes, model.classes, strict=True):
            traffic.fixed_cost[:] = np.nan_to_num(users.fixed_cost[arcs], posinf=0)
        assignment.set_vdf(network.vdf)
        parameters = zip(VDF_PARAMETERS[network.vdf], PARAMETER_FIELDS, strict=False)
        assignment.set_vdf_parameters(dict(parameters))
        assignment.set_capacity_field("capacity")
        assignment.set_time_field("time")
        assignment.set_cores(current().threads)
        assignment.max_iter = max_iterations
        assignment.rgap_target = gap
        if network.preload.any():
            preload = keys[["link_id", "direction"]].assign(preload=network.preload[arcs])
            assignment.add_preload(pd.DataFrame(preload))
        # With a preload, its Frank-Wolfe methods miss the equilibrium.
        assignment.set_algorithm("msa" if network.preload.any() else "bfw")

        solver = assignment.assignment
        solver.signal = GapSignal(solver, on_gap)
        solver.logger = QUIET
        assignment.execute(log_specification=False)
        flows = np.zeros((len(trips), network.arcs))
        flows[:, arcs] = _flows_of(assignment)
        return assignment, flows

    @contextmanager
    def saving_into(self, project: Project) -> Iterator[None]:
        try:
            yield
        finally:
            project.matrices.reload()
            project.results.reload()

    def create_example(self, folder: Path, name: str) -> None:
        from aequilibrae.utils.create_example import create_example

        project = create_example(folder, name)
        try:
            project.upgrade()  # or else AequilibraE 2 could not upgrade it
        finally:
            project.close()


def _set_too_late(assignment: Any) -> Iterator[Finding]:
    """Yield a refusal if the assignment changed after `set_algorithm`, which hands the solver what
    is set at that moment and nothing later."""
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
        yield Finding(
            "set_too_late",
            f"The assignment's {' and '.join(late)} changed after set_algorithm, so its execute() "
            "would use the earlier ones. Call set_algorithm again.",
            ids=late,
        )


def _preload(assignment: Any) -> Array:
    """Return by arc the sum of the assignment's preloads, in PCE."""
    if assignment.preloads is None:
        return np.zeros(len(assignment.capacity))
    return assignment.preloads.drop(columns=["link_id", "direction"]).sum(axis=1).to_numpy()


def _class_setup(traffic: Any) -> ClassSetup:
    """Return how one of the user's TrafficClass objects is set up."""
    settings = ClassSettings(
        name=traffic._id,
        core=tuple(traffic.matrix.view_names),
        mode=traffic.mode,
        pce=float(traffic.pce),
        vot=traffic.vot,
        fixed_cost=traffic.fixed_cost_field or None,
        fixed_cost_multiplier=traffic.fc_multiplier,
        through_centroids=not traffic.graph.block_centroid_flows,
    )
    file = traffic.matrix.file_path
    return ClassSetup(
        arcs=_arcs_of(traffic.graph),
        settings=settings,
        matrix=_matrix_of(traffic.matrix),
        file=Path(file).absolute() if file else None,
        fixed_cost=None if settings.fixed_cost else np.array(traffic.fixed_cost, float),
    )


def _arcs_of(graph: Any) -> ModeArcs:
    """Return the arcs of an AequilibraE Graph, with its nodes' ids in place of their indices."""
    frame = graph.graph.sort_values("__supernet_id__", ignore_index=True)
    frame = frame.loc[:, ~frame.columns.duplicated()]  # from x beside x_ab and x_ba
    link_id = frame["link_id"].to_numpy(np.int64)
    ends = graph.all_nodes[frame[["a_node", "b_node"]]].astype(np.int64)
    zones = np.array(graph.centroids, np.int64)
    return ModeArcs(
        link_id=link_id,
        direction=frame["direction"].to_numpy(np.int64),
        ends=ends,
        routed_ends=merged_ends(link_id, ends, zones),
        zones=zones,
        fields=frame.loc[:, ~frame.columns.str.startswith("__")],
    )


def _matrix_of(matrix: Any) -> StoredMatrix:
    """Return the cores of an AequilibraeMatrix. The assigned cores are taken from its computational
    view, where the user may have edited them."""
    zones = np.array(matrix.index, np.int64)
    view = np.asarray(matrix.matrix_view).reshape(len(zones), len(zones), len(matrix.view_names))
    others = [core for core in matrix.names if core not in matrix.view_names]
    cores = {core: np.array(matrix.get_matrix(core), float) for core in others}
    cores |= {core: view[:, :, number] for number, core in enumerate(matrix.view_names)}
    lookup = getattr(matrix, "current_index", None) or NEW_LOOKUP
    return StoredMatrix(size=len(zones), cores=cores, lookups={lookup: zones})


def _flows_of(assignment: Any) -> Array:
    """Return the vehicles of an executed assignment, as cores x arcs."""
    flows = []
    for traffic in assignment.classes:
        keys = traffic.graph.graph.sort_values("__supernet_id__")
        rows = traffic.results.get_load_results().loc[keys["link_id"]]
        for core in traffic.matrix.view_names:
            flows.append(np.where(keys["direction"] > 0, rows[f"{core}_ab"], rows[f"{core}_ba"]))
    return np.array(flows, float)


def _has_same_trips(traffic: Any, classes: list[Any]) -> bool:
    """Return whether a class's last all-or-nothing loading comes out the same with its present
    matrix and graph, which shows that neither has been edited since."""
    from aequilibrae.paths import AssignmentResults, allOrNothing

    # Classes that share a graph leave the last one's costs in it.
    graph = copy(traffic.graph)
    last_user = [each for each in classes if each.graph is traffic.graph][-1]
    other_tolls = traffic.fixed_cost - last_user.fixed_cost
    size = len(graph.compact_cost)
    by_series = np.bincount(traffic.results.crosswalk, other_tolls, size)[:size]
    graph.compact_cost = graph.compact_cost + by_series

    again = AssignmentResults()
    again.prepare(graph, traffic.matrix)
    allOrNothing(traffic._id, traffic.matrix, graph, again).execute()
    last = traffic._aon_results.link_loads
    return bool(np.allclose(again.link_loads * traffic.pce, last, rtol=1e-11, atol=1e-9))


def _traffic_class(table: LinkTable, model: Model, number: int, demand: Array) -> Any:
    """Return a TrafficClass, with a graph and a matrix of its own, for the model's class of this
    `number`."""
    from aequilibrae.matrix import AequilibraeMatrix
    from aequilibrae.paths import Graph, TrafficClass

    users = model.classes[number]
    links = table.links
    # All classes need the same links, so a closed one becomes a loop.
    links = links.assign(b_node=links["b_node"].where(table.is_open[number], links["a_node"]))
    # It fails on zones that have no link and the highest ids. They have no trips to assign.
    zones = table.zones[table.zones <= links[["a_node", "b_node"]].max(axis=None)]
    graph = Graph(QUIET)
    graph.mode = users.mode
    graph.network = links
    with _quietly():
        graph.prepare_graph(zones)
    graph.set_graph("time")
    graph.set_blocked_centroid_flows(bool(graph_of(model.network, users.through_centroids).blocked))

    matrix = AequilibraeMatrix()
    matrix.create_empty(zones=len(zones), matrix_names=["trips"], memory_only=True)
    matrix.index[:] = zones
    matrix.matrices[:, :, 0] = demand[: len(zones), : len(zones)]
    matrix.computational_view(["trips"])
    traffic = TrafficClass(users.core, graph, matrix)
    traffic.set_pce(float(users.pce))
    return traffic


@contextmanager
def _quietly() -> Iterator[None]:
    """Silence the warnings of cut-off centroids while a graph is built. We report those that
    matter."""
    logger = logging.getLogger("aequilibrae")
    handler = logging.NullHandler()
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
