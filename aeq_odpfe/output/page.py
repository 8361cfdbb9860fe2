"""The report of a comparison or an estimate: what its template `comparison.html` is given.

`rendering.py` says how to add a section, and `prose.py` words the first screen.
"""

from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from ..core.validation import are_priors_by_class
from ..project.records import stored_links, stored_records
from ..read.travel_times import Speeds
from . import charts as draw
from . import criteria
from .before_after import STAGES, BeforeAfter, Hours
from .columns import PARAMETERS, parameter_figures
from .count_fit import GroupedCounts, before_and_after, headline_counts
from .criteria import has_hourly_test
from .layers import with_roads
from .maps import network_map, route_error_map, time_change_map, update_map
from .matrix_change import SUBJECT
from .prose import about_fit, about_weights, bias_by_road_type, first_screen, missed_criteria
from .rendering import brief, length_unit, rendered, unit_of_flows
from .summary_keys import Summary
from .summary_text import (
    NOT_MEASURED,
    candidate_rows,
    older_counts_lines,
    prior_name,
    what_was_left_unfitted,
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
OF_AN_ESTIMATE = "is_estimate", "time_map", "convergence", "trade_off", "update"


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
        has_lines = self._links["wkb"].notna().any()
        counts = self._with_road_names(tables["counts"])
        periods = counts.get("period", pd.Series([""])).unique()
        candidates = summary.get("candidates", {})
        estimates = _saved_summaries(folder) if candidates else {}
        with_routes = [
            name for name in list(candidates)[1:] if estimates.get(name, {}).get("routes")
        ]
        network = saved_routes(folder, with_routes[-1]) if folder and with_routes else None
        bias = list(bias_by_road_type(grouped))
        attention = [*summary["warnings"], *bias, *missed_criteria(tables, hours)]
        self._context: dict[str, Any] = dict.fromkeys(OF_AN_ESTIMATE) | {
            "tables": tables,
            "counts": _as_listed(counts),
            "summary": summary,
            "settings": settings,
            "criteria": criteria,
            "project": folder.name if folder else "",
            "priors": _priors(pair),
            "prior_name": prior_name(summary),
            "hours": hours,
            "length_unit": length_unit(settings.distance_field),
            "time_unit": Speeds.of(model, settings).unit or f"units of {settings.time_field}",
            "has_periods": bool(summary["periods"]),
            "has_geh": any(has_hourly_test(pair.hours[each]) for each in periods),
            "has_classes": len(model.classes) > 1,
            "unit": unit_of_flows(hours) + ", unless a period is named" * bool(summary["periods"]),
            "compared": list(candidates)[1:],
            "candidates": list(candidate_rows(candidates)) if len(candidates) > 2 else [],
            "estimates": estimates,
            "network": network,
            "first_screen": list(first_screen(summary, network, has_attention=bool(attention))),
            "attention": attention,
            "about_fit": list(about_fit(summary)),
            "whose_flows": whose_flows(summary),
            "not_measured": NOT_MEASURED,
            "bias": bias,
            "group_field": grouped.field,
            "fit_charts": _fit_charts(counts, pair.hours),
            "time_charts": _time_charts(tables["travel_times"]),
            "change_charts": _change_charts(pair),
            "map": network_map(self._links, counts, has_hourly_test(hours)) if has_lines else None,
            "turning": turning_section(
                folders=[folder] if folder else [],
                movements=movements_of_comparison(pair, tables),
                volume="adjusted_flow",
            ),
        }

    def add_estimate(
        self,
        uncertainty: Uncertainty,
        real_errors: RelativeError | None,
        changed_times: pd.DataFrame,
        record: dict[str, Any],
    ) -> None:
        """Add the sections on an update, routes, times, the demand model, uncertainty and method.

        `real_errors` are those of the cross-validation, `changed_times` has a row for each link
        whose time was calibrated, and `record` has the run's settings and versions.
        """
        context, summary, tables = self._context, self._summary, self._tables
        context |= {
            "is_estimate": True,
            "network": _routes(self._pair.settings.name, summary, self._links),
            "uncertainty": uncertainty,
            "spreads": list(relative_errors(uncertainty)),
            "real_errors": real_errors,
            "suspects": self._with_road_names(tables["suspects"]),
            "reasons": _reasons(self._with_road_names(tables["contributions"])),
            "parameters": list(map(parameter_figures, summary["parameters"] or [])),
            "factors": _factors(tables["parameters"]),
            "record": record,
            "about_weights": list(about_weights(summary)),
        }
        if update := summary["update"]:
            links = tables["since_parent"].merge(self._links[["link_id", "name", "wkb"]], "left")
            # Else the first rows would all be of one road.
            place = links.groupby(links["name"].replace("", None)).cumcount().fillna(0)
            context["update"] = {
                "about": " ".join(older_counts_lines(update)),
                "ages": _fit_by_age(tables["counts"]),
                "links": links.loc[(place > 0).sort_values(kind="stable").index],
                "map": context["map"] and update_map(links),
            }
        if len(changed_times) and context["map"]:
            with_lines = changed_times.merge(self._links[["link_id", "wkb"]])
            context["time_map"] = time_change_map(with_lines, tables["time_changes"])
        if len(tables["rounds"]):
            context["convergence"] = draw.convergence(tables["rounds"])
            context["trade_off"] = draw.trade_off(tables["trade_off"])

    def html(self) -> str:
        """Return the report as one page that needs no other file."""
        return rendered("comparison.html", self._context, self._pair.sources.files)

    def _with_road_names(self, table: pd.DataFrame) -> pd.DataFrame:
        names = table["link_id"].map(self._links.set_index("link_id")["name"])
        return table.assign(road=names.fillna("").astype(str))


def saved_routes(folder: Path, name: str) -> dict[str, Any] | None:
    """Return what a saved estimate found of the routes' errors, for the template `routes.html`."""
    summary = _saved_summaries(folder).get(name)
    if not summary or not summary.get("routes"):
        return None
    return _routes(name, summary, with_roads(stored_links(folder, name), folder))


def _saved_summaries(folder: Path | None) -> dict[str, Summary]:
    """Return the summary of each estimate in the project, by its name."""
    records = stored_records(folder) if folder else {}
    return {name: record["summary"] for name, record in records.items() if "settings" in record}


def _routes(name: str | None, summary: Summary, links: pd.DataFrame) -> dict[str, Any] | None:
    """Return the section on an estimate's routes, or None if its method takes them to be right."""
    if not (routes := summary["routes"]):
        return None
    # The corridors that earlier releases saved name no competing road.
    corridors = [{"other_road": "", "other_link_ids": ""} | row for row in routes["corridors"]]
    has_map = corridors and links["wkb"].notna().any()
    return {
        "name": name or "NAME",
        "summary": summary,
        "prior_name": prior_name(summary),
        "corridors": corridors,
        "left_unfitted": what_was_left_unfitted(summary) if corridors else "",
        "map": route_error_map(links, pd.DataFrame(corridors)) if has_map else None,
    }


def _as_listed(counts: pd.DataFrame) -> pd.DataFrame:
    """Return the table of counts with the columns that the report adds to it."""
    error = counts["after"] - counts["count"]
    sets = np.where(counts["bound"] == "", "fitted", counts["bound"] + " bound")
    return counts.assign(
        site=counts["site"].where(counts["kind"] == "link", counts["kind"] + " " + counts["site"]),
        set=np.where(counts["held_out"], "held out", sets),
        error=error,
        error_size=error.abs(),
        **{"period": counts["period"].replace("", "day")} if "period" in counts else {},
    )


def _factors(parameters: pd.DataFrame) -> pd.DataFrame:
    """Return the factors of the zones and the sectors, beginning with those that lie the most
    standard errors from 1."""
    factors = parameters[~parameters["parameter"].isin(PARAMETERS)]
    of = factors["of"].where(factors["parameter"] == "sector factor", "zone " + factors["of"])
    factors = factors.rename(columns={"low": "estimate_low", "high": "estimate_high"})
    factors = factors.assign(of=of, off=(factors["estimate"] - 1).abs() / factors["std"])
    return factors.sort_values("off", ascending=False, kind="stable")


def _fit_by_age(counts: pd.DataFrame) -> list[dict[str, Any]]:
    """Return the fit to an update's counts of each age, with the held-out ones apart."""
    judged = pd.concat(headline_counts(counts).values())
    return [
        {"age": age, "set": which, "stations": rows["station"].nunique(), "counts": len(rows)}
        | before_and_after(rows, "percent_rmse")
        for (age, which), rows in judged.groupby(["age", "set"])
    ]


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


def _reasons(contributions: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each sum of cells in the table of contributions, the largest change first.

    It names the few observations that did most, each with its part in trips. As a share of a change
    that is near zero, a part would have no bounds.
    """
    reasons = []
    for _, rows in groupby(contributions.to_dict("records"), itemgetter(*SUBJECT)):
        *named, _, remainder = rows
        largest = named[:MOST_SHOWN]
        reason = {
            "title": SUBJECTS[remainder["subject"]].format(**remainder),
            "observations": "\n".join(map(_observation_text, largest)),
            "others": remainder["change"] - sum(row["trips"] for row in [*largest, remainder]),
            "remainder": remainder["trips"],
        }
        reasons.append(remainder | reason)
    return pd.DataFrame(sorted(reasons, key=lambda reason: -abs(reason["change"])))


def _observation_text(row: dict[str, Any]) -> str:
    """Return an observation's part of a change, its site, the prior's value and the observed."""
    site = row["site"] if row["kind"] == "link" else f"{row['kind']} {row['site']}"
    whose = row["counted_class"] * (row["counted_class"] != "all")
    names = ", ".join(filter(None, [site, row["road"], whose, row.get("period")]))
    return f"{row['trips']:+z,.1f} {names}: {row['count_before']:,.0f} → {row['count']:,.0f}"


def _priors(pair: BeforeAfter) -> list[str]:
    """Return the names of the prior matrices, for the report's heading. Priors that belong to a
    TrafficAssignment or to single classes are left to the table of settings."""
    settings = pair.settings
    if are_priors_by_class(settings):
        return []
    periods = pair.model.source.settings.get("periods") or [vars(settings)]
    return list(dict.fromkeys(brief(of["matrix"]) for of in periods if of.get("matrix")))
