"""What calibration did to the link times: by corridor, with the road that each competes with.

Modelled against observed travel times.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.errors import Finding, first_few
from ..core.runtime import announce
from ..core.traffic import percent_rmse
from ..estimator.calibration import Calibration
from ..project.links import road_names
from ..read.inputs import Inputs
from ..read.travel_times import Speeds
from ..routes.delay_functions import congested_times
from ..routes.equilibrium import Equilibrium, equilibrate
from .before_after import STAGES, BeforeAfter
from .criteria import TAG_JOURNEYS, TAG_OF_JOURNEY_TIME

FASTER_THAN_FREE_FLOW = 1.5  # a factor on a single time

CORRIDORS = 10
GAP = 1e-5
NOTABLE = 1.01  # a factor
POSSIBLE_SPEEDS = 5.0, 160.0  # km/h
SHORT = 100.0  # metres: the time of a shorter link may well stand for a junction
COLUMNS = (
    "road from_node to_node length flow percent speed_before speed_after gain other_road "
    "other_gain link_ids other_link_ids"
)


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


def travel_time_fit(table: pd.DataFrame) -> Iterator[dict[str, object]]:
    """For the links and the journeys, with those that were held out by themselves."""
    for (kind, is_held_out), rows in table.groupby(["kind", "held_out"]) if len(table) else ():
        fit: dict[str, object] = {"kind": kind, "held_out": is_held_out, "times": len(rows)}
        for stage in STAGES:
            fit[f"percent_bias_{stage}"] = 100 * (rows[stage].sum() / rows["observed"].sum() - 1)
            fit[f"percent_rmse_{stage}"] = percent_rmse(rows[stage], rows["observed"])
            fit[f"percent_within_{stage}"] = 100 * rows[f"within_{stage}"].mean()
        meets_tag = bool(100 * rows["within_after"].mean() > TAG_JOURNEYS)
        yield fit | {"meets_tag": meets_tag if kind == "journey" else None}


def travel_time_warnings(table: pd.DataFrame) -> Iterator[Finding]:
    if table.empty:
        return
    if len(too_slow := table[table["free_flow"] > FASTER_THAN_FREE_FLOW * table["observed"]]):
        yield Finding(
            "faster_than_free_flow",
            "Traffic was observed far faster than the coded free flow: "
            f"{first_few(too_slow['site'])}. Correct those links' times, or the observations.",
            ids=too_slow["site"],
        )


def arcs_table(pair: BeforeAfter, calibration: Calibration) -> pd.DataFrame:
    """A row for each arc that could change, by its number. Times are the first period's."""
    model = pair.model
    network = model.network
    speeds = Speeds.of(model, pair.settings)
    arcs = pd.DataFrame(
        {
            "link_id": network.link_id,
            "name": road_names(model.source.folder, network.link_id),
            "one_end": network.ends.min(axis=1),
            "other_end": network.ends.max(axis=1),
            "is_road": network.is_road,
            "corridor": calibration.corridor,
            "length": network.length,
            "time": network.delay[:, 0],
            "factor": calibration.factor,
            "speed_before": speeds.of_times(speeds.metres, network.delay[:, 0]),
            "flow": pair.after.assigned.flows.sum(axis=0),
        }
    )
    return arcs.assign(speed_after=arcs["speed_before"] / arcs["factor"]).query("corridor >= 0")


def changed_corridors(
    pair: BeforeAfter, calibration: Calibration, equilibrium: Equilibrium
) -> pd.DataFrame:
    """The largest changes first, by vehicle-time. Each is undone by itself, and the matrix assigned
    again, to see what it does. Flows are of both directions, and are means along the corridor."""
    model = pair.model
    roads = arcs_table(pair, calibration).query("is_road")
    change = np.abs(np.log(roads["factor"]))
    weight = (change * roads["time"] * roads["flow"])[change > np.log(NOTABLE)]
    largest = weight.groupby(roads["corridor"]).sum().nlargest(CORRIDORS)

    rows = []
    for corridor in largest.index[largest > 0]:
        announce(0.9, "Finding what each changed corridor competes with")
        undone = model.with_times(np.where(calibration.corridor == corridor, 1, calibration.factor))
        without = equilibrate(undone, pair.cells, equilibrium.demand, equilibrium, GAP)
        roads["gain"] = (equilibrium.load - without.load).sum(axis=0)[roads.index]
        rows.append(_row(roads, corridor))
    return pd.DataFrame(rows, columns=COLUMNS.split())


