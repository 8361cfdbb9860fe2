"""The best estimate of the real traffic: the matrix's flows, and the routes' errors on top."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, hstack

from ..core.arrays import Array
from ..core.junctions import balanced_at_nodes
from ..core.observations import Observations
from ..core.traffic import Traffic
from ..core.turns import NO_ARC, is_match
from ..routes.loading import traffic_of
from .iterated import Fit
from .task import Task


def expected_traffic(task: Task, fit: Fit) -> Traffic:
    """Return the expected flows, balanced at the nodes. Where the routes are right, they are the
    assigned flows."""
    weights = fit.weights
    assigned = fit.estimate.traffic
    if weights.route_errors is None:
        return assigned
    route_error = weights.route_errors.traffic(weights.route_errors.likeliest(fit.multipliers))
    observed = task.observed
    left = observed["count"] - fit.estimate.modelled - observed.of_traffic(route_error)
    # All that is not the count's own error is local, and so is what the rounds left unsettled.
    local_error = left - (weights.count_variance - weights.network_variance) * fit.multipliers
    at_sites = CountedSites(observed, assigned).traffic(local_error)
    is_turn = ~is_match(observed.turns)
    turns = observed.turns[is_turn]
    of_turns = _on_their_arms(turns, replace(at_sites, on_turns=at_sites.on_turns[:, is_turn]))
    of_turns *= ~observed.counted_arcs
    on_arcs = assigned.on_arcs + route_error.on_arcs + at_sites.on_arcs + of_turns
    is_counted = observed.counted_arcs | np.isin(np.arange(on_arcs.shape[1]), turns)
    links = task.model.network.link_arcs
    on_arcs[:, links] = balanced_at_nodes(task.model.on_links, on_arcs[:, links], is_counted[links])
    return Traffic(
        on_arcs=on_arcs.clip(0),
        on_turns=(assigned.on_turns + route_error.on_turns + at_sites.on_turns).clip(0),
    )


def _on_their_arms(turns: Array, errors: Traffic) -> Array:
    """Return the errors that turning counts show, by class and arc, since traffic on a turn is on
    its arms too. An arc between two counted junctions gets the mean of what they show."""
    total = np.zeros(errors.on_arcs.shape)
    junctions = np.zeros(errors.on_arcs.shape[1])
    arcs_in = turns[np.arange(len(turns)), (turns != NO_ARC).argmax(axis=1)]
    for arms in arcs_in, turns[:, -1]:
        np.add.at(total.T, arms, errors.on_turns.T)
        junctions[arms] += 1
    return total / junctions.clip(1)


def expected_on_turns(fit: Fit, expected: Traffic, turns: Array) -> Array:
    """Return the expected volumes as classes x turns, for any turns, counted or not. They leave out
    the stray trips."""
    task = fit.linear.task
    on_turns = traffic_of(task.model, task.cells, fit.estimate.equilibrium, turns).on_turns
    if routes := fit.weights.route_errors:
        on_turns += routes.on_other_turns(task.model, turns, routes.likeliest(fit.multipliers))
    counted = expected_on_counted_turns(task, expected, turns)
    return np.where(np.isnan(counted), on_turns, counted).clip(0)


def expected_on_counted_turns(task: Task, expected: Traffic, turns: Array) -> Array:
    """Return the expected volumes as classes x turns, with NaN for the turns that are not
    counted."""
    on_turns = np.full((len(task.model.classes), len(turns)), np.nan)
    place = {tuple(run[run != NO_ARC]): number for number, run in enumerate(turns)}
    for run, volumes in zip(task.observed.turns, expected.on_turns.T, strict=True):
        if (number := place.get(tuple(run[run != NO_ARC]))) is not None:
            on_turns[:, number] = volumes
    return on_turns


class CountedSites:
    """The arcs and turns that link counts and turning counts measure, for putting errors back on
    them.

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
        """Return the traffic on arcs and turns that gives each count this error."""
        values = self._flows * (self._is_summed @ (errors / self._totals))
        classes, arcs = self._arcs
        return Traffic(
            on_arcs=values[: classes * arcs].reshape(classes, arcs),
            on_turns=values[classes * arcs :].reshape(classes, -1),
        )
