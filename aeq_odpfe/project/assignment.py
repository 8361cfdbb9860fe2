"""The closing check: AequilibraE's own assignment, on graphs and matrices of our own."""

import time
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from ..model.network import Model, Network, UserClass
from ..model.traffic import AEQUILIBRAE, Assigned, Traffic
from ..settings.options import VDF_PARAMETERS
from ..support.arrays import Array
from ..support.errors import InputError, first_few
from ..support.process_wide import no_warnings
from ..support.runtime import announce, current
from .folder import QUIET

DELAY_FIELDS = "time", "capacity", "first", "second", "third"


def assign(
    model: Model, trips: list[Array], gap: float, max_iterations: int, name: str, progress: float
) -> Assigned:
    """`trips` has a matrix for each class. `name` is theirs in the progress, which stands at
    `progress` as this begins. AequilibraE gives no turning flows."""
    with no_warnings():
        graphs = [_graph(model, users) for users in model.classes]
        assignment = _configured(model, graphs, trips, gap, max_iterations)
        solver = assignment.assignment
        solver.signal = SimpleNamespace(emit=partial(_on_signal, solver, progress, name))
        solver.logger = QUIET
        began = time.perf_counter()
        assignment.execute(log_specification=False)
        flows = _flows(model.network, assignment, trips)
    return assigned_by(assignment, flows, gap, seconds=time.perf_counter() - began)


def assigned_by(assignment: Any, flows: Array, gap: float, seconds: float) -> Assigned:
    return Assigned(
        traffic=Traffic.without_turns(flows),
        by=AEQUILIBRAE,
        algorithm=assignment.algorithm,
        gap=float(assignment.assignment.rgap),
        target_gap=gap,
        iterations=assignment.assignment.iter,
        seconds=seconds,
    )


def _on_signal(solver: Any, start: float, name: str, event: list[Any]) -> None:
    if event[0] == "update":
        done = np.clip(np.log(solver.rgap + 1e-300) / np.log(solver.rgap_target), 0, 1)
        announce(start + 0.15 * done, f"Assigning the {name} with AequilibraE")


def _graph(model: Model, users: UserClass) -> Any:
    from aequilibrae.paths import Graph

    graph = Graph(QUIET)
    graph.mode = users.mode
    graph.network = _links(model.network, users)
    graph.prepare_graph(model.network.zones)
    graph.set_graph("time")
    graph.set_blocked_centroid_flows(not users.through_centroids)
    return graph


def _links(network: Network, users: UserClass) -> pd.DataFrame:
    """Our arcs as AequilibraE's table of links, in which a closed link is a loop."""
    is_open = np.isfinite(users.fixed_cost)
    is_along = network.direction > 0
    ends = np.where(is_along[:, None], network.ends, network.ends[:, ::-1])
    arcs = pd.DataFrame(ends, columns=["a_node", "b_node"], index=network.link_id)
    arcs = arcs.assign(direction=network.direction, open=is_open)
    how = {"a_node": "first", "b_node": "first", "direction": "sum", "open": "any"}
    links = arcs.groupby(level=0).agg(how)
    links["b_node"] = links["b_node"].where(links.pop("open"), links["a_node"])

    costs = pd.DataFrame(network.delay, columns=DELAY_FIELDS, index=network.link_id)
    costs["toll"] = np.where(is_open, users.fixed_cost, 1e12)  # for links closed one way only
    links = links.join(costs[is_along].add_suffix("_ab")).join(costs[~is_along].add_suffix("_ba"))
    return links.fillna(1.0).reset_index(names="link_id")


def _configured(
    model: Model, graphs: list[Any], trips: list[Array], gap: float, iterations: int
) -> Any:
    from aequilibrae.matrix import AequilibraeMatrix
    from aequilibrae.paths import TrafficAssignment, TrafficClass

    network = model.network
    assignment = TrafficAssignment()
    for users, graph, demand in zip(model.classes, graphs, trips, strict=True):
        matrix = AequilibraeMatrix()
        matrix.create_empty(zones=len(network.zones), matrix_names=["trips"], memory_only=True)
        matrix.index[:] = network.zones
        matrix.matrices[:, :, 0] = demand
        matrix.computational_view(["trips"])
        traffic = TrafficClass(users.core, graph, matrix)
        traffic.set_pce(float(users.pce))
        traffic.set_fixed_cost("toll")
        assignment.add_class(traffic)
    assignment.set_vdf(network.vdf)
    assignment.set_vdf_parameters(
        dict(zip(VDF_PARAMETERS[network.vdf], DELAY_FIELDS[2:], strict=False))
    )
    assignment.set_capacity_field("capacity")
    assignment.set_time_field("time")
    assignment.set_cores(current().threads)
    assignment.max_iter = iterations
    assignment.rgap_target = gap
    if network.preload.any():
        keyed = {"link_id": network.link_id, "direction": network.direction}
        assignment.add_preload(pd.DataFrame({**keyed, "preload": network.preload}))
    # With a preload, AequilibraE 1.7's Frank-Wolfe methods miss the equilibrium.
    assignment.set_algorithm("msa" if network.preload.any() else "bfw")
    return assignment


def _flows(network: Network, assignment: Any, trips: list[Array]) -> Array:
    """AequilibraE drops what it cannot load without a word, so we check that all trips left."""
    flows = np.zeros((len(trips), network.arcs))
    for row, users, demand in zip(flows, assignment.classes, trips, strict=True):
        row[:] = on_arcs(network, users.results.get_load_results(), "trips")
        leaving = np.bincount(network.tail, row, network.nodes)[: len(demand)]
        has_left = leaving >= demand.sum(axis=1) * (1 - 1e-6) - 1e-6
        if not has_left.all():
            zones = first_few(network.zones[~has_left])
            raise InputError(
                f"AequilibraE's assignment left out trips from zones {zones}. Check their "
                "connectors, or try --through-centroids."
            )
    return flows


def on_arcs(network: Network, links: pd.DataFrame, column: str) -> Array:
    """From the _ab and _ba columns of a table whose index is the link id."""
    rows = links.loc[network.link_id]
    return np.where(network.direction > 0, rows[f"{column}_ab"], rows[f"{column}_ba"]).astype(float)
