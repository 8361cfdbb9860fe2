"""The report's charts, as Plotly figures, and the look that they share with its maps."""

from functools import partial
from html import escape
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from ..core.arrays import Array
from .matrix_change import TAG_GROUPS, used_cells

BEFORE = "#a3abb5"
AFTER = "#1f5fa8"
HELD_OUT = "#d9730d"
SUSPECT = "#b3261e"
TEAL = "#2a9d8f"
PURPLE = "#8e5ea2"
INK = "#22282f"
GOOD = "#1b7a4b"
GRID = "#e8ebee"
THIN = {"color": INK, "width": 1}  # the line on which the two axes agree

MARKERS: dict[str, dict[str, Any]] = {
    "Fitted": {"color": AFTER},
    "Held out": {"color": HELD_OUT, "symbol": "diamond", "size": 7},
    "Suspect": {"color": SUSPECT, "symbol": "x", "size": 8},
}
MOST_POINTS = 3000
FACTOR_EDGES = 0.25, 0.5, 0.8, 0.95, 1.05, 1.25, 2, 4


def fit_scatter(counts: pd.DataFrame, stage: str) -> go.Figure:
    """Return a chart of the modelled values of one stage, "before" or "after", against the
    counts."""
    largest = counts[["count", "before", "after"]].max(axis=None)
    chart = _square_chart("Observed", f"Modelled, {stage}", largest)
    is_suspect = counts.get("suspect", np.zeros(len(counts), bool))
    group = np.select([counts["held_out"], is_suspect], ["Held out", "Suspect"], "Fitted")
    for name, part in counts.groupby(group):
        labels = (part["site"] + " " + part["road"]).tolist()
        _add_dots(chart, part["count"], part[stage], name, labels, **MARKERS[name])
    return chart.update_layout(showlegend=True)


def geh_curves(counts: pd.DataFrame) -> go.Figure:
    """Return a chart of the share of counts below each value of GEH, before and after."""
    chart = empty_chart("GEH", "% of counts below")
    steps = np.linspace(0, max(15, np.quantile(counts["geh_before"], 0.9)), 150)
    for is_held_out, part in counts.groupby("held_out"):
        name = "Held out" if is_held_out else "Fitted"
        for stage, dash in ("before", "dot"), ("after", "solid"):
            chart.add_scatter(
                x=steps,
                y=100 * np.searchsorted(np.sort(part[f"geh_{stage}"]), steps) / len(part),
                name=f"{name}, {stage}",
                line={"color": MARKERS[name]["color"], "dash": dash},
                hovertemplate="%{y:.0f}% below %{x:.1f}",
            )
    chart.update_layout(legend={"orientation": "v", "x": 1, "xanchor": "right", "y": 0.02})
    return chart.add_vline(5, line={"color": BEFORE, "width": 1}).update_yaxes(range=[0, 102])


