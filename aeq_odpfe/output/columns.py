"""The label, unit and format of every column that a result shows, each declared once.

The console, the reports and the workbook all look a column up here. The summary's figures go by the
same names.
"""

import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

# A unit or a label may name {length} or {time}, which stand for the units of the links' fields.
VEHICLES = "vehicles"
TRIPS = "trips"
PERCENT = "per cent"
RATIO = "ratio"
SHARE = "share"
ID = "id"
NUMBER = "number"
OF_ROW = "vehicles or trips, as the row's kind and units say"

# Formats, for `str.format`. The z drops the sign of a zero.
AS_IS = "{}"
WHOLE = "{:z,.0f}"
TENTHS = "{:z,.1f}"
HUNDREDTHS = "{:z,.2f}"
THOUSANDTHS = "{:z,.3f}"
SIGNED = "{:+z,.0f}"
SIGNED_TENTHS = "{:+z,.1f}"
SIGNED_PERCENT = "{:+z.1f}%"

ANY = "*"  # in place of a name, for all the columns of a table
SUFFIX = re.compile("_(ab|ba|tot|before|after)$")  # these columns are declared without it


class Column(NamedTuple):
    """How a column is shown. A column of words has no unit."""

    label: str = ""
    unit: str = ""
    form: str = AS_IS

    @property
    def is_quantity(self) -> bool:
        """Whether its values are amounts, which are aligned on the right."""
        return self.unit not in ("", ID)


def _alike(names: str, unit: str, form: str = AS_IS) -> dict[str, Column]:
    """Declare several columns of the same unit that no report heads with a label."""
    return dict.fromkeys(names.split(), Column(unit=unit, form=form))


COLUMNS = {
    # What a row is about.
    "rank": Column(),
    "set": Column("Set"),
    "kind": Column("Kind"),
    "class": Column("Class"),
    "period": Column("Period"),
    "site": Column("Site"),
    "station": Column("Station"),
    "screenline": Column("Screenline"),
    "road": Column("Road"),
    "name": Column("Road"),
    "nodes": Column("Between nodes"),
    "way": Column("Way"),
    "junction": Column("Junction"),
    "turn": Column("Turn"),
    "edits": Column("Network"),
    "from_sector": Column("From"),
    "to_sector": Column("To"),
    "link_id": Column("Link", ID),
    "direction": Column("Direction", ID),
    "origin": Column("Origin", ID),
    "destination": Column("Destination", ID),
    "node": Column("Node", ID),
    "from_node": Column("From node", ID),
    "to_node": Column("To node", ID),
    "from_link": Column("From link", ID),
    "to_link": Column("To link", ID),
    "former_link_id": Column("Former link", ID),
    **_alike("zone round via_node", ID),
    **_alike("lon lat", "degrees"),
    # Counts and flows.
    "count": Column("Count", VEHICLES, WHOLE),
    "before": Column("Before", VEHICLES, WHOLE),
    "after": Column("After", VEHICLES, WHOLE),
    "flow": Column("Flow", VEHICLES, WHOLE),
    "prior_flow": Column("Before", VEHICLES, WHOLE),
    "adjusted_flow": Column("After", VEHICLES, WHOLE),
    "expected_flow": Column("Expected", VEHICLES, WHOLE),
    "error": Column("Error", VEHICLES, WHOLE),
    "error_size": Column("Absolute error", VEHICLES, WHOLE),
    "std": Column("Std. error", VEHICLES, WHOLE),
    "surprise": Column("Std. errors off", "standard errors", TENTHS),
    "age": Column("Age, years", "years", WHOLE),
    "weight": Column("Weight kept", "share", HUNDREDTHS),
    "cause": Column("Likely cause"),
    "percent_variance_cut": Column("Variance cut", PERCENT, "{:z,.1f}%"),
    **_alike("change route_error", VEHICLES),
    **_alike("factor time_factor step count_weight", RATIO),
    # Measures of fit.
    "counts": Column("Counts", NUMBER, WHOLE),
    "stations": Column("Stations", NUMBER, WHOLE),
    "times": Column("Times", NUMBER, WHOLE),
    "mean_count": Column("Mean count", VEHICLES, WHOLE),
    "rmse": Column("RMSE", VEHICLES, TENTHS),
    "percent_rmse": Column("%RMSE", PERCENT, TENTHS),
    "percent_bias": Column("Bias, %", PERCENT, TENTHS),
    "slope": Column("Slope", RATIO, HUNDREDTHS),
    "r2": Column("R²", RATIO, THOUSANDTHS),
    "geh": Column("GEH", "GEH, on hourly flows", TENTHS),
    "percent_geh_below_5": Column("% with GEH < 5", PERCENT, WHOLE),
    "percent_meeting_tag": Column("% within TAG", PERCENT, WHOLE),
    "percent_within": Column("% within", PERCENT, WHOLE),
    "meets_tag": Column("TAG"),
    "acceptable": Column("Acceptable", PERCENT, WHOLE),
    "preferable": Column("Preferable", PERCENT, WHOLE),
    "vehicle_distance": Column("Vehicle-distance, counted", "vehicles times {length}", WHOLE),
    **_alike("percent_rmse_low percent_rmse_high", PERCENT, TENTHS),
    **_alike("percent_rmse_cross_validated percent_rmse_without_suspects", PERCENT, TENTHS),
    **_alike("objective gap", "none"),
    # Changes to the matrix and to the network.
    "trips": Column("Trips", TRIPS, WHOLE),
    "percent": Column("Change", PERCENT, SIGNED_PERCENT),
    "percent_moved": Column("% of trips moved", PERCENT, TENTHS),
    "length": Column("Length, {length}", "{length}", TENTHS),
    "counted": Column("Counted links", NUMBER, WHOLE),
    "speed": Column("Speed, km/h", "km/h", WHOLE),
    **_alike("production attraction production_std attraction_std", TRIPS),
    **_alike("moved", "share of the trips"),
    **_alike("tag_cells tag_trip_ends tag_trip_length", "share of TAG's allowance"),
    **_alike("gain other_gain", "passenger car equivalents"),
    # Forecasts.
    "today": Column("Today", VEHICLES, WHOLE),
    "later": Column("Later year, no scheme", VEHICLES, WHOLE),
    "growth": Column("Growth", VEHICLES, SIGNED),
    "with": Column("With the scheme", VEHICLES, WHOLE),
    "effect": Column("Effect", VEHICLES, SIGNED),
    "assigned": Column("Plain assignment", VEHICLES, WHOLE),
    "uniform": Column("Count \u00d7 growth", VEHICLES, WHOLE),
    "apart": Column("Forecast less that", VEHICLES, SIGNED),
}

