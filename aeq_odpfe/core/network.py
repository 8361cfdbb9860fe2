"""The network and its zones, the classes and periods that travel on it, and where they came
from."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from .arrays import Array
from .turns import LATER, TurnRules

AB, BA, BOTH = 1, -1, 0  # the directions of a link
NO_LINK = -1  # the link id of a turn's arc


@dataclass(frozen=True)
class ZoneOrder:
    """The order of the zones in a stored matrix, which may have spare zones besides the
    centroids."""

    zones: Array  # the id of each row
    lookup: str  # the name under which they are stored
    other_lookups: dict[str, Array]
    row_of_centroid: Array  # in the network's order

    def as_stored(self, matrix: Array) -> Array:
        """Return a matrix that is in the network's order of zones in this order instead."""
        stored = np.zeros((len(self.zones), len(self.zones)))
        stored[np.ix_(self.row_of_centroid, self.row_of_centroid)] = matrix
        return stored


@dataclass(frozen=True)
class Sectors:
    """The user's groups of zones."""

    names: list[str]
    of_zone: Array  # an index into `names`


@dataclass(frozen=True)
class Expansion:
    """How a network with arcs for its turns came from one of links alone, by `expansion.py`."""

    of_links: "Network"
    link_arcs: Array  # the new number of each of its arcs
    turn_arcs: dict[tuple[int, int], int]  # by its arcs in and out, for the turns that have one
    open_u_turns: list[tuple[int, int]]  # likewise: banned, but left open as too long a way round
    closes_zones: bool  # a path through a centroid now takes a turn's arc, and not the zone's node


@dataclass(frozen=True)
class Network:
    """A directed graph of arcs, sorted by the node that they leave. An arc is one direction of a
    link, or a turn that needs a cost of its own. Zone i is node i, and the arrays are by arc."""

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
    expansion: Expansion | None = None

    @property
    def arcs(self) -> int:
        return len(self.tail)

    @property
    def of_links(self) -> "Network":
        """Return the network without any arcs for turns."""
        return self.expansion.of_links if self.expansion else self

    @property
    def link_arcs(self) -> Array:
        """Return the number that each arc of `of_links` has in this network."""
        return self.expansion.link_arcs if self.expansion else np.arange(self.arcs)

    def with_times(self, factor: Array) -> "Network":
        """Return the network with each arc's free-flow time multiplied by its factor."""
        delay = self.delay.copy()
        delay[:, 0] *= factor
        expansion = self.expansion and replace(
            self.expansion, of_links=self.of_links.with_times(factor[self.link_arcs])
        )
        return replace(self, delay=delay, expansion=expansion)

    def from_links(self, values: Array) -> Array:
        """Return values for this network's arcs, from those for the arcs of `of_links` along the
        last axis. The arcs of turns get zero."""
        if not self.expansion:
            return values
        widened = np.zeros((*values.shape[:-1], self.arcs), values.dtype)
        widened[..., self.link_arcs] = values
        return widened

    def run_of(self, route: Sequence[int]) -> tuple[int, ...]:
        """Return the arcs that a route takes in this network, turns included. The `route` is given
        as arcs of `of_links`."""
        if not self.expansion:
            return tuple(route)
        if LATER in route:
            return int(self.link_arcs[route[0]]), LATER, int(self.link_arcs[route[-1]])
        run = [self.link_arcs[route[0]]]
        for turn in pairwise(route):
            run += [self.expansion.turn_arcs[turn]] if turn in self.expansion.turn_arcs else []
            run.append(self.link_arcs[turn[1]])
        return tuple(map(int, run))

    @cached_property
    def turns(self) -> Array:
        """Return every turn as a row of two arcs: one that enters a node, and one that leaves
        it."""
        is_link = self.tail != self.head
        arcs_in = np.flatnonzero(is_link)
        first_out = np.searchsorted(self.tail, np.arange(self.nodes + 1))
        ways_on = np.diff(first_out)[self.head[arcs_in]]
        arc_in = np.repeat(arcs_in, ways_on)
        way = np.arange(len(arc_in)) - np.repeat(np.cumsum(ways_on) - ways_on, ways_on)
        arc_out = first_out[self.head[arc_in]] + way
        return np.c_[arc_in, arc_out][is_link[arc_out]]

    def nodes_of(self, turns: Array) -> Array:
        """Return the ids of the nodes from, via and to of each turn, as turns x 3."""
        return np.c_[self.ends[turns[:, 0]], self.ends[turns[:, 1], 1]]

    @cached_property
    def is_road(self) -> Array:
        """Return by arc whether it is a link and no centroid connector."""
        links = self.of_links
        return self.from_links(are_roads(np.minimum(links.tail, links.head) < len(self.zones)))

    @cached_property
    def arc_of(self) -> dict[tuple[int, int], int]:
        """Return the number of the arc for each link id and direction."""
        keys = zip(self.link_id.tolist(), self.direction.tolist(), strict=True)
        return {key: arc for arc, key in enumerate(keys)}


