"""The kinds of error that can explain the misfit, and what each observation errs by on its own."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Array, ramp
from ..core.control_totals import CONTROL_TOTAL
from ..core.observations import PLATE_MATCH, Observations
from ..core.options import EstimatorSettings

# A count's standard error goes with its volume, and the network's with the root of that. On a quiet
# road neither falls to zero, as these shares of the mean volume are added.
COUNT_FLOOR = 0.03
NETWORK_FLOOR = 0.2
# Plate matches hang on whole routes, so wrong ones put them off by more than any count. They size
# the other errors as if that were so, or their misses would pass for wrong trips.
MATCH_ERROR = 0.3
# The correlation of the two directions' misfits, from independent errors to the same error.
INDEPENDENT = 0.3
THE_SAME = 0.6


class Kind(NamedTuple):
    """What is assumed of the size of one kind of error. Sizes are relative standard errors, and for
    the routes multiples of their shifts."""

    typical: float  # it holds as long as the counts do not say otherwise
    most: float = 1.0  # a size bends away from this, and never reaches it
    spread: float = 1.2  # the standard deviation of a size's logarithm about the typical one


EACH_CELL = "each cell"
TRIP_LENGTHS = "trend with cost"
TOTAL = "total"
ZONES = "zones"
PERIOD_LEVELS = "period levels"
GRAVITY_MODEL = "towards gravity model"
LOCAL_PATTERN = "towards local pattern"
GRAVITY_PARAMETERS = "gravity parameters"
COUNTS = "counts, in proportion"
NETWORK = "network"
NARROW_SPREAD = "spread over close routes"
WIDE_SPREAD = "spread over distant routes"
LINK_TIMES = "link times"
ROAD_SPEEDS = "speeds by type of road"
STRAY_TRIPS = "stray trips"

KINDS = {
    # Of the prior.
    EACH_CELL: Kind(typical=0.25),
    TOTAL: Kind(typical=0.2),  # as from another year; it reaches the cells that no count sees
    PERIOD_LEVELS: Kind(typical=0.15),
    # Errors in land use move whole rows, whole columns, or both of a zone.
    "origins": Kind(typical=0.1),
    "destinations": Kind(typical=0.1),
    ZONES: Kind(typical=0.1),
    "sector pairs": Kind(typical=0.05),  # only with --sectors, which says what belongs together
    TRIP_LENGTHS: Kind(typical=0.1),  # priors often have too many short trips
    "trend with size": Kind(typical=0.05),  # or are too flat or too peaked
    # A surveyed prior is lumpier than the truth.
    GRAVITY_MODEL: Kind(typical=0.15),
    LOCAL_PATTERN: Kind(typical=0.1),
    # Zones that send far more trips than they receive are often wrong.
    "towards balanced ends": Kind(typical=0.3),
    # A prior from land use was fitted to these same counts, so they cannot say how far off it is.
    GRAVITY_PARAMETERS: Kind(typical=1.0, most=np.inf, spread=0.01),
    # No misfit can tell a count's own error from the network's. Counters do not err by more.
    COUNTS: Kind(typical=0.05, most=0.08),
    # Of the routes. Where those are right, there is only the first.
    NETWORK: Kind(typical=0.02),  # on one link alone; it takes what the others cannot
    # The mean of each set of loadings, less the equilibrium: drivers use more routes than that.
    NARROW_SPREAD: Kind(typical=0.3, most=3.0),
    WIDE_SPREAD: Kind(typical=0.3, most=3.0),
    # The scatter of each set about its mean.
    LINK_TIMES: Kind(typical=0.2, most=3.0),
    ROAD_SPEEDS: Kind(typical=0.1, most=3.0),
    # Each cell puts too much or too little on its own routes, where the loadings show a choice.
    STRAY_TRIPS: Kind(typical=0.03),
}


@dataclass(frozen=True)
class CountErrors:
    """The terms of each observation's own variance, which make the diagonal of T. The arrays are by
    observation."""

    volume: Array
    mean_volume: Array  # of those of its kind and class
    is_stated: Array
    fixed: Array  # the variance that has no size to choose
    by_kind: dict[str, Array]  # the rest, at size 1
    of_matches: Array  # what wrong routes add to the variance of plate matches

    @classmethod
    def of(
        cls,
        observed: Observations,
        settings: EstimatorSettings,
        modelled: Array,
        misfit: Array,
        crossing: Array,
    ) -> "CountErrors":
        """Return the terms for these observations. `misfit` is the prior's, and `crossing` the
        number of cells that pass each."""
        # Going by a count alone would give those that happen to be low too much weight.
        volume = (modelled.clip(0) + observed["count"]) / 2
        mean_volume = mean_of_kind(observed, volume).clip(1e-3)
        stated_std = _stated_std(observed, settings, volume, mean_volume)
        is_stated = ~np.isnan(stated_std)
        fixed = np.nan_to_num(stated_std) ** 2
        is_match = observed["kind"] == PLATE_MATCH
        record = np.where(observed["record"] > 0, observed["record"], is_match)
        record *= np.isnan(observed["std"])
        fixed += record * (volume + record / 2) + observed["guess_error"] ** 2
        by_kind = {}
        if not settings.gamma:  # the paper's weights are no standard errors
            # No matrix can fit a count that no path crosses, so it must not sway the rest.
            uncrossed = (1 - ramp(np.abs(crossing), 0, 0.05)) * (observed["sign"] == 0)
            fixed += uncrossed * misfit**2
            if not is_stated.all():
                by_kind[COUNTS] = ~is_stated * (volume + COUNT_FLOOR * mean_volume) ** 2
            if (is_counted := observed.on_roads & ~is_match).any():
                by_kind[NETWORK] = is_counted * network_variance(volume, mean_volume)
        largest_match = volume[is_match].max(initial=0)
        return cls(
            volume=volume,
            mean_volume=mean_volume,
            is_stated=is_stated,
            fixed=fixed,
            by_kind=by_kind,
            of_matches=is_match * MATCH_ERROR**2 * volume * (volume + largest_match),
        )

    def variance_of(self, kind: str, sizes: dict[str, float]) -> Array:
        """Return the variance that one kind of error gives each observation, at its size among
        these."""
        return sizes.get(kind, 0.0) ** 2 * self.by_kind.get(kind, np.zeros(len(self.volume)))


def network_variance(volume: Array, mean_volume: Array | float) -> Array:
    """Return the variance of the network's local error on roads with these volumes, at a size of
    1."""
    return mean_volume * ((1 - NETWORK_FLOOR) * volume + NETWORK_FLOOR * mean_volume)


def mean_of_kind(observed: Observations, values: Array) -> Array:
    """Return for each observation the mean of the values of those of its kind, class and period."""
    groups = [observed["kind"], observed["class"], observed["period"]]
    return pd.Series(values).groupby(groups).transform("mean").to_numpy()


def _stated_std(
    observed: Observations, settings: EstimatorSettings, volume: Array, mean_volume: Array
) -> Array:
    """Return the standard error that the user has stated for each observation, or NaN where the
    counts are to choose it."""
    std = observed["std"]
    if settings.count_error:
        std = np.where(np.isnan(std), settings.count_error * (volume + 0.01 * mean_volume), std)
    if settings.gamma:
        std = np.nan_to_num(std, nan=1.0)
    # A control total has to outweigh even the firmest count.
    is_limit = observed["kind"] == CONTROL_TOTAL
    firmest = np.nanmin(std[~is_limit], initial=np.inf)
    return np.where(is_limit, np.minimum(std, 0.05 * firmest), std)


@dataclass(frozen=True)
class TwoWayCounts:
    """Stations that are counted in both directions.

    Over a day both directions err alike, and agencies often publish two halves of one total. Taken
    as independent, their small difference would pass for proof of very exact counts.
    """

    pairs: Array  # stations x 2: the observations
    symmetry: float  # from 0, where the two err independently, to 1

    @classmethod
    def of(cls, observed: Observations, misfit: Array, volume: Array) -> "TwoWayCounts":
        """Find the stations, and how alike the prior's `misfit` is in their two directions. The
        misfit of its total is taken out first, as that is always alike."""
        table = pd.DataFrame({key: observed[key] for key in ("station", "class", "period")})
        table = table[(observed["kind"] == "link") & (observed["sign"] == 0)]
        group = table.groupby(list(table)).ngroup()
        pairs = group[np.bincount(group)[group] == 2].sort_values().index.to_numpy().reshape(-1, 2)

        scale = np.sqrt(volume + volume.mean() / 10 + 1e-9)[pairs]
        of_total = volume[pairs] / scale
        errors = misfit[pairs] / scale
        errors -= of_total * np.vdot(of_total, errors) / (np.vdot(of_total, of_total) + 1e-300)
        correlation = 2 * errors[:, 0] @ errors[:, 1] / (np.vdot(errors, errors) + 1e-300)
        return cls(pairs=pairs, symmetry=float(ramp(correlation, INDEPENDENT, THE_SAME)))
