"""One network with its trips, and how it differs from the network before it.

A *situation* is today, the later year or a scheme. A *site* is a direction of a link, or else a
movement at a junction, and the links' sites come first. Roads are matched between networks by their
ids, their nodes and their geometry, since an edit may renumber, split or merge links.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import shapely
from pandas.util import hash_array

from ..core.arrays import Array
from ..core.cells import Cells
from ..core.errors import Findings
from ..core.expansion import expanded
from ..core.junctions import Junctions
from ..core.network import AB, Model
from ..core.options import Settings
from ..core.traffic import Traffic
from ..core.turns import NO_ARC, NODES
from ..project.links import read_roads
from ..read.cells import find_cells
from ..read.inputs import junctions_named
from ..read.road_map import METRES_A_DEGREE
from ..routes.stochastic import road_keys

NEW = -1
NEAR = 5 / METRES_A_DEGREE  # five metres, in degrees
ALONG = np.array([0.1, 0.5, 0.9])  # the points of a link that have to lie on earlier roads
LEAST_AGREEMENT = np.cos(np.radians(30))  # of the two headings

IDS = ["link_id", "former_link_id", "node"]


@dataclass(frozen=True)
class Situation:
    """A network with its trips, whose sites are matched to those of the `earlier` situation."""

    model: Model  # whose priors are the trips
    cells: Cells
    junctions: Junctions
    earlier: "Situation | None"  # that it is a change of
    same: Array  # by site: the earlier one, or NEW

    @classmethod
    def of(
        cls,
        model: Model,
        named: tuple[int, ...] | str,
        earlier: "Situation | None",
        findings: Findings,
        max_unreachable: float | None = None,
    ) -> "Situation":
        """Return the situation of a model whose priors are its trips. `named` are the junctions
        whose turns are wanted, and `max_unreachable` is the share of trips that may have no
        route."""
        model = expanded(model)
        classes = tuple(replace(users, background=False) for users in model.classes)
        free = replace(model, classes=classes)
        junctions = junctions_named(model, named)
        return cls(
            model=model,
            cells=find_cells(free, Settings(max_unreachable=max_unreachable), None, findings),
            junctions=junctions,
            earlier=earlier,
            same=_same_sites(earlier, junctions) if earlier else np.empty(0, int),
        )

    def with_every_u_turn_banned(self) -> "Situation":
        """Return the situation with the ban on U-turns built in at every node. That is needed only
        once an assignment has taken a banned one."""
        model = expanded(self.model.on_links, bans_every_u_turn=True)
        return replace(self, model=model, junctions=replace(self.junctions, model=model))

    @property
    def arcs(self) -> int:
        """The number of sites that are links."""
        return self.model.network.of_links.arcs

    @cached_property
    def is_open(self) -> Array:
        """Whether each class may drive each site, as classes x sites."""
        return np.c_[self.model.on_links.is_open, self.junctions.is_open]

    @property
    def first(self) -> "Situation":
        """Today's situation, from which the later year and its schemes descend."""
        return self.earlier.first if self.earlier else self

    @property
    def is_scheme(self) -> bool:
        """Whether this is a scheme, as opposed to today or the later year without one."""
        return self.earlier is not None and self.earlier is not self.first

    @cached_property
    def closed(self) -> Array:
        """Whether each earlier site is a link that is closed here, or a movement that used one."""
        assert self.earlier is not None
        on_links = closed_arcs(self.earlier.model, self.model, self.same[: self.arcs])
        movements = self.earlier.junctions.movements
        return np.r_[on_links, (on_links[movements] & (movements != NO_ARC)).any(axis=1)]

    def inherited(self, values: Array, of_new: float = 0.0) -> Array:
        """Return `values`, whose second axis is by earlier site, by this situation's sites. New
        sites get the value `of_new`."""
        taken = values[:, self.same]
        taken[:, self.same == NEW] = of_new
        return taken

    def from_today(self, values: Array) -> Array:
        """Return values by today's sites as values by this situation's, with NaN for new sites."""
        if self.earlier is None:
            return values
        return self.inherited(self.earlier.from_today(values)[None], of_new=np.nan)[0]

    @cached_property
    def road_key(self) -> Array:
        """The seed of each link arc's random errors. A road keeps its seed in every year and
        scheme, so that chance does not pass for an effect."""
        links = self.model.network.of_links
        if self.earlier is None:
            return road_keys(links)
        same = self.same[: self.arcs]
        new_key = hash_array(hash_array(links.ends[:, 0]) + hash_array(links.ends[:, 1]))
        return np.where(same == NEW, new_key, self.earlier.road_key[same])

    @property
    def trips(self) -> Array:
        """Each class's total of the trips that travel on the network."""
        return np.bincount(self.cells.user_class, self.cells.prior, len(self.model.classes))

    def trip_ends(self, zones: Array) -> Array:
        """Return the trips that leave or reach each of `zones` by the network, as classes x
        zones."""
        leaving, arriving = self.cells.trip_ends(self.cells.prior, len(self.model.classes))
        return self.at_zones(leaving + arriving, zones)

    def at_zones(self, values: Array, zones: Array) -> Array:
        """Return `values`, whose last axis is by this network's zones, by other `zones`. A zone
        that this network lacks gets zero."""
        place = pd.Index(self.model.network.zones).get_indexer(zones)
        return values[..., place] * (place >= 0)

    def on_sites(self, traffic: Traffic) -> Array:
        """Return an assignment's flows on links and turns as classes x sites."""
        on_links = traffic.on_arcs[:, self.model.network.link_arcs]
        return np.c_[on_links, self.junctions.with_trip_ends(traffic)]

    def adding_up(self, volumes: Array) -> Array:
        """Return `volumes` (classes x sites) with the turns fitted to the flows on their arms."""
        on_links, on_turns = np.hsplit(volumes, [self.arcs])
        return np.c_[on_links, self.junctions.fitted(on_turns, on_links)]


