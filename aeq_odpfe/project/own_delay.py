"""Whether a user's own delay function has an equilibrium that we can find."""

from collections.abc import Callable, Iterator

import numpy as np

from ..core.arrays import Array
from ..core.errors import refusal

SHARES_OF_CAPACITY = np.linspace(0, 3, 121)
ROUNDING = 1e-9


def own_delay_faults(
    own_delay: Callable[[Array], Array], name: str, capacity: Array
) -> Iterator[tuple[Array, str, str]]:
    """For each test, the arcs that pass it, its fault and the remedy."""
    what = f"The delay function '{name}'"

    def times_at(share: Array | float) -> Array:
        try:
            with np.errstate(all="ignore"):
                return own_delay(share * capacity)
        except Exception as error:
            raise refusal("delay_function_fails", f"{what} fails: {error!r}. Mend it.") from error

    times = times_at(0.0)
    is_positive = np.isfinite(times) & (times > 0)
    rises = np.ones(len(capacity), bool)
    for share in SHARES_OF_CAPACITY[1:]:
        before, times = times, times_at(share)
        is_positive &= np.isfinite(times) & (times > 0)
        rises &= ~(times < before * (1 - ROUNDING))
    yield (
        is_positive,
        f"{what} gives times that are zero, negative or not finite",
        "It needs times above zero up to three times the capacity.",
    )
    yield rises, f"{what} falls as the flow rises", "There is no single equilibrium then."

    at_capacity = times_at(1.0)
    is_own = np.ones(len(capacity), bool)
    for is_doubled in np.random.default_rng(0).random((16, len(capacity))) < 0.5:
        is_same = np.isclose(times_at(1.0 + is_doubled), at_capacity, ROUNDING, equal_nan=True)
        is_own &= is_doubled | is_same
    yield (
        is_own,
        f"{what} depends on the flows of other links or directions",
        "We can reproduce only a function of each direction's own flow.",
    )
