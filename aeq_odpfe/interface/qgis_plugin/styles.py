"""How the layers are drawn."""

from __future__ import annotations

from typing import Any, Iterator, NamedTuple

from qgis import core

INK = "#22282f"
# The colours of a rise and of a fall.
FLOW_COLOURS = "#2a9d8f", "#8e5ea2"
ROUTE_COLOURS = "#1f5fa8", "#c0392b"
TRIP_COLOURS = "#495057", "#e64980"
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
    """One entry of a layer's legend: the features that meet `condition` are drawn with `symbol`."""

    label: str
    condition: str
    symbol: Any


class Step(NamedTuple):
    """One band of rises or falls, such as flows that are up by 100 or more."""

    label: str
    condition: str
    colour: str
    size: int  # 0, 1 or 2


def links(layer: Any) -> None:
    """Draw each link by its change in flow, with a dot that shows the error at its count."""
    rules = _link_rules(layer, "change_tot", "Flow changes", ("Flow up", "Flow down"), FLOW_COLOURS)
    for label, condition, colour, size in ERRORS:
        symbol = core.QgsLineSymbol()
        symbol.changeSymbolLayer(0, _on_line(_marker(colour, size)))
        rules.append(Rule(label, condition, symbol))
    _draw(layer, rules)


def growth(layer: Any) -> None:
    """Draw each link by its growth from today to the later year."""
    words = "Volume up", "Volume down"
    _draw(layer, _link_rules(layer, "growth_tot", "Volume changes", words, FLOW_COLOURS))


def effect(layer: Any) -> None:
    """Draw each link by the change in volume that a scheme makes."""
    words = "With the scheme, up", "With the scheme, down"
    _draw(layer, _link_rules(layer, "effect_tot", "The scheme changes it", words, FLOW_COLOURS))


def route_errors(layer: Any) -> None:
    """Draw each link by the traffic that the assignment's routes put on it wrongly."""
    words = "Routes put too few", "Routes put too many"
    _draw(layer, _link_rules(layer, "route_error_tot", "Routes are off", words, ROUTE_COLOURS))


def time_changes(layer: Any) -> None:
    """Draw each link by the change in its calibrated time, labelled with its corridor."""
    words = "Per cent slower,", "Per cent faster,"
    _draw(layer, _link_rules(layer, "percent", "Per cent changed,", words, ROUTE_COLOURS[::-1]))
    _label(layer, '"corridor"')


def _link_rules(
    layer: Any, field: str, small: str, words: tuple[str, str], colours: tuple[str, str]
) -> list[Rule]:
    """Return rules that draw links thicker the more `field` differs from zero.

    `small` names the links that hardly differ. `words` and `colours` are for a rise and a fall.
    """
    unit = _unit_of(layer, field)
    is_small = f'abs("{field}") < {unit / 2}'
    rules = [Rule(f"{small} by under {unit / 2:g}", is_small, _line("#cfd4da", 0.15))]
    for step in _steps(words, field, unit, colours):
        symbol = _line(step.colour, (0.35, 0.7, 1.3)[step.size])
        rules.append(Rule(step.label, step.condition, symbol))
    return rules


def trip_ends(layer: Any) -> None:
    """Draw each zone as a square, larger the more its trip ends change."""
    unit = _unit_of(layer, "change")
    small = f'abs("change") < {unit / 2}'
    rules = [
        Rule(f"Trip ends change by under {unit / 2:g}", small, _marker("#cfd4da", 1.2, "square"))
    ]
    for step in _steps(("Trip ends up", "Trip ends down"), "change", unit, TRIP_COLOURS):
        symbol = _marker(step.colour, (2, 3.2, 4.8)[step.size], "square")
        rules.append(Rule(step.label, step.condition, symbol))
    _draw(layer, rules)


def desire_lines(layer: Any) -> None:
    """Draw an arrow for each of the largest changes between two zones."""
    rules = []
    unit = _unit_of(layer, "change")
    for step in _steps(("Trips up", "Trips down"), "change", unit, TRIP_COLOURS, least=0):
        symbol = _line(step.colour, (0.3, 0.8, 1.6)[step.size])
        arrow = _marker(step.colour, (2, 3.2, 4.8)[step.size], "filled_arrowhead", step.colour)
        symbol.appendSymbolLayer(_on_line(arrow))
        symbol.setOpacity(0.7)
        rules.append(Rule(step.label, step.condition, symbol))
    _draw(layer, rules)