def are_roads(touches_zone: Array) -> Array:
    """Return by link or arc whether it is a road and no centroid connector. Where nearly all touch
    a zone, as in Sioux Falls, they all count as roads."""
    return ~touches_zone | (touches_zone.sum() > 0.9 * len(touches_zone))


@dataclass(frozen=True)
class UserClass:
    """One core of the prior matrix, and the way that it is assigned."""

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
    turn_rules: TurnRules = field(default_factory=TurnRules)
    scale: float = 1.0  # by which --rescale-prior has multiplied the prior


def class_label(core: str, period: str) -> str:
    """Return what messages call a class, with its period if it has one."""
    return f"{core} in {period}" if period else core


@dataclass(frozen=True)
class Source:
    """Where the model came from. The new matrix has to match those files, and must not replace
    them."""

    folder: Path | None  # of the project, or of its scenario
    files: tuple[Path, ...]  # of the priors
    order: ZoneOrder  # of the prior
    other_cores: dict[str, Array]  # of the prior, carried over as they are
    settings: dict[str, Any]  # what a TrafficAssignment settled, as a settings file would say it


@dataclass(frozen=True)
class Period:
    """A part of the day, with its own classes and capacities."""

    name: str
    hours: float | None
    model: "Model"  # of this period alone


@dataclass(frozen=True)
class Model:
    """The network with the classes that travel on it, as plain arrays.

    With periods, the classes are those of all periods in turn, and the network is the first
    period's. The others differ from it only in their delays and preloads.
    """

    network: Network
    classes: tuple[UserClass, ...]
    source: Source
    periods: tuple[Period, ...] = ()

    @property
    def by_period(self) -> list["Model"]:
        """Return a model for each period, or just this one if it has no periods."""
        return [period.model for period in self.periods] or [self]

    @cached_property
    def on_links(self) -> "Model":
        """Return the model on the network without arcs for turns."""
        if not self.network.expansion:
            return self
        arcs = self.network.link_arcs
        return replace(
            self,
            network=self.network.of_links,
            classes=tuple(replace(of, fixed_cost=of.fixed_cost[arcs]) for of in self.classes),
            periods=tuple(replace(period, model=period.model.on_links) for period in self.periods),
        )

    def turn_costs(self, turns: Array) -> Array:
        """Return the penalties as classes x turns, for pairs of arcs of `on_links`. A ban costs
        infinitely much, and so does passing a blocked centroid."""
        network = self.network.of_links
        nodes = network.nodes_of(turns)
        at_zone = network.head[turns[:, 0]] < len(network.zones)
        return np.array(
            [
                np.where(
                    at_zone & (not of.through_centroids), np.inf, of.turn_rules.penalties(nodes)
                )
                for of in self.classes
            ]
        )

    def classes_of(self, period: int) -> slice:
        """Return the run of classes that travel in one period."""
        start, stop = np.searchsorted(self.period_of_class, [period, period + 1])
        return slice(int(start), int(stop))

    @property
    def period_of_class(self) -> Array:
        return np.array([users.period for users in self.classes])

    def period_totals(self, by_class: Array) -> Array:
        """Return the sum over the classes of each period, for an array whose first axis is by
        class."""
        periods = range(len(self.by_period))
        return np.array([by_class[self.classes_of(period)].sum(axis=0) for period in periods])

    def load_of(self, flows: Array) -> Array:
        """Return the load in PCE by period and arc, from the vehicles by class and arc."""
        return self.period_totals(self.pce[:, None] * flows)

    @property
    def pce(self) -> Array:
        return np.array([users.pce for users in self.classes])

    @cached_property
    def is_open(self) -> Array:
        """Return whether each class may use each arc, as classes x arcs."""
        return np.isfinite([users.fixed_cost for users in self.classes])

    @property
    def labels(self) -> list[str]:
        """Return what each class is called over the whole day."""
        periods = [period.name for period in self.periods] or [""]
        return [class_label(users.core, periods[users.period]) for users in self.classes]

    @property
    def priors(self) -> list[Array]:
        return [users.prior for users in self.classes]

    def with_priors(self, matrices: list[Array]) -> "Model":
        """Return the model with other trips, given as one matrix for each class."""
        pairs = zip(self.classes, matrices, strict=True)
        return self._with_classes([replace(users, prior=own) for users, own in pairs])

    def rescaled(self, factors: Iterable[float]) -> "Model":
        """Return the model with each class's prior multiplied by its factor."""
        pairs = zip(self.classes, map(float, factors), strict=True)
        return self._with_classes([replace(of, prior=by * of.prior, scale=by) for of, by in pairs])

    def _with_classes(self, classes: list[UserClass]) -> "Model":
        periods = []
        for number, period in enumerate(self.periods):
            pairs = zip(period.model.classes, classes[self.classes_of(number)], strict=True)
            own = tuple(replace(of, prior=new.prior, scale=new.scale) for of, new in pairs)
            periods.append(replace(period, model=replace(period.model, classes=own)))
        return replace(self, classes=tuple(classes), periods=tuple(periods))

    def with_times(self, factor: Array) -> "Model":
        """Return the model with each arc's free-flow time multiplied by its factor in every
        period."""
        periods = [replace(of, model=of.model.with_times(factor)) for of in self.periods]
        return replace(self, network=self.network.with_times(factor), periods=tuple(periods))

    @cached_property
    def estimated_trips(self) -> float:
        """Return the prior's trips between zones, leaving out the background classes."""
        priors = [users.prior for users in self.classes if not users.background]
        return float(sum(prior.sum() - prior.trace() for prior in priors))


