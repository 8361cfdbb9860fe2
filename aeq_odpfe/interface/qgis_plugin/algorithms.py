"""The six algorithms of the toolbox, each a form for one command."""

from __future__ import annotations

from typing import Any, Iterator

from qgis.core import (
    QgsProcessingOutputNumber,
    QgsProcessingOutputString,
    QgsProcessingParameterFileDestination,
)

from . import form, layers
from .base_algorithm import Algorithm, Run

ABOUT_COUNTS = """The counts layer needs a count of vehicles in the period of the matrix. Each has \
either a link id and a direction, or a point and a heading such as NB. A point without a heading \
counts both ways. Set the time, capacity and delay function as in your assignment."""


class Estimate(Algorithm):
    """The form of `aeq-odpfe estimate`."""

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
        yield from form.advanced(self)
        yield from layers.sinks(layers.ESTIMATED)
        yield form.report()

    def outputs(self) -> Iterator[Any]:
        yield QgsProcessingOutputString("NEW_MATRIX", "Name of the new matrix")
        yield QgsProcessingOutputNumber("PERCENT_RMSE", "%RMSE, of held-out counts if any")
        yield QgsProcessingOutputNumber("MOVED", "Share of the trips that moved")

    def own_flags(self, run: Run) -> list[str]:
        return [f"--layers={run.layers_file}"]

    def results(self, run: Run, summary: dict[str, Any]) -> dict[str, Any]:
        names = [f"{summary['name']}_{period}" for period in summary["periods"]]
        for name in names or [summary["name"]]:
            run.feedback.pushInfo(f"Saved the matrix '{name}' in the project")
        loaded = layers.load(self, run, layers.ESTIMATED, summary["name"])
        return {**loaded, **_fit_and_change(summary), "NEW_MATRIX": summary["name"]}


class Locate(Algorithm):
    """The form of `aeq-odpfe locate`."""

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
    KEEPS_ALL_FIELDS = True
    STATUSES = "placed", "unsure", "unplaced"

    def parameters(self) -> Iterator[Any]:
        yield from form.project()
        yield form.counts_layer()
        for column in "heading", "road", "road_type", "station":
            yield form.field(column, is_usual=column != "station")
        yield form.option("station_field", "Link field with the same stations, to join them by")
        yield form.option("mode", "Mode")
        yield form.option("search_radius", "Search radius, in metres")
        yield from form.advanced(self, without=("decimal", "encoding", "travel_times"))
        yield from layers.sinks([layers.LOCATED])

    def outputs(self) -> Iterator[Any]:
        for status in self.STATUSES:
            yield QgsProcessingOutputNumber(status.upper(), f"Counts that are {status}")

    def own_flags(self, run: Run) -> list[str]:
        return [f"--output={run.layers_file}"]

    def results(self, run: Run, summary: dict[str, Any]) -> dict[str, Any]:
        run.feedback.pushInfo(", ".join(f"{summary[status]} {status}" for status in self.STATUSES))
        loaded = layers.load(self, run, [layers.LOCATED], run.counts.layer_name)
        return {**loaded, **{status.upper(): summary[status] for status in self.STATUSES}}


class Check(Algorithm):
    """The form of `aeq-odpfe check`."""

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
        yield from form.advanced(self)
        yield QgsProcessingParameterFileDestination(
            "READING", "What became of every row", "CSV files (*.csv)", None, True, False
        )

    def outputs(self) -> Iterator[Any]:
        yield QgsProcessingOutputNumber("WARNINGS", "Number of warnings")

    def own_flags(self, run: Run) -> list[str]:
        return ["--overwrite"]  # the file dialog has already asked whether to replace the reading

    def results(self, run: Run, summary: dict[str, Any]) -> dict[str, Any]:
        run.feedback.pushInfo("The inputs are ready for an estimate.")
        return {"WARNINGS": len(summary["warnings"])}


class Compare(Algorithm):
    """The form of `aeq-odpfe compare`."""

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
        yield from form.advanced(self)
        yield from layers.sinks(layers.COMPARED)
        yield form.report()

    def outputs(self) -> Iterator[Any]:
        yield QgsProcessingOutputNumber("PERCENT_RMSE", "%RMSE of the second matrix")
        yield QgsProcessingOutputNumber("MOVED", "Share of the trips that moved")

    def own_flags(self, run: Run) -> list[str]:
        # The file dialog has already asked whether to replace the report.
        return [
            f"--with={self.text(run, 'OTHER_MATRIX')}",
            f"--layers={run.layers_file}",
            "--overwrite",
        ]

    def results(self, run: Run, summary: dict[str, Any]) -> dict[str, Any]:
        loaded = layers.load(self, run, layers.COMPARED, self.text(run, "OTHER_MATRIX"))
        return {**loaded, **_fit_and_change(summary)}


