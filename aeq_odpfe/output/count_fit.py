"""The fit to the counts: in all, by volume, by type of road and by screenline, and the suspects.

Each table is made from the table of counts, in which `before` and `after` are the modelled values
of the prior and of the new matrix.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.network import AB, BA, Model, Network
from ..core.observations import BETWEEN_SCREENLINES, headline_of
from ..core.traffic import meets_tag, percent_change, percent_rmse, regression, rmse
from ..core.turns import NO_ARC
from ..estimator.likelihood import OUTLIER
from ..estimator.outcome import Outcome
from ..project.links import read_link_field, read_node_points
from ..read.directions import point_name
from ..read.road_map import longitude_scale
from ..read.values import POINT, as_number, as_word, tidied
from .before_after import STAGES, BeforeAfter, Hours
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
BOOTSTRAPS = 500

# By the values that `held_out` has on a screenline.
SETS = {(False,): "fitted", (True,): "held out", (False, True): "partly held out"}
SCREENLINE_COLUMNS = ["screenline", "class", "set", "count", *STAGES, "counts", "direction"]

# Each measure of fit takes rows of the table of counts, and the column of their modelled values.
MEASURES: dict[str, Callable[[pd.DataFrame, str], float]] = {
    "rmse": lambda rows, stage: rmse(rows[stage] - rows["count"]),
    "percent_rmse": lambda rows, stage: percent_rmse(rows[stage], rows["count"]),
    "percent_bias": lambda rows, stage: float(percent_change(*rows[["count", stage]].sum())),
    "slope": lambda rows, stage: regression(rows["count"], rows[stage]).slope,
    "r2": lambda rows, stage: regression(rows["count"], rows[stage]).r2,
    "vehicle_distance": lambda rows, stage: rows[stage] @ rows["length"],
    "percent_geh_below_5": lambda rows, stage: 100 * (rows[f"geh_{stage}"].dropna() < 5).mean(),
    "percent_meeting_tag": lambda rows, stage: _percent_meeting_tag(rows, stage),
    "percent_within": lambda rows, stage: 100 * rows[f"within_{stage}"].mean(),
}

MATERIAL = 0.2  # of the volume: a smaller miss is no fault worth a visit, however sure we are


def fit_table(counts: pd.DataFrame, hours: Hours) -> pd.DataFrame:
    """Return the fit of each set, kind and class of counts, and of each period if there are any."""
    keys = ["set", "kind", "class"] + ["period"] * ("period" in counts)
    rows = []
    for values, part in _judged(counts).groupby(keys):
        whose = dict(zip(keys, values, strict=True))
        figures = _headline_figures(part, hours, has_criterion=whose["kind"] in ("link", "turn"))
        rows.append(whose | figures | before_and_after(part, "slope", "r2"))
    return pd.DataFrame(rows)


def headline_counts(counts: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Return the "fitted" and the "held_out" counts by which a fit is summed up. They are the whole
    day's link counts where there are such counts, and either set may be empty."""
    exact = _judged(counts)
    sets = {"fitted": exact[~exact["held_out"]], "held_out": exact[exact["held_out"]]}
    return {which: rows[headline_of(rows)] for which, rows in sets.items()}


def overall_fit(counts: pd.DataFrame, hours: Hours) -> dict[str, dict[str, Any]]:
    """Return the summary's figures for each set of `headline_counts` that has any."""
    fits = {}
    for which, rows in headline_counts(counts).items():
        if rows.empty:
            continue
        fit: dict[str, Any] = _headline_figures(rows, hours, has_criterion=True)
        if which == "held_out":
            errors = rows["after"] - rows["count"]
            fit |= percent_rmse_interval(errors, rows["count"], rows["station"])
        fits[which] = fit | {"kinds": sorted(set(rows["kind"]))}
    return fits


