"""From a table as an agency publishes it to a table with one observed value in each row.

The steps are to keep the rows of --where, to add up columns, and to give each direction, class or
period a row of its own. `repeats.py` then merges the rows of each site.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.errors import Finding, Findings, did_you_mean, first_few, refusal
from ..core.options import ReadingSettings, Settings
from .columns import COLUMNS, PERIOD, as_given, known_columns, open_sheet, was_located
from .directions import DIRECTIONS, HEADINGS, MOVEMENTS, read_directions
from .filters import filtered_columns, rows_where
from .intervals import PERIODS
from .layers import GEOMETRY_X, with_places_from_text
from .repeats import sites_of_rows
from .sheet import Column, Sheet
from .table import YES_NO, Table
from .values import POINT, as_number, header_key, tidied

# The columns of sectors, frozen cells and lists of trips.
IN_OTHER_TABLES = {"zone", "sector", "origin", "destination", "trips"}
# As header keys: the names of a column that puts a row to use, and of one that takes it out.
SWITCHES_ON = re.compile("(is)?(activate|active|enabled?|used?|included?|valid|keep)(count|flag)?")
SWITCHES_OFF = re.compile(
    "(is)?(excluded?|ignored?|disabled?|skip|invalid|inactive|omit|drop|removed?|rejected)(count|flag)?"
)
OTHER_BOUNDS = re.compile(r"upperboundflag([2-9]|\d\d+)")
NO_PLACE = "class", "period"  # what a label can state without changing where the count is
PLAIN_WORDS = "net", "set"  # which alone are no diagonal movements
LIKE_A_MOVEMENT = re.compile(r"(([ns][ew]?|[ew])b|[ns][ew](?=[lru]|t[lr\d]))[ltru]{1,3}\d?")
WAYS = {"ab": "1", "ba": "-1"}
# As in am_ab, AB_Flow, FlowAB and NB count.
MARKS = "ab|ba|nb|sb|eb|wb|northbound|southbound|eastbound|westbound"
MARKED_NAMES = [
    re.compile(rf"(?P<rest>.*[\W_\d])(?P<mark>{MARKS})", re.IGNORECASE),
    re.compile(rf"(?P<mark>{MARKS})(?P<rest>[\W_\d].*|)", re.IGNORECASE),
    re.compile(r"(?P<rest>.*[a-z])(?P<mark>AB|BA)"),
    re.compile(r"(?P<mark>AB|BA)(?P<rest>[A-Z][a-z].*)"),
]


@dataclass(frozen=True)
class ValueColumn:
    """One observed value in each row, which is one of the user's columns or the sum of several."""

    parts: tuple[int, ...]  # their places in the header
    target: str = "count"
    states: dict[str, str] = field(default_factory=dict)  # such as the direction or the class
    option: str | None = None  # its key in --columns
    heading_from: int | None = None  # the place of a column with its heading in each row

    @property
    def place_stated(self) -> dict[str, str]:
        """The direction, heading or movement that the column's name or label states."""
        return {name: word for name, word in self.states.items() if name not in NO_PLACE}


@dataclass(frozen=True)
class Unfolded:
    """A table with one observed value in each row, and a record of how it was reshaped."""

    table: Table
    columns: list[ValueColumn]  # those that were unfolded
    column_of_row: Array  # an index into `columns`
    filtered_by: set[str]  # the columns of --where that the table has
    all_rows: Array  # the numbers of those below the header, before any were filtered


