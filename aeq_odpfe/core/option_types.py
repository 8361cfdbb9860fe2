"""The means by which `options.py` declares an option, and by which a user's values are checked.

`option` declares one, and `build` turns what a user typed into a record of checked values. Each
option has a `Kind`, whose function converts a value that may be text. That function refuses a value
by raising ValueError with the end of a sentence that begins with the option's flag.
"""

import math
import os
import re
import reprlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import Field, dataclass, field, fields, is_dataclass, replace
from typing import Any, TypeVar, cast, dataclass_transform

from .errors import Findings, InputError, did_you_mean

Record = TypeVar("Record")

# Saved settings hold these in place of inputs that no file has.
DATA_FRAME = "(data frame)"
IN_MEMORY = "(in memory)"  # a matrix
OWN_FUNCTION = "(own function)"  # a delay function

# A table may state options for itself alone, as in {file: a.csv, factor: 2}.
FOR_ANY_TABLE = "where", "columns", "values", "dates", "decimal", "encoding"
FOR_PLACING = "crs", "station_field", "search_radius"
FOR_COUNTS = "factor", "units", "zero_is_missing", "zero_is_count"
FURTHER_OPTIONS = {  # by the option that names the table
    "counts": (*FOR_COUNTS, *FOR_PLACING, "repeats"),
    "turns": (*FOR_COUNTS, "crs", "search_radius", "repeats"),
    "link_totals": (*FOR_COUNTS, *FOR_PLACING),
    "plate_matches": (*FOR_COUNTS, "repeats"),
    "sector_totals": (*FOR_COUNTS, "repeats"),
    "trip_lengths": FOR_COUNTS,
    "trip_ends": ("factor", "units"),
    "travel_times": FOR_PLACING,
    "matrix": ("factor",),
}
FRAME_ATTRIBUTE = "aeq_odpfe_reading"  # under which a data frame carries its own options


@dataclass(frozen=True)
class Kind:
    """A kind of value, such as a path or a share. Calling it checks and converts such a value."""

    convert: Callable[[Any], Any]
    metavar: str  # stands for the value in the help
    accepts: str  # the type of a Python keyword, as `interface/keywords.py` writes it
    default: Any = None  # of the options of this kind that state none
    choices: tuple[str, ...] = ()
    repeatable: bool = False  # the flag may be given more than once
    alone: str | None = None  # the value of a flag that is given without one
    offers: str = ""  # the list of `aeq-odpfe contents` from which QGIS lets the user choose

    def __call__(self, value: Any) -> Any:
        return self.convert(value)


@dataclass(frozen=True)
class Option:
    """One option, from which its flag, its keyword, its field in QGIS and its help follow."""

    name: str
    default: Any
    about: str
    parse: Kind
    metavar: str
    group: str  # its heading in the manual and the help
    apart: str = ""  # another heading in the help, for the usual and the rare options
    in_compare: bool = False  # whether `compare` takes it too


def kind(metavar: str, accepts: str, **details: Any) -> Callable[[Callable[[Any], Any]], Kind]:
    """Return a decorator that makes a `Kind` of a converting function."""
    return lambda convert: Kind(convert, metavar, accepts, **details)


def option(about: str, parse: Kind, **details: Any) -> Any:
    """Declare an option as a field of an `option_group`. `details` are other fields of `Option`."""
    metadata = {"about": about, "parse": parse, "metavar": parse.metavar, **details}
    return field(default=metadata.pop("default", parse.default), metadata=metadata)


@dataclass_transform(frozen_default=True)
def option_group(group: str, in_compare: bool = False) -> Callable[[type[Record]], type[Record]]:
    """Return a decorator that makes a frozen dataclass of options which share one heading.

    `in_compare` holds for each option of the class that does not say otherwise.
    """

    def decorate(record_type: type[Record]) -> type[Record]:
        for each in vars(record_type).values():
            if isinstance(each, Field):
                each.metadata = {"group": group, "in_compare": in_compare} | each.metadata  # type: ignore[assignment]
        return dataclass(frozen=True)(record_type)

    return decorate


