"""Periods of which the observations say nothing of their own."""

from collections.abc import Iterator

import numpy as np

from ..core.errors import Finding
from ..core.network import Model
from ..core.observations import Observations


def periods_without_evidence(model: Model, observations: Observations) -> Iterator[Finding]:
    """A warning for the periods that nothing sees, and for those that are only seen together."""
    if len(model.periods) < 2:
        return
    in_period = observations.in_period[observations.fitted]
    names = np.array([period.name for period in model.periods])
    _, first, group = np.unique(in_period, axis=1, return_index=True, return_inverse=True)
    for period in np.sort(first):
        alike = names[group == group[period]]
        if not in_period[:, period].any():
            yield Finding(
                "period_not_observed",
                f"No observation is of {' or '.join(alike)}. Those trips have no evidence of their "
                "own, and follow half of the change that the other periods share. Add counts of "
                "that time, or keep it as it is with --frozen.",
                ids=alike,
            )
        elif len(alike) > 1:
            yield Finding(
                "periods_counted_together",
                f"The periods {', '.join(alike)} are only counted together, so they have no "
                "evidence of their own and keep the prior's profile. A few counts by period would "
                "correct their levels.",
                ids=alike,
            )
