"""How sure the factor of each sample is."""

import numpy as np

from ..weights.weights import FIRST_SENSITIVITY
from .linear_model import LinearModel
from .outcome import Outcome


def relative_errors_of_factors(outcome: Outcome) -> dict[str, float]:
    """By table. A sample's level is one more error, whose variance K tells."""
    task = outcome.task
    if not task.observed.samples:
        return {}
    weights = outcome.weights
    fit = outcome.true_trips
    linear = fit.linear if fit else LinearModel(task, outcome.estimate, FIRST_SENSITIVITY)
    levels = np.array([outcome.estimate.modelled * of for of in task.observed.samples.values()])
    if are_free := bool(linear.sample_levels.size):
        levels = linear.sample_levels.T
    precision = np.zeros(len(levels))
    for covariance in linear.covariances(weights, linear.without_bounds(weights)):
        seen = np.array([of @ covariance.solve(of) for of in levels[:, covariance.observations]])
        precision += seen / (1 - seen).clip(1e-12) if are_free else seen
    errors = (1 + precision) ** -0.5
    return dict(zip(task.observed.samples, errors.tolist(), strict=True))
