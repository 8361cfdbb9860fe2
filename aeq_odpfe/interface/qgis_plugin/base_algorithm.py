"""What the algorithms share: each runs one command, and passes on what it says and writes."""

from __future__ import annotations

import os
import time
from pathlib import Path
from typing import Any, Iterator, Sequence

from processing.core.ProcessingResults import resultsList
from qgis import core

from . import counts, engine, form, layers

AS_LAYERS = {  # the tables besides counts that a layer may stand for
    "zone_data": "Or a layer of the zones' land use",
    "travel_times": "Layer of travel times",
}


class Algorithm(core.QgsProcessingAlgorithm):
    """A form with a field for each flag of one command. A subclass says which of them come first,
    and what the command hands back."""

    ID = ""
    TITLE = ""
    HELP = ""
    MAIN = ""  # the names of the fields that are not advanced, in order
    WITHOUT = ""  # the options that have no meaning here
    CHANGES: dict[str, dict[str, Any]] = {}  # to an option's `Field`, by its key
    FLAGS: Sequence[str] = ()  # that every run has
    COLUMNS: Sequence[str] = tuple(counts.FIELDS)  # that the user can choose a layer's field for
    LAYERS: Sequence[layers.Output] = ()
    NUMBERS: dict[str, str] = {}  # the figures that a model can pass on, with their labels
    report = ""

    def name(self) -> str:
        return self.ID

    def displayName(self) -> str:
        return self.TITLE

    def shortHelpString(self) -> str:
        return self.HELP

    def createInstance(self) -> Algorithm:
        return type(self)()

    @property
    def fields(self) -> dict[str, form.Field]:
        """The command's arguments and flags that the form has, by key."""
        return {
            key: form.Field(key, **{**about, **self.CHANGES.get(key, {})})
            for key, about in engine.ENGINE["commands"][self.ID.replace("_", "-")].items()
            if key not in self.WITHOUT.split()
        }

    def parameters(self) -> Iterator[Any]:
        """Yield the parameters of the form."""
        yield from (output.sink() for output in self.LAYERS)
        for key, field in self.fields.items():
            if key == "counts":
                yield from counts.parameters(self.COLUMNS)
            if key in AS_LAYERS:
                yield form.layer(f"{field.name}_LAYER", AS_LAYERS[key])
            yield field.parameter()

    def initAlgorithm(self, _config: Any = None) -> None:
        named = {parameter.name(): parameter for parameter in self.parameters()}
        for name in filter(named.get, self.MAIN.split()):
            self.addParameter(named.pop(name))
        for name, parameter in named.items():
            if self.MAIN and not parameter.isDestination():
                form.fold(parameter)
            # QGIS 3.22's batch dialog fails on an HTML output, so we list the report ourselves.
            self.addParameter(parameter, name != "REPORT")
        if "report" in self.fields:
            self.addOutput(core.QgsProcessingOutputFile("REPORT", "Report"))
        if "name" in self.fields and self.fields["name"].flag:
            self.addOutput(core.QgsProcessingOutputString("NEW_MATRIX", "Name of the new matrix"))
        for name, label in self.NUMBERS.items():
            self.addOutput(core.QgsProcessingOutputNumber(name, label))

    def given(self, values: dict[str, Any], context: Any, feedback: Any) -> dict[str, list[str]]:
        """Return what the user gave, by option. A layer stands as the file that holds it."""
        given = {}
        for key, field in self.fields.items():
            texts = field.texts(self, values, context)
            given[key] = [text for text in texts if not field.says_nothing(text, values)]
            if key in AS_LAYERS and values.get(name := f"{field.name}_LAYER"):
                given[key].append(layers.as_file(self, values, name, context, feedback))
        return given

    def arguments(self, given: dict[str, list[str]]) -> list[str]:
        """Return the command line for what is `given`."""
        arguments = [self.ID.replace("_", "-"), *self.FLAGS]
        for key, field in self.fields.items():
            for text in given[key]:
                if not field.flag:
                    arguments.append(text)
                else:
                    arguments.append(field.flag if field.kind == "flag" else f"{field.flag}={text}")
        return arguments

    def processAlgorithm(self, values: dict[str, Any], context: Any, feedback: Any) -> Any:
        given = self.given(values, context, feedback)
        written = [field for field in self.fields.values() if field.kind == "output"]
        files = {field.name: file for field in written for file in given[field.key]}
        layers_file = files.get("LAYERS")
        layers_file = layers_file or core.QgsProcessingUtils.generateTempFilename("layers.gpkg")
        given["layers"] = given["output"] = [layers_file]
        self._keep_inputs(given, values, context)
        copy = counts.export(self, values, given, context, feedback)

        outcome = engine.run(self.arguments(given), feedback, copy.reword)
        if outcome is None:
            return {}
        self._keep_inputs(given, values, context)  # which now include those of a settings file
        self.report = outcome.summary.get("report") or files.get("REPORT", "")
        if self.report:
            files["REPORT"] = self.report
        if "name" in outcome.summary:
            files["NEW_MATRIX"] = outcome.summary["name"]
        run = layers.Run(self, values, context, layers_file, given, copy.layer_name, *outcome)
        return {**self.results(run), **files}

    def results(self, run: layers.Run) -> dict[str, Any]:
        """Load the layers, and return them with the `NUMBERS`."""
        return {}

    def _keep_inputs(self, given: dict[str, Any], values: dict[str, Any], context: Any) -> None:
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
        read = [key for key, field in self.fields.items() if field.kind in ("file", "files")]
        files = [of for key in read for text in given[key] for of in (text, text.split("#")[0])]
        for each in self.parameterDefinitions():
            is_layer = each.type() == "source" and values.get(each.name())
            if layer := is_layer and self.parameterAsVectorLayer(values, each.name(), context):
                decode = core.QgsProviderRegistry.instance().decodeUri
                files.append(decode(layer.providerType(), layer.source()).get("path", ""))
        files += engine.contents_of(*given["project"]).get("kept_files", [])
        for target in targets:
            if any(Path(file).is_file() and Path(file).samefile(target) for file in files):
                raise core.QgsProcessingException(
                    f"{target} is an input, which is never replaced. Choose another name."
                )

    def postProcessAlgorithm(self, _context: Any, feedback: Any) -> dict[str, Any]:
        if self.report:
            resultsList.addResult(self.icon(), "Matrix report", time.localtime(), self.report)
            address = Path(self.report).absolute().as_uri()
            feedback.pushInfo(f"The report is in the Results Viewer: {address}")
        return {}