def unfolded(
    source: Any,
    folder: Path | None,
    settings: Settings,
    findings: Findings,
    is_traffic: bool,
    own_columns: dict[str, Column] | None = None,
) -> Unfolded:
    """Open a table of observations, keep the rows of --where, and give each value a row.

    `source` and `folder` are as for `open_sheet`. Only a table that `is_traffic`, of link or turn
    counts, can have a column for each direction or class. `own_columns` are known in this kind of
    table alone.
    """
    own_names = [(ours, *column.other_names) for ours, column in (own_columns or {}).items()]
    sheet = open_sheet(source, folder, settings, more_names=chain(*own_names))
    all_rows = np.array([row.number for row in sheet.rows], int)
    sheet, filtered_by = _filtered(sheet, settings, findings)
    renamed = {ours: as_given(sheet, name) for ours, name in (settings.columns or {}).items()}
    sheet, in_one_column = _with_places(sheet, renamed)
    periods = [str(period.name) for period in settings.periods]
    columns = _value_columns(sheet, renamed, is_traffic, periods)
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
    values = _values_for(sheet, settings, parts, is_traffic)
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
    table.notes["column"] = _unfold(table, counts, settings) if counts else [0] * len(table)
    _say_what_was_added(table, counts, settings)
    _heed_other_columns(table, settings)
    return Unfolded(table, counts, np.array(table.notes["column"], int), filtered_by, all_rows)


def unused_options(tables: list[Unfolded], settings: ReadingSettings) -> Iterator[Finding]:
    """Yield an error for each column that --columns, --values or --where names and no table has."""
    if not tables:
        return
    names = first_few(each.table.name for each in tables)
    header = [str(name).lower() for each in tables for name in each.table.header if name]

    def no_such_column(option: str, name: str) -> Finding:
        missing = (part for part in name.split("+") if part.strip().lower() not in header)
        remedy = did_you_mean(next(missing, name), header)
        message = f"{option}: no column '{name}' is in {names}. {remedy}"
        return Finding("unknown_column", message, ids=[name])

    renamed = IN_OTHER_TABLES.union(*(each.table.renamed for each in tables))
    for ours, theirs in sorted((settings.columns or {}).items()):
        if ours not in renamed and theirs.lower() in header:
            message = f"--columns: {names} has '{theirs}', but takes no {ours}. Leave it out."
            yield Finding("unknown_column", message, ids=[theirs])
        elif ours not in renamed:
            yield no_such_column("--columns", theirs)
    is_there = IN_OTHER_TABLES.union(*(each.table.columns for each in tables))
    is_there |= {"heading"} if "movement" in is_there else set()  # that of an approach
    for ours in sorted({key.split(":")[0] for key in settings.values or {}} - is_there):
        message = f"--values: {names} has no column for '{ours}'. Name yours with --columns."
        yield Finding("unknown_column", message, ids=[ours])
    for name in filtered_columns(settings.where):
        if not any(name in each.filtered_by for each in tables):
            yield no_such_column("--where", name)


def _filtered(
    sheet: Sheet, settings: ReadingSettings, findings: Findings
) -> tuple[Sheet, set[str]]:
    """Return the sheet with only the rows of --where, and the columns of --where that it has. A
    condition may be meant for another of the run's tables, so a missing column is no fault here."""

    def place_of(name: str) -> int | None:
        names = name, (settings.columns or {}).get(name, name)
        places = (sheet.place_of(as_given(sheet, each)) for each in names)
        return next((place for place in places if place is not None), None)

    names = {name for name in filtered_columns(settings.where) if place_of(name) is not None}
    return rows_where(sheet, settings, place_of, findings), names


def _with_places(sheet: Sheet, renamed: dict[str, str]) -> tuple[Sheet, set[str]]:
    """Return the sheet with coordinates added, if one column holds them as text such as WKT. Also
    return those of lon, lat, x and y by which --columns named that column."""
    named = {ours: renamed[ours] for ours in ("lon", "lat", "x", "y") if ours in renamed}
    names = [GEOMETRY_X, "lon", "x", *COLUMNS["lon"].other_names, *COLUMNS["x"].other_names]
    has_coordinates = any(sheet.places_like(name) for name in names) and not named
    if has_coordinates or len(set(named.values())) > 1 or GEOMETRY_X in sheet.header:
        return sheet, set()
    with_places = with_places_from_text(sheet, list(named.values()))
    return with_places, set() if with_places is sheet else set(named)


