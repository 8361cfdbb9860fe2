"""U: the errors that cells of the prior share, as relative changes of those cells.

U has a row for each cell and a column for each error. Such an error moves a zone's trips, a
period's level, or a pattern that is worked out from the prior itself, such as too many short trips.
Each class has errors of its own, which all its periods share, but for their levels.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from ..core.arrays import Array
from ..core.cells import Cells
from ..core.kernels import kernel
from ..core.observations import Observations
from .error_kinds import (
    GRAVITY_MODEL,
    GRAVITY_PARAMETERS,
    KINDS,
    LOCAL_PATTERN,
    PERIOD_LEVELS,
    TOTAL,
    ZONES,
)

OF_UNSEEN_PERIODS = 0.5  # the correlation of their shared errors with those of the others


@dataclass(frozen=True)
class ClassCells:
    """The cells of one class."""

    trips: Array
    origin: Array
    destination: Array
    cost: Array
    zones: int


def patterns_of(cells: ClassCells) -> dict[str, Array]:
    """Return for each pattern in which a prior can be wrong the relative change of each cell that
    one unit of it brings."""
    trips = cells.trips
    rank = _rank_by_cost(cells)
    mean_cost = np.average(cells.cost, weights=trips)

    def centred(values: Array) -> Array:
        """Return the values less their mean, so that the pattern leaves the total alone."""
        return values - np.average(values, weights=trips)

    def towards(target: Array) -> Array:
        """Return the pattern of which one unit takes the trips about half the way to this
        target."""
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
    """Return for each cell the share of the trips that are cheaper. It is read off a histogram, so
    that cells of one cost get one rank, in whatever order they stand."""
    fine_band = (4096 * np.sqrt(cells.cost / cells.cost.max()) + 0.5).astype(np.int32)
    in_band = np.bincount(fine_band, cells.trips)
    return ((np.cumsum(in_band) - in_band / 2) / in_band.sum())[fine_band]


def _bands(rank: Array, count: int) -> Array:
    """Return each cell's cost band, among `count` bands with equal shares of the trips."""
    return (rank * count + 1e-9).astype(np.int32)


def _gravity_model(cells: ClassCells, rank: Array) -> Array:
    """Return the trips as a doubly constrained gravity model would have them."""
    keys = [cells.origin, cells.destination, _bands(rank, 20)]
    return _product_of_factors(cells.trips, keys, by_root=False)


def _local_pattern(cells: ClassCells, rank: Array) -> Array:
    """Return the trips of a gravity model with a further factor for each pair of districts, of
    about 40 cells."""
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
    """Return the trips, fitted as a product of one factor for each key."""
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
    """Return each zone's district. The districts form around busy centres that lie far apart."""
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
    """Return how far each cell would have to move, in logarithms, for its zones to send as many
    trips as they receive."""
    leaving = np.bincount(cells.origin, cells.trips, cells.zones)
    arriving = np.bincount(cells.destination, cells.trips, cells.zones)
    has_both = (leaving > 0) & (arriving > 0)
    surplus = np.log(np.where(has_both, arriving, 1) / np.where(has_both, leaving, 1)).clip(-1, 1)
    return (surplus[cells.origin] - surplus[cells.destination]) / 2