def percent_rmse_interval(errors: Array, count: Array, station: Array) -> dict[str, float]:
    """Return the two ends of a 90% interval for the %RMSE of these counts. It is for the chance in
    which stations were counted, and comes from a bootstrap of the stations."""
    rows = pd.DataFrame({"squares": errors**2, "count": count, "rows": 1})
    stations = rows.groupby(station).sum().to_numpy()
    rng = np.random.default_rng(0)
    samples = [rng.choice(stations, len(stations)).sum(axis=0) for _ in range(BOOTSTRAPS)]
    squares, total, number = np.transpose(samples)
    percent = 100 * np.sqrt(squares / (number - 1).clip(1)) * number / total.clip(1e-9)
    ends = np.quantile(percent, [0.05, 0.95]) if len(stations) > 2 else [np.nan, np.nan]
    return {"percent_rmse_low": ends[0], "percent_rmse_high": ends[1]}


def travel_time_fit(times: pd.DataFrame) -> Iterator[dict[str, Any]]:
    """Yield the fit to the observed times of links and of journeys, with held-out times apart."""
    for (kind, is_held_out), rows in times.groupby(["kind", "held_out"]) if len(times) else ():
        fit = {"kind": kind, "held_out": is_held_out, "times": len(rows)}
        like_counts = rows.assign(count=rows["observed"])
        fit |= before_and_after(like_counts, "percent_bias", "percent_rmse", "percent_within")
        meets_tag = bool(fit["percent_within_after"] > TAG_JOURNEYS)
        yield fit | {"meets_tag": meets_tag if kind == "journey" else None}


def before_and_after(counts: pd.DataFrame, *measures: str) -> dict[str, float]:
    """Return the named `MEASURES` of these counts, under keys such as "rmse_before"."""
    return {
        f"{name}_{stage}": MEASURES[name](counts, stage) for stage in STAGES for name in measures
    }


def _judged(counts: pd.DataFrame) -> pd.DataFrame:
    """Return the counts that are not mere bounds, each with its `set`: fitted or held out. A bound
    has no error to speak of."""
    exact = counts[counts["bound"] == ""]
    sets = np.where(exact["held_out"], "held out", "fitted")
    return exact.assign(set=sets, period=exact.get("period", ""))


def _headline_figures(counts: pd.DataFrame, hours: Hours, has_criterion: bool) -> dict[str, float]:
    """Return the number of these counts, their RMSE, and the shares that pass GEH and TAG's test.
    The last is NaN unless TAG has a criterion for such counts and for periods of their length."""
    length = np.array([hours[periods] or np.nan for periods in counts["period"]])
    has_test = has_criterion and all(has_hourly_test(each) for each in np.unique(length))
    counts = counts.assign(hours=length if has_test else np.nan)
    measures = "rmse", "percent_rmse", "percent_geh_below_5", "percent_meeting_tag"
    return {"counts": len(counts), **before_and_after(counts, *measures)}


def _percent_meeting_tag(counts: pd.DataFrame, stage: str) -> float:
    """Return the percentage of counts that meet TAG's test, or NaN if their `hours` are unknown."""
    if counts["hours"].isna().any():
        return np.nan
    return 100 * np.mean(meets_tag(*counts[[stage, "count", "hours"]].to_numpy().T))


def volume_groups(counts: pd.DataFrame, hours: float | None) -> pd.DataFrame:
    """Return the %RMSE of the link counts in Florida's bands of daily volume, with its limits.

    Counts of a period of fewer `hours` are scaled to a day, but only to place them in a band.
    """
    starts = [group.start for group in FLORIDA_GROUPS]
    labels = [f"{start:,} to {end:,}" for start, end in pairwise(starts)]
    labels.append(f"{starts[-1]:,} and over")

    def figures(part: pd.DataFrame, limits: VolumeGroup) -> dict[str, float]:
        return {
            "counts": len(part),
            **before_and_after(part, "percent_rmse"),
            "acceptable": limits.acceptable if hours else np.nan,
            "preferable": limits.preferable if hours else np.nan,
        }

    rows = []
    for (which, users), part in _judged(counts).query("kind == 'link'").groupby(["set", "class"]):
        whose = {"set": which, "class": users}
        daily = part["count"] * 24 / (hours or 24)
        for band, group in part.groupby(np.searchsorted(starts, daily, side="right") - 1):
            rows.append(whose | {"volume": labels[band]} | figures(group, FLORIDA_GROUPS[band]))
        rows.append(whose | {"volume": ALL} | figures(part, FLORIDA_OVERALL))
    columns = "set class volume counts percent_rmse_before percent_rmse_after acceptable preferable"
    return pd.DataFrame(rows, columns=columns.split())


