"""Carrying a base year's adjustment over to a forecast."""

from typing import Any

import numpy as np

from .errors import InputError
from .model import Array
from .project.folder import project_folder
from .project.matrices import as_demand, read_matrix
from .project.save import Bundle, save_bundle


def carried(prior: Array, adjusted: Array, forecast: Array, by: str) -> Array:
    """Before negative cells are set to zero. Where the prior is zero there is no ratio."""
    moved = forecast + (adjusted - prior)
    if by == "difference":
        return moved
    return np.divide(forecast * adjusted, prior, out=moved, where=prior > 0)


def carry_over(
    project: Any,
    prior: str,
    adjusted: str,
    forecast: str,
    name: str,
    *,
    by: str = "ratio",
    overwrite: bool = False,
) -> dict[str, float]:
    """Apply the change from matrix `prior` to `adjusted` to `forecast`, and save it as `name`.

    By "ratio" a cell is forecast x adjusted / prior. By "difference", and wherever the prior is
    zero, it is forecast + adjusted - prior, and not below zero. Returns the totals before and
    after, and the trips that this floor added.
    """
    if by not in ("ratio", "difference"):
        raise InputError(f"--by must be ratio or difference, not {by!r}.")
    folder = project_folder(project)
    future = read_matrix(folder, forecast)
    bases = [read_matrix(folder, matrix, future.zones) for matrix in (prior, adjusted)]
    cores, before = {}, 0.0
    for core in future.cores:
        values = []
        for matrix in *bases, future:
            own = next(iter(matrix.cores)) if len(matrix.cores) == len(future.cores) == 1 else core
            values.append(
                as_demand(matrix.aligned(own, future.zones), future.zones, f"'{matrix.name}'", None)
            )
        cores[core], before = carried(values[0], values[1], values[2], by), before + values[2].sum()
    floored = sum(-cells[cells < 0].sum() for cells in cores.values())
    cores = {core: cells.clip(0) for core, cells in cores.items()}
    inputs = tuple(matrix.file for matrix in (*bases, future) if matrix.file)
    about = f"'{forecast}' with the change from '{prior}' to '{adjusted}', by {by}"
    save_bundle(
        Bundle({"": cores}, future.zones, future.mapping, {}, {}, inputs, about),
        project,
        name,
        overwrite,
    )
    after = sum(cells.sum() for cells in cores.values())
    return {"before": float(before), "after": float(after), "floored": float(floored)}
