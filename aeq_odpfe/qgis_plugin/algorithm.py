"""The algorithm: export the counts, run the command, and load what it saved."""

from __future__ import annotations

import csv
import re
import time
from pathlib import Path
from typing import Any, Callable

from processing.core.ProcessingResults import resultsList
from qgis.core import (
    NULL,
    QgsProcessingAlgorithm,
    QgsProcessingOutputFile,
    QgsProcessingOutputNumber,
    QgsProcessingOutputString,
    QgsProcessingUtils,
)

from . import engine, form, layer

HELP = """Adjusts an origin-destination matrix of an AequilibraE project so that, once assigned, \
it fits traffic counts. The prior and the network are left as they are.

The counts layer needs a row for each count, with a link id, a direction and a number of vehicles \
in the period of the matrix. Set the time, capacity and delay function as in your assignment.

The new matrix and the table NAME_links are saved in the project. You also get a layer of count \
errors and flow changes, and a report. To see how well counts are predicted that the estimate \
never saw, set Hold out to 0.2 under the advanced parameters.

The first run compiles for about half a minute. Assignments are by AequilibraE."""


class Estimate(QgsProcessingAlgorithm):
    report = ""

    def name(self) -> str:
        return "estimate"

    def displayName(self) -> str:
        return "Estimate a matrix from counts"

    def shortHelpString(self) -> str:
        return HELP

    def createInstance(self) -> Estimate:
        return Estimate()

    def initAlgorithm(self, _config: Any = None) -> None:
        for parameter in form.parameters():
            self.addParameter(parameter, parameter.name() != "REPORT")
        # QGIS 3.22's batch dialog fails on an HTML output, so we list the report ourselves.
        self.addOutput(QgsProcessingOutputFile("REPORT", "Report"))
        self.addOutput(QgsProcessingOutputString("NEW_MATRIX", "Name of the new matrix"))
        self.addOutput(
            QgsProcessingOutputNumber("PERCENT_RMSE", "%RMSE, of held-out counts if any")
        )

    def processAlgorithm(
        self, values: dict[str, Any], context: Any, feedback: Any
    ) -> dict[str, Any]:
        project = Path(self.parameterAsFile(values, "PROJECT_FOLDER", context)).absolute()
        counts, reword = self._export(values, context)
        arguments = [
            "estimate",
            str(project),
            f"--counts={counts}",
            *form.flags(self, values, context),
        ]
        report = self.parameterAsFileOutput(values, "REPORT", context)
        config = self.parameterAsFile(values, "CONFIG", context)
        if report:
            arguments.append(f"--report={report}")
        if config:
            arguments.append(f"--config={config}")
        summary = engine.run(arguments, feedback, reword)
        if summary is None:
            return {}

        for key, fit in summary["fit"].items():
            before = fit["percent_rmse_before"] or 0
            after = fit["percent_rmse_after"] or 0
            which = key.replace("_", "-")
            feedback.pushInfo(f"%RMSE of {which} counts: {before:.1f} before, {after:.1f} after")
        for warning in summary["warnings"]:
            feedback.pushWarning(reword(warning))
        output = layer.write(self, values, context, Path(summary["folder"]), summary["name"])
        judged = summary["fit"].get("held_out") or summary["fit"].get("fitted") or {}
        results = {
            "OUTPUT": output,
            "NEW_MATRIX": summary["name"],
            "PERCENT_RMSE": judged.get("percent_rmse_after"),
        }
        self.report = report
        return {**results, "REPORT": report} if report else results

    def postProcessAlgorithm(self, _context: Any, feedback: Any) -> dict[str, Any]:
        if self.report:
            resultsList.addResult(
                self.icon(), "Matrix estimation report", time.localtime(), self.report
            )
            feedback.pushInfo(
                f"The report is in the Results Viewer: {Path(self.report).absolute().as_uri()}"
            )
        return {}

    def _export(self, values: dict[str, Any], context: Any) -> tuple[str, Callable[[str], str]]:
        """A CSV of the counts, and a function that turns its rows in a message into features."""
        source = self.parameterAsSource(values, "COUNTS", context)
        feature_ids = [0, 0]  # by row, which count from 1, the header
        chosen = {
            c: self.parameterAsString(values, f"{c.upper()}_FIELD", context) for c in form.COLUMNS
        }
        chosen = {
            column: field for column, field in chosen.items() if field in source.fields().names()
        }
        file = QgsProcessingUtils.generateTempFilename("counts.csv")
        with Path(file).open("w", newline="", encoding="utf-8") as stream:
            rows = csv.writer(stream)
            rows.writerow(chosen)
            for feature in source.getFeatures():
                cells = (feature[field] for field in chosen.values())
                rows.writerow(
                    "" if cell == NULL else " ".join(str(cell).splitlines()) for cell in cells
                )
                feature_ids.append(feature.id())

        def features(match: Any) -> str:
            named = [str(feature_ids[int(row)]) for row in re.findall(r"\d+", match[1] or "")]
            where = f"Layer '{source.sourceName()}'"
            return f"{where}, feature {', '.join(named)}" if named else where

        rows_of = re.compile(re.escape(str(Path(file))) + r"(, rows? \d+(?:, \d+)*)?")
        return file, lambda message: rows_of.sub(features, message)
