"""A matrix whose zones are known, and the checks on its cells."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..core.arrays import Array
from ..core.errors import Finding, Findings, InputError, did_you_mean, first_few, refusal
from ..core.network import ZoneOrder
from .stored import StoredMatrix
from .zone_lookups import NO_ID, zone_order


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
