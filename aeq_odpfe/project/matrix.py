"""A matrix whose zones are known, and the checks on its cells.

A matrix as a file holds it, before its zones are known.

Which of a matrix's lookups holds the zone ids. One rule serves every matrix that we read.

A lookup fits if it has each centroid once. Its other entries are spare zones or gaps. Lookups that
fit have to agree, unless the file says that one is for the rows and one for the columns.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ..core.arrays import Array
from ..core.errors import Finding, Findings, InputError, did_you_mean, first_few, refusal
from ..core.limits import MAX_ZONES, spare_bytes
from ..core.network import ZoneOrder

ASCENDING = "ascending"
NEW_LOOKUP = "main_index"  # AequilibraE's own name for one
NO_ID = -1
ROWS, COLUMNS = range(2)


@dataclass(frozen=True)
class StoredMatrix:
    size: int
    cores: dict[str, Array]  # NaN where a value is missing
    lookups: dict[str, Array]  # as they are stored
    axis_of: dict[str, int] = field(default_factory=dict)  # of a lookup for rows or columns alone
    missing_value: dict[str, float] = field(default_factory=dict)  # by core, as the file has it


@contextmanager
def explaining_matrix(file: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, LookupError, TypeError, ValueError) as error:
        raise refusal(
            "unreadable_matrix", f"{file} cannot be read: {error}. Export the matrix again."
        ) from error


def refuse_large_matrix(file: Path, zones: int, cores: int, max_memory: float | None) -> None:
    if zones > MAX_ZONES:
        raise refusal(
            "too_many_zones",
            f"{file} has {zones:,} zones, and the limit is {MAX_ZONES:,}. Merge some.",
        )
    spare_bytes(16 * int(zones) ** 2 * cores, max_memory, f"the cores of {file.name}")


def zone_order(
    name: str, stored: StoredMatrix, centroids: Array, wanted: str | None, findings: Findings
) -> tuple[ZoneOrder, Array | None]:
    """Also the columns in the order of the rows, where they stand in another.

    `wanted` is the user's --lookup.
    """
    usable = {
        key: values for key, values in stored.lookups.items() if values.shape == (stored.size,)
    }
    ids = {
        key: listed for key, values in usable.items() if (listed := _as_ids(values)).max() > NO_ID
    }
    if wanted and wanted not in stored.lookups and wanted != ASCENDING:
        known = [*stored.lookups, ASCENDING]
        raise refusal(
            "unknown_lookup",
            f"Matrix '{name}' has no lookup '{wanted}'. {did_you_mean(wanted, known)}",
        )
    if wanted and wanted not in ids and wanted != ASCENDING:
        raise refusal(
            "unusable_lookup", f"{_unusable(name, stored, [wanted])} Name another with --lookup."
        )
    if not ids or (wanted == ASCENDING and wanted not in ids):
        by_position = _ids_by_position(name, stored, centroids, wanted, findings)
        for key, listed in ids.items():
            if _fits(listed, centroids) and not np.array_equal(listed, by_position):
                findings.warn(
                    "lookup_overruled",
                    f"The lookup '{key}' of matrix '{name}' holds the centroids in another order, "
                    "and --lookup ascending overrules it. Leave that out if the lookup is right.",
                )
        ids = {NEW_LOOKUP: by_position}

    fitting = [key for key, listed in ids.items() if _fits(listed, centroids)]
    if wanted in ids and wanted not in fitting:
        raise refusal("zones_differ", _mismatch(name, ids[wanted], centroids))
    if not fitting:
        closest = max(ids.values(), key=lambda listed: np.isin(centroids, listed).sum())
        raise refusal("zones_differ", _mismatch(name, closest, centroids))

    def chosen(axis: int) -> str:
        options = [key for key in fitting if stored.axis_of.get(key, axis) == axis] or fitting
        places = {_places(ids[key], centroids).tobytes() for key in options}
        if wanted not in options and len(places) > 1:
            raise refusal(
                "ambiguous_lookup",
                f"The lookups {first_few(options)} of matrix '{name}' hold the zones in different "
                "orders. Say which is right with --lookup.",
                ids=options,
            )
        return wanted if wanted and wanted in options else options[0]

    for_rows = chosen(ROWS)
    rows = _places(ids[for_rows], centroids)
    own_columns = _places(ids[chosen(COLUMNS)], centroids)
    others = {key: values for key, values in usable.items() if key != for_rows}
    columns = None
    if not np.array_equal(rows, own_columns):
        everything = np.arange(stored.size)
        columns = np.empty(stored.size, int)
        columns[rows] = own_columns
        columns[np.setdiff1d(everything, rows)] = np.setdiff1d(everything, own_columns)
        others |= {
            key: listed[columns] for key, listed in others.items() if stored.axis_of.get(key)
        }
    order = ZoneOrder(
        zones=ids[for_rows], lookup=for_rows, other_lookups=others, row_of_centroid=rows
    )
    return order, columns


def centroids_in(stored: StoredMatrix, centroids: Array) -> Array:
    """Those that its fullest lookup has; or all, if none has any."""
    lookups = [_as_ids(values) for values in stored.lookups.values() if values.ndim == 1]
    held = [centroids[np.isin(centroids, ids)] for ids in lookups]
    return max(filter(len, held), key=len, default=centroids)


def _as_ids(values: Array) -> Array:
    """NO_ID for a name, or for what fills a gap."""

    def as_id(value: object) -> int:
        text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
        whole = re.fullmatch(r"(\d{1,15})(\.0*)?", text.strip())
        return int(whole[1]) if whole else NO_ID

    return np.array([as_id(value) for value in values.tolist()], np.int64)


def _ids_by_position(
    name: str, stored: StoredMatrix, centroids: Array, wanted: str | None, findings: Findings
) -> Array:
    if wanted == ASCENDING:
        if stored.size != len(centroids):
            raise refusal(
                "unusable_lookup",
                f"Matrix '{name}' has {stored.size:,} rows, and the network {len(centroids):,} "
                "centroids, so --lookup ascending cannot pair them. Add a lookup of zone ids.",
            )
        return np.sort(centroids)
    for key, values in stored.lookups.items():
        if values.shape != (stored.size,):  # it may well hold the ids, and in any order
            raise refusal(
                "unusable_lookup",
                f"The lookup '{key}' of matrix '{name}' has the shape {values.shape}. Store it as "
                f"a plain list of {stored.size:,} ids.",
            )
    fault = _unusable(name, stored, list(stored.lookups))
    if not 1 <= centroids.min() <= centroids.max() <= stored.size:
        raise refusal(
            "unusable_lookup",
            f"{fault} Add one with an id for each row; or give --lookup ascending if its rows are "
            "the centroids in ascending order.",
        )
    if stored.lookups:
        findings.ask(
            "unusable_lookup",
            f"{fault} Its labels may stand in any order. Store the zones' ids in it, or give "
            "--lookup ascending if its rows are the centroids in ascending order.",
        )
    else:
        findings.warn(
            "no_lookup", f"{fault} Its rows are taken to be the zones 1 to {stored.size:,}."
        )
    return np.arange(1, stored.size + 1)


def _unusable(name: str, stored: StoredMatrix, lookups: list[str]) -> str:
    faults = []
    for key in lookups:
        shape = stored.lookups[key].shape
        fault = "holds no ids" if shape == (stored.size,) else f"has the shape {shape}"
        faults.append(f"'{key}' {fault}")
    return f"Matrix '{name}' has no lookup of zone ids{': ' if faults else ''}{', '.join(faults)}."


def _fits(ids: Array, centroids: Array) -> bool:
    return bool(np.array_equal(np.sort(ids[np.isin(ids, centroids)]), np.sort(centroids)))


def _places(ids: Array, centroids: Array) -> Array:
    order = np.argsort(ids, kind="stable")
    return order[np.searchsorted(ids[order], centroids)]


def _mismatch(name: str, ids: Array, centroids: Array) -> str:
    distinct, times = np.unique(ids[ids != NO_ID], return_counts=True)
    sentences = [
        f"The zones of matrix '{name}' do not match.",
        f"Missing from it: {first_few(np.setdiff1d(centroids, distinct))}.",
        f"Only in it: {first_few(np.setdiff1d(distinct, centroids))}.",
    ]
    if times.max() > 1:
        sentences.append(f"In it twice: {first_few(distinct[times > 1])}.")
    return " ".join([*sentences, "Give the matrix one row and column for each centroid."])


@dataclass(frozen=True)
class Matrix:
    name: str
    file: Path | None
    order: ZoneOrder
    cores: dict[str, Array]  # in that order

    def aligned(self, core: str) -> Array:
        """A copy of the core, in the order of the centroids. Its spare zones must be empty."""
        rows = self.order.row_of_centroid
        if len(lost := self._other_rows_with_trips(core, rows)):
            raise refusal(
                "zones_differ",
                f"The zones of matrix '{self.name}' do not match. Only in it: "
                f"{first_few(self.order.zones[lost])}. They have trips, but are no "
                "centroids. Add them to the network, or empty their rows and columns.",
                ids=self.order.zones[lost],
            )
        return np.asarray(self.cores[core], float)[np.ix_(rows, rows)]

    def on_zones(self, core: str, zones: Array) -> Array:
        """A copy of the core on a forecast's zones, with no trips in those that it lacks."""
        rows = np.flatnonzero(np.isin(self.order.zones, zones))
        if len(lost := self._other_rows_with_trips(core, rows)):
            raise refusal(
                "zones_differ",
                f"The zones of matrix '{self.name}' do not match. Only in it: "
                f"{first_few(self.order.zones[lost])}. They have trips, and the forecast lacks "
                "them. Number the zones alike in both years.",
                ids=self.order.zones[lost],
            )
        return on_other_zones(self.cores[core], self.order.zones, zones)

    def for_centroids(self, zones: Array) -> "Matrix":
        """For a network that may lack some of its zones, or have more."""
        own_zones = self.order.zones[self.order.row_of_centroid]
        if np.array_equal(own_zones, zones):
            return self
        cores = {core: on_other_zones(self.aligned(core), own_zones, zones) for core in self.cores}
        order = ZoneOrder(zones, self.order.lookup, {}, row_of_centroid=np.arange(len(zones)))
        return replace(self, order=order, cores=cores)

    def with_spare_zones(self) -> "Matrix":
        """With those that have trips taken for centroids."""
        rows = self.order.row_of_centroid
        spare = np.concatenate([self._other_rows_with_trips(core, rows) for core in self.cores])
        rows = np.r_[rows, np.unique(spare[self.order.zones[spare] != NO_ID])]
        return replace(self, order=replace(self.order, row_of_centroid=rows))

    def _other_rows_with_trips(self, core: str, rows: Array) -> Array:
        if core not in self.cores:
            raise refusal(
                "unknown_core",
                f"'{self.name}' has no core '{core}'. {did_you_mean(core, self.cores)}",
            )
        values = self.cores[core]
        others = np.setdiff1d(np.arange(len(values)), rows)
        return others[(values[others] > 0).any(axis=1) | (values[:, others] > 0).any(axis=0)]


