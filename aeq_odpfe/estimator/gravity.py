"""A gravity model that stands in for a prior, with its few parameters fitted to the counts.

A zone's trip ends are a weighted sum of its land use, and an external station's are its cordon
volume. Furness's method joins them, with the deterrence exp(-β cost). Trips to and from external
stations have a β of their own, and those between two stations a factor.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.cells import Cells
from ..core.observations import Observations
from ..core.runtime import heartbeat
from ..routes.incidence import Incidence
from .error_kinds import mean_of_kind, network_variance

BALANCED = 1e-6  # the share of the trips that Furness's method may leave at the wrong end
MOST_BALANCING_STEPS = 500
NUDGE = 0.01  # of a parameter, for its derivative

# What is assumed before any count. The standard deviations are of logarithms.
USUAL_DETERRENCE = 2.0  # β times the mean cost between zones; half of that for external trips
OF_ALL_RATES = 1.0
OF_EACH_RATE = 0.7
OF_IMBALANCE = 0.5  # as in a morning peak, when more trips leave the homes than arrive there
OF_DETERRENCE = 0.3
OF_THROUGH_TRIPS = 1.0
USUAL_MISFIT = 0.4  # of a gravity model's flows, over the mean count
WORTH_COUNTS = 5  # the number of counts whose misfit weighs as much as the usual one
ALIKE = 3  # about so many counts err together, as on both sides of a road and along it
OUTLIER = 2.5  # standard errors, at which a count has lost half its weight


def furness(seed: Array, leaving: Array, arriving: Array) -> Array:
    """Return the seed matrix with its rows and columns scaled to these trip ends."""
    by_column = np.ones(len(arriving))
    for _ in range(MOST_BALANCING_STEPS):
        by_row = _ratio(leaving, seed @ by_column)
        sums = by_row @ seed
        missed = np.abs(sums * by_column - arriving).sum()
        by_column = _ratio(arriving, sums)
        if missed <= BALANCED * arriving.sum():
            break
    heartbeat()
    return by_row[:, None] * seed * by_column


def _ratio(wanted: Array, present: Array) -> Array:
    # Where no matrix has both sets of trip ends, the factors would grow without end.
    return np.minimum(wanted / present.clip(1e-200), 1e100)


@dataclass(frozen=True)
class ZoneData:
    """The land use and the cordon volumes of the zones, in the network's order."""

    columns: list[str]
    land_use: Array  # zones x columns
    cordon: Array  # by zone: the vehicles that enter at an external station, and else zero


class Parameters(NamedTuple):
    """The parameters of the gravity model, all as logarithms."""

    rates: Array  # by column of land use
    imbalances: Array  # likewise: half the logarithm of the trips leaving over those arriving
    cordon_imbalance: float  # the logarithm of the vehicles entering over those leaving
    deterrence: float
    external_deterrence: float
    through_trips: float  # their odds, over those if trips paid no heed to the cordon

    @classmethod
    def of(cls, vector: Array) -> "Parameters":
        """Return the parameters that `np.hstack` has joined into one vector."""
        rates, imbalances = np.split(vector[:-4], 2)
        return cls(rates, imbalances, *vector[-4:])


