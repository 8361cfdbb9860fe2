"""Compass directions as agencies write them. Bearings are degrees, clockwise from north."""

import re
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..tables.values import header_key

POINTS = "north", "northeast", "east", "southeast", "south", "southwest", "west", "northwest"
LETTERS = "n", "ne", "e", "se", "s", "sw", "w", "nw"
# The keys of these tables are in lower case, without spaces or signs.
HEADINGS = {
    word: 45.0 * number
    for number, (name, letters) in enumerate(zip(POINTS, LETTERS, strict=True))
    for word in (letters, letters + "b", name, name + "bound", letters + "bound")
}
BOTH_WAYS = {"both", "bothways", "twoway", "2way", "combined", "c", "total", "bidirectional"}
BOTH_WAYS |= {"ns", "sn", "ew", "we", "nbsb", "sbnb", "ebwb", "wbeb"}
TURNS = {
    **dict.fromkeys(["l", "lt", "left", "leftturn"], -90.0),
    **dict.fromkeys(["t", "th", "thru", "through", "straight", "ahead"], 0.0),
    **dict.fromkeys(["r", "rt", "right", "rightturn"], 90.0),
    **dict.fromkeys(["u", "ut", "uturn"], 180.0),
}


class Movement(NamedTuple):
    heading: float  # of the traffic as it arrives
    turn: float  # to the right


MOVEMENTS = {
    word + turn: Movement(heading=heading, turn=angle)
    for word, heading in HEADINGS.items()
    if word.endswith(("b", "bound"))
    for turn, angle in TURNS.items()
}


def is_both_ways(word: str) -> bool:
    if not word or header_key(word) in BOTH_WAYS:
        return True
    return len(_opposites(word, r"\s+and\s+|\s*(?:<-*>|↔|[&+/-])\s*")) == 2


def heading_of_arrow(word: str) -> str | None:
    """N for S->N."""
    return next(reversed(_opposites(word, r"\s+to\s+|\s*(?:[-=]*>|→)\s*")), None)


def pair_of_points(word: str) -> tuple[str, str] | None:
    """For NS, N-S or north/south, which may or may not be from the one to the other."""
    joined = re.fullmatch(r"([nsew])([nsew])", word, re.IGNORECASE)
    points = _opposites("-".join(joined.groups()) if joined else word, r"\s*[-/_ ]\s*")
    if not points or any(point.lower().endswith(("b", "bound")) for point in points):
        return None
    first, second = (LETTERS[round(HEADINGS[header_key(point)] / 45)].upper() for point in points)
    return first, second


def _opposites(word: str, between: str) -> list[str]:
    """The two compass directions in it, if they are opposite."""
    parts = re.split(between, word, flags=re.IGNORECASE)
    headings = [HEADINGS.get(part.lower(), np.nan) for part in parts]
    return parts if len(parts) == 2 and angle_between(*headings) == 180 else []


def heading_of(word: str) -> float | None:
    """NaN for both ways, and None if it is no heading."""
    if is_both_ways(word):
        return np.nan
    if degrees := re.fullmatch(r"(\d+([.,]\d*)?)\s*(°|deg|degrees)?", word.casefold()):
        value = float(degrees[1].replace(",", "."))
        return value % 360 if value <= 360 else None
    return HEADINGS.get(header_key(word))


def angle_between(first: Array | float, second: Array | float) -> Array:
    """From 0 to 180."""
    return np.abs((np.asarray(first) - second + 180) % 360 - 180)


def bearing_of(steps: Array) -> Array:
    """Of each step east and north."""
    return np.degrees(np.arctan2(steps[..., 0], steps[..., 1])) % 360


def point_name(bearing: float) -> str:
    return POINTS[round(bearing / 45) % 8]
