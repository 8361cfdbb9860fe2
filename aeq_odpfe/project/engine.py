"""What each version of AequilibraE has to offer, and the plain forms in which it does so.

Arrays "by arc" are here in the order of link ids, with BA before AB.

Our arcs as a table of links, which either version of AequilibraE assigns alike.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from ..core.arrays import Array
from ..core.errors import Findings
from ..core.network import AB, BA, BOTH, NO_LINK, Model
from ..core.options import ClassSettings
from ..core.turns import NODES, TurnRules
from .matrix import StoredMatrix
from .store import Store

PARAMETER_FIELDS = "first", "second", "third"
NO_ARC = -1
OF_A_TURN = 1e-9  # its time, since AequilibraE takes none of zero


@dataclass(frozen=True)
class Roads:
    """The links are numbered from 1, and so are the nodes, with the zones first."""

    links: pd.DataFrame  # with the fields time, capacity and PARAMETER_FIELDS
    zones: Array
    is_open: Array  # classes x links
    arcs: Array  # links x 2: ours for AB and for BA
    node_ids: pd.Index  # the project's, of the nodes in turn

    def turn_restrictions(self, rules: TurnRules, of_class: int) -> pd.DataFrame:
        """Those whose links are here, and open to the class."""
        links = self.links[self.is_open[of_class]]
        ends = links[["a_node", "b_node"]].to_numpy()
        ways = np.r_[ends[links["direction"] != BA], ends[links["direction"] != AB, ::-1]]
        driven = set(map(tuple, ways.tolist()))
        rows = rules.rows.assign(
            **{key: 1 + self.node_ids.get_indexer(rules.rows[key]) for key in NODES}
        )
        nodes = rows[NODES].to_numpy().tolist()
        is_here = [{(start, via), (via, end)} <= driven for start, via, end in nodes]
        return rows.loc[is_here, [*NODES, "penalty"]]

    def arcs_of(self, link_id: Array, direction: Array) -> Array:
        return self.arcs[np.asarray(link_id, int) - 1, (np.asarray(direction) == BA) * 1]

    def field(self, name: str, by_arc: Array) -> dict[str, Array]:
        """Its two columns. A direction that a link lacks has the value of the other."""
        arcs = np.where(self.arcs == NO_ARC, self.arcs[:, ::-1], self.arcs)
        return {f"{name}_ab": by_arc[arcs[:, 0]], f"{name}_ba": by_arc[arcs[:, 1]]}


def roads_of(model: Model) -> Roads:
    """Arcs that no trip can use are left out, since 1.7 could merge them into roads."""
    network = model.network
    nodes = pd.Index(np.r_[network.zones, np.setdiff1d(network.routed_ends, network.zones)])
    ends = 1 + nodes.get_indexer(network.routed_ends.ravel()).reshape(-1, 2)
    zones = 1 + np.arange(len(network.zones))
    is_usable = np.array([between_zones(ends, is_open, zones) for is_open in model.is_open])
    arcs = _as_links(network.link_id, network.direction, ends, is_usable)

    has_ab, has_ba = (arcs != NO_ARC).T
    either = np.where(has_ab, arcs[:, 0], arcs[:, 1])
    a_to_b = np.where(has_ab[:, None], ends[either], ends[either, ::-1])
    links = pd.DataFrame(a_to_b, columns=["a_node", "b_node"])
    links["link_id"] = 1 + np.arange(len(links))
    links["direction"] = np.select([~has_ba, ~has_ab], [AB, BA], BOTH)
    roads = Roads(links=links, zones=zones, is_open=is_usable[:, either], arcs=arcs, node_ids=nodes)
    delay = np.c_[
        np.where(network.link_id == NO_LINK, OF_A_TURN, network.delay[:, 0]), network.delay[:, 1:]
    ]
    for name, values in zip(("time", "capacity", *PARAMETER_FIELDS), delay.T, strict=True):
        for column, by_link in roads.field(name, values).items():
            links[column] = by_link
    return roads


def _as_links(link_id: Array, direction: Array, ends: Array, is_usable: Array) -> Array:
    """links x 2: the arcs for AB and BA. Those of a link stay together if they mirror each other,
    as AequilibraE is quicker on two-way links."""
    order = np.lexsort((direction, link_id))
    order = order[is_usable[:, order].any(axis=0)]
    before, arc = order[:-1], order[1:]
    joins = (link_id[before] == link_id[arc]) & (direction[before] != direction[arc])
    joins &= (ends[before] == ends[arc, ::-1]).all(axis=1)
    joins &= (is_usable[:, before] == is_usable[:, arc]).all(axis=0)
    link = np.cumsum(np.r_[False, ~joins])
    arcs = np.full((link[-1] + 1, 2), NO_ARC)
    arcs[link, (direction[order] == BA) * 1] = order
    return arcs


def between_zones(ends: Array, is_open: Array, zones: Array) -> Array:
    """By arc: whether it lies on some way from a zone to a zone. All are given by node ids."""
    _, nodes = np.unique(np.r_[zones, ends.ravel()], return_inverse=True)
    tail, head = nodes[len(zones) :].reshape(-1, 2).T
    size = nodes.max() + 1
    graph = csr_array((np.ones(is_open.sum()), (tail[is_open], head[is_open])), (size, size))

    def is_reached(graph: csr_array) -> Array:
        return np.isfinite(dijkstra(graph, indices=nodes[: len(zones)], min_only=True))

    return is_open & is_reached(graph)[tail] & is_reached(graph.T.tocsr())[head]


@dataclass(frozen=True)
class ModeArcs:
    """All arcs, as one mode meets them. Those that are closed to it are loops."""

    link_id: Array
    direction: Array
    ends: Array  # arcs x 2: the ids of the nodes that each leaves and enters
    routed_ends: Array  # as the assignment joins them
    zones: Array
    fields: pd.DataFrame
    turn_rules: TurnRules = field(default_factory=TurnRules)


def arcs_of_links(
    links: pd.DataFrame, is_open: Array, zones: Array, fields: Mapping[str, tuple[str, str]]
) -> ModeArcs:
    """`is_open` is by link, and `fields` has each field's columns for AB and for BA."""
    by_id = np.argsort(links["link_id"].to_numpy(), kind="stable")
    ways = links["direction"].to_numpy()[by_id]
    row, is_ab = np.nonzero(np.c_[ways <= 0, ways >= 0])
    row = by_id[row]
    a_node, b_node = links[["a_node", "b_node"]].to_numpy(np.int64).T
    a_to_b = np.c_[a_node, np.where(is_open, b_node, a_node)][row]
    ends = np.where(is_ab[:, None], a_to_b, a_to_b[:, ::-1])

    def cells(column: str) -> Array:
        return links[column].to_numpy()[row]

    by_arc = {name: np.where(is_ab, cells(ab), cells(ba)) for name, (ab, ba) in fields.items()}
    return ModeArcs(
        link_id=links["link_id"].to_numpy(np.int64)[row],
        direction=2 * is_ab - 1,
        ends=ends,
        routed_ends=ends,
        zones=zones,
        fields=pd.DataFrame(by_arc),
    )


