"""AequilibraE 1.7, where that is installed."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...core.arrays import Array
from ...core.errors import Findings
from ...core.network import Model
from ...core.options import VDF_PARAMETERS
from ...core.runtime import current
from ...routes.shortest_paths import graph_of
from ..engine import Engine, Progress, Run, TheirAssignment
from ..roads import PARAMETER_FIELDS, Roads
from .store import Store17
from .their_assignment import flows_of, read_their_assignment, their_last_run

QUIET = logging.getLogger("aeq_odpfe.aequilibrae")
QUIET.addHandler(logging.NullHandler())
QUIET.propagate = False


class Engine17(Engine):
    own_store = Store17
    heeds_turns = False
    example_script = "update_1_7.py"

    def read(self, assignment: Any, findings: Findings) -> TheirAssignment:
        return read_their_assignment(assignment, findings)

    def last_run(self, assignment: Any) -> Run | None:
        return their_last_run(assignment)

    def assign(
        self,
        roads: Roads,
        model: Model,
        trips: list[Array],
        gap: float,
        max_iterations: int,
        on_iteration: Callable[[float], None],
    ) -> Run:
        from aequilibrae.paths import TrafficAssignment

        network = model.network
        assignment = TrafficAssignment()
        for number, demand in enumerate(trips):
            assignment.add_class(_traffic_class(roads, model, number, demand))
        keys = assignment.classes[0].graph.graph.sort_values("__supernet_id__")
        arcs = roads.arcs_of(keys["link_id"], keys["direction"])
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
        solver.signal = Progress(solver, on_iteration)
        solver.logger = QUIET
        assignment.execute(log_specification=False)
        flows = np.zeros((len(trips), network.arcs))
        flows[:, arcs] = flows_of(assignment)
        return Run(flows, assignment.algorithm, gap=float(solver.rgap), iterations=solver.iter)

    @contextmanager
    def saving_into(self, project: Any) -> Iterator[None]:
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


def _traffic_class(roads: Roads, model: Model, number: int, demand: Array) -> Any:
    from aequilibrae.matrix import AequilibraeMatrix
    from aequilibrae.paths import Graph, TrafficClass

    users = model.classes[number]
    links = roads.links
    # All classes need the same links, so a closed one becomes a loop.
    links = links.assign(b_node=links["b_node"].where(roads.is_open[number], links["a_node"]))
    # It fails on zones that have no link and the highest ids. They have no trips to assign.
    zones = roads.zones[roads.zones <= links[["a_node", "b_node"]].max(axis=None)]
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
    """Building a graph warns of centroids that are cut off. We report those that matter."""
    logger = logging.getLogger("aequilibrae")
    handler = logging.NullHandler()
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
