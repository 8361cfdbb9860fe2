"""Every turn at some nodes, and volumes for them that add up to those of the arms."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import spsolve

from ..support.arrays import Array
from .network import Model
from .turns import NO_ARC, as_turns

LEAST_SEED = 1e-3  # vehicles on a turn that is open, so that it can grow where the arms need it
TRICKLE = 1e-6  # vehicles that begin or end on an arm, which grow only where no turn can serve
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
    def runs(self) -> Array:
        """The turns, as the kernels take them."""
        turns = self.movements[self.is_turn].tolist()
        return as_turns(list(map(self.model.network.run_of, turns)))

    def fitted(self, on_turns: Array, on_arcs: Array) -> Array:
        """classes x movements: the nearest to `on_turns`, in proportion, that add up to `on_arcs`.

        Both are by class, and `on_arcs` follows the model's own arcs. Traffic begins or ends only
        at a zone, or where the arms' volumes do not balance.
        """
        arms, arm = np.unique(2 * self.movements + [0, 1], return_inverse=True)
        movement, side = np.nonzero(self.movements != NO_ARC)
        places = arm[movement, side], movement
        on_arms = csr_array((np.ones(len(movement)), places), shape=(len(arms), len(self.node)))
        on_arms, arms = on_arms[arms >= 0], arms[arms >= 0]
        node_of_arm = (on_arms @ self.node / on_arms.sum(axis=1)).round().astype(int)
        at_zone = self.node < len(self.model.network.zones)

        volumes = np.zeros(self.is_open.shape)
        for number, is_open in enumerate(self.is_open):
            totals = on_arcs[number, self.model.network.link_arcs[arms // 2]]
            seed = np.zeros(len(is_open))
            seed[self.is_turn] = on_turns[number].clip(LEAST_SEED)
            seed *= is_open
            left_over = on_arms.T @ (totals - on_arms @ seed)
            seed[~self.is_turn] = (left_over * at_zone).clip(TRICKLE)[~self.is_turn]
            volumes[number] = _furness(seed, on_arms, totals.clip(TRICKLE), node_of_arm)
        return np.where(volumes < np.where(self.is_turn, 10 * TRICKLE, 0.01), 0.0, volumes)


def _furness(volumes: Array, on_arms: csr_array, totals: Array, node_of_arm: Array) -> Array:
    """With one factor for each arm, so that each has its total. Newton's method finds them, since
    scaling in turn crawls where a turn has to start from nothing."""
    for _ in range(MOST_STEPS):
        missing = totals - on_arms @ volumes
        if np.all(np.abs(missing) <= TRICKLE):
            break
        step = spsolve((on_arms * volumes @ on_arms.T).tocsc(), missing)
        longest = np.ones(node_of_arm.max() + 1)
        np.maximum.at(longest, node_of_arm, np.abs(step))
        volumes = volumes * np.exp(on_arms.T @ (step / longest[node_of_arm]))
    return volumes