class GroupedCounts(NamedTuple):
    """The link counts of the whole day, in groups by the value of a link field."""

    counts: pd.DataFrame  # those on links, with the `group` and the `length` of each one's link
    field: str


def grouped_counts(pair: BeforeAfter, counts: pd.DataFrame) -> GroupedCounts:
    """Return the link counts grouped by the field of --group-by. Without that option they are
    grouped by link type, or by capacity if all their links are of one type."""
    model, observed, field = pair.model, pair.observations, pair.settings.group_by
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
    """Return a group's label for each value. Many different numbers are cut into bands."""
    numbers = pd.to_numeric(values, errors="coerce")
    if numbers.nunique() <= MOST_GROUPS or numbers.count() < values.count():
        return np.array([as_word(tidied(value)) or "(blank)" for value in values], object)
    by_band = numbers.groupby(pd.qcut(numbers, BANDS, labels=False, duplicates="drop"))
    least, most = (by_band.transform(end).map("{:,.5g}".format) for end in ("min", "max"))
    labels = least.where(least == most, least + " to " + most)
    return labels.where(numbers.notna(), "(blank)").to_numpy(object)


def fit_by_group(grouped: pd.DataFrame) -> pd.DataFrame:
    """Return the fit of each class on each group of roads, and on all of them together.

    Fitted and held-out counts are taken together. The highest or busiest group comes first.
    """
    rows = []
    for users, of_class in grouped.groupby("class"):
        parts = sorted(of_class.groupby("group"), key=_rank, reverse=True)
        for group, part in [*parts, (ALL, of_class)]:
            row = {"class": users, "group": group, "counts": len(part)}
            row["mean_count"] = part["count"].mean()
            row["vehicle_distance"] = part["count"] @ part["length"]
            row |= before_and_after(part, "percent_bias", "percent_rmse", "vehicle_distance")
            rows.append(row)
    return pd.DataFrame(rows)


def _rank(item: tuple[str, pd.DataFrame]) -> tuple[float, float]:
    """Return a group's key for sorting: the number that its label begins with, and its mean
    count."""
    group, part = item
    number = as_number(group.partition(" to ")[0], POINT)
    return -np.inf if number is None else number, part["count"].mean()


def biased_groups(grouped: pd.DataFrame) -> Iterator[tuple[str, float]]:
    """Yield each group of roads that the prior clearly loads more or less than the other roads.

    With the group comes its bias: its ratio of flow to count over the others' ratio, less 1. The
    counts of one station err together, so they are taken as one.
    """
    stations = grouped.groupby(["group", "station"])[["count", "before"]].sum()
    for group in stations.index.unique("group"):
        is_member = stations.index.get_level_values("group") == group
        if min(is_member.sum(), (~is_member).sum()) >= FEWEST_STATIONS:
            inside, inside_variance = _log_ratio(stations[is_member])
            rest, rest_variance = _log_ratio(stations[~is_member])
            std = np.sqrt(inside_variance + rest_variance)
            is_clear = abs(inside - rest) > STANDARD_ERRORS * std
            if is_clear and abs(bias := np.expm1(inside - rest)) > LEAST_BIAS:
                yield group, float(bias)


def _log_ratio(stations: pd.DataFrame) -> tuple[float, float]:
    """Return the logarithm of the stations' total flow over their total count, and its variance."""
    flow = stations["before"].sum()
    count = stations["count"].sum()
    if not (flow and count):
        return np.nan, np.nan
    residuals = stations["before"] - flow / count * stations["count"]
    return np.log(flow / count), (residuals**2).sum() / flow**2


