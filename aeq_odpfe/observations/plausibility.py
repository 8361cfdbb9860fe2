"""Counts that, taken together, cannot be of the same traffic as the prior."""

from collections.abc import Iterator

import numpy as np

from ..model.observations import Observations
from ..support.arrays import Array
from ..support.errors import first_few

FEWEST_COUNTS = 3
FAR_OFF = 2.0  # times the prior's flows, or that many times less
MANY_ZEROS = 0.1  # of the counts
BUSY = 0.1  # of the mean flow at the counts


def implausible_counts(observations: Observations, of_prior: Array) -> Iterator[str]:
    """Warnings. `of_prior` is the value of each observation when the prior is assigned."""
    is_judged = _is_judged(observations)
    if not is_judged.any():
        return
    is_busy = of_prior > BUSY * of_prior[is_judged].mean()
    is_odd_zero = is_judged & is_busy & (observations["count"] == 0)
    if is_odd_zero.sum() >= max(FEWEST_COUNTS, MANY_ZEROS * is_judged.sum()):
        yield (
            f"{is_odd_zero.sum():,} of {is_judged.sum():,} counts are zero where the prior has "
            f"traffic: {first_few(observations['site'][is_odd_zero], 3)}. They take trips out of "
            "the matrix. If zero stands for not counted, give --zero-is-missing."
        )
    for name, ratio in ratios_far_off(observations, of_prior).items():
        yield (
            f"The {name} are about {float(f'{ratio:.2g}'):g} times the prior's flows. Are they for "
            "the same period, and in the same units? Scale them with --count-factor, or add up "
            "their rows with --repeats sum."
        )


def ratios_far_off(observations: Observations, of_prior: Array) -> dict[str, float]:
    """Counts over flows, for each kind and class where both the totals and most counts differ."""
    table = observations.table.assign(flow=of_prior)
    table = table[_is_judged(observations) & (table["count"] > 0) & (table["flow"] > 0)]
    ratios = {}
    for (kind, users), part in table.groupby(["kind", "class"]):
        of_totals = part["count"].sum() / part["flow"].sum()
        typical = np.median(part["count"] / part["flow"])
        is_far = min(of_totals, typical) > FAR_OFF or max(of_totals, typical) < 1 / FAR_OFF
        if is_far and len(part) >= min(FEWEST_COUNTS, len(table)):
            name = "link totals" if kind == "link total" else f"{kind} counts"
            ratios[name if users == "all" else f"{name} of {users}"] = float(of_totals)
    return ratios


def _is_judged(observations: Observations) -> Array:
    return observations.on_roads & (observations["side"] == 0)
