"""Observations that cannot be of the same traffic as the prior, or as each other around a node."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ..model.network import Model
from ..model.observations import ON_ROADS, Observations
from ..support.arrays import Array
from ..support.errors import Finding, first_few
from .entries import Entry, Sum

FEWEST_COUNTS = 3
FAR_OFF = 2.0  # times the prior's flows, or that many times less
FAR_OFF_BY_ITSELF = 5.0  # for one or two values, and for bounds
SCALED_BY_FLAG = "counts", "turns", "link_totals"
NAMES = {
    "link": "link counts",
    "turn": "turn counts",
    "plate match": "plate matches",
    "trip length": "trips in the bands of length",
}
MANY_ZEROS = 0.1  # of the counts
BUSY = 0.1  # of the mean flow at the counts
STANDARD_ERRORS = 3.5  # by which the two sides may differ
USUAL_ERROR = 0.05  # of a count without a std


def implausible_counts(observations: Observations, of_prior: Array) -> Iterator[Finding]:
    """Warnings. `of_prior` is the value of each observation when the prior is assigned."""
    is_judged = _is_judged(observations)
    if not is_judged.any():
        return
    is_busy = of_prior > BUSY * of_prior[is_judged].mean()
    is_odd_zero = is_judged & is_busy & (observations["count"] == 0)
    if is_odd_zero.sum() >= max(FEWEST_COUNTS, MANY_ZEROS * is_judged.sum()):
        yield Finding(
            "zero_counts",
            f"{is_odd_zero.sum():,} of {is_judged.sum():,} counts are zero where the prior has "
            f"traffic: {first_few(observations['site'][is_odd_zero], 3)}. They take trips out of "
            "the matrix. If zero stands for not counted, give --zero-is-missing.",
        )
    yield from out_of_scale(observations, of_prior)


def out_of_scale(observations: Observations, of_prior: Array) -> list[Finding]:
    """A warning for each table, kind, class and period whose total and most of whose values differ
    from the prior's. A bound counts where the prior breaks it."""
    table = observations.table.assign(prior=of_prior)
    table["file"] = table["source"].str.rpartition(", row ")[0]
    is_judged = (table["sign"] * (table["prior"] - table["count"]) >= 0) & (table["record"] == 0)
    table = table[is_judged & (table["count"] > 0) & (table["prior"] > 0)]
    far = []
    for _, part in table.groupby(["table", "file", "kind", "class", "period"], sort=False):
        ratios = part["count"].sum() / part["prior"].sum(), np.median(part.eval("count / prior"))
        is_enough = len(part) >= min(FEWEST_COUNTS, len(table)) and not part["sign"].any()
        limit = FAR_OFF if is_enough else FAR_OFF_BY_ITSELF
        if min(ratios) > limit or max(ratios) < 1 / limit:
            far.append((part, float(ratios[0])))
    of_flag = table["table"].isin(SCALED_BY_FLAG).sum()
    all_alike = of_flag == sum(part["table"].isin(SCALED_BY_FLAG).sum() for part, _ in far)
    has_repeats = bool(observations.table.duplicated(["sum", "period"]).any())
    return [
        Finding("off_scale", _warning(part, ratio, all_alike, has_repeats)) for part, ratio in far
    ]


def _warning(part: pd.DataFrame, ratio: float, all_alike: bool, has_repeats: bool) -> str:
    """`all_alike` says whether all that --count-factor scales is far off."""
    first = part.iloc[0]
    key = first["table"]
    name = NAMES.get(first["kind"], f"{first['kind']}s")
    name += (first["class"] != "all") * f" of {first['class']}"
    name += bool(first["period"]) * f" in {first['period']}"
    found = (
        f"The {name} are about {float(f'{ratio:.2g}'):g} times the prior's "
        f"{'flows' if first['kind'] in ON_ROADS else 'trips'}."
    )
    if first["kind"] == "turn" and part["count"].max() <= 1:
        return f"{found} They look like shares. Multiply each by the count of its approach."
    remedy = (
        "Scale that table alone in the settings file, with "
        f"{key}: {{file: {Path(first['file']).name}, factor: {float(f'{1 / ratio:.2g}'):g}}}"
    )
    if key in SCALED_BY_FLAG and all_alike:
        remedy = "Scale them with --count-factor"
    if ratio < 1 and has_repeats and key in ("counts", "turns"):
        remedy += ", or add up their rows with --repeats sum"
    if ratio < 1 and key != "counts":
        remedy += f". If they are a sample, give --expand {key} instead"
    return f"{found} Are they for the same period, and in the same units? {remedy}."


def _is_judged(observations: Observations) -> Array:
    return observations.at_sites & (observations["sign"] == 0) & (observations["record"] == 0)


@dataclass(frozen=True)
class _Side:
    """By node, the arcs that enter it, or those that leave it."""

    total: Array
    variance: Array
    is_all_counted: Array


def unbalanced_nodes(entries: list[Entry], model: Model) -> list[Finding]:
    """A warning for each node where all links on one side are counted, and the other has more."""
    of_same_classes = defaultdict(list)
    for entry in entries:
        if entry.sums is Sum.ARCS and len(entry.terms) == 1 and not entry.measured.sign:
            of_same_classes[tuple(entry.measured.weights)].append(entry)
    return [
        warning
        for weights in sorted(of_same_classes)
        for warning in _conflicts(of_same_classes[weights], model)
    ]


def _conflicts(entries: list[Entry], model: Model) -> Iterator[Finding]:
    """Among counts of single arcs, all of the same classes."""
    network = model.network
    first = entries[0].measured
    node_id, ends = np.unique(network.ends, return_inverse=True)
    tail, head = ends.reshape(-1, 2).T
    rows = pd.DataFrame(
        {"count": entry.measured.count, "std": entry.measured.std, "arc": entry.terms[0]}
        for entry in entries
    )
    by_arc = rows.groupby("arc").mean().reindex(range(network.arcs))
    count = by_arc["count"].to_numpy()
    std = by_arc["std"].to_numpy()
    variance = np.where(std > 0, std**2, count + (USUAL_ERROR * count) ** 2 + 1)
    is_uncounted = np.isnan(count) & model.is_open[first.weights > 0].any(axis=0)

    def side(node: Array) -> _Side:
        return _Side(
            total=np.bincount(node, np.nan_to_num(count), len(node_id)),
            variance=np.bincount(node, np.nan_to_num(variance), len(node_id)),
            is_all_counted=np.bincount(node, is_uncounted, len(node_id)) == 0,
        )

    entering = side(head)
    leaving = side(tail)
    slack = STANDARD_ERRORS * np.sqrt(entering.variance + leaving.variance)
    too_much_in = leaving.is_all_counted & (entering.total > leaving.total + slack)
    too_much_out = entering.is_all_counted & (leaving.total > entering.total + slack)
    in_period = first.periods and f", {first.periods}"
    is_junction = ~np.isin(node_id, network.zones)  # trips begin and end at the others
    for node in np.flatnonzero((too_much_in | too_much_out) & is_junction):
        is_around = ((head == node) | (tail == node)) & ~np.isnan(count)
        yield Finding(
            "counts_conflict",
            f"Counts conflict at node {node_id[node]} (class {first.classes}{in_period}): "
            f"{entering.total[node]:,.0f} in and {leaving.total[node]:,.0f} out. No demand fits "
            f"them all; check links {first_few(np.unique(network.link_id[is_around]))}.",
            ids=[node_id[node]],
        )
