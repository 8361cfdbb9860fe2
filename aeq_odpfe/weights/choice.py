"""From what the user states and what the counts say, to the weights of one round.

The likelihood sizes every kind of error. Where the routes are wrong, `aims.py` goes on from there.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..model.cells import Cells
from ..model.observations import Observations
from ..settings.options import Settings
from ..support.arrays import Array, ramp
from ..support.runtime import heartbeat, stage
from .aims import for_the_counts, for_the_true_trips
from .count_errors import CountErrors, TwoWayCounts
from .error_kinds import COUNTS, EACH_CELL, NETWORK
from .likelihood import ErrorSizes, MisfitModel, first_guess, likelihood_step
from .misfit_covariance import Block, ProjectedErrors
from .period_levels import PeriodLevels
from .route_errors import RouteErrors
from .shared_errors import SharedErrors
from .weights import Weights

FEWEST_STATIONS = 8  # for judging one of them by the others
# The routes count as wrong by degrees, as their error at the mean count goes from one to the other.
ROUTES_ARE_RIGHT = 0.03
ROUTES_ARE_WRONG = 0.10
NO_SAY = 1e4  # the relative error of a bound, which then has no part in sizing the errors


class Weigher:
    """Chooses the weights. Each choice goes on from the last."""

    def __init__(
        self,
        cells: Cells,
        observed: Observations,
        settings: Settings,
        prior_std: Array | None,
        sector: Array | None,
    ) -> None:
        """`prior_std` is by cell, if S is stated. `sector` is that of each zone."""
        self.cells = cells
        self.observed = observed
        self.settings = settings
        self.station = pd.factorize(observed["station"])[0]
        self.stated_variance = None if prior_std is None else prior_std**2
        self.levels = None
        self.shared = SharedErrors.none(cells)
        if prior_std is None:
            with stage("weights"):
                self.levels = PeriodLevels(cells, observed) if cells.day else None
                self.shared = SharedErrors.of(cells, sector, self.levels)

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
        """`projected` are the shared errors and the routes' on each block, and `trips` each cell's
        size times its shared factor. `modelled` is at the present matrix, and `misfit` is the
        prior's. `sample_levels` are errors of a set size, as observations x samples."""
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
        wrong_routes = judges_routes * self._wrong_routes(weights, count_errors)
        if not wrong_routes:
            return weights
        count_variance = weights.count_variance + wrong_routes**2 * count_errors.of_matches
        weights = replace(weights, wrong_routes=wrong_routes, count_variance=count_variance)
        if route_errors:
            return for_the_true_trips(weights)
        return for_the_counts(weights, self.cells, self.observed, jacobian, trips, count_errors)

    def _weights_of(
        self, error_sizes: ErrorSizes, count_errors: CountErrors, route_errors: RouteErrors | None
    ) -> Weights:
        """Those of the likelihood's sizes."""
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

    def _wrong_routes(self, weights: Weights, count_errors: CountErrors) -> float:
        variance = weights.error_sizes.sizes.get(NETWORK, ROUTES_ARE_RIGHT) ** 2
        if weights.route_errors:
            relative = weights.route_errors.scatter() / count_errors.mean_volume**2
            variance += relative[self.observed.at_sites].mean()
        log_error = np.log(variance) / 2
        return float(ramp(log_error, np.log(ROUTES_ARE_RIGHT), np.log(ROUTES_ARE_WRONG)))

    def _misfit_model(
        self,
        blocks: list[Block],
        projected: list[ProjectedErrors],
        trips: Array,
        misfit: Array,
        count_errors: CountErrors,
        crossing: Array,
    ) -> MisfitModel:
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
        could_be_judged = self.observed.on_roads & ~is_bound
        has_enough = len(np.unique(self.station[could_be_judged])) >= FEWEST_STATIONS
        return MisfitModel(
            misfit=misfit * ~is_bound,
            blocks=blocks,
            stated_term=stated_term,
            projected=projected,
            stated_noise=count_errors.fixed + count_errors.of_matches + is_bound * vast,
            noises=count_errors.by_kind,
            station=self.station,
            two_way=TwoWayCounts.of(self.observed, misfit, count_errors.volume),
            is_judged=could_be_judged & (crossing > 0) & has_enough,
        )
