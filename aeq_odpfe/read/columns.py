"""The columns that users' tables can have, and where such a table can come from.

Which columns of a user's table hold the observed values, and what each is a count of.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from ..core.errors import Findings, did_you_mean, refusal
from ..core.network import AB, BA, BOTH
from ..core.options import Settings
from ..project.folder import read_table
from ..project.links import read_link_field
from .directions import HEADINGS, MOVEMENTS
from .filters import with_own_rows
from .formats import read_file
from .layers import GEOMETRY_X, GEOMETRY_Y, from_frame
from .sheet import Column, Sheet, sheet_of_frame
from .table import Table
from .values import POINT, as_number, header_key, tidied

NO_PLACE = "class", "period"
WAYS = {"ab": "1", "ba": "-1"}
# As in am_ab, AB_Flow, FlowAB and NB count.
MARKS = "ab|ba|nb|sb|eb|wb|northbound|southbound|eastbound|westbound"
MARKED_NAMES = [
    re.compile(rf"(?P<rest>.*[\W_\d])(?P<mark>{MARKS})", re.IGNORECASE),
    re.compile(rf"(?P<mark>{MARKS})(?P<rest>[\W_\d].*|)", re.IGNORECASE),
    re.compile(r"(?P<rest>.*[a-z])(?P<mark>AB|BA)"),
    re.compile(r"(?P<mark>AB|BA)(?P<rest>[A-Z][a-z].*)"),
]

COLUMNS = {
    # Where it was observed.
    "link_id": Column("number", ("link",)),
    "opposite_link_id": Column("number", ("opposite_l",)),  # as a shapefile cuts it
    "from_node": Column("number", ("from_node_id", "a_node")),
    "via_node": Column("number", ("via_node_id",)),
    "to_node": Column("number", ("to_node_id", "b_node")),
    "from_link": Column("number", ("from_link_id",)),
    "to_link": Column("number", ("to_link_id",)),
    "node": Column("text", ("node_id", "nodes")),
    "movement": Column("text"),
    "zone": Column("number", ("zone_id",)),
    "origin": Column("number", ("o_zone_id",)),
    "destination": Column("number", ("d_zone_id",)),
    "direction": Column("number", ("dir",)),
    "heading": Column("text", ("bearing", "direction_of_travel", "travel_direction")),
    "lon": Column("text", ("longitude", "long", "lng")),
    "lat": Column("text", ("latitude",)),
    "x": Column("text", ("easting", "x_coord")),
    "y": Column("text", ("northing", "y_coord")),
    GEOMETRY_X: Column("text"),
    GEOMETRY_Y: Column("text"),
    "road": Column("text", ("road_name", "street", "street_name")),
    "road_type": Column("text", ("road_class",)),
    "status": Column("text"),
    "station": Column("text"),
    "sector": Column("text"),
    "from_sector": Column("text"),
    "to_sector": Column("text"),
    "from_length": Column("number"),
    "to_length": Column("number"),
    # What was observed.
    "count": Column("quantity", ("obs_volume", "volume", "trips")),
    "std": Column("quantity"),
    "production": Column("quantity", ("productions",)),
    "attraction": Column("quantity", ("attractions",)),
    "share": Column("number"),
    "class": Column("text"),
    "units": Column("text"),
    "measurement_type": Column("text"),
    # How it is to be used.
    "screenline": Column("text"),
    "name": Column("text"),
    "bound": Column("text"),
    "hold_out": Column("text", ("held_out",)),
    "upper_bound_flag": Column("text", ("upper_bound_flag1",)),
}
# Only a table of travel times has these. In one of counts, `time` is the time of day.
OF_TRAVEL_TIMES = {
    "journey": Column("text", ("journey_id",)),
    "seconds": Column("quantity", ("travel_time_seconds",)),
    "minutes": Column("quantity", ("travel_time_minutes",)),
    "travel_time": Column("quantity", ("journey_time",)),
    "speed_mph": Column("quantity", ("mph",)),
    "speed": Column("quantity", ("speed_kmh", "speed_kph", "kmh", "kph")),
    "time": Column("number"),
}
OF_PLATES = "from_station", "to_station", "from_direction", "to_direction"
GIVEN = "given_"
PERIOD = Column("text", ("time_period", "demand_period"))


@dataclass(frozen=True)
class ValueColumn:
    """One value for each row: the sum of some of the user's columns."""

    parts: tuple[int, ...]  # their places in the header
    target: str = "count"
    states: dict[str, str] = field(default_factory=dict)  # such as the direction or the class
    option: str | None = None  # its key in --columns
    heading_from: int | None = None  # the place of a column with its heading in each row

    @property
    def place_stated(self) -> dict[str, str]:
        """Its direction, heading or movement."""
        return {name: word for name, word in self.states.items() if name not in NO_PLACE}


