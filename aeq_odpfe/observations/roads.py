"""Observations of traffic: counts on links, totals over links, and turning counts."""

from collections import defaultdict

import numpy as np

from ..errors import some
from ..model import Model
from ..settings import Settings
from .entries import Entry, entries, filled
from .table import Table
from .zones import zone_entry

UNSTATED = 9.0
DIRECTIONS = {"": UNSTATED} | dict.fromkeys(["1", "+1", "ab"], 1.0)
DIRECTIONS |= dict.fromkeys(["-1", "ba"], -1.0) | dict.fromkeys(["0", "both"], 0.0)
GMNS_TYPES = {"": 0.0, "link": 0.0, "production": 1.0, "attraction": 2.0}
WAYS = {1: "AB", -1: "BA", 0: "both ways"}


class Finder:
    """From the way that a row names a link to its arcs."""

    def __init__(self, table: Table, model: Model) -> None:
        self.table, self.model, self.network = table, model, model.network
        self.is_open = np.isfinite([c.fixed_cost for c in model.classes])
        self.tail, self.head = self.network.ends.T.tolist()
        self.between = defaultdict(list)
        for arc, ends in enumerate(zip(self.tail, self.head, strict=True)):
            self.between[ends].append(arc)
        self.direction = table.choice("direction", DIRECTIONS, "1 or AB, -1 or BA, or 0 or both")
        columns = "link_id", "from_node", "via_node", "to_node", "from_link", "to_link"
        self.ids = {column: table.numbers(column, whole=True) for column in columns}

    def named(self, entry: Entry, *columns: str) -> list[int]:
        """The row's ids in these columns, if it has them all."""
        values = [self.ids[column][entry.row] for column in columns]
        return [] if np.isnan(values).any() else [int(value) for value in values]

    def refuse(self, entry: Entry, message: str) -> list[int]:
        self.table.error(entry.row, message)
        return []

    def arcs(self, entry: Entry) -> list[int]:
        """Empty if the row is at fault."""
        way = self.direction[entry.row]
        link, nodes = self.named(entry, "link_id"), self.named(entry, "from_node", "to_node")
        if np.isnan(way):
            return []
        if link:
            arcs = self.of_link(entry, link[0], way, nodes)
        elif nodes:
            arcs = self.of_nodes(entry, nodes[:: -1 if way == -1 else 1], both=way == 0)
        if link or nodes:
            if way == 0 and len(arcs) == 1:
                self.table.warn(
                    entry.row,
                    "a count of both directions stands on a one-way link, and is taken as that "
                    "link's alone. It is suspect if it is the total of a divided road: give such "
                    "a total with --link-totals.",
                )
            return arcs
        if self.table.is_faulty()[entry.row]:
            return []
        return self.refuse(entry, "no link is named. Give link_id, or from_node and to_node.")

    def of_link(
        self, entry: Entry, link: int, way: float, nodes: list[int] | None = None
    ) -> list[int]:
        arcs = [a for d in (1, -1) if (a := self.network.arc_of.get((link, d))) is not None]
        if not arcs:
            return self.refuse(
                entry, f"link {link} is not in the network. Check the id and the scenario."
            )
        if not self._usable(entry, arcs, f"link {link}"):
            return []
        if way == UNSTATED and nodes:
            arcs = [arc for arc in arcs if [self.tail[arc], self.head[arc]] == nodes]
            return arcs or self.refuse(
                entry, f"link {link} does not run from {nodes[0]} to {nodes[1]}."
            )
        if way == UNSTATED and len(arcs) > 1:
            return self.refuse(entry, "the link is two-way. Give a direction: AB, BA or both.")
        if way in (1, -1):
            arcs = [arc for arc in arcs if self.network.direction[arc] == way]
        wanted = WAYS[-1 if way == 1 else 1]
        return arcs or self.refuse(
            entry, f"link {link} is one-way the other way. Its direction is {wanted}."
        )

    def of_nodes(self, entry: Entry, nodes: list[int], both: bool = False) -> list[int]:
        a, b = nodes
        ahead, back = self.between.get((a, b), []), self.between.get((b, a), [])
        if not ahead and not back:
            return self.refuse(
                entry, f"no link open to the mode joins nodes {a} and {b}. Check the ids."
            )
        if not ahead and not both:
            return self.refuse(
                entry, f"the link from node {a} to {b} is one-way the other way. Swap them."
            )
        if len(ahead) > 1:
            links = some(self.network.link_id[ahead])
            self.table.warn(
                entry.row, f"links {links} all join these nodes, so it counts their sum."
            )
        return self._usable(
            entry, ahead + back if both else ahead, f"the link from node {a} to {b}"
        )

    def _usable(self, entry: Entry, arcs: list[int], name: str) -> list[int]:
        counted = entry.weights > 0
        if self.is_open[counted][:, arcs].any():
            return arcs
        modes = some({c.mode: 0 for c, on in zip(self.model.classes, counted, strict=True) if on})
        return self.refuse(
            entry, f"{name} is closed to mode {modes}. Open it, or remove the count."
        )


