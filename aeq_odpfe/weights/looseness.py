"""Weights that trade fit against change, for a user who has set a limit on either.

A looseness of 1 gives the default weights. Above 1 the matrix changes less, and below 1 it fits
closer. The limits are on RMSE and on trips moved, which take all counts alike and all trips alike.
So the further the looseness is from 1, the more the weights do that too.
"""

from dataclasses import replace

import numpy as np

from .choice import Weigher, Weights

# The variance that plain weights give a trip, as a multiple of what the default gives it. Most of
# it lies below the threshold of `factors`, and so goes unused.
PLAIN_GAIN = 10.0


def with_looseness(weights: Weights, looseness: float, weigher: Weigher) -> Weights:
    default = weights.default
    robust_weight = default.error_sizes.robust_weight
    count_variance = default.count_variance * robust_weight
    typical = weigher.mean_of_kind(count_variance)
    if looseness > 1:
        count_variance = count_variance + (looseness - 1) * typical
    else:
        count_variance = 1 / (1 / count_variance + (1 / looseness - 1) / typical)
    loosened = replace(
        default,
        count_variance=count_variance / robust_weight,
        looseness=looseness,
        unloosened=default,
    )
    if looseness <= 1 or default.stated_variance is not None:
        return loosened

    cells = weigher.cells
    of_a_trip = default.own_variance(cells.size, cells).sum() / cells.size.sum()
    gained = (1 - default.plainness) * PLAIN_GAIN * of_a_trip * (np.sqrt(looseness) - 1)
    kept = looseness**-0.25
    return replace(
        loosened,
        cell_error=kept * default.cell_error,
        shared_sizes={kind: kept * size for kind, size in default.shared_sizes.items()},
        trip_variance=default.trip_variance + gained,
    )
