"""A forecast as a report, and as the layers of a GeoPackage."""

from datetime import date
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import plotly.graph_objects as go
import shapely

from ..core.options import Settings
from ..project.links import read_roads
from .charts import AFTER, BEFORE, empty_chart
from .corridors import runs_of_like_roads
from .layers import turns_layer, with_period
from .maps import HOVER, difference_map, link_name
from .page import Charts, length_unit, rendered
from .summary_text import figure
from .turning_diagrams import named_movements, turning_section
from .writing import Layer, as_layers

MOST_ROADS = 12


class Shown(NamedTuple):
    """The later year, whose name is blank, or a scheme."""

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
    """`outlooks` begin with the later year, and `settings` are the estimate's."""
    charts = Charts()
    later = _with_roads(outlooks[0], outlooks[0])
    counted = _counted_roads(later)
    context = {
        "summary": summary,
        "record": record,
        "today": date.today().isoformat(),
        "length_unit": length_unit(settings.distance_field),
        "time_field": settings.time_field,
        "outlooks": [_section(shown, outlooks[0], charts) for shown in outlooks],
        "counted": counted,
        "against_uniform": charts.add(_against_uniform(counted)) if len(counted) else None,
    }
    return rendered("forecast.html", context, charts, files)


def _section(shown: Shown, without: Shown, charts: Charts) -> dict[str, Any]:
    links = _with_roads(shown, without)
    links["change"] = links["effect_tot" if shown.name else "growth_tot"]
    labels = [
        f"{figure(link['volume_tot'] - link['change'])} to {figure(link['volume_tot'])}"
        for link in links.to_dict("records")
    ]
    title = "Effect of the scheme" if shown.name else "Growth since today"
    turns = shown.turns.assign(range=list(map(_range, shown.turns["low"], shown.turns["high"])))
    return {
        "name": shown.name,
        "map": charts.add(difference_map(links, "change", title, labels)),
        "largest": _largest_changes(links),
        "changes": {kind: _listed(rows) for kind, rows in shown.changes.groupby("change")},
        "turning": turning_section(
            folder=shown.folder,
            movements=named_movements(turns, "volume"),
            volume="volume",
            about="The diagrams show the later volumes.",
        ),
    }


def _with_roads(shown: Shown, without: Shown) -> pd.DataFrame:
    """With each link's `name`, nodes and `wkb`. A closed one has those of the network `without`."""
    roads = pd.concat([read_roads(shown.folder), read_roads(without.folder)])
    roads = roads.drop_duplicates("link_id").filter(["link_id", "name", "a_node", "b_node", "wkb"])
    links = shown.links.merge(roads, how="left")
    return links.assign(name=links["name"].fillna("").astype(str))


def _largest_changes(links: pd.DataFrame) -> pd.DataFrame:
    """Of each run of links that change alike, the one that changes most."""
    change = links["change"].to_numpy()
    runs = islice(runs_of_like_roads(links[["a_node", "b_node"]], change), 10 * MOST_ROADS)
    largest = links.iloc[[run[np.argmax(np.abs(change[run]))] for run, _ in runs]]
    # Without a name, the two directions of a road are told by their nodes.
    nodes = largest[["a_node", "b_node"]]
    road = largest["name"].replace("", None).fillna(nodes.min(axis=1).astype(str))
    is_repeat = pd.DataFrame({"road": road, "rises": largest["change"] > 0}).duplicated()
    return largest[~is_repeat].head(MOST_ROADS)


def _counted_roads(links: pd.DataFrame) -> pd.DataFrame:
    """Each count, first those where the forecast parts most from uniform growth."""
    columns = ["count", "today", "volume", "low", "high", "uniform"]
    is_by_way = links[["count_ab", "count_ba"]].notna().any(axis=1)
    parts = [
        rows[["link_id", "name"]].assign(
            way=way, **{key: rows[f"{key}_{suffix}"] for key in columns}
        )
        for rows, way, suffix in [
            (links, "AB", "ab"),
            (links, "BA", "ba"),
            (links[~is_by_way], "both", "tot"),
        ]
    ]
    counted = pd.concat(parts, ignore_index=True).dropna(subset="count")
    counted["apart"] = counted["volume"] - counted["uniform"]
    return counted.sort_values("apart", key=abs, ascending=False, kind="stable")


def _against_uniform(counted: pd.DataFrame) -> go.Figure:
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
    def named(link: Any, former: Any, node: Any) -> str:
        if pd.isna(link):
            return str(former if pd.isna(node) else node)
        return str(link) if pd.isna(former) or former == link else f"{link} (was {former})"

    return list(map(named, changes["link_id"], changes["former_link_id"], changes["node"]))


def forecast_layers(outlooks: list[Shown]) -> bytes:
    """`links` and `turns` are the later year's, and `NAME_links` and `NAME_turns` a scheme's."""
    layers = []
    for shown in outlooks:
        prefix = shown.name and f"{shown.name}_"
        links = _with_roads(shown, outlooks[0]).drop(columns=["a_node", "b_node"])
        links.insert(1, "name", links.pop("name"))
        for name, of_period in shown.periods.items():
            links = with_period(links, of_period, name, key="link_id")
        lines = shapely.from_wkb(links.pop("wkb").to_numpy())
        layers.append(Layer(f"{prefix}links", links, lines, "LineString"))
        if len(shown.turns):
            layers.append(turns_layer(shown.folder, shown.turns, f"{prefix}turns"))
    return as_layers(layers)
