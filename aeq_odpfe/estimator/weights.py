"""The weights of the GLS problem: S, the covariance of the prior's errors, and T, that of the
observations.

What the user has not stated is chosen from the counts. The likelihood sizes every kind of error.
Errors of the prior can mimic those of the routes, so as far as the routes are wrong, the sizes that
it finds for the prior are then corrected.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..core.arrays import Array, ramp
from ..core.cells import Cells
from ..core.observations import Observations
from ..core.options import Settings
from ..core.runtime import heartbeat, stage
from .error_kinds import (
    COUNTS,
    EACH_CELL,
    GRAVITY_PARAMETERS,
    KINDS,
    NETWORK,
    TOTAL,
    TRIP_LENGTHS,
    WIDE_SPREAD,
    CountErrors,
    TwoWayCounts,
    network_variance,
)
from .gravity import GravityModel
from .likelihood import ErrorSizes, MisfitModel, first_guess, likelihood_step
from .misfit_covariance import Block, ProjectedErrors
from .route_errors import RouteErrors
from .shared_errors import PeriodLevels, SharedErrors

OF_EACH_PERIOD = 0.2  # w

SENSITIVITY = 500.0  # θ times the mean trip cost, where the routes are right
# The first round has far to go, and rerouting saturates on the way. With more, gross counts hide.
FIRST_SENSITIVITY = SENSITIVITY / 4

FEWEST_STATIONS = 8  # for judging the routes, or one station by the others
# The routes count as wrong by degrees, as their error at the mean count goes from one to the other.
ROUTES_ARE_RIGHT = 0.05  # less cannot be told from the errors of counting
ROUTES_ARE_WRONG = 0.10
# The share of the way back to their typical sizes that the prior's errors then go. Without it, real
# forecasts are 3% worse.
TO_TYPICAL = 0.75
# The size of the routes' errors other than those between close routes. Agencies' models have 0.4.
ROUTES_ARE_VERY_WRONG = 0.52
FROM_LAND_USE = 1.7  # such a prior errs by so many times as much as a typical one
NO_SAY = 1e4  # the relative error of a bound, which then has no part in sizing the errors


class Timing:
    """How the periods of one pair of zones err together.

    Most of a cell's error is that of its pair's trips over the whole day, and the share w is in
    their timing. For a pair with the variance V and the shares s of the periods, the covariance is

        V (s sᵀ + w (diag(s) - s sᵀ)) = Bᵀ V diag(s) B,   B = (1 - √w) 1 sᵀ + √w I.

    So the periods can be solved for as if each erred alone, with B before and Bᵀ after. Counts of
    the whole day then change all periods of a pair by one factor, as far as they take the same
    routes. With one period, or with a stated S, each cell errs alone and B is the identity.
    """

    def __init__(self, cells: Cells, trips: Array, is_stated: bool) -> None:
        self._cells = cells
        self._is_tied = cells.day is not None and not is_stated
        self._alone = np.sqrt(OF_EACH_PERIOD)
        if self._is_tied:
            free_trips = trips * cells.movable
            self._share = free_trips / cells.over_the_day(free_trips).clip(1e-300)

    def pooled(self, gradient: Array) -> Array:
        """Return B gradient, in which each cell's gradient is drawn towards the mean of its
        pair's."""
        if not self._is_tied:
            return gradient
        mean = self._cells.over_the_day(self._share * gradient)
        return mean + self._alone * (gradient - mean)

    def spread(self, trips: Array, base: Array | float = 0.0) -> Array:
        """Return the trips with Bᵀ applied to their change from `base`, so that most of each cell's
        change goes to all periods of its pair."""
        return self._scaled_about_profile(trips, base, self._alone)

    def unspread(self, change: Array) -> Array:
        """Return the change that `spread` would turn into this one."""
        return self._scaled_about_profile(change, 0.0, 1 / self._alone)

    def _scaled_about_profile(self, trips: Array, base: Array | float, factor: float) -> Array:
        if not self._is_tied:
            return trips
        on_profile = base + self._share * self._cells.over_the_day(trips - base)
        return on_profile + factor * (trips - on_profile)


