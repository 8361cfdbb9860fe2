"""Flows and counts side by side: the tables of counts, links, turns, travel times and paths."""

from itertools import pairwise

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.cells import Cells
from ..core.junctions import Junctions
from ..core.network import AB, BA, BOTH, NO_LINK, Model, Network, day_totals, whole_day
from ..core.observations import Observations
from ..core.traffic import Traffic
from ..core.turns import NO_ARC
from ..estimator.approach import Approach
from ..estimator.expected_flows import expected_on_turns
from ..estimator.outcome import Outcome
from ..read.entries import ALL_CLASSES
from ..read.inputs import junctions_named
from ..read.travel_times import Speeds
from ..routes.delay_functions import congested_times
from ..routes.delta_and_m import PathBlock, cell_of_paths, shares_of
from ..routes.equilibrium import equilibrate
from ..routes.loading import traffic_of
from .before_after import STAGES, BeforeAfter, Loaded
from .criteria import TAG_OF_JOURNEY_TIME

SUFFIXES = {AB: "ab", BA: "ba", BOTH: "tot"}
BOUNDS = {0: "", 1: "upper", -1: "lower"}
COUNT_COLUMNS = (
    "kind site link_id direction class units station screenline held_out bound count std source"
)

SITE = ["arc_in", "arc_out"]
ORDER_OF_TURNS = ["via_node", "from_link", "to_link"]


def counts_table(pair: BeforeAfter) -> pd.DataFrame:
    """Return a row for each observation, with its modelled value and GEH before and after."""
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
    """Return a row for each link, in the columns _ab, _ba and _tot that QAequilibraE draws."""
    model = pair.model
    network = model.network
    before, after = pair.before.assigned.flows, pair.after.assigned.flows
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
    """Return values by arc as a table by link, with the columns ab, ba and tot."""
    keys = [network.of_links.link_id, network.of_links.direction]
    table = pd.Series(values[network.link_arcs], keys).unstack(fill_value=0.0)
    table = table.reindex(columns=[AB, BA], fill_value=0.0).rename(columns=SUFFIXES)
    return table.assign(tot=table["ab"] + table["ba"]).rename_axis("link_id")


def counted_on_links(network: Network, counts: pd.DataFrame, column: str) -> pd.DataFrame:
    """Return a column of the counts by link, as ab, ba and tot, with NaN where there is no
    count."""
    by_site = counts_by_site(counts[counts["bound"] == ""], ["link_id", "direction"], column)
    exists = by_link(network, np.ones(network.arcs))[["ab", "ba"]] > 0
    table = by_site.unstack().reindex(index=exists.index, columns=list(SUFFIXES))
    table = table.rename(columns=SUFFIXES).astype(float)
    both_ways = table[["ab", "ba"]].where(exists, 0).sum(axis=1, skipna=False)
    return table.assign(tot=table["tot"].fillna(both_ways))


def counts_by_site(counts: pd.DataFrame, site: list[str], column: str) -> pd.Series:
    """Return one value of a column of the counts for each site, which the columns `site` identify.
    Repeated counts are averaged. Counts by class are added up, unless all traffic is counted
    too."""
    rows = counts.groupby([*site, "class"])[column].mean().reset_index()
    is_of_all = rows["class"] == ALL_CLASSES
    has_one_of_all = is_of_all.groupby([rows[key] for key in site]).transform("any")
    return rows[is_of_all | ~has_one_of_all].groupby(site)[column].sum()


def turns_table(
    pair: BeforeAfter, outcome: Outcome | None = None, expected: Array | None = None
) -> pd.DataFrame:
    """Return a row for each turn at the junctions that the user named, with its count and flows.

    AequilibraE gives no turning flows, so those of our own equilibrium are fitted to its link
    flows. `expected` is the result of `expected_volumes`, if there is one.
    """
    model, cells = pair.model, pair.cells
    junctions = junctions_named(model, pair.settings.junctions)

    def turning(loaded: Loaded) -> Array:
        start = outcome.estimate.equilibrium if outcome else None
        equilibrium = equilibrate(loaded.assigned_on(model), cells, loaded.demand, start)
        ours = traffic_of(model, cells, equilibrium, junctions.runs)
        on_links = loaded.assigned.flows[:, model.network.link_arcs]
        return junctions.fitted(junctions.with_trip_ends(ours), on_links)

    volumes = {"prior_flow": turning(pair.before), "adjusted_flow": turning(pair.after)}
    if expected is not None:
        volumes["expected_flow"] = expected
    columns = counted_turns(junctions, pair.observations)
    for name, by_class in volumes.items():
        columns |= totals_by_class_and_period(model, name, by_class)
    return movements_table(junctions, columns)


def expected_volumes(junctions: Junctions, approach: Approach) -> Array:
    """Return the best estimate of the real turning volumes, as classes x movements."""
    on_arcs = approach.expected.on_arcs
    on_turns = expected_on_turns(approach.true_trips, approach.expected, junctions.runs)
    volumes = junctions.with_trip_ends(Traffic(on_arcs=on_arcs, on_turns=on_turns))
    return junctions.fitted(volumes, on_arcs[:, junctions.model.network.link_arcs])


