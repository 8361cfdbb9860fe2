"""Text fields that offer what the chosen project has, as a list. Anything can still be typed."""

from __future__ import annotations

from functools import lru_cache
from pathlib import Path
from typing import Any

from qgis.core import QgsProcessingContext, QgsProcessingParameters
from qgis.gui import QgsAbstractProcessingParameterWidgetWrapper, QgsGui, QgsProcessingGui
from qgis.PyQt.QtWidgets import QComboBox

from . import engine

DEPENDS_ON = "PROJECT_FOLDER", "SCENARIO", "MATRIX"


class ListWidget:
    """What QGIS calls to make a parameter's widget. The model designer keeps its usual one."""

    def __new__(cls, parameter: Any, dialog: Any, _row: int, _column: int, choices: str) -> Any:
        kind = type(dialog).__name__
        if kind == "ModelerParametersDialog":
            wrapper = QgsGui.processingGuiRegistry().createModelerParameterWidget(
                dialog.model, dialog.childId, parameter, dialog.context
            )
        else:
            types = QgsProcessingGui.WidgetType
            wrapper = _ListWrapper(
                parameter, types.Batch if "Batch" in kind else types.Standard, choices
            )
        wrapper.setDialog(dialog)
        return wrapper


class _ListWrapper(QgsAbstractProcessingParameterWidgetWrapper):
    """An editable list that is filled anew when the project, the scenario or the matrix changes."""

    def __init__(self, parameter: Any, dialog_type: Any, choices: str) -> None:
        super().__init__(parameter, dialog_type)
        self._choices = choices
        self._sources: dict[str, Any] = {}

    def createWidget(self) -> QComboBox:
        box = QComboBox()
        box.setEditable(True)
        box.setInsertPolicy(QComboBox.InsertPolicy.NoInsert)
        box.setCompleter(None)  # which would turn a typed name into another
        box.setToolTip(self.parameterDefinition().toolTip())
        box.editTextChanged.connect(self._has_changed)
        return box

    @property
    def _box(self) -> QComboBox:
        """The list itself. It is asked for each time, as QGIS wraps it again once it has it."""
        return self.wrappedWidget()

    def _has_changed(self, _text: str) -> None:
        self.widgetValueHasChanged.emit(self)

    def setWidgetValue(self, value: Any, context: Any) -> None:
        text = QgsProcessingParameters.parameterAsString(self.parameterDefinition(), value, context)
        self._box.setEditText(text)

    def widgetValue(self) -> str:
        return str(self._box.currentText())

    def postInitialize(self, wrappers: list[Any]) -> None:
        super().postInitialize(wrappers)
        for wrapper in wrappers:
            name = wrapper.parameterDefinition().name()
            if name in DEPENDS_ON and name != self.parameterDefinition().name():
                self._sources[name] = wrapper
                wrapper.widgetValueHasChanged.connect(self._refill)
        self._refill()

    def _value_of(self, name: str) -> str:
        if name not in self._sources:
            return ""
        definition = self._sources[name].parameterDefinition()
        value = self._sources[name].parameterValue()
        return str(
            QgsProcessingParameters.parameterAsString(definition, value, QgsProcessingContext())
        )

    def _refill(self, *_: Any) -> None:
        """Offer what the chosen project has, and keep the text that is typed."""
        contents = contents_of(self._value_of("PROJECT_FOLDER"), self._value_of("SCENARIO").strip())
        if self._choices == "cores":
            items = contents.get("matrices", {}).get(self._value_of("MATRIX"), [])
        else:
            items = list(contents.get(self._choices, []))
        text = self._box.currentText()
        self._box.blockSignals(True)
        self._box.clear()
        self._box.addItems(items)
        self._box.setCurrentIndex(self._box.findText(text))
        self._box.setEditText(text)
        self._box.blockSignals(False)


def contents_of(project: str, scenario: str) -> dict[str, Any]:
    """Return a project's matrices, modes and link fields, or nothing until it and the scenario
    exist.

    The command takes a second, so it is asked only once for each state of the project's files.
    """
    folder = Path(project)
    if scenario not in ("", "root"):
        folder = folder / "scenarios" / scenario
    try:
        files = [*folder.glob("*.sqlite"), *(folder / "matrices").glob("*")]
        changed = tuple(file.stat().st_mtime_ns for file in files)
    except (OSError, ValueError):
        return {}
    return _asked(engine.python(), str(folder), changed) if project and changed else {}


@lru_cache(maxsize=16)
def _asked(_python: str, folder: str, _changed: tuple[int, ...]) -> dict[str, Any]:
    """Ask the command for a project's contents. The unused arguments are the keys of the cache."""
    return engine.ask(["contents", folder])
