"""A comparison as the layers of a GeoPackage."""

import numpy as np
import pandas as pd
import shapely

from ..assessment.before_after import BeforeAfter
from ..assessment.matrix_change import largest_movers
from ..output.writing import Layer, as_layers
from ..project.links import read_node_points, read_roads
from .arms import turns_layer

DESIRE_LINES = 100  # for each class
OF_SUSPECTS = "site link_id direction station class count predicted after surprise weight cause"


def layers_of(
    pair: BeforeAfter,
    links: pd.DataFrame,
    counts: pd.DataFrame,
    ends: pd.DataFrame,
    turns: pd.DataFrame,
    changed_times: pd.DataFrame,
) -> bytes:
    """`ends` are the trip ends. Only an estimate has suspects."""
    model = pair.inputs.model
    assert model.source.folder is not None
    roads = read_roads(model.source.folder).set_index("link_id").loc[links["link_id"]]
    lines = pd.Series(shapely.from_wkb(roads["wkb"].to_numpy()), roads.index)
    centroid = read_node_points(model.source.folder)

    named = links.copy()
    named.insert(1, "name", roads["name"].to_numpy())
    movers = pd.concat(
        largest_movers(change.before, change.after, model.network.zones, DESIRE_LINES).assign(
            **{"class": change.core}
        )
        for change in pair.changes
    )
    from_to = np.stack([centroid.loc[movers[end]] for end in ("origin", "destination")], axis=1)
    layers = [
        Layer("links", named, lines.to_numpy(), "LineString"),
        Layer("trip_ends", ends, shapely.points(centroid.loc[ends["zone"]].to_numpy()), "Point"),
        Layer("desire_lines", movers, shapely.linestrings(from_to), "LineString"),
    ]
    if "route_error_tot" in links:
        columns = named.filter(
            regex="^(link_id|name)$|^(adjusted_flow|route_error|expected_flow)_(ab|ba|tot)$"
        )
        layers.append(Layer("route_errors", columns, lines.to_numpy(), "LineString"))
    if len(changed_times):
        own_lines = lines[changed_times["link_id"]].to_numpy()
        layers.append(Layer("time_changes", changed_times, own_lines, "LineString"))
    if "suspect" in counts:
        layers.append(_suspects(counts, pair, lines))
    if len(turns):
        layers.append(turns_layer(model.source.folder, turns))
    return as_layers(layers)


def _suspects(counts: pd.DataFrame, pair: BeforeAfter, lines: pd.Series) -> Layer:
    """Each at the middle of one of its links."""
    rows = np.flatnonzero(counts["suspect"])
    arcs = pair.inputs.observations.one_arc_each()[rows]
    own_lines = lines[pair.inputs.model.network.link_id[arcs]].to_numpy()
    points = shapely.line_interpolate_point(own_lines, 0.5, normalized=True)
    return Layer("suspects", counts.iloc[rows][OF_SUSPECTS.split()], points, "Point")


def with_period(day: pd.DataFrame, period: pd.DataFrame, name: str, key: str) -> pd.DataFrame:
    """With the period's columns too, under its name. Those that it has no value in are left out."""
    return day.join(period.set_index(key).dropna(axis=1, how="all").add_prefix(f"{name}_"), on=key)
