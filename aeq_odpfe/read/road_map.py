"""The links of a network as lines on a flat map, in metres and with north up.

The map also knows each road's class and name, which tell how likely a count is to lie on it.
"""

import re
import unicodedata
from difflib import SequenceMatcher
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from ..core.arrays import Array
from ..core.errors import refusal
from ..core.network import BA, Model, are_roads
from ..project.links import read_roads
from .directions import angle_between, as_driven, bearing_of
from .network_and_prior import folder_of

RAMP = "ramp"
# Words of OpenStreetMap and of functional classes. The first class that has one is taken.
CLASSES = {
    RAMP: "_link| link|ramp|slip",
    "motorway": "motorway|freeway|interstate|expressway",
    "main": "trunk|primary|secondary|tertiary|arterial|collector|highway|principal|major",
    "minor": "residential|living|service|unclassified|local|track|alley|minor",
}
# How likely a metre of such a road is to have a count.
ODDS = {"motorway": 1.0, "main": 1.0, RAMP: 0.3, "minor": 0.02}
# A zone's connector may have several links, of which only one touches the centroid. A connector
# between freeways is a road.
CONNECTOR = re.compile("(?!.*(motorway|freeway|ramp)).*connector", re.IGNORECASE)
COMMON_WORDS = re.compile(
    "street|st|road|rd|avenue|ave|av|avenida|drive|dr|boulevard|blvd|lane|ln|highway|hwy|parkway"
    "|pkwy|way|route|calle|rua|rue|strasse|str|the|de|del|la|[nsew]b?"
    "|(north|south|east|west)(bound)?"
)

EARTH_RADIUS = 6_371_000.0
METRES_A_DEGREE = 111_320.0  # of latitude
TANGENT = 8.0  # metres each way, over which a link's bearing at a point is taken
WIDEST_MEDIAN = 100.0  # metres between two carriageways
OPPOSITE = 145.0  # degrees between two carriageways, at least


