"""Runs a forecast: from a saved estimate to today's traffic, the later year, and its schemes."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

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
    """Run the forecast that the options in `values` describe, write its files, and save it into the
    project if it has a `name`. `project` is an open project or its folder."""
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
    """Return the forecast from an estimate in the project at `folder`. Every input and output is
    checked before the computing, and nothing is written."""
    announce(0.0, "Reading the estimate and the networks")
    findings = Findings()
    with stage("read"):
        saved = SavedEstimate.read(folder, asked)
        study = Study(saved, asked, _networks(saved, asked, findings))
        matrix = study.later_matrix()
        findings.warnings += dict.fromkeys(matrix.warnings)
        ask_about_growth(matrix.parts, asked.growth, findings)
        sources = study.sources(matrix)
        study.check_outputs(sources, findings)
        require_junctions([saved.model, *study.networks.values()], study.junctions)
        base, later = study.situations(matrix, findings)
        findings.stop_on_errors()
        spare_memory(base.model, saved.settings, observations=0, also=False)

    today = saved.stored.base_year if saved.stored else None
    start = 0.1 if today else 0.5
    if today is None:
        with scaled_progress(start):
            refitted, today = estimated_again(saved, saved.inputs())
        release_memory()
        if refitted is not saved:  # the change that the model shows heeds the held-out counts too
            study = study._replace(saved=refitted)
            base, later = study.situations(study.later_matrix(), Findings())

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


class Study(NamedTuple):
    """The estimate, options and networks from which a forecast is made."""

    saved: SavedEstimate
    asked: ForecastSettings
    networks: dict[str, Model]  # the later year's, and then each scheme's

    @property
    def junctions(self) -> tuple[int, ...] | str:
        """The nodes whose turns are forecast: those asked for, or else the estimate's."""
        return self.asked.junctions or self.saved.junctions

    def later_matrix(self) -> LaterMatrix:
        """Return the later year's adjusted matrix, or refuse it if it has trips in a zone that no
        later network has."""
        saved, asked, networks = self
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

    def sources(self, matrix: LaterMatrix) -> Sources:
        """Return all that the forecast reads, which none of its outputs may replace."""
        others = {model.source.folder for model in self.networks.values()} - {self.saved.folder}
        databases = [folder / PROJECT_DB for folder in sorted(filter(None, others))]
        sources = self.saved.sources
        files = [*sources.files, *matrix.files, *databases]
        return replace(sources, files=list(dict.fromkeys(files)))

    def check_outputs(self, sources: Sources, findings: Findings) -> None:
        """Note now, before the computing, whatever saving the forecast would refuse."""
        saved, asked, networks = self
        periods = [period.name for period in saved.model.periods]
        tables = ["_changes"]
        for name in networks:
            tables += table_suffixes(name, periods, has_turns=bool(self.junctions))
        if len({suffix.casefold() for suffix in tables}) < len(tables):
            findings.refuse(
                "scheme_named_as_period",
                "A scheme has the name of a period. Call it otherwise: NAME=WHERE.",
            )
        Guard(saved.folder, sources, asked.name).check_outputs(asked, periods, tables, findings)

    def situations(
        self, matrix: LaterMatrix, findings: Findings
    ) -> tuple[Situation, dict[str, Situation]]:
        """Return today's network with its trips, and by name each later network with its own."""
        saved, asked, networks = self
        today = saved.model.with_priors(saved.adjusted)
        base = Situation.of(today, self.junctions, None, Findings())
        allowed = asked.max_unreachable
        if allowed is None:
            allowed = MOST_UNREACHABLE + 1 - base.cells.prior.sum() / _between_zones(saved.adjusted)
        later: dict[str, Situation] = {}
        for name, model in networks.items():
            earlier = later.get(LATER, base)
            noted = _missing_nodes(model, earlier.model, matrix, self.junctions, allowed)
            with_trips = model.with_priors(matrix.on_zones(model.network.zones))
            later[name] = Situation.of(with_trips, self.junctions, earlier, noted, allowed)
            _pass_on(noted, findings, name)
        return base, later


def _networks(
    saved: SavedEstimate, asked: ForecastSettings, findings: Findings
) -> dict[str, Model]:
    """Read the later year's network and then each scheme's, and return their models by name."""
    places = {LATER: asked.network, **(asked.scheme or {})}
    priors = (saved.stored.priors if saved.stored else None) or saved.folder
    networks = {}
    for name, where in places.items():
        noted = Findings(is_answered=True)
        with noted.collecting():
            folder = _folder_of(where, saved.folder) if where else saved.folder
            networks[name] = read_project(folder, saved.settings, noted, priors_in=priors)
        _pass_on(Findings(errors=noted.errors), findings, name)
    findings.stop_on_errors()
    return networks


def _folder_of(where: str, project: Path) -> Path:
    """Return the folder of the scenario or the other project that `where` names."""
    scenarios = scenario_folders(project)
    if where in scenarios:
        return scenarios[where]
    if is_project(Path(where)):
        return Path(where).absolute()
    raise refusal(
        "unknown_scenario",
        f"'{where}' is neither a scenario nor a project's folder. {did_you_mean(where, scenarios)}",
    )


def _between_zones(matrices: list[Array]) -> float:
    """Return the total of the matrices' trips, without those that stay within a zone."""
    return float(sum(trips.sum() - trips.trace() for trips in matrices))


def _missing_nodes(
    model: Model, earlier: Model, matrix: LaterMatrix, named: tuple[int, ...] | str, allowed: float
) -> Findings:
    """Return findings on the zones with trips, and the `named` junctions, that a network lacks.

    A zone that only a scheme has brings its trips along. A zone of the `earlier` network that is
    gone loses its trips, which is `allowed` for that share of all trips.
    """
    findings = Findings()
    if zones := matrix.zones_beyond(model.network.zones):
        with_those_gone = np.union1d(model.network.zones, earlier.network.zones)
        kept = _between_zones(matrix.on_zones(model.network.zones))
        is_allowed = kept >= (1 - allowed) * _between_zones(matrix.on_zones(with_those_gone))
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


def _pass_on(noted: Findings, findings: Findings, name: str) -> None:
    """Add what was `noted` of one later network to the run's findings, each with the network's
    name. A warning that an earlier network gave already is not repeated."""
    findings.errors += noted.as_error().within(f"In {_title(name)}")
    for warning in noted.warnings:
        message = warning.replace(NOT_ASSIGNED, "They are missing from the volumes and the totals.")
        if not any(said.endswith(message) for said in findings.warnings):
            findings.warnings.append(warning.reworded(f"In {_title(name)}: {message}"))


def _title(name: str) -> str:
    return f"the scheme '{name}'" if name else "the later year"
