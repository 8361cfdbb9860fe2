"""Turning data frames into the bytes of files: CSV, workbooks, Parquet and GeoPackages.

Users' text stays text in all of them, so that no spreadsheet runs it as a formula.
"""

import io
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely

from ..core.arrays import Array
from ..read.gdal import as_geopackage
from ..read.values import COMMA, POINT

FORMULA = re.compile(r"[=+\-@\t\r](?![\d.,]*\Z)")
NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
MOST_ROWS = 2**20 - 1  # of a sheet, below its header
RESERVED = "fid", "geom"  # a GeoPackage's own columns


def as_csv(frame: pd.DataFrame, decimal: str = POINT) -> bytes:
    """Return a table as a CSV file that Excel opens rightly. With a decimal comma, the separator is
    a semicolon."""

    def as_text(cell: Any) -> Any:
        if isinstance(cell, str):
            return _no_formula(cell)
        if pd.isna(cell):
            return ""
        text = str(cell).removesuffix(".0")
        return text.replace(".", ",") if decimal == COMMA else text

    text = frame.astype(object).map(as_text).rename(columns=as_text)
    return text.to_csv(index=False, sep=";" if decimal == COMMA else ",").encode("utf-8-sig")


def as_workbook(sheets: dict[str, pd.DataFrame], as_shown: Callable[[str], str] = str) -> bytes:
    """Return an .xlsx file with a sheet for each table. Each text passes through `as_shown` and is
    stored as text, so that none can run as a formula."""
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.utils import get_column_letter

    def stored(value: Any) -> Any:
        if isinstance(value, float) and np.isinf(value):
            value = str(value)
        if not isinstance(value, str):
            return value
        cell = WriteOnlyCell(sheet, NOT_IN_XML.sub(" ", as_shown(value)))
        cell.data_type = "s"
        return cell

    book = Workbook(write_only=True)
    for name, frame in sheets.items():
        sheet = book.create_sheet(name)
        sheet.freeze_panes = "A2"
        for number, (column, values) in enumerate(frame.items(), 1):
            widest = max(len(str(value)) for value in [column, *values[:50]])
            is_text = values.dtype.kind not in "biuf"
            width = min(widest, 60) if is_text else max(len(str(column)), 9)
            sheet.column_dimensions[get_column_letter(number)].width = width + 2
        rows = frame[:MOST_ROWS].astype(object).to_numpy(object, na_value=None).tolist()
        for row in [list(frame), *rows]:
            sheet.append(list(map(stored, row)))
    book.save(content := io.BytesIO())
    return content.getvalue()


def as_path_file(paths: pd.DataFrame, name: str) -> bytes:
    """Return the path flows as Parquet or as CSV, whichever the file's `name` ends in. There can be
    millions of paths, which is too many for `as_csv`."""
    if name.lower().endswith(".parquet"):
        return paths.to_parquet(index=False)
    as_text = {"class": paths["class"].map(_no_formula), "links": "[" + paths["links"] + "]"}
    return paths.assign(**as_text).to_csv(index=False).encode()


def _no_formula(text: str) -> str:
    """Return the text with an apostrophe in front, if a spreadsheet would take it for a formula."""
    return "'" + text if FORMULA.match(text) else text


class Layer(NamedTuple):
    """One layer of a map: a table of attributes, and a shape for each of its rows."""

    name: str
    frame: pd.DataFrame
    shapes: Array  # in longitude and latitude
    kind: str  # Point or LineString


def as_layers(layers: list[Layer]) -> bytes:
    """Return a GeoPackage that holds these layers."""

    def for_gdal(layer: Layer) -> dict[str, Any]:
        columns = {
            str(column): _masked(values)
            for column, values in layer.frame.items()
            if str(column).lower() not in RESERVED
        }
        wkb = shapely.to_wkb(layer.shapes)
        return {"name": layer.name, "columns": columns, "wkb": wkb, "kind": layer.kind}

    return as_geopackage([for_gdal(layer) for layer in layers])


def _masked(values: pd.Series) -> Array:
    """Return a column with its blanks masked, so that they become NULL and integers stay whole."""
    kind = values.dtype.kind
    if kind in "biuf":
        filled = values.to_numpy(float if kind == "f" else np.int64, na_value=0)
    else:
        filled = values.astype(object).map(str).to_numpy(object)
    return np.ma.masked_array(filled, values.isna().to_numpy(), shrink=False)
