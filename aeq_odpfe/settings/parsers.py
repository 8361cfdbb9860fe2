"""From a value as a user gives it, which may be text, to its type.

Each raises ValueError with the end of a sentence that begins with the option's name.
"""

import math
import os
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, cast

from .sources import own_options, with_options

Parser = Callable[[Any], Any]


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