def _same_sites(earlier: Situation, junctions: Junctions) -> Array:
    """Return for each site of the network that has these `junctions` the earlier site, or NEW."""
    arcs = earlier_arcs(earlier.model, junctions.model)
    movements = junctions.movements
    has_new_arm = ((movements != NO_ARC) & (arcs[movements] == NEW)).any(axis=1)
    former = np.where(movements == NO_ARC, NO_ARC, arcs[movements])
    known = pd.MultiIndex.from_arrays(earlier.junctions.movements.T)
    place = known.get_indexer(pd.MultiIndex.from_arrays(former.T))
    turns = np.where(has_new_arm | (place < 0), NEW, earlier.arcs + place)
    # Straight on where a link was split is that link.
    return np.r_[arcs, np.where(former[:, 0] == former[:, 1], former[:, 0], turns)]


def earlier_arcs(earlier: Model, later: Model) -> Array:
    """Return for each arc of the later links the earlier arc of the same road, or NEW. The parts of
    a split link all get the same arc, and a merged link gets the arc at its middle."""
    old, new = _arcs_of(earlier), _arcs_of(later)
    same = np.full(later.network.of_links.arcs, NEW)
    ways = (
        ["link_id", "from_node", "to_node"],
        None,
        ["from_node", "to_node"],
        ["link_id", "from_node"],
        ["link_id", "to_node"],
    )
    for keys in ways:
        old, new = old[~old["arc"].isin(same)], new[same[new["arc"]] == NEW]
        if old.empty or new.empty:
            break
        pairs = new.merge(old, on=keys, suffixes=("", "_old")) if keys else _on_the_ground(old, new)
        pairs = pairs.drop_duplicates("arc")
        same[pairs["arc"]] = pairs["arc_old"]
    return same


def _arcs_of(model: Model) -> pd.DataFrame:
    """Return a table of a model's open arcs, each with its line in the direction driven."""
    links = model.network.of_links
    assert model.source.folder is not None
    wkb = read_roads(model.source.folder).set_index("link_id")["wkb"][links.link_id]
    lines = shapely.from_wkb(wkb.to_numpy())
    arcs = pd.DataFrame(
        {
            "arc": np.arange(links.arcs),
            "link_id": links.link_id,
            "from_node": links.ends[:, 0],
            "to_node": links.ends[:, 1],
            "time": links.delay[:, 0],
            "line": np.where(links.direction == AB, lines, shapely.reverse(lines)),
        }
    )
    return arcs[model.on_links.is_open.any(axis=0)]


