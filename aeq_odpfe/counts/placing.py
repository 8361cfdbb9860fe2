"""Giving a link and a direction to the rows of a table that lack them."""

from pathlib import Path

import numpy as np

from ..core.errors import refusal
from ..core.network import AB, BA, Model
from ..core.options import Settings
from ..locating.compass import angle_between, heading_of
from ..locating.named_links import links_by_station, place_by_station, place_on_link, station_key
from ..locating.points import place_points
from ..locating.road_map import RoadMap
from ..locating.sites import PLACED, UNPLACED, UNSURE, Placing, Site
from ..project.links import read_link_field, read_roads
from ..tables.table import Table, offer_of_values
from .coordinates import has_coordinates, lon_lat_of
from .directions import UNSTATED, directions_of, refuse_codes


def road_map_of(model: Model) -> RoadMap:
    if model.source.folder is None:
        raise refusal(
            "project_needed", "Placing counts needs a project. Use TrafficAssignment(project)."
        )
    links = read_roads(model.source.folder)
    open_links = model.network.link_id[model.is_open.any(axis=0)]
    return RoadMap(links[links["link_id"].isin(open_links)])


def can_be_placed(table: Table, settings: Settings) -> bool:
    return has_coordinates(table) or bool(settings.station_field and "station" in table)


def sites_of(table: Table, settings: Settings) -> list[Site | None]:
    """For each row that needs placing. The others name their link and direction, or their nodes,
    or are at fault."""
    link_ids = table.numbers("link_id", whole=True)
    directions = directions_of(table)
    is_by_nodes = ~table.is_blank("from_node") & ~table.is_blank("to_node")
    is_on_link = np.array(
        [word.lower() in ("", "link") for word in table.words("measurement_type")], bool
    )
    lacks_link = table.is_blank("link_id") & ~is_by_nodes & is_on_link
    lacks_direction = ~np.isnan(link_ids) & (directions == UNSTATED) & ~is_by_nodes
    stations = table.words("station") if settings.station_field else [""] * len(table)
    needs_point = lacks_link & (np.array(stations) == "")
    lon_lat = lon_lat_of(table, settings, among=lacks_link, is_needed=bool(needs_point.any()))

    refuse_codes(table, np.flatnonzero(lacks_link | lacks_direction).tolist())
    given = table.words("direction")
    sites: list[Site | None] = [None] * len(table)
    words = zip(table.words("heading"), table.words("road"), table.words("road_type"), strict=True)
    for row, (word, road, road_type) in enumerate(words):
        if not (lacks_link[row] or lacks_direction[row]) or table.is_faulty(row):
            continue
        heading = heading_of(word)
        direction = None if directions[row] == UNSTATED else int(directions[row])
        if heading is None and lacks_direction[row]:
            continue  # a one-way link needs none, and a two-way one is refused later
        if heading is None:
            table.error(
                row,
                "unknown_value",
                f"heading '{word[:40]}' is unknown. Write N, NB or degrees, leave it blank for "
                f"both ways, or {offer_of_values('heading', word)}.",
            )
        elif lacks_direction[row]:
            if not np.isnan(heading):
                sites[row] = Site(link_id=int(link_ids[row]), heading=heading)
        elif direction and not stations[row]:
            if can_be_placed(table, settings):
                table.error(
                    row,
                    "direction_without_link",
                    "AB and BA mean nothing without a link_id. Give a heading such "
                    f"as NB, or {offer_of_values('direction', given[row])}.",
                )
        elif can_be_placed(table, settings):
            sites[row] = Site(
                direction=direction,
                heading=None if np.isnan(heading) else heading,
                station=stations[row],
                lon_lat=None if np.isnan(lon_lat[row]).any() else tuple(lon_lat[row].tolist()),
                road=road,
                road_type=road_type,
            )
    return sites


def placings_of(
    sites: list[Site | None], roads: RoadMap, folder: Path, settings: Settings
) -> list[Placing | None]:
    """A station that no link carries is placed by its coordinates, if it has any."""
    stations = {}
    if settings.station_field:
        fields = read_link_field(folder, settings.station_field, "--station-field")
        stations = links_by_station(roads, fields)
    placed: dict[Site | None, Placing | None] = {None: None}
    points = []
    for site in dict.fromkeys(filter(None, sites)):
        carriers = stations.get(station_key(site.station), [])
        if site.link_id is not None and site.heading is not None:
            link = roads.place_of.get(site.link_id)  # an unknown link is refused later
            placed[site] = None if link is None else place_on_link(roads, link, site.heading)
        elif carriers or (site.station and (site.direction or not site.lon_lat)):
            placed[site] = place_by_station(roads, site, carriers)
        elif site.lon_lat:
            points.append(site)
        else:
            placed[site] = Placing(UNPLACED, "it has no coordinates")
    if points:
        roads.require_degrees()
        placed |= zip(points, place_points(roads, points, settings.search_radius), strict=True)
    return [placed[site] for site in sites]


