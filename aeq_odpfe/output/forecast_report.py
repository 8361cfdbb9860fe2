"""A forecast as a report, and as the layers of a GeoPackage."""

from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import plotly.graph_objects as go
import shapely

from ..core.options import Settings
from .charts import AFTER, BEFORE, empty_chart
from .columns import figure
from .corridors import runs_of_like_roads
from .layers import turns_layer, with_period, with_roads
from .maps import HOVER, difference_map, link_name
from .page import length_unit, rendered
from .turning_diagrams import named_movements, turning_section
from .writing import Layer, as_layers

MOST_ROADS = 12


class Shown(NamedTuple):
    """The tables of the later year or of one scheme, and the folder of its network. The later year
    has a blank name."""

    name: str
    folder: Path
    links: pd.DataFrame
    periods: dict[str, pd.DataFrame]
    turns: pd.DataFrame
    changes: pd.DataFrame


def forecast_page(
    outlooks: list[Shown],
    summary: dict[str, Any],
    record: dict[str, Any],
    settings: Settings,
    files: list[Path],
) -> str:
    """Return the report of a forecast as one HTML page.

    `outlooks` begins with the later year. `settings` are those of the estimate, and `files` are the
    inputs, which the page names without their folders.
    """
    later = outlooks[0]
    counted = _counted_roads(with_roads(later.links, later.folder))
    context = {
        "summary": summary,
        "record": record,
        "length_unit": length_unit(settings.distance_field),
        "time_field": settings.time_field,
        "outlooks": [_section(outlook, later) for outlook in outlooks],
        "counted": counted,
        "against_uniform": _against_uniform(counted) if len(counted) else None,
    }
    return rendered("forecast.html", context, files)


def _section(outlook: Shown, without: Shown) -> dict[str, Any]:
    """Return what the report shows of the later year or of one scheme. A link that the scheme
    closes is drawn as it is in the year `without` it."""
    links = with_roads(outlook.links, outlook.folder, without.folder)
    links["change"] = links["effect_tot" if outlook.name else "growth_tot"]
    title = "Effect of the scheme" if outlook.name else "Growth since today"
    turns = outlook.turns.assign(
        range=list(map(_range, outlook.turns["low"], outlook.turns["high"]))
    )
    return {
        "name": outlook.name,
        "map": difference_map(links, title),
        "largest": _largest_changes(links),
        "changes": {kind: _listed(rows) for kind, rows in outlook.changes.groupby("change")},
        "turning": turning_section(
            folder=outlook.folder,
            movements=named_movements(turns, "volume"),
            volume="volume",
            about="The diagrams show the later volumes.",
        ),
    }


def _largest_changes(links: pd.DataFrame) -> pd.DataFrame:
    """Return the links that change most, with only one from each run of links that change alike."""
    change = links["change"].to_numpy()
    runs = islice(runs_of_like_roads(links[["a_node", "b_node"]], change), 10 * MOST_ROADS)
    largest = links.iloc[[run[np.argmax(np.abs(change[run]))] for run, _ in runs]]
    # Without a name, the two directions of a road are told by their nodes.
    nodes = largest[["a_node", "b_node"]]
    road = largest["name"].replace("", None).fillna(nodes.min(axis=1).astype(str))
    is_repeat = pd.DataFrame({"road": road, "rises": largest["change"] > 0}).duplicated()
    return largest[~is_repeat].head(MOST_ROADS)


def _counted_roads(links: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each count, beginning where the forecast parts most from uniform growth."""
    columns = ["count", "today", "volume", "low", "high", "uniform"]
    is_by_way = links[["count_ab", "count_ba"]].notna().any(axis=1)
    ways = [(links, "AB", "ab"), (links, "BA", "ba"), (links[~is_by_way], "both", "tot")]
    parts = []
    for rows, way, suffix in ways:
        of_way = {key: rows[f"{key}_{suffix}"] for key in columns}
        parts.append(rows[["link_id", "name"]].assign(way=way, **of_way))
    counted = pd.concat(parts, ignore_index=True).dropna(subset="count")
    counted["apart"] = counted["volume"] - counted["uniform"]
    return counted.sort_values("apart", key=abs, ascending=False, kind="stable")


def _against_uniform(counted: pd.DataFrame) -> go.Figure:
    """Return a chart of each counted road's forecast against its count times the overall growth."""
    chart = empty_chart("Count times the overall growth", "Forecast volume", height=400)
    most = counted[["uniform", "volume"]].max(axis=None)
    chart.add_scatter(x=[0, most], y=[0, most], mode="lines", line_color=BEFORE, hoverinfo="skip")
    chart.add_scatter(
        x=counted["uniform"],
        y=counted["volume"],
        mode="markers",
        marker={"color": AFTER, "size": 6, "opacity": 0.7},
        hovertext=[f"{link_name(row)} {row['way']}" for row in counted.to_dict("records")],
        **HOVER,
    )
    return chart.update_layout(showlegend=False)


def _range(low: float, high: float) -> str:
    return f"{figure(low)}\u2013{figure(high)}"


def _listed(changes: pd.DataFrame) -> list[str]:
    """Return the ids of the changed links or nodes as text, with a link's former id if it had
    one."""

    def named(link: Any, former: Any, node: Any) -> str:
        if pd.isna(link):
            return str(former if pd.isna(node) else node)
        return str(link) if pd.isna(former) or former == link else f"{link} (was {former})"

    return list(map(named, changes["link_id"], changes["former_link_id"], changes["node"]))


def forecast_layers(outlooks: list[Shown]) -> bytes:
    """Return a GeoPackage with the layers `links` and `turns` of the later year, and `NAME_links`
    and `NAME_turns` of each scheme."""
    layers = []
    for outlook in outlooks:
        prefix = outlook.name and f"{outlook.name}_"
        links = with_roads(outlook.links, outlook.folder, outlooks[0].folder)
        links = links.drop(columns=["a_node", "b_node"])
        links.insert(1, "name", links.pop("name"))
        for name, of_period in outlook.periods.items():
            links = with_period(links, of_period, name, key="link_id")
        lines = shapely.from_wkb(links.pop("wkb").to_numpy())
        layers.append(Layer(f"{prefix}links", links, lines, "LineString"))
        if len(outlook.turns):
            layers.append(turns_layer(outlook.folder, outlook.turns, f"{prefix}turns"))
    return as_layers(layers)
