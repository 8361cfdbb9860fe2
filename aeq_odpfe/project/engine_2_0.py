"""The engine for AequilibraE 2. `engine.py` says what each of its methods has to do."""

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
from . import Project
from .arcs import DelayInputs, ModeArcs, arcs_of_links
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
from .matrix import StoredMatrix
from .store_2_0 import Store20, rules_of_mode

FIRST_MODE = 0x100  # each class gets a letter of its own from here on


class Engine20(Engine):
    """Reads and runs the assignments of AequilibraE 2, which heeds turn restrictions itself."""

    own_store = Store20
    heeds_turns = True
    example_script = "update.py"

    def read(self, assignment: Any, findings: Findings) -> AssignmentSetup:
        from aequilibrae.context import get_active_project
        from aequilibrae.traffic import TrafficAssignment

        if not isinstance(assignment, TrafficAssignment):
            raise refusal(
                "not_an_assignment",
                f"A TrafficAssignment is needed, and not a {type(assignment).__name__}.",
            )
        network = assignment.network
        for field in {traffic.fixed_cost_field for traffic in assignment.classes} - {None}:
            Store20.check_field(field, network.links, findings)
        try:
            delay, stated = _delay_inputs(assignment)
        except ValueError as error:  # the links were edited
            raise refusal(
                "unsound_network", f"The assignment's network is not sound: {error}."
            ) from None
        classes = [_class_setup(each, network, delay.time_field) for each in assignment.classes]
        return AssignmentSetup(
            project=assignment.project or get_active_project(must_exist=False),
            is_project_named=assignment.project is not None,
            classes=classes,
            delay=delay,
            stated=stated,
        )

    def last_run(self, assignment: Any) -> LastRun | None:
        if assignment.algorithm == "all-or-nothing":
            return None
        order = _order(assignment.network)
        flows = _flows_of(assignment)
        if flows.shape[1] != len(order):
            return None
        classes = zip(assignment.classes, assignment.class_results.values(), strict=False)
        penalties = sum(traffic.pce * results.total_turn_penalty for traffic, results in classes)
        times = assignment.congested_time[order]
        return LastRun(flows[:, order], times, turn_penalties=penalties, is_gap_exact=True)

    def assign(
        self, model: Model, trips: list[Array], gap: float, max_iterations: int, on_gap: OnGap
    ) -> tuple[Any, Array]:
        from aequilibrae.traffic import TrafficAssignment

        class Watched(TrafficAssignment):
            """Reports its gaps to us. The solver to listen to is made only within `execute`."""

            def __setattr__(self, name: str, value: Any) -> None:
                if name == "assignment" and value is not None:
                    value.signal = GapSignal(value, on_gap)
                super().__setattr__(name, value)

        table = link_table(model)
        network = _network(table, model)
        arcs = table.arcs_of(network.link_ids, network.directions)
        vdf = _delay_function(model.network, arcs)
        assignment = Watched(
            network=network,
            classes=[_traffic_class(table, model, *numbered) for numbered in enumerate(trips)],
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
        flows[:, arcs] = _flows_of(assignment)
        return assignment, flows

    @contextmanager
    def saving_into(self, project: Project) -> Iterator[None]:
        # An open project refuses a results database that it has not made itself.
        _ = project.results
        yield

    def create_example(self, folder: Path, name: str) -> None:
        from aequilibrae.examples import create_example

        create_example(folder, name).close()
        for backup in folder.glob(".aequilibrae-backup-*"):  # it upgrades what it unpacks
            shutil.rmtree(backup)


def _order(network: Any) -> Array:
    """Return the indices that sort AequilibraE's arrays by link id, with BA before AB."""
    return np.lexsort((network.directions, network.link_ids))


def _delay_inputs(assignment: Any) -> tuple[DelayInputs, dict[str, Any]]:
    """Return the assignment's delay function with its inputs by arc, and the options that would
    state that function in a settings file."""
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
    if assignment.vdf is None or assignment.algorithm == "all-or-nothing":
        name, sources = "bpr", NO_DELAY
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
    """Wrap a user's own VDF as a function from loads to times by arc. The VDF still gets its arrays
    in AequilibraE's order, which it may rely on."""
    back = np.argsort(order)

    def times_at(load: Array) -> Array:
        times = np.zeros(len(load))
        vdf.apply_vdf(congested_time=times, link_flows=load[back], cores=1, **inputs)
        return times[order]

    return times_at


def _preload(assignment: Any) -> Array:
    """Return the assignment's preload in PCE, by arc in AequilibraE's order."""
    network = assignment.network
    preload = assignment.preload
    if isinstance(preload, pd.DataFrame):
        arcs = pd.MultiIndex.from_arrays([network.link_ids.astype(int), network.directions])
        by_arc = preload.set_index(["link_id", "direction"])["preload"]
        return by_arc.reindex(arcs).fillna(0).to_numpy(float)
    return np.zeros(len(network.link_ids)) if preload is None else np.array(preload, float)


def _class_setup(traffic: Any, network: Any, time_field: str) -> ClassSetup:
    """Return how one of the user's TrafficClass objects is set up."""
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
    return ClassSetup(
        arcs=_arcs_of(traffic, network, zones),
        settings=settings,
        matrix=StoredMatrix(len(zones), cores=cores, lookups={traffic.demand.index_name: zones}),
        file=None,
    )


def _arcs_of(traffic: Any, network: Any, zones: Array) -> ModeArcs:
    """Return the arcs, numeric link fields and turn restrictions that a traffic class meets."""
    links = network.links
    needed = traffic.cost, traffic.fixed_cost_field
    fields = {
        name: pair
        for name in network.fields
        if (pair := Store20.columns_of(name, links.columns))
        if name in needed or is_numeric_dtype(links[pair[0]])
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


def _flows_of(assignment: Any) -> Array:
    """Return the vehicles of an executed assignment, as cores x arcs in AequilibraE's order."""
    return np.vstack([results.link_loads.T for results in assignment.class_results.values()])


def _mode(number: int) -> str:
    """Return a mode letter for the class of this number alone, so that it can have its own
    links."""
    return chr(FIRST_MODE + number)


def _network(table: LinkTable, model: Model) -> Any:
    """Return an AequilibraE Network in which each class has its own mode, costs and turn rules."""
    from aequilibrae.routing import Network

    time = model.network.delay[:, FREE_FLOW_TIME]
    modes = list(map(_mode, range(len(model.classes))))
    table.links["modes"] = ""
    by_class = []
    for number, (users, mode) in enumerate(zip(model.classes, modes, strict=True)):
        table.links["modes"] += np.where(table.is_open[number], mode, "")
        table.set_field(f"cost{number}", time + np.nan_to_num(users.fixed_cost, posinf=0))
        if len(users.turn_rules):
            by_class.append(table.turn_restrictions(users.turn_rules, number).assign(modes=mode))
    turns = pd.concat(by_class, ignore_index=True) if by_class else None
    return Network(table.links, modes=modes, centroids=table.zones, turn_restrictions=turns)


def _traffic_class(table: LinkTable, model: Model, number: int, trips: Array) -> Any:
    """Return a TrafficClass that assigns `trips` as the model's class of this `number`."""
    from aequilibrae.matrix import AequilibraeMatrix
    from aequilibrae.traffic import TrafficClass

    users = model.classes[number]
    demand = AequilibraeMatrix(index=table.zones)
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
    """Return the network's delay function as an AequilibraE VDF. `arcs` lists our arcs in
    AequilibraE's order."""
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
    """Keep this thread's assignment out of the log of the user's project. We report what
    matters."""
    logger = logging.getLogger("aequilibrae.traffic.linear_approximation")
    ours = threading.get_ident()

    def is_of_another(record: logging.LogRecord) -> bool:
        return threading.get_ident() != ours

    logger.addFilter(is_of_another)
    try:
        yield
    finally:
        logger.removeFilter(is_of_another)
