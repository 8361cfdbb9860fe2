"""Counts that no trip of the prior passes, and the empty zones that would explain them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..equilibrium.bushes import bush_flows, shortest_bushes
from ..equilibrium.delay_functions import FREE_FLOW_TIME
from ..equilibrium.shortest_paths import graph_of
from ..model.cells import Cells
from ..model.network import Model, Network, UserClass
from ..model.observations import Observations
from ..support.arrays import Array
from ..support.errors import Finding, first_few, plural


def uncrossed_counts(
    model: Model, cells: Cells, observed: Observations, is_crossed: Array, only_zones: bool = False
) -> Iterator[Finding]:
    """Warnings. `is_crossed` says by observation whether any cell's path enters it.

    `only_zones` is for rough flows, which miss some routes.
    """
    is_missed = (observed["count"] > observed.offset) & (observed["sign"] < 1) & ~is_crossed
    if not is_missed.any():
        return
    missed = observed.where(is_missed)
    zones = _empty_zones_behind(model, cells, missed)
    if (is_explained := zones.any(axis=1)).any():
        named = model.network.zones[zones.any(axis=0)]
        yield Finding(
            "empty_zone",
            f"The prior has no trips from, or none to, {plural('zone', len(named))} "
            f"{first_few(named)}, yet these counts have traffic there: "
            f"{first_few(missed['site'][is_explained])}. Give the prior some trips there, or let "
            "its empty cells fill with --grow-zeros.",
            ids=named,
        )
    if not (is_explained.all() or only_zones):
        yield Finding(
            "uncrossed_counts",
            "No path crosses these counts, so no matrix can fit them: "
            f"{first_few(missed['site'][~is_explained])}. Check the link times and connectors "
            "there.",
            ids=missed["site"][~is_explained],
        )


def _empty_zones_behind(model: Model, cells: Cells, missed: Observations) -> Array:
    """observations x zones: whether trips of that zone, which has none, would enter it."""
    network = model.network
    zones = np.zeros((len(missed), cells.zones), bool)
    leaving, arriving = cells.trip_ends(cells.size, len(model.classes))
    for kind, ends in ("production", leaving), ("attraction", arriving):
        for number, zone in np.argwhere(ends == 0):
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
