"""The words and codes that agencies use for directions, and the arithmetic of the compass.

A direction is AB, BA or both ways of a link. A heading is where the traffic goes by the compass.
Headings and bearings are in degrees, clockwise from north. Where a word could mean two things, the
user is asked.
"""

import re
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.errors import first_few, refusal
from ..core.network import AB, BA, BOTH
from .table import Table
from .values import as_word, header_key, with_plain_signs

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

UNSTATED = 9
DIRECTIONS: dict[str, float] = {
    "": UNSTATED,
    **dict.fromkeys(["1", "+1", "ab"], AB),
    **dict.fromkeys(["-1", "ba"], BA),
    **dict.fromkeys(["0", "both"], BOTH),
}
LARGEST_CODE = 10


TURNS = {
    **dict.fromkeys(["l", "lt", "left", "leftturn"], -90.0),
    **dict.fromkeys(["t", "th", "thru", "through", "straight", "ahead"], 0.0),
    **dict.fromkeys(["r", "rt", "right", "rightturn"], 90.0),
    **dict.fromkeys(["u", "ut", "uturn"], 180.0),
    # At a fifth arm. Synchro's L2 and R2 are the sharper of two turns to one side.
    **dict.fromkeys(["l2", "hardleft", "sharpleft"], -135.0),
    **dict.fromkeys(["bearleft", "slightleft"], -45.0),
    **dict.fromkeys(["bearright", "slightright"], 45.0),
    **dict.fromkeys(["r2", "hardright", "sharpright"], 135.0),
}


# For NBL, NEL and the like: the heading of the traffic as it arrives, and its turn to the right.
MOVEMENTS = {
    word + turn: (heading, angle)
    for word, heading in HEADINGS.items()
    if word.endswith(("b", "bound")) or word in LETTERS[1::2]
    for turn, angle in TURNS.items()
}


def read_directions(table: Table, may_be_degrees: bool = False) -> None:
    """Sort a table's words into the columns `direction` and `heading`, since agencies write N, NB
    or S->N under either. With `may_be_degrees`, all that is no direction is taken for a heading."""
    for column in "direction", "heading":
        if column in table:
            _reword(table, column, with_plain_signs)
            _ask_about_pairs(table, column)
            _reword(table, column, _without_arrow)

    rows = zip(*map(table.words, ("link_id", "direction", "heading")), strict=True)
    for row, (link_id, direction, heading) in enumerate(rows):
        if link_id and heading and not direction and _is_both_ways(heading):
            table.put(row, "direction", "0")

    directions = table.words("direction")
    meanings = {}
    for word in set(directions):
        is_other = may_be_degrees and word.casefold() not in DIRECTIONS
        if word and _is_both_ways(word):
            meanings[word] = "0", ""
        elif header_key(word) in HEADINGS or is_other:
            meanings[word] = "", word
    if meanings:
        stated = zip(directions, table.words("heading"), strict=True)
        pairs = [meanings.get(direction, (direction, heading)) for direction, heading in stated]
        table.fill("direction", [direction for direction, _ in pairs])
        table.fill("heading", [heading for _, heading in pairs])


def _reword(table: Table, column: str, reworded: Callable[[str], str]) -> None:
    table.fill(column, map(cache(reworded), table.words(column)))


def _without_arrow(word: str) -> str:
    """Return the heading that an arrow points to, as N for S->N. Other words stay as they are."""
    return next(reversed(_opposites(word, r"\s+to\s+|\s*(?:[-=]*>|→)\s*")), word)


def _ask_about_pairs(table: Table, column: str) -> None:
    """Ask what NS and the like mean, since that is both ways of a road in some countries and from
    north to south in others. A table with only NS and EW is taken to mean both ways."""
    words = table.words(column)
    pairs = {word: pair for word in dict.fromkeys(words) if (pair := _pair_of_points(word))}
    has_both_orders = any(pair[::-1] in pairs.values() for pair in pairs.values())
    if not has_both_orders and all(first[0] in "NE" for first, _ in pairs.values()):
        return
    as_headings = ",".join(f"{column}:{word}={second}" for word, (_, second) in pairs.items())
    as_totals = ",".join(f"{column}:{word}=both" for word in pairs)
    question = (
        f"{table.name}: {first_few(pairs)} under '{table.header[table.places.get(column, 0)]}' may "
        f"mean from the one to the other, or both ways. Say which with --values {as_headings} or "
        f"--values {as_totals}."
    )
    table.findings.ask("heading_pairs", question, ids=pairs)
    table.fill(column, ["NS" if word in pairs else word for word in words])


def _pair_of_points(word: str) -> tuple[str, str] | None:
    """Return the two opposite compass points of NS, N-S or north/south, and None for other
    words."""
    joined = re.fullmatch(r"([nsew])([nsew])", word, re.IGNORECASE)
    points = _opposites("-".join(joined.groups()) if joined else word, r"\s*[-/_ ]\s*")
    if not points or any(point.lower().endswith(("b", "bound")) for point in points):
        return None
    first, second = (LETTERS[round(HEADINGS[header_key(point)] / 45)].upper() for point in points)
    return first, second