def options_of(record_type: type) -> dict[str, Option]:
    """Return the options that a class of settings declares or inherits, by name."""
    return {
        each.name: Option(name=each.name, default=each.default, **each.metadata)
        for each in fields(record_type)
    }


def as_flag(key: str) -> str:
    """Return the flag of an option, such as --max-change for max_change."""
    return "--" + key.replace("_", "-")


def build(record_type: type[Record], values: Mapping[str, Any]) -> Record:
    """Return settings with each of a user's values checked and converted.

    A value of None stands for the default. One InputError lists every key and value that is wrong.
    """
    options = options_of(record_type)
    findings = Findings()
    parsed = {}
    for given, value in values.items():
        key = str(given).replace("-", "_")
        if key not in options:
            message = f"'{given}' is not a setting. {did_you_mean(key, options)}"
            findings.refuse("unknown_option", message, ids=[given])
        elif value is not None:
            try:
                parsed[key] = options[key].parse(value)
            except InputError as error:
                findings.errors += error.within(key)
            except ValueError as error:
                message = f"{as_flag(key)} {error}, not {reprlib.repr(value)}."
                findings.refuse("bad_value", message, ids=[key])
    findings.stop_on_errors()
    return record_type(**parsed)


def as_values(record: Any) -> dict[str, Any]:
    """Return the settings that differ from their defaults, as a settings file would state them."""
    values = {each: storable(getattr(record, each.name)) for each in fields(record)}
    return {each.name: value for each, value in values.items() if value != storable(each.default)}


def storable(value: Any) -> Any:
    """Return the value of one option as lists, mappings and text, which JSON and YAML can hold."""
    if isinstance(value, tuple):
        return [storable(item) for item in value]
    if is_dataclass(value):
        return as_values(value)
    plain = DATA_FRAME if hasattr(value, "columns") else value
    if own := own_options(value):
        return {"file": str(plain), **{key: storable(each) for key, each in own.items()}}
    return plain


class NameWithOptions(str):
    """The name of a table or a matrix, which also carries the options for reading just that one."""

    options: dict[str, Any]


def own_options(source: Any) -> dict[str, Any]:
    """Return the reading options that a table's name or data frame carries."""
    if isinstance(source, NameWithOptions):
        return source.options
    return dict(getattr(source, "attrs", {}).get(FRAME_ATTRIBUTE, {}))


def with_options(source: Any, options: dict[str, Any]) -> Any:
    """Return a copy of a table's name or data frame that carries these reading options."""
    if not options:
        return source
    if isinstance(source, str):
        named = NameWithOptions(source)
        named.options = options
        return named
    frame = source.copy(deep=False)
    frame.attrs = {FRAME_ATTRIBUTE: options}
    return frame


def filtered(matrix: str, where: tuple[str, ...]) -> str:
    """Return a matrix's name with --matrix-where as its `where`, unless it states one itself."""
    options = {"where": where} if where else {}
    return cast(str, with_options(matrix, options | own_options(matrix)))


def name_in_period(name: str, period: str) -> str:
    """Return the name of one period's matrix: NAME_period, unless {period} says where that goes."""
    if "{period}" in name:
        in_period = name.replace("{period}", period)
    else:
        in_period = f"{name[:-4]}_{period}.omx" if name.endswith(".omx") else f"{name}_{period}"
    return cast(str, with_options(in_period, own_options(name)))


def as_list(value: Any) -> list[Any]:
    """Return the items of a list or a tuple, or else a list of just this value."""
    return list(value) if isinstance(value, list | tuple) else [value]


def number(
    low: float,
    high: float = math.inf,
    *,
    above: bool = False,
    whole: bool = False,
    shown: str = "X",
) -> Kind:
    """Return the kind of the numbers from `low`, or from just `above` it, to just below `high`.

    `shown` stands for the number in the help.
    """
    wanted = "a whole number" if whole else "a number"
    wanted += f" above {low:g}" if above else f" of at least {low:g}"
    if high < math.inf:
        wanted += f" and below {high:g}"

    def convert(value: Any) -> float:
        try:
            parsed = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError):
            parsed = math.nan
        if not low <= parsed < high or (above and parsed == low) or (whole and parsed % 1):
            raise ValueError(f"must be {wanted}")
        return int(parsed) if whole else parsed

    return Kind(convert, shown, "int" if whole else "float")


