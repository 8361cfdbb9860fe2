"""The algorithms of the toolbox."""

from __future__ import annotations

from typing import Any, Iterator

from qgis.core import (
    QgsProcessingOutputNumber,
    QgsProcessingOutputString,
    QgsProcessingParameterEnum,
    QgsProcessingParameterFileDestination,
    QgsProcessingParameterString,
    QgsProcessingUtils,
)

from . import form, layers
from .base_algorithm import Algorithm
from .counts import export_counts
from .engine import ENGINE
from .forecast import Forecast

ABOUT_COUNTS = """The counts layer needs a count of vehicles in the period of the matrix. Each has \
either a link id and a direction, or a point and a heading such as NB. A point without a heading \
counts both ways. Set the time, capacity and delay function as in your assignment."""
CARRY_BY = ["ratio", "difference", "pivot"]


class Estimate(Algorithm):
    ID = "estimate"
    TITLE = "Estimate a matrix from counts"
    HELP = f"""Adjusts an origin-destination matrix of an AequilibraE project so that, once \
assigned, it fits traffic counts. The prior and the network's own fields are left as they are.

{ABOUT_COUNTS}

Where the assignment's routes are wrong, the aim "balanced" goes as near the counts as does the \
trips no harm. "counts" gives the closest fit, and "trips" leaves the routes' errors out of the \
matrix. "Forecast the traffic" works from any. With a new link field, the free-flow times \
are calibrated along with the matrix and saved there. Assign the new matrix with that field.

Points that cannot be placed for sure are left out. Use "Locate counts" to see and correct those.

The new matrix and the table NAME_links are saved in the project. You also get a report, and \
layers of count errors and flow changes, suspect counts, changes in trip ends, and the largest \
changes between zones.

The first run compiles for about half a minute. Assignments are by AequilibraE."""

    def parameters(self) -> Iterator[Any]:
        yield from form.project()
        yield from form.prior()
        yield from form.counts()
        yield form.option("name", "Name of the new matrix", optional=False)
        yield form.option("overwrite", "Replace an earlier estimate of that name")
        yield form.option("aim", "Aim: how far to go towards the counts")
        yield form.option("calibrate_times", "New link field, to calibrate the times too")
        yield form.option("max_change", "Most trips to move, as a share such as 0.1")
        yield form.option("target_rmse", "%RMSE to reach with the least change")
        yield from form.assignment()
        yield from form.advanced(self, ENGINE["options"])
        yield from layers.sinks(layers.OF_ESTIMATE)
        yield form.report()

    def outputs(self) -> Iterator[Any]:
        yield QgsProcessingOutputString("NEW_MATRIX", "Name of the new matrix")
        yield QgsProcessingOutputNumber("PERCENT_RMSE", "%RMSE, of held-out counts if any")
        yield QgsProcessingOutputNumber("MOVED", "Share of the trips that moved")

    def processAlgorithm(self, values: dict[str, Any], context: Any, feedback: Any) -> Any:
        file = QgsProcessingUtils.generateTempFilename("layers.gpkg")
        counts = export_counts(self, values, context)
        summary = self.run_command(
            ["estimate", f"--layers={file}"], values, context, feedback, counts
        )
        if summary is None:
            return {}
        names = [f"{summary['name']}_{period}" for period in summary["periods"]]
        for name in names or [summary["name"]]:
            feedback.pushInfo(f"Saved the matrix '{name}' in the project")
        results = layers.load(self, values, context, file, layers.OF_ESTIMATE, summary["name"])
        return self.with_report({**results, **_figures(summary), "NEW_MATRIX": summary["name"]})


