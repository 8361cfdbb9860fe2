"""Classes and zones that have no trips in the prior, though the counts have their traffic.

A cell that is zero stays zero, so the other cells would take up that traffic.
"""

from dataclasses import replace

import numpy as np

from ..core.arrays import Array
from ..core.cells import Cells
from ..core.errors import Findings, first_few, plural
from ..core.network import Model, Network, UserClass
from ..core.observations import Observations
from ..routes.bushes import bush_flows, shortest_bushes
from ..routes.delay_functions import FREE_FLOW_TIME
from ..routes.shortest_paths import graph_of

NOTABLE = 0.01  # of the trips
REMEDY = "let its empty cells fill with --grow-zeros, or keep them empty with --frozen."


def ask_about_empty_classes(
    model: Model, cells: Cells, observed: Observations, frozen: Array, findings: Findings
) -> None:
    """`frozen` is by class, origin and destination."""
    is_counted = (observed.fitted & (observed["count"] > 0)) @ observed.in_class
    has_cells = np.bincount(cells.user_class, cells.size, len(model.classes)) > 0
    empty = [
        label
        for number, label in enumerate(model.labels)
        if is_counted[number] and not has_cells[number] and not frozen[number].all()
    ]
    if empty:
        findings.ask(
            "empty_class",
            f"The prior has no trips of {first_few(empty)}, so the others would take up that part "
            f"of each count. Check its cores, or {REMEDY}",
            ids=empty,
        )


def ask_about_empty_zones(
    model: Model, cells: Cells, missed: Observations, frozen: Array, findings: Findings
) -> None:
    """`missed` are the observations that have traffic where the prior has none."""
    zones = _empty_zones_behind(model, cells, missed)
    zones &= ~(frozen.all(axis=(0, 1)) | frozen.all(axis=(0, 2)))
    if zones.any():
        named = model.network.zones[zones.any(axis=0)]
        explained = missed.where(zones.sum(axis=1) > 0)
        is_notable = explained["count"].max() > NOTABLE * model.estimated_trips
        (findings.ask if is_notable else findings.warn)(
            "empty_zone",
            f"The prior has no trips from, or none to, {plural('zone', len(named))} "
            f"{first_few(named)}, yet these counts have traffic there: "
            f"{first_few(explained['site'])}. Give the prior some trips there, {REMEDY}",
            ids=named,
        )


def _empty_zones_behind(model: Model, cells: Cells, missed: Observations) -> Array:
    """observations x zones: whether trips of that zone, which has none, would enter it."""
    network = model.network
    zones = np.zeros((len(missed), cells.zones), bool)
    leaving, arriving = cells.trip_ends(cells.size, len(model.classes))
    for kind, ends in ("production", leaving), ("attraction", arriving):
        for number, zone in np.argwhere((ends == 0) & ends.any(axis=1, keepdims=True)):
            users = model.classes[number]
            zones[:, zone] |= (missed["kind"] == kind) & (
                missed["site"] == f"zone {network.zones[zone]}"
            )
            if not users.background and missed.on_roads.any():
                is_used = _arcs_used(network, users, zone, is_origin=kind == "production")
                ends_turn = is_used[missed.turns].all(axis=1, where=missed.turns >= 0)
                passing = missed.on_arcs[number] @ is_used + missed.on_turns[number] @ ends_turn
                zones[:, zone] |= passing > 0
    return zones


def _arcs_used(network: Network, users: UserClass, zone: int, is_origin: bool) -> Array:
    """By arc: whether a cheapest route at free flow takes it, from or to the zone."""
    order = np.arange(network.arcs) if is_origin else np.argsort(network.head, kind="stable")
    if not is_origin:
        network = replace(network, tail=network.head[order], head=network.tail[order])
    graph = graph_of(network, users.through_centroids)
    cost = (network.delay[:, FREE_FLOW_TIME] + users.fixed_cost)[order]
    bush = shortest_bushes(graph, cost, np.array([zone]))
    flows = np.empty(len(bush.arcs))
    bush_flows(graph, bush.arcs, bush.share, np.ones(len(network.zones)), flows)
    is_used = np.zeros(network.arcs, bool)
    is_used[order[bush.arcs]] = flows > 0
    return is_used
