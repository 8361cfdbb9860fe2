"""Two matrices, judged against the same counts by AequilibraE's assignment."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .checking import NEW_MATRIX, PRIOR, USUAL_GAP, checked
from .errors import Findings
from .files import check_target, written
from .inputs import Inputs, read_inputs
from .model import Array
from .observations.reading import as_observations
from .paths.traffic import OURS, Assigned
from .project.folder import project_folder
from .project.matrices import as_demand
from .project.read import read_matrices, read_project
from .report import statistics
from .report.tables import counts_table, links_table
from .report.words import summary_text
from .runtime import running
from .settings import make_settings


class Comparison:
    """What `compare` returns. Its tables are data frames, and `summary` is a plain dict."""

    def __init__(
        self, inputs: Inputs, matrices: list[Array], before: Assigned, after: Assigned
    ) -> None:
        model, cells, observed = inputs.model, inputs.cells, inputs.observations
        self._inputs, self._assigned = inputs, (before, after)
        self._hours = inputs.settings.period_hours
        self._before, self._after = [users.prior for users in model.classes], matrices
        self._demand, modelled = cells.pick(matrices), []
        for demand, assigned in (self._before, before), (matrices, after):
            # Trip ends take in the trips that do not travel, which are each matrix's own.
            classes = tuple(replace(c, prior=m) for c, m in zip(model.classes, demand, strict=True))
            rows = as_observations(
                inputs.entries, replace(model, classes=classes), cells, inputs.sectors
            )
            modelled.append(rows.modelled(assigned.traffic, cells.pick(demand)))
        self.counts = counts_table(observed, modelled[0], modelled[1], self._hours)
        self.links = links_table(model, self.counts, before.flows, after.flows, self._hours)
        self.warnings = list(inputs.warnings)
        for name, assigned in ("prior", before), ("new matrix", after):
            if assigned.by == OURS and assigned.gap > USUAL_GAP:
                self.warnings.append(
                    f"Our own equilibrium of the {name} stopped at a gap of {assigned.gap:.1e}, so "
                    "its fit is approximate. Use --check both."
                )
            is_short = not assigned.gap <= assigned.target_gap and assigned.iterations > 1
            if assigned.by != OURS and is_short:
                self.warnings.append(
                    f"AequilibraE's assignment of the {name} stopped at a gap of "
                    f"{assigned.gap:.1e}, short of {assigned.target_gap:g}, so its fit is "
                    "approximate. Raise --max-iterations."
                )

    @cached_property
    def fit(self) -> pd.DataFrame:
        """Fitted and held-out observations apart, by kind and class."""
        return statistics.fit(self.counts, self._hours)

    @cached_property
    def volume_groups(self) -> pd.DataFrame:
        return statistics.volume_groups(self.counts, self._hours)

    @cached_property
    def screenlines(self) -> pd.DataFrame:
        return statistics.screenlines(self.counts)

    @cached_property
    def matrix_change(self) -> pd.DataFrame:
        lengths = self._inputs.cells.place(
            self._inputs.cells.length, [m * np.nan for m in self._before]
        )
        return self._by_class(lambda k, old, new: statistics.matrix_change(old, new, lengths[k]))

    @cached_property
    def sector_change(self) -> pd.DataFrame:
        """Empty unless `sectors` was given."""
        if not (sectors := self._inputs.sectors):
            return pd.DataFrame()
        return self._by_class(
            lambda _, old, new: statistics.sector_change(old, new, sectors.of_zone, sectors.names)
        )

    @cached_property
    def largest_movers(self) -> pd.DataFrame:
        zones = self._inputs.model.network.zones
        return self._by_class(lambda _, old, new: statistics.largest_movers(old, new, zones))

    def _by_class(self, table: Callable[..., pd.DataFrame]) -> pd.DataFrame:
        parts = {
            users.core: table(k, self._before[k], self._after[k])
            for k, users in enumerate(self._inputs.model.classes)
            if not users.background
        }
        return pd.concat(parts, names=["class", None]).reset_index(0).reset_index(drop=True)

    @property
    def summary(self) -> dict[str, Any]:
        before, after = np.stack(self._before), np.stack(self._after)
        cells, intrazonal = self._inputs.cells, np.trace(before, axis1=1, axis2=2).sum()
        moved = [not users.background for users in self._inputs.model.classes]
        trips = {
            "before": before.sum(),
            "after": after.sum(),
            "intrazonal": intrazonal,
            "unreachable": max(0.0, round(before.sum() - intrazonal - cells.prior.sum(), 4)),
            "moved": statistics.share_moved(before[moved], after[moved]),
            "cell_r2": statistics.regression(*statistics.used_cells(before[moved], after[moved]))[
                "r2"
            ],
        }
        checks = {
            stage: {
                "by": a.by,
                "reused_from": a.reused_from,
                "algorithm": a.algorithm,
                "gap": a.gap,
                "iterations": a.iterations,
                "seconds": a.seconds,
            }
            for stage, a in zip(statistics.STAGES, self._assigned, strict=True)
        }
        fit = statistics.overall(self.counts, self._hours)
        return plain(
            {
                "fit": fit,
                "trips": trips,
                "cells": len(cells),
                "assignment": checks,
                "warnings": self.warnings,
            }
        )

    def __str__(self) -> str:
        return summary_text(self.summary)

    def report(self, file: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write one self-contained HTML file."""
        check_target(Path(file), overwrite)
        with written({Path(file): self._html().encode()}):
            pass

    def _html(self) -> str:
        from .report.page import render

        return render(self)


def plain(value: Any) -> Any:
    """Fit for strict JSON, which has neither NumPy's types nor NaN."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not np.isfinite(value) else value


def compare(
    project: Any, before: str, after: str, counts: Any = None, **options: Any
) -> Comparison:
    """Assign two matrices of a project and judge both against `counts`, with no estimation.

    `project` is a folder or an open `Project`. `options` are the command's flags with underscores.
    """
    s, found = make_settings({**options, "matrix": before, "counts": counts}), Findings()
    with running(s.threads):
        model = read_project(project_folder(project, s.scenario), s, found)
        other = [
            as_demand(m, model.network.zones, f"'{after}'", s.nan_as_zero)
            for m in read_matrices(model, after, shared=False)
        ]
        # The controls of an estimation do not apply.
        controls: Any = dict.fromkeys(
            ["frozen", "max_factor", "lower", "upper", "costs", "prior_std"]
        )
        inputs = read_inputs(
            model, replace(s, solver="auto", **controls), found, np.stack(other) > 0
        )
        return Comparison(
            inputs,
            other,
            before=checked(inputs, PRIOR, inputs.cells.prior),
            after=checked(inputs, NEW_MATRIX, inputs.cells.pick(other)),
        )
