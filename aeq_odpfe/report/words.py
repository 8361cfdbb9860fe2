"""The summary in words, for the terminal and for the top of the report."""

from typing import Any

SETS = {"fitted": "Fitted counts", "held_out": "Held-out counts"}


def figure(value: float | None, digits: int = 0) -> str:
    return "n/a" if value is None or value != value else f"{value:,.{digits}f}"


def summary_text(summary: dict[str, Any]) -> str:
    trips, lines = summary["trips"], []
    if "method" in summary:
        how = (
            f"{summary['rounds']} rounds" if "rounds" in summary else f"solver {summary['solver']}"
        )
        lines.append(
            f"Method {summary['method']}, {how}: {summary['cells']:,} cells, {summary['paths']:,} "
            f"paths, objective {summary['objective']:,.6g}"
        )
    is_checked = summary["assignment"]["before"]["by"] == "AequilibraE"
    heading = "Assigned by AequilibraE" if is_checked else "Assigned"
    lines.append(f"{heading:26}{'RMSE':^22}{'%RMSE':^18}{'% with GEH < 5':^16}".rstrip())
    for key, fit in summary["fit"].items():
        name = f"{SETS[key]} ({fit['counts']:,})"
        pairs = [
            f"{figure(fit[f'{measure}_before'], digits)} -> "
            f"{figure(fit[f'{measure}_after'], digits)}"
            for measure, digits in (("rmse", 1), ("percent_rmse", 1), ("percent_geh_below_5", 0))
        ]
        lines.append(f"  {name:24}{pairs[0]:^22}{pairs[1]:^18}{pairs[2]:^16}".rstrip())
    if summary.get("suspects"):
        lines.append(
            "  (%RMSE of the fitted counts without the suspect ones: "
            f"{figure(summary['percent_rmse_without_suspects'], 1)})"
        )
    if validated := summary.get("cross_validated"):
        errors = figure(validated["rmse"], 1), figure(validated["percent_rmse"], 1)
        lines.append(f"  {'Cross-validated':24}{errors[0]:^22}{errors[1]:^18}".rstrip())
    if "method" in summary:
        lines.append(
            f"  (RMSE inside the solver, which is no test: {figure(summary['rmse_in_solver'], 1)})"
        )
    if not is_checked or summary["assignment"]["before"]["reused_from"]:
        lines.append(whose_flows(summary))
    lines.append(
        f"Trips {trips['before']:,.0f} -> {trips['after']:,.0f}; "
        f"{figure(100 * (trips['moved'] or 0), 1)}% moved; "
        f"R2 of cells {figure(trips['cell_r2'], 3)}"
    )
    if "method" in summary and (
        kept := [f"{trips[k]:,.1f} {k}" for k in ("intrazonal", "unreachable") if trips[k]]
    ):
        lines.append(f"Kept as in the prior: {' and '.join(kept)} trips")
    if "coverage" in summary:
        lines.append(
            f"The paths cover {summary['coverage']:.1%} of the equilibrium flow; KKT residual "
            f"{summary['kkt_residual']:.1e}"
        )
    if chosen := summary.get("weights"):
        shown = "each cell", "each trip", "total", "origins", "destinations", "network"
        sizes = [f"{name} {chosen[name]:.0%}" for name in shown if chosen.get(name)]
        sizes.append(f"a typical count {summary['count_error'] or 0:.0%}")
        lines.append(f"Errors chosen from the data: {', '.join(sizes)}")
    if summary.get("unseen_share") is not None:
        lines.append(f"No count sees {summary['unseen_share']:.0%} of the trips")
    return "\n".join(lines + warning_lines(summary["warnings"]))


def whose_flows(summary: dict[str, Any]) -> str:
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


def warning_lines(warnings: list[str], most: int = 12) -> list[str]:
    more = [f"There are {len(warnings) - most} more; see --json or the report."] * (
        len(warnings) > most
    )
    return [f"Warning: {warning}" for warning in warnings[:most]] + more


def verdict(summary: dict[str, Any]) -> list[str]:
    """Did the fit improve, on held-out counts too, and how far did the matrix move?"""
    sentences, trips = [], summary["trips"]
    for key, fit in summary["fit"].items():
        before, after = fit["rmse_before"], fit["rmse_after"]
        how = (
            "improved"
            if after < 0.98 * before
            else "got worse"
            if after > 1.02 * before
            else "hardly changed"
        )
        which = "counts" if key == "fitted" else "counts that were held out"
        which += " that were used" * (key == "fitted" and "method" in summary)
        sentences.append(
            f"The fit {how} on the {fit['counts']:,} {which}: the typical error went from "
            f"{figure(fit['percent_rmse_before'], 1)}% to {figure(fit['percent_rmse_after'], 1)}% "
            "of the mean count."
        )
        if key == "fitted" and summary.get("suspects"):
            rest = figure(summary["percent_rmse_without_suspects"], 1)
            sentences.append(f"Without the suspect counts, it is {rest}%.")
    if validated := summary.get("cross_validated"):
        sentences.append(
            f"On a count that was not used, expect {figure(validated['percent_rmse'], 1)}%: that "
            "is the error when each station is predicted from all the others."
        )
    elif "method" in summary and "held_out" not in summary["fit"]:
        sentences.append(
            "No counts were held out, so nothing here shows how well the matrix predicts counts "
            "that it was not fitted to. Run with --hold-out 0.2 to find out."
        )
    sentences.append(
        f"The changes to the cells add up to {figure(100 * (trips['moved'] or 0), 1)}% of the "
        f"trips, and the total went from {trips['before']:,.0f} to {trips['after']:,.0f} "
        f"({trips['after'] / (trips['before'] or 1) - 1:+.1%})."
    )
    if summary.get("unseen_share") is not None:
        sentences.append(
            f"No count sees {summary['unseen_share']:.0%} of the trips; those moved only along "
            "with similar trips that are seen."
        )
    return sentences
