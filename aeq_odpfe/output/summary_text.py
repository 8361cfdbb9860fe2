"""The summary as text, for the terminal and for `print`.

The table of candidates, in words.

What the printed summary says of calibrated and of observed times.
"""

import math
from collections.abc import Iterator, Sequence

from ..core.errors import plural
from ..core.option_types import as_flag
from .criteria import has_hourly_test
from .summary_keys import (
    CalibrationSummary,
    ControlTotals,
    FitSummary,
    RoutesSummary,
    Summary,
    TableReading,
    TravelTimeFit,
)

SETS = {"fitted": "Fitted", "held_out": "Held out"}
# By measure, its label and its decimals.
CANDIDATE_ROWS = {"trips": ("Trips", 0), "percent_moved": ("% of trips moved", 1)}

NOT_MEASURED = (
    "Factors from counts alone are not measured speeds. They stand in for whatever else turns "
    "drivers from the model's routes, and do not make a scheme's effect any truer."
)

SET_NAMES = {"fitted": "Fitted", "held_out": "Held-out"}
KIND_NAMES = {"link": "counts", "turn": "turns", "plate match": "matches"}  # all others are totals
MOST_WARNINGS = 12
MOST_CORRIDORS = 3
NOTABLE_SHARE = 0.05  # of the prior's misfit
AIMS = {
    "balanced": "to near the counts without harm to the trips",
    "counts": "to fit the counts",
    "trips": "to be nearest the true trips",
}


for key, name in SETS.items():
    CANDIDATE_ROWS |= {
        f"{key}_counts": (f"{name}: counts", 0),
        f"{key}_rmse": (f"{name}: RMSE", 1),
        f"{key}_percent_rmse": (f"{name}: %RMSE", 1),
        f"{key}_percent_geh_below_5": (f"{name}: % with GEH < 5", 0),
    }
CANDIDATE_ROWS["held_out_by_some"] = "Left out: held out by some", 0
CANDIDATE_ROWS["cross_validated_percent_rmse"] = "Cross-validated: %RMSE", 1

Candidates = dict[str, dict[str, float | None]]  # by name and measure


def candidate_rows(candidates: Candidates) -> Iterator[list[str]]:
    """The heading first."""
    yield ["", *candidates]
    for measure in next(iter(candidates.values())):
        label, decimals = CANDIDATE_ROWS[measure]
        values = [figures[measure] for figures in candidates.values()]
        yield [label, *("n/a" if of is None else f"{of:,.{decimals}f}" for of in values)]


def candidate_lines(candidates: Candidates) -> Iterator[str]:
    rows = list(candidate_rows(candidates))
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    for label, *cells in rows:
        padded = (cell.rjust(width + 3) for cell, width in zip(cells, widths, strict=True))
        yield label.ljust(first) + "".join(padded)


def calibration_lines(calibration: CalibrationSummary, has_travel_times: bool) -> Iterator[str]:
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


def travel_time_lines(fits: list[TravelTimeFit]) -> Iterator[str]:
    for fit in fits:
        line = (
            f"{'Held-out' if fit['held_out'] else 'Observed'} {fit['kind']} times "
            f"({fit['times']:,}): {fit['percent_within_before']:.0f}% -> "
            f"{fit['percent_within_after']:.0f}% within 15%"
        )
        if fit["meets_tag"] is not None:
            line += f" or a minute, which {'meets' if fit['meets_tag'] else 'misses'} TAG's test"
        yield line


def figure(value: float | None, digits: int = 0) -> str:
    return "n/a" if value is None or math.isnan(value) else f"{value:,.{digits}f}"


def summary_text(summary: Summary, saved: Sequence[str] = (), advice: Sequence[str] = ()) -> str:
    """A job adds what it has `saved`, and its own `advice`."""
    parts = {
        "What happened": [*_change_lines(summary), *saved],
        "How good it is": list(_quality_lines(summary)),
        "What to do next": [*_warning_lines(summary["warnings"]), *_advice(summary), *advice],
    }
    texts = ["\n".join([f"== {title} ==", *lines]) for title, lines in parts.items() if lines]
    if len(candidates := summary.get("candidates", {})) > 2:
        prior, *_, last = candidates
        texts[:0] = "\n".join(candidate_lines(candidates)), f"From '{prior}' to '{last}':"
    return "\n\n".join(texts)


def _change_lines(summary: Summary) -> Iterator[str]:
    is_estimate = "method" in summary
    if is_estimate:
        how = ", by the paper's decoupled method" * (summary["method"] == "decoupled")
        yield f"{summary['cells']:,} cells were estimated {AIMS[summary['aim']]}{how}."
    yield from rescaling_lines(summary)
    yield _trips_line(summary)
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