# The rows of the table of parameters. The label says what each means.
PER_COST = "per unit of cost, in {time}"
PARAMETERS = {
    "trip rate": Column("Trips that leave a zone, and arrive, for each unit", TRIPS, HUNDREDTHS),
    "leaving over arriving": Column("1 if as many trips leave as arrive", RATIO, HUNDREDTHS),
    "deterrence": Column("β in exp(-β cost)", PER_COST, THOUSANDTHS),
    "through trips": Column("A factor on trips between external stations", RATIO, HUNDREDTHS),
    "change in deterrence": Column("Add it to β. Above 0, trips are shorter", PER_COST, "{:+z.4f}"),
    "total factor": Column("On all trips between zones", RATIO, THOUSANDTHS),
}
OF_PARAMETER = f"a factor; or trips for a trip rate, and {PER_COST} for deterrence"

_OF_COUNTS = {
    "count": Column("Observed", OF_ROW, WHOLE),
    "before": Column("Before", OF_ROW, WHOLE),
    "after": Column("After", OF_ROW, WHOLE),
    "predicted": Column("Predicted", OF_ROW, WHOLE),
    **_alike("std in_solver std_used expected", OF_ROW),
}
# The columns that mean something else in one table.
BY_TABLE = {
    "counts": _OF_COUNTS,
    "suspects": _OF_COUNTS,
    "reading": _OF_COUNTS,
    "candidates": _alike(ANY, "as the measure says: trips, per cent, counts, or for RMSE vehicles"),
    "fit": {"percent_geh_below_5": Column("% GEH < 5", PERCENT, WHOLE)},
    "volume_groups": {"volume": Column("Volume"), "verdict": Column("Florida")},
    "road_types": {
        "group": Column(),
        "modelled": Column("Modelled", "vehicles times {length}", WHOLE),
        "error": Column("Error after", PERCENT, SIGNED_PERCENT),
    },
    "screenlines": {
        "count": Column("Observed", VEHICLES, WHOLE),
        "percent_before": Column("Error before", PERCENT, SIGNED_PERCENT),
        "percent_after": Column("Error after", PERCENT, SIGNED_PERCENT),
        "meets_tag": Column("TAG, 5%"),
    },
    "travel_times": {
        "site": Column("Journey"),
        "observed": Column("Observed", "{time}", HUNDREDTHS),
        "free_flow": Column("Free flow", "{time}", HUNDREDTHS),
        "before": Column("Before", "{time}", HUNDREDTHS),
        "after": Column("After", "{time}", HUNDREDTHS),
        "error": Column("Error", PERCENT, SIGNED_PERCENT),
        **_alike("std", "{time}"),
    },
    "matrix_change": _alike("before after intercept", "trips, or {length} for trip lengths"),
    "sector_change": {
        "before": Column("Before", TRIPS, WHOLE),
        "after": Column("After", TRIPS, WHOLE),
        "meets_tag": Column("TAG, 5%"),
    },
    "trip_end_change": _alike("change", "trips, produced plus attracted"),
    "largest_movers": {
        "before": Column("Before", TRIPS, TENTHS),
        "after": Column("After", TRIPS, TENTHS),
        "change": Column("Change", TRIPS, TENTHS),
    },
    "changes": {"change": Column("Change")},
    "zones": {
        "change": Column("Change"),
        "old": Column("Old zone", ID),
        "new": Column("New zone", ID),
        "share": Column("Share of the old zone", "share", HUNDREDTHS),
    },
    "parameters": {
        "parameter": Column("Parameter"),
        "of": Column("Of"),
        "prior": Column("Prior", OF_PARAMETER),
        "estimate": Column("Estimate", OF_PARAMETER, HUNDREDTHS),
        "std": Column("Std. error", OF_PARAMETER, HUNDREDTHS),
        "interval": Column("90% interval", OF_PARAMETER),
        "meaning": Column("Meaning"),
        **_alike("low high", OF_PARAMETER),
    },
    "since_parent": {
        "parent_flow": Column("Last estimate", VEHICLES, WHOLE),
        "flow": Column("This estimate", VEHICLES, WHOLE),
        "change": Column("Change", VEHICLES, SIGNED),
    },
    "reasons": {
        "title": Column("Trips"),
        "before": Column("Before", TRIPS, WHOLE),
        "change": Column("Change", TRIPS, SIGNED_TENTHS),
        "observations": Column("Trips owed to each, and its prior's value → the observed one"),
        "others": Column("Others", TRIPS, SIGNED_TENTHS),
        "remainder": Column("Remainder", TRIPS, SIGNED_TENTHS),
    },
    "contributions": {
        **_alike("before change", TRIPS),
        **_alike("count", OF_ROW),
        **_alike("share", "share"),
    },
    "corridors": {
        "flow": Column("Assigned", VEHICLES, WHOLE),
        "verdict": Column("The routes put here"),
        "other_road": Column("And the opposite on"),
    },
    "time_changes": {
        "percent": Column("Time", PERCENT, SIGNED_PERCENT),
        "verdict": Column("Effect"),
    },
}
# The tables of links and turns also have a flow for each of the user's classes and periods.
WITH_MORE_FLOWS = "links", "turns", "link_errors"

