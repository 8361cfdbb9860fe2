"""Every turn at some nodes, and volumes for them that add up to those of the arms."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import spsolve

from ..support.arrays import Array
from .network import Model
from .traffic import Traffic
from .turns import NO_ARC, as_turns

LEAST_SEED = 1e-3  # vehicles on a turn that is open, so that it can grow where the arms need it
TRICKLE = 1e-8  # of an arm's traffic begins or ends there, which grows only where no turn can serve
NOTHING = 1e-6  # vehicles
RIDGE = 1e-13
MOST_STEPS = 200


@dataclass(frozen=True)
class Junctions:
    """A movement is a turn, or else the traffic that begins or ends at the node on one arm.

    Arcs are those of the network of links.
    """

    model: Model
    movements: Array  # x 2: the arc in and the arc out, either of which may be NO_ARC
    is_open: Array  # classes x movements

    @classmethod
    def at(cls, model: Model, nodes: Array) -> "Junctions":
        """`nodes` are ids. Turns that a restriction bans are listed, and other U-turns are not."""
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
        """By movement. The turns come first."""
        return (self.movements != NO_ARC).all(axis=1)

    @cached_property
    def node(self) -> Array:
        """By movement, as the network of links numbers them."""
        links = self.model.network.of_links
        arc_in, arc_out = self.movements.T
        return np.where(arc_in == NO_ARC, links.tail[arc_out], links.head[arc_in])

    @cached_property
    def node_id(self) -> Array:
        ends = self.model.network.of_links.ends
        arc_in, arc_out = self.movements.T
        return np.where(arc_in == NO_ARC, ends[arc_out, 0], ends[arc_in, 1])

    @cached_property
    def runs(self) -> Array:
        """The turns, as the kernels take them."""
        turns = self.movements[self.is_turn].tolist()
        return as_turns(list(map(self.model.network.run_of, turns)))

    def with_trip_ends(self, traffic: Traffic) -> Array:
        """classes x movements, for traffic on the `runs`. What the turns leave of an arm's traffic
        begins or ends there, if the node is a zone."""
        volumes = np.zeros(self.is_open.shape)
        volumes[:, self.is_turn] = traffic.on_turns
        volumes *= self.is_open
        arcs, on_arms = self._arms
        left_over = traffic.on_arcs[:, self.model.network.link_arcs[arcs]] - volumes @ on_arms.T
        at_zone = self.node < len(self.model.network.zones)
        return np.where(self.is_turn, volumes, (left_over @ on_arms).clip(0) * at_zone)

    def fitted(self, volumes: Array, on_links: Array) -> Array:
        """The nearest to these `volumes`, in proportion, that add up to the arms' traffic.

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
        """The arc of each entry and exit, and which movements use it, as arms x movements."""
        movement, side = np.nonzero(self.movements != NO_ARC)
        arms, arm = np.unique(2 * self.movements[movement, side] + side, return_inverse=True)
        shape = len(arms), len(self.movements)
        return arms // 2, csr_array((np.ones(len(arm)), (arm, movement)), shape=shape)


def _furness(volumes: Array, on_arms: csr_array, totals: Array, node_of_arm: Array) -> Array:
    """With one factor for each arm, so that each has its total. Newton's method finds them, since
    scaling in turn crawls where a turn has to start from nothing."""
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