class RoadMap:
    """The geometry of some links. Its arrays are by link, and its methods take links by their place
    in those arrays, which `place_of` gives for a link id."""

    def __init__(self, links: pd.DataFrame) -> None:
        """Draw the `links`, which are rows of `read_roads`. Links without a line are left out."""
        lines = shapely.force_2d(shapely.from_wkb(links["wkb"].to_numpy()))
        has_line = shapely.length(lines) > 0
        links = links[has_line]
        points = shapely.get_coordinates(lines)
        self._centre = np.median(points, axis=0)
        self._scale = float(EARTH_RADIUS * np.cos(np.radians(self._centre[1])))
        # SpatiaLite takes metres or feet for degrees without a word. They serve for bearings.
        self.is_in_degrees = bool((np.abs(points) <= [360, 90]).all())
        self.line = shapely.transform(lines[has_line], self.in_metres)
        self.length = shapely.length(self.line)
        self.link_id = links["link_id"].to_numpy()
        self.direction = links["direction"].to_numpy()
        self.ends = links[["a_node", "b_node"]].to_numpy()
        self.name = links["name"].fillna("").astype(str).to_numpy()
        self.link_type = links["link_type"].fillna("").astype(str).to_numpy()
        self.road_class = np.array([road_class_of(name) for name in self.link_type], object)
        capacity = pd.to_numeric(links["capacity"], errors="coerce").to_numpy(float)
        self.place_of = {link: place for place, link in enumerate(self.link_id.tolist())}

        is_connector = np.array([bool(CONNECTOR.match(name)) for name in self.link_type], bool)
        self.is_road = are_roads(links["touches_centroid"].to_numpy(bool)) & ~is_connector
        self.odds = _count_odds(self.road_class, capacity, self.is_road)

    @classmethod
    def of(cls, model: Model) -> "RoadMap":
        """Return the map of the links that are open to any of the model's classes."""
        links = read_roads(folder_of(model, "Placing counts"))
        return cls(links[links["link_id"].isin(model.network.link_id[model.is_open.any(axis=0)])])

    def in_metres(self, lon_lat: Array) -> Array:
        """Return points x 2 on the map, from longitudes and latitudes. The projection is
        Mercator's, which keeps bearings, and is true to scale at the network's centre."""
        if not self.is_in_degrees:
            return lon_lat
        east = np.radians((lon_lat[:, 0] - self._centre[0] + 180) % 360 - 180)
        north = np.arcsinh(np.tan(np.radians(lon_lat[:, 1].clip(-89, 89))))
        return self._scale * np.column_stack([east, north])

    def in_degrees(self, metres: Array) -> Array:
        """Return the longitudes and latitudes of points on the map, as points x 2."""
        if not self.is_in_degrees:
            return metres
        east, north = (metres / self._scale).T
        lon = (np.degrees(east) + self._centre[0] + 180) % 360 - 180
        return np.column_stack([lon, np.degrees(np.arctan(np.sinh(north)))])

    def point_at(self, links: Array, along: Array) -> Array:
        """Return links x 2: the point on each link that lies `along` metres from its A node."""
        return points_at(self.line[links], along)

    def bearing_at(self, links: Array, along: Array, reach: Array | float = TANGENT) -> Array:
        """Return each link's bearing from A to B, taken over `reach` metres on either side of the
        point that lies `along` metres from its A node."""
        return bearings_at(self.line[links], along, reach)

    def heading(self, link: Array | int, direction: Array | int) -> Any:
        """Return the overall heading of the traffic in a direction of a link, or of several."""
        return as_driven(self._chord_bearing[link], direction)

    @cached_property
    def _chord_bearing(self) -> Array:
        return bearings_at(self.line, along=self.length / 2, reach=self.length / 2)

    @cached_property
    def node_point(self) -> dict[float, shapely.Point]:
        """Return the point of each node, by its id."""
        points = shapely.get_point(self.line[:, None], [0, -1])
        return dict(zip(self.ends.ravel().tolist(), points.ravel(), strict=True))

    def driven_line(self, link: int, direction: int) -> shapely.LineString:
        """Return the line of one direction of one link, drawn as it is driven."""
        return self.line[link].reverse() if direction == BA else self.line[link]

    def near(self, points: Array, radius: float) -> tuple[Array, Array]:
        """Return all pairs of a point and a road within `radius` metres of it, as two arrays of
        places, sorted by point. Centroid connectors are no roads."""
        roads = np.flatnonzero(self.is_road)
        tree = shapely.STRtree(self.line[roads])
        point, road = tree.query(shapely.points(points), "dwithin", distance=radius)
        order = np.lexsort((self.link_id[roads[road]], point))
        return point[order], roads[road[order]]

    def is_divided(self, link_id: int) -> bool:
        """Return whether the link is one carriageway of a divided road: whether a one-way link of
        the same type and name runs back beside it."""
        if (link := self.place_of.get(link_id)) is None:
            return False
        is_alike = (self.link_type == self.link_type[link]) & (self.name == self.name[link])
        alike = np.flatnonzero(is_alike & (self.direction != 0))
        middle = shapely.line_interpolate_point(self.line[link], 0.5, normalized=True)
        beside = np.r_[link, alike[shapely.dwithin(self.line[alike], middle, WIDEST_MEDIAN)]]
        along = shapely.line_locate_point(self.line[beside], middle)
        travel = as_driven(self.bearing_at(beside, along), self.direction[beside])
        return bool((angle_between(travel, travel[0]) > OPPOSITE).any())

    @cached_property
    def stretch(self) -> Array:
        """Return links x 2: the number of the stretch of road that AB and BA of each link belong
        to.

        The arcs of a stretch carry the same traffic, because no junction lies between them. A
        two-way road may be drawn as two one-way links.
        """
        arcs = pd.DataFrame({"tail": self.ends.ravel(), "head": self.ends[:, ::-1].ravel()})
        is_open = np.column_stack([self.direction >= 0, self.direction <= 0]).ravel()
        neighbours = arcs.groupby("tail")["head"].nunique()
        arcs = arcs[is_open].reset_index(names="arc")
        pairs = arcs.merge(arcs, left_on="head", right_on="tail", suffixes=("_in", "_out"))
        runs_on = (pairs["head_in"].map(neighbours) == 2) & (pairs["tail_in"] != pairs["head_out"])
        pairs = pairs[runs_on]
        is_fork = pairs.duplicated("arc_in", keep=False) | pairs.duplicated("arc_out", keep=False)
        joined = pairs.loc[~is_fork, ["arc_in", "arc_out"]].to_numpy().T
        graph = csr_array((np.ones(joined.shape[1]), joined), shape=(len(is_open), len(is_open)))
        return connected_components(graph, directed=False)[1].reshape(-1, 2)

    def require_degrees(self) -> None:
        """Refuse a project whose coordinates are not longitudes and latitudes, as no point can be
        placed on it."""
        if not self.is_in_degrees:
            raise refusal(
                "project_not_in_degrees",
                "The project's coordinates are not longitudes and latitudes, so no point can be "
                "placed on it. Give the counts link ids, nodes or stations, or reproject it.",
            )


