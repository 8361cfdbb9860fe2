"""Modelled against observed travel times."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..core.errors import Finding, first_few
from ..core.traffic import percent_rmse
from ..read.travel_times import Speeds
from ..routes.delay_functions import congested_times
from .before_after import BeforeAfter
from .count_fit import STAGES
from .criteria import TAG_JOURNEYS, TAG_OF_JOURNEY_TIME

FASTER_THAN_FREE_FLOW = 1.5  # a factor on a single time


def travel_times_table(pair: BeforeAfter) -> pd.DataFrame:
    """A row for each site. TAG allows a journey 15% or a minute. Nearly any single link would pass
    by that minute, so a link has only the 15%."""
    observed = pair.inputs.travel_times
    if observed is None:
        return pd.DataFrame()
    model = pair.inputs.model
    table = observed.table.drop(columns=[] if model.periods else "period")
    no_load = np.zeros((len(model.by_period), model.network.arcs))
    table["free_flow"] = observed.modelled(congested_times(model, no_load))
    minute = np.nan_to_num(Speeds.of(model, pair.inputs.settings).minute)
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
