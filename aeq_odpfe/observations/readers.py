"""Reading all of a run's tables of observations. `_readers` lists the kinds."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ..counts.columns import OF_TRAVEL_TIMES, open_table
from ..counts.directions import join_heading_and_turn
from ..counts.repeats import merge_repeats, scale_counts
from ..counts.reshaping import unfolded, unused_options
from ..model.network import Model, Sectors
from ..model.observations import ON_ROADS
from ..settings.options import Settings
from ..support.errors import Findings, InputError, first_few
from ..support.limits import MAX_OBSERVATIONS
from ..tables.table import Table
from .account import Account, account_of
from .entries import Entry
from .link_counts import link_counts, link_totals
from .travel_times import travel_times
from .trip_totals import sector_totals, sectors_of, trip_ends, trip_lengths
from .turn_counts import turn_counts

Reader = Callable[[Table, Model, Settings], Iterator[Entry]]


def _readers(settings: Settings, sectors: Sectors | None) -> list[tuple[Any, Reader]]:
    """Each table that is given, with the function that reads its kind."""
    readers: list[tuple[Any, Reader]] = [(source, link_counts) for source in settings.counts]
    readers += [
        (settings.link_totals, link_totals),
        (settings.turns, turn_counts),
        (settings.trip_ends, trip_ends),
        (settings.trip_lengths, trip_lengths),
    ]
    if sectors:
        readers.append((settings.sector_totals, partial(sector_totals, sectors=sectors)))
    return [(source, reader) for source, reader in readers if source is not None]


def read_sectors(model: Model, settings: Settings, findings: Findings) -> Sectors | None:
    if settings.sectors is not None:
        with (
            findings.collecting(),
            open_table(settings.sectors, model.source.folder, settings, findings) as table,
        ):
            return sectors_of(table, model)
    elif settings.sector_totals is not None:
        findings.errors.append("--sector-totals needs --sectors, a table of zone and sector.")
    return None


def read_entries(
    model: Model, settings: Settings, sectors: Sectors | None, findings: Findings
) -> tuple[list[Entry], list[Entry], list[Account]]:
    """Returns the observations of traffic and trips, the travel times, and each table's account."""
    earlier_errors = len(findings.errors)
    entries: list[Entry] = []
    tables = []
    accounts = []
    for source, reader in _readers(settings, sectors):
        with findings.collecting():
            is_traffic = reader in (link_counts, turn_counts)
            tables.append(unfolded(source, model.source.folder, settings, findings, is_traffic))
            with tables[-1].table as table:
                if reader is not link_totals:  # which may give its count on every row
                    table.refuse_merged_quantities()
                if reader is turn_counts:
                    join_heading_and_turn(table)
                if is_traffic:
                    merge_repeats(table, settings)
                if is_traffic or reader is link_totals:
                    scale_counts(table, settings, keeps_rows=not is_traffic)
                if reader is not link_totals:  # whose rows are links, and not observations
                    _refuse_too_many(table, len(entries))
                of_table = list(reader(table, model, settings))
            entries += of_table
            accounts.append(account_of(tables[-1], of_table, settings))

    names = first_few(each.table.name for each in tables)
    times: list[Entry] = []
    if (source := settings.travel_times) is not None:
        with findings.collecting():
            folder = model.source.folder
            tables.append(unfolded(source, folder, settings, findings, False, OF_TRAVEL_TIMES))
            with tables[-1].table as table:
                times = travel_times(table, model, settings)
            accounts.append(account_of(tables[-1], times, settings))

    findings.errors += unused_options(tables, settings)
    if names and not entries and len(findings.errors) == earlier_errors:
        findings.errors.append(f"{names} holds no counts. At least one row with a value is needed.")
    _warn_of_repeats(entries, settings, findings)
    _hold_out(entries, settings.hold_out, findings)
    return entries, times, accounts


def _refuse_too_many(table: Table, so_far: int) -> None:
    if so_far + len(table) > MAX_OBSERVATIONS:
        raise InputError(
            f"{table.name} brings the observations to {so_far + len(table):,}, and the limit is "
            f"{MAX_OBSERVATIONS:,}. Merge the rows of a site with --repeats, or keep some "
            "with --where."
        )


def _warn_of_repeats(entries: list[Entry], settings: Settings, findings: Findings) -> None:
    alike = defaultdict(list)
    for entry in entries:
        measured = entry.measured
        key = entry.sums, frozenset(entry.terms), measured.weights.tobytes(), measured.sign
        alike[key].append(entry.site)
    if repeated := [sites[0] for sites in alike.values() if len(sites) > 1]:
        remedy = "If they are parts of a count, such as lanes or quarter hours, give --repeats sum."
        if settings.repeats:
            remedy = "--repeats merges only rows with the same station and coordinates."
        findings.warnings.append(
            f"These sites appear twice or more, and each row counts: {first_few(repeated)}. So "
            f"they are in effect averaged, not added. {remedy}"
        )


def _hold_out(entries: list[Entry], share: float | str, findings: Findings) -> None:
    """Whole stations, drawn the same way whatever the order of the rows."""
    held = {entry.station for entry in entries if entry.measured.held_out}
    if share == "marked" and entries and not held:
        findings.errors.append(
            "--hold-out found no marked rows. Give a share, or a hold_out column."
        )
    if isinstance(share, float) and share > 0:
        held |= _drawn(entries, share, held)
    for entry in entries:
        entry.is_held_out = entry.station in held
    if entries and all(entry.is_held_out for entry in entries):
        findings.errors.append("Every observation is held out. Leave some for the fit.")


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
