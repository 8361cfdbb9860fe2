"""Reads an estimate back for a forecast: its model, its matrix and its observations.

An estimate usually saved its best estimate of today's traffic too. Where it did not, that is
estimated again here. A result in memory is read from what it would save, so the two agree.
"""

import json
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.errors import Findings, InputError, refusal
from ..core.forecast_options import ForecastSettings
from ..core.junctions import balanced_at_nodes
from ..core.network import Model
from ..core.option_types import DATA_FRAME, IN_MEMORY, OWN_FUNCTION, build, node_ids
from ..core.options import DATA, MODEL, OPTIONS, OUTPUT, Settings
from ..estimation import run_estimation
from ..output.flow_tables import BOUNDS
from ..output.reruns import changed_parts, has_same_limits, with_present_names
from ..output.result import Result
from ..output.saved_inputs import BaseYear, SavedInputs
from ..project.assignment import on_arcs
from ..project.folder import read_table
from ..project.guard import Sources
from ..project.matrix import Matrix, as_demand, on_other_zones
from ..project.records import (
    completed,
    parts_of_another_run,
    saved_estimates,
    stored_links,
    stored_record,
)
from ..read.archive import COUNT_COLUMNS
from ..read.inputs import Inputs, assembled, read_inputs
from ..read.network_and_prior import model_of_record, read_matrices, read_project

# A forecast needs the best estimate of the traffic, which these would stand in the way of.
SET_ASIDE = "gamma costs tolerance max_paths solver "
SET_ASIDE += "calibrate_times max_time_change travel_times rescale_prior"
# Options that a table of counts cannot restore, and the columns that it can.
LIMITS_AND_SECTORS = "frozen", "lower", "upper", "prior_std", "sectors"


@dataclass
class Stored:
    """What an estimate has saved, or would save."""

    record: dict[str, Any]
    inputs: SavedInputs | None  # which the first releases did not save
    counts: pd.DataFrame
    links: dict[str, pd.DataFrame]  # by period, and under "" the whole day's
    # The matrices and traffic of `estimated_again`, which a loop needs in each of its rounds.
    refitted: tuple[list[Array], BaseYear] | None = None

    @property
    def priors(self) -> list[Matrix]:
        """The prior of each class, or none if the project has them."""
        return self.inputs.priors if self.inputs else []


_of_results: WeakKeyDictionary[Result, Stored] = WeakKeyDictionary()


def _stored_in(folder: Path, name: str) -> Stored:
    """Return what the estimate of this name has saved in a project."""
    record = stored_record(folder, name)
    Findings(list(parts_of_another_run(folder, name, record))).stop_on_errors()
    inputs = SavedInputs.saved_with(folder, name)
    stems = {"": name} | {each: f"{name}_{each}" for each in record["summary"].get("periods", ())}
    links = {period: stored_links(folder, stem) for period, stem in stems.items()}
    return Stored(record, inputs, read_table(folder, f"{name}_counts"), links)


def _stored_of(result: Result) -> Stored:
    """Return what a result would save, with its priors. It is worked out once for each result."""
    if not isinstance(result, Result):
        raise refusal(
            "bad_value",
            "The estimate must be the name of a saved one or a result of aeq_odpfe.estimate, and "
            f"not a {type(result).__name__}. A matrix alone can be given to carry_over.",
        )
    if result not in _of_results:
        bundle = result._bundle()
        record = completed(json.loads(json.dumps(bundle.records["_links"])))
        inputs = SavedInputs.of(bundle.tables["_inputs"])
        inputs.arrays["priors"] = np.array(result._joint.model.priors)
        links = {period: bundle.tables[f"_{period}_links"] for period in result.periods}
        links[""] = bundle.tables["_links"]
        _of_results[result] = Stored(record, inputs, result.counts, links)
    return _of_results[result]


