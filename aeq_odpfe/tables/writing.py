"""A data frame as a file that is safe to open in a spreadsheet, or as a layer."""

import re
from typing import Any

import numpy as np
import pandas as pd
import shapely

from ..support.arrays import Array
from .gdal import as_geopackage
from .numbers import COMMA, POINT

FORMULA = re.compile(r"[=+\-@\t\r](?![\d.,]*\Z)")
RESERVED = "fid", "geom"  # a GeoPackage's own columns


def as_csv(frame: pd.DataFrame, decimal: str = POINT) -> bytes:
    """With a decimal comma, the separator is a semicolon."""

    def as_text(cell: Any) -> Any:
        if isinstance(cell, str):
            return "'" + cell if FORMULA.match(cell) else cell
        if pd.isna(cell):
            return ""
        text = str(cell).removesuffix(".0")
        return text.replace(".", ",") if decimal == COMMA else text

    text = frame.astype(object).map(as_text).rename(columns=as_text)
    return text.to_csv(index=False, sep=";" if decimal == COMMA else ",").encode("utf-8-sig")


def as_layer(name: str, frame: pd.DataFrame, shapes: Array, kind: str) -> bytes:
    """A GeoPackage. The `shapes` are in longitude and latitude, and of one `kind`."""
    columns = {
        str(column): _masked(values)
        for column, values in frame.items()
        if str(column).lower() not in RESERVED
    }
    return as_geopackage(name, columns, shapely.to_wkb(shapes), kind)


def _masked(values: pd.Series) -> Array:
    """With blanks masked, so that they become NULL and whole numbers stay whole."""
    kind = values.dtype.kind
    if kind in "biuf":
        filled = values.to_numpy(float if kind == "f" else np.int64, na_value=0)
    else:
        filled = values.astype(object).map(str).to_numpy(object)
    return np.ma.masked_array(filled, values.isna().to_numpy())
