"""The pipeline: a saved estimate -> today's traffic -> the later year -> its schemes.

From the options of a forecast to its saved tables and files.
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.errors import Findings, did_you_mean, first_few, listed, plural, refusal
from ..core.files import write_whole
from ..core.forecast_options import ForecastSettings
from ..core.network import Model
from ..core.option_types import build
from ..core.runtime import Progress, announce, release_memory, running, scaled_progress, stage
from ..project.folder import PROJECT_DB, is_project, project_folder, scenario_folders
from ..project.guard import Guard, Sources
from ..project.save import save_bundle
from ..read.cells import MOST_UNREACHABLE, NOT_ASSIGNED
from ..read.inputs import nodes_named, require_junctions, spare_memory
from ..read.network_and_prior import read_project
from .growth import ask_about_growth
from .later_matrix import LaterMatrix, later_matrix
from .outlook import Forecast, table_suffixes
from .saved_estimate import SavedEstimate, estimated_again
from .situation import Situation
from .volumes import Volumes, modelled, volumes_later, volumes_today

LATER = ""  # the later year's name among the schemes'


def save_forecast(project: Any, values: Mapping[str, Any], progress: Progress) -> Forecast:
    """`project` is an open one, or its folder. Without a `name`, it is left as it is."""
    asked = build(ForecastSettings, values)
    if not asked.estimate or not asked.forecast:
        raise refusal(
            "option_needed", "A forecast needs a saved estimate, and the later year's matrix."
        )
    folder = project_folder(project, asked.scenario)
    with running(asked.threads, progress):
        forecast = run_forecast(folder, asked)
        announce(0.96, "Saving")
        files = {Path(asked.report): forecast._html().encode()} if asked.report else {}
        files |= {Path(asked.layers): forecast._layers()} if asked.layers else {}
        files |= {Path(asked.workbook): forecast._workbook()} if asked.workbook else {}
    renamed = {}
    if asked.name:
        into = project if folder == project_folder(project) else folder
        saved = save_bundle(forecast._bundle(), into, asked.name, asked.overwrite, files)
        forecast.warnings += saved.warnings
        renamed = saved.renamed
    else:
        write_whole(files)
    report = asked.report and str(renamed.get(Path(asked.report), asked.report))
    forecast.summary |= {"report": report, **listed(forecast.warnings)}
    return forecast


def run_forecast(folder: Path, asked: ForecastSettings) -> Forecast:
    """Every input is read and checked first. Nothing is written."""
    announce(0.0, "Reading the estimate and the networks")
    findings = Findings()
    with stage("read"):
        saved = SavedEstimate.read(folder, asked)
        named = asked.junctions or saved.junctions
        networks = _networks(saved, asked, findings)
        matrix = _matrix(saved, asked, networks)
        findings.warnings += dict.fromkeys(matrix.warnings)
        ask_about_growth(matrix.parts, asked.growth, findings)
        sources = _sources(saved, matrix, networks)
        _check_outputs(saved, asked, sources, has_turns=bool(named), findings=findings)
        require_junctions([saved.model, *networks.values()], named)
        base, later = _situations(saved, asked, networks, matrix, findings)
        findings.stop_on_errors()
        spare_memory(base.model, saved.settings, observations=0, also=False)

    today = saved.stored.base_year if saved.stored else None
    start = 0.1 if today else 0.5
    if today is None:
        with scaled_progress(start):
            refitted, today = estimated_again(saved, saved.inputs())
        release_memory()
        if refitted is not saved:  # the change that the model shows heeds the held-out counts too
            carried = _matrix(refitted, asked, networks)
            base, later = _situations(refitted, asked, networks, carried, Findings())

    announce(start, "Assigning today's trips")
    today = today.on(base.junctions)
    now = volumes_today(base, modelled(base, None, today.wrong_routes), today)
    volumes: dict[str, Volumes] = {}
    for number, (name, situation) in enumerate(later.items(), 1):
        announce(start + (0.95 - start) * number / (len(later) + 1), f"Assigning {_title(name)}")
        earlier = volumes.get(LATER, now)
        assigned = modelled(situation, earlier.modelled, today.wrong_routes)
        volumes[name] = volumes_later(situation, assigned, earlier, today, asked.growth_error)
    return Forecast(saved, asked, matrix, today, now, volumes, findings.warnings, sources)


def _situations(
    saved: SavedEstimate,
    asked: ForecastSettings,
    networks: dict[str, Model],
    matrix: LaterMatrix,
    findings: Findings,
) -> tuple[Situation, dict[str, Situation]]:
    """Return today's network with its trips, and each later one with its own."""
    named = asked.junctions or saved.junctions
    base = Situation.of(saved.model.with_priors(saved.adjusted), named, None, Findings())
    allowed = asked.max_unreachable
    if allowed is None:
        allowed = MOST_UNREACHABLE + 1 - base.cells.prior.sum() / _between_zones(saved.adjusted)
    later: dict[str, Situation] = {}
    for name, model in networks.items():
        earlier_one = later.get(LATER, base)
        own = _what_it_lacks(model, earlier_one.model, matrix, named, allowed)
        with_trips = model.with_priors(matrix.on_zones(model.network.zones))
        later[name] = Situation.of(with_trips, named, earlier_one, own, allowed)
        _pass_on(own, findings, name)
    return base, later


