"""A result as the map layers of a GeoPackage, and where its links and turns lie on the ground."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

from ..core.arrays import Array
from ..project.links import read_node_points, read_roads
from ..read.road_map import METRES_A_DEGREE, longitude_scale
from .before_after import BeforeAfter
from .matrix_change import largest_movers
from .writing import Layer, as_layers

REACH = 40.0  # metres along an arm, and at most:
OF_A_LINK = 0.4
ASIDE = 0.15  # a turn's line lies this share of the reach to the right of the road's

DESIRE_LINES = 100  # for each class
OF_SUSPECTS = "site link_id direction station class count predicted after surprise weight cause"


def layers_of(
    pair: BeforeAfter,
    links: pd.DataFrame,
    counts: pd.DataFrame,
    ends: pd.DataFrame,
    turns: pd.DataFrame,
    changed_times: pd.DataFrame,
) -> bytes:
    """Return a GeoPackage with the links, trip ends and largest changes between zones.

    Route errors, changed times, suspect counts and turns get layers too, where the result has them.
    `ends` is the table of the change in trip ends.
    """
    model = pair.model
    assert model.source.folder is not None
    roads = read_roads(model.source.folder).set_index("link_id").loc[links["link_id"]]
    lines = pd.Series(shapely.from_wkb(roads["wkb"].to_numpy()), roads.index)
    centroid = read_node_points(model.source.folder)

    named = links.copy()
    named.insert(1, "name", roads["name"].to_numpy())
    movers = pd.concat(
        largest_movers(change.before, change.after, model.network.zones, DESIRE_LINES).assign(
            **{"class": change.core}
        )
        for change in pair.changes
    )
    from_to = np.stack([centroid.loc[movers[end]] for end in ("origin", "destination")], axis=1)
    layers = [
        Layer("links", named, lines.to_numpy(), "LineString"),
        Layer("trip_ends", ends, shapely.points(centroid.loc[ends["zone"]].to_numpy()), "Point"),
        Layer("desire_lines", movers, shapely.linestrings(from_to), "LineString"),
    ]
    if "route_error_tot" in links:
        columns = named.filter(
            regex="^(link_id|name)$|^(adjusted_flow|route_error|expected_flow)_(ab|ba|tot)$"
        )
        layers.append(Layer("route_errors", columns, lines.to_numpy(), "LineString"))
    if len(changed_times):
        own_lines = lines[changed_times["link_id"]].to_numpy()
        layers.append(Layer("time_changes", changed_times, own_lines, "LineString"))
    if "suspect" in counts:
        layers.append(_suspects(counts, pair, lines))
    if len(turns):
        layers.append(turns_layer([model.source.folder], turns))
    return as_layers(layers)


def _suspects(counts: pd.DataFrame, pair: BeforeAfter, lines: pd.Series) -> Layer:
    """Return the layer of suspect counts, with each at the middle of one of its links."""
    rows = np.flatnonzero(counts["suspect"])
    arcs = pair.observations.one_arc_each()[rows]
    own_lines = lines[pair.model.network.link_id[arcs]].to_numpy()
    points = shapely.line_interpolate_point(own_lines, 0.5, normalized=True)
    return Layer("suspects", counts.iloc[rows][OF_SUSPECTS.split()], points, "Point")


def turns_layer(folders: Sequence[Path], table: pd.DataFrame, name: str = "turns") -> Layer:
    """Return a layer in which each turn is a curve from its entry to its exit."""
    turns = table.dropna(subset=["from_link", "to_link"])
    node = turns["via_node"].to_numpy()
    roads = roads_of(*folders).set_index("link_id")
    place, start = arms_at(roads, turns["from_link"].to_numpy(int), node)
    _, end = arms_at(roads, turns["to_link"].to_numpy(int), node)
    start, end = start * (1 + ASIDE * 1j), end * (1 - ASIDE * 1j)
    bend = ASIDE * 1j * (start - end) / 2
    t = np.linspace(0, 1, 9)[:, None]
    curves = ((1 - t) ** 2 * start + 2 * t * (1 - t) * bend + t**2 * end) / METRES_A_DEGREE
    lon = place.real + curves.real / longitude_scale(place.imag)
    points = np.dstack([lon.T, (place + curves).imag.T])
    return Layer(name, turns, shapely.linestrings(points), "LineString")


def arms_at(roads: pd.DataFrame, link_id: Array, node: Array) -> tuple[Array, Array]:
    """Return where these links leave these nodes, as two arrays of complex numbers: each node's
    longitude and latitude, and the metres east and north to a point a little way along the link.
    `roads` is the table of `roads_of`, by link id."""
    roads = roads.loc[link_id]
    lines = shapely.from_wkb(roads["wkb"].to_numpy())
    lines = np.where(roads["a_node"] == node, lines, shapely.reverse(lines))
    reach = np.minimum(OF_A_LINK * shapely.length(lines), REACH / METRES_A_DEGREE)
    points = shapely.get_point(lines, 0), shapely.line_interpolate_point(lines, reach)
    place, along = (shapely.get_x(each) + 1j * shapely.get_y(each) for each in points)
    step = (along - place) * METRES_A_DEGREE
    return place, step.real * longitude_scale(place.imag) + 1j * step.imag


def with_period(day: pd.DataFrame, period: pd.DataFrame, name: str, key: str) -> pd.DataFrame:
    """Return the day's table with a period's columns added, each with the period's name in front.
    The rows are matched by the column `key`, and empty columns are left out."""
    return day.join(period.set_index(key).dropna(axis=1, how="all").add_prefix(f"{name}_"), on=key)


def roads_of(*folders: Path) -> pd.DataFrame:
    """Return each link's id, name, nodes, direction and line, from the first of the projects that
    has the link."""
    roads = pd.concat(map(read_roads, dict.fromkeys(folders))).drop_duplicates("link_id")
    roads = roads[["link_id", "name", "a_node", "b_node", "direction", "wkb"]]
    return roads.assign(name=roads["name"].fillna("").astype(str))


def with_roads(links: pd.DataFrame, *folders: Path | None) -> pd.DataFrame:
    """Return the table of links with each link's `name`, its nodes, and its line as `wkb`. Without
    a project, these are blank."""
    if not any(folders):
        return links.assign(name="", wkb=None)
    roads = roads_of(*filter(None, folders)).drop(columns="direction")
    return links.merge(roads, how="left", on="link_id").fillna({"name": ""})
