"""The closing check: AequilibraE's own assignment, on links and matrices of our own."""

import time

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.errors import first_few, refusal
from ..core.network import Model, Network
from ..core.runtime import announce, no_warnings
from ..core.traffic import AEQUILIBRAE, Assigned, Traffic
from .engine import Run
from .roads import roads_of
from .versions import installed_engine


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
