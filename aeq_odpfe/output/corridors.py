"""What an estimate finds of the network: route errors and changes of time, by corridor.

A corridor is a run of roads, and a road is all the arcs between two nodes. A corridor's flows are
of both directions together, and are means over its length. Runs of like route error are traced
here. The runs whose times change together are those that the calibration chose.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from ..core.arrays import Array
from ..core.runtime import announce
from ..estimator.approach import Approach
from ..estimator.calibration import Calibration
from ..estimator.task import Estimate
from ..project.links import road_names
from ..read.travel_times import Speeds
from ..routes.equilibrium import Equilibrium, equilibrate
from .before_after import BeforeAfter

CORRIDORS = 10
MOST_TRACED = 200
GOES_ON = 0.5  # a corridor ends where its error falls below this share of its peak
NEARBY = 0.5  # of a corridor's length: how far away the road that it competes with is sought
GAP = 1e-5  # of the equilibrium in which one change of time is undone
NOTABLE = 1.01  # the least factor on a time that counts as a change

ROAD = ["one_end", "other_end"]  # a road is all the arcs between the same two nodes
ROUTE_COLUMNS = (
    "road from_node to_node length flow route_error percent counted link_ids other_road "
    "other_link_ids"
)
TIME_COLUMNS = (
    "road from_node to_node length flow percent speed_before speed_after gain other_road "
    "other_gain link_ids other_link_ids"
)


@dataclass(frozen=True)
class RouteFindings:
    """The errors of an assignment's routes and the best estimate of the real traffic, in vehicles
    of all classes."""

    error: Array  # periods x arcs: what the assignment's routes put too little there
    expected_flow: Array  # periods x arcs
    expected_count: Array  # by observation, held out or not
    error_at_counts: Array  # by observation


def route_findings(pair: BeforeAfter, approach: Approach, estimate: Estimate) -> RouteFindings:
    """Return the route errors and expected flows that the iterated method found.

    The error is that of an assignment of the true trips, however far the `estimate` has then gone
    to make up for it.
    """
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


def corridors_of_route_error(pair: BeforeAfter, findings: RouteFindings) -> pd.DataFrame:
    """Return the corridors with the most route error by vehicle-distance, the largest first."""
    arcs = _arcs(pair).assign(
        route_error=findings.error.sum(axis=0), counted=pair.observations.counted_arcs
    )
    arcs = arcs.query("is_road and (flow > 0 or route_error != 0)").sort_values("link_id")
    roads = _roads(arcs.sort_index(), "route_error", "counted")
    by_road = arcs.groupby(ROAD)
    roads["name"] = by_road["name"].first().to_numpy()
    link_ids = arcs["link_id"].set_axis(by_road.ngroup())
    runs = list(runs_of_like_roads(roads[ROAD], roads["route_error"].to_numpy()))
    members = [run for run, _ in runs]

    def described(number: int) -> dict[str, Any]:
        run = roads.loc[members[number]]
        row = _described(run, runs[number][1], named=run, link_ids=link_ids[run.index])
        error = _mean_along(run, "route_error")
        row |= {"route_error": error, "percent": 100 * error / (row["flow"] or np.nan)}
        return row | {"counted": np.count_nonzero(run["counted"])}

    weight = (roads["route_error"] * roads["length"]).to_numpy()
    largest_first = np.argsort([-abs(weight[run].sum()) for run in members], kind="stable")
    rows = []
    for number in largest_first[:CORRIDORS]:
        other = _competing_run(roads, members, number)
        rows.append(described(number) | _competitor(None if other is None else described(other)))
    return pd.DataFrame(rows, columns=ROUTE_COLUMNS.split())


def _competing_run(roads: pd.DataFrame, runs: list[list[int]], own: int) -> int | None:
    """Return the number of the run nearby that has the most error of the opposite sign to the run
    `own`, or None if there is none. Each run lists rows of `roads`."""
    ids, ends = np.unique(roads[ROAD], return_inverse=True)
    ends = ends.reshape(-1, 2)
    length = roads["length"].to_numpy() + 1e-9
    graph = csr_array((length, ends.T), shape=(len(ids), len(ids)))
    away = dijkstra(graph, directed=False, indices=np.unique(ends[runs[own]]), min_only=True)
    error = roads["route_error"].to_numpy()
    nearness = np.exp(-away[ends].mean(axis=1) / (NEARBY * length[runs[own]].sum()))
    weight = -np.sign(error[runs[own][0]]) * error * length * nearness
    totals = [weight[run].sum() for run in runs]
    return int(np.argmax(totals)) if max(totals) > 0 else None


def runs_of_like_roads(
    end_nodes: pd.DataFrame, error: Array
) -> Iterator[tuple[list[int], list[int]]]:
    """Yield each run of roads whose errors are alike, with the nodes at its two ends.

    `end_nodes` is roads x 2, and `error` is by road. A run starts from the largest error that is
    left, and at each junction follows the road with the largest error of the same sign.
    """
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


def corridors_of_time_change(
    pair: BeforeAfter, calibration: Calibration, equilibrium: Equilibrium
) -> pd.DataFrame:
    """Return the corridors whose times were calibrated most by vehicle-time, the largest first.

    To show what a change does, it is undone by itself, and the new matrix is assigned again,
    starting from its `equilibrium`. A corridor's `gain` is the load that it owes to the change.
    """
    arcs = _calibrated_arcs(pair, calibration).query("is_road")
    change = np.abs(np.log(arcs["factor"]))
    weight = (change * arcs["time"] * arcs["flow"])[change > np.log(NOTABLE)]
    largest = weight.groupby(arcs["corridor"]).sum().nlargest(CORRIDORS)

    rows = []
    for corridor in largest.index[largest > 0]:
        announce(0.9, "Finding what each changed corridor competes with")
        factors = np.where(calibration.corridor == corridor, 1, calibration.factor)
        undone = pair.model.with_times(factors)
        without = equilibrate(undone, pair.cells, equilibrium.demand, equilibrium, GAP)
        arcs["gain"] = (equilibrium.load - without.load).sum(axis=0)[arcs.index]
        row = _time_change(arcs[arcs["corridor"] == corridor])
        # A faster road takes traffic from the other, and a slower one gives it.
        given = arcs["gain"] * arcs["length"] * np.sign(row["percent"])
        rival = given.groupby(arcs["corridor"]).sum().idxmax()
        has_rival = rival != corridor and abs(row["gain"]) >= 0.5
        other = _time_change(arcs[arcs["corridor"] == rival]) if has_rival else None
        rows.append(row | _competitor(other) | {"other_gain": other["gain"] if other else np.nan})
    return pd.DataFrame(rows, columns=TIME_COLUMNS.split())


def _time_change(arcs: pd.DataFrame) -> dict[str, Any]:
    """Return the row of the table of time changes for the corridor that has these arcs."""
    roads = _roads(arcs, "gain")
    nodes, degree = np.unique(roads[ROAD], return_counts=True)
    ends = nodes[degree == degree.min()]  # a ring has no ends, and so gets any two nodes
    factor = np.average(arcs["factor"], weights=arcs["time"])
    speed = np.average(arcs["speed_before"], weights=arcs["time"])
    return _described(roads, ends, named=arcs, link_ids=arcs["link_id"].sort_values()) | {
        "percent": 100 * (factor - 1),
        "speed_before": speed,
        "speed_after": speed / factor,
        "gain": _mean_along(roads, "gain"),
    }


def time_changes_by_link(
    pair: BeforeAfter, calibration: Calibration, corridors: pd.DataFrame
) -> pd.DataFrame:
    """Return the change in each link's time and speed, for maps. A link on one of the listed
    `corridors` also has that corridor's number, and the road that it competes with."""
    by_link = _calibrated_arcs(pair, calibration).groupby("link_id")
    links = by_link[["factor", "speed_before", "speed_after"]].mean()
    links.insert(0, "name", by_link["name"].first())
    links.insert(1, "percent", 100 * (links.pop("factor") - 1))
    numbered = corridors.assign(corridor=np.arange(1, len(corridors) + 1))
    members = numbered.assign(link_id=[ids.split() for ids in corridors["link_ids"]])
    members = members.explode("link_id").astype({"link_id": int}).drop_duplicates("link_id")
    listed = members.set_index("link_id")[["corridor", "gain", "other_road", "other_link_ids"]]
    return links.join(listed).astype({"corridor": "Int64", "gain": float}).reset_index()


