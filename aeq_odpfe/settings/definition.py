"""How an option is defined, and how a record of options is built from a user's values."""

import reprlib
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

from ..support.errors import Findings, InputError, did_you_mean
from .parsers import Parser, one_of, text
from .sources import own_options

Record = TypeVar("Record")
DATA_FRAME = "(data frame)"  # what is recorded in place of one
IN_MEMORY = "(in memory)"  # and of a matrix that no file holds
OWN_FUNCTION = "(own function)"  # and of a user's delay function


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
