"""Turning the dial until the matrix is at a user's limit on fit or change."""

from collections.abc import Callable

from scipy.optimize import brentq

from ..core.runtime import announce
from .approach import Adjusted, Approach
from .estimate import Estimate

# The share of the way to the user's limit that an estimate has gone. It rises with the change.
Progress = Callable[[Estimate], float]
Misfit = Callable[[Estimate], float]

MOST_TURNS = 8  # each of which sets the dial four times as high
LEAST_GAIN = 0.003  # a closer fit has to cut the misfit by this share, or is not worth its change


def reach(approach: Approach, start: Adjusted, progress: Progress, misfit: Misfit) -> Adjusted:
    """Return the matrix whose progress is 1. If there is none, the closest fit falls short."""
    last = start
    excesses = {start.dial: progress(start.estimate) - 1}

    def excess(dial: float) -> float:
        """Only the last trial is kept, as each takes much room."""
        nonlocal last
        if dial not in excesses:
            announce(0.5, f"Meeting the limit, trial {len(excesses)}")
            last = approach.at(dial)
            excesses[dial] = progress(last.estimate) - 1
        return excesses[dial] if abs(excesses[dial]) > LEAST_GAIN / 10 else 0.0

    low, high = 0.0, start.dial
    for _ in range(MOST_TURNS):
        if excess(high) >= 0:
            break
        short = last
        low, high = high, max(4 * high, 1.0)
        if excess(high) < 0 and misfit(last.estimate) > (1 - LEAST_GAIN) * misfit(short.estimate):
            return short
    if excess(high) < 0:
        return last
    dial = low if excess(low) >= 0 else brentq(excess, low, high, xtol=1e-9, rtol=1e-4, disp=False)
    return last if last.dial == dial else approach.at(dial)
