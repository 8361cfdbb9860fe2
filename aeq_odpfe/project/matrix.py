"""Matches a matrix's rows to the network's zones, and checks its cells.

One rule says which lookup holds the zone ids, for every matrix that we read. A lookup fits if it
has each centroid once, and its other entries are spare zones or gaps. Lookups that fit have to
agree, unless the file says that one is for the rows and one for the columns.
"""

import re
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
    """A square matrix as its file holds it, before we know which zone each row is."""

    size: int
    cores: dict[str, Array]  # NaN where a value is missing
    lookups: dict[str, Array]  # as they are stored
    axis_of: dict[str, int] = field(default_factory=dict)  # of a lookup for rows or columns alone
    missing_value: dict[str, float] = field(default_factory=dict)  # by core, as the file has it


@dataclass(frozen=True)
class Matrix:
    """A matrix whose rows have been matched to zones. It may have spare zones besides the network's
    centroids."""

    name: str
    file: Path | None
    order: ZoneOrder
    cores: dict[str, Array]  # in that order

    @property
    def centroids(self) -> Array:
        """The ids of the matrix's zones without the spare ones, in the network's order."""
        return self.order.zones[self.order.row_of_centroid]

    def aligned(self, core: str) -> Array:
        """Return a copy of a core in the order of the centroids. Spare zones must be empty."""
        rows = self.order.row_of_centroid
        fault = "but are no centroids. Add them to the network, or empty their rows and columns."
        self._require_all_trips_in(rows, core, fault)
        return np.asarray(self.cores[core], float)[np.ix_(rows, rows)]

    def demand_on(self, core: str, zones: Array) -> Array:
        """Return a core's checked trips on `zones`, which must include all that have trips. Zones
        that the matrix lacks get none."""
        rows = np.flatnonzero(np.isin(self.order.zones, zones))
        self._require_all_trips_in(rows, core, "and no id. Give each row with trips a zone id.")
        trips = on_other_zones(self.cores[core], self.order.zones, zones)
        return as_demand(trips, zones, f"'{self.name}'", nan_as_zero=None)

    def for_centroids(self, zones: Array) -> "Matrix":
        """Return the matrix for another network, which may lack some of its zones or have more."""
        centroids = self.centroids
        if np.array_equal(centroids, zones):
            return self
        cores = {core: on_other_zones(self.aligned(core), centroids, zones) for core in self.cores}
        order = ZoneOrder(zones, self.order.lookup, {}, row_of_centroid=np.arange(len(zones)))
        return replace(self, order=order, cores=cores)

    def with_spare_zones(self) -> "Matrix":
        """Return the matrix with every spare zone that has trips counted among its centroids."""
        rows = self.order.row_of_centroid
        spare = np.concatenate([self._other_rows_with_trips(core, rows) for core in self.cores])
        rows = np.r_[rows, np.unique(spare[self.order.zones[spare] != NO_ID])]
        return replace(self, order=replace(self.order, row_of_centroid=rows))

    def _require_all_trips_in(self, rows: Array, core: str, fault: str) -> None:
        if len(lost := self.order.zones[self._other_rows_with_trips(core, rows)]):
            raise refusal(
                "zones_differ",
                f"The zones of matrix '{self.name}' do not match. Only in it: {first_few(lost)}. "
                f"They have trips, {fault}",
                ids=lost,
            )

    def _other_rows_with_trips(self, core: str, rows: Array) -> Array:
        """Return the rows, other than `rows`, of the zones that send or receive trips in a core."""
        if core not in self.cores:
            raise refusal(
                "unknown_core",
                f"'{self.name}' has no core '{core}'. {did_you_mean(core, self.cores)}",
            )
        values = self.cores[core]
        others = np.setdiff1d(np.arange(len(values)), rows)
        return others[(values[others] > 0).any(axis=1) | (values[:, others] > 0).any(axis=0)]


def matrix_of(
    name: str,
    file: Path | None,
    stored: StoredMatrix,
    centroids: Array,
    wanted: str | None,
    findings: Findings,
) -> Matrix:
    """Return a stored matrix with its rows matched to the `centroids`, and its columns in the order
    of its rows. `wanted` is the lookup that the user named with --lookup, if any."""
    usable = {key: each for key, each in stored.lookups.items() if each.shape == (stored.size,)}
    ids = {key: listed for key in usable if (listed := _as_ids(usable[key])).max() > NO_ID}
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
        """Return the lookup that holds the zone ids along the rows, or along the columns."""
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
    centroid_columns = _places(ids[chosen(COLUMNS)], centroids)
    others = {key: values for key, values in usable.items() if key != for_rows}
    cores = stored.cores
    if not np.array_equal(rows, centroid_columns):
        everything = np.arange(stored.size)
        columns = np.empty(stored.size, int)
        columns[rows] = centroid_columns
        columns[np.setdiff1d(everything, rows)] = np.setdiff1d(everything, centroid_columns)
        cores = {core: values[:, columns] for core, values in cores.items()}
        others |= {key: others[key][columns] for key in others if stored.axis_of.get(key)}
    order = ZoneOrder(ids[for_rows], lookup=for_rows, other_lookups=others, row_of_centroid=rows)
    return Matrix(name=name, file=file, order=order, cores=cores)