def turns(layer: Any) -> None:
    """Draw each turn of an estimate or a forecast as an arrow whose width shows its volume."""
    field = "volume" if "volume" in layer.fields().names() else "adjusted_flow"
    symbol = _line("#1f5fa8", 0.5)
    width = f'0.2 + 0.4 * min("{field}" / {_unit_of(layer, field)}, 5)'
    symbol.setDataDefinedWidth(core.QgsProperty.fromExpression(width))
    arrow = _marker("#1f5fa8", 3, "triangle", "#1f5fa8")
    arrow.setAngle(90)
    symbol.appendSymbolLayer(_on_line(arrow, "lastvertex"))
    banned = Rule("Banned", '"banned" = 1', _line("#c0392b", 0.2))
    _draw(layer, [Rule("Turning volume", '"banned" = 0', symbol), banned])
    _label(layer, f'format_number("{field}", 0)', largest_scale=3000)


def suspects(layer: Any) -> None:
    """Mark each suspect count, labelled with what was counted and what was predicted."""
    _draw(layer, [Rule("Suspect count", "", _marker("#ffd400", 5, "triangle"))])
    _label(layer, "round(\"count\") || ' counted, ' || round(\"predicted\") || ' predicted'")


def located(layer: Any) -> None:
    """Draw each site by its status, with a line to its link and an arrow for its direction."""
    rules = []
    for status, colour in STATUSES.items():
        symbol = _marker(colour, 2.4 if status == "placed" else 3.6)
        if status != "unplaced":
            leader = _line(colour, 0.3)
            symbol.insertSymbolLayer(0, _generated(f"make_line($geometry, {ON_LINK})", leader))
            arrow = _marker(colour, 3.4, "arrow")
            arrow.setDataDefinedAngle(core.QgsProperty.fromField("link_bearing"))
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
        setup = core.QgsEditorWidgetSetup("ValueMap", {"map": meanings})
        layer.setEditorWidgetSetup(layer.fields().indexOf(field), setup)


def stretches(layer: Any) -> None:
    """Draw the stretch of road of each travel time by its status."""
    lines = {status: _line(colour, 0.7) for status, colour in STATUSES.items()}
    _draw(layer, [Rule(of.capitalize(), f"\"status\" = '{of}'", lines[of]) for of in lines])


def _unit_of(layer: Any, field: str) -> float:
    """Return a round number that is about a quarter of the largest values of a field."""
    changes = sorted(abs(feature[field]) for feature in layer.getFeatures() if feature[field])
    return float(f"{changes[len(changes) * 98 // 100] / 4:.1g}") if changes else 1.0


def _steps(
    words: tuple[str, str], field: str, unit: float, colours: tuple[str, str], least: float = 0.5
) -> Iterator[Step]:
    """Yield three bands of rises and three of falls, from `least`, 2 and 4 times the unit."""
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
    return core.QgsLineSymbol.createSimple(
        {"color": colour, "width": str(width), "capstyle": "round"}
    )


def _marker(colour: str, size: float, shape: str = "circle", outline: str = INK) -> Any:
    properties = {"name": shape, "color": colour, "size": str(size), "outline_color": outline}
    return core.QgsMarkerSymbol.createSimple(properties)


def _on_line(marker: Any, placement: str = "centralpoint") -> Any:
    """Return a part of a line's symbol that draws a marker at one place along the line."""
    part = core.QgsMarkerLineSymbolLayer.create({"placement": placement})
    part.setSubSymbol(marker)
    return part


def _generated(expression: str, symbol: Any) -> Any:
    """Return a part of a symbol that is drawn at the geometry which an expression gives."""
    kind = "Line" if isinstance(symbol, core.QgsLineSymbol) else "Marker"
    generator = core.QgsGeometryGeneratorSymbolLayer.create(
        {"geometryModifier": expression, "SymbolType": kind}
    )
    generator.setSubSymbol(symbol)
    return generator


def _draw(layer: Any, rules: list[Rule]) -> None:
    """Draw a layer by these rules, of which the later ones lie on top."""
    root = core.QgsRuleBasedRenderer.Rule(None)
    for level, rule in enumerate(rules):
        for part in rule.symbol.symbolLayers():
            part.setRenderingPass(level)
        root.appendChild(
            core.QgsRuleBasedRenderer.Rule(rule.symbol, 0, 0, rule.condition, rule.label)
        )
    layer.setRenderer(core.QgsRuleBasedRenderer(root))


def _label(layer: Any, expression: str, largest_scale: float = 0) -> None:
    """Label a layer's features, only on maps closer than 1:`largest_scale` if that is given."""
    settings = core.QgsPalLayerSettings()
    settings.fieldName = expression
    settings.isExpression = True
    settings.dist = 2.5
    if layer.geometryType() == core.QgsWkbTypes.GeometryType.LineGeometry:
        settings.placement = core.QgsPalLayerSettings.Placement.Horizontal
    settings.scaleVisibility = bool(largest_scale)
    settings.minimumScale = largest_scale
    text = settings.format()
    text.buffer().setEnabled(True)
    text.setSize(8)
    settings.setFormat(text)
    layer.setLabeling(core.QgsVectorLayerSimpleLabeling(settings))
    layer.setLabelsEnabled(True)
