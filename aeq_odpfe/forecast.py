"""Carrying a base year's adjustment over to a forecast."""

from typing import Any, TypedDict

import numpy as np

from .matrices.matrix import Matrix, as_demand
from .project.folder import project_folder, read_centroids
from .project.matrices import read_other_matrix
from .project.save import Bundle, SavedMatrix, save_bundle
from .settings.options import Settings
from .support.arrays import Array
from .support.errors import InputError


class Totals(TypedDict):
    """The forecast's trips."""

    before: float
    after: float
    floored: float  # what setting negative cells to zero added


def carried(prior: Array, adjusted: Array, forecast: Array, by: str) -> Array:
    """Before negative cells are set to zero. Where the prior is zero there is no ratio."""
    by_difference = forecast + (adjusted - prior)
    if by == "difference":
        return by_difference
    return np.divide(forecast * adjusted, prior, out=by_difference, where=prior > 0)


def save_carried(
    project: Any,
    prior: str,
    adjusted: str,
    forecast: str,
    name: str,
    by: str,
    overwrite: bool,
    lookup: str | None = None,
) -> tuple[Totals, list[str]]:
    """The arguments are those of `aeq_odpfe.carry_over`. Also returns warnings."""
    if by not in ("ratio", "difference"):
        raise InputError(f"--by must be ratio or difference, not {by!r}.")
    folder = project_folder(project)
    centroids = read_centroids(folder)
    base_adjusted = read_other_matrix(folder, adjusted, centroids, Settings(lookup=lookup))
    alike = Settings(lookup=lookup, core=tuple(base_adjusted.cores))  # for a list of trips
    base = read_other_matrix(folder, prior, centroids, alike)
    future = read_other_matrix(folder, forecast, centroids, alike)

    def trips(matrix: Matrix, core: str) -> Array:
        if len(matrix.cores) == len(future.cores) == 1:
            (core,) = matrix.cores
        return as_demand(matrix.aligned(core), centroids, f"'{matrix.name}'", nan_as_zero=None)

    totals = Totals(before=0.0, after=0.0, floored=0.0)
    cores = {}
    for core in future.cores:
        unadjusted = trips(future, core)
        cells = carried(trips(base, core), trips(base_adjusted, core), unadjusted, by)
        cores[core] = future.order.as_stored(cells.clip(0))
        totals["before"] += float(unadjusted.sum())
        totals["after"] += float(cores[core].sum())
        totals["floored"] -= float(cells[cells < 0].sum())
    bundle = Bundle(
        matrices={"": SavedMatrix(cores, future.order)},
        tables={},
        records={},
        inputs=tuple(matrix.file for matrix in (base, base_adjusted, future) if matrix.file),
        description=f"'{forecast}' with the change from '{prior}' to '{adjusted}', by {by}",
    )
    return totals, save_bundle(bundle, project, name, overwrite)