def one_of(*choices: str) -> Kind:
    """Return the kind of a choice between words. Add words at the end, as QGIS stores places."""

    def convert(value: Any) -> str:
        if not isinstance(value, str) or value.lower() not in choices:
            raise ValueError(f"must be one of {', '.join(choices)}")
        return value.lower()

    return Kind(convert, "|".join(choices), f"Literal{list(choices)}", choices=choices)


def list_of(record_type: type, noun: str) -> Kind:
    """Return the kind of a list of classes or periods, each with the options of `record_type`."""

    def convert(value: Any) -> tuple[Any, ...]:
        if not isinstance(value, list | tuple) or not all(isinstance(v, Mapping) for v in value):
            raise ValueError(f"must be a list, with the keys of one {noun} in each entry")
        return tuple(build(record_type, entry) for entry in value)

    return Kind(convert, "", f"Sequence[{noun.capitalize()}Options]")


@kind("NAME", "str")
def text(value: Any) -> str:
    """Return a name as text. A whole number will do, since a name such as 2024 looks like one."""
    if isinstance(value, bool) or not isinstance(value, str | int) or value == "":
        raise ValueError("must be a name")
    return str(value)


link_field = replace(text, metavar="FIELD", offers="link_fields")
numeric_field = replace(link_field, offers="numeric_fields")
scenario_name = replace(text, offers="scenarios")
mode_id = replace(text, metavar="ID", offers="modes")
positive = number(0, above=True)
whole = number(1, whole=True, shown="N")
share = number(0, shown="SHARE")
positive_share = number(0, above=True, shown="SHARE")
percent = number(0, above=True, shown="PERCENT")


@kind("", "bool", default=False)
def flag(value: Any) -> bool:
    """Return a switch, which must be true or false and not a word or a number."""
    if not isinstance(value, bool):
        raise ValueError("must be true or false")
    return value


@kind("FILE", "FilePath")
def path(value: Any) -> str:
    """Return the path of a file or a folder as text."""
    if not isinstance(value, str | os.PathLike) or value == "":
        raise ValueError("must be a path")
    return os.fspath(value)


@kind("NAME,NAME", "Names")
def names(value: Any) -> tuple[str, ...]:
    """Return the names in a list, or in one text with commas between."""
    items = value if isinstance(value, list | tuple) else text(value).split(",")
    return tuple(text(item).strip() for item in items)


@kind("NODE,...|all", "Sequence[int] | int | str", default=())
def node_ids(value: Any) -> tuple[int, ...] | str:
    """Return the word "all", or else the ids of nodes without repeats."""
    is_list = isinstance(value, Iterable) and not isinstance(value, str)
    items = [str(item).strip() for item in (value if is_list else str(value).split(","))]
    if [item.lower() for item in items] == ["all"]:
        return "all"
    if not all(re.fullmatch(r"[0-9]{1,18}", item) for item in items):
        raise ValueError("must be all, or node ids with commas between")
    return tuple(dict.fromkeys(map(int, items)))


@kind("NUMBER|FIELD", "float | str", offers="numeric_fields")
def number_or_field(value: Any) -> float | str:
    """Return a delay function's parameter: one number for all links, or a link field's name."""
    return value if isinstance(value, str) and value.isidentifier() else number(0)(value)


@kind("OURS=YOURS", "Mapping[str, str] | Names", repeatable=True)
def pairs(value: Any) -> dict[str, str]:
    """Return the user's name for each of our columns, from a mapping or from count=AADT,..."""
    if isinstance(value, Mapping):
        items = [list(item) for item in value.items()]
    else:
        items = [item.split("=", 1) for item in _equations(value)]
    if any(len(item) != 2 for item in items):
        raise ValueError("must be pairs such as count=AADT,link_id=ID")
    return _without_repeats([(text(ours).strip(), text(theirs).strip()) for ours, theirs in items])


