"""From a table as an agency publishes it to one row for each observation.

The steps are: keep the rows of --where, add up columns, give each direction or class a row, merge
the rows of a site, and scale. `aeq-odpfe locate` stops after the third.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..locating.compass import HEADINGS, is_both_ways
from ..settings.options import Settings
from ..support.arrays import Array
from ..support.errors import Findings, InputError, did_you_mean, first_few
from ..tables.cells import header_key
from ..tables.filters import rows_where
from ..tables.layers import GEOMETRY_X, GEOMETRY_Y
from ..tables.sheet import Sheet
from ..tables.table import YES_NO, Column, Table
from .columns import COLUMNS, open_sheet
from .ignored_columns import ignored_columns
from .links import DIRECTIONS
from .value_columns import ValueColumn, value_columns

# The columns in which the rows of one site agree. Coordinates count only where nothing else does.
NAMES_OF_SITE = (
    "link_id from_node via_node to_node from_link to_link node station origin destination"
)
KINDS_OF_COUNT = "direction heading movement class units bound upper_bound_flag measurement_type"
COORDINATES = "lon", "lat", "x", "y", GEOMETRY_X, GEOMETRY_Y
IN_OTHER_TABLES = {"zone", "sector", "origin", "destination"}  # columns of sectors and frozen cells


@dataclass(frozen=True)
class Unfolded:
    """A table with one value a row."""

    table: Table
    columns: list[ValueColumn]  # those that were unfolded
    column_of_row: Array  # an index into `columns`
    filtered_by: set[str]  # the columns of --where that the table has


def unused_options(tables: list[Unfolded], settings: Settings) -> Iterator[str]:
    """A message for each column that --columns or --where names, and no table has."""
    names = first_few(each.table.name for each in tables)
    renamed = IN_OTHER_TABLES.union(*(each.table.renamed for each in tables))
    for ours, theirs in sorted((settings.columns or {}).items()):
        if tables and ours not in renamed:
            yield f"--columns: no column '{theirs}' is in {names}. {_remedy(theirs, tables)}"
    for name in dict.fromkeys(condition.split("=")[0] for condition in settings.where):
        if tables and not any(name in each.filtered_by for each in tables):
            yield f"--where: no column '{name}' is in {names}. {_remedy(name, tables)}"


def _remedy(expression: str, tables: list[Unfolded]) -> str:
    known = [str(name).lower() for each in tables for name in each.table.header if name]
    missing = [name for name in expression.split("+") if name.strip().lower() not in known]
    return did_you_mean(missing[0] if missing else expression, known)


def unfolded(
    source: Any, folder: Path | None, settings: Settings, findings: Findings, is_traffic: bool
) -> Unfolded:
    sheet, filtered_by = _filtered(open_sheet(source, folder, settings), settings)
    renamed = dict(settings.columns or {})
    columns = value_columns(sheet, renamed, is_traffic)
    used = {column.option for column in columns if column.option}
    if was_located(sheet):
        used |= {"link_id", "direction"}  # `locate` has written these anew
    renamed = {ours: name for ours, name in renamed.items() if ours in COLUMNS.keys() - used}

    parts = {
        _part_name(sheet, place): str(sheet.header[place])
        for column in columns
        for place in column.parts
    }
    known = COLUMNS | dict.fromkeys(parts, Column("quantity"))
    table = Table(sheet, known, renamed | parts, settings.decimal, findings)
    table.renamed |= used
    _move_compass_to_heading(table)
    counts = [column for column in columns if column.states]
    for column in columns:
        if not column.states:
            table.fill(column.target, _sum_of(table, column))
    if counts and "count" in used and not any(column.option == "count" for column in counts):
        raise InputError("--columns gives both count and count:LABEL. Leave one of them out.")
    column_of_row = _unfold(table, counts) if counts else np.zeros(len(table), int)
    _say_what_was_added(table, counts, settings)
    findings.warnings += ignored_columns(table, filtered_by, settings)
    return Unfolded(table, columns=counts, column_of_row=column_of_row, filtered_by=filtered_by)


def was_located(sheet: Sheet) -> bool:
    """Whether `aeq-odpfe locate` wrote it."""
    return all(
        sheet.place_of(name) is not None for name in ("link_id", "direction", "link_bearing")
    )


def _filtered(sheet: Sheet, settings: Settings) -> tuple[Sheet, set[str]]:
    """A row has to meet one condition on each column."""
    wanted = defaultdict(list)
    names = set()
    for condition in settings.where:
        name, value = condition.split("=", 1)
        place = sheet.place_of(name)
        if place is None:
            place = sheet.place_of((settings.columns or {}).get(name, name))
        if place is not None:
            wanted[place].append(value)
            names.add(name)
    for place, values in wanted.items():
        sheet = rows_where(sheet, place, values)
    return sheet, names


def _part_name(sheet: Sheet, place: int) -> str:
    return f"column {sheet.header[place]}"


def _sum_of(table: Table, column: ValueColumn) -> Array:
    names = [_part_name(table.sheet, place) for place in column.parts]
    is_blank = np.array([table.is_blank(name) for name in names])
    for name, blanks in zip(names, is_blank, strict=True):
        for row in np.flatnonzero(blanks & ~is_blank.all(axis=0)).tolist():
            table.warn(row, f"{name} is blank, so the sum is not known and is skipped.")
    return np.sum([table.numbers(name) for name in names], axis=0)


def _move_compass_to_heading(table: Table) -> None:
    """Agencies write N or NB under `direction`."""
    directions = table.words("direction")
    meanings = {}
    for word in set(directions):
        if header_key(word) in HEADINGS:
            meanings[word] = "", word
        elif word and is_both_ways(word):
            meanings[word] = "0", ""
    if meanings:
        as_given = zip(directions, table.words("heading"), strict=True)
        pairs = [meanings.get(direction, (direction, heading)) for direction, heading in as_given]
        table.fill("direction", [direction for direction, _ in pairs])
        table.fill("heading", [heading for _, heading in pairs])


def _unfold(table: Table, columns: list[ValueColumn]) -> Array:
    """Give each value a row of its own. Returns the index of each new row's column."""
    values = np.column_stack([_sum_of(table, column) for column in columns])
    if "std" in table and len(columns) > 1:
        raise InputError(
            f"{table.name} has one std for several columns of counts. Remove it, and give "
            "--count-error; or give each count a row."
        )
    own_direction = np.array(
        [DIRECTIONS.get(word.casefold(), 0) for word in table.words("direction")]
    )
    for number, column in enumerate(columns):
        # Beside am_ab and am_ba, `direction` is the link's own. A one-way link has a placeholder.
        is_against = own_direction * int(column.states.get("direction", 0)) == -1
        for row in np.flatnonzero(is_against & (values[:, number] > 0)).tolist():
            name = table.header[column.parts[0]]
            table.error(row, f"{name} has a count, but the direction is the other. Correct one.")
        values[is_against, number] = np.nan
    for row in np.flatnonzero(np.isnan(values).all(axis=1)).tolist():
        if not table.is_faulty(row):
            table.warn(row, "the count is blank, so the row is skipped.")

    rows, column_of_row = np.nonzero(~np.isnan(values))
    table.take(rows)
    table.fill("count", values[rows, column_of_row])
    for name in {name for column in columns for name in column.states}:
        as_given = zip(column_of_row.tolist(), table.words(name), strict=True)
        table.fill(name, [columns[number].states.get(name, word) for number, word in as_given])
    if any("heading" in column.states for column in columns) and not was_located(table.sheet):
        table.fill("direction", [""] * len(table))  # it is the link's own, and says nothing of NB
    return column_of_row


