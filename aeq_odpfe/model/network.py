"""The network and its zones, the classes that travel on it, and where they came from."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..support.arrays import Array

AB, BA, BOTH = 1, -1, 0  # the directions of a link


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
class Sectors:
    names: list[str]
    of_zone: Array  # an index into `names`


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
    routed_ends: Array  # as AequilibraE's assignment joins them, which are nearly always `ends`
    own_delay: Callable[[Array], Array] | None = None  # from loads to times, in place of `vdf`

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
    period: int = 0
    of_day: int = 0  # with periods: the class of the whole day that it is a part of


@dataclass(frozen=True)
class Source:
    """Where the model came from, which the new matrix has to match and must not replace."""

    folder: Path | None  # of the project, or of its scenario
    files: tuple[Path, ...]  # of the priors
    order: ZoneOrder  # of the prior
    other_cores: dict[str, Array]  # of the prior, carried over as they are
    settings: dict[str, Any]  # what a TrafficAssignment settled, as a settings file would say it


@dataclass(frozen=True)
class Period:
    name: str
    hours: float | None
    model: "Model"  # of this period alone


@dataclass(frozen=True)
class Model:
    """With periods, the classes are those of all periods in turn, and the network is the first's.
    The others differ from it only in their delays and preloads."""

    network: Network
    classes: tuple[UserClass, ...]
    source: Source
    periods: tuple[Period, ...] = ()

    @property
    def by_period(self) -> list["Model"]:
        return [period.model for period in self.periods] or [self]

    def classes_of(self, period: int) -> slice:
        start, stop = np.searchsorted(self.period_of_class, [period, period + 1])
        return slice(int(start), int(stop))

    @property
    def period_of_class(self) -> Array:
        return np.array([users.period for users in self.classes])

    def period_totals(self, by_class: Array) -> Array:
        """The sum over the classes of each period."""
        periods = range(len(self.by_period))
        return np.array([by_class[self.classes_of(period)].sum(axis=0) for period in periods])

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
