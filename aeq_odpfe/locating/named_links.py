"""Placing a count whose link is named, by its id or by a station that the links also carry."""

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..tables.values import as_word, tidied
from .compass import angle_between, point_name
from .road_map import RoadMap
from .sites import PLACED, UNPLACED, UNSURE, Placing, Site

# Both are degrees.
WIDEST_ANGLE = 70.0  # between a link and the heading that gives its direction
RUNS_BACK = 120.0


class StationLink(NamedTuple):
    link: int  # its place on the map
    direction: int  # the link's own, or that of the field if there is one for each


def place_on_link(roads: RoadMap, link: int, heading: float) -> Placing:
    """A one-way link needs no heading, so there it only must not point the other way."""
    placing = _placed_by_heading(roads, link, heading)
    travel = roads.overall_bearing(np.array([link]))[0] + 180 * (roads.direction[link] < 0)
    if roads.direction[link] and angle_between(travel, heading) <= 180 - WIDEST_ANGLE:
        return replace(placing, status=PLACED, reason="")
    return placing


def _placed_by_heading(roads: RoadMap, link: int, heading: float) -> Placing:
    """On this link, in the direction that the compass gives."""
    bearing = float(roads.overall_bearing(np.array([link]))[0])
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
    """The same for 12, 12.0 and 0012, since a file and a link field seldom store an id alike."""
    word = as_word(tidied(name)).casefold()
    return word.lstrip("0") if word.isdigit() else word


def links_by_station(roads: RoadMap, fields: dict[int, pd.Series]) -> dict[str, list[StationLink]]:
    """`fields` has the stations by link id: under 0, or under 1 and -1 for a pair of fields."""
    links = defaultdict(list)
    for way, stations in fields.items():
        for link_id, station in stations.dropna().items():
            link = roads.place_of.get(link_id)
            if link is not None and way * roads.direction[link] >= 0 and station_key(station):
                carrier = StationLink(link=link, direction=way or int(roads.direction[link]))
                links[station_key(station)].append(carrier)
    return dict(links)


def place_by_station(roads: RoadMap, site: Site, carriers: list[StationLink]) -> Placing:
    """Several links may carry a station: the two carriageways, or links one after another. Of
    those that follow each other, the longest is taken."""
    if not carriers:
        return Placing(UNPLACED, "no link carries its station")
    ways = defaultdict(set)
    for carrier in carriers:
        ways[carrier.link].add(carrier.direction)
    links = sorted(ways, key=lambda link: (-roads.length[link], roads.link_id[link]))
    way_of = {link: sum(ways[link]) for link in links}  # AB and BA add up to both
    listed = ", ".join(map(str, sorted(roads.link_id[links])))
    longest = links[0]
    if site.direction:
        doubt = f"AB and BA differ on links {listed}" if len(links) > 1 else ""
        return Placing.at_middle(roads, longest, site.direction, doubt)

    bearing = dict(zip(links, roads.overall_bearing(np.array(links)).tolist(), strict=True))
    travel = {link: bearing[link] + 180 * (way_of[link] < 0) for link in links}
    if site.heading is not None:
        options = {link: _placed_by_heading(roads, link, site.heading) for link in links}
        ahead = [
            link
            for link, placing in options.items()
            if not placing.reason and way_of[link] in (0, placing.direction)
        ]
        if not ahead:
            return Placing(UNPLACED, f"none of links {listed} runs {point_name(site.heading)}")
        back = []
        placing = options[ahead[0]]
    else:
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
    doubt = f"links {listed} carry its station, and are not one road"
    return replace(placing, status=UNSURE, reason=doubt)


def _follow_each_other(roads: RoadMap, links: list[int]) -> bool:
    """Whether they form one line, which has a node more than it has links, and no fork."""
    _, links_there = np.unique(roads.ends[links], return_counts=True)
    return not links or (len(links_there) == len(links) + 1 and links_there.max() <= 2)
