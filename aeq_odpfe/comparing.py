"""Judging matrices against the same counts: in a comparison, or after a batch."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .core.arrays import Array
from .core.errors import Finding, Findings, plural, refusal
from .core.options import Settings
from .core.traffic import NEW_MATRIX, PRIOR
from .core.validation import is_matrix_unused
from .output.before_after import BeforeAfter
from .output.candidates import Candidate, candidates_table
from .output.closing_assignment import checked
from .output.comparison import Comparison
from .output.criteria import has_hourly_test
from .output.summary_keys import JobSummary
from .project.assignment import on_arcs
from .project.folder import read_table
from .project.records import parts_of_another_run, stored_links, stored_records
from .project.time_fields import lost_times
from .read.inputs import Inputs, inputs_of_comparison

SAME_PRIOR = 0.02  # of its values at the counts: no more than two assignments of it differ by


def run_comparison(
    folder: Path, settings: Settings, names: Sequence[str], outputs: Mapping[str, Any]
) -> Comparison:
    """Of the prior and the last of these matrices, with them all as its `candidates`. `outputs` are
    the files that will be written of it, by their options."""
    if not names or len(set(names)) < len(names):
        raise refusal(
            "nothing_to_compare", "Name each matrix to compare with once, and at least one."
        )
    inputs, matrices = inputs_of_comparison(folder, settings, names, outputs)
    estimates = {name: of for name, of in stored_records(folder).items() if "settings" in of}
    for name in estimates.keys() & set(names):
        Findings(errors=list(parts_of_another_run(folder, name, estimates[name]))).stop_on_errors()
    before = checked(inputs, PRIOR, inputs.cells.prior)
    candidates = []
    warnings = []
    for name in names:
        lost = list(lost_times(folder, name, estimates[name])) if name in estimates else []
        factor = _time_factor(folder, name, estimates.get(name), inputs)
        model = inputs.model if factor is None else inputs.model.with_times(factor)
        demand = inputs.cells.pick(matrices[name])
        after = checked(replace(inputs, model=model), NEW_MATRIX, demand)
        comparison = Comparison(BeforeAfter.of(inputs, matrices.pop(name), before, after, factor))
        counts = comparison.counts
        trips = comparison.summary["trips"]
        held_out = counts["held_out"] if counts["held_out"].any() else None
        if name in estimates:
            held_out = _never_fitted(counts, stored=read_table(folder, f"{name}_counts"))
            if seen := int((counts["held_out"] & ~held_out).sum()):
                warnings.append(
                    Finding(
                        "held_out_was_fitted",
                        f"'{name}' was fitted to {seen:,} held-out {plural('count', seen)}, which "
                        "cannot test it. Hold out the stations that its estimate held out.",
                    )
                )
        warnings += lost
        if factor is not None and not lost:
            field = next(iter(estimates[name]["summary"]["calibration"]["fields"]))
            message = (
                f"'{name}' is assigned on its own calibrated times. Its figures hold only if you "
                f"assign it on them too, as with the time field '{field}'."
            )
            warnings.append(Finding("on_calibrated_times", message, ids=[field]))
        validated = _cross_validated(estimates.get(name, {}).get("summary", {}))
        candidates.append(
            Candidate(name, counts, trips["after"], trips["moved"], held_out, validated)
        )

    prior = Candidate.prior_of(candidates[0], _name_of_prior(settings), trips["before"])
    comparison.candidates = candidates_table(
        [prior, *candidates], has_hourly_test(settings.period_hours)
    )
    comparison.warnings += warnings
    return comparison


def _cross_validated(summary: Mapping[str, Any]) -> float | None:
    validated = summary.get("cross_validated")
    return validated["percent_rmse"] if validated else None


def _name_of_prior(settings: Settings) -> str:
    if not settings.matrix or settings.periods or is_matrix_unused(settings):
        return "prior"
    return Path(settings.matrix).name


def _time_factor(
    folder: Path, name: str, record: dict[str, Any] | None, inputs: Inputs
) -> Array | None:
    """By arc, that of an estimate with calibrated times, unless the settings name their field."""
    calibration = record and record["summary"].get("calibration")
    named = {period.time_field.lower() for period in inputs.settings.by_period}
    if not calibration or named & set(calibration["fields"]):
        return None
    network = inputs.model.network
    links = stored_links(folder, name).set_index("link_id")
    links = links.reindex(np.unique(network.of_links.link_id))
    factor = on_arcs(network.of_links, links, "time_factor")
    return 1 + network.from_links(np.where(factor > 0, factor - 1, 0.0))


def _never_fitted(counts: pd.DataFrame, stored: pd.DataFrame) -> pd.Series:
    """By count: whether an estimate that saved that table had nothing at its site."""
    fitted = stored[stored["held_out"] == 0]
    return ~(counts["kind"] + counts["site"]).isin(fitted["kind"] + fitted["site"])


def candidates_of_jobs(summaries: Sequence[JobSummary]) -> pd.DataFrame:
    """From the tables that they saved. Their prior is among them, if they have the same."""
    saved = [summary for summary in summaries if "error" not in summary]
    if len(saved) < 2:
        return pd.DataFrame()
    candidates = []
    for job in saved:
        counts = read_table(Path(job["folder"]), f"{job['name']}_counts")
        trips = job["trips"]
        candidates.append(
            Candidate(
                name=job["name"],
                counts=counts,
                trips=trips["after"],
                moved=trips["moved"],
                held_out=counts["held_out"],
                cross_validated=_cross_validated(job),
            )
        )
    priors = [
        Candidate.prior_of(candidate, "prior", job["trips"]["before"])
        for candidate, job in zip(candidates, saved, strict=True)
    ]
    is_hourly = all(has_hourly_test(job["period_hours"]) for job in saved)
    table = candidates_table([*priors, *candidates], is_hourly)
    of_priors = table.iloc[:, : len(priors)].filter(regex="trips|rmse", axis=0).dropna()
    has_one_prior = np.allclose(of_priors, of_priors.iloc[:, :1], rtol=SAME_PRIOR)
    return candidates_table([*priors[:has_one_prior], *candidates], is_hourly)