def _value_columns(
    sheet: Sheet, renamed: dict[str, str], is_traffic: bool, periods: list[str]
) -> list[ValueColumn]:
    """Return the observed values that have to be added up or given rows of their own.

    `renamed` is --columns, with keys such as count or count:LABEL, and `periods` are the names of
    the run's periods. A table with one plain column of counts has no such values.
    """
    columns = []
    for ours, theirs in renamed.items():
        target, *labels = ours.split(":")
        if COLUMNS.get(target, PERIOD).holds != "quantity" or (labels and not is_traffic):
            continue
        parts = _places_of_sum(sheet, theirs)
        if is_traffic and ours == "count" and (by_direction := _by_direction(sheet, theirs)):
            columns += by_direction
        elif parts and (labels or len(parts) > 1):
            headings = [label for label in labels if _names_a_column(sheet, label, renamed)]
            states: dict[str, str] = {}
            for label in labels:
                states |= {"heading": label} if label in headings else _stated_by(label, periods)
            is_open = is_traffic and target == "count" and not states.keys() - set(NO_PLACE)
            marks = {_direction_and_stem(sheet.header[place])[0] for place in parts}
            if is_open and marks == set(WAYS):
                states["direction"] = "0"
            elif is_open and (mark := _common_mark(sheet, parts)):
                states |= _stated_by(mark)
            heading_from = sheet.place_of(headings[0]) if headings else None
            columns.append(ValueColumn(parts, target, states, ours, heading_from))

    names = [renamed.get("count", "count"), "count", *COLUMNS["count"].other_names]
    has_counts = any(sheet.place_of(name) is not None for name in names)
    if is_traffic and not has_counts and all(each.target != "count" for each in columns):
        columns += _named_for_directions(sheet)
    return columns


def _places_of_sum(sheet: Sheet, expression: str) -> tuple[int, ...]:
    """Return the places of the columns in NAME or NAME+NAME, or none if the sheet lacks any."""
    places = [sheet.place_of(name) for name in expression.split("+")]
    whole = sheet.place_of(expression)
    if whole is not None and (None in places or "+" in str(sheet.header[whole])):
        return (whole,)
    return () if None in places else tuple(place for place in places if place is not None)


def _names_a_column(sheet: Sheet, label: str, renamed: dict[str, str]) -> bool:
    """Return whether a label names a column of headings, as in count:way1=flow1. In count:car=car,
    the label is a class instead."""
    of_counts = {place for theirs in renamed.values() for place in _places_of_sum(sheet, theirs)}
    place = sheet.place_of(label)
    if place is None or place in of_counts or "class" not in _stated_by(label):
        return False
    numbers = [as_number(tidied(row.cell(place)), POINT) for row in sheet.rows[:100]]
    return all(number is None or number <= 360 for number in numbers)


def _stated_by(label: str, periods: Sequence[str] = ()) -> dict[str, str]:
    """Return what a label such as AM, NB or truck states, as one of our columns and its value."""
    key = header_key(label)
    if set(map(header_key, label.split("+"))) <= set(map(header_key, periods)):
        return {"period": label}
    if key in WAYS:
        return {"direction": WAYS[key]}
    if key in HEADINGS:
        return {"heading": key}
    if key in MOVEMENTS and (key not in PLAIN_WORDS or label.isupper()):
        return {"movement": key}
    return {"class": label}


def _direction_and_stem(name: object) -> tuple[str, str]:
    """Split a column's name such as am_ab into a direction, which may be blank, and the rest."""
    for pattern in MARKED_NAMES:
        if match := pattern.fullmatch(str(name).strip()):
            return match["mark"].lower(), header_key(match["rest"])
    return "", header_key(name)


def _common_mark(sheet: Sheet, parts: tuple[int, ...]) -> str:
    """Return the direction that all these columns have in their names, or else a blank."""
    marks = {_direction_and_stem(sheet.header[place])[0] for place in parts}
    return marks.pop() if len(marks) == 1 else ""


