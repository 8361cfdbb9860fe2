"""The cells of the matrix that are estimated."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..support.arrays import Array


@dataclass(frozen=True)
class Cells:
    """The origin-destination pairs that travel, sorted by class and origin: the vector q."""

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

    def __len__(self) -> int:
        return len(self.prior)

    @property
    def movable(self) -> Array:
        return self.lower < self.upper

    @cached_property
    def mean_cost(self) -> float:
        """Of a trip at free flow, which sets the scale of costs."""
        return float(self.size @ self.cost / self.size.sum())

    def of_class(self, user_class: int) -> slice:
        start, stop = np.searchsorted(self.user_class, np.array([0, 1], np.int32) + user_class)
        return slice(int(start), int(stop))

    def from_origins(self, user_class: int, origins: Array) -> slice:
        """The cells of a class that leave a run of consecutive origins."""
        of_class = self.of_class(user_class)
        ends = np.array([origins[0], origins[-1] + 1], np.int32)
        start, stop = of_class.start + np.searchsorted(self.origin[of_class], ends)
        return slice(int(start), int(stop))

    def trip_ends(self, values: Array, classes: int) -> tuple[Array, Array]:
        """The sums by origin and by destination, each as classes x zones."""
        first = self.user_class.astype(np.intp) * self.zones
        leaving = np.bincount(first + self.origin, values, classes * self.zones)
        arriving = np.bincount(first + self.destination, values, classes * self.zones)
        return leaving.reshape(classes, -1), arriving.reshape(classes, -1)

    @cached_property
    def _place_in_matrix(self) -> Array:
        return self.origin.astype(np.intp) * self.zones + self.destination

    def as_matrix(self, values: Array, user_class: int) -> Array:
        """The values of one class's cells, as zones x zones with zeros elsewhere."""
        of_class = self.of_class(user_class)
        matrix = np.zeros(self.zones**2)
        matrix[self._place_in_matrix[of_class]] = values[of_class]
        return matrix.reshape(self.zones, self.zones)

    def pick(self, matrices: list[Array]) -> Array:
        """These cells' values, from one matrix for each class."""
        return np.concatenate(
            [
                matrix.take(self._place_in_matrix[self.of_class(user_class)])
                for user_class, matrix in enumerate(matrices)
            ]
        )

    def place(self, values: Array, matrices: list[Array]) -> list[Array]:
        """Copies of the matrices with these cells set to `values`."""
        copies = [matrix.copy() for matrix in matrices]
        for user_class, matrix in enumerate(copies):
            of_class = self.of_class(user_class)
            matrix.put(self._place_in_matrix[of_class], np.asarray(values)[of_class])
        return copies
