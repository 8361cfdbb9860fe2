"""The account of a table: what became of each of its rows, and how each observation came about."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.network import BA, BOTH, Model
from ..core.options import Settings
from ..project.links import read_roads
from .directions import point_name
from .entries import Entry
from .reshaping import Unfolded
from .road_map import UNPLACED, RoadMap

FATES = USED, MERGED, FILTERED, SKIPPED, NOT_PLACED = (
    "used",
    "merged",
    "filtered",
    "skipped",
    "unplaced",
)
OF_READING = (
    "file rows fate reason as_written steps kind site where link_id direction class period count"
)


@dataclass(frozen=True)
class Account:
    file: str
    header_row: int | None
    columns: dict[str, str]  # the user's, with our name for each that is read
    rows: dict[str, int]  # how many had each fate
    left_out: list[tuple[str, str, Array]]  # a fate, its reason, and the rows
    entries: list[Entry]


def account_of(unfolded: Unfolded, entries: list[Entry], settings: Settings) -> Account:
    """A row with several values is used if any of them is."""
    table = unfolded.table
    sources = [entry.measured.trace.rows for entry in entries]
    alone = np.unique([rows[0] for rows in sources if len(rows) == 1])
    merged = np.setdiff1d([row for rows in sources if len(rows) > 1 for row in rows], alone)
    kept = np.array([row.number for row in table.sheet.rows], int)

    by_reason = defaultdict(list)
    for row in np.setdiff1d(kept, np.r_[alone, merged]).tolist():
        reason = table.reasons.get(row) or table.remarks.get(row) or "it is no row of counts"
        by_reason[reason.partition(", so ")[0]].append(row)
    left_out = []
    if len(filtered := np.setdiff1d(unfolded.all_rows, kept)):
        conditions = [each for each in settings.where if each.split("=")[0] in unfolded.filtered_by]
        left_out.append((FILTERED, f"not {' and '.join(conditions)}", filtered))
    if hidden := [row.number for row in table.sheet.hidden_rows]:
        left_out.append((SKIPPED, "this row is hidden in the workbook", np.array(hidden)))
    for reason, rows in by_reason.items():
        fate = NOT_PLACED if reason == UNPLACED else SKIPPED
        left_out.append((fate, "" if fate == NOT_PLACED else reason, np.array(rows)))

    numbers = dict.fromkeys(FATES, 0) | {USED: len(alone), MERGED: len(merged)}
    for fate, _, of_fate in left_out:
        numbers[fate] += len(of_fate)
    # A column that was added up or given a row of its own goes by its header among ours.
    read_as = {place: "count" if " " in ours else ours for ours, place in table.places.items()}
    columns = {str(name): read_as.get(at, "") for at, name in enumerate(table.header) if name}
    return Account(table.name, table.sheet.header_row, columns, numbers, left_out, entries)


def reading_table(accounts: list[Account], model: Model) -> pd.DataFrame:
    """A row for each observation, and one for each reason why rows were left out."""
    lines: list[dict[str, Any]] = []
    for account in accounts:
        for entry, where in zip(account.entries, whereabouts(account.entries, model), strict=True):
            measured = entry.measured
            line = {
                "file": account.file,
                "rows": as_ranges(measured.trace.rows),
                "fate": MERGED if len(measured.trace.rows) > 1 else USED,
                "as_written": measured.trace.as_written,
                "steps": measured.trace.steps,
                "kind": entry.kind,
                "site": entry.site,
                "where": where,
                "link_id": entry.link_id,
                "direction": entry.direction,
                "class": measured.classes,
                "period": measured.periods,
                "count": measured.count,
            }
            lines.append(line)
        for fate, reason, rows in account.left_out:
            lines.append(
                {"file": account.file, "rows": as_ranges(rows), "fate": fate, "reason": reason}
            )
    table = pd.DataFrame(lines, columns=OF_READING.split())
    return table.astype({"link_id": "Int64", "direction": "Int64"})


def whereabouts(entries: list[Entry], model: Model) -> list[str]:
    """For a count of one link, as "northbound on Church Lane". It is blank for the others."""
    link_ids = [entry.link_id for entry in entries]
    if not model.source.folder or np.isnan(link_ids).all():
        return [""] * len(entries)
    links = read_roads(model.source.folder)
    links = links[links["link_id"].isin(link_ids) & links["wkb"].notna()]
    if links.empty:
        return [""] * len(entries)
    roads = RoadMap(links)
    bearings = roads.overall_bearing(np.arange(len(roads.link_id)))

    def of(entry: Entry) -> str:
        if (link := roads.place_of.get(entry.link_id)) is None:
            return ""
        heading = point_name(bearings[link] + 180 * (entry.direction == BA))
        words = [] if entry.direction == BOTH else [f"{heading}bound"]
        return " ".join(words + [f"on {roads.name[link]}"] * bool(roads.name[link]))

    return list(map(of, entries))


def as_ranges(rows: Sequence[int] | Array, most: int | None = None) -> str:
    """As "2 to 5, 9", with no more than so many parts."""
    if not len(numbers := np.unique(rows)):
        return "none"
    breaks = np.flatnonzero(np.diff(numbers) > 1)
    runs = zip(numbers[np.r_[0, breaks + 1]][:most], numbers[np.r_[breaks, -1]], strict=False)
    text = ", ".join(f"{first} to {last}" if last > first else str(first) for first, last in runs)
    return text + " and others" * (most is not None and len(breaks) >= most)
