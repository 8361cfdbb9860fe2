"""The sentences of the report that draw conclusions from a result's figures."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd

from ..core.errors import plural
from ..estimator.error_kinds import EACH_CELL, LINK_TIMES, NETWORK, ZONES
from ..estimator.weights import ROUTES_ARE_RIGHT
from .columns import quoted
from .count_fit import GroupedCounts, biased_groups, travel_time_fit
from .criteria import TAG_LINKS
from .summary_keys import FitSummary, Summary, UpdateSummary
from .summary_text import (
    IF_WORSE,
    control_totals_line,
    error_to_quote,
    expansion_lines,
    is_worse,
    notable_routes,
    percent_moved,
    prior_name,
    quoted_error,
    rescaling_lines,
    what_got_worse,
    why_the_errors_differ,
)

SHARED = {
    "total": "its total",
    "origins": "productions",
    "destinations": "attractions",
    ZONES: "both ends of each zone",
}


class Line(NamedTuple):
    """One line of a report's first screen."""

    topic: str
    figure: str  # which is set in large type
    text: str
    is_bad: bool = False


def first_screen(
    summary: Summary, network: dict[str, Any] | None, has_attention: bool
) -> Iterator[Line]:
    """Yield the lines with which a report opens. A comparison's `network` is what the last estimate
    among its matrices found of the routes."""
    of_routes = network["summary"] if network else summary
    if update := summary.get("update"):
        yield _since_parent(update, trips=summary["trips"]["after"])
    moved = f"{percent_moved(summary)}% of trips moved"
    yield Line("The matrix", moved, " ".join(_change(summary)))
    yield _prediction(summary)
    if worse := what_got_worse(summary):
        yield Line("Warning", f"Worse than the {prior_name(summary)}", worse, is_bad=True)
    yield _network(of_routes, whose=f", by the estimate “{network['name']}”" if network else "")
    steps = list(_steps(summary, of_routes))
    steps += ["Read what needs attention, below."] * has_attention
    yield Line("What to do", "", " ".join(steps) or "Nothing was found that needs attention.")


def _since_parent(update: UpdateSummary, trips: float) -> Line:
    """Return the line on what changed since the estimate that was updated."""
    topic, total = f"Since “{update['parent']}”", _total(update["trips"], trips)
    if update["older"]:
        total += f" Older counts were grown by {update['growth'] - 1:+z.1%}."
    if update["moved"] is None:
        return Line(topic, "", total)
    return Line(topic, f"{update['moved']:.1%} of trips moved", total)


def _total(before: float, after: float) -> str:
    percent = f" ({after / before - 1:+z.1%})" if before else ""
    return f"The total went from {before:,.0f} to {after:,.0f}{percent}."


def _change(summary: Summary) -> Iterator[str]:
    """Yield sentences on the matrix's total, and on what else was changed or held."""
    start = "a gravity model fitted to the counts" if summary.get("land_use") else "the prior"
    yield f"from {start}, of those between zones."
    yield _total(summary["trips"]["before"], summary["trips"]["after"])
    yield from (f"{line}." for line in rescaling_lines(summary))
    if totals := summary.get("control_totals"):
        yield f"{control_totals_line(totals)}."
    if (calibration := summary.get("calibration")) and calibration["share_changed"]:
        yield f"Of the link times, {calibration['share_changed']:.0%} changed by over 5%."


def _prediction(summary: Summary) -> Line:
    """Return the line with the error to quote. Failing one, it has the fit to the counts."""
    fit, error = summary["fit"], quoted_error(summary)
    if not (judged := fit.get(error.counts if error else "fitted")):
        return Line("The fit", "", "There is no count to judge it by.")
    prior = f"The {prior_name(summary)}'s is {quoted(judged, 'percent_rmse_before')}."
    if summary.get("land_use") and judged is fit.get("fitted"):
        prior = f"{prior[:-1]} on its own counts."
    if error and "method" in summary:
        text = f"on {error.where} without a count ({error.how}; {error.interval}). {prior}"
        return Line("Prediction", f"%RMSE {error.percent}", text)
    which = f"held-out counts ({error.interval})" if error else "counts, none of them held out here"
    text = f"on the {judged['counts']:,} {which}. {prior}"
    return Line("The fit", f"%RMSE {quoted(judged, 'percent_rmse_after')}", text)


def _network(summary: Summary, whose: str) -> Line:
    """Return the line on how much of the prior's misfit lies in the routes."""
    if not (routes := summary.get("routes")):
        text = "Only an estimate by the iterated method tells wrong routes from wrong trips."
        return Line("The network", "Not judged", text)
    if not routes.get("is_judged", True):  # earlier releases did not save that
        text = f"Too few roads were counted to tell wrong routes from wrong trips{whose}."
        return Line("The network", "Not judged", text)
    share = routes["misfit_shares"]["routes"] or 0
    text = f"lies in the assignment's routes, and not in the trips or the counts{whose}."
    return Line("The network", f"{share:.0%} of the misfit", text)


def _steps(summary: Summary, of_routes: Summary) -> Iterator[str]:
    """Yield what the user should do next, the most urgent first."""
    if "method" in summary and what_got_worse(summary):
        yield IF_WORSE
    if suspects := summary.get("suspects"):
        yield f"Check {suspects:,} suspect {plural('count', suspects)} at the source."
    if routes := notable_routes(of_routes):
        worst = routes["corridors"][0]
        road = f"on {worst['road']} " if worst["road"] else ""
        nodes = f"from node {worst['from_node']} to {worst['to_node']}"
        yield f"Check the link times, first {road}{nodes}."


