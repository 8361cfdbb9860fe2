"""Reading all of a run's tables of observations. `_kinds` lists the kinds.

Counts that cannot all be right, as more traffic enters a node than leaves it.

Several observations of the very same traffic, in one table or in several.

The estimator takes each observation's error to be its own, so a site may enter only once.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.errors import Finding, Findings, first_few, refusal
from ..core.limits import MAX_OBSERVATIONS
from ..core.network import Model, Sectors
from ..core.observations import ON_ROADS, on_screenlines
from ..core.option_types import FURTHER_OPTIONS
from ..core.options import Settings
from .columns import OF_TRAVEL_TIMES, open_table
from .directions import join_heading_and_turn
from .entries import ALL_CLASSES, Entry, Sum
from .link_counts import (
    PLATE_COLUMNS,
    SITE_COLUMNS,
    link_counts,
    link_totals,
    plate_matches,
    stations_of,
)
from .pairs import SUPPRESSED, pairs_sheet, read_suppressed
from .repeats import merge_repeats, scale_counts
from .reshaping import Unfolded, unfolded, unused_options
from .sheet import Column
from .table import Table
from .travel_times import travel_times
from .trip_totals import (
    PAIR_COLUMNS,
    labels_of,
    record_of,
    sector_totals,
    sectors_of,
    trip_ends,
    trip_lengths,
)
from .turn_counts import turn_counts

STANDARD_ERRORS = 3.5  # by which the two sides may differ
USUAL_ERROR = 0.05  # of a count without a std

Reader = Callable[[Table, Model, Settings], Iterable[Entry]]
MISREAD = "heading_pairs", "unknown_column", "unmatched_choice"  # after which no row can be trusted
FOR_TRAFFIC = "count_factor", "zero_is_missing", "repeats"


@dataclass(frozen=True)
class _Side:
    """By node, the arcs that enter it, or those that leave it."""

    total: Array
    variance: Array
    is_all_counted: Array


def unbalanced_nodes(entries: list[Entry], model: Model) -> list[Finding]:
    """A warning for each node where all links on one side are counted, and the other has more."""
    of_same_classes = defaultdict(list)
    for entry in entries:
        if entry.sums is Sum.ARCS and len(entry.terms) == 1 and not entry.measured.sign:
            of_same_classes[tuple(entry.measured.weights)].append(entry)
    return [
        warning
        for weights in sorted(of_same_classes)
        for warning in _conflicts(of_same_classes[weights], model)
    ]


def _conflicts(entries: list[Entry], model: Model) -> Iterator[Finding]:
    """Among counts of single arcs, all of the same classes."""
    network = model.network
    first = entries[0].measured
    node_id, ends = np.unique(network.ends, return_inverse=True)
    tail, head = ends.reshape(-1, 2).T
    rows = pd.DataFrame(
        {"count": entry.measured.count, "std": entry.measured.std, "arc": entry.terms[0]}
        for entry in entries
    )
    by_arc = rows.groupby("arc").mean().reindex(range(network.arcs))
    count = by_arc["count"].to_numpy()
    std = by_arc["std"].to_numpy()
    variance = np.where(std > 0, std**2, count + (USUAL_ERROR * count) ** 2 + 1)
    is_uncounted = np.isnan(count) & model.is_open[first.weights > 0].any(axis=0)

    def side(node: Array) -> _Side:
        return _Side(
            total=np.bincount(node, np.nan_to_num(count), len(node_id)),
            variance=np.bincount(node, np.nan_to_num(variance), len(node_id)),
            is_all_counted=np.bincount(node, is_uncounted, len(node_id)) == 0,
        )

    entering = side(head)
    leaving = side(tail)
    slack = STANDARD_ERRORS * np.sqrt(entering.variance + leaving.variance)
    too_much_in = leaving.is_all_counted & (entering.total > leaving.total + slack)
    too_much_out = entering.is_all_counted & (leaving.total > entering.total + slack)
    in_period = first.periods and f", {first.periods}"
    is_junction = ~np.isin(node_id, network.zones)  # trips begin and end at the others
    for node in np.flatnonzero((too_much_in | too_much_out) & is_junction):
        is_around = ((head == node) | (tail == node)) & ~np.isnan(count)
        yield Finding(
            "counts_conflict",
            f"Counts conflict at node {node_id[node]} (class {first.classes}{in_period}): "
            f"{entering.total[node]:,.0f} in and {leaving.total[node]:,.0f} out. No demand fits "
            f"them all; check links {first_few(np.unique(network.link_id[is_around]))}.",
            ids=[node_id[node]],
        )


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


class _Kind(NamedTuple):
    """Of table."""

    read: Reader
    has_flags: tuple[str, ...] = ()  # those of FOR_TRAFFIC that hold for it unless it has its own
    own_columns: dict[str, Column] | None = None
    pairs: tuple[set[str], dict[str, Column]] | None = None  # what `pairs_sheet` needs


def _kinds(
    model: Model, sectors: Sectors | None, entries: list[Entry]
) -> Iterator[tuple[str, _Kind]]:
    """Each with the option that names such a table. `entries` fills up on the way."""
    yield "counts", _Kind(link_counts, has_flags=FOR_TRAFFIC)
    yield "link_totals", _Kind(link_totals, has_flags=("count_factor", "zero_is_missing"))
    yield "turns", _Kind(turn_counts, has_flags=FOR_TRAFFIC)
    yield "trip_ends", _Kind(trip_ends)
    yield "trip_lengths", _Kind(trip_lengths)
    yield (
        "sector_totals",
        _Kind(
            partial(sector_totals, sectors=sectors),
            own_columns=PAIR_COLUMNS,
            pairs=(labels_of(model, sectors), PAIR_COLUMNS),
        ),
    )
    stations = stations_of(entries)
    yield (
        "plate_matches",
        _Kind(
            partial(plate_matches, stations=stations),
            own_columns=PLATE_COLUMNS,
            pairs=(set(stations), SITE_COLUMNS),
        ),
    )
    yield "travel_times", _Kind(travel_times, own_columns=OF_TRAVEL_TIMES)


def read_sectors(model: Model, settings: Settings, findings: Findings) -> Sectors | None:
    if settings.sectors is not None:
        with (
            findings.collecting(),
            open_table(settings.sectors, model.source.folder, settings, findings) as table,
        ):
            return sectors_of(table, model)
    return None


def read_entries(
    model: Model, settings: Settings, sectors: Sectors | None, findings: Findings
) -> tuple[list[ReadTable], list[Entry]]:
    """Return each table with its observations, and the travel times once more by themselves."""
    earlier_errors = len(findings.errors)
    entries: list[Entry] = []
    times: list[Entry] = []
    tables = []
    read: list[ReadTable] = []
    for key, kind in _kinds(model, sectors, entries):
        for source in settings.counts if key == "counts" else [getattr(settings, key)]:
            lacks_sectors = key == "sector_totals" and settings.sectors is not None and not sectors
            if source is None or lacks_sectors:
                continue
            own = settings.for_table(source, tuple(set(FOR_TRAFFIC) - set(kind.has_flags)))
            known = findings.problems
            with findings.collecting():
                is_traffic = key in ("counts", "turns")
                folder = model.source.folder
                sheet = source
                if kind.pairs:
                    sheet = pairs_sheet(source, folder, own, findings, *kind.pairs)
                tables.append(unfolded(sheet, folder, own, findings, is_traffic, kind.own_columns))
                findings.errors += unused_options(tables[-1:], Settings().for_table(source))
                with tables[-1].table as table:
                    _reshape(tables[-1], key, own, so_far=len(entries))
                    of_table = list(kind.read(table, model, own))
                    if key != "travel_times":
                        is_unclear = any(
                            of.code in MISREAD for of in findings.problems if of not in known
                        )
                        for entry in of_table:  # which further checks would only misjudge
                            entry.is_in_doubt = is_unclear or table.is_faulty(entry.measured.row)
                        _ask_about_preload(table, of_table, model, own)
                _mark(of_table, key, own)
                (times if key == "travel_times" else entries).extend(of_table)
                read.append(ReadTable(key, tables[-1], own, of_table))

    findings.errors += unused_options(tables, settings)
    names = first_few(each.table.name for each in tables)
    if tables and not entries and len(findings.errors) == earlier_errors:
        findings.refuse(
            "no_observations", f"{names} holds no counts. At least one row with a value is needed."
        )
    for each in read if entries and len(findings.errors) == earlier_errors else ():
        if not each.entries:
            name = each.unfolded.table.name
            findings.ask(
                "empty_table", f"{name} gives no observation. Check its values, or leave it out."
            )
    one_for_each_site([each for each in read if each.key != "travel_times"], findings)
    entries = entries_of(read)
    hold_out(entries, settings.hold_out, findings)
    if len(findings.errors) == earlier_errors:
        findings.errors += _samples_without_a_level(entries, settings)
    return read, times


def entries_of(tables: list[ReadTable]) -> list[Entry]:
    """Return the observations of traffic and trips."""
    return [entry for table in tables if table.key != "travel_times" for entry in table.entries]


def _reshape(unfolded: Unfolded, key: str, settings: Settings, so_far: int) -> None:
    """To a row for each observation, or for each of its links."""
    table = unfolded.table
    is_added_up = key == "sector_totals" and (
        settings.sectors is not None or key in settings.expand
    )
    lists_links = key in ("link_totals", "travel_times")  # and may give the value on every row
    if not lists_links:
        table.refuse_merged_quantities()
    if key == "turns":
        join_heading_and_turn(table)
    if key in ("sector_totals", "plate_matches"):
        read_suppressed(table)
        if settings.repeats and any(table.notes[SUPPRESSED]):
            raise refusal(
                "suppressed_not_merged",
                f"{table.name} has suppressed values, so its rows cannot be merged. Leave out "
                "`repeats`, or give it one row for each pair.",
            )
    if not lists_links:
        merge_repeats(table, settings, unfolded.chosen, adds_up=is_added_up)
    scale_counts(table, settings, keeps_rows=lists_links)
    if not (lists_links or is_added_up):
        _refuse_too_many(table, so_far)


def _ask_about_preload(
    table: Table, entries: list[Entry], model: Model, settings: Settings
) -> None:
    """A counter sees the preloaded traffic too, unless the user has taken that off."""
    has_preload = np.any([period.network.preload > 0 for period in model.by_period], axis=0)
    if settings.units or not has_preload.any():
        return
    is_unstated = table.is_blank("units")
    unclear = [
        entry
        for entry in entries
        if entry.sums is Sum.ARCS and has_preload[entry.terms].any()
        if entry.measured.classes == ALL_CLASSES and is_unstated[entry.measured.row]
    ]
    if unclear:
        table.findings.ask(
            "preload_unclear",
            f"{table.name} has counts on links with a preload, as {unclear[0].site}. Give --units "
            "pce if they include it, and --units vehicles if they are of the matrix's trips alone.",
            rows=[entry.measured.trace.rows[0] for entry in unclear],
        )


def _mark(entries: list[Entry], key: str, settings: Settings) -> None:
    record = record_of(np.array([of.measured.count for of in entries if not of.measured.sign]))
    for entry in entries:
        entry.table = key
        entry.settings = settings
        own = entry.measured.record or record
        entry.measured = replace(entry.measured, record=own * (key in settings.expand))


def _samples_without_a_level(entries: list[Entry], settings: Settings) -> Iterator[Finding]:
    for key in settings.expand:
        own = [entry for entry in entries if entry.table == key and not entry.is_held_out]
        values = [entry.measured.count for entry in own if not entry.measured.sign]
        if any(entry.sums is Sum.LENGTH_SHARES for entry in own):
            yield Finding("idle_option", f"--expand {key} has no effect on shares. Leave it out.")
        elif len(values) < 2 or not any(values):
            yield Finding(
                "sample_too_small",
                f"--expand {key} needs two fitted values or more that are no bounds, and some "
                "trips, since one value alone only gives the factor.",
            )


def _refuse_too_many(table: Table, so_far: int) -> None:
    if so_far + len(table) > MAX_OBSERVATIONS:
        raise refusal(
            "too_many_observations",
            f"{table.name} brings the observations to {so_far + len(table):,}, and the limit is "
            f"{MAX_OBSERVATIONS:,}. Merge the rows of a site with --repeats, or keep some "
            "with --where.",
        )


def hold_out(entries: list[Entry], share: float | str, findings: Findings) -> None:
    """Whole stations, drawn the same way whatever the order of the rows."""
    held = {entry.station for entry in entries if entry.measured.held_out and share != "none"}
    if share == "marked" and entries and not held:
        findings.refuse(
            "none_marked", "--hold-out found no marked rows. Give a share, or a hold_out column."
        )
    if isinstance(share, float) and share > 0:
        held |= _drawn(entries, share, held)
    for entry in entries:
        entry.is_held_out = entry.station in held
    if entries and all(entry.is_held_out for entry in entries):
        findings.refuse("all_held_out", "Every observation is held out. Leave some for the fit.")


def _drawn(entries: list[Entry], share: float, marked: set[str]) -> set[str]:
    """Each kind has a draw of its own, so that a run with turns holds out the same links."""
    of_kinds = [{entry.station for entry in entries if entry.kind == kind} for kind in ON_ROADS]
    drawn: set[str] = set()
    taken = set(marked)
    for of_kind in filter(None, of_kinds if any(of_kinds) else [{e.station for e in entries}]):
        stations = sorted(of_kind - taken)
        taken |= of_kind
        order = np.random.default_rng(0).permutation(len(stations))
        number = max(0 if drawn else 1, round(share * len(stations)))
        drawn |= {stations[place] for place in order[:number]}
    return drawn
