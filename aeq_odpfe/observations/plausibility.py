"""Counts that cannot be of the same traffic as the prior, or as each other around a node."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..model.network import Model
from ..model.observations import Observations
from ..support.arrays import Array
from ..support.errors import first_few
from .entries import Entry, Sum

FEWEST_COUNTS = 3
FAR_OFF = 2.0  # times the prior's flows, or that many times less
MANY_ZEROS = 0.1  # of the counts
BUSY = 0.1  # of the mean flow at the counts
STANDARD_ERRORS = 3.5  # by which the two sides may differ
USUAL_ERROR = 0.05  # of a count without a std


def implausible_counts(observations: Observations, of_prior: Array) -> Iterator[str]:
    """Warnings. `of_prior` is the value of each observation when the prior is assigned."""
    is_judged = _is_judged(observations)
    if not is_judged.any():
        return
    is_busy = of_prior > BUSY * of_prior[is_judged].mean()
    is_odd_zero = is_judged & is_busy & (observations["count"] == 0)
    if is_odd_zero.sum() >= max(FEWEST_COUNTS, MANY_ZEROS * is_judged.sum()):
        yield (
            f"{is_odd_zero.sum():,} of {is_judged.sum():,} counts are zero where the prior has "
            f"traffic: {first_few(observations['site'][is_odd_zero], 3)}. They take trips out of "
            "the matrix. If zero stands for not counted, give --zero-is-missing."
        )
    has_repeats = bool(observations.table.duplicated(["sum", "period"]).any())
    for name, ratio in ratios_far_off(observations, of_prior).items():
        yield (
            f"The {name} are about {float(f'{ratio:.2g}'):g} times the prior's flows. Are they for "
            "the same period, and in the same units? Scale them with --count-factor"
            f"{', or add up their rows with --repeats sum' * (ratio < 1 and has_repeats)}."
        )


def ratios_far_off(observations: Observations, of_prior: Array) -> dict[str, float]:
    """Counts over flows, by kind, class and period, where the totals and most counts differ."""
    table = observations.table.assign(flow=of_prior)
    table = table[_is_judged(observations) & (table["count"] > 0) & (table["flow"] > 0)]
    ratios = {}
    for (kind, users, period), part in table.groupby(["kind", "class", "period"]):
        of_totals = part["count"].sum() / part["flow"].sum()
        typical = np.median(part["count"] / part["flow"])
        is_far = min(of_totals, typical) > FAR_OFF or max(of_totals, typical) < 1 / FAR_OFF
        if is_far and len(part) >= min(FEWEST_COUNTS, len(table)):
            name = "link totals" if kind == "link total" else f"{kind} counts"
            name += (users != "all") * f" of {users}" + bool(period) * f" in {period}"
            ratios[name] = float(of_totals)
    return ratios


def _is_judged(observations: Observations) -> Array:
    return observations.on_roads & (observations["sign"] == 0)


@dataclass(frozen=True)
class _Side:
    """By node, the arcs that enter it, or those that leave it."""

    total: Array
    variance: Array
    is_all_counted: Array


def unbalanced_nodes(entries: list[Entry], model: Model) -> list[str]:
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


def _conflicts(entries: list[Entry], model: Model) -> Iterator[str]:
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
        yield (
            f"Counts conflict at node {node_id[node]} (class {first.classes}{in_period}): "
            f"{entering.total[node]:,.0f} in and {leaving.total[node]:,.0f} out. No demand fits "
            f"them all; check links {first_few(np.unique(network.link_id[is_around]))}."
        )
