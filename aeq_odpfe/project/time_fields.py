"""Calibrated times as new link fields, which are all that we ever add to a network.

AequilibraE's description of a field marks it as ours.
"""

import re
import sqlite3
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.database import connected, quoted
from ..core.errors import Finding, refusal
from ..core.network import Model
from ..core.options import Settings
from .folder import PROJECT_DB
from .guard import Guard
from .links import SUFFIXES, columns_of_field
from .store import Store
from .versions import store_of

OURS = "Free-flow time '{}', calibrated by aeq_odpfe with the matrix {} in its run {}"
OF_EARLIER_RELEASES = "Free-flow time, calibrated by aeq_odpfe with the matrix "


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


def check_fields(folder: Path, fields: Sequence[TimeField], overwrite: bool, guard: Guard) -> None:
    """Refuses now what saving would refuse after the computing."""
    with connected(folder / PROJECT_DB) as db:
        for field in fields:
            _require_room(store_of(folder), db, "main", field.name, overwrite, guard)


def write_fields(
    store: Store,
    db: sqlite3.Connection,
    schema: str,
    fields: Sequence[TimeField],
    run: tuple[str, str],
    overwrite: bool,
    guard: Guard,
) -> None:
    """Within the save's transaction. `run` has the name of the estimate and the id of its run."""
    for field in fields:
        _require_room(store, db, schema, field.name, overwrite, guard)
        columns = _columns(db, schema)
        coded = columns_of_field(store, field.coded, columns)
        for place, (direction, suffix) in enumerate(SUFFIXES.items()):
            column = quoted(field.name + suffix)
            if field.name + suffix not in map(str.lower, columns):
                db.execute(f"ALTER TABLE {schema}.links ADD COLUMN {column} NUMERIC")
                _list_for_qgis(db, schema, field.name + suffix)
            setting = f"UPDATE {schema}.links SET {column} ="
            db.execute(f"{setting} {quoted(coded[place]) if coded else 'NULL'}")
            runs = field.direction == direction
            rows = zip(field.time[runs].tolist(), field.link_id[runs].tolist(), strict=True)
            db.executemany(f"{setting} ? WHERE link_id = ?", rows)
        documentation = f"{schema}.attributes_documentation"
        db.execute(
            f"DELETE FROM {documentation} WHERE description GLOB ?",
            [OURS.format(field.name, "*", "*")],
        )
        db.execute(
            f"INSERT OR REPLACE INTO {documentation} VALUES ('links', ?, ?)",
            [store.described_as(field.name), OURS.format(field.name, *run)],
        )


def lost_times(folder: Path, name: str, record: dict[str, Any]) -> Iterator[Finding]:
    """Yield a finding for each link field that no longer holds the times of this estimate."""
    fields = (record["summary"].get("calibration") or {}).get("fields", [])
    with connected(folder / PROJECT_DB) as db:
        runs = {field: _run_of(db, "main", field, {name: record}) for field in fields}
    for field, run in runs.items():
        if run != record["run"]:
            yield Finding(
                "times_lost",
                f"The link field '{field}' no longer holds the calibrated times of '{name}'. "
                "Estimate that again before you assign it.",
                ids=[field],
            )


def _run_of(
    db: sqlite3.Connection, schema: str, name: str, estimates: dict[str, Any]
) -> str | None:
    """Return the id of the run whose times this field holds, or None if it is not ours."""
    sql = f"SELECT attribute, description FROM {schema}.attributes_documentation"
    if f"{name}_ab" not in map(str.lower, _columns(db, schema)):
        return None
    for attribute, description in db.execute(sql + " WHERE name_table = 'links'").fetchall():
        if described := re.fullmatch(OURS.format(name, ".*", "(.*)"), str(description)):
            return described[1]
        # Earlier releases named only the matrix, under a key that another field may share.
        record = estimates.get(str(description).removeprefix(OF_EARLIER_RELEASES), {})
        fields = (record.get("summary", {}).get("calibration") or {}).get("fields", [])
        if name in fields and attribute == re.sub("_ab|_ba", "", name):
            return str(record["run"])
    return None


def _require_room(
    store: Store, db: sqlite3.Connection, schema: str, name: str, overwrite: bool, guard: Guard
) -> None:
    guard.refuse("link field", name)
    columns = {column.lower() for column in _columns(db, schema)}
    fields = {re.sub("_(ab|ba)$", "", column) for column in columns}
    is_ours = name not in columns and _run_of(db, schema, name, guard.estimates)
    for other in fields - {name} if is_ours else fields:
        if store.described_as(other) == store.described_as(name):
            raise refusal(
                "field_of_user",
                f"--calibrate-times: the links' field '{other}' is in the way of '{name}', and is "
                "never changed. Choose another name.",
            )
    if is_ours and not overwrite:
        raise refusal(
            "field_taken",
            f"--calibrate-times: the links already have calibrated times in '{name}'. Choose "
            "another name, or give --overwrite.",
        )


def _columns(db: sqlite3.Connection, schema: str) -> list[str]:
    return [row[1] for row in db.execute(f"PRAGMA {schema}.table_info(links)")]


def _list_for_qgis(db: sqlite3.Connection, schema: str, column: str) -> None:
    """QGIS shows only the fields that SpatiaLite's statistics have, where there are any."""
    statistics = f"{schema}.geometry_columns_field_infos"
    db.execute(
        f"INSERT INTO {statistics} (f_table_name, f_geometry_column, ordinal, column_name, "
        "null_values, integer_values, double_values, text_values, blob_values) SELECT 'links', "
        f"f_geometry_column, ?, ?, 0, 0, (SELECT count(*) FROM {schema}.links), 0, 0 FROM "
        f"{statistics} WHERE f_table_name = 'links' LIMIT 1",
        [_columns(db, schema).index(column), column],
    )
