"""The summary of a result as text, for the terminal and for `print`.

The report reuses some of these sentences.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from ..core.errors import plural
from ..core.observations import ON_ROADS
from ..core.option_types import as_flag
from .columns import column, parameter_figures, quoted, shown
from .criteria import has_hourly_test
from .summary_keys import (
    CalibrationSummary,
    ControlTotals,
    FitSummary,
    RoutesSummary,
    Summary,
    TableReading,
    TravelTimeFit,
    UpdateSummary,
)

NOT_MEASURED = (
    "Factors from counts alone are not measured speeds. They stand in for whatever else turns "
    "drivers from the model's routes, and do not make a scheme's effect any truer."
)
IF_WORSE = "Check the counts, or change the matrix less, with --max-change."

# The measures in the table of candidates begin with the set of counts that they are taken on.
CANDIDATE_SETS = {"fitted": "Fitted", "held_out": "Held out", "cross_validated": "Cross-validated"}
SET_NAMES = {"fitted": "Fitted", "held_out": "Held-out"}
KIND_NAMES = {"link": "counts", "turn": "turns", "plate match": "matches"}  # all others are totals
FIT_WIDTHS = 22, 18, 16  # characters, of the columns of the table of fit
MOST_WARNINGS = 12
MOST_CORRIDORS = 3
NOTABLE_SHARE = 0.05  # of the prior's misfit
AIMS = {
    "balanced": "with the balanced aim",
    "counts": "to fit the counts",
    "trips": "to be nearest the true trips",
}


Candidates = dict[str, dict[str, float | None]]  # by name and measure


def summary_text(summary: Summary, saved: Sequence[str] = (), advice: Sequence[str] = ()) -> str:
    """Return the summary as text, from what happened to what to do next. A job adds lines on what
    it has `saved`, and its own `advice`."""
    parts = {
        "What happened": [*_change_lines(summary), *saved],
        "How good it is": list(_quality_lines(summary)),
        "What the counts tell of the demand model": list(_parameter_lines(summary)),
        "What to do next": [*_warning_lines(summary["warnings"]), *_advice(summary), *advice],
    }
    texts = ["\n".join([f"== {title} ==", *lines]) for title, lines in parts.items() if lines]
    if len(candidates := summary.get("candidates", {})) > 2:
        prior, *_, last = candidates
        texts[:0] = "\n".join(candidate_lines(candidates)), f"From '{prior}' to '{last}':"
    return "\n\n".join(texts)


def _change_lines(summary: Summary) -> Iterator[str]:
    """Yield the lines that say what was done to the matrix and how the inputs were used."""
    is_estimate = "method" in summary
    if is_estimate:
        how = ", by the paper's decoupled method" * (summary["method"] == "decoupled")
        yield f"{summary['cells']:,} cells were estimated {AIMS[summary['aim']]}{how}."
    if columns := summary.get("land_use"):
        yield f"The prior is a gravity model on {', '.join(columns)}, fitted to the counts."
    if update := summary.get("update"):
        yield f"It updates '{update['parent']}', and starts again from the {prior_name(summary)}."
        yield from older_counts_lines(update)
    yield from rescaling_lines(summary)
    yield _trips_line(summary)
    if update:
        moved = "" if update["moved"] is None else f"; {update['moved']:.1%} moved"
        total = f"{update['trips']:,.0f} -> {summary['trips']['after']:,.0f}"
        yield f"Since '{update['parent']}': trips {total}{moved}"
    trips = summary["trips"]
    unchanged = {"intrazonal": trips["intrazonal"], "unreachable": trips["unreachable"]}
    kept = [f"{total:,.1f} {kind}" for kind, total in unchanged.items() if total]
    if kept and is_estimate:
        yield f"Kept as in the prior: {' and '.join(kept)} trips"
    if totals := summary.get("control_totals"):
        yield control_totals_line(totals)
    yield from expansion_lines(summary)
    if calibration := summary.get("calibration"):
        yield from calibration_lines(calibration, has_travel_times=bool(summary["travel_times"]))
    for reading in summary["reading"]:
        if reading["fates"]["used"] < reading["rows"]:
            yield f"{reading['file']}: {fates_line(reading)}"


def _trips_line(summary: Summary) -> str:
    trips = summary["trips"]
    return (
        f"Trips {trips['before']:,.0f} -> {trips['after']:,.0f}; "
        f"{percent_moved(summary)}% moved{' between zones' * bool(trips['intrazonal'])}; "
        f"R2 of cells {shown(trips['cell_r2'], 'r2')}"
    )


def older_counts_lines(update: UpdateSummary) -> Iterator[str]:
    """Yield sentences on an update's new stations, and on the growth of those that stay."""
    new, again, older = update["stations"], update["recounted"], update["older"]
    yield f"The new counts are of {new:,} {plural('station', new)}, and replace those of {again:,}."
    if older:
        yield (
            f"The older counts of {older:,} {plural('station', older)} stay with less weight. "
            f"They were given a growth of {update['growth'] - 1:+z.1%}, "
            f"with a standard error of {update['growth_std']:.1%}."
        )


