"""The algorithm that forecasts the traffic."""

from __future__ import annotations

from typing import Any, Iterator

from qgis.core import (
    QgsProcessingOutputNumber,
    QgsProcessingOutputString,
    QgsProcessingParameterEnum,
    QgsProcessingParameterString,
    QgsProcessingUtils,
)

from . import form, layers
from .base_algorithm import Algorithm

CARRY_BY = ["pivot", "ratio", "difference"]


class Forecast(Algorithm):
    ID = "forecast"
    TITLE = "Forecast the traffic"
    HELP = """Gives the traffic of a later year with its range, and the effect of each scheme. It \
starts from an estimate that is saved in the project, and from the demand model's own matrix of \
that year.

Build each scheme in a scenario of its own. For several, type their names with semicolons between. \
NAME=FOLDER takes one from another project.

The carried matrix and the tables NAME_links and NAME_SCHEME_links are saved in the project. The \
report shows every scheme, and the layers show the later year and the first scheme."""
    TEXTS = "ESTIMATE", "FORECAST", "NETWORK", "GROWTH_ERROR", "GROWTH", "CAP"

    def parameters(self) -> Iterator[Any]:
        yield from form.project()
        yield form.chosen_from("estimates", "ESTIMATE", "Saved estimate of the base year")
        yield form.chosen_from("matrices", "FORECAST", "Demand model's matrix of the later year")
        yield form.chosen_from("scenarios", "NETWORK", "Later year's network, if it differs", True)
        yield form.chosen_from("scenarios", "SCHEMES", "Schemes", optional=True)
        yield form.option("name", "Name of the forecast", optional=False)
        yield form.option("overwrite", "Replace an earlier forecast of that name")
        yield form.option("junctions", "Junctions: node ids with commas between, or all")
        label = "Error of the growth factor, as a share; 0.2 if blank"
        yield QgsProcessingParameterString("GROWTH_ERROR", label, optional=True)
        label = "Carry the adjustment over by"
        yield form.folded(QgsProcessingParameterEnum("BY", label, CARRY_BY, defaultValue=0))
        label = "Cap of the pivot; 5 if blank"
        yield form.folded(QgsProcessingParameterString("CAP", label, optional=True))
        yield form.growth()
        for key in "max_unreachable", "matrix_where", "lookup", "threads", "max_memory":
            yield form.folded(form.option(key))
        yield from layers.sinks(layers.OF_FORECAST + layers.OF_SCHEME)
        yield form.report()

    def outputs(self) -> Iterator[Any]:
        yield QgsProcessingOutputString("NEW_MATRIX", "Name of the carried matrix")
        yield QgsProcessingOutputNumber("TRIPS", "Trips in it")

    def processAlgorithm(self, values: dict[str, Any], context: Any, feedback: Any) -> Any:
        file = QgsProcessingUtils.generateTempFilename("layers.gpkg")
        by = CARRY_BY[self.parameterAsEnum(values, "BY", context)]
        arguments = ["forecast", f"--layers={file}", f"--by={by}"]
        for name in self.TEXTS:
            if text := self.parameterAsString(values, name, context).strip():
                arguments.append(f"--{name.lower().replace('_', '-')}={text}")
        schemes = self.parameterAsString(values, "SCHEMES", context).split(";")
        arguments += [f"--scheme={scheme.strip()}" for scheme in schemes if scheme.strip()]
        summary = self.run_command(arguments, values, context, feedback)
        if summary is None:
            return {}
        name = summary["name"]
        feedback.pushInfo(f"Saved the forecast '{name}' in the project")
        results = layers.load(self, values, context, file, layers.OF_FORECAST, name)
        for scheme in list(summary["schemes"])[:1]:
            outputs = [each._replace(layer=f"{scheme}_{each.layer}") for each in layers.OF_SCHEME]
            results.update(layers.load(self, values, context, file, outputs, f"{name}, {scheme}"))
        figures = {"NEW_MATRIX": name, "TRIPS": summary["matrix"]["after"]}
        return self.with_report({**results, **figures})
