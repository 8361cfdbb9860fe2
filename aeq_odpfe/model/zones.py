"""The order of the zones in a stored matrix, and their sectors."""

from dataclasses import dataclass

import numpy as np

from ..support.arrays import Array


@dataclass(frozen=True)
class ZoneOrder:
    """The rows of a stored matrix, which may have spare zones besides the centroids."""

    zones: Array  # the id of each row
    lookup: str  # the name under which they are stored
    other_lookups: dict[str, Array]
    row_of_centroid: Array  # in the network's order

    def as_stored(self, matrix: Array) -> Array:
        """From the network's order to this one."""
        stored = np.zeros((len(self.zones), len(self.zones)))
        stored[np.ix_(self.row_of_centroid, self.row_of_centroid)] = matrix
        return stored


@dataclass(frozen=True)
class Sectors:
    names: list[str]
    of_zone: Array  # an index into `names`