def rescaling_lines(summary: Summary) -> Iterator[str]:
    """Yield a line with the factors of --rescale-prior, if the prior was scaled."""
    if factors := [f"{label} by {by:.4g}" for label, by in summary["prior_factors"].items()]:
        yield f"The prior was scaled first, and all change is from that: {', '.join(factors)}"


def control_totals_line(totals: ControlTotals) -> str:
    """Return a line that names the control totals that reached their limits."""
    meanings = {
        "max_end_change": f"{totals['zones_at_limit']:,} of {totals['zones']:,} zones",
        "max_total_change": "the total",
        "max_length_change": "the mean trip length",
    }
    reached = [f"{meanings[key]} ({as_flag(key)})" for key in totals["at_limit"]]
    return f"Control totals at their limit: {', '.join(reached) or 'none'}"


def expansion_lines(summary: Summary) -> Iterator[str]:
    """Yield a line for each sample, with the factor by which it was expanded."""
    for name, factor in summary["expansion"].items():
        std = summary.get("expansion_std", {}).get(name)
        error = "" if std is None else f", with a standard error of {std:,.2g}"
        yield f"The sample of {as_flag(name)} is expanded by {factor:,.4g}{error}"


def calibration_lines(calibration: CalibrationSummary, has_travel_times: bool) -> Iterator[str]:
    """Yield the lines that say how the link times changed, and what the fit owes to them."""
    fields = ", ".join(f"'{name}'" for name in calibration["fields"])
    if not calibration["share_changed"]:
        yield f"No link time changes by over 5%. The times are saved as the field {fields}."
        return
    yield (
        f"{calibration['share_changed']:.0%} of the link times change by over 5%, and "
        f"{calibration['share_at_limit']:.0%} reach their limit. Assign the new matrix with the "
        f"time field {fields}."
    )
    if fit := calibration["percent_rmse"].get("fitted"):
        yield (
            f"On the fitted counts, %RMSE is {fit['times'] or 0:.1f} with the new times alone. A "
            f"new matrix alone gives {fit['matrix'] or 0:.1f}, and moves "
            f"{calibration['moved_by_matrix_alone']:.1%} of the trips."
        )
    if not has_travel_times:
        yield NOT_MEASURED


def fates_line(reading: TableReading) -> str:
    """Return a line that says how many rows of a table were used, and how many were left out."""
    fates = [f"{rows:,} {fate}" for fate, rows in reading["fates"].items() if rows]
    observations = reading["observations"]
    return (
        f"{reading['rows']:,} {plural('row', reading['rows'])} gave {observations:,} "
        f"{plural('observation', observations)}: {', '.join(fates) or 'none'}"
    )


def reading_lines(readings: list[TableReading]) -> Iterator[str]:
    """Yield the whole account of how each table was read, as `check` prints it."""
    for reading in readings:
        yield f"{reading['file']}: {fates_line(reading)}"
        for line in reading["lines"]:
            yield "  " + line.replace(" => ", "\n      => ")


