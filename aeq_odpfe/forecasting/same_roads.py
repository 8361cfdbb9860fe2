"""Which arcs of a changed network are roads of the earlier one, whatever their ids."""

import numpy as np
import pandas as pd
import shapely

from ..model.network import AB, Model
from ..project.links import read_roads
from ..support.arrays import Array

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


def changed_links(earlier: Model, later: Model, same: Array) -> pd.DataFrame:
    """Each link's `change`, if any, with its `link_id` and its `former_link_id`. A link is new
    or closed if one of its directions is."""
    old, new = earlier.network.of_links, later.network.of_links
    former = old.link_id[same]
    parts = np.bincount(same[same != NEW], minlength=old.arcs)
    has_other_ends = (same != NEW) & (new.ends != old.ends[same]).any(axis=1)
    is_edited = np.zeros(new.arcs, bool)
    for then, now in zip(earlier.on_links.by_period, later.on_links.by_period, strict=True):
        is_edited |= ~np.isclose(now.network.delay, then.network.delay[same], equal_nan=True).all(
            axis=1
        )
    for users_then, users in zip(earlier.on_links.classes, later.on_links.classes, strict=True):
        is_edited |= ~np.isclose(users.fixed_cost, users_then.fixed_cost[same])
    kinds = {
        "new": same == NEW,
        "split": parts[same] > 1,
        "renumbered": former != new.link_id,
        "edited": is_edited,
    }
    change = np.select(list(kinds.values()), list(kinds), "")
    changed = pd.DataFrame(
        {
            "change": change,
            "link_id": new.link_id,
            "former_link_id": pd.Series(former, dtype="Int64").mask(same == NEW),
        }
    )[later.on_links.is_open.any(axis=0) & (change != "")]

    gone, kept = _arcs_of(earlier), _arcs_of(later)
    gone = gone[parts[gone["arc"]] == 0]
    merged = _on_the_ground(kept[has_other_ends[kept["arc"]]], gone)["arc"]
    closed = gone.assign(change=np.where(gone["arc"].isin(merged), "merged", "closed"))
    closed = closed[["change", "link_id"]].rename(columns={"link_id": "former_link_id"})
    table = pd.concat([changed, closed]).astype({"link_id": "Int64", "former_link_id": "Int64"})
    return table.drop_duplicates().sort_values(list(table), ignore_index=True)
