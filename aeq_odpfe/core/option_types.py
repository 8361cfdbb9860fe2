"""How an option is defined, and how a record of options is built from a user's values.

A table's own reading options. They travel with its name, or with its data frame.

From a value as a user gives it, which may be text, to its type.

Each raises ValueError with the end of a sentence that begins with the option's name.
"""

import math
import os
import re
import reprlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar, cast

from .errors import Findings, InputError, did_you_mean

KEY = "aeq_odpfe_reading"  # among a data frame's attributes
OF_ANY = "where", "columns", "values", "dates", "decimal", "encoding"
OF_PLACES = "crs", "station_field", "search_radius"
OF_VALUES = "factor", "units"
OF_COUNTS = *OF_VALUES, "zero_is_missing", "zero_is_count"
# By the option that names a table: what else it may state for itself.
FURTHER_OPTIONS = {
    "counts": (*OF_COUNTS, *OF_PLACES, "repeats"),
    "turns": (*OF_COUNTS, "crs", "search_radius", "repeats"),
    "link_totals": (*OF_COUNTS, *OF_PLACES),
    "plate_matches": (*OF_COUNTS, "repeats"),
    "sector_totals": (*OF_COUNTS, "repeats"),
    "trip_lengths": OF_COUNTS,
    "trip_ends": OF_VALUES,
    "travel_times": OF_PLACES,
    "matrix": ("factor",),
}


Parser = Callable[[Any], Any]

Record = TypeVar("Record")
DATA_FRAME = "(data frame)"  # what is recorded in place of one
IN_MEMORY = "(in memory)"  # and of a matrix that no file holds
OWN_FUNCTION = "(own function)"  # and of a user's delay function


class Named(str):
    """To all that does not read it, it is just the name."""

    own: dict[str, Any]


def own_options(source: Any) -> dict[str, Any]:
    if isinstance(source, str):
        return source.own if isinstance(source, Named) else {}
    return dict(getattr(source, "attrs", {}).get(KEY, {}))


def with_options(source: Any, own: dict[str, Any]) -> Any:
    """`source` is a name or a data frame, and is left as it is."""
    if not own:
        return source
    if isinstance(source, str):
        named = Named(source)
        named.own = own
        return named
    frame = source.copy(deep=False)
    frame.attrs = {KEY: own}
    return frame


def filtered(matrix: str, where: tuple[str, ...]) -> str:
    """--matrix-where is the short form of a `where` of the matrix's own."""
    own = {"where": where} if where else {}
    return cast(str, with_options(matrix, own | own_options(matrix)))


def text(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int) or value == "":
        raise ValueError("must be a name")
    return str(value)


