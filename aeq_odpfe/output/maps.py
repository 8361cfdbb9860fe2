"""The report's maps. They have no background tiles, so that they work offline."""

import math
from collections import defaultdict
from html import escape
from itertools import compress, pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import plotly.graph_objects as go
import shapely

from ..core.arrays import Array
from ..core.errors import first_few
from .charts import INK, PURPLE, SUSPECT, TEAL, empty_chart
from .summary_text import figure


class ErrorClass(NamedTuple):
    """Of the error at a count, as a share of the count."""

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
UNCHANGED = "#cfd4da"
OUTLINES = [
    ("other_link_ids", "Competing road", "#bfe8d2"),
    ("link_ids", "Listed corridor", "#ffe08a"),
]
HOVER = {
    "hovertemplate": "%{hovertext}<extra></extra>",
    "hoverlabel": {"bgcolor": "white", "font_color": INK},
}


class Legend(NamedTuple):
    """Of a difference in flow, with a word and a colour for each sign."""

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


def network_map(links: pd.DataFrame, has_geh: bool) -> go.Figure:
    """`links` is the links table, with each link's `name`, its line as `wkb`, and whether it has a
    `suspect` count."""
    links = links[links["wkb"].notna()]
    chart, lines = _empty_map(links)
    _draw_differences(chart, lines, links["change_tot"].to_numpy(), CHANGE)
    _draw_errors(chart, lines, links, has_geh)
    return chart


def route_error_map(links: pd.DataFrame, corridors: pd.DataFrame) -> go.Figure:
    """With each corridor's number at its middle."""
    links = links[links["wkb"].notna()]
    chart, lines = _empty_map(links)
    middle = _middles(lines)
    road = _roads(middle)
    flows = links[["adjusted_flow_tot", "expected_flow_tot", "route_error_tot"]]
    assigned, expected, error = flows.groupby(road).transform("sum").to_numpy().T
    _outline_both(chart, lines, links, corridors)
    is_large = _draw_differences(chart, lines, error, ROUTE_ERROR)
    names = _of_roads(list(map(link_name, links[["link_id", "name"]].to_dict("records"))), road)
    labels = [
        f"{names[row]}<br>Both ways: assigned {figure(assigned[row])}, "
        f"expected {figure(expected[row])}"
        for row in np.flatnonzero(is_large)
    ]
    _add_hover(chart, middle[is_large], labels)
    _number(chart, lines, links, corridors, name="Corridor to check")
    return chart


def time_change_map(links: pd.DataFrame, corridors: pd.DataFrame) -> go.Figure:
    """`links` has each one's change, and `corridors` the largest changes."""
    links = links[links["wkb"].notna()]
    chart, lines = _empty_map(links)
    _outline_both(chart, lines, links, corridors)
    is_large = _draw_differences(chart, lines, links["percent"].to_numpy(), TIME_CHANGE, unit=10)
    labels = [
        f"{link_name(link)}<br>Time {link['percent']:+.0f}%, speed {figure(link['speed_before'])} "
        f"to {figure(link['speed_after'])} km/h"
        for link in links[is_large].to_dict("records")
    ]
    _add_hover(chart, _middles(lines)[is_large], labels)
    _number(chart, lines, links, corridors, name="Corridor's number")
    return chart


def _places(links: pd.DataFrame, ids: str) -> Array:
    """The rows of those links, which are listed with spaces between."""
    return np.flatnonzero(links["link_id"].isin(map(int, ids.split())))


def _roads(middles: Array) -> Array:
    """A number for each link. Two one-way links that lie on each other have the same."""
    return np.unique(middles.round(7), axis=0, return_inverse=True)[1].ravel()


def _of_roads(labels: list[str], road: Array) -> Array:
    """By link, the labels of all the links of its road."""
    by_road = defaultdict(list)
    for number, label in zip(road, labels, strict=True):
        by_road[number].append(label)
    return np.array(["<br>".join(by_road[number]) for number in road], object)


