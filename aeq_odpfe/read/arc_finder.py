"""Finding the arcs that a row names by link ids or nodes, and saying what is wrong if there are
none."""

from collections import defaultdict
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..core.errors import first_few
from ..core.network import AB, BA, BOTH, Model, Network
from .directions import UNSTATED, directions_of
from .entries import Entry
from .road_map import RoadMap
from .table import Table
from .values import header_key

DIRECTION_NAMES = {AB: "AB", BA: "BA", BOTH: "both ways"}
ID_COLUMNS = "link_id opposite_link_id from_node via_node to_node from_link to_link"


class ArcFinder:
    """Finds the arcs that the rows of one table name. Arcs are numbered as in the network of links.

    If a row is at fault, each method reports that to the table and returns no arcs.
    """

    def __init__(self, table: Table, model: Model) -> None:
        self.table = table
        self.model = model
        self.network = model.network
        self.from_node = self.network.ends[:, 0].tolist()  # by arc
        self.to_node = self.network.ends[:, 1].tolist()
        self._between: dict[tuple[int, int], list[int]] = defaultdict(list)
        for arc, ends in enumerate(zip(self.from_node, self.to_node, strict=True)):
            self._between[ends].append(arc)
        self._direction = directions_of(table)
        self._ids = {column: table.numbers(column, whole=True) for column in ID_COLUMNS.split()}

    def ids(self, entry: Entry, *columns: str) -> list[int]:
        """Return the row's ids in the given columns, or an empty list if any of them is blank."""
        values = [self._ids[column][entry.row] for column in columns]
        return [] if np.isnan(values).any() else [int(value) for value in values]

    def refuse(self, entry: Entry, code: str, message: str) -> list[Any]:
        """Report a fault of the entry's row, and return an empty list for the caller to pass on."""
        self.table.error(entry.row, code, message)
        return []

    def counted_arcs(self, entry: Entry) -> list[int]:
        """Return the arcs that a link count covers. They are the arcs that its row names, and also
        the link back where a count of both directions names a one-way link."""
        arcs = self.named_arcs(entry)
        is_of_both = len(arcs) == 1 and self._direction[entry.row] == BOTH
        return self._with_the_way_back(entry, arcs[0]) if is_of_both else arcs

    def named_arcs(self, entry: Entry) -> list[int]:
        """Return the arcs that the row names by link_id, direction and opposite_link_id, or else by
        from_node and to_node."""
        direction = self._direction[entry.row]
        link = self.ids(entry, "link_id")
        nodes = self.ids(entry, "from_node", "to_node")
        if np.isnan(direction):
            return []
        # In GMNS measurements the nodes name the link, and link_id may be a placeholder.
        is_gmns = link and nodes and "measurement_type" in self.table
        if is_gmns and link[0] not in self.network.link_id[self._between[nodes[0], nodes[1]]]:
            remark = "link_id is not that of the nodes, and the nodes are used."
            self.table.warn(entry.row, "nodes_overrule_link", remark)
        elif link:
            arcs = self.link_arcs(entry, link[0], direction, nodes)
            opposite = self.ids(entry, "opposite_link_id")
            return self._with_opposite(entry, arcs, opposite[0]) if arcs and opposite else arcs
        if nodes:
            start, end = reversed(nodes) if direction == BA else nodes
            return self.arcs_between(entry, start, end, both_ways=direction == BOTH)
        if self.table.is_faulty(entry.row):
            return []
        fault = "no link is named. Give link_id, or from_node and to_node."
        return self.refuse(entry, "site_needed", fault)

    def _with_the_way_back(self, entry: Entry, arc: int) -> list[int]:
        """Return the arcs for a count of both directions that names a one-way link. A link back
        between the same nodes is its other direction, unless that has a row of its own."""
        backs = self._between[self.to_node[arc], self.from_node[arc]]
        backs = [back for back in backs if self.model.is_open[:, back].any()]
        others = self.network.link_id[backs].tolist()
        if len(backs) == 1 and others[0] not in self._ids["link_id"]:
            self.table.warn(
                entry.row,
                "way_back_added",
                "a count of both directions names a one-way link, so the link back is counted too.",
            )
            return [arc, *backs]
        if not backs and not (self._roads and self._roads.is_divided(self.network.link_id[arc])):
            return [arc]
        return self.refuse(
            entry,
            "both_ways_on_one_way",
            "a count of both directions names one carriageway of two. Name the other under "
            "opposite_link_id, or give the direction AB if the count is of this link alone. For "
            "all rows, --values direction:both=AB,0=AB does that.",
        )

    @cached_property
    def _roads(self) -> RoadMap | None:
        return RoadMap.of(self.model) if self.model.source.folder else None

    def _with_opposite(self, entry: Entry, arcs: list[int], link: int) -> list[int]:
        """Return the arcs of both carriageways of a divided road, the second of which is `link`."""
        opposite = self.link_arcs(entry, link, BOTH)
        if len(arcs) > 1 or len(opposite) > 1 or opposite == arcs:
            fault = "link_id and opposite_link_id must be two one-way links. Correct or clear one."
            return self.refuse(entry, "wrong_opposite", fault)
        return arcs + opposite if opposite else []

    def link_arcs(
        self, entry: Entry, link: int, direction: float, nodes: list[int] | None = None
    ) -> list[int]:
        """Return the arcs of a link in a direction. Any `nodes` have to agree with both, and settle
        a direction that is UNSTATED."""
        arc_of = self.network.arc_of
        arcs = [arc_of[link, way] for way in (AB, BA) if (link, way) in arc_of]
        if not arcs:
            fault = f"link {link} is not in the network. Check the id and the scenario."
            return self.refuse(entry, "unknown_link", fault)
        if not self._if_open(entry, arcs, f"link {link}"):
            return []
        if nodes and (fault := self._contradiction(link, arcs[0], direction, nodes)):
            remedy = "Correct the id, the direction or the nodes."
            return self.refuse(entry, "link_contradicts_nodes", f"{fault}. {remedy}")
        if nodes and direction == UNSTATED:
            return [arc for arc in arcs if [self.from_node[arc], self.to_node[arc]] == nodes]
        if direction == UNSTATED and len(arcs) > 1:
            fault = "the link is two-way. Give a direction: AB, BA or both."
            return self.refuse(entry, "direction_needed", fault)
        if direction in (AB, BA):
            arcs = [arc for arc in arcs if self.network.direction[arc] == direction]
        other_way = DIRECTION_NAMES[BA if direction == AB else AB]
        fault = f"link {link} is one-way the other way. Its direction is {other_way}."
        return arcs or self.refuse(entry, "against_one_way", fault)

    def _contradiction(self, link: int, arc: int, direction: float, nodes: list[int]) -> str:
        """Return in words how the row's direction or nodes contradict the link, or a blank if they
        agree. `arc` is either of the link's arcs."""
        a_to_b = self.network.ends[arc, :: self.network.direction[arc]].tolist()
        ways = [way for way in (AB, BA) if a_to_b[::way] == nodes]
        fault = f"link {link} does not run from {nodes[0]} to {nodes[1]}"
        if not ways or (direction == UNSTATED and (link, ways[0]) not in self.network.arc_of):
            return fault
        # The columns a_node and b_node may be the link's own, whichever way was counted.
        header = self.table.header[self.table.places["from_node"]]
        are_own_ends = header_key(header) == "anode" and AB in ways
        if direction in (AB, BA) and direction not in ways and not are_own_ends:
            return f"{fault} in direction {DIRECTION_NAMES[int(direction)]}"
        return ""

    def arcs_between(
        self, entry: Entry, start: int, end: int, both_ways: bool = False
    ) -> list[int]:
        """Return the arcs from one node to another, and with `both_ways` those back too."""
        ahead = self._between[start, end]
        back = self._between[end, start]
        name = f"the link from node {start} to {end}"
        if not ahead and not back:
            fault = f"no link open to the mode joins nodes {start} and {end}. Check the ids."
            return self.refuse(entry, "unknown_link", fault)
        if not ahead and not both_ways:
            fault = f"{name} is one-way the other way. Swap them."
            return self.refuse(entry, "against_one_way", fault)
        if len(ahead) > 1:
            links = first_few(self.network.link_id[ahead])
            remark = f"links {links} all join these nodes, so it counts their sum."
            self.table.warn(entry.row, "parallel_links", remark)
        return self._if_open(entry, ahead + back if both_ways else ahead, name)

    def _if_open(self, entry: Entry, arcs: list[int], name: str) -> list[int]:
        """Return the arcs if a counted class may use any of them, and else refuse the row."""
        counted = np.flatnonzero(entry.weights)
        if self.model.is_open[:, arcs][counted].any():
            return arcs
        modes = first_few(dict.fromkeys(self.model.classes[number].mode for number in counted))
        fault = f"{name} is closed to mode {modes}. Open it, or remove the count."
        return self.refuse(entry, "closed_link", fault)


def on_link(network: Network, entry: Entry, arcs: list[int], kind: str = "link") -> Entry:
    """Return a copy of the entry that observes the given arcs of one road, with its site named
    after their link and direction."""
    links = sorted(set(network.link_id[arcs].tolist()))
    low, high = sorted(network.ends[arcs[0]].tolist())
    entry = replace(entry, kind=kind, site=f"links {first_few(links)}", terms=arcs)
    entry.default_station = f"nodes {low}-{high}"
    if len(links) == 1:
        entry.link_id = links[0]
        entry.direction = int(network.direction[arcs[0]]) if len(arcs) == 1 else BOTH
        entry.site = f"link {links[0]} {DIRECTION_NAMES[entry.direction]}"
    return entry