def _quality_lines(summary: Summary) -> Iterator[str]:
    yield from _fit_lines(summary)
    if "method" in summary:
        yield error_to_quote(summary)
        yield from why_the_errors_differ(summary)
    for name, of_period in summary.get("periods", {}).items():
        yield from _period_lines(name, of_period)
    yield from travel_time_lines(summary["travel_times"])
    if "coverage" in summary:
        yield f"The paths cover {summary['coverage']:.1%} of the new matrix's equilibrium flow"
    if routes := summary.get("routes"):
        yield from _routes_lines(summary, routes)
    if summary.get("unseen_share") is not None:
        yield f"No count sees {summary['unseen_share']:.0%} of the trips"


def error_to_quote(summary: Summary) -> str:
    """The cross-validated one rests on more counts than the held-out one."""
    if validated := summary.get("cross_validated"):
        error = f"the cross-validated %RMSE of {figure(validated['percent_rmse'], 1)}"
        low, high = validated["percent_rmse_low"], validated["percent_rmse_high"]
        error += f" (90% interval {figure(low, 1)} to {figure(high, 1)})"
    elif held_out := summary["fit"].get("held_out"):
        error = f"the held-out %RMSE of {figure(held_out['percent_rmse_after'], 1)}"
    else:
        return "Nothing here shows the error on roads that were not counted. Give --hold-out 0.2."
    inflated = ", which the suspect counts inflate" * bool(validated and summary["suspects"])
    return f"For roads that were not counted, quote {error}{inflated}."


def why_the_errors_differ(summary: Summary) -> Iterator[str]:
    """The prior saw neither set of counts, so it shows which is the harder."""
    fit = summary["fit"]
    if summary.get("cross_validated") and "held_out" in fit and "fitted" in fit:
        yield (
            "The held-out error measures the same on fewer, other counts. The prior's %RMSE is "
            f"{figure(fit['held_out']['percent_rmse_before'], 1)} on those, and "
            f"{figure(fit['fitted']['percent_rmse_before'], 1)} on the cross-validated ones."
        )


def _warning_lines(warnings: Sequence[str]) -> Iterator[str]:
    yield from (f"Warning: {warning}" for warning in warnings[:MOST_WARNINGS])
    if len(warnings) > MOST_WARNINGS:
        yield f"There are {len(warnings) - MOST_WARNINGS} more; see --json or the report."


def _advice(summary: Summary) -> Iterator[str]:
    if summary.get("suspects"):
        yield "Check the suspect counts at their source, and estimate again if any was wrong."
    if not ((routes := summary.get("routes")) and has_route_errors(routes)):
        return
    yield "Check the network on these corridors:"
    for corridor in routes["corridors"][:MOST_CORRIDORS]:
        road = f"{corridor['road']}, " if corridor["road"] else ""
        yield (
            f"  {road}node {corridor['from_node']} to {corridor['to_node']}: the routes put "
            f"{abs(corridor['route_error']):,.0f} vehicles too "
            f"{'few' if corridor['route_error'] > 0 else 'many'} in its {corridor['flow']:,.0f}"
        )


def rescaling_lines(summary: Summary) -> Iterator[str]:
    if factors := [f"{label} by {by:.4g}" for label, by in summary["prior_factors"].items()]:
        yield f"The prior was scaled first, and all change is from that: {', '.join(factors)}"


def expansion_lines(summary: Summary) -> Iterator[str]:
    for name, factor in summary["expansion"].items():
        std = summary.get("expansion_std", {}).get(name)
        error = "" if std is None else f", with a standard error of {std:,.2g}"
        yield f"The sample of {as_flag(name)} is expanded by {factor:,.4g}{error}"


def fates_line(reading: TableReading) -> str:
    fates = [f"{rows:,} {fate}" for fate, rows in reading["fates"].items() if rows]
    observations = reading["observations"]
    return (
        f"{reading['rows']:,} {plural('row', reading['rows'])} gave {observations:,} "
        f"{plural('observation', observations)}: {', '.join(fates) or 'none'}"
    )


def reading_lines(readings: list[TableReading]) -> Iterator[str]:
    for reading in readings:
        yield f"{reading['file']}: {fates_line(reading)}"
        for line in reading["lines"]:
            yield "  " + line.replace(" => ", "\n      => ")


def _trips_line(summary: Summary) -> str:
    trips = summary["trips"]
    return (
        f"Trips {trips['before']:,.0f} -> {trips['after']:,.0f}; "
        f"{figure(100 * (trips['moved'] or 0), 1)}% moved; "
        f"R2 of cells {figure(trips['cell_r2'], 3)}"
    )


