"""The fit by type of road, or by any other link field."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.network import Model
from ..core.observations import Observations
from ..core.traffic import percent_change, percent_rmse
from ..project.links import read_link_field
from ..read.values import POINT, as_number, as_word, tidied
from .count_fit import STAGES

ALL = "all"
USUAL_FIELD = "link_type"
MOST_GROUPS = 12  # a numeric field with more values is cut into bands
BANDS = 5
# A type of road is biased if it has so many stations, and differs from the others by so much.
FEWEST_STATIONS = 6
LEAST_BIAS = 0.1
STANDARD_ERRORS = 2.5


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
