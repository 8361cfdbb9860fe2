"""Judging several matrices against the same counts, in a comparison or after a batch."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .core.arrays import Array
from .core.errors import Finding, Findings, first_few, plural, refusal
from .core.forecast_options import matrix_or_file
from .core.network import Model
from .core.observations import headline_of
from .core.options import Settings
from .core.traffic import NEW_MATRIX, PRIOR
from .core.validation import is_matrix_unused
from .output.before_after import BeforeAfter
from .output.closing_assignment import checked
from .output.comparison import Comparison
from .output.count_fit import MEASURES
from .output.criteria import has_hourly_test
from .output.result import Result
from .output.summary_keys import CrossValidation, JobSummary
from .project.assignment import on_arcs
from .project.folder import read_centroids, read_table
from .project.in_memory import hold, is_named, name_for, zone_orders
from .project.records import parts_of_another_run, record_of_matrix, stored_links
from .project.time_fields import lost_times
from .read.inputs import Inputs, inputs_of_comparison

SAME_PRIOR = 0.02  # of its values at the counts: no more than two assignments of it differ by
SAME_COUNT = ["kind", "site", "class", "period", "units", "observed"]


@dataclass(frozen=True)
class Candidate:
    """One of the matrices that are set side by side."""

    name: str
    counts: pd.DataFrame  # a table of counts, with the matrix's own values as `after`
    trips: Mapping[str, Any]  # that part of its summary
    held_out: pd.Series | None  # by count: whether the matrix never saw it, if that is known
    cross_validated: CrossValidation | None = None  # of an estimate, on its own counts

    def prior(self, name: str) -> "Candidate":
        """Return the prior with which this matrix was compared, as a candidate itself."""
        counts = self.counts.assign(after=self.counts["before"])
        counts["geh_after"] = counts["geh_before"]
        return Candidate(name, counts, {"after": self.trips["before"], "moved": 0.0}, held_out=None)


def named_matrices(
    given: Mapping[str, Any], periods: list[str], centroids: Array
) -> dict[str, Any]:
    """Return the name of each matrix of a call, by its role. Those in memory are held for the run.

    A result stands for its new matrix, or in the role "prior" for its prior. The rows of a bare
    array are those of the call's other matrices in memory, or else the `centroids`.
    """
    in_memory = {role: matrix for role, matrix in given.items() if not is_named(matrix)}
    results = [matrix for matrix in in_memory.values() if isinstance(matrix, Result)]
    orders = [*(result.zones for result in results), *zone_orders(in_memory), centroids]
    cores = list(results[0].matrices) if results else []
    for role, matrix in in_memory.items():
        if isinstance(matrix, Result):
            matrix = _trips_of(matrix, role, periods)
        hold(name_for(role), matrix, periods, orders, cores)
    return {role: name_for(role) if role in in_memory else _name(given[role]) for role in given}


def _name(matrix: Any) -> Any:
    """Return as text a matrix's name, its `Path`, or its `file` with options for reading that."""
    try:
        return matrix_or_file(matrix)
    except ValueError as error:
        raise refusal("bad_value", f"The matrix {matrix!r} {error}.") from None


def _trips_of(result: Result, role: str, periods: list[str]) -> dict[str, Any]:
    """Return a frame for each core of a result's new matrix, or of the prior as it was given. With
    periods, return such a dict for each."""

    def cores(model: Model, after: list[Array]) -> dict[str, pd.DataFrame]:
        order = model.source.order
        trips = [users.prior / users.scale for users in model.classes] if role == "prior" else after
        names = (users.core for users in model.classes)
        by_core = dict(zip(names, map(order.as_stored, trips), strict=True))
        by_core |= model.source.other_cores
        return {core: pd.DataFrame(own, order.zones, order.zones) for core, own in by_core.items()}

    if bool(periods) != bool(result.periods):
        raise refusal(
            "unknown_period",
            f"The result has the periods {first_few(result.periods)}, and this call has "
            f"{first_few(periods)}. Give `periods` those of the result.",
        )
    parts = {name: part._pair for name, part in (result.periods or {"": result}).items()}
    by_period = {name: cores(pair.model, pair.after.matrices) for name, pair in parts.items()}
    return by_period.get("", by_period)


def compare_given(
    folder: Path, settings: Settings, before: Any, after: Sequence[Any]
) -> Comparison:
    """Return the comparison of matrices that are each named or in memory. The settings have
    `before` as their matrix, under the name that it is held by."""
    roles = [f"after {number}" for number in range(1, len(after) + 1)]
    given = dict(zip(roles if len(after) != 1 else ["after"], after, strict=True))
    periods = [str(period.name) for period in settings.periods]
    _, *names = named_matrices({"before": before} | given, periods, read_centroids(folder)).values()
    results = {name_for(role): each for role, each in given.items() if isinstance(each, Result)}
    return run_comparison(folder, settings, names, outputs={}, results=results)


