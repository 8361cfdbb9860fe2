"""From a table as an agency publishes it to one row for each observation.

The steps are: keep the rows of --where, add up columns, give each direction or class a row, merge
the rows of a site, and scale. `aeq-odpfe locate` stops after the third.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.errors import Finding, Findings, did_you_mean, first_few, refusal
from ..core.options import Settings
from .columns import (
    COLUMNS,
    ValueColumn,
    as_given,
    known_columns,
    open_sheet,
    value_columns,
    was_located,
)
from .directions import DIRECTIONS, read_directions
from .filters import conditions_by_place, rows_where
from .intervals import PERIODS
from .layers import GEOMETRY_X, with_places_from_text
from .repeats import sites_of_rows
from .sheet import Column, Sheet
from .table import YES_NO, Table
from .values import header_key, tidied

# The columns of sectors, frozen cells and lists of trips.
IN_OTHER_TABLES = {"zone", "sector", "origin", "destination", "trips"}
# As header keys: the names of a column that puts a row to use, and of one that takes it out.
SWITCHES_ON = re.compile("(is)?(activate|active|enabled?|used?|included?|valid|keep)(count|flag)?")
SWITCHES_OFF = re.compile(
    "(is)?(excluded?|ignored?|disabled?|skip|invalid|inactive|omit|drop|removed?|rejected)(count|flag)?"
)
OTHER_BOUNDS = re.compile(r"upperboundflag([2-9]|\d\d+)")


@dataclass(frozen=True)
class Unfolded:
    """A table with one value a row."""

    table: Table
    columns: list[ValueColumn]  # those that were unfolded
    column_of_row: Array  # an index into `columns`
    filtered_by: set[str]  # the columns of --where that the table has
    chosen: set[int]  # their places
    all_rows: Array  # the numbers of those below the header, before any were filtered


def unused_options(tables: list[Unfolded], settings: Settings) -> Iterator[Finding]:
    """A message for each column that --columns or --where names, and no table has."""
    names = first_few(each.table.name for each in tables)
    renamed = IN_OTHER_TABLES.union(*(each.table.renamed for each in tables))
    for ours, theirs in sorted((settings.columns or {}).items()):
        if tables and ours not in renamed:
            yield Finding(
                "unknown_column",
                f"--columns: no column '{theirs}' is in {names}. {_remedy(theirs, tables)}",
                ids=[theirs],
            )
    is_there = IN_OTHER_TABLES.union(*(each.table.columns for each in tables))
    is_there |= {"heading"} if "movement" in is_there else set()  # that of an approach
    for ours in sorted({key.split(":")[0] for key in settings.values or {}} - is_there):
        if tables:
            yield Finding(
                "unknown_column",
                f"--values: {names} has no column for '{ours}'. Name yours with --columns.",
                ids=[ours],
            )
    for name in dict.fromkeys(condition.split("=")[0] for condition in settings.where):
        if tables and not any(name in each.filtered_by for each in tables):
            yield Finding(
                "unknown_column",
                f"--where: no column '{name}' is in {names}. {_remedy(name, tables)}",
                ids=[name],
            )


def _remedy(expression: str, tables: list[Unfolded]) -> str:
    known = [str(name).lower() for each in tables for name in each.table.header if name]
    missing = [name for name in expression.split("+") if name.strip().lower() not in known]
    return did_you_mean(missing[0] if missing else expression, known)


def unfolded(
    source: Any,
    folder: Path | None,
    settings: Settings,
    findings: Findings,
    is_traffic: bool,
    own_columns: dict[str, Column] | None = None,
) -> Unfolded:
    sheet = open_sheet(source, folder, settings)
    all_rows = np.array([row.number for row in sheet.rows], int)
    sheet, filtered_by = _filtered(sheet, settings, findings)
    renamed = {ours: as_given(sheet, name) for ours, name in (settings.columns or {}).items()}
    sheet, in_one_column = _with_places(sheet, renamed)
    periods = [str(period.name) for period in settings.periods]
    columns = value_columns(sheet, renamed, is_traffic, periods)
    known = known_columns(settings) | (own_columns or {})
    used = {column.option for column in columns if column.option} | in_one_column
    if was_located(sheet):
        used |= {"link_id", "direction"}  # `locate` has written these anew
    renamed = {ours: name for ours, name in renamed.items() if ours in known.keys() - used}

    parts = {
        _part_name(sheet, place): str(sheet.header[place])
        for column in columns
        for place in column.parts
    }
    known = known | dict.fromkeys(parts, Column("quantity"))
    values = _values_for(sheet, settings, parts)
    table = Table(sheet, known, renamed | parts, settings.decimal, findings, values)
    table.renamed |= used
    read_directions(table)
    if was_located(sheet) and "from_node" in table:  # a corrected link need not match the old nodes
        table.fill("from_node", np.where(table.is_blank("link_id"), table.words("from_node"), ""))
    counts = [column for column in columns if column.states]
    for column in columns:
        if not column.states:
            table.fill(column.target, _sum_of(table, column))
            table.notes[f"{column.target} from"] = [_name_of(table, column)] * len(table)
    if counts and "count" in used and not any(column.option == "count" for column in counts):
        raise refusal(
            "clashing_options", "--columns gives both count and count:LABEL. Leave one of them out."
        )
    column_of_row = _unfold(table, counts, settings) if counts else np.zeros(len(table), int)
    _say_what_was_added(table, counts, settings)
    chosen = {place for name in filtered_by for place in sheet.places_like(as_given(sheet, name))}
    table.notes["column"] = column_of_row.tolist()
    _heed_other_columns(table, chosen, settings)
    return Unfolded(
        table,
        columns=counts,
        column_of_row=np.array(table.notes["column"], int),
        chosen=chosen,
        filtered_by=filtered_by,
        all_rows=all_rows,
    )


def _filtered(sheet: Sheet, settings: Settings, findings: Findings) -> tuple[Sheet, set[str]]:
    """Also returns the columns of --where that the sheet has."""

    def place_of(name: str) -> int | None:
        places = (sheet.place_of(as_given(sheet, each)) for each in (name, renamed.get(name, name)))
        return next((place for place in places if place is not None), None)

    renamed = settings.columns or {}
    wanted, names = conditions_by_place(settings.where, place_of)
    return rows_where(sheet, wanted, settings.dates, findings), names


def _with_places(sheet: Sheet, renamed: dict[str, str]) -> tuple[Sheet, set[str]]:
    """With a geometry if one column holds it. Also returns those of ours that name it."""
    named = {ours: renamed[ours] for ours in ("lon", "lat", "x", "y") if ours in renamed}
    names = [GEOMETRY_X, "lon", "x", *COLUMNS["lon"].other_names, *COLUMNS["x"].other_names]
    has_coordinates = any(sheet.places_like(name) for name in names) and not named
    if has_coordinates or len(set(named.values())) > 1 or GEOMETRY_X in sheet.header:
        return sheet, set()
    with_places = with_places_from_text(sheet, list(named.values()))
    return with_places, set() if with_places is sheet else set(named)


def _values_for(sheet: Sheet, settings: Settings, parts: Iterable[str]) -> dict[str, str]:
    """Those of `count` hold for each of its parts. `locate` has written some columns anew."""
    anew = ("link_id:", "direction:") if was_located(sheet) else ()
    values = {
        key: ours for key, ours in (settings.values or {}).items() if not key.startswith(anew)
    }
    of_counts = {key[5:]: ours for key, ours in values.items() if key.startswith("count:")}
    return values | {part + key: ours for part in parts for key, ours in of_counts.items()}


def _part_name(sheet: Sheet, place: int) -> str:
    return f"column {sheet.header[place]}"


def _name_of(table: Table, column: ValueColumn) -> str:
    return "+".join(str(table.header[place]) for place in column.parts)


def _sum_of(table: Table, column: ValueColumn) -> Array:
    names = [_part_name(table.sheet, place) for place in column.parts]
    is_blank = np.array([table.is_blank(name) for name in names])
    for name, blanks in zip(names, is_blank, strict=True):
        for row in np.flatnonzero(blanks & ~is_blank.all(axis=0)).tolist():
            table.warn(
                row, "blank_in_sum", f"{name} is blank, so the sum is not known and is skipped."
            )
    return np.sum([table.numbers(name) for name in names], axis=0)


def _unfold(table: Table, columns: list[ValueColumn], settings: Settings) -> Array:
    """Give each value a row of its own. Returns the index of each new row's column."""
    values = np.column_stack([_sum_of(table, column) for column in columns])
    if "std" in table and len(columns) > 1:
        raise refusal(
            "one_std_for_several",
            f"{table.name} has one std for several columns of counts. Remove it, and give "
            "--count-error; or give each count a row.",
        )
    is_located = was_located(table.sheet)  # then `direction` has the last word
    if not is_located:
        _clear_placeholders(table, columns, values)

    # A blank is a gap only where other rows of its site have a value in that column.
    site, _ = sites_of_rows(table, settings)
    is_counted = np.array([np.bincount(site, ~np.isnan(column))[site] > 0 for column in values.T]).T
    for row in np.flatnonzero(~is_counted.any(axis=1)).tolist():
        if not table.is_faulty(row):
            table.warn(row, "blank_value", "the count is blank, so the row is skipped.")

    rows, column_of_row = np.nonzero(is_counted)
    table.take(rows)
    table.fill("count", values[rows, column_of_row])
    names = [_name_of(table, column) for column in columns]
    table.notes["count from"] = [names[number] for number in column_of_row.tolist()]
    stated = {name for column in columns for name in column.states}
    for name in stated - {"direction"} if is_located else stated:
        pairs = zip(column_of_row.tolist(), table.words(name), strict=True)
        table.fill(name, [columns[number].states.get(name, word) for number, word in pairs])
    if any(column.heading_from is not None for column in columns) and not is_located:
        places = [columns[number].heading_from for number in column_of_row.tolist()]
        cells = [
            "" if at is None else tidied(row.cell(at))
            for row, at in zip(table.rows, places, strict=True)
        ]
        table.fill("direction", table.translated("direction", table.translated("heading", cells)))
        table.fill("heading", [""] * len(table))
        read_directions(table, may_be_degrees=True)
    elif "heading" in stated and not is_located:
        # Beside NB and SB, `direction` is the link's own. Beside one alone, AB or BA still holds.
        kept = ("1", "-1", "ab", "ba") if len(columns) == 1 else ()
        table.fill(
            "direction", [word if word.lower() in kept else "" for word in table.words("direction")]
        )
    return column_of_row