def centroids_in(stored: StoredMatrix, centroids: Array) -> Array:
    """Return the centroids that the matrix's fullest lookup has, or all if no lookup has any. A
    matrix of another year need not have every zone of the network."""
    lookups = [_as_ids(values) for values in stored.lookups.values() if values.ndim == 1]
    held = [centroids[np.isin(centroids, ids)] for ids in lookups]
    return max(filter(len, held), key=len, default=centroids)


def _as_ids(values: Array) -> Array:
    """Return a lookup's entries as whole numbers, with NO_ID for a name or for what fills a gap."""

    def as_id(value: object) -> int:
        text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
        whole = re.fullmatch(r"(\d{1,15})(\.0*)?", text.strip())
        return int(whole[1]) if whole else NO_ID

    return np.array([as_id(value) for value in values.tolist()], np.int64)


def _ids_by_position(
    name: str, stored: StoredMatrix, centroids: Array, wanted: str | None, findings: Findings
) -> Array:
    """Return zone ids for a matrix whose lookups give none: the centroids in ascending order if the
    user asks for that, or else 1, 2, 3 and so on where that is safe."""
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
    """Return a sentence that says why these lookups hold no zone ids."""
    faults = []
    for key in lookups:
        shape = stored.lookups[key].shape
        fault = "holds no ids" if shape == (stored.size,) else f"has the shape {shape}"
        faults.append(f"'{key}' {fault}")
    return f"Matrix '{name}' has no lookup of zone ids{': ' if faults else ''}{', '.join(faults)}."


def _fits(ids: Array, centroids: Array) -> bool:
    """Return whether a lookup's `ids` have each centroid exactly once."""
    return bool(np.array_equal(np.sort(ids[np.isin(ids, centroids)]), np.sort(centroids)))


def _places(ids: Array, centroids: Array) -> Array:
    """Return the position of each centroid among a lookup's `ids`."""
    order = np.argsort(ids, kind="stable")
    return order[np.searchsorted(ids[order], centroids)]


def _mismatch(name: str, ids: Array, centroids: Array) -> str:
    """Return the message that lists how a lookup's `ids` differ from the centroids."""
    distinct, times = np.unique(ids[ids != NO_ID], return_counts=True)
    sentences = [
        f"The zones of matrix '{name}' do not match.",
        f"Missing from it: {first_few(np.setdiff1d(centroids, distinct))}.",
        f"Only in it: {first_few(np.setdiff1d(distinct, centroids))}.",
    ]
    if times.max() > 1:
        sentences.append(f"In it twice: {first_few(distinct[times > 1])}.")
    return " ".join([*sentences, "Give the matrix one row and column for each centroid."])


def on_other_zones(values: Array, zones: Array, others: Array) -> Array:
    """Return a copy of a square array moved from `zones` to the zones `others`. It loses the zones
    that `others` lacks, and has no trips in the zones that `others` adds."""
    _, rows, places = np.intersect1d(zones, others, return_indices=True)
    moved = np.zeros((len(others), len(others)))
    moved[np.ix_(places, places)] = values[np.ix_(rows, rows)]
    return moved


def as_demand(values: Array, zones: Array, name: str, nan_as_zero: bool | None) -> Array:
    """Return a core's `values`, or refuse the cells that are NaN, negative or infinite.
    `nan_as_zero` is None for a matrix to which the option --nan-as-zero does not apply."""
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


def cells_named(is_named: Array, zones: Array) -> str:
    """Return the first few marked cells as "origin to destination", for a message. `is_named` is
    zones x zones, or classes x zones x zones."""
    pairs = np.argwhere(is_named.reshape(-1, len(zones), len(zones)).any(axis=0))
    named = ", ".join(f"{origin} to {destination}" for origin, destination in zones[pairs[:5]])
    return f"{named} and {len(pairs) - 5:,} more" if len(pairs) > 5 else named


def refuse_large_matrix(file: Path, zones: int, cores: int, max_memory: float | None) -> None:
    """Refuse a matrix that has too many zones, or whose cores would not fit into memory."""
    if zones > MAX_ZONES:
        raise refusal(
            "too_many_zones",
            f"{file} has {zones:,} zones, and the limit is {MAX_ZONES:,}. Merge some.",
        )
    spare_bytes(16 * int(zones) ** 2 * cores, max_memory, f"the cores of {file.name}")