def place_rows(table: Table, model: Model, settings: Settings, may_leave_out: bool) -> None:
    """Fill in link_id and direction. Rows that are not sure are left out, or else refused."""
    marked = _marked_as_doubtful(table)
    _report(table, marked, may_leave_out)
    table.drop(list(marked), UNPLACED)
    if model.source.folder and not table.is_blank("opposite_link_id").all():
        _check_opposites(table, road_map_of(model))
    if model.source.folder and has_coordinates(table) and table.is_blank("link_id").all():
        _require_degrees(table, model, settings)
    sites = sites_of(table, settings)
    needs_map = model.source.folder or any(site and site.link_id is None for site in sites)
    if not (any(sites) and needs_map):
        return
    roads = road_map_of(model)
    assert model.source.folder is not None
    placings = placings_of(sites, roads, model.source.folder, settings)
    for column in "link_id", "direction", "opposite_link_id":
        as_given = zip(placings, table.words(column), strict=True)
        table.fill(column, [getattr(found, column) if found else word for found, word in as_given])

    doubts = {}
    placeholders = []
    counts = table.numbers("count")
    for row, (site, placing) in enumerate(zip(sites, placings, strict=True)):
        if site and placing and placing.status != PLACED:
            if site.link_id is None:
                doubts[row] = placing.reason
            elif counts[row] == 0:  # for a direction that the link does not have
                placeholders.append(row)
            else:
                table.error(
                    row,
                    "heading_against_link",
                    f"{placing.reason}. Check the id, or give AB or BA.",
                )
    if all(placing and placing.status == UNPLACED for placing in placings):
        raise refusal(
            "none_placed",
            f"No count of {table.name} could be placed: for the first, {doubts[0]}. Check --crs, "
            "--station-field and --search-radius, and that lon and lat are not swapped.",
        )
    _report(table, doubts, may_leave_out)
    unplaced = [number for row in doubts for number in table.source_rows(row)]
    table.drop([*doubts, *placeholders], "a zero for a direction that the link lacks")
    table.reasons |= dict.fromkeys(unplaced, UNPLACED)


def _require_degrees(table: Table, model: Model, settings: Settings) -> None:
    """Before --crs is asked for, which could not help."""
    if not settings.station_field and table.is_blank("from_node").all():
        road_map_of(model).require_degrees()


def _check_opposites(table: Table, roads: RoadMap) -> None:
    """A row that was corrected by hand may still have the opposite of its old link."""
    pairs = [table.numbers(column, whole=True) for column in ("link_id", "opposite_link_id")]
    directions = directions_of(table)
    for row, link_ids in enumerate(zip(*pairs, strict=True)):
        if all(link_id in roads.place_of for link_id in link_ids):
            links = np.array([roads.place_of[link_id] for link_id in link_ids])
            first, second = roads.overall_bearing(links) + 180 * (roads.direction[links] < 0)
            if directions[row] in (AB, BA):
                table.error(
                    row,
                    "wrong_opposite",
                    "opposite_link_id needs direction 0, for both ways. Else clear it.",
                )
            elif roads.direction[links].all() and angle_between(first, second) < 90:
                table.error(
                    row,
                    "wrong_opposite",
                    "opposite_link_id runs the same way as link_id. Correct or clear it.",
                )


def _marked_as_doubtful(table: Table) -> dict[int, str]:
    """The rows that `locate` marked as unsure or unplaced, each with that as its reason."""
    return {
        row: f"it is marked {word}"
        for row, word in enumerate(map(str.lower, table.words("status")))
        if word in (UNSURE, UNPLACED)
    }


def _report(table: Table, doubts: dict[int, str], is_allowed: bool) -> None:
    """`doubts` has the reason for each row."""
    if not doubts:
        return
    remedy = "`aeq-odpfe locate` writes the placing for you to correct."
    if is_allowed:
        listed = dict.fromkeys(
            f"row {table.row_numbers[row]}, as {why}" for row, why in doubts.items()
        )
        examples = "; ".join(list(listed)[:3]) + ("; and others" if len(listed) > 3 else "")
        table.findings.warn(
            "not_placed",
            f"{table.name}: {len(doubts):,} of {len(table):,} counts are unsure or unplaced, and "
            f"are left out: {examples}. {remedy}",
            rows=table.row_numbers[list(doubts)],
        )
    else:
        for row, reason in doubts.items():
            table.error(
                row, "total_not_placed", f"a total needs all its links, but {reason}. {remedy}"
            )