def about_fit(summary: Summary) -> Iterator[str]:
    """Yield sentences on whether the fit improved, also on the counts that were not used."""
    is_estimate = "method" in summary
    yield from (f"{line}." for line in expansion_lines(summary))
    if fitted := summary["fit"].get("fitted"):
        yield _fit_sentence(fitted, "counts that were used" if is_estimate else "counts")
    if summary.get("suspects"):
        rest = quoted(summary, "percent_rmse_without_suspects")
        yield f"Without the suspect counts, it is {rest}%."
    if held_out := summary["fit"].get("held_out"):
        yield _fit_sentence(held_out, "counts that were held out")
    if is_estimate:
        yield error_to_quote(summary)
    if summary.get("cross_validated"):
        yield "That is the error when each station is predicted from all the others."
    yield from why_the_errors_differ(summary)


def _fit_sentence(fit: FitSummary, which: str) -> str:
    """Return a sentence on how the fit changed on the set of counts that `which` describes."""
    if fit["rmse_after"] < 0.98 * fit["rmse_before"]:
        how = "improved"
    elif is_worse(fit["percent_rmse_before"], fit["percent_rmse_after"]):
        how = "got worse"
    else:
        how = "hardly changed"
    return (
        f"The fit {how} on the {fit['counts']:,} {which}: the typical error went from "
        f"{quoted(fit, 'percent_rmse_before')}% to {quoted(fit, 'percent_rmse_after')}% "
        "of the mean count."
    )


def missed_criteria(tables: dict[str, pd.DataFrame], hours: float | None) -> Iterator[str]:
    """Yield a sentence for each of TAG's and Florida's criteria that the new matrix misses. `hours`
    is the length of the modelled period, if it is known."""
    if hours is None:
        yield (
            "How long is the modelled period? GEH is defined on hourly flows and Florida's bands "
            "on daily ones, so neither set of criteria is applied. Give --period-hours."
        )
    for row in tables["fit"].to_dict("records"):
        if row["percent_meeting_tag_after"] <= TAG_LINKS:
            in_period = f", {row['period']}" if row.get("period") else ""
            yield (
                f"{row['percent_meeting_tag_after']:.0f}% of the {row['set'].replace(' ', '-')} "
                f"{row['kind']} counts ({row['class']} traffic{in_period}) meet the TAG criterion, "
                "which asks for more than 85%."
            )
    for fit in travel_time_fit(tables["travel_times"]):
        if fit["meets_tag"] is False:
            yield (
                f"{fit['percent_within_after']:.0f}% of the {'held-out ' * bool(fit['held_out'])}"
                "journey times meet the TAG criterion, which asks for more than 85%."
            )
    groups = tables["volume_groups"].query("volume != 'all'")
    if beyond := (groups["percent_rmse_after"] > groups["acceptable"]).sum():
        yield (
            f"%RMSE is above Florida's acceptable figure in {beyond} of {len(groups)} "
            "volume groups."
        )
    lines = tables["screenlines"]
    if missed := (~lines["meets_tag"]).sum():
        yield f"{missed} of {len(lines)} screenline totals are more than 5% off."
    movers = tables["largest_movers"]
    if grown := ((movers["after"] > 10 * movers["before"]) & (movers["before"] > 0)).sum():
        yield (
            f"{grown} of the {len(movers)} largest changes are to cells that grew more than "
            "tenfold. Check that such trips are plausible; --max-factor limits that."
        )
    measures = tables["matrix_change"].query("meets_tag == False")["measure"].unique().tolist()
    if len(tables["sector_change"]) and not tables["sector_change"]["meets_tag"].all():
        measures.append("sector totals")
    if measures:
        yield (
            f"The matrix moved by more than TAG's figures in: {', '.join(measures)}. That "
            "calls for an explanation."
        )


def bias_by_road_type(grouped: GroupedCounts) -> Iterator[str]:
    """Yield a warning if the prior's assignment loads some types of road more than their counts
    bear out, compared with the other roads."""

    def named(group: str) -> str:
        """Return the group's label, with its field if a bare number would read as a count."""
        return f"a road of {grouped.field} {group}" if group[0].isdigit() else group

    biases = [
        f"{named(group)} gets {abs(bias):.0%} {'more' if bias > 0 else 'less'}"
        for group, bias in biased_groups(grouped.counts)
    ]
    if biases:
        yield (
            f"The prior's assignment is biased by {grouped.field}. For the same count, "
            f"{', and '.join(biases)} traffic than the other roads. That points at the network's "
            "speeds or capacities, which a matrix should not make up for. Check those first."
        )


def about_weights(summary: Summary) -> Iterator[str]:
    """Yield sentences on how large the estimator took each kind of error to be, for a reader who
    does not know the method."""
    sizes = summary["weights"]
    if not sizes:
        yield "All weights were stated; see the settings."
        return
    yield (
        f"A typical count was allowed to be missed by {summary['count_error'] or 0:.0%}. That "
        "allows for errors in the counting and in the network."
    )
    network = sizes.get(NETWORK, 0)
    if LINK_TIMES in sizes:
        yield "The routes' errors come on top of that, and were sized from the counts too."
    elif network >= ROUTES_ARE_RIGHT:
        yield (
            f"Errors of about {network:.0%} at a typical count are explained by neither the prior "
            "nor the counting, and are put down to the network's routes."
        )
    shared = [
        f"{name} ({sizes[kind]:.0%})" for kind, name in SHARED.items() if sizes.get(kind, 0) >= 0.03
    ]
    if shared:
        yield f"The counts suggest that the prior errs by about this much in: {', '.join(shared)}."
    elif EACH_CELL in sizes:
        yield (
            "Each cell was changed by its own factor, and the most where the counts that its trips "
            "pass agree. Cells that pass no count were hardly changed."
        )
