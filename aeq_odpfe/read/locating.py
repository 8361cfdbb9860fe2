"""Finding the link and direction of a count site: from a point, a heading or a station.

For a point, each road nearby gets a weight: the chance that a counter on it would be recorded
there, times what the heading, the road's class and its name say. A site is sure if one stretch of
road has nearly all of the weight.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import shapely
from scipy.special import expit, ndtr

from ..core.arrays import Array
from ..core.network import AB
from ..core.options import ReadingSettings
from ..project.links import read_link_field
from .directions import angle_between, as_driven, point_name
from .road_map import ODDS, OPPOSITE, RAMP, WIDEST_MEDIAN, RoadMap, is_same_name, road_class_of
from .values import as_word, tidied

PLACED, UNSURE, UNPLACED = "placed", "unsure", "unplaced"

# Both are degrees.
WIDEST_ANGLE = 70.0  # between a link and the heading that gives its direction
RUNS_BACK = 120.0  # between the two carriageways of a station

SURE = 0.85  # of the weight
# Distances are in metres. The error of the points is judged from the file, starting from this.
USUAL_ERROR = 10.0
FAR_OFF = 0.05  # the share of the points that err three times as much
MID_BLOCK = 0.7  # the share that stand on the middle half of their link; the rest stand anywhere
SHORT_LINK = 40.0
NEAR_ENOUGH = 30.0  # or four times the error
# Degrees between a heading and a road. A northbound route may run north-east for a while.
FITS = 50.0
MAY_FIT = 80.0
SAME_NAME = 100.0  # the factor on a road's weight, whose class then counts for less
OTHER_CLASS = 0.1


@dataclass(frozen=True)
class Site:
    """What a row says of where it was counted. All that it does not say is None or blank. Rows with
    the same site are placed once."""

    link_id: int | None = None
    direction: int | None = None  # 1, -1 or 0, as for a link
    heading: float | None = None
    station: str = ""
    lon_lat: tuple[float, float] | None = None
    road: str = ""
    road_type: str = ""


@dataclass(frozen=True)
class Placing:
    """Where a site turned out to be. With a `reason` for doubt it is unsure, or unplaced if it lies
    nowhere."""

    reason: str = ""
    link_id: int | None = None
    direction: int | None = None
    opposite_link_id: int | None = None  # the other carriageway, for a count of both ways
    along: float = np.nan  # metres from the link's A node
    distance: float = np.nan  # metres from the site

    @property
    def status(self) -> str:
        return UNPLACED if np.isnan(self.along) else UNSURE if self.reason else PLACED

    def with_opposite(self, roads: RoadMap, link: int) -> "Placing":
        """Return the placing as a count of both ways, whose other carriageway is `link`."""
        return replace(self, direction=0, opposite_link_id=int(roads.link_id[link]))

    @classmethod
    def at_middle(cls, roads: RoadMap, link: int, direction: int, reason: str = "") -> "Placing":
        """Return a placing at the middle of a link, which is unsure if a `reason` is given."""
        return cls(reason, int(roads.link_id[link]), direction, along=roads.length[link] / 2)


@dataclass(frozen=True)
class _Nearby:
    """The candidates for some sites. Each array is by pair of a site and a road near it, sorted by
    site."""

    site: Array
    link: Array
    along: Array  # from the A node to the nearest point of the link
    distance: Array
    beyond: Array  # the part of that distance which runs on past an end, towards B
    way: Array  # the direction that suits the heading, or else the link's own
    travel: Array  # the bearing of the traffic in that direction, at the nearest point
    angle: Array  # between that and the heading

    def __getitem__(self, pairs: slice) -> "_Nearby":
        return _Nearby(**{name: values[pairs] for name, values in vars(self).items()})


def place_points(roads: RoadMap, sites: list[Site], radius: float) -> list[Placing]:
    """Return the likeliest link and direction for each site that has a point. No road further than
    `radius` metres from a site is looked at."""
    nearby = _nearby(roads, sites, radius)
    error = _error_of_points(nearby)
    weight = _by_position(roads, nearby, error) * _by_heading(nearby.angle)
    first = np.searchsorted(nearby.site, np.arange(len(sites) + 1))
    placings = []
    for number, site in enumerate(sites):
        near = slice(first[number], first[number + 1])
        if near.start == near.stop:
            placings.append(Placing(f"no road lies within {radius:g} m"))
            continue
        weights = weight[near] * _by_class_and_name(roads, nearby.link[near], site)
        placings.append(_choose(roads, site, nearby[near], weights, max(NEAR_ENOUGH, 4 * error)))
    return placings


def _nearby(roads: RoadMap, sites: list[Site], radius: float) -> _Nearby:
    """Return all roads within `radius` metres of each site, with how the site lies to each."""
    points = roads.in_metres(np.array([site.lon_lat for site in sites]))
    site, link = roads.near(points, radius)
    along = shapely.line_locate_point(roads.line[link], shapely.points(points)[site])
    offset = points[site] - roads.point_at(link, along)
    bearing = roads.bearing_at(link, along)
    ahead = np.column_stack([np.sin(np.radians(bearing)), np.cos(np.radians(bearing))])
    is_at_end = (along <= 0) | (along >= roads.length[link] - 1e-6)

    heading = np.array([site.heading for site in sites], float)[site]
    to_b = angle_between(bearing, heading)
    way = roads.direction[link]
    way = np.where((way == 0) & ~np.isnan(heading), np.where(to_b < 90, 1, -1), way)
    return _Nearby(
        site=site,
        link=link,
        along=along,
        distance=np.linalg.norm(offset, axis=1),
        beyond=is_at_end * np.sum(offset * ahead, axis=1),
        way=way,
        travel=as_driven(bearing, way),
        angle=np.nan_to_num(np.where(way > 0, to_b, 180 - to_b)),
    )


def _error_of_points(nearby: _Nearby) -> float:
    """Return the standard deviation of the points across their roads, in metres, as the distances
    to the nearest roads show it. It takes in how roughly the network is drawn."""
    nearest = np.full(nearby.site.max(initial=0) + 1, np.inf)
    fits = nearby.angle < FITS
    np.minimum.at(nearest, nearby.site[fits], nearby.distance[fits])
    as_errors = nearest[np.isfinite(nearest)] / 0.6745  # the median of a normal's size
    return max(float(np.median(np.r_[as_errors, np.full(10, USUAL_ERROR)])), USUAL_ERROR / 2)


def _by_position(roads: RoadMap, nearby: _Nearby, error: float) -> Array:
    """Return by candidate the probability density of the site's point, if its counter is somewhere
    on that link. `error` is the points' standard deviation in metres.

    Agencies count a road once between junctions, mostly well clear of them. A very short link is
    part of a junction, and is seldom counted.
    """
    length = roads.length[nearby.link]
    from_middle = np.abs(nearby.along + nearby.beyond - length / 2)
    across_squared = nearby.distance**2 - nearby.beyond**2
    density = np.zeros(len(length))
    for share, spread in (1 - FAR_OFF, error), (FAR_OFF, 3 * error):
        across = np.exp(-across_squared / spread**2 / 2) / spread
        for part, reach in (MID_BLOCK, length / 4), (1 - MID_BLOCK, length / 2):
            along = ndtr((reach - from_middle) / spread) - ndtr((-reach - from_middle) / spread)
            density += share * across * part * along / (2 * reach)
    is_counted = 1 / (1 + (SHORT_LINK / length) ** 4)
    return is_counted * density + 1e-15 / (1 + nearby.distance)


def _by_heading(angle: Array) -> Array:
    """Return a weight from 0 to 1 for each `angle` between a site's heading and a road."""
    return (angle < 90) * (0.97 * expit((FITS - angle) / 4) + 0.03 * expit((MAY_FIT - angle) / 4))


