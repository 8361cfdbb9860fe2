"""What each aim makes of the likelihood's weights, as far as the routes are wrong.

Errors of the prior can mimic those of the routes, so the sizes that the likelihood finds then
mislead. Where the routes are right, both aims take those sizes as they are.
"""

from dataclasses import replace

import numpy as np

from ..model.cells import Cells
from ..model.control_totals import CONTROL_TOTAL
from ..model.observations import Observations
from ..paths.jacobian import Jacobian
from ..support.arrays import Array
from .count_errors import CountErrors, mean_of_kind
from .error_kinds import EACH_CELL, KINDS, NETWORK, PERIOD_LEVELS, TOTAL
from .weights import Weights

# The share of the way back that the prior's sizes go. Without it, real forecasts are 3% worse.
TO_TYPICAL = 0.75
# Of plain weights: the variance that the cells give a count, as a multiple of the network's; and
# the count's own variance, as a share of that.
SIGNAL = 3.0
NOISE = 0.18


def for_the_true_trips(weights: Weights) -> Weights:
    """The routes' errors are in T, and so stay unfitted. The prior's errors turn typical."""
    share = TO_TYPICAL * weights.wrong_routes

    def moved(kind: str, size: float) -> float:
        return size and size ** (1 - share) * KINDS[kind].typical ** share

    return replace(
        weights,
        cell_error=moved(EACH_CELL, weights.cell_error),
        shared_sizes={kind: moved(kind, size) for kind, size in weights.shared_sizes.items()},
    )


def for_the_counts(
    weights: Weights,
    cells: Cells,
    observed: Observations,
    jacobian: Jacobian,
    trips: Array,
    count_errors: CountErrors,
) -> Weights:
    """The weights turn plain, which predicts counts better: each trip errs alone, and all counts
    err alike. A stated S stays as it is. `trips` is by cell."""
    if weights.stated_variance is not None:
        return weights
    # Trips err less in the large cells, which models know best.
    shape = _shape(cells.day.cells)[cells.day.pair] if cells.day else _shape(cells)
    signal = mean_of_kind(observed, jacobian.without_rerouting(shape * trips * cells.movable))
    signal = np.maximum(signal, 1e-3 * count_errors.mean_volume)
    network_error = weights.error_sizes.sizes.get(NETWORK, 0.0)
    wanted = SIGNAL * network_error**2 * np.mean(count_errors.mean_volume[observed.at_sites] ** 2)
    scale = wanted / np.mean(signal[observed.at_sites])

    share = weights.wrong_routes
    plain = (count_errors.fixed + NOISE * scale * signal) / weights.error_sizes.robust_weight
    blended = (1 - share) * weights.count_variance + share * plain
    is_blended = observed.at_sites & ~count_errors.is_stated
    relative = weights.with_relative_errors(np.sqrt(1 - share))
    # No error of the routes makes one period high and another low.
    kept = (TOTAL, PERIOD_LEVELS) if (observed["period"] != "").any() else ()
    return replace(
        relative,
        shared_sizes=relative.shared_sizes | {kind: weights.shared_sizes[kind] for kind in kept},
        before_plain=weights,
        plain_share=share,
        restraint=share * _unasked(cells, observed, jacobian, count_errors),
        trip_variance=share * scale * shape,
        count_variance=np.where(is_blended, blended, weights.count_variance),
    )


def _shape(cells: Cells) -> Array:
    cells_in_class = np.bincount(cells.user_class).clip(1)
    mean_cell = np.bincount(cells.user_class, cells.size) / cells_in_class
    return (1 + cells.size / mean_cell[cells.user_class]) ** -0.5


def _unasked(
    cells: Cells, observed: Observations, jacobian: Jacobian, count_errors: CountErrors
) -> Array:
    """By cell: 1 if nothing that the user has stated asks for a large factor, down to 0."""
    passing = jacobian.passing(count_errors.is_stated & (observed["kind"] != CONTROL_TOTAL))
    return (1 - passing).clip(0, 1) * (cells.prior > 0) * np.isinf(cells.upper)
