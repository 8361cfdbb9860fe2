"""The link times and the matrix together.

The aim "trips" says what the traffic is, on all roads. The times then move until the assignment
gives that traffic, as far as it predicts unused counts better than the matrix alone does.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..equilibrium.algorithm_b import equilibrate, usual_gap
from ..methods.estimate import Estimate, Task
from ..methods.expected_flows import expected_traffic
from ..methods.iterated import Fit, iterate
from ..methods.linear_model import LinearModel
from ..model.network import NO_LINK
from ..model.traffic import Traffic
from ..model.travel_times import TravelTimes
from ..paths.loading import traffic_of
from ..settings.options import Settings
from ..support.arrays import Array
from ..support.runtime import announce, scaled_progress, stage
from .corridors import corridors_of
from .from_counts import GAP, Room, TimeSteps
from .from_travel_times import measured_factors

TIME_STEPS = 12, 8, 6, 6, 6, 12  # with a step of the matrix between each two
MATRIX_STEPS = 1.0, 0.8, 0.6, 0.4, 0.25
WEIGHING_STEPS = 3, 3  # before the first steps of the matrix
LEAST_LOAD = 0.25  # of the mean count
LEAST_CHOICE = 0.1  # a corridor whose traffic has less choice of route than this keeps its time
# Without congestion, an assignment cannot share traffic between tied routes as the steps did. If
# the misfit then grows by this factor, the steps are given up.
FIT_LOST = 1.5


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


class Calibrated(NamedTuple):
    task: Task  # with the new times
    fit: Fit
    true_trips: Fit  # before any time moved towards the expected flows
    calibration: Calibration


@stage("calibrate")
def calibrate(
    task: Task, coded: Fit, prior: Traffic, settings: Settings, travel_times: TravelTimes | None
) -> Calibrated:
    """`coded` is the estimate on the times as they are, and `prior` the prior's traffic there."""
    room = _room(task, coded, prior, travel_times, limit=np.log1p(settings.max_time_change))
    log_factor = room.centre
    on_new_times = replace(task, model=task.model.with_times(np.exp(log_factor)))
    fit = _estimated(on_new_times, coded, settings.aim, settings) if log_factor.any() else coded
    true_trips = fit
    if fit.weights.wrong_routes and settings.aim == "counts":
        true_trips = _estimated(on_new_times, fit, "trips", settings)

    is_given_up = False
    if trust := _trust(task, fit, true_trips):
        wanted = _wanted_load(task, fit, true_trips, trust)
        moved, together = _together(task, room, fit, true_trips, wanted, trust)
        gain = _gain(together, fit, wanted)
        is_given_up = gain <= 0 or _misfit(together) > FIT_LOST * _misfit(fit)
        if not is_given_up:
            log_factor = moved
            misses = fit.cross_validated - gain * trust * _foreseen_misses(fit, true_trips)
            on_new_times, fit = _cross_validated_as(together, misses)

    start = task.within_limits(task.cells.prior)
    times_alone = Alone(prior, start)
    if log_factor.any():
        model = on_new_times.model
        at_prior = equilibrate(model, task.cells, start, fit.estimate.equilibrium, GAP)
        times_alone = Alone(traffic_of(model, task.cells, at_prior, task.observed.turns), start)
        misfit = task.observed["count"] - task.observed.modelled(*times_alone)
        fit = replace(fit, prior_misfit=misfit)
    calibration = Calibration(
        factor=np.exp(log_factor),
        corridor=room.corridor,
        trust=trust,
        is_given_up=is_given_up,
        matrix_alone=Alone(coded.estimate.traffic, coded.estimate.demand),
        times_alone=times_alone,
    )
    return Calibrated(task=on_new_times, fit=fit, true_trips=true_trips, calibration=calibration)


def _room(
    task: Task, coded: Fit, prior: Traffic, travel_times: TravelTimes | None, limit: float
) -> Room:
    model = task.model
    network = model.network
    of_links = corridors_of(network.of_links, prior.on_arcs.sum(axis=0)[network.link_arcs])
    changes = model.is_open.any(axis=0) & (network.link_id != NO_LINK)
    corridor = np.where(changes, network.from_links(of_links), -1)
    if travel_times is None or travel_times["held_out"].all():
        return Room(corridor, np.zeros(network.arcs), np.ones(corridor.max() + 1), limit)
    load = coded.estimate.equilibrium.load
    measured = measured_factors(model, travel_times.fitted, load, corridor, limit)
    # The other half stands in for the drivers' spread over the routes, which no clock measures.
    return Room(corridor, measured.log_factor, (1 + measured.variance_left) / 2, limit)


def _estimated(task: Task, near: Fit, aim: str, settings: Settings) -> Fit:
    with scaled_progress(0.7):
        return iterate(task, aim, settings.max_rounds, start=near.estimate.equilibrium)[1]


