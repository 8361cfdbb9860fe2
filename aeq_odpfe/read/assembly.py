"""From entries to the rows of the least squares problem."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from ..core.arrays import Array
from ..core.cells import Cells
from ..core.linear_algebra import summing_matrix
from ..core.network import Model, Network, Sectors
from ..core.observations import Observations, Sums
from ..core.turns import as_turns
from .entries import ALL_CLASSES, Entry, Sum


def as_observations(
    entries: list[Entry], model: Model, cells: Cells, sectors: Sectors | None
) -> Observations:
    in_period = np.array([entry.measured.in_period for entry in entries])
    weights = np.array([entry.measured.weights for entry in entries])  # entries x classes
    sums, offset = _sums_of(entries, model, cells, sectors, weights)
    sum_of_entry = pd.factorize(pd.Series(map(_what_it_sums, entries)))[0]
    all_day = None
    if cells.day:
        distinct = [entries[first] for first in np.unique(sum_of_entry, return_index=True)[1]]
        of_day = np.array([entry.measured.all_day for entry in distinct])
        all_day, _ = _sums_of(distinct, model, cells, sectors, of_day)

    with_preload = [
        entry.measured.in_pce and entry.measured.classes == ALL_CLASSES for entry in entries
    ]
    preloads = np.column_stack([period.network.preload for period in model.by_period])
    preloaded = np.sum(_on_arcs(entries, model.network) @ preloads * in_period, axis=1)
    table = pd.DataFrame(map(_line_of_table, entries))
    table[["count", "std"]] = table[["count", "std"]].mul(_trips_in_a_unit(entries, cells), axis=0)
    table["sum"] = sum_of_entry
    return Observations(
        **vars(sums),
        table=table,
        offset=np.where(with_preload, preloaded, 0.0) + offset,
        in_period=in_period,
        in_class=weights > 0,
        all_day=all_day,
    )


def _sums_of(
    entries: list[Entry], model: Model, cells: Cells, sectors: Sectors | None, weights: Array
) -> tuple[Sums, Array]:
    """Also returns what the trips that do not travel add to each."""
    turns = sorted({turn for entry in entries if entry.sums is Sum.TURNS for turn in entry.terms})
    column_of = {turn: column for column, turn in enumerate(turns)}
    by_zones = _sums_over_zones(entries, model, cells, sectors, weights)
    by_lengths = _sums_over_lengths(entries, cells, weights)
    sums = Sums(
        on_arcs=_by_class(_on_arcs(entries, model.network), weights),
        on_turns=_by_class(_terms(entries, Sum.TURNS, len(turns), column_of), weights),
        turns=as_turns(list(map(model.network.run_of, turns))),
        on_cells=by_zones.on_cells + by_lengths.on_cells,
    )
    return sums, by_zones.offset + by_lengths.offset


def _what_it_sums(entry: Entry) -> tuple[Any, ...]:
    """But for its periods."""
    share = entry.measured.count if entry.sums is Sum.LENGTH_SHARES else 0
    return entry.sums, frozenset(entry.terms), entry.measured.all_day.tobytes(), share


def _line_of_table(entry: Entry) -> dict[str, Any]:
    measured = entry.measured
    return {
        "kind": entry.kind,
        "site": entry.site,
        "source": measured.source,
        "count": measured.count,
        "std": measured.std,
        "sign": measured.sign,
        "station": entry.station,
        "screenline": measured.screenline,
        "class": measured.classes,
        "period": measured.periods,
        "units": "pce" if measured.in_pce else "vehicles",
        "held_out": entry.is_held_out,
        "link_id": entry.link_id,
        "direction": entry.direction,
        "table": entry.table,
        "record": measured.record,
        "guess_error": measured.guess_error,
        "factor": 1.0,
    }


def _terms(
    entries: list[Entry], sums: Sum, size: int, column_of: dict[Any, int] | None = None
) -> csr_array:
    """entries x size, with 1 for each term. Without `column_of`, a term is its own column."""
    pairs = [
        (row, column_of[term] if column_of else term)
        for row, entry in enumerate(entries)
        if entry.sums is sums
        for term in entry.terms
    ]
    rows, columns = np.array(pairs, np.int64).reshape(-1, 2).T
    places = rows.astype(np.int32), columns.astype(np.int32)
    return csr_array((np.ones(len(rows)), places), shape=(len(entries), size))


def _on_arcs(entries: list[Entry], network: Network) -> csr_array:
    """Entries know only the arcs of links."""
    return _terms(entries, Sum.ARCS, network.arcs, dict(enumerate(network.link_arcs.tolist())))


def _by_class(rows: csr_array, weights: Array) -> list[csr_array]:
    """For each class, the rows times the weight that each entry gives that class."""
    each = np.arange(len(weights))
    return [summing_matrix(each, len(each), of_class) @ rows for of_class in weights.T]


def _over_cells(rows: csr_array, key: Array, cells: Cells, weights: Array) -> csr_array:
    """From entries x keys to entries x cells. Each cell has one key, such as its origin."""
    total = csr_array((len(weights), len(cells)))
    if rows.nnz:
        for user_class, own_rows in enumerate(_by_class(rows, weights)):
            is_own = (cells.user_class == user_class).astype(float)
            total += own_rows @ summing_matrix(key, rows.shape[1], is_own)
    return total


@dataclass(frozen=True)
class _CellSums:
    on_cells: csr_array  # entries x cells
    offset: Array  # by entry: what no cell can change


def _sums_over_zones(
    entries: list[Entry], model: Model, cells: Cells, sectors: Sectors | None, weights: Array
) -> _CellSums:
    origin, destination = np.indices((cells.zones, cells.zones), sparse=True)
    key_of_pair = {Sum.ORIGINS: origin, Sum.DESTINATIONS: destination}
    if any(entry.sums is Sum.ZONE_PAIRS for entry in entries):
        key_of_pair[Sum.ZONE_PAIRS] = origin * cells.zones + destination
    if sectors and any(entry.sums is Sum.SECTOR_PAIRS for entry in entries):
        first = sectors.of_zone[origin] * len(sectors.names)
        key_of_pair[Sum.SECTOR_PAIRS] = first + sectors.of_zone[destination]

    on_cells = csr_array((len(entries), len(cells)))
    offset = np.zeros(len(entries))
    for sums, keys in key_of_pair.items():
        size = int(keys.max()) + 1
        rows = _terms(entries, sums, size)
        if not rows.nnz:
            continue
        keys = np.broadcast_to(keys, (cells.zones, cells.zones))
        on_cells += _over_cells(rows, keys[cells.origin, cells.destination], cells, weights)
        not_travelling = cells.place(np.zeros(len(cells)), model.priors)
        for own_rows, trips in zip(_by_class(rows, weights), not_travelling, strict=True):
            offset += own_rows @ np.bincount(keys.ravel(), trips.ravel(), size)
    return _CellSums(on_cells=on_cells, offset=offset)


def _sums_over_lengths(entries: list[Entry], cells: Cells, weights: Array) -> _CellSums:
    """For a share, the band's trips less that share of all trips should be zero. Adding that share
    of the prior's total to both sides makes the row read like a count."""
    bands = {
        row: entry.terms[0]
        for row, entry in enumerate(entries)
        if entry.sums in (Sum.LENGTHS, Sum.LENGTH_SHARES)
    }
    edges = np.unique([0.0, *(edge for band in bands.values() for edge in band)])
    is_inside = np.zeros((len(entries), len(edges)))
    for row, (start, end) in bands.items():
        is_inside[row] = (start <= edges) & (edges < end)
    share = np.array(
        [entry.measured.count if entry.sums is Sum.LENGTH_SHARES else 0.0 for entry in entries]
    )
    interval = np.searchsorted(edges, cells.length, side="right") - 1
    return _CellSums(
        on_cells=_over_cells(csr_array(is_inside - share[:, None]), interval, cells, weights),
        offset=share * _trips_in_a_unit(entries, cells),
    )


def _trips_in_a_unit(entries: list[Entry], cells: Cells) -> Array:
    """By entry: the prior's total for a share, and 1 for all else."""
    trips = np.ones(len(entries))
    for row, entry in enumerate(entries):
        if entry.sums is Sum.LENGTH_SHARES:
            trips[row] = entry.measured.weights[cells.user_class] @ cells.prior
    return trips
