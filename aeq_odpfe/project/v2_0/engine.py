"""AequilibraE 2, where that is installed."""

import logging
import shutil
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...core.arrays import Array
from ...core.errors import Findings
from ...core.network import Model, Network
from ...core.options import VDF_PARAMETERS
from ...core.runtime import current
from ...routes.delay_functions import FREE_FLOW_TIME, times_and_slopes
from ..engine import Engine, Progress, Run, TheirAssignment
from ..roads import PARAMETER_FIELDS, Roads
from .store import Store20
from .their_assignment import flows_of, read_their_assignment, their_last_run

FIRST_MODE = 0x100  # each class gets a letter of its own from here on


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