def _by_direction(sheet: Sheet, expression: str) -> list[ValueColumn]:
    """Return a value for each direction that the sheet has of a column or a sum of columns. Both
    `am` and `am_ab` stand for am_ab and am_ba, and points of the compass work in the same way."""
    if parts := _places_of_sum(sheet, expression):
        if not _common_mark(sheet, parts):
            return []
        stems = [_direction_and_stem(sheet.header[place])[1] for place in parts]
    else:
        stems = [header_key(name) for name in expression.split("+")]
    place_of = {_direction_and_stem(name): place for place, name in enumerate(sheet.header)}
    return [
        ValueColumn(
            parts=tuple(place_of[mark, stem] for stem in stems),
            states=_stated_by(mark),
            option="count",
        )
        for mark in MARKS.split("|")
        if all((mark, stem) in place_of for stem in stems)
    ]


def _named_for_directions(sheet: Sheet) -> list[ValueColumn]:
    """Return the counts of a table that has no column called count. They are the columns NBL, NBT
    and so on, or else NB and SB, or else count_ab and count_ba."""
    keys = list(map(header_key, sheet.header))
    for labels in MOVEMENTS, [*WAYS, *(word for word in HEADINGS if len(word) > 1)]:
        places = [place for place, key in enumerate(keys) if key in labels]
        if len(places) > 1 or (places and keys[places[0]] not in PLAIN_WORDS):
            return [ValueColumn((at,), states=_stated_by(keys[at].upper())) for at in places]
    return _by_direction(sheet, "count") or _by_direction(sheet, "volume")


def _values_for(
    sheet: Sheet, settings: ReadingSettings, parts: Iterable[str], is_traffic: bool
) -> dict[str, str]:
    """Return --values as it holds for this sheet. What it says of `count` holds for each of the
    `parts` too, and it no longer holds for the columns that `locate` has written anew."""
    anew = ("link_id:", "direction:") if was_located(sheet) else ()
    values = {
        key: ours for key, ours in (settings.values or {}).items() if not key.startswith(anew)
    }
    if is_traffic:  # where signal controllers write a star for what they do not count
        values = {"count:*": ""} | values
    of_counts = {key[5:]: ours for key, ours in values.items() if key.startswith("count:")}
    return values | {part + key: ours for part in parts for key, ours in of_counts.items()}


def _part_name(sheet: Sheet, place: int) -> str:
    """Return the name by which the table and its messages know one part of a sum."""
    return f"column {sheet.header[place]}"


def _name_of(table: Table, column: ValueColumn) -> str:
    """Return a value's name in the user's words, such as cars+trucks."""
    return "+".join(str(table.header[place]) for place in column.parts)


def _sum_of(table: Table, column: ValueColumn) -> Array:
    """Return by row the sum of a value's parts, which is NaN where any part is blank."""
    names = [_part_name(table.sheet, place) for place in column.parts]
    is_all_blank = np.all([table.is_blank(name) for name in names], axis=0)
    for name in names:
        message = f"{name} is blank, so the sum is not known and is skipped."
        table.warn(table.is_blank(name) & ~is_all_blank, "blank_in_sum", message)
    return np.sum([table.numbers(name) for name in names], axis=0)


def _unfold(table: Table, columns: list[ValueColumn], settings: ReadingSettings) -> list[int]:
    """Give each value of a row a row of its own, with the direction, class or period that its
    column states. Return, for each new row, its index into `columns`."""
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
    site = sites_of_rows(table, settings)
    is_counted = np.array([np.bincount(site, ~np.isnan(column))[site] > 0 for column in values.T]).T
    for row in np.flatnonzero(~is_counted.any(axis=1)).tolist():
        if not table.is_faulty(row):
            table.warn(row, "blank_value", "the count is blank, so the row is skipped.")

    rows, column_of_row = np.nonzero(is_counted)
    table.take(rows)
    table.fill("count", values[rows, column_of_row])
    origins = [columns[number] for number in column_of_row.tolist()]
    names = [_name_of(table, column) for column in columns]
    table.notes["count from"] = [names[number] for number in column_of_row.tolist()]
    stated = {name for column in columns for name in column.states}
    for name in stated - {"direction"} if is_located else stated:
        pairs = zip(origins, table.words(name), strict=True)
        table.fill(name, [column.states.get(name, word) for column, word in pairs])
    if any(column.heading_from is not None for column in columns) and not is_located:
        cells = [
            "" if column.heading_from is None else tidied(row.cell(column.heading_from))
            for row, column in zip(table.rows, origins, strict=True)
        ]
        table.fill("direction", table.translated("direction", table.translated("heading", cells)))
        table.fill("heading", [""] * len(table))
        read_directions(table, may_be_degrees=True)
    elif "heading" in stated and not is_located:
        # Beside NB and SB, `direction` is the link's own. Beside one alone, AB or BA still holds.
        kept = ("1", "-1", "ab", "ba") if len(columns) == 1 else ()
        words = table.words("direction")
        table.fill("direction", [word if word.lower() in kept else "" for word in words])
    return column_of_row.tolist()