def _quality_lines(summary: Summary) -> Iterator[str]:
    """Yield the lines that say how well the new matrix fits and predicts the observations."""
    yield from _fit_lines(summary)
    if worse := what_got_worse(summary):
        yield f"The new matrix predicts worse than the {prior_name(summary)}. {worse}"
    if "method" in summary:
        yield error_to_quote(summary)
        yield from why_the_errors_differ(summary)
    for name, of_period in summary.get("periods", {}).items():
        yield from _period_lines(name, of_period)
    yield from travel_time_lines(summary["travel_times"])
    if "coverage" in summary:
        yield f"The paths cover {summary['coverage']:.1%} of the new matrix's equilibrium flow"
    if routes := notable_routes(summary):
        yield from _routes_lines(summary, routes)
    if summary.get("unseen_share") is not None:
        yield f"No count sees {summary['unseen_share']:.0%} of the trips"


def _parameter_lines(summary: Summary) -> Iterator[str]:
    """Yield a line for each parameter of the whole demand model, with its 90% interval."""
    rows = list(map(parameter_figures, summary.get("parameters") or []))
    telling = [key for key in ("class", "period") if len({row.get(key) for row in rows}) > 1]
    for row in rows:
        name = ", ".join(row[key] for key in ("parameter", "of", *telling) if row[key])
        yield f"{name[0].upper()}{name[1:]}: {row['estimate']} (90% interval {row['interval']})"


def _fit_lines(summary: Summary) -> Iterator[str]:
    """Yield the table of fit, with a row for each set of counts."""
    is_hourly = has_hourly_test(summary["period_hours"])
    measures = _measures(summary["fit"].values() if is_hourly else [])

    def row(name: str, cells: list[str]) -> str:
        centred = (f"{cell:^{width}}" for cell, width in zip(cells, FIT_WIDTHS, strict=False))
        return f"{name:26}{''.join(centred)}".rstrip()

    of_prior = summary["assignment"]["before"]
    is_checked = of_prior["by"] == "AequilibraE"
    heading = "Assigned by AequilibraE" if is_checked else "Assigned"
    yield row(heading, [column(key).label for key in measures])
    for which, fit in summary["fit"].items():
        yield row(f"  {_set_name(which, fit)}", [_change(fit, key) for key in measures])
    if validated := summary.get("cross_validated"):
        yield row("  Cross-validated", [quoted(validated, key) for key in measures[:2]])
    if summary.get("suspects"):
        rest = quoted(summary, "percent_rmse_without_suspects")
        yield f"  (%RMSE of the fitted counts without the suspect ones: {rest})"
    if not is_checked or of_prior["reused_from"]:
        yield whose_flows(summary)


def _period_lines(name: str, summary: Summary) -> Iterator[str]:
    yield f"Period {name}: {_trips_line(summary)}"
    for which, fit in summary["fit"].items():
        changes = [f"{column(key).label} {_change(fit, key)}" for key in _measures([fit])[1:]]
        yield f"  {_set_name(which, fit)}: {'; '.join(changes)}"


def _measures(fits: Iterable[FitSummary]) -> list[str]:
    """Return the measures of fit to print. GEH is among them if any of these sets has it."""
    has_geh = any(fit["percent_geh_below_5_after"] is not None for fit in fits)
    return ["rmse", "percent_rmse"] + ["percent_geh_below_5"] * has_geh


def _change(figures: Mapping[str, Any], measure: str) -> str:
    return f"{quoted(figures, f'{measure}_before')} -> {quoted(figures, f'{measure}_after')}"


def _set_name(which: str, fit: FitSummary) -> str:
    """Return a label such as "Held-out counts (40)" for the fitted or the held-out set."""
    names = {KIND_NAMES.get(kind, "totals") for kind in fit["kinds"]}
    return f"{SET_NAMES[which]} {' and '.join(sorted(names))} ({fit['counts']:,})"


def whose_flows(summary: Summary) -> str:
    """Return a sentence that says whose assignment the flows before and after come from."""
    before = summary["assignment"]["before"]
    after = summary["assignment"]["after"]
    if after["by"] != "AequilibraE":
        return "All flows come from our own equilibrium. AequilibraE has checked neither matrix."
    if before["by"] != "AequilibraE":
        return (
            "The flows before come from our own equilibrium, and those after from AequilibraE's "
            "assignment."
        )
    sentence = "Flows come from AequilibraE's assignment of each matrix."
    if before["reused_from"]:
        sentence += f" The prior's flows are reused from {before['reused_from']}."
    return sentence


