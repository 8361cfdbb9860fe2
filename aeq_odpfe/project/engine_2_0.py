"""AequilibraE 2, where that is installed.

A TrafficAssignment that the user set up with AequilibraE 2.
"""

import logging
import shutil
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype
from scipy.sparse import issparse

from ..core.arrays import Array
from ..core.errors import Findings, refusal
from ..core.network import Model, Network
from ..core.option_types import OWN_FUNCTION
from ..core.options import VDF_PARAMETERS, ClassSettings
from ..core.runtime import current
from ..routes.delay_functions import FREE_FLOW_TIME, times_and_slopes
from .engine import (
    PARAMETER_FIELDS,
    DelayInputs,
    Engine,
    ModeArcs,
    Progress,
    Roads,
    Run,
    TheirAssignment,
    TheirClass,
    arcs_of_links,
)
from .matrix import StoredMatrix
from .store_2_0 import Store20, ask_if_hidden, columns_of, rules_of_mode

FIRST_MODE = 0x100  # each class gets a letter of its own from here on


def read_their_assignment(assignment: Any, findings: Findings) -> TheirAssignment:
    from aequilibrae.context import get_active_project
    from aequilibrae.traffic import TrafficAssignment

    if not isinstance(assignment, TrafficAssignment):
        raise refusal(
            "not_an_assignment",
            f"A TrafficAssignment is needed, and not a {type(assignment).__name__}.",
        )
    network = assignment.network
    for field in {traffic.fixed_cost_field for traffic in assignment.classes} - {None}:
        ask_if_hidden(field, network.links, findings)
    try:
        delay, stated = _delay_inputs(assignment)
    except ValueError as error:  # the links were edited
        raise refusal(
            "unsound_network", f"The assignment's network is not sound: {error}."
        ) from None
    active = get_active_project(must_exist=False)
    return TheirAssignment(
        project=assignment.project or active,
        is_project_named=assignment.project is not None,
        classes=[
            _their_class(traffic, network, delay.time_field) for traffic in assignment.classes
        ],
        delay=delay,
        stated=stated,
    )


def _order(network: Any) -> Array:
    """The place of each arc in AequilibraE's arrays."""
    return np.lexsort((network.directions, network.link_ids))


def _delay_inputs(assignment: Any) -> tuple[DelayInputs, dict[str, Any]]:
    from aequilibrae.traffic.vdf import builtin_vdfs

    network = assignment.network
    order = _order(network)

    def values(source: str | float) -> Array:
        if isinstance(source, str):
            return np.array(network.field_values(source))
        return np.full(len(order), float(source))

    time_field, capacity_field = assignment.time_field, assignment.capacity_field
    sources = dict(assignment._vdf_sources)
    if assignment.vdf is None:
        time_field = capacity_field = assignment.classes[0].cost
    if assignment.vdf is None or assignment.algorithm == "all-or-nothing":  # BPR without its alpha
        name, sources = "bpr", {"alpha": 0.0, "beta": 4.0}
    else:
        names = {vdf.func: name for name, vdf in builtin_vdfs().items()}
        name = names.get(assignment.vdf.func, OWN_FUNCTION)
    time, capacity = values(time_field), values(capacity_field)
    parameters = {key: values(source) for key, source in sources.items()}
    delay = DelayInputs(
        vdf=name,
        time_field=time_field,
        time=time[order],
        capacity_field=capacity_field,
        capacity=capacity[order],
        parameters=[parameters[key][order] for key in VDF_PARAMETERS.get(name, ())],
        preload=_preload(assignment)[order],
    )
    if name != OWN_FUNCTION:
        return delay, sources | {"vdf": name}
    own = _own_delay(assignment.vdf, order, fftime=time, capacity=capacity, **parameters)
    return replace(delay, vdf=assignment.vdf.name, own_delay=own), {"vdf": OWN_FUNCTION}


def _own_delay(vdf: Any, order: Array, **inputs: Array) -> Callable[[Array], Array]:
    """The function gets its arrays in AequilibraE's order, which it may rely on."""
    back = np.argsort(order)

    def times_at(load: Array) -> Array:
        times = np.zeros(len(load))
        vdf.apply_vdf(congested_time=times, link_flows=load[back], cores=1, **inputs)
        return times[order]

    return times_at