# The summary's keys, where the key alone would not tell a reader. KEY.* gives its unit to all the
# figures under that key, and ABOVE.KEY has its meaning only there.
SUMMARY = {
    "fit": Column("Fit to the counts"),
    "held_out": Column("held out"),
    "cross_validated": Column("cross-validated"),
    "percent_rmse_low": Column("%RMSE, lower end of its 90% interval", PERCENT),
    "percent_rmse_high": Column("%RMSE, upper end of its 90% interval", PERCENT),
    "percent_rmse_without_suspects": Column("%RMSE without the suspect counts", PERCENT),
    "rmse_in_solver": Column("RMSE inside the solver, which is no test", VEHICLES),
    "percent_rmse.*": Column(unit=PERCENT),
    "expected_percent_rmse": Column("%RMSE of the expected flows"),
    "expected_percent_rmse.*": Column(unit=PERCENT),
    "misfit_shares": Column("share of the prior's misfit"),
    "misfit_shares.*": Column(unit=SHARE),
    "weights": Column("Size of each kind of error"),
    "weights.*": Column(unit="relative standard error"),
    "trips.before": Column("of the prior", TRIPS),
    "trips.after": Column("of the new matrix", TRIPS),
    "intrazonal": Column("within a zone", TRIPS),
    "unreachable": Column("without a route", TRIPS),
    "moved": Column("moved, of those between zones", SHARE),
    "cell_r2": Column("R² of the cells", RATIO),
    "unseen_share": Column("Trips that pass no count", SHARE),
    "count_error": Column("Error allowed at a typical count", SHARE),
    "period_hours": Column("Length of the period", "hours"),
    "land_use": Column("Land use of the gravity model"),
    "update.parent": Column("goes on from the estimate"),
    "update.stations": Column("stations counted this year", NUMBER),
    "update.recounted": Column("older stations counted again", NUMBER),
    "update.older": Column("stations with older counts", NUMBER),
    "update.growth": Column("factor on the older counts", RATIO),
    "update.growth_std": Column("standard error of that factor", RATIO),
    "update.trips": Column("trips of the last estimate", TRIPS),
    "update.moved": Column("moved since then, of the trips between zones", SHARE),
    "gap": Column("relative gap", RATIO),
    "by": Column("assigned by"),
    "fates": Column("rows"),
    "lines": Column("account"),
    "distance": Column("vehicle-distance", "vehicles times {length}"),
    "assigned_distance": Column("assigned vehicle-distance", "vehicles times {length}"),
    "assigned_time": Column("assigned vehicle-time", "vehicles times {time}"),
    "seconds": Column("Time taken", "seconds"),
    "seconds.*": Column(unit="seconds"),
    **_alike("growth_error overall_growth coverage share_changed share_at_limit trust", SHARE),
    **_alike("moved_by_matrix_alone", SHARE),
    **_alike(
        "prior_factors.* expansion.* expansion_std.* equilibrium_gap route_sensitivity", RATIO
    ),
    **_alike("paths cells rounds iterations suspects rows observations fates.* changes.*", NUMBER),
}
BY_NAME = "periods", "candidates", "schemes", "prior_factors"  # the keys under these are the user's


