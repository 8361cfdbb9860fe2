"""Tables of the fit to the counts. Each is made from the table of counts."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ..core.observations import headline_of
from ..core.traffic import meets_tag, percent_rmse, regression, rmse
from .criteria import FLORIDA_GROUPS, FLORIDA_OVERALL, VolumeGroup, has_hourly_test
from .hours import Hours

STAGES = "before", "after"


def _judged(counts: pd.DataFrame) -> pd.DataFrame:
    """With the `set` of each. Observations that are only bounds have no error to speak of."""
    exact = counts[counts["bound"] == ""]
    sets = np.where(exact["held_out"], "held out", "fitted")
    return exact.assign(set=sets, period=exact.get("period", ""))


def _fit_of(counts: pd.DataFrame, hours: Hours, has_criterion: bool) -> dict[str, float]:
    count = counts["count"].to_numpy()
    length = np.array([hours[periods] or np.nan for periods in counts["period"]])
    has_test = has_criterion and all(has_hourly_test(each) for each in np.unique(length))
    figures: dict[str, float] = {"counts": len(count)}
    for stage in STAGES:
        modelled = counts[stage].to_numpy()
        geh = counts[f"geh_{stage}"]
        meeting_tag = 100 * np.mean(meets_tag(modelled, count, length)) if has_test else np.nan
        figures |= {
            f"rmse_{stage}": rmse(modelled - count),
            f"percent_rmse_{stage}": percent_rmse(modelled, count),
            f"percent_geh_below_5_{stage}": 100 * (geh.dropna() < 5).mean(),
            f"percent_meeting_tag_{stage}": meeting_tag,
        }
    return figures


def fit_table(counts: pd.DataFrame, hours: Hours) -> pd.DataFrame:
    """A row for each set, kind and class, and for each period if the counts have any."""
    keys = ["set", "kind", "class"] + ["period"] * ("period" in counts)
    rows = []
    for values, part in _judged(counts).groupby(keys):
        whose = dict(zip(keys, values, strict=True))
        figures = _fit_of(part, hours, has_criterion=whose["kind"] in ("link", "turn"))
        for stage in STAGES:
            line = regression(part["count"].to_numpy(), part[stage].to_numpy())
            figures |= {f"slope_{stage}": line.slope, f"r2_{stage}": line.r2}
        rows.append(whose | figures)
    return pd.DataFrame(rows)


def overall_fit(counts: pd.DataFrame, hours: Hours) -> dict[str, dict[str, Any]]:
    """For "fitted" and "held_out"."""
    fits = {}
    for which, part in _judged(counts).groupby("set"):
        headline = part[headline_of(part)]
        kinds = {"kinds": sorted(set(headline["kind"]))}
        fits[which.replace(" ", "_")] = _fit_of(headline, hours, has_criterion=True) | kinds
    return fits


def volume_groups(counts: pd.DataFrame, hours: float | None) -> pd.DataFrame:
    """Link counts in Florida's daily bands. A shorter period is scaled to 24 hours for grouping."""
    starts = [group.start for group in FLORIDA_GROUPS]
    labels = [f"{start:,} to {end:,}" for start, end in pairwise(starts)]
    labels.append(f"{starts[-1]:,} and over")

    def figures(part: pd.DataFrame, limits: VolumeGroup) -> dict[str, float]:
        count = part["count"].to_numpy()
        return {
            "counts": len(part),
            "percent_rmse_before": percent_rmse(part["before"].to_numpy(), count),
            "percent_rmse_after": percent_rmse(part["after"].to_numpy(), count),
            "acceptable": limits.acceptable if hours else np.nan,
            "preferable": limits.preferable if hours else np.nan,
        }

    rows = []
    for (which, users), part in _judged(counts).query("kind == 'link'").groupby(["set", "class"]):
        whose = {"set": which, "class": users}
        daily = part["count"] * 24 / (hours or 24)
        for band, group in part.groupby(np.searchsorted(starts, daily, side="right") - 1):
            rows.append(whose | {"volume": labels[band]} | figures(group, FLORIDA_GROUPS[band]))
        rows.append(whose | {"volume": "all"} | figures(part, FLORIDA_OVERALL))
    columns = "set class volume counts percent_rmse_before percent_rmse_after acceptable preferable"
    return pd.DataFrame(rows, columns=columns.split())