def _by_class_and_name(roads: RoadMap, links: Array, site: Site) -> Array:
    """Return a weight for each of the `links`, by how often such roads are counted and whether its
    type and name are those that the site states."""
    odds = roads.odds[links]
    if site.road_type:
        is_same = np.array(
            [name.lower() == site.road_type.lower() for name in roads.link_type[links]]
        )
        if not is_same.any() and road_class_of(site.road_type):
            is_same = roads.road_class[links] == road_class_of(site.road_type)
        odds = np.where(is_same, 1.0, OTHER_CLASS * odds)
    if site.road:
        has_name = [is_same_name(site.road, name) for name in roads.name[links]]
        odds = np.where(has_name, SAME_NAME * np.sqrt(odds), odds)
    return odds


def _choose(roads: RoadMap, site: Site, near: _Nearby, weight: Array, furthest: float) -> Placing:
    """Return the placing of one site on the heaviest of its candidates. It is unsure if another
    road fits too, or if the road is over `furthest` metres away or runs another way."""
    if not weight.any():
        return Placing(f"no road near it runs {point_name(site.heading or 0)}")
    stretch = roads.stretch[near.link, (near.way < 0).astype(int)]
    stretch = np.where(near.way, stretch, roads.stretch[near.link].min(axis=1))
    best = _likeliest(stretch, weight)
    placing = Placing(
        link_id=int(roads.link_id[near.link[best]]),
        direction=int(near.way[best]),
        along=near.along[best],
        distance=near.distance[best],
    )
    is_chosen = stretch == stretch[best]
    doubt = ""
    if site.heading is None and near.way[best]:
        other, doubt = _other_carriageway(roads, near, best)
        if other is not None:
            is_chosen |= stretch == stretch[other]
            placing = placing.with_opposite(roads, near.link[other])

    if weight[is_chosen].sum() < SURE * weight.sum():
        rival = _likeliest(stretch, weight * ~is_chosen)
        doubt = (
            f"link {roads.link_id[near.link[rival]]} fits too, {near.distance[rival]:.0f} m away"
        )
    elif near.distance[best] > furthest:
        doubt = f"the road is {near.distance[best]:.0f} m away"
    elif near.angle[best] > (FITS + MAY_FIT) / 2:
        doubt = f"the road runs {point_name(near.travel[best])} here"
    return replace(placing, reason=doubt)


