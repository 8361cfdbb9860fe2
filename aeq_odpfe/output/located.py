"""The table that `aeq-odpfe locate` writes: the user's rows, with where each was placed.

The counts stay as they were published, so the table takes the same options as its source.
"""

import re
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
from shapely.ops import substring

from ..core.arrays import Array
from ..core.errors import Finding, Findings, refusal
from ..core.network import AB, BA, BOTH
from ..core.options import Settings
from ..project.folder import require_modes
from ..project.links import read_roads
from ..read.columns import ADDED_TO_TIMES, GIVEN, TRAVEL_TIME_COLUMNS, has_placing
from ..read.directions import UNSTATED, as_driven, directions_of
from ..read.intervals import first_of_groups
from ..read.layers import GEOMETRY_X, GEOMETRY_Y
from ..read.locating import PLACED, UNPLACED, UNSURE, Placing
from ..read.matching import Part, Stretch
from ..read.placing import (
    can_be_placed,
    forget_foreign_ids,
    in_lon_lat,
    lon_lat_of,
    marked_rows,
    placings_of,
    sites_of,
)
from ..read.reshaping import Unfolded, unfolded, unused_options
from ..read.road_map import RoadMap
from ..read.stretches import (
    StretchFinder,
    covered_by_link,
    in_words,
    lengths_of,
    require_roads,
    stretch_numbers,
)
from ..read.table import Table
from ..read.time_values import TimeColumn, skip_invalid_rows
from ..read.values import as_number, header_key, tidied
from .writing import Layer, as_csv, as_layers

ADDED = "link_id direction opposite_link_id status reason distance_m link_name link_bearing"
ADDED += " link_lon link_lat"


@dataclass(frozen=True)
class Located:
    """A table with where each row was placed. `given` and `added` have the same rows."""

    given: pd.DataFrame  # the user's columns, as they were
    added: pd.DataFrame
    shapes: Array  # in longitude and latitude: a count's site, or the stretch of a time
    decimal: str
    warnings: list[Finding]

    def totals(self) -> dict[str, int]:
        """Return how many rows are placed, unsure and unplaced."""
        status = self.added["status"]
        return {name: int((status == name).sum()) for name in (PLACED, UNSURE, UNPLACED)}

    def as_file(self, suffix: str) -> bytes:
        """Return the table as the bytes of a CSV file if the suffix is .csv, and else of a
        GeoPackage."""
        if suffix.lower() == ".csv":
            return as_csv(pd.concat([self.given, self.added], axis=1), self.decimal)
        typed = self.given.apply(_as_numbers, decimal=self.decimal)
        name, kind = ("times", "MultiLineString") if "links" in self.added else ("counts", "Point")
        return as_layers([Layer(name, pd.concat([typed, self.added], axis=1), self.shapes, kind)])


def locate(source: Any, folder: Path, settings: Settings, findings: Findings) -> Located:
    """Place the rows of a table of counts on the project's links, and return them for the user to
    check. Unlike an estimate, this keeps the rows that are unsure or unplaced."""
    settings = settings.for_table(source)
    roads = _roads_of(folder, settings)
    counts = unfolded(source, folder, settings, findings, is_traffic=True)
    findings.errors += unused_options([counts], settings)
    with counts.table as table:
        if "link_id" not in table and not can_be_placed(table, settings):
            table.require(["lon", "lat"], ["x", "y"], ["link_id", "heading"])
        forget_foreign_ids(table, read_roads(folder)["link_id"], settings)
        if can_be_placed(table, settings):
            _try_again(table, "link_id", "direction", "opposite_link_id")
        added = _added_columns(roads, _placings(table, roads, folder, settings))
        lon_lat = lon_lat_of(table, settings, np.ones(len(table), bool), is_needed=False)
    findings.stop_on_errors()
    if not len(table):
        fault = f"{table.name} holds no counts. At least one row with a value is needed."
        raise refusal("no_observations", fault)

    # One row is kept for each direction. Columns for classes stay side by side, at the same place.
    keys = zip(table.row_numbers, table.words("heading"), table.words("direction"), strict=True)
    kept = np.flatnonzero(~pd.Series(list(keys)).duplicated())
    given = _given_columns(counts, ADDED, lon_lat)
    on_link = added[["link_lon", "link_lat"]].to_numpy()
    lon_lat = np.where(np.isnan(lon_lat), on_link, lon_lat)[kept]
    return Located(
        given=given.iloc[kept].reset_index(drop=True),
        added=added.iloc[kept].reset_index(drop=True),
        shapes=np.where(np.isnan(lon_lat[:, 0]), np.array(None), shapely.points(lon_lat)),
        decimal=table.decimal,
        warnings=findings.warnings,
    )


