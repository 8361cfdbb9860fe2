"""The report's maps. They have no background tiles, so that they work offline.

Each is drawn from a table of links that has each link's `name`, and its line as `wkb`.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from functools import cached_property, partial
from html import escape
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import plotly.graph_objects as go
import shapely

from ..core.arrays import Array
from ..read.road_map import longitude_scale
from .charts import HELD_OUT, INK, PURPLE, SUSPECT, TEAL, empty_chart
from .columns import figure, quoted
from .flow_tables import SUFFIXES


class ErrorClass(NamedTuple):
    """A range of the error at a count, as a share of the count, and the mark that shows it."""

    name: str
    low: float
    high: float
    colour: str
    size: int = 9


CLOSE = ErrorClass(name="Within 10%", low=-0.1, high=0.1, colour="#ffffff", size=6)
ERROR_CLASSES = [
    ErrorClass(name="Model over 25% low", low=-np.inf, high=-0.25, colour="#1f5fa8"),
    ErrorClass(name="10 to 25% low", low=-0.25, high=-0.1, colour="#8fb8e6"),
    CLOSE,
    ErrorClass(name="10 to 25% high", low=0.1, high=0.25, colour="#f4b183"),
    ErrorClass(name="Model over 25% high", low=0.25, high=np.inf, colour="#c0392b"),
]
MARKS = {
    "suspect": {"symbol": "circle-open", "color": SUSPECT, "size": 17, "line_width": 2},
    "held_out": {"symbol": "diamond-open", "color": HELD_OUT, "size": 14, "line_width": 1.5},
}
LEGEND = {"orientation": "v", "x": 1, "y": 0.94, "yanchor": "top", "groupclick": "toggleitem"}
MOST_MARKED = 200  # junctions; more marks would hide the roads
NUMBERS_APART = 0.03  # of the map's extent
UNCHANGED = "#cfd4da"
OUTLINES = [
    ("other_link_ids", "Competing road", "#bfe8d2"),
    ("link_ids", "Listed corridor", "#ffe08a"),
]
# The band under the links that an outlook changes in these ways. All other changes are "edited".
EDITS = {"edited": "#ffe08a", "new": "#9fd0ff", "closed": "#f3a6a0"}
HOVER: dict[str, Any] = {
    "hovertemplate": "%{hovertext}<extra></extra>",
    "hoverlabel": {"bgcolor": "white", "font_color": INK},
}


class Legend(NamedTuple):
    """The title of a map of differences, and the word and colour for each sign."""

    title: str
    more: tuple[str, str]
    less: tuple[str, str]


CHANGE = Legend(title="Change in flow", more=("more", TEAL), less=("less", PURPLE))
ROUTE_ERROR = Legend(
    title="The routes put here", more=("too few", "#1f5fa8"), less=("too many", "#c0392b")
)
TIME_CHANGE = Legend(
    title="Free-flow time, in per cent", more=("slower", "#c0392b"), less=("faster", "#1f5fa8")
)


def network_map(links: pd.DataFrame, counts: pd.DataFrame, has_geh: bool) -> go.Figure:
    """Return the map of the changes in flow, and of the errors at the whole day's link counts."""
    counts = counts[(counts["kind"] == "link") & (counts.get("period", "") == "")]
    ways = counts["direction"].map(SUFFIXES)
    for mark in MARKS:
        is_marked = counts.get(mark, pd.Series(False, counts.index))
        for way in SUFFIXES.values():
            marked = counts["link_id"][is_marked & (ways == way)]
            links = links.assign(**{f"{mark}_{way}": links["link_id"].isin(marked)})
    drawing = _Map(links)
    drawing.add_differences(drawing.links["change_tot"].to_numpy(), CHANGE)
    _add_errors(drawing, has_geh)
    return drawing.chart


def route_error_map(links: pd.DataFrame, corridors: pd.DataFrame) -> go.Figure:
    """Return the map of each road's route error, with the listed corridors marked."""
    drawing = _Map(links)
    flows = drawing.links[["adjusted_flow_tot", "expected_flow_tot", "route_error_tot"]]
    assigned, expected, error = flows.groupby(drawing.road).transform("sum").to_numpy().T
    names = drawing.labels_of_roads(link_name)

    def label(row: int) -> str:
        flows = f"assigned {figure(assigned[row])}, expected {figure(expected[row])}"
        return f"{names[row]}<br>Both ways: {flows}"

    drawing.outline(corridors)
    drawing.add_differences(error, ROUTE_ERROR, label)
    drawing.number(corridors, name="Corridor to check")
    return drawing.chart


