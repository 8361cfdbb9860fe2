"""U: the errors that cells of the prior share, as relative changes of those cells.

U has a row for each cell and a column for each error. Each class has errors of its own, which
all its periods share, but for their levels.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from ..core.arrays import Array
from ..core.cells import Cells
from ..core.kernels import kernel
from .error_kinds import PERIOD_LEVELS, ZONES
from .patterns import ClassCells, patterns_of
from .period_levels import PeriodLevels


@dataclass(frozen=True)
class SharedErrors:
    """A grouping, such as by origin, has a column for each group, with 1 in that group's cells. A
    pattern has one column for each class. The groupings' columns come first. Last come those of
    zones, each of which is the sum of the zone's columns as an origin and as a destination."""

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
        cls, estimated: Cells, sector: Array | None, levels: PeriodLevels | None
    ) -> "SharedErrors":
        """`sector` is that of each zone, and `levels` are for a model with periods."""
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
        if levels:
            of_levels = levels.patterns()
            pattern = np.hstack([pattern, of_levels])
            of_a_class += [len(kinds)] * of_levels.shape[1]
            kinds.append(PERIOD_LEVELS)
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
        """Each column's standard deviation, from the size of each kind."""
        return np.array([sizes[kind] for kind in self.kinds])[self.kind]

    def times(self, errors: Array) -> Array:
        """U errors: from a value for each column to one for each cell."""
        errors = errors.copy()
        errors[: 2 * self.zones] += np.tile(errors[self.columns - self.zones :], 2)
        product = _times(self.group, self.pattern, self.first_pattern, self.user_class, errors)
        return self.followed(product)

    def followed(self, values: Array) -> Array:
        """Each cell's value, times the factor on its row."""
        return values if np.isscalar(self.following) else values * self.following

    def transposed_times(self, values: Array) -> Array:
        """Uᵀ values: from a value for each cell to one for each column."""
        sums = np.zeros(self.columns)
        values = self.followed(values)
        _add_sums(self.group, self.pattern, self.first_pattern, self.user_class, values, sums)
        sums[self.columns - self.zones :] = sums[: self.zones] + sums[self.zones : 2 * self.zones]
        return sums

    def as_sparse(self) -> csr_array:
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
