"""The U-turns whose ban can change a route.

A U-turn only ever pays as a way round a penalty or a ban. Banning all of them would take an arc for
every turn of the network, so those are left open that lie too far from any restriction.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from ..support.arrays import Array
from .network import Model

CONGESTION = 1.5  # the lawful way round may grow by this factor before an open U-turn is quicker
FEW_RESTRICTIONS = 0.02  # of the arcs; with more, nearly all U-turns are near one
AT_ONCE = 200  # searches


def tempting_u_turns(model: Model, costs: Array, is_banned_u_turn: Array) -> Array:
    """By turn of the network. The other two arguments are classes x turns."""
    network = model.network
    turns = network.turns
    nodes = network.nodes_of(turns)
    is_tempting = np.zeros(len(turns), bool)
    for users, lawful, is_u_turn in zip(model.classes, costs, is_banned_u_turn, strict=True):
        restricted = np.flatnonzero((users.turn_rules.row_of(nodes) >= 0) & (lawful > 0))
        if len(restricted) > FEW_RESTRICTIONS * network.arcs:
            return np.asarray(is_banned_u_turn.any(axis=0))
        link_cost = model.by_period[users.period].network.delay[:, 0] + users.fixed_cost
        for first in range(0, len(restricted), AT_ONCE):
            some = restricted[first : first + AT_ONCE]
            is_tempting[is_u_turn] |= _is_quicker(turns, link_cost, lawful, is_u_turn, some)
    return is_tempting


def _is_quicker(
    turns: Array, link_cost: Array, lawful: Array, is_u_turn: Array, restricted: Array
) -> Array:
    """For each U-turn, whether it beats the lawful ways to make any of the `restricted` turns."""

    def between_arcs(turn_cost: Array) -> csr_array:
        cost = turn_cost + link_cost[turns[:, 1]]
        is_open = np.isfinite(cost)
        return csr_array(
            (cost[is_open], tuple(turns[is_open].T.astype(np.int32))), shape=(len(link_cost),) * 2
        )

    start, end = turns[restricted].T
    way_round = dijkstra(between_arcs(lawful), indices=start)[np.arange(len(end)), end]
    most = np.minimum(CONGESTION * way_round, lawful[restricted] + link_cost[end])
    lax = between_arcs(np.where(is_u_turn, 0.0, lawful))
    arc_in, arc_out = turns[is_u_turn].T
    there = dijkstra(lax, indices=start, limit=most.max())[:, arc_in]
    back = dijkstra(lax.T.tocsr(), indices=end, limit=most.max())[:, arc_out]
    return (there + link_cost[arc_out] + back < most[:, None]).any(axis=0)