def time_change_map(links: pd.DataFrame, corridors: pd.DataFrame) -> go.Figure:
    """Return the map of the change in each link's time, with the listed corridors marked."""
    drawing = _Map(links)

    def label(row: int) -> str:
        link = drawing.records[row]
        speeds = f"{quoted(link, 'speed_before')} to {quoted(link, 'speed_after')} km/h"
        return f"{link_name(link)}<br>Time {link['percent']:+z.0f}%, speed {speeds}"

    drawing.outline(corridors)
    drawing.add_differences(drawing.links["percent"].to_numpy(), TIME_CHANGE, label, unit=10)
    drawing.number(corridors, name="Corridor's number")
    return drawing.chart


def update_map(links: pd.DataFrame) -> go.Figure:
    """Return the map of each link's `change` since the estimate that was updated."""
    drawing = _Map(links)

    def label(row: int) -> str:
        link = drawing.records[row]
        return f"{link_name(link)}<br>{figure(link['parent_flow'])} to {figure(link['flow'])}"

    drawing.add_differences(drawing.links["change"].to_numpy(), CHANGE, label)
    return drawing.chart


def difference_map(
    links: pd.DataFrame, title: str, changes: pd.DataFrame, junctions: pd.Series
) -> go.Figure:
    """Return the map of the `change` in each link's forecast volume. The `changes` to the network
    are marked, and so are the nodes among the `junctions`."""
    drawing = _Map(links, is_clickable=True)
    kinds = changes["change"].where(changes["change"].isin(EDITS), "edited")
    for kind, colour in EDITS.items():
        edited = changes[kinds == kind]
        if (is_edited := drawing.links["link_id"].isin(edited["link_id"]).to_numpy()).any():
            drawing.add_lines(is_edited, f"Link {kind}", colour, width=12)
    drawing.add_differences(drawing.links["change"].to_numpy(), CHANGE._replace(title=title))
    if junctions.nunique() <= MOST_MARKED:
        ring = {"symbol": "circle-open", "color": INK, "size": 9}
        drawing.mark_nodes(junctions, "Junction with turns", **ring)
    # A closed link is often too short to be seen.
    is_closed = drawing.links["link_id"].isin(changes["link_id"][kinds == "closed"]).to_numpy()
    if is_closed.any():
        cross = {"symbol": "x", "color": SUSPECT, "size": 9}
        drawing.add_points(
            drawing.middle[is_closed], name="Closure", marker=cross, hoverinfo="skip"
        )
    square = {"symbol": "square", "color": HELD_OUT, "size": 9}
    drawing.mark_nodes(changes["node"], "Node changed", **square)
    return drawing.chart