@dataclass(frozen=True)
class GravityModel:
    """The gravity model on one year's zones. Matrices are zones x zones."""

    zones: ZoneData
    cost: Array  # infinite without a path, and within a zone half the cost to the nearest other
    vector: Array  # the `Parameters`

    @classmethod
    def of(cls, zones: ZoneData, skim: Array, vector: Array | None = None) -> "GravityModel":
        """Return the model on this skim of costs. Without a `vector` of parameters it has the usual
        deterrence, and each column of land use makes an equal part of one trip."""
        cost = np.where(np.eye(len(skim), dtype=bool), np.inf, skim)
        nearest = np.minimum(cost.min(axis=0), cost.min(axis=1))
        within = np.nan_to_num(nearest / 2, posinf=0)
        np.fill_diagonal(cost, np.where(zones.cordon > 0, np.inf, within))
        if vector is None:
            rates = 1 / (len(zones.columns) * zones.land_use.sum(axis=0))
            size = zones.land_use @ rates
            mean_cost = _mean(np.nan_to_num(cost, posinf=0), size, size)
            deterrence = np.log(USUAL_DETERRENCE / (mean_cost or 1))
            usual = np.log(rates), 0 * rates, 0, deterrence, deterrence - np.log(2), 0
            vector = np.hstack(usual)
        return cls(zones, cost, vector)

    @property
    def parameters(self) -> Parameters:
        return Parameters.of(self.vector)

    def moved(self, step: Array) -> "GravityModel":
        """Return the model with this step added to its parameters."""
        return replace(self, vector=self.vector + step)

    def scaled(self, factor: float) -> "GravityModel":
        """Return the model with all trip rates multiplied by one factor."""
        is_rate = np.arange(len(self.vector)) < len(self.zones.columns)
        return self.moved(np.log(factor) * is_rate)

    @cached_property
    def _cordon_ends(self) -> tuple[Array, Array]:
        """Return the vehicles that enter and that leave at each station, which may be one-way."""
        enter, leave = np.array([self.zones.cordon] * 2)
        stations = np.flatnonzero(enter)
        enter[stations] *= np.isfinite(self.cost[stations]).any(axis=1)
        leave[stations] *= np.isfinite(self.cost[:, stations]).any(axis=0)
        return enter, leave * np.exp(-self.parameters.cordon_imbalance)

    @cached_property
    def rates(self) -> tuple[Array, Array]:
        """Return the trips that leave and that arrive, for one unit of each column of land use.
        They are scaled so that as many trips arrive in all as leave."""
        rates, imbalances, *_ = self.parameters
        leaving, arriving = np.exp(rates + imbalances), np.exp(rates - imbalances)
        totals = self.zones.land_use.sum(axis=0)
        enter, leave = (ends.sum() for ends in self._cordon_ends)
        between = np.sqrt((totals @ leaving) * (totals @ arriving))
        surplus = np.arcsinh((enter - leave) / (2 * between))
        return (
            leaving * between * np.exp(-surplus) / (totals @ leaving),
            arriving * between * np.exp(surplus) / (totals @ arriving),
        )

    @property
    def trip_ends(self) -> tuple[Array, Array]:
        """Return the trips that leave and that arrive at each zone."""
        land_use = self.zones.land_use
        (leaving, arriving), (enter, leave) = self.rates, self._cordon_ends
        return land_use @ leaving + enter, land_use @ arriving + leave

    @property
    def friction(self) -> Array:
        """Return how readily trips are made between each pair of zones. The internal and the
        external trips each have a mean of 1, so that no β changes the share of through trips."""
        parameters, cordon = self.parameters, self.zones.cordon
        size = self.zones.land_use @ np.exp(parameters.rates)
        friction = np.exp(-np.exp(parameters.deterrence) * self.cost)
        friction /= _mean(friction, size, size)
        if len(stations := np.flatnonzero(cordon)):
            beta = np.exp(parameters.external_deterrence)
            inward = np.exp(-beta * self.cost[stations])
            outward = np.exp(-beta * self.cost[:, stations])
            friction[stations] = inward / (_mean(inward, cordon[stations], size) or 1)
            friction[:, stations] = outward / (_mean(outward, size, cordon[stations]) or 1)
            through = np.ix_(stations, stations)
            friction[through] = np.exp(parameters.through_trips) * np.isfinite(self.cost[through])
        return friction

    @cached_property
    def trips(self) -> Array:
        """Return the model's matrix."""
        return furness(self.friction, *self.trip_ends)

    @property
    def impedance(self) -> Array:
        """Return the costs with which the plain deterrence exp(-β cost) gives the same matrix. They
        differ from the network's for external trips, and are large where there is no path."""
        deterrence = np.exp(self.parameters.deterrence)
        friction = self.friction.clip(1e-100)
        within = np.argmin(self.zones.cordon)
        return self.cost[within, within] + np.log(friction[within, within] / friction) / deterrence

    def slopes(self, cells: Cells) -> Array:
        """Return the relative change of each cell with each parameter, as cells x parameters."""
        balancing = self.trips / self.friction.clip(1e-300)  # which saves most of Furness's steps
        before = cells.pick([self.trips])
        slopes = np.empty((len(cells), len(self.vector)), np.float32)
        for number, step in enumerate(NUDGE * np.eye(len(self.vector))):
            nudged = self.moved(step)
            after = cells.pick([furness(balancing * nudged.friction, *nudged.trip_ends)])
            slopes[:, number] = np.log((after + 1e-300) / (before + 1e-300)) / NUDGE
        return slopes

    @property
    def usual_errors(self) -> Array:
        """Return how far the parameters may be from the usual ones before any count, as parameters
        x independent errors."""
        columns = len(self.zones.columns)
        alone = [OF_EACH_RATE] * columns + [OF_IMBALANCE] * (columns + 1)
        alone += [OF_DETERRENCE, OF_DETERRENCE, OF_THROUGH_TRIPS]
        return np.c_[np.diag(alone), OF_ALL_RATES * (np.arange(len(alone)) < columns)]

    @property
    def usual_precision(self) -> Array:
        """Return the inverse of the covariance that the `usual_errors` give the parameters."""
        return np.linalg.inv(self.usual_errors @ self.usual_errors.T)

    def figures(self) -> dict[tuple[str, str], float]:
        """Return the parameters as a modeller knows them, by their name and what they are of."""
        figures = {}
        for column, leaving, arriving in zip(self.zones.columns, *self.rates, strict=True):
            figures["trip rate", column] = (leaving + arriving) / 2
            figures["leaving over arriving", column] = leaving / arriving
        figures["deterrence", ""] = np.exp(self.parameters.deterrence)
        if self.zones.cordon.any():
            figures["deterrence", "cordon"] = np.exp(self.parameters.external_deterrence)
            figures["leaving over arriving", "cordon"] = np.exp(self.parameters.cordon_imbalance)
            figures["through trips", "cordon"] = np.exp(self.parameters.through_trips)
        return figures