class Forecast(Algorithm):
    """The form of `aeq-odpfe forecast`."""

    ID = "forecast"
    TITLE = "Forecast the traffic"
    HELP = """Gives the traffic of a later year with its range, and the effect of each scheme. It \
starts from an estimate that is saved in the project, and from the demand model's own matrix of \
that year.

Build each scheme in a scenario of its own. For several, type their names with semicolons between. \
NAME=FOLDER takes one from another project.

The carried matrix and the tables NAME_links and NAME_SCHEME_links are saved in the project. The \
report shows every scheme, and the layers show the later year and the first scheme."""

    def parameters(self) -> Iterator[Any]:
        yield from form.project()
        yield form.option("estimate", "Saved estimate of the base year", optional=False)
        yield form.option("forecast", "Demand model's matrix of the later year", optional=False)
        yield form.option("network", "Later year's network, if it differs")
        yield form.chosen_from("scenarios", "SCHEMES", "Schemes", optional=True)
        yield form.option("name", "Name of the forecast", optional=False)
        yield form.option("overwrite", "Replace an earlier forecast of that name")
        yield form.option("junctions", "Junctions: node ids with commas between, or all")
        label = "Error of the growth factor, as a share; 0.2 if blank"
        yield form.option("growth_error", label, default=None)
        ways = ["pivot", "ratio", "difference"]  # in the order by which saved models number them
        yield form.folded(form.option("by", "Carry the adjustment over by", choices=ways))
        yield form.folded(form.option("cap", "Cap of the pivot; 5 if blank"))
        yield form.growth()
        for key in "max_unreachable", "matrix_where", "lookup", "threads", "max_memory":
            yield form.folded(form.option(key))
        yield from layers.sinks(layers.LATER_YEAR + layers.WITH_SCHEME)
        yield form.report()

    def outputs(self) -> Iterator[Any]:
        yield QgsProcessingOutputString("NEW_MATRIX", "Name of the carried matrix")
        yield QgsProcessingOutputNumber("TRIPS", "Trips in it")

    def own_flags(self, run: Run) -> list[str]:
        schemes = filter(None, map(str.strip, self.text(run, "SCHEMES").split(";")))
        return [f"--layers={run.layers_file}", *(f"--scheme={scheme}" for scheme in schemes)]

    def results(self, run: Run, summary: dict[str, Any]) -> dict[str, Any]:
        name = summary["name"]
        run.feedback.pushInfo(f"Saved the forecast '{name}' in the project")
        loaded = layers.load(self, run, layers.LATER_YEAR, name)
        for scheme in list(summary["schemes"])[:1]:
            outputs = [each._replace(layer=f"{scheme}_{each.layer}") for each in layers.WITH_SCHEME]
            loaded.update(layers.load(self, run, outputs, f"{name}, {scheme}"))
        return {**loaded, "NEW_MATRIX": name, "TRIPS": summary["matrix"]["after"]}


class CarryOver(Algorithm):
    """The form of `aeq-odpfe carry-over`."""

    ID = "carry_over"
    TITLE = "Carry an adjustment to a forecast"
    HELP = """Applies the change from a base year's prior to its estimate to another matrix, and \
saves that as a new matrix of the project.

By ratio, each cell becomes forecast x estimate / prior. By difference, it becomes forecast + \
estimate - prior, and not less than zero. By pivot, the ratio holds up to the cap times the prior, \
and any more of the forecast is added as it is.

If the estimate has periods, all of them are carried. Name the matrices without their ending, such \
as _am."""

    def parameters(self) -> Iterator[Any]:
        yield from form.project()
        yield form.option("prior", "Base-year prior", optional=False)
        yield form.option("adjusted", "Base-year estimate", optional=False)
        yield form.option("forecast", "Forecast to adjust", optional=False)
        yield form.option("by", "Carry it over by")
        yield form.option("cap", "Cap of the pivot; 5 if blank")
        yield form.option("name", "Name of the new matrix", optional=False)
        yield form.option("overwrite", "Replace an earlier result of that name")
        yield form.folded(form.option("lookup"))
        yield form.growth()

    def outputs(self) -> Iterator[Any]:
        yield QgsProcessingOutputString("NEW_MATRIX", "Name of the new matrix")
        yield QgsProcessingOutputNumber("TRIPS", "Trips in it")

    def results(self, run: Run, totals: dict[str, Any]) -> dict[str, Any]:
        feedback = run.feedback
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


def _fit_and_change(summary: dict[str, Any]) -> dict[str, Any]:
    """Return the outputs for the %RMSE, of held-out counts if any, and the share of trips moved."""
    judged = summary["fit"].get("held_out") or summary["fit"].get("fitted") or {}
    return {"PERCENT_RMSE": judged.get("percent_rmse_after"), "MOVED": summary["trips"]["moved"]}


ALGORITHMS = Locate, Check, Estimate, Compare, Forecast, CarryOver
