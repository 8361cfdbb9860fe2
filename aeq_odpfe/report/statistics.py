"""The figures by which modellers judge a fit and a change of matrix."""

import numpy as np
import pandas as pd

from ..model import Array

# Florida's %RMSE by daily volume: from, acceptable, preferable. And for all counts together.
FLORIDA = [(0, 100, 45), (5000, 45, 35), (10000, 35, 27), (15000, 30, 25), (20000, 27, 15)]
FLORIDA += [(30000, 25, 15), (50000, 20, 10), (60000, 19, 10)]
FLORIDA_ALL = 45, 35
# UK TAG M3.1: how far the slope may be from 1, and the least R².
TAG_REGRESSION = {"cells": (0.02, 0.95), "productions": (0.01, 0.98), "attractions": (0.01, 0.98)}
TAG_LINKS, TAG_WITHIN = 85.0, 5.0  # per cent
STAGES = "before", "after"


def geh(modelled: Array, count: Array, hours: float | None) -> Array:
    """On hourly flows. Without a period, the flows are taken as they are."""
    return np.sqrt(2 * (modelled - count) ** 2 / np.maximum(modelled + count, 1e-12) / (hours or 1))


def meets_tag(modelled: Array, count: Array, hours: float) -> Array:
    allowed = np.select(
        [count / hours < 700, count / hours <= 2700], [100, 0.15 * count / hours], 400
    )
    return (geh(modelled, count, hours) < 5) | (np.abs(modelled - count) / hours <= allowed)


def percent_rmse(modelled: Array, count: Array) -> float:
    """Florida's, which divides by n - 1."""
    if not count.sum():
        return np.nan
    return float(
        100 * np.sqrt(np.sum((modelled - count) ** 2) / max(len(count) - 1, 1)) / count.mean()
    )


def percent_change(before: Array | float, after: Array | float) -> Array:
    return 100 * (after - before) / np.where(before, before, np.nan)


def regression(x: Array, y: Array) -> dict[str, float]:
    dx, dy = x - x.mean(), y - y.mean()
    xx, xy, yy = dx @ dx or np.nan, dx @ dy, dy @ dy or np.nan
    return {"slope": xy / xx, "intercept": y.mean() - x.mean() * xy / xx, "r2": xy**2 / xx / yy}


def _sets(counts: pd.DataFrame) -> pd.DataFrame:
    """Observations that are only bounds have no error to speak of."""
    exact = counts[counts["bound"] == ""]
    return exact.assign(set=np.where(exact["held_out"], "held out", "fitted"))


def fit(counts: pd.DataFrame, hours: float | None) -> pd.DataFrame:
    rows = []
    for (which, kind, users), part in _sets(counts).groupby(["set", "kind", "class"]):
        count = part["count"].to_numpy()
        row = {"set": which, "kind": kind, "class": users, "counts": len(part)}
        for stage in STAGES:
            flow = part[stage].to_numpy()
            row[f"rmse_{stage}"] = float(np.sqrt(np.mean((flow - count) ** 2)))
            row[f"percent_rmse_{stage}"] = percent_rmse(flow, count)
            row[f"percent_geh_below_5_{stage}"] = 100 * np.mean(geh(flow, count, hours) < 5)
            judged = hours and kind in ("link", "turn")
            row[f"percent_meeting_tag_{stage}"] = (
                100 * np.mean(meets_tag(flow, count, hours or 1)) if judged else np.nan
            )
        rows.append(row)
    return pd.DataFrame(rows)


def overall(counts: pd.DataFrame, hours: float | None) -> dict[str, dict[str, float]]:
    """One line for the fitted and one for the held-out: of link counts, if there are any."""
    exact = _sets(counts)
    is_link = exact["kind"] == "link"
    chosen = exact[is_link | ~is_link.groupby(exact["set"]).transform("any")]
    lines = fit(chosen.assign(kind="link", **{"class": "all"}), hours)
    return {
        line.pop("set").replace(" ", "_"): line
        for line in lines.drop(columns=["kind", "class"], errors="ignore").to_dict("records")
    }


