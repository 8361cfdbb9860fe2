"""Turning counts."""

from collections.abc import Iterator

from ..model import Model
from ..settings.options import Settings
from ..tables.table import Table
from .entries import Entry, Measurement, Sum, filled_measurements
from .links import BOTH, ArcFinder


def turn_counts(table: Table, model: Model, settings: Settings) -> Iterator[Entry]:
    table.require(["from_link", "to_link", "count"], ["from_node", "via_node", "to_node", "count"])
    finder = ArcFinder(table, model)
    for measured in filled_measurements(table, model, settings):
        if links := finder.ids(measured, "from_link", "to_link"):
            arcs_in = finder.of_link(measured, links[0], BOTH)
            arcs_out = finder.of_link(measured, links[1], BOTH)
            site = f"link {links[0]} to {links[1]}"
        elif nodes := finder.ids(measured, "from_node", "via_node", "to_node"):
            arcs_in = finder.of_nodes(measured, nodes[0], nodes[1])
            arcs_out = finder.of_nodes(measured, nodes[1], nodes[2])
            site = "nodes " + "-".join(map(str, nodes))
        else:
            finder.refuse(measured, "no turn is named. Give from_link and to_link, or three nodes.")
            continue
        if arcs_in and arcs_out:
            yield from _turn(finder, measured, site, arcs_in, arcs_out)


def _turn(
    finder: ArcFinder, measured: Measurement, site: str, arcs_in: list[int], arcs_out: list[int]
) -> Iterator[Entry]:
    """Nothing, unless the arcs meet at just one node."""
    if via := finder.ids(measured, "via_node"):
        arcs_in = [arc for arc in arcs_in if finder.to_node[arc] == via[0]]
    pairs = [
        (arc_in, arc_out)
        for arc_in in arcs_in
        for arc_out in arcs_out
        if finder.to_node[arc_in] == finder.from_node[arc_out]
    ]
    junctions = {finder.to_node[arc_in] for arc_in, _ in pairs}
    if not junctions:
        finder.refuse(
            measured,
            f"the turn from {site} joins links that are not adjacent that way. Check the ids.",
        )
    elif len(junctions) > 1:
        finder.refuse(measured, "these links meet at both ends. Say at which with via_node.")
    else:
        yield Entry(
            measured=measured,
            kind="turn",
            site=site,
            sums=Sum.TURNS,
            terms=[arc_in * finder.network.arcs + arc_out for arc_in, arc_out in pairs],
            default_station=f"node {junctions.pop()}",
        )
