"""A switch without a jump, so that the matrix moves smoothly with its inputs."""

import numpy as np

from .arrays import Array


def ramp(value: Array | float, start: float, end: float) -> Array:
    """0 up to `start`, 1 from `end` on, and an S-curve between."""
    along = np.clip((np.asarray(value) - start) / (end - start), 0, 1)
    return along * along * (3 - 2 * along)