def _clear_placeholders(table: Table, columns: list[ValueColumn], values: Array) -> None:
    """Blank the zeros that one-way links have for the direction that they lack, and refuse a count
    there. `values` is rows x columns. Beside am_ab and am_ba, `direction` is the link's own."""
    of_link = np.array([DIRECTIONS.get(word.casefold(), 0) for word in table.words("direction")])
    for number, column in enumerate(columns):
        is_against = of_link * int(column.states.get("direction", 0)) == -1
        name = table.header[column.parts[0]]
        message = f"{name} has a count, but the direction is the other. Correct one."
        table.error(is_against & (values[:, number] > 0), "against_one_way", message)
        values[is_against, number] = np.nan


def _say_what_was_added(
    table: Table, columns: list[ValueColumn], settings: ReadingSettings
) -> None:
    """Warn if --columns names the counts of one direction, and those of the others are read too."""
    named = (settings.columns or {}).get("count", "")
    read = [_name_of(table, column) for column in columns]
    if len(read) > 1 and header_key(named) in map(header_key, read):
        table.findings.warn(
            "partners_read",
            f"{table.name}: '{named}' is named for one direction, so {first_few(read)} are each "
            f"read as their own. For one alone, give it a label, as count:AB=am_ab.",
        )


def _heed_other_columns(table: Table, settings: ReadingSettings) -> None:
    """Act on columns that are none of ours but plainly say which rows are meant, such as `active`
    or `peak`. The columns that --where names are left to it."""
    renamed = settings.columns or {}
    is_chosen = any(ours.startswith("count") for ours in renamed) or "count" in table.places
    for place in table.unread:
        name = table.header[place]
        key = header_key(name)
        if place in table.sheet.chosen or key in map(header_key, renamed.values()):
            continue
        if SWITCHES_ON.fullmatch(key) or SWITCHES_OFF.fullmatch(key):
            _heed_switch(table, place, off=float(not SWITCHES_ON.fullmatch(key)))
        elif key in PERIODS and len(words := list(filter(None, table.coded(place)[1]))) > 1:
            is_summed = settings.repeats in ("sum", "daily-mean")
            if not is_summed or len(table) < 1.5 * len(set(sites_of_rows(table, settings))):
                table.findings.ask(
                    "several_periods",
                    f"{table.name}: the column '{name}' holds {first_few(words, 5)}. Choose the "
                    f"period of the matrix with --where {name}={words[0]}, or all with "
                    f'--where "{name}=*".',
                    ids=[name],
                )
        elif "movement" in table and not is_chosen and LIKE_A_MOVEMENT.fullmatch(key):
            if any((as_number(word, table.decimal) or 0) > 0 for word in table.coded(place)[1]):
                table.findings.ask(
                    "movement_not_read",
                    f"{table.name}: the column '{name}' looks like a turning count, but is none "
                    "that is read. Call it as one movement, such as NBL, NBR2 or NET, or else "
                    "name the columns to read, as with --columns count:NBL=NBL.",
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
    table.skip(off, "switched_off", "its status switches this row off")


def _heed_switch(table: Table, place: int, off: float) -> None:
    """Skip the rows that the yes-or-no column at `place` switches off, or ask if it is unclear.

    `off` is the answer that switches a row off: 1 for yes or 0 for no. A blank means no, except in
    a column such as `active` whose other cells all say no.
    """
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
        table.skip(is_off[codes], "switched_off", f"'{name}' switches this row off")
