"""Plain weights, by which `--aim counts` fits the counts where the routes are wrong.

The routes' errors look like any pattern in the prior, so the sizes that the likelihood finds then
mislead. Plain weights predict counts better: each trip errs alone, and all counts err alike.
"""

from dataclasses import replace

import numpy as np

from ..model.cells import Cells
from ..model.observations import Observations
from ..paths.jacobian import Jacobian
from ..support.arrays import Array
from .count_errors import CountErrors, mean_of_kind
from .error_kinds import NETWORK, PERIOD_LEVELS, TOTAL
from .weights import Weights

# The variance that the cells give a count, as a multiple of the network's; and the count's own
# variance, as a share of that.
SIGNAL = 3.0
NOISE = 0.18


def towards_plain(
    weights: Weights,
    cells: Cells,
    observed: Observations,
    jacobian: Jacobian,
    trips: Array,
    count_errors: CountErrors,
) -> Weights:
    """Blended with plain ones, as far as the routes are wrong. `trips` is by cell."""
    # Trips err less in the large cells, which models know best.
    shape = _shape(cells.day.cells)[cells.day.pair] if cells.day else _shape(cells)
    signal = mean_of_kind(observed, jacobian.without_rerouting(shape * trips * cells.movable))
    signal = np.maximum(signal, 1e-3 * count_errors.mean_volume)
    on_roads = observed.on_roads
    network_error = weights.error_sizes.sizes[NETWORK]
    wanted = SIGNAL * network_error**2 * np.mean(count_errors.mean_volume[on_roads] ** 2)
    scale = wanted / np.mean(signal[on_roads])

    share = weights.plain_share
    plain = (count_errors.fixed + NOISE * scale * signal) / weights.error_sizes.robust_weight
    blended = (1 - share) * weights.count_variance + share * plain
    is_blended = on_roads & ~count_errors.is_stated
    relative = weights.with_relative_errors(np.sqrt(1 - share))
    # No error of the routes makes one period high and another low.
    kept = (TOTAL, PERIOD_LEVELS) if (observed["period"] != "").any() else ()
    return replace(
        relative,
        shared_sizes=relative.shared_sizes | {kind: weights.shared_sizes[kind] for kind in kept},
        trip_variance=share * scale * shape,
        count_variance=np.where(is_blended, blended, weights.count_variance),
    )


def _shape(cells: Cells) -> Array:
    cells_in_class = np.bincount(cells.user_class).clip(1)
    mean_cell = np.bincount(cells.user_class, cells.size) / cells_in_class
    return (1 + cells.size / mean_cell[cells.user_class]) ** -0.5
