"""Tells which zones of one year became which of another, by their places and their trips.

Agencies split, merge and renumber zones at every update, so an id says little. A *zoning* is a
table of one network's zones by id, as `zoning_of` makes it. *Pairs* are a table with a row for each
`old` zone and each `new` one that takes some of its ground.
"""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ..core.arrays import Array
from ..core.errors import first_few, plural, refusal
from ..project.folder import read_centroids
from ..project.links import read_node_points, read_roads, read_zone_outlines

XYZ = ["x", "y", "z"]
EARTH_RADIUS = 6.371e6  # metres
SAME_PLACE = 5.0  # metres
SLIVER = 0.1  # of the smaller of two outlines; such an overlap comes of drawing them anew
SAME_OUTLINE = 0.98  # of the larger of the two
MOST_ROUNDS = 6
FARTHEST = 2.0  # times the distance between usual neighbours
NEIGHBOURS = 8  # among which a zone's parent or heir is sought

LEAST_SCATTER = 0.01  # of the logarithm of the zones' growth
USUAL_SCATTER = 0.1  # where too few zones are unchanged to show it
# These are odds, as natural logarithms.
CLEAR = 4.0
TIED = 0.02
REMEDY = "Give --zone-changes a table of `old` and `new` zones, with a blank where there is none."


def zoning_of(folder: Path | None) -> pd.DataFrame:
    """Return the zones of a project's network, or none without a project.

    Each has its centroid as XYZ in metres, and any `outline` that holds that centroid. Its `gates`
    are the ids of the nodes that its connectors reach, and `gate_places` are where those lie.
    """
    if folder is None:
        columns = [*XYZ, "point", "outline", "gates", "gate_places", "is_of_scheme"]
        return pd.DataFrame(columns=columns, index=pd.Index([], dtype=int))
    zones = read_centroids(folder)
    nodes = read_node_points(folder)
    ends = read_roads(folder)[["a_node", "b_node"]].to_numpy()
    ends = np.r_[ends, ends[:, ::-1]]
    zone, gate = ends[np.isin(ends[:, 0], zones)].T
    places = list(map(tuple, nodes.reindex(gate).round(5).to_numpy()))
    gates = pd.DataFrame({"gates": gate, "gate_places": places}).groupby(zone).agg(frozenset)

    lon, lat = np.radians(nodes.loc[zones].to_numpy(float).T)
    on_sphere = np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    zoning = pd.DataFrame(EARTH_RADIUS * on_sphere, zones, XYZ).join(gates)
    zoning["is_of_scheme"] = False  # until it turns out that only a scheme has the zone
    zoning["point"] = points = shapely.points(nodes.loc[zones].to_numpy(float))
    wkb = read_zone_outlines(folder)
    outlines = shapely.make_valid(shapely.from_wkb([wkb.get(zone) for zone in zones], "ignore"))
    # An outline that lies elsewhere was left behind when the centroids were renumbered.
    zoning["outline"] = np.where(shapely.covers(outlines, points), outlines, None)
    return zoning