def cell_scatter(before: Array, after: Array, zones: Array) -> go.Figure:
    """Return a chart of each cell's trips after against before, from two zones x zones matrices.

    The axes are logarithmic, or a few large cells would leave the rest a smudge. The chart has the
    largest cells and a sample of the others, since millions would sink the page.
    """
    size = np.maximum(before, after)
    np.fill_diagonal(size, 0)
    used = np.flatnonzero(size)
    used = used[np.argsort(-size.flat[used], kind="stable")]
    # The smallest cells, which hold a thousandth of the trips, can span many powers of ten.
    trips_so_far = np.cumsum(size.flat[used])
    used = used[: np.searchsorted(trips_so_far, 0.999 * size.sum()) + 1]
    largest, rest = np.split(used, [MOST_POINTS // 6])
    shown = np.r_[largest, np.random.default_rng(0).permutation(rest)[: MOST_POINTS - len(largest)]]
    least = size.flat[used].min(initial=size.max() or 1) / 3
    span = np.log10([least, 1.5 * (size.max() or 1)]).tolist()
    axis = {"type": "log", "range": span, "dtick": 1, "tickformat": ",~r"}
    chart = empty_chart("Trips in the cell, before", "Trips in the cell, after")
    chart.update_xaxes(axis).update_yaxes(axis)
    low, high = 10 ** np.array(span)
    chart.add_shape(type="line", x0=low, y0=low, x1=high, y1=high, line=THIN)
    labels = [f"{zones[cell // len(zones)]} to {zones[cell % len(zones)]}" for cell in shown]
    name = f"{len(shown):,} of {np.count_nonzero(size):,} cells"
    x, y = (matrix.flat[shown].clip(least) for matrix in (before, after))
    _add_dots(chart, x, y, name, labels, color=AFTER, size=3.5, opacity=0.45)
    return chart.update_layout(showlegend=bool(np.count_nonzero(size) > len(shown)))


def factor_bars(before: Array, after: Array) -> go.Figure:
    """Return a chart of the share of the prior's trips in cells that changed by each factor."""
    before, after = used_cells(before, after)
    is_filled = before > 0
    band = np.searchsorted(FACTOR_EDGES, after[is_filled] / before[is_filled])
    trips = np.bincount(band, before[is_filled], len(FACTOR_EDGES) + 1)
    labels = [f"{low:g} to<br>{high:g}" for low, high in pairwise(FACTOR_EDGES)]
    chart = empty_chart("Factor on the cell", "% of the prior's trips")
    chart.add_bar(
        x=[f"under<br>{FACTOR_EDGES[0]:g}", *labels, f"over<br>{FACTOR_EDGES[-1]:g}"],
        y=100 * trips / (trips.sum() or 1),
        marker_color=[PURPLE] * 4 + [BEFORE] + [TEAL] * 4,
        texttemplate="%{y:.0f}%",
        textposition="outside",
        cliponaxis=False,
        hoverinfo="skip",
    )
    chart.update_xaxes(type="category", tickangle=0, tickfont_size=11)
    return chart.update_layout(bargap=0.15)


def trip_end_scatter(before: Array, after: Array, zones: Array) -> go.Figure:
    """Return a chart of each zone's production and attraction, after against before."""
    largest = max(matrix.sum(axis).max() for matrix in (before, after) for axis in (0, 1))
    chart = _square_chart("Trip ends, before", "Trip ends, after", largest)
    add = partial(_add_dots, chart, labels=[f"Zone {zone}" for zone in zones])
    add(before.sum(axis=1), after.sum(axis=1), "Productions", color=AFTER)
    square: dict[str, Any] = {"color": TEAL, "symbol": "square-open", "size": 8}
    add(before.sum(axis=0), after.sum(axis=0), "Attractions", **square)
    return chart


def trip_length_bars(before: Array, after: Array, length: Array, unit: str) -> go.Figure:
    """Return a chart of the distribution of trip lengths. The three arrays are by cell."""
    longest = np.quantile(length, 0.99, weights=before + after, method="inverted_cdf") or 1
    edges = np.linspace(0, longest, 21)
    chart = empty_chart(
        f"Trip length, {escape(unit)}; the last bar has all longer trips", "% of trips"
    )
    for name, trips, colour in ("Before", before, BEFORE), ("After", after, AFTER):
        chart.add_bar(
            x=(edges[1:] + edges[:-1]) / 2,
            y=100
            * np.histogram(length.clip(0, longest), edges, weights=trips)[0]
            / (trips.sum() or 1),
            name=name,
            marker_color=colour,
            hovertemplate="%{y:.1f}%",
        )
    return chart.update_layout(bargap=0.15)


def trade_off(curve: pd.DataFrame) -> go.Figure:
    """Return a chart of %RMSE against the share of trips moved. Below it, each point is marked as
    within or beyond each of TAG's figures, since a matrix can pass one and come back within it."""
    chart = empty_chart("Trips moved, % of those between zones", "%RMSE", height=420)
    chart.update_layout(
        xaxis={"anchor": "y2", "zeroline": False},
        yaxis={"domain": [0.26, 1], "rangemode": "tozero"},
        yaxis2={"domain": [0, 0.2], "gridcolor": GRID, "automargin": True, "autorange": "reversed"},
    )
    moved, is_joined = 100 * curve["moved"], _trades_off(curve)
    hover = "%{x:.1f}% moved, %RMSE %{y:.1f}<extra></extra>"
    lines = {"percent_rmse": "Fitted counts", "percent_rmse_cross_validated": "Cross-validated"}
    for (column, name), colour in zip(lines.items(), (AFTER, HELD_OUT), strict=True):
        add = partial(chart.add_scatter, name=name, legendgroup=name, line_color=colour)
        add(x=moved[is_joined], y=curve[column][is_joined], mode="lines", hoverinfo="skip")
        add(x=moved, y=curve[column], mode="markers", showlegend=False, hovertemplate=hover)
    this_run = curve[curve["this_run"]].iloc[0]
    chart.add_scatter(
        x=[100 * this_run["moved"]] * len(lines),
        y=this_run[list(lines)].tolist(),
        name="This run",
        mode="markers",
        marker={"symbol": "circle-open", "size": 16, "color": INK, "line_width": 2},
        hoverinfo="skip",
    )
    used = curve.melt("moved", list(TAG_GROUPS)).dropna()
    used["figure"] = "TAG: " + used["variable"].str.removeprefix("tag_").str.replace("_", " ")
    for is_beyond, part in used.groupby(used["value"] > 1):
        chart.add_scatter(
            x=(100 * part["moved"]).tolist(),
            y=part["figure"].tolist(),
            yaxis="y2",
            name="Beyond TAG's figure" if is_beyond else "Within TAG's figure",
            mode="markers",
            marker={"symbol": "x", "color": SUSPECT} if is_beyond else {"color": GOOD},
            marker_size=9,
            hoverinfo="skip",
        )
    return chart


def _trades_off(curve: pd.DataFrame) -> pd.Series:
    """Return which points the line joins: going out from this run either way, those that buy a
    closer fit with more change. The rows are in the order of their change."""
    error = curve["percent_rmse"]
    own = curve["this_run"].argmax()
    less, more = error.iloc[: own + 1][::-1], error.iloc[own:]
    return pd.concat([(less == less.cummax())[::-1], (more == more.cummin()).iloc[1:]])


def convergence(rounds: pd.DataFrame) -> go.Figure:
    """Return a chart of the objective at the start and end of each round."""
    chart = empty_chart("Round", "Objective", height=260)
    chart.update_xaxes(dtick=1).update_yaxes(rangemode="tozero")
    add = partial(chart.add_scatter, x=rounds["round"], mode="lines+markers")
    add(y=rounds["objective_before"], name="At its start", line_color=BEFORE)
    add(y=rounds["objective"], name="At its end", line_color=AFTER)
    return chart


def empty_chart(x_title: str, y_title: str, height: int = 330) -> go.Figure:
    """Return a chart with the report's fonts, margins and axes, and nothing drawn on it."""
    axis = {"gridcolor": GRID, "zerolinecolor": BEFORE, "automargin": True, "ticklabelstandoff": 4}
    return go.Figure().update_layout(
        template="none",
        height=height,
        margin={"l": 50, "r": 12, "t": 30, "b": 40},
        font={"family": "system-ui, sans-serif", "size": 12, "color": INK},
        legend={"orientation": "h", "x": 0, "y": 1.0, "yanchor": "bottom"},
        xaxis={"title": x_title, **axis},
        yaxis={"title": y_title, **axis},
        hovermode="closest",
    )


def _square_chart(x_title: str, y_title: str, largest: float) -> go.Figure:
    """Return an empty chart with equal axes, and the line on which x and y agree."""
    top = 1.05 * (largest or 1)
    chart = empty_chart(x_title, y_title).update_xaxes(range=[0, top]).update_yaxes(range=[0, top])
    return chart.add_shape(type="line", x0=0, y0=0, x1=top, y1=top, line=THIN, layer="below")


def _add_dots(
    chart: go.Figure, x: Array, y: Array, name: str, labels: list[str], **marker: Any
) -> None:
    chart.add_scatter(
        x=np.asarray(x, np.float32),
        y=np.asarray(y, np.float32),
        name=name,
        mode="markers",
        marker={"size": 6, "opacity": 0.75, **marker},
        hovertext=[escape(label, quote=False) for label in labels],  # Plotly reads tags in text
        hovertemplate="%{hovertext}<br>%{x:,.1f} \u2192 %{y:,.1f}<extra></extra>",
    )
