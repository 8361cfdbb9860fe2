"""The report: the tables and charts of a comparison, laid out as one HTML file.

The templates are `page.html` and, for an estimate's further sections, `estimate.html`. They reach
each table as an attribute of `tables`.

The table of contributions, as a row of the report for each sum of cells.
"""

from dataclasses import dataclass
from datetime import date
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import pandas as pd
import plotly.graph_objects as go
from markupsafe import Markup
from plotly.offline import get_plotlyjs

from ..core.files import without_folders
from ..core.validation import are_priors_by_class
from ..project.links import read_roads
from ..read.travel_times import Speeds
from . import charts as draw
from . import criteria
from .before_after import STAGES, BeforeAfter, Hours
from .contributions import SUBJECT
from .count_fit import GroupedCounts
from .criteria import has_hourly_test
from .maps import network_map, route_error_map, time_change_map
from .prose import about_weights, bias_by_road_type, conclusions, missed_criteria
from .summary_keys import Summary
from .summary_text import (
    NOT_MEASURED,
    candidate_rows,
    fates_line,
    figure,
    has_route_errors,
    whose_flows,
)
from .turning_diagrams import movements_of_comparison, turning_section
from .uncertainty import RelativeError, Uncertainty, relative_errors

MOST_SHOWN = 3
SUBJECTS = {
    "production": "From zone {origin}",
    "attraction": "To zone {destination}",
    "sector pair": "Sector {origin} to {destination}",
    "cell": "Zone {origin} to {destination}",
}


class Reason(NamedTuple):
    core: str
    subject: str
    before: float
    change: float
    observations: list[tuple[float, str]]  # the share of each, and what it is
    others: float
    remainder: float


def reasons_of(contributions: pd.DataFrame) -> list[Reason]:
    """The largest change first. The table has the `road` of each observation."""
    by_subject = groupby(contributions.to_dict("records"), itemgetter(*SUBJECT))
    reasons = [_reason(list(rows)) for _, rows in by_subject]
    return sorted(reasons, key=lambda reason: -abs(reason.change))


def _reason(rows: list[dict[str, Any]]) -> Reason:
    *named, _, remainder = rows
    shown = named[:MOST_SHOWN]
    return Reason(
        core=remainder["class"],
        subject=SUBJECTS[remainder["subject"]].format(**remainder),
        before=remainder["before"],
        change=remainder["change"],
        observations=[(row["share"], _about(row)) for row in shown],
        others=1 - sum(row["share"] for row in [*shown, remainder]),
        remainder=remainder["share"],
    )


def _about(row: dict[str, Any]) -> str:
    site = row["site"] if row["kind"] == "link" else f"{row['kind']} {row['site']}"
    whose = row["counted_class"] * (row["counted_class"] != "all")
    names = ", ".join(filter(None, [site, row["road"], whose, row.get("period")]))
    return f"{names}: {row['count_before']:,.0f} → {row['count']:,.0f}"


@dataclass(frozen=True)
class Contents:
    pair: BeforeAfter
    summary: Summary
    tables: dict[str, pd.DataFrame]  # by their names in docs/results.md
    grouped: GroupedCounts


class Charts:
    """The page's charts. Each stands where its placeholder is put."""

    def __init__(self) -> None:
        self.as_json: list[Markup] = []

    def add(self, chart: go.Figure) -> Markup:
        """Plotly's JSON escapes <, > and /, so no text in it can end the script."""
        number = len(self.as_json)
        self.as_json.append(Markup(chart.to_json()))
        size = f'style="height:{chart.layout.height}px"'
        return Markup(f'<div class="chart" id="chart{number}" {size}></div>')


def comparison_page(contents: Contents) -> str:
    charts = Charts()
    context = _comparison_context(contents, _links_with_lines(contents), charts)
    return rendered("page.html", context, charts, contents.pair.sources.files)