def _clear_placeholders(table: Table, columns: list[ValueColumn], values: Array) -> None:
    """Beside am_ab and am_ba, `direction` is the link's own. A one-way link often has a zero for
    the direction that it lacks. `values` is rows x columns."""
    of_link = np.array([DIRECTIONS.get(word.casefold(), 0) for word in table.words("direction")])
    for number, column in enumerate(columns):
        is_against = of_link * int(column.states.get("direction", 0)) == -1
        for row in np.flatnonzero(is_against & (values[:, number] > 0)).tolist():
            name = table.header[column.parts[0]]
            table.error(
                row,
                "against_one_way",
                f"{name} has a count, but the direction is the other. Correct one.",
            )
        values[is_against, number] = np.nan


def _say_what_was_added(table: Table, columns: list[ValueColumn], settings: Settings) -> None:
    named = (settings.columns or {}).get("count", "")
    read = [_name_of(table, column) for column in columns]
    if len(read) > 1 and header_key(named) in map(header_key, read):
        table.findings.warn(
            "partners_read",
            f"{table.name}: '{named}' is named for one direction, so {first_few(read)} are each "
            f"read as their own. For one alone, give it a label, as count:AB=am_ab.",
        )


def _heed_other_columns(table: Table, chosen: set[int], settings: Settings) -> None:
    """Some columns are none of ours, but plainly say which rows are meant. Those that the user has
    `chosen` from with --where are left to that."""
    renamed = settings.columns or {}
    for place in table.unread:
        name = table.header[place]
        key = header_key(name)
        if place in chosen or key in map(header_key, renamed.values()):
            continue
        if SWITCHES_ON.fullmatch(key) or SWITCHES_OFF.fullmatch(key):
            _heed_switch(table, place, off=float(not SWITCHES_ON.fullmatch(key)))
        elif key in PERIODS and len(words := list(filter(None, table.coded(place)[1]))) > 1:
            is_summed = settings.repeats in ("sum", "daily-mean")
            if not is_summed or len(table) < 1.5 * len(sites_of_rows(table, settings)[1]):
                table.findings.ask(
                    "several_periods",
                    f"{table.name}: the column '{name}' holds {first_few(words, 5)}. Choose the "
                    f"period of the matrix with --where {name}={words[0]}, or all with "
                    f'--where "{name}=*".',
                    ids=[name],
                )
        elif OTHER_BOUNDS.fullmatch(key) and "upper_bound_flag" not in renamed:
            is_set = any(YES_NO.get(word.casefold()) == 1 for word in table.coded(place)[1])
            if is_set and ("count" in renamed or "upper_bound_flag" not in table):
                table.findings.ask(
                    "bound_not_read",
                    f"{table.name}: the column '{name}' may mark your counts as upper bounds. Name "
                    f"the column that does, as with --columns upper_bound_flag={name}.",
                )
    statuses = enumerate(map(header_key, table.words("status")))
    off = [row for row, status in statuses if SWITCHES_OFF.fullmatch(status)]
    table.skip("switched_off", dict.fromkeys(off, "its status switches this row off"))


def _heed_switch(table: Table, place: int, off: float) -> None:
    """Skip the rows whose cell there means `off`, which is 1 for yes or 0 for no. A blank means no,
    or else yes where all other cells say no."""
    codes, words = table.coded(place)
    name = table.header[place]
    meanings = {word: YES_NO.get(word.casefold()) for word in words if word}
    stated = set(meanings.values())
    blank = 0.0 if off or 1.0 in stated else 1.0
    is_off = np.array([meanings.get(word, blank) == off for word in words], bool)
    is_unclear = None in stated or (not off and "" in words and len(stated) > 1)
    if is_unclear and (off in stated or off):
        table.findings.ask(
            "unclear_switch",
            f"{table.name}: the column '{name}' may switch rows off, but holds "
            f"{first_few((word or 'blanks' for word in words), 5)}. Name the values to keep with "
            f'--where {name}=..., or all with --where "{name}=*".',
            ids=[name],
        )
    elif not is_unclear:
        rows = np.flatnonzero(is_off[codes]).tolist()
        table.skip("switched_off", dict.fromkeys(rows, f"'{name}' switches this row off"))
