"""The columns that all kinds of observation share."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..errors import nearest
from ..model import Array, Model
from ..settings import Settings
from .table import YES_NO, Table

SIDES = {"": 0.0, "upper": 1.0, "max": 1.0, "lower": -1.0, "min": -1.0}


@dataclass
class Entry:
    """One observation, on its way from a table's row to a row of the problem."""

    row: int  # its place in the table
    about: dict[str, Any]  # its line of Observations.table
    weights: Array  # by class: 1, the PCE, or 0 if the class is not counted
    with_preload: bool
    # It sums the things of one space (arcs, turns, origins and so on), with these factors.
    space: str = ""
    terms: dict[Any, float] = field(default_factory=dict)

    def at(self, kind: str, site: str, space: str, things: Any, **about: Any) -> "Entry":
        terms = things if isinstance(things, dict) else dict.fromkeys(things, 1.0)
        about = {**self.about, "kind": kind, "site": site, **about}
        about["station"] = self.about["station"] or about.pop("place", f"{kind} {site}")
        about.pop("place", None)
        return Entry(self.row, about, self.weights, self.with_preload, space, terms)


def entries(table: Table, model: Model, s: Settings, value: str = "count") -> list[Entry]:
    """One for each row. Its count is NaN where that is blank or faulty."""
    counts, std = table.numbers(value), table.numbers("std")
    for i in np.flatnonzero(std == 0).tolist():
        table.error(i, "std is zero. Give a small standard error instead, or leave it blank.")
    side = table.choice("bound", SIDES, "upper, lower or nothing")
    side = np.where(table.choice("upper_bound_flag", YES_NO, "true or false") == 1, 1, side)
    units = {"": float(s.units == "pce"), "vehicles": 0.0, "veh": 0.0, "pce": 1.0, "pcu": 1.0}
    in_pce = table.choice("units", units, "vehicles or pce") == 1
    held = table.choice("hold_out", YES_NO, "yes or no") == 1
    stations, screenlines = table.words("station"), table.words("screenline")
    found = []
    for i, (label, chosen) in enumerate(_classes(table, model)):
        about = {
            "source": f"{table.name}, row {table.rows[i]}",
            "count": counts[i],
            "std": std[i],
            "side": np.nan_to_num(side[i]),
            "station": stations[i],
            "screenline": screenlines[i],
            "class": label,
            "units": "pce" if in_pce[i] else "vehicles",
            "held_out": held[i],
            "link_id": np.nan,
            "direction": np.nan,
        }
        weights = chosen * (model.pce if in_pce[i] else 1.0)
        found.append(Entry(i, about, weights, bool(in_pce[i]) and label == "all"))
    return found


def filled(table: Table, found: list[Entry], value: str = "count") -> list[Entry]:
    """Without the rows that have no value."""
    blank = table.is_blank(value)
    for entry in found:
        if blank[entry.row]:
            table.warn(entry.row, f"the {value} is blank, so the row is skipped.")
    return [entry for entry in found if not blank[entry.row]]


def _classes(table: Table, model: Model) -> Iterator[tuple[str, Array]]:
    names = [{c.name.casefold(), c.core.casefold()} for c in model.classes]
    known, words = sorted(set().union(*names)), table.words("class")
    distinct = {word.casefold() for word in words}
    taken = {"", "all", *known, *map(str.casefold, model.source.other_cores)}
    if len(names) == len(distinct) == 1 and not distinct & taken:
        table.found.warnings.append(
            f"{table.name}: class '{min(distinct)}' is taken to be the only one, "
            f"'{model.classes[0].name}'."
        )
        names[0] |= distinct
        known += distinct
    for i, word in enumerate(words):
        word = word.casefold()
        if word in ("", "all") and word not in known:
            yield "all", np.ones(len(names))
            continue
        parts = {word} if word in known else {*filter(None, re.split(r"\s*[+,;|]\s*", word))}
        for part in sorted(parts - {*known}):
            table.error(i, f"there is no class '{part}'. {nearest(part, known)}")
        chosen = np.array([bool(parts & own) for own in names], float)
        yield "+".join(sorted(parts)), chosen if chosen.any() else np.ones(len(names))