def estimate_page(
    contents: Contents,
    uncertainty: Uncertainty,
    real_errors: RelativeError | None,
    changed_times: pd.DataFrame,
    record: dict[str, Any],
) -> str:
    """`real_errors` are those of the cross-validation, and `record` has the run's settings."""
    tables = contents.tables
    charts = Charts()
    links = _links_with_lines(contents)
    context = _comparison_context(contents, links, charts) | {
        "is_estimate": True,
        "uncertainty": uncertainty,
        "spreads": list(relative_errors(uncertainty)),
        "real_errors": real_errors,
        "suspects": _with_road_names(tables["suspects"], links),
        "reasons": reasons_of(_with_road_names(tables["contributions"], links)),
        "record": record,
        "about_weights": list(about_weights(contents.summary)),
    }
    routes = contents.summary["routes"]
    context["has_routes"] = routes and (
        contents.summary["aim"] == "trips" or has_route_errors(routes)
    )
    if context["has_routes"] and context["map"] and len(tables["corridors"]):
        context["route_map"] = charts.add(route_error_map(links, tables["corridors"]))
    if len(changed_times) and context["map"]:
        with_lines = changed_times.merge(links[["link_id", "wkb"]])
        context["time_map"] = charts.add(time_change_map(with_lines, tables["time_changes"]))
    if len(tables["rounds"]):
        context["convergence"] = charts.add(draw.convergence(tables["rounds"]))
        context["trade_off"] = charts.add(draw.trade_off(tables["trade_off"]))
    return rendered("page.html", context, charts, contents.pair.sources.files)


def _comparison_context(contents: Contents, links: pd.DataFrame, charts: Charts) -> dict[str, Any]:
    pair = contents.pair
    model = pair.model
    settings = pair.settings
    summary = contents.summary
    counts = _with_road_names(contents.tables["counts"], links)
    hours = pair.hours[""]
    periods = counts.get("period", pd.Series([""])).unique()
    has_geh = any(has_hourly_test(pair.hours[each]) for each in periods)
    candidates = summary.get("candidates", {})
    bias = list(bias_by_road_type(contents.grouped))
    return {
        "tables": contents.tables,
        "settings": settings,
        "priors": _priors(pair),
        "summary": summary,
        "is_estimate": False,
        "candidates": list(candidate_rows(candidates)) if len(candidates) > 2 else [],
        "convergence": None,
        "trade_off": None,
        "has_routes": False,
        "route_map": None,
        "time_map": None,
        "time_charts": _time_charts(contents.tables["travel_times"], charts),
        "time_unit": Speeds.of(model, settings).unit or f"units of {settings.time_field}",
        "not_measured": NOT_MEASURED,
        "project": model.source.folder.name if model.source.folder else "",
        "today": date.today().isoformat(),
        "whose_flows": whose_flows(summary),
        "conclusions": list(conclusions(summary)),
        "attention": [*summary["warnings"], *bias, *missed_criteria(contents.tables, hours)],
        "bias": bias,
        "group_field": contents.grouped.field,
        "length_unit": length_unit(settings.distance_field),
        "hours": hours,
        "has_tag_test": any(criteria.has_hourly_test(pair.hours[each]) for each in periods),
        "has_periods": bool(summary["periods"]),
        "has_geh": has_geh,
        "has_classes": len(model.classes) > 1,
        "fit_charts": _fit_charts(counts, charts, pair.hours),
        "change_charts": _change_charts(pair, charts),
        "map": _map(links, counts, charts, has_geh=has_hourly_test(hours)),
        "turning": turning_section(
            folder=model.source.folder,
            movements=movements_of_comparison(pair, contents.tables),
            volume="adjusted_flow",
            about="The diagrams show the volumes after the adjustment.",
        ),
        "counts": counts,
        "criteria": criteria,
    }


class _Unit(NamedTuple):
    name: str
    factor: float


def length_unit(field: str) -> _Unit:
    """AequilibraE keeps `distance` in metres."""
    return _Unit("km", 0.001) if field.lower() == "distance" else _Unit(f"units of {field}", 1.0)


