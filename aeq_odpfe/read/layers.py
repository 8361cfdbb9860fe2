"""Reading GIS layers as sheets, in which each feature's place becomes two more columns."""

import json
import re
from collections.abc import Iterable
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
from .gdal import read_layer
from .sheet import Row, Sheet, sheet_of_frame
from .values import Cell, header_key, tidied

GEOMETRY_X = "geometry_x"
GEOMETRY_Y = "geometry_y"
LON_LAT = "EPSG:4326"
ENVELOPE_BYTES = 0, 32, 48, 48, 64  # in a GeoPackage's geometry, by the code in its flags
PAIR = re.compile(r"[(\[]?\s*([+-]?\d+\.\d+|0)\s*[,; ]\s*([+-]?\d+\.\d+|0)\s*[)\]]?")
CUT_AT = range(251, 257)  # characters: a list of points of this length was cut to fit its field
NAME_OF_PAIR = re.compile("geo|coord|locat|posit|point|lat.*l(on|ng)|l(on|ng).*lat")
LON_FIRST = re.compile("l(on|ng).*lat|xy")


def from_frame(name: str, frame: pd.DataFrame) -> Sheet:
    """Return a data frame as a sheet, with its places if it is a GeoDataFrame."""
    if not (column := getattr(frame, "active_geometry_name", None)):
        return sheet_of_frame(name, frame)
    crs = frame.crs.to_wkt() if frame.crs else None
    attributes = pd.DataFrame(frame.drop(columns=column))
    return _sheet_of_layer(name, attributes, np.array(frame[column], object), crs)


def from_shapefile(file: Path, encoding: str | None) -> Sheet:
    """Return the table of a shapefile, or of a DBF file that has no shapes."""
    parts = {part.suffix.lower(): part for part in file.parent.iterdir() if part.stem == file.stem}
    if ".dbf" not in parts:
        raise refusal(
            "no_file", f"{file} has no .dbf beside it, which holds its table. Copy that too."
        )
    with parts[".dbf"].open("rb") as stream:
        refuse_if_over(file, int.from_bytes(stream.read(8)[4:], "little"))
    layer = read_layer(file, encoding=encoding)
    frame = pd.DataFrame(layer["columns"])
    warning = None
    if not encoding and ".cpg" not in parts:
        frame, warning = _in_likeliest_code_page(file, frame)
    shapes = _shapes(() if layer["geometry"] is None else layer["geometry"])
    return replace(_sheet_of_layer(str(file), frame, shapes, layer["crs"]), warning=warning)


def _in_likeliest_code_page(file: Path, frame: pd.DataFrame) -> tuple[pd.DataFrame, Finding | None]:
    """Return a shapefile's table as UTF-8 if it can be, or else unchanged with a warning. GDAL
    reads a table that states no code page as Latin-1, though most are UTF-8 today."""

    def as_utf8(cell: Any) -> Any:
        return cell.encode("latin-1").decode() if isinstance(cell, str) else cell

    try:
        return frame.map(as_utf8).rename(columns=as_utf8), None
    except UnicodeError:
        message = f"{file} does not state its code page. If names look wrong, give --encoding."
        return frame, Finding("code_page_assumed", message)


def from_geojson(file: Path, text: str) -> Sheet:
    """Return the features in the `text` of a GeoJSON file as a sheet."""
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
    return replace(
        _sheet_of_layer(str(file), frame, shapes, crs or LON_LAT), is_crs_implied=not crs
    )


def from_parquet(file: Path) -> Sheet:
    """Return the table in a Parquet file, with its places if the file is GeoParquet."""
    from pyarrow import parquet

    refuse_if_over(file, parquet.read_metadata(file).num_rows)
    if b"geo" in (parquet.read_schema(file).metadata or {}):
        import geopandas

        frame = geopandas.read_parquet(file)
    else:
        frame = parquet.read_table(file).to_pandas()
    if not frame.index.equals(pd.RangeIndex(len(frame))) and frame.index.names == [None]:
        frame = frame.rename_axis("index")  # which may hold the zones of a square table
    return from_frame(str(file), frame)


def from_geopackage(file: Path, layer: str | None) -> Sheet:
    """Return the named layer of a GeoPackage, or its only one. The file is read with SQLite, which
    spares starting GDAL."""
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
    blobs = frame.pop(about["column_name"])
    shapes = _shapes(map(_without_header, blobs))
    if (shapely.is_missing(shapes) & blobs.notna()).any():  # as curves are, which GDAL makes lines
        shapes = _shapes(read_layer(file, layer)["geometry"])
    return _sheet_of_layer(name, frame, shapes, crs)


def _without_header(blob: Any) -> bytes | None:
    """Return the WKB within a GeoPackage's geometry, or None for a feature without one."""
    return blob[8 + ENVELOPE_BYTES[blob[3] >> 1 & 7] :] if isinstance(blob, bytes) else None


