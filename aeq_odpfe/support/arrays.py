"""The type of every array, whose shapes the docstrings give, and a smooth switch."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def ramp(value: Array | float, start: float, end: float) -> Array:
    """0 up to `start`, 1 from `end` on, and an S-curve between. With no jump, the matrix moves
    smoothly with its inputs."""
    along = np.clip((np.asarray(value) - start) / (end - start), 0, 1)
    return along * along * (3 - 2 * along)
