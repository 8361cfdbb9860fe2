"""Tables of the fit to the counts. Each is made from the table of counts.

The fit by type of road, or by any other link field.

Counts summed by their screenline, as a whole and in each direction.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.network import AB, BA, Model
from ..core.observations import BETWEEN_SCREENLINES, Observations, headline_of
from ..core.traffic import meets_tag, percent_change, percent_rmse, regression, rmse
from ..project.links import read_link_field, read_node_points
from ..read.directions import point_name
from ..read.values import POINT, as_number, as_word, tidied
from .before_after import STAGES, Hours
from .criteria import (
    FLORIDA_GROUPS,
    FLORIDA_OVERALL,
    TAG_JOURNEYS,
    TAG_WITHIN,
    VolumeGroup,
    has_hourly_test,
)

ALL = "all"
USUAL_FIELD = "link_type"
MOST_GROUPS = 12  # a numeric field with more values is cut into bands
BANDS = 5
# A type of road is biased if it has so many stations, and differs from the others by so much.
FEWEST_STATIONS = 6
LEAST_BIAS = 0.1
STANDARD_ERRORS = 2.5

WHOLE = "all"
SETS = {(False,): "fitted", (True,): "held out", (False, True): "partly held out"}
COLUMNS = ["screenline", "class", "set", "count", *STAGES, "counts", "direction"]


class GroupedCounts(NamedTuple):
    counts: pd.DataFrame  # those on links, with the `group` and the `length` of each one's link
    field: str


def grouped_counts(
    counts: pd.DataFrame, observed: Observations, model: Model, field: str | None
) -> GroupedCounts:
    """Without a `field`, by the link type; or by the capacity if all are of one type."""
    network = model.network
    is_link_count = ((counts["kind"] == "link") & (counts["bound"] == "")).to_numpy()
    is_link_count = is_link_count & (observed["period"] == "")
    arcs = observed.one_arc_each()[is_link_count]
    values = pd.Series(np.nan, range(len(arcs)), object)
    if model.source.folder:
        by_way = read_link_field(model.source.folder, field or USUAL_FIELD, "--group-by")
        for way, of_links in by_way.items():
            is_member = (network.direction[arcs] == way) | (way == 0)
            values[is_member] = of_links.reindex(network.link_id[arcs[is_member]]).to_numpy()
    if field is None and values.nunique() < 2:
        field = "capacity"
        values = pd.Series(network.delay[arcs, 1])
    grouped = counts[is_link_count].assign(group=_groups(values), length=network.length[arcs])
    return GroupedCounts(counts=grouped, field=field or USUAL_FIELD)


def _groups(values: pd.Series) -> Array:
    numbers = pd.to_numeric(values, errors="coerce")
    if numbers.nunique() <= MOST_GROUPS or numbers.count() < values.count():
        return np.array([as_word(tidied(value)) or "(blank)" for value in values], object)
    by_band = numbers.groupby(pd.qcut(numbers, BANDS, labels=False, duplicates="drop"))
    least, most = (by_band.transform(end).map("{:,.5g}".format) for end in ("min", "max"))
    labels = least.where(least == most, least + " to " + most)
    return labels.where(numbers.notna(), "(blank)").to_numpy(object)


def fit_by_group(grouped: pd.DataFrame) -> pd.DataFrame:
    """For each class, a row for each group, the highest or else the busiest first, and one for
    all. Fitted and held-out counts are taken together."""
    rows = []
    for users, of_class in grouped.groupby("class"):
        parts = sorted(of_class.groupby("group"), key=_rank, reverse=True)
        for group, part in [*parts, (ALL, of_class)]:
            rows.append({"class": users, "group": group, **_figures(part)})
    return pd.DataFrame(rows)


def _rank(item: tuple[str, pd.DataFrame]) -> tuple[float, float]:
    group, part = item
    number = as_number(group.partition(" to ")[0], POINT)
    return -np.inf if number is None else number, part["count"].mean()


def _figures(part: pd.DataFrame) -> dict[str, float]:
    count = part["count"].to_numpy()
    length = part["length"].to_numpy()
    figures = {"counts": len(part), "mean_count": count.mean(), "vehicle_distance": count @ length}
    for stage in STAGES:
        modelled = part[stage].to_numpy()
        figures |= {
            f"percent_bias_{stage}": float(percent_change(count.sum(), modelled.sum())),
            f"percent_rmse_{stage}": percent_rmse(modelled, count),
            f"vehicle_distance_{stage}": modelled @ length,
        }
    return figures


def biased_groups(grouped: pd.DataFrame) -> Iterator[tuple[str, float]]:
    """The groups that the prior loads differently from the rest, each with its flow over its
    counts as a share of theirs, less 1. The rows of a station err together, and so are one."""
    stations = grouped.groupby(["group", "station"])[["count", "before"]].sum()
    for group in stations.index.unique("group"):
        is_member = stations.index.get_level_values("group") == group
        if min(is_member.sum(), (~is_member).sum()) >= FEWEST_STATIONS:
            inside, inside_variance = _log_ratio(stations[is_member])
            rest, rest_variance = _log_ratio(stations[~is_member])
            is_clear = abs(inside - rest) > STANDARD_ERRORS * np.sqrt(
                inside_variance + rest_variance
            )
            if is_clear and abs(bias := np.expm1(inside - rest)) > LEAST_BIAS:
                yield group, float(bias)


def _log_ratio(stations: pd.DataFrame) -> tuple[float, float]:
    """The logarithm of total flow over total count, and its variance."""
    flow = stations["before"].sum()
    count = stations["count"].sum()
    if not (flow and count):
        return np.nan, np.nan
    residuals = stations["before"] - flow / count * stations["count"]
    return np.log(flow / count), (residuals**2).sum() / flow**2


def by_screenline(counts: pd.DataFrame) -> pd.DataFrame:
    """Return the counts with a row for each screenline that they lie on."""
    names = counts["screenline"].str.split(BETWEEN_SCREENLINES, regex=False)
    return counts.assign(screenline=names).explode("screenline", ignore_index=True)


def screenlines(counts: pd.DataFrame, ways: pd.Series | None = None) -> pd.DataFrame:
    """With the totals over several links. A line is judged whole, whichever of its counts are held
    out. `ways` says how each count crosses its line, as far as that is known."""
    judged = counts[counts["bound"] == ""]
    names = judged["screenline"].mask(judged["kind"] == "link total", judged["site"])
    judged = judged.assign(screenline=names, way=ways).query("screenline != ''")
    rows = []
    for (name, users, _), line in judged.groupby(["screenline", "class", "kind"]):
        parts = list(line.groupby("way")) if line["way"].notna().all() else []
        for way, part in [(WHOLE, line), *(parts if len(parts) > 1 else [])]:
            which = SETS[tuple(sorted(set(part["held_out"])))]
            rows.append([name, users, which, *part[["count", *STAGES]].sum(), len(part), way])
    lines = pd.DataFrame(rows, columns=COLUMNS).astype(dict.fromkeys(["count", *STAGES], float))
    for stage in STAGES:
        lines[f"percent_{stage}"] = percent_change(lines["count"], lines[stage])
    return lines.assign(meets_tag=lines["percent_after"].abs() <= TAG_WITHIN)


def ways_across(counts: pd.DataFrame, model: Model) -> pd.Series:
    """For the counts of one direction that are on a screenline. It takes a project's nodes."""
    ways = pd.Series(None, counts.index, object)
    on_lines = counts[(counts["screenline"] != "") & counts["direction"].isin([AB, BA])]
    if on_lines.empty or not model.source.folder:
        return ways
    nodes = read_node_points(model.source.folder)
    squeeze = np.cos(np.radians(nodes["lat"].mean().clip(-80, 80)))
    places = squeeze * nodes["lon"] + 1j * nodes["lat"]
    for _, line in on_lines.groupby("screenline"):
        arcs = [
            model.network.arc_of[arc]
            for arc in zip(line["link_id"], line["direction"], strict=True)
        ]
        start, end = (places[ids].to_numpy() for ids in model.network.ends[arcs].T)
        ways[line.index] = _ways(
            middle=(start + end) / 2, heading=np.exp(1j * np.angle(end - start))
        )
    return ways


def _ways(middle: Array, heading: Array) -> Array:
    """Places are complex numbers. A cordon's roads point at its centre, and a line's run alike."""
    across = np.exp(0.5j * np.angle(np.sum(heading**2)))
    along_axis = (heading / across).real
    outward = (heading / np.exp(1j * np.angle(middle - middle.mean()))).real
    if np.abs(outward).mean() > np.abs(along_axis).mean() + 0.01:
        return np.where(outward > 0, "outbound", "inbound")
    bearing = 90 - np.degrees(np.angle(across))
    return np.array(
        [f"{point_name((bearing + 180 * (part < 0)) % 360)}bound" for part in along_axis]
    )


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
