"""The algorithms of the toolbox, each a form for one command."""

from __future__ import annotations

from pathlib import Path
from typing import Any, Iterator

from . import form, layers
from .base_algorithm import Algorithm
from .layers import Run

ABOUT_COUNTS = """The counts layer needs a count of vehicles in the period of the matrix. Each has \
either a link id and a direction, or a point and a heading such as NB. A point without a heading \
counts both ways. Set the time, capacity and delay function as in your assignment."""
PRIOR = "PROJECT_FOLDER SCENARIO MATRIX CORE ZONE_DATA_LAYER UPDATE OTHER_MATRIX"
COUNTS = "COUNTS COUNT_FIELD LINK_ID_FIELD DIRECTION_FIELD HEADING_FIELD"
ASSIGNMENT = "MODE TIME_FIELD CAPACITY_FIELD VDF ALPHA BETA THROUGH_CENTROIDS PERIOD_HOURS"
FIT = {"PERCENT_RMSE": "%RMSE, of held-out counts if any", "MOVED": "Share of the trips that moved"}


class Estimate(Algorithm):
    ID = "estimate"
    TITLE = "Estimate a matrix from counts"
    HELP = f"""Makes an origin-destination matrix that, once assigned, fits traffic counts, and \
saves it in an AequilibraE project. The first run compiles for about half a minute.

Start from one of three: a prior matrix, a layer of the zones' land use, or an earlier estimate to \
update with newer counts. In an update, each blank field is taken from that estimate.

{ABOUT_COUNTS} Points that cannot be placed for sure are left out. "Locate counts" shows those.

Where the assignment's routes are wrong, the aim "balanced" goes as near the counts as does the \
trips no harm. "counts" gives the closest fit, and "trips" leaves the routes' errors out of the \
matrix. If you calibrate the times, assign the new matrix with their new field."""
    MAIN = f"{PRIOR} {COUNTS} NAME OVERWRITE AIM CALIBRATE_TIMES MAX_CHANGE TARGET_RMSE"
    MAIN += f" {ASSIGNMENT}"
    CHANGES = {"name": {"required": True}}
    LAYERS = layers.ESTIMATED
    NUMBERS = FIT

    def results(self, run: Run) -> dict[str, Any]:
        return {**run.load(self.LAYERS, run.summary["name"]), **_fit_and_change(run.summary)}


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
    MAIN = "PROJECT_FOLDER SCENARIO COUNTS HEADING_FIELD ROAD_FIELD ROAD_TYPE_FIELD STATION_FIELD"
    MAIN += " LINK_STATION_FIELD MODE SEARCH_RADIUS"
    COLUMNS = "heading", "road", "road_type", "station"
    LAYERS = [layers.LOCATED]
    NUMBERS = {each.upper(): f"Counts that are {each}" for each in ("placed", "unsure", "unplaced")}

    def results(self, run: Run) -> dict[str, Any]:
        loaded = run.load([layers.LOCATED, layers.STRETCHES], run.counts_name or "Table")
        return {**loaded, **{status: run.summary[status.lower()] for status in self.NUMBERS}}


class Check(Algorithm):
    ID = "check"
    TITLE = "Check the inputs"
    HELP = f"""Shows how the counts are read, lists every problem with them, the project and its \
prior matrix, and changes nothing. It fails if an estimate would be refused.

{ABOUT_COUNTS}"""
    MAIN = f"{PRIOR} {COUNTS} {ASSIGNMENT}"
    WITHOUT = "name overwrite report workbook layers path_flows"
    FLAGS = ["--overwrite"]  # the file dialog has already asked whether to replace a file
    NUMBERS = {"WARNINGS": "Number of warnings"}

    def results(self, run: Run) -> dict[str, Any]:
        return {"WARNINGS": len(run.summary["warnings"])}


class Compare(Algorithm):
    ID = "compare"
    TITLE = "Compare matrices"
    HELP = f"""Assigns matrices of an AequilibraE project, and judges all against the same counts. \
Nothing is estimated, and the project is not changed. Each matrix that you pick to compare is \
added to the others. The layers show the change from the prior to the last.

{ABOUT_COUNTS}"""
    MAIN = Check.MAIN
    WITHOUT = "overwrite"
    FLAGS = Check.FLAGS
    LAYERS = layers.COMPARED
    NUMBERS = FIT

    def results(self, run: Run) -> dict[str, Any]:
        return {**run.load(self.LAYERS, run.given["others"][-1]), **_fit_and_change(run.summary)}