def by_screenline(counts: pd.DataFrame) -> pd.DataFrame:
    """Return the counts with one row for each screenline that a count lies on."""
    names = counts["screenline"].str.split(BETWEEN_SCREENLINES, regex=False)
    return counts.assign(screenline=names).explode("screenline", ignore_index=True)


def screenlines(counts: pd.DataFrame, ways: pd.Series | None = None) -> pd.DataFrame:
    """Return the observed and modelled totals of each screenline, whole and by direction.

    An observed total over several links is a screenline too. A line is judged whole, whichever of
    its counts are held out. `ways` says how each count crosses its line, where that is known.
    """
    judged = counts[counts["bound"] == ""]
    names = judged["screenline"].mask(judged["kind"] == "link total", judged["site"])
    judged = judged.assign(screenline=names, way=ways).query("screenline != ''")
    rows = []
    for (name, users, _), line in judged.groupby(["screenline", "class", "kind"]):
        parts = list(line.groupby("way")) if line["way"].notna().all() else []
        for way, part in [(ALL, line), *(parts if len(parts) > 1 else [])]:
            which = SETS[tuple(sorted(set(part["held_out"])))]
            rows.append([name, users, which, *part[["count", *STAGES]].sum(), len(part), way])
    lines = pd.DataFrame(rows, columns=SCREENLINE_COLUMNS).astype(
        dict.fromkeys(["count", *STAGES], float)
    )
    for stage in STAGES:
        lines[f"percent_{stage}"] = percent_change(lines["count"], lines[stage])
    return lines.assign(meets_tag=lines["percent_after"].abs() <= TAG_WITHIN)


def ways_across(counts: pd.DataFrame, model: Model) -> pd.Series:
    """Return the way in which each count crosses its screenline, such as "inbound" or "northbound".
    The way is None for a count of both directions, and for all without a project's nodes."""
    ways = pd.Series(None, counts.index, object)
    on_lines = counts[(counts["screenline"] != "") & counts["direction"].isin([AB, BA])]
    if on_lines.empty or not model.source.folder:
        return ways
    nodes = read_node_points(model.source.folder)
    squeeze = longitude_scale(nodes["lat"].mean())
    places = squeeze * nodes["lon"] + 1j * nodes["lat"]
    for _, line in on_lines.groupby("screenline"):
        links = zip(line["link_id"], line["direction"], strict=True)
        arcs = [model.network.arc_of[link] for link in links]
        start, end = (places[ids].to_numpy() for ids in model.network.ends[arcs].T)
        ways[line.index] = _ways(
            middle=(start + end) / 2, heading=np.exp(1j * np.angle(end - start))
        )
    return ways


def _ways(middle: Array, heading: Array) -> Array:
    """Return the way of each link across one screenline, from its middle and its heading.

    Both are complex numbers, with north imaginary. The line is taken for a cordon if its links
    point at their common centre more than they run alike.
    """
    across = np.exp(0.5j * np.angle(np.sum(heading**2)))
    along_axis = (heading / across).real
    outward = (heading / np.exp(1j * np.angle(middle - middle.mean()))).real
    if np.abs(outward).mean() > np.abs(along_axis).mean() + 0.01:
        return np.where(outward > 0, "outbound", "inbound")
    bearing = 90 - np.degrees(np.angle(across))
    return np.array(
        [f"{point_name((bearing + 180 * (part < 0)) % 360)}bound" for part in along_axis]
    )