@dataclass(frozen=True)
class SavedEstimate:
    """An estimate of the base year, as a project holds it or would hold it."""

    name: str
    folder: Path
    record: dict[str, Any]
    junctions: tuple[int, ...] | str
    settings: Settings  # that estimate it again, on the coded times
    stored: Stored
    model: Model  # with the prior
    adjusted: list[Array]  # by class
    links: dict[str, pd.DataFrame]  # by period, and under "" the whole day's; by link id

    @classmethod
    def read(cls, folder: Path, asked: ForecastSettings, result: Result | None) -> "SavedEstimate":
        """Read the estimate that a forecast names, or a `result` in memory. It is refused unless
        the project's network and priors are those that it was made on."""
        name = asked.estimate
        stored = _stored_in(folder, name) if result is None else _stored_of(result)
        record = stored.record
        priors = stored.priors
        values = record["settings"] if priors else with_present_names(folder, record)
        settings = _settings_of(name, values, asked, has_priors=bool(priors))
        findings = Findings(is_answered=True)
        model = model_of_record(folder, settings, record, findings, priors)
        findings.stop_on_errors()
        if parts := changed_parts(record, model):
            raise refusal(
                "model_changed",
                f"The {' and '.join(parts)} of '{name}' are not those that the project gives now, "
                "so its counts do not belong to this model. Estimate again, or undo the change. "
                "Build later networks and schemes in scenarios of their own.",
                ids=parts,
            )
        zones = model.network.zones
        if result is None:
            adjusted = read_matrices(model, name, replace(settings, lookup=None), may_share=False)
        else:
            own = result._joint.model.network.zones
            adjusted = [on_other_zones(trips, own, zones) for trips in result._joint.after.matrices]
        link_ids = np.unique(model.network.link_id)  # a graph in Python may lack other modes' links
        return cls(
            name=name,
            folder=folder,
            record=record,
            stored=stored,
            junctions=node_ids(record["settings"].get("junctions", ())),
            settings=settings,
            model=model,
            adjusted=[as_demand(trips, zones, f"'{name}'", nan_as_zero=None) for trips in adjusted],
            links={
                period: links.set_index("link_id").reindex(link_ids)
                for period, links in stored.links.items()
            },
        )

    @property
    def periods(self) -> list[str]:
        """The names of the periods, if it has any."""
        return [period.name for period in self.model.periods]

    @property
    def sources(self) -> Sources:
        """All that the estimate rests on, and its own matrices and table of links. A forecast may
        replace none of them."""
        values = self.record["settings"] | {"with": self.name}
        sources = Sources.of(values, self.folder, self.model.source.files)
        return replace(sources, tables={*sources.tables, f"{self.name}_links".lower()})

    @property
    def has_held_out(self) -> bool:
        """Whether the estimate kept some counts out of the fit, to test itself on them."""
        return bool(self.stored.counts["held_out"].any())

    def coded_times(self) -> tuple[Settings, Array | None]:
        """Return the settings by which to read a later network, and any factors for today's arcs.

        An update runs on an earlier estimate's calibrated times, but a scheme is coded in the field
        that those were made from. So that field is read, and each road keeps its factor.
        """
        settings = self.settings
        fields = {period.time_field for period in settings.by_period}
        for record in saved_estimates(self.folder).values() if settings.update else ():
            if fields == set((record["summary"].get("calibration") or {}).get("fields", ())):
                then = _settings_of(self.name, record["settings"], ForecastSettings(), True)
                periods = tuple(
                    replace(period, time_field=coded.time_field)
                    for period, coded in zip(settings.periods, then.periods, strict=True)
                )
                settings = replace(settings, time_field=then.time_field, periods=periods)
                model = read_project(self.folder, settings, Findings(), self.stored.priors)
                factor = self.model.network.delay[:, 0] / model.network.delay[:, 0].clip(1e-300)
                return settings, np.where(factor > 0, factor, 1.0)
        return settings, None

    def inputs(self) -> Inputs:
        """Return the inputs for estimating again, with the held-out counts fitted too. If none were
        held out, the saved matrix stands, and only the estimate of the true trips is asked for."""
        settings = replace(self.settings, junctions=self.junctions)
        if not self.has_held_out:
            settings = replace(settings, aim="trips", max_change=None, target_rmse=None)
        if self.stored.inputs:
            return self.stored.inputs.inputs(self.model, settings)
        inputs = self._inputs_read_again()
        entries = [replace(entry, is_held_out=False) for entry in inputs.entries]
        given = inputs.cells, entries, inputs.sectors, inputs.prior_std
        return assembled(inputs.model, settings, *given)

    def _inputs_read_again(self) -> Inputs:
        """Return the inputs of an estimate from a release that did not save them. The original
        files serve if they are unchanged, or else the saved table of counts if it has all that was
        read."""
        stored = self.stored.counts
        settings = replace(self.settings, zero_is_count=not self.settings.zero_is_missing)
        are_on_links = (stored["link_id"].notna() & (stored["kind"] == "link")).all()
        sources = [settings]
        if are_on_links and all(getattr(settings, key) is None for key in LIMITS_AND_SECTORS):
            plain = {key: option.default for key, option in OPTIONS.items() if option.group == DATA}
            plain |= {"counts": (stored.filter(COUNT_COLUMNS.split()),), "zero_is_count": True}
            del plain["distance_field"]
            sources.append(replace(settings, **plain))
        for source in sources:
            with suppress(InputError):
                inputs = read_inputs(self.model, source, Findings(is_answered=True))
                is_same = _are_the_same(inputs.observations.table, stored)
                if source is not settings or (is_same and has_same_limits(self.record, inputs)):
                    return inputs
        raise refusal(
            "observations_lost",
            f"'{self.name}' was saved by an earlier release, and its observations or limits are "
            f"not in their files as they were. `aeq-odpfe settings PROJECT {self.name}` prints its "
            "settings. Correct the files' names there, and estimate again with that as --config.",
        )


