"""The report's map. It has no background tiles, so that it works offline."""

from html import escape
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go
import shapely

from ..model import Array
from .figures import INK, blank
from .words import figure

MORE, LESS, QUIET = "#2a9d8f", "#8e5ea2", "#cfd4da"
ERRORS = {
    "Model over 25% low": (-np.inf, -0.25, "#1f5fa8"),
    "10 to 25% low": (-0.25, -0.1, "#8fb8e6"),
    "Within 10%": (-0.1, 0.1, "#ffffff"),
    "10 to 25% high": (0.1, 0.25, "#f4b183"),
    "Model over 25% high": (0.25, np.inf, "#c0392b"),
}


def network_map(links: pd.DataFrame) -> go.Figure:
    """`links` is the links table, with each link's `name` and its line as `wkb`."""
    links = links[links["wkb"].notna()]
    lines = shapely.from_wkb(links["wkb"].to_numpy())
    west, south, east, north = shapely.total_bounds(lines)
    lines = shapely.simplify(lines, max(east - west, north - south) / 5000)
    middle = shapely.get_coordinates(shapely.line_interpolate_point(lines, 0.5, normalized=True))
    corner, labels = (
        np.array([west, south]),
        np.array([_label(row) for row in links.to_dict("records")]),
    )
    chart = blank("", "", 680, dragmode="pan").update_layout(
        margin={"l": 0, "r": 0, "t": 0, "b": 0}
    )

    def trace(points: Array, **style: Any) -> None:
        x, y = (points - corner).astype(np.float32).T  # from the corner, to keep the precision
        chart.add_scatter(x=x, y=y, **style)

    def draw(chosen: Array, name: str, colour: str, width: float) -> None:
        points, line = shapely.get_coordinates(lines[chosen], return_index=True)
        points = np.insert(points, np.flatnonzero(np.diff(line)) + 1, np.nan, axis=0)
        style = {"color": colour, "width": width}
        group = {"legendgroup": "change", "legendgrouptitle_text": "Change in flow"}
        trace(points, name=name, mode="lines", line=style, hoverinfo="skip", **group)

    change = links["change_tot"].to_numpy()
    unit = _rounded(np.quantile(np.abs(change[change != 0]), 0.98) / 4) if change.any() else 1.0
    steps = unit * np.array([0.5, 2, 4, np.inf])
    draw(np.abs(change) < steps[0], f"Under {steps[0]:,g} either way", QUIET, 0.7)
    for sign, word, colour in (1, "more", MORE), (-1, "less", LESS):
        for low, high, width in zip(steps, steps[1:], (1.2, 2.6, 4.5), strict=False):
            if (chosen := (low <= sign * change) & (sign * change < high)).any():
                draw(chosen, f"From {low:,g} {word}", colour, width)

    hover = {
        "hovertemplate": "%{hovertext}<extra></extra>",
        "hoverlabel": {"bgcolor": "white", "font_color": INK},
    }
    ways = links[["error_ab", "error_ba", "error_tot"]].to_numpy() / links[
        ["count_ab", "count_ba", "count_tot"]
    ].to_numpy().clip(1)
    error = ways[np.arange(len(ways)), np.nan_to_num(np.abs(ways), nan=-1).argmax(axis=1)]
    # A line of no width takes the hover of the uncounted links, without drawing a mark for each.
    rest = np.isnan(error)
    trace(
        middle[rest],
        mode="lines",
        line_width=0,
        hovertext=labels[rest].tolist(),
        showlegend=False,
        **hover,
    )
    for name, (low, high, colour) in sorted(
        ERRORS.items(), key=lambda item: item[0] != "Within 10%"
    ):
        if (chosen := (low <= error) & (error < high)).any():
            marker = {
                "color": colour,
                "size": 6 if name == "Within 10%" else 9,
                "line": {"color": INK, "width": 0.7},
            }
            group = {
                "legendgroup": "error",
                "legendgrouptitle_text": "Error at counts, after",
                "legendrank": 2000 + list(ERRORS).index(name),
            }
            trace(
                middle[chosen],
                name=name,
                mode="markers",
                marker=marker,
                hovertext=labels[chosen].tolist(),
                **hover,
                **group,
            )

    stretch = 1 / np.cos(np.radians(np.clip((south + north) / 2, -80, 80)))
    chart.update_xaxes(visible=False).update_yaxes(
        visible=False, scaleanchor="x", scaleratio=stretch
    )
    legend = {"orientation": "v", "x": 1, "y": 0.94, "yanchor": "top", "groupclick": "toggleitem"}
    return chart.update_layout(legend=legend)


def _rounded(value: float) -> float:
    power = 10 ** np.floor(np.log10(value))
    return float(power * min((1, 2, 5, 10), key=lambda step: abs(np.log(step * power / value))))


def _label(link: dict[str, Any]) -> str:
    lines = [f"Link {link['link_id']} {escape(link['name'], quote=False)}"]
    for way, name in ("ab", "AB"), ("ba", "BA"), ("tot", "Both"):
        before, after, count = (
            link[f"{column}_{way}"] for column in ("prior_flow", "adjusted_flow", "count")
        )
        counted = count == count and (
            way != "tot"
            or link["count_ab"] != link["count_ab"]
            and link["count_ba"] != link["count_ba"]
        )
        if counted or (way != "tot" and (before or after)):
            text = f"{name}: {figure(before)} to {figure(after)}"
            lines.append(
                text + f", count {figure(count)}, GEH {figure(link[f'geh_{way}'], 1)}" * counted
            )
    return "<br>".join(lines)