def points_at(lines: Array, along: Array) -> Array:
    """Return lines x 2: the point on each line that lies `along` metres from its start."""
    return shapely.get_coordinates(shapely.line_interpolate_point(lines, along.clip(0)))


def bearings_at(lines: Array, along: Array, reach: Array | float) -> Array:
    """Return the lines' bearings at those points, taken over `reach` metres on either side."""
    return bearing_of(points_at(lines, along + reach) - points_at(lines, along - reach))


def longitude_scale(latitude: Array | float) -> Array:
    """Return the length of a degree of longitude at a latitude, as a share of a degree of latitude.
    Drawings that stay in degrees need this to keep the roads' angles."""
    return np.cos(np.radians(np.clip(latitude, -80, 80)))


@lru_cache(maxsize=1024)
def road_class_of(road_type: str) -> str:
    """Return which of the `CLASSES` a type of road belongs to, or a blank if its words are
    unknown."""
    return next(
        (name for name, words in CLASSES.items() if re.search(words, road_type.lower())), ""
    )


def _count_odds(road_class: Array, capacity: Array, is_road: Array) -> Array:
    """Return by link how likely a metre of it is to have a count, from 0 to 1. Where its type says
    nothing, its capacity tells a main road from a minor one."""
    known = capacity[is_road & (capacity > 0)]
    of_main_road = np.quantile(known, 0.75) if len(known) else np.nan
    by_capacity = np.nan_to_num((capacity / of_main_road) ** 2, nan=1.0).clip(0.05, 1)
    by_class = np.array([ODDS.get(name, np.nan) for name in road_class])
    return np.where(np.isnan(by_class), by_capacity, by_class)


@lru_cache(maxsize=2**16)
def is_same_name(first: str, second: str) -> bool:
    """Return whether two names are of the same road, in that one holds all the telling words of the
    other. Words may be misspelt, but numbers may not."""
    shorter, longer = sorted([_telling_words(first), _telling_words(second)], key=len)
    return bool(shorter) and all(any(_is_like(word, other) for other in longer) for word in shorter)


def _telling_words(name: str) -> list[str]:
    """Return the words of a road's name without accents, and without Street, North and the like
    unless it has no others."""
    plain = "".join(
        letter
        for letter in unicodedata.normalize("NFKD", name)
        if not unicodedata.combining(letter)
    )
    words = re.findall(r"\d+|[^\W\d_]+", plain.casefold())
    return [word for word in words if not COMMON_WORDS.fullmatch(word)] or words


def _is_like(word: str, other: str) -> bool:
    return word == other or (word.isalpha() and SequenceMatcher(None, word, other).ratio() > 0.85)
