"""What an estimate finds of the routes: their errors, and the corridors with most of those."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from ..core.arrays import Array
from ..core.network import Network
from ..estimator.approach import Approach
from ..estimator.task import Estimate
from ..project.links import read_roads
from .before_after import BeforeAfter
from .flow_tables import by_link

CORRIDORS = 10
MOST_TRACED = 200
GOES_ON = 0.5  # a corridor ends where its error falls below this share of its peak
COLUMNS = "road from_node to_node length flow route_error percent counted link_ids"
NEARBY = 0.5  # of a corridor's length: how far away the road that it competes with is sought


@dataclass(frozen=True)
class RouteFindings:
    """Vehicles of all classes."""

    error: Array  # periods x arcs: what the assignment's routes put too little there
    expected_flow: Array  # likewise
    expected_count: Array  # by observation, held out or not
    error_at_counts: Array  # likewise


def route_findings(pair: BeforeAfter, approach: Approach, estimate: Estimate) -> RouteFindings:
    """The error is that of an assignment of the true trips, however far the `estimate` has then
    gone to make up for it."""
    best = approach.true_trips.estimate
    observations = pair.observations
    expected_count = observations.modelled(approach.expected, best.demand)
    by_period = pair.model.period_totals
    made_up = estimate.traffic.on_arcs - approach.assigned.traffic.on_arcs
    return RouteFindings(
        error=by_period(approach.expected.on_arcs + made_up - pair.after.assigned.flows),
        expected_flow=by_period(approach.expected.on_arcs),
        expected_count=expected_count,
        error_at_counts=expected_count - observations.modelled(best.traffic, best.demand),
    )


def with_route_errors(
    links: pd.DataFrame, network: Network, found: RouteFindings, periods: slice
) -> pd.DataFrame:
    for name, values in ("route_error", found.error), ("expected_flow", found.expected_flow):
        links = links.join(
            by_link(network, values[periods].sum(axis=0)).add_prefix(f"{name}_"), on="link_id"
        )
    return links


def corridors_table(pair: BeforeAfter, found: RouteFindings) -> pd.DataFrame:
    folder = pair.model.source.folder
    return corridors(
        network=pair.model.network,
        route_error=found.error.sum(axis=0),
        flow=pair.after.assigned.flows.sum(axis=0),
        is_counted=pair.observations.counted_arcs,
        names=read_roads(folder).set_index("link_id")["name"] if folder else pd.Series(),
    )


def corridors(
    network: Network, route_error: Array, flow: Array, is_counted: Array, names: pd.Series
) -> pd.DataFrame:
    """The largest first, by vehicle-distance. The arrays are by arc, and `names` is by link id.

    Flows and errors are of both directions together, and are means along the corridor.
    """
    arcs = pd.DataFrame(
        {
            "one_end": network.ends.min(axis=1),
            "other_end": network.ends.max(axis=1),
            "link_id": network.link_id,
            "length": network.length,
            "flow": flow,
            "route_error": route_error,
            "counted": is_counted,
        }
    )[network.is_road & ((flow > 0) | (route_error != 0))]
    by_road = arcs.groupby(["one_end", "other_end"], as_index=False)
    roads = by_road.agg(
        link_id=("link_id", "min"),
        length=("length", "max"),
        flow=("flow", "sum"),
        route_error=("route_error", "sum"),
        counted=("counted", "any"),
    )
    roads["name"] = roads["link_id"].map(names).astype(object).fillna("").astype(str)
    ends = roads[["one_end", "other_end"]]
    runs = list(runs_of_like_roads(ends, roads["route_error"].to_numpy()))
    members = [run for run, _ in runs]
    weight = (roads["route_error"] * roads["length"]).to_numpy()
    listed = np.argsort([-abs(weight[run].sum()) for run in members], kind="stable")[:CORRIDORS]
    competing = [_competing_run(roads, members, number) for number in listed]
    link_ids = arcs["link_id"].set_axis(by_road.ngroup()).sort_values()
    shown = sorted({*listed, *competing} - {-1})
    rows = [_row(roads.loc[members[number]], link_ids, *runs[number][1]) for number in shown]
    table = pd.DataFrame(rows, index=shown, columns=COLUMNS.split())
    others = table.reindex(competing)
    nodes = others[["from_node", "to_node"]].astype("Int64").astype(str)
    by_nodes = "nodes " + nodes["from_node"] + " to " + nodes["to_node"]
    return (
        table.loc[listed]
        .reset_index(drop=True)
        .assign(
            other_road=others["road"].mask(others["road"] == "", by_nodes).fillna("").to_numpy(),
            other_link_ids=others["link_ids"].fillna("").to_numpy(),
        )
    )


def _competing_run(roads: pd.DataFrame, runs: list[list[int]], own: int) -> int:
    """That with the most error of the other sign nearby, or -1."""
    ids, ends = np.unique(roads[["one_end", "other_end"]], return_inverse=True)
    ends = ends.reshape(-1, 2)
    length = roads["length"].to_numpy() + 1e-9
    graph = csr_array((length, ends.T), shape=(len(ids), len(ids)))
    away = dijkstra(graph, directed=False, indices=np.unique(ends[runs[own]]), min_only=True)
    error = roads["route_error"].to_numpy()
    nearness = np.exp(-away[ends].mean(axis=1) / (NEARBY * length[runs[own]].sum()))
    weight = -np.sign(error[runs[own][0]]) * error * length * nearness
    totals = [weight[run].sum() for run in runs]
    return int(np.argmax(totals)) if max(totals) > 0 else -1


def runs_of_like_roads(
    end_nodes: pd.DataFrame, error: Array
) -> Iterator[tuple[list[int], list[int]]]:
    """Each run of roads with like errors, and the nodes at its two ends. It starts from the
    largest error that is left, and at each junction follows the largest of that sign."""
    ends = end_nodes.to_numpy().tolist()
    roads_at = defaultdict(list)
    for road, nodes in enumerate(ends):
        for node in nodes:
            roads_at[node].append(road)
    is_free = np.abs(error) >= 0.5  # vehicles

    def follow(node: int, peak: float) -> tuple[list[int], int]:
        run = []
        while onward := [
            road for road in roads_at[node] if is_free[road] and error[road] / peak >= GOES_ON
        ]:
            road = max(onward, key=lambda road: abs(error[road]))
            is_free[road] = False
            run.append(road)
            node = sum(ends[road]) - node
        return run, node

    for _ in range(MOST_TRACED):
        if not is_free.any():
            return
        start = int(np.argmax(np.abs(error) * is_free))
        is_free[start] = False
        back, first_node = follow(ends[start][0], error[start])
        forward, last_node = follow(ends[start][1], error[start])
        yield [*back[::-1], start, *forward], [first_node, last_node]


def _row(run: pd.DataFrame, link_ids: pd.Series, from_node: int, to_node: int) -> dict[str, object]:
    """`link_ids` are by the number of their road."""
    weights = run["length"] + 1e-9
    flow = np.average(run["flow"], weights=weights)
    route_error = np.average(run["route_error"], weights=weights)
    by_name = weights.groupby(run["name"]).sum().drop("", errors="ignore")
    return {
        "road": ", ".join(by_name.nlargest(2).index),
        "from_node": from_node,
        "to_node": to_node,
        "length": run["length"].sum(),
        "flow": flow,
        "route_error": route_error,
        "percent": 100 * route_error / (flow or np.nan),
        "counted": int(run["counted"].sum()),
        "link_ids": " ".join(map(str, link_ids[run.index].unique())),
    }
