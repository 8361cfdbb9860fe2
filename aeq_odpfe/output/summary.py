"""The summary of a result: its headline figures, and the account of how its tables were read.

The keys are declared in `summary_keys.py`, and `summary_text.py` puts the figures into words.
"""

import platform
from collections.abc import Iterator, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.control_totals import at_their_limits, zones_at_limit
from ..core.errors import Finding, first_few, listed, plural
from ..core.network import Model
from ..core.option_types import as_values
from ..core.settings_file import with_absolute_paths
from ..core.traffic import Assigned, percent_rmse, regression, rmse
from ..estimator.calibration import Calibration
from ..estimator.error_kinds import EACH_CELL
from ..estimator.outcome import Outcome
from ..estimator.task import Task
from ..project.time_fields import time_fields
from ..read.account import Account, as_ranges, whereabouts
from ..read.entries import ALL_CLASSES, Entry, number_text
from ..read.inputs import Inputs
from ..read.update import Update
from ..read.values import header_key
from .before_after import BeforeAfter
from .corridors import RouteFindings
from .count_fit import headline_counts, overall_fit, percent_rmse_interval, travel_time_fit
from .matrix_change import used_cells
from .summary_keys import (
    AssignmentSummary,
    CalibrationSummary,
    ControlTotals,
    CrossValidation,
    RoutesSummary,
    Summary,
    TableReading,
    TripsSummary,
    UpdateSummary,
)

EXAMPLES = 4
MOST_RANGES = 3

LIBRARIES = "aeq_odpfe", "aequilibrae", "numpy", "scipy", "numba", "pandas"
CHANGED = 1.05  # the least factor on a link's time that the summary counts as a change


def comparison_summary(
    pair: BeforeAfter, counts: pd.DataFrame, times: pd.DataFrame, warnings: list[Finding]
) -> Summary:
    """Return the figures that every comparison has, from its tables of counts and travel times."""
    classes = zip(pair.model.labels, pair.model.classes, strict=True)
    summary = {
        "fit": overall_fit(counts, pair.hours),
        "period_hours": pair.hours[""],
        "trips": _trips(pair),
        "prior_factors": {label: of.scale for label, of in classes if of.scale != 1},
        "cells": len(pair.cells),
        "assignment": {
            "before": _assignment(pair.before.assigned),
            "after": _assignment(pair.after.assigned),
        },
        **listed(warnings),
        "reading": reading_summary(pair),
        "expansion": {
            name: pair.observations["factor"][is_in][0]
            for name, is_in in pair.observations.samples.items()
        },
        "travel_times": list(travel_time_fit(times)),
    }
    return for_json(summary)


def _trips(pair: BeforeAfter) -> TripsSummary:
    """Return the totals of the two matrices, and how far the estimated classes' cells moved."""
    before = sum(matrix.sum() for matrix in pair.before.matrices)
    intrazonal = sum(matrix.trace() for matrix in pair.before.matrices)
    old, new = used_cells(
        np.stack([change.before for change in pair.changes]),
        np.stack([change.after for change in pair.changes]),
    )
    return TripsSummary(
        before=before,
        after=sum(matrix.sum() for matrix in pair.after.matrices),
        intrazonal=intrazonal,
        unreachable=max(0.0, round(before - intrazonal - pair.before.demand.sum(), 4)),
        moved=np.abs(new - old).sum() / (old.sum() or np.nan),
        cell_r2=regression(old, new).r2,
    )


def _assignment(assigned: Assigned) -> dict[str, Any]:
    return {key: getattr(assigned, key) for key in AssignmentSummary.__annotations__}


def estimation_summary(outcome: Outcome, counts: pd.DataFrame) -> Summary:
    """Return the figures that an estimate adds: its objective, errors, weights and suspects."""
    fitted = headline_counts(counts)["fitted"]
    trusted = fitted.query("~suspect")
    summary = Summary(
        objective=outcome.objective,
        rmse_in_solver=rmse(fitted["in_solver"] - fitted["count"]),
        percent_rmse_without_suspects=percent_rmse(trusted["after"], trusted["count"]),
        cross_validated=_cross_validated(outcome),
        control_totals=_control_totals(outcome),
        suspects=int(counts["suspect"].sum()),
        weights=_error_sizes(outcome),
        count_error=(fitted["std_used"] / fitted["count"]).median(),
        route_sensitivity=outcome.weights.route_sensitivity,
    )
    return for_json({**outcome.details, **summary})