def _on_the_ground(old: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """Return the pairs of a new `arc` and an `arc_old` that lie along each other and head the same
    way, with the likeliest pairs first."""
    old_lines, new_lines = old["line"].to_numpy(), new["line"].to_numpy()
    tree = shapely.STRtree(old_lines)
    points = shapely.line_interpolate_point(new_lines[:, None], ALONG, normalized=True)
    is_near = np.zeros(points.size, bool)
    is_near[tree.query(points.ravel(), "dwithin", NEAR)[0]] = True
    lies_on_roads = np.asarray(is_near.reshape(points.shape).all(axis=1))

    row, old_row = tree.query(points[:, 1], "dwithin", NEAR)
    lines, others, middle = new_lines[row], old_lines[old_row], points[row, 1]
    agreement = np.cos(_heading(lines, middle) - _heading(others, middle))
    pairs = pd.DataFrame(
        {
            "arc": new["arc"].to_numpy()[row],
            "arc_old": old["arc"].to_numpy()[old_row],
            "distance": np.round(10 * shapely.distance(middle, others) / NEAR),
            "other_ends": np.round(shapely.hausdorff_distance(lines, others) / NEAR),
            "other_time": np.abs(new["time"].to_numpy()[row] - old["time"].to_numpy()[old_row]),
        }
    )
    pairs = pairs[lies_on_roads[row] & (agreement > LEAST_AGREEMENT)]
    return pairs.sort_values(["distance", "other_ends", "other_time"])


def _heading(lines: Array, points: Array) -> Array:
    """Return the direction of each line near its point, in radians from east."""
    along = shapely.line_locate_point(lines, points)
    start, end = (
        shapely.line_interpolate_point(lines, (along + step).clip(0)) for step in (-NEAR, NEAR)
    )
    east = shapely.get_x(end) - shapely.get_x(start)
    return np.arctan2(shapely.get_y(end) - shapely.get_y(start), east)


def closed_arcs(earlier: Model, later: Model, same: Array) -> Array:
    """Return for each earlier arc whether it is gone, and not just merged into another link. `same`
    is what `earlier_arcs` returned."""
    old, new = earlier.network.of_links, later.network.of_links
    gone, kept = _arcs_of(earlier), _arcs_of(later)
    gone = gone[~gone["arc"].isin(same)]
    has_other_ends = (same != NEW) & (new.ends != old.ends[same]).any(axis=1)
    merged = _on_the_ground(kept[has_other_ends[kept["arc"]]], gone)["arc"]
    return np.isin(np.arange(old.arcs), np.setdiff1d(gone["arc"], merged))


def changes_of(situation: Situation) -> pd.DataFrame:
    """Return a table of all that differs from the earlier network, for the user to check. It has a
    row for each `change` of a link or at a node. A link is new or closed if either direction is."""
    assert situation.earlier is not None
    earlier, later = situation.earlier.model.on_links, situation.model.on_links
    same = situation.same[: situation.arcs]
    is_closed = situation.closed[: situation.earlier.arcs]
    is_gone = earlier.is_open.any(axis=0) & ~np.isin(np.arange(len(is_closed)), same)
    former = earlier.network.link_id
    zones = np.setdiff1d(later.network.zones, earlier.network.zones)
    parts = [
        _changed_links(earlier, later, same),
        pd.DataFrame({"change": "closed", "former_link_id": former[is_closed]}),
        pd.DataFrame({"change": "merged", "former_link_id": former[is_gone & ~is_closed]}),
        pd.DataFrame({"change": "new zone", "node": zones}),
        pd.DataFrame({"change": "turn restriction", "node": list(_other_turns(earlier, later))}),
    ]
    table = pd.concat(parts).astype(dict.fromkeys(IDS, "Int64")).drop_duplicates()
    return table.sort_values(["change", *IDS], ignore_index=True)


def _changed_links(earlier: Model, later: Model, same: Array) -> pd.DataFrame:
    """Return a row for each open arc that is new, split, renumbered, reconnected or edited."""
    old, new = earlier.network, later.network
    is_edited = np.zeros(new.arcs, bool)
    for then, now in zip(earlier.by_period, later.by_period, strict=True):
        is_alike = np.isclose(now.network.delay, then.network.delay[same], equal_nan=True)
        is_edited |= ~is_alike.all(axis=1) | (now.network.preload != then.network.preload[same])
    for users_then, users in zip(earlier.classes, later.classes, strict=True):
        is_edited |= ~np.isclose(users.fixed_cost, users_then.fixed_cost[same])
    kinds = {
        "new": same == NEW,
        "split": np.bincount(same[same != NEW], minlength=old.arcs)[same] > 1,
        "renumbered": old.link_id[same] != new.link_id,
        "reconnected": (old.ends[same] != new.ends).any(axis=1),
        "edited": is_edited,
    }
    change = np.select(list(kinds.values()), list(kinds), "")
    former = pd.Series(old.link_id[same], dtype="Int64").mask(same == NEW)
    table = pd.DataFrame({"change": change, "link_id": new.link_id, "former_link_id": former})
    return table[later.is_open.any(axis=0) & (change != "")]


def _other_turns(earlier: Model, later: Model) -> Iterator[int]:
    """Yield the nodes whose turn penalties or bans differ between two networks."""
    for classes in zip(earlier.classes, later.classes, strict=True):
        rows = (users.turn_rules.rows[[*NODES, "penalty"]] for users in classes)
        then, now = (set(table.itertuples(index=False)) for table in rows)
        yield from (row.via_node for row in then ^ now)