def _calibrated_arcs(pair: BeforeAfter, calibration: Calibration) -> pd.DataFrame:
    """Return a row for each arc whose time could change. Times are those of the first period."""
    time = pair.model.network.delay[:, 0]
    speeds = Speeds.of(pair.model, pair.settings)
    arcs = _arcs(pair).assign(corridor=calibration.corridor, time=time, factor=calibration.factor)
    arcs["speed_before"] = speeds.of_times(speeds.metres, time)
    return arcs.assign(speed_after=arcs["speed_before"] / arcs["factor"]).query("corridor >= 0")


def _arcs(pair: BeforeAfter) -> pd.DataFrame:
    """Return a row for each arc, by its number, with the flow of the new matrix."""
    network = pair.model.network
    return pd.DataFrame(
        {
            "link_id": network.link_id,
            "name": road_names(pair.model.source.folder, network.link_id),
            "one_end": network.ends.min(axis=1),
            "other_end": network.ends.max(axis=1),
            "is_road": network.is_road,
            "length": network.length,
            "flow": pair.after.assigned.flows.sum(axis=0),
        }
    )


def _roads(arcs: pd.DataFrame, *summed: str) -> pd.DataFrame:
    """Return a row for each road, with its length, and the sums of its arcs' flows and of the
    columns that are named."""
    sums = dict.fromkeys(["flow", *summed], "sum")
    return arcs.groupby(ROAD, as_index=False).agg({"length": "max", **sums})


def _described(
    roads: pd.DataFrame, ends: Sequence[int] | Array, named: pd.DataFrame, link_ids: pd.Series
) -> dict[str, Any]:
    """Return the columns that every table of corridors has. The corridor is called by the two
    names that cover the most length in the rows `named`."""
    by_name = named.groupby("name")["length"].sum().drop("", errors="ignore")
    return {
        "road": ", ".join(by_name.nlargest(2).index),
        "from_node": ends[0],
        "to_node": ends[-1],
        "length": roads["length"].sum(),
        "flow": _mean_along(roads, "flow"),
        "link_ids": " ".join(map(str, link_ids.unique())),
    }


def _competitor(other: dict[str, Any] | None) -> dict[str, str]:
    """Return the columns that name the corridor with which another competes, if there is one."""
    if other is None:
        return {"other_road": "", "other_link_ids": ""}
    by_nodes = f"nodes {other['from_node']} to {other['to_node']}"
    return {"other_road": other["road"] or by_nodes, "other_link_ids": other["link_ids"]}


def _mean_along(roads: pd.DataFrame, column: str) -> float:
    return float(np.average(roads[column], weights=roads["length"] + 1e-9))