def _control_totals(outcome: Outcome) -> ControlTotals | None:
    """Return the control totals that the estimate has reached, or None if none were set."""
    bounds, demand = outcome.task.control_totals, outcome.estimate.demand
    if not bounds:
        return None
    zones = outcome.task.cells.zones
    return ControlTotals(
        at_limit=at_their_limits(bounds, demand),
        zones_at_limit=zones_at_limit(bounds, demand, zones),
        zones=zones,
    )


def _cross_validated(outcome: Outcome) -> CrossValidation | None:
    """Return the error on counts that were not used, by predicting each station from the others.

    The decoupled method has no cross-validation, and gets None.
    """
    observed = outcome.task.observed
    judged = observed.headline
    if outcome.cross_validated is None or not judged.any():
        return None
    count = observed["count"][judged]
    errors = outcome.cross_validated[judged]
    interval = percent_rmse_interval(errors, count, observed["station"][judged])
    return CrossValidation(
        counts=len(count),
        rmse=rmse(errors),
        percent_rmse=percent_rmse(count - errors, count),
        percent_rmse_low=interval["percent_rmse_low"],
        percent_rmse_high=interval["percent_rmse_high"],
    )


def _error_sizes(outcome: Outcome) -> dict[str, float]:
    """Return the size of each kind of error: the prior's as they were used, and those of the counts
    and the network as they were estimated."""
    weights = outcome.weights
    sizes = weights.error_sizes.sizes | weights.shared_sizes
    if EACH_CELL in sizes:
        sizes[EACH_CELL] = weights.cell_error
    return sizes


def routes_summary(
    counts: pd.DataFrame, outcome: Outcome, findings: RouteFindings, corridors: pd.DataFrame
) -> RoutesSummary:
    """Return how the prior's misfit splits into wrong trips, wrong routes and wrong counts, and how
    well the expected flows predict the counts. The shares are those of the parts' squares."""
    sets = headline_counts(counts.assign(route_error=findings.error_at_counts))
    count, before, expected, of_routes = (
        sets["fitted"][["count", "before", "expected", "route_error"]].to_numpy().T
    )
    parts = {
        "trips": expected - before - of_routes,
        "routes": of_routes,
        "counting": count - expected,
    }
    squares = {name: part @ part for name, part in parts.items()}
    total = sum(squares.values()) or np.nan

    best = outcome.true_trips
    assert best is not None
    left_out = (best.cross_validated - best.predicted_route_error)[outcome.task.observed.headline]
    errors = {which: percent_rmse(rows["expected"], rows["count"]) for which, rows in sets.items()}
    errors["cross_validated"] = percent_rmse(count - left_out, count)
    return RoutesSummary(
        is_judged=outcome.task.weigher.has_enough_stations,
        misfit_shares={name: square / total for name, square in squares.items()},
        expected_percent_rmse=errors,
        corridors=corridors.to_dict("records"),
    )


def calibration_summary(
    pair: BeforeAfter, counts: pd.DataFrame, task: Task, calibration: Calibration
) -> CalibrationSummary:
    """Return how far the link times changed, and the %RMSE with and without the new times and the
    new matrix."""
    modelled = {
        "neither": pair.before.modelled,
        "times": pair.observations.modelled(*calibration.times_alone),
        "matrix": pair.observations.modelled(*calibration.matrix_alone),
        "both": pair.after.modelled,
    }
    fit = {
        which: {key: percent_rmse(rows[key], rows["count"]) for key in modelled}
        for which, rows in headline_counts(counts.assign(**modelled)).items()
        if len(rows)
    }
    change = np.abs(np.log(calibration.factor[calibration.corridor >= 0]))
    return CalibrationSummary(
        fields=[field.name for field in time_fields(pair.model, pair.settings)],
        trust=calibration.trust,
        share_changed=np.mean(change > np.log(CHANGED)),
        share_at_limit=np.mean(change > 0.999 * np.log1p(pair.settings.max_time_change)),
        percent_rmse=fit,
        moved_by_matrix_alone=task.moved(calibration.matrix_alone.demand),
    )