def _mean(matrix: Array, of_rows: Array, of_columns: Array) -> float:
    """Return the mean of a matrix whose rows and columns have these weights."""
    return float(of_rows @ matrix @ of_columns / (of_rows.sum() * of_columns.sum()))


def at_level_of_counts(
    gravity: GravityModel, cells: Cells, observed: Observations, incidence: Incidence
) -> GravityModel:
    """Return the model with its rates scaled so that the land use alone explains the total of the
    counts. The `incidence` says which counts each cell passes."""
    no_cordon = replace(gravity.zones, cordon=0 * gravity.zones.cordon)
    flows = incidence.times(cells.pick([replace(gravity, zones=no_cordon).trips]))
    return gravity.scaled(observed["count"].sum() / flows.sum()) if flows.any() else gravity


def step_towards_counts(
    gravity: GravityModel,
    usual: GravityModel,
    cells: Cells,
    observed: Observations,
    incidence: Incidence,
) -> GravityModel:
    """Return the model after one Gauss-Newton step of robust least squares on the counts, with the
    routes held. Where the counts say little, the parameters stay near the `usual` ones."""
    trips = cells.pick([gravity.trips])
    misfit = observed["count"] - observed.offset - incidence.times(trips)
    slopes = np.column_stack([incidence.times(trips * of) for of in gravity.slopes(cells).T])

    volume = observed["count"] - misfit / 2
    unit = network_variance(volume, mean_of_kind(observed, volume).clip(1e-3))
    typical = 1.5 * np.median(np.abs(misfit) / np.sqrt(unit))
    size = np.average([typical**2, USUAL_MISFIT**2], weights=[len(misfit), WORTH_COUNTS])
    variance = size * unit + np.nan_to_num(observed["std"]) ** 2 + observed["guess_error"] ** 2
    weight = 1 / (variance + (misfit / OUTLIER) ** 2) / ALIKE

    precision = usual.usual_precision
    gradient = slopes.T @ (weight * misfit) + precision @ (usual.vector - gravity.vector)
    step = np.linalg.solve(slopes.T @ (weight[:, None] * slopes) + precision, gradient)
    return gravity.moved(step / max(1, np.abs(step).max()))  # a line holds only so far