def _links_with_lines(contents: Contents) -> pd.DataFrame:
    """With each link's `name`, and its line as `wkb`. Without a project, both are blank."""
    links = contents.tables["links"]
    if not (folder := contents.pair.model.source.folder):
        return links.assign(name="", wkb=None)
    links = links.merge(read_roads(folder)[["link_id", "name", "wkb"]], how="left")
    return links.assign(name=links["name"].fillna("").astype(str))


def _with_road_names(table: pd.DataFrame, links: pd.DataFrame) -> pd.DataFrame:
    names = table["link_id"].map(links.set_index("link_id")["name"])
    return table.assign(road=names.fillna("").astype(str))


def _fit_charts(counts: pd.DataFrame, charts: Charts, hours: Hours) -> dict[str, list[Markup]]:
    """A row of charts for each kind, class and period, by its heading."""
    exact = counts.assign(period=counts.get("period", ""))[counts["bound"] == ""]
    rows = {}
    for (kind, users, periods), part in exact.groupby(["kind", "class", "period"], sort=False):
        drawn = [draw.fit_scatter(part, stage) for stage in STAGES]
        if has_hourly_test(hours[periods]) and kind in ("link", "turn"):
            drawn.append(draw.geh_curves(part))
        heading = f"{kind.capitalize()}{'es' if kind.endswith('ch') else 's'}, {users} traffic"
        if "period" in counts:
            heading += f", {periods or 'whole day'}"
        rows[heading] = list(map(charts.add, drawn))
    return rows


def _map(links: pd.DataFrame, counts: pd.DataFrame, charts: Charts, has_geh: bool) -> Markup | None:
    if links["wkb"].isna().all():
        return None
    suspects = counts.query("suspect")["link_id"].dropna() if "suspect" in counts else []
    return charts.add(network_map(links.assign(suspect=links["link_id"].isin(suspects)), has_geh))


def _time_charts(times: pd.DataFrame, charts: Charts) -> list[Markup]:
    if times.empty:
        return []
    like_counts = times.assign(count=times["observed"], road="")
    return [charts.add(draw.fit_scatter(like_counts, stage)) for stage in STAGES]


def _change_charts(pair: BeforeAfter, charts: Charts) -> dict[str, list[Markup]]:
    """The charts of each core."""
    unit = length_unit(pair.settings.distance_field)
    cells = pair.cells
    zones = pair.model.network.zones
    rows = {}
    for change in pair.changes:
        drawn = [
            draw.cell_scatter(change.before, change.after, zones),
            draw.factor_bars(change.before, change.after),
            draw.trip_end_scatter(change.before, change.after, zones),
        ]
        of_class = cells.of_class(change.number)
        if of_class.stop > of_class.start:
            lengths = draw.trip_length_bars(
                before=pair.before.demand[of_class],
                after=pair.after.demand[of_class],
                length=cells.length[of_class] * unit.factor,
                unit=unit.name,
            )
            drawn.append(lengths)
        rows[change.core] = list(map(charts.add, drawn))
    return rows


def rendered(template: str, context: dict[str, Any], charts: Charts, files: list[Path]) -> str:
    """`files` are the inputs, whose folders the page leaves out."""
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        finalize=without_folders(files),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {
        "figure": figure,
        "fates": fates_line,
        "brief": _brief,
        "tiny": lambda value: f"{value:.0e}".replace("-", "\u2011"),
        "rows": lambda table: table.to_dict("records"),
    }
    page = templates.get_template(template)
    return page.render(context, charts=charts.as_json, plotly=Markup(get_plotlyjs()))


def _brief(value: Any) -> str:
    """A setting, without the folders of the machine that it ran on."""
    if isinstance(value, list):
        return "; ".join(map(_brief, value))
    if isinstance(value, dict):
        return ", ".join(f"{key} {_brief(item)}" for key, item in value.items())
    return str(without_folders([])(value))


def _priors(pair: BeforeAfter) -> list[str]:
    """By name. Those of a TrafficAssignment, or of classes, are left to the table of settings."""
    settings = pair.settings
    if are_priors_by_class(settings):
        return []
    periods = pair.model.source.settings.get("periods") or [vars(settings)]
    return list(dict.fromkeys(_brief(of["matrix"]) for of in periods if of.get("matrix")))
