"""What becomes of a forecast's cells. The arrays all have one shape."""

import numpy as np

from ..core.arrays import Array

USUAL_CAP = 5.0


def carried(prior: Array, adjusted: Array, forecast: Array, by: str, cap: float) -> Array:
    """Before negative cells are set to zero. Where the prior is zero there is no ratio.

    Pivoting takes the ratio only up to `cap` times the prior, and adds the growth beyond that as it
    is. So a factor that was found for a handful of trips is not put on a new town.
    """
    by_difference = (forecast - prior) + adjusted
    if by == "difference":
        return by_difference
    scaled = np.minimum(forecast, cap * prior) if by == "pivot" else forecast
    growth = np.divide(scaled, prior, out=np.zeros(prior.shape), where=prior > 0)
    by_ratio = growth * adjusted
    return np.where(prior > 0, by_ratio + (forecast - scaled), by_difference)
