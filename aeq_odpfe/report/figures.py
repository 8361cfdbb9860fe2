"""The report's charts, as Plotly figures."""

from html import escape
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from ..model import Array
from .trade_off import tag_limits

BEFORE, AFTER, HELD, INK, GRID = "#a3abb5", "#1f5fa8", "#d9730d", "#22282f", "#e8ebee"
MARKS: dict[str, dict[str, Any]] = {
    "Fitted": {"color": AFTER},
    "Held out": {"color": HELD, "symbol": "diamond", "size": 7},
    "Suspect": {"color": "#b3261e", "symbol": "x", "size": 8},
}
MOST_POINTS = 3000


def blank(x: str, y: str, height: int = 330, **layout: Any) -> go.Figure:
    axis = {"gridcolor": GRID, "zerolinecolor": BEFORE, "automargin": True, "ticklabelstandoff": 4}
    return go.Figure().update_layout(
        template="none",
        height=height,
        margin={"l": 50, "r": 12, "t": 30, "b": 40},
        font={"family": "system-ui, sans-serif", "size": 12, "color": INK},
        legend={"orientation": "h", "x": 0, "y": 1.0, "yanchor": "bottom"},
        xaxis={"title": x, **axis},
        yaxis={"title": y, **axis},
        hovermode="closest",
        **layout,
    )


def _against(x: str, y: str, top: float) -> go.Figure:
    """Equal axes, with the line on which the two agree."""
    top = 1.05 * (top or 1)
    figure = blank(x, y).update_xaxes(range=[0, top]).update_yaxes(range=[0, top])
    return figure.add_shape(
        type="line", x0=0, y0=0, x1=top, y1=top, line={"color": INK, "width": 1}, layer="below"
    )


def _dots(figure: go.Figure, x: Any, y: Any, name: str, labels: list[str], **marker: Any) -> None:
    figure.add_scatter(
        x=np.asarray(x, np.float32),
        y=np.asarray(y, np.float32),
        name=name,
        mode="markers",
        marker={"size": 6, "opacity": 0.75, **marker},
        hovertext=[escape(label, quote=False) for label in labels],  # Plotly reads tags in text
        hovertemplate="%{hovertext}<br>%{x:,.1f} \u2192 %{y:,.1f}<extra></extra>",
    )


def fit_scatter(counts: pd.DataFrame, stage: str) -> go.Figure:
    figure = _against(
        "Observed", f"Modelled, {stage}", counts[["count", "before", "after"]].max().max()
    )
    suspect = counts.get("suspect", False)
    for name, part in counts.groupby(
        np.select(
            [counts["held_out"], counts["held_out"] | suspect], ["Held out", "Suspect"], "Fitted"
        )
    ):
        labels = (part["site"] + " " + part["road"]).tolist()
        _dots(figure, part["count"], part[stage], name, labels, **MARKS[name])
    return figure.update_layout(showlegend=True)


def geh_curves(counts: pd.DataFrame) -> go.Figure:
    figure = blank("GEH", "% of counts below")
    steps = np.linspace(0, max(15, np.quantile(counts["geh_before"], 0.9)), 150)
    for held, part in counts.groupby("held_out"):
        for stage, dash in ("before", "dot"), ("after", "solid"):
            below = 100 * np.searchsorted(np.sort(part[f"geh_{stage}"]), steps) / len(part)
            name, line = (
                f"{'Held out' if held else 'Fitted'}, {stage}",
                {"color": HELD if held else AFTER, "dash": dash},
            )
            figure.add_scatter(
                x=steps, y=below, name=name, line=line, hovertemplate="%{y:.0f}% below %{x:.1f}"
            )
    figure.update_layout(legend={"orientation": "v", "x": 1, "xanchor": "right", "y": 0.02})
    return figure.add_vline(5, line={"color": BEFORE, "width": 1}).update_yaxes(range=[0, 102])