def link_counts(table: Table, model: Model, s: Settings) -> list[Entry]:
    """A GMNS table of measurements may hold productions and attractions too."""
    table.require(["link_id", "count"], ["from_node", "to_node", "count"])
    finder, network, found = Finder(table, model), model.network, []
    types = table.choice("measurement_type", GMNS_TYPES, "link, production or attraction")
    zones = {1: "origin", 2: "destination"} if (types > 0).any() else {}
    ids = {kind: table.numbers(column, whole=True) for kind, column in zones.items()}
    for entry in filled(table, entries(table, model, s)):
        if (kind := types[entry.row]) > 0:
            found += zone_entry(table, model, entry, zones[kind], ids[kind][entry.row])
        elif kind == 0 and (arcs := finder.arcs(entry)):
            links, ends = (
                np.unique(network.link_id[arcs]),
                (finder.tail[arcs[0]], finder.head[arcs[0]]),
            )
            way = int(network.direction[arcs[0]]) if len(arcs) == 1 else 0
            site = f"link {links[0]} {WAYS[way]}" if len(links) == 1 else f"links {some(links)}"
            about = {"link_id": links[0], "direction": way} if len(links) == 1 else {}
            place = f"nodes {min(ends)}-{max(ends)}"
            found.append(entry.at("link", site, "arcs", arcs, place=place, **about))
    return found


def link_totals(table: Table, model: Model, s: Settings) -> list[Entry]:
    """Rows of one name and class list the links of one total."""
    group = "name" if "name" in table or "screenline" not in table else "screenline"
    table.require([group, "link_id", "count"], [group, "from_node", "to_node", "count"])
    finder, names, groups = Finder(table, model), table.words(group), defaultdict(list)
    table.fill_within(names, ["class", "std", "bound", "units", "station", "hold_out"])
    for entry in entries(table, model, s):
        groups[names[entry.row].casefold(), entry.about["class"]].append(entry)
    found = []
    for members in groups.values():
        name = names[members[0].row]
        arcs = [arc for entry in members for arc in finder.arcs(entry)]
        stated = [entry for entry in members if not np.isnan(entry.about["count"])]
        if not name:
            table.error(members[0].row, f"the {group} is blank. Give it on every row of a total.")
        elif len({entry.about["count"] for entry in stated}) > 1:
            table.error(
                stated[0].row, f"'{name}' has different counts on its rows. Give its total once."
            )
        elif len({*arcs}) < len(arcs):
            table.error(members[0].row, f"'{name}' lists a link twice. Remove one of the rows.")
        elif not stated:
            users = members[0].about["class"]
            if sum(key == name.casefold() for key, _ in groups) > 1 and users == "all":
                table.error(members[0].row, f"'{name}' has several classes. Give one on every row.")
            table.warn(
                members[0].row, f"'{name}' has no count for class {users}, so it is skipped."
            )
        elif arcs:
            found.append(stated[0].at("link total", name, "arcs", arcs, screenline=""))
    return found


def turn_counts(table: Table, model: Model, s: Settings) -> list[Entry]:
    table.require(["from_link", "to_link", "count"], ["from_node", "via_node", "to_node", "count"])
    finder, found = Finder(table, model), []
    for entry in filled(table, entries(table, model, s)):
        via = finder.named(entry, "via_node")
        if links := finder.named(entry, "from_link", "to_link"):
            into, out = (finder.of_link(entry, link, 0) for link in links)
            site = f"link {links[0]} to {links[1]}"
        elif nodes := finder.named(entry, "from_node", "via_node", "to_node"):
            into, out = finder.of_nodes(entry, nodes[:2]), finder.of_nodes(entry, nodes[1:])
            site = "nodes " + "-".join(map(str, nodes))
        else:
            finder.refuse(entry, "no turn is named. Give from_link and to_link, or three nodes.")
            continue
        turns = [(a, b) for a in into for b in out if finder.head[a] == finder.tail[b]]
        turns = [(a, b) for a, b in turns if via in ([], [finder.head[a]])]
        if into and out and not turns:
            finder.refuse(
                entry,
                f"the turn from {site} joins links that are not adjacent that way. Check the ids.",
            )
        elif len({finder.head[a] for a, _ in turns}) > 1:
            finder.refuse(entry, "these links meet at both ends. Say at which with via_node.")
        elif turns:
            keys = [a * model.network.arcs + b for a, b in turns]
            found.append(
                entry.at("turn", site, "turns", keys, place=f"node {finder.head[turns[0][0]]}")
            )
    return found
