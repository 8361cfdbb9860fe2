"""Making volumes that were put together one by one into traffic that could be.

On links, all that enters a node has to leave it by turns that are allowed. So nothing ends at a
plain node, turns back or stays on a dead end. At a junction, the turns have to add up to the
volumes of their arms. Arcs here are those of the network of links.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import spsolve

from .arrays import Array
from .network import Model, Network
from .traffic import Traffic
from .turns import NO_ARC, as_turns

HELD = 1e-3  # how far a held arc gives way, against another of the same volume
LEAST = 1e-3  # vehicles
MOST_PASSES = 60

LEAST_SEED = 1e-3  # vehicles on a turn that is open, so that it can grow where the arms need it
TRICKLE = 1e-8  # of an arm's traffic begins or ends there, which grows only where no turn can serve
NOTHING = 1e-6  # vehicles
RIDGE = 1e-13
MOST_STEPS = 200


def balanced_at_nodes(
    model: Model, volumes: Array, is_held: Array | bool = False, at_zones: Array | None = None
) -> Array:
    """Return the nearest volumes, by class and arc, that could be traffic. Each arc gives way in
    proportion to its volume.

    Zones take up any difference, unless `at_zones` says what their `zone_inflows` have to be.
    """
    network = model.network
    of_zones = _nodes_of_zones(network)
    balanced = np.zeros(volumes.shape)
    for number, users in enumerate(model.classes):
        turns = _open_turns(model, number)
        is_usable = _on_a_route(network, turns) & model.is_open[number]
        net_inflow = _net_inflow(network, users.through_centroids)
        wanted = np.zeros(net_inflow.shape[0])
        leak = np.full(len(wanted), LEAST**4)  # the more leaks at a node, the less it balances
        if at_zones is None:
            leak[of_zones] = 1e12
        else:
            wanted[of_zones] = at_zones[number]
            leak += LEAST**3 * np.abs(wanted)
        freedom = np.where(is_held, HELD, 1.0) * is_usable
        stranded = _stranded_traffic(network, turns, is_usable)
        is_tight = np.zeros(stranded.shape[0], bool)
        own = volumes[number].clip(0) * is_usable
        for _ in range(MOST_PASSES):
            is_tight |= stranded @ own > LEAST
            rows = vstack([net_inflow, stranded[is_tight]], format="csr")
            weight = freedom * (own + LEAST)
            square = rows * weight @ rows.T
            # The rows of one node may repeat each other, so they have to give a little too.
            give = np.r_[leak, LEAST**4 * (1 + square.diagonal()[len(leak) :])]
            excess = rows @ own - np.pad(wanted, (0, is_tight.sum()))
            own -= weight * (spsolve((square + diags_array(give)).tocsc(), excess) @ rows)
            is_settled = own.min() > -LEAST and (stranded @ own).max(initial=0) <= LEAST
            freedom[own < -LEAST] *= HELD  # or an empty arc is pushed below zero again and again
            own = own.clip(0)
            if is_settled:
                break
        balanced[number] = own
    return balanced


def _open_turns(model: Model, user_class: int) -> csr_array:
    """Return arcs x arcs, with 1 where the class may go on from the one to the other. Without
    restrictions to get round, no route turns back."""
    network = model.network
    arc_in, arc_out = network.turns.T
    is_open = np.isfinite(model.turn_costs(network.turns)[user_class])
    is_open &= model.is_open[user_class][network.turns].all(axis=1)
    if not len(model.classes[user_class].turn_rules):
        is_open &= network.tail[arc_in] != network.head[arc_out]
    places = arc_in[is_open].astype(np.int32), arc_out[is_open].astype(np.int32)
    return csr_array((np.ones(is_open.sum()), places), shape=(network.arcs, network.arcs))


def _on_a_route(network: Network, turns: csr_array) -> Array:
    """Return by arc whether these turns lead there from a zone, and from there to a zone."""
    zones = len(network.zones)
    ways = (turns, network.tail < zones), (turns.T, network.head < zones)
    steps = [dijkstra(graph, indices=np.flatnonzero(at), min_only=True) for graph, at in ways]
    return np.isfinite(steps[0] + steps[1])


def _stranded_traffic(network: Network, turns: csr_array, is_usable: Array) -> csr_array:
    """Return sums over arcs that must not be above zero. For each entry to a node, that is its
    traffic and that of the entries with no other exits, less the traffic of those exits. Each exit
    has a like sum. A zone has none, as trips may end there."""
    turns = csr_array(turns * is_usable * is_usable[:, None])
    rows = []
    for onward, node in (turns, network.head), (csr_array(turns.T), network.tail):
        shared = (onward @ onward.T).tocoo()
        shared.data = (shared.data == onward.sum(axis=1)[shared.col]) * 1.0
        rows.append(csr_array(shared - onward)[is_usable & (node >= len(network.zones))])
    return vstack(rows, format="csr")


def zone_inflows(model: Model, volumes: Array) -> Array:
    """Return what enters each zone less what leaves it, as classes x 2 x zones. A zone that no trip
    passes counts as two nodes, one for the trips that leave and one for those that arrive."""
    network = model.network
    return np.array(
        [
            (_net_inflow(network, users.through_centroids) @ own)[_nodes_of_zones(network)]
            for users, own in zip(model.classes, volumes, strict=True)
        ]
    )


def _nodes_of_zones(network: Network) -> Array:
    return np.add.outer([0, network.nodes], np.arange(len(network.zones)))


def _net_inflow(network: Network, through_centroids: bool) -> csr_array:
    """Return the matrix of nodes x arcs that gives what enters each node less what leaves it. Where
    no trip passes a zone, those that end there get a node of their own."""
    zones = len(network.zones)
    ends_at_zone = (network.head < zones) & (not through_centroids)
    nodes = np.r_[network.head + network.nodes * ends_at_zone, network.tail]
    places = nodes, np.tile(np.arange(network.arcs), 2)
    signs = np.repeat([1.0, -1.0], network.arcs)
    return csr_array((signs, places), shape=(network.nodes + zones, network.arcs))


@dataclass(frozen=True)
class Junctions:
    """All the movements at some nodes. A movement is a turn, or else the traffic that begins or
    ends at the node on one arm.

    Arcs are those of the network of links.
    """

    model: Model
    movements: Array  # x 2: the arc in and the arc out, either of which may be NO_ARC
    is_open: Array  # classes x movements

    @classmethod
    def at(cls, model: Model, nodes: Array) -> "Junctions":
        """Return the junctions at the nodes with these ids. Turns that a restriction bans are
        listed, and other U-turns are not."""
        links = model.network.of_links
        is_arc_open = model.on_links.is_open
        is_arm = is_arc_open.any(axis=0) & (links.tail != links.head)
        arcs_in = np.flatnonzero(is_arm & np.isin(links.ends[:, 1], nodes))
        arcs_out = np.flatnonzero(is_arm & np.isin(links.ends[:, 0], nodes))
        turns = links.turns[np.isin(links.turns[:, 0], arcs_in) & is_arm[links.turns[:, 1]]]
        is_open = np.isfinite(model.turn_costs(turns)) & is_arc_open[:, turns].all(axis=2)
        is_listed = [of.turn_rules.row_of(links.nodes_of(turns)) >= 0 for of in model.classes]
        is_kept = (is_open | is_listed).any(axis=0)
        ending = np.c_[arcs_in, np.full(len(arcs_in), NO_ARC)]
        beginning = np.c_[np.full(len(arcs_out), NO_ARC), arcs_out]
        return cls(
            model=model,
            movements=np.vstack([turns[is_kept], ending, beginning]),
            is_open=np.c_[is_open[:, is_kept], is_arc_open[:, arcs_in], is_arc_open[:, arcs_out]],
        )

    @cached_property
    def is_turn(self) -> Array:
        """Return by movement whether it is a turn. The turns come first."""
        return (self.movements != NO_ARC).all(axis=1)

    @cached_property
    def node(self) -> Array:
        """Return the node of each movement, as the network of links numbers it."""
        links = self.model.network.of_links
        arc_in, arc_out = self.movements.T
        return np.where(arc_in == NO_ARC, links.tail[arc_out], links.head[arc_in])

    @cached_property
    def node_id(self) -> Array:
        """Return the id of each movement's node."""
        ends = self.model.network.of_links.ends
        arc_in, arc_out = self.movements.T
        return np.where(arc_in == NO_ARC, ends[arc_out, 0], ends[arc_in, 1])

    @cached_property
    def runs(self) -> Array:
        """Return the turns as runs of the model's arcs, which is how loadings take them."""
        turns = self.movements[self.is_turn].tolist()
        return as_turns(list(map(self.model.network.run_of, turns)))

    def with_trip_ends(self, traffic: Traffic) -> Array:
        """Return the volumes as classes x movements, from traffic on the `runs`. What the turns
        leave of an arm's traffic begins or ends there, if the node is a zone."""
        volumes = np.zeros(self.is_open.shape)
        volumes[:, self.is_turn] = traffic.on_turns
        volumes *= self.is_open
        arcs, on_arms = self._arms
        left_over = traffic.on_arcs[:, self.model.network.link_arcs[arcs]] - volumes @ on_arms.T
        at_zone = self.node < len(self.model.network.zones)
        return np.where(self.is_turn, volumes, (left_over @ on_arms).clip(0) * at_zone)

    def fitted(self, volumes: Array, on_links: Array) -> Array:
        """Return the volumes nearest to these, in proportion, that add up to the arms' traffic.

        Both are by class. Where the arms do not balance, the difference begins or ends there.
        """
        arcs, on_arms = self._arms
        node_of_arm = (on_arms @ self.node / on_arms.sum(axis=1)).round().astype(int)
        # Away from the zones, even turns that all but vanish come before a trickle.
        trickle = np.where(self.node < len(self.model.network.zones), TRICKLE, TRICKLE**2)
        fitted = np.zeros(volumes.shape)
        for number, is_open in enumerate(self.is_open if len(arcs) else ()):
            totals = on_links[number, arcs].clip(NOTHING)
            least = np.where(self.is_turn, LEAST_SEED * is_open, trickle * (totals @ on_arms))
            seed = np.maximum(volumes[number] * is_open, least)
            fitted[number] = _furness(seed, on_arms, totals, node_of_arm)
        return np.where(fitted < np.where(self.is_turn, 10 * NOTHING, 0.01), 0.0, fitted)

    @cached_property
    def _arms(self) -> tuple[Array, csr_array]:
        """Return the arc of each entry and exit, and which movements use it, as arms x
        movements."""
        movement, side = np.nonzero(self.movements != NO_ARC)
        arms, arm = np.unique(2 * self.movements[movement, side] + side, return_inverse=True)
        shape = len(arms), len(self.movements)
        return arms // 2, csr_array((np.ones(len(arm)), (arm, movement)), shape=shape)


def _furness(volumes: Array, on_arms: csr_array, totals: Array, node_of_arm: Array) -> Array:
    """Return the volumes scaled by one factor for each arm, so that each arm has its total.

    This is Furness's problem. Newton's method finds the factors, since scaling in turn crawls where
    a turn has to start from nothing.
    """
    for _ in range(MOST_STEPS):
        missing = totals - on_arms @ volumes
        # Most junctions settle in a few steps, and are then left out.
        is_off = np.isin(node_of_arm, node_of_arm[np.abs(missing) > NOTHING])
        if not is_off.any():
            break
        on_arms, totals, node_of_arm = on_arms[is_off], totals[is_off], node_of_arm[is_off]
        slopes = on_arms * volumes @ on_arms.T
        # Without the ridge, one junction whose trickles have dwindled would make all steps NaN.
        step = spsolve((slopes + diags_array(RIDGE * slopes.diagonal())).tocsc(), missing[is_off])
        longest = np.ones(node_of_arm.max() + 1)
        np.maximum.at(longest, node_of_arm, np.abs(step))
        volumes = volumes * np.exp(on_arms.T @ (step / longest[node_of_arm]))
    return volumes
