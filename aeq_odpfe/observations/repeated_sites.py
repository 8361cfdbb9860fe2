"""Several observations of the very same traffic, in one table or in several.

The estimator takes each observation's error to be its own, so a site may enter only once.
"""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from ..core.errors import Findings, first_few
from ..core.observations import on_screenlines
from ..core.option_types import FURTHER_OPTIONS
from ..core.options import Settings
from ..counts.reshaping import Unfolded
from .entries import Entry


@dataclass
class ReadTable:
    key: str  # the option that named it
    unfolded: Unfolded
    settings: Settings  # by which it was read
    entries: list[Entry]

    def set_aside(self, reasons: dict[int, str]) -> None:
        """Take out some entries, which are given by `id`, each with the reason for its rows."""
        for entry in self.entries:
            if id(entry) in reasons:
                rows = entry.measured.trace.rows
                self.unfolded.table.reasons |= dict.fromkeys(rows, reasons[id(entry)])
        self.entries = [entry for entry in self.entries if id(entry) not in reasons]


def one_for_each_site(tables: list[ReadTable], findings: Findings) -> None:
    """Keep the first observation of each site, and take the others out of their tables. Copies
    count once. Values that differ are averaged, if the user has said how rows merge."""
    of_site: dict[object, list[tuple[ReadTable, Entry]]] = defaultdict(list)
    for table in tables:
        for entry in table.entries:
            measured = entry.measured
            bound = measured.sign and (measured.sign, measured.count)
            key = entry.kind, entry.sums, frozenset(entry.terms), measured.weights.tobytes(), bound
            of_site[id(entry) if entry.is_in_doubt else key].append((table, entry))

    sites = defaultdict(list)
    spare: dict[int, str] = {}
    for members in of_site.values():
        if len(members) == 1:
            continue
        entries = [entry for _, entry in members]
        code = _kind_of_repeat(members)
        sites[code].append(entries)
        _average_into_first(entries)
        entries[0].is_in_doubt = code == "repeated_sites"
        reason = f"its site is that of {entries[0].measured.source}, and enters only once"
        spare |= dict.fromkeys(map(id, entries[1:]), reason)
    for table in tables:
        table.set_aside(spare)
    for code, alike in sites.items():
        _report(code, alike, findings)


def _kind_of_repeat(members: list[tuple[ReadTable, Entry]]) -> str:
    counts = {entry.measured.count for _, entry in members}
    is_once_in_each = len({id(table) for table, _ in members}) == len(members)
    if len(counts) == 1 and (is_once_in_each or members[0][0].key not in ("counts", "turns")):
        return "exact_copies"
    # A sum that merged nothing here may have been meant for just these rows.
    is_settled = all(
        table.settings.repeats == "mean"
        or (table.settings.repeats and len(entry.measured.trace.rows) > 1)
        for table, entry in members
    )
    return "sites_averaged" if is_settled else "repeated_sites"


def _average_into_first(entries: list[Entry]) -> None:
    first = entries[0].measured
    counts = [entry.measured.count for entry in entries]
    steps = first.trace.steps + f"; mean with {len(counts) - 1:,} more" * (len(set(counts)) > 1)
    entries[0].measured = replace(
        first,
        count=float(np.mean(counts)),
        screenline=on_screenlines(entry.measured.screenline for entry in entries),
        held_out=any(entry.measured.held_out for entry in entries),
        trace=first.trace._replace(steps=steps),
    )


def _report(code: str, alike: list[list[Entry]], findings: Findings) -> None:
    sites = [entries[0].site for entries in alike]
    rows = sorted({entry.measured.trace.rows[0] for entries in alike for entry in entries})
    where = first_few((entry.measured.source for entry in alike[0]), 2)
    found = f"These sites have several rows: {first_few(sites, 5)} (first {where})."
    if code != "repeated_sites":
        fate = "They are equal, and count once." if code == "exact_copies" else "They are averaged."
        findings.warn(code, f"{found} {fate}", rows=rows, ids=sites)
        return
    first = alike[0][0]
    remedy = "Keep one row of each, as with --where."
    if first.settings.repeats:
        remedy = "Give the parts of a count one station and place, or give --repeats mean."
    elif first.table in ("counts", "turns"):
        remedy = (
            "Give --repeats sum for lanes or intervals, and --repeats mean for several surveys."
        )
    elif "repeats" in FURTHER_OPTIONS[first.table]:
        remedy += " Or give that table its own `repeats`: sum or mean."
    findings.ask(code, f"{found} {remedy}", rows=rows, ids=sites)
