"""Handing a layer to the command, and copying its layers to the outputs that the user chose."""

from __future__ import annotations

from typing import Any, Callable, NamedTuple, Sequence

from qgis import core

from . import styles

LINES = core.QgsProcessing.SourceType.TypeVectorLine
POINTS = core.QgsProcessing.SourceType.TypeVectorPoint
ANY = core.QgsProcessing.SourceType.TypeVector


class Output(NamedTuple):
    """One layer that an algorithm can give, with its field in the form and its style."""

    parameter: str
    layer: str  # in the command's GeoPackage, or as _ending the table that the project has
    title: str
    kind: Any
    style: Callable[[Any], None] = lambda _layer: None

    def sink(self) -> Any:
        """Return its parameter. All but the main layer may be skipped."""
        return core.QgsProcessingParameterFeatureSink(
            self.parameter, self.title, self.kind, optional=self.parameter != "OUTPUT"
        )


LINKS = Output("OUTPUT", "links", "Count errors and flow changes", LINES, styles.links)
SUSPECTS = Output("SUSPECT_COUNTS", "suspects", "Suspect counts", POINTS, styles.suspects)
ZONES = Output("ZONE_CHANGES", "trip_ends", "Change in trip ends", POINTS, styles.trip_ends)
DESIRE_LINES = Output(
    "DESIRE_LINES", "desire_lines", "Largest changes between zones", LINES, styles.desire_lines
)
ROUTE_ERRORS = Output("ROUTE_ERRORS", "route_errors", "Route errors", LINES, styles.route_errors)
TIMES = Output("TIME_CHANGES", "time_changes", "Calibrated times", LINES, styles.time_changes)
TURNS = Output("TURNING_VOLUMES", "turns", "Turning volumes", LINES, styles.turns)
LOCATED = Output("OUTPUT", "counts", "Located counts", ANY, styles.located)
STRETCHES = Output("OUTPUT", "times", "Located times", ANY, styles.stretches)
PARAMETERS = Output("MODEL_PARAMETERS", "_parameters", "Parameters of the demand model", ANY)
ESTIMATED = [LINKS, SUSPECTS, ZONES, DESIRE_LINES, ROUTE_ERRORS, TURNS, TIMES, PARAMETERS]
COMPARED = [LINKS, ZONES, DESIRE_LINES, TURNS]
LATER_YEAR = [Output("OUTPUT", "links", "Later volumes and growth", LINES, styles.growth), TURNS]
WITH_SCHEME = [
    Output("EFFECT", "links", "Effect of the scheme", LINES, styles.effect),
    Output("SCHEME_TURNS", "turns", "Turning volumes with the scheme", LINES, styles.turns),
]
_stylists: list[_Stylist] = []  # QGIS does not keep them alive, and a batch has many


class Run(NamedTuple):
    """What QGIS gave to one run of an algorithm, and what the command gave back."""

    algorithm: Any
    values: dict[str, Any]
    context: Any
    layers_file: str
    given: dict[str, list[str]]  # by option
    counts_name: str
    text: str
    summary: dict[str, Any]

    def load(self, outputs: Sequence[Output], subject: str) -> dict[str, str]:
        """Copy each layer to its output, and return where each went, by the output's name.

        A layer that QGIS then loads gets its style, and a name that begins with `subject`.
        """
        destinations = {}
        ogr = core.QgsProviderRegistry.instance().providerMetadata("ogr")
        for output in outputs:
            file, name = self.layers_file, output.layer
            if name.startswith("_"):
                file, name = f"{self.summary['folder']}/results_database.sqlite", subject + name
            elif name not in [each.name() for each in ogr.querySublayers(file)]:
                continue  # not every run has them all
            layer = core.QgsVectorLayer(f"{file}|layername={name}", name, "ogr")
            names = [each for each in layer.fields().names() if each not in ("fid", "rowid")]
            fields = core.QgsProcessingUtils.indicesToFields(
                list(map(layer.fields().indexOf, names)), layer.fields()
            )
            sink, destination = self.algorithm.parameterAsSink(
                self.values, output.parameter, self.context, fields, layer.wkbType(), layer.crs()
            )
            if sink is None:
                continue
            for feature in layer.getFeatures():
                feature.setAttributes([feature[each] for each in names])
                sink.addFeature(feature)
            destinations[output.parameter] = destination
            if self.context.willLoadLayerOnCompletion(destination):
                _stylists.append(_Stylist(output.style))
                details = self.context.layerToLoadOnCompletionDetails(destination)
                details.name = f"{subject}: {output.title.lower()}"
                details.setPostProcessor(_stylists[-1])
        return destinations


def as_file(algorithm: Any, values: dict[str, Any], name: str, context: Any, feedback: Any) -> str:
    """Return the file that holds a parameter's layer. That is a copy if the layer's own file would
    lack its joins, edits or filter, or if it has none."""
    layer = algorithm.parameterAsVectorLayer(values, name, context)
    has_own_fields = layer and layer.fields() == layer.dataProvider().fields()
    formats = ["gpkg", "shp", "csv"] if has_own_fields and not layer.isModified() else []
    file, part = algorithm.parameterAsCompatibleSourceLayerPathAndLayerName(
        values, name, context, formats, "gpkg", feedback
    )
    if file.startswith(core.QgsProcessingUtils.tempFolder()):
        feedback.pushWarning(f"{file} is a temporary copy. An update will need the layer again.")
    return f"{file}#{part}" if part and file.lower().endswith(".gpkg") else str(file)


class _Stylist(core.QgsProcessingLayerPostProcessorInterface):
    """Styles a layer once QGIS has loaded it."""

    def __init__(self, style: Callable[[Any], None]) -> None:
        super().__init__()
        self.style = style

    def postProcessLayer(self, layer: Any, _context: Any, _feedback: Any) -> None:
        self.style(layer)
        layer.triggerRepaint()
