"""Tables with a geometry. Each feature's place becomes two more columns."""

import json
import re
import struct
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from ..core.arrays import Array
from ..core.database import query, whole_table
from ..core.errors import Finding, did_you_mean, first_few, refusal
from ..core.limits import refuse_if_over
from .gdal import read_shapefile
from .sheet import Row, Sheet, sheet_of_frame
from .values import Cell, header_key, tidied

GEOMETRY_X = "geometry_x"
GEOMETRY_Y = "geometry_y"
LON_LAT = "EPSG:4326"
ENVELOPE_BYTES = 0, 32, 48, 48, 64  # in a GeoPackage's geometry, by the code in its flags
LINE, CIRCULAR_STRING = 2, 8  # in WKB
PAIR = re.compile(r"[(\[]?\s*([+-]?\d+\.\d+|0)\s*[,; ]\s*([+-]?\d+\.\d+|0)\s*[)\]]?")
NAME_OF_PAIR = re.compile("geo|coord|locat|posit|point|lat.*l(on|ng)|l(on|ng).*lat")
LON_FIRST = re.compile("l(on|ng).*lat|xy")


def sheet_of_layer(name: str, frame: pd.DataFrame, shapes: Array, crs: str | None) -> Sheet:
    x, y = _places_of(shapes)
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
        raise refusal(
            "no_file", f"{file} has no .dbf beside it, which holds its table. Copy that too."
        )
    with tables[0].open("rb") as stream:
        refuse_if_over(file, int.from_bytes(stream.read(8)[4:], "little"))
    layer = read_shapefile(file.absolute(), encoding)
    frame = pd.DataFrame(layer["columns"])
    warning = None
    if not encoding and not any(part.suffix.lower() == ".cpg" for part in parts_of(file)):
        frame, warning = _in_likeliest_code_page(file, frame)
    if layer["geometry"] is None:
        return replace(sheet_of_frame(str(file), frame), warning=warning)
    sheet = sheet_of_layer(str(file), frame, _shapes(layer["geometry"]), layer["crs"])
    return replace(sheet, warning=warning)


def _in_likeliest_code_page(file: Path, frame: pd.DataFrame) -> tuple[pd.DataFrame, Finding | None]:
    """GDAL takes a table that states none for Latin-1, though most are UTF-8 today."""

    def as_utf8(cell: Any) -> Any:
        return cell.encode("latin-1").decode() if isinstance(cell, str) else cell

    try:
        return frame.map(as_utf8).rename(columns=as_utf8), None
    except UnicodeError:
        message = f"{file} does not state its code page. If names look wrong, give --encoding."
        return frame, Finding("code_page_assumed", message)


def parts_of(file: Path) -> list[Path]:
    return [other for other in file.parent.iterdir() if other.stem == file.stem]


def from_geojson(file: Path, text: str) -> Sheet:
    collection = json.loads(text)
    features = [collection] if collection.get("type") == "Feature" else collection.get("features")
    if not isinstance(features, list):
        raise refusal(
            "unsupported_format", f"{file} is JSON, but not GeoJSON. Save it as GeoJSON or CSV."
        )
    frame = pd.DataFrame([feature.get("properties") or {} for feature in features], dtype=object)
    geometries = np.array([json.dumps(feature.get("geometry")) for feature in features], object)
    shapes = shapely.from_geojson(geometries, on_invalid="ignore")
    # The standard knows only longitude and latitude, but GIS programs write other systems too.
    crs = ((collection.get("crs") or {}).get("properties") or {}).get("name")
    return replace(sheet_of_layer(str(file), frame, shapes, crs or LON_LAT), is_crs_implied=not crs)


def from_parquet(file: Path) -> Sheet:
    """It may be GeoParquet."""
    from pyarrow import parquet

    refuse_if_over(file, parquet.read_metadata(file).num_rows)
    table = parquet.read_table(file)
    frame = table.to_pandas()
    if not frame.index.equals(pd.RangeIndex(len(frame))) and frame.index.names == [None]:
        frame = frame.rename_axis("index")  # which may hold the zones of a square table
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
        raise refusal(
            "several_tables",
            f"{file} has the layers {first_few(layers)}. Name one, as {file.name}#LAYER.",
        )
    if layer is not None and layer not in layers:
        raise refusal(
            "unknown_table", f"{file} has no layer '{layer}'. {did_you_mean(layer, layers)}"
        )
    layer = layer or layers[0]
    name = f"{file}#{layer}"
    frame = whole_table(file, layer)
    if kinds[layer] != "features":
        return sheet_of_frame(name, frame)

    sql = """SELECT * FROM gpkg_geometry_columns JOIN gpkg_spatial_ref_sys USING (srs_id)
             WHERE table_name = ?"""
    about = query(file, sql, layer).iloc[0]
    # A system that the older kind of WKT cannot hold stands in a column of its own.
    definitions = about["definition"], about.get("definition_12_063") or "undefined"
    crs = next((text for text in definitions if "undefined" not in text.lower()[:30]), None)
    shapes = _shapes(map(_without_header, frame.pop(about["column_name"])))
    return sheet_of_layer(name, frame, shapes, crs)