@kind("COLUMN:YOURS=OURS", "Mapping[str, object] | Names", repeatable=True)
def translations(value: Any) -> dict[str, str]:
    """Return what the user's codes mean, such as {"heading:1": "N"}.

    After the first code of a column the user may leave the column out, as in heading:1=N,5=S.
    """
    if isinstance(value, Mapping):
        items = []
        for key, ours in value.items():
            nested = ours.items() if isinstance(ours, Mapping) else ()
            items += [(f"{key}:{yours}", meant) for yours, meant in nested] or [(str(key), ours)]
    else:
        items = [item.rpartition("=")[::2] for item in _equations(value)]
    meanings = []
    column = None
    for key, ours in items:
        if named := re.fullmatch(r"\s*([a-z_]+):(.*)", key):
            column, key = named.groups()
        if column is None or not (named or key):
            raise ValueError("must be as heading:1=N,heading:5=S")
        meanings.append((f"{column}:{key.strip()}", "" if ours is None else str(ours).strip()))
    return _without_repeats(meanings)


@kind("COLUMN=VALUE", "Mapping[str, object] | Names", default=(), repeatable=True)
def conditions(value: Any) -> tuple[str, ...]:
    """Return filters on rows, each as COLUMN=VALUE. A mapping may give a column several values."""
    if isinstance(value, Mapping):
        wanted = [(key, one) for key in value for one in as_list(value[key])]
        items = [f"{key}={'' if one is None else one}" for key, one in wanted]
    else:
        items = _equations(value)
    if not all(re.match(r"[^=!<>]+=(?!=)", item) for item in items):
        raise ValueError("must be as day=Tue, or as hour=7..9 for a range")
    return tuple(items)


def _equations(value: Any) -> list[str]:
    """Split a=1,b=2, or a list of such texts. A comma with no = after it belongs to the value."""
    texts = map(text, as_list(value))
    return [part.strip() for each in texts for part in re.split(",(?=[^,=]+=)", each)]


def _without_repeats(items: list[tuple[str, str]]) -> dict[str, str]:
    """Return pairs as a mapping, and refuse a key that has two different values."""
    mapping = dict(items)
    for key, value in items:
        if mapping[key] != value:
            raise ValueError(f"must give '{key}' once")
    return mapping


@kind("counts|observed|prior|result:NAME", "str")
def cost_source(value: Any) -> str:
    """Return the source of the link costs that the decoupled method holds fixed."""
    if not isinstance(value, str) or not re.fullmatch("counts|observed|prior|result:.+", value):
        raise ValueError("must be counts, observed, prior or result:NAME")
    return value


@kind("SHARE", "float | Literal['marked', 'none']", alone="marked")
def held_share(value: Any) -> float | str:
    """Return the share of stations to hold out, or "marked" for just those marked, or "none"."""
    if value is True or value == "marked":
        return "marked"
    return "none" if value == "none" else number(0, 1)(value)


@kind("NEW", "str")
def new_name(value: Any) -> str:
    """Return the name of a result, which must be safe for a table and for a file on any system."""
    name = text(value)
    is_reserved = re.fullmatch(r"con|prn|aux|nul|(com|lpt)\d|sqlite(_.*)?", name, re.IGNORECASE)
    if is_reserved or not re.fullmatch(r"\w[\w-]{0,59}", name):
        raise ValueError(
            "must be up to 60 letters, digits, _ or -, and no name the system reserves"
        )
    return name


@kind("FIELD", "str")
def new_field(value: Any) -> str:
    """Return the name of a new link field, which both SQLite and AequilibraE's graphs must take."""
    name = text(value).lower()
    if not re.fullmatch(r"[a-z][a-z0-9_]{0,39}", name) or re.fullmatch(r"id|.*_(ab|ba)", name):
        raise ValueError(
            "must be up to 40 plain letters, digits or _, begin with a letter and lack _ab or _ba "
            "at its end, such as calibrated_time"
        )
    return name


@kind("NAME", "str")
def period_name(value: Any) -> str:
    """Return a period's name. It ends the name of a matrix, so it must not be std or the like."""
    name = text(value)
    is_reserved = re.fullmatch(r"all|(.*_)?(std|links|counts|zones|sites)", name, re.IGNORECASE)
    if is_reserved or not re.fullmatch(r"\w{1,20}", name):
        raise ValueError("must be up to 20 letters, digits or _, such as am or off_peak")
    return name
