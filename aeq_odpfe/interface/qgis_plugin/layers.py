"""Copying the layers of the command's GeoPackage to the outputs that the user chose."""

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
from .base_algorithm import Run

LINES = QgsProcessing.SourceType.TypeVectorLine
POINTS = QgsProcessing.SourceType.TypeVectorPoint


class Output(NamedTuple):
    """One layer that an algorithm can give, with its field in the form and its style."""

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
ESTIMATED = [LINKS, SUSPECTS, ZONES, DESIRE_LINES, ROUTE_ERRORS, TURNS, TIMES]
COMPARED = [LINKS, ZONES, DESIRE_LINES, TURNS]
LATER_YEAR = [Output("OUTPUT", "links", "Later volumes and growth", LINES, styles.growth), TURNS]
WITH_SCHEME = [
    Output("EFFECT", "links", "Effect of the scheme", LINES, styles.effect),
    Output("SCHEME_TURNS", "turns", "Turning volumes with the scheme", LINES, styles.turns),
]
_stylists: list[_Stylist] = []  # QGIS does not keep them alive, and a batch has many


def sinks(outputs: list[Output]) -> Iterator[Any]:
    """Yield a field of the form for each layer. All but the main one may be skipped."""
    for output in outputs:
        yield QgsProcessingParameterFeatureSink(
            output.parameter, output.title, output.kind, optional=output.parameter != "OUTPUT"
        )


def load(algorithm: Any, run: Run, outputs: list[Output], subject: str) -> dict[str, str]:
    """Copy each layer to its output, and return where each went, by the output's name.

    A layer that QGIS then loads gets its style, and a name that begins with `subject`.
    """
    destinations = {}
    file = run.layers_file
    sublayers = QgsProviderRegistry.instance().providerMetadata("ogr").querySublayers(file)
    for output in outputs:
        if output.layer not in [each.name() for each in sublayers]:  # not every run has them all
            continue
        layer = QgsVectorLayer(f"{file}|layername={output.layer}", output.layer, "ogr")
        fields = QgsFields(layer.fields())
        fields.remove(0)  # the GeoPackage's own fid
        sink, destination = algorithm.parameterAsSink(
            run.values, output.parameter, run.context, fields, layer.wkbType(), layer.crs()
        )
        if sink is None:
            continue
        for source in layer.getFeatures():
            feature = QgsFeature(fields)
            feature.setGeometry(source.geometry())
            feature.setAttributes(source.attributes()[1:])
            sink.addFeature(feature)
        destinations[output.parameter] = destination
        if run.context.willLoadLayerOnCompletion(destination):
            _stylists.append(_Stylist(output.style))
            details = run.context.layerToLoadOnCompletionDetails(destination)
            details.name = f"{subject}: {output.title.lower()}"
            details.setPostProcessor(_stylists[-1])
    return destinations


class _Stylist(QgsProcessingLayerPostProcessorInterface):
    """Styles a layer once QGIS has loaded it."""

    def __init__(self, style: Callable[[Any], None]) -> None:
        super().__init__()
        self.style = style

    def postProcessLayer(self, layer: Any, _context: Any, _feedback: Any) -> None:
        self.style(layer)
        layer.triggerRepaint()
