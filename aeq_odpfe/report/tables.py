"""Flows and counts side by side, as data frames."""

import numpy as np
import pandas as pd

from ..model import Array, Cells, Model
from ..observations.rows import Observations
from ..paths.pathset import Block, cell_of_paths, shares_of
from .statistics import STAGES, geh

WAYS = {1: "ab", -1: "ba", 0: "tot"}


def counts_table(
    observed: Observations, before: Array, after: Array, hours: float | None
) -> pd.DataFrame:
    table = observed.table.astype({"link_id": "Int64", "direction": "Int64"})
    table["bound"] = table["side"].map({0: "", 1: "upper", -1: "lower"})
    columns = (
        "kind site link_id direction class units station screenline held_out bound count std source"
    )
    table = table[columns.split()].assign(before=before, after=after)
    for stage in STAGES:
        table[f"geh_{stage}"] = geh(table[stage], table["count"], hours)
    return table


def links_table(
    model: Model, counts: pd.DataFrame, before: Array, after: Array, hours: float | None
) -> pd.DataFrame:
    """One row a link, in the pairs of columns that QAequilibraE draws."""
    ids = pd.Index(np.unique(model.network.link_id), name="link_id")
    exists = by_link(model, np.ones(model.network.arcs)).to_numpy() > 0
    counted = _on_links(counts, ids, exists)
    parts = {
        "count": counted["count"],
        "prior_flow": by_link(model, before.sum(axis=0)),
        "adjusted_flow": by_link(model, after.sum(axis=0)),
        "change": by_link(model, (after - before).sum(axis=0)),
        "error": counted["after"] - counted["count"],
        "geh": geh(counted["after"], counted["count"], hours),
    }
    for users, old, new in (
        zip(model.classes, before, after, strict=True) if len(before) > 1 else []
    ):
        parts |= {
            f"prior_flow_{users.core}": by_link(model, old),
            f"adjusted_flow_{users.core}": by_link(model, new),
        }
    return pd.concat(
        [part.add_prefix(f"{name}_") for name, part in parts.items()], axis=1
    ).reset_index()


def by_link(model: Model, values: Array) -> pd.DataFrame:
    """From arcs to the columns ab, ba and tot."""
    network = model.network
    frame = pd.Series(values, [network.link_id, network.direction]).unstack(fill_value=0.0)
    frame = (
        frame.reindex(columns=[1, -1], fill_value=0.0).rename(columns=WAYS).rename_axis("link_id")
    )
    return frame.assign(tot=frame["ab"] + frame["ba"])


def _on_links(counts: pd.DataFrame, ids: pd.Index, exists: Array) -> dict[str, pd.DataFrame]:
    """Repeated counts are averaged. Counts by class are added up, unless all traffic is counted."""
    site = ["link_id", "direction"]
    rows = (
        counts[counts["bound"] == ""]
        .groupby([*site, "class"])[["count", "after"]]
        .mean()
        .reset_index()
    )
    of_all = rows["class"] == "all"
    rows = rows[of_all | ~of_all.groupby([rows[key] for key in site]).transform("any")]
    found = {}
    for column, values in rows.groupby(site)[["count", "after"]].sum().items():
        frame = (
            values.unstack()
            .reindex(index=ids, columns=list(WAYS))
            .rename(columns=WAYS)
            .astype(float)
        )
        both = frame[["ab", "ba"]].where(exists[:, :2], 0).sum(axis=1, skipna=False)
        found[column] = frame.assign(tot=frame["tot"].fillna(both))
    return found


def paths_table(model: Model, cells: Cells, blocks: list[Block], demand: Array) -> pd.DataFrame:
    """`links` lists the link ids in the order driven, negative where against the link."""
    network, cell = model.network, cell_of_paths(blocks)
    signed = np.array([str(value) for value in network.link_id * network.direction], object)
    links = [
        " ".join(signed[block.paths.arcs[start:stop][::-1]])
        for block in blocks
        for start, stop in zip(block.paths.first_arc, block.paths.first_arc[1:], strict=False)
    ]
    return pd.DataFrame(
        {
            "class": np.array([users.core for users in model.classes], object)[
                cells.user_class[cell]
            ],
            "origin": network.zones[cells.origin[cell]],
            "destination": network.zones[cells.destination[cell]],
            "flow": shares_of(blocks) * demand[cell],
            "links": links,
        }
    )
