"""A village with real geometry: a divided road, a crossroads, a roundabout and a side street.

                  3                        4
                  |                        |
                 14                       24
                  |      >>>>>>>           |
    1 - 10 ----- 11 - 12         13 ---- (ring) ---- 25 - 2
                  |      <<<<<<<
                 15 -- 16 (footpath to 12)
                  |
                  5

Places are metres east and north of a point near Leeds. Each pair of zones has one route, so the
true flows can be added up by hand.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from networks import Case
from pyproj import Geod

ZONES = [1, 2, 3, 4, 5]
METRES = {1: (-700, 0), 10: (-500, 0), 11: (0, 0), 12: (300, 0), 13: (1100, 0), 14: (0, 500)}
METRES |= {15: (0, -500), 16: (300, -500), 3: (0, 700), 5: (0, -700), 2: (2300, 0), 4: (1525, 700)}
METRES |= {20: (1500, 0), 21: (1525, 25), 22: (1550, 0), 23: (1525, -25), 24: (1525, 500)}
METRES |= {25: (2100, 0), 30: (330, 15), 31: (1070, 15), 32: (330, -15), 33: (1070, -15)}
# By link id: its nodes, direction, name and the station that it carries.
LINKS = {
    1: (10, 11, 0, "High Street", "101"),
    2: (12, 11, 0, "High Street", None),  # drawn from east to west
    3: (12, 30, 1, "Bypass", "102"),
    4: (30, 31, 1, "Bypass", "102"),
    5: (31, 13, 1, "Bypass", None),
    6: (33, 13, -1, "Bypass", None),
    7: (32, 33, -1, "Bypass", "102"),
    8: (12, 32, -1, "Bypass", None),
    9: (13, 20, 0, "York Road", "103"),
    10: (20, 21, 1, "", None),  # the ring, clockwise
    11: (21, 22, 1, "", None),
    12: (22, 23, 1, "", None),
    13: (23, 20, 1, "", None),
    14: (21, 24, 0, "Mill Lane", "104"),
    15: (22, 25, 0, "York Road", "105"),
    16: (11, 14, 0, "Church Lane", "106"),
    17: (15, 11, 0, "Station Road", "107"),
    18: (15, 16, 0, "Footpath", None),
    21: (1, 10, 0, "", None),
    22: (2, 25, 0, "", None),
    23: (3, 14, 0, "", None),
    24: (4, 24, 0, "", None),
    25: (5, 15, 0, "", None),
}


def lon_lat(east, north):
    lon, lat, _ = Geod(ellps="WGS84").fwd(
        -1.5, 53.8, np.degrees(np.arctan2(east, north)), np.hypot(east, north)
    )
    return lon, lat


def sites(*rows, columns=("heading", "count")):
    """A table from rows of (metres east, metres north, ...)."""
    cells = [(*lon_lat(east, north), *rest) for east, north, *rest in rows]
    return pd.DataFrame(cells, columns=["lon", "lat", *columns])


def trips(case, origins, destinations):
    """The true trips between these zones."""
    return case.truth[np.ix_(np.array(origins) - 1, np.array(destinations) - 1)].sum()


def village_case(folder):
    links = pd.DataFrame(LINKS.values(), columns=["a_node", "b_node", "direction", "name", "stn"])
    ends = [np.array([METRES[node] for node in links[end]]) for end in ("a_node", "b_node")]
    links = links.assign(
        link_id=list(LINKS),
        free_flow_time=np.linalg.norm(ends[0] - ends[1], axis=1) / 800,
        capacity=3000.0,
        modes=np.where(links["name"] == "Footpath", "w", "c"),
    )
    truth = 20.0 * np.random.default_rng(13).integers(2, 15, (5, 5)) * (1 - np.eye(5))
    case = Case(links.astype({"stn": object}), ZONES, truth, 0.8 * truth)
    flows = replace(case, links=links.query("modes == 'c'").drop(columns=["name", "stn"])).flows(
        truth
    )
    places = {node: lon_lat(*metres) for node, metres in METRES.items()}
    return replace(case, counts=flows.query("link_id < 20").round()).built(folder, places)
