"""From the way that a row names a link to its arcs."""

from collections import defaultdict
from functools import cached_property

import numpy as np

from ..core.errors import first_few
from ..core.network import AB, BA, BOTH, Model
from ..counts.directions import UNSTATED, directions_of
from ..counts.placing import road_map_of
from ..locating.road_map import RoadMap
from ..tables.table import Table
from ..tables.values import header_key
from .entries import Measurement

DIRECTION_NAMES = {AB: "AB", BA: "BA", BOTH: "both ways"}
ID_COLUMNS = (
    "link_id",
    "opposite_link_id",
    "from_node",
    "via_node",
    "to_node",
    "from_link",
    "to_link",
)


class ArcFinder:
    """Each method that finds arcs returns none if the row is at fault, and tells the table why."""

    def __init__(self, table: Table, model: Model) -> None:
        self.table = table
        self.model = model
        self.network = model.network
        self.from_node = self.network.ends[:, 0].tolist()  # by arc
        self.to_node = self.network.ends[:, 1].tolist()
        self._between = defaultdict(list)
        for arc, ends in enumerate(zip(self.from_node, self.to_node, strict=True)):
            self._between[ends].append(arc)
        self._direction = directions_of(table)
        self._ids = {column: table.numbers(column, whole=True) for column in ID_COLUMNS}

    def ids(self, measured: Measurement, *columns: str) -> list[int]:
        """The row's ids in these columns, if it has them all."""
        values = [self._ids[column][measured.row] for column in columns]
        return [] if np.isnan(values).any() else [int(value) for value in values]

    def refuse(self, measured: Measurement, code: str, message: str) -> list[int]:
        self.table.error(measured.row, code, message)
        return []

    def of_count(self, measured: Measurement) -> list[int]:
        arcs = self.of_row(measured)
        is_of_both = len(arcs) == 1 and self._direction[measured.row] == BOTH
        return self._with_the_way_back(measured, arcs[0]) if is_of_both else arcs

    def of_row(self, measured: Measurement) -> list[int]:
        direction = self._direction[measured.row]
        link = self.ids(measured, "link_id")
        nodes = self.ids(measured, "from_node", "to_node")
        if np.isnan(direction):
            return []
        if link and nodes and "measurement_type" in self.table:
            link = self._unless_placeholder(measured, link[0], nodes)
        if link:
            arcs = self.of_link(measured, link[0], direction, nodes)
            if arcs and (opposite := self.ids(measured, "opposite_link_id")):
                return self._with_opposite(measured, arcs, opposite[0])
        elif nodes:
            start, end = reversed(nodes) if direction == BA else nodes
            arcs = self.of_nodes(measured, start, end, both_ways=direction == BOTH)
        elif self.table.is_faulty(measured.row):
            return []
        else:
            return self.refuse(
                measured, "site_needed", "no link is named. Give link_id, or from_node and to_node."
            )
        return arcs

    def _with_the_way_back(self, measured: Measurement, arc: int) -> list[int]:
        """Return the arcs for a count of both directions that names a one-way link. A link back
        between the same nodes is its other direction, unless that has a row of its own."""
        backs = self._between.get((self.to_node[arc], self.from_node[arc]), [])
        backs = [back for back in backs if self.model.is_open[:, back].any()]
        others = self.network.link_id[backs].tolist()
        if len(backs) == 1 and others[0] not in self._ids["link_id"]:
            self.table.warn(
                measured.row,
                "way_back_added",
                "a count of both directions names a one-way link, so the link back is counted too.",
            )
            return [arc, *backs]
        if not backs and not (self._roads and self._roads.is_divided(self.network.link_id[arc])):
            return [arc]
        return self.refuse(
            measured,
            "both_ways_on_one_way",
            "a count of both directions names one carriageway of two. Name the other under "
            "opposite_link_id, or give the direction AB if the count is of this link alone. For "
            "all rows, --values direction:both=AB,0=AB does that.",
        )

    @cached_property
    def _roads(self) -> RoadMap | None:
        return road_map_of(self.model) if self.model.source.folder else None

    def _unless_placeholder(self, measured: Measurement, link: int, nodes: list[int]) -> list[int]:
        """In GMNS measurements the nodes name the link, and link_id may be a placeholder."""
        arcs = self._between.get((nodes[0], nodes[1]), [])
        if link in self.network.link_id[arcs]:
            return [link]
        self.table.warn(
            measured.row,
            "nodes_overrule_link",
            "link_id is not that of the nodes, and the nodes are used.",
        )
        return []

    def _with_opposite(self, measured: Measurement, arcs: list[int], link: int) -> list[int]:
        """The two carriageways of a divided road."""
        opposite = self.of_link(measured, link, BOTH)
        if len(arcs) > 1 or len(opposite) > 1 or opposite == arcs:
            return self.refuse(
                measured,
                "wrong_opposite",
                "link_id and opposite_link_id must be two one-way links. Correct or clear one.",
            )
        return arcs + opposite if opposite else []

    def of_link(
        self, measured: Measurement, link: int, direction: float, nodes: list[int] | None = None
    ) -> list[int]:
        arc_of = self.network.arc_of
        arcs = [arc_of[link, way] for way in (AB, BA) if (link, way) in arc_of]
        if not arcs:
            return self.refuse(
                measured,
                "unknown_link",
                f"link {link} is not in the network. Check the id and the scenario.",
            )
        if not self._if_open(measured, arcs, f"link {link}"):
            return []
        if nodes:
            along = [arc for arc in arcs if [self.from_node[arc], self.to_node[arc]] == nodes]
            if fault := self._contradiction(link, arcs[0], direction, nodes):
                return self.refuse(
                    measured,
                    "link_contradicts_nodes",
                    f"{fault}. Correct the id, the direction or the nodes.",
                )
            if direction == UNSTATED:
                return along
        if direction == UNSTATED and len(arcs) > 1:
            return self.refuse(
                measured,
                "direction_needed",
                "the link is two-way. Give a direction: AB, BA or both.",
            )
        if direction in (AB, BA):
            arcs = [arc for arc in arcs if self.network.direction[arc] == direction]
        other_way = DIRECTION_NAMES[BA if direction == AB else AB]
        fault = f"link {link} is one-way the other way. Its direction is {other_way}."
        return arcs or self.refuse(measured, "against_one_way", fault)

    def _contradiction(self, link: int, arc: int, direction: float, nodes: list[int]) -> str:
        """How the row's direction or nodes contradict the link, which has this arc; or blank."""
        a_to_b = self.network.ends[arc, :: self.network.direction[arc]].tolist()
        ways = [way for way in (AB, BA) if a_to_b[::way] == nodes]
        fault = f"link {link} does not run from {nodes[0]} to {nodes[1]}"
        if not ways or (direction == UNSTATED and (link, ways[0]) not in self.network.arc_of):
            return fault
        # The columns a_node and b_node may be the link's own, whichever way was counted.
        are_own_ends = (
            header_key(self.table.header[self.table.places["from_node"]]) == "anode" and AB in ways
        )
        if direction in (AB, BA) and direction not in ways and not are_own_ends:
            return f"{fault} in direction {DIRECTION_NAMES[int(direction)]}"
        return ""

    def of_nodes(
        self, measured: Measurement, start: int, end: int, both_ways: bool = False
    ) -> list[int]:
        ahead = self._between.get((start, end), [])
        back = self._between.get((end, start), [])
        name = f"the link from node {start} to {end}"
        if not ahead and not back:
            return self.refuse(
                measured,
                "unknown_link",
                f"no link open to the mode joins nodes {start} and {end}. Check the ids.",
            )
        if not ahead and not both_ways:
            return self.refuse(
                measured, "against_one_way", f"{name} is one-way the other way. Swap them."
            )
        if len(ahead) > 1:
            links = first_few(self.network.link_id[ahead])
            self.table.warn(
                measured.row,
                "parallel_links",
                f"links {links} all join these nodes, so it counts their sum.",
            )
        return self._if_open(measured, ahead + back if both_ways else ahead, name)

    def _if_open(self, measured: Measurement, arcs: list[int], name: str) -> list[int]:
        counted = np.flatnonzero(measured.weights)
        if self.model.is_open[:, arcs][counted].any():
            return arcs
        modes = first_few(dict.fromkeys(self.model.classes[number].mode for number in counted))
        return self.refuse(
            measured,
            "closed_link",
            f"{name} is closed to mode {modes}. Open it, or remove the count.",
        )
