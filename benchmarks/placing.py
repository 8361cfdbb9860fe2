"""How well synthetic count sites are placed on the real streets of the example.

    python benchmarks/placing.py EXAMPLE_PROJECT

A site lies on a main road of over 60 m, is off by a normal error each way, and gives the nearest of
N, E, S and W as its heading. It is placed rightly on that link and direction, or on one that
follows with no junction between.
"""

import sys
import time
from pathlib import Path

import numpy as np

from aeq_odpfe.project.links import read_roads
from aeq_odpfe.read.locating import PLACED, Site, place_points
from aeq_odpfe.read.road_map import RoadMap

SITES = 5000


def trial(roads, error, middle_part):
    rng = np.random.default_rng(0)
    is_main = np.isin(roads.road_class, ["main", "motorway"]) & (roads.length > 60)
    links = rng.choice(np.flatnonzero(is_main), SITES)
    ways = np.where(roads.direction[links], roads.direction[links], rng.choice([1, -1], SITES))
    along = roads.length[links] * (0.5 + middle_part * rng.uniform(-0.5, 0.5, SITES))
    points = roads.in_degrees(roads.point_at(links, along) + rng.normal(0, error, (SITES, 2)))
    headings = 90 * np.round(roads.bearing_at(links, along) / 90) + 180 * (ways < 0)
    sites = [
        Site(lon_lat=tuple(point), heading=heading)
        for point, heading in zip(points, headings, strict=True)
    ]

    start = time.perf_counter()
    placings = place_points(roads, sites, radius=100)
    seconds = time.perf_counter() - start
    is_right = [
        roads.stretch[roads.place_of[placing.link_id], int(placing.direction < 0)] == stretch
        for placing, stretch in zip(placings, roads.stretch[links, (ways < 0) * 1], strict=True)
        if placing.status == PLACED
    ]
    print(
        f"{error} m off, on the middle {middle_part:.0%}: {sum(is_right) / SITES:.1%} right, "
        f"{is_right.count(False) / SITES:.1%} wrong, in {seconds:.1f} s"
    )


if __name__ == "__main__":
    links = read_roads(Path(sys.argv[1]))
    road_map = RoadMap(links[links["modes"].str.contains("c")])
    for metres, part in (8, 0.4), (8, 1.0), (3, 1.0), (20, 0.4), (20, 1.0):
        trial(road_map, metres, part)
