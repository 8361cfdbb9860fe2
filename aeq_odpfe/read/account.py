"""The account of a table: what became of each of its rows, and how each observation came about."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.network import BOTH, Model, Network
from ..core.options import ReadingSettings
from ..project.links import read_roads
from .directions import point_name
from .entries import Entry, file_rows_of
from .locating import UNPLACED
from .matching import Part, Stretch
from .reshaping import Unfolded
from .road_map import RoadMap
from .stretches import in_words

USED, MERGED, FILTERED, SKIPPED = "used", "merged", "filtered", "skipped"
FATES = USED, MERGED, FILTERED, SKIPPED, UNPLACED
READING_COLUMNS = (
    "file rows fate reason as_written steps kind site where link_id direction class period count"
)


class Account:
    """What became of each row of one table of observations. It keeps none of the table's cells.

    Attributes:
        columns: The user's headers, each with our name for it, or blank if it is not read.
        entries: The observations that the table gives.
    """

    def __init__(self, unfolded: Unfolded, entries: list[Entry], settings: ReadingSettings) -> None:
        table = unfolded.table
        self.file = table.name
        self.header_row = table.sheet.header_row
        self.entries = entries
        # A column that was added up or given a row of its own goes by its header among ours.
        read_as = {place: "count" if " " in ours else ours for ours, place in table.places.items()}
        self.columns = {
            str(name): read_as.get(place, "") for place, name in enumerate(table.header) if name
        }
        self._reasons = table.remarks | table.reasons
        self._rows_read = np.array([row.number for row in table.sheet.rows], int)
        self._unread: list[tuple[str, str, Array]] = []
        if len(filtered := np.setdiff1d(unfolded.all_rows, self._rows_read)):
            where = [each for each in settings.where if each.split("=")[0] in unfolded.filtered_by]
            self._unread.append((FILTERED, f"not {' and '.join(where)}", filtered))
        if hidden := [row.number for row in table.sheet.hidden_rows]:
            self._unread.append((SKIPPED, "this row is hidden in the workbook", np.array(hidden)))

    def set_aside(self, reasons: dict[Entry, str]) -> None:
        """Take out the entries that are keys of `reasons`, and note each one's reason for its rows.
        This is done while reading, before `left_out` or `rows` is asked for."""
        for entry in self.entries:
            if entry in reasons:
                self._reasons |= dict.fromkeys(entry.file_rows, reasons[entry])
        self.entries = [entry for entry in self.entries if entry not in reasons]

    @cached_property
    def left_out(self) -> list[tuple[str, str, Array]]:
        """Return the rows that gave no observation, in groups of a fate, its reason and the rows'
        numbers."""
        by_reason = defaultdict(list)
        for row in np.setdiff1d(self._rows_read, file_rows_of(self.entries)).tolist():
            reason = self._reasons.get(row) or "it is no row of counts"
            by_reason[reason.partition(", so ")[0]].append(row)
        return self._unread + [
            (UNPLACED, "", np.array(rows)) if why == UNPLACED else (SKIPPED, why, np.array(rows))
            for why, rows in by_reason.items()
        ]

    @cached_property
    def rows(self) -> dict[str, int]:
        """Return how many of the file's rows had each fate. A row with several values is used if
        any of them is."""
        alone = {entry.file_rows[0] for entry in self.entries if len(entry.file_rows) == 1}
        merged = set(file_rows_of(self.entries)) - alone
        numbers = dict.fromkeys(FATES, 0) | {USED: len(alone), MERGED: len(merged)}
        for fate, _, rows in self.left_out:
            numbers[fate] += len(rows)
        return numbers


def reading_table(accounts: list[Account], model: Model) -> pd.DataFrame:
    """Return the table that shows users how their files were read. It has a row for each
    observation, and one for each reason why rows were left out."""
    lines: list[dict[str, Any]] = []
    for account in accounts:
        for entry, where in zip(account.entries, whereabouts(account.entries, model), strict=True):
            line = {
                "file": account.file,
                "rows": as_ranges(entry.file_rows),
                "fate": MERGED if len(entry.file_rows) > 1 else USED,
                "as_written": entry.as_written,
                "steps": entry.steps,
                "kind": entry.kind,
                "site": entry.site,
                "where": where,
                "link_id": entry.link_id,
                "direction": entry.direction,
                "class": entry.classes,
                "period": entry.periods,
                "count": entry.count,
            }
            lines.append(line)
        for fate, reason, rows in account.left_out:
            lines.append(
                {"file": account.file, "rows": as_ranges(rows), "fate": fate, "reason": reason}
            )
    table = pd.DataFrame(lines, columns=READING_COLUMNS.split())
    return table.astype({"link_id": "Int64", "direction": "Int64"})


def whereabouts(entries: list[Entry], model: Model) -> list[str]:
    """Return where each count of one link lies, as "northbound on Church Lane", and the links of
    each time over a stretch. The text is blank for other entries, and without a project."""
    stretches = [_stretch_in_words(entry, model.network.of_links) for entry in entries]
    link_ids = [entry.link_id for entry in entries]
    if not model.source.folder or np.isnan(link_ids).all():
        return stretches
    links = read_roads(model.source.folder)
    links = links[links["link_id"].isin(link_ids) & links["wkb"].notna()]
    if links.empty:
        return stretches
    roads = RoadMap(links)

    def on_road(entry: Entry) -> str:
        if (link := roads.place_of.get(entry.link_id)) is None:
            return ""
        heading = point_name(roads.heading(link, int(entry.direction)))
        words = [] if entry.direction == BOTH else [f"{heading}bound"]
        return " ".join(words + [f"on {roads.name[link]}"] * bool(roads.name[link]))

    return [text or on_road(entry) for text, entry in zip(stretches, entries, strict=True)]


def _stretch_in_words(entry: Entry, links: Network) -> str:
    """Return the links of a time that is not of one whole link, and else a blank."""
    if not entry.shares or not np.isnan(entry.link_id):
        return ""
    arcs = zip(entry.terms, entry.shares, strict=True)
    parts = (Part(links.link_id[arc], links.direction[arc], end=share) for arc, share in arcs)
    return f"over {in_words(Stretch(tuple(parts)))}"


def as_ranges(rows: Sequence[int] | Array, most: int | None = None) -> str:
    """Return row numbers as a text such as "2 to 5, 9", cut short after `most` ranges."""
    if not len(numbers := np.unique(rows)):
        return "none"
    breaks = np.flatnonzero(np.diff(numbers) > 1)
    runs = zip(numbers[np.r_[0, breaks + 1]][:most], numbers[np.r_[breaks, -1]], strict=False)
    text = ", ".join(f"{first} to {last}" if last > first else str(first) for first, last in runs)
    return text + " and others" * (most is not None and len(breaks) >= most)
