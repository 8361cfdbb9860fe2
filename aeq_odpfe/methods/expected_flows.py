"""The best estimate of the real traffic: the matrix's flows, and the routes' errors on top."""

import numpy as np
from scipy.sparse import csr_array, hstack

from ..model.observations import Observations
from ..model.traffic import Traffic
from ..support.arrays import Array
from .estimate import Task
from .iterated import Fit


def expected_traffic(task: Task, fit: Fit) -> Traffic:
    """For a fit with the routes' errors among its weights. It is never below zero."""
    weights = fit.weights
    assert weights.route_errors is not None
    assigned = fit.estimate.traffic
    route_error = weights.route_errors.traffic(weights.route_errors.likeliest(fit.multipliers))
    observed = task.observed
    left = observed["count"] - fit.estimate.modelled - observed.of_traffic(route_error)
    local_error = left * weights.network_variance / weights.count_variance
    at_sites = CountedSites(observed, assigned).traffic(local_error)
    return Traffic(
        on_arcs=(assigned.on_arcs + route_error.on_arcs + at_sites.on_arcs).clip(0),
        on_turns=(assigned.on_turns + route_error.on_turns + at_sites.on_turns).clip(0),
    )


class CountedSites:
    """Puts an error at each link count and turning count back on the arcs or turns it counts.

    A count of several classes or directions shares it out as the flows are. Where several counts
    have one arc, their mean holds.
    """

    def __init__(self, observed: Observations, traffic: Traffic) -> None:
        self._arcs = traffic.on_arcs.shape
        is_of_a_site = np.isin(observed["kind"], ["link", "turn"]) & (observed["sign"] == 0)
        rows = hstack([*observed.on_arcs, *observed.on_turns], format="csr")
        rows = csr_array(rows * is_of_a_site[:, None])
        rows.eliminate_zeros()
        flows = np.concatenate([traffic.on_arcs.ravel(), traffic.on_turns.ravel()]) + 1e-6
        self._totals = np.maximum(rows @ flows, 1e-300)
        self._is_summed = rows.sign().T
        self._flows = flows / self._is_summed.sum(axis=1).clip(1)

    def traffic(self, errors: Array) -> Traffic:
        values = self._flows * (self._is_summed @ (errors / self._totals))
        classes, arcs = self._arcs
        return Traffic(
            on_arcs=values[: classes * arcs].reshape(classes, arcs),
            on_turns=values[classes * arcs :].reshape(classes, -1),
        )
