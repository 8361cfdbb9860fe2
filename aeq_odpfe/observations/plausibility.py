"""Counts that cannot all be right, as more traffic enters a node than leaves it."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.errors import Finding, first_few
from ..core.network import Model
from .entries import Entry, Sum

STANDARD_ERRORS = 3.5  # by which the two sides may differ
USUAL_ERROR = 0.05  # of a count without a std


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
