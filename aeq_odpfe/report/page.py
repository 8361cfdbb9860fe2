"""The report: the tables and figures of a comparison, laid out as one HTML file."""

from datetime import date
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from markupsafe import Markup
from plotly.offline import get_plotlyjs

from ..project.folder import read_geometry
from . import figures, statistics
from .map import network_map
from .words import figure, verdict, whose_flows


def render(result: Any) -> str:
    """`result` is a Comparison, or a Result with its further sections."""
    inputs, is_estimate = result._inputs, hasattr(result, "suspects")
    model, cells, s = inputs.model, inputs.cells, inputs.settings
    known = result.uncertainty if is_estimate else None
    summary, folder, zones = result.summary, model.source.folder, model.network.zones

    links = (
        result.links.merge(read_geometry(folder), how="left")
        if folder
        else result.links.assign(name="", wkb=None)
    )
    links["name"] = links["name"].fillna("").astype(str)
    roads = links.set_index("link_id")["name"]

    def with_roads(frame: pd.DataFrame) -> pd.DataFrame:
        return frame.assign(road=frame["link_id"].map(roads).fillna("").astype(str))

    counts, charts = with_roads(result.counts), list[Markup]()

    def chart(drawn: Any) -> Markup:
        """Plotly's JSON escapes <, > and /, so no text in it can end the script."""
        charts.append(Markup(drawn.to_json()))
        size = f'style="height:{drawn.layout.height}px"'
        return Markup(f'<div class="chart" id="chart{len(charts) - 1}" {size}></div>')

    groups = []
    for (kind, users), part in counts[counts["bound"] == ""].groupby(["kind", "class"], sort=False):
        drawn = [figures.fit_scatter(part, stage) for stage in statistics.STAGES]
        drawn += [figures.geh_curves(part)] if kind in ("link", "turn") else []
        groups.append((kind, users, [chart(each) for each in drawn]))
    changes = []
    for k, users in enumerate(model.classes):
        if not users.background:
            both, own = (result._before[k], result._after[k]), cells.user_class == k
            drawn = [figures.cell_scatter(*both, zones), figures.trip_end_scatter(*both, zones)]
            if own.any():
                drawn.append(
                    figures.trip_lengths(
                        cells.prior[own], result._demand[own], cells.length[own], s.distance_field
                    )
                )
            changes.append((users.core, [chart(each) for each in drawn]))

    context = {
        "r": result,
        "s": s,
        "summary": summary,
        "is_estimate": is_estimate,
        "project": folder.name if folder else "",
        "today": date.today().isoformat(),
        "whose_flows": whose_flows(summary),
        "verdict": verdict(summary),
        "attention": _attention(result, s.period_hours) + result.warnings,
        "several": len(model.classes) > 1,
        "groups": groups,
        "changes": changes,
        "map": chart(network_map(links)) if links["wkb"].notna().any() else None,
        "counts": counts,
        "tag": statistics,
    }
    if known:
        context |= {
            "known": known,
            "spread": _spread(known),
            "suspects": with_roads(result.suspects),
            "sites": with_roads(known.next_sites),
            "convergence": chart(figures.convergence(result.rounds))
            if len(result.rounds)
            else None,
            "trade_off": chart(figures.trade_off(result.trade_off))
            if len(result.trade_off)
            else None,
            "record": result._record(),
        }
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    templates = jinja2.Environment(
        loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    templates.filters |= {
        "n": figure,
        "brief": _brief,
        "tiny": lambda x: f"{x:.0e}".replace("-", "\u2011"),
        "rows": lambda frame: frame.to_dict("records"),
    }
    return templates.get_template("page.html").render(
        context, charts=charts, plotly=Markup(get_plotlyjs())
    )


def _brief(value: Any) -> str:
    """A setting, without the folders of the machine that it ran on."""
    if isinstance(value, list):
        return "; ".join(map(_brief, value))
    if isinstance(value, dict):
        return ", ".join(f"{key} {_brief(item)}" for key, item in value.items())
    return Path(value).name if isinstance(value, str) and Path(value).is_absolute() else str(value)


def _spread(known: Any) -> list[tuple[str, float, float]]:
    """The relative standard error that half, and nine tenths, of the trips stay within."""
    ends, links, found = known.trip_ends, known.links, []
    for name, values, std in [
        ("Cells", known.cells["trips"], known.cells["std"]),
        ("Productions", ends["production"], ends["production_std"]),
        ("Attractions", ends["attraction"], ends["attraction_std"]),
        ("Link flows", links["flow"], links["std"]),
    ]:
        if (used := values > 0).any():
            half, most = np.quantile(
                (std / values)[used], [0.5, 0.9], weights=values[used], method="inverted_cdf"
            )
            found.append((name, 100 * half, 100 * most))
    return found


def _attention(result: Any, hours: float | None) -> list[str]:
    found = []
    if hours is None:
        found.append(
            "How long is the modelled period? GEH is defined on hourly flows and Florida's bands "
            "on daily ones, so neither set of criteria is applied. Give --period-hours."
        )
    for row in result.fit.to_dict("records"):
        if row["percent_meeting_tag_after"] <= statistics.TAG_LINKS:
            found.append(
                f"{row['percent_meeting_tag_after']:.0f}% of the {row['set'].replace(' ', '-')} "
                f"{row['kind']} counts ({row['class']} traffic) meet the TAG criterion, which "
                "asks for more than 85%."
            )
    groups, lines = result.volume_groups, result.screenlines
    if beyond := (groups["percent_rmse_after"] > groups["acceptable"]).sum():
        found.append(
            f"%RMSE is above Florida's acceptable figure in {beyond} of {len(groups)} "
            "volume groups."
        )
    if missed := (~lines["meets_tag"]).sum():
        found.append(f"{missed} of {len(lines)} screenline totals are more than 5% off.")
    moved = result.matrix_change.query("meets_tag == False")["measure"].unique().tolist()
    moved += ["sector totals"] * (
        not result.sector_change.get("meets_tag", pd.Series([True])).all()
    )
    if moved:
        found.append(
            f"The matrix moved by more than TAG's figures in: {', '.join(moved)}. That "
            "calls for an explanation."
        )
    return found
