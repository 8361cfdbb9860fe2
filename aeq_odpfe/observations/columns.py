"""The columns that users' tables can have, and where such a table can come from."""

from pathlib import Path
from typing import Any

import pandas as pd

from ..project.folder import read_table
from ..settings.options import Settings
from ..support.errors import Findings, InputError, did_you_mean
from ..tables.cells import header_key
from ..tables.formats import read_file
from ..tables.sheet import sheet_of_frame
from ..tables.table import Column, Table

COLUMNS = {
    "link_id": Column("number", ("link",)),
    "from_node": Column("number", ("from_node_id", "a_node")),
    "via_node": Column("number", ("via_node_id",)),
    "to_node": Column("number", ("to_node_id", "b_node")),
    "from_link": Column("number", ("from_link_id",)),
    "to_link": Column("number", ("to_link_id",)),
    "zone": Column("number", ("zone_id",)),
    "origin": Column("number", ("o_zone_id",)),
    "destination": Column("number", ("d_zone_id",)),
    "direction": Column("number", ("dir",)),
    "count": Column("quantity", ("obs_volume", "volume", "trips")),
    "std": Column("quantity"),
    "production": Column("quantity", ("productions",)),
    "attraction": Column("quantity", ("attractions",)),
    "from_length": Column("number"),
    "to_length": Column("number"),
    "share": Column("number"),
    "station": Column("text"),
    "screenline": Column("text"),
    "class": Column("text"),
    "name": Column("text"),
    "bound": Column("text"),
    "units": Column("text"),
    "sector": Column("text"),
    "from_sector": Column("text"),
    "to_sector": Column("text"),
    "measurement_type": Column("text"),
    "hold_out": Column("text", ("held_out",)),
    "upper_bound_flag": Column("text"),
}


def open_table(source: Any, folder: Path | None, settings: Settings, findings: Findings) -> Table:
    """`source` is a data frame, FILE, FILE#SHEET, FILE#LAYER, project:TABLE or links:FIELD."""
    renamed = settings.columns or {}
    for ours in renamed:
        if ours not in COLUMNS:
            raise InputError(
                f"--columns: we have no column '{ours}'. {did_you_mean(ours, COLUMNS)}"
            )
    if isinstance(source, pd.DataFrame):
        sheet = sheet_of_frame("the data frame", source)
    elif source.startswith(("project:", "links:")):
        sheet = sheet_of_frame(source, _from_project(source, folder))
    else:
        names = [*COLUMNS, *renamed.values()]
        names += [name for column in COLUMNS.values() for name in column.other_names]
        keys = set(map(header_key, names))
        sheet = read_file(
            source, lambda cells: len(keys.intersection(map(header_key, cells))), settings.encoding
        )
    return Table(sheet, COLUMNS, renamed, settings.decimal, findings)


def _from_project(source: str, folder: Path | None) -> pd.DataFrame:
    if folder is None:
        raise InputError(f"Reading {source} needs a project. Use TrafficAssignment(project).")
    kind, name = source.split(":", 1)
    return read_table(folder, name) if kind == "project" else _link_fields(folder, name)


def _link_fields(folder: Path, name: str) -> pd.DataFrame:
    """NAME_ab and NAME_ba are counts by direction. NAME alone counts both directions."""
    links = read_table(folder, "links").rename(columns=str.lower)
    key = name.lower()
    suffixes = {"_ab": 1, "_ba": -1}
    directions = {key + suffix: way for suffix, way in suffixes.items() if key + suffix in links}
    if not directions and key in links:
        directions = {key: suffixes.get(key[-3:], 0)}
    if not directions:
        raise InputError(f"The links have no field '{name}'. {did_you_mean(name, links)}")
    parts = []
    for column, direction in directions.items():
        # A zero for the direction that a one-way link lacks is just filling.
        is_filling = (links["direction"] * direction < 0) & (links[column] == 0)
        counts = links[["link_id"]].assign(direction=direction, count=links[column])
        parts.append(counts[links[column].notna() & ~is_filling])
    return pd.concat(parts)