class _Map:
    """A map that is being drawn. Its arrays are by link, for the links that have a line."""

    def __init__(self, links: pd.DataFrame, is_clickable: bool = False) -> None:
        """If it `is_clickable`, its lines carry their links' ids for `forecast.js`."""
        self.links = links[links["wkb"].notna()]
        self.is_clickable = is_clickable
        lines = shapely.from_wkb(self.links["wkb"].to_numpy())
        west, south, east, north = shapely.total_bounds(lines)
        lines = shapely.simplify(lines, max(east - west, north - south) / 5000)
        # From the corner, since the page holds them in single precision.
        self.lines = shapely.transform(lines, lambda points: points - [west, south])
        middles = shapely.line_interpolate_point(self.lines, 0.5, normalized=True)
        self.middle = shapely.get_coordinates(middles)
        # Two one-way links that lie on each other are one road.
        self.road = np.unique(self.middle.round(7), axis=0, return_inverse=True)[1].ravel()

        latitude = (south + north) / 2 if max(-south, north) <= 90 else 0  # else no degrees
        stretch = 1 / longitude_scale(latitude)
        self.chart = empty_chart("", "", height=680)
        self.chart.update_xaxes(visible=False)
        self.chart.update_yaxes(visible=False, scaleanchor="x", scaleratio=stretch)
        self.chart.update_layout(dragmode="pan", margin=dict.fromkeys("lrtb", 0), legend=LEGEND)

    @cached_property
    def records(self) -> list[dict[str, Any]]:
        return self.links.to_dict("records")

    def labels_of_roads(self, label: Callable[[dict[str, Any]], str]) -> Array:
        """Return for each link the labels of all the links of its road, one under another."""
        by_road = defaultdict(list)
        for road, link in zip(self.road, self.records, strict=True):
            by_road[road].append(label(link))
        return np.array(["<br>".join(by_road[road]) for road in self.road], object)

    def add_points(self, points: Array, mode: str = "markers", **style: Any) -> None:
        """Draw marks, or a line, at points that are given as rows of x and y."""
        x, y = points.astype(np.float32).T
        self.chart.add_scatter(x=x, y=y, mode=mode, **style)

    def add_lines(self, is_drawn: Array, name: str, colour: str, width: float, **more: Any) -> None:
        """Draw the links that `is_drawn` selects, as one entry of the legend."""
        points, line = shapely.get_coordinates(self.lines[is_drawn], return_index=True)
        with_gaps = np.insert(points, np.flatnonzero(np.diff(line)) + 1, np.nan, axis=0)
        style = {"color": colour, "width": width}
        self.add_points(with_gaps, "lines", hoverinfo="skip", name=name, line=style, **more)
        if self.is_clickable:
            self.chart.data[-1].meta = self.links["link_id"][is_drawn].tolist()

    def add_differences(
        self,
        change: Array,
        legend: Legend,
        label: Callable[[int], str] | None = None,
        unit: float = 0.0,
    ) -> None:
        """Draw each link in a colour and width for its change, and in grey below half of the
        `unit`. A coloured link shows the `label` of its row when it is pointed at."""
        if not unit and change.any():
            unit = _rounded(np.quantile(np.abs(change[change != 0]), 0.98) / 4)
        steps = (unit or 1.0) * np.array([0.5, 2, 4, np.inf])
        draw = partial(self.add_lines, legendgroup="change", legendgrouptitle_text=legend.title)
        draw(np.abs(change) < steps[0], f"Under {steps[0]:,g} either way", UNCHANGED, width=0.7)
        for size, (word, colour) in (change, legend.more), (-change, legend.less):
            for (low, high), width in zip(pairwise(steps), (1.2, 2.6, 4.5), strict=True):
                if (is_drawn := (low <= size) & (size < high)).any():
                    draw(is_drawn, f"From {low:,g} {word}", colour, width)
        if label:
            # A line of no width takes the hover, without drawing a mark at each point.
            large = np.flatnonzero(np.abs(change) >= steps[0])
            hover = {"hovertext": [label(row) for row in large.tolist()], **HOVER}
            self.add_points(self.middle[large], "lines", line_width=0, showlegend=False, **hover)

    def outline(self, corridors: pd.DataFrame) -> None:
        """Draw a broad band under the corridors, and under the roads that they compete with."""
        for ids, name, colour in OUTLINES:
            if (is_listed := self._among(" ".join(corridors[ids]))).any():
                self.add_lines(is_listed, name, colour, width=11)

    def mark_nodes(self, nodes: pd.Series, name: str, **marker: Any) -> None:
        """Put a mark on each of these nodes, as one entry of the legend."""
        ends = shapely.get_coordinates(shapely.get_point(self.lines[:, None], [0, -1]))
        is_marked = np.isin(self.links[["a_node", "b_node"]].to_numpy().ravel(), nodes.dropna())
        if is_marked.any():
            points = np.unique(ends[is_marked], axis=0)
            self.add_points(points, name=name, marker=marker, hoverinfo="skip")

    def number(self, corridors: pd.DataFrame, name: str) -> None:
        """Put each corridor's number on the link that is nearest to the corridor's centre, of those
        on which it hides no other number."""
        room = NUMBERS_APART * np.ptp(self.middle, axis=0).max()
        points = np.full((len(corridors), 2), np.nan)
        labels = []
        for number, row in enumerate(corridors.itertuples()):
            if len(own := self.middle[self._among(row.link_ids)]):
                hides = (np.linalg.norm(own[:, None] - points, axis=2) < room).any(axis=1)
                off_centre = np.linalg.norm(own - own.mean(axis=0), axis=1)
                points[number] = own[np.lexsort([off_centre, hides])[0]]
            other = f"<br>It competes with {escape(row.other_road, quote=False)}"
            label = f"Nodes {row.from_node} to {row.to_node}. The table lists its links."
            labels.append(label + other * bool(row.other_road))
        self.add_points(
            points,
            name=name,
            mode="markers+text",
            text=[str(number) for number in range(1, len(corridors) + 1)],
            marker={"color": "white", "size": 19, "line": {"color": INK, "width": 1}},
            hovertext=labels,
            **HOVER,
        )

    def _among(self, link_ids: str) -> Array:
        """Return by link whether it is among the ids, which are listed with spaces between."""
        return self.links["link_id"].isin(map(int, link_ids.split())).to_numpy()


