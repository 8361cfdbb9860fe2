"""Giving a link and a direction to the rows of a table that lack them.

This module reads what the rows say of their sites, such as coordinates in any system, and writes
the outcome back into the table. `locating.py` finds the links.
"""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError, first_few, refusal
from ..core.network import AB, BA
from ..core.options import ReadingSettings
from . import locating
from .directions import UNSTATED, angle_between, directions_of, heading_of, refuse_codes
from .entries import Context
from .layers import GEOMETRY_X, GEOMETRY_Y, LON_LAT, are_degrees
from .locating import PLACED, UNPLACED, UNSURE, Placing, Site
from .network_and_prior import folder_of
from .road_map import RoadMap
from .table import Table, offer_of_values
from .values import as_number

GEOMETRY = GEOMETRY_X, GEOMETRY_Y
DEGREES = "lon", "lat"
PROJECTED = "x", "y"
FEW_IDS = 0.25  # the share of a vendor's ids that may be the model's by chance
MANY_IDS = 10  # unknown ones are no longer named one by one
SAME_PLACE, SAME_REGION = 1e-4, 0.5  # degrees: about 10 metres, and 50 kilometres


def place_rows(table: Table, context: Context, may_leave_out: bool) -> None:
    """Fill in the table's link_id and direction from its points, stations and headings. A row whose
    place is not sure is left out with a warning if `may_leave_out`, and else refused."""
    model, settings = context.model, context.settings
    folder = model.source.folder
    marked = marked_rows(table)
    report_unsure(table, marked, may_leave_out)
    table.drop(list(marked), UNPLACED)
    if "stretch" not in table.notes:  # a table of times has seen to that
        forget_foreign_ids(table, model.network.link_id, settings)
    if folder and not table.is_blank("opposite_link_id").all():
        _check_opposites(table, RoadMap.of(model))
    lacks_links = (table.is_blank("link_id") & table.is_blank("from_node")).all()
    if folder and has_coordinates(table) and lacks_links and not settings.station_field:
        RoadMap.of(model).require_degrees()  # before --crs is asked for, which could not help
    sites = sites_of(table, settings)
    needs_map = folder or any(site and site.link_id is None for site in sites)
    if not (any(sites) and needs_map):
        return
    placings = placings_of(sites, RoadMap.of(model), folder_of(model, "Placing counts"), settings)
    for column in "link_id", "direction", "opposite_link_id":
        as_given = zip(placings, table.words(column), strict=True)
        table.fill(column, [getattr(new, column) if new else word for new, word in as_given])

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
                fault = f"{placing.reason}. Check the id, or give AB or BA."
                table.error(row, "heading_against_link", fault)
    if all(placing and placing.status == UNPLACED for placing in placings):
        raise refusal(
            "none_placed",
            f"No row of {table.name} could be placed: for the first, {doubts[0]}. Check --crs, "
            "--station-field and --search-radius, and that lon and lat are not swapped.",
        )
    report_unsure(table, doubts, may_leave_out)
    unplaced = [number for row in doubts for number in table.source_rows(row)]
    table.drop([*doubts, *placeholders], "a zero for a direction that the link lacks")
    table.reasons |= dict.fromkeys(unplaced, UNPLACED)


def marked_rows(table: Table) -> dict[int, str]:
    """Return the rows that `locate` has marked as unsure or unplaced, each with that as its reason
    to be left out."""
    statuses = enumerate(map(str.lower, table.words("status")))
    return {row: f"it is marked {word}" for row, word in statuses if word in (UNSURE, UNPLACED)}


def forget_foreign_ids(table: Table, link_ids: Iterable[int], settings: ReadingSettings) -> None:
    """Make stations of the table's link ids if they are a vendor's own, and its rows can be placed
    without them. They are if hardly any is among the model's `link_ids`."""
    if "link_id" in table.renamed:
        return
    words = table.words("link_id")
    ids = [word for word in dict.fromkeys(words) if word]
    numbers = {as_number(word, table.decimal) for word in ids}
    if len(numbers.intersection(link_ids)) >= FEW_IDS * len(ids):
        return
    name = table.header[table.places.get("link_id", 0)]
    if has_coordinates(table) or settings.station_field or "start_lat" in table:
        table.findings.warn(
            "foreign_ids",
            f"{table.name}: the ids under '{name}' are not the model's, so the rows are placed "
            "without them.",
        )
        table.fill("station", table.words("station") if "station" in table else words)
        table.fill("link_id", [""] * len(table))
    elif len(ids) > MANY_IDS:
        raise refusal(
            "unknown_link",
            f"{table.name}: the ids under '{name}', as {first_few(ids, 3)}, are not the "
            "model's. Check the scenario, give the rows coordinates, or name the link field that "
            "holds these ids with --station-field.",
        )


