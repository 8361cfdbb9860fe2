"""What a row says of where it was counted, and where that turns out to be.

What a road's class and name say about whether a count lies on it.

The links of a network as lines on a flat map, in metres and with north up.
"""

import re
import unicodedata
from dataclasses import dataclass, replace
from difflib import SequenceMatcher
from functools import cached_property, lru_cache

import numpy as np
import pandas as pd
import shapely
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from ..core.arrays import Array
from ..core.errors import refusal
from .directions import angle_between, bearing_of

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
COMMON_WORDS = re.compile(
    "street|st|road|rd|avenue|ave|av|avenida|drive|dr|boulevard|blvd|lane|ln|highway|hwy|parkway"
    "|pkwy|way|route|calle|rua|rue|strasse|str|the|de|del|la|[nsew]b?"
    "|(north|south|east|west)(bound)?"
)

EARTH_RADIUS = 6_371_000.0
TANGENT = 8.0  # metres each way, over which a link's bearing at a point is taken
WIDEST_MEDIAN = 100.0  # between two carriageways
OPPOSITE = 145.0  # between two carriageways


PLACED = "placed"
UNSURE = "unsure"
UNPLACED = "unplaced"


@lru_cache(maxsize=1024)
def class_of(road_type: str) -> str:
    """Blank if it is unknown."""
    return next(
        (name for name, words in CLASSES.items() if re.search(words, road_type.lower())), ""
    )


def count_odds(road_class: Array, capacity: Array, is_road: Array) -> Array:
    """By link. Where its type says nothing, its capacity tells a main road from a minor one."""
    known = capacity[is_road & (capacity > 0)]
    of_main_road = np.quantile(known, 0.75) if len(known) else np.nan
    by_capacity = np.nan_to_num((capacity / of_main_road) ** 2, nan=1.0).clip(0.05, 1)
    by_class = np.array([ODDS.get(name, np.nan) for name in road_class])
    return np.where(np.isnan(by_class), by_capacity, by_class)


@lru_cache(maxsize=2**16)
def is_same_name(first: str, second: str) -> bool:
    """Whether one holds all the telling words of the other. Words may be misspelt, but not
    numbers."""
    shorter, longer = sorted([_telling_words(first), _telling_words(second)], key=len)
    return bool(shorter) and all(any(_is_like(word, other) for other in longer) for word in shorter)


def _telling_words(name: str) -> list[str]:
    plain = "".join(
        letter
        for letter in unicodedata.normalize("NFKD", name)
        if not unicodedata.combining(letter)
    )
    words = re.findall(r"\d+|[^\W\d_]+", plain.casefold())
    return [word for word in words if not COMMON_WORDS.fullmatch(word)] or words


def _is_like(word: str, other: str) -> bool:
    return word == other or (word.isalpha() and SequenceMatcher(None, word, other).ratio() > 0.85)


