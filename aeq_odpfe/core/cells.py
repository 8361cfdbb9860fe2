"""The cells of the matrix that are estimated."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .arrays import Array
from .kernels import kernel

BY_CELL = "user_class", "origin", "destination", "prior", "size", "lower", "upper", "cost", "length"


@dataclass(frozen=True)
class Cells:
    """The pairs of zones that have trips and a path, for each class. These are the entries of the
    paper's vector q, sorted by class and origin. Every array is by cell."""

    user_class: Array
    origin: Array
    destination: Array
    prior: Array
    size: Array  # what its error is reckoned on: the prior, or a stand-in where that is zero
    lower: Array
    upper: Array
    cost: Array  # of the cheapest route at free flow
    length: Array  # of that route
    hops: float  # the arcs of all those routes together
    zones: int
    day: "Day | None" = None  # with several periods

    def __len__(self) -> int:
        return len(self.prior)

    @property
    def movable(self) -> Array:
        """Return by cell whether its limits leave it room to change."""
        return self.lower < self.upper

    @cached_property
    def mean_cost(self) -> float:
        """Return the cost of the mean trip at free flow, which sets the scale of all costs."""
        return float(self.size @ self.cost / self.size.sum())

    def of_class(self, user_class: int) -> slice:
        """Return the run of cells that belong to one class."""
        start, stop = np.searchsorted(self.user_class, np.array([0, 1], np.int32) + user_class)
        return slice(int(start), int(stop))

    def from_origins(self, user_class: int, origins: Array) -> slice:
        """Return the cells of a class that leave a run of consecutive origins."""
        of_class = self.of_class(user_class)
        ends = np.array([origins[0], origins[-1] + 1], np.int32)
        start, stop = of_class.start + np.searchsorted(self.origin[of_class], ends)
        return slice(int(start), int(stop))

    def trip_ends(self, values: Array, classes: int) -> tuple[Array, Array]:
        """Return the sums of the cells' values by origin and by destination, each as classes x
        zones."""
        leaving, arriving = np.zeros((2, classes, self.zones))
        _add_trip_ends(self.user_class, self.origin, self.destination, values, leaving, arriving)
        return leaving, arriving

    @cached_property
    def _place_in_matrix(self) -> Array:
        return self.origin.astype(np.intp) * self.zones + self.destination

    def as_matrix(self, values: Array, user_class: int) -> Array:
        """Return the values of one class's cells as zones x zones, with zeros elsewhere."""
        of_class = self.of_class(user_class)
        matrix = np.zeros(self.zones**2)
        matrix[self._place_in_matrix[of_class]] = values[of_class]
        return matrix.reshape(self.zones, self.zones)

    def pick(self, matrices: list[Array]) -> Array:
        """Return the value of each cell, from one zones x zones matrix for each class."""
        return np.concatenate(
            [
                matrix.take(self._place_in_matrix[self.of_class(user_class)])
                for user_class, matrix in enumerate(matrices)
            ]
        )

    def place(self, values: Array, matrices: list[Array]) -> list[Array]:
        """Return copies of the classes' matrices, with these cells set to `values`."""
        copies = [matrix.copy() for matrix in matrices]
        for user_class, matrix in enumerate(copies):
            of_class = self.of_class(user_class)
            matrix.put(self._place_in_matrix[of_class], np.asarray(values)[of_class])
        return copies

    def of_classes(self, classes: slice) -> slice:
        """Return the run of cells that belong to a run of classes, such as those of one period."""
        return slice(self.of_class(classes.start).start, self.of_class(classes.stop - 1).stop)

    def only(self, classes: slice) -> "Cells":
        """Return the cells of a run of classes, with those classes numbered from 0."""
        kept = self.of_classes(classes)
        arrays = {name: getattr(self, name)[kept] for name in BY_CELL}
        arrays["user_class"] = arrays["user_class"] - np.int32(classes.start)
        hops = self.hops * (kept.stop - kept.start) / len(self)
        return Cells(**arrays, hops=hops, zones=self.zones)

    def with_day(self, of_day: Array, period_of_class: Array) -> "Cells":
        """Return these cells with their sums over the periods. `of_day` gives for each class the
        class of the whole day that it is a part of."""
        place = of_day[self.user_class] * self.zones**2 + self._place_in_matrix
        places, pair = np.unique(place, return_inverse=True)
        indices = np.unravel_index(places, (of_day.max() + 1, self.zones, self.zones))
        user_class, origin, destination = (index.astype(np.int32) for index in indices)
        weight = self.size + 1e-300
        summed = Cells(
            user_class=user_class,
            origin=origin,
            destination=destination,
            prior=np.bincount(pair, self.prior),
            size=np.bincount(pair, self.size),
            lower=np.bincount(pair, self.lower),
            upper=np.bincount(pair, self.upper),
            cost=np.bincount(pair, weight * self.cost) / np.bincount(pair, weight),
            length=np.bincount(pair, weight * self.length) / np.bincount(pair, weight),
            hops=self.hops * len(places) / len(self),
            zones=self.zones,
        )
        period = period_of_class.astype(np.int16)[self.user_class]
        return replace(self, day=Day(cells=summed, pair=pair, period=period))

    def over_the_day(self, values: Array) -> Array:
        """Return for each cell the sum of `values` over the same pair and class in all periods."""
        return np.bincount(self.day.pair, values)[self.day.pair] if self.day else values


@kernel
def _add_trip_ends(
    user_class: Array,
    origin: Array,
    destination: Array,
    trips: Array,
    leaving: Array,
    arriving: Array,
) -> None:
    for cell in range(len(trips)):
        leaving[user_class[cell], origin[cell]] += trips[cell]
        arriving[user_class[cell], destination[cell]] += trips[cell]


@dataclass(frozen=True)
class Day:
    """The cells of the whole day, which are called pairs, and how those of the periods add up to
    them."""

    cells: Cells
    pair: Array  # by cell of a period
    period: Array  # likewise
