"""The table that `aeq-odpfe locate` writes: the user's rows, with where each was placed.

The counts stay as they were published, so the table takes the same options as its source.
"""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from ..core.arrays import Array
from ..core.errors import Finding, Findings, refusal
from ..core.network import BA, BOTH
from ..core.options import Settings
from ..project.folder import require_modes
from ..project.links import read_roads
from ..read.columns import GIVEN, was_located
from ..read.directions import UNSTATED, as_driven, directions_of
from ..read.layers import GEOMETRY_X, GEOMETRY_Y
from ..read.locating import PLACED, UNPLACED, UNSURE, Placing
from ..read.placing import can_be_placed, lon_lat_of, placings_of, sites_of
from ..read.reshaping import Unfolded, unfolded, unused_options
from ..read.road_map import RoadMap
from ..read.table import Table
from ..read.values import as_number, header_key, tidied
from .writing import Layer, as_csv, as_layers

ADDED = "link_id direction opposite_link_id status reason distance_m link_name link_bearing"
ADDED += " link_lon link_lat"


@dataclass(frozen=True)
class Located:
    """A table of counts with where each row was placed. `given` and `added` have the same rows."""

    given: pd.DataFrame  # the user's columns, as they were
    added: pd.DataFrame
    lon_lat: Array  # of each site, or else of its link
    decimal: str
    warnings: list[Finding]

    def totals(self) -> dict[str, int]:
        """Return how many rows are placed, unsure and unplaced."""
        status = self.added["status"]
        return {name: int((status == name).sum()) for name in (PLACED, UNSURE, UNPLACED)}

    def as_file(self, suffix: str) -> bytes:
        """Return the table as the bytes of a CSV file if the suffix is .csv, and else of a
        GeoPackage of points."""
        if suffix.lower() == ".csv":
            return as_csv(pd.concat([self.given, self.added], axis=1), self.decimal)
        typed = self.given.apply(_as_numbers, decimal=self.decimal)
        points = shapely.points(self.lon_lat)
        points[np.isnan(self.lon_lat[:, 0])] = None
        return as_layers([Layer("counts", pd.concat([typed, self.added], axis=1), points, "Point")])


def locate(source: Any, folder: Path, settings: Settings, findings: Findings) -> Located:
    """Place the rows of a table of counts on the project's links, and return them for the user to
    check. Unlike an estimate, this keeps the rows that are unsure or unplaced."""
    settings = settings.for_table(source)
    modes = [each.mode or settings.mode for each in settings.classes] or [settings.mode]
    require_modes(folder, modes)
    links = read_roads(folder)
    roads = RoadMap(links[[bool(set(modes) & set(each)) for each in links["modes"]]])

    counts = unfolded(source, folder, settings, findings, is_traffic=True)
    findings.errors += unused_options([counts], settings)
    with counts.table as table:
        if "link_id" not in table and not can_be_placed(table, settings):
            table.require(["lon", "lat"], ["x", "y"], ["link_id", "heading"])
        # What was not sure last time is tried again, as its point may have been moved.
        is_open = np.isin([word.lower() for word in table.words("status")], [UNSURE, UNPLACED])
        if can_be_placed(table, settings):
            for column in "link_id", "direction", "opposite_link_id":
                table.fill(column, np.where(is_open, "", table.words(column)))
        placings = placings_of(sites_of(table, settings), roads, folder, settings)
        lon_lat = lon_lat_of(table, settings, np.ones(len(table), bool), is_needed=False)
        added = _added_columns(roads, _with_named_links(table, roads, placings))
    findings.stop_on_errors()
    if not len(table):
        fault = f"{table.name} holds no counts. At least one row with a value is needed."
        raise refusal("no_observations", fault)

    # One row is kept for each direction. Columns for classes stay side by side, at the same place.
    keys = zip(table.row_numbers, table.words("heading"), table.words("direction"), strict=True)
    kept = np.flatnonzero(~pd.Series(list(keys)).duplicated())
    given = _given_columns(counts, lon_lat)
    on_link = added[["link_lon", "link_lat"]].to_numpy()
    return Located(
        given=given.iloc[kept].reset_index(drop=True),
        added=added.iloc[kept].reset_index(drop=True),
        lon_lat=np.where(np.isnan(lon_lat), on_link, lon_lat)[kept],
        decimal=table.decimal,
        warnings=findings.warnings,
    )