def update_summary(pair: BeforeAfter, update: Update) -> UpdateSummary:
    """Return what became of the years' counts, and how far the matrix is from the last."""
    stations = pair.observations["station"]
    growth, growth_std = update.growth.estimate()
    moved = None
    if update.matrices:
        then, now = used_cells(np.stack(update.matrices), np.stack(pair.after.matrices))
        moved = np.abs(now - then).sum() / then.sum()
    return UpdateSummary(
        parent=update.parent,
        stations=len(set(stations[update.ages == 0])),
        recounted=update.recounted,
        older=len(set(stations[update.ages > 0])),
        growth=growth,
        growth_std=growth_std,
        trips=update.trips,
        moved=moved,
    )


def run_record(inputs: Inputs) -> dict[str, Any]:
    """Return the settings that repeat the run, and the versions of the libraries that it used."""
    settings = with_absolute_paths(as_values(inputs.settings), Path())
    versions = {name: version(name) for name in LIBRARIES}
    return {
        "settings": settings | inputs.model.source.settings,
        "versions": versions | {"python": platform.python_version()},
    }


def for_json(value: Any) -> Any:
    """Return the value as strict JSON can hold it, without NumPy's types and with None for NaN."""
    if isinstance(value, dict):
        return {key: for_json(item) for key, item in value.items()}
    if isinstance(value, list):
        return [for_json(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not np.isfinite(value) else value


def priors_lines(model: Model) -> Iterator[str]:
    """Yield a line for each prior with its total and its largest cell, by which the user can see
    whether a matrix was read the wrong way round."""
    zones = model.network.zones
    for users in model.classes:
        origin, destination = np.unravel_index(users.prior.argmax(), users.prior.shape)
        period = f" in {model.periods[users.period].name}" if model.periods else ""
        yield (
            f"Prior '{users.core}'{period}: {users.prior.sum():,.0f} trips among {len(zones):,} "
            f"zones; most from {zones[origin]} to {zones[destination]}, {users.prior.max():,.1f}"
        )


def reading_summary(inputs: Inputs) -> list[TableReading]:
    """Return an account of each table of observations, in a few lines that would show a
    misreading."""
    return [
        TableReading(
            file=account.file,
            rows=sum(account.rows.values()),
            fates=account.rows,
            observations=len(account.entries),
            lines=[
                _columns_line(account),
                *_left_out_lines(account),
                *_example_lines(_examples(account.entries), inputs.model),
            ],
        )
        for account in inputs.accounts
    ]


def _columns_line(account: Account) -> str:
    """Return a line that says which columns of a table were read, and as what."""
    read = [
        name if header_key(name) == header_key(ours) else f"{name} as {ours}"
        for name, ours in account.columns.items()
        if ours
    ]
    unread = [name for name, ours in account.columns.items() if not ours]
    header = f"Header in line {account.header_row}. " if (account.header_row or 0) > 1 else ""
    return (
        f"{header}Columns read: {first_few(read, 16)}"
        + f". Not read: {first_few(unread)}" * bool(unread)
    )


def _left_out_lines(account: Account) -> Iterator[str]:
    for fate, reason, rows in account.left_out:
        yield f"{fate.capitalize()}: {_rows_text(rows)}" + f" ({reason})" * bool(reason)


def _rows_text(rows: Sequence[int] | Array) -> str:
    return f"{plural('row', len(rows))} {as_ranges(rows, MOST_RANGES)}"


def _examples(entries: list[Entry]) -> list[Entry]:
    """Return a few observations to show as examples: the first two, which are often the two
    directions of one site, and others from all over the table."""
    others = np.linspace(0, len(entries) - 1, EXAMPLES - 1).astype(int)[1:].tolist()
    return [entries[number] for number in sorted({0, 1, *others}) if 0 <= number < len(entries)]


def _example_lines(entries: list[Entry], model: Model) -> Iterator[str]:
    """Yield a line for each observation that traces it from the rows of its file to its value."""
    for entry, where in zip(entries, whereabouts(entries, model), strict=True):
        site = entry.site if entry.kind == "link" else f"{entry.kind} {entry.site}"
        classes = "" if entry.classes == ALL_CLASSES else entry.classes
        result = ", ".join(filter(None, [site, where, classes, entry.periods]))
        yield (
            f"From {_rows_text(entry.file_rows)}: {entry.as_written}; "
            f"{entry.steps} => {result}: {number_text(entry.count)}"
        )
