"""Turns, as the kernels take them.

A turn is a run of arcs: the one in, any within the junction, and the one out. An array of turns has
a row for each. Shorter ones are padded at the start, so that the last column is the arc out.
"""

import numpy as np

from ..support.arrays import Array
from ..support.kernels import kernel

NO_ARC = -1


def as_turns(routes: list[tuple[int, ...]]) -> Array:
    turns = np.full((len(routes), max(map(len, routes), default=2)), NO_ARC, np.int64)
    for row, route in zip(turns, routes, strict=True):
        row[-len(route) :] = route
    return turns


@kernel
def turning_share(turn: Array, share_of: Array) -> float:
    """Of an origin's trips on the arc out, those that have made the turn. `share_of` has each
    arc's share in the origin's bush."""
    share = 1.0
    for arc in turn[:-1]:
        if arc != NO_ARC:
            share *= share_of[arc]
    return share
