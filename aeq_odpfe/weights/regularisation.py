"""Weights that trade fit against change, for a user who has set a limit on either.

A regularisation of 1 gives the default weights. Above 1 the matrix changes less, and below 1 it
fits closer. The limits are on RMSE and on trips moved, which take all counts alike and all trips
alike. So the further it is from 1, the more the weights do that too.
"""

from dataclasses import replace

import numpy as np

from .choice import Weigher
from .count_errors import mean_of_kind
from .weights import Weights

# The variance that plain weights give a trip, as a multiple of what the default gives it. Most of
# it lies below the threshold of `factors`, and so goes unused.
PLAIN_GAIN = 10.0


def regularised(weights: Weights, regularisation: float, weigher: Weigher) -> Weights:
    default = weights.default
    robust_weight = default.error_sizes.robust_weight
    count_variance = default.count_variance * robust_weight
    typical = mean_of_kind(weigher.observed, count_variance)
    if regularisation > 1:
        count_variance = count_variance + (regularisation - 1) * typical
    else:
        count_variance = 1 / (1 / count_variance + (1 / regularisation - 1) / typical)
    routes = default.route_errors
    changed = replace(
        default,
        count_variance=count_variance / robust_weight,
        route_errors=routes and routes.with_sizes(routes.sizes, np.sqrt(min(regularisation, 1))),
        restraint=default.restraint * min(regularisation, 1),
        regularisation=regularisation,
        unregularised=default,
    )
    if default.stated_variance is not None:
        return changed
    if regularisation <= 1:
        return _booking_route_errors(changed, default)

    cells = weigher.cells
    of_a_trip = default.cell_variance(cells.size, cells).sum() / cells.size.sum()
    gained = (1 - default.plain_share) * PLAIN_GAIN * of_a_trip * (np.sqrt(regularisation) - 1)
    return replace(
        changed.with_relative_errors(regularisation**-0.25),
        trip_variance=default.trip_variance + gained,
    )


def _booking_route_errors(closer: Weights, default: Weights) -> Weights:
    """The variance that the routes' errors have lost goes to single trips, which fit them with
    the least change."""
    routes = default.route_errors
    if routes is None:
        return closer
    of_a_trip = routes.scatter()[routes.observed.at_sites].mean() / routes.mean_volume
    return replace(
        closer.with_relative_errors(closer.regularisation ** (default.wrong_routes / 2)),
        trip_variance=(1 - closer.regularisation) * of_a_trip,
    )