def _likeliest(stretch: Array, weight: Array) -> int:
    """Return the place among the candidates of the heaviest link of the heaviest stretch."""
    stretch_weight = (stretch[:, None] == stretch) @ weight
    return int(np.argmax(weight * (stretch == stretch[np.argmax(stretch_weight)])))


def _other_carriageway(roads: RoadMap, near: _Nearby, best: int) -> tuple[int | None, str]:
    """Return the candidate that is the other carriageway of the one-way link `best`, or None. Also
    return any doubt about that, in words."""
    link = near.link[best]
    runs_back = (near.way != 0) & (angle_between(near.travel, near.travel[best]) > OPPOSITE)
    is_abreast = np.abs(near.beyond) < USUAL_ERROR
    is_no_side_street = roads.odds[near.link] >= ODDS[RAMP] * roads.odds[link]
    is_beside = is_abreast & is_no_side_street & (near.distance < WIDEST_MEDIAN)
    options = np.flatnonzero(runs_back & is_beside)
    if not len(options):
        is_divided = roads.road_class[link] == "motorway"
        return None, "the other carriageway was not found" if is_divided else ""

    options = options[np.argsort(near.distance[options] + 3 * np.abs(near.beyond[options]))]
    for option in options.tolist():
        if _is_same_road(roads, link, near.link[option]):
            return option, ""
    nearest = roads.link_id[near.link[options[0]]]
    return None, f"link {nearest} runs the other way beside it, and may be counted too"


def _is_same_road(roads: RoadMap, link: int, other: int) -> bool:
    """Return whether two links have the same name and type. Two ramps side by side are still two
    roads."""
    name = roads.name[link]
    has_name = name == roads.name[other] or is_same_name(name, roads.name[other])
    has_type = roads.link_type[link] == roads.link_type[other]
    return bool(has_name and has_type and roads.road_class[link] != RAMP)


def place_on_link(roads: RoadMap, link: int, heading: float) -> Placing:
    """Return the placing of a count whose link is named and whose direction is a compass heading. A
    one-way link needs no heading, so there the heading only must not point the other way."""
    placing = _placed_by_heading(roads, link, heading)
    travel = roads.heading(link, roads.direction[link])
    if roads.direction[link] and angle_between(travel, heading) <= 180 - WIDEST_ANGLE:
        return replace(placing, reason="")
    return placing


