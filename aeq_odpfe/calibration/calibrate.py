"""Calibrating the link times, between the estimate of the true trips and the aim's own step.

That estimate says what the traffic is, on all roads. The times then move until its assignment gives
that traffic, as far as this predicts unused counts better than the matrix alone does.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.network import NO_LINK
from ..core.observations import TravelTimes
from ..core.options import Settings
from ..core.runtime import announce, stage, with_progress
from ..core.traffic import Traffic
from ..methods.approach import Approach
from ..methods.approach_problem import uncounted_roads
from ..methods.cell_factors import Factors
from ..methods.estimate import Estimate, Task
from ..methods.iterated import Fit
from ..routes.equilibrium import equilibrate
from .corridors import corridors_of
from .from_counts import GAP, Room, TimeSteps
from .from_travel_times import measured_factors

TIME_STEPS = 50
LEAST_LOAD = 0.25  # of the mean count
LEAST_CHOICE = 0.1  # a corridor whose traffic has less choice of route than this keeps its time
# Without congestion, a plain assignment cannot share traffic between tied routes as the steps did.
# They are given up if it keeps less than this share of what they gained.
LEAST_KEPT = 0.9


class Alone(NamedTuple):
    traffic: Traffic
    demand: Array


@dataclass(frozen=True)
class Calibration:
    factor: Array  # by arc, on its free-flow time
    corridor: Array  # by arc, and -1 for those that no class takes, and for turns
    trust: float  # the share of the way to the expected flows that the counts bear out
    is_given_up: bool  # the counts would move the times, but an assignment is no better for it
    matrix_alone: Alone  # the estimate on the coded times
    times_alone: Alone  # the prior on the new times


def room_for_times(task: Task, settings: Settings, travel_times: TravelTimes | None) -> Room:
    """Return how the times may move. Observed times set their centre."""
    model, cells, observed = task.model, task.cells, task.observed
    network = model.network
    limit = np.log1p(settings.max_time_change)
    prior = Estimate.of(task, Factors.none(cells, task.weigher.shared), start=None)
    flows = prior.traffic.on_arcs.sum(axis=0)
    of_links = corridors_of(network.of_links, flows[network.link_arcs])
    changes = model.is_open.any(axis=0) & (network.link_id != NO_LINK)
    corridor = np.where(changes, network.from_links(of_links), -1)
    if travel_times is None or travel_times["held_out"].all():
        return Room(corridor, np.zeros(network.arcs), np.ones(corridor.max() + 1), limit)

    # Their delays are judged at the level of the counts, which the prior may be far from.
    judged = observed.headline
    level = (observed["count"][judged].sum() + 1) / (prior.modelled[judged].sum() + 1)
    demand = task.within_limits(level * cells.prior)
    load = equilibrate(model, cells, demand, prior.equilibrium, GAP).load
    measured = measured_factors(model, travel_times.fitted, load, corridor, limit)
    # The other half stands in for the drivers' spread over the routes, which no clock measures.
    return Room(corridor, measured.log_factor, (1 + measured.variance_left) / 2, limit)


@stage("calibrate")
def calibrate(coded: Task, room: Room, first: Approach) -> tuple[Approach, Calibration]:
    """Return the approach on the new times. The `first` is on the times at the room's centre."""
    log_factor, approach = room.centre, first
    is_given_up = False
    if trust := _trust(first.true_trips):
        load = first.assigned.equilibrium.load
        wanted = (1 - trust) * load + trust * coded.model.load_of(first.expected.on_arcs)
        times = _moved_times(coded, room, first, wanted)
        moved = first.on_times_of(coded.with_times(times.log_factor), near=times.equilibrium)
        model, demand = moved.task.model, moved.assigned.demand
        plain = equilibrate(model, coded.cells, demand, gap=GAP, tie_break=0.0)
        loads = load, moved.assigned.equilibrium.load, plain.load
        before, after, plainly = (_distance(coded, each, wanted) for each in loads)
        is_given_up = before - plainly <= LEAST_KEPT * max(before - after, 0)
        if not is_given_up:
            log_factor, approach = times.log_factor, moved

    near = first.assigned.equilibrium
    matrix_alone = (first.on_times_of(coded, near) if room.centre.any() else first).at(1.0).estimate
    times_alone = approach.at(0.0).estimate
    return approach, Calibration(
        factor=np.exp(log_factor),
        corridor=room.corridor,
        trust=trust,
        is_given_up=is_given_up,
        matrix_alone=Alone(matrix_alone.traffic, matrix_alone.demand),
        times_alone=Alone(times_alone.traffic, times_alone.demand),
    )


def _trust(true_trips: Fit) -> float:
    """Return how far the routes' errors bear out: the slope of each left-out station's miss on the
    route error that the others predict there. It is zero where the routes are right."""
    observed = true_trips.linear.task.observed
    predicted = true_trips.predicted_route_error * observed.at_sites * (observed["sign"] == 0)
    weighted = predicted * true_trips.weights.error_sizes.robust_weight
    slope = weighted @ true_trips.cross_validated / max(weighted @ predicted, 1e-300)
    return float(np.clip(slope, 0, 1) * true_trips.weights.wrong_routes)


def _moved_times(coded: Task, room: Room, first: Approach, wanted: Array) -> TimeSteps:
    """Return the times at which the true trips come nearest the `wanted` load."""
    routes = first.true_trips.weights.route_errors
    assert routes is not None
    least_load = LEAST_LOAD * routes.mean_volume * wanted.sum(axis=1) / wanted.sum()
    choice = np.zeros(len(room.freedom) + 1)
    np.maximum.at(choice, room.corridor, routes.choice.on_arcs.max(axis=0))
    room = replace(room, freedom=room.freedom * (choice[:-1] > LEAST_CHOICE))
    times = TimeSteps(coded, room, wanted, least_load, start=first.assigned.equilibrium)
    announce(0.4, "Calibrating the times")
    for _ in with_progress(range(TIME_STEPS)):
        times.take_step()
    return times


def _distance(task: Task, load: Array, wanted: Array) -> float:
    """Return how far this load on the uncounted roads is from the wanted one."""
    roads = uncounted_roads(task)
    roads = roads if roads.any() else task.model.network.is_road
    return float(np.linalg.norm((load - wanted)[:, roads]))
