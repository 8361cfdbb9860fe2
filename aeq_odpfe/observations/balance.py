"""Counts that no demand can fit together, because they disagree around a node."""

import numpy as np
import pandas as pd

from ..errors import some
from ..model import Model
from .entries import Entry


def unbalanced_nodes(entries: list[Entry], model: Model) -> list[str]:
    """A warning for each node where all links on one side are counted, and the other has more."""
    network, found = model.network, []
    node_id, ends = np.unique(network.ends, return_inverse=True)
    tail, head = ends.reshape(-1, 2).T
    single = [e for e in entries if e.space == "arcs" and len(e.terms) == 1 and not e.about["side"]]
    for weights in sorted({tuple(e.weights) for e in single}):
        same = [e for e in single if tuple(e.weights) == weights]
        arcs = pd.DataFrame([e.about for e in same]).groupby([next(iter(e.terms)) for e in same])
        count = arcs["count"].mean().reindex(range(network.arcs)).to_numpy()
        std = arcs["std"].mean().reindex(range(network.arcs)).to_numpy()
        variance = np.where(std > 0, std**2, count + (0.05 * count) ** 2 + 1)
        classes = [c for c, weight in zip(model.classes, weights, strict=True) if weight]
        is_open = np.isfinite([c.fixed_cost for c in classes]).any(axis=0)
        (inflow, in_gaps, in_var), (outflow, out_gaps, out_var) = (
            [
                np.bincount(ends, np.nan_to_num(v), len(node_id))
                for v in (count, 1.0 * (np.isnan(count) & is_open), variance)
            ]
            for ends in (head, tail)
        )
        slack = 3.5 * np.sqrt(in_var + out_var)
        wrong = ((out_gaps == 0) & (inflow > outflow + slack)) | (
            (in_gaps == 0) & (outflow > inflow + slack)
        )
        wrong &= ~np.isin(node_id, network.zones)  # trips begin and end there
        for node in np.flatnonzero(wrong):
            around = ((head == node) | (tail == node)) & ~np.isnan(count)
            found.append(
                f"Counts conflict at node {node_id[node]} (class {same[0].about['class']}): "
                f"{inflow[node]:,.0f} in and {outflow[node]:,.0f} out. No demand fits them all; "
                f"check links {some(np.unique(network.link_id[around]))}."
            )
    return found
