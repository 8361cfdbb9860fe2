"""Turning counts: from one link to another, at a node or across a junction of several nodes."""

import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.errors import first_few
from ..core.network import BOTH, Model
from ..core.options import Settings
from ..project.links import read_link_field
from .directions import MOVEMENTS
from .entries import Entry, Measurement, Sum, filled_measurements
from .junction_legs import Crossings, Junctions, NoSuchLeg, Route
from .link_counts import ArcFinder
from .placing import has_coordinates, lon_lat_of, road_map_of
from .road_map import UNPLACED
from .table import Table, offer_of_values
from .values import header_key

NO_LEG = "a zero for a leg that the junction lacks"
BANNED = "a turn that is banned"


def turn_counts(table: Table, model: Model, settings: Settings) -> Iterator[Entry]:
    if has_coordinates(table) and "movement" in table and "via_node" not in table:
        _place_junctions(table, model, settings)
    table.require(
        ["from_link", "to_link", "count"],
        ["from_node", "via_node", "to_node", "count"],
        ["node", "movement", "count"],
        ["via_node", "movement", "count"],
        ["lon", "lat", "movement", "count"],
    )
    finder = ArcFinder(table, model)
    crossings = Crossings(model.network, _metres_of(model, settings))
    movements = table.words("movement")
    by_compass = []
    for measured in filled_measurements(table, model, settings):
        if links := finder.ids(measured, "from_link", "to_link"):
            arcs_in = finder.of_link(measured, links[0], BOTH)
            arcs_out = finder.of_link(measured, links[1], BOTH)
            site = f"link {links[0]} to {links[1]}"
        elif nodes := finder.ids(measured, "from_node", "via_node", "to_node"):
            arcs_in = finder.of_nodes(measured, nodes[0], nodes[1])
            arcs_out = finder.of_nodes(measured, nodes[1], nodes[2])
            site = "nodes " + "-".join(map(str, nodes))
        elif movements[measured.row]:
            by_compass.append(measured)
            continue
        else:
            finder.refuse(
                measured,
                "site_needed",
                "no turn is named. Give from_link and to_link, or three nodes.",
            )
            continue
        if arcs_in and arcs_out:
            yield from _turn(finder, crossings, measured, site, arcs_in, arcs_out)
    if by_compass:
        yield from _compass_turns(finder, crossings, by_compass)


def _place_junctions(table: Table, model: Model, settings: Settings) -> None:
    """Give the rows that name no node the one at their point."""
    needs_node = table.is_blank("node") & table.is_blank("from_link")
    lon_lat = lon_lat_of(table, settings, among=needs_node, is_needed=True)
    rows = np.flatnonzero(~np.isnan(lon_lat).any(axis=1))
    points, point = np.unique(lon_lat[rows], axis=0, return_inverse=True)
    nodes: list[Any] = table.words("node")
    if len(rows):
        nearest = Junctions(road_map_of(model)).nearest(points, settings.search_radius)
        for row, number in zip(rows.tolist(), point, strict=True):
            nodes[row] = nearest[number]
    table.fill("node", nodes)
    unplaced = [int(row) for row in rows if nodes[row] is None]
    for row in unplaced:
        table.warn(
            row,
            "not_placed",
            "no one junction lies clearly at this point, so it is left out. Give its node, or a "
            "wider --search-radius.",
        )
    table.drop(unplaced, UNPLACED)


def _metres_of(model: Model, settings: Settings) -> Array:
    """The length of each arc, which is zero if it is not known in metres."""
    if model.source.folder:
        distance = read_link_field(model.source.folder, "distance", "--turns")[0]
        return distance.reindex(model.network.link_id).to_numpy(float)
    return model.network.length * (settings.distance_field == "distance")


def _turn(
    finder: ArcFinder,
    crossings: Crossings,
    measured: Measurement,
    site: str,
    arcs_in: list[int],
    arcs_out: list[int],
) -> Iterator[Entry]:
    """Nothing, unless the arcs meet at just one junction."""
    if via := finder.ids(measured, "via_node"):
        arcs_in = [arc for arc in arcs_in if finder.to_node[arc] == via[0]]
    routes = [
        route
        for arc_in in arcs_in
        for arc_out in arcs_out
        for route in crossings.routes(arc_in, arc_out)
    ]
    # Two-way links may be joined at their far ends too. The fewest links are the junction.
    fewest = min(map(len, routes), default=0)
    ends = {(route[0], route[-1]) for route in routes if len(route) == fewest}
    routes = [route for route in routes if (route[0], route[-1]) in ends]
    junctions = {(finder.to_node[route[0]], finder.from_node[route[-1]]) for route in routes}
    if not junctions:
        finder.refuse(
            measured,
            "links_not_adjacent",
            f"the turn from {site} joins links that are not adjacent that way, nor joined by "
            "the short links of one junction. Check the ids.",
        )
    elif len(junctions) > 1:
        finder.refuse(
            measured,
            "via_node_needed",
            "these links meet at both ends. Say at which with via_node.",
        )
    elif fault := _other_nodes(finder, measured, routes[0]):
        finder.refuse(
            measured,
            "link_contradicts_nodes",
            f"the turn from {site} {fault}. Correct the links or the nodes.",
        )
    else:
        entry_node, _ = junctions.pop()
        if inner := [arc for route in routes for arc in route[1:-1]]:
            site += f" by {first_few(dict.fromkeys(finder.network.link_id[inner]))}"
        yield from _entry(finder, measured, site, routes, entry_node)


