"""The shapes of the errors that a prior's cells can share."""

import numpy as np

from ..model import Array

# With their typical sizes, which hold as long as the counts do not say otherwise.
SHARED = {
    "total": 0.2,
    "origins": 0.1,
    "destinations": 0.1,
    "cost bands": 0.05,
    "sector pairs": 0.05,
    "trend with cost": 0.1,
    "trend with size": 0.05,
    # A lumpy prior, such as a survey's, errs away from the smooth patterns that lie within it.
    "towards gravity model": 0.3,
    "towards local pattern": 0.5,
    "towards reverse cell": 0.3,
    "towards reverse pattern": 0.3,
    "towards balanced ends": 0.3,
}


def shapes(
    q: Array, origin: Array, destination: Array, cost: Array, zones: int, sector: Array | None
) -> dict[str, tuple[Array | int, Array]]:
    """For each kind of error: which of its columns a cell is in, and with what loading."""
    order = np.argsort(cost, kind="stable")
    rank = np.empty(len(q))
    rank[order] = (np.cumsum(q[order]) - q[order] / 2) / q.sum()
    rank = rank[order[np.searchsorted(cost[order], cost)]]  # equal costs stay together

    def bands(count: int) -> Array:
        return (rank * count).astype(np.int32)

    def reverse(values: Array) -> Array:
        square = np.zeros((zones, zones))
        square[origin, destination] = values
        return np.where(square[destination, origin] > 0, square[destination, origin], values)

    def trend(x: Array) -> tuple[int, Array]:
        return 0, q * (x - np.average(x, weights=q))

    def towards(target: Array) -> tuple[int, Array]:
        """One unit goes half the way there, in logarithms."""
        return trend(np.sqrt(target / q))

    gravity = _smoothed(q, [origin, destination, bands(20)], 1.0)
    count = int(np.clip(np.sqrt(len(q) / 40), 1, 60))  # about 40 cells to a pair of districts
    district = _districts(q, origin, destination, cost, zones, count)
    keys = [origin, destination, bands(30), district[origin] * count + district[destination]]
    if len(q) > 60 * zones:
        keys += [origin * 3 + bands(3), destination * 3 + bands(3)]
    leaving, arriving = np.bincount(origin, q, zones), np.bincount(destination, q, zones)
    both = (leaving > 0) & (arriving > 0)
    surplus = np.log(np.where(both, arriving, 1) / np.where(both, leaving, 1)).clip(-1, 1)
    found: dict[str, tuple[Array | int, Array]] = {
        "total": (0, q),
        "origins": (origin, q),
        "destinations": (destination, q),
        "cost bands": (bands(6), q),
        "trend with cost": trend(np.log(cost + 0.1 * np.average(cost, weights=q))),
        "trend with size": trend(np.log(q)),
        "towards gravity model": towards(gravity),
        "towards local pattern": towards(_smoothed(q, keys, 0.5)),
        "towards reverse cell": towards(reverse(q)),
        "towards reverse pattern": towards(gravity * reverse(q / gravity)),
        "towards balanced ends": trend((surplus[origin] - surplus[destination]) / 2),
    }
    if sector is not None:
        pair = sector[origin] * (sector.max() + 1) + sector[destination]
        found["sector pairs"] = np.unique(pair, return_inverse=True)[1], q
    return found


def _smoothed(q: Array, keys: list[Array], power: float) -> Array:
    """q as a product of one factor for each key. A power below 1 gives large cells less say."""
    fitted = np.full(len(q), q.mean())
    for _ in range(8):
        for key in keys:
            weight = fitted**power
            fitted *= (
                np.bincount(key, weight * q / fitted) / np.bincount(key, weight).clip(1e-300)
            )[key]
    return fitted


def _districts(
    q: Array, origin: Array, destination: Array, cost: Array, zones: int, count: int
) -> Array:
    """Zones grouped around busy centres that lie far apart."""
    apart = np.full((zones, zones), cost.max())
    apart[origin, destination] = cost
    apart = np.minimum(apart, apart.T)
    np.fill_diagonal(apart, 0)
    trips = np.bincount(origin, q, zones) + np.bincount(destination, q, zones)
    centres = [np.argmax(trips)]
    for _ in range(count - 1):
        centres.append(np.argmax(trips * apart[centres].min(axis=0) ** 2))
    return apart[centres].argmin(axis=0)
