"""How the layers are drawn."""

from __future__ import annotations

from typing import Any, Iterator, NamedTuple

from qgis.core import (
    QgsEditorWidgetSetup,
    QgsGeometryGeneratorSymbolLayer,
    QgsLineSymbol,
    QgsMarkerLineSymbolLayer,
    QgsMarkerSymbol,
    QgsPalLayerSettings,
    QgsProperty,
    QgsRuleBasedRenderer,
    QgsVectorLayerSimpleLabeling,
    QgsWkbTypes,
)

INK = "#22282f"
# The colours of a rise and of a fall.
OF_FLOWS = "#2a9d8f", "#8e5ea2"
OF_ROUTES = "#1f5fa8", "#c0392b"
OF_TRIPS = "#495057", "#e64980"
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
STATUSES = {"placed": "#1b9e5a", "unsure": "#f08c00", "unplaced": "#c0392b"}
ON_LINK = 'make_point("link_lon", "link_lat")'


class Rule(NamedTuple):
    label: str
    condition: str
    symbol: Any


class Step(NamedTuple):
    """A class of changes."""

    label: str
    condition: str
    colour: str
    size: int  # 0, 1 or 2


def links(layer: Any) -> None:
    rules = _link_rules(layer, "change_tot", "Flow changes", ("Flow up", "Flow down"), OF_FLOWS)
    for label, condition, colour, size in ERRORS:
        mark = QgsMarkerLineSymbolLayer.create({"placement": "centralpoint"})
        mark.setSubSymbol(_marker(colour, size))
        symbol = QgsLineSymbol()
        symbol.changeSymbolLayer(0, mark)
        rules.append(Rule(label, condition, symbol))
    _draw(layer, rules)


def growth(layer: Any) -> None:
    words = "Volume up", "Volume down"
    _draw(layer, _link_rules(layer, "growth_tot", "Volume changes", words, OF_FLOWS))


def effect(layer: Any) -> None:
    words = "With the scheme, up", "With the scheme, down"
    _draw(layer, _link_rules(layer, "effect_tot", "The scheme changes it", words, OF_FLOWS))


def route_errors(layer: Any) -> None:
    words = "Routes put too few", "Routes put too many"
    _draw(layer, _link_rules(layer, "route_error_tot", "Routes are off", words, OF_ROUTES))


def time_changes(layer: Any) -> None:
    words = "Per cent slower,", "Per cent faster,"
    _draw(layer, _link_rules(layer, "percent", "Per cent changed,", words, OF_ROUTES[::-1]))
    _label(layer, '"corridor"')


def _link_rules(
    layer: Any, field: str, small: str, words: tuple[str, str], colours: tuple[str, str]
) -> list[Rule]:
    unit = _unit_of(layer, field)
    is_small = f'abs("{field}") < {unit / 2}'
    rules = [Rule(f"{small} by under {unit / 2:g}", is_small, _line("#cfd4da", 0.15))]
    for step in _steps(words, field, unit, colours):
        symbol = _line(step.colour, (0.35, 0.7, 1.3)[step.size])
        rules.append(Rule(step.label, step.condition, symbol))
    return rules


def trip_ends(layer: Any) -> None:
    unit = _unit_of(layer, "change")
    small = f'abs("change") < {unit / 2}'
    rules = [
        Rule(f"Trip ends change by under {unit / 2:g}", small, _marker("#cfd4da", 1.2, "square"))
    ]
    for step in _steps(("Trip ends up", "Trip ends down"), "change", unit, OF_TRIPS):
        symbol = _marker(step.colour, (2, 3.2, 4.8)[step.size], "square")
        rules.append(Rule(step.label, step.condition, symbol))
    _draw(layer, rules)


def desire_lines(layer: Any) -> None:
    rules = []
    for step in _steps(
        ("Trips up", "Trips down"), "change", _unit_of(layer, "change"), OF_TRIPS, least=0
    ):
        symbol = _line(step.colour, (0.3, 0.8, 1.6)[step.size])
        arrow = QgsMarkerLineSymbolLayer.create({"placement": "centralpoint"})
        arrow.setSubSymbol(
            _marker(step.colour, (2, 3.2, 4.8)[step.size], "filled_arrowhead", step.colour)
        )
        symbol.appendSymbolLayer(arrow)
        symbol.setOpacity(0.7)
        rules.append(Rule(step.label, step.condition, symbol))
    _draw(layer, rules)


def turns(layer: Any) -> None:
    """Those of an estimate, or of a forecast."""
    field = "volume" if "volume" in layer.fields().names() else "adjusted_flow"
    symbol = _line("#1f5fa8", 0.5)
    width = f'0.2 + 0.4 * min("{field}" / {_unit_of(layer, field)}, 5)'
    symbol.setDataDefinedWidth(QgsProperty.fromExpression(width))
    arrow = QgsMarkerLineSymbolLayer.create({"placement": "lastvertex"})
    arrow.setSubSymbol(_marker("#1f5fa8", 3, "triangle", "#1f5fa8"))
    arrow.subSymbol().setAngle(90)
    symbol.appendSymbolLayer(arrow)
    banned = Rule("Banned", '"banned" = 1', _line("#c0392b", 0.2))
    _draw(layer, [Rule("Turning volume", '"banned" = 0', symbol), banned])
    _label(layer, f'format_number("{field}", 0)', largest_scale=3000)


