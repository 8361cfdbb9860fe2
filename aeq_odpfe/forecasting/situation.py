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
from .lineage import as_shares, zone_changes
from .restrictions import followed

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
    zone_pairs: pd.DataFrame  # of the earlier zones with these, as in `lineage.py`
    connectors: pd.DataFrame  # of the zones that have changed, with the earlier ones
    same: Array  # by site: the earlier one, or NEW
    share: Array  # by site: of the earlier one's traffic, which the parts of a split zone divide

    @classmethod
    def of(
        cls,
        model: Model,
        named: tuple[int, ...] | str,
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
            earlier=None,
            zone_pairs=pd.DataFrame(),
            connectors=pd.DataFrame(),
            same=np.empty(0, int),
            share=np.empty(0),
        )

    def after(self, earlier: "Situation", zone_pairs: pd.DataFrame) -> "Situation":
        """Return the situation as a change of an `earlier` one, with which its zones pair so."""
        connectors = _earlier_connectors(earlier.model, self.model, zone_pairs)
        arcs = earlier_arcs(earlier.model, self.model, connectors)
        share = np.ones(self.arcs + 1)  # the last is for a movement without an arm
        share[connectors["arc"]] = connectors["share"]
        return replace(
            self,
            earlier=earlier,
            zone_pairs=zone_pairs,
            connectors=connectors,
            same=same_sites(earlier, self.junctions, arcs),
            share=np.r_[share[:-1], share[self.junctions.movements].prod(axis=1)],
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

    def inherited(self, values: Array) -> Array:
        """Return `values`, whose second axis is by earlier site, by this situation's sites. New
        sites get zero."""
        taken = values[:, self.same]
        taken.swapaxes(1, -1)[...] *= self.share
        taken[:, self.same == NEW] = 0.0
        return taken

    def from_today(self, values: Array) -> Array:
        """Return values by today's sites as values by this situation's, with NaN for new sites and
        for those that have only a share of today's."""
        if self.earlier is None:
            return values
        is_whole = (self.same != NEW) & np.isclose(self.share, 1)
        return np.where(is_whole, self.earlier.from_today(values)[self.same], np.nan)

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

    @property
    def trip_ends(self) -> Array:
        """The trips that leave or reach each zone by the network, as classes x zones."""
        leaving, arriving = self.cells.trip_ends(self.cells.prior, len(self.model.classes))
        return leaving + arriving

    def from_earlier_zones(self, values: Array) -> Array:
        """Return `values`, whose last axis is by earlier zone, by this situation's zones. The parts
        of a zone divide its value, merged zones add theirs up, and a new zone gets zero."""
        assert self.earlier is not None
        old, new = self.earlier.model.network.zones, self.model.network.zones
        moved = values.reshape(-1, len(old)) @ as_shares(self.zone_pairs, old, new).T
        return np.reshape(moved, (*values.shape[:-1], len(new)))

    def on_sites(self, traffic: Traffic) -> Array:
        """Return an assignment's flows on links and turns as classes x sites."""
        on_links = traffic.on_arcs[:, self.model.network.link_arcs]
        return np.c_[on_links, self.junctions.with_trip_ends(traffic)]

    def adding_up(self, volumes: Array) -> Array:
        """Return `volumes` (classes x sites) with the turns fitted to the flows on their arms."""
        on_links, on_turns = np.hsplit(volumes, [self.arcs])
        return np.c_[on_links, self.junctions.fitted(on_turns, on_links)]


def same_sites(earlier: Situation, junctions: Junctions, arcs: Array) -> Array:
    """Return for each site of the network that has these `junctions` the earlier site, or NEW.
    `arcs` has that for its links."""
    movements = junctions.movements
    has_new_arm = ((movements != NO_ARC) & (arcs[movements] == NEW)).any(axis=1)
    former = np.where(movements == NO_ARC, NO_ARC, arcs[movements])
    known = pd.MultiIndex.from_arrays(earlier.junctions.movements.T)
    place = known.get_indexer(pd.MultiIndex.from_arrays(former.T))
    turns = np.where(has_new_arm | (place < 0), NEW, earlier.arcs + place)
    # Straight on where a link was split is that link.
    return np.r_[arcs, np.where(former[:, 0] == former[:, 1], former[:, 0], turns)]


def connectors_of(model: Model) -> pd.DataFrame:
    """Return a row for each open `arc` of a connector, with its `zone` and its other `node`."""
    links = model.network.of_links
    is_leaving = links.tail < len(links.zones)
    zone, node = np.where(is_leaving[:, None], links.ends, links.ends[:, ::-1]).T
    arcs = {"zone": zone, "node": node, "is_leaving": is_leaving, "link_id": links.link_id}
    is_connector = ~links.is_road & model.on_links.is_open.any(axis=0)
    return pd.DataFrame(arcs)[is_connector].reset_index(names="arc")


def _earlier_connectors(earlier: Model, later: Model, zone_pairs: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each connector `arc` of a zone that has changed, if its former zone had an
    `arc_old` to the same node. `share` is its part of that connector's traffic."""
    changes = zone_changes(zone_pairs, old=np.empty(0), new=np.empty(0))
    changes = changes.astype({"old": int, "new": int})
    pairs = connectors_of(later).merge(changes, left_on="zone", right_on="new")
    old = connectors_of(earlier).rename(columns={"zone": "old"})
    pairs = pairs.merge(old, on=["old", "node", "is_leaving"], suffixes=("", "_old"))
    pairs["is_other_link"] = pairs["link_id"] != pairs["link_id_old"]
    pairs = pairs.sort_values("is_other_link", kind="stable").drop_duplicates("arc")
    return pairs.assign(share=pairs["share"] / pairs.groupby("arc_old")["share"].transform("sum"))


def earlier_arcs(earlier: Model, later: Model, known: pd.DataFrame | None = None) -> Array:
    """Return for each arc of the later links the earlier arc of the same road, or NEW. The parts of
    a split link all get the same arc, and a merged link gets the arc at its middle. `known` has
    pairs of an `arc` and an `arc_old` to begin with."""
    old, new = _arcs_of(earlier), _arcs_of(later)
    same = np.full(later.network.of_links.arcs, NEW)
    if known is not None:
        same[known["arc"]] = known["arc_old"]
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
    zones = zone_changes(situation.zone_pairs, earlier.network.zones, later.network.zones)
    junctions = list(_other_turns(earlier, later, same))
    parts = [
        _changed_links(earlier, later, same),
        pd.DataFrame({"change": "closed", "former_link_id": former[is_closed]}),
        pd.DataFrame({"change": "merged", "former_link_id": former[is_gone & ~is_closed]}),
        pd.DataFrame(
            {"change": zones["change"] + " zone", "node": zones["new"].fillna(zones["old"])}
        ),
        pd.DataFrame({"change": "turn restriction", "node": junctions}),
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


def _other_turns(earlier: Model, later: Model, same: Array) -> Iterator[int]:
    """Yield the nodes whose turn penalties or bans differ between two networks."""
    for users_then, users in zip(earlier.classes, later.classes, strict=True):
        as_before = followed(users_then.turn_rules, earlier.network, later.network, same)
        rows = (rules.rows[[*NODES, "penalty"]] for rules in (as_before, users.turn_rules))
        then, now = (set(table.itertuples(index=False)) for table in rows)
        yield from (row.via_node for row in then ^ now)