def run_comparison(
    folder: Path,
    settings: Settings,
    names: Sequence[str],
    outputs: Mapping[str, Any],
    results: Mapping[str, Result] = {},
) -> Comparison:
    """Return the comparison of the prior with the last of the named matrices.

    Its table of `candidates` has the prior and all of those matrices. `outputs` names the files
    that will be written, by their options, so that they can be checked first. `results` are the
    estimates in memory that some of the names stand for.
    """
    if not names or len(set(names)) < len(names):
        raise refusal(
            "nothing_to_compare", "Name each matrix to compare with once, and at least one."
        )
    inputs, matrices = inputs_of_comparison(folder, settings, names, outputs)
    records = {name: record_of_matrix(folder, name) for name in names}
    estimates = {
        name: of for name, of in records.items() if "folder" in of and folder.samefile(of["folder"])
    }
    for record in estimates.values():
        Findings(errors=list(parts_of_another_run(folder, record["name"], record))).stop_on_errors()
    before = checked(inputs, PRIOR, inputs.cells.prior)
    candidates = []
    warnings: list[Finding] = []
    for name in names:
        saved = estimates.get(name)
        estimate = _saved(folder, saved) if saved else results.get(name)
        factor = _time_factor(estimate, inputs) if estimate else None
        model = inputs.model if factor is None else inputs.model.with_times(factor)
        demand = inputs.cells.pick(matrices[name])
        after = checked(replace(inputs, model=model), NEW_MATRIX, demand)
        comparison = Comparison(BeforeAfter.of(inputs, matrices.pop(name), before, after, factor))
        counts = comparison.counts
        held_out = counts["held_out"] if counts["held_out"].any() else None
        if estimate:
            held_out = _never_fitted(counts, stored=estimate.counts)
            warnings += _held_out_but_fitted(name, int((counts["held_out"] & ~held_out).sum()))
            lost = list(lost_times(folder, saved["name"], saved)) if saved else []
            warnings += lost or ([] if factor is None else [_note_on_times(name, estimate.summary)])
        validated = estimate.summary.get("cross_validated") if estimate else None
        candidates.append(Candidate(name, counts, comparison.summary["trips"], held_out, validated))

    candidates.insert(0, candidates[0].prior(_name_of_prior(settings)))
    comparison.candidates = candidates_table(candidates, has_hourly_test(settings.period_hours))
    comparison.warnings += warnings
    return comparison


def _name_of_prior(settings: Settings) -> str:
    if not settings.matrix or settings.periods or is_matrix_unused(settings):
        return "prior"
    return Path(settings.matrix).name


class Saved(NamedTuple):
    """What a comparison needs to know of a saved estimate, under the names that a `Result` has."""

    summary: Mapping[str, Any]
    links: pd.DataFrame
    counts: pd.DataFrame


def _saved(folder: Path, record: dict[str, Any]) -> Saved:
    counts = read_table(folder, f"{record['name']}_counts")
    return Saved(record["summary"], stored_links(folder, record["name"]), counts)


def _time_factor(estimate: Saved | Result, inputs: Inputs) -> Array | None:
    """Return the factor that an estimate's calibration put on each arc's time. It is None if there
    was no calibration, or if the settings already name the field of calibrated times."""
    calibration = estimate.summary.get("calibration")
    named = {period.time_field.lower() for period in inputs.settings.by_period}
    if not calibration or named & set(calibration["fields"]):
        return None
    network = inputs.model.network
    links = estimate.links.set_index("link_id").reindex(np.unique(network.of_links.link_id))
    factor = on_arcs(network.of_links, links, "time_factor")
    return 1 + network.from_links(np.where(factor > 0, factor - 1, 0.0))


def _never_fitted(counts: pd.DataFrame, stored: pd.DataFrame) -> pd.Series:
    """Return for each count whether an estimate was fitted to nothing at that site. `stored` is the
    table of counts that the estimate saved."""
    fitted = stored[stored["held_out"] == 0]
    return ~(counts["kind"] + counts["site"]).isin(fitted["kind"] + fitted["site"])


def _held_out_but_fitted(name: str, counts: int) -> Iterator[Finding]:
    """Yield a warning if the estimate was fitted to some of the counts that are now held out."""
    if counts:
        yield Finding(
            "held_out_was_fitted",
            f"'{name}' was fitted to {counts:,} held-out {plural('count', counts)}, which "
            "cannot test it. Hold out the stations that its estimate held out.",
        )