@dataclass(frozen=True)
class DelayInputs:
    """The volume-delay function, with its inputs by arc."""

    vdf: str
    time_field: str
    time: Array
    capacity_field: str
    capacity: Array
    parameters: list[Array]  # in the order of VDF_PARAMETERS
    preload: Array
    own_delay: Callable[[Array], Array] | None = None  # the user's, from loads to times


@dataclass(frozen=True)
class TheirClass:
    """A class of the user's own assignment."""

    arcs: ModeArcs
    settings: ClassSettings  # with all but the name of its matrix
    matrix: StoredMatrix  # with one lookup
    file: Path | None  # that it was loaded from, if it knows
    fixed_cost: Array | None = None  # by arc, if the user filled it in by hand


@dataclass(frozen=True)
class TheirAssignment:
    project: Any  # an open one, or None
    classes: list[TheirClass]
    delay: DelayInputs
    stated: dict[str, Any]  # the function and its parameters, as a settings file would say them
    is_project_named: bool = True  # or else it only happens to be open


@dataclass(frozen=True)
class Run:
    """The end of an assignment."""

    flows: Array  # vehicles, by core and arc
    algorithm: str
    gap: float
    iterations: int
    # Only for a user's run:
    seconds: float = 0.0
    times: Array | None = None
    fixed_costs: list[Array] = field(default_factory=list)  # by core, if its gap cannot tell
    turn_penalties: float = 0.0  # that all its trips pay, in PCE
    is_gap_exact: bool = False  # it is then that of these very flows


class Engine(ABC):
    own_store: type[Store]  # that of the projects which it makes
    heeds_turns: bool  # or else it is given the network with its junctions expanded
    example_script: str  # the file in example_project/ that is written for it

    @abstractmethod
    def read(self, assignment: Any, findings: Findings) -> TheirAssignment:
        """The user's TrafficAssignment, which is left as it is."""

    @abstractmethod
    def last_run(self, assignment: Any) -> Run | None:
        """Of the user's TrafficAssignment. None if there is none, or if it is seen to be stale."""

    @abstractmethod
    def assign(
        self,
        roads: Roads,
        model: Model,
        trips: list[Array],
        gap: float,
        max_iterations: int,
        on_iteration: Callable[[float], None],
    ) -> Run:
        """`trips` has a matrix for each class, and `on_iteration` is told the gap. The flows are
        by arc of the model."""

    @abstractmethod
    def saving_into(self, project: Any) -> AbstractContextManager[None]:
        """Keeps an open project in step with what we write into its folder."""

    @abstractmethod
    def create_example(self, folder: Path, name: str) -> None:
        """One of those that AequilibraE comes with, closed."""


class Progress:
    """Stands in for the signal of AequilibraE's solver, which would draw a bar of its own."""

    def __init__(self, solver: Any, on_iteration: Callable[[float], None]) -> None:
        self._solver = solver
        self._on_iteration = on_iteration

    def emit(self, event: list[Any]) -> None:
        if event[0] == "update":
            self._on_iteration(self._solver.rgap)