class Forecast(Algorithm):
    ID = "forecast"
    TITLE = "Forecast the traffic"
    HELP = """Gives the traffic of a later year with its range, and the effect of each scheme. It \
starts from a saved estimate, and from the demand model's matrix or the land use of that year.

Build each scheme in a scenario of its own. NAME=FOLDER takes one from another project.

The carried matrix and the volumes are saved in the project. The layers show the later year and \
the first scheme. The report, the workbook and the GeoPackage have every scheme."""
    MAIN = "PROJECT_FOLDER SCENARIO ESTIMATE FORECAST ZONE_DATA_LAYER NETWORK SCHEMES NAME"
    MAIN += " OVERWRITE JUNCTIONS GROWTH_ERROR"
    CHANGES = {"by": {"choices": ["pivot", "ratio", "difference"]}}  # as saved models number them
    LAYERS = layers.LATER_YEAR + layers.WITH_SCHEME
    NUMBERS = {"TRIPS": "Trips in the new matrix"}

    def results(self, run: Run) -> dict[str, Any]:
        name = run.summary["name"]
        loaded = run.load(layers.LATER_YEAR, name)
        for scheme in list(run.summary["schemes"])[:1]:
            outputs = [each._replace(layer=f"{scheme}_{each.layer}") for each in layers.WITH_SCHEME]
            loaded.update(run.load(outputs, f"{name}, {scheme}"))
        return {**loaded, "TRIPS": run.summary["matrix"]["after"]}


class CarryOver(Algorithm):
    ID = "carry_over"
    TITLE = "Carry an adjustment to a forecast"
    HELP = """Applies the change from a base year's prior to its estimate to another matrix, and \
saves that as a new matrix of the project.

By ratio, each cell becomes forecast x estimate / prior. By difference, it becomes forecast + \
estimate - prior, and not less than zero. By pivot, the ratio holds up to the cap times the prior, \
and any more of the forecast is added as it is.

If the estimate has periods, all are carried. Name the matrices without their ending, such as _am.\
"""
    MAIN = "PROJECT_FOLDER SCENARIO PRIOR ADJUSTED FORECAST BY CAP NAME OVERWRITE"
    NUMBERS = Forecast.NUMBERS

    def results(self, run: Run) -> dict[str, Any]:
        return {"TRIPS": run.summary["after"]}


class Settings(Algorithm):
    ID = "settings"
    TITLE = "Write an estimate's settings"
    HELP = "Writes the settings of a saved estimate, as a settings file to repeat it with."
    FILE = form.Field("file", "the settings", kind="output", endings="yml", required=True)

    def parameters(self) -> Iterator[Any]:
        yield from super().parameters()
        yield self.FILE.parameter()

    def results(self, run: Run) -> dict[str, Any]:
        (file,) = self.FILE.texts(self, run.values, run.context)
        Path(file).write_text(run.text, encoding="utf-8")
        return {"FILE": file}


class Batch(Algorithm):
    ID = "batch"
    TITLE = "Run the jobs of a settings file"
    HELP = "Estimates and saves each job of a settings file, and sets them side by side in the log."
    MAIN = "FILE OVERWRITE WORKERS"


class Contents(Algorithm):
    ID = "contents"
    TITLE = "List a project's contents"
    HELP = "Lists the matrices and link fields, and each estimate with its date, parent and fit."


class Register(Algorithm):
    ID = "register"
    TITLE = "Add the estimate to a project's run module"
    HELP = "Adds the procedure odpfe, which runs a settings file, or else the project's odpfe.yml."


class Example(Algorithm):
    ID = "example"
    TITLE = "Build the example project"
    HELP = "Builds a project with synthetic counts in a folder, and estimates a matrix there."


def _fit_and_change(summary: dict[str, Any]) -> dict[str, Any]:
    """Return the outputs for the %RMSE, of held-out counts if any, and the share of trips moved."""
    judged = summary["fit"].get("held_out") or summary["fit"].get("fitted") or {}
    return {"PERCENT_RMSE": judged.get("percent_rmse_after"), "MOVED": summary["trips"]["moved"]}