def _other_nodes(finder: ArcFinder, measured: Measurement, route: Route) -> str:
    """How the row's nodes contradict its links, or blank."""
    ends = {"from_node": finder.from_node[route[0]], "to_node": finder.to_node[route[-1]]}
    for column, node in ends.items():
        if finder.ids(measured, column) not in ([], [node]):
            return f"has the {column} {node}, and not {finder.ids(measured, column)[0]}"
    return ""


def _entry(
    finder: ArcFinder, measured: Measurement, site: str, routes: list[Route], node: int
) -> Iterator[Entry]:
    """Nothing, if all its routes are banned to the classes that it counts."""
    bans = {route: _bans_on(route, finder.model, measured) for route in routes}
    if lawful := [route for route in routes if not bans[route]]:
        yield Entry(
            measured=measured,
            kind="turn",
            site=site,
            sums=Sum.TURNS,
            terms=lawful,
            default_station=f"node {node}",
        )
        return
    if measured.count > 0:
        finder.table.warn(
            measured.row,
            "banned_turn",
            f"this turn is banned by {first_few(dict.fromkeys(chain(*bans.values())))}, so its "
            "count is left out. If drivers do make it, lift the ban.",
        )
    finder.table.reasons |= dict.fromkeys(finder.table.source_rows(measured.row), BANNED)


def _bans_on(route: Route, model: Model, measured: Measurement) -> list[str]:
    """None, if any class that is counted may take it."""
    if not any(len(users.turn_rules) for users in model.classes):
        return []
    nodes = model.network.nodes_of(np.c_[route[:-1], route[1:]])
    bans = []
    for number in np.flatnonzero(measured.weights):
        rules = model.classes[number].turn_rules
        rows = rules.row_of(nodes)[np.isinf(rules.penalties(nodes))]
        if not len(rows):
            return []
        bans += [f"restriction {name}" for name in rules.named(rows[rows >= 0])]
        bans += ["the rule against U-turns"] * bool((rows < 0).any())
    return bans


def _compass_turns(
    finder: ArcFinder, crossings: Crossings, rows: list[Measurement]
) -> Iterator[Entry]:
    """NBL is the traffic that arrives going north and turns left."""
    table = finder.table
    junctions = Junctions(road_map_of(finder.model))
    words = table.words("movement")
    node_words = table.words("node" if "node" in table else "via_node")
    at_junction = defaultdict(list)
    for measured in rows:
        word = node_words[measured.row]
        nodes = tuple(sorted(map(int, re.findall(r"\d+", word))))
        if header_key(words[measured.row]) not in MOVEMENTS:
            shown = words[measured.row][:40]
            offer = offer_of_values("movement", shown)
            table.error(
                measured.row,
                "unknown_value",
                f"movement '{shown}' is unknown. Write as NBL, or {offer}.",
            )
        elif not re.fullmatch(r"\d+([ +;]+\d+)*", word):
            table.error(
                measured.row, "bad_node_id", f"node '{word[:40]}' is no id. Write 12, or 12+13+14."
            )
        elif unknown := [node for node in nodes if node not in junctions]:
            table.error(
                measured.row,
                "unknown_node",
                f"node {unknown[0]} is on no road of the mode. Check the id.",
            )
        else:
            at_junction[nodes].append(measured)

    for named, members in at_junction.items():
        within = junctions.around(named[0]) if len(named) == 1 else set(named)
        movements = [MOVEMENTS[header_key(words[measured.row])] for measured in members]
        pairs = list(zip(members, movements, strict=True))
        headings = {movement.heading for measured, movement in pairs if measured.count > 0}
        for measured, movement in pairs:
            name = words[measured.row].upper()
            try:
                legs = junctions.legs_of(within, movement, headings)
                arc_in, arc_out = (
                    finder.network.arc_of[leg.link_id, leg.direction] for leg in legs
                )
                if not (routes := crossings.routes(arc_in, arc_out, within)):
                    raise NoSuchLeg("the junction has no way from that entry to that exit")
            except NoSuchLeg as reason:
                if measured.count > 0:  # a T-junction has zeros for its missing leg
                    table.warn(
                        measured.row,
                        "no_such_leg",
                        f"{name} is left out, as {reason}. If the junction has several nodes, "
                        "list them as 12+13; or give from_link and to_link.",
                    )
                table.reasons |= dict.fromkeys(
                    table.source_rows(measured.row), UNPLACED if measured.count else NO_LEG
                )
                continue
            site = f"node {named[0]} {name}, link {legs[0].link_id} to {legs[1].link_id}"
            yield from _entry(finder, measured, site, routes, min(within))
