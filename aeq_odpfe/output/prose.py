"""The sentences of the report that draw conclusions from a result's figures."""

from collections.abc import Iterator

import pandas as pd

from ..estimator.error_kinds import EACH_CELL, LINK_TIMES, NETWORK, ZONES
from ..estimator.weights import ROUTES_ARE_RIGHT
from .columns import quoted
from .count_fit import GroupedCounts, biased_groups, travel_time_fit
from .criteria import TAG_LINKS
from .summary_keys import FitSummary, Summary
from .summary_text import (
    control_totals_line,
    error_to_quote,
    expansion_lines,
    notable_routes,
    percent_moved,
    rescaling_lines,
    what_was_left_unfitted,
    why_the_errors_differ,
)

SHARED = {
    "total": "its total",
    "origins": "productions",
    "destinations": "attractions",
    ZONES: "both ends of each zone",
}


def conclusions(summary: Summary) -> Iterator[str]:
    """Yield the report's opening sentences: how far the matrix moved, and whether the fit improved,
    also on counts that were not used."""
    is_estimate = "method" in summary
    trips = summary["trips"]
    yield (
        f"The changes to the cells add up to {percent_moved(summary)}% of the "
        f"trips, and the total went from {trips['before']:,.0f} to {trips['after']:,.0f} "
        f"({trips['after'] / (trips['before'] or 1) - 1:+.1%})."
    )
    if totals := summary.get("control_totals"):
        yield f"{control_totals_line(totals)}."
    if (calibration := summary.get("calibration")) and calibration["share_changed"]:
        yield (
            f"The link times were calibrated too, and {calibration['share_changed']:.0%} of them "
            "changed by over 5%."
        )
    yield from (f"{line}." for line in (*rescaling_lines(summary), *expansion_lines(summary)))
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
    if routes := notable_routes(summary):
        yield (
            f"About {routes['misfit_shares']['routes']:.0%} of the prior's misfit comes from the "
            f"routes. {what_was_left_unfitted(summary)}"
        )
    if summary.get("unseen_share") is not None:
        yield (
            f"No count sees {summary['unseen_share']:.0%} of the trips; those can move only along "
            "with similar trips that are seen."
        )


def _fit_sentence(fit: FitSummary, which: str) -> str:
    """Return a sentence on how the fit changed on the set of counts that `which` describes."""
    if fit["rmse_after"] < 0.98 * fit["rmse_before"]:
        how = "improved"
    elif fit["rmse_after"] > 1.02 * fit["rmse_before"]:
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
            f"{' and '.join(biases)} traffic than the other roads. That points at the network's "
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
