"""Gathering and checking all that a run starts from.

A job, a TrafficAssignment and a comparison each have their own way to a `Model`. `read_inputs` does
the rest for all three.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.cells import Cells
from ..core.control_totals import Bound, control_totals
from ..core.errors import Finding, Findings, first_few, plural, refusal
from ..core.expansion import expanded
from ..core.junctions import Junctions
from ..core.limits import QUICK_TABLE_BYTES, Size, bytes_needed, refuse_long_path_list, spare_bytes
from ..core.network import Model, Sectors
from ..core.observations import Observations, TravelTimes
from ..core.option_types import as_values
from ..core.options import Settings
from ..core.runtime import stage
from ..core.traffic import Assigned
from ..core.validation import idle_options
from ..estimator.acpfe import refuse_if_large
from ..estimator.gravity import GravityModel
from ..project import TrafficAssignment
from ..project.assignment import executed_flows, read_assignments
from ..project.folder import project_folder
from ..project.guard import Guard, Sources
from ..project.links import read_link_field
from ..project.matrix import as_demand, cells_named
from ..project.records import OF_GRAVITY
from ..project.time_fields import check_fields, time_fields
from ..routes.equilibrium import Equilibrium, usual_gap
from ..routes.shortest_paths import routings_of
from .account import Account
from .against_prior import (
    RoughPrior,
    can_be_assigned,
    check_against_prior,
    dead_counters,
    rescaled_model,
)
from .assembly import as_observations
from .cells import clashing_limits, find_cells
from .entries import Entry
from .network_and_prior import folder_of, read_matrices, read_project, read_times
from .observations import entries_of, hold_out, read_observations, read_sectors, unbalanced_nodes
from .travel_times import as_travel_times
from .trip_totals import empty_bands
from .update import Earlier, Update, refuse_own_estimate
from .zone_data import fitted_gravity_model

# A comparison only assigns matrices, so it has no use for these options of an estimate.
ESTIMATE_ONLY = (
    "frozen lower upper max_factor max_end_change max_total_change max_length_change costs "
    "prior_std path_flows"
)


@dataclass(frozen=True)
class Inputs:
    """All that an estimate or a comparison starts from, read and checked."""

    settings: Settings
    model: Model
    cells: Cells
    control_totals: list[Bound]
    entries: list[Entry]
    observations: Observations
    prior_values: Array  # by observation, its value in a rough assignment of the prior
    sectors: Sectors | None
    prior_std: Array | None  # by cell, where it is stated
    spare_bytes: float
    sources: Sources = field(default_factory=Sources)
    accounts: list[Account] = field(default_factory=list)
    time_entries: list[Entry] = field(default_factory=list)
    times: Array | None = None  # by arc, where the costs come from a stored assignment
    warnings: list[Finding] = field(default_factory=list)
    # By period, the prior's flows from an assignment that the user has executed.
    prior_assigned: dict[int, Assigned | None] = field(default_factory=dict)
    rough_equilibria: list[Equilibrium] = field(default_factory=list)  # the prior's, or none
    gravity: GravityModel | None = None  # that made the prior, from zone data
    update: Update | None = None

    def take_rough_equilibrium(self) -> Equilibrium | None:
        """Return the prior's rough equilibrium for the estimator to go on from. Its bushes are too
        large to keep, so any later call returns None."""
        if not self.rough_equilibria:
            return None
        return replace(self.rough_equilibria.pop(), target_gap=usual_gap(self.model))

    @cached_property
    def travel_times(self) -> TravelTimes | None:
        """Return the observed travel times, or None if the run has none."""
        return as_travel_times(self.time_entries, self.model) if self.time_entries else None


def inputs_of_job(settings: Settings) -> Inputs:
    """Return the inputs of a run on the project that the settings name. All that saving would
    refuse after the computing is refused now."""
    folder = project_folder(settings.project, settings.scenario)
    findings = Findings()
    guard = Guard(folder, Sources.of(as_values(settings), folder), settings.name)
    periods = [str(period.name) for period in settings.periods]
    parts = ["_inputs", "_parameters"] + ["_turns"] * bool(settings.junctions)
    parts += ["_times"] * (settings.travel_times is not None)
    parts += ["_contributions"] * bool(settings.report or settings.workbook)
    parts += list(OF_GRAVITY) * (settings.zone_data is not None)
    guard.check_outputs(settings, periods, parts, findings)
    with findings.collecting():
        with stage("read"):
            earlier = Earlier.read(folder, settings.update) if settings.update else None
            priors = earlier.priors(settings) if earlier else None
            model = read_project(folder, settings, findings, priors)
        with findings.collecting():
            check_fields(folder, time_fields(model, settings), settings.overwrite, guard)
        return _inputs_of_estimate(model, settings, findings, earlier)
    raise findings.as_error()


def inputs_of_assignments(assignments: list[TrafficAssignment], settings: Settings) -> Inputs:
    """Return the inputs of a run on the user's own assignments, of which there is one for each
    period."""
    findings = Findings()
    with stage("read"):
        model = read_assignments(assignments, settings, findings)
        name = settings.update
        earlier = Earlier.read(folder_of(model, "An update"), name) if name else None
    inputs = _inputs_of_estimate(model, settings, findings, earlier)
    if settings.check != "both" or inputs.gravity:
        return inputs
    by_period = zip(assignments, inputs.model.by_period, strict=True)
    executed = [executed_flows(*period, settings.closing_gap) for period in by_period]
    return replace(inputs, prior_assigned=dict(enumerate(executed)))


def _inputs_of_estimate(
    model: Model, settings: Settings, findings: Findings, earlier: Earlier | None
) -> Inputs:
    """Return the inputs of a new estimate, whose prior may not be an estimate itself."""
    if settings.zone_data is None and not (earlier and earlier.has_same_prior(model)):
        refuse_own_estimate(model, findings)
        if earlier and settings.matrix == earlier.record["settings"].get("matrix"):
            findings.warn(
                "prior_changed",
                f"The prior has other trips than it had for '{earlier.name}'. It is used as it is.",
            )
    return read_inputs(model, settings, findings, earlier=earlier)


def inputs_of_comparison(
    folder: Path, settings: Settings, names: Sequence[str], outputs: Mapping[str, Any]
) -> tuple[Inputs, dict[str, list[Array]]]:
    """Return the inputs of a comparison, and the matrices with the given `names`, each as a list by
    class. `outputs` are the files that it is to write, by option."""
    findings = Findings()
    sources = Sources.of(as_values(settings) | {"with": names}, folder)
    Guard(folder, sources).check_files(outputs, settings.overwrite, findings)
    with findings.collecting():
        model = read_project(folder, settings, findings)
        matrices = {
            name: [
                as_demand(values, model.network.zones, f"'{name}'", settings.nan_as_zero)
                for values in read_matrices(model, name, settings, may_share=False)
            ]
            for name in names
        }
        also = np.any([np.stack(by_class) > 0 for by_class in matrices.values()], axis=0)
        unset: dict[str, Any] = dict.fromkeys(ESTIMATE_ONLY.split())
        settings = replace(settings, solver="auto", **unset)
        inputs = read_inputs(model, settings, findings, also, bans_every_u_turn=True)
        return replace(inputs, sources=sources), matrices
    raise findings.as_error()


@stage("read")
def read_inputs(
    model: Model,
    settings: Settings,
    findings: Findings,
    also: Array | bool = False,
    bans_every_u_turn: bool = False,
    earlier: Earlier | None = None,
) -> Inputs:
    """Read the observations and limits for a model, and check them against it. Raise one
    `InputError` with every problem, including those already in `findings`.

    For a comparison, `also` is classes x zones x zones, and marks the pairs that are to be cells
    though their prior is zero. An update has the `earlier` estimate.
    """
    findings.warnings += idle_options(settings).values()
    if findings.errors and (large := _large_tables(settings)):
        findings.warn("not_read_yet", f"Not read yet, as that takes long: {first_few(large)}.")
        findings.stop_on_errors()
    sectors = read_sectors(model, settings, findings)
    accounts = read_observations(model, settings, sectors, findings)
    entries = entries_of(accounts)
    time_entries = entries_of(accounts, are_times=True)
    older = earlier.observations(model, sectors, findings) if earlier else {}
    # The decoupled method lists paths that no equilibrium takes, so nothing would show a U-turn.
    model = expanded(model, bans_every_u_turn or settings.method == "decoupled")
    spare = spare_memory(model, settings, len(entries) + len(older), also)  # before any search
    as_read = model
    gravity = rough = update = None
    for is_first in True, False:  # once more if some counters were dead, as if they were not there
        noted = findings if is_first else Findings()
        if earlier:
            update = Update.of(earlier, older, entries, model, settings, noted)
            entries = update.entries
        if settings.zone_data is not None:
            kept = earlier.archive.text.get("gravity") if earlier and earlier.archive else None
            gravity = fitted_gravity_model(as_read, settings, sectors, entries, noted, kept)
            model = as_read.with_priors([gravity.trips])
        elif settings.rescale_prior:
            model = rescaled_model(as_read, settings, sectors, entries, findings)
        cells = find_cells(model, settings, sectors, noted, also)
        if not can_be_assigned(cells, entries, findings):
            break
        rough = RoughPrior(model, cells, entries, sectors)
        check_against_prior(rough, settings, time_entries, noted, is_estimated=also is False)
        if not (dead := dead_counters(rough, entries, findings) if is_first else []):
            break
        for account in accounts:
            account.set_aside(dict.fromkeys(dead, "its counter was dead"))
        entries = entries_of(accounts)
        hold_out(entries, settings.hold_out, findings)
    findings.warnings += unbalanced_nodes(entries, model)
    bounds = [] if findings.errors else control_totals(model, cells, settings)
    findings.errors += clashing_limits(model, cells, bounds, settings)
    findings.errors += empty_bands(entries, cells, settings.distance_field)

    prior_std = None
    with findings.collecting():
        prior_std = _prior_std(model, cells, settings)
    times = None
    if settings.costs and settings.costs.startswith("result:"):
        with findings.collecting():
            times = read_times(model, settings.costs.removeprefix("result:"))
    with findings.collecting():
        _check_solver(cells, settings.solver)
    with findings.collecting():
        require_junctions([model], settings.junctions)
    if settings.group_by and model.source.folder:
        with findings.collecting():
            read_link_field(model.source.folder, settings.group_by, "--group-by")
    if settings.path_flows:
        with findings.collecting():
            refuse_long_path_list(len(cells), cells.hops, spare)
    findings.stop_on_errors()
    is_iterated = also is False and settings.method == "iterated"
    source = model.source
    return Inputs(
        settings=settings,
        sources=Sources.of(as_values(settings) | source.settings, source.folder, source.files),
        model=model,
        cells=cells,
        control_totals=bounds,
        entries=entries,
        accounts=accounts,
        prior_values=rough.table["prior"].to_numpy() if rough else np.zeros(len(entries)),
        gravity=gravity,
        update=update,
        observations=as_observations(entries, model, cells, sectors),
        time_entries=time_entries,
        sectors=sectors,
        prior_std=prior_std,
        times=times,
        spare_bytes=spare,
        warnings=findings.warnings,
        rough_equilibria=[rough.equilibrium] if rough and is_iterated else [],
    )


def assembled(
    model: Model,
    settings: Settings,
    cells: Cells,
    entries: list[Entry],
    sectors: Sectors | None,
    prior_std: Array | None,
) -> Inputs:
    """Return the inputs for entries that were read and checked before, as those of a saved estimate
    were."""
    spare = spare_memory(model, settings, len(entries), also=False)
    rough = RoughPrior(model, cells, entries, sectors)
    return Inputs(
        settings=settings,
        model=model,
        cells=cells,
        control_totals=control_totals(model, cells, settings),
        entries=entries,
        observations=rough.observed,
        prior_values=rough.table["prior"].to_numpy(),
        sectors=sectors,
        prior_std=_prior_std(model, cells, settings) if prior_std is None else prior_std,
        spare_bytes=spare,
        rough_equilibria=[rough.equilibrium],
    )


def with_every_u_turn_banned(inputs: Inputs) -> Inputs:
    """Return the inputs on a network in which no banned U-turn is left open, for a run whose routes
    took one."""
    model = expanded(inputs.model.on_links, bans_every_u_turn=True)
    observations = as_observations(inputs.entries, model, inputs.cells, inputs.sectors)
    return replace(inputs, model=model, observations=observations, rough_equilibria=[])


def _large_tables(settings: Settings) -> list[Path]:
    """Return the input files that take long to read, and so wait until other faults are mended."""
    files = Sources.of(as_values(settings), folder=None).files
    return [file for file in files if file.is_file() and file.stat().st_size > QUICK_TABLE_BYTES]


def spare_memory(model: Model, settings: Settings, observations: int, also: Array | bool) -> float:
    """Return the bytes of memory that a run of this size leaves free, and refuse a run that does
    not fit."""
    zones = len(model.network.zones)
    if settings.grow_zeros or settings.lower or settings.zone_data is not None:
        cells = len(model.classes) * zones**2
    else:
        cells = sum(int(np.count_nonzero(prior)) for prior in model.priors)
    if settings.max_end_change is not None:  # the solver has a row for each trip end
        observations += 2 * zones * len(model.classes)
    size = Size(
        zones=zones,
        classes=len(model.classes),
        cells=max(cells, int(np.count_nonzero(also))),
        nodes=model.network.nodes,
        turns=len(model.network.of_links.turns) * (settings.junctions == "all"),
        routings=len(routings_of(model)),
        periods=len(model.by_period),
        observations=observations,
        standard_errors=bool(settings.report or settings.workbook or settings.uncertainty),
    )
    what = f"{size.zones:,} zones, {size.cells:,} cells and {observations:,} counts"
    return spare_bytes(bytes_needed(size), settings.max_memory, what)


def _prior_std(model: Model, cells: Cells, settings: Settings) -> Array | None:
    """Return by cell the standard error of the prior, or None if the user has stated none."""
    if settings.gamma:
        return np.full(len(cells), settings.gamma**-0.5)
    if settings.prior_error:
        return settings.prior_error * cells.size
    if not settings.prior_std:
        return None
    std = cells.pick(read_matrices(model, settings.prior_std, settings))
    is_wrong = cells.movable & ~((std > 0) & (std < np.inf))
    if is_wrong.any():
        matrices = [cells.as_matrix(is_wrong, number) for number in range(len(model.classes))]
        raise refusal(
            "bad_prior_std",
            f"--prior-std '{settings.prior_std}' is not above zero in cells "
            f"{cells_named(np.stack(matrices), model.network.zones)}. Give them a standard error, "
            "or keep them with --frozen.",
        )
    return std


def _check_solver(cells: Cells, solver: str) -> None:
    """Refuse a solver of the paper's for a problem that is too large for it, or has limits on
    cells."""
    if solver == "acpfe":
        refuse_if_large(len(cells))
    if solver != "auto" and (cells.lower.any() or np.isfinite(cells.upper).any()):
        raise refusal(
            "solver_without_bounds",
            f"{solver.upper()} knows no bound but zero, so it cannot keep frozen cells, "
            "background classes or limits. Use --solver auto.",
        )


def nodes_named(model: Model, named: tuple[int, ...] | str) -> Array:
    """Return the ids of the nodes of --junctions that lie on a link open to the traffic."""
    nodes = np.unique(model.network.ends[model.is_open.any(axis=0)])
    return nodes if named == "all" else np.intersect1d(nodes, named)


def junctions_named(model: Model, named: tuple[int, ...] | str) -> Junctions:
    """Return all movements at the nodes of --junctions."""
    return Junctions.at(model, nodes_named(model, named))


def require_junctions(models: list[Model], named: tuple[int, ...] | str) -> None:
    """Refuse the nodes of --junctions that are in none of the models' networks."""
    found = {node for model in models for node in nodes_named(model, named).tolist()}
    if named != "all" and (unknown := [node for node in named if node not in found]):
        raise refusal(
            "unknown_junction",
            f"--junctions: no link that is open to the traffic has the "
            f"{plural('node', len(unknown))} {first_few(unknown)}. Check the ids.",
            ids=unknown,
        )