def _foreseen_misses(fit: Fit, true_trips: Fit) -> Array:
    """By observation, with its station left out: what the expected flows add to the matrix's."""
    return fit.cross_validated - (true_trips.cross_validated - true_trips.predicted_route_error)


def _trust(task: Task, fit: Fit, true_trips: Fit) -> float:
    """The slope of the matrix's misses on the foreseen ones. It is zero where the routes are right,
    and where the expected flows predict nothing."""
    observed = task.observed
    foreseen = _foreseen_misses(fit, true_trips) * observed.at_sites * (observed["sign"] == 0)
    weighted = foreseen * true_trips.weights.error_sizes.robust_weight
    slope = weighted @ fit.cross_validated / max(weighted @ foreseen, 1e-300)
    return float(np.clip(slope, 0, 1) * fit.weights.wrong_routes)


def _wanted_load(task: Task, fit: Fit, true_trips: Fit, trust: float) -> Array:
    expected = task.model.load_of(expected_traffic(task, true_trips).on_arcs)
    return (1 - trust) * fit.estimate.equilibrium.load + trust * expected


def _together(
    task: Task, room: Room, fit: Fit, true_trips: Fit, wanted: Array, trust: float
) -> tuple[Array, Fit]:
    """The log factors, and the fit on them. The true trips stay as they are. A matrix for the
    counts starts from them, and takes up what the times leave."""
    routes = true_trips.weights.route_errors
    assert routes is not None
    least_load = LEAST_LOAD * routes.mean_volume * wanted.sum(axis=1) / wanted.sum()
    demand = (1 - trust) * fit.estimate.demand + trust * true_trips.estimate.demand
    demand = task.within_limits(demand.clip(task.cells.lower, task.cells.upper))
    choice = np.zeros(len(room.freedom) + 1)
    np.maximum.at(choice, room.corridor, routes.choice.on_arcs.max(axis=0))
    room = replace(room, freedom=room.freedom * (choice[:-1] > LEAST_CHOICE))
    times = TimeSteps(task, room, wanted, least_load, start=fit.estimate.equilibrium)
    weights = fit.weights
    multipliers = fit.multipliers
    shared_errors = fit.estimate.factors.shared_errors
    for number, steps in enumerate(TIME_STEPS):
        announce(0.35 + 0.03 * number, f"Calibrating the times, pass {number + 1}")
        if number and fit is not true_trips:
            estimate = Estimate.at(task, times.equilibrium, shared_errors)
            linear = LinearModel(task, estimate, weights.route_sensitivity)
            if number <= len(WEIGHING_STEPS):  # the routes are now less wrong than they were
                weights = linear.weigh(weights, WEIGHING_STEPS[number - 1], judges_routes=True)
                linear = LinearModel(task, estimate, weights.route_sensitivity)
            solution = linear.solve(weights, multipliers, precondition=None)
            factors = estimate.factors.towards(solution.factors, MATRIX_STEPS[number - 1])
            multipliers = solution.multipliers
            shared_errors = factors.shared_errors
            demand = task.demand_of(factors)[0]
        times.take(steps, demand)

    task = replace(task, model=times.model)
    settled = equilibrate(task.model, task.cells, demand, times.equilibrium, usual_gap(task.model))
    estimate = Estimate.at(task, settled, shared_errors)
    linear = LinearModel(task, estimate, weights.route_sensitivity, weights.route_errors)
    fit = replace(fit, estimate=estimate, linear=linear, weights=weights, multipliers=multipliers)
    return times.log_factor, fit


def _misfit(fit: Fit) -> float:
    observed = fit.linear.task.observed
    return float(np.linalg.norm((observed["count"] - fit.estimate.modelled)[observed.headline]))


def _gain(together: Fit, fit: Fit, wanted: Array) -> float:
    """The share of the way to their wanted flows that the uncounted roads have come."""
    task = fit.linear.task
    is_unseen = task.model.network.is_road & ~task.observed.counted_arcs
    judged = is_unseen if is_unseen.any() else task.model.network.is_road

    def distance(of: Fit) -> float:
        return float(np.linalg.norm((of.estimate.equilibrium.load - wanted)[:, judged]))

    return 1 - distance(together) / max(distance(fit), 1e-300)


def _cross_validated_as(fit: Fit, cross_validated: Array) -> tuple[Task, Fit]:
    """The times have seen every count, so leaving one out of the matrix alone would flatter them.
    The task keeps the difference, for any fit with other weights."""
    task = fit.linear.task
    left_out = fit.linear.left_out(fit.weights, fit.multipliers)
    flattering = task.observed["count"] - fit.estimate.modelled + left_out.more_misfit
    task = replace(task, seen_by_times=cross_validated - flattering)
    linear = LinearModel(
        task, fit.estimate, fit.weights.route_sensitivity, fit.weights.route_errors
    )
    return task, replace(fit, linear=linear, cross_validated=cross_validated)
