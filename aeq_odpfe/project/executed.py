"""The flows of a TrafficAssignment that the user has run, if they are still those of its inputs.

AequilibraE does not note what changes after a run. So the flows are held against the inputs as
they are now, for about the cost of two of its iterations.
"""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np

from ..equilibrium.delay_functions import times_and_slopes, total_load
from ..equilibrium.shortest_paths import skims_of
from ..model.network import Model
from ..model.traffic import AEQUILIBRAE, Assigned, Traffic
from ..support.arrays import Array
from ..support.runtime import stage
from .assign import on_arcs

GAP_SLACK = 3.0  # AequilibraE's gap pairs new flows with old costs, so the true one can be wider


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
            and all(map(_has_same_trips, assignment.classes))
            and abs(_true_gap(model, flows, times)) <= GAP_SLACK * gap
        ):
            return Assigned(
                traffic=Traffic.without_turns(flows),
                by=AEQUILIBRAE,
                algorithm=assignment.algorithm,
                gap=float(solver.rgap),
                target_gap=gap,
                iterations=solver.iter,
                seconds=solver.convergence_report["time"][-1],
                reused_from="the assignment that you ran",
            )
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


def _has_same_trips(traffic_class: Any) -> bool:
    """Whether its last all-or-nothing loading comes out the same with today's matrix and graph."""
    from aequilibrae.paths import AssignmentResults, allOrNothing

    again = AssignmentResults()
    again.prepare(traffic_class.graph, traffic_class.matrix)
    with warnings.catch_warnings(action="ignore"):
        allOrNothing(traffic_class._id, traffic_class.matrix, traffic_class.graph, again).execute()
    last = traffic_class._aon_results.link_loads
    return bool(np.allclose(again.link_loads * traffic_class.pce, last, rtol=1e-11, atol=1e-9))


def _true_gap(model: Model, flows: Array, times: Array) -> float:
    total_cost = 0.0
    least_cost = 0.0
    for users, class_flows in zip(model.classes, flows, strict=True):
        used = class_flows > 0
        total_cost += users.pce * class_flows[used] @ (times + users.fixed_cost)[used]
        skim = skims_of(model.network, users, times).cost
        least_cost += users.pce * np.vdot(users.prior, np.nan_to_num(skim, posinf=0))
    return 1 - least_cost / total_cost
