"""What `--aim trips` finds of the routes: their errors, and their part in the misfit."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..methods.expected_flows import expected_traffic
from ..methods.outcome import Outcome
from ..model.measures import percent_rmse
from ..project.links import read_roads
from ..support.arrays import Array
from .before_after import BeforeAfter
from .corridors import corridors
from .summary_types import RoutesSummary
from .tables import by_link


@dataclass(frozen=True)
class RouteFindings:
    """Vehicles of all classes."""

    error: Array  # by arc: what the assignment's routes put too little there
    expected_flow: Array  # by arc
    expected_count: Array  # by observation, held out or not
    error_at_counts: Array  # likewise


def route_findings(pair: BeforeAfter, outcome: Outcome) -> RouteFindings:
    """A limit on fit or change moves the matrix, and leaves what is known of the routes alone."""
    best = outcome.unlimited
    assert best is not None
    expected = best.estimate.traffic
    if best.weights.route_errors:  # which takes traffic counts
        expected = expected_traffic(outcome.task, best)
    observations = pair.inputs.observations
    expected_count = observations.modelled(expected, best.estimate.demand)
    held_back = best.estimate.traffic.on_arcs - outcome.estimate.traffic.on_arcs
    return RouteFindings(
        error=np.sum(expected.on_arcs - held_back - pair.after.assigned.flows, axis=0),
        expected_flow=expected.on_arcs.sum(axis=0),
        expected_count=expected_count,
        error_at_counts=expected_count
        - observations.modelled(best.estimate.traffic, best.estimate.demand),
    )


def with_route_errors(links: pd.DataFrame, pair: BeforeAfter, found: RouteFindings) -> pd.DataFrame:
    network = pair.inputs.model.network
    for name, values in ("route_error", found.error), ("expected_flow", found.expected_flow):
        links = links.join(by_link(network, values).add_prefix(f"{name}_"), on="link_id")
    return links


def corridors_table(pair: BeforeAfter, found: RouteFindings) -> pd.DataFrame:
    folder = pair.inputs.model.source.folder
    return corridors(
        network=pair.inputs.model.network,
        route_error=found.error,
        flow=pair.after.assigned.flows.sum(axis=0),
        is_counted=pair.inputs.observations.counted_arcs,
        names=read_roads(folder).set_index("link_id")["name"] if folder else pd.Series(),
    )


def routes_summary(pair: BeforeAfter, outcome: Outcome, found: RouteFindings) -> RoutesSummary:
    observations = pair.inputs.observations
    count = observations["count"]
    fitted = np.flatnonzero(observations.fitted)[outcome.task.observed.headline]
    held_out = np.flatnonzero(~observations.fitted)
    held_out = held_out[observations.where(~observations.fitted).headline]

    misfit = (count - pair.before.modelled)[fitted]
    of_counting = (count - found.expected_count)[fitted]
    of_routes = found.error_at_counts[fitted]
    parts = {
        "trips": misfit - of_routes - of_counting,
        "routes": of_routes,
        "counting": of_counting,
    }
    squares = {name: part @ part for name, part in parts.items()}
    total = sum(squares.values()) or np.nan

    best = outcome.unlimited
    assert best is not None
    left_out = (best.cross_validated - best.predicted_route_error)[outcome.task.observed.headline]
    return RoutesSummary(
        misfit_shares={name: square / total for name, square in squares.items()},
        expected_percent_rmse={
            "fitted": percent_rmse(found.expected_count[fitted], count[fitted]),
            "held_out": percent_rmse(found.expected_count[held_out], count[held_out]),
            "cross_validated": percent_rmse(count[fitted] - left_out, count[fitted]),
        },
    )
