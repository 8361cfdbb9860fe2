"""Every table of a result as one workbook, with its units and all that it takes to check it."""

import hashlib
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from ..core.files import without_folders
from ..core.options import MODEL, OPTIONS, USUAL_CAPACITY, Settings
from .writing import MOST_ROWS, as_workbook

OF_ROW = "vehicles or trips, as the row's kind and units say"
# The first pattern that a column's name holds gives its unit. By table, and then for all.
OWN_UNITS = {
    "counts": {"^(count|std|before|after|in_solver|std_used|predicted|expected)$": OF_ROW},
    "candidates": {"": "as the measure says: trips, per cent, counts, or for RMSE vehicles"},
    "reading": {"^count$": OF_ROW},
    "travel_times": {"^(observed|std|free_flow|before|after)$": "{time}"},
    "matrix_change": {"^(before|after|intercept)$": "trips, or {length} for trip lengths"},
    "time_changes": {"gain": "passenger car equivalents"},
    "trade_off": {"^moved$": "share of the trips", "^tag_": "share of TAG's allowance"},
    "rounds": {"^moved$": "share of the trips"},
    "sector_change": {"^(before|after|change)$": "trips"},
    "trip_end_change": {"before|after": "trips", "change": "trips, produced plus attracted"},
    "largest_movers": {"^(before|after|change)$": "trips"},
    "contributions": {"^(before|change|trips)$": "trips", "^count": OF_ROW, "^share$": "share"},
    "zones": {"production|attraction": "trips"},
}
UNITS = {
    "objective": "none",
    "percent|^acceptable$|^preferable$": "per cent",
    "geh": "GEH, on hourly flows",
    "^speed_": "km/h",
    "^vehicle_distance": "vehicles times {length}",
    "^length$": "{length}",
    "^(lon|lat)$": "degrees",
    "^surprise$": "standard errors",
    "^weight$": "share",
    "^(counts|counted)$": "number",
    "factor|^slope|^r2": "ratio",
    "_ids?$|_node$|_link$|^(direction|zone|origin|destination|round)$": "id",
    "count|flow|error|change|rmse|^std|before|after|today|volume|low|high|growth|effect|assigned"
    "|uniform": "vehicles",
}


def workbook_of(
    tables: Mapping[str, pd.DataFrame],
    record: Mapping[str, Any],
    files: list[Path],
    settings: Settings,
) -> bytes:
    """Each key of the `record` gets a sheet of its own. `files` are the inputs."""
    tables = {name: table for name, table in tables.items() if len(table)}
    names = _sheet_names(list(tables))
    is_in_metres = settings.distance_field.lower() == "distance"
    length = "metres" if is_in_metres else f"units of {settings.distance_field}"
    words = {"length": length, "time": f"units of {settings.time_field}"}
    contents = [
        (sheet, name, min(len(table), MOST_ROWS), len(table))
        for sheet, (name, table) in zip(names, tables.items(), strict=True)
    ]
    units = [
        (sheet, column, _unit(name, str(column)).format(**words))
        for sheet, (name, table) in zip(names, tables.items(), strict=True)
        for column in table.select_dtypes("number").columns
    ]
    hashes = [
        (str(file), hashlib.sha256(file.read_bytes()).hexdigest())
        for file in files
        if file.is_file()
    ]
    return as_workbook(
        {
            "contents": pd.DataFrame(contents, columns=["sheet", "table", "rows", "of_rows"]),
            "units": pd.DataFrame(units, columns=["sheet", "column", "unit"]),
            **{
                key: pd.DataFrame(_flat(of), columns=["key", "value"]) for key, of in record.items()
            },
            "files": pd.DataFrame(hashes, columns=["file", "sha256"]),
            **dict(zip(names, tables.values(), strict=True)),
        },
        as_shown=without_folders(files),
    )


def with_whole_assignment(values: dict[str, Any]) -> dict[str, Any]:
    """Saved settings omit the defaults, which a reviewer has to see."""
    of_model = {key: of.default for key, of in OPTIONS.items() if of.group == MODEL and of.default}
    return of_model | {"capacity_field": USUAL_CAPACITY} | values


def _sheet_names(names: list[str]) -> list[str]:
    """A sheet's has at most 31 characters."""
    return [name if len(name) <= 31 else f"{name[:27]}~{at}" for at, name in enumerate(names)]


def _unit(table: str, column: str) -> str:
    patterns = [*OWN_UNITS.get(table, {}).items(), *UNITS.items()]
    return next((unit for pattern, unit in patterns if re.search(pattern, column)), "")


def _flat(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    """With keys such as fit.fitted.counts."""
    if not isinstance(value, Mapping | list):
        yield key, value
        return
    for name, part in value.items() if isinstance(value, Mapping) else enumerate(value, 1):
        yield from _flat(part, f"{key}.{name}" if key else str(name))