def value_columns(
    sheet: Sheet, renamed: dict[str, str], is_traffic: bool, periods: list[str]
) -> list[ValueColumn]:
    """Those that need reshaping. There are none in a table with one plain column of counts."""
    columns = []
    for ours, theirs in renamed.items():
        target, *labels = ours.split(":")
        if COLUMNS.get(target, PERIOD).holds != "quantity" or (labels and not is_traffic):
            continue
        parts = _places(sheet, theirs)
        if is_traffic and ours == "count" and (by_direction := _by_direction(sheet, theirs)):
            columns += by_direction
        elif parts and (labels or len(parts) > 1):
            headings = [label for label in labels if _names_a_column(sheet, label, renamed)]
            states = dict(_stated_by(label, periods) for label in labels if label not in headings)
            states |= {"heading": headings[0]} if headings else {}
            is_open = is_traffic and target == "count" and not states.keys() - set(NO_PLACE)
            marks = {_marked(sheet.header[place])[0] for place in parts}
            if is_open and marks == set(WAYS):
                states["direction"] = "0"
            elif is_open and (mark := _common_mark(sheet, parts)):
                states |= dict([_stated_by(mark)])
            heading_from = sheet.place_of(headings[0]) if headings else None
            columns.append(ValueColumn(parts, target, states, ours, heading_from))

    names = [renamed.get("count", "count"), "count", *COLUMNS["count"].other_names]
    has_counts = any(sheet.place_of(name) is not None for name in names)
    if is_traffic and not has_counts and all(each.target != "count" for each in columns):
        columns += _named_for_directions(sheet)
    return columns


def _places(sheet: Sheet, expression: str) -> tuple[int, ...]:
    """Of one column, or of several with + between. Empty unless the sheet has them all."""
    places = [sheet.place_of(name) for name in expression.split("+")]
    whole = sheet.place_of(expression)
    if whole is not None and (None in places or "+" in str(sheet.header[whole])):
        return (whole,)
    return () if None in places else tuple(place for place in places if place is not None)


def _names_a_column(sheet: Sheet, label: str, renamed: dict[str, str]) -> bool:
    """One of headings, as in count:way1=flow1, and not of counts, as in count:car=car."""
    of_counts = {place for theirs in renamed.values() for place in _places(sheet, theirs)}
    place = sheet.place_of(label)
    if place is None or place in of_counts or _stated_by(label)[0] != "class":
        return False
    numbers = [as_number(tidied(row.cell(place)), POINT) for row in sheet.rows[:100]]
    return all(number is None or number <= 360 for number in numbers)


def _stated_by(label: str, periods: Sequence[str] = ()) -> tuple[str, str]:
    """The column that a label stands for, and its value there."""
    key = header_key(label)
    if set(map(header_key, label.split("+"))) <= set(map(header_key, periods)):
        return "period", label
    if key in WAYS:
        return "direction", WAYS[key]
    if key in HEADINGS:
        return "heading", key
    if key in MOVEMENTS:
        return "movement", key
    return "class", label


def _marked(name: object) -> tuple[str, str]:
    """The direction in a column's name, which may be blank, and the rest of the name."""
    for pattern in MARKED_NAMES:
        if match := pattern.fullmatch(str(name).strip()):
            return match["mark"].lower(), header_key(match["rest"])
    return "", header_key(name)


def _common_mark(sheet: Sheet, parts: tuple[int, ...]) -> str:
    marks = {_marked(sheet.header[place])[0] for place in parts}
    return marks.pop() if len(marks) == 1 else ""


def _by_direction(sheet: Sheet, expression: str) -> list[ValueColumn]:
    """For `am` or `am_ab`, the columns am_ab and am_ba; and likewise for sums and the compass."""
    if parts := _places(sheet, expression):
        if not _common_mark(sheet, parts):
            return []
        stems = [_marked(sheet.header[place])[1] for place in parts]
    else:
        stems = [header_key(name) for name in expression.split("+")]
    place_of = {_marked(name): place for place, name in enumerate(sheet.header)}
    return [
        ValueColumn(
            parts=tuple(place_of[mark, stem] for stem in stems),
            states=dict([_stated_by(mark)]),
            option="count",
        )
        for mark in MARKS.split("|")
        if all((mark, stem) in place_of for stem in stems)
    ]


def _named_for_directions(sheet: Sheet) -> list[ValueColumn]:
    """The columns NBL, NBT and so on; or else NB and SB; or else count_ab and count_ba."""
    keys = list(map(header_key, sheet.header))
    for labels in MOVEMENTS, [*WAYS, *(word for word in HEADINGS if len(word) > 1)]:
        if places := [place for place, key in enumerate(keys) if key in labels]:
            return [
                ValueColumn(parts=(place,), states=dict([_stated_by(keys[place])]))
                for place in places
            ]
    return _by_direction(sheet, "count") or _by_direction(sheet, "volume")