@dataclass(frozen=True)
class Weights:
    """S and T, as one round uses them:

        S = diag(specific variance) + Q U diag(shared sizes²) Uᵀ Q
        T = diag(count_variance) + R

    Q holds the cells, U the errors that they share, and R the covariance of the routes' errors.
    Unless it is stated, the specific variance of a cell of q trips is (cell_error x q)². With
    periods that holds for the whole day, as `Timing` explains.
    """

    stated_variance: Array | None  # by cell
    cell_error: float
    shared_sizes: dict[str, float]
    count_variance: Array
    network_variance: Array  # the part of that which is the network's error, and not the count's
    route_errors: RouteErrors | None  # R, where the routes are wrong
    error_sizes: ErrorSizes
    wrong_routes: float = 0.0  # from 0, where the counts show the routes to be right, to 1
    trust: float = 1.0  # in the counts; where the routes are very wrong, it has scaled S down

    def cell_variance(self, trips: Array, cells: Cells) -> Array:
        """Return the variance of each cell's own error, if the cells have these trips."""
        if self.stated_variance is not None:
            return self.stated_variance * cells.movable
        of_pair = cells.over_the_day(trips)
        return trips * self.cell_error**2 * of_pair * cells.movable

    def timing(self, trips: Array, cells: Cells) -> Timing:
        return Timing(cells, trips, is_stated=self.stated_variance is not None)

    def route_error(self, multipliers: Array) -> Array | float:
        """Return the route error at each observation that these multipliers imply, which is R
        multipliers."""
        return self.route_errors.times(multipliers) if self.route_errors else 0.0

    @property
    def route_sensitivity(self) -> float:
        """Return how readily traffic is taken to change its route, as θ times the mean trip cost. A
        wrong network says little of rerouting, so it falls to zero there."""
        return SENSITIVITY * (1 - self.wrong_routes) ** 2


