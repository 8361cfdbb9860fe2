"""The longitude and latitude of a table's rows, from its geometry or its columns."""

from contextlib import suppress
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError, refusal
from ..core.options import Settings
from ..tables.layers import GEOMETRY_X, GEOMETRY_Y, LON_LAT, are_degrees
from ..tables.table import Table

GEOMETRY = GEOMETRY_X, GEOMETRY_Y
DEGREES = "lon", "lat"
PROJECTED = "x", "y"
SAME_PLACE, SAME_REGION = 1e-4, 0.5  # degrees: about 10 metres, and 50 kilometres


def has_coordinates(table: Table) -> bool:
    return any(x in table and y in table for x, y in (GEOMETRY, DEGREES, PROJECTED))


def lon_lat_of(table: Table, settings: Settings, among: Array, is_needed: bool) -> Array:
    """rows x 2, and NaN where a row has none. Only the rows `among` are read.

    Columns that the user named come first, then the geometry, then lon and lat, then x and y.
    Unless they are needed, coordinates in an unknown system are passed over.
    """
    lon_lat = np.full((len(table), 2), np.nan)
    stated = {GEOMETRY: table.sheet.crs, DEGREES: LON_LAT, PROJECTED: None}
    present = [pair for pair in stated if all(column in table for column in pair)]
    present.sort(
        key=lambda pair: (not table.renamed & set(pair), not (stated[pair] or settings.crs))
    )
    if not present or not among.any():
        return lon_lat
    pair = present[0]
    if not (stated[pair] or settings.crs or is_needed):
        return lon_lat

    x, y = (table.coordinates(column, among, is_in_degrees=pair == DEGREES) for column in pair)
    given = None if pair != PROJECTED and PROJECTED in present else settings.crs  # it is theirs
    is_stated = pair == GEOMETRY and not table.sheet.is_crs_implied
    crs = _system_of(table, stated[pair], given, is_stated, x, y)
    lon, lat = (x, y) if crs == LON_LAT else _transformer(crs).transform(x.tolist(), y.tolist())
    is_given = ~np.isnan(x) & ~np.isnan(y)
    is_on_earth = are_degrees(np.array(lon), np.array(lat))
    for row in np.flatnonzero(is_given & ~is_on_earth).tolist():
        table.error(
            row,
            "not_on_earth",
            "the coordinates give no longitude and latitude. Check that they are not swapped. "
            "For projected ones, name their system with --crs.",
        )
    return np.where(is_on_earth[:, None], np.column_stack([lon, lat]), np.nan)


def _system_of(
    table: Table, implied: str | None, given: str | None, is_stated: bool, x: Array, y: Array
) -> str:
    """`implied` is the table's, by its names or as its layer `is_stated`; `given` is --crs."""
    could_be_degrees = bool(are_degrees(x, y)[~np.isnan(x + y)].all())
    if implied == LON_LAT and not given:
        return LON_LAT
    system = _known_system(implied)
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


def _known_system(crs: str | None) -> Any:
    """None unless it can be turned into longitude and latitude."""
    with suppress(InputError):
        return _transformer(crs).source_crs if crs else None
    return None


def _transformer(crs: str) -> Any:
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    try:
        return Transformer.from_crs(crs, LON_LAT, always_xy=True)
    except ProjError:
        raise refusal(
            "unknown_crs",
            f"The coordinate system '{crs[:60]}' is unknown. Name it with --crs, as EPSG:27700.",
        ) from None
