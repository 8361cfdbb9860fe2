"""The published criteria that a model is held to: the UK's TAG M3.1, and Florida's."""

from typing import NamedTuple


class VolumeGroup(NamedTuple):
    """Florida's limits on %RMSE, for the counts from a daily volume upwards."""

    start: float  # vehicles a day
    acceptable: float
    preferable: float


FLORIDA_GROUPS = [
    VolumeGroup(start=0, acceptable=100, preferable=45),
    VolumeGroup(start=5_000, acceptable=45, preferable=35),
    VolumeGroup(start=10_000, acceptable=35, preferable=27),
    VolumeGroup(start=15_000, acceptable=30, preferable=25),
    VolumeGroup(start=20_000, acceptable=27, preferable=15),
    VolumeGroup(start=30_000, acceptable=25, preferable=15),
    VolumeGroup(start=50_000, acceptable=20, preferable=10),
    VolumeGroup(start=60_000, acceptable=19, preferable=10),
]
FLORIDA_OVERALL = VolumeGroup(start=0, acceptable=45, preferable=35)


class RegressionLimit(NamedTuple):
    """TAG's limits on the regression of the new matrix on the prior."""

    slope_within: float  # of 1
    least_r2: float


TAG_REGRESSION = {
    "cells": RegressionLimit(slope_within=0.02, least_r2=0.95),
    "productions": RegressionLimit(slope_within=0.01, least_r2=0.98),
    "attractions": RegressionLimit(slope_within=0.01, least_r2=0.98),
}
TAG_LINKS = 85.0  # the per cent of counts that have to meet the criterion
TAG_JOURNEYS = 85.0  # the per cent of journeys that have to
TAG_OF_JOURNEY_TIME = 0.15
TAG_WITHIN = 5.0  # per cent, for screenlines, sectors and trip lengths
# TAG's test of counts, and GEH, are for hourly flows. The mean hour of a longer period than a peak
# has so little traffic that a poor model passes.
LONGEST_PEAK = 4.0  # hours


def has_hourly_test(hours: float | None) -> bool:
    """Return whether GEH and TAG's test of counts apply to a period of this length."""
    return hours is not None and hours <= LONGEST_PEAK
