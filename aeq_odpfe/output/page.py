"""The report: the tables, sentences and charts of a result, laid out as one HTML file.

The main template is `page.html`. The macro `table` in `macros.html` lays out any of the result's
`tables` with the headings and formats of `columns.py`, and the filter `chart` places a figure.
"""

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
from ..read.travel_times import Speeds
from . import charts as draw
from . import criteria
from .before_after import STAGES, BeforeAfter, Hours
from .columns import column, figure, quoted, shown
from .count_fit import GroupedCounts
from .criteria import has_hourly_test
from .layers import with_roads
from .maps import network_map, route_error_map, time_change_map
from .matrix_change import SUBJECT
from .prose import about_weights, bias_by_road_type, conclusions, missed_criteria
from .summary_keys import Summary
from .summary_text import (
    NOT_MEASURED,
    candidate_rows,
    fates_line,
    notable_routes,
    percent_moved,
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
# What the templates ask for, and a comparison lacks.
OF_AN_ESTIMATE = "is_estimate", "has_routes", "route_map", "time_map", "convergence", "trade_off"


class LengthUnit(NamedTuple):
    """The unit in which a report gives lengths, and the factor from the links' own unit to it."""

    name: str
    factor: float


class Report:
    """The report of a comparison. An estimate adds its own sections before it is rendered."""

    def __init__(
        self,
        pair: BeforeAfter,
        summary: Summary,
        tables: dict[str, pd.DataFrame],
        grouped: GroupedCounts,
    ) -> None:
        """`tables` has the result's tables by their names, and the templates get them all."""
        self._pair, self._summary, self._tables = pair, summary, tables
        model, settings, hours = pair.model, pair.settings, pair.hours[""]
        folder = model.source.folder
        self._links = with_roads(tables["links"], folder)
        counts = self._with_road_names(tables["counts"])
        counts["error"] = counts["after"] - counts["count"]
        periods = counts.get("period", pd.Series([""])).unique()
        candidates = summary.get("candidates", {})
        bias = list(bias_by_road_type(grouped))
        self._context: dict[str, Any] = dict.fromkeys(OF_AN_ESTIMATE) | {
            "tables": tables,
            "counts": counts.assign(error_size=counts["error"].abs()),
            "summary": summary,
            "settings": settings,
            "criteria": criteria,
            "project": folder.name if folder else "",
            "priors": _priors(pair),
            "hours": hours,
            "length_unit": length_unit(settings.distance_field),
            "time_unit": Speeds.of(model, settings).unit or f"units of {settings.time_field}",
            "has_periods": bool(summary["periods"]),
            "has_geh": any(has_hourly_test(pair.hours[each]) for each in periods),
            "has_classes": len(model.classes) > 1,
            "candidates": list(candidate_rows(candidates)) if len(candidates) > 2 else [],
            "conclusions": list(conclusions(summary)),
            "attention": [*summary["warnings"], *bias, *missed_criteria(tables, hours)],
            "whose_flows": whose_flows(summary),
            "not_measured": NOT_MEASURED,
            "bias": bias,
            "group_field": grouped.field,
            "fit_charts": _fit_charts(counts, pair.hours),
            "time_charts": _time_charts(tables["travel_times"]),
            "change_charts": _change_charts(pair),
            "map": _map(self._links, counts, has_geh=has_hourly_test(hours)),
            "turning": turning_section(
                folder=folder,
                movements=movements_of_comparison(pair, tables),
                volume="adjusted_flow",
                about="The diagrams show the volumes after the adjustment.",
            ),
        }

    def add_estimate(
        self,
        uncertainty: Uncertainty,
        real_errors: RelativeError | None,
        changed_times: pd.DataFrame,
        record: dict[str, Any],
    ) -> None:
        """Add the sections on routes, calibrated times, uncertainty and the method.

        `real_errors` are those of the cross-validation, `changed_times` has a row for each link
        whose time was calibrated, and `record` has the run's settings and versions.
        """
        context, summary, tables = self._context, self._summary, self._tables
        has_routes = summary["routes"] and (summary["aim"] == "trips" or notable_routes(summary))
        context |= {
            "is_estimate": True,
            "has_routes": has_routes,
            "uncertainty": uncertainty,
            "spreads": list(relative_errors(uncertainty)),
            "real_errors": real_errors,
            "suspects": self._with_road_names(tables["suspects"]),
            "reasons": _reasons(self._with_road_names(tables["contributions"])),
            "record": record,
            "about_weights": list(about_weights(summary)),
        }
        if has_routes and context["map"] and len(tables["corridors"]):
            context["route_map"] = route_error_map(self._links, tables["corridors"])
        if len(changed_times) and context["map"]:
            with_lines = changed_times.merge(self._links[["link_id", "wkb"]])
            context["time_map"] = time_change_map(with_lines, tables["time_changes"])
        if len(tables["rounds"]):
            context["convergence"] = draw.convergence(tables["rounds"])
            context["trade_off"] = draw.trade_off(tables["trade_off"])

    def html(self) -> str:
        """Return the report as one page that needs no other file."""
        return rendered("page.html", self._context, self._pair.sources.files)

    def _with_road_names(self, table: pd.DataFrame) -> pd.DataFrame:
        names = table["link_id"].map(self._links.set_index("link_id")["name"])
        return table.assign(road=names.fillna("").astype(str))


def rendered(template: str, context: dict[str, Any], files: list[Path]) -> str:
    """Return a template filled in. The page names the input `files` without their folders."""
    charts: list[Markup] = []

    def placeholder(chart: go.Figure) -> Markup:
        # Plotly's JSON escapes <, > and /, so no text in it can end the script.
        charts.append(Markup(chart.to_json()))
        size = f'style="height:{chart.layout.height}px"'
        return Markup(f'<div class="chart" id="chart{len(charts) - 1}" {size}></div>')

    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        finalize=without_folders(files),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.globals |= {"column": column, "today": date.today().isoformat()}
    templates.filters |= {
        "chart": placeholder,
        "shown": shown,
        "quoted": quoted,
        "figure": figure,
        "percent_moved": percent_moved,
        "fates": fates_line,
        "brief": _brief,
        "tiny": lambda value: f"{value:.0e}".replace("-", "\u2011"),
        "rows": lambda table: table.to_dict("records"),
    }
    page = templates.get_template(template)
    return page.render(context, charts=charts, plotly=Markup(get_plotlyjs()))


def length_unit(field: str) -> LengthUnit:
    """Return the unit for lengths from this link field. AequilibraE keeps `distance` in metres."""
    is_in_metres = field.lower() == "distance"
    return LengthUnit("km", 0.001) if is_in_metres else LengthUnit(f"units of {field}", 1.0)


def _fit_charts(counts: pd.DataFrame, hours: Hours) -> dict[str, list[go.Figure]]:
    """Return a row of charts for each kind, class and period of counts, by its heading."""
    exact = counts.assign(period=counts.get("period", ""))[counts["bound"] == ""]
    rows = {}
    for (kind, users, periods), part in exact.groupby(["kind", "class", "period"], sort=False):
        heading = f"{kind.capitalize()}{'es' if kind.endswith('ch') else 's'}, {users} traffic"
        if "period" in counts:
            heading += f", {periods or 'whole day'}"
        rows[heading] = [draw.fit_scatter(part, stage) for stage in STAGES]
        if has_hourly_test(hours[periods]) and kind in ("link", "turn"):
            rows[heading].append(draw.geh_curves(part))
    return rows


def _time_charts(times: pd.DataFrame) -> list[go.Figure]:
    """Return the charts of modelled against observed travel times, if there are any."""
    if times.empty:
        return []
    like_counts = times.assign(count=times["observed"], road="")
    return [draw.fit_scatter(like_counts, stage) for stage in STAGES]


def _change_charts(pair: BeforeAfter) -> dict[str, list[go.Figure]]:
    """Return the charts of the change to each class's matrix, by its core."""
    unit = length_unit(pair.settings.distance_field)
    zones = pair.model.network.zones
    rows = {}
    for number, core, before, after in pair.changes:
        rows[core] = [
            draw.cell_scatter(before, after, zones),
            draw.factor_bars(before, after),
            draw.trip_end_scatter(before, after, zones),
        ]
        cells = pair.cells.of_class(number)
        if len(length := pair.cells.length[cells] * unit.factor):
            trips = pair.before.demand[cells], pair.after.demand[cells]
            rows[core].append(draw.trip_length_bars(*trips, length, unit.name))
    return rows


def _map(links: pd.DataFrame, counts: pd.DataFrame, has_geh: bool) -> go.Figure | None:
    """Return the map of the network, or None if its links have no lines."""
    if links["wkb"].isna().all():
        return None
    suspects = counts.query("suspect")["link_id"].dropna() if "suspect" in counts else []
    return network_map(links.assign(suspect=links["link_id"].isin(suspects)), has_geh)


def _reasons(contributions: pd.DataFrame) -> list[dict[str, Any]]:
    """Return a row for each sum of cells in the table of contributions, the largest change first.
    It names the few observations that did most, each with its share of the change."""
    reasons = []
    for _, rows in groupby(contributions.to_dict("records"), itemgetter(*SUBJECT)):
        *named, _, remainder = rows
        largest = named[:MOST_SHOWN]
        reason = {
            "title": SUBJECTS[remainder["subject"]].format(**remainder),
            "observations": [(row["share"], _observation_text(row)) for row in largest],
            "others": 1 - sum(row["share"] for row in [*largest, remainder]),
            "remainder": remainder["share"],
        }
        reasons.append(remainder | reason)
    return sorted(reasons, key=lambda reason: -abs(reason["change"]))


def _observation_text(row: dict[str, Any]) -> str:
    """Return an observation's site and road, with the prior's value and the observed one."""
    site = row["site"] if row["kind"] == "link" else f"{row['kind']} {row['site']}"
    whose = row["counted_class"] * (row["counted_class"] != "all")
    names = ", ".join(filter(None, [site, row["road"], whose, row.get("period")]))
    return f"{names}: {row['count_before']:,.0f} → {row['count']:,.0f}"


def _brief(value: Any) -> str:
    """Return a setting as text, without the folders of the machine that it ran on."""
    if isinstance(value, list):
        return "; ".join(map(_brief, value))
    if isinstance(value, dict):
        return ", ".join(f"{key} {_brief(item)}" for key, item in value.items())
    return str(without_folders([])(value))


def _priors(pair: BeforeAfter) -> list[str]:
    """Return the names of the prior matrices, for the report's heading. Priors that belong to a
    TrafficAssignment or to single classes are left to the table of settings."""
    settings = pair.settings
    if are_priors_by_class(settings):
        return []
    periods = pair.model.source.settings.get("periods") or [vars(settings)]
    return list(dict.fromkeys(_brief(of["matrix"]) for of in periods if of.get("matrix")))
