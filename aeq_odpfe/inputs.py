"""Reading and checking all that a run needs, before any computing."""

from dataclasses import dataclass

import numpy as np

from .errors import Findings, InputError, some
from .limits import Size, bytes_needed, refuse_long_path_list, spare_bytes
from .model import Array, Cells, Model
from .observations.balance import unbalanced_nodes
from .observations.controls import find_cells
from .observations.entries import Entry
from .observations.reading import as_observations, read_entries, read_sectors
from .observations.rows import Observations
from .observations.zones import Sectors, empty_bands
from .paths.routing import routings_of
from .paths.traffic import Assigned
from .project.matrices import cells_named
from .project.read import read_matrices, read_times
from .runtime import stage
from .settings import Settings
from .solvers.acpfe import refuse_if_large


@dataclass(frozen=True)
class Inputs:
    settings: Settings
    model: Model
    cells: Cells
    entries: list[Entry]
    observations: Observations
    sectors: Sectors | None
    prior_std: Array | None  # by cell, where it is stated
    times: Array | None  # by arc, where the costs come from a stored assignment
    spare_bytes: float
    warnings: list[str]
    prior_assigned: Assigned | None = None  # by the user, before the run


@stage("read")
def read_inputs(model: Model, s: Settings, found: Findings, also: Array | bool = False) -> Inputs:
    """Raises one `InputError` with every problem, those already in `found` too. `also` marks
    pairs that are to be cells though their prior is zero."""
    sectors = read_sectors(model, s, found)
    entries = read_entries(model, s, sectors, found)
    spare = _spare_memory(model, s, len(entries), also)  # before any route is searched
    cells, prior_std, times = find_cells(model, s, sectors, found, also), None, None
    found.errors += empty_bands(entries, cells, s.distance_field)
    found.warnings += unbalanced_nodes(entries, model)
    with found.collecting():
        prior_std = _prior_std(model, cells, s)
    with found.collecting():
        if s.costs and s.costs.startswith("result:"):
            times = read_times(model, s.costs.removeprefix("result:"))
    with found.collecting():
        _check_solver(cells, s)
    with found.collecting():
        if s.path_flows:
            refuse_long_path_list(len(cells), cells.hops, spare)
    if len(cells) and not cells.movable.any():
        names = some(c.name for c in model.classes)
        found.errors.append(
            f"Every cell of {names} is frozen or background. Free some to estimate."
        )
    found.stop_on_errors()
    observations = as_observations(entries, model, cells, sectors)
    return Inputs(
        s, model, cells, entries, observations, sectors, prior_std, times, spare, found.warnings
    )


def _spare_memory(model: Model, s: Settings, observations: int, also: Array | bool) -> float:
    """Refuses a run that does not fit."""
    network = model.network
    if s.grow_zeros or s.lower:
        cells = len(model.classes) * len(network.zones) ** 2
    else:
        cells = sum(int(np.count_nonzero(users.prior)) for users in model.classes)
    size = Size(
        zones=len(network.zones),
        classes=len(model.classes),
        cells=max(cells, int(np.count_nonzero(also))),
        nodes=network.nodes,
        routings=len(routings_of(model)),
        observations=observations,
        standard_errors=bool(s.report or s.uncertainty),
    )
    what = f"{size.zones:,} zones, {size.cells:,} cells and {observations:,} counts"
    return spare_bytes(bytes_needed(size), s.max_memory, what)


def _prior_std(model: Model, cells: Cells, s: Settings) -> Array | None:
    if s.gamma:
        return np.full(len(cells), s.gamma**-0.5)
    if not s.prior_std:
        return s.prior_error * cells.size if s.prior_error else None
    std = cells.pick(read_matrices(model, s.prior_std))
    wrong = cells.movable & ~((std > 0) & (std < np.inf))
    if wrong.any():
        square = np.stack(cells.place(wrong, [np.zeros_like(c.prior) for c in model.classes]))
        raise InputError(
            f"--prior-std '{s.prior_std}' is not above zero in cells "
            f"{cells_named(square, model.network.zones)}. Give them a standard error, or keep "
            "them with --frozen."
        )
    return std


def _check_solver(cells: Cells, s: Settings) -> None:
    if s.solver == "acpfe":
        refuse_if_large(len(cells))
    if s.solver != "auto" and (cells.lower.any() or np.isfinite(cells.upper).any()):
        raise InputError(
            f"{s.solver.upper()} knows no bound but zero, so it cannot keep frozen cells, "
            "background classes or limits. Use --solver auto."
        )
