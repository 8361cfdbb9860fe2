"""Which arcs of a changed network are roads of the earlier one, whatever their ids."""

import numpy as np
import pandas as pd
import shapely

from ..core.arrays import Array
from ..core.network import AB, Model
from ..project.links import read_roads

NEW = -1
NEAR = 5 / 111_320  # five metres, in degrees
ALONG = np.array([0.1, 0.5, 0.9])  # the points of a link that have to lie on earlier roads
LEAST_AGREEMENT = np.cos(np.radians(30))  # of the two headings


def earlier_arcs(earlier: Model, later: Model) -> Array:
    """For each arc of the later links, the earlier one or NEW. The parts of a split link all have
    the same, and a link that was merged has that at its middle."""
    old, new = _arcs_of(earlier), _arcs_of(later)
    same = np.full(later.network.of_links.arcs, NEW)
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
    """Those that are open, each with its line in the direction driven."""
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
    """Pairs of `arc` and `arc_old`, the likeliest first."""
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
    along = shapely.line_locate_point(lines, points)
    start, end = (
        shapely.line_interpolate_point(lines, (along + step).clip(0)) for step in (-NEAR, NEAR)
    )
    east = shapely.get_x(end) - shapely.get_x(start)
    return np.arctan2(shapely.get_y(end) - shapely.get_y(start), east)


def closed_arcs(earlier: Model, later: Model, same: Array) -> Array:
    """By earlier arc: whether it is gone, and not just merged into another link."""
    old, new = earlier.network.of_links, later.network.of_links
    gone, kept = _arcs_of(earlier), _arcs_of(later)
    gone = gone[~gone["arc"].isin(same)]
    has_other_ends = (same != NEW) & (new.ends != old.ends[same]).any(axis=1)
    merged = _on_the_ground(kept[has_other_ends[kept["arc"]]], gone)["arc"]
    return np.isin(np.arange(old.arcs), np.setdiff1d(gone["arc"], merged))
