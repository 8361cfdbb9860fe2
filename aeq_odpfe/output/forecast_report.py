"""A forecast as a report, and as the layers of a GeoPackage."""

from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go
import shapely

from ..core.options import Settings
from .charts import AFTER, BEFORE, empty_chart
from .columns import column
from .corridors import runs_of_like_roads
from .forecast_tables import (
    Shown,
    all_roads,
    all_turns,
    changes_table,
    counted_roads,
    roads_table,
    turns_table,
    with_later_year,
)
from .layers import turns_layer, with_period, with_roads
from .maps import HOVER, difference_map, link_name
from .page import saved_routes
from .rendering import length_unit, rendered, unit_of_flows
from .turning_diagrams import named_movements, turning_section
from .writing import Layer, as_layers

MOST_ROADS = 12
FEW_DIAGRAMS = 6  # for each outlook, where there are too many junctions to draw


def forecast_page(
    outlooks: list[Shown],
    record: dict[str, Any],
    estimate: dict[str, Any],
    settings: Settings,
    files: list[Path],
) -> str:
    """Return the report of a forecast as one HTML page.

    `outlooks` begins with the later year. `record` is the forecast's, and `estimate` and `settings`
    are the estimate's. `files` are the inputs, which the page names without their folders.
    """
    summary = record["summary"]
    parts = {"": estimate["summary"], **estimate["summary"].get("periods", {})}
    hours = {name: part.get("period_hours") for name, part in parts.items()}
    periods = outlooks[0].periods
    labels = {
        name: (name or "whole day") + (f", {of:g} h" if of else "") for name, of in hours.items()
    }

    def by_period(table: pd.DataFrame) -> pd.DataFrame:
        """Return a table with its periods named, or without that column if there are none."""
        if not periods:
            return table.drop(columns="period")
        return table.assign(period=table["period"].map(labels))

    roads = [roads_table(outlook) for outlook in outlooks]
    turns = [turns_table(outlook) for outlook in outlooks]
    drawn = [turns[0], *(with_later_year(scheme, turns[0]) for scheme in turns[1:])]
    counted = counted_roads(roads[0])
    of_schemes = {
        f"{name} {number}": column(name)._replace(label=f"{words} {outlook.name}")
        for number, outlook in enumerate(outlooks[1:], 1)
        for name, words in {"with": "With", "effect": "Effect of"}.items()
    }
    context = {
        "summary": summary,
        "record": record,
        "length_unit": length_unit(settings.distance_field),
        "time_field": settings.time_field,
        "periods": [labels[name] for name in periods],
        "day_unit": unit_of_flows(hours[""]),
        "of_schemes": of_schemes,
        "roads": by_period(all_roads(outlooks, roads)),
        "turns": by_period(all_turns(outlooks, turns)),
        "outlooks": list(map(_section, outlooks, roads, drawn)),
        "zones": pd.DataFrame(summary["matrix"]["zone_changes"]),
        "counted": by_period(counted),
        "against_uniform": _against_uniform(counted.query("period == ''")),
        "network": saved_routes(outlooks[0].folders[-1], summary["estimate"]),
    }
    return rendered("forecast.html", context, files)


def _section(outlook: Shown, roads: pd.DataFrame, turns: pd.DataFrame) -> dict[str, Any]:
    """Return what the report shows of the later year or of one scheme, over the whole day. It is
    given the outlook's `roads_table` and `turns_table`."""
    volume, change = ("with", "effect") if outlook.name else ("later", "growth")
    links = roads.query("way == 'both' and period == ''").drop(columns="name")
    links = with_roads(links.assign(change=links[change]), *outlook.folders)
    changes = changes_table(outlook)
    movements = turns.query("period == '' and not is_total").rename(columns={"node": "via_node"})
    movements["size"] = movements[change].abs()
    title = "Effect of the scheme" if outlook.name else "Growth since today"
    return {
        "name": outlook.name,
        "figures": ["count", "today", "later", *(["with"] if outlook.name else []), change],
        "map": difference_map(links, title, changes, junctions=movements["via_node"]),
        "largest": _largest_changes(links),
        "changes": changes,
        "turning": turning_section(
            folders=outlook.folders,
            movements=named_movements(movements, "size"),
            volume=volume,
            columns=["count", "today", "later", "with", change],
            of_many=FEW_DIAGRAMS,
        ),
    }


def _largest_changes(links: pd.DataFrame) -> pd.DataFrame:
    """Return the links that change most, with only one from each run of links that change alike."""
    change = links["change"].to_numpy()
    runs = islice(runs_of_like_roads(links[["a_node", "b_node"]], change), 10 * MOST_ROADS)
    largest = links.iloc[[run[np.argmax(np.abs(change[run]))] for run, _ in runs]]
    # Without a name, the two directions of a road are told by their nodes.
    road = largest["name"].replace("", None).fillna(largest["one_end"].astype(str))
    is_repeat = pd.DataFrame({"road": road, "rises": largest["change"] > 0}).duplicated()
    return largest[~is_repeat].head(MOST_ROADS)


def _against_uniform(counted: pd.DataFrame) -> go.Figure | None:
    """Return a chart of each counted road's forecast against its count times the overall growth."""
    if counted.empty:
        return None
    chart = empty_chart("Count times the overall growth", "Forecast volume", height=400)
    most = counted[["uniform", "later"]].max(axis=None)
    chart.add_scatter(x=[0, most], y=[0, most], mode="lines", line_color=BEFORE, hoverinfo="skip")
    chart.add_scatter(
        x=counted["uniform"],
        y=counted["later"],
        mode="markers",
        marker={"color": AFTER, "size": 6, "opacity": 0.7},
        hovertext=[f"{link_name(row)} {row['way']}" for row in counted.to_dict("records")],
        **HOVER,
    )
    return chart.update_layout(showlegend=False)


def forecast_layers(outlooks: list[Shown]) -> bytes:
    """Return a GeoPackage with the layers `links` and `turns` of the later year, and `NAME_links`
    and `NAME_turns` of each scheme."""
    layers = []
    for outlook in outlooks:
        prefix = outlook.name and f"{outlook.name}_"
        links = with_roads(outlook.links, *outlook.folders)
        links = links.drop(columns=["a_node", "b_node"])
        links.insert(1, "name", links.pop("name"))
        for name, of_period in outlook.periods.items():
            links = with_period(links, of_period, name, key="link_id")
        lines = shapely.from_wkb(links.pop("wkb").to_numpy())
        layers.append(Layer(f"{prefix}links", links, lines, "LineString"))
        if len(outlook.turns):
            layers.append(turns_layer(outlook.folders, outlook.turns, f"{prefix}turns"))
    return as_layers(layers)
