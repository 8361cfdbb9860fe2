"""Today's best estimate of the traffic, for an estimate that did not save it."""

from dataclasses import replace

import numpy as np

from ..core.arrays import Array
from ..core.junctions import balanced_at_nodes
from ..estimation import run_estimation
from ..output.saved_inputs import BaseYear
from ..project.assignment import on_arcs
from ..read.inputs import Inputs
from .saved_estimate import SavedEstimate


def estimated_again(saved: SavedEstimate, inputs: Inputs) -> tuple[SavedEstimate, BaseYear]:
    """Return the estimate and its base year. If it held counts out, both now heed those too."""
    result = run_estimation(inputs)
    base_year = result._base_year()
    if saved.has_held_out:
        return replace(saved, adjusted=result._joint.after.matrices), base_year
    volumes = balanced_at_nodes(saved.model, _as_saved(saved, base_year.volumes))
    return saved, replace(base_year, volumes=volumes)


def _as_saved(saved: SavedEstimate, volumes: Array) -> Array:
    """Return any expected flows that were saved, in these classes' shares. They have been reviewed,
    so they hold."""
    model = saved.model
    tables = [saved.links[period.name] for period in model.periods] or [saved.links[""]]
    if "expected_flow_ab" not in tables[0]:
        return volumes
    totals = np.nan_to_num([on_arcs(model.network, links, "expected_flow") for links in tables])
    shares = (volumes + 1e-9) * model.is_open
    return shares * (totals / model.period_totals(shares).clip(1e-300))[model.period_of_class]