def _outline_both(
    chart: go.Figure, lines: Array, links: pd.DataFrame, corridors: pd.DataFrame
) -> None:
    for column, name, colour in OUTLINES:
        if len(places := _places(links, " ".join(corridors[column]))):
            _add_lines(chart, lines[places], name=name, line={"color": colour, "width": 11})


def _number(
    chart: go.Figure, lines: Array, links: pd.DataFrame, corridors: pd.DataFrame, name: str
) -> None:
    """Each on the link that is nearest its centre."""
    points = np.full((len(corridors), 2), np.nan)
    labels = []
    for number, row in enumerate(corridors.itertuples()):
        if len(own := _middles(lines[_places(links, row.link_ids)])):
            points[number] = own[np.linalg.norm(own - own.mean(axis=0), axis=1).argmin()]
        label = f"Nodes {row.from_node} to {row.to_node}, links {first_few(row.link_ids.split())}"
        other = escape(row.other_road, quote=False)
        labels.append(label + f"<br>It competes with {other}" * bool(other))
    _add_points(
        chart,
        points,
        name=name,
        mode="markers+text",
        text=[str(number) for number in range(1, len(corridors) + 1)],
        marker={"color": "white", "size": 19, "line": {"color": INK, "width": 1}},
        hovertext=labels,
        **HOVER,
    )


def difference_map(links: pd.DataFrame, column: str, title: str, labels: list[str]) -> go.Figure:
    """With a label for each link."""
    chart, lines = _empty_map(links)
    is_large = _draw_differences(
        chart, lines, links[column].to_numpy(), CHANGE._replace(title=title)
    )
    shown = [
        f"{link_name(link)}<br>{label}"
        for link, label in zip(links.to_dict("records"), labels, strict=True)
    ]
    _add_hover(chart, _middles(lines)[is_large], list(compress(shown, is_large)))
    return chart


def _empty_map(links: pd.DataFrame) -> tuple[go.Figure, Array]:
    """Also returns the links' lines, as they are to be drawn."""
    lines = shapely.from_wkb(links["wkb"].to_numpy())
    west, south, east, north = shapely.total_bounds(lines)
    lines = shapely.simplify(lines, max(east - west, north - south) / 5000)
    # From the corner, since the page holds them in single precision.
    lines = shapely.transform(lines, lambda points: points - [west, south])

    chart = empty_chart("", "", height=680)
    latitude = (south + north) / 2 if max(-south, north) <= 90 else 0  # else they are no degrees
    stretch = 1 / np.cos(np.radians(np.clip(latitude, -80, 80)))
    chart.update_xaxes(visible=False)
    chart.update_yaxes(visible=False, scaleanchor="x", scaleratio=stretch)
    chart.update_layout(
        dragmode="pan",
        margin={"l": 0, "r": 0, "t": 0, "b": 0},
        legend={
            "orientation": "v",
            "x": 1,
            "y": 0.94,
            "yanchor": "top",
            "groupclick": "toggleitem",
        },
    )
    return chart, lines


def _middles(lines: Array) -> Array:
    return shapely.get_coordinates(shapely.line_interpolate_point(lines, 0.5, normalized=True))


def _add_hover(chart: go.Figure, points: Array, labels: list[str]) -> None:
    """A line of no width takes the hover, without drawing a mark at each point."""
    _add_points(
        chart, points, mode="lines", line_width=0, hovertext=labels, showlegend=False, **HOVER
    )


def _add_points(chart: go.Figure, points: Array, **style: Any) -> None:
    x, y = points.astype(np.float32).T
    chart.add_scatter(x=x, y=y, **style)


def _add_lines(chart: go.Figure, lines: Array, **style: Any) -> None:
    points, line = shapely.get_coordinates(lines, return_index=True)
    with_gaps = np.insert(points, np.flatnonzero(np.diff(line)) + 1, np.nan, axis=0)
    _add_points(chart, with_gaps, mode="lines", hoverinfo="skip", **style)