def locate_times(folder: Path, job: Settings, findings: Findings) -> Located:
    """Match the rows of a job's travel times to stretches of road, and return them for the user to
    check. The job's counts are read only for the stations that pairs of sites name."""
    settings = job.for_table(job.travel_times)
    roads = _roads_of(folder, settings)
    times = unfolded(job.travel_times, folder, settings, findings, False, TRAVEL_TIME_COLUMNS)
    findings.errors += unused_options([times], Settings().for_table(job.travel_times))
    with times.table as table:
        require_roads(table, settings, values=[])
        skip_invalid_rows(table)
        given = _given_columns(times, ADDED_TO_TIMES, np.full((len(table), 2), np.nan))
        lines = shapely.from_wkb(list(map(table.sheet.lines.get, table.row_numbers)))
        if table.sheet.lines:
            lines = shapely.transform(lines, lambda xy: in_lon_lat(table, settings, xy))
            if not table.sheet.is_text and "wkt" not in given:  # a CSV file would lose them
                given["wkt"] = shapely.to_wkt(lines)
        _try_again(table, "links")
        table.fill("status", [""] * len(table))
        road = stretch_numbers(table, roads, settings)
        table.take(first_of_groups(road))
        counted = _counted_stations(folder, job, roads) if "from_station" in table else {}
        finder = StretchFinder(table, roads, folder, settings, counted)
        found = finder.stretches(needs_length=not TimeColumn.of(table, settings).is_speed)
        is_on_link = np.array([each is None for each in found], bool)
        names_link = is_on_link & ~(table.is_blank("link_id") & table.is_blank("from_node"))
        table.take(np.flatnonzero(is_on_link))
        metres = np.where(table.is_blank("journey"), lengths_of(table), np.nan)
        on_links = zip(_placings(table, roads, folder, settings), metres, strict=True)
        stretches = [each or _as_stretch(*next(on_links), roads) for each in found]
    findings.stop_on_errors()
    added = pd.DataFrame(
        {
            "links": in_words(each),
            "covered": round(each.covered, 4) if each.parts else np.nan,
            "status": PLACED if not each.doubt else UNSURE if each.parts else UNPLACED,
            "reason": each.doubt,
        }
        for each in stretches
    ).reindex(columns=ADDED_TO_TIMES.split())
    # A row that names its link is read and checked as before, which a list of links would undo.
    added.loc[names_link, ["links", "covered"]] = np.nan
    shapes = np.array([_drawn(each, roads) for each in stretches], object)[road]
    shapes = np.where(shapely.is_missing(shapes), lines, shapes)
    return Located(
        given, added.iloc[road].reset_index(drop=True), shapes, table.decimal, findings.warnings
    )


def _try_again(table: Table, *columns: str) -> None:
    """Clear these columns in the rows that were not sure last time, as they may have been moved."""
    for row, column in product(marked_rows(table), columns):
        table.put(row, column, "")


def _roads_of(folder: Path, settings: Settings) -> RoadMap:
    """Return the map of the links that are open to any of the job's modes."""
    modes = [each.mode or settings.mode for each in settings.classes] or [settings.mode]
    require_modes(folder, modes)
    links = read_roads(folder)
    return RoadMap(links[[bool(set(modes) & set(each)) for each in links["modes"]]])