class QuotedError(NamedTuple):
    """The %RMSE to expect on roads that were not counted, in words."""

    how: str  # "cross-validated" or "held-out"
    counts: str  # the set that it is taken on, "fitted" or "held_out"
    where: str  # "roads", or "totals" if that set has no traffic counts and says nothing of roads
    percent: str
    interval: str


def quoted_error(summary: Summary) -> QuotedError | None:
    """Return the error to quote, if there is one. The cross-validated error is preferred, since it
    rests on more counts than the held-out one."""
    figures: Mapping[str, Any] | None
    if figures := summary.get("cross_validated"):
        how, counts, percent = "cross-validated", "fitted", quoted(figures, "percent_rmse")
    elif figures := summary["fit"].get("held_out"):
        how, counts, percent = "held-out", "held_out", quoted(figures, "percent_rmse_after")
    else:
        return None
    low, high = quoted(figures, "percent_rmse_low"), quoted(figures, "percent_rmse_high")
    interval = (
        "too few stations for an interval" if low == "n/a" else f"90% interval {low} to {high}"
    )
    where = "roads" if set(summary["fit"][counts]["kinds"]) & set(ON_ROADS) else "totals"
    return QuotedError(how, counts, where, percent, interval)


def error_to_quote(summary: Summary) -> str:
    """Return a sentence with the error to expect on roads that were not counted."""
    if not (error := quoted_error(summary)):
        return "Nothing here shows the error on roads that were not counted. Give --hold-out 0.2."
    is_inflated = error.counts == "fitted" and summary["suspects"]
    return (
        f"For {error.where} that were not counted, quote the {error.how} %RMSE of {error.percent} "
        f"({error.interval}){', which the suspect counts inflate' if is_inflated else ''}."
    )


def is_worse(before: float | None, after: float | None) -> bool:
    """Return whether a %RMSE has risen, in the digits that are shown."""
    return before is not None and after is not None and round(after, 1) > round(before, 1)


def what_got_worse(summary: Summary) -> str:
    """Return a sentence if the error on counts that were not used is above the prior's, or else
    nothing."""
    fit, validated = summary["fit"], summary.get("cross_validated")
    errors = {}
    if held_out := fit.get("held_out"):
        errors["held-out"] = held_out["percent_rmse_before"], held_out["percent_rmse_after"]
    if validated and "fitted" in fit and not summary.get("land_use"):  # that prior saw the counts
        errors["cross-validated"] = fit["fitted"]["percent_rmse_before"], validated["percent_rmse"]
    return " ".join(
        f"The {which} %RMSE rose from {before:,.1f} to {after:,.1f}."
        for which, (before, after) in errors.items()
        if is_worse(before, after)
    )


def prior_name(summary: Summary) -> str:
    """Return what to call the matrix that a run started from."""
    return "gravity model" if summary.get("land_use") else "prior"


def why_the_errors_differ(summary: Summary) -> Iterator[str]:
    """Yield a sentence on why the held-out and the cross-validated errors differ, if there are
    both. The prior saw neither set of counts, so its errors show which set is the harder."""
    fit = summary["fit"]
    if summary.get("cross_validated") and "held_out" in fit and "fitted" in fit:
        yield (
            "The held-out error measures the same on fewer, other counts. "
            f"The {prior_name(summary)}'s %RMSE is "
            f"{quoted(fit['held_out'], 'percent_rmse_before')} on those, and "
            f"{quoted(fit['fitted'], 'percent_rmse_before')} on the cross-validated ones."
        )


def travel_time_lines(fits: list[TravelTimeFit]) -> Iterator[str]:
    """Yield a line for each set of observed times, with the share that the model comes near."""
    for fit in fits:
        line = (
            f"{'Held-out' if fit['held_out'] else 'Observed'} {fit['kind']} times "
            f"({fit['times']:,}): {fit['percent_within_before']:.0f}% -> "
            f"{fit['percent_within_after']:.0f}% within 15%"
        )
        if fit["meets_tag"] is not None:
            line += f" or a minute, which {'meets' if fit['meets_tag'] else 'misses'} TAG's test"
        yield line


