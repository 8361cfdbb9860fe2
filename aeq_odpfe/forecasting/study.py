"""Runs a forecast: from a saved estimate to today's traffic, the later year, and its schemes."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.errors import Finding, Findings, did_you_mean, first_few, listed, plural, refusal
from ..core.expansion import expanded
from ..core.files import write_whole
from ..core.forecast_options import ForecastSettings
from ..core.limits import Size, bytes_for_forecast, spare_bytes
from ..core.network import Model
from ..core.option_types import as_values, build
from ..core.runtime import Progress, announce, release_memory, running, scaled_progress, stage
from ..output.result import Result
from ..project.arcs import stale_restrictions
from ..project.folder import PROJECT_DB, is_project, project_folder, scenario_folders
from ..project.guard import Guard, Sources
from ..project.in_memory import hold, is_named, name_for
from ..project.save import save_bundle
from ..read.cells import MOST_UNREACHABLE, NOT_ASSIGNED
from ..read.inputs import junctions_named, nodes_named, require_junctions
from ..read.network_and_prior import read_project
from ..routes.shortest_paths import routings_of
from .growth import ask_about_growth, trips_between_zones
from .later_matrix import OF_LAND_USE, LaterMatrix, later_demand, trip_ends, trips_of_land_use
from .lineage import Lineage, read_zone_changes, zoning_of_matrix
from .outlook import Forecast, table_suffixes
from .restrictions import with_rules_followed
from .rezoning import on_later_zones
from .saved_estimate import SavedEstimate, estimated_again
from .situation import NEW, Situation, earlier_arcs
from .volumes import Volumes, modelled, volumes_later, volumes_today
from .zoning import zoning_of

LATER = ""  # the later year's name among the schemes'


def save_forecast(project: Any, values: Mapping[str, Any], progress: Progress) -> Forecast:
    """Run the forecast that the options in `values` describe, write its files, and save it into the
    project if it has a `name`. `project` is an open project or its folder. The `estimate` and the
    `forecast` among the values may be in memory."""
    in_memory = {
        key: values[key]
        for key in ("estimate", "forecast")
        if values.get(key) is not None and not is_named(values[key])
    }
    asked = build(ForecastSettings, {**values, **{key: name_for(key) for key in in_memory}})
    if asked.zone_data is not None:
        if asked.forecast or asked.matrix_where:
            fault = "--zone-data takes the place of --forecast and --matrix-where. Leave one out."
            raise refusal("clashing_options", fault)
        asked = replace(asked, forecast=OF_LAND_USE)
    if not asked.estimate or not asked.forecast:
        raise refusal(
            "option_needed",
            "A forecast needs an estimate, and the later year's matrix as --forecast or its land "
            "use as --zone-data.",
        )
    folder = project_folder(project, asked.scenario)
    with running(asked.threads, progress):
        forecast = run_forecast(folder, asked, **in_memory)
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


def run_forecast(
    folder: Path, asked: ForecastSettings, estimate: Result | None = None, forecast: Any = None
) -> Forecast:
    """Return the forecast from an estimate in the project at `folder`. Every input and output is
    checked before the computing, and nothing is written. An `estimate` or a `forecast` matrix in
    memory stands for the one that `asked` names."""
    announce(0.0, "Reading the estimate and the networks")
    findings = Findings()
    with stage("read"):
        saved = SavedEstimate.read(folder, asked, estimate)
        networks = _networks(saved, asked, findings)
        zonings = {name: zoning_of(model.source.folder) for name, model in networks.items()}
        study = Study(saved, asked, networks, zonings)
        if asked.zone_data is not None:
            forecast = trips_of_land_use(saved, asked, networks[LATER], findings)
        if forecast is not None:
            cores = [users.core for users in saved.model.classes]
            hold(asked.forecast, forecast, saved.periods, study.orders_of_zones(estimate), cores)
        matrix = study.later_matrix(findings)
        ask_about_growth(matrix.parts, asked.growth, findings)
        sources = study.sources(matrix)
        study.check_outputs(sources, findings)
        require_junctions([saved.model, *networks.values()], study.junctions)
        study.require_memory(matrix)
        base, later = study.situations(matrix, findings)
        findings.stop_on_errors()

    today = saved.stored.inputs.base_year if saved.stored.inputs else None
    start = 0.1 if today else 0.5
    if today is None:
        with scaled_progress(start):
            refitted, today = estimated_again(saved)
        release_memory()
        if refitted is not saved:  # the change that the model shows heeds the held-out counts too
            study = study._replace(saved=refitted)
            base, later = study.situations(study.later_matrix(Findings()), Findings())

    announce(start, "Assigning today's trips")
    today = today.on(base.junctions)
    now = volumes_today(base, modelled(base, None, today.wrong_routes), today)
    volumes: dict[str, Volumes] = {}
    for number, (name, situation) in enumerate(later.items(), 1):
        announce(start + (0.95 - start) * number / (len(later) + 1), f"Assigning {_title(name)}")
        earlier = on_later_zones(
            volumes.get(LATER, now), situation, study.junctions, today.wrong_routes
        )
        assigned = modelled(situation, earlier.modelled, today.wrong_routes)
        volumes[name] = volumes_later(situation, assigned, earlier, today, asked.growth_error)
    return Forecast(saved, asked, matrix, today, now, volumes, findings.warnings, sources)


class Study(NamedTuple):
    """The estimate, options and networks from which a forecast is made."""

    saved: SavedEstimate
    asked: ForecastSettings
    networks: dict[str, Model]  # the later year's, and then each scheme's
    zonings: dict[str, pd.DataFrame]  # of those

    @property
    def junctions(self) -> tuple[int, ...] | str:
        """The nodes whose turns are forecast: those asked for, or else the estimate's."""
        return self.asked.junctions or self.saved.junctions

    def orders_of_zones(self, estimate: Result | None) -> list[Array]:
        """Return the zones that the rows of a later array may have, the likeliest first. They are
        the later network's, in the order of the `estimate`'s matrices if that has the same."""
        orders = [model.network.zones for model in (*self.networks.values(), self.saved.model)]
        if estimate and not len(np.setdiff1d(orders[0], estimate.zones)):
            return [estimate.zones, *orders]
        return orders

    def later_matrix(self, findings: Findings) -> LaterMatrix:
        """Return the later year's adjusted matrix, or refuse it if it has trips in a zone that no
        later network can load."""
        saved, asked, networks, zonings = self
        folders = [saved.folder, networks[LATER].source.folder or saved.folder]
        centroids = np.unique(np.concatenate(self.orders_of_zones(None)))
        demands = later_demand(saved, asked, folders, centroids, findings)
        trips = trip_ends(demands)
        today = zoning_of(saved.folder)
        stated = read_zone_changes(asked, saved.folder, findings)
        zoning = zoning_of_matrix(today, list(zonings.values()), trips, stated, findings)
        findings.warnings[:] = dict.fromkeys(findings.warnings)
        matrix = LaterMatrix(demands, Lineage(today, zoning, trips, stated, asked.forecast), asked)
        loadings = [matrix.lineage.loading(each) for each in zonings.values()]
        if asked.zone_data is not None and len(ids := loadings[0].query("old != new")["old"]):
            raise refusal(
                "zones_differ",
                f"--zone-data seems to number the {plural('zone', len(ids))} {first_few(ids)} "
                "otherwise than the later network, which gives its costs. Number the two alike.",
                ids=ids,
            )
        if unknown := matrix.zones_beyond(pd.concat(loadings)["old"].to_numpy()):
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
        base = self.saved.sources
        own = Sources.of(as_values(self.asked), None, [*base.files, *matrix.files, *databases])
        return replace(base, files=own.files, tables=base.tables | own.tables)

    def check_outputs(self, sources: Sources, findings: Findings) -> None:
        """Note now, before the computing, whatever saving the forecast would refuse."""
        saved, asked, networks, _ = self
        periods = saved.periods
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
        saved, asked, networks, zonings = self
        today = saved.model.with_priors(saved.adjusted)
        base = Situation.of(today, self.junctions, Findings())
        allowed = asked.max_unreachable
        if allowed is None:
            reachable = base.cells.prior.sum() / trips_between_zones(saved.adjusted)
            allowed = MOST_UNREACHABLE + 1 - reachable
        later: dict[str, Situation] = {}
        lineage = matrix.lineage
        loaded_before = lineage.pairs["new"].to_numpy()
        for name, model in networks.items():
            loading = lineage.loading(zonings[name])
            loaded = loading["old"].unique()
            noted = _missing_zones(matrix, loaded, loaded_before, allowed)
            noted.warnings += _missing_junctions(model, self.junctions)
            with_trips = model.with_priors(matrix.loaded(loading, model.network.zones))
            zone_pairs = lineage.between(zonings[LATER] if name else None, zonings[name])
            situation = Situation.of(with_trips, self.junctions, noted, allowed)
            later[name] = situation.after(later.get(LATER, base), zone_pairs)
            _pass_on(noted, findings, name)
            if name == LATER:
                loaded_before = loaded
        return base, later

    def require_memory(self, matrix: LaterMatrix) -> None:
        """Refuse the forecast unless there is memory for all its networks, each taken to be as
        large as the largest."""
        models = [expanded(model) for model in (self.saved.model, *self.networks.values())]
        largest = max(models, key=lambda model: model.network.arcs)
        years = self.saved.adjusted, [part.new for part in matrix.parts]
        size = Size(
            zones=max(len(model.network.zones) for model in models),
            classes=len(largest.classes),
            cells=max(int(sum(map(np.count_nonzero, trips))) for trips in years),
            nodes=largest.network.nodes,
            turns=int(junctions_named(largest, self.junctions).is_turn.sum()),
            routings=len(routings_of(largest)),
            periods=len(largest.by_period),
            observations=0,
            standard_errors=False,
        )
        needed = bytes_for_forecast(size, largest.network.arcs, networks=len(models))
        what = f"{len(models)} networks with {size.zones:,} zones and {size.turns:,} turns"
        spare_bytes(needed, self.asked.max_memory, what)


