"""What the algorithms share: each runs one command, and passes on what it says and writes."""

from __future__ import annotations

import os
import time
from pathlib import Path
from typing import Any, Iterator

from processing.core.ProcessingResults import resultsList
from qgis.core import (
    QgsProcessingAlgorithm,
    QgsProcessingException,
    QgsProcessingOutputFile,
    QgsProviderRegistry,
)

from . import engine, form
from .counts import ExportedCounts
from .engine import ENGINE


class Algorithm(QgsProcessingAlgorithm):
    ID = ""
    TITLE = ""
    HELP = ""
    report = ""
    reading = ""

    def name(self) -> str:
        return self.ID

    def displayName(self) -> str:
        return self.TITLE

    def shortHelpString(self) -> str:
        return self.HELP

    def createInstance(self) -> Algorithm:
        return type(self)()

    def parameters(self) -> Iterator[Any]:
        raise NotImplementedError

    def outputs(self) -> Iterator[Any]:
        """Other than its layers and its report."""
        return iter(())

    def initAlgorithm(self, _config: Any = None) -> None:
        for parameter in self.parameters():
            is_report = parameter.name() == "REPORT"
            self.addParameter(parameter, not is_report)
            # QGIS 3.22's batch dialog fails on an HTML output, so we list the report ourselves.
            if is_report:
                self.addOutput(QgsProcessingOutputFile("REPORT", "Report"))
        for output in self.outputs():
            self.addOutput(output)

    def run_command(
        self,
        arguments: list[str],
        values: dict[str, Any],
        context: Any,
        feedback: Any,
        counts: ExportedCounts | None = None,
    ) -> dict[str, Any] | None:
        """With the project, the counts and the form's options. None if the user cancelled."""
        project = Path(self.parameterAsFile(values, "PROJECT_FOLDER", context)).absolute()
        arguments = [*arguments, *form.flags(self, values, context)]
        if counts and any(flag.startswith("--crs=") for flag in counts.flags):  # the layer has one
            arguments = [flag for flag in arguments if not flag.startswith("--crs=")]
        arguments.insert(1, str(project))
        if self.parameterDefinition("REPORT"):
            self.report = self.parameterAsFileOutput(values, "REPORT", context)
        if self.report:
            arguments.append(f"--report={self.report}")
        if self.parameterDefinition("READING"):
            self.reading = self.parameterAsFileOutput(values, "READING", context)
        if self.reading:
            arguments.append(f"--reading={self.reading}")
        for warning in counts.warnings if counts else []:
            feedback.pushWarning(warning)
        reword = counts.reword if counts else str
        self._keep_inputs(project, values, context)
        summary = engine.run([*arguments, *(counts.flags if counts else [])], feedback, reword)
        if summary is None:
            self.report = ""
            return None
        self.report = summary.get("report") or self.report
        for reading in summary.get("reading", []):
            fates = ", ".join(f"{rows} {fate}" for fate, rows in reading["fates"].items() if rows)
            for line in [f"of its {reading['rows']} rows, {fates}", *reading["lines"]]:
                feedback.pushInfo(reword(f"{reading['file']}: {line}"))
        for line in _figures(summary):
            feedback.pushInfo(line)
        for warning in summary["warnings"]:
            feedback.pushWarning(reword(warning))
        short = [of["message"] for of in summary["findings"] if of["code"] in ENGINE["shortfalls"]]
        if short or summary.get("status") == "poor fit":  # so that a model does not go on with it
            why = short or ["The fit is worse than max_rmse allows."]
            raise QgsProcessingException("\n".join(["It is saved, but not as asked.", *why]))
        self._keep_inputs(project, values, context)  # which now include those of a settings file
        return summary

    def _keep_inputs(self, project: Path, values: dict[str, Any], context: Any) -> None:
        """QGIS writes the layers itself, and the command sees only a copy of the counts."""
        targets: list[str] = []
        for output in self.destinationParameterDefinitions():
            value: Any = values.get(output.name())
            target = value.sink.staticValue() if hasattr(value, "sink") else value
            targets += [target] if os.path.isfile(str(target)) else []  # noqa: PTH113
        if not targets:
            return
        inputs = [value for value in self.parameterDefinitions() if value.type() == "file"]
        files = [self.parameterAsFile(values, each.name(), context) for each in inputs]
        if layer := values.get("COUNTS") and self.parameterAsVectorLayer(values, "COUNTS", context):
            parts = QgsProviderRegistry.instance().decodeUri(layer.providerType(), layer.source())
            files.append(parts.get("path", ""))
        files += engine.ask(["contents", str(project)]).get("kept_files", [])
        for target in targets:
            if any(Path(file).is_file() and Path(file).samefile(target) for file in files):
                raise QgsProcessingException(
                    f"{target} is an input, which is never replaced. Choose another name."
                )

    def with_report(self, results: dict[str, Any]) -> dict[str, Any]:
        return {**results, "REPORT": self.report} if self.report else results

    def postProcessAlgorithm(self, _context: Any, feedback: Any) -> dict[str, Any]:
        if self.report:
            resultsList.addResult(self.icon(), "Matrix report", time.localtime(), self.report)
            address = Path(self.report).absolute().as_uri()
            feedback.pushInfo(f"The report is in the Results Viewer: {address}")
        return {}


def _figures(summary: dict[str, Any]) -> Iterator[str]:
    if "trips" in summary:
        trips = summary["trips"]
        yield (
            f"{trips['moved'] or 0:.1%} of the trips moved, and the total went from "
            f"{trips['before']:,.0f} to {trips['after']:,.0f}"
        )
    for key, fit in summary.get("fit", {}).items():
        before = fit["percent_rmse_before"] or 0
        after = fit["percent_rmse_after"] or 0
        yield f"%RMSE of {key.replace('_', '-')} counts: {before:.1f} before, {after:.1f} after"
    for name, period in summary.get("periods", {}).items():
        for line in _figures(period):
            yield f"Period {name}: {line}"
    if validated := summary.get("cross_validated"):
        yield f"%RMSE to expect on a count that was not used: {validated['percent_rmse'] or 0:.1f}"
