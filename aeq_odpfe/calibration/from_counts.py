"""Link times at which the assignment gives the flows that the counts point to.

Each step makes a corridor slower if it has too much traffic, and faster if it has too little. That
is a gradient step on the dual of "these flows are an equilibrium". Its optimum has tied routes,
between which a plain equilibrium would jump. So each equilibrium is held near the last, which makes
this Chambolle and Pock's (2011) primal-dual method, and the result moves smoothly with the inputs.
"""

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Array
from ..core.network import Model
from ..methods.estimate import Task
from ..routes.delay_functions import FREE_FLOW_TIME
from ..routes.equilibrium import Equilibrium, equilibrate

STEP = 0.1  # in log time, for flows that are off by all of their size
STIFFNESS = 0.15  # the share by which a time is raised where its flow would double in one step
GAP = 1e-4
# A corridor keeps its time while its flow is within this share of the wanted one. Beyond that, it
# gives way until what is left of the miss is RIDGE times the change of its log time.
LEAST_MISS = 0.02
RIDGE = 0.1


@dataclass(frozen=True)
class Room:
    """How each corridor's log factor may move."""

    corridor: Array  # by arc, and -1 where the time stays
    centre: Array  # by arc: the log factor that travel times gave, or else zero
    freedom: Array  # by corridor, from 0 to 1: how readily it follows the counts
    limit: float


class TimeSteps:
    """The factors, and the traffic at them, on their way."""

    def __init__(
        self, task: Task, room: Room, wanted: Array, least_load: Array, start: Equilibrium
    ) -> None:
        """`wanted` is periods x arcs, in PCE. By period, `least_load` keeps the misses of small
        flows from looking large."""
        self.task = task
        self.room = room
        self.wanted = wanted
        self.equilibrium = start
        self._size = wanted + least_load[:, None]
        self._time = np.array([of.network.delay[:, FREE_FLOW_TIME] for of in task.model.by_period])
        self._foreseen = start.load
        self._change = np.zeros(len(room.freedom))

    @property
    def log_factor(self) -> Array:
        room = self.room
        change = np.append(self._change, 0.0)[room.corridor]
        return np.clip(room.centre + change, -room.limit, room.limit)

    @property
    def model(self) -> Model:
        return self.task.with_times(self.log_factor).model

    def take_step(self) -> None:
        self._move_times()
        last = self.equilibrium
        self.equilibrium = equilibrate(
            model=self.model,
            cells=self.task.cells,
            demand=last.demand,
            start=last,
            gap=GAP,
            stiffness=STIFFNESS / np.maximum(self._size, last.load),
        )
        self._foreseen = 2 * self.equilibrium.load - last.load

    def _move_times(self) -> None:
        room = self.room
        size = self._vehicle_time(self._size).clip(1e-300)
        change = self._change + STEP * self._vehicle_time(self._foreseen - self.wanted) / size
        change = np.sign(change) * np.maximum(np.abs(change) - STEP * LEAST_MISS, 0)
        change *= room.freedom / (room.freedom + STEP * RIDGE)
        self._change = change.clip(-room.limit, room.limit)

    def _vehicle_time(self, load: Array) -> Array:
        """By corridor, over all periods."""
        return np.bincount(self.room.corridor + 1, np.sum(self._time * load, axis=0))[1:]