def _check_opposites(table: Table, roads: RoadMap) -> None:
    """Refuse rows whose opposite_link_id cannot be the other carriageway. A row that was corrected
    by hand may still have the opposite of its old link."""
    pairs = [table.numbers(column, whole=True) for column in ("link_id", "opposite_link_id")]
    directions = directions_of(table)
    for row, link_ids in enumerate(zip(*pairs, strict=True)):
        if all(link_id in roads.place_of for link_id in link_ids):
            links = np.array([roads.place_of[link_id] for link_id in link_ids])
            first, second = roads.heading(links, roads.direction[links])
            if directions[row] in (AB, BA):
                fault = "needs direction 0, for both ways. Else clear it."
            elif roads.direction[links].all() and angle_between(first, second) < 90:
                fault = "runs the same way as link_id. Correct or clear it."
            else:
                continue
            table.error(row, "wrong_opposite", f"opposite_link_id {fault}")


def report_unsure(table: Table, doubts: dict[int, str], may_leave_out: bool) -> None:
    """Warn of the rows that could not be placed, or refuse them. `doubts` has the reason for each
    row."""
    if not doubts:
        return
    remedy = "`aeq-odpfe locate` writes the placing for you to correct."
    if may_leave_out:
        listed = dict.fromkeys(
            f"row {table.row_numbers[row]}, as {why}" for row, why in doubts.items()
        )
        examples = "; ".join(list(listed)[:3]) + ("; and others" if len(listed) > 3 else "")
        table.findings.warn(
            "not_placed",
            f"{table.name}: {len(doubts):,} of {len(table):,} sites are unsure or unplaced, and "
            f"are left out: {examples}. {remedy}",
            rows=table.row_numbers[list(doubts)],
        )
    else:
        for row, reason in doubts.items():
            table.error(
                row, "total_not_placed", f"a total needs all its links, but {reason}. {remedy}"
            )


def can_be_placed(table: Table, settings: ReadingSettings) -> bool:
    """Return whether the table has coordinates, or stations that a link field carries too."""
    return has_coordinates(table) or bool(settings.station_field and "station" in table)


def site_columns(table: Table, settings: ReadingSettings) -> list[list[str]]:
    """Return the sets of columns that can name a row's link, one of which the table needs."""
    return [[]] if can_be_placed(table, settings) else [["link_id"], ["from_node", "to_node"]]


def has_coordinates(table: Table) -> bool:
    """Return whether the table has a geometry, or a pair of columns of coordinates."""
    return any(x in table and y in table for x, y in (GEOMETRY, DEGREES, PROJECTED))


def sites_of(table: Table, settings: ReadingSettings) -> list[Site | None]:
    """Return by row the site to look for. It is None for a row that names its link and direction or
    its nodes, and for a row at fault."""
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
    sites: list[Site | None], roads: RoadMap, folder: Path, settings: ReadingSettings
) -> list[Placing | None]:
    """Return where each site lies, or None where there is no site or its link is unknown. A station
    that no link carries is placed by its coordinates, if it has any."""
    stations = locating.carriers_of(roads, folder, settings)
    placed: dict[Site | None, Placing | None] = {}
    points = []
    for site in dict.fromkeys(filter(None, sites)):
        carriers = stations.get(locating.station_key(site.station), {})
        if site.link_id is not None and site.heading is not None:
            link = roads.place_of.get(site.link_id)  # an unknown link is refused later
            if link is not None:
                placed[site] = locating.place_on_link(roads, link, site.heading)
        elif carriers or (site.station and (site.direction or not site.lon_lat)):
            placed[site] = locating.place_by_station(roads, site, carriers)
        elif site.lon_lat:
            points.append(site)
        else:
            placed[site] = Placing("it has no coordinates")
    if points:
        roads.require_degrees()
        placings = locating.place_points(roads, points, settings.search_radius)
        placed |= zip(points, placings, strict=True)
    return [placed.get(site) for site in sites]