def same_zones(old: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """Return the pairs of zones that are one and the same in two zonings, whatever their ids. They
    have the same centroid, or else the same id and connectors."""
    if old[XYZ].equals(new[XYZ]):
        return by_id(old.index)
    known = _placed(old)
    tree = KDTree(known.to_numpy(float))

    def described(zoning: pd.DataFrame, year: str) -> pd.DataFrame:
        places = _placed(zoning)
        _, nearest = tree.query(places.to_numpy(float), distance_upper_bound=SAME_PLACE)
        place = pd.Series(nearest, places.index).where(nearest < len(known))
        columns = {year: zoning.index, "id": zoning.index, "place": place, "gates": zoning["gates"]}
        return pd.DataFrame(columns, zoning.index).astype({"place": float, "gates": object})

    then, now = described(old, "old"), described(new, "new")
    found = []
    for keys in ["place", "id"], ["place", "gates"], ["id", "gates"], ["place"]:
        unique = (
            each.dropna(subset=keys).drop_duplicates(keys, keep=False) for each in (then, now)
        )
        found.append(pairs := pd.merge(*unique, on=keys)[["old", "new"]])
        then, now = then.drop(pairs["old"]), now.drop(pairs["new"])
    # A zone without a place has only its id to go by.
    ids = then.index.intersection(now.index)
    is_placed = ids.isin(known.index) & ids.isin(_placed(new).index)
    return pd.concat([*found, by_id(ids[~is_placed])], ignore_index=True)


def by_id(zones: Array | pd.Index) -> pd.DataFrame:
    """Return the pairs of each of these zones with itself."""
    return pd.DataFrame({"old": zones, "new": zones}, dtype=np.int64)


def _placed(zoning: pd.DataFrame) -> pd.DataFrame:
    return zoning[XYZ].dropna()


def redrawn_zones(old: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """Return the pairs of zones whose outlines have changed and overlap. `ground` is the share of
    the new zone's area that lay in the old one."""
    old, new = old.dropna(subset="outline"), new.dropna(subset="outline")
    then, now = old["outline"].to_numpy(object), new["outline"].to_numpy(object)
    of_new, of_old = shapely.STRtree(then).query(now, "intersects")
    overlap = shapely.area(shapely.intersection(then[of_old], now[of_new]))
    areas = np.array([shapely.area(then[of_old]), shapely.area(now[of_new])])
    is_same = overlap > SAME_OUTLINE * areas.max(axis=0)
    is_redrawn = ~np.isin(of_old, of_old[is_same]) & ~np.isin(of_new, of_new[is_same])
    pairs = pd.DataFrame(
        {"old": old.index[of_old], "new": new.index[of_new], "ground": overlap / areas[1]}
    )
    return pairs[is_redrawn & (overlap > SLIVER * areas.min(axis=0))]


class UsualGrowth(NamedTuple):
    """How the trips of a zone that is unchanged grow, as a logarithm with its scatter."""

    usual: float
    scatter: float
    few_trips: float  # added to both years, so that an empty zone has a growth too

    def errors(self, then: Array, later: Array) -> Array:
        """Return by how many scatters the `later` trips differ from the usual growth."""
        expected = then * np.exp(self.usual)
        return np.log((later + self.few_trips) / (expected + self.few_trips)) / self.scatter

    def surprise(self, then: Array, later: Array) -> Array:
        """Return the odds against such growth, as a logarithm. Real growth has long tails, so this
        is Student's distribution with three degrees of freedom."""
        return 2 * np.log1p(self.errors(then, later) ** 2 / 3)


def growth_of(old: pd.DataFrame, new: pd.DataFrame, unchanged: pd.DataFrame) -> UsualGrowth:
    """Return the usual growth of two zonings' `trips`, from the pairs that are `unchanged`."""
    few_trips = 0.01 * new["trips"].mean() + 1e-9
    then = old["trips"][unchanged["old"]].to_numpy()
    later = new["trips"][unchanged["new"]].to_numpy()
    has_trips = (then > 0) & (later > 0)
    if has_trips.sum() < max(3, len(old) / 10):
        overall = (new["trips"].sum() + few_trips) / (old["trips"].sum() + few_trips)
        return UsualGrowth(np.log(overall), USUAL_SCATTER, few_trips)
    growth = np.log(later[has_trips] / then[has_trips])
    scatter = 1.48 * np.median(np.abs(growth - np.median(growth)))
    return UsualGrowth(np.median(growth), max(scatter, LEAST_SCATTER), few_trips)


def with_loose_zones(
    old: pd.DataFrame, new: pd.DataFrame, known: pd.DataFrame, settled: pd.DataFrame
) -> pd.DataFrame:
    """Return the `known` pairs with those of the zones that they leave loose.

    Both zonings have each zone's `trips`. A loose zone joins a neighbour of the other year if the
    trips of the two then grow as usual. So a part is told from a new development by the trips that
    its parent loses. The zones in `settled` are those that the user has said have no partner.
    """
    old, new = old.drop(settled["old"].dropna()), new.drop(settled["new"].dropna())
    zones = pd.concat([old, new], keys=["old", "new"])
    is_new = np.arange(len(zones)) >= len(old)
    ids = np.r_[old.index, new.index]
    links = np.c_[
        old.index.get_indexer(known["old"]), len(old) + new.index.get_indexer(known["new"])
    ]
    is_loose = ~np.isin(np.arange(len(zones)), links) & (zones["trips"].to_numpy() > 0)
    if not is_loose.any():
        return known

    near = _neighbours(zones, is_new, is_loose, links)
    likeliest = near.loc[near.groupby("zone")["odds"].idxmax(), "other"]
    is_alone = ~known["old"].duplicated(keep=False) & ~known["new"].duplicated(keep=False)
    growth = growth_of(old, new, known[is_alone & ~np.isin(links, likeliest).any(axis=1)])
    trips = zones["trips"].to_numpy() * [~is_new, is_new]
    # A zone that joined a group before its true parts did is barred, and all choose again.
    for _ in range(MOST_ROUNDS):
        groups = _Groups(trips, links, growth)
        chosen, in_doubt = groups.grow(near)
        if (misfits := groups.misfits(chosen)).empty:
            break
        near = near.merge(misfits, how="left", on=["first", "second"], indicator=True)
        near = near[near.pop("_merge") == "left_only"]

    _refuse_doubt(ids[in_doubt], "may go with any of several neighbours")
    _refuse_doubt(
        ids[groups.making_up_a_loss(is_loose & is_new)],
        "may be new, or may have taken the trips that another zone has lost",
    )
    added = pd.DataFrame(ids[chosen[["first", "second"]].to_numpy(int)], columns=["old", "new"])
    return pd.concat([known, added], ignore_index=True)


def _refuse_doubt(zones: Array, doubt: str) -> None:
    if len(zones := np.unique(zones)):
        message = f"The {plural('zone', len(zones))} {first_few(zones)} {doubt}. {REMEDY}"
        raise refusal("zones_in_doubt", message, ids=zones)


def _neighbours(zones: pd.DataFrame, is_new: Array, is_loose: Array, links: Array) -> pd.DataFrame:
    """Return a row for each loose `zone` and each `other` zone near it in the other year, with the
    `odds` that the map gives for their being a pair. The `first` of the two is the old one. Zones
    are numbered by their rows in `zones`, and `links` are the known pairs."""
    places, gates = zones[XYZ].to_numpy(float), zones["gate_places"].to_numpy()
    then, now = links.T
    has_stayed = np.linalg.norm(places[then] - places[now], axis=1) <= SAME_PLACE
    is_intact = np.isin(np.arange(len(zones)), links[has_stayed & (gates[then] == gates[now])])
    records = list(zones.assign(is_intact=is_intact).itertuples())
    ids = zones.index.get_level_values(1)
    are_ids_kept = 2 * np.sum(ids[then] == ids[now]) >= len(links)

    rows = []
    years = [np.flatnonzero(~np.isnan(places[:, 0]) & in_year) for in_year in (is_new, ~is_new)]
    if min(map(len, years)) > 1:
        reach = np.ones(len(zones))  # about as far as a zone's three nearest neighbours
        for own in years:
            reach[own] += KDTree(places[own]).query(places[own], min(4, len(own)))[0][:, 1:].mean(1)
        for own, others in years, years[::-1]:
            loose = own[is_loose[own]]
            tree = KDTree(places[others])
            distances, nearest = tree.query(places[loose], min(NEIGHBOURS, len(others)))
            for (row, rank), other in np.ndenumerate(others[nearest]):
                zone = loose[row]
                distance = distances[row, rank] / max(reach[zone], reach[other])
                odds = _odds_on_the_map(records[zone], records[other], distance)
                odds += CLEAR / 2 * (are_ids_kept and ids[zone] == ids[other])
                rows.append((zone, other, odds))
    table = pd.DataFrame(rows, columns=["zone", "other", "odds"])
    table = table.astype({"zone": int, "other": int, "odds": float})
    both = table[["zone", "other"]]
    return table.assign(first=both.min(axis=1), second=both.max(axis=1))


def _odds_on_the_map(zone: Any, other: Any, distance: float) -> float:
    """Return the odds that a loose zone shares ground with one of the other year, as a logarithm.
    They are rows of their zonings, and the `distance` between them is 1 for usual neighbours."""
    shared, belonging = 0, 0.0
    if isinstance(zone.gates, frozenset) and isinstance(other.gates, frozenset):
        by_ids = zone.gates & (other.gates | {other.Index[1]})
        shared = max(len(by_ids), len(zone.gate_places & other.gate_places))
        belonging = shared / len(zone.gates)
    if isinstance(other.outline, shapely.Geometry) and other.outline.covers(zone.point):
        belonging = 1.0
    if distance > FARTHEST and not belonging:
        return -np.inf
    remoteness = distance**2 if belonging < 1 else min(distance**2, 1)
    odds = belonging * (2 + max(shared, 1)) - 2 - remoteness
    if not other.is_intact:  # it is gone, or has moved, or has other connectors
        return odds + CLEAR * (0.5 + 1.5 * belonging)
    # A zone that only a scheme has is most likely its development, unless the trips say otherwise.
    return min(odds, shared - 3) if zone.is_of_scheme is True else odds


class _Groups:
    """The zones of both years in groups that cover the same ground, with each group's trips."""

    def __init__(self, trips: Array, links: Array, growth: UsualGrowth) -> None:
        """`trips` is 2 x zones, for then and later, and `links` are the known pairs of zones."""
        graph = coo_array((np.ones(len(links)), tuple(links.T)), (trips.shape[1],) * 2)
        _, self._label = connected_components(graph, directed=False)  # of each zone's group
        self._trips = np.array([np.bincount(self._label, of_year) for of_year in trips])
        self._own_trips = trips
        self._growth = growth

    def grow(self, near: pd.DataFrame) -> tuple[pd.DataFrame, list[int]]:
        """Join groups by the likeliest of the `near` pairs, as long as any is likelier than not.
        Return the rows that were chosen, and the zones that might as well have gone elsewhere."""
        zone, other, of_map = (near[key].to_numpy() for key in ("zone", "other", "odds"))
        label = self._label
        odds, is_lone = np.zeros(len(near)), np.zeros(len(near), bool)
        changed = np.arange(len(near))
        chosen, rivals = [], []
        while True:
            own, theirs = label[zone[changed]], label[other[changed]]
            trips = self._trips[:, own], self._trips[:, theirs]
            joining = self._odds_of_joining(*trips, of_map[changed])
            odds[changed] = np.where(own == theirs, -np.inf, joining)
            is_lone[changed] = ~self._trips[:, own].all(axis=0)
            if not (is_likely := odds > 0).any():
                break
            # Each zone finds its first partner before any takes a second.
            is_next = is_likely & is_lone if (is_likely & is_lone).any() else is_likely
            # Trips may fit by chance, so among the likely pairs the map counts for more.
            rank = np.minimum(odds, of_map + CLEAR / 2 + odds / 10)
            chosen.append(best := np.where(is_next, rank, -np.inf).argmax())
            rivals += list(np.flatnonzero((zone == zone[best]) & (rank > rank[best] - TIED)))
            kept, ended = label[[zone[best], other[best]]]
            self._trips[:, kept] += self._trips[:, ended]
            self._trips[:, ended] = 0
            label[label == ended] = kept
            changed = np.flatnonzero((label[zone] == kept) | (label[other] == kept))
        return near.iloc[chosen], [zone[row] for row in rivals if odds[row] > -np.inf]

    def misfits(self, chosen: pd.DataFrame) -> pd.DataFrame:
        """Return from each group the worst `chosen` pair, if it would be better without that."""
        ends = chosen.rename(columns={"zone": "other", "other": "zone"})
        ends = pd.concat([chosen, ends], ignore_index=True).drop_duplicates("zone", keep=False)
        own = self._own_trips[:, ends["zone"]]
        rest = self._trips[:, self._label[ends["zone"]]] - own
        ends["odds"] = self._odds_of_joining(own, rest.clip(0), ends["odds"].to_numpy())
        ends["group"] = self._label[ends["zone"]]
        wrong = ends[(ends["odds"] < 0) & (rest > 1e-6 * own.sum(axis=0)).all(axis=0)]
        return wrong.sort_values("odds").drop_duplicates("group")[["first", "second"]]

    def _odds_of_joining(self, own: Array, theirs: Array, of_map: Array) -> Array:
        """Return the odds for joining groups that have these trips, then and later, as logarithms.
        `of_map` are the odds without the trips, which alone never give a zone a second partner."""
        is_lone, is_other_lone = ~own.all(axis=0), ~theirs.all(axis=0)
        surprise = self._growth.surprise
        apart = surprise(*own) * ~is_lone + surprise(*theirs) * ~is_other_lone
        gain = apart - surprise(*own + theirs)
        # Where one zone ends and another begins, the trips need only be roughly alike, since more
        # parts may follow. And whereas a zone may well be new, the ground of one cannot vanish.
        roughly = self._growth._replace(scatter=1.0).surprise(*own + theirs)
        is_gone = own[1] == 0
        odds = np.select(
            [is_lone & is_other_lone, is_lone],
            [of_map + CLEAR - roughly, of_map + gain + CLEAR * is_gone],
            of_map.clip(max=1) + gain - CLEAR,
        )
        return np.where((own + theirs).all(axis=0), odds, -np.inf)

    def making_up_a_loss(self, among: Array) -> Array:
        """Return those of the zones `among` which have joined no group, yet have just the trips
        that some group has lost beyond all usual growth."""
        then, later = self._trips[:, self._trips[0] > 0]
        has_lost = (self._growth.errors(then, later) < -5) & (later > 0)
        lone = np.flatnonzero(among & (self._trips[0, self._label] == 0))
        with_it = later[has_lost] + self._trips[1, self._label[lone], None]
        return lone[(np.abs(self._growth.errors(then[has_lost], with_it)) < 1).any(axis=1)]
