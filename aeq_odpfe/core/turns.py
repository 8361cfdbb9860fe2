"""Turns, and the penalties and bans on them.

A turn is a run of arcs: the one in, any within the junction, and the one out. An array of turns has
a row for each. Shorter ones are padded at the start, so that the last column is the arc out.

A number-plate match is held as a turn of one arc, LATER and another. Any arcs may lie between its
two.
"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from .arrays import Array
from .kernels import kernel

NODES = ["from_node", "via_node", "to_node"]

NO_ARC = -1
LATER = -2


@dataclass(frozen=True)
class TurnRules:
    """The penalties and bans on the turns of one class, as AequilibraE 2 applies them.

    A row holds for all parallel links between its nodes. A turn that is not listed is free, but for
    a U-turn, which returns to the node that it came from. Methods take `nodes` as turns x 3 node
    ids.
    """

    rows: pd.DataFrame = field(  # NODES, an infinite `penalty` for a ban, and the row's `id`
        default_factory=lambda: pd.DataFrame(columns=[*NODES, "penalty", "id"])
    )
    allows_u_turns: bool = False

    def __len__(self) -> int:
        return len(self.rows)

    def row_of(self, nodes: Array) -> Array:
        """Return the row that lists each turn, or -1 for a turn that none does."""
        if not len(self) or not len(nodes):
            return np.full(len(nodes), -1)
        listed = pd.MultiIndex.from_frame(self.rows[NODES])
        return listed.get_indexer(pd.MultiIndex.from_arrays(nodes.T))

    def penalties(self, nodes: Array) -> Array:
        """Return the penalty of each turn, which is infinite for a ban."""
        listed = np.append(self.rows["penalty"].to_numpy(float), 0.0)[self.row_of(nodes)]
        return np.where(self.is_banned_u_turn(nodes), np.inf, listed)

    def is_banned_u_turn(self, nodes: Array) -> Array:
        """Return by turn whether the general ban on U-turns closes it, with no row to say
        otherwise."""
        return (nodes[:, 0] == nodes[:, 2]) & (self.row_of(nodes) < 0) & (not self.allows_u_turns)

    def named(self, rows: Array) -> list[str]:
        """Return these rows as a message names them, by their ids and nodes."""
        chosen = self.rows.iloc[rows][["id", *NODES]].itertuples(index=False)
        return [f"{number} (nodes {start}-{via}-{end})" for number, start, via, end in chosen]


def as_turns(routes: list[tuple[int, ...]]) -> Array:
    """Return runs of arcs as one padded array of turns."""
    turns = np.full((len(routes), max(map(len, routes), default=2)), NO_ARC, np.int64)
    for row, route in zip(turns, routes, strict=True):
        row[-len(route) :] = route
    return turns


def is_match(turns: Array) -> Array:
    """Return by turn whether it is a number-plate match."""
    return np.asarray(turns[:, -2] == LATER)


@kernel
def turning_shares(turns: Array, tail: Array, head: Array, arcs: Array, share: Array) -> Array:
    """Return for each turn the share of an origin's trips on its arc out that have made the turn.
    `arcs` are those of the origin's bush, in their order, and `share` is by those arcs."""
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
    """Return the share of an origin's trips on one turn's arc out that have made the turn.
    `share_of` has each arc's share of the trips that reach its head."""
    share = 1.0
    for arc in turn[:-1]:
        if arc != NO_ARC:
            share *= share_of[arc]
    return share