class Locate(Algorithm):
    ID = "locate"
    TITLE = "Locate counts"
    HELP = """Places count sites on the links of an AequilibraE project, by their points, headings \
and road names. Connectors and links that are closed to the mode are never chosen.

In the new layer, a line leads from each site to its link, and an arrow shows the direction that \
was chosen. A diamond stands for both ways. Green sites are placed, orange ones unsure and red \
ones unplaced. The field "reason" says why.

To correct a site, edit its link_id and direction, and set its status to placed. Or move its \
point, and locate the layer again. Then give the layer to "Estimate a matrix from counts", which \
leaves out the sites that are still unsure."""

    def parameters(self) -> Iterator[Any]:
        yield from form.project()
        yield form.counts_layer()
        for column in "heading", "road", "road_type", "station":
            yield form.field(column, is_usual=column != "station")
        yield form.option("station_field", "Link field with the same stations, to join them by")
        yield form.option("mode", "Mode")
        yield form.option("search_radius", "Search radius, in metres")
        yield from form.advanced(self, ["columns", "values", "where", "dates", "crs"])
        yield from layers.sinks([layers.LOCATED])

    def outputs(self) -> Iterator[Any]:
        for status in "placed", "unsure", "unplaced":
            yield QgsProcessingOutputNumber(status.upper(), f"Counts that are {status}")

    def processAlgorithm(self, values: dict[str, Any], context: Any, feedback: Any) -> Any:
        file = QgsProcessingUtils.generateTempFilename("located.gpkg")
        counts = export_counts(self, values, context, keeps_all=True)
        totals = self.run_command(["locate", f"--output={file}"], values, context, feedback, counts)
        if totals is None:
            return {}
        numbers = {status: totals[status] for status in ("placed", "unsure", "unplaced")}
        feedback.pushInfo(", ".join(f"{number} {status}" for status, number in numbers.items()))
        results = layers.load(self, values, context, file, [layers.LOCATED], counts.layer_name)
        return {**results, **{status.upper(): number for status, number in numbers.items()}}


class Check(Algorithm):
    ID = "check"
    TITLE = "Check the inputs"
    HELP = f"""Shows how the counts are read, lists every problem with them, the project and its \
prior matrix, and changes nothing. It fails if an estimate would be refused.

{ABOUT_COUNTS}"""

    def parameters(self) -> Iterator[Any]:
        yield from form.project()
        yield from form.prior()
        yield from form.counts()
        yield from form.assignment()
        yield from form.advanced(self, set(ENGINE["options"]) - {"name", "overwrite"})
        yield QgsProcessingParameterFileDestination(
            "READING", "What became of every row", "CSV files (*.csv)", None, True, False
        )

    def outputs(self) -> Iterator[Any]:
        yield QgsProcessingOutputNumber("WARNINGS", "Number of warnings")

    def processAlgorithm(self, values: dict[str, Any], context: Any, feedback: Any) -> Any:
        counts = export_counts(self, values, context)
        # The file dialog has already asked whether to replace the reading.
        findings = self.run_command(["check", "--overwrite"], values, context, feedback, counts)
        if findings is None:
            return {}
        feedback.pushInfo("The inputs are ready for an estimate.")
        written = {"READING": self.reading} if self.reading else {}
        return {"WARNINGS": len(findings["warnings"]), **written}


class Compare(Algorithm):
    ID = "compare"
    TITLE = "Compare two matrices"
    HELP = f"""Assigns two matrices of an AequilibraE project, and judges both against the counts. \
Nothing is estimated, and the project is not changed.

{ABOUT_COUNTS}"""

    def parameters(self) -> Iterator[Any]:
        yield from form.project()
        yield from form.prior("First matrix")
        yield form.chosen_from("matrices", "OTHER_MATRIX", "Second matrix")
        yield from form.counts()
        yield from form.assignment()
        yield from form.advanced(self, set(ENGINE["of_compare"]) - {"overwrite"})
        yield from layers.sinks(layers.OF_COMPARISON)
        yield form.report()

    def outputs(self) -> Iterator[Any]:
        yield QgsProcessingOutputNumber("PERCENT_RMSE", "%RMSE of the second matrix")
        yield QgsProcessingOutputNumber("MOVED", "Share of the trips that moved")

    def processAlgorithm(self, values: dict[str, Any], context: Any, feedback: Any) -> Any:
        file = QgsProcessingUtils.generateTempFilename("layers.gpkg")
        other = self.parameterAsString(values, "OTHER_MATRIX", context).strip()
        # The file dialog has already asked whether to replace the report.
        arguments = ["compare", f"--with={other}", f"--layers={file}", "--overwrite"]
        counts = export_counts(self, values, context)
        summary = self.run_command(arguments, values, context, feedback, counts)
        if summary is None:
            return {}
        results = layers.load(self, values, context, file, layers.OF_COMPARISON, other)
        return self.with_report({**results, **_figures(summary)})


