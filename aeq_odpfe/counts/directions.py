"""What words and codes for a direction mean. Where they could mean two things, the user says."""

import re

from ..core.arrays import Array
from ..core.errors import first_few, refusal
from ..core.network import AB, BA, BOTH
from ..locating.compass import (
    HEADINGS,
    LETTERS,
    TURNS,
    heading_of_arrow,
    is_both_ways,
    pair_of_points,
)
from ..tables.table import Table
from ..tables.values import as_word, header_key, with_plain_signs

UNSTATED = 9
DIRECTIONS: dict[str, float] = {
    "": UNSTATED,
    **dict.fromkeys(["1", "+1", "ab"], AB),
    **dict.fromkeys(["-1", "ba"], BA),
    **dict.fromkeys(["0", "both"], BOTH),
}
LARGEST_CODE = 10


def directions_of(table: Table) -> Array:
    return table.choice("direction", DIRECTIONS, "1 or AB, -1 or BA, 0 or both, or N, NB and so on")


def read_directions(table: Table, may_be_degrees: bool = False) -> None:
    """Agencies write N, NB or S->N under `direction` as well as under `heading`."""
    for column in "direction", "heading":
        if column in table:
            words = table.words(column)
            plain = {word: with_plain_signs(word) for word in set(words)}
            table.fill(column, [plain[word] for word in words])
            _ask_about_pairs(table, column)
            words = table.words(column)
            arriving = {word: heading_of_arrow(word) or word for word in set(words)}
            table.fill(column, [arriving[word] for word in words])

    rows = zip(*map(table.words, ("link_id", "direction", "heading")), strict=True)
    for row, (link_id, direction, heading) in enumerate(rows):
        if link_id and heading and not direction and is_both_ways(heading):
            table.put(row, "direction", "0")

    directions = table.words("direction")
    meanings = {}
    for word in set(directions):
        is_other = may_be_degrees and word.casefold() not in DIRECTIONS
        if word and is_both_ways(word):
            meanings[word] = "0", ""
        elif header_key(word) in HEADINGS or is_other:
            meanings[word] = "", word
    if meanings:
        stated = zip(directions, table.words("heading"), strict=True)
        pairs = [meanings.get(direction, (direction, heading)) for direction, heading in stated]
        table.fill("direction", [direction for direction, _ in pairs])
        table.fill("heading", [heading for _, heading in pairs])


def _ask_about_pairs(table: Table, column: str) -> None:
    """NS is both ways of a road in some countries, and from north to south in others."""
    words = table.words(column)
    pairs = {word: pair for word in dict.fromkeys(words) if (pair := pair_of_points(word))}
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


def refuse_codes(table: Table, rows: list[int]) -> None:
    """Headings that are all small whole numbers are codes, which as degrees would all be north."""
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
    """From Northbound and Left, in two columns, to the movement NBL."""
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
    """One that is ours only in a table of turns."""
    if (place := table.sheet.place_of(name)) is None:
        return [""] * len(table)
    table.places[name] = place
    codes, words = table.coded(place)
    return [words[code] for code in codes]
