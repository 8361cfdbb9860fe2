"""The penalties and bans on the turns of one class, as AequilibraE 2 applies them."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ..support.arrays import Array

NODES = ["from_node", "via_node", "to_node"]


@dataclass(frozen=True)
class TurnRules:
    """A row holds for all parallel links between its nodes. A turn that is not listed is free, but
    for a U-turn, which returns to the node that it came from. Methods take turns x 3 node ids."""

    rows: pd.DataFrame = field(  # NODES, an infinite `penalty` for a ban, and the row's `id`
        default_factory=lambda: pd.DataFrame(columns=[*NODES, "penalty", "id"])
    )
    allows_u_turns: bool = False

    def __len__(self) -> int:
        return len(self.rows)

    def row_of(self, nodes: Array) -> Array:
        """-1 for a turn that is not listed."""
        if not len(self) or not len(nodes):
            return np.full(len(nodes), -1)
        listed = pd.MultiIndex.from_frame(self.rows[NODES])
        return listed.get_indexer(pd.MultiIndex.from_arrays(nodes.T))

    def penalties(self, nodes: Array) -> Array:
        listed = np.append(self.rows["penalty"].to_numpy(float), 0.0)[self.row_of(nodes)]
        return np.where(self.is_banned_u_turn(nodes), np.inf, listed)

    def is_banned_u_turn(self, nodes: Array) -> Array:
        """By the general rule, and not by a row."""
        return (nodes[:, 0] == nodes[:, 2]) & (self.row_of(nodes) < 0) & (not self.allows_u_turns)

    def named(self, rows: Array) -> list[str]:
        """For messages."""
        chosen = self.rows.iloc[rows][["id", *NODES]].itertuples(index=False)
        return [f"{number} (nodes {start}-{via}-{end})" for number, start, via, end in chosen]
