"""Tables with a geometry. Each feature's place becomes two more columns."""

import json
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from ..support.arrays import Array
from ..support.database import query, whole_table
from ..support.errors import InputError, did_you_mean, first_few
from ..support.limits import refuse_if_over
from .gdal import read_shapefile
from .sheet import Sheet, sheet_of_frame

GEOMETRY_X = "geometry_x"
GEOMETRY_Y = "geometry_y"
LON_LAT = "EPSG:4326"
ENVELOPE_BYTES = 0, 32, 48, 48, 64  # in a GeoPackage's geometry, by the code in its flags


def sheet_of_layer(name: str, frame: pd.DataFrame, shapes: Array, crs: str | None) -> Sheet:
    """A line stands for its middle, and any other shape for its centre."""
    places = shapely.centroid(shapes)
    is_line = shapely.get_dimensions(shapes) == 1
    places[is_line] = shapely.line_interpolate_point(shapes[is_line], 0.5, normalized=True)
    x, y, _, _ = shapely.bounds(places).reshape(-1, 4).T
    if np.isfinite(x).any():
        frame = frame.assign(**{GEOMETRY_X: x, GEOMETRY_Y: y})
    return replace(sheet_of_frame(name, frame), crs=crs)


def from_frame(name: str, frame: pd.DataFrame) -> Sheet:
    """It may be a GeoDataFrame."""
    if not (column := getattr(frame, "active_geometry_name", None)):
        return sheet_of_frame(name, frame)
    crs = frame.crs.to_wkt() if frame.crs else None
    attributes = pd.DataFrame(frame.drop(columns=column))
    return sheet_of_layer(name, attributes, np.array(frame[column], object), crs)


def from_shapefile(file: Path, encoding: str | None) -> Sheet:
    """Or from its DBF."""
    tables = [other for other in parts_of(file) if other.suffix.lower() == ".dbf"]
    if not tables:
        raise InputError(f"{file} has no .dbf beside it, which holds its table. Copy that too.")
    with tables[0].open("rb") as stream:
        refuse_if_over(file, int.from_bytes(stream.read(8)[4:], "little"))
    layer = read_shapefile(file.absolute(), encoding)
    frame = pd.DataFrame(layer["columns"])
    if layer["geometry"] is None:
        return sheet_of_frame(str(file), frame)
    return sheet_of_layer(str(file), frame, _shapes(layer["geometry"]), layer["crs"])


def parts_of(file: Path) -> list[Path]:
    return [other for other in file.parent.iterdir() if other.stem == file.stem]


def from_geojson(file: Path, text: str) -> Sheet:
    collection = json.loads(text)
    features = [collection] if collection.get("type") == "Feature" else collection.get("features")
    if not isinstance(features, list):
        raise InputError(f"{file} is JSON, but not GeoJSON. Save it as GeoJSON or CSV.")
    frame = pd.DataFrame([feature.get("properties") or {} for feature in features], dtype=object)
    geometries = np.array([json.dumps(feature.get("geometry")) for feature in features], object)
    shapes = shapely.from_geojson(geometries, on_invalid="ignore")
    # The standard knows only longitude and latitude, but GIS programs write other systems too.
    crs = ((collection.get("crs") or {}).get("properties") or {}).get("name", LON_LAT)
    return sheet_of_layer(str(file), frame, shapes, crs)


def from_parquet(file: Path) -> Sheet:
    """It may be GeoParquet."""
    from pyarrow import parquet

    refuse_if_over(file, parquet.read_metadata(file).num_rows)
    table = parquet.read_table(file)
    frame = table.to_pandas()
    if not (about := json.loads((table.schema.metadata or {}).get(b"geo", "{}"))):
        return sheet_of_frame(str(file), frame)
    column = about["primary_column"]
    crs = about["columns"][column].get("crs", LON_LAT)
    shapes = _shapes(frame.pop(column))
    return sheet_of_layer(str(file), frame, shapes, json.dumps(crs) if type(crs) is dict else crs)


def from_geopackage(file: Path, layer: str | None) -> Sheet:
    """Read as the SQLite file that it is, which spares starting GDAL."""
    sql = "SELECT table_name, data_type FROM gpkg_contents WHERE data_type IN (?, ?)"
    kinds = dict(query(file, sql, "features", "attributes").itertuples(index=False))
    layers = sorted(set(kinds) - {"layer_styles"})
    if layer is None and len(layers) != 1:
        raise InputError(
            f"{file} has the layers {first_few(layers)}. Name one, as {file.name}#LAYER."
        )
    if layer is not None and layer not in layers:
        raise InputError(f"{file} has no layer '{layer}'. {did_you_mean(layer, layers)}")
    layer = layer or layers[0]
    name = f"{file}#{layer}"
    frame = whole_table(file, layer)
    if kinds[layer] != "features":
        return sheet_of_frame(name, frame)

    sql = """SELECT column_name, definition FROM gpkg_geometry_columns
             JOIN gpkg_spatial_ref_sys USING (srs_id) WHERE table_name = ?"""
    column, crs = query(file, sql, layer).iloc[0]
    shapes = _shapes(map(_without_header, frame.pop(column)))
    return sheet_of_layer(name, frame, shapes, None if "undefined" in crs.lower()[:30] else crs)


def _without_header(blob: Any) -> bytes | None:
    """From a GeoPackage's geometry to WKB."""
    return blob[8 + ENVELOPE_BYTES[blob[3] >> 1 & 7] :] if isinstance(blob, bytes) else None


def _shapes(all_wkb: Any) -> Array:
    """None for those that cannot be read, such as curves. A table may not need them."""

    def shape(wkb: bytes | None) -> Any:
        with suppress(shapely.errors.ShapelyError, NotImplementedError, TypeError):
            return shapely.from_wkb(wkb)
        return None

    return np.array([shape(wkb) for wkb in all_wkb], object)