def _with_named_links(
    table: Table, roads: RoadMap, placings: list[Placing | None]
) -> list[Placing]:
    """Return a placing for every row. A row that needed none keeps the link that it names, which is
    only checked."""
    link_ids = table.numbers("link_id", whole=True)
    opposite_ids = table.numbers("opposite_link_id", whole=True)
    directions = np.nan_to_num(directions_of(table), nan=UNSTATED)
    nodes = np.column_stack([table.numbers(end, whole=True) for end in ("from_node", "to_node")])

    def as_named(row: int) -> Placing:
        if not np.isnan(nodes[row]).any():
            return _by_nodes(roads, nodes[row], link_ids[row], directions[row])
        if np.isnan(link_ids[row]):
            return Placing(UNPLACED, "it names no link")
        link_id = int(link_ids[row])
        if (link := roads.place_of.get(link_id)) is None:
            return Placing(UNPLACED, f"link {link_id} is not open to the mode", link_id=link_id)
        link_direction = int(roads.direction[link])
        direction = link_direction if directions[row] == UNSTATED else int(directions[row])
        doubt = f"link {link_id} is one-way the other way" if link_direction * direction < 0 else ""
        if directions[row] == UNSTATED and not link_direction:
            doubt = "the link is two-way, and no direction is given"
        opposite = None if np.isnan(opposite_ids[row]) else int(opposite_ids[row])
        return replace(Placing.at_middle(roads, link, direction, doubt), opposite_link_id=opposite)

    return [placing or as_named(row) for row, placing in enumerate(placings)]


def _by_nodes(roads: RoadMap, nodes: Array, link_id: float, direction: float) -> Placing:
    """Return the placing of a row that names two nodes. With a link id, AB and BA are the link's
    own directions. Without one, BA reverses the nodes."""
    start, end = nodes[::-1] if direction == BA and np.isnan(link_id) else nodes
    along = (roads.ends == [start, end]).all(axis=1) * 1 - (roads.ends == [end, start]).all(axis=1)
    fits = (along != 0) & ((roads.link_id == link_id) | np.isnan(link_id))
    if direction == BOTH:
        along = roads.direction
    elif direction != UNSTATED and not np.isnan(link_id):
        along = np.full(len(along), int(direction))
    links = np.flatnonzero(fits & (along * roads.direction >= 0))
    if not len(links):
        return Placing(UNPLACED, f"no such link runs from node {start:.0f} to {end:.0f}")
    placing = Placing.at_middle(roads, links[0], int(along[links[0]]))
    if len(links) == 2 and direction == BOTH and roads.direction[links].all():
        return placing.with_opposite(roads, links[1])
    if len(links) > 1:
        return replace(placing, status=UNSURE, reason="several links join its nodes")
    return placing


def _added_columns(roads: RoadMap, placings: list[Placing]) -> pd.DataFrame:
    """Return the columns `ADDED`: each row's link and status, and the link's name, bearing and
    point there."""
    table = pd.DataFrame(map(vars, placings), columns=list(Placing.__dataclass_fields__))
    table = table.astype({"link_id": "Int64", "direction": "Int64", "opposite_link_id": "Int64"})
    on_map = table[table["along"].notna()]
    links = on_map["link_id"].map(roads.place_of).to_numpy(int)
    along = on_map["along"].to_numpy(float)
    place = on_map[[]].assign(link_name=roads.name[links])
    bearing = as_driven(roads.bearing_at(links, along), on_map["direction"].to_numpy(int))
    place["link_bearing"] = bearing.round() % 360
    place[["link_lon", "link_lat"]] = roads.in_degrees(roads.point_at(links, along)).round(7)
    table = table.join(place)
    return table.assign(distance_m=table["distance"].astype(float).round(1))[ADDED.split()]


def _given_columns(counts: Unfolded, lon_lat: Array) -> pd.DataFrame:
    """Return the user's own columns as they were. One that is named like an added column gets a
    prefix, and a table without lon and lat gets those."""
    table = counts.table
    cells = [[row.cell(place) for place in range(len(table.header))] for row in table.rows]
    given = pd.DataFrame(cells, dtype=object)
    # Each row keeps only the counts of its own direction.
    for column in counts.columns:
        if column.place_stated:
            is_same = [other.place_stated == column.place_stated for other in counts.columns]
            given.loc[~np.array(is_same)[counts.column_of_row], list(column.parts)] = None

    is_located = was_located(table.sheet)
    ours = set(map(header_key, ADDED.split()))
    names: dict[int, str] = {}
    for place, name in enumerate(table.header):
        key = header_key(name)
        if name in (None, "", GEOMETRY_X, GEOMETRY_Y) or (is_located and key in ours):
            continue
        is_taken = key in ours or key in map(header_key, names.values())
        names[place] = f"{GIVEN}{name}" if is_taken else str(name)
    given = given[list(names)].rename(columns=names)
    if "heading" in table and "heading" not in table.places:
        given["heading"] = table.words("heading")
    if "lon" not in table and not np.isnan(lon_lat).all():
        given[["lon", "lat"]] = lon_lat.round(7)
    return given


def _as_numbers(column: pd.Series, decimal: str) -> pd.Series:
    """Return the column as numbers if all its cells are numbers, and else as it is. An id such as
    007 stays text."""
    cells = [tidied(cell) for cell in column]
    numbers = [np.nan if cell == "" else as_number(cell, decimal) for cell in cells]
    if None in numbers or any(re.match(r"0\d|\d{16}", str(cell)) for cell in cells):
        return column
    values = pd.Series(numbers, column.index, float)
    return values.astype("Int64") if (values.dropna() % 1 == 0).all() else values
