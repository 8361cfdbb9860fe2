"""Turns, as the kernels take them.

A turn is a run of arcs: the one in, any within the junction, and the one out. An array of turns has
a row for each. Shorter ones are padded at the start, so that the last column is the arc out.

A plate match is a turn of one arc, LATER and another. Any arcs may lie between its two.
"""

import numpy as np

from ..support.arrays import Array
from ..support.kernels import kernel

NO_ARC = -1
LATER = -2


def as_turns(routes: list[tuple[int, ...]]) -> Array:
    turns = np.full((len(routes), max(map(len, routes), default=2)), NO_ARC, np.int64)
    for row, route in zip(turns, routes, strict=True):
        row[-len(route) :] = route
    return turns


def is_match(turns: Array) -> Array:
    return np.asarray(turns[:, -2] == LATER)


@kernel
def turning_shares(turns: Array, tail: Array, head: Array, arcs: Array, share: Array) -> Array:
    """Of an origin's trips on each turn's arc out, those that have made the turn. `arcs` are those
    of the origin's bush, in their order, and `share` is theirs."""
    made = np.zeros(len(turns))
    if not len(turns):
        return made
    share_of = np.zeros(len(tail))
    share_of[arcs] = share
    for number, turn in enumerate(turns):
        if turn[-2] != LATER:
            made[number] = turning_share(turn, share_of)

    matches = np.flatnonzero(turns[:, -2] == LATER)
    if not len(matches):
        return made
    has_passed = np.zeros(max(head.max(), tail.max()) + 1)  # of the trips at each node
    first = NO_ARC
    for number in matches[np.argsort(turns[:, -3][matches])]:
        if share_of[turns[number, -3]] == 0 or share_of[turns[number, -1]] == 0:
            continue
        if turns[number, -3] != first:
            first = turns[number, -3]
            has_passed[:] = 0.0
            for place, arc in enumerate(arcs):
                before = 1.0 if arc == first else has_passed[tail[arc]]
                has_passed[head[arc]] += share[place] * before
        made[number] = has_passed[tail[turns[number, -1]]]
    return made


@kernel
def turning_share(turn: Array, share_of: Array) -> float:
    """That of one run of arcs. `share_of` has each arc's share in the origin's bush."""
    share = 1.0
    for arc in turn[:-1]:
        if arc != NO_ARC:
            share *= share_of[arc]
    return share