class CarryOver(Algorithm):
    ID = "carry_over"
    TITLE = "Carry an adjustment to a forecast"
    HELP = """Applies the change from a base year's prior to its estimate to another matrix, and \
saves that as a new matrix of the project.

By ratio, each cell becomes forecast x estimate / prior. By difference, it becomes forecast + \
estimate - prior, and not less than zero. By pivot, the ratio holds up to the cap times the prior, \
and any more of the forecast is added as it is.

If the estimate has periods, all of them are carried. Name the matrices without their ending, such \
as _am."""
    MATRICES = {
        "prior": "Base-year prior",
        "adjusted": "Base-year estimate",
        "forecast": "Forecast to adjust",
    }

    def parameters(self) -> Iterator[Any]:
        yield from form.project()
        for key, label in self.MATRICES.items():
            yield form.chosen_from("matrices", key.upper(), label)
        yield QgsProcessingParameterEnum("BY", "Carry it over by", CARRY_BY, defaultValue=2)
        yield QgsProcessingParameterString("CAP", "Cap of the pivot; 5 if blank", optional=True)
        yield form.option("name", "Name of the new matrix", optional=False)
        yield form.option("overwrite", "Replace an earlier result of that name")
        yield form.folded(form.option("lookup"))
        yield form.growth()

    def outputs(self) -> Iterator[Any]:
        yield QgsProcessingOutputString("NEW_MATRIX", "Name of the new matrix")
        yield QgsProcessingOutputNumber("TRIPS", "Trips in it")

    def processAlgorithm(self, values: dict[str, Any], context: Any, feedback: Any) -> Any:
        arguments = ["carry-over", f"--by={CARRY_BY[self.parameterAsEnum(values, 'BY', context)]}"]
        for key in self.MATRICES:
            arguments.append(
                f"--{key}={self.parameterAsString(values, key.upper(), context).strip()}"
            )
        for name in "CAP", "GROWTH":
            if text := self.parameterAsString(values, name, context).strip():
                arguments.append(f"--{name.lower()}={text}")
        totals = self.run_command(arguments, values, context, feedback)
        if totals is None:
            return {}
        feedback.pushInfo(f"The trips went from {totals['before']:,.0f} to {totals['after']:,.0f}")
        for key, what in ("trip_growth", "trips"), ("length_growth", "mean trip length"):
            growth = totals[key]
            if None not in growth.values():
                feedback.pushInfo(
                    f"Growth in {what}: {growth['adjusted']:+.1%} with the adjustment, and "
                    f"{growth['unadjusted']:+.1%} without"
                )
        if totals["floored"]:
            feedback.pushWarning(f"Setting negative cells to zero added {totals['floored']:,.1f}.")
        return {"NEW_MATRIX": totals["name"], "TRIPS": totals["after"]}


def _figures(summary: dict[str, Any]) -> dict[str, Any]:
    judged = summary["fit"].get("held_out") or summary["fit"].get("fitted") or {}
    return {"PERCENT_RMSE": judged.get("percent_rmse_after"), "MOVED": summary["trips"]["moved"]}


ALGORITHMS = Locate, Check, Estimate, Compare, Forecast, CarryOver
