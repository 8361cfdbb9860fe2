"""The fields of the algorithms' forms, and the flags that their values stand for.

Saved models refer to a field by its name and to a choice by its place, so neither may change. Every
field starts blank, and a blank one leaves its option to a settings file or an earlier estimate.
"""

from __future__ import annotations

import textwrap
from typing import Any, NamedTuple, Sequence

from qgis import core

LIST = "aeq_odpfe_list"  # the name under which `lists.py` registers its widget
NAMES = {  # of the fields that are not called after their options
    "project": "PROJECT_FOLDER",
    "counts": "COUNT_FILES",
    "station_field": "LINK_STATION_FIELD",
    "others": "OTHER_MATRIX",
    "scheme": "SCHEMES",
    "output": "LAYERS",
}
LABELS = {  # in place of those that the options' help would give
    "project": "AequilibraE project folder",
    "scenario": "Scenario, if not the root",
    "matrix": "Prior matrix",
    "counts": "Files of counts, beside the layer or in its place",
    "config": "Settings file, for periods, classes and more",
    "others": "Matrices to compare with it, with semicolons between",
    "scheme": "Schemes, with semicolons between",
    "update": "Or an estimate to update with newer counts",
    "station_field": "Link field with the counts' stations, to join them by",
    "cap": "Cap of the pivot; 5 if blank",
    "vdf": "Volume-delay function",
    "alpha": "Alpha: a number or a link field; 0.15 for BPR if blank",
    "beta": "Beta: a number or a link field; 4 for BPR if blank",
    "aim": "Aim: how far to go towards the counts",
    "report": "Report",
    "workbook": "Workbook of every table",
    "layers": "GeoPackage of every layer",
    "output": "GeoPackage of the layer",
}
# The forms of earlier releases started with the defaults filled in, and models have saved those.
MARKS_OF_AN_EARLIER_FORM = {"DISTANCE_FIELD": "distance", "SEARCH_RADIUS": "100"}
FORMER_DEFAULTS = {"count_factor": "1", "capacity_field": "capacity", "units": "vehicles"}


class Field(NamedTuple):
    """One flag or argument of a command, as `plugin_zip.py` describes it."""

    key: str
    about: str
    flag: str = ""  # none for an argument by position
    kind: str = "text"  # or flag, file, files, folder or output
    endings: str = ""  # that an output's file may have
    default: Any = None
    choices: Sequence[str] = ()
    offers: str = ""  # one of the lists of `aeq-odpfe contents`
    several: bool = False  # the flag is repeated for each part between semicolons
    required: bool = False

    @property
    def name(self) -> str:
        """The name by which models and scripts know the field."""
        return NAMES.get(self.key, self.key.upper())

    @property
    def default_text(self) -> str:
        """The option's default as one would type it."""
        return f"{self.default:g}" if isinstance(self.default, float) else str(self.default)

    def label(self) -> str:
        """Return the words above the field. They begin as its flag does, which messages name."""
        words = self.key.replace("_", " ")
        label = self.about if self.about.startswith(words) else f"{words}: {self.about}"
        label = LABELS.get(self.key, label[0].upper() + label[1:])
        label += f"; {self.default_text} if blank" if self.default else ""
        return textwrap.fill(label.replace("not given", "blank").replace("`", ""), 64)

    def parameter(self) -> Any:
        """Return the field as a parameter of QGIS."""
        named = self.name, self.label()
        optional = not self.required
        if self.kind == "flag":
            parameter = core.QgsProcessingParameterBoolean(*named, False)
        elif self.kind in ("file", "folder"):
            kind = getattr(core.QgsProcessingParameterFile.Behavior, self.kind.capitalize())
            parameter = core.QgsProcessingParameterFile(*named, kind, optional=optional)
        elif self.kind == "files":
            kind = core.QgsProcessing.SourceType.TypeFile
            parameter = core.QgsProcessingParameterMultipleLayers(*named, kind, optional=optional)
        elif self.kind == "output":
            files = ";;".join(f"{end.upper()} files (*.{end})" for end in self.endings.split())
            parameter = core.QgsProcessingParameterFileDestination(*named, files, optional=optional)
            parameter.setCreateByDefault(self.required or self.key == "report")
        elif self.choices:
            parameter = core.QgsProcessingParameterEnum(*named, self.choices, optional=optional)
        elif self.offers:
            parameter = _ListedText(*named, optional=optional)
            widget = {"widget_type": LIST, "offers": self.offers, "several": self.several}
            parameter.setMetadata({"widget_wrapper": widget})
        else:
            parameter = core.QgsProcessingParameterString(*named, optional=optional)
        parameter.setHelp(f"{self.flag or self.key}: {self.about}")
        return parameter

    def texts(self, algorithm: Any, values: dict[str, Any], context: Any) -> list[str]:
        """Return what the user gave in the field, with one text for each use of its flag."""
        asked = values, self.name, context
        if self.kind == "flag":
            return ["on"] * algorithm.parameterAsBoolean(*asked)
        if self.kind == "files":
            return list(filter(None, algorithm.parameterAsFileList(*asked)))
        if self.kind == "output":
            return list(filter(None, [algorithm.parameterAsFileOutput(*asked)]))
        text = algorithm.parameterAsString(*asked)
        if text and self.choices:
            text = self.choices[algorithm.parameterAsEnum(*asked)]
        return list(filter(None, map(str.strip, text.split(";") if self.several else [text])))

    def says_nothing(self, text: str, values: dict[str, Any]) -> bool:
        """Return whether a text is a default that the user did not choose, or need not have."""
        is_earlier = any(values.get(key) == mark for key, mark in MARKS_OF_AN_EARLIER_FORM.items())
        is_older = is_earlier and values.get("RESCALE_PRIOR") is None
        if is_older and text == FORMER_DEFAULTS.get(self.key):
            return True
        may_override = (values.get("CONFIG") or values.get("UPDATE")) and not is_earlier
        return bool(self.default) and text == self.default_text and not may_override


class _ListedText(core.QgsProcessingParameterString):
    """A text with a list. QGIS finds its widget by `widget_type`, and before 3.40 by its type."""

    def type(self) -> str:
        return "string" if core.Qgis.versionInt() >= 34000 else LIST


def layer(name: str, label: str) -> Any:
    """Return an optional parameter for a layer, which may have any geometry or none."""
    any_layer = [core.QgsProcessing.SourceType.TypeVector]
    return core.QgsProcessingParameterFeatureSource(name, label, any_layer, optional=True)


def fold(parameter: Any) -> None:
    """Move a parameter under the form's advanced ones."""
    parameter.setFlags(parameter.flags() | core.QgsProcessingParameterDefinition.Flag.FlagAdvanced)