def _preload(assignment: Any) -> Array:
    network = assignment.network
    preload = assignment.preload
    if isinstance(preload, pd.DataFrame):
        arcs = pd.MultiIndex.from_arrays([network.link_ids.astype(int), network.directions])
        by_arc = preload.set_index(["link_id", "direction"])["preload"]
        return by_arc.reindex(arcs).fillna(0).to_numpy(float)
    return np.zeros(len(network.link_ids)) if preload is None else np.array(preload, float)


def _their_class(traffic: Any, network: Any, time_field: str) -> TheirClass:
    zones = np.array(traffic.demand.index, np.int64)
    cores = {core: own.toarray() if issparse(own) else own for core, own in traffic.demand.items()}
    settings = ClassSettings(
        name=traffic.name,
        core=tuple(cores),
        mode=traffic.mode,
        pce=float(traffic.pce),
        cost_field=None if traffic.cost == time_field else traffic.cost,
        vot=float(traffic.vot),
        fixed_cost=traffic.fixed_cost_field,
        fixed_cost_multiplier=float(traffic.fixed_cost_multiplier),
        through_centroids=not traffic.graph_options["block_centroid_flows"],
    )
    return TheirClass(
        arcs=_arcs_of(traffic, network, zones),
        settings=settings,
        matrix=StoredMatrix(len(zones), cores=cores, lookups={traffic.demand.index_name: zones}),
        file=None,
    )


def _arcs_of(traffic: Any, network: Any, zones: Array) -> ModeArcs:
    links = network.links
    columns = {name: pair for name in network.fields if (pair := columns_of(name, links.columns))}
    fields = {
        name: pair
        for name, pair in columns.items()
        if name in (traffic.cost, traffic.fixed_cost_field) or is_numeric_dtype(links[pair[0]])
    }
    arcs = arcs_of_links(links, network.mode_mask(traffic.mode), zones, fields)
    if len(arcs.link_id) != len(network.link_ids):
        raise refusal(
            "unsound_network",
            "The links or their directions have changed since the assignment's network was built. "
            "Build it again from the changed links.",
        )
    allows_u_turns = traffic.graph_options.get("allow_uturns", network.allow_uturns)
    rules = rules_of_mode(network.turn_restrictions, traffic.mode, allows_u_turns)
    return replace(arcs, turn_rules=rules)


def flows_of(assignment: Any) -> Array:
    """Vehicles by core, and by arc in AequilibraE's order."""
    return np.vstack([results.link_loads.T for results in assignment.class_results.values()])


def their_last_run(assignment: Any) -> Run | None:
    solver = assignment.assignment
    if (
        solver is None
        or assignment.algorithm == "all-or-nothing"
        or not solver.convergence_report["time"]
    ):
        return None
    order = _order(assignment.network)
    flows = flows_of(assignment)
    if flows.shape[1] != len(order):
        return None
    return Run(
        flows=flows[:, order],
        algorithm=assignment.algorithm,
        gap=float(solver.rgap),
        iterations=solver.iter,
        seconds=solver.convergence_report["time"][-1],
        times=assignment.congested_time[order],
        turn_penalties=sum(
            traffic.pce * results.total_turn_penalty
            for traffic, results in zip(
                assignment.classes, assignment.class_results.values(), strict=False
            )
        ),
        is_gap_exact=True,
    )