def _note_on_times(name: str, summary: Mapping[str, Any]) -> Finding:
    """Return the warning that an estimate is judged on its calibrated times."""
    field = next(iter(summary["calibration"]["fields"]))
    message = (
        f"'{name}' is assigned on its own calibrated times. Its figures hold only if you "
        f"assign it on them too, as with the time field '{field}'."
    )
    return Finding("on_calibrated_times", message, ids=[field])


def candidates_of_jobs(summaries: Sequence[JobSummary]) -> pd.DataFrame:
    """Return the table of candidates for the jobs of a batch, from the counts that they saved. The
    prior is among the candidates if all the jobs had the same one."""
    saved = [summary for summary in summaries if "error" not in summary]
    if len(saved) < 2:
        return pd.DataFrame()
    candidates = []
    for job in saved:
        counts = read_table(Path(job["folder"]), f"{job['name']}_counts")
        held_out, validated = counts["held_out"], job["cross_validated"]
        candidates.append(Candidate(job["name"], counts, job["trips"], held_out, validated))
    priors = [candidate.prior("prior") for candidate in candidates]
    is_hourly = all(has_hourly_test(job["period_hours"]) for job in saved)
    table = candidates_table([*priors, *candidates], is_hourly)
    of_priors = table.iloc[:, : len(priors)].filter(regex="trips|rmse", axis=0).dropna()
    has_one_prior = np.allclose(of_priors, of_priors.iloc[:, :1], rtol=SAME_PRIOR)
    return candidates_table([*priors[:has_one_prior], *candidates], is_hourly)


def candidates_table(candidates: Sequence[Candidate], has_geh: bool) -> pd.DataFrame:
    """Return a table with a row for each measure and a column for each candidate.

    It rests on the counts that all candidates have. A count that only some of them held out is in
    neither set, since it would test those candidates and flatter the others.
    """
    tables = [_by_count(candidate) for candidate in candidates]
    shared = tables[0].index
    for table in tables[1:]:
        shared = shared.intersection(table.index)
    tables = [table.loc[shared] for table in tables]
    known = [table["unseen"] for table in tables if "unseen" in table]
    share_unseen = np.mean(known or [np.zeros(len(shared))], axis=0)
    sets = {"fitted": share_unseen == 0, "held_out": share_unseen == 1}
    columns = []
    for candidate, table in zip(candidates, tables, strict=True):
        trips, moved = candidate.trips["after"], candidate.trips["moved"]
        column = {"trips": trips, "percent_moved": None if moved is None else 100 * moved}
        column |= _fit(table, sets, has_geh)
        validated = candidate.cross_validated
        column["cross_validated_percent_rmse"] = validated and validated["percent_rmse"]
        columns.append(column)
    table = pd.DataFrame(columns, _distinct([each.name for each in candidates]), dtype=float)
    return table.T.dropna(how="all").rename_axis("measure")


def _by_count(candidate: Candidate) -> pd.DataFrame:
    """Return a candidate's counts under an index by which another candidate's can be matched. The
    counts of a sample are matched as they were before their expansion."""
    table = candidate.counts.assign(
        period=candidate.counts.get("period", ""),
        observed=(candidate.counts["count"] / candidate.counts.get("factor", 1)).round(6),
    )
    if candidate.held_out is not None:
        table["unseen"] = candidate.held_out.astype(bool)
    table = table[table["bound"] == ""]
    repeat = table.groupby(SAME_COUNT, dropna=False).cumcount()
    return table.set_index([*SAME_COUNT, repeat], drop=False)


def _fit(table: pd.DataFrame, sets: dict[str, Array], has_geh: bool) -> Iterator[tuple[str, float]]:
    """Yield each measure of one matrix's fit to the fitted and to the held-out counts, by name."""
    measures = ["rmse", "percent_rmse"] + ["percent_geh_below_5"] * has_geh
    for name, is_in in sets.items():
        if len(part := table[headline_of(table, among=is_in)]):
            yield f"{name}_counts", len(part)
            for measure in measures:
                yield f"{name}_{measure}", MEASURES[measure](part, "after")
    if mixed := np.count_nonzero(~(sets["fitted"] | sets["held_out"])):
        yield "held_out_by_some", int(mixed)


def _distinct(names: list[str]) -> list[str]:
    """Return the names, with a number added to each that repeats an earlier one."""
    return [
        f"{name} ({names[:place].count(name) + 1})" if name in names[:place] else name
        for place, name in enumerate(names)
    ]