def _routes_lines(summary: Summary, routes: RoutesSummary) -> Iterator[str]:
    """Yield the lines that split the prior's misfit into wrong trips, routes and counts."""
    shares = [f"{name} {share or 0:.0%}" for name, share in routes["misfit_shares"].items()]
    yield f"The {prior_name(summary)}'s misfit is put down to: {', '.join(shares)}"
    yield what_was_left_unfitted(summary)
    errors = [
        f"{percent:.1f} {which.replace('_', '-')}"
        for which, percent in routes["expected_percent_rmse"].items()
        if percent is not None
    ]
    yield f"For the expected flows, which add the routes' errors, %RMSE is {', '.join(errors)}"


def what_was_left_unfitted(summary: Summary) -> str:
    """Return a sentence on how the matrix has dealt with the errors of the routes."""
    if summary["aim"] == "counts":
        return (
            "As --aim counts asks, the routes' errors are booked as trips, so the cells may be "
            "further from the true trips than the prior's."
        )
    left = quoted(summary["fit"]["fitted"], "percent_rmse_after")
    return (
        f"A %RMSE of {left} is left unfitted, mostly as traffic that the assignment puts on the "
        "wrong roads. --aim counts or --target-rmse fits it, at a cost to the cells."
    )


def notable_routes(summary: Summary) -> RoutesSummary | None:
    """Return what the summary says of the routes' errors, if those are large enough to mention."""
    routes = summary.get("routes")
    if routes and (routes["misfit_shares"]["routes"] or 0) >= NOTABLE_SHARE and routes["corridors"]:
        return routes
    return None


def percent_moved(summary: Summary) -> str:
    """Return the percentage of the trips that moved, as text."""
    return shown(100 * (summary["trips"]["moved"] or 0), "percent_moved")


def _warning_lines(warnings: Sequence[str]) -> Iterator[str]:
    yield from (f"Warning: {warning}" for warning in warnings[:MOST_WARNINGS])
    if len(warnings) > MOST_WARNINGS:
        yield f"There are {len(warnings) - MOST_WARNINGS} more; see --json or the report."


def _advice(summary: Summary) -> Iterator[str]:
    """Yield the lines that say which counts and corridors the user should check."""
    if "method" in summary and what_got_worse(summary):
        yield IF_WORSE
    if summary.get("suspects"):
        yield "Check the suspect counts at their source, and estimate again if any was wrong."
    if not (routes := notable_routes(summary)):
        return
    yield "Check the network on these corridors:"
    for corridor in routes["corridors"][:MOST_CORRIDORS]:
        road = f"{corridor['road']}, " if corridor["road"] else ""
        yield (
            f"  {road}node {corridor['from_node']} to {corridor['to_node']}: assigned "
            f"{corridor['flow']:,.0f}, about {abs(corridor['route_error']):,.0f} too "
            f"{'few' if corridor['route_error'] > 0 else 'many'}"
        )


def candidate_lines(candidates: Candidates) -> Iterator[str]:
    """Yield the table of candidates as lines with aligned columns."""
    rows = list(candidate_rows(candidates))
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    for label, *cells in rows:
        padded = (cell.rjust(width + 3) for cell, width in zip(cells, widths, strict=True))
        yield label.ljust(first) + "".join(padded)
    if rows[-1][0].startswith(CANDIDATE_SETS["cross_validated"]):
        yield "That last row is of each estimate's own counts."


def candidate_rows(candidates: Candidates) -> Iterator[list[str]]:
    """Yield the table of candidates as rows of text, beginning with its heading."""
    yield ["", *candidates]
    for measure in next(iter(candidates.values())):
        label, name = _candidate_measure(measure)
        yield [label, *(shown(figures[measure], name) for figures in candidates.values())]


def _candidate_measure(measure: str) -> tuple[str, str]:
    """Return the label of a row of the table of candidates, and the column that formats it."""
    if measure == "held_out_by_some":
        return "Left out: held out by some", "counts"
    for key, which in CANDIDATE_SETS.items():
        if (name := measure.removeprefix(f"{key}_")) != measure:
            return f"{which}: {'counts' if name == 'counts' else column(name).label}", name
    return column(measure).label, measure
