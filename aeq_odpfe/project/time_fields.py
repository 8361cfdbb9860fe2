"""Saves calibrated free-flow times as new link fields, which are all that we ever add to a network.

The description that AequilibraE keeps of a field marks it as ours, and names the run that wrote it.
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
    """The calibrated free-flow times that are to be saved as NAME_ab and NAME_ba, by open arc."""

    name: str
    coded: str  # the field that it stands in for, whose values all other links get
    link_id: Array
    direction: Array
    time: Array


def time_fields(
    model: Model, settings: Settings, factor: Array | None = None
) -> tuple[TimeField, ...]:
    """Return the link fields that --calibrate-times saves: one, or one for each period if their
    times differ. `factor` multiplies the coded time of each arc."""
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
    if all(each.coded == first.coded and np.array_equal(each.time, first.time) for each in fields):
        return (first,)
    pairs = zip(fields, model.periods, strict=True)
    return tuple(each._replace(name=f"{each.name}_{period.name.lower()}") for each, period in pairs)


def check_fields(folder: Path, fields: Sequence[TimeField], overwrite: bool, guard: Guard) -> None:
    """Refuse now, before the computing, any time field that saving would refuse."""
    with connected(folder / PROJECT_DB) as db:
        for field in fields:
            LinkFields(store_of(folder), db).require_room(field.name, overwrite, guard)


def lost_times(folder: Path, name: str, record: dict[str, Any]) -> Iterator[Finding]:
    """Yield a finding for each link field that no longer holds the times of this estimate."""
    fields = (record["summary"].get("calibration") or {}).get("fields", [])
    with connected(folder / PROJECT_DB) as db:
        links = LinkFields(store_of(folder), db)
        lost = [field for field in fields if links.run_of(field, {name: record}) != record["run"]]
    for field in lost:
        yield Finding(
            "times_lost",
            f"The link field '{field}' no longer holds the calibrated times of '{name}'. "
            "Estimate that again before you assign it.",
            ids=[field],
        )


class LinkFields(NamedTuple):
    """Checks and writes the time fields of a project's links, through an open connection."""

    store: Store
    db: sqlite3.Connection
    schema: str = "main"  # under which `db` has the links

    def require_room(self, name: str, overwrite: bool, guard: Guard) -> None:
        """Refuse a time field whose name is that of an input or of a user's field, or without
        `overwrite` that of earlier calibrated times."""
        guard.refuse_input("link field", name)
        columns = {column.lower() for column in self._columns()}
        fields = {re.sub("_(ab|ba)$", "", column) for column in columns}
        is_ours = name not in columns and self.run_of(name, guard.estimates)
        for other in fields - {name} if is_ours else fields:
            if self.store.described_as(other) == self.store.described_as(name):
                raise refusal(
                    "field_of_user",
                    f"--calibrate-times: the links' field '{other}' is in the way of '{name}', and "
                    "is never changed. Choose another name.",
                )
        if is_ours and not overwrite:
            raise refusal(
                "field_taken",
                f"--calibrate-times: the links already have calibrated times in '{name}'. Choose "
                "another name, or give --overwrite.",
            )

    def write(self, field: TimeField, estimate: str, run_id: str) -> None:
        """Write a time field and its description, within the save's transaction."""
        store, db, schema = self
        columns = self._columns()
        coded = columns_of_field(store, field.coded, columns)
        for place, (direction, suffix) in enumerate(SUFFIXES.items()):
            if field.name + suffix not in map(str.lower, columns):
                self._add_column(field.name + suffix)
            setting = f"UPDATE {schema}.links SET {quoted(field.name + suffix)} ="
            db.execute(f"{setting} {quoted(coded[place]) if coded else 'NULL'}")
            runs = field.direction == direction
            rows = zip(field.time[runs].tolist(), field.link_id[runs].tolist(), strict=True)
            db.executemany(f"{setting} ? WHERE link_id = ?", rows)
        documentation = f"{schema}.attributes_documentation"
        of_any_run = OURS.format(field.name, "*", "*")
        db.execute(f"DELETE FROM {documentation} WHERE description GLOB ?", [of_any_run])
        described = store.described_as(field.name), OURS.format(field.name, estimate, run_id)
        db.execute(f"INSERT OR REPLACE INTO {documentation} VALUES ('links', ?, ?)", described)

    def run_of(self, name: str, estimates: dict[str, Any]) -> str | None:
        """Return the id of the run whose times a field holds, or None if we did not write it.
        `estimates` has the records of the saved estimates by name."""
        if f"{name}_ab" not in map(str.lower, self._columns()):
            return None
        sql = f"SELECT attribute, description FROM {self.schema}.attributes_documentation"
        for attribute, text in self.db.execute(sql + " WHERE name_table = 'links'").fetchall():
            if described := re.fullmatch(OURS.format(name, ".*", "(.*)"), str(text)):
                return described[1]
            # Earlier releases named only the matrix, under a key that another field may share.
            record = estimates.get(str(text).removeprefix(OF_EARLIER_RELEASES), {})
            fields = (record.get("summary", {}).get("calibration") or {}).get("fields", [])
            if name in fields and attribute == re.sub("_ab|_ba", "", name):
                return str(record["run"])
        return None

    def _columns(self) -> list[str]:
        return [row[1] for row in self.db.execute(f"PRAGMA {self.schema}.table_info(links)")]

    def _add_column(self, column: str) -> None:
        """Add a column to the links, and to SpatiaLite's statistics where there are any, since QGIS
        then shows only the columns listed there."""
        links, statistics = f"{self.schema}.links", f"{self.schema}.geometry_columns_field_infos"
        self.db.execute(f"ALTER TABLE {links} ADD COLUMN {quoted(column)} NUMERIC")
        self.db.execute(
            f"INSERT INTO {statistics} (f_table_name, f_geometry_column, ordinal, column_name, "
            "null_values, integer_values, double_values, text_values, blob_values) SELECT 'links', "
            f"f_geometry_column, ?, ?, 0, 0, (SELECT count(*) FROM {links}), 0, 0 FROM "
            f"{statistics} WHERE f_table_name = 'links' LIMIT 1",
            [self._columns().index(column), column],
        )
