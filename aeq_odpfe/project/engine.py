"""The interface to AequilibraE's traffic assignment, which each version implements.

An engine reads a user's TrafficAssignment into the plain records below, and assigns our own
matrices on a table of links that both versions treat alike. Arrays "by arc" are here in the order
of link ids, with BA before AB.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.errors import Findings
from ..core.network import AB, BA, BOTH, NO_LINK, Model
from ..core.options import ClassSettings
from ..core.turns import NO_ARC, NODES, TurnRules
from . import Project, TrafficAssignment
from .arcs import DelayInputs, ModeArcs, between_zones, has_both_arms
from .matrix import StoredMatrix
from .store import Store

PARAMETER_FIELDS = "first", "second", "third"
TIME_OF_A_TURN = 1e-9  # AequilibraE refuses a time of zero
NO_DELAY = {"alpha": 0.0, "beta": 4.0}  # the BPR function that stands for all-or-nothing

OnGap = Callable[[float], None]  # is told the relative gap after each iteration


@dataclass(frozen=True)
class ClassSetup:
    """One traffic class of a user's TrafficAssignment, with its arcs and its demand."""

    arcs: ModeArcs
    settings: ClassSettings  # with all but the name of its matrix
    matrix: StoredMatrix  # with one lookup
    file: Path | None  # that it was loaded from, if it knows
    fixed_cost: Array | None = None  # by arc, if the user filled it in by hand


@dataclass(frozen=True)
class AssignmentSetup:
    """The network, classes and delay function that a user's TrafficAssignment is set up with."""

    project: Project  # an open one, or None
    classes: list[ClassSetup]
    delay: DelayInputs
    stated: dict[str, Any]  # the function and its parameters, as a settings file would say them
    is_project_named: bool = True  # or else it only happens to be open


@dataclass(frozen=True)
class LastRun:
    """The flows and costs on which a user's TrafficAssignment ended when it was last executed."""

    flows: Array  # vehicles, by core and arc
    times: Array  # congested, by arc
    fixed_costs: list[Array] = field(default_factory=list)  # by core, if its gap cannot tell
    turn_penalties: float = 0.0  # that all its trips pay, in PCE
    is_gap_exact: bool = False  # whether the reported gap is that of these very flows


class Engine(ABC):
    """All that we ask of the installed version of AequilibraE."""

    own_store: type[Store]  # for the projects that this version makes
    heeds_turns: bool  # or else it is given the network with its junctions expanded
    example_script: str  # the file in example_project/ that is written for it

    @abstractmethod
    def read(self, assignment: TrafficAssignment, findings: Findings) -> AssignmentSetup:
        """Return how a user's TrafficAssignment is set up, without changing it."""

    @abstractmethod
    def last_run(self, assignment: TrafficAssignment) -> LastRun | None:
        """Return how an executed TrafficAssignment ended, or None if its results are seen to be
        stale."""

    @abstractmethod
    def assign(
        self, model: Model, trips: list[Array], gap: float, max_iterations: int, on_gap: OnGap
    ) -> tuple[TrafficAssignment, Array]:
        """Assign `trips`, a matrix for each class, until the relative gap is below `gap`. Return
        the executed TrafficAssignment, and the vehicles by class and by arc of the model."""

    @abstractmethod
    def saving_into(self, project: Project) -> AbstractContextManager[None]:
        """Return a context that keeps an open project in step with what we write into its
        folder."""

    @abstractmethod
    def create_example(self, folder: Path, name: str) -> None:
        """Unpack one of AequilibraE's example projects into `folder`, and leave it closed."""


@dataclass
class GapSignal:
    """Stands in for the progress signal of AequilibraE's solver, which would draw a bar of its own,
    and passes each iteration's gap on to us."""

    solver: Any
    on_gap: OnGap

    def emit(self, event: list[Any]) -> None:
        """Take one event from the solver."""
        if event[0] == "update":
            self.on_gap(self.solver.rgap)


@dataclass(frozen=True)
class LinkTable:
    """A model's arcs as a table of links for AequilibraE to assign. Links and nodes are both
    numbered from 1, with the zones as the first nodes."""

    links: pd.DataFrame  # with the fields time, capacity and PARAMETER_FIELDS
    zones: Array
    is_open: Array  # classes x links
    arcs: Array  # links x 2: ours for AB and for BA
    node_ids: pd.Index  # the project's id of each node

    def turn_restrictions(self, rules: TurnRules, user_class: int) -> pd.DataFrame:
        """Return, in this table's node numbers, the turn restrictions whose links the class may
        drive. AequilibraE refuses any others."""
        links = self.links[self.is_open[user_class]]
        ends = links[["a_node", "b_node"]].to_numpy()
        ways = np.r_[ends[links["direction"] != BA], ends[links["direction"] != AB, ::-1]]
        numbers = {key: 1 + self.node_ids.get_indexer(rules.rows[key]) for key in NODES}
        rows = rules.rows.assign(**numbers)
        return rows.loc[has_both_arms(rows, ways), [*NODES, "penalty"]]

    def arcs_of(self, link_id: Array, direction: Array) -> Array:
        """Return the model's arc for each of these directions of the table's links."""
        return self.arcs[np.asarray(link_id, int) - 1, (np.asarray(direction) == BA) * 1]

    def set_field(self, name: str, by_arc: Array) -> None:
        """Add the columns NAME_ab and NAME_ba from values by arc of the model. A direction that a
        link lacks gets the value of the other."""
        arcs = np.where(self.arcs == NO_ARC, self.arcs[:, ::-1], self.arcs)
        self.links[[f"{name}_ab", f"{name}_ba"]] = by_arc[arcs]


def link_table(model: Model) -> LinkTable:
    """Return the model's network as a table of links. Arcs that no trip can use are left out, since
    AequilibraE 1.7 could merge them into roads."""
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
    table = LinkTable(links, zones, is_open=is_usable[:, either], arcs=arcs, node_ids=nodes)
    delay = network.delay.copy()
    delay[network.link_id == NO_LINK, 0] = TIME_OF_A_TURN
    for name, values in zip(("time", "capacity", *PARAMETER_FIELDS), delay.T, strict=True):
        table.set_field(name, values)
    return table


def _as_links(link_id: Array, direction: Array, ends: Array, is_usable: Array) -> Array:
    """Pair arcs into links, and return links x 2: the arc for AB and for BA, or NO_ARC. Two arcs
    share a link if they mirror each other, as AequilibraE is quicker on two-way links."""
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