def _say_what_was_added(table: Table, columns: list[ValueColumn], settings: Settings) -> None:
    named = (settings.columns or {}).get("count", "")
    read = ["+".join(str(table.header[place]) for place in column.parts) for column in columns]
    if len(read) > 1 and header_key(named) in map(header_key, read):
        table.findings.warnings.append(
            f"{table.name}: '{named}' is named for one direction, so {first_few(read)} are each "
            f"read as their own. For one alone, give it a label, as count:AB=am_ab."
        )


def merge_repeats(table: Table, settings: Settings) -> None:
    """One row for each site, with the sum or the mean of its rows."""
    if not settings.repeats or "count" not in table:
        return
    if settings.repeats == "mean":  # a zero among the parts of a sum is no gap
        _skip_zeros(table, settings)
    site, first_row = _sites(table, settings)
    counts = table.numbers("count")
    is_known = ~np.isnan(counts)
    rows = np.bincount(site)
    known_rows = np.bincount(site, is_known)
    total = np.bincount(site, np.nan_to_num(counts))
    std = np.sqrt(np.bincount(site[is_known], table.numbers("std")[is_known] ** 2, len(rows)))
    is_held_out = np.bincount(site, table.choice("hold_out", YES_NO, "yes or no") == 1) > 0

    table.take(first_row)
    is_whole = known_rows > 0
    if settings.repeats == "sum":
        is_whole = known_rows == rows
        _warn_of_short_sums(table, rows, is_whole)
    divisor = known_rows.clip(1) if settings.repeats == "mean" else 1
    table.fill("count", np.where(is_whole, total / divisor, np.nan))
    table.fill("std", np.where(is_whole, std / divisor, np.nan))
    table.fill("hold_out", np.where(is_held_out, "yes", ""))
    if settings.repeats == "sum":
        table.take(np.flatnonzero(is_whole))


