"""What the algorithms share: each runs one command, and passes on what it says and writes."""

from __future__ import annotations

import os
import time
from pathlib import Path
from typing import Any, Iterator, NamedTuple

from processing.core.ProcessingResults import resultsList
from qgis.core import (
    QgsProcessingAlgorithm,
    QgsProcessingException,
    QgsProcessingOutputFile,
    QgsProcessingUtils,
    QgsProviderRegistry,
)

from . import engine, form
from .counts import ExportedCounts, export_counts
from .engine import ENGINE


class Run(NamedTuple):
    """What QGIS gave to one run of an algorithm, and the files to and from the command."""

    values: dict[str, Any]
    context: Any
    feedback: Any
    counts: ExportedCounts
    layers_file: str


class Algorithm(QgsProcessingAlgorithm):
    """A form for one command. Each subclass says what it asks for and what it hands back."""

    ID = ""
    TITLE = ""
    HELP = ""
    KEEPS_ALL_FIELDS = False  # of the layer of counts
    report = ""

    def name(self) -> str:
        return self.ID

    def displayName(self) -> str:
        return self.TITLE

    def shortHelpString(self) -> str:
        return self.HELP

    def createInstance(self) -> Algorithm:
        return type(self)()

    def command(self) -> str:
        """Return the name of the command that the algorithm runs."""
        return self.ID.replace("_", "-")

    def parameters(self) -> Iterator[Any]:
        """Yield the fields of the form, in order."""
        raise NotImplementedError

    def outputs(self) -> Iterator[Any]:
        """Yield the figures and names that a model can pass on, besides the layers and files."""
        raise NotImplementedError

    def own_flags(self, run: Run) -> list[str]:
        """Return the flags that do not follow from the form's options."""
        return []

    def results(self, run: Run, summary: dict[str, Any]) -> dict[str, Any]:
        """Load the layers and return all outputs. `summary` is the command's JSON."""
        raise NotImplementedError

    def text(self, run: Run, name: str) -> str:
        """Return what was typed into a field."""
        return self.parameterAsString(run.values, name, run.context).strip()

    def initAlgorithm(self, _config: Any = None) -> None:
        for parameter in self.parameters():
            is_report = parameter.name() == "REPORT"
            self.addParameter(parameter, not is_report)
            # QGIS 3.22's batch dialog fails on an HTML output, so we list the report ourselves.
            if is_report:
                self.addOutput(QgsProcessingOutputFile("REPORT", "Report"))
        for output in self.outputs():
            self.addOutput(output)

    def processAlgorithm(self, values: dict[str, Any], context: Any, feedback: Any) -> Any:
        project = Path(self.parameterAsFile(values, "PROJECT_FOLDER", context)).absolute()
        counts = export_counts(self, values, context)
        layers_file = QgsProcessingUtils.generateTempFilename("layers.gpkg")
        run = Run(values, context, feedback, counts, layers_file)
        flags = [*self.own_flags(run), *form.flags(self, values, context)]
        if any(flag.startswith("--crs=") for flag in counts.flags):  # the layer has its own
            flags = [flag for flag in flags if not flag.startswith("--crs=")]
        files = {}
        for name in filter(self.parameterDefinition, ["REPORT", "READING"]):
            if file := self.parameterAsFileOutput(values, name, context):
                files[name] = file
                flags.append(f"--{name.lower()}={file}")
        for warning in counts.warnings:
            feedback.pushWarning(warning)

        self._keep_inputs(project, values, context)
        arguments = [self.command(), str(project), *flags, *counts.flags]
        summary = engine.run(arguments, feedback, counts.reword)
        if summary is None:
            return {}
        _log(summary, run)
        _stop_if_not_as_asked(summary)
        self._keep_inputs(project, values, context)  # which now include those of a settings file
        self.report = summary.get("report") or files.get("REPORT", "")
        if self.report:
            files["REPORT"] = self.report
        return {**self.results(run, summary), **files}

    def _keep_inputs(self, project: Path, values: dict[str, Any], context: Any) -> None:
        """Refuse an output that would replace an input.

        The command cannot check this: QGIS writes the layers itself, and the command sees only a
        copy of the counts.
        """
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

    def postProcessAlgorithm(self, _context: Any, feedback: Any) -> dict[str, Any]:
        if self.report:
            resultsList.addResult(self.icon(), "Matrix report", time.localtime(), self.report)
            address = Path(self.report).absolute().as_uri()
            feedback.pushInfo(f"The report is in the Results Viewer: {address}")
        return {}


def _log(summary: dict[str, Any], run: Run) -> None:
    """Write to QGIS's log how the tables were read, the main figures and the warnings."""
    for reading in summary.get("reading", []):
        fates = ", ".join(f"{rows} {fate}" for fate, rows in reading["fates"].items() if rows)
        for line in [f"of its {reading['rows']} rows, {fates}", *reading["lines"]]:
            run.feedback.pushInfo(run.counts.reword(f"{reading['file']}: {line}"))
    for line in _figures(summary):
        run.feedback.pushInfo(line)
    for warning in summary["warnings"]:
        run.feedback.pushWarning(run.counts.reword(warning))


def _stop_if_not_as_asked(summary: dict[str, Any]) -> None:
    """Fail where the result is saved but falls short, so that a model does not go on with it."""
    why = [each["message"] for each in summary["findings"] if each["code"] in ENGINE["shortfalls"]]
    if why or summary.get("status") == "poor fit":
        why = why or ["The fit is worse than max_rmse allows."]
        raise QgsProcessingException("\n".join(["It is saved, but not as asked.", *why]))


def _figures(summary: dict[str, Any]) -> Iterator[str]:
    """Yield a line for the trips that moved and for each fit, in all and by period."""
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
