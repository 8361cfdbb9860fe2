"""Flows and counts side by side: the tables of counts, links and paths."""

from itertools import pairwise

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.cells import Cells
from ..core.network import AB, BA, BOTH, NO_LINK, Model, Network
from ..read.entries import ALL_CLASSES
from ..read.travel_times import Speeds
from ..routes.delay_functions import congested_times
from ..routes.delta_and_m import PathBlock, cell_of_paths, shares_of
from .before_after import STAGES, BeforeAfter
from .criteria import TAG_OF_JOURNEY_TIME

SUFFIXES = {AB: "ab", BA: "ba", BOTH: "tot"}
BOUNDS = {0: "", 1: "upper", -1: "lower"}
COUNT_COLUMNS = (
    "kind site link_id direction class units station screenline held_out bound count std source"
)


def counts_table(pair: BeforeAfter) -> pd.DataFrame:
    """One row an observation."""
    table = pair.observations.table.astype({"link_id": "Int64", "direction": "Int64"})
    table["bound"] = table["sign"].map(BOUNDS)
    by_period = table.groupby("period").indices
    more = ["period"] * bool(pair.settings.periods)
    more += ["factor"] * bool(pair.settings.expand)
    table = table[COUNT_COLUMNS.split() + more]
    table = table.assign(before=pair.before.modelled, after=pair.after.modelled)
    for stage in STAGES:
        values = np.empty(len(table))
        for periods, rows in by_period.items():
            part = table.iloc[rows]
            values[rows] = pair.hours.geh(part[stage], part["count"], periods)
        table[f"geh_{stage}"] = values
    return table


def links_table(pair: BeforeAfter, counts: pd.DataFrame) -> pd.DataFrame:
    """One row a link, in the pairs of columns that QAequilibraE draws."""
    model = pair.model
    network = model.network
    before = pair.before.assigned.flows
    after = pair.after.assigned.flows
    count = counted_on_links(network, counts, "count")
    modelled = counted_on_links(network, counts, "after")
    parts = {
        "count": count,
        "prior_flow": by_link(network, before.sum(axis=0)),
        "adjusted_flow": by_link(network, after.sum(axis=0)),
        "change": by_link(network, (after - before).sum(axis=0)),
        "error": modelled - count,
        "geh": pair.hours.geh(modelled, count),
    }
    if (factor := pair.after.time_factor) is not None:
        parts["time_factor"] = by_link(network, factor)[["ab", "ba"]].replace(0, np.nan)
    if len(model.classes) > 1:
        for number, users in enumerate(model.classes):
            parts[f"prior_flow_{users.core}"] = by_link(network, before[number])
            parts[f"adjusted_flow_{users.core}"] = by_link(network, after[number])
    columns = [part.add_prefix(f"{name}_") for name, part in parts.items()]
    return pd.concat(columns, axis=1).copy().reset_index()  # the copy spares a warning


def by_link(network: Network, values: Array) -> pd.DataFrame:
    """From arcs to the columns ab, ba and tot."""
    keys = [network.of_links.link_id, network.of_links.direction]
    table = pd.Series(values[network.link_arcs], keys).unstack(fill_value=0.0)
    table = table.reindex(columns=[AB, BA], fill_value=0.0).rename(columns=SUFFIXES)
    return table.assign(tot=table["ab"] + table["ba"]).rename_axis("link_id")


def counts_by_site(counts: pd.DataFrame, site: list[str], column: str) -> pd.Series:
    """Repeated counts are averaged. Counts by class are added up, unless all traffic is counted."""
    rows = counts.groupby([*site, "class"])[column].mean().reset_index()
    is_of_all = rows["class"] == ALL_CLASSES
    has_one_of_all = is_of_all.groupby([rows[key] for key in site]).transform("any")
    return rows[is_of_all | ~has_one_of_all].groupby(site)[column].sum()


def counted_on_links(network: Network, counts: pd.DataFrame, column: str) -> pd.DataFrame:
    """A column of the counts as ab, ba and tot, with NaN where there is no count."""
    by_site = counts_by_site(counts[counts["bound"] == ""], ["link_id", "direction"], column)
    exists = by_link(network, np.ones(network.arcs))[["ab", "ba"]] > 0
    table = by_site.unstack().reindex(index=exists.index, columns=list(SUFFIXES))
    table = table.rename(columns=SUFFIXES).astype(float)
    both_ways = table[["ab", "ba"]].where(exists, 0).sum(axis=1, skipna=False)
    return table.assign(tot=table["tot"].fillna(both_ways))


def class_columns(model: Model, user_class: Array) -> dict[str, Array]:
    """The name of each of these classes, and its period if the model has any."""
    columns = {"class": [users.core for users in model.classes]}
    if model.periods:
        columns["period"] = [model.periods[users.period].name for users in model.classes]
    return {name: np.array(values, object)[user_class] for name, values in columns.items()}


def cells_table(model: Model, cells: Cells) -> pd.DataFrame:
    """The class, origin and destination of each cell."""
    return pd.DataFrame(
        {
            **class_columns(model, cells.user_class),
            "origin": model.network.zones[cells.origin],
            "destination": model.network.zones[cells.destination],
        }
    )


def paths_table(model: Model, cells: Cells, blocks: list[PathBlock], demand: Array) -> pd.DataFrame:
    """`links` lists the link ids in the order driven, negative where against the link."""
    network = model.network
    signed_ids = np.array(list(map(str, network.link_id * network.direction)), object)
    signed_ids[network.link_id == NO_LINK] = ""
    links = [
        " ".join(filter(None, signed_ids[block.paths.arcs[start:stop][::-1]]))
        for block in blocks
        for start, stop in pairwise(block.paths.first_arc)
    ]
    cell = cell_of_paths(blocks)
    table = cells_table(model, cells).iloc[cell].reset_index(drop=True)
    return table.assign(flow=shares_of(blocks) * demand[cell], links=links)


def travel_times_table(pair: BeforeAfter) -> pd.DataFrame:
    """A row for each site. TAG allows a journey 15% or a minute. Nearly any single link would pass
    by that minute, so a link has only the 15%."""
    observed = pair.travel_times
    if observed is None:
        return pd.DataFrame()
    model = pair.model
    table = observed.table.drop(columns=[] if model.periods else "period")
    no_load = np.zeros((len(model.by_period), model.network.arcs))
    table["free_flow"] = observed.modelled(congested_times(model, no_load))
    minute = np.nan_to_num(Speeds.of(model, pair.settings).minute)
    allowed = np.maximum(TAG_OF_JOURNEY_TIME * table["observed"], minute * observed.is_journey)
    for stage, loaded in zip(STAGES, (pair.before, pair.after), strict=True):
        times = congested_times(loaded.assigned_on(model), model.load_of(loaded.assigned.flows))
        table[stage] = observed.modelled(times)
        table[f"within_{stage}"] = np.abs(table[stage] - table["observed"]) <= allowed
    return table