def joined(periods: list[Period], settled: dict[str, Any]) -> Model:
    """Return one model of all these periods. `settled` holds the settings that it records as its
    source's."""
    models = [period.model for period in periods]
    names = _names_over_the_day(models)
    of_day = list(dict.fromkeys(name for of_period in names for name in of_period))
    classes = [
        replace(users, period=number, of_day=of_day.index(name))
        for number, model in enumerate(models)
        for users, name in zip(model.classes, names[number], strict=True)
    ]
    files = tuple(file for model in models for file in model.source.files)
    return Model(
        network=models[0].network,
        classes=tuple(classes),
        source=replace(models[0].source, files=files, other_cores={}, settings=settled),
        periods=tuple(periods),
    )


def _names_over_the_day(models: list[Model]) -> list[list[str]]:
    """Return by period and class the name of the class of the whole day that it is a part of.

    Classes of one name are one class of the day. Where a period has as many classes as the first
    and none of its names, as with am_car and pm_car, they pair off in turn.
    """

    def names_of(model: Model) -> list[str]:
        names = [users.name.casefold() for users in model.classes]
        cores = [users.core.casefold() for users in model.classes]
        return names if len(set(names)) == len(names) else cores

    first = names_of(models[0])
    return [
        first if len(names) == len(first) and not set(names) & set(first) else names
        for names in map(names_of, models)
    ]


def day_totals(model: Model, by_class: Sequence[Array] | Array) -> list[Array]:
    """Return for each class of the whole day the sum of its periods' values."""
    return [
        sum((by_class[number] for number in members), np.zeros(())) for members in _members(model)
    ]


def whole_day(model: Model) -> Model:
    """Return a model whose classes are summed over the periods. It serves for tables, and cannot be
    assigned."""
    classes = []
    for members, prior in zip(_members(model), day_totals(model, model.priors), strict=True):
        parts = [model.classes[number] for number in members]
        cores = dict.fromkeys(users.core for users in parts)
        classes.append(
            replace(
                parts[0],
                core="+".join(cores),
                prior=prior,
                background=all(users.background for users in parts),
                period=0,
            )
        )
    return Model(network=model.network, classes=tuple(classes), source=model.source)


def _members(model: Model) -> list[Array]:
    """Return for each class of the whole day the numbers of its classes in the periods."""
    of_day = np.array([users.of_day for users in model.classes])
    return [np.flatnonzero(of_day == number) for number in range(of_day.max() + 1)]