def _networks(
    saved: SavedEstimate, asked: ForecastSettings, findings: Findings
) -> dict[str, Model]:
    """Read the later year's network and then each scheme's, and return their models by name."""
    places = {LATER: asked.network, **(asked.scheme or {})}
    priors = saved.stored.priors or saved.folder
    settings, time_factor = saved.coded_times()
    networks: dict[str, Model] = {}
    for name, where in places.items():
        noted = Findings(is_answered=True)
        with noted.collecting():
            folder = _folder_of(where, saved.folder) if where else saved.folder
            model = read_project(folder, settings, noted, priors_in=priors)
            if time_factor is not None:
                same = earlier_arcs(saved.model, model)
                model = model.with_times(np.where(same == NEW, 1.0, time_factor[same]))
            if stale := [error for error in noted.errors if error.code == "stale_restrictions"]:
                for earlier in filter(None, (saved.model, networks.get(LATER))):
                    model = with_rules_followed(model, earlier, earlier_arcs(earlier, model))
                noted.errors = [error for error in noted.errors if error not in stale]
                for users, is_open in zip(model.classes, model.is_open, strict=True):
                    ends = model.network.ends[is_open]
                    noted.errors += stale_restrictions(users.turn_rules, ends, users.mode)
            networks[name] = model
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