class Weigher:
    """Chooses the weights in each of the first rounds, going on from its last choice."""

    def __init__(
        self,
        cells: Cells,
        observed: Observations,
        settings: Settings,
        prior_std: Array | None,
        sector: Array | None,
        gravity: GravityModel | None = None,
    ) -> None:
        """`prior_std` is by cell, if S is stated. `sector` is that of each zone, and `gravity` the
        model that made the prior, if it is from land use."""
        self.cells = cells
        self.observed = observed
        self.settings = settings
        self.weakness = 1.0 if settings.zone_data is None else FROM_LAND_USE
        self.station = pd.factorize(observed["station"])[0]
        is_counted = observed.on_roads & (observed["sign"] == 0)
        self.has_enough_stations = len(np.unique(self.station[is_counted])) >= FEWEST_STATIONS
        self.stated_variance = None if prior_std is None else prior_std**2
        self.levels = None
        self.shared = SharedErrors.none(cells)
        if prior_std is None:
            with stage("weights"):
                self.levels = PeriodLevels(cells, observed) if cells.day else None
                of_gravity = gravity.slopes(cells) @ gravity.usual_errors if gravity else None
                self.shared = SharedErrors.of(cells, sector, self.levels, of_gravity)

    @stage("weights")
    def weigh(
        self,
        blocks: list[Block],
        projected: list[ProjectedErrors],
        route_errors: RouteErrors | None,
        sample_levels: Array,
        trips: Array,
        modelled: Array,
        misfit: Array,
        last: Weights | None,
        steps: int,
        judges_routes: bool,
    ) -> Weights:
        """Return the weights after these steps of the likelihood.

        `projected` are the shared errors and the routes' on each block, and `trips` each cell's
        size times its shared factor. `modelled` is at the present matrix, and `misfit` is the
        prior's. `sample_levels` are errors of a set size, as observations x samples.
        """
        jacobian = blocks[0].jacobian
        crossing = jacobian.without_rerouting(self.cells.movable * 1.0)
        if route_errors:
            crossing += route_errors.crossing()
        count_errors = CountErrors.of(self.observed, self.settings, modelled, misfit, crossing)
        misfit_model = self._misfit_model(blocks, projected, trips, misfit, count_errors, crossing)
        misfit_model = misfit_model.with_stated_errors(sample_levels)
        error_sizes = last.error_sizes if last else first_guess(misfit_model)
        for _ in range(steps if misfit_model.kinds else 0):
            error_sizes = likelihood_step(misfit_model, error_sizes)
            heartbeat()

        route_errors = route_errors and route_errors.with_sizes(error_sizes.sizes)
        weights = self._weights_of(error_sizes, count_errors, route_errors)
        if not (judges_routes and self.has_enough_stations):
            return weights
        error = self._error_of_routes(weights, count_errors, modelled)
        wrong = float(
            ramp(np.log(error + 1e-9), np.log(ROUTES_ARE_RIGHT), np.log(ROUTES_ARE_WRONG))
        )
        if not wrong:
            return weights
        count_variance = weights.count_variance + wrong**2 * count_errors.of_matches
        weights = replace(weights, wrong_routes=wrong, count_variance=count_variance)
        return _for_wrong_routes(weights, self.weakness)

    def _weights_of(
        self, error_sizes: ErrorSizes, count_errors: CountErrors, route_errors: RouteErrors | None
    ) -> Weights:
        """Return the weights that have exactly the sizes which the likelihood found."""
        sizes = error_sizes.sizes
        of_network = count_errors.variance_of(NETWORK, sizes)
        if not route_errors:  # a count with a stated error is then to be fitted within that
            of_network *= ~count_errors.is_stated
        count_variance = count_errors.fixed + count_errors.variance_of(COUNTS, sizes) + of_network
        return Weights(
            stated_variance=self.stated_variance,
            cell_error=sizes.get(EACH_CELL, 0.0),
            shared_sizes={kind: sizes[kind] for kind in self.shared.kinds},
            count_variance=count_variance / error_sizes.robust_weight,
            network_variance=of_network,
            route_errors=route_errors,
            error_sizes=error_sizes,
        )

    def _error_of_routes(
        self, weights: Weights, count_errors: CountErrors, modelled: Array
    ) -> float:
        """Return the routes' standard error at the mean count, as a share of that count."""
        sizes = weights.error_sizes.sizes
        if NETWORK not in sizes:
            return 0.0
        at_sites = self.observed.at_sites & (self.observed["sign"] == 0)
        if weights.route_errors:
            relative = weights.route_errors.scatter() / count_errors.mean_volume**2
            return float(np.sqrt(sizes[NETWORK] ** 2 + relative[at_sites].mean()))
        # Without R, the likelihood may instead blame the cells and doubt count after count.
        unit = np.sqrt(network_variance(count_errors.volume, count_errors.mean_volume))
        misses = np.abs(self.observed["count"] - modelled) / unit
        is_often_missed = np.quantile(misses[at_sites], 0.9, method="lower") > 2 * ROUTES_ARE_WRONG
        return ROUTES_ARE_WRONG if is_often_missed else sizes[NETWORK]

    def _misfit_model(
        self,
        blocks: list[Block],
        projected: list[ProjectedErrors],
        trips: Array,
        misfit: Array,
        count_errors: CountErrors,
        crossing: Array,
    ) -> MisfitModel:
        """Return the prior's misfit with every term of its covariance, for the likelihood to
        size."""
        movable = self.cells.movable
        stated_term = None
        if self.stated_variance is not None:
            stated_term = [block.project(self.stated_variance * movable) for block in blocks]
        else:
            at_size_one = trips * self.cells.over_the_day(trips) * movable
            projected = [
                replace(terms, squares={EACH_CELL: block.project(at_size_one), **terms.squares})
                for block, terms in zip(blocks, projected, strict=True)
            ]
        is_bound = self.observed["sign"] != 0
        vast = (NO_SAY * (count_errors.volume + count_errors.mean_volume)) ** 2
        return MisfitModel(
            misfit=misfit * ~is_bound,
            blocks=blocks,
            stated_term=stated_term,
            projected=projected,
            stated_noise=count_errors.fixed + count_errors.of_matches + is_bound * vast,
            noises=count_errors.by_kind,
            station=self.station,
            two_way=TwoWayCounts.of(self.observed, misfit, count_errors.volume),
            is_judged=self.observed.on_roads
            & ~is_bound
            & (crossing > 0)
            & self.has_enough_stations,
        )


def _for_wrong_routes(weights: Weights, weakness: float) -> Weights:
    """Return the weights with the prior's errors nearer their typical sizes, times its `weakness`.

    Long detours, and errors that no loading explains, pass for wrong trips most easily. Where those
    are very large, the counts are trusted less, and least of all on the number and the length of
    the trips, which a detour that all drivers make would mimic.
    """
    share = TO_TYPICAL * weights.wrong_routes
    sizes = weights.error_sizes.sizes
    far_off = np.hypot(sizes.get(WIDE_SPREAD, 0.0), sizes[NETWORK]) / ROUTES_ARE_VERY_WRONG
    trust = float((1 + weights.wrong_routes * far_off**6) ** -0.5)

    def corrected(kind: str, size: float) -> float:
        power = 3 if kind in (TOTAL, TRIP_LENGTHS) else 1
        typical = KINDS[kind].typical * (1 if kind == GRAVITY_PARAMETERS else weakness)
        return size and trust**power * size ** (1 - share) * typical**share

    return replace(
        weights,
        trust=trust,
        cell_error=corrected(EACH_CELL, weights.cell_error),
        shared_sizes={kind: corrected(kind, size) for kind, size in weights.shared_sizes.items()},
    )