def _draw_differences(
    chart: go.Figure, lines: Array, change: Array, legend: Legend, unit: float = 0.0
) -> Array:
    """Returns which of them are large enough to get a colour, from half of the `unit` on."""

    def draw(is_drawn: Array, name: str, colour: str, width: float) -> None:
        _add_lines(
            chart,
            lines[is_drawn],
            name=name,
            line={"color": colour, "width": width},
            legendgroup="change",
            legendgrouptitle_text=legend.title,
        )

    if not unit:
        unit = _rounded(np.quantile(np.abs(change[change != 0]), 0.98) / 4) if change.any() else 1.0
    steps = unit * np.array([0.5, 2, 4, np.inf])
    draw(np.abs(change) < steps[0], f"Under {steps[0]:,g} either way", UNCHANGED, width=0.7)
    for size, (word, colour) in (change, legend.more), (-change, legend.less):
        for (low, high), width in zip(pairwise(steps), (1.2, 2.6, 4.5), strict=True):
            if (is_drawn := (low <= size) & (size < high)).any():
                draw(is_drawn, f"From {low:,g} {word}", colour, width)
    return np.abs(change) >= steps[0]


def _draw_errors(chart: go.Figure, lines: Array, links: pd.DataFrame, has_geh: bool) -> None:
    """One mark for each road, with its worse direction."""
    middle = _middles(lines)
    road = _roads(middle)
    labels = _of_roads([_label(link, has_geh) for link in links.to_dict("records")], road)
    error = _worse_error(links)
    worse = pd.Series(np.nan_to_num(np.abs(error), nan=-1)).groupby(road).idxmax().to_numpy()
    is_suspect = links["suspect"].groupby(road).any().to_numpy()
    middle, labels, error = middle[worse], labels[worse], error[worse]
    is_uncounted = np.isnan(error)
    # Until they are asked for, or they would take the pointer from the counts among them.
    _add_points(
        chart,
        middle[is_uncounted],
        name="Figures of other links",
        mode="markers",
        marker={"color": INK, "size": 3},
        hovertext=labels[is_uncounted].tolist(),
        visible="legendonly",
        legendrank=3000,
        **HOVER,
    )
    if is_suspect.any():
        ring = {"symbol": "circle-open", "color": SUSPECT, "size": 17, "line_width": 2}
        _add_points(
            chart,
            middle[is_suspect],
            name="Suspect count",
            mode="markers",
            marker=ring,
            hoverinfo="skip",
            legendrank=2500,
        )
    for each in sorted(ERROR_CLASSES, key=lambda each: each is not CLOSE):  # the others on top
        if (is_drawn := (each.low <= error) & (error < each.high)).any():
            _add_points(
                chart,
                middle[is_drawn],
                name=each.name,
                mode="markers",
                marker={"color": each.colour, "size": each.size},
                marker_line={"color": INK, "width": 0.7},
                hovertext=labels[is_drawn].tolist(),
                legendgroup="error",
                legendgrouptitle_text="Error at counts, after",
                legendrank=2000 + ERROR_CLASSES.index(each),
                **HOVER,
            )


def _worse_error(links: pd.DataFrame) -> Array:
    """Of each link's directions, as a share of the count. It is NaN without a count."""
    errors = links[["error_ab", "error_ba", "error_tot"]].to_numpy()
    shares = errors / links[["count_ab", "count_ba", "count_tot"]].to_numpy().clip(1)
    worse = np.nan_to_num(np.abs(shares), nan=-1).argmax(axis=1)
    return shares[np.arange(len(shares)), worse]


def _rounded(value: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = 10 ** np.floor(np.log10(value))
    return float(power * min((1, 2, 5, 10), key=lambda step: abs(np.log(step * power / value))))


def link_name(link: dict[str, Any]) -> str:
    return f"Link {link['link_id']} {escape(link['name'], quote=False)}"


def _label(link: dict[str, Any], has_geh: bool) -> str:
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
            lines.append(flows + f", GEH {geh:.1f}" * (has_geh and not math.isnan(geh)))
        elif way != "tot" and (before or after):
            lines.append(flows)
    return "<br>".join(lines)
