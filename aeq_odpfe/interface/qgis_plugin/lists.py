"""Text fields that offer what the chosen project has, as a list. Anything can still be typed."""

from __future__ import annotations

from typing import Any

from qgis.core import QgsProcessingContext, QgsProcessingParameters
from qgis.gui import (
    QgsAbstractProcessingParameterWidgetWrapper,
    QgsProcessingParameterWidgetFactoryInterface,
)
from qgis.PyQt import sip
from qgis.PyQt.QtCore import QObject
from qgis.PyQt.QtWidgets import QComboBox

from . import engine
from .form import LIST

DEPENDS_ON = "PROJECT_FOLDER", "SCENARIO", "MATRIX"
_lists: list[_List] = []  # QGIS calls their wrappers, but does not keep them alive


class ListFactory(QgsProcessingParameterWidgetFactoryInterface):
    """What QGIS asks for a list's widget, and for what may feed that field in a model."""

    def parameterType(self) -> str:
        return LIST

    def createWidgetWrapper(self, parameter: Any, dialog_type: Any) -> Any:
        return _Wrapper(parameter, dialog_type)

    def compatibleParameterTypes(self) -> list[str]:
        return ["string", "number", "file", "field"]

    def compatibleOutputTypes(self) -> list[str]:
        return ["outputString", "outputNumber", "outputFile", "outputFolder"]


class _Wrapper(QgsAbstractProcessingParameterWidgetWrapper):
    """What QGIS calls for the field. Its registry wraps the C++ object anew, after which this one
    cannot reach it. So the work is done by a child, which can."""

    def __init__(self, parameter: Any, dialog_type: Any) -> None:
        super().__init__(parameter, dialog_type)
        self.list = _List(self)
        _lists[:] = [each for each in _lists if not sip.isdeleted(each)] + [self.list]

    def createWidget(self) -> QComboBox:
        return self.list.new_box()

    def setWidgetValue(self, value: Any, context: Any) -> None:
        text = QgsProcessingParameters.parameterAsString(self.list.parameter, value, context)
        self.list.box.setEditText(text)

    def widgetValue(self) -> str:
        return str(self.list.box.currentText())

    def postInitialize(self, wrappers: list[Any]) -> None:
        self.list.follow(wrappers)


class _List(QObject):
    """An editable list that is filled anew when the project, the scenario or the matrix changes."""

    def __init__(self, wrapper: _Wrapper) -> None:
        super().__init__(wrapper)
        self.parameter = wrapper.parameterDefinition()
        self._wrapper = wrapper
        self._about = self.parameter.metadata()["widget_wrapper"]
        self._sources: dict[str, Any] = {}
        self._before = ""  # the text while the list is open

    @property
    def box(self) -> QComboBox:
        """The widget, which QGIS also wraps anew."""
        return self.parent().wrappedWidget()

    def new_box(self) -> QComboBox:
        """Return the widget, without its items as yet."""
        box = QComboBox()
        box.setEditable(True)
        box.setInsertPolicy(QComboBox.InsertPolicy.NoInsert)
        box.setCompleter(None)  # which would turn a typed name into another
        box.setToolTip(self.parameter.toolTip())
        box.editTextChanged.connect(self._has_changed)
        if self._about["several"]:
            box.highlighted.connect(self._remember)
            box.textActivated.connect(self._add)
        return box

    def _has_changed(self, _text: str) -> None:
        self.parent().widgetValueHasChanged.emit(self.parent())

    def _remember(self, _row: int) -> None:
        self._before = self.box.currentText()

    def _add(self, item: str) -> None:
        """Put the item that was picked after those that the field had."""
        names = filter(None, map(str.strip, [*self._before.split(";"), item]))
        self.box.setEditText("; ".join(dict.fromkeys(names)))
        self._before = ""

    def follow(self, wrappers: list[Any]) -> None:
        """Fill the list now, and whenever one of the fields that it depends on changes."""
        for wrapper in wrappers:
            name = wrapper.parameterDefinition().name()
            if name in DEPENDS_ON and name != self.parameter.name():
                self._sources[name] = wrapper
                wrapper.widgetValueHasChanged.connect(self._refill)
        self._refill()

    def _value_of(self, name: str) -> str:
        if not (source := self._sources.get(name)):
            return ""
        asked = source.parameterDefinition(), source.parameterValue(), QgsProcessingContext()
        return str(QgsProcessingParameters.parameterAsString(*asked)).strip()

    def _refill(self, *_: Any) -> None:
        """Offer what the chosen project has, and keep the text that is typed."""
        contents = engine.contents_of(self._value_of("PROJECT_FOLDER"), self._value_of("SCENARIO"))
        if self._about["offers"] == "cores":
            items = contents.get("matrices", {}).get(self._value_of("MATRIX"), [])
        else:
            items = list(contents.get(self._about["offers"], []))
        box = self.box
        text = box.currentText()
        box.blockSignals(True)
        box.clear()
        box.addItems(items)
        box.setCurrentIndex(box.findText(text))
        box.setEditText(text)
        box.blockSignals(False)
