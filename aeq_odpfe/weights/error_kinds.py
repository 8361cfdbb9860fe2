"""The kinds of error that can explain the misfit."""

from typing import NamedTuple


class Kind(NamedTuple):
    """Sizes are relative standard errors, and for the routes multiples of their shifts."""

    typical: float  # it holds as long as the counts do not say otherwise
    most: float = 1.0  # a size bends away from this, and never reaches it


EACH_CELL = "each cell"
TRIP_LENGTHS = "trend with cost"
TOTAL = "total"
ZONES = "zones"
PERIOD_LEVELS = "period levels"
GRAVITY_MODEL = "towards gravity model"
LOCAL_PATTERN = "towards local pattern"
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