def in_summary(keys: Sequence[str]) -> Column:
    """Return the meaning and the unit of the figure that these keys lead to in a summary."""
    parts = [_part_of_summary(above, key) for above, key in pairwise(["", *keys])]
    units = [SUMMARY[f"{key}.*"].unit for key in keys[:-1] if f"{key}.*" in SUMMARY]
    label = ": ".join(part.label for part in parts)
    return Column(label[0].upper() + label[1:], units[0] if units else parts[-1].unit)


def _part_of_summary(above: str, key: str) -> Column:
    """Return the words and the unit for a key of a summary, which stands under another."""
    if above in BY_NAME:
        return Column(key)
    if own := SUMMARY.get(f"{above}.{key}") or SUMMARY.get(key):
        return own._replace(label=own.label or key.replace("_", " "))
    # A measure may have its set of counts in front, and its stage behind.
    name = SUFFIX.sub("", re.sub("^(fitted|held_out|cross_validated)_", "", key))
    declared = column(name)
    is_measure = name.startswith("percent_") or name == "rmse"
    words = key.replace(name, declared.label) if is_measure and declared.label else key
    return Column(words.replace("_", " "), declared.unit)


def column(name: str, table: str = "") -> Column:
    """Return the declaration of a column, as it is in that table."""
    stem = SUFFIX.sub("", name)
    of_table = BY_TABLE.get(table, {})
    declared = of_table.get(name) or of_table.get(stem) or of_table.get(ANY)
    undeclared = Column(unit=VEHICLES, form=WHOLE) if table.endswith(WITH_MORE_FLOWS) else Column()
    return declared or COLUMNS.get(stem, undeclared)


def shown(value: Any, name: str, table: str = "") -> str:
    """Return a value of the named column as text, or "n/a" if it is undefined."""
    return "n/a" if _is_undefined(value) else column(name, table).form.format(value)


def parameter_figures(row: Mapping[str, Any]) -> dict[str, Any]:
    """Return a row of the table of parameters as text, with its `interval`, its `meaning`, and
    whether it `differs` from the prior's by more than that interval allows."""
    declared = PARAMETERS[row["parameter"]]
    texts = {
        name: "n/a" if _is_undefined(row[name]) else declared.form.format(row[name])
        for name in ("prior", "estimate", "std", "low", "high")
    }
    texts["std"] = texts["std"].removeprefix("+")
    is_known = not _is_undefined(row["std"])
    texts["interval"] = f"{texts['low']} to {texts['high']}" if is_known else "n/a"
    differs = is_known and not row["low"] <= row["prior"] <= row["high"]
    return {**row, **texts, "meaning": declared.label, "differs": differs}


def quoted(figures: Mapping[str, Any], name: str) -> str:
    """Return one of a summary's figures as text, in the format of the column of the same name."""
    return shown(figures[name], name)


def figure(value: float | None, digits: int = 0) -> str:
    """Return a number that belongs to no column as text, or "n/a" if it is undefined."""
    return "n/a" if _is_undefined(value) else f"{value:z,.{digits}f}"


def _is_undefined(value: Any) -> bool:
    return value is None or value != value  # only NaN differs from itself
