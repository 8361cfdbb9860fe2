"""Calibrating the link times, between the estimate of the true trips and the aim's own step.

That estimate says what the traffic is, on all roads. The times then move until its assignment gives
that traffic, as far as this predicts unused counts better than the matrix alone does. They move by
corridor, which is a run of road in both directions. Observed travel times, if there are any, say
where they start.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, hstack
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import lsmr

from ..core.arrays import Array
from ..core.linear_algebra import summing_matrix
from ..core.network import NO_LINK, Model, Network
from ..core.observations import TravelTimes
from ..core.options import EstimatorSettings
from ..core.runtime import announce, stage, with_progress
from ..core.traffic import Traffic
from ..routes.delay_functions import CAPACITY, FREE_FLOW_TIME, congested_times
from ..routes.equilibrium import Equilibrium, equilibrate
from ..routes.stochastic import ALIKE_CAPACITY, ALIKE_SPEED, road_keys
from .approach import Approach, uncounted_roads
from .iterated import Fit
from .task import Estimate, Factors, Task

MINOR = 0.3  # a side road ends a corridor if it has more than this share of its traffic

STEP = 0.1  # in log time, for flows that are off by all of their size
STIFFNESS = 0.15  # the share by which a time is raised where its flow would double in one step
GAP = 1e-4
# A corridor keeps its time while its flow is within this share of the wanted one. Beyond that, it
# gives way until what is left of the miss is RIDGE times the change of its log time.
LEAST_MISS = 0.02
RIDGE = 0.1

OF_OBSERVATION = 0.1  # the relative error of a time without a std
OF_DELAY = 0.3  # and that of the modelled delay, since the flows and the delay function err
SHARED = 0.5  # the size of each error that roads share, over that of a corridor's own
FAR_OFF = 3.0  # standard deviations, beyond which a time loses weight
GAUSS_NEWTON_STEPS = 3
NUDGE = 1e-4  # of a log factor, for the derivative

TIME_STEPS = 50
LEAST_LOAD = 0.25  # of the mean count
LEAST_CHOICE = 0.1  # a corridor whose traffic has less choice of route than this keeps its time
# Without congestion, a plain assignment cannot share traffic between tied routes as the steps did.
# They are given up if it keeps less than this share of what they gained.
LEAST_KEPT = 0.9


def corridors_of(network: Network, flow: Array) -> Array:
    """Return the number of each arc's corridor, in a network of links. A corridor goes on through a
    node where its two roads are by far the busiest. Each connector is one by itself."""
    road, keys = pd.factorize(road_keys(network))
    arms = pd.DataFrame({"node": np.r_[network.tail, network.head], "road": np.tile(road, 2)})
    arms = arms[np.tile(network.is_road & (network.tail != network.head), 2)].drop_duplicates()
    arms["flow"] = np.bincount(road, flow)[arms["road"]]
    arms["rank"] = arms.groupby("node")["flow"].rank(method="first", ascending=False)
    first, second, third = (arms[arms["rank"] == rank].set_index("node") for rank in (1, 2, 3))

    side_flow = third["flow"].reindex(second.index, fill_value=0.0)
    nodes = second.index[side_flow < MINOR * second["flow"]]
    joined = first.loc[nodes, "road"], second.loc[nodes, "road"]
    graph = csr_array((np.ones(len(nodes)), joined), shape=(len(keys), len(keys)))
    return connected_components(graph, directed=False)[1][road]


@dataclass(frozen=True)
class RoomForTimes:
    """How the logarithm of the factor on each corridor's time may move."""

    corridor: Array  # by arc, and -1 where the time stays
    centre: Array  # by arc: the log factor that travel times gave, or else zero
    freedom: Array  # by corridor, from 0 to 1: how readily it follows the counts
    limit: float


