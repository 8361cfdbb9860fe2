"""Counts that the other counts contradict, and why that may be."""

import numpy as np
import pandas as pd

from ..model import Array, Network
from ..observations.rows import Observations
from ..weights.likelihood import FAR_OFF

MATERIAL = 0.2  # of the volume: a smaller miss is no fault worth a visit, however sure we are


def opposite_arcs(network: Network, observed: Observations) -> tuple[Array, Array]:
    """For counts of one arc: that arc, and the one that runs back. Else -1."""
    arc_between = {tuple(ends): arc for arc, ends in enumerate(network.ends.tolist())}
    keys = observed.table[["link_id", "direction"]].fillna(-9).astype(int).to_numpy().tolist()
    arcs = [network.arc_of.get((link, way), -1) for link, way in keys]
    back = [
        -1
        if arc < 0
        else network.arc_of.get((link, -way), arc_between.get(tuple(network.ends[arc, ::-1]), -1))
        for arc, (link, way) in zip(arcs, keys, strict=True)
    ]
    return np.array(arcs), np.array(back)


def diagnose(
    counts: pd.DataFrame, observed: Observations, network: Network, flows: Array
) -> pd.DataFrame:
    """The columns `suspect` and `cause`, from `predicted` and `surprise`."""
    count, predicted = counts["count"].to_numpy(), counts["predicted"].to_numpy().clip(0)
    miss = np.abs(count - predicted)
    volume = np.maximum(count, predicted) + 0.25 * np.median(count)
    suspect = (counts["surprise"].abs() > FAR_OFF) & (miss > MATERIAL * volume)
    suspect = suspect.to_numpy() & observed.on_roads
    arcs, back = opposite_arcs(network, observed)
    own_count = dict(zip(zip(arcs, counts["class"], strict=True), count, strict=True))
    causes = [""] * len(counts)
    for i in np.flatnonzero(suspect):
        ratio, swapped = count[i] / max(predicted[i], 1e-9), False
        if back[i] >= 0:
            other_flow = sum(
                rows[i, arcs[i]] * f[back[i]]
                for rows, f in zip(observed.on_arcs, flows, strict=True)
            )
            other_count = own_count.get((back[i], counts["class"].iloc[i]))
            swapped = abs(count[i] - other_flow) < miss[i] / 3
            # Where the other direction is counted too, it must be wrong the other way round.
            swapped &= (
                not 1.7 < ratio < 2.4 and ratio > 0.1
                if other_count is None
                else abs(other_count - predicted[i]) < miss[i] / 3
            )
        if swapped:
            causes[i] = "direction swapped"
        elif ratio < 0.15:
            causes[i] = "about zero"
        elif 1.6 < ratio < 2.6:
            causes[i] = "about double"
    # Of a swapped pair, one may lie where no path passes, and so not have been judged.
    for i in np.flatnonzero(np.array(causes) == "direction swapped"):
        for partner in np.flatnonzero(
            (arcs == back[i]) & (counts["class"] == counts["class"].iloc[i])
        ):
            suspect[partner] = True
            causes[partner] = causes[i]
    return pd.DataFrame({"suspect": suspect, "cause": causes}, index=counts.index)