def cell_scatter(before: Array, after: Array, zones: Array) -> go.Figure:
    """The largest cells and a sample of the rest, since millions would sink the page."""
    size = np.maximum(before, after) * ~np.eye(len(zones), dtype=bool)
    used = np.flatnonzero(size)
    used = used[np.argsort(-size.ravel()[used], kind="stable")]
    rest = np.random.default_rng(0).permutation(used[MOST_POINTS // 2 :])[: MOST_POINTS // 2]
    o, d = np.divmod(np.r_[used[: MOST_POINTS // 2], rest], len(zones))
    figure = _against("Cell, before", "Cell, after", size.max())
    labels = [f"{a} to {b}" for a, b in zip(zones[o], zones[d], strict=True)]
    _dots(figure, before[o, d], after[o, d], "Cells", labels, color=AFTER, size=4)
    return figure.update_layout(showlegend=len(used) > MOST_POINTS).update_traces(
        name=f"{len(o):,} of {len(used):,} cells"
    )


def trip_end_scatter(before: Array, after: Array, zones: Array) -> go.Figure:
    top = max(matrix.sum(axis).max() for matrix in (before, after) for axis in (0, 1))
    figure, labels = (
        _against("Trip ends, before", "Trip ends, after", top),
        [f"Zone {zone}" for zone in zones],
    )
    _dots(figure, before.sum(1), after.sum(1), "Productions", labels, color=AFTER)
    _dots(
        figure, before.sum(0), after.sum(0), "Attractions", labels, color="#2a9d8f", symbol="square"
    )
    return figure


def trip_lengths(before: Array, after: Array, length: Array, field: str) -> go.Figure:
    top = np.quantile(length, 0.99, weights=before + after, method="inverted_cdf") or 1
    edges, figure = (
        np.linspace(0, top, 21),
        blank(f"Trip length ({escape(field)})", "% of trips", bargap=0.15),
    )
    for name, trips, colour in ("Before", before, BEFORE), ("After", after, AFTER):
        shares = 100 * np.histogram(length, edges, weights=trips)[0] / (trips.sum() or 1)
        figure.add_bar(
            x=(edges[1:] + edges[:-1]) / 2,
            y=shares,
            name=name,
            marker_color=colour,
            hovertemplate="%{y:.1f}%",
        )
    return figure


def trade_off(curve: pd.DataFrame) -> go.Figure:
    figure = blank("Trips moved, %", "%RMSE", 360)
    figure.update_xaxes(rangemode="tozero").update_yaxes(rangemode="tozero")
    lines = {"percent_rmse": "Fitted counts", "percent_rmse_cross_validated": "Cross-validated"}
    for (column, name), colour in zip(lines.items(), (AFTER, HELD), strict=True):
        figure.add_scatter(
            x=100 * curve["moved"],
            y=curve[column],
            name=name,
            line_color=colour,
            mode="lines+markers",
            hovertemplate="%{x:.1f}% moved, %RMSE %{y:.1f}<extra></extra>",
        )
    own = curve[curve["this_run"]].iloc[0]
    figure.add_scatter(
        x=[100 * own["moved"]] * len(lines),
        y=own[list(lines)].tolist(),
        name="This run",
        mode="markers",
        marker={"symbol": "circle-open", "size": 16, "color": INK, "line_width": 2},
        hoverinfo="skip",
    )
    limits = sorted(tag_limits(curve).items(), key=lambda limit: limit[1])
    for number, (column, moved) in enumerate(limits):
        figure.add_vline(100 * moved, line={"color": BEFORE, "width": 1, "dash": "dash"})
        figure.add_annotation(
            text="TAG: " + column.removeprefix("tag_").replace("_", " "),
            x=100 * moved,
            xanchor="left",
            y=0.02 + 0.07 * (len(limits) - 1 - number),  # in steps, so that labels cannot overlap
            yref="paper",
            bgcolor="white",
            showarrow=False,
        )
    return figure


def convergence(rounds: pd.DataFrame) -> go.Figure:
    figure = blank("Round", "Objective", 260).update_xaxes(dtick=1).update_yaxes(rangemode="tozero")
    for column, name, colour in (
        ("objective_before", "At its start", BEFORE),
        ("objective", "At its end", AFTER),
    ):
        figure.add_scatter(
            x=rounds["round"], y=rounds[column], name=name, line_color=colour, mode="lines+markers"
        )
    return figure