def _add_errors(drawing: _Map, has_geh: bool) -> None:
    """Draw one mark for each counted road, in the colour of its worse direction's error."""
    labels = drawing.labels_of_roads(lambda link: _label(link, has_geh))
    error = _worse_error(drawing.links)
    size = pd.Series(np.nan_to_num(np.abs(error), nan=-1))
    worse = size.groupby(drawing.road).idxmax().to_numpy()
    middle, labels, error = drawing.middle[worse], labels[worse], error[worse]

    def mark(is_drawn: Array, **style: Any) -> None:
        drawing.add_points(middle[is_drawn], hovertext=labels[is_drawn].tolist(), **HOVER, **style)

    # These are hidden until asked for, or they would take the pointer from the counts among them.
    dot = {"color": INK, "size": 3}
    name = "Figures of other links"
    mark(np.isnan(error), name=name, marker=dot, visible="legendonly", legendrank=3000)
    for kind, ring in MARKS.items():
        is_marked = drawing.links.filter(like=f"{kind}_").any(axis=1).groupby(drawing.road).any()
        if is_marked.any():
            name = f"{kind.replace('_', '-').capitalize()} count"
            add = partial(drawing.add_points, hoverinfo="skip", legendrank=2500)
            add(middle[is_marked], name=name, marker=ring)
    for each in sorted(ERROR_CLASSES, key=lambda each: each is not CLOSE):  # the others on top
        if (is_drawn := (each.low <= error) & (error < each.high)).any():
            mark(
                is_drawn,
                name=each.name,
                marker={"color": each.colour, "size": each.size},
                marker_line={"color": INK, "width": 0.7},
                legendgroup="error",
                legendgrouptitle_text="Error at counts, after",
                legendrank=2000 + ERROR_CLASSES.index(each),
            )


def _worse_error(links: pd.DataFrame) -> Array:
    """Return the larger error of each link's directions as a share of the count, or NaN without
    one."""
    errors = links[["error_ab", "error_ba", "error_tot"]].to_numpy()
    shares = errors / links[["count_ab", "count_ba", "count_tot"]].to_numpy().clip(1)
    worse = np.nan_to_num(np.abs(shares), nan=-1).argmax(axis=1)
    return shares[np.arange(len(shares)), worse]


def _rounded(value: float) -> float:
    """Return the nearest of 1, 2 or 5 times a power of ten."""
    power = 10 ** np.floor(np.log10(value))
    return float(power * min((1, 2, 5, 10), key=lambda step: abs(np.log(step * power / value))))


def link_name(link: dict[str, Any]) -> str:
    """Return a link's id and name, escaped so that Plotly reads no tags in the name."""
    return f"Link {link['link_id']} {escape(link['name'], quote=False)}"


def _label(link: dict[str, Any], has_geh: bool) -> str:
    """Return the text that a link shows when it is pointed at: its flows, counts and GEH."""
    lines = [link_name(link)]
    names = {"ab": "AB", "ba": "BA"}
    if math.isnan(link["count_ab"]) and math.isnan(link["count_ba"]):
        names["tot"] = "Both"
    for way, name in names.items():
        before = link[f"prior_flow_{way}"]
        after = link[f"adjusted_flow_{way}"]
        count = link[f"count_{way}"]
        flows = f"{name}: {figure(before)} to {figure(after)}"
        if not math.isnan(count):
            geh = link[f"geh_{way}"]
            flows += f", count {figure(count)}"
            marks = [mark.replace("_", " ") for mark in MARKS if link[f"{mark}_{way}"]]
            flows += "".join(f" ({mark})" for mark in marks)
            lines.append(flows + f", GEH {geh:.1f}" * (has_geh and not math.isnan(geh)))
        elif way != "tot" and (before or after):
            lines.append(flows)
    return "<br>".join(lines)