def volume_groups(counts: pd.DataFrame, hours: float | None) -> pd.DataFrame:
    """Link counts in Florida's daily bands. A shorter period is scaled to 24 hours for grouping."""
    links, rows = _sets(counts).query("kind == 'link'"), []
    starts = [start for start, _, _ in FLORIDA]
    names = [f"{a:,} to {b:,}" for a, b in zip(starts, starts[1:], strict=False)] + [
        f"{starts[-1]:,} and over"
    ]
    for (which, users), part in links.groupby(["set", "class"]):
        band = np.searchsorted(starts, part["count"] * 24 / (hours or 24), side="right") - 1
        groups = [(names[b], part[band == b], FLORIDA[b][1:]) for b in np.unique(band)]
        for name, group, limits in [*groups, ("all", part, FLORIDA_ALL)]:
            errors = [percent_rmse(group[s].to_numpy(), group["count"].to_numpy()) for s in STAGES]
            rows.append(
                (which, users, name, len(group), *errors, *(limits if hours else [np.nan] * 2))
            )
    columns = "set class volume counts percent_rmse_before percent_rmse_after acceptable preferable"
    return pd.DataFrame(rows, columns=columns.split())


def screenlines(counts: pd.DataFrame) -> pd.DataFrame:
    """Counts summed by their `screenline`, and the totals over several links."""
    exact = _sets(counts)
    exact["screenline"] = exact["screenline"].where(exact["kind"] != "link total", exact["site"])
    groups = exact[exact["screenline"] != ""].groupby(["screenline", "class", "set", "kind"])
    lines = (
        groups[["count", *STAGES]]
        .sum()
        .assign(counts=groups.size())
        .reset_index()
        .drop(columns="kind")
    )
    for stage in STAGES:
        lines[f"percent_{stage}"] = percent_change(lines["count"], lines[stage])
    return lines.assign(meets_tag=lines["percent_after"].abs() <= TAG_WITHIN)


def length_moments(trips: Array, length: Array) -> tuple[float, float]:
    mean = trips @ length / (trips.sum() or np.nan)
    return mean, np.sqrt(trips @ (length - mean) ** 2 / (trips.sum() or np.nan))


def used_cells(before: Array, after: Array) -> tuple[Array, Array]:
    """Those off the diagonal with trips in either matrix. The rest would flatter R²."""
    used = ((before > 0) | (after > 0)) & ~np.eye(before.shape[-1], dtype=bool)
    return before[used], after[used]


def share_moved(before: Array, after: Array) -> float:
    """Σ |after - before| / Σ before, off the diagonal."""
    before, after = used_cells(before, after)
    return float(np.abs(after - before).sum() / (before.sum() or np.nan))


def matrix_change(before: Array, after: Array, length: Array) -> pd.DataFrame:
    """`length` is NaN for pairs that do not travel."""
    pairs = {"cells": used_cells(before, after)}
    pairs |= {
        name: (before.sum(axis), after.sum(axis))
        for name, axis in (("productions", 1), ("attractions", 0))
    }
    rows = []
    for name, (x, y) in pairs.items():
        line, (slack, least) = regression(x, y), TAG_REGRESSION[name]
        rows.append(
            {
                "measure": name,
                **line,
                "meets_tag": abs(line["slope"] - 1) <= slack and line["r2"] > least,
            }
        )
    travels = ~np.isnan(length)
    moments = [(m.sum(), *length_moments(m[travels], length[travels])) for m in (before, after)]
    for name, x, y in zip(
        ["total trips", "mean trip length", "spread of trip length"], *moments, strict=True
    ):
        change = float(percent_change(x, y))
        meets = None if name == "total trips" else abs(change) <= TAG_WITHIN
        rows.append(
            {"measure": name, "before": x, "after": y, "percent": change, "meets_tag": meets}
        )
    return pd.DataFrame(rows)


def sector_change(before: Array, after: Array, sector: Array, names: list[str]) -> pd.DataFrame:
    pair, n = (sector[:, None] * len(names) + sector).ravel(), len(names)
    totals = pd.DataFrame({"from_sector": np.repeat(names, n), "to_sector": np.tile(names, n)})
    for stage, trips in zip(STAGES, (before, after), strict=True):
        totals[stage] = np.bincount(pair, trips.ravel(), n * n)
    totals["percent"] = percent_change(totals["before"], totals["after"])
    totals["meets_tag"] = (totals["after"] - totals["before"]).abs() <= TAG_WITHIN / 100 * totals[
        "before"
    ]
    return totals


def largest_movers(before: Array, after: Array, zones: Array, most: int = 15) -> pd.DataFrame:
    change = np.abs(after - before).ravel()
    top = np.argpartition(-change, min(most, len(change) - 1))[:most]
    top = top[np.argsort(-change[top], kind="stable")]
    o, d = np.unravel_index(top[change[top] > 0], before.shape)
    movers = {
        "origin": zones[o],
        "destination": zones[d],
        "before": before[o, d],
        "after": after[o, d],
    }
    return pd.DataFrame(movers).assign(change=after[o, d] - before[o, d])
