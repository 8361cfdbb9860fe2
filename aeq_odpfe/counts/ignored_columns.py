"""Columns that we do not read, though they plainly say which rows are meant."""

import re
from collections.abc import Iterator

from ..settings.options import Settings
from ..support.errors import first_few
from ..tables.cells import header_key
from ..tables.table import YES_NO, Table

# As header keys. A switch has the value that puts a row to use.
SWITCHES = dict.fromkeys(["activate", "active", "enabled", "use", "include", "valid"], 1.0)
SWITCHES |= dict.fromkeys(["exclude", "excluded", "ignore", "disabled", "skip"], 0.0)
PERIODS = "period", "demandperiod", "timeperiod", "timeofday", "tod", "scenarioindex"
OTHER_BOUNDS = re.compile(r"upperboundflag([2-9]|\d\d+)")


def ignored_columns(table: Table, filtered_by: set[str], settings: Settings) -> Iterator[str]:
    """A warning for each."""
    in_use = set(map(header_key, [*filtered_by, *(settings.columns or {}).values()]))
    for place, name in enumerate(table.header):
        key = header_key(name)
        if key in in_use or not (key in SWITCHES or key in PERIODS or OTHER_BOUNDS.fullmatch(key)):
            continue
        words = [word for word in dict.fromkeys(table.own_words(place)) if word]
        meanings = {word: YES_NO.get(word.casefold()) for word in words}
        if key in SWITCHES and 1 - SWITCHES[key] in meanings.values():
            wanted = [word for word in words if meanings[word] == SWITCHES[key]]
            yield (
                f"{table.name}: the column '{name}' switches some rows off, but all rows are "
                f"used. Give --where {name}={wanted[0] if wanted else int(SWITCHES[key])}."
            )
        elif key in PERIODS and len(words) > 1 and settings.repeats != "sum":
            yield (
                f"{table.name}: the column '{name}' holds {first_few(words, 5)}, but all rows are "
                f"taken for the matrix's period. Choose with --where {name}={words[0]}."
            )
        elif OTHER_BOUNDS.fullmatch(key) and 1 in meanings.values():
            yield (
                f"{table.name}: the column '{name}' is not read. If it goes with your counts, "
                f"give --columns upper_bound_flag={name}."
            )