def _set_name(which: str, fit: FitSummary) -> str:
    names = {KIND_NAMES.get(kind, "totals") for kind in fit["kinds"]}
    return f"{SET_NAMES[which]} {' and '.join(sorted(names))} ({fit['counts']:,})"


def _period_lines(name: str, summary: Summary) -> Iterator[str]:
    yield f"Period {name}: {_trips_line(summary)}"
    for which, fit in summary["fit"].items():
        line = (
            f"  {_set_name(which, fit)}: %RMSE "
            f"{figure(fit['percent_rmse_before'], 1)} -> {figure(fit['percent_rmse_after'], 1)}"
        )
        if (after := fit["percent_geh_below_5_after"]) is not None:
            line += f"; % with GEH < 5 {figure(fit['percent_geh_below_5_before'])} -> {after:.0f}"
        yield line


def _fit_lines(summary: Summary) -> Iterator[str]:
    shows_geh = has_hourly_test(summary["period_hours"]) and any(
        fit["percent_geh_below_5_after"] is not None for fit in summary["fit"].values()
    )

    def row(name: str, rmse: str, percent_rmse: str, geh: str = "") -> str:
        geh = geh if shows_geh else ""
        return f"{name:26}{rmse:^22}{percent_rmse:^18}{geh:^16}".rstrip()

    def change(before: float | None, after: float | None, digits: int) -> str:
        return f"{figure(before, digits)} -> {figure(after, digits)}"

    of_prior = summary["assignment"]["before"]
    is_checked = of_prior["by"] == "AequilibraE"
    heading = "Assigned by AequilibraE" if is_checked else "Assigned"
    yield row(heading, "RMSE", "%RMSE", "% with GEH < 5")
    for which, fit in summary["fit"].items():
        yield row(
            name=f"  {_set_name(which, fit)}",
            rmse=change(fit["rmse_before"], fit["rmse_after"], 1),
            percent_rmse=change(fit["percent_rmse_before"], fit["percent_rmse_after"], 1),
            geh=change(fit["percent_geh_below_5_before"], fit["percent_geh_below_5_after"], 0),
        )
    if validated := summary.get("cross_validated"):
        yield row(
            name="  Cross-validated",
            rmse=figure(validated["rmse"], 1),
            percent_rmse=figure(validated["percent_rmse"], 1),
        )
    if summary.get("suspects"):
        rest = figure(summary["percent_rmse_without_suspects"], 1)
        yield f"  (%RMSE of the fitted counts without the suspect ones: {rest})"
    if not is_checked or of_prior["reused_from"]:
        yield whose_flows(summary)


def control_totals_line(totals: ControlTotals) -> str:
    meanings = {
        "max_end_change": f"{totals['zones_at_limit']:,} of {totals['zones']:,} zones",
        "max_total_change": "the total",
        "max_length_change": "the mean trip length",
    }
    reached = [f"{meanings[key]} ({as_flag(key)})" for key in totals["at_limit"]]
    return f"Control totals at their limit: {', '.join(reached) or 'none'}"


def _routes_lines(summary: Summary, routes: RoutesSummary) -> Iterator[str]:
    shares = [f"{name} {share or 0:.0%}" for name, share in routes["misfit_shares"].items()]
    if not has_route_errors(routes):
        return
    yield f"The prior's misfit is put down to: {', '.join(shares)}"
    yield what_was_left_unfitted(summary)
    errors = [
        f"{percent:.1f} {which.replace('_', '-')}"
        for which, percent in routes["expected_percent_rmse"].items()
        if percent is not None
    ]
    yield f"For the expected flows, %RMSE is {', '.join(errors)}"


def what_was_left_unfitted(summary: Summary) -> str:
    """Return the one sentence on how the matrix has dealt with wrong routes."""
    if summary["aim"] == "counts":
        return (
            "As --aim counts asks, the routes' errors are booked as trips, so the cells may be "
            "further from the true trips than the prior's."
        )
    left = figure(summary["fit"]["fitted"]["percent_rmse_after"], 1)
    return (
        f"A %RMSE of {left} is left unfitted, mostly as traffic that the assignment puts on the "
        "wrong roads. --aim counts or --target-rmse fits it, at a cost to the cells."
    )


def has_route_errors(routes: RoutesSummary) -> bool:
    """Whether they are worth a word."""
    return (routes["misfit_shares"]["routes"] or 0) >= NOTABLE_SHARE and bool(routes["corridors"])


def whose_flows(summary: Summary) -> str:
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