def flag(value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError("must be true or false")
    return value


def path(value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or value == "":
        raise ValueError("must be a path")
    return os.fspath(value)


def names(value: Any) -> tuple[str, ...]:
    items = value if isinstance(value, list | tuple) else text(value).split(",")
    return tuple(text(item).strip() for item in items)


def node_ids(value: Any) -> tuple[int, ...] | str:
    is_list = isinstance(value, Iterable) and not isinstance(value, str)
    items = [str(item).strip() for item in (value if is_list else str(value).split(","))]
    if [item.lower() for item in items] == ["all"]:
        return "all"
    if not all(re.fullmatch(r"[0-9]{1,18}", item) for item in items):
        raise ValueError("must be all, or node ids with commas between")
    return tuple(dict.fromkeys(map(int, items)))


def pairs(value: Any) -> dict[str, str]:
    if isinstance(value, Mapping):
        items = [list(item) for item in value.items()]
    else:
        items = [item.split("=", 1) for item in _assignments(value)]
    if any(len(item) != 2 for item in items):
        raise ValueError("must be pairs such as count=AADT,link_id=ID")
    return _without_repeats([(text(ours).strip(), text(theirs).strip()) for ours, theirs in items])


def _without_repeats(items: list[tuple[str, str]]) -> dict[str, str]:
    mapping = dict(items)
    for key, value in items:
        if mapping[key] != value:
            raise ValueError(f"must give '{key}' once")
    return mapping


def translations(value: Any) -> dict[str, str]:
    """With COLUMN:YOURS as keys. After the first of a column, YOURS alone will do."""
    if isinstance(value, Mapping):
        items = []
        for key, ours in value.items():
            nested = ours.items() if isinstance(ours, Mapping) else ()
            items += [(f"{key}:{yours}", meant) for yours, meant in nested] or [(str(key), ours)]
    else:
        items = [item.rpartition("=")[::2] for item in _assignments(value)]
    meanings = []
    column = None
    for key, ours in items:
        if named := re.fullmatch(r"\s*([a-z_]+):(.*)", key):
            column, key = named.groups()
        if column is None or not (named or key):
            raise ValueError("must be as heading:1=N,heading:5=S")
        meanings.append((f"{column}:{key.strip()}", "" if ours is None else str(ours).strip()))
    return _without_repeats(meanings)


def conditions(value: Any) -> tuple[str, ...]:
    """Each as COLUMN=VALUE. A mapping may give a list of values for a column."""
    if isinstance(value, Mapping):
        lists = {key: of if isinstance(of, list | tuple) else [of] for key, of in value.items()}
        items = [f"{key}={'' if one is None else one}" for key in lists for one in lists[key]]
    else:
        items = _assignments(value)
    if not all(re.match(r"[^=!<>]+=(?!=)", item) for item in items):
        raise ValueError("must be as day=Tue, or as hour=7..9 for a range")
    return tuple(items)


def _assignments(value: Any) -> list[str]:
    """From a=1,b=2 or a list of such. A comma with no = after it belongs to the value."""
    items = value if isinstance(value, list | tuple) else [value]
    return [part.strip() for item in items for part in re.split(",(?=[^,=]+=)", text(item))]


def number(
    low: float, high: float = math.inf, *, above: bool = False, whole: bool = False
) -> Parser:
    """From `low`, or from just `above` it, up to but not including `high`."""
    wanted = "a whole number" if whole else "a number"
    wanted += f" above {low:g}" if above else f" of at least {low:g}"
    if high < math.inf:
        wanted += f" and below {high:g}"

    def parse(value: Any) -> float:
        try:
            parsed = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError):
            parsed = math.nan
        if not low <= parsed < high or (above and parsed == low) or (whole and parsed % 1):
            raise ValueError(f"must be {wanted}")
        return int(parsed) if whole else parsed

    return parse


positive = number(0, above=True)
whole = number(1, whole=True)


def number_or_field(value: Any) -> float | str:
    if isinstance(value, str) and value.isidentifier():
        return value
    return number(0)(value)


def one_of(choices: tuple[str, ...]) -> Parser:
    def parse(value: Any) -> str:
        if not isinstance(value, str) or value.lower() not in choices:
            raise ValueError(f"must be one of {', '.join(choices)}")
        return value.lower()

    return parse


def cost_source(value: Any) -> str:
    if not isinstance(value, str) or not re.fullmatch("counts|observed|prior|result:.+", value):
        raise ValueError("must be counts, observed, prior or result:NAME")
    return value


def held_share(value: Any) -> float | str:
    if value is True or value == "marked":
        return "marked"
    if value == "none":
        return "none"
    return number(0, 1)(value)


def new_name(value: Any) -> str:
    """Safe as a file name on every system, and as a table name."""
    name = text(value)
    is_reserved = re.fullmatch(r"con|prn|aux|nul|(com|lpt)\d|sqlite(_.*)?", name, re.IGNORECASE)
    if is_reserved or not re.fullmatch(r"\w[\w-]{0,59}", name):
        raise ValueError(
            "must be up to 60 letters, digits, _ or -, and no name the system reserves"
        )
    return name


def new_field(value: Any) -> str:
    """A link field that both SQLite and AequilibraE's graphs take."""
    name = text(value).lower()
    if not re.fullmatch(r"[a-z][a-z0-9_]{0,39}", name) or re.fullmatch(r"id|.*_(ab|ba)", name):
        raise ValueError(
            "must be up to 40 plain letters, digits or _, begin with a letter and lack _ab or _ba "
            "at its end, such as calibrated_time"
        )
    return name


def period_name(value: Any) -> str:
    """It ends the names of the period's matrix and tables, and must not pass for one of those."""
    name = text(value)
    is_reserved = re.fullmatch(r"all|(.*_)?(std|links|counts|zones|sites)", name, re.IGNORECASE)
    if is_reserved or not re.fullmatch(r"\w{1,20}", name):
        raise ValueError("must be up to 20 letters, digits or _, such as am or off_peak")
    return name


def name_in_period(name: str, period: str) -> str:
    """That of a matrix which each period has: NAME_period, unless {period} says where it goes."""
    if "{period}" in name:
        of_period = name.replace("{period}", period)
    else:
        of_period = f"{name[:-4]}_{period}.omx" if name.endswith(".omx") else f"{name}_{period}"
    return cast(str, with_options(of_period, own_options(name)))


@dataclass(frozen=True)
class Option:
    """What the flags, the manual and the QGIS form show of a field of `Settings`."""

    name: str
    default: Any
    group: str
    about: str
    parse: Parser
    metavar: str
    choices: tuple[str, ...]
    alone: str | None  # its value if its flag is given without one


def option(
    group: str,
    about: str,
    parse: Parser = text,
    *,
    default: Any = None,
    metavar: str = "",
    choices: tuple[str, ...] = (),
    alone: str | None = None,
) -> Any:
    """A field of a dataclass of options."""
    metadata = {
        "group": group,
        "about": about,
        "parse": one_of(choices) if choices else parse,
        "metavar": metavar or "|".join(choices),
        "choices": choices,
        "alone": alone,
    }
    return field(default=default, metadata=metadata)


def options_of(record_type: type) -> dict[str, Option]:
    return {
        each.name: Option(name=each.name, default=each.default, **each.metadata)
        for each in fields(record_type)
    }


def as_flag(key: str) -> str:
    return "--" + key.replace("_", "-")


def build(record_type: type[Record], values: Mapping[str, Any]) -> Record:
    """Check and convert each value. `None` stands for the default."""
    options = options_of(record_type)
    findings = Findings()
    parsed = {}
    for given, value in values.items():
        key = str(given).replace("-", "_")
        if key not in options:
            findings.refuse(
                "unknown_option",
                f"'{given}' is not a setting. {did_you_mean(key, options)}",
                ids=[given],
            )
        elif value is not None:
            try:
                parsed[key] = options[key].parse(value)
            except InputError as error:
                findings.errors += error.within(key)
            except ValueError as error:
                findings.refuse(
                    "bad_value", f"{as_flag(key)} {error}, not {reprlib.repr(value)}.", ids=[key]
                )
    findings.stop_on_errors()
    return record_type(**parsed)


def list_of(record_type: type, noun: str) -> Parser:
    def parse(value: Any) -> tuple[Any, ...]:
        if not isinstance(value, list | tuple) or not all(isinstance(v, Mapping) for v in value):
            raise ValueError(f"must be a list, with the keys of one {noun} in each entry")
        return tuple(build(record_type, entry) for entry in value)

    return parse


def as_values(record: Any) -> dict[str, Any]:
    """What differs from the defaults, in the form of a settings file."""
    values = {}
    for name, definition in options_of(type(record)).items():
        value = storable(getattr(record, name))
        if value != storable(definition.default):
            values[name] = value
    return values


def storable(value: Any) -> Any:
    if isinstance(value, tuple):
        return [storable(item) for item in value]
    if hasattr(value, "__dataclass_fields__"):
        return as_values(value)
    plain = DATA_FRAME if hasattr(value, "columns") else value
    if own := own_options(value):
        return {"file": str(plain), **{key: storable(each) for key, each in own.items()}}
    return plain