def _row(roads: pd.DataFrame, corridor: int) -> dict[str, object]:
    own = roads[roads["corridor"] == corridor]
    factor = np.average(own["factor"], weights=own["time"])
    speed = np.average(own["speed_before"], weights=own["time"])
    ends = _ends(own)
    row = {
        "road": _name(own),
        "from_node": ends[0],
        "to_node": ends[-1],
        "length": _lengths(own).sum(),
        "flow": _along(own, "flow"),
        "percent": 100 * (factor - 1),
        "speed_before": speed,
        "speed_after": speed / factor,
        "gain": _along(own, "gain"),
        "link_ids": _ids(own),
    }
    # A faster road takes traffic from the other, and a slower one gives it.
    given = roads["gain"] * roads["length"] * np.sign(factor - 1)
    given = given.groupby(roads["corridor"]).sum()
    other = roads[roads["corridor"] == given.idxmax()]
    if given.idxmax() == corridor or abs(_along(own, "gain")) < 0.5:
        return row | {"other_road": "", "other_link_ids": ""}
    return row | {
        "other_road": _name(other) or "nodes {} to {}".format(*_ends(other)[[0, -1]]),
        "other_gain": _along(other, "gain"),
        "other_link_ids": _ids(other),
    }


def _lengths(arcs: pd.DataFrame) -> pd.Series:
    return arcs.groupby(["one_end", "other_end"])["length"].max()


def _along(arcs: pd.DataFrame, column: str) -> float:
    both_ways = arcs.groupby(["one_end", "other_end"])[column].sum()
    return float(np.average(both_ways, weights=_lengths(arcs) + 1e-9))


def _ends(arcs: pd.DataFrame) -> Array:
    """A ring has none, and so gets all its nodes."""
    nodes, roads = np.unique(_lengths(arcs).index.to_frame(), return_counts=True)
    return nodes[roads == roads.min()]


def _name(arcs: pd.DataFrame) -> str:
    by_name = arcs.groupby("name")["length"].sum().drop("", errors="ignore")
    return ", ".join(by_name.nlargest(2).index)


def _ids(arcs: pd.DataFrame) -> str:
    return " ".join(map(str, np.unique(arcs["link_id"])))


def changes_by_link(arcs: pd.DataFrame, corridors: pd.DataFrame) -> pd.DataFrame:
    """For maps. A link of a listed corridor has its number, and the road that it competes with."""
    links = arcs.groupby("link_id").agg(
        name=("name", "first"),
        factor=("factor", "mean"),
        speed_before=("speed_before", "mean"),
        speed_after=("speed_after", "mean"),
    )
    links.insert(1, "percent", 100 * (links.pop("factor") - 1))
    numbered = corridors.assign(corridor=np.arange(1, len(corridors) + 1))
    members = numbered.assign(link_id=[ids.split() for ids in corridors["link_ids"]])
    members = members.explode("link_id").astype({"link_id": int}).drop_duplicates("link_id")
    listed = members.set_index("link_id")[["corridor", "gain", "other_road", "other_link_ids"]]
    return links.join(listed).astype({"corridor": "Int64", "gain": float}).reset_index()


def impossible_speeds(inputs: Inputs) -> Iterator[Finding]:
    """Only a run that is about the times speaks of them."""
    if not inputs.settings.calibrate_times and inputs.travel_times is None:
        return
    model = inputs.model
    speeds = Speeds.of(model, inputs.settings)
    speed = speeds.of_times(speeds.metres, model.network.delay[:, 0])
    is_judged = model.network.is_road & model.is_open.any(axis=0) & (speeds.metres >= SHORT)
    slowest, fastest = POSSIBLE_SPEEDS
    for is_off, how in (
        (speed < slowest, f"under {slowest:g}"),
        (speed > fastest, f"over {fastest:g}"),
    ):
        if len(links := np.unique(model.network.link_id[is_judged & is_off])):
            yield Finding(
                "impossible_speeds",
                f"The coded speed is {how} km/h on links {first_few(links)}, which can hardly be "
                "right. Correct their times or lengths, since no calibration makes up for that.",
                ids=links,
            )
