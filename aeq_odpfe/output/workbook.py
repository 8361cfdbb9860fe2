"""Every table of a result as one workbook, with its units and all that it takes to check it."""

import hashlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from ..core.files import without_folders
from ..core.options import MODEL, OPTIONS, USUAL_CAPACITY, Settings
from .columns import column, in_summary
from .writing import MOST_ROWS, as_workbook

LONGEST_NAME = 31  # characters, of a sheet


def workbook_of(
    tables: Mapping[str, pd.DataFrame],
    record: Mapping[str, Any],
    files: list[Path],
    settings: Settings,
) -> bytes:
    """Return the tables as an Excel workbook, with a sheet for each that is not empty.

    Before them come the contents, each column's unit, a sheet for each key of the run's `record`,
    and the hashes of the input `files`.
    """
    tables = {name: table for name, table in tables.items() if len(table)}
    is_in_metres = settings.distance_field.lower() == "distance"
    length = "metres" if is_in_metres else f"units of {settings.distance_field}"
    words = {"length": length, "time": f"units of {settings.time_field}"}
    sheets, contents, units = {}, [], []
    for number, (name, table) in enumerate(tables.items()):
        sheet = name if len(name) <= LONGEST_NAME else f"{name[: LONGEST_NAME - 4]}~{number}"
        sheets[sheet] = table
        contents.append((sheet, name, min(len(table), MOST_ROWS), len(table)))
        for key in table.select_dtypes("number").columns:
            units.append((sheet, key, column(str(key), name).unit.format(**words)))
    hashes = [
        (str(file), hashlib.sha256(file.read_bytes()).hexdigest())
        for file in files
        if file.is_file()
    ]
    about = {
        "contents": pd.DataFrame(contents, columns=["sheet", "table", "rows", "of_rows"]),
        "units": pd.DataFrame(units, columns=["sheet", "column", "unit"]),
        **{key: _sheet(of) for key, of in record.items()},
        "files": pd.DataFrame(hashes, columns=["file", "sha256"]),
    }
    about["summary"] = _in_words(record["summary"], words)
    return as_workbook(about | sheets, as_shown=without_folders(files))


def with_whole_assignment(values: dict[str, Any]) -> dict[str, Any]:
    """Return saved settings with the assignment's defaults filled in, since a reviewer has to see
    those too."""
    of_model = {key: of.default for key, of in OPTIONS.items() if of.group == MODEL and of.default}
    return of_model | {"capacity_field": USUAL_CAPACITY} | values


def _sheet(record: Mapping[str, Any]) -> pd.DataFrame:
    """Return a row for each value of a record, under a key such as "junctions.1"."""
    rows = [(".".join(keys), value) for keys, value in _flat(record)]
    return pd.DataFrame(rows, columns=["key", "value"])


def _in_words(summary: Mapping[str, Any], units: dict[str, str]) -> pd.DataFrame:
    """Return a row for each figure that a summary has, with its meaning, its unit, and its key in
    the JSON. The findings are left to the warnings, and the parameters to their own sheet."""
    rows = []
    for keys, value in _flat(summary):
        if value is not None and keys[0] not in ("findings", "parameters"):
            meaning = in_summary(keys)
            unit = "" if isinstance(value, str | bool) else meaning.unit.format(**units)
            rows.append((meaning.label, value, unit, ".".join(keys)))
    return pd.DataFrame(rows, columns=["figure", "value", "unit", "key"])


def _flat(value: Any, keys: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Yield each value in nested dicts and lists, with the keys that lead to it."""
    if not isinstance(value, Mapping | list):
        yield keys, value
        return
    for name, part in value.items() if isinstance(value, Mapping) else enumerate(value, 1):
        yield from _flat(part, (*keys, str(name)))
