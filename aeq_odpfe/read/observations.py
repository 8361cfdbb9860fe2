"""Reading all of a run's tables of observations, and checking the observations against each other.

`KINDS` lists the kinds of table. Each has a function that turns its rows into entries, and all else
is shared: opening, reshaping, merging repeated sites and holding stations out.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.errors import Finding, Findings, first_few, refusal
from ..core.limits import MAX_OBSERVATIONS
from ..core.network import Model, Sectors
from ..core.observations import ON_ROADS, on_screenlines
from ..core.options import ReadingSettings, Settings
from . import link_counts, trip_totals
from .account import Account
from .columns import TRAVEL_TIME_COLUMNS, open_table
from .directions import join_heading_and_turn
from .entries import ALL_CLASSES, Context, Entry, Sum
from .repeats import merge_repeats, scale_counts, sites_of_rows
from .reshaping import Unfolded, unfolded, unused_options
from .sheet import Column
from .square_table import SUPPRESSED, pairs_sheet, read_suppressed
from .table import Table
from .travel_times import travel_times
from .turn_counts import turn_counts

TRAFFIC_FLAGS = "count_factor", "zero_is_missing", "repeats"
MISREAD = "heading_pairs", "unknown_column", "unmatched_choice"  # after which no row can be trusted
STANDARD_ERRORS = 3.5  # by which the traffic into a node may differ from the traffic out
USUAL_ERROR = 0.05  # of a count without a std


class TableKind(NamedTuple):
    """How one kind of table of observations is read."""

    read: Callable[[Table, Context], Iterable[Entry]]
    flags: tuple[str, ...] = ()  # those of TRAFFIC_FLAGS that hold for it unless it has its own
    columns: dict[str, Column] | None = None  # that only this kind of table has
    is_traffic: bool = False  # it may have a column of counts for each direction or class
    lists_links: bool = False  # one observation may take several rows, each with its value
    # For a table of pairs, which may be square: the columns of its ends, and what they may hold.
    pairs: tuple[dict[str, Column], Callable[[Context], Iterable[str]]] | None = None


# By the option that names such a table, in the order of reading.
KINDS = {
    "counts": TableKind(link_counts.link_counts, flags=TRAFFIC_FLAGS, is_traffic=True),
    "link_totals": TableKind(
        link_counts.link_totals, flags=("count_factor", "zero_is_missing"), lists_links=True
    ),
    "turns": TableKind(turn_counts, flags=TRAFFIC_FLAGS, is_traffic=True),
    "trip_ends": TableKind(trip_totals.trip_ends),
    "trip_lengths": TableKind(trip_totals.trip_lengths),
    "sector_totals": TableKind(
        trip_totals.sector_totals,
        flags=("repeats",),
        columns=trip_totals.PAIR_COLUMNS,
        pairs=(trip_totals.PAIR_COLUMNS, trip_totals.area_names),
    ),
    "plate_matches": TableKind(
        link_counts.plate_matches,
        flags=("repeats",),
        columns=link_counts.PLATE_COLUMNS,
        pairs=(link_counts.SITE_COLUMNS, link_counts.counted_stations),
    ),
    "travel_times": TableKind(travel_times, columns=TRAVEL_TIME_COLUMNS, lists_links=True),
}


def read_observations(
    model: Model, settings: Settings, sectors: Sectors | None, findings: Findings
) -> list[Account]:
    """Read every table of observations that the settings name, and return the account of each,
    which holds its entries. Faults go to `findings`, so that all tables are checked in one run."""
    earlier_errors = len(findings.errors)
    opened: list[Unfolded] = []
    accounts: list[Account] = []
    for option, kind in KINDS.items():
        for source in settings.counts if option == "counts" else [getattr(settings, option)]:
            lacks_sectors = settings.sectors is not None and not sectors
            if source is None or (option == "sector_totals" and lacks_sectors):
                continue
            own = settings.for_table(source, tuple(set(TRAFFIC_FLAGS) - set(kind.flags)))
            context = Context(model, own, sectors, option, earlier=entries_of(accounts))
            known = findings.problems
            with findings.collecting():
                opened.append(_open(source, context, findings))
                accounts.append(_read(opened[-1], context, known))

    findings.errors += unused_options(opened, settings)
    if opened and len(findings.errors) == earlier_errors:
        _require_entries(accounts, findings)
    _one_for_each_site(accounts, findings)
    hold_out(entries_of(accounts), settings.hold_out, findings)
    if len(findings.errors) == earlier_errors:
        findings.errors += _samples_without_a_level(entries_of(accounts), settings)
    return accounts


def entries_of(accounts: list[Account], are_times: bool = False) -> list[Entry]:
    """Return the tables' observations of traffic and trips, or with `are_times` their travel
    times."""
    entries = (entry for account in accounts for entry in account.entries)
    return [entry for entry in entries if (entry.table == "travel_times") == are_times]


def read_sectors(model: Model, settings: Settings, findings: Findings) -> Sectors | None:
    """Return the sectors of --sectors, or None if there are none or their table is refused."""
    if settings.sectors is not None:
        with (
            findings.collecting(),
            open_table(settings.sectors, model.source.folder, settings, findings) as table,
        ):
            return trip_totals.sectors_of(table, model)
    return None


def _open(source: Any, context: Context, findings: Findings) -> Unfolded:
    """Return a file or data frame as a table with one value in each row."""
    kind = KINDS[context.option]
    folder = context.model.source.folder
    sheet = source
    if kind.pairs:
        ends, labels = kind.pairs
        sheet = pairs_sheet(source, folder, context.settings, findings, set(labels(context)), ends)
    opened = unfolded(sheet, folder, context.settings, findings, kind.is_traffic, kind.columns)
    findings.errors += unused_options([opened], Settings().for_table(source))
    return opened


def _read(opened: Unfolded, context: Context, known: list[Finding]) -> Account:
    """Return the account of one table, with its entries. `known` are the problems that the run had
    before the table was opened."""
    with opened.table as table:
        _reshape(opened, context)
        entries = list(KINDS[context.option].read(table, context))
        if context.option != "travel_times":
            new = (problem for problem in table.findings.problems if problem not in known)
            is_misread = any(problem.code in MISREAD for problem in new)
            for entry in entries:  # which further checks would only misjudge
                entry.is_in_doubt = is_misread or table.is_faulty(entry.row)
            _ask_about_preload(table, entries, context)
    if context.option in context.settings.expand:
        values = np.array([entry.count for entry in entries if not entry.sign])
        record = trip_totals.trips_per_record(values)
        for entry in entries:
            entry.record = entry.record or record
    return Account(opened, entries, context.settings)


def _reshape(opened: Unfolded, context: Context) -> None:
    """Merge and scale the table's rows, to leave one for each observation or for each of its
    links."""
    table, settings, option = opened.table, context.settings, context.option
    if KINDS[option].lists_links:
        scale_counts(table, settings, keeps_rows=True)
        return
    table.refuse_merged_quantities()
    if option == "turns":
        join_heading_and_turn(table)
    if KINDS[option].pairs:
        read_suppressed(table)
        if len(set(sites_of_rows(table, settings))) == len(table):  # the flag is for other tables
            settings = replace(settings, repeats=None)
        if settings.repeats and any(table.notes[SUPPRESSED]):
            raise refusal(
                "suppressed_not_merged",
                f"{table.name} has suppressed values, so its rows cannot be merged. Give it one "
                "row for each pair, as with --where.",
            )
    adds_up = option == "sector_totals" and bool(context.sectors or option in settings.expand)
    merge_repeats(table, settings, adds_up)
    scale_counts(table, settings, keeps_rows=False)
    if not adds_up and (total := len(context.earlier) + len(table)) > MAX_OBSERVATIONS:
        raise refusal(
            "too_many_observations",
            f"{table.name} brings the observations to {total:,}, and the limit is "
            f"{MAX_OBSERVATIONS:,}. Merge the rows of a site with --repeats, or keep some "
            "with --where.",
        )


def _ask_about_preload(table: Table, entries: list[Entry], context: Context) -> None:
    """Ask whether counts on links with a preload include it. A counter sees that traffic too,
    unless the user has taken it off."""
    has_preload = np.any([each.network.preload > 0 for each in context.model.by_period], axis=0)
    if context.settings.units or not has_preload.any():
        return
    is_unstated = table.is_blank("units")
    unclear = [
        entry
        for entry in entries
        if entry.sums is Sum.ARCS and has_preload[entry.terms].any()
        if entry.classes == ALL_CLASSES and is_unstated[entry.row]
    ]
    if unclear:
        table.findings.ask(
            "preload_unclear",
            f"{table.name} has counts on links with a preload, as {unclear[0].site}. Give --units "
            "pce if they include it, and --units vehicles if they are of the matrix's trips alone.",
            rows=[entry.file_rows[0] for entry in unclear],
        )


def _require_entries(accounts: list[Account], findings: Findings) -> None:
    """Refuse a run without any count, and ask about each table that gives no observation."""
    empty = [account.file for account in accounts if not account.entries]
    if entries_of(accounts):
        for name in empty:
            fault = f"{name} gives no observation. Check its values, or leave it out."
            findings.ask("empty_table", fault)
    else:
        names = first_few(account.file for account in accounts)
        fault = f"{names} holds no counts. At least one row with a value is needed."
        findings.refuse("no_observations", fault)


def _samples_without_a_level(entries: list[Entry], settings: ReadingSettings) -> Iterator[Finding]:
    """Yield a refusal for each table of --expand that cannot tell of a pattern once its level is
    free."""
    for key in settings.expand:
        own = [entry for entry in entries if entry.table == key and not entry.is_held_out]
        values = [entry.count for entry in own if not entry.sign]
        if any(entry.sums is Sum.LENGTH_SHARES for entry in own):
            yield Finding("idle_option", f"--expand {key} has no effect on shares. Leave it out.")
        elif len(values) < 2 or not any(values):
            yield Finding(
                "sample_too_small",
                f"--expand {key} needs two fitted values or more that are no bounds, and some "
                "trips, since one value alone only gives the factor.",
            )


def _one_for_each_site(accounts: list[Account], findings: Findings) -> None:
    """Keep only the first observation of each site, within and across tables, with the mean of
    their values.

    The estimator takes each observation's error to be its own, so a site may enter only once.
    Values that differ are refused unless the user has said how rows merge.
    """
    by_site = defaultdict(list)
    for entry in entries_of(accounts):
        if not entry.is_in_doubt:
            bound = entry.sign and (entry.sign, entry.count)
            site = entry.kind, entry.sums, frozenset(entry.terms), entry.weights.tobytes(), bound
            by_site[site].append(entry)

    by_code = defaultdict(list)
    spare: dict[Entry, str] = {}
    account_of = {entry: account for account in accounts for entry in account.entries}
    for entries in (entries for entries in by_site.values() if len(entries) > 1):
        first, *others = entries
        code = _kind_of_repeat(entries, tables=len({account_of[entry] for entry in entries}))
        by_code[code].append(entries)
        counts = [entry.count for entry in entries]
        first.count = float(np.mean(counts))
        first.steps += f"; mean with {len(others):,} more" * (len(set(counts)) > 1)
        first.screenline = on_screenlines(entry.screenline for entry in entries)
        first.held_out = any(entry.held_out for entry in entries)
        first.is_in_doubt = code == "repeated_sites"
        spare |= dict.fromkeys(others, f"its site is that of {first.source}, and enters only once")
    for account in accounts:
        account.set_aside(spare)
    for code, alike in by_code.items():
        _report_repeats(code, alike, findings)


def _kind_of_repeat(entries: list[Entry], tables: int) -> str:
    """Return the finding's code for several entries of one site, which come from so many
    `tables`."""
    are_equal = len({entry.count for entry in entries}) == 1
    if are_equal and (tables == len(entries) or not KINDS[entries[0].table].is_traffic):
        return "exact_copies"
    # A sum that merged nothing here may have been meant for just these rows.
    is_settled = all(
        entry.settings.repeats == "mean" or (entry.settings.repeats and len(entry.file_rows) > 1)
        for entry in entries
    )
    return "sites_averaged" if is_settled else "repeated_sites"


def _report_repeats(code: str, alike: list[list[Entry]], findings: Findings) -> None:
    """Warn of repeated sites, or ask what they mean. `alike` has the entries of each such site."""
    sites = [entries[0].site for entries in alike]
    rows = sorted({entry.file_rows[0] for entries in alike for entry in entries})
    where = first_few((entry.source for entry in alike[0]), 2)
    found = f"These sites have several rows: {first_few(sites, 5)} (first {where})."
    if code != "repeated_sites":
        fate = "They are equal, and count once." if code == "exact_copies" else "They are averaged."
        findings.warn(code, f"{found} {fate}", rows=rows, ids=sites)
        return
    first = alike[0][0]
    remedy = "Keep one row of each, as with --where."
    if first.settings.repeats:
        remedy = "Give the parts of a count one station and place, or give --repeats mean."
    elif KINDS[first.table].is_traffic:
        remedy = (
            "Give --repeats sum for lanes or intervals, and --repeats mean for several surveys."
        )
    elif KINDS[first.table].pairs:
        remedy += " Or give --repeats sum for intervals, and --repeats mean for several surveys."
    findings.ask(code, f"{found} {remedy}", rows=rows, ids=sites)


def hold_out(entries: list[Entry], share: float | str, findings: Findings) -> None:
    """Set `is_held_out` on the entries of the marked stations, and of a `share` of the others. The
    share may also be "marked" or "none"."""
    held = {entry.station_or_site for entry in entries if entry.held_out and share != "none"}
    if share == "marked" and entries and not held:
        findings.refuse(
            "none_marked", "--hold-out found no marked rows. Give a share, or a hold_out column."
        )
    if isinstance(share, float) and share > 0:
        held |= _drawn(entries, share, held)
    for entry in entries:
        entry.is_held_out = entry.station_or_site in held
    if entries and all(entry.is_held_out for entry in entries):
        findings.refuse("all_held_out", "Every observation is held out. Leave some for the fit.")


def _drawn(entries: list[Entry], share: float, marked: set[str]) -> set[str]:
    """Return a share of the stations that are not `marked`, drawn the same way whatever the order
    of the rows. Each kind of count has a draw of its own, so that a run with turns holds out the
    same links."""
    by_kind = [{e.station_or_site for e in entries if e.kind == kind} for kind in ON_ROADS]
    if not any(by_kind):
        by_kind = [{entry.station_or_site for entry in entries}]
    drawn: set[str] = set()
    taken = set(marked)
    for in_kind in filter(None, by_kind):
        stations = sorted(in_kind - taken)
        taken |= in_kind
        order = np.random.default_rng(0).permutation(len(stations))
        number = max(0 if drawn else 1, round(share * len(stations)))
        drawn |= {stations[place] for place in order[:number]}
    return drawn


def unbalanced_nodes(entries: list[Entry], model: Model) -> list[Finding]:
    """Return a warning for each node whose counts cannot all be right: all links on one side of it
    are counted, and the other side has clearly more traffic."""
    by_classes = defaultdict(list)
    for entry in entries:
        if entry.sums is Sum.ARCS and len(entry.terms) == 1 and not entry.sign:
            by_classes[tuple(entry.weights)].append(entry)
    return [
        warning
        for weights in sorted(by_classes)
        for warning in _conflicts(by_classes[weights], model)
    ]


def _conflicts(entries: list[Entry], model: Model) -> Iterator[Finding]:
    """Yield the warnings of `unbalanced_nodes` for counts of single arcs, all of the same
    classes."""
    network = model.network
    first = entries[0]
    node_id, ends = np.unique(network.ends, return_inverse=True)
    tail, head = ends.reshape(-1, 2).T
    rows = pd.DataFrame({"count": e.count, "std": e.std, "arc": e.terms[0]} for e in entries)
    count, std = rows.groupby("arc").mean().reindex(range(network.arcs)).to_numpy().T
    variance = np.where(std > 0, std**2, count + (USUAL_ERROR * count) ** 2 + 1)
    is_uncounted = np.isnan(count) & model.is_open[first.weights > 0].any(axis=0)

    def in_and_out(by_arc: Array) -> Array:
        """Return 2 x nodes: the sums over the arcs that enter, and over those that leave."""
        values = np.nan_to_num(by_arc)
        return np.array([np.bincount(node, values, len(node_id)) for node in (head, tail)])

    totals = in_and_out(count)
    slack = STANDARD_ERRORS * np.sqrt(in_and_out(variance).sum(axis=0))
    is_too_little = (in_and_out(is_uncounted) == 0) & (totals[::-1] > totals + slack)
    in_period = first.periods and f", {first.periods}"
    is_junction = ~np.isin(node_id, network.zones)  # trips begin and end at the others
    for node in np.flatnonzero(is_too_little.any(axis=0) & is_junction):
        is_around = ((head == node) | (tail == node)) & ~np.isnan(count)
        yield Finding(
            "counts_conflict",
            f"Counts conflict at node {node_id[node]} (class {first.classes}{in_period}): "
            f"{totals[0, node]:,.0f} in and {totals[1, node]:,.0f} out. No demand fits "
            f"them all; check links {first_few(np.unique(network.link_id[is_around]))}.",
            ids=[node_id[node]],
        )
