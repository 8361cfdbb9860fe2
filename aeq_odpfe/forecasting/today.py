"""Today's best estimate of the traffic, and how sure it is."""

from dataclasses import dataclass

import numpy as np

from ..assessment.standard_errors import standard_errors
from ..assessment.turning_volumes import counted_turns, expected_volumes
from ..estimation import run_estimation
from ..inputs.gathering import Inputs
from ..inputs.junctions import junctions_named
from ..model.node_balance import balanced_at_nodes
from ..project.assignment import on_arcs
from ..support.arrays import Array
from ..weights.error_kinds import KINDS, LINK_TIMES, NETWORK
from .saved_estimate import SavedEstimate


@dataclass(frozen=True)
class Today:
    """By site, as `situation.py` has them."""

    volumes: Array  # classes x sites
    refitted: list[Array] | None  # by class, the matrix with the held-out counts fitted too
    link_std: Array  # the whole day's row, then each period's
    turn_counts: dict[str, Array]  # by column and movement
    wrong_routes: float  # from 0, where the counts show drivers to keep to the equilibrium, to 1
    time_error: float  # the size of the routes' errors that wrong link times cause
    relative_error: float  # of a typical link's volume


def today_of(saved: SavedEstimate, inputs: Inputs, named: tuple[int, ...] | str) -> Today:
    """Return the expected flows of the saved inputs. `named` are the junctions."""
    outcome = run_estimation(inputs)._outcome
    approach = outcome.approach
    assert approach is not None
    task, best = approach.task, approach.true_trips
    link_arcs = task.model.network.link_arcs
    expected = _as_saved(saved, approach.expected.on_arcs[:, link_arcs])
    on_links = balanced_at_nodes(saved.model, expected)  # which earlier releases' were not
    link_std = standard_errors(task, best.estimate, best.weights).arcs[:, link_arcs]
    junctions = junctions_named(task.model, named)
    on_turns = expected_volumes(junctions, approach) if named else junctions.is_open * 0.0
    sizes = best.weights.error_sizes.sizes
    is_judged = task.weigher.has_enough_stations  # else the routes are as wrong as usual
    usual = sizes.get(NETWORK, 0.0) if is_judged else KINDS[LINK_TIMES].typical
    return Today(
        volumes=np.c_[on_links, junctions.fitted(on_turns, on_links)],
        refitted=task.cells.place(outcome.estimate.demand, task.model.priors)
        if saved.has_held_out
        else None,
        link_std=link_std,
        turn_counts=counted_turns(junctions_named(inputs.model, named), inputs.observations),
        wrong_routes=best.weights.wrong_routes if is_judged else 1.0,
        time_error=sizes.get(LINK_TIMES, usual),
        relative_error=float(np.linalg.norm(link_std[0]) / np.linalg.norm(on_links.sum(axis=0))),
    )


def _as_saved(saved: SavedEstimate, volumes: Array) -> Array:
    """Return the expected flows that were saved, in these classes' shares. They have been reviewed,
    so they hold, unless counts were held out of them."""
    model = saved.model
    tables = [saved.links[period.name] for period in model.periods] or [saved.links[""]]
    if saved.has_held_out or "expected_flow_ab" not in tables[0]:
        return volumes
    totals = np.nan_to_num([on_arcs(model.network, links, "expected_flow") for links in tables])
    shares = (volumes + 1e-9) * model.is_open
    return shares * (totals / model.period_totals(shares).clip(1e-300))[model.period_of_class]
