"""Which columns of a user's table hold the observed values, and what each is a count of."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from ..locating.compass import HEADINGS, MOVEMENTS
from ..tables.sheet import Sheet
from ..tables.values import POINT, as_number, header_key, tidied
from .columns import COLUMNS, PERIOD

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