def _counted_stations(folder: Path, job: Settings, roads: RoadMap) -> dict[str, int]:
    """Return a link for each station of the job's link counts."""
    stations: dict[str, int] = {}
    for source in job.counts:
        settings = job.for_table(source)
        table = unfolded(source, folder, settings, Findings(), is_traffic=True).table
        forget_foreign_ids(table, read_roads(folder)["link_id"], settings)
        placings = zip(
            table.words("station"), _placings(table, roads, folder, settings), strict=True
        )
        stations |= {name: of.link_id for name, of in placings if of.link_id and not of.reason}
    return stations


def _as_stretch(placing: Placing, metres: float, roads: RoadMap) -> Stretch:
    """Return the whole of the link on which a row was placed as a count is, as a stretch. `metres`
    is the length that the row states, or NaN."""
    links = [link for link in (placing.link_id, placing.opposite_link_id) if link in roads.place_of]
    parts = tuple(
        Part(link, way)
        for link in filter(None, links)
        for way in (AB, BA)
        if way * roads.direction[roads.place_of[link]] >= 0 and -way != placing.direction
    )
    if not parts:
        return Stretch(doubt=placing.reason)
    length = np.mean([roads.length[roads.place_of[part.link_id]] for part in parts])
    covered = covered_by_link(float(length), stated=metres)
    return Stretch(parts, ways=len(parts), covered=covered, doubt=placing.reason)


def _drawn(stretch: Stretch, roads: RoadMap) -> shapely.MultiLineString | None:
    """Return a sure stretch in longitude and latitude, with each part drawn as it is driven. A row
    without one keeps its own line, by which it can be located again."""
    lines = []
    for link, direction, start, end in () if stretch.doubt else stretch.parts:
        if end > start:
            line = roads.driven_line(roads.place_of[link], direction)
            lines.append(substring(line, start, end, normalized=True))
    return shapely.transform(shapely.MultiLineString(lines), roads.in_degrees) if lines else None


def _placings(table: Table, roads: RoadMap, folder: Path, settings: Settings) -> list[Placing]:
    """Return a placing for every row. A row that needed none keeps the link that it names, which is
    only checked."""
    placings = placings_of(sites_of(table, settings), roads, folder, settings)
    link_ids = table.numbers("link_id", whole=True)
    opposite_ids = table.numbers("opposite_link_id", whole=True)
    directions = np.nan_to_num(directions_of(table), nan=UNSTATED)
    nodes = np.column_stack([table.numbers(end, whole=True) for end in ("from_node", "to_node")])

    def as_named(row: int) -> Placing:
        if not np.isnan(nodes[row]).any():
            return _by_nodes(roads, nodes[row], link_ids[row], directions[row])
        if np.isnan(link_ids[row]):
            return Placing("it names no link")
        link_id = int(link_ids[row])
        if (link := roads.place_of.get(link_id)) is None:
            return Placing(f"link {link_id} is not open to the mode", link_id=link_id)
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
        return Placing(f"no such link runs from node {start:.0f} to {end:.0f}")
    placing = Placing.at_middle(roads, links[0], int(along[links[0]]))
    if len(links) == 2 and direction == BOTH and roads.direction[links].all():
        return placing.with_opposite(roads, links[1])
    if len(links) > 1:
        return replace(placing, reason="several links join its nodes")
    return placing


def _added_columns(roads: RoadMap, placings: list[Placing]) -> pd.DataFrame:
    """Return the columns `ADDED`: each row's link and status, and the link's name, bearing and
    point there."""
    table = pd.DataFrame(map(vars, placings), columns=list(Placing.__dataclass_fields__))
    table["status"] = [placing.status for placing in placings]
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


def _given_columns(counts: Unfolded, added: str, lon_lat: Array) -> pd.DataFrame:
    """Return the user's own columns as they were. One that is named like an `added` column gets a
    prefix, and a table without lon and lat gets those."""
    table = counts.table
    cells = [[row.cell(place) for place in range(len(table.header))] for row in table.rows]
    given = pd.DataFrame(cells, dtype=object)
    # Each row keeps only the counts of its own direction.
    for column in counts.columns:
        if column.place_stated:
            is_same = [other.place_stated == column.place_stated for other in counts.columns]
            given.loc[~np.array(is_same)[counts.column_of_row], list(column.parts)] = None

    is_located = has_placing(table.sheet)
    ours = set(map(header_key, added.split()))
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
