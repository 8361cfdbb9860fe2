"""Reading a saved estimate again: its model, its observations and its matrix."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..assessment.flow_tables import BOUNDS
from ..inputs.gathering import Inputs, read_inputs
from ..inputs.network_and_prior import model_of_record, read_matrices
from ..matrices.matrix import as_demand
from ..model.network import Model
from ..project.folder import read_table
from ..project.guard import Sources
from ..project.records import parts_of_another_run, stored_links, stored_record
from ..results.renamed_priors import with_present_names
from ..results.reruns import changed_parts
from ..settings.definition import DATA_FRAME, IN_MEMORY, OWN_FUNCTION, build
from ..settings.forecast_options import ForecastSettings
from ..settings.options import JOB, MODEL, OPTIONS, OUTPUT, Settings
from ..settings.parsers import node_ids
from ..support.arrays import Array
from ..support.errors import Finding, Findings, InputError, plural, refusal

# A forecast needs the best estimate of the traffic, which these would stand in the way of.
SET_ASIDE = "gamma max_change target_rmse costs tolerance max_paths solver "
SET_ASIDE += "calibrate_times max_time_change travel_times rescale_prior"
OF_A_COUNT = "link_id direction count std class units station bound period"


@dataclass(frozen=True)
class SavedEstimate:
    name: str
    folder: Path
    aim: str
    junctions: tuple[int, ...] | str
    settings: Settings  # that estimate the true trips from the same inputs
    model: Model  # with the prior
    adjusted: list[Array]  # by class
    links: dict[str, pd.DataFrame]  # by period, and under "" the whole day's; by link id

    @classmethod
    def read(cls, folder: Path, asked: ForecastSettings) -> "SavedEstimate":
        name = asked.estimate
        record = stored_record(folder, name)
        settings = _settings_of(name, with_present_names(folder, record), asked)
        findings = Findings(list(parts_of_another_run(folder, name, record)), is_answered=True)
        model = model_of_record(folder, settings, record, findings)
        findings.stop_on_errors()
        if parts := changed_parts(record, model):
            raise refusal(
                "model_changed",
                f"The {' and '.join(parts)} of '{name}' are not those that the project gives now, "
                "so its counts do not belong to this model. Estimate again, or undo the change. "
                "Build later networks and schemes in scenarios of their own.",
                ids=parts,
            )
        as_saved = replace(settings, lookup=None)
        periods = ["", *(period.name for period in model.periods)]
        return cls(
            name=name,
            folder=folder,
            aim=record["settings"].get("aim", "counts"),
            junctions=node_ids(record["settings"].get("junctions", ())),
            settings=settings,
            model=model,
            adjusted=[
                as_demand(values, model.network.zones, f"'{name}'", nan_as_zero=None)
                for values in read_matrices(model, name, as_saved, may_share=False)
            ],
            links={
                period: stored_links(folder, f"{name}_{period}" if period else name)
                .set_index("link_id")
                .reindex(np.unique(model.network.link_id))  # Python's may lack other modes'
                for period in periods
            },
        )

    @property
    def sources(self) -> Sources:
        """Return all that it rests on, and its own matrices and tables."""
        record = stored_record(self.folder, self.name)
        values = record["settings"] | {"with": self.name}
        sources = Sources.of(values, self.folder, self.model.source.files)
        return replace(sources, tables={*sources.tables, f"{self.name}_links".lower()})

    def unused_counts(self) -> Iterator[Finding]:
        """A warning, since the tables show those counts beside volumes that never saw them."""
        if held := int(read_table(self.folder, f"{self.name}_counts")["held_out"].sum()):
            yield Finding(
                "counts_held_out",
                f"'{self.name}' held out {held:,} {plural('count', held)}, which today's volumes "
                "therefore do not follow. Once it has passed that test, estimate again with "
                "--hold-out none, and forecast from that.",
            )

    def inputs(self) -> Inputs:
        """From its files if they still give the same observations, and else from its own table."""
        stored = read_table(self.folder, f"{self.name}_counts")
        with suppress(InputError):
            inputs = read_inputs(self.model, self.settings, Findings(is_answered=True))
            if _are_the_same(inputs.observations.table, stored):
                return replace(inputs, warnings=[])

        fitted = stored[stored["held_out"] == 0]
        counts = fitted[fitted["link_id"].notna() & (fitted["kind"] == "link")]
        if counts.empty:
            raise refusal(
                "observations_lost",
                f"The observations of '{self.name}' are not in their files any more, and it has no "
                "link counts to go by. Estimate again, with the observations in files.",
            )
        kept = {key for key, option in OPTIONS.items() if option.group in (JOB, MODEL)}
        kept |= {"aim", "method", "check", "uncertainty", "threads", "max_memory", "nan_as_zero"}
        kept |= {"distance_field", "count_error", "prior_error", "background", "grow_zeros"}
        settings = replace(
            Settings(**{key: getattr(self.settings, key) for key in kept}),
            counts=(counts.filter(OF_A_COUNT.split()),),
        )
        warning = Finding(
            "observations_lost",
            f"The observations of '{self.name}' are not in files as they were. Its saved link "
            f"counts are used, and {len(fitted) - len(counts):,} others are not.",
        )
        inputs = read_inputs(self.model, settings, Findings(is_answered=True))
        return replace(inputs, warnings=[warning] * (len(counts) < len(fitted)))


def _settings_of(name: str, values: dict[str, Any], asked: ForecastSettings) -> Settings:
    of_model = {
        key: values[key] for key in values if OPTIONS[key].group == MODEL or key == "matrix"
    }
    lacks = {
        OWN_FUNCTION: "a delay function of your own",
        IN_MEMORY: "a prior that no file holds",
        DATA_FRAME: "a preload that no link field holds",
    }
    for mark, what in lacks.items():
        if mark in str(of_model):
            raise refusal(
                "cannot_be_repeated",
                f"'{name}' was estimated with {what}, so a forecast cannot repeat its assignment. "
                "Estimate from what the project holds, or use carry-over and assign by yourself.",
            )
    kept = {
        key: value
        for key, value in values.items()
        if key not in SET_ASIDE.split() and OPTIONS[key].group != OUTPUT
    }
    return replace(
        build(Settings, kept),
        aim="trips",
        method="iterated",
        check="none",
        uncertainty=True,
        threads=asked.threads,
        max_memory=asked.max_memory,
    )


def _are_the_same(observed: pd.DataFrame, stored: pd.DataFrame) -> bool:
    def rows(table: pd.DataFrame) -> list[str]:
        numbers = table[["count", "std"]].astype(float).div(table.get("factor", 1), axis=0)
        numbers = numbers.round(6).assign(held_out=table["held_out"].astype(float))
        words = table[["kind", "site", "class", "units", "station", "bound"]].fillna("")
        words["period"] = table.get("period", "")
        return sorted(words.join(numbers).to_csv(index=False).splitlines())

    return rows(observed.assign(bound=observed["sign"].map(BOUNDS))) == rows(stored)
