"""The list of all that differs between two networks, for the user to check."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.network import Model
from ..core.turns import NODES
from .same_roads import NEW
from .situation import Situation

IDS = ["link_id", "former_link_id", "node"]


def changes_of(situation: Situation) -> pd.DataFrame:
    """A row for each `change` of a link or at a node. A link is new or closed if one of its
    directions is."""
    assert situation.earlier is not None
    earlier, later = situation.earlier.model.on_links, situation.model.on_links
    same = situation.same[: situation.arcs]
    is_closed = situation.closed[: situation.earlier.arcs]
    is_gone = earlier.is_open.any(axis=0) & ~np.isin(np.arange(len(is_closed)), same)
    former = earlier.network.link_id
    zones = np.setdiff1d(later.network.zones, earlier.network.zones)
    parts = [
        _changed_links(earlier, later, same),
        pd.DataFrame({"change": "closed", "former_link_id": former[is_closed]}),
        pd.DataFrame({"change": "merged", "former_link_id": former[is_gone & ~is_closed]}),
        pd.DataFrame({"change": "new zone", "node": zones}),
        pd.DataFrame({"change": "turn restriction", "node": list(_other_turns(earlier, later))}),
    ]
    table = pd.concat(parts).astype(dict.fromkeys(IDS, "Int64")).drop_duplicates()
    return table.sort_values(["change", *IDS], ignore_index=True)


def _changed_links(earlier: Model, later: Model, same: Array) -> pd.DataFrame:
    old, new = earlier.network, later.network
    is_edited = np.zeros(new.arcs, bool)
    for then, now in zip(earlier.by_period, later.by_period, strict=True):
        is_alike = np.isclose(now.network.delay, then.network.delay[same], equal_nan=True)
        is_edited |= ~is_alike.all(axis=1) | (now.network.preload != then.network.preload[same])
    for users_then, users in zip(earlier.classes, later.classes, strict=True):
        is_edited |= ~np.isclose(users.fixed_cost, users_then.fixed_cost[same])
    kinds = {
        "new": same == NEW,
        "split": np.bincount(same[same != NEW], minlength=old.arcs)[same] > 1,
        "renumbered": old.link_id[same] != new.link_id,
        "reconnected": (old.ends[same] != new.ends).any(axis=1),
        "edited": is_edited,
    }
    change = np.select(list(kinds.values()), list(kinds), "")
    former = pd.Series(old.link_id[same], dtype="Int64").mask(same == NEW)
    table = pd.DataFrame({"change": change, "link_id": new.link_id, "former_link_id": former})
    return table[later.is_open.any(axis=0) & (change != "")]


def _other_turns(earlier: Model, later: Model) -> Iterator[int]:
    """The nodes whose penalties or bans differ."""
    for classes in zip(earlier.classes, later.classes, strict=True):
        rows = (users.turn_rules.rows[[*NODES, "penalty"]] for users in classes)
        then, now = (set(own.itertuples(index=False)) for own in rows)
        yield from (row.via_node for row in then ^ now)