class TimeSteps:
    """Link times on their way to those at which the assignment gives the wanted flows.

    Each step makes a corridor slower if it has too much traffic, and faster if it has too little.
    That is a gradient step on the dual of "these flows are an equilibrium". Its optimum has tied
    routes, between which a plain equilibrium would jump. So each equilibrium is held near the last,
    which makes this Chambolle and Pock's (2011) primal-dual method, and the result moves smoothly
    with the inputs.
    """

    def __init__(
        self, task: Task, room: RoomForTimes, wanted: Array, least_load: Array, start: Equilibrium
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
        """Return the logarithm of the present factor on each arc's free-flow time."""
        room = self.room
        change = np.append(self._change, 0.0)[room.corridor]
        return np.clip(room.centre + change, -room.limit, room.limit)

    @property
    def model(self) -> Model:
        return self.task.with_times(self.log_factor).model

    def take_step(self) -> None:
        """Move the times once, and assign the trips at the new ones."""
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
        """Return the time that this load spends on each corridor at free flow, over all periods."""
        return np.bincount(self.room.corridor + 1, np.sum(self._time * load, axis=0))[1:]


@dataclass(frozen=True)
class MeasuredTimes:
    """What observed travel times say of the coded ones."""

    log_factor: Array  # by arc
    variance_left: Array  # by corridor, as a share


def measured_factors(
    model: Model, observed: TravelTimes, load: Array, corridor: Array, limit: float
) -> MeasuredTimes:
    """Return the factors on the free-flow times that best explain the observed travel times, by
    GLS.

    A coded time errs with all others, with the roads of its type, and with its corridor. So roads
    that were not observed follow those like them, and keep their place among the routes. `load` is
    periods x arcs, and `corridor` by arc.
    """

    def times_at(log_factor: Array) -> Array:
        return congested_times(model.with_times(np.exp(log_factor)), load)

    log_factor = np.zeros(model.network.arcs)
    coded = observed.modelled(times_at(log_factor))
    delay = coded - observed.modelled(congested_times(model, 0 * load))
    stated = np.nan_to_num(observed["std"] / observed["observed"], nan=OF_OBSERVATION)
    noise = np.hypot(stated, OF_DELAY * delay / coded)
    # A time that is far off the others is taken to be that much less sure, so that it moves no
    # other road. The coded times are then as wrong as the misses exceed their noise.
    miss = np.log(observed["observed"] / coded)
    apart = np.abs(miss - np.median(miss))
    usual = np.maximum(1.4826 * np.median(apart), noise)
    noise = np.where(apart > FAR_OFF * usual, apart, noise)
    variance = max(np.average(miss**2 - noise**2, weights=noise**-2), 0.0)
    loadings = np.sqrt(variance) * _errors_of_times(model.network, corridor)

    errors = np.zeros(loadings.shape[1])
    for _ in range(GAUSS_NEWTON_STEPS):
        times = times_at(log_factor)
        modelled = observed.modelled(times)
        slopes = observed.by_arc((times_at(log_factor + NUDGE) - times) / NUDGE)
        rows = csr_array(slopes / (modelled * noise)[:, None]) @ loadings
        miss = np.log(observed["observed"] / modelled) / noise
        errors = lsmr(rows, miss + rows @ errors, damp=1.0, atol=1e-8, btol=1e-8, maxiter=2000)[0]
        log_factor = loadings @ errors
    information = (rows**2).sum(axis=0)[: corridor.max() + 1]
    return MeasuredTimes(
        log_factor=log_factor.clip(-limit, limit), variance_left=1 / (1 + information)
    )


def _errors_of_times(network: Network, corridor: Array) -> csr_array:
    """Return how each error of the coded times shows on each arc, as arcs x errors. The corridors'
    own errors come first."""
    changes = corridor >= 0

    def of_groups(group: Array, size: Array) -> csr_array:
        return csr_array(summing_matrix(group.clip(0), group.max() + 1, size * changes).T)

    def of_bands(values: Array, width: float) -> csr_array:
        """Return an error for each band of these values. A corridor is in one band, by the mean of
        its arcs."""
        mean = pd.Series(np.log(values)).groupby(corridor).transform("mean")
        return of_groups(pd.factorize((mean / width).round())[0], SHARED * network.is_road)

    speed = network.length.clip(1e-9) / network.delay[:, FREE_FLOW_TIME]
    kinds = [
        of_groups(corridor, np.ones(network.arcs)),
        of_groups(0 * corridor, np.ones(network.arcs)),
        of_bands(speed, ALIKE_SPEED),
        of_bands(network.delay[:, CAPACITY], ALIKE_CAPACITY),
    ]
    return hstack(kinds, format="csr")


class Alone(NamedTuple):
    """The result of changing only the matrix, or only the times, for comparison."""

    traffic: Traffic
    demand: Array


@dataclass(frozen=True)
class Calibration:
    """The calibrated link times, and what the report says of them."""

    factor: Array  # by arc, on its free-flow time
    corridor: Array  # by arc, and -1 for those that no class takes, and for turns
    trust: float  # the share of the way to the expected flows that the counts bear out
    is_given_up: bool  # the counts would move the times, but an assignment is no better for it
    matrix_alone: Alone  # the estimate on the coded times
    times_alone: Alone  # the prior on the new times


def room_for_times(
    task: Task, settings: EstimatorSettings, travel_times: TravelTimes | None
) -> RoomForTimes:
    """Return how the times may move. Observed times set their centre."""
    model, cells, observed = task.model, task.cells, task.observed
    network = model.network
    limit = np.log1p(settings.max_time_change)
    prior = Estimate.of(task, Factors.none(cells, task.weigher.shared), start=None)
    flows = prior.traffic.on_arcs.sum(axis=0)
    of_links = corridors_of(network.of_links, flows[network.link_arcs])
    changes = model.is_open.any(axis=0) & (network.link_id != NO_LINK)
    corridor = np.where(changes, network.from_links(of_links), -1)
    if travel_times is None or travel_times.fitted.table.empty:
        return RoomForTimes(corridor, np.zeros(network.arcs), np.ones(corridor.max() + 1), limit)

    # Their delays are judged at the level of the counts, which the prior may be far from.
    judged = observed.headline
    level = (observed["count"][judged].sum() + 1) / (prior.modelled[judged].sum() + 1)
    demand = task.within_limits(level * cells.prior)
    load = equilibrate(model, cells, demand, prior.equilibrium, GAP).load
    measured = measured_factors(model, travel_times.fitted, load, corridor, limit)
    # The other half stands in for the drivers' spread over the routes, which no clock measures.
    return RoomForTimes(corridor, measured.log_factor, (1 + measured.variance_left) / 2, limit)


@stage("calibrate")
def calibrate(
    coded: Task, room: RoomForTimes, uncalibrated: Approach
) -> tuple[Approach, Calibration]:
    """Return the approach on the new times. `uncalibrated` is on the times at the room's centre."""
    log_factor, approach = room.centre, uncalibrated
    is_given_up = False
    if trust := _share_borne_out(uncalibrated.true_trips):
        load = uncalibrated.assigned.equilibrium.load
        wanted = (1 - trust) * load + trust * coded.model.load_of(uncalibrated.expected.on_arcs)
        times = _moved_times(coded, room, uncalibrated, wanted)
        moved = uncalibrated.on_times_of(coded.with_times(times.log_factor), near=times.equilibrium)
        model, demand = moved.task.model, moved.assigned.demand
        plain = equilibrate(model, coded.cells, demand, gap=GAP, tie_break=0.0)
        loads = load, moved.assigned.equilibrium.load, plain.load
        before, after, plainly = (_distance(coded, each, wanted) for each in loads)
        is_given_up = before - plainly <= LEAST_KEPT * max(before - after, 0)
        if not is_given_up:
            log_factor, approach = times.log_factor, moved

    near = uncalibrated.assigned.equilibrium
    matrix_alone = (
        (uncalibrated.on_times_of(coded, near) if room.centre.any() else uncalibrated)
        .at(1.0)
        .estimate
    )
    times_alone = approach.at(0.0).estimate
    return approach, Calibration(
        factor=np.exp(log_factor),
        corridor=room.corridor,
        trust=trust,
        is_given_up=is_given_up,
        matrix_alone=Alone(matrix_alone.traffic, matrix_alone.demand),
        times_alone=Alone(times_alone.traffic, times_alone.demand),
    )


def _share_borne_out(true_trips: Fit) -> float:
    """Return how far the routes' errors bear out: the slope of each left-out station's miss on the
    route error that the others predict there. It is zero where the routes are right."""
    observed = true_trips.linear.task.observed
    predicted = true_trips.predicted_route_error * observed.at_sites * (observed["sign"] == 0)
    weighted = predicted * true_trips.weights.error_sizes.robust_weight
    slope = weighted @ true_trips.cross_validated / max(weighted @ predicted, 1e-300)
    return float(np.clip(slope, 0, 1) * true_trips.weights.wrong_routes)


def _moved_times(
    coded: Task, room: RoomForTimes, uncalibrated: Approach, wanted: Array
) -> TimeSteps:
    """Return the times at which the true trips come nearest the `wanted` load."""
    routes = uncalibrated.true_trips.weights.route_errors
    assert routes is not None
    least_load = LEAST_LOAD * routes.mean_volume * wanted.sum(axis=1) / wanted.sum()
    choice = np.zeros(len(room.freedom) + 1)
    np.maximum.at(choice, room.corridor, routes.choice.on_arcs.max(axis=0))
    room = replace(room, freedom=room.freedom * (choice[:-1] > LEAST_CHOICE))
    times = TimeSteps(coded, room, wanted, least_load, start=uncalibrated.assigned.equilibrium)
    announce(0.4, "Calibrating the times")
    for _ in with_progress(range(TIME_STEPS)):
        times.take_step()
    return times


def _distance(task: Task, load: Array, wanted: Array) -> float:
    """Return how far this load on the uncounted roads is from the wanted one."""
    roads = uncounted_roads(task)
    roads = roads if roads.any() else task.model.network.is_road
    return float(np.linalg.norm((load - wanted)[:, roads]))
