"""The longitude and latitude of a table's rows, from its geometry or its columns."""

import numpy as np

from ..settings.options import Settings
from ..support.arrays import Array
from ..support.errors import InputError
from ..tables.layers import GEOMETRY_X, GEOMETRY_Y, LON_LAT
from ..tables.table import Table

GEOMETRY = GEOMETRY_X, GEOMETRY_Y
DEGREES = "lon", "lat"
PROJECTED = "x", "y"


def has_coordinates(table: Table) -> bool:
    return any(x in table and y in table for x, y in (GEOMETRY, DEGREES, PROJECTED))


def lon_lat_of(table: Table, settings: Settings, among: Array, is_needed: bool) -> Array:
    """rows x 2, and NaN where a row has none. Only the rows `among` are read.

    Columns that the user named come first, then the geometry, then lon and lat, then x and y.
    Unless they are needed, coordinates in an unknown system are passed over.
    """
    lon_lat = np.full((len(table), 2), np.nan)
    systems = {
        GEOMETRY: table.sheet.crs or settings.crs,
        DEGREES: LON_LAT,
        PROJECTED: settings.crs,
    }
    present = [pair for pair in systems if all(column in table for column in pair)]
    present.sort(key=lambda pair: (not table.renamed & set(pair), not systems[pair]))
    if not present or not among.any():
        return lon_lat
    pair = present[0]
    if not (crs := systems[pair]):
        if is_needed:
            raise InputError(
                f"{table.name} does not say what system its coordinates are in. Give it with "
                f"--crs, as EPSG:27700, or as {LON_LAT} for longitude and latitude."
            )
        return lon_lat

    x, y = (table.coordinates(column, among, is_in_degrees=pair == DEGREES) for column in pair)
    lon, lat = (x, y) if crs == LON_LAT else _from_system(crs, x, y)
    is_given = ~np.isnan(x) & ~np.isnan(y)
    is_on_earth = (np.abs(lon) <= 360) & (np.abs(lat) <= 90)
    for row in np.flatnonzero(is_given & ~is_on_earth).tolist():
        table.error(
            row,
            "the coordinates give no longitude and latitude. Check that they are not swapped. "
            "Projected ones go in the columns x and y, with --crs.",
        )
    return np.where(is_on_earth[:, None], np.column_stack([lon, lat]), np.nan)


def _from_system(crs: str, x: Array, y: Array) -> tuple[Array, Array]:
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    try:
        transformer = Transformer.from_crs(crs, LON_LAT, always_xy=True)
    except ProjError:
        raise InputError(
            f"The coordinate system '{crs[:60]}' is unknown. Name it with --crs, as EPSG:27700."
        ) from None
    lon, lat = transformer.transform(x.tolist(), y.tolist())
    return np.array(lon), np.array(lat)
