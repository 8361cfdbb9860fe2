"""Counts that the other counts contradict, and why that may be."""

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.network import AB, BA, Network
from ..core.observations import Observations
from ..estimator.likelihood import OUTLIER
from ..estimator.outcome import Outcome
from .before_after import BeforeAfter

MATERIAL = 0.2  # of the volume: a smaller miss is no fault worth a visit, however sure we are
NO_ARC_COUNTED = -1
SWAPPED = "direction swapped"


def with_suspects(counts: pd.DataFrame, pair: BeforeAfter, outcome: Outcome) -> pd.DataFrame:
    """The table of counts, with what the estimator made of each."""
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
    causes = _causes(counts, pair, np.flatnonzero(is_suspect))
    return counts.assign(suspect=is_suspect | (causes != ""), cause=causes)


def _causes(counts: pd.DataFrame, pair: BeforeAfter, suspects: Array) -> Array:
    """By observation. It is blank where none is seen."""
    observed = pair.observations
    count = observed["count"]
    predicted = counts["predicted"].to_numpy().clip(0)
    arcs, arcs_back = _counted_and_opposite_arcs(pair.model.network, observed)
    causes = np.full(len(counts), "", object)
    for row in suspects:
        ratio = count[row] / max(predicted[row], 1e-9)
        if arcs_back[row] != NO_ARC_COUNTED:
            class_weights = np.array([rows[row, arcs[row]] for rows in observed.on_arcs])
            flow_back = class_weights @ pair.after.assigned.flows[:, arcs_back[row]]
            is_opposite = (arcs == arcs_back[row]) & (observed["class"] == observed["class"][row])
            is_opposite &= observed["period"] == observed["period"][row]
            if _is_swapped(count[row], predicted[row], flow_back, count[is_opposite]):
                # Its partner may lie where no path passes, and so not have been judged.
                causes[is_opposite] = SWAPPED
                causes[row] = SWAPPED
        if causes[row]:
            continue
        if ratio < 0.15:
            causes[row] = "about zero"
        elif 1.6 < ratio < 2.6:
            causes[row] = "about double"
    return causes


def _is_swapped(count: float, predicted: float, flow_back: float, counts_back: Array) -> bool:
    near = abs(count - predicted) / 3
    if not abs(count - flow_back) < near:
        return False
    if len(counts_back):  # then that one must be wrong the other way round
        return bool(abs(counts_back[-1] - predicted) < near)
    ratio = count / max(predicted, 1e-9)
    return ratio > 0.1 and not 1.7 < ratio < 2.4  # those have likelier causes


def _counted_and_opposite_arcs(network: Network, observed: Observations) -> tuple[Array, Array]:
    """For each count of a single arc: that arc, and the one that runs back."""
    arc_between = {tuple(ends): arc for arc, ends in enumerate(network.ends.tolist())}
    arcs = np.full(len(observed), NO_ARC_COUNTED)
    arcs_back = np.full(len(observed), NO_ARC_COUNTED)
    for row in np.flatnonzero(np.isin(observed["direction"], [AB, BA])):
        link = int(observed["link_id"][row])
        direction = int(observed["direction"][row])
        arcs[row] = network.arc_of[link, direction]
        start, end = network.ends[arcs[row]]
        on_another_link = arc_between.get((end, start), NO_ARC_COUNTED)
        arcs_back[row] = network.arc_of.get((link, -direction), on_another_link)
    return arcs, arcs_back


def worst_suspects_first(counts: pd.DataFrame) -> pd.DataFrame:
    return counts[counts["suspect"]].sort_values("surprise", key=abs, ascending=False)
