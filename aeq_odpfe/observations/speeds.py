"""From times to speeds and back. AequilibraE has lengths in metres, but no unit of time."""

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Array
from ..core.network import BOTH, Model
from ..core.options import Settings
from ..project.links import read_link_field

MINUTES = {"seconds": 1 / 60, "minutes": 1.0, "hours": 60.0}
USUAL_SPEEDS = 5.0, 200.0  # km/h, of a median road. Only one unit can put it between them.


@dataclass(frozen=True)
class Speeds:
    metres: Array  # by arc
    unit: str | None  # of the time field, if its speeds tell

    @classmethod
    def of(cls, model: Model, settings: Settings) -> "Speeds":
        network = model.network
        metres = network.length
        if settings.distance_field.lower() != "distance":
            metres = np.zeros(network.arcs)
            if folder := model.source.folder:
                by_link = read_link_field(folder, "distance", "A speed")[BOTH]
                metres = np.nan_to_num(by_link.reindex(network.link_id).to_numpy(float))
        is_road = network.is_road & model.is_open.any(axis=0)
        for unit in MINUTES if is_road.any() else ():
            speeds = cls(metres, unit)
            median = np.median(speeds.of_times(metres, network.delay[:, 0])[is_road])
            if USUAL_SPEEDS[0] <= median < USUAL_SPEEDS[1]:
                return speeds
        return cls(metres, unit=None)

    @property
    def minute(self) -> float:
        """In the unit of the time field. It is NaN if that is not known."""
        return 1 / MINUTES[self.unit] if self.unit else np.nan

    def of_times(self, metres: Array, time: Array) -> Array:
        """In km/h."""
        return 0.06 * self.minute * metres / np.maximum(time, 1e-300)