def _missing_zones(matrix: LaterMatrix, loaded: Array, before: Array, allowed: float) -> Findings:
    """Return a finding if the matrix has trips in zones that a network has not `loaded`.

    A zone that only a scheme has brings its trips along. A zone that was loaded `before` and is
    gone loses its trips, which is `allowed` for that share of all trips.
    """
    findings = Findings()
    if zones := matrix.zones_beyond(loaded):
        with_those_gone = matrix.trips_between(np.union1d(loaded, before))
        is_allowed = matrix.trips_between(loaded) >= (1 - allowed) * with_those_gone
        (findings.warn if is_allowed else findings.ask)(
            "zones_lacking",
            f"It lacks the {plural('zone', len(zones))} {first_few(zones)}, whose trips are left "
            "out. A scheme's effect then includes those trips."
            + " Add the centroids, or allow that loss with --max-unreachable."
            * (not is_allowed),
            ids=zones,
        )
    return findings


def _missing_junctions(model: Model, named: tuple[int, ...] | str) -> Iterator[Finding]:
    """Yield a warning if a network lacks some of the `named` junctions."""
    if named != "all" and len(nodes := np.setdiff1d(named, nodes_named(model, named))):
        yield Finding(
            "junctions_lacking",
            f"It lacks the {plural('junction', len(nodes))} {first_few(nodes)}. If a node has "
            "another id there, name that too.",
            ids=nodes,
        )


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