def _without_header(blob: Any) -> bytes | None:
    """From a GeoPackage's geometry to WKB."""
    return blob[8 + ENVELOPE_BYTES[blob[3] >> 1 & 7] :] if isinstance(blob, bytes) else None


def _shapes(stored: Any) -> Array:
    """From WKB or GeoArrow. None for those that cannot be read, since a table may not need them."""

    def shape(value: Any) -> Any:
        if not isinstance(value, bytes):
            return _from_geoarrow(value)
        with suppress(shapely.errors.ShapelyError, NotImplementedError):
            return shapely.from_wkb(value)
        return _without_curves(value)

    return np.array([shape(value) for value in stored], object)


def are_degrees(x: Array, y: Array) -> Array:
    return (np.abs(x) <= 360) & (np.abs(y) <= 90)


def with_places_from_text(sheet: Sheet, named: list[str]) -> Sheet:
    """With a geometry, if one column holds it as WKT, as GeoJSON or as latitude, longitude.

    `named` are the user's names for columns of coordinates.
    """
    for place, name in enumerate(sheet.header):
        cells = (tidied(row.cell(place)) for row in sheet.rows[:100])
        first = next((cell for cell in cells if cell != ""), "")
        is_pair = name in named or bool(NAME_OF_PAIR.search(header_key(name)))
        lon_first = bool(LON_FIRST.search(header_key(name)))
        if _shape_in(first, is_pair, lon_first) is None:
            continue
        texts = [tidied(row.cell(place)) for row in sheet.rows]
        shape_of = {text: _shape_in(text, is_pair, lon_first) for text in set(texts)}
        x, y = _places_of(np.array([shape_of[text] for text in texts], object))
        width = len(sheet.header)
        rows = [
            Row(row.number, [*map(row.cell, range(width)), *xy, *row.cells[width:]])
            for row, xy in zip(sheet.rows, zip(x.tolist(), y.tolist(), strict=True), strict=True)
        ]
        header = [*sheet.header, GEOMETRY_X, GEOMETRY_Y]
        crs = LON_LAT if are_degrees(x, y)[~np.isnan(x)].all() else None
        return replace(sheet, header=header, rows=rows, crs=crs, is_crs_implied=True)
    return sheet


def _shape_in(cell: Cell, may_be_pair: bool, lon_first: bool) -> Any:
    text = str(cell)
    if may_be_pair and (pair := PAIR.fullmatch(text)):
        first, second = float(pair[1]), float(pair[2])
        return shapely.Point((first, second) if lon_first or abs(first) > 90 else (second, first))
    if re.match(r'\{.*"coordinates"', text):
        return shapely.from_geojson(text, on_invalid="ignore")
    if re.match(r"(multi)?(point|linestring)\b", text, re.IGNORECASE):
        return shapely.from_wkt(text, on_invalid="ignore")
    return None


def _places_of(shapes: Array) -> tuple[Array, Array]:
    """A line stands for its middle, and any other shape for its centre."""
    places = shapely.centroid(shapes)
    is_line = shapely.get_dimensions(shapes) == 1
    places[is_line] = shapely.line_interpolate_point(shapes[is_line], 0.5, normalized=True)
    x, y, _, _ = shapely.bounds(places).reshape(-1, 4).T
    return x, y


def _from_geoarrow(coordinates: Any) -> Any:
    """A point, or a line through all the points of any other shape."""
    if coordinates is None or isinstance(coordinates, dict):
        return coordinates and shapely.Point(coordinates["x"], coordinates["y"])
    points = shapely.get_coordinates([_from_geoarrow(part) for part in coordinates])
    return shapely.LineString(points) if len(points) > 1 else shapely.MultiPoint(points)


def _without_curves(wkb: bytes) -> Any:
    """A line through the points of a curve, which shapely does not know."""
    points: list[Any] = []

    def read(start: int) -> int:
        order = "<" if wkb[start] else ">"
        code, count = struct.unpack_from(f"{order}II", wkb, start + 1)
        start += 9
        if code % 1000 in (LINE, CIRCULAR_STRING):
            size = 2 + (code // 1000 + 1) // 2  # with Z and M
            values = np.frombuffer(wkb, f"{order}f8", count * size, start)
            points.extend(values.reshape(-1, size)[:, :2])
            return start + values.nbytes
        for _ in range(count):
            start = read(start)
        return start

    with suppress(
        struct.error, ValueError, IndexError, RecursionError, shapely.errors.ShapelyError
    ):
        read(0)
        return shapely.LineString(points)
    return None