class PeriodLevels:
    """How a whole period of the prior can be too high or too low. Periods that no observation tells
    apart form a group, with one level."""

    def __init__(self, cells: Cells, observed: Observations) -> None:
        assert cells.day is not None
        self._day = cells.day
        self._periods = int(cells.day.period.max()) + 1
        self._size = cells.size
        self._class_of_day = cells.day.cells.user_class[cells.day.pair]
        self._group = np.empty(len(cells), np.int16)  # by cell, numbered within its class
        for class_of_day in np.unique(self._class_of_day):
            is_own = self._class_of_day == class_of_day
            classes, place = np.unique(cells.user_class[is_own], return_inverse=True)
            _, group = np.unique(observed.in_class[:, classes], axis=1, return_inverse=True)
            self._group[is_own] = group[place]
        is_seen = np.asarray(observed.in_class.any(axis=0))[cells.user_class]
        self.following = np.where(is_seen, 1, OF_UNSEEN_PERIODS).astype(np.float32)  # by cell

    def patterns(self) -> Array:
        """Return the relative change that one unit of each group's level brings, as cells x
        periods. The level of a class's only group is its total, which has a pattern of its own."""
        groups = np.arange(self._periods)
        scale = self._scale(self._group)
        is_one_of_several = np.bincount(self._class_of_day, self._group)[self._class_of_day] > 0
        level = (scale * is_one_of_several).astype(np.float32)
        return level[:, None] * (self._group[:, None] == groups)

    def hidden_error(self, trips: Array, shared: Array, rng: np.random.Generator) -> Array:
        """Draw an error of each cell that no observation shows: in how a group's `trips` divide
        among its periods, and in what an unseen period has of its own. `shared` is a draw of the
        cells' shared errors.
        """
        shape = self._class_of_day.max() + 1, self._periods
        levels = rng.normal(0, KINDS[PERIOD_LEVELS].typical, shape)
        relative = levels[self._class_of_day, self._day.period] * self._scale_of_periods
        together = self._day.pair * self._periods + self._group
        mean = np.bincount(together, trips * relative) / np.bincount(together, trips).clip(1e-300)
        of_its_own = shared * np.sqrt(self.following**-2 - 1)
        return trips * (relative - mean[together] + of_its_own)

    @cached_property
    def _scale_of_periods(self) -> Array:
        return self._scale(self._day.period)

    def _scale(self, part: Array) -> Array:
        """Return by cell the root of a mean part's trips over those of its own part, within its
        class. So small periods err by more."""
        place = self._class_of_day * self._periods + part
        trips = np.bincount(place, self._size, (self._class_of_day.max() + 1) * self._periods)
        by_class = trips.reshape(-1, self._periods)
        mean = by_class.sum(axis=1) / np.count_nonzero(by_class, axis=1).clip(1)
        return np.sqrt(mean[self._class_of_day] / trips[place].clip(1e-300))


