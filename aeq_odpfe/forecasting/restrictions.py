"""Lets turn restrictions follow the links that a later network splits or renumbers.

AequilibraE names a turn by three nodes, and leaves its row as it is when a new node splits an arm.
The rows are mended here in memory, and the user's project is not touched.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.network import Model, Network, UserClass
from ..core.turns import NODES, TurnRules
from ..project.arcs import has_both_arms


def followed(rules: TurnRules, earlier: Network, later: Network, same: Array) -> TurnRules:
    """Return the rules with the `later` network's nodes in each row whose arms have other nodes
    there. `same` has for each later arc the `earlier` arc of the same road, or -1."""
    rows = rules.rows
    stale = rows[~has_both_arms(rows, later.ends)]
    if stale.empty:
        return rules
    turns = later.turns[(same[later.turns] >= 0).all(axis=1)]
    turns = turns[same[turns[:, 0]] != same[turns[:, 1]]]  # not straight on within a split link
    nodes = pd.DataFrame(earlier.nodes_of(same[turns]), columns=NODES)
    moved = nodes.assign(turn=np.arange(len(turns))).merge(stale)
    moved[NODES] = later.nodes_of(turns[moved.pop("turn")])
    kept = rows[~rows["id"].isin(moved["id"])]
    # A row that the user has written for the new nodes holds.
    return replace(rules, rows=pd.concat([kept, moved]).drop_duplicates(NODES).sort_values(NODES))


def with_rules_followed(later: Model, earlier: Model, same: Array) -> Model:
    """Return the `later` model with each class's turn restrictions `followed`."""

    def mended(users: UserClass) -> UserClass:
        rules = followed(users.turn_rules, earlier.network, later.network, same)
        return replace(users, turn_rules=rules)

    periods = [
        replace(period, model=with_rules_followed(period.model, earlier, same))
        for period in later.periods
    ]
    return replace(later, classes=tuple(map(mended, later.classes)), periods=tuple(periods))