class Engine20(Engine):
    own_store = Store20
    heeds_turns = True
    example_script = "update.py"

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
        from aequilibrae.traffic import TrafficAssignment

        class Watched(TrafficAssignment):
            """Its solver is made only within `execute`."""

            def __setattr__(self, name: str, value: Any) -> None:
                if name == "assignment" and value is not None:
                    value.signal = Progress(value, on_iteration)
                super().__setattr__(name, value)

        network = _network(roads, model)
        arcs = roads.arcs_of(network.link_ids, network.directions)
        vdf = _delay_function(model.network, arcs)
        assignment = Watched(
            network=network,
            classes=[_traffic_class(roads, model, number, own) for number, own in enumerate(trips)],
            time_field="time",
            capacity_field="capacity",
            vdf=vdf,
            name_mapping=dict(zip(vdf.spec, PARAMETER_FIELDS, strict=False)),
            algorithm="bfw",
            preload=model.network.preload[arcs] if model.network.preload.any() else None,
        )
        with _quietly():
            assignment.execute(
                max_iterations=max_iterations,
                rgap=gap,
                cores=current().threads,
                log_specification=False,
            )
        flows = np.zeros((len(trips), model.network.arcs))
        flows[:, arcs] = flows_of(assignment)
        solver = assignment.assignment
        return Run(flows, assignment.algorithm, gap=float(solver.rgap), iterations=solver.iter)

    @contextmanager
    def saving_into(self, project: Any) -> Iterator[None]:
        # An open project refuses a results database that it has not made itself.
        _ = project.results
        yield

    def create_example(self, folder: Path, name: str) -> None:
        from aequilibrae.examples import create_example

        create_example(folder, name).close()
        for backup in folder.glob(".aequilibrae-backup-*"):  # it upgrades what it unpacks
            shutil.rmtree(backup)


def _mode(number: int) -> str:
    return chr(FIRST_MODE + number)


def _network(roads: Roads, model: Model) -> Any:
    from aequilibrae.routing import Network

    links = roads.links.assign(modes="")
    time = model.network.delay[:, FREE_FLOW_TIME]
    for number, users in enumerate(model.classes):
        links["modes"] += np.where(roads.is_open[number], _mode(number), "")
        cost = time + np.nan_to_num(users.fixed_cost, posinf=0)
        links = links.assign(**roads.field(f"cost{number}", cost))
    modes = list(map(_mode, range(len(model.classes))))
    of_classes = [
        roads.turn_restrictions(users.turn_rules, number).assign(modes=_mode(number))
        for number, users in enumerate(model.classes)
        if len(users.turn_rules)
    ]
    turns = pd.concat(of_classes, ignore_index=True) if of_classes else None
    return Network(links, modes=modes, centroids=roads.zones, turn_restrictions=turns)


def _traffic_class(roads: Roads, model: Model, number: int, trips: Array) -> Any:
    from aequilibrae.matrix import AequilibraeMatrix
    from aequilibrae.traffic import TrafficClass

    users = model.classes[number]
    demand = AequilibraeMatrix(index=roads.zones)
    demand[f"trips{number}"] = trips
    return TrafficClass(
        mode=_mode(number),
        cost=f"cost{number}",
        demand=demand,
        pce=float(users.pce),
        graph_options={
            "block_centroid_flows": not users.through_centroids,
            "allow_uturns": users.turn_rules.allows_u_turns,
        },
    )


def _delay_function(network: Network, arcs: Array) -> Any:
    """`arcs` are ours, in AequilibraE's order."""
    from aequilibrae.traffic.vdf import VDF, builtin_vdfs

    if network.own_delay is None:
        # Without its bounds on the parameters, some of which a project of 1.7 need not keep.
        usual = builtin_vdfs()[network.vdf]
        unbounded: dict[str, Any] = {name: {} for name in VDF_PARAMETERS[network.vdf]}
        return VDF(network.vdf, usual.func, unbounded, usual.d_func)
    own_delay = network.own_delay

    def on_our_arcs(loads: Array) -> Array:
        return np.bincount(arcs, loads, network.arcs)

    def time(out: Array, loads: Array, *_: Any) -> None:
        out[:] = own_delay(on_our_arcs(loads))[arcs]

    def slope(out: Array, loads: Array, *_: Any) -> None:
        out[:] = times_and_slopes(network, on_our_arcs(loads))[1][arcs]

    return VDF("own", time, {}, slope)


@contextmanager
def _quietly() -> Iterator[None]:
    """It would write our run into the log of the user's project. We report what matters."""
    logger = logging.getLogger("aequilibrae.traffic.linear_approximation")
    ours = threading.get_ident()

    def is_of_another(record: logging.LogRecord) -> bool:
        return threading.get_ident() != ours

    logger.addFilter(is_of_another)
    try:
        yield
    finally:
        logger.removeFilter(is_of_another)
