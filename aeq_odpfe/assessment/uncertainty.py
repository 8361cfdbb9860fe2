"""The standard errors as tables."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.runtime import stage
from ..estimator.linear_model import LinearModel
from ..estimator.outcome import Outcome
from ..routes.flow_changes import seen_shares
from .before_after import BeforeAfter
from .flow_tables import cells_table, class_columns
from .next_sites import NextSites, next_sites
from .route_findings import RouteFindings
from .standard_errors import StandardErrors, standard_errors, usual_draws


@dataclass(frozen=True)
class Uncertainty:
    """Standard errors of an estimate, and what no count sees.

    Attributes:
        cells: For each cell its `trips`, their `std`, and the share that a count has `seen`.
        trip_ends: For each class and zone, the `production` and `attraction`, each with a `_std`.
        links: For each link and direction, the `flow` and its `std`. With the iterated method, that
            is the standard error of the `expected_flow`. With periods, both are of the day, and
            `std_am` and so on are those of each period.
        next_sites: The links where a new count would cut the variance of the flows most,
            spread over the network, each with its `road`, `lon` and `lat`.
        unseen_share: The share of the trips that pass no fitted count.
    """

    cells: pd.DataFrame
    trip_ends: pd.DataFrame
    links: pd.DataFrame
    next_sites: pd.DataFrame
    unseen_share: float


def _errors_of(outcome: Outcome) -> tuple[StandardErrors, Array, NextSites]:
    """Return those of the true trips, widened by how far the matrix is from them. With them come
    the share of each cell that a count sees, and the sites to count next."""
    weights = outcome.weights
    if best := outcome.true_trips:
        linear = best.linear  # which has the times that it was estimated on
    else:
        linear = LinearModel(outcome.task, outcome.estimate, weights.route_sensitivity)
    task, estimate = linear.task, linear.estimate
    errors = standard_errors(linear, weights, usual_draws(task))
    on_roads = task.observed.where(task.observed.on_roads)
    off = outcome.estimate.demand - estimate.demand
    productions_off, attractions_off = task.cells.trip_ends(off, len(task.model.classes))
    trust = weights.trust  # less of it leaves the prior's errors as large as they were
    widened = replace(
        errors,
        cells=np.hypot(errors.cells / trust, off),
        productions=np.hypot(errors.productions / trust, productions_off),
        attractions=np.hypot(errors.attractions / trust, attractions_off),
    )
    seen = seen_shares(task.cells, estimate.equilibrium, errors.routes, on_roads)
    return widened, seen, next_sites(task, estimate, weights, errors.flow_draws)


@stage("uncertainty")
def uncertainty_of(
    pair: BeforeAfter, outcome: Outcome, routes: RouteFindings | None
) -> Uncertainty:
    model = pair.inputs.model
    network = model.network
    after = pair.after
    errors, seen, chosen = _errors_of(outcome)
    cells = cells_table(model, pair.inputs.cells)
    classes = np.arange(len(model.classes))
    trip_ends = {
        **class_columns(model, np.repeat(classes, len(network.zones))),
        "zone": np.tile(network.zones, len(classes)),
        "production": np.sum(after.matrices, axis=2).ravel(),
        "production_std": errors.productions.ravel(),
        "attraction": np.sum(after.matrices, axis=1).ravel(),
        "attraction_std": errors.attractions.ravel(),
    }
    arcs = pd.DataFrame(
        {
            "link_id": network.link_id,
            "direction": network.direction,
            "flow": after.assigned.flows.sum(axis=0),
            "std": errors.arcs[0],
        }
    )
    for period, std in zip(model.periods, errors.arcs[1:], strict=False):
        arcs[f"std_{period.name}"] = std
    sites = arcs.iloc[chosen.arcs].reset_index(drop=True)
    expected = routes.expected_flow.sum(axis=0) if routes else None
    if expected is not None:
        arcs["expected_flow"] = expected
    return Uncertainty(
        cells=cells.assign(trips=after.demand, std=errors.cells, seen=seen),
        trip_ends=pd.DataFrame(trip_ends),
        links=arcs.iloc[network.link_arcs].sort_values(["link_id", "direction"], ignore_index=True),
        next_sites=sites.assign(
            percent_variance_cut=100 * chosen.variance_cut,
            road=chosen.road,
            lon=chosen.lon_lat[:, 0],
            lat=chosen.lon_lat[:, 1],
            **({} if expected is None else {"expected_flow": expected[chosen.arcs]}),
        ),
        unseen_share=float(1 - after.demand @ seen / (after.demand.sum() or 1)),
    )


class RelativeError(NamedTuple):
    """The standard errors, in per cent, that half and nine tenths of the trips stay within."""

    name: str
    half: float
    most: float


def relative_errors(uncertainty: Uncertainty) -> Iterator[RelativeError]:
    ends = uncertainty.trip_ends
    links = uncertainty.links
    tables = {
        "Cells": uncertainty.cells[["trips", "std"]],
        "Productions": ends[["production", "production_std"]],
        "Attractions": ends[["attraction", "attraction_std"]],
        "Link flows": links[["expected_flow" if "expected_flow" in links else "flow", "std"]],
    }
    for name, table in tables.items():
        trips, std = table[table.iloc[:, 0] > 0].to_numpy().T
        if len(trips):
            yield _spread(name, std, trips)


def cross_validated_spread(outcome: Outcome) -> RelativeError | None:
    """Of the link counts' errors, when each station is left out."""
    observed = outcome.task.observed
    is_judged = observed.headline & observed.on_roads & (observed["count"] > 0)
    if outcome.cross_validated is None or not is_judged.any():
        return None
    errors = np.abs(outcome.cross_validated[is_judged])
    return _spread("Link flows", errors, observed["count"][is_judged])


def _spread(name: str, errors: Array, trips: Array) -> RelativeError:
    half, most = np.quantile(errors / trips, [0.5, 0.9], weights=trips, method="inverted_cdf")
    return RelativeError(name=name, half=100 * half, most=100 * most)