def estimated_again(saved: SavedEstimate) -> tuple[SavedEstimate, BaseYear]:
    """Estimate today's traffic again, and return the estimate and its base year. If counts were
    held out, the estimate that is returned has a new matrix, which heeds those too."""
    if saved.stored.refitted is None:
        result = run_estimation(saved.inputs())
        saved.stored.refitted = result._joint.after.matrices, result._base_year()
    adjusted, base_year = saved.stored.refitted
    if saved.has_held_out:
        return replace(saved, adjusted=adjusted), base_year
    volumes = balanced_at_nodes(saved.model, _as_saved(saved, base_year.volumes))
    return saved, replace(base_year, volumes=volumes)


def _as_saved(saved: SavedEstimate, volumes: Array) -> Array:
    """Return the expected flows that the estimate saved, split among the classes as `volumes` are,
    or `volumes` if it saved none. Saved flows have been reviewed, so they stand. Both arrays are
    classes x arcs."""
    model = saved.model
    tables = [saved.links[period.name] for period in model.periods] or [saved.links[""]]
    if "expected_flow_ab" not in tables[0]:
        return volumes
    totals = np.nan_to_num([on_arcs(model.network, links, "expected_flow") for links in tables])
    shares = (volumes + 1e-9) * model.is_open
    return shares * (totals / model.period_totals(shares).clip(1e-300))[model.period_of_class]


def _settings_of(
    name: str, values: dict[str, Any], asked: ForecastSettings, has_priors: bool
) -> Settings:
    """Return the settings that repeat the estimate, from its stored `values`. An estimate is
    refused if it rested on something that only the user's Python session had."""
    keys = [key for key in values if OPTIONS[key].group == MODEL or key == "matrix"]
    lacks = {
        OWN_FUNCTION: "a delay function of your own",
        IN_MEMORY: "a prior that no file holds",
        DATA_FRAME: "a preload that no link field holds",
    }
    if has_priors:
        del lacks[IN_MEMORY]
        keys = [key for key in keys if key != "matrix"]
    for mark, what in lacks.items():
        if mark in str([values[key] for key in keys]):
            raise refusal(
                "cannot_be_repeated",
                f"'{name}' was estimated with {what}, so a forecast cannot repeat its assignment. "
                "Estimate from what the project holds, or use carry-over and assign by yourself.",
            )
    kept = [key for key in values if key not in SET_ASIDE.split() and OPTIONS[key].group != OUTPUT]
    return replace(
        build(Settings, {key: values[key] for key in kept}),
        method="iterated",
        check="none",
        uncertainty=True,
        threads=asked.threads,
        max_memory=asked.max_memory,
    )


def _are_the_same(observed: pd.DataFrame, stored: pd.DataFrame) -> bool:
    """Return whether the observations as read now are those in the estimate's table of counts."""

    def rows(table: pd.DataFrame) -> list[str]:
        numbers = table[["count", "std"]].astype(float).div(table.get("factor", 1), axis=0)
        numbers = numbers.round(6).assign(held_out=table["held_out"].astype(float))
        words = table[["kind", "site", "class", "units", "station", "bound"]].fillna("")
        words["period"] = table.get("period", "")
        return sorted(words.join(numbers).to_csv(index=False).splitlines())

    return rows(observed.assign(bound=observed["sign"].map(BOUNDS))) == rows(stored)