def movements_table(junctions: Junctions, columns: dict[str, Array]) -> pd.DataFrame:
    """Return a row for each turn, and for any traffic that begins or ends at a junction. Each of
    the `columns` has a value for every movement."""
    links = junctions.model.network.of_links
    arc_in, arc_out = junctions.movements.T

    def where_it_has(arc: Array, values: Array) -> pd.Series:
        return pd.Series(values[arc], dtype="Int64").mask(arc == NO_ARC)

    table = pd.DataFrame(
        {
            "from_node": where_it_has(arc_in, links.ends[:, 0]),
            "via_node": junctions.node_id,
            "to_node": where_it_has(arc_out, links.ends[:, 1]),
            "from_link": where_it_has(arc_in, links.link_id),
            "to_link": where_it_has(arc_out, links.link_id),
            "banned": ~junctions.is_open.any(axis=0),
            **columns,
        }
    )
    has_traffic = (table[list(columns)].select_dtypes(float).fillna(0) != 0).any(axis=1)
    return table[junctions.is_turn | has_traffic].sort_values(ORDER_OF_TURNS, ignore_index=True)


def totals_by_class_and_period(model: Model, name: str, by_class: Array) -> dict[str, Array]:
    """Return columns of totals from values that are classes x movements: NAME for all traffic,
    NAME_car for a class over the day, and am_NAME for a period."""
    columns = {name: by_class.sum(axis=0)}
    classes = (whole_day(model) if model.periods else model).classes
    if len(classes) > 1:
        of_day = day_totals(model, by_class) if model.periods else list(by_class)
        columns |= {f"{name}_{of.core}": own for of, own in zip(classes, of_day, strict=True)}
    for period, total in zip(model.periods, model.period_totals(by_class), strict=False):
        columns[f"{period.name}_{name}"] = total
    return columns


def counted_turns(junctions: Junctions, observed: Observations) -> dict[str, Array]:
    """Return each movement's `count`, and each period's as `am_count`, with NaN where uncounted."""
    sites = turning_counts(junctions.model, observed).query("is_one_turn")
    movements = pd.MultiIndex.from_arrays(junctions.movements.T)
    columns = {}
    for period in "", *(period.name for period in junctions.model.periods):
        counts = counts_by_site(sites[sites["period"] == period], SITE, "count")
        name = f"{period}_count" if period else "count"
        columns[name] = counts.reindex(movements).to_numpy(float)
    return columns


def turning_counts(model: Model, observed: Observations) -> pd.DataFrame:
    """Return the turning counts, each with its `arc_in` and `arc_out` in the network of links. A
    count `is_one_turn` unless it crosses a junction of several nodes, or has parallel links."""
    network = model.network
    is_counted = sum(observed.on_turns[1:], observed.on_turns[0]).tocsr()
    rows = np.flatnonzero((observed["kind"] == "turn") & (observed["sign"] == 0))
    runs = observed.turns[is_counted.indices[is_counted.indptr[rows]]]
    is_link = (runs != NO_ARC) & (network.link_id[runs] != NO_LINK)
    of_links = network.from_links(np.arange(network.of_links.arcs))
    return observed.table.iloc[rows].assign(
        arc_in=of_links[runs[np.arange(len(rows)), is_link.argmax(axis=1)]],
        arc_out=of_links[runs[:, -1]],
        is_one_turn=(is_link.sum(axis=1) == 2) & (np.diff(is_counted.indptr)[rows] == 1),
    )


def travel_times_table(pair: BeforeAfter) -> pd.DataFrame:
    """Return a row for each observed time, with the modelled times and whether TAG accepts them.

    TAG allows a journey to be off by 15% or by a minute. Nearly any single link would pass by that
    minute, so a link has only the 15%.
    """
    observed = pair.travel_times
    if observed is None:
        return pd.DataFrame()
    model = pair.model
    table = observed.table.drop(columns=[] if model.periods else "period")
    table["suspect"] = observed.is_suspect
    no_load = np.zeros((len(model.by_period), model.network.arcs))
    table["free_flow"] = observed.modelled(congested_times(model, no_load))
    minute = np.nan_to_num(Speeds.of(model, pair.settings).minute)
    allowed = np.maximum(TAG_OF_JOURNEY_TIME * table["observed"], minute * observed.is_journey)
    for stage, loaded in zip(STAGES, (pair.before, pair.after), strict=True):
        times = congested_times(loaded.assigned_on(model), model.load_of(loaded.assigned.flows))
        table[stage] = observed.modelled(times)
        table[f"within_{stage}"] = np.abs(table[stage] - table["observed"]) <= allowed
    return table


def paths_table(model: Model, cells: Cells, blocks: list[PathBlock], demand: Array) -> pd.DataFrame:
    """Return a row for each path with its flow. The column `links` lists the link ids in the order
    driven, and an id is negative where the path runs against the link."""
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


def cells_table(model: Model, cells: Cells) -> pd.DataFrame:
    """Return a row for each cell, with its class, origin and destination."""
    return pd.DataFrame(
        {
            **class_columns(model, cells.user_class),
            "origin": model.network.zones[cells.origin],
            "destination": model.network.zones[cells.destination],
        }
    )


def class_columns(model: Model, user_class: Array) -> dict[str, Array]:
    """Return the column `class` for these numbers of classes, and `period` if there are periods."""
    columns = {"class": [users.core for users in model.classes]}
    if model.periods:
        columns["period"] = [model.periods[users.period].name for users in model.classes]
    return {name: np.array(values, object)[user_class] for name, values in columns.items()}
