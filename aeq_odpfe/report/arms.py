"""Where the arms of junctions lie on the ground."""

from pathlib import Path

import numpy as np
import pandas as pd
import shapely

from ..core.arrays import Array
from ..output.writing import Layer
from ..project.links import read_roads

METRES_A_DEGREE = 111_320.0
REACH = 40.0  # metres along an arm, and at most:
OF_A_LINK = 0.4
ASIDE = 0.15  # a turn's line lies this share of the reach to the right of the road's


def arms_at(folder: Path, link_id: Array, node: Array) -> tuple[Array, Array]:
    """Each node's longitude and latitude, and the metres east and north to a point a little way
    along the link. Both are complex numbers."""
    roads = read_roads(folder).set_index("link_id").loc[link_id]
    lines = shapely.from_wkb(roads["wkb"].to_numpy())
    lines = np.where(roads["a_node"] == node, lines, shapely.reverse(lines))
    reach = np.minimum(OF_A_LINK * shapely.length(lines), REACH / METRES_A_DEGREE)
    points = shapely.get_point(lines, 0), shapely.line_interpolate_point(lines, reach)
    place, along = (shapely.get_x(each) + 1j * shapely.get_y(each) for each in points)
    step = (along - place) * METRES_A_DEGREE
    return place, step.real * _narrowing(place) + 1j * step.imag


def _narrowing(place: Array) -> Array:
    return np.cos(np.radians(place.imag.clip(-80, 80)))


def turns_layer(folder: Path, table: pd.DataFrame, name: str = "turns") -> Layer:
    """Each turn as a curve from its entry to its exit."""
    turns = table.dropna(subset=["from_link", "to_link"])
    node = turns["via_node"].to_numpy()
    place, start = arms_at(folder, turns["from_link"].to_numpy(int), node)
    _, end = arms_at(folder, turns["to_link"].to_numpy(int), node)
    start, end = start * (1 + ASIDE * 1j), end * (1 - ASIDE * 1j)
    bend = ASIDE * 1j * (start - end) / 2
    t = np.linspace(0, 1, 9)[:, None]
    curves = ((1 - t) ** 2 * start + 2 * t * (1 - t) * bend + t**2 * end) / METRES_A_DEGREE
    points = np.dstack([(place.real + curves.real / _narrowing(place)).T, (place + curves).imag.T])
    return Layer(name, turns, shapely.linestrings(points), "LineString")
