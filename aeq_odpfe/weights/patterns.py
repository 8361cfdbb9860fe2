"""Patterns in which a whole prior can be wrong. All are worked out from the prior itself."""

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Array
from ..core.kernels import kernel
from .error_kinds import GRAVITY_MODEL, LOCAL_PATTERN, TOTAL


@dataclass(frozen=True)
class ClassCells:
    """The cells of one class."""

    trips: Array
    origin: Array
    destination: Array
    cost: Array
    zones: int


def patterns_of(cells: ClassCells) -> dict[str, Array]:
    """For each pattern, the relative change of each cell that one unit of it brings."""
    trips = cells.trips
    rank = _rank_by_cost(cells)
    mean_cost = np.average(cells.cost, weights=trips)

    def centred(values: Array) -> Array:
        """So that the pattern leaves the total alone."""
        return values - np.average(values, weights=trips)

    def towards(target: Array) -> Array:
        """One unit goes about half the way there."""
        return centred(np.sqrt(target / trips))

    return {
        TOTAL: np.ones(len(trips)),
        "trend with cost": centred(np.log(cells.cost + 0.1 * mean_cost)),
        "trend with size": centred(np.log(trips)),
        GRAVITY_MODEL: towards(_gravity_model(cells, rank)),
        LOCAL_PATTERN: towards(_local_pattern(cells, rank)),
        "towards balanced ends": centred(_imbalance(cells)),
    }


def _rank_by_cost(cells: ClassCells) -> Array:
    """The share of the trips that are cheaper than each cell's. It is read off a histogram, so
    that cells of one cost get one rank, in whatever order they stand."""
    fine_band = (4096 * np.sqrt(cells.cost / cells.cost.max()) + 0.5).astype(np.int32)
    in_band = np.bincount(fine_band, cells.trips)
    return ((np.cumsum(in_band) - in_band / 2) / in_band.sum())[fine_band]


def _bands(rank: Array, count: int) -> Array:
    """Cost bands with equal shares of the trips."""
    return (rank * count + 1e-9).astype(np.int32)


def _gravity_model(cells: ClassCells, rank: Array) -> Array:
    keys = [cells.origin, cells.destination, _bands(rank, 20)]
    return _product_of_factors(cells.trips, keys, by_root=False)


def _local_pattern(cells: ClassCells, rank: Array) -> Array:
    """A gravity model with a further factor for each pair of districts, of about 40 cells."""
    districts = int(np.clip(np.sqrt(len(cells.trips) / 40), 1, 60))
    district = _districts(cells, districts)
    keys = [
        cells.origin,
        cells.destination,
        _bands(rank, 30),
        district[cells.origin] * districts + district[cells.destination],
    ]
    if len(cells.trips) > 60 * cells.zones:  # enough for each zone to have its own trip lengths
        keys += [end * 4 + _bands(rank, 3) for end in (cells.origin, cells.destination)]
    return _product_of_factors(cells.trips, keys, by_root=True)


def _product_of_factors(trips: Array, keys: list[Array], by_root: bool) -> Array:
    """The trips, fitted as a product of one factor for each key."""
    fitted = np.full(len(trips), trips.mean())
    sizes = [int(key.max()) + 1 for key in keys]
    for _ in range(8):
        for key, size in zip(keys, sizes, strict=True):
            _scale_groups(fitted, trips, key, size, by_root)
    return fitted


@kernel
def _scale_groups(fitted: Array, trips: Array, group: Array, groups: int, by_root: bool) -> None:
    """Scale each group by its mean ratio of trips to fitted. The mean is weighted by the fitted
    cell, or by its root, which gives large cells less say."""
    ratios = np.zeros(groups)
    weights = np.zeros(groups)
    for cell in range(len(fitted)):
        weight = np.sqrt(fitted[cell]) if by_root else fitted[cell]
        ratios[group[cell]] += weight * trips[cell] / fitted[cell]
        weights[group[cell]] += weight
    factor = ratios / weights
    for cell in range(len(fitted)):
        fitted[cell] *= factor[group[cell]]


def _districts(cells: ClassCells, districts: int) -> Array:
    """Each zone's district. They form around busy centres that lie far apart."""
    apart = np.full((cells.zones, cells.zones), cells.cost.max())
    apart[cells.origin, cells.destination] = cells.cost
    apart = np.minimum(apart, apart.T)
    np.fill_diagonal(apart, 0)
    trip_ends = np.bincount(cells.origin, cells.trips, cells.zones)
    trip_ends += np.bincount(cells.destination, cells.trips, cells.zones)
    centres = [np.argmax(trip_ends)]
    for _ in range(districts - 1):
        centres.append(np.argmax(trip_ends * apart[centres].min(axis=0) ** 2))
    # Costs that differ by rounding alone tie, and the busier centre then wins.
    nearest = (apart[centres] / cells.cost.max()).round(9).argmin(axis=0)
    return nearest.astype(np.int32)


def _imbalance(cells: ClassCells) -> Array:
    """How far each cell would have to move, in logarithms, for its zones to send as many trips as
    they receive."""
    leaving = np.bincount(cells.origin, cells.trips, cells.zones)
    arriving = np.bincount(cells.destination, cells.trips, cells.zones)
    has_both = (leaving > 0) & (arriving > 0)
    surplus = np.log(np.where(has_both, arriving, 1) / np.where(has_both, leaving, 1)).clip(-1, 1)
    return (surplus[cells.origin] - surplus[cells.destination]) / 2