def _shapes(wkb: Iterable[bytes | None]) -> Array:
    """Return a shape for each WKB, or None where it cannot be read, as a table may not need it."""

    def shape(value: bytes | None) -> Any:
        with suppress(shapely.errors.ShapelyError, NotImplementedError):
            return shapely.from_wkb(value)
        return None

    return np.array([shape(value) for value in wkb], object)


def _sheet_of_layer(name: str, frame: pd.DataFrame, shapes: Array, crs: str | None) -> Sheet:
    """Return a layer's attributes as a sheet, with the coordinates of its shapes if it has any."""
    x, y = _places_of(shapes)
    if np.isfinite(x).any():
        frame = frame.assign(**{GEOMETRY_X: x, GEOMETRY_Y: y})
    lines = {number: line for number, line in enumerate(_lines_of(shapes), 1) if line}
    return replace(sheet_of_frame(name, frame), crs=crs, lines=lines)


def _lines_of(shapes: Array) -> Array:
    """Return each shape that is a line as WKB, and None for the others. Parts that meet are joined,
    and run as the longest does."""
    is_line = (shapely.get_dimensions(shapes) == 1) & (shapely.length(shapes) > 0)
    lines = np.where(is_line, shapes, np.array(None))
    for place in np.flatnonzero(shapely.get_num_geometries(lines) > 1):
        parts = shapely.get_parts(shapely.line_merge(lines[place], directed=True))
        lines[place] = shapely.multilinestrings(parts)
        if (whole := shapely.line_merge(lines[place])).geom_type == "LineString":
            along, _ = shapely.shared_paths(whole, max(parts, key=shapely.length)).geoms
            lines[place] = whole.reverse() if along.is_empty else whole
    return shapely.to_wkb(shapely.force_2d(lines))


def _places_of(shapes: Array) -> tuple[Array, Array]:
    """Return x and y for each shape. A line stands for its middle, and any other for its centre."""
    places = shapely.centroid(shapes)
    is_line = shapely.get_dimensions(shapes) == 1
    places[is_line] = shapely.line_interpolate_point(shapes[is_line], 0.5, normalized=True)
    x, y, _, _ = shapely.bounds(places).reshape(-1, 4).T
    return x, y


def with_places_from_text(sheet: Sheet, named: list[str]) -> Sheet:
    """Return the sheet with coordinates added, if one column holds them as WKT, as GeoJSON or as
    "latitude, longitude". `named` are the columns that the user has said hold coordinates."""
    for place, name in enumerate(sheet.header):
        cells = (tidied(row.cell(place)) for row in sheet.rows[:100])
        first = [cell for cell in cells if cell != ""][:3]  # of which one may be spoilt
        is_pair = name in named or bool(NAME_OF_PAIR.search(header_key(name)))
        lon_first = bool(LON_FIRST.search(header_key(name)))
        if all(_shape_in(cell, is_pair, lon_first) is None for cell in first):
            continue
        code, texts = pd.factorize(np.array(sheet.column(place), object))
        shapes = np.array([_shape_in(text, is_pair, lon_first) for text in texts], object)
        x, y = (values[code] for values in _places_of(shapes))
        numbered = zip(sheet.rows, _lines_of(shapes)[code], strict=True)
        lines = {row.number: line for row, line in numbered if line}
        width = len(sheet.header)
        rows = [
            Row(row.number, [*map(row.cell, range(width)), *xy, *row.cells[width:]])
            for row, xy in zip(sheet.rows, zip(x.tolist(), y.tolist(), strict=True), strict=True)
        ]
        header = [*sheet.header, GEOMETRY_X, GEOMETRY_Y]
        crs = LON_LAT if are_degrees(x, y)[~np.isnan(x)].all() else None
        return replace(sheet, header=header, rows=rows, crs=crs, lines=lines, is_crs_implied=True)
    return sheet


def _shape_in(cell: Cell, may_be_pair: bool, lon_first: bool) -> Any:
    """Return the shape that a cell spells out, or None. Pairs of numbers count only if the column
    `may_be_pair`, and the latitude comes first unless `lon_first` or its size says otherwise."""
    text = str(cell)
    if may_be_pair and PAIR.match(text):
        pairs = np.array(PAIR.findall(text), float)
        pairs = pairs if lon_first or abs(pairs[0, 0]) > 90 else pairs[:, ::-1]
        if len(pairs) > 1:
            return shapely.LineString(pairs[:-1] if len(text) in CUT_AT else pairs)
        return shapely.Point(pairs[0]) if PAIR.fullmatch(text) else None
    if re.match(r'\{.*"coordinates"', text):
        return shapely.from_geojson(text, on_invalid="ignore")
    if re.match(r"(multi)?(point|linestring)\b", text, re.IGNORECASE):
        return shapely.from_wkt(text, on_invalid="ignore")
    return None


def are_degrees(x: Array, y: Array) -> Array:
    """Return for each point whether its coordinates could be a longitude and a latitude."""
    return (np.abs(x) <= 360) & (np.abs(y) <= 90)