def on_other_zones(values: Array, zones: Array, others: Array) -> Array:
    """A copy without the zones that `others` lacks, and with no trips in those that it adds."""
    _, rows, places = np.intersect1d(zones, others, return_indices=True)
    moved = np.zeros((len(others), len(others)))
    moved[np.ix_(places, places)] = values[np.ix_(rows, rows)]
    return moved


def matrix_of(
    name: str,
    file: Path | None,
    stored: StoredMatrix,
    centroids: Array,
    lookup: str | None,
    findings: Findings,
) -> Matrix:
    order, columns = zone_order(name, stored, centroids, lookup, findings)
    cores = stored.cores
    if columns is not None:
        cores = {core: values[:, columns] for core, values in cores.items()}
    return Matrix(name=name, file=file, order=order, cores=cores)


def cells_named(is_named: Array, zones: Array) -> str:
    """For a message. `is_named` is one matrix, or one for each class."""
    pairs = np.argwhere(is_named.reshape(-1, len(zones), len(zones)).any(axis=0))
    named = ", ".join(
        f"{zones[origin]} to {zones[destination]}" for origin, destination in pairs[:5]
    )
    return f"{named} and {len(pairs) - 5:,} more" if len(pairs) > 5 else named


def as_demand(values: Array, zones: Array, name: str, nan_as_zero: bool | None) -> Array:
    """Refuses cells that are no number of trips. `nan_as_zero` is None without such an option."""
    if nan_as_zero:
        values = np.where(np.isnan(values), 0.0, values)
    problems = []

    def refuse(is_wrong: Array, kind: str, remedy: str) -> None:
        if is_wrong.any():
            cells = cells_named(is_wrong, zones)
            message = f"Matrix {name} has {kind} cells: {cells}. {remedy}"
            problems.append(Finding(f"{kind.lower()}_cells", message))

    option = "" if nan_as_zero is None else ", or read them as zero with --nan-as-zero"
    refuse(np.isnan(values), "NaN", f"Fill them{option}.")
    refuse(values < 0, "negative", "Set them to zero or more.")
    refuse(np.isposinf(values), "infinite", "Give them a number of trips.")
    if problems:
        raise InputError(*problems)
    return values