def _placed_by_heading(roads: RoadMap, link: int, heading: float) -> Placing:
    """Return a placing in the direction of the link that suits the heading. It is unsure if the
    link runs across the heading, or is one-way against it."""
    bearing = roads.heading(link, AB)
    to_b = float(angle_between(bearing, heading))
    way = 1 if to_b < 90 else -1
    name = f"link {roads.link_id[link]}"
    doubt = ""
    if min(to_b, 180 - to_b) > WIDEST_ANGLE:
        ends = point_name(bearing), point_name(bearing + 180)
        doubt = f"{name} runs {ends[0]} and {ends[1]}, not {point_name(heading)}"
    elif roads.direction[link] == -way:
        doubt = f"{name} is one-way to the {point_name(heading + 180)}"
    return Placing.at_middle(roads, link, int(roads.direction[link]) or way, doubt)


def station_key(name: object) -> str:
    """Return a key for a station's id that is the same for 12, 12.0 and 0012, since a file and a
    link field seldom store an id alike."""
    word = as_word(tidied(name)).casefold()
    return word.lstrip("0") if word.isdigit() else word


def carriers_of(
    roads: RoadMap, folder: Path, settings: ReadingSettings
) -> dict[str, dict[int, int]]:
    """Return for each station's key the links that carry it in --station-field, each with its
    direction. A pair of fields has a station for AB and one for BA."""
    if not settings.station_field:
        return {}
    fields = read_link_field(folder, settings.station_field, "--station-field")
    links: dict[str, dict[int, int]] = defaultdict(dict)
    for way, stations in fields.items():
        for link_id, station in stations.dropna().items():
            link = roads.place_of.get(link_id)
            key = station_key(station)
            if link is not None and way * roads.direction[link] >= 0 and key:
                direction = way or int(roads.direction[link])
                links[key][link] = links[key].get(link, 0) + direction  # AB and BA add up to both
    return dict(links)


def place_by_station(roads: RoadMap, site: Site, way_of: dict[int, int]) -> Placing:
    """Return the placing of a site on the links that carry its station, which `way_of` gives with
    their directions.

    Several links may carry a station: the two carriageways, or links one after another. Of those
    that follow each other, the longest is taken.
    """
    if not way_of:
        return Placing("no link carries its station")
    links = sorted(way_of, key=lambda link: (-roads.length[link], roads.link_id[link]))
    listed = ", ".join(map(str, sorted(roads.link_id[links])))
    longest = links[0]
    if site.direction:
        doubt = f"AB and BA differ on links {listed}" if len(links) > 1 else ""
        return Placing.at_middle(roads, longest, site.direction, doubt)

    if site.heading is not None:
        options = {link: _placed_by_heading(roads, link, site.heading) for link in links}
        ahead = [
            link
            for link, placing in options.items()
            if not placing.reason and way_of[link] in (0, placing.direction)
        ]
        if not ahead:
            return Placing(f"none of links {listed} runs {point_name(site.heading)}")
        back = []
        placing = options[ahead[0]]
    else:
        travel = {link: roads.heading(link, way_of[link]) for link in links}
        back = [
            link
            for link in links
            if way_of[longest] and way_of[link]
            if angle_between(travel[link], travel[longest]) > RUNS_BACK
        ]
        ahead = [link for link in links if link not in back]
        placing = Placing.at_middle(roads, longest, way_of[longest])
        if back:
            placing = placing.with_opposite(roads, back[0])
    if _follow_each_other(roads, ahead) and _follow_each_other(roads, back):
        return placing
    return replace(placing, reason=f"links {listed} carry its station, and are not one road")


def _follow_each_other(roads: RoadMap, links: list[int]) -> bool:
    """Return whether the links form one line, which has a node more than it has links, and no
    fork."""
    _, links_there = np.unique(roads.ends[links], return_counts=True)
    return not links or (len(links_there) == len(links) + 1 and links_there.max() <= 2)