def suspects(layer: Any) -> None:
    _draw(layer, [Rule("Suspect count", "", _marker("#ffd400", 5, "triangle"))])
    _label(layer, "round(\"count\") || ' counted, ' || round(\"predicted\") || ' predicted'")


def located(layer: Any) -> None:
    """A line leads from each site to its link, where an arrow shows the direction."""
    rules = []
    for status, colour in STATUSES.items():
        symbol = _marker(colour, 2.4 if status == "placed" else 3.6)
        if status != "unplaced":
            leader = _line(colour, 0.3)
            symbol.insertSymbolLayer(0, _generated(f"make_line($geometry, {ON_LINK})", leader))
            arrow = _marker(colour, 3.4, "arrow")
            arrow.setDataDefinedAngle(QgsProperty.fromField("link_bearing"))
            symbol.appendSymbolLayer(_generated(f'if("direction" != 0, {ON_LINK}, NULL)', arrow))
            both_ways = _marker(colour, 2.2, "diamond")
            symbol.appendSymbolLayer(_generated(f'if("direction" = 0, {ON_LINK}, NULL)', both_ways))
        rules.append(Rule(status.capitalize(), f"\"status\" = '{status}'", symbol))
    _draw(layer, rules)
    text = "concat('link ' || \"link_id\", ' and ' || \"opposite_link_id\""
    text += ", if(\"status\" = 'placed', '', concat(if(\"link_id\", '? ', ''), \"reason\")))"
    _label(layer, text, largest_scale=10_000)
    choices = {
        "status": [{status: status} for status in STATUSES],
        "direction": [{"AB": "1"}, {"BA": "-1"}, {"both": "0"}],
    }
    for field, meanings in choices.items():
        setup = QgsEditorWidgetSetup("ValueMap", {"map": meanings})
        layer.setEditorWidgetSetup(layer.fields().indexOf(field), setup)


def _unit_of(layer: Any, field: str) -> float:
    """A round number, about a quarter of the largest changes."""
    changes = sorted(abs(feature[field]) for feature in layer.getFeatures() if feature[field]) or [
        4
    ]
    return float(f"{changes[len(changes) * 98 // 100] / 4:.1g}")


def _steps(
    words: tuple[str, str], field: str, unit: float, colours: tuple[str, str], least: float = 0.5
) -> Iterator[Step]:
    edges = [unit * factor for factor in (least, 2, 4, 1e12)]
    for sign, word, colour in (1, words[0], colours[0]), (-1, words[1], colours[1]):
        for size in range(3):
            change = f'{sign} * "{field}"'
            how_much = f"{edges[size]:g} or more" if edges[size] else f"under {edges[1]:g}"
            yield Step(
                label=f"{word} by {how_much}",
                condition=f"{change} >= {edges[size]} and {change} < {edges[size + 1]}",
                colour=colour,
                size=size,
            )


def _line(colour: str, width: float) -> Any:
    return QgsLineSymbol.createSimple({"color": colour, "width": str(width), "capstyle": "round"})


def _marker(colour: str, size: float, shape: str = "circle", outline: str = INK) -> Any:
    properties = {"name": shape, "color": colour, "size": str(size), "outline_color": outline}
    return QgsMarkerSymbol.createSimple(properties)


def _generated(expression: str, symbol: Any) -> Any:
    kind = "Line" if isinstance(symbol, QgsLineSymbol) else "Marker"
    generator = QgsGeometryGeneratorSymbolLayer.create(
        {"geometryModifier": expression, "SymbolType": kind}
    )
    generator.setSubSymbol(symbol)
    return generator


def _draw(layer: Any, rules: list[Rule]) -> None:
    """Later rules lie on top."""
    root = QgsRuleBasedRenderer.Rule(None)
    for level, rule in enumerate(rules):
        for part in rule.symbol.symbolLayers():
            part.setRenderingPass(level)
        root.appendChild(QgsRuleBasedRenderer.Rule(rule.symbol, 0, 0, rule.condition, rule.label))
    layer.setRenderer(QgsRuleBasedRenderer(root))


def _label(layer: Any, expression: str, largest_scale: float = 0) -> None:
    settings = QgsPalLayerSettings()
    settings.fieldName = expression
    settings.isExpression = True
    settings.dist = 2.5
    if layer.geometryType() == QgsWkbTypes.GeometryType.LineGeometry:
        settings.placement = QgsPalLayerSettings.Placement.Horizontal
    settings.scaleVisibility = bool(largest_scale)
    settings.minimumScale = largest_scale
    text = settings.format()
    text.buffer().setEnabled(True)
    text.setSize(8)
    settings.setFormat(text)
    layer.setLabeling(QgsVectorLayerSimpleLabeling(settings))
    layer.setLabelsEnabled(True)
