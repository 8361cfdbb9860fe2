"""What each version of AequilibraE has to offer, and the plain forms in which it does so.

Arrays "by arc" are here in the order of link ids, with BA before AB.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.errors import Findings
from ..core.network import Model
from ..core.options import ClassSettings
from ..core.turns import TurnRules
from ..matrices.stored import StoredMatrix
from .roads import Roads
from .store import Store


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
