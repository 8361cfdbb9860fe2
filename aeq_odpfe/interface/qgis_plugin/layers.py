"""From the layers that the command wrote to the algorithm's outputs."""

from __future__ import annotations

from typing import Any, Callable, Iterator, NamedTuple

from qgis.core import (
    QgsFeature,
    QgsFields,
    QgsProcessing,
    QgsProcessingLayerPostProcessorInterface,
    QgsProcessingParameterFeatureSink,
    QgsProviderRegistry,
    QgsVectorLayer,
)

from . import styles

LINES = QgsProcessing.SourceType.TypeVectorLine
POINTS = QgsProcessing.SourceType.TypeVectorPoint


class Output(NamedTuple):
    parameter: str
    layer: str  # in the command's GeoPackage
    title: str
    kind: Any
    style: Callable[[Any], None]


LINKS = Output("OUTPUT", "links", "Count errors and flow changes", LINES, styles.links)
SUSPECTS = Output("SUSPECT_COUNTS", "suspects", "Suspect counts", POINTS, styles.suspects)
ZONES = Output("ZONE_CHANGES", "trip_ends", "Change in trip ends", POINTS, styles.trip_ends)
DESIRE_LINES = Output(
    "DESIRE_LINES", "desire_lines", "Largest changes between zones", LINES, styles.desire_lines
)
ROUTE_ERRORS = Output("ROUTE_ERRORS", "route_errors", "Route errors", LINES, styles.route_errors)
TIMES = Output("TIME_CHANGES", "time_changes", "Calibrated times", LINES, styles.time_changes)
TURNS = Output("TURNING_VOLUMES", "turns", "Turning volumes", LINES, styles.turns)
LOCATED = Output("OUTPUT", "counts", "Located counts", POINTS, styles.located)
OF_ESTIMATE = [LINKS, SUSPECTS, ZONES, DESIRE_LINES, ROUTE_ERRORS, TURNS, TIMES]
OF_COMPARISON = [LINKS, ZONES, DESIRE_LINES, TURNS]
OF_FORECAST = [Output("OUTPUT", "links", "Later volumes and growth", LINES, styles.growth), TURNS]
OF_SCHEME = [
    Output("EFFECT", "links", "Effect of the scheme", LINES, styles.effect),
    Output("SCHEME_TURNS", "turns", "Turning volumes with the scheme", LINES, styles.turns),
]
_stylists: list[_Stylist] = []  # QGIS does not keep them alive, and a batch has many


def sinks(outputs: list[Output]) -> Iterator[Any]:
    for output in outputs:
        yield QgsProcessingParameterFeatureSink(
            output.parameter, output.title, output.kind, optional=output.parameter != "OUTPUT"
        )


def load(
    algorithm: Any,
    values: dict[str, Any],
    context: Any,
    file: str,
    outputs: list[Output],
    subject: str,
) -> dict[str, str]:
    """Returns where each output went. `subject` begins the names of the layers."""
    destinations = {}
    sublayers = QgsProviderRegistry.instance().providerMetadata("ogr").querySublayers(file)
    for output in outputs:
        if output.layer not in [each.name() for each in sublayers]:  # not every run has them all
            continue
        layer = QgsVectorLayer(f"{file}|layername={output.layer}", output.layer, "ogr")
        fields = QgsFields(layer.fields())
        fields.remove(0)  # the GeoPackage's own fid
        sink, destination = algorithm.parameterAsSink(
            values, output.parameter, context, fields, layer.wkbType(), layer.crs()
        )
        if sink is None:
            continue
        for source in layer.getFeatures():
            feature = QgsFeature(fields)
            feature.setGeometry(source.geometry())
            feature.setAttributes(source.attributes()[1:])
            sink.addFeature(feature)
        destinations[output.parameter] = destination
        if context.willLoadLayerOnCompletion(destination):
            _stylists.append(_Stylist(output.style))
            details = context.layerToLoadOnCompletionDetails(destination)
            details.name = f"{subject}: {output.title.lower()}"
            details.setPostProcessor(_stylists[-1])
    return destinations


class _Stylist(QgsProcessingLayerPostProcessorInterface):
    def __init__(self, style: Callable[[Any], None]) -> None:
        super().__init__()
        self.style = style

    def postProcessLayer(self, layer: Any, _context: Any, _feedback: Any) -> None:
        self.style(layer)
        layer.triggerRepaint()