def _sites(table: Table, settings: Settings) -> tuple[Array, Array]:
    """The site of each row, and the first row of each site."""

    def words(column: str) -> list[object]:
        meanings: dict[str, Any] = {"direction": DIRECTIONS, "heading": HEADINGS}.get(column, {})
        meaning = {
            word: meanings.get(word.casefold(), word.casefold())
            for word in set(table.words(column))
        }
        return [meaning[word] for word in table.words(column)]

    names = [column for column in NAMES_OF_SITE.split() if column in table]
    placing = [column for column in names if column != "station" or settings.station_field]
    is_named = np.any([~table.is_blank(column) for column in placing], axis=0)
    keys = [words(column) for column in (*names, *KINDS_OF_COUNT.split()) if column in table]
    for column in COORDINATES:
        if column in table:
            keys.append(np.where(is_named, "", table.words(column)).tolist())
    number_of: dict[tuple[object, ...], int] = {}
    site = [number_of.setdefault(key, len(number_of)) for key in zip(*keys, strict=True)]
    site = site or [0] * len(table)
    return np.array(site, int), np.unique(site, return_index=True)[1]


def _warn_of_short_sums(table: Table, rows: Array, is_whole: Array) -> None:
    usual = Counter(rows.tolist()).most_common(1)[0][0] if len(rows) else 0
    for site in range(len(table)):
        if not is_whole[site]:
            table.warn(site, "a count of this site is blank, so its sum is skipped.")
        elif rows[site] != usual:
            table.warn(
                site,
                f"this site sums {rows[site]} rows, where most sum {usual}. If the rows are "
                "intervals, check that none is missing or there twice.",
            )


def scale_counts(table: Table, settings: Settings, keeps_rows: bool) -> None:
    """With `keeps_rows`, a missing count leaves its row, which lists a link of a total."""
    _skip_zeros(table, settings, keeps_rows)
    if settings.count_factor != 1:
        for column in "count", "std":
            table.scale(column, settings.count_factor)


def _skip_zeros(table: Table, settings: Settings, keeps_rows: bool = False) -> None:
    if settings.zero_is_missing and "count" in table:
        is_zero = table.numbers("count") == 0
        if keeps_rows:
            table.fill("count", np.where(is_zero, np.nan, table.numbers("count")))
        else:
            table.take(np.flatnonzero(~is_zero))