@dataclass(frozen=True)
class SharedErrors:
    """The matrix U, held by its groupings and patterns.

    A grouping, such as by origin, has a column for each group, with 1 in that group's cells. A
    pattern has one column for each class. The groupings' columns come first. Last come those of
    zones, each of which is the sum of the zone's columns as an origin and as a destination.
    """

    kinds: list[str]  # the groupings, the patterns, and then ZONES
    kind: Array  # of each column, as an index into `kinds`
    group: Array  # groupings x cells: the cell's column
    pattern: Array  # cells x patterns: the cell's entry
    first_pattern: Array  # by class: the column of its first pattern
    user_class: Array  # by cell, and with periods that of the whole day
    zones: int  # the number of columns for origins, for destinations and for zones
    following: Array | float = 1.0  # by cell: a factor on its row

    @classmethod
    def none(cls, cells: Cells) -> "SharedErrors":
        """Return a U without columns, for a prior whose cells each err alone."""
        return cls(
            kinds=[],
            kind=np.empty(0, int),
            group=np.empty((0, len(cells)), np.int32),
            pattern=np.empty((len(cells), 0), np.float32),
            first_pattern=np.zeros(cells.user_class.max() + 1, int),
            user_class=cells.user_class,
            zones=0,
        )

    @classmethod
    def of(
        cls,
        estimated: Cells,
        sector: Array | None,
        levels: PeriodLevels | None,
        of_gravity: Array | None = None,
    ) -> "SharedErrors":
        """Return the errors that these cells may share. `sector` is that of each zone, and `levels`
        are for a model with periods. For a prior from land use, `of_gravity` has the patterns that
        the errors of its parameters give, as cells x errors."""
        day = estimated.day
        cells = day.cells if day else estimated
        classes = int(cells.user_class.max()) + 1
        groupings = {"origins": cells.origin, "destinations": cells.destination}
        if sector is not None:
            sectors = sector[cells.origin] * (sector.max() + 1) + sector[cells.destination]
            groupings["sector pairs"] = np.unique(sectors, return_inverse=True)[1]
        kind: list[int] = []
        group = np.empty((len(groupings), len(cells)), np.int32)
        for number, key in enumerate(groupings.values()):
            groups = cells.zones if number < 2 else int(key.max()) + 1
            group[number] = len(kind) + cells.user_class * groups + key
            kind += [number] * (classes * groups)

        by_class = []
        for user_class in np.unique(cells.user_class):
            of_class = cells.of_class(user_class)
            patterns = patterns_of(
                ClassCells(
                    trips=cells.size[of_class],
                    origin=cells.origin[of_class],
                    destination=cells.destination[of_class],
                    cost=cells.cost[of_class],
                    zones=cells.zones,
                )
            )
            by_class.append(np.stack(list(patterns.values()), axis=1, dtype=np.float32))
        pair = day.pair if day else slice(None)
        pattern = np.concatenate(by_class)[pair]
        kinds = [*groupings, *patterns]
        of_a_class = list(range(len(groupings), len(kinds)))
        of_levels = levels.patterns() if levels else None
        further = {PERIOD_LEVELS: of_levels, GRAVITY_PARAMETERS: of_gravity}
        for name, columns in further.items():
            if columns is not None:
                pattern = np.hstack([pattern, columns], dtype=np.float32)
                of_a_class += [len(kinds)] * columns.shape[1]
                kinds.append(name)
        first_pattern = len(kind) + len(of_a_class) * np.arange(classes)
        return cls(
            kinds=[*kinds, ZONES],
            kind=np.array(kind + of_a_class * classes + [len(kinds)] * (classes * cells.zones)),
            group=np.ascontiguousarray(group[:, pair]),
            pattern=pattern,
            first_pattern=first_pattern,
            user_class=cells.user_class[pair],
            zones=classes * cells.zones,
            following=levels.following if levels else 1.0,
        )

    @property
    def columns(self) -> int:
        return len(self.kind)

    def by_column(self, sizes: dict[str, float]) -> Array:
        """Return each column's standard deviation, from the size of each kind."""
        return np.array([sizes[kind] for kind in self.kinds])[self.kind]

    def times(self, errors: Array) -> Array:
        """Return U errors, the relative change that these errors bring to each cell."""
        errors = errors.copy()
        errors[: 2 * self.zones] += np.tile(errors[self.columns - self.zones :], 2)
        product = _times(self.group, self.pattern, self.first_pattern, self.user_class, errors)
        return self.followed(product)

    def followed(self, values: Array) -> Array:
        """Return each cell's value, scaled down in the periods that no observation sees."""
        return values if np.isscalar(self.following) else values * self.following

    def transposed_times(self, values: Array) -> Array:
        """Return Uᵀ values, which has a sum for each error, from a value for each cell."""
        sums = np.zeros(self.columns)
        values = self.followed(values)
        _add_sums(self.group, self.pattern, self.first_pattern, self.user_class, values, sums)
        sums[self.columns - self.zones :] = sums[: self.zones] + sums[self.zones : 2 * self.zones]
        return sums

    def as_sparse(self) -> csr_array:
        """Return U as a sparse matrix, for the solvers on listed paths."""
        cells, patterns = self.pattern.shape
        of_patterns = self.first_pattern[self.user_class, None] + np.arange(patterns)
        of_zones = self.group[:2].T % self.zones + self.columns - self.zones
        column = np.hstack([self.group.T, of_patterns, of_zones], dtype=np.int32)
        entry = np.hstack([np.ones(self.group.T.shape), self.pattern, np.ones(of_zones.shape)])
        first = np.arange(cells + 1, dtype=np.int32) * column.shape[1]
        return csr_array((entry.ravel(), column.ravel(), first), shape=(cells, self.columns))


@kernel
def _times(
    group: Array, pattern: Array, first_pattern: Array, user_class: Array, errors: Array
) -> Array:
    product = np.empty(len(pattern))
    for cell in range(len(pattern)):
        total = 0.0
        for grouping in range(len(group)):
            total += errors[np.uint32(group[grouping, cell])]
        first = first_pattern[user_class[cell]]
        for number in range(pattern.shape[1]):
            total += pattern[cell, number] * errors[np.uint64(first + number)]
        product[cell] = total
    return product


@kernel
def _add_sums(
    group: Array, pattern: Array, first_pattern: Array, user_class: Array, values: Array, out: Array
) -> None:
    for cell in range(len(pattern)):
        for grouping in range(len(group)):
            out[np.uint32(group[grouping, cell])] += values[cell]
        first = first_pattern[user_class[cell]]
        for number in range(pattern.shape[1]):
            out[np.uint64(first + number)] += pattern[cell, number] * values[cell]
