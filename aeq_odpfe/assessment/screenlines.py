"""Counts summed by their screenline, as a whole and in each direction."""

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.network import AB, BA, Model
from ..core.observations import BETWEEN_SCREENLINES
from ..core.traffic import percent_change
from ..project.links import read_node_points
from ..read.directions import point_name
from .count_fit import STAGES
from .criteria import TAG_WITHIN

WHOLE = "all"
SETS = {(False,): "fitted", (True,): "held out", (False, True): "partly held out"}
COLUMNS = ["screenline", "class", "set", "count", *STAGES, "counts", "direction"]


def by_screenline(counts: pd.DataFrame) -> pd.DataFrame:
    """Return the counts with a row for each screenline that they lie on."""
    names = counts["screenline"].str.split(BETWEEN_SCREENLINES, regex=False)
    return counts.assign(screenline=names).explode("screenline", ignore_index=True)


def screenlines(counts: pd.DataFrame, ways: pd.Series | None = None) -> pd.DataFrame:
    """With the totals over several links. A line is judged whole, whichever of its counts are held
    out. `ways` says how each count crosses its line, as far as that is known."""
    judged = counts[counts["bound"] == ""]
    names = judged["screenline"].mask(judged["kind"] == "link total", judged["site"])
    judged = judged.assign(screenline=names, way=ways).query("screenline != ''")
    rows = []
    for (name, users, _), line in judged.groupby(["screenline", "class", "kind"]):
        parts = list(line.groupby("way")) if line["way"].notna().all() else []
        for way, part in [(WHOLE, line), *(parts if len(parts) > 1 else [])]:
            which = SETS[tuple(sorted(set(part["held_out"])))]
            rows.append([name, users, which, *part[["count", *STAGES]].sum(), len(part), way])
    lines = pd.DataFrame(rows, columns=COLUMNS).astype(dict.fromkeys(["count", *STAGES], float))
    for stage in STAGES:
        lines[f"percent_{stage}"] = percent_change(lines["count"], lines[stage])
    return lines.assign(meets_tag=lines["percent_after"].abs() <= TAG_WITHIN)


def ways_across(counts: pd.DataFrame, model: Model) -> pd.Series:
    """For the counts of one direction that are on a screenline. It takes a project's nodes."""
    ways = pd.Series(None, counts.index, object)
    on_lines = counts[(counts["screenline"] != "") & counts["direction"].isin([AB, BA])]
    if on_lines.empty or not model.source.folder:
        return ways
    nodes = read_node_points(model.source.folder)
    squeeze = np.cos(np.radians(nodes["lat"].mean().clip(-80, 80)))
    places = squeeze * nodes["lon"] + 1j * nodes["lat"]
    for _, line in on_lines.groupby("screenline"):
        arcs = [
            model.network.arc_of[arc]
            for arc in zip(line["link_id"], line["direction"], strict=True)
        ]
        start, end = (places[ids].to_numpy() for ids in model.network.ends[arcs].T)
        ways[line.index] = _ways(
            middle=(start + end) / 2, heading=np.exp(1j * np.angle(end - start))
        )
    return ways


def _ways(middle: Array, heading: Array) -> Array:
    """Places are complex numbers. A cordon's roads point at its centre, and a line's run alike."""
    across = np.exp(0.5j * np.angle(np.sum(heading**2)))
    along_axis = (heading / across).real
    outward = (heading / np.exp(1j * np.angle(middle - middle.mean()))).real
    if np.abs(outward).mean() > np.abs(along_axis).mean() + 0.01:
        return np.where(outward > 0, "outbound", "inbound")
    bearing = 90 - np.degrees(np.angle(across))
    return np.array(
        [f"{point_name((bearing + 180 * (part < 0)) % 360)}bound" for part in along_axis]
    )
