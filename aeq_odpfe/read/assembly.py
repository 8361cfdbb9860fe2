"""Turning entries into the sparse rows of the least squares problem, which `Observations` holds."""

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
    """Return the entries as the estimator needs them: each one's weights on the arcs, turns and
    cells, and a table of what was observed."""
    in_period = np.array([entry.in_period for entry in entries])
    weights = np.array([entry.weights for entry in entries])  # entries x classes
    sums, offset = _sums_of(entries, model, cells, sectors, weights)
    # Entries that differ only in their periods are parts of one sum over the day.
    keys = [(e.sums, frozenset(e.terms), e.all_day.tobytes(), _share(e)) for e in entries]
    sum_of_entry = pd.factorize(pd.Series(keys))[0]
    all_day = None
    if cells.day:
        distinct = [entries[first] for first in np.unique(sum_of_entry, return_index=True)[1]]
        of_day = np.array([entry.all_day for entry in distinct])
        all_day, _ = _sums_of(distinct, model, cells, sectors, of_day)

    with_preload = [entry.in_pce and entry.classes == ALL_CLASSES for entry in entries]
    preloads = np.column_stack([period.network.preload for period in model.by_period])
    preloaded = np.sum(_on_arcs(entries, model.network) @ preloads * in_period, axis=1)
    table = pd.DataFrame(map(_line_of_table, entries))
    # A share is counted in trips, as that share of the prior's total.
    for row, entry in enumerate(entries):
        if entry.sums is Sum.LENGTH_SHARES:
            table.loc[row, ["count", "std"]] *= entry.weights[cells.user_class] @ cells.prior
            offset[row] += table.loc[row, "count"]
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
    """Return the entries' sums, and by entry what the trips that do not travel add to its sum.
    `weights` is entries x classes."""
    turns = sorted({turn for entry in entries if entry.sums is Sum.TURNS for turn in entry.terms})
    column_of = {turn: column for column, turn in enumerate(turns)}
    by_zones, not_travelling = _sums_over_zones(entries, model, cells, sectors, weights)
    sums = Sums(
        on_arcs=_by_class(_on_arcs(entries, model.network), weights),
        on_turns=_by_class(_terms(entries, Sum.TURNS, len(turns), column_of), weights),
        turns=as_turns(list(map(model.network.run_of, turns))),
        on_cells=by_zones + _sums_over_lengths(entries, cells, weights),
    )
    return sums, not_travelling


def _line_of_table(entry: Entry) -> dict[str, Any]:
    """Return the entry's row of `Observations.table`."""
    return {
        "kind": entry.kind,
        "site": entry.site,
        "source": entry.source,
        "count": entry.count,
        "std": entry.std,
        "sign": entry.sign,
        "station": entry.station_or_site,
        "screenline": entry.screenline,
        "class": entry.classes,
        "period": entry.periods,
        "units": "pce" if entry.in_pce else "vehicles",
        "held_out": entry.is_held_out,
        "link_id": entry.link_id,
        "direction": entry.direction,
        "table": entry.table,
        "record": entry.record,
        "guess_error": entry.guess_error,
        "factor": 1.0,
    }


def _terms(
    entries: list[Entry], sums: Sum, size: int, column_of: dict[Any, int] | None = None
) -> csr_array:
    """Return entries x size, with 1 for each term of the entries that add up `sums`. `column_of`
    gives each term's column, and without it a term is its own column."""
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
    """Return entries x arcs, with 1 where an entry counts the arc. Entries number only the arcs of
    links, whereas the network may have arcs for turns too."""
    return _terms(entries, Sum.ARCS, network.arcs, dict(enumerate(network.link_arcs.tolist())))


def _by_class(rows: csr_array, weights: Array) -> list[csr_array]:
    """Return for each class the `rows`, each multiplied by the weight that its entry gives that
    class."""
    each = np.arange(len(weights))
    return [summing_matrix(each, len(each), of_class) @ rows for of_class in weights.T]


def _over_cells(rows: csr_array, key: Array, cells: Cells, weights: Array) -> csr_array:
    """Return entries x cells, from `rows` that are entries x keys. `key` gives each cell's one key,
    such as its origin."""
    total = csr_array((len(weights), len(cells)))
    if rows.nnz:
        for user_class, class_rows in enumerate(_by_class(rows, weights)):
            is_in_class = (cells.user_class == user_class).astype(float)
            total += class_rows @ summing_matrix(key, rows.shape[1], is_in_class)
    return total


def _sums_over_zones(
    entries: list[Entry], model: Model, cells: Cells, sectors: Sectors | None, weights: Array
) -> tuple[csr_array, Array]:
    """Return entries x cells for the trip ends and the totals between zones or sectors. Also return
    by entry the trips in its sum that are no cells, such as intrazonal ones."""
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
        for class_rows, trips in zip(_by_class(rows, weights), not_travelling, strict=True):
            offset += class_rows @ np.bincount(keys.ravel(), trips.ravel(), size)
    return on_cells, offset


def _sums_over_lengths(entries: list[Entry], cells: Cells, weights: Array) -> csr_array:
    """Return entries x cells for the bands of trip length.

    For a share, the band's trips less that share of all trips should be zero. `as_observations`
    adds that share of the prior's total to both sides, which makes the row read like a count.
    """
    bands = {
        row: entry.terms[0]
        for row, entry in enumerate(entries)
        if entry.sums in (Sum.LENGTHS, Sum.LENGTH_SHARES)
    }
    edges = np.unique([0.0, *(edge for band in bands.values() for edge in band)])
    by_interval = np.zeros((len(entries), len(edges)))
    for row, (start, end) in bands.items():
        by_interval[row] = ((start <= edges) & (edges < end)) - _share(entries[row])
    interval = np.searchsorted(edges, cells.length, side="right") - 1
    return _over_cells(csr_array(by_interval), interval, cells, weights)


def _share(entry: Entry) -> float:
    """Return the share of all trips that the entry states, or 0 if it states a number of trips."""
    return entry.count if entry.sums is Sum.LENGTH_SHARES else 0.0
