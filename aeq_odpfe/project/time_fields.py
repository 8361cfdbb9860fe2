"""Calibrated times as new link fields, which are all that we ever add to a network.

AequilibraE's description of a field marks it as ours.
"""

import re
import sqlite3
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..model.network import Model
from ..settings.options import Settings
from ..support.arrays import Array
from ..support.database import connected, quoted
from ..support.errors import Finding, refusal
from .folder import PROJECT_DB
from .links import SUFFIXES, columns_of_field
from .store import Store

OURS = "Free-flow time, calibrated by aeq_odpfe with the matrix "


class TimeField(NamedTuple):
    name: str
    coded: str  # the field that it stands in for, whose values all other links get
    link_id: Array
    direction: Array
    time: Array


def time_fields(
    model: Model, settings: Settings, factor: Array | None = None
) -> tuple[TimeField, ...]:
    """One, or one for each period if their times differ. `factor` is by arc."""
    if not settings.calibrate_times:
        return ()
    model = (model if factor is None else model.with_times(factor)).on_links
    is_open = model.is_open.any(axis=0)
    fields = [
        TimeField(
            name=settings.calibrate_times,
            coded=period.source.settings.get("time_field", stated.time_field),
            link_id=period.network.link_id[is_open],
            direction=period.network.direction[is_open],
            time=period.network.delay[is_open, 0],
        )
        for period, stated in zip(model.by_period, settings.by_period, strict=True)
    ]
    first = fields[0]
    if all(of.coded == first.coded and np.array_equal(of.time, first.time) for of in fields):
        return (first,)
    pairs = zip(fields, model.periods, strict=True)
    return tuple(of._replace(name=f"{of.name}_{period.name.lower()}") for of, period in pairs)


def check_fields(folder: Path, fields: Sequence[TimeField], overwrite: bool) -> None:
    """Refuses now what saving would refuse after the computing."""
    with connected(folder / PROJECT_DB) as db:
        for field in fields:
            _earlier_matrix(db, "main", field.name, fields, overwrite)


def write_fields(
    store: Store,
    db: sqlite3.Connection,
    schema: str,
    fields: Sequence[TimeField],
    matrix: str,
    overwrite: bool,
) -> list[Finding]:
    """Within the save's transaction. Returns any warnings."""
    warnings = []
    for field in fields:
        earlier = _earlier_matrix(db, schema, field.name, fields, overwrite)
        if earlier not in (None, matrix):
            warnings.append(
                Finding(
                    "field_reassigned",
                    f"The link field '{field.name}' now goes with '{matrix}', and no longer with "
                    f"'{earlier}'. Estimate that again with a field of its own, if you still need "
                    "it.",
                )
            )
        columns = [row[1] for row in db.execute(f"PRAGMA {schema}.table_info(links)")]
        coded = columns_of_field(store, field.coded, columns)
        for place, (direction, suffix) in enumerate(SUFFIXES.items()):
            column = quoted(field.name + suffix)
            if field.name + suffix not in map(str.lower, columns):
                db.execute(f"ALTER TABLE {schema}.links ADD COLUMN {column} NUMERIC")
            setting = f"UPDATE {schema}.links SET {column} ="
            db.execute(f"{setting} {quoted(coded[place]) if coded else 'NULL'}")
            runs = field.direction == direction
            rows = zip(field.time[runs].tolist(), field.link_id[runs].tolist(), strict=True)
            db.executemany(f"{setting} ? WHERE link_id = ?", rows)
        db.execute(
            f"INSERT OR REPLACE INTO {schema}.attributes_documentation VALUES ('links', ?, ?)",
            [_as_documented(field.name), OURS + matrix],
        )
    return warnings


def _earlier_matrix(
    db: sqlite3.Connection, schema: str, name: str, fields: Sequence[TimeField], overwrite: bool
) -> str | None:
    """That whose times this field holds, if it exists. Refuses one that may not be replaced."""
    if name in {field.coded.lower() for field in fields}:
        raise refusal(
            "replaces_input",
            f"--calibrate-times: '{name}' is the time field, which is never changed. Choose "
            "another name.",
        )
    if not {name, *(name + suffix for suffix in SUFFIXES.values())} & set(_columns(db, schema)):
        return None
    described = db.execute(
        f"SELECT description FROM {schema}.attributes_documentation "
        "WHERE name_table = 'links' AND attribute = ?",
        [_as_documented(name)],
    ).fetchone()
    if not described or not str(described[0]).startswith(OURS) or name in _columns(db, schema):
        raise refusal(
            "field_of_user",
            f"--calibrate-times: the links have a field '{name}' of yours, which is never "
            "changed. Choose another name.",
        )
    if not overwrite:
        raise refusal(
            "field_taken",
            f"--calibrate-times: the links already have calibrated times in '{name}'. Choose "
            "another name, or give --overwrite.",
        )
    return str(described[0]).removeprefix(OURS)


def _columns(db: sqlite3.Connection, schema: str) -> list[str]:
    return [row[1].lower() for row in db.execute(f"PRAGMA {schema}.table_info(links)")]


def _as_documented(name: str) -> str:
    """AequilibraE takes these out wherever they stand, and drops a description by another name."""
    return re.sub("_ab|_ba", "", name)