def _is_both_ways(word: str) -> bool:
    """Return whether the word means both directions of a road, as a blank does."""
    if not word or header_key(word) in BOTH_WAYS:
        return True
    return len(_opposites(word, r"\s+and\s+|\s*(?:<-*>|↔|[&+/-])\s*")) == 2


def _opposites(word: str, between: str) -> list[str]:
    """Return the two headings on either side of the pattern `between` if they are opposite, and
    else an empty list."""
    parts = re.split(between, word, flags=re.IGNORECASE)
    headings = [HEADINGS.get(part.lower(), np.nan) for part in parts]
    return parts if len(parts) == 2 and angle_between(*headings) == 180 else []


def directions_of(table: Table) -> Array:
    """Return each row's direction: AB, BA, BOTH or UNSTATED, or NaN for an unknown word."""
    return table.choice("direction", DIRECTIONS, "1 or AB, -1 or BA, 0 or both, or N, NB and so on")


def heading_of(word: str) -> float | None:
    """Return the word's heading in degrees, NaN if it means both ways, and None if it is no
    heading."""
    if _is_both_ways(word):
        return np.nan
    if degrees := re.fullmatch(r"(\d+([.,]\d*)?)\s*(°|deg|degrees)?", word.casefold()):
        value = float(degrees[1].replace(",", "."))
        return value % 360 if value <= 360 else None
    return HEADINGS.get(header_key(word))


def refuse_codes(table: Table, rows: list[int]) -> None:
    """Refuse headings that are all small whole numbers, if any of the `rows` needs one. They are an
    agency's codes, and as degrees they would all be north."""
    words = table.words("heading")
    numbers = sorted({word for word in words if re.fullmatch(r"\d+([.,]\d*)?", word)})
    are_small = all(word.isdigit() and int(word) <= LARGEST_CODE for word in numbers)
    is_used = any(words[row] in numbers for row in rows)
    if is_used and are_small and any(map(int, numbers)):
        example = ",".join(f"heading:{code}=..." for code in numbers[:2])
        raise refusal(
            "heading_codes",
            f"{table.name}: the headings {first_few(numbers)} look like codes, and as degrees they "
            f"would all be north. Say what each means with --values {example}, as N, NE or both.",
        )


def join_heading_and_turn(table: Table) -> None:
    """Fill the column `movement` with NBL and the like, where a table has Northbound and Left in
    two columns."""
    turns = table.words("movement") if "movement" in table else _column_called(table, "turn")
    if not any(header_key(word) in TURNS for word in set(turns)):
        return
    is_heading = "heading" in table and not table.is_blank("heading").all()
    arriving = table.words("heading") if is_heading else _column_called(table, "approach")
    arriving = list(map(as_word, table.translated("heading", list(arriving))))
    movements = []
    for row, (heading, turn) in enumerate(zip(arriving, turns, strict=True)):
        key = header_key(heading)
        if header_key(turn) not in TURNS or key not in HEADINGS:
            movements.append(f"{heading} {turn}" if header_key(turn) in TURNS else turn)
            continue
        if not is_heading and not key.endswith(("b", "bound")):
            table.error(
                row,
                "unclear_approach",
                f"the approach '{heading}' may be the side that traffic comes from, or the way "
                f"that it goes. Say which, as with --values heading:{heading}=SB.",
            )
        short = min((word for word in TURNS if TURNS[word] == TURNS[header_key(turn)]), key=len)
        movements.append(f"{LETTERS[round(HEADINGS[key] / 45)]}b{short}")
    table.fill("movement", movements)


def _column_called(table: Table, name: str) -> list[str]:
    """Return the words of a column that has a meaning only in a table of turns, and note it as
    read. They are blank if the table has no such column."""
    if (place := table.sheet.place_of(name)) is None:
        return [""] * len(table)
    table.places[name] = place
    codes, words = table.coded(place)
    return [words[code] for code in codes]


def angle_between(first: Array | float, second: Array | float) -> Array:
    """Return the smaller angle between two bearings, from 0 to 180 degrees."""
    return np.abs((np.asarray(first) - second + 180) % 360 - 180)


def bearing_of(steps: Array) -> Array:
    """Return the bearing of each step. The last axis of `steps` holds the distances east and
    north."""
    return np.degrees(np.arctan2(steps[..., 0], steps[..., 1])) % 360


def as_driven(bearing: Array | float, direction: Array | float) -> Any:
    """Return the heading of the traffic in a `direction` of a link, given the link's `bearing` from
    A to B."""
    return bearing + 180 * (direction == BA)


def point_name(bearing: float) -> str:
    """Return the name of the nearest of the eight compass points, such as "northeast"."""
    return POINTS[round(bearing / 45) % 8]
