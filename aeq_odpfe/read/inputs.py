"""Gathering all that a run starts from: for a job, a TrafficAssignment or a comparison.

The junctions that `--junctions` names.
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
from ..project import TrafficAssignment
from ..project.assignment import executed_flows, read_assignments
from ..project.folder import project_folder
from ..project.guard import Guard, Sources
from ..project.links import read_link_field
from ..project.matrix import as_demand, cells_named
from ..project.records import awkward_name, check_name
from ..project.time_fields import check_fields, time_fields
from ..routes.equilibrium import Equilibrium, usual_gap
from ..routes.shortest_paths import routings_of
from .account import Account, account_of
from .against_prior import (
    RoughPrior,
    ask_about_capacities,
    ask_about_empty_classes,
    ask_about_empty_zones,
    ask_about_other_cores,
    ask_about_scales,
    ask_about_times,
    dead_counters,
    scale_of_prior,
)
from .assembly import as_observations
from .cells import clashing_limits, find_cells, frozen_pairs
from .entries import Entry
from .network_and_prior import read_matrices, read_project, read_times
from .observations import entries_of, hold_out, read_entries, read_sectors, unbalanced_nodes
from .travel_times import as_travel_times
from .trip_totals import empty_bands

RESCALING_STEPS = 5
# The codes of the faults with which an assignment would mean nothing.
OF_THE_MODEL = {"bad_link_values", "unknown_field", "option_needed", "stale_restrictions"}


def nodes_named(model: Model, named: tuple[int, ...] | str) -> Array:
    """Those that the network has."""
    nodes = np.unique(model.network.ends[model.is_open.any(axis=0)])
    return nodes if named == "all" else np.intersect1d(nodes, named)


def junctions_named(model: Model, named: tuple[int, ...] | str) -> Junctions:
    return Junctions.at(model, nodes_named(model, named))


def require_junctions(models: list[Model], named: tuple[int, ...] | str) -> None:
    """Each has to be in one of these networks at least."""
    found = {node for model in models for node in nodes_named(model, named).tolist()}
    if named != "all" and (unknown := [node for node in named if node not in found]):
        raise refusal(
            "unknown_junction",
            f"--junctions: no link that is open to the traffic has the "
            f"{plural('node', len(unknown))} {first_few(unknown)}. Check the ids.",
            ids=unknown,
        )


OF_THE_MODEL |= {"nan_cells", "negative_cells", "infinite_cells", "zones_differ", "unknown_core"}
OF_THE_MODEL |= {"blocked_centroids", "no_paths", "no_trips", "matrix_cut_short"}


@dataclass(frozen=True)
class Inputs:
    settings: Settings
    sources: Sources
    model: Model
    cells: Cells
    control_totals: list[Bound]
    entries: list[Entry]
    accounts: list[Account]
    observations: Observations
    of_prior: Array  # by observation, its value in a rough assignment of the prior
    time_entries: list[Entry]
    sectors: Sectors | None
    prior_std: Array | None  # by cell, where it is stated
    times: Array | None  # by arc, where the costs come from a stored assignment
    spare_bytes: float
    warnings: list[Finding]
    prior_assigned: dict[int, Assigned | None] = field(
        default_factory=dict
    )  # by period, by the user
    rough_equilibria: list[Equilibrium] = field(default_factory=list)  # the prior's, or none

    def take_rough_equilibrium(self) -> Equilibrium | None:
        """Return it just once, as its bushes are too large to keep."""
        if not self.rough_equilibria:
            return None
        return replace(self.rough_equilibria.pop(), target_gap=usual_gap(self.model))

    @cached_property
    def travel_times(self) -> TravelTimes | None:
        return as_travel_times(self.time_entries, self.model) if self.time_entries else None


@stage("read")
def read_inputs(
    model: Model,
    settings: Settings,
    findings: Findings,
    also: Array | bool = False,
    bans_every_u_turn: bool = False,
) -> Inputs:
    """Raises one `InputError` with every problem, those already in `findings` too. `also` marks
    pairs that are to be cells though their prior is zero."""
    findings.warnings += idle_options(settings).values()
    if findings.errors and (large := _large_tables(settings)):
        findings.warn("not_read_yet", f"Not read yet, as that takes long: {first_few(large)}.")
        findings.stop_on_errors()
    sectors = read_sectors(model, settings, findings)
    tables, of_times = read_entries(model, settings, sectors, findings)
    entries = entries_of(tables)
    # The decoupled method lists paths that no equilibrium takes, so nothing would show a U-turn.
    model = expanded(model, bans_every_u_turn or settings.method == "decoupled")
    spare = spare_memory(model, settings, len(entries), also)  # before any route is searched
    if settings.rescale_prior:
        model = _rescaled(model, settings, sectors, entries, findings)
    cells = find_cells(model, settings, sectors, findings, also)
    of_prior = np.zeros(len(entries))
    rough = None
    if _can_be_assigned(cells, entries, findings):
        rough = RoughPrior.of(
            model, cells, as_observations(entries, model, cells, sectors), entries
        )
        _ask_about_prior(rough, settings, sectors, of_times, findings, is_estimated=also is False)
        dead = dict.fromkeys(
            map(id, dead_counters(rough, entries, findings)), "its counter was dead"
        )
        of_prior = rough.table["prior"].to_numpy()[[id(entry) not in dead for entry in entries]]
        for table in tables:
            table.set_aside(dead)
        entries = entries_of(tables)
        hold_out(entries, settings.hold_out, findings)  # as if those had never been there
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
    return Inputs(
        settings=settings,
        sources=Sources.of(
            as_values(settings) | model.source.settings, model.source.folder, model.source.files
        ),
        model=model,
        cells=cells,
        control_totals=bounds,
        entries=entries,
        accounts=[account_of(of.unfolded, of.entries, of.settings) for of in tables],
        of_prior=of_prior,
        observations=as_observations(entries, model, cells, sectors),
        time_entries=of_times,
        sectors=sectors,
        prior_std=prior_std,
        times=times,
        spare_bytes=spare,
        warnings=findings.warnings,
        rough_equilibria=[rough.equilibrium] if rough and is_iterated else [],
    )


def _can_be_assigned(cells: Cells, entries: list[Entry], findings: Findings) -> bool:
    codes = {problem.code for problem in findings.problems}
    return bool(len(cells) and entries) and not codes & OF_THE_MODEL


def _rescaled(
    model: Model,
    settings: Settings,
    sectors: Sectors | None,
    entries: list[Entry],
    findings: Findings,
) -> Model:
    """Return the model with its prior at the level of the counts. That changes the congestion, and
    so the routes, which is why it takes a few steps."""
    # The first step has next to no congestion, where a prior that is too high would have a jam.
    first = 100 / (model.estimated_trips or 1)
    factors = np.array([1.0 if users.background else first for users in model.classes])
    for _ in range(RESCALING_STEPS):
        scaled = model.rescaled(factors)
        own = Findings(errors=list(findings.errors))
        cells = find_cells(scaled, replace(settings, lower=None, upper=None), sectors, own)
        if not _can_be_assigned(cells, entries, own):
            break
        observed = as_observations(entries, scaled, cells, sectors)
        step = scale_of_prior(RoughPrior.of(scaled, cells, observed, entries))
        factors *= step.astype(np.float32)  # rounded, or the order of the counts could show
        if np.allclose(step, 1, atol=0.01):
            break
    return model.rescaled(factors)


def _ask_about_prior(
    rough: RoughPrior,
    settings: Settings,
    sectors: Sectors | None,
    times: list[Entry],
    findings: Findings,
    is_estimated: bool,
) -> None:
    model, cells, observed = rough.model, rough.cells, rough.observed
    ask_about_scales(rough, settings, findings, is_estimated)
    ask_about_capacities(rough, settings, findings)
    if times:
        is_stated = not times[0].is_in_doubt
        ask_about_times(rough, as_travel_times(times, model), is_stated, settings, findings)
    if is_estimated:
        frozen = frozen_pairs(model, settings, sectors, Findings())
        missed = observed.where(observed.missed(is_crossed=rough.by_class.sum(axis=0) != 0))
        ask_about_other_cores(rough, findings)
        ask_about_empty_classes(model, cells, observed, frozen, findings)
        ask_about_empty_zones(model, cells, missed, frozen, findings)


def assembled(
    model: Model,
    settings: Settings,
    cells: Cells,
    entries: list[Entry],
    sectors: Sectors | None,
    prior_std: Array | None,
) -> Inputs:
    """Return the inputs of observations that were read and checked before."""
    observations = as_observations(entries, model, cells, sectors)
    of_prior = np.zeros(len(entries))
    if observations.samples:
        of_prior = RoughPrior.of(model, cells, observations, entries).table["prior"].to_numpy()
    return Inputs(
        settings=settings,
        sources=Sources(),
        model=model,
        cells=cells,
        control_totals=control_totals(model, cells, settings),
        entries=entries,
        accounts=[],
        observations=observations,
        of_prior=of_prior,
        time_entries=[],
        sectors=sectors,
        prior_std=_prior_std(model, cells, settings) if prior_std is None else prior_std,
        times=None,
        spare_bytes=spare_memory(model, settings, len(entries), also=False),
        warnings=[],
    )


def with_every_u_turn_banned(inputs: Inputs) -> Inputs:
    model = expanded(inputs.model.on_links, bans_every_u_turn=True)
    observations = as_observations(inputs.entries, model, inputs.cells, inputs.sectors)
    return replace(inputs, model=model, observations=observations, rough_equilibria=[])


def _large_tables(settings: Settings) -> list[Path]:
    files = Sources.of(as_values(settings), folder=None).files
    return [file for file in files if file.is_file() and file.stat().st_size > QUICK_TABLE_BYTES]


def spare_memory(model: Model, settings: Settings, observations: int, also: Array | bool) -> float:
    """Refuses a run that does not fit."""
    zones = len(model.network.zones)
    if settings.grow_zeros or settings.lower:
        cells = len(model.classes) * zones**2
    else:
        cells = sum(int(np.count_nonzero(prior)) for prior in model.priors)
    if settings.max_end_change is not None:  # the solver has a row for each trip end
        observations += 2 * zones * len(model.classes)
    has_standard_errors = bool(settings.report or settings.workbook or settings.uncertainty)
    size = Size(
        zones=zones,
        classes=len(model.classes),
        cells=max(cells, int(np.count_nonzero(also))),
        nodes=model.network.nodes,
        arcs=model.network.arcs + len(model.network.of_links.turns) * (settings.junctions == "all"),
        routings=len(routings_of(model)),
        periods=len(model.by_period),
        observations=observations,
        standard_errors=has_standard_errors,
        route_errors=settings.method != "decoupled" and not settings.gamma,
    )
    what = f"{size.zones:,} zones, {size.cells:,} cells and {observations:,} counts"
    return spare_bytes(bytes_needed(size), settings.max_memory, what)


def _prior_std(model: Model, cells: Cells, settings: Settings) -> Array | None:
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
    if solver == "acpfe":
        refuse_if_large(len(cells))
    if solver != "auto" and (cells.lower.any() or np.isfinite(cells.upper).any()):
        raise refusal(
            "solver_without_bounds",
            f"{solver.upper()} knows no bound but zero, so it cannot keep frozen cells, "
            "background classes or limits. Use --solver auto.",
        )


def inputs_of_job(settings: Settings) -> Inputs:
    """Also refuses now all that saving would refuse after the computing."""
    folder = project_folder(settings.project, settings.scenario)
    findings = Findings()
    guard = Guard(folder, Sources.of(as_values(settings), folder), settings.name)
    guard.check_files(vars(settings), settings.overwrite, findings)
    if settings.name:
        findings.warnings += awkward_name(settings.name)
        periods = [str(period.name) for period in settings.periods]
        tables = ["_inputs"] + ["_turns"] * bool(settings.junctions)
        tables += ["_times"] * (settings.travel_times is not None)
        tables += ["_contributions"] * bool(settings.report or settings.workbook)
        with findings.collecting():
            check_name(folder, settings.name, periods, tables, settings.overwrite, guard.refuse)
    with findings.collecting():
        with stage("read"):
            model = read_project(folder, settings, findings)
        with findings.collecting():
            check_fields(folder, time_fields(model, settings), settings.overwrite, guard)
        return read_inputs(model, settings, findings)
    raise findings.as_error()


def inputs_of_assignments(assignments: list[TrafficAssignment], settings: Settings) -> Inputs:
    """One for each period, or else just one."""
    findings = Findings()
    with stage("read"):
        model = read_assignments(assignments, settings, findings)
    inputs = read_inputs(model, settings, findings)
    if settings.check != "both":
        return inputs
    of_periods = zip(assignments, inputs.model.by_period, strict=True)
    executed = [executed_flows(*of_period, settings.closing_gap) for of_period in of_periods]
    return replace(inputs, prior_assigned=dict(enumerate(executed)))


def inputs_of_comparison(
    folder: Path, settings: Settings, names: Sequence[str], outputs: Mapping[str, Any]
) -> tuple[Inputs, dict[str, list[Array]]]:
    """Also returns the matrices of those names, each by class. `outputs` are the files to write."""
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
        inputs = read_inputs(
            model, _without_controls(settings), findings, also, bans_every_u_turn=True
        )
        return replace(inputs, sources=sources), matrices
    raise findings.as_error()


def _without_controls(settings: Settings) -> Settings:
    return replace(
        settings,
        solver="auto",
        frozen=None,
        max_factor=None,
        max_end_change=None,
        max_total_change=None,
        max_length_change=None,
        lower=None,
        upper=None,
        costs=None,
        prior_std=None,
        path_flows=None,
    )