class RoadMap:
    """Arrays are by link, and methods take links by their place in them."""

    def __init__(self, links: pd.DataFrame) -> None:
        """`links` are those open to the mode, as `read_roads` gives them."""
        lines = shapely.force_2d(shapely.from_wkb(links["wkb"].to_numpy()))
        has_line = shapely.length(lines) > 0
        links = links[has_line]
        points = shapely.get_coordinates(lines)
        self._centre = np.median(points, axis=0)
        # SpatiaLite takes metres or feet for degrees without a word. They serve for bearings.
        self.is_in_degrees = bool((np.abs(points) <= [360, 90]).all())
        self.line = shapely.transform(lines[has_line], self.in_metres)
        self.length = shapely.length(self.line)
        self.link_id = links["link_id"].to_numpy()
        self.direction = links["direction"].to_numpy()
        self.ends = links[["a_node", "b_node"]].to_numpy()
        self.name = links["name"].fillna("").astype(str).to_numpy()
        self.link_type = links["link_type"].fillna("").astype(str).to_numpy()
        self.road_class = np.array([class_of(name) for name in self.link_type], object)
        capacity = pd.to_numeric(links["capacity"], errors="coerce").to_numpy(float)
        self.place_of = {link: place for place, link in enumerate(self.link_id.tolist())}

        # Where nearly all links touch a centroid, as in Sioux Falls, they are roads.
        touches_centroid = links["touches_centroid"].to_numpy(bool)
        is_named_so = np.array(["connector" in name.lower() for name in self.link_type], bool)
        self.is_road = ~is_named_so & (
            ~touches_centroid | (touches_centroid.sum() > 0.9 * len(links))
        )
        self.odds = count_odds(self.road_class, capacity, self.is_road)

    def in_metres(self, lon_lat: Array) -> Array:
        """Mercator's projection, which keeps bearings, at the network's own scale."""
        if not self.is_in_degrees:
            return lon_lat
        east = np.radians((lon_lat[:, 0] - self._centre[0] + 180) % 360 - 180)
        north = np.arcsinh(np.tan(np.radians(lon_lat[:, 1].clip(-89, 89))))
        return self._scale * np.column_stack([east, north])

    def in_degrees(self, metres: Array) -> Array:
        if not self.is_in_degrees:
            return metres
        east, north = (metres / self._scale).T
        lon = (np.degrees(east) + self._centre[0] + 180) % 360 - 180
        return np.column_stack([lon, np.degrees(np.arctan(np.sinh(north)))])

    @property
    def _scale(self) -> float:
        return float(EARTH_RADIUS * np.cos(np.radians(self._centre[1])))

    def point_at(self, links: Array, along: Array) -> Array:
        """`along` is in metres from each link's A node."""
        points = shapely.line_interpolate_point(self.line[links], along.clip(0))
        return shapely.get_coordinates(points)

    def bearing_at(self, links: Array, along: Array, reach: Array | float = TANGENT) -> Array:
        """From A to B."""
        return bearing_of(self.point_at(links, along + reach) - self.point_at(links, along - reach))

    def overall_bearing(self, links: Array) -> Array:
        half = self.length[links] / 2
        return self.bearing_at(links, half, reach=half)

    def near(self, points: Array, radius: float) -> tuple[Array, Array]:
        """All pairs of a point and a road within `radius`, as the places of each."""
        roads = np.flatnonzero(self.is_road)
        tree = shapely.STRtree(self.line[roads])
        point, road = tree.query(shapely.points(points), "dwithin", distance=radius)
        order = np.lexsort((self.link_id[roads[road]], point))
        return point[order], roads[road[order]]

    def is_divided(self, link_id: int) -> bool:
        """Say whether a one-way link of the same type and name runs back beside this one."""
        if (link := self.place_of.get(link_id)) is None:
            return False
        is_alike = (self.link_type == self.link_type[link]) & (self.name == self.name[link])
        alike = np.flatnonzero(is_alike & (self.direction != 0))
        middle = shapely.line_interpolate_point(self.line[link], 0.5, normalized=True)
        beside = np.r_[link, alike[shapely.dwithin(self.line[alike], middle, WIDEST_MEDIAN)]]
        along = shapely.line_locate_point(self.line[beside], middle)
        travel = self.bearing_at(beside, along) + 180 * (self.direction[beside] < 0)
        return bool((angle_between(travel, travel[0]) > OPPOSITE).any())

    @cached_property
    def stretch(self) -> Array:
        """links x 2, for AB and BA: a number that is the same for all that carry the same traffic,
        because no junction lies between them. A two-way road may be drawn as two one-way links."""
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
        """For placing points."""
        if not self.is_in_degrees:
            raise refusal(
                "project_not_in_degrees",
                "The project's coordinates are not longitudes and latitudes, so no point can be "
                "placed on it. Give the counts link ids, nodes or stations, or reproject it.",
            )


@dataclass(frozen=True)
class Site:
    """All that is not given is None or blank. Rows with the same site are placed once."""

    link_id: int | None = None
    direction: int | None = None  # 1, -1 or 0, as for a link
    heading: float | None = None
    station: str = ""
    lon_lat: tuple[float, float] | None = None
    road: str = ""
    road_type: str = ""


@dataclass(frozen=True)
class Placing:
    status: str
    reason: str = ""  # for any doubt
    link_id: int | None = None
    direction: int | None = None
    opposite_link_id: int | None = None  # the other carriageway, for a count of both ways
    along: float = np.nan  # metres from the link's A node
    distance: float = np.nan  # metres from the site

    def with_opposite(self, roads: RoadMap, link: int) -> "Placing":
        return replace(self, direction=0, opposite_link_id=int(roads.link_id[link]))

    @classmethod
    def at_middle(cls, roads: RoadMap, link: int, direction: int, reason: str = "") -> "Placing":
        return cls(
            status=UNSURE if reason else PLACED,
            reason=reason,
            link_id=int(roads.link_id[link]),
            direction=direction,
            along=roads.length[link] / 2,
        )
