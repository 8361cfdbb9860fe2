"""Expanding junctions, so that a penalty or a ban on a turn is the cost of an ordinary arc.

A junction's node becomes one node for each arc in and one for each arc out, with an arc for every
turn between them. Arcs whose turns all cost alike share a node, and a free turn that is the only
way from or to a node needs no arc. A path may then pass a junction twice, by different nodes.

A U-turn only ever pays as a way round a penalty or a ban. Banning all of them would take an arc for
every turn of the network, so those are left open that lie too far from any restriction.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from .arrays import Array
from .network import NO_LINK, Expansion, Model, Network

CONGESTION = 1.5  # the lawful way round may grow by this factor before an open U-turn is quicker
FEW_RESTRICTIONS = 0.02  # of the arcs; with more, nearly all U-turns are near one
AT_ONCE = 200  # searches

FREE, BANNED = 0, 1  # the first two kinds of turn; a kind is a cost for each class
OF_A_TURN = 0.0, 1e30, 0.0, 1.0, 1.0  # its row of `Network.delay`: no time, at any load


def tempting_u_turns(model: Model, costs: Array, is_banned_u_turn: Array) -> Array:
    """Return by turn of the network whether it is a banned U-turn that a route might take if it
    were left open. `costs` and `is_banned_u_turn` are classes x turns."""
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
    """Return for each U-turn whether it beats the lawful ways round any of the `restricted`
    turns."""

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


def expanded(model: Model, bans_every_u_turn: bool = False) -> Model:
    """Return the model with arcs for its restricted turns, or the model itself if it has none."""
    if not any(len(users.turn_rules) for users in model.classes):
        return model
    network = model.network
    costs, is_left_open = _costs_to_heed(model, bans_every_u_turn)
    kinds, kind = _kinds_of(costs)
    layout = _layout_of(model, costs, kind)

    order = np.argsort(layout.tail, kind="stable")
    number = np.argsort(order)
    is_split = np.isin(network.tail, list(layout.junctions))
    expansion = Expansion(
        of_links=network,
        link_arcs=number[: network.arcs],
        turn_arcs={turn: int(number[arc]) for turn, arc in layout.arc_of_turn.items()},
        open_u_turns=list(
            map(tuple, network.turns[is_left_open & is_split[network.turns[:, 0]]].tolist())
        ),
        closes_zones=min(layout.junctions, default=network.nodes) < len(network.zones),
    )
    turn_costs = kinds[:, layout.kind]

    def with_turns(part: Model, of_classes: Array) -> Model:
        classes = [
            replace(users, fixed_cost=np.r_[users.fixed_cost, own][order])
            for users, own in zip(part.classes, of_classes, strict=True)
        ]
        own = replace(expansion, of_links=part.network)
        return replace(part, network=_network(own, layout, order), classes=tuple(classes))

    periods = [
        replace(period, model=with_turns(period.model, turn_costs[model.classes_of(place)]))
        for place, period in enumerate(model.periods)
    ]
    return replace(with_turns(model, turn_costs), periods=tuple(periods))


def _costs_to_heed(model: Model, bans_every_u_turn: bool) -> tuple[Array, Array]:
    """Return the turns' costs as classes x turns, and by turn whether it is a banned U-turn that is
    left open."""
    turns = model.network.turns
    nodes = model.network.nodes_of(turns)
    costs = model.turn_costs(turns)
    at_zone = model.network.head[turns[:, 0]] < len(model.network.zones)
    is_u_turn = np.array(
        [
            users.turn_rules.is_banned_u_turn(nodes) & (users.through_centroids | ~at_zone)
            for users in model.classes
        ]
    )
    if bans_every_u_turn:
        return costs, np.zeros(len(turns), bool)
    is_left_open = is_u_turn & ~tempting_u_turns(model, costs, is_u_turn)
    return np.where(is_left_open, 0.0, costs), is_left_open.any(axis=0)


def _kinds_of(costs: Array) -> tuple[Array, Array]:
    """Group the turns that cost the same for all classes. Return the costs as classes x kinds, and
    the kind of each turn."""
    usual = np.tile([0.0, np.inf], (len(costs), 1))
    kinds, first, kind = np.unique(np.c_[usual, costs], True, True, axis=1)
    return kinds[:, np.argsort(first)], np.argsort(np.argsort(first))[kind[2:]]


@dataclass
class _Layout:
    """The expanded network as it is being built. `tail` and `head` have the links' arcs and then
    the turns', and the other lists only the turns'."""

    tail: list[int]
    head: list[int]
    nodes: int
    kind: list[int] = field(default_factory=list)
    junction: list[int] = field(default_factory=list)  # the node of the links that it lies in
    arc_of_turn: dict[tuple[int, int], int] = field(default_factory=dict)
    junctions: set[int] = field(default_factory=set)

    def add_arc(self, junction: int, tail: int, head: int, kind: int) -> int:
        self.tail.append(tail)
        self.head.append(head)
        self.kind.append(kind)
        self.junction.append(junction)
        return len(self.tail) - 1


def _layout_of(model: Model, costs: Array, kind: Array) -> _Layout:
    """Return the layout in which every junction with a restriction is split."""
    network = model.network
    zones = len(network.zones)
    via = network.head[network.turns[:, 0]]
    passes = np.array([[users.through_centroids] for users in model.classes]) | (via >= zones)
    junctions = set(via[((costs != 0) & passes).any(axis=0)].tolist())
    if min(junctions, default=zones) < zones:  # the kernels block all zones or none
        junctions |= set(range(zones))

    layout = _Layout(
        network.tail.tolist(), network.head.tolist(), network.nodes, junctions=junctions
    )
    arcs_in = defaultdict(list)
    arcs_out = defaultdict(list)
    for arc in np.flatnonzero(network.tail != network.head).tolist():
        arcs_in[layout.head[arc]].append(arc)
        arcs_out[layout.tail[arc]].append(arc)
    kind_of = dict(zip(map(tuple, network.turns.tolist()), kind.tolist(), strict=True))
    for node in sorted(junctions):
        _split(layout, node, arcs_in[node], arcs_out[node], kind_of, is_zone=node < zones)
    return layout


def _split(
    layout: _Layout,
    node: int,
    arcs_in: list[int],
    arcs_out: list[int],
    kind_of: dict[tuple[int, ...], int],
    is_zone: bool,
) -> None:
    """Replace one node of the layout by entries, exits and the turns between them. Within the
    junction, the entries are numbered from 0 and the exits after them."""
    rows = {arc: tuple(kind_of[arc, out] for out in arcs_out) for arc in arcs_in}
    entries = list(dict.fromkeys(rows.values()))
    columns = {out: tuple(row[way] for row in entries) for way, out in enumerate(arcs_out)}
    exits = list(dict.fromkeys(columns.values()))
    entry_of = {arc: entries.index(row) for arc, row in rows.items()}
    exit_of = {arc: len(entries) + exits.index(column) for arc, column in columns.items()}
    turns = {
        (entry, way_out): kind
        for way_out, column in enumerate(exits, len(entries))
        for entry, kind in enumerate(column)
        if kind != BANNED
    }
    merged = {} if is_zone else _merge_free_turns(turns)

    # A zone keeps its own node for its trips. Another junction's is that of its first part.
    kept = [part for part in range(len(entries) + len(exits)) if part not in merged]
    numbers = [node] * (not is_zone) + list(range(layout.nodes, layout.nodes + len(kept)))
    layout.nodes += len(kept) - (not is_zone)
    node_of = dict(zip(kept, numbers, strict=False))
    node_of |= {part: node_of[other] for part, other in merged.items()}
    for arc, entry in entry_of.items():
        layout.head[arc] = node_of[entry]
    for arc, way_out in exit_of.items():
        layout.tail[arc] = node_of[way_out]
    arc_of = {
        (entry, way_out): layout.add_arc(node, node_of[entry], node_of[way_out], kind)
        for (entry, way_out), kind in turns.items()
    }
    for arc, entry in entry_of.items():
        for out, way_out in exit_of.items():
            if (entry, way_out) in arc_of:
                layout.arc_of_turn[arc, out] = arc_of[entry, way_out]
    for part in kept if is_zone else ():
        ends = (node_of[part], node) if part < len(entries) else (node, node_of[part])
        layout.add_arc(node, *ends, FREE)


def _merge_free_turns(turns: dict[tuple[int, int], int]) -> dict[int, int]:
    """Take out the free turns that are an entry's only way on, or an exit's only way in. Return the
    part that each such entry or exit becomes one with."""
    merged: dict[int, int] = {}
    every_turn = list(turns)
    for side in 0, 1:
        for turn in every_turn:
            is_only_one = sum(other[side] == turn[side] for other in every_turn) == 1
            if is_only_one and turns.get(turn) == FREE:
                merged[turn[side]] = turn[1 - side]
                del turns[turn]
    return merged


def _network(expansion: Expansion, layout: _Layout, order: Array) -> Network:
    """Return the network of this layout, with its arcs in this order."""
    links = expansion.of_links
    node_id = np.zeros(links.nodes, np.int64)
    node_id[links.tail], node_id[links.head] = links.ends.T

    def with_turns(of_links: Array, of_a_turn: object) -> Array:
        of_turns = np.broadcast_to(np.array(of_a_turn), (len(layout.kind), *of_links.shape[1:]))
        return np.concatenate([of_links, of_turns])[order]

    tail, head = np.array([layout.tail, layout.head], np.int32)[:, order]
    zone_ids = np.r_[links.zones, -1 - np.arange(layout.nodes - len(links.zones))]
    network = replace(
        links,
        link_id=with_turns(links.link_id, NO_LINK),
        direction=with_turns(links.direction, 0),
        ends=with_turns(links.ends, node_id[layout.junction, None]),
        tail=tail,
        head=head,
        nodes=layout.nodes,
        delay=with_turns(links.delay, OF_A_TURN),
        preload=with_turns(links.preload, 0.0),
        length=with_turns(links.length, 0.0),
        routed_ends=zone_ids[np.c_[tail, head]],
        expansion=expansion,
    )
    return replace(network, own_delay=links.own_delay and _on_links(links.own_delay, network))


def _on_links(own_delay: Callable[[Array], Array], network: Network) -> Callable[[Array], Array]:
    return lambda load: network.from_links(own_delay(load[network.link_arcs]))