def _networks(
    saved: SavedEstimate, asked: ForecastSettings, findings: Findings
) -> dict[str, Model]:
    """The later year's, and then each scheme's."""
    places = {LATER: asked.network, **(asked.scheme or {})}
    priors = saved.stored.priors if saved.stored else None
    networks = {}
    for name, where in places.items():
        own = Findings(is_answered=True)
        with own.collecting():
            folder = _folder_of(where, saved.folder) if where else saved.folder
            networks[name] = read_project(
                folder, saved.settings, own, priors_in=priors or saved.folder
            )
        _pass_on(Findings(errors=own.errors), findings, name)
    findings.stop_on_errors()
    return networks


def _folder_of(where: str, project: Path) -> Path:
    scenarios = scenario_folders(project)
    if where in scenarios:
        return scenarios[where]
    if is_project(Path(where)):
        return Path(where).absolute()
    raise refusal(
        "unknown_scenario",
        f"'{where}' is neither a scenario nor a project's folder. {did_you_mean(where, scenarios)}",
    )


def _matrix(
    saved: SavedEstimate, asked: ForecastSettings, networks: dict[str, Model]
) -> LaterMatrix:
    zones = np.unique(np.concatenate([model.network.zones for model in networks.values()]))
    folders = [saved.folder, networks[LATER].source.folder or saved.folder]
    matrix = later_matrix(saved, asked, folders, np.union1d(zones, saved.model.network.zones))
    if unknown := matrix.zones_beyond(zones):
        raise refusal(
            "zones_differ",
            f"'{asked.forecast}' has trips in the {plural('zone', len(unknown))} "
            f"{first_few(unknown)}, which no later network has as a centroid. Add it with its "
            "connectors in a scenario, and name that with --network.",
            ids=unknown,
        )
    return matrix


def _between_zones(matrices: list[Array]) -> float:
    return float(sum(trips.sum() - trips.trace() for trips in matrices))


def _what_it_lacks(
    model: Model, earlier: Model, matrix: LaterMatrix, named: tuple[int, ...] | str, allowed: float
) -> Findings:
    """A zone that only a scheme has brings its trips along. One that is gone would lose them, which
    is `allowed` for that share of all trips."""
    findings = Findings()
    if zones := matrix.zones_beyond(model.network.zones):
        with_those_gone = np.union1d(model.network.zones, earlier.network.zones)
        kept, all_trips = (
            _between_zones(matrix.on_zones(of)) for of in (model.network.zones, with_those_gone)
        )
        is_allowed = kept >= (1 - allowed) * all_trips
        (findings.warn if is_allowed else findings.ask)(
            "zones_lacking",
            f"It lacks the {plural('zone', len(zones))} {first_few(zones)}, whose trips are left "
            "out. A scheme's effect then includes those trips."
            + " Add the centroids, or allow that loss with --max-unreachable."
            * (not is_allowed),
            ids=zones,
        )
    if named != "all" and len(nodes := np.setdiff1d(named, nodes_named(model, named))):
        findings.warn(
            "junctions_lacking",
            f"It lacks the {plural('junction', len(nodes))} {first_few(nodes)}. If a node has "
            "another id there, name that too.",
            ids=nodes,
        )
    return findings


def _sources(saved: SavedEstimate, matrix: LaterMatrix, networks: dict[str, Model]) -> Sources:
    others = {model.source.folder for model in networks.values()} - {saved.folder}
    databases = [folder / PROJECT_DB for folder in sorted(filter(None, others))]
    sources = saved.sources
    return replace(sources, files=list(dict.fromkeys([*sources.files, *matrix.files, *databases])))


def _check_outputs(
    saved: SavedEstimate,
    asked: ForecastSettings,
    sources: Sources,
    has_turns: bool,
    findings: Findings,
) -> None:
    guard = Guard(saved.folder, sources, asked.name)
    periods = [period.name for period in saved.model.periods]
    tables = table_suffixes(list(asked.scheme or {}), periods, has_turns)
    if len({suffix.casefold() for suffix in tables}) < len(tables):
        findings.refuse(
            "scheme_named_as_period",
            "A scheme has the name of a period. Call it otherwise: NAME=WHERE.",
        )
    guard.check_outputs(asked, periods, tables, findings)


def _pass_on(own: Findings, findings: Findings, name: str) -> None:
    findings.errors += own.as_error().within(f"In {_title(name)}")
    for warning in own.warnings:
        message = warning.replace(NOT_ASSIGNED, "They are missing from the volumes and the totals.")
        if not any(said.endswith(message) for said in findings.warnings):
            findings.warnings.append(warning.reworded(f"In {_title(name)}: {message}"))


def _title(name: str) -> str:
    return f"the scheme '{name}'" if name else "the later year"
