"""The layer of count errors and flow changes."""

from __future__ import annotations

import sqlite3
from contextlib import closing
from pathlib import Path
from typing import Any

from qgis.core import (
    QgsFeature,
    QgsField,
    QgsLineSymbol,
    QgsMarkerLineSymbolLayer,
    QgsMarkerSymbol,
    QgsProcessingLayerPostProcessorInterface,
    QgsRuleBasedRenderer,
    QgsVectorLayer,
)

# The count's worse direction, as a share of the count.
AB, BA, BOTH = (f'"error_{way}" / max("count_{way}", 1)' for way in ("ab", "ba", "tot"))
ERROR = f"if(abs({BA}) > abs({AB}), {BA}, coalesce({AB}, {BA}, {BOTH}))"
ERRORS = [
    ("Count within 10%", f"abs({ERROR}) <= 0.1", "#ffffff", 1.6),
    ("Model 10 to 25% low", f"{ERROR} < -0.1 and {ERROR} >= -0.25", "#8fb8e6", 2.6),
    ("Model 10 to 25% high", f"{ERROR} > 0.1 and {ERROR} <= 0.25", "#f4b183", 2.6),
    ("Model over 25% low", f"{ERROR} < -0.25", "#1f5fa8", 3.2),
    ("Model over 25% high", f"{ERROR} > 0.25", "#c0392b", 3.2),
]
_styles: list[Style] = []  # QGIS does not keep them alive, and a batch has many


def write(algorithm: Any, values: dict[str, Any], context: Any, folder: Path, name: str) -> str:
    """Join the saved table to the links' lines."""
    with closing(sqlite3.connect(folder / "results_database.sqlite")) as db:
        table = db.execute(f'SELECT * FROM "{name}_links"')  # the command has vetted the name
        columns = [column[0] for column in table.description]
        rows = {row[0]: row for row in table}
    links = QgsVectorLayer(f"{folder / 'project_database.sqlite'}|layername=links", "links", "ogr")
    # Types by way of a URI, since their enum differs between Qt 5 and 6.
    template = QgsVectorLayer(
        "None?field=link_id:int8&field=name:string&field=x:double", "", "memory"
    )
    fields = template.fields()
    fields.remove(2)
    for column in columns[1:]:
        field = QgsField(template.fields().at(2))
        field.setName(column)
        fields.append(field)
    sink, destination = algorithm.parameterAsSink(
        values, "OUTPUT", context, fields, links.wkbType(), links.crs()
    )
    for link in links.getFeatures():
        if row := rows.get(link["link_id"]):
            feature = QgsFeature(fields)
            feature.setGeometry(link.geometry())
            feature.setAttributes([row[0], link["name"], *row[1:]])
            sink.addFeature(feature)
    if context.willLoadLayerOnCompletion(destination):
        changes = sorted(abs(row[columns.index("change_tot")]) for row in rows.values())
        changes = [change for change in changes if change] or [4]
        _styles.append(Style(float(f"{changes[len(changes) * 98 // 100] / 4:.1g}")))
        details = context.layerToLoadOnCompletionDetails(destination)
        details.name = f"{name}: count errors and flow changes"
        details.setPostProcessor(_styles[-1])
    return destination


class Style(QgsProcessingLayerPostProcessorInterface):
    def __init__(self, unit: float) -> None:
        super().__init__()
        self.unit = unit

    def postProcessLayer(self, layer: Any, _context: Any, _feedback: Any) -> None:
        root = QgsRuleBasedRenderer.Rule(None)

        def add(label: str, rule: str, symbol: Any) -> None:
            symbol.symbolLayer(0).setRenderingPass(len(root.children()))
            root.appendChild(QgsRuleBasedRenderer.Rule(symbol, 0, 0, rule, label))

        def line(colour: str, width: float) -> Any:
            return QgsLineSymbol.createSimple(
                {"color": colour, "width": str(width), "capstyle": "round"}
            )

        steps = [self.unit * factor for factor in (0.5, 2, 4, 1e12)]
        add(
            f"Flow changes by under {steps[0]:g}",
            f'abs("change_tot") < {steps[0]}',
            line("#cfd4da", 0.15),
        )
        for sign, word, colour in (1, "up", "#2a9d8f"), (-1, "down", "#8e5ea2"):
            for i, width in enumerate((0.35, 0.7, 1.3)):
                change = f'{sign} * "change_tot"'
                rule = f"{change} >= {steps[i]} and {change} < {steps[i + 1]}"
                add(f"Flow {word} by {steps[i]:g} or more", rule, line(colour, width))
        for label, rule, colour, size in ERRORS:
            mark = QgsMarkerLineSymbolLayer.create({"placement": "centralpoint"})
            symbol = QgsLineSymbol()
            mark.setSubSymbol(
                QgsMarkerSymbol.createSimple(
                    {"color": colour, "size": str(size), "outline_color": "#22282f"}
                )
            )
            symbol.changeSymbolLayer(0, mark)
            add(label, rule, symbol)
        layer.setRenderer(QgsRuleBasedRenderer(root))
        layer.triggerRepaint()