def with_suspects(counts: pd.DataFrame, pair: BeforeAfter, outcome: Outcome) -> pd.DataFrame:
    """Return the table of counts with what the estimator made of each count.

    A count is `suspect` if it is an outlier against what the other stations predict, and misses by
    enough to matter. Its likely `cause` is named where one is seen.
    """
    weights = outcome.weights
    of_fitted = pd.DataFrame(
        {
            "std_used": np.sqrt(weights.count_variance),
            "weight": weights.error_sizes.robust_weight,
            "predicted": outcome.task.observed["count"] - weights.error_sizes.deleted_residual,
            "surprise": weights.error_sizes.standardised,  # the standardised residual
        }
    )
    fitted = counts.index[~counts["held_out"]]
    of_fitted = of_fitted.iloc[: len(fitted)].set_axis(fitted)  # without the control totals
    counts = counts.assign(in_solver=outcome.in_solver).join(of_fitted)
    # The estimator worked with a first guess at each sample's factor.
    observed = pair.observations
    for name, is_in in observed.samples.items():
        first_guess = outcome.task.observed["factor"][outcome.task.observed.samples[name]][0]
        scaled = ["in_solver", "std_used", "predicted"]
        counts.loc[is_in, scaled] *= observed["factor"][is_in][0] / first_guess

    count = counts["count"].to_numpy()
    predicted = counts["predicted"].to_numpy().clip(0)
    volume = np.maximum(count, predicted) + 0.25 * np.median(count)
    is_material = np.abs(count - predicted) > MATERIAL * volume
    is_outlier = counts["surprise"].abs().to_numpy() > OUTLIER
    is_suspect = is_outlier & is_material & pair.observations.on_roads
    # The two directions of a road that miss alike are suspect together.
    alike = [counts["station"], counts["class"], np.sign(count - predicted)]
    is_suspect |= (
        is_material
        & pd.Series(is_suspect, counts.index).groupby(alike).transform("any").eq(True).to_numpy()
    )
    causes = _causes(counts, pair, is_suspect)
    return counts.assign(suspect=is_suspect | (causes != ""), cause=causes)


def _causes(counts: pd.DataFrame, pair: BeforeAfter, is_suspect: Array) -> Array:
    """Return the likely cause of each observation's error, or a blank."""
    observed, network = pair.observations, pair.model.network
    count = observed["count"]
    predicted = counts["predicted"].to_numpy().clip(0)
    ratio = count / predicted.clip(1e-9)
    causes = np.full(len(counts), "", object)
    causes[is_suspect & (ratio < 0.15)] = "about zero"
    causes[is_suspect & (ratio > 1.6) & (ratio < 2.6)] = "about double"

    links = zip(observed["link_id"], observed["direction"], strict=True)
    arcs = np.array([network.arc_of.get(link, NO_ARC) for link in links])
    for row in np.flatnonzero(is_suspect & (arcs != NO_ARC)):
        if (arc_back := _arc_back(network, arcs[row])) == NO_ARC:
            continue
        class_weights = np.array([rows[row, arcs[row]] for rows in observed.on_arcs])
        flow_back = class_weights @ pair.after.assigned.flows[:, arc_back]
        is_opposite = (arcs == arc_back) & (observed["class"] == observed["class"][row])
        is_opposite &= observed["period"] == observed["period"][row]
        if _is_swapped(count[row], predicted[row], flow_back, count[is_opposite]):
            # Its partner may lie where no path passes, and so not have been judged.
            causes[is_opposite] = causes[row] = "direction swapped"
    return causes


def _is_swapped(count: float, predicted: float, flow_back: float, counts_back: Array) -> bool:
    """Return whether a count seems to be that of the opposite direction, whose modelled flow is
    `flow_back` and whose own counts, if it has any, are `counts_back`."""
    near = abs(count - predicted) / 3
    if not abs(count - flow_back) < near:
        return False
    if len(counts_back):  # then that one must be wrong the other way round
        return bool(abs(counts_back[-1] - predicted) < near)
    ratio = count / max(predicted, 1e-9)
    return ratio > 0.1 and not 1.7 < ratio < 2.4  # those have likelier causes


def _arc_back(network: Network, arc: int) -> int:
    """Return the arc that runs the other way, on the same link or else on another, or NO_ARC."""
    between_nodes = np.flatnonzero((network.ends == network.ends[arc, ::-1]).all(axis=1))
    on_same_link = network.link_id[arc], -network.direction[arc]
    return network.arc_of.get(on_same_link, max(between_nodes.tolist(), default=NO_ARC))


def worst_suspects_first(counts: pd.DataFrame) -> pd.DataFrame:
    """Return the suspect rows of the table of counts, the most surprising first."""
    return counts[counts["suspect"]].sort_values("surprise", key=abs, ascending=False)