def open_table(source: Any, folder: Path | None, settings: Settings, findings: Findings) -> Table:
    """As it stands. Tables of observations are also reshaped: see `reshaping.py`."""
    settings = settings.for_table(source, without=("where",))
    sheet = open_sheet(source, folder, settings)
    sheet = with_own_rows(sheet, settings.where, settings.dates, findings)
    known = known_columns(settings)
    renamed = {ours: theirs for ours, theirs in (settings.columns or {}).items() if ours in known}
    return Table(sheet, known, renamed, settings.decimal, findings, settings.values)


def open_sheet(
    source: Any,
    folder: Path | None,
    settings: Settings,
    more_names: Iterable[str] = (),
    is_header: Callable[[list[Any]], bool] | None = None,
) -> Sheet:
    """`source` is a data frame, FILE, FILE#SHEET, FILE#LAYER, project:TABLE or links:FIELD. Its
    header is sought by the names of columns, unless there is another way to tell it."""
    if isinstance(source, Sheet):
        return source
    renamed = settings.columns or {}
    known = {*known_columns(settings), *OF_TRAVEL_TIMES, *OF_PLATES}
    for ours in renamed:
        if ours not in [*known, "trips"] and not ours.startswith("count:"):
            raise refusal(
                "unknown_column",
                f"--columns: we have no column '{ours}'. {did_you_mean(ours, COLUMNS)}",
            )
    for ours in {key.split(":")[0] for key in settings.values or {}} - set(known):
        raise refusal(
            "unknown_column",
            f"--values takes our name of a column, and we have none called '{ours}'. "
            f"{did_you_mean(ours, COLUMNS)} --columns maps your names to ours.",
        )
    if isinstance(source, pd.DataFrame):
        return from_frame("the data frame", source)
    if source.startswith(("project:", "links:")):
        return sheet_of_frame(str(source), _from_project(source, folder))

    if is_header:
        return read_file(str(source), lambda cells: 2 * is_header(cells), settings.encoding)

    names = [*COLUMNS, *more_names, *MOVEMENTS, *(word for word in HEADINGS if len(word) > 1)]
    names += [name for column in COLUMNS.values() for name in column.other_names]
    names += [name for theirs in renamed.values() for name in (theirs, *theirs.split("+"))]
    keys = set(map(header_key, names))
    # These stand in the rows as well, so alone they do not mark a header.
    weak = set(map(header_key, [*MOVEMENTS, *HEADINGS, "x", "y", "road", "street", "status"]))

    def score(cells: list[Any]) -> int:
        known = keys.intersection(map(header_key, cells))
        return len(known) if known - weak or len(known) > 2 else 0

    return read_file(str(source), score, settings.encoding)


def was_located(sheet: Sheet) -> bool:
    """Whether `aeq-odpfe locate` wrote it."""
    added = "link_id", "direction", "status", "link_lon"
    return all(sheet.place_of(name) is not None for name in added)


def as_given(sheet: Sheet, name: str) -> str:
    """The name that a user's column has now. `locate` renames those whose names it needs."""
    is_renamed = was_located(sheet) and sheet.place_of(GIVEN + name) is not None
    return GIVEN + name if is_renamed else name


def _from_project(source: str, folder: Path | None) -> pd.DataFrame:
    if folder is None:
        raise refusal(
            "project_needed", f"Reading {source} needs a project. Use TrafficAssignment(project)."
        )
    kind, name = source.split(":", 1)
    return read_table(folder, name) if kind == "project" else _link_fields(folder, name)


def _link_fields(folder: Path, name: str) -> pd.DataFrame:
    """NAME_ab and NAME_ba are counts by direction. NAME alone counts all that a link has."""
    source = f"links:{name}"
    of_link = read_link_field(folder, "direction", source)[BOTH]
    named_way = {"_ab": AB, "_ba": BA}.get(name.lower()[-3:], BOTH)
    parts = []
    for way, counts in read_link_field(folder, name, source, pair_first=True).items():
        direction = way or named_way
        # A zero for the direction that a one-way link lacks is just a placeholder.
        counts = counts[~((of_link.reindex(counts.index) * direction < 0) & (counts == 0))].dropna()
        ways = direction or of_link[counts.index].array
        parts.append(
            pd.DataFrame({"link_id": counts.index, "direction": ways, "count": counts.array})
        )
    return pd.concat(parts)


def known_columns(settings: Settings) -> dict[str, Column]:
    """Without `periods:`, a column of periods is the user's own, to filter or to sum by."""
    return COLUMNS | ({"period": PERIOD} if settings.periods else {})
