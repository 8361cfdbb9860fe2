"""The type of every array, and two small numerical helpers. Docstrings give the arrays' shapes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def ramp(value: Array | float, start: float, end: float) -> Array:
    """Return 0 up to `start`, 1 from `end` on, and an S-curve between. It serves in place of a
    threshold, so that the matrix moves smoothly with its inputs."""
    along = np.clip((np.asarray(value) - start) / (end - start), 0, 1)
    return along * along * (3 - 2 * along)


def random_signs(rng: np.random.Generator, size: int) -> Array:
    """Return errors of -1 and 1. Where only variances are wanted, these serve as well as normal
    ones, and are drawn far faster."""
    bits = np.unpackbits(np.frombuffer(rng.bytes(size // 8 + 1), np.uint8), count=size)
    return 2 * bits.view(np.int8) - 1
