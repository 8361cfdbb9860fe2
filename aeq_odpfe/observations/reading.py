"""Reading all of a run's tables, and putting their entries together as `Observations`."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from ..errors import Findings, InputError, some
from ..limits import MAX_OBSERVATIONS
from ..model import Array, Cells, Model
from ..settings import Settings
from ..solvers.products import summing
from . import roads, zones
from .entries import Entry
from .rows import Observations
from .table import Table
from .zones import Sectors


def read_sectors(model: Model, s: Settings, found: Findings) -> Sectors | None:
    if s.sectors is not None:
        with found.collecting(), Table(s.sectors, model.source.folder, s, found) as table:
            return zones.read_sectors(table, model)
    return None


def read_entries(
    model: Model, s: Settings, sectors: Sectors | None, found: Findings
) -> list[Entry]:
    readers: list[tuple[Any, Callable[..., list[Entry]]]] = [
        *((source, roads.link_counts) for source in s.counts),
        (s.link_totals, roads.link_totals),
        (s.turns, roads.turn_counts),
        (s.trip_ends, zones.trip_ends),
        (s.trip_lengths, zones.trip_lengths),
    ]
    if sectors:
        readers.append((s.sector_totals, partial(zones.sector_totals, sectors=sectors)))
    elif s.sector_totals is not None and s.sectors is None:
        found.errors.append("--sector-totals needs --sectors, a table of zone and sector.")
    entries, errors, names = list[Entry](), len(found.errors), []
    unmatched = {*(s.columns or {})} - {
        "zone",
        "sector",
        "origin",
        "destination",
    }  # other tables' too
    for source, reader in readers:
        if source is not None:
            with found.collecting(), Table(source, model.source.folder, s, found) as table:
                names.append(table.name)
                unmatched -= table.mapped
                if len(entries) + len(table) > MAX_OBSERVATIONS and reader is not roads.link_totals:
                    raise InputError(
                        f"{table.name} brings the observations to {len(entries) + len(table):,}, "
                        f"and the limit is {MAX_OBSERVATIONS:,}. Average repeated counts, or drop "
                        "some."
                    )
                entries += reader(table, model, s)
    for ours in sorted(unmatched) if names else []:
        found.errors.append(
            f"--columns: no column '{(s.columns or {})[ours]}' is in {some(names)}. Check its name."
        )
    if not entries and len(found.errors) == errors:
        found.errors.append(
            f"{some(names)} holds no counts. At least one row with a value is needed."
        )
    _note_repeats(entries, found)
    _hold_out(entries, s.hold_out, found)
    return entries


def _note_repeats(entries: list[Entry], found: Findings) -> None:
    seen = defaultdict(list)
    for e in entries:
        key = e.space, frozenset(e.terms), e.weights.tobytes(), e.about["side"]
        seen[key].append(e)
    if repeats := [same[0].about["site"] for same in seen.values() if len(same) > 1]:
        found.warnings.append(
            f"These sites appear twice or more, and each row counts: {some(repeats)}."
        )


def _hold_out(entries: list[Entry], share: float | str, found: Findings) -> None:
    """Whole stations, drawn the same way whatever the order of the rows."""
    held = {e.about["station"] for e in entries if e.about["held_out"]}
    if share == "marked" and entries and not held:
        found.errors.append("--hold-out found no marked rows. Give a share, or a hold_out column.")
    if isinstance(share, float) and share > 0:
        drawn_from = [e for e in entries if e.space in ("arcs", "turns")] or entries
        stations = sorted({e.about["station"] for e in drawn_from} - held)
        drawn = np.random.default_rng(0).permutation(len(stations))
        held |= {stations[i] for i in drawn[: max(1, round(share * len(stations)))]}
    for e in entries:
        e.about["held_out"] = e.about["station"] in held
    if entries and all(e.about["held_out"] for e in entries):
        found.errors.append("Every observation is held out. Leave some for the fit.")


def as_observations(
    entries: list[Entry], model: Model, cells: Cells, sectors: Sectors | None
) -> Observations:
    network, m, zone_count = model.network, len(entries), len(model.network.zones)
    table = pd.DataFrame([e.about for e in entries])
    weights = np.array([e.weights for e in entries])

    def sums(space: str, size: int, place: Callable[[Any], Any] = lambda key: key) -> csr_array:
        terms = [
            (i, place(k), v)
            for i, e in enumerate(entries)
            if e.space == space
            for k, v in e.terms.items()
        ]
        rows, columns, values = np.array(terms).reshape(-1, 3).T
        return csr_array((values, (rows.astype(np.int32), columns.astype(np.int32))), (m, size))

    def by_class(rows: csr_array) -> list[csr_array]:
        return [summing(np.arange(m), m, column) @ rows for column in weights.T]

    def over_cells(rows: csr_array, key: Array) -> csr_array:
        """Each cell has one key, such as its origin."""
        total = csr_array((m, len(cells)))
        for k, part in enumerate(by_class(rows) if rows.nnz else []):
            total += part @ summing(key, rows.shape[1], 1.0 * (cells.user_class == k))
        return total

    arcs = sums("arcs", network.arcs)
    offset = np.array([e.with_preload for e in entries]) * (arcs @ network.preload)
    turns = np.unique([key for e in entries if e.space == "turns" for key in e.terms]).astype(
        np.int64
    )
    on_turns = by_class(sums("turns", len(turns), lambda key: np.searchsorted(turns, key)))

    origin, destination = np.indices((zone_count, zone_count), sparse=True)
    spaces = {"origin": (zone_count, origin), "destination": (zone_count, destination)}
    if sectors:
        n = len(sectors.names)
        spaces["sectors"] = n * n, sectors.of_zone[origin] * n + sectors.of_zone[destination]
    on_cells = csr_array((m, len(cells)))
    for space, (size, keys) in spaces.items():
        if (rows := sums(space, size)).nnz:
            keys = np.broadcast_to(keys, (zone_count, zone_count))
            on_cells += over_cells(rows, keys[cells.origin, cells.destination])
            staying = cells.place(np.zeros(len(cells)), [c.prior for c in model.classes])
            for part, trips in zip(by_class(rows), staying, strict=True):
                offset += part @ np.bincount(keys.ravel(), trips.ravel(), size)

    bands = {i: next(iter(e.terms)) for i, e in enumerate(entries) if e.space.startswith("length")}
    edges = np.unique([0.0, *(edge for band in bands.values() for edge in band)])
    inside = np.zeros((m, len(edges)))
    for i, (low, high) in bands.items():
        inside[i] = (low <= edges) & (edges < high)
        if entries[i].space == "length shares":
            # The band's trips less its share of all trips should be zero. Adding that share of
            # the prior's total to both sides makes the row read like a count.
            share, total = table.at[i, "count"], weights[i, cells.user_class] @ cells.prior
            inside[i] -= share
            table.loc[i, ["count", "std"]] *= total
            offset[i] = share * total
    on_cells += over_cells(
        csr_array(inside), np.searchsorted(edges, cells.length, side="right") - 1
    )
    return Observations(table, by_class(arcs), on_turns, turns, on_cells, offset)
