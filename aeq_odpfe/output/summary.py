"""The summary of a comparison, and what an estimate adds to it.

The account of each table in a few lines, in which a misreading shows.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.control_totals import at_their_limits, zones_at_limit
from ..core.errors import Finding, first_few, listed, plural
from ..core.network import Model
from ..core.observations import headline_of
from ..core.traffic import Assigned, percent_rmse, regression, rmse
from ..estimator.error_kinds import EACH_CELL
from ..estimator.outcome import Outcome
from ..read.account import Account, as_ranges, whereabouts
from ..read.entries import ALL_CLASSES, Entry, number_text
from ..read.inputs import Inputs
from ..read.values import header_key
from .before_after import BeforeAfter
from .corridors import RouteFindings
from .count_fit import overall_fit
from .matrix_change import used_cells
from .summary_keys import (
    AssignmentSummary,
    ControlTotals,
    CrossValidation,
    RoutesSummary,
    Summary,
    TableReading,
    TripsSummary,
)

EXAMPLES = 4
MOST_RANGES = 3

BOOTSTRAPS = 500


def reading_summary(inputs: Inputs) -> list[TableReading]:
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
    """The first two, which are often the two ways of one site, and others from all over."""
    others = np.linspace(0, len(entries) - 1, EXAMPLES - 1).astype(int)[1:].tolist()
    return [entries[number] for number in sorted({0, 1, *others}) if 0 <= number < len(entries)]


def _example_lines(entries: list[Entry], model: Model) -> Iterator[str]:
    for entry, where in zip(entries, whereabouts(entries, model), strict=True):
        site = entry.site if entry.kind == "link" else f"{entry.kind} {entry.site}"
        classes = "" if entry.classes == ALL_CLASSES else entry.classes
        result = ", ".join(filter(None, [site, where, classes, entry.periods]))
        yield (
            f"From {_rows_text(entry.file_rows)}: {entry.as_written}; "
            f"{entry.steps} => {result}: {number_text(entry.count)}"
        )


def priors_lines(model: Model) -> Iterator[str]:
    """With a cell of each, which shows a matrix that was read the wrong way round."""
    zones = model.network.zones
    for users in model.classes:
        origin, destination = np.unravel_index(users.prior.argmax(), users.prior.shape)
        period = f" in {model.periods[users.period].name}" if model.periods else ""
        yield (
            f"Prior '{users.core}'{period}: {users.prior.sum():,.0f} trips among {len(zones):,} "
            f"zones; most from {zones[origin]} to {zones[destination]}, {users.prior.max():,.1f}"
        )


def comparison_summary(pair: BeforeAfter, counts: pd.DataFrame, warnings: list[Finding]) -> Summary:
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
    }
    return for_json(summary)


def _trips(pair: BeforeAfter) -> TripsSummary:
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


def _assignment(assigned: Assigned) -> AssignmentSummary:
    return AssignmentSummary(
        by=assigned.by,
        reused_from=assigned.reused_from,
        algorithm=assigned.algorithm,
        gap=assigned.gap,
        iterations=assigned.iterations,
        seconds=assigned.seconds,
    )


def estimation_summary(outcome: Outcome, counts: pd.DataFrame) -> Summary:
    fitted = counts[headline_of(counts, among=~counts["held_out"] & (counts["bound"] == ""))]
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
    bounds = outcome.task.control_totals
    demand = outcome.estimate.demand
    zones = outcome.task.cells.zones
    if not bounds:
        return None
    return ControlTotals(
        at_limit=at_their_limits(bounds, demand),
        zones_at_limit=zones_at_limit(bounds, demand, zones),
        zones=zones,
    )


def _cross_validated(outcome: Outcome) -> CrossValidation | None:
    """Return the error on a count that was not used: each station, predicted from all the others.

    Its 90% interval is for the chance in which stations were counted, as a bootstrap of them shows.
    """
    observed = outcome.task.observed
    judged = observed.headline
    if outcome.cross_validated is None or not judged.any():
        return None
    count = observed["count"][judged]
    errors = outcome.cross_validated[judged]
    rows = pd.DataFrame({"squares": errors**2, "count": count, "rows": 1})
    stations = rows.groupby(observed["station"][judged]).sum().to_numpy()
    rng = np.random.default_rng(0)
    samples = [rng.choice(stations, len(stations)).sum(axis=0) for _ in range(BOOTSTRAPS)]
    squares, total, number = np.transpose(samples)
    low, high = np.quantile(100 * np.sqrt(squares * number) / total.clip(1e-9), [0.05, 0.95])
    return CrossValidation(
        counts=len(count),
        rmse=rmse(errors),
        percent_rmse=percent_rmse(count - errors, count),
        percent_rmse_low=low,
        percent_rmse_high=high,
    )


def _error_sizes(outcome: Outcome) -> dict[str, float]:
    """Those of the prior as they were used, and those of the counts and network as estimated."""
    weights = outcome.weights
    sizes = weights.error_sizes.sizes | weights.shared_sizes
    if EACH_CELL in sizes:
        sizes[EACH_CELL] = weights.cell_error

    return sizes


def for_json(value: Any) -> Any:
    """Fit for strict JSON, which has neither NumPy's types nor NaN."""
    if isinstance(value, dict):
        return {key: for_json(item) for key, item in value.items()}
    if isinstance(value, list):
        return [for_json(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not np.isfinite(value) else value


def routes_summary(pair: BeforeAfter, outcome: Outcome, found: RouteFindings) -> RoutesSummary:
    observations = pair.observations
    count = observations["count"]
    fitted = np.flatnonzero(observations.fitted)[np.flatnonzero(outcome.task.observed.headline)]
    held_out = np.flatnonzero(~observations.fitted)
    held_out = held_out[observations.where(~observations.fitted).headline]

    misfit = (count - pair.before.modelled)[fitted]
    of_counting = (count - found.expected_count)[fitted]
    of_routes = found.error_at_counts[fitted]
    parts = {
        "trips": misfit - of_routes - of_counting,
        "routes": of_routes,
        "counting": of_counting,
    }
    squares = {name: part @ part for name, part in parts.items()}
    total = sum(squares.values()) or np.nan

    best = outcome.true_trips
    assert best is not None
    left_out = (best.cross_validated - best.predicted_route_error)[outcome.task.observed.headline]
    return RoutesSummary(
        misfit_shares={name: square / total for name, square in squares.items()},
        expected_percent_rmse={
            "fitted": percent_rmse(found.expected_count[fitted], count[fitted]),
            "held_out": percent_rmse(found.expected_count[held_out], count[held_out]),
            "cross_validated": percent_rmse(count[fitted] - left_out, count[fitted]),
        },
    )
