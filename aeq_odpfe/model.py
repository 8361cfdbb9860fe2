"""A transport model as plain arrays: all that the numerical code knows of a project."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from .support.arrays import Array


@dataclass(frozen=True)
class Network:
    """Arcs, the directions of links, sorted by tail node. Zone i is node i."""

    link_id: Array
    direction: Array  # 1 along the link, -1 against it
    ends: Array  # the ids of the nodes that it leaves and enters
    tail: Array  # the same two nodes, numbered from 0
    head: Array
    nodes: int
    zones: Array
    vdf: str
    delay: Array  # one row an arc: free-flow time, capacity and three parameters of the vdf
    preload: Array  # in PCE
    length: Array

    @property
    def arcs(self) -> int:
        return len(self.tail)

    @cached_property
    def is_road(self) -> Array:
        """By arc: all but the connectors. Where nearly all arcs touch a zone, they are roads."""
        is_connector = np.minimum(self.tail, self.head) < len(self.zones)
        return ~is_connector | (is_connector.mean() > 0.9)

    @cached_property
    def arc_of(self) -> dict[tuple[int, int], int]:
        keys = zip(self.link_id.tolist(), self.direction.tolist(), strict=True)
        return {key: arc for arc, key in enumerate(keys)}


@dataclass(frozen=True)
class UserClass:
    """One matrix core and the way that it is assigned."""

    name: str
    core: str
    mode: str
    prior: Array  # zones x zones, in the network's order
    fixed_cost: Array  # by arc, in units of time; infinite where the arc is closed to the mode
    pce: float = 1.0
    through_centroids: bool = False
    background: bool = False  # assigned, but not estimated


@dataclass(frozen=True)
class ZoneOrder:
    """The rows of a stored matrix, which may have spare zones besides the centroids."""

    zones: Array  # the id of each row
    lookup: str  # the name under which they are stored
    other_lookups: dict[str, Array]
    row_of_centroid: Array  # in the network's order

    def as_stored(self, matrix: Array) -> Array:
        """From the network's order to this one."""
        stored = np.zeros((len(self.zones), len(self.zones)))
        stored[np.ix_(self.row_of_centroid, self.row_of_centroid)] = matrix
        return stored


@dataclass(frozen=True)
class Source:
    """Where the model came from, which the new matrix has to match and must not replace."""

    folder: Path | None  # of the project, or of its scenario
    files: tuple[Path, ...]  # of the priors
    order: ZoneOrder  # of the prior
    other_cores: dict[str, Array]  # of the prior, carried over as they are
    settings: dict[str, Any]  # what a TrafficAssignment settled, as a settings file would say it


@dataclass(frozen=True)
class Model:
    network: Network
    classes: tuple[UserClass, ...]
    source: Source

    @property
    def pce(self) -> Array:
        return np.array([users.pce for users in self.classes])

    @cached_property
    def is_open(self) -> Array:
        """classes x arcs."""
        return np.isfinite([users.fixed_cost for users in self.classes])

    @property
    def priors(self) -> list[Array]:
        return [users.prior for users in self.classes]

    @cached_property
    def estimated_trips(self) -> float:
        """Those of the prior between zones, but for background classes."""
        priors = [users.prior for users in self.classes if not users.background]
        return float(sum(prior.sum() - prior.trace() for prior in priors))


@dataclass(frozen=True)
class Cells:
    """The origin-destination pairs that travel, sorted by class and origin: the vector q."""

    user_class: Array
    origin: Array
    destination: Array
    prior: Array
    size: Array  # what its error is reckoned on: the prior, or a stand-in where that is zero
    lower: Array
    upper: Array
    cost: Array  # of the cheapest route at free flow
    length: Array  # of that route
    hops: float  # the arcs of all those routes together
    zones: int

    def __len__(self) -> int:
        return len(self.prior)

    @property
    def movable(self) -> Array:
        return self.lower < self.upper

    @cached_property
    def mean_cost(self) -> float:
        """Of a trip at free flow, which sets the scale of costs."""
        return float(self.size @ self.cost / self.size.sum())

    def of_class(self, user_class: int) -> slice:
        start, stop = np.searchsorted(self.user_class, np.array([0, 1], np.int32) + user_class)
        return slice(int(start), int(stop))

    def from_origins(self, user_class: int, origins: Array) -> slice:
        """The cells of a class that leave a run of consecutive origins."""
        own = self.of_class(user_class)
        ends = np.array([origins[0], origins[-1] + 1], np.int32)
        start, stop = own.start + np.searchsorted(self.origin[own], ends)
        return slice(int(start), int(stop))

    def trip_ends(self, values: Array, classes: int) -> tuple[Array, Array]:
        """The sums by origin and by destination, each as classes x zones."""
        first = self.user_class.astype(np.intp) * self.zones
        leaving = np.bincount(first + self.origin, values, classes * self.zones)
        arriving = np.bincount(first + self.destination, values, classes * self.zones)
        return leaving.reshape(classes, -1), arriving.reshape(classes, -1)

    @cached_property
    def _place_in_matrix(self) -> Array:
        return self.origin.astype(np.intp) * self.zones + self.destination

    def as_matrix(self, values: Array, user_class: int) -> Array:
        """The values of one class's cells, as zones x zones with zeros elsewhere."""
        own = self.of_class(user_class)
        matrix = np.zeros(self.zones**2)
        matrix[self._place_in_matrix[own]] = values[own]
        return matrix.reshape(self.zones, self.zones)

    def pick(self, matrices: list[Array]) -> Array:
        """These cells' values, from one matrix for each class."""
        return np.concatenate(
            [
                matrix.take(self._place_in_matrix[self.of_class(user_class)])
                for user_class, matrix in enumerate(matrices)
            ]
        )

    def place(self, values: Array, matrices: list[Array]) -> list[Array]:
        """Copies of the matrices with these cells set to `values`."""
        copies = [matrix.copy() for matrix in matrices]
        for user_class, matrix in enumerate(copies):
            own = self.of_class(user_class)
            matrix.put(self._place_in_matrix[own], np.asarray(values)[own])
        return copies
