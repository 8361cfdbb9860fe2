"""The sentences at the top of the report."""

from collections.abc import Iterator

from ..assessment.comparison import Comparison
from ..assessment.criteria import TAG_LINKS
from ..assessment.summary_types import FitSummary, Summary
from ..assessment.text import figure


def conclusions(summary: Summary) -> Iterator[str]:
    """Did the fit improve, on counts that were not used too, and how far did the matrix move?"""
    is_estimate = "method" in summary
    if fitted := summary["fit"].get("fitted"):
        yield _of_fit(fitted, "counts that were used" if is_estimate else "counts")
    if summary.get("suspects"):
        rest = figure(summary["percent_rmse_without_suspects"], 1)
        yield f"Without the suspect counts, it is {rest}%."
    if held_out := summary["fit"].get("held_out"):
        yield _of_fit(held_out, "counts that were held out")
    if validated := summary.get("cross_validated"):
        yield (
            f"On a count that was not used, expect {figure(validated['percent_rmse'], 1)}%: that "
            "is the error when each station is predicted from all the others."
        )
    elif is_estimate and not held_out:
        yield (
            "No counts were held out, so nothing here shows how well the matrix predicts counts "
            "that it was not fitted to. Run with --hold-out 0.2 to find out."
        )
    trips = summary["trips"]
    yield (
        f"The changes to the cells add up to {figure(100 * (trips['moved'] or 0), 1)}% of the "
        f"trips, and the total went from {trips['before']:,.0f} to {trips['after']:,.0f} "
        f"({trips['after'] / (trips['before'] or 1) - 1:+.1%})."
    )
    if summary.get("unseen_share") is not None:
        yield (
            f"No count sees {summary['unseen_share']:.0%} of the trips; those can move only along "
            "with similar trips that are seen."
        )


def _of_fit(fit: FitSummary, which: str) -> str:
    if fit["rmse_after"] < 0.98 * fit["rmse_before"]:
        how = "improved"
    elif fit["rmse_after"] > 1.02 * fit["rmse_before"]:
        how = "got worse"
    else:
        how = "hardly changed"
    return (
        f"The fit {how} on the {fit['counts']:,} {which}: the typical error went from "
        f"{figure(fit['percent_rmse_before'], 1)}% to {figure(fit['percent_rmse_after'], 1)}% "
        "of the mean count."
    )


def missed_criteria(comparison: Comparison, hours: float | None) -> Iterator[str]:
    if hours is None:
        yield (
            "How long is the modelled period? GEH is defined on hourly flows and Florida's bands "
            "on daily ones, so neither set of criteria is applied. Give --period-hours."
        )
    for row in comparison.fit.to_dict("records"):
        if row["percent_meeting_tag_after"] <= TAG_LINKS:
            yield (
                f"{row['percent_meeting_tag_after']:.0f}% of the {row['set'].replace(' ', '-')} "
                f"{row['kind']} counts ({row['class']} traffic) meet the TAG criterion, which "
                "asks for more than 85%."
            )
    groups = comparison.volume_groups
    if beyond := (groups["percent_rmse_after"] > groups["acceptable"]).sum():
        yield (
            f"%RMSE is above Florida's acceptable figure in {beyond} of {len(groups)} "
            "volume groups."
        )
    lines = comparison.screenlines
    if missed := (~lines["meets_tag"]).sum():
        yield f"{missed} of {len(lines)} screenline totals are more than 5% off."
    measures = comparison.matrix_change.query("meets_tag == False")["measure"].unique().tolist()
    if len(comparison.sector_change) and not comparison.sector_change["meets_tag"].all():
        measures.append("sector totals")
    if measures:
        yield (
            f"The matrix moved by more than TAG's figures in: {', '.join(measures)}. That "
            "calls for an explanation."
        )