def lon_lat_of(table: Table, settings: ReadingSettings, among: Array, is_needed: bool) -> Array:
    """Return rows x 2: each row's longitude and latitude, or NaN. Only the rows `among` are read.

    Columns that the user named come first, then the geometry, then lon and lat, then x and y.
    Coordinates in an unknown system are refused if `is_needed`, and else passed over.
    """
    stated = {GEOMETRY: table.sheet.crs, DEGREES: LON_LAT, PROJECTED: None}
    present = [pair for pair in stated if all(column in table for column in pair)]
    present.sort(
        key=lambda pair: (not table.renamed & set(pair), not (stated[pair] or settings.crs))
    )
    if not (present and among.any() and (stated[present[0]] or settings.crs or is_needed)):
        return np.full((len(table), 2), np.nan)

    pair = present[0]
    x, y = (table.coordinates(column, among, is_in_degrees=pair == DEGREES) for column in pair)
    given = None if pair != PROJECTED and PROJECTED in present else settings.crs  # it is theirs
    is_stated = pair == GEOMETRY and not table.sheet.is_crs_implied
    crs = _system_of(table, stated[pair], given, is_stated, x, y)
    lon, lat = (x, y) if crs == LON_LAT else _transformer(crs).transform(x.tolist(), y.tolist())
    is_given = ~np.isnan(x) & ~np.isnan(y)
    is_on_earth = are_degrees(np.array(lon), np.array(lat))
    table.error(
        is_given & ~is_on_earth,
        "not_on_earth",
        "the coordinates give no longitude and latitude. Check that they are not swapped. "
        "For projected ones, name their system with --crs.",
    )
    return np.where(is_on_earth[:, None], np.column_stack([lon, lat]), np.nan)


def in_lon_lat(table: Table, settings: ReadingSettings, points: Array) -> Array:
    """Return the longitudes and latitudes of some points of the table's geometry, as points x 2."""
    sheet = table.sheet
    crs = _system_of(table, sheet.crs, settings.crs, not sheet.is_crs_implied, *points.T)
    return (
        points if crs == LON_LAT else np.transpose(_transformer(crs).transform(*points.T.tolist()))
    )


def _system_of(
    table: Table, implied: str | None, given: str | None, is_stated: bool, x: Array, y: Array
) -> str:
    """Return the coordinate system of `x` and `y`, and report it if the table and --crs disagree.

    `given` is --crs. `implied` is the table's own system, which its layer states if `is_stated`,
    and else its columns' names or its format suggest.
    """
    could_be_degrees = bool(are_degrees(x, y)[~np.isnan(x + y)].all())
    if implied == LON_LAT and not given:
        return LON_LAT
    system = None
    with suppress(InputError):
        system = _transformer(implied).source_crs if implied else None
    if given and (system is None or (system.is_geographic and not could_be_degrees)):
        return given
    if implied is None or system is None:
        raise refusal(
            "crs_needed",
            f"{table.name} does not say what system its coordinates are in. Give it with "
            f"--crs, as EPSG:27700, or as {LON_LAT} for longitude and latitude.",
        )
    if not given or (wanted := _transformer(given).source_crs).equals(
        system, ignore_axis_order=True
    ):
        return implied
    if wanted.is_geographic and not is_stated:
        return given
    # --crs may be meant for another table, unless it too puts these sites in the same region.
    (lon, lat), (other_lon, other_lat) = (
        _transformer(crs).transform(np.nanmedian(x), np.nanmedian(y)) for crs in (implied, given)
    )
    is_in_doubt = SAME_PLACE < np.hypot(lon - other_lon, lat - other_lat) < SAME_REGION
    (table.findings.ask if is_in_doubt else table.findings.warn)(
        "crs_contradicted" if is_in_doubt else "crs_overruled",
        f"{table.name} is in {system.name.split(' (with')[0]}, as "
        f"{'it states' if is_stated else 'its longitudes and latitudes suggest'}, and not in --crs "
        f"{given[:40]}. Leave that out for this table, or give its coordinates as the columns x "
        "and y.",
    )
    return implied


def _transformer(crs: str) -> Any:
    """Return pyproj's transformer from a coordinate system to longitude and latitude."""
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    try:
        return Transformer.from_crs(crs, LON_LAT, always_xy=True)
    except ProjError:
        raise refusal(
            "unknown_crs",
            f"The coordinate system '{crs[:60]}' is unknown. Name it with --crs, as EPSG:27700.",
        ) from None
