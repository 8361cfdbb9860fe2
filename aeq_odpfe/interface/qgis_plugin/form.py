"""The fields of the algorithms' forms, and the flags that their values stand for.

Saved models refer to a field by its name and to a choice by its place, so neither may change.
"""

from __future__ import annotations

from functools import lru_cache
from pathlib import Path
from typing import Any, Iterator

import processing
from qgis.core import (
    QgsProcessing,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterEnum,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterField,
    QgsProcessingParameterFile,
    QgsProcessingParameterFileDestination,
    QgsProcessingParameterString,
)

from .engine import ENGINE

LIST_WIDGET = f"{__package__}.lists.ListWidget"  # by name, since a server has no widgets
FIELDS = {
    "count": "Count field",
    "link_id": "Link id field, if the counts have one",
    "direction": "Direction field: 1 or AB, -1 or BA, 0 or both",
    "heading": "Heading field: N, NB or degrees; blank for both ways",
    "std": "Standard error field",
    "station": "Station field",
    "screenline": "Screenline field",
    "class": "Class field",
    "bound": "Field that marks a count as an upper or lower bound",
    "units": "Units field: vehicles or pce",
    "hold_out": "Field that marks counts to hold out",
    "from_node": "From-node field, in place of the link id",
    "to_node": "To-node field",
    "road": "Road name field",
    "road_type": "Road class field",
}
USUAL_FIELDS = "count", "link_id", "direction", "heading"
ASSIGNMENT = {
    "mode": "Mode",
    "time_field": "Free-flow time field of the links",
    "capacity_field": "Capacity field of the links; capacity if blank",
    "vdf": "Volume-delay function",
    "alpha": "Alpha: a number or a link field",
    "beta": "Beta: a number or a link field",
    "through_centroids": "Let paths pass through centroids",
    "period_hours": "Hours that the matrix and counts cover",
}
# The advanced parameters leave these out: a form has them in another shape, or has no use for them.
NOT_ADVANCED = (
    "counts name overwrite report workbook layers reading path_flows max_rmse uncertainty"
)
# Models and scripts of earlier releases hold these, which were the defaults and said nothing.
FORMER_DEFAULTS = {"count_factor": "1", "capacity_field": "capacity", "units": "vehicles"}


def project() -> Iterator[Any]:
    """Yield the fields for the project's folder and its scenario."""
    folder = QgsProcessingParameterFile.Behavior.Folder
    yield QgsProcessingParameterFile("PROJECT_FOLDER", "AequilibraE project folder", folder)
    yield option("scenario", "Scenario, if not the root")


def prior(label: str = "Prior matrix") -> Iterator[Any]:
    """Yield the fields for the prior matrix and its cores."""
    yield option("matrix", f"{label}, unless a settings file names it")
    yield option("core", "Its cores, with commas between; all if blank")


def chosen_from(choices: str, name: str, label: str, optional: bool = False) -> Any:
    """Return a text field that is no option, and offers one of the project's lists, such as
    matrices."""
    return _listed(QgsProcessingParameterString(name, label, optional=optional), choices)


def counts_layer(optional: bool = False) -> Any:
    """Return the field for the layer of counts, which may have any geometry or none."""
    any_layer = [QgsProcessing.SourceType.TypeVector]
    return QgsProcessingParameterFeatureSource(
        "COUNTS", "Counts layer", any_layer, optional=optional
    )


def counts() -> Iterator[Any]:
    """Yield the field for the layer of counts, and one for each column that it can supply."""
    yield counts_layer(optional=True)  # a settings file may name them
    for column in FIELDS:
        parameter = field(column, is_usual=column in USUAL_FIELDS)
        yield parameter if column in USUAL_FIELDS else folded(parameter)


def field(column: str, is_usual: bool) -> Any:
    """Return the field in which the user says which of the layer's fields holds one of our columns.

    For a usual column, a field of the same name is chosen from the start.
    """
    default = column if is_usual else None
    name = f"{column.upper()}_FIELD"
    return QgsProcessingParameterField(name, FIELDS[column], default, "COUNTS", optional=True)


def assignment() -> Iterator[Any]:
    """Yield the fields for the options of the assignment that most runs need."""
    for key, label in ASSIGNMENT.items():
        yield option(key, label)


def advanced(algorithm: Any, without: tuple[str, ...] = ()) -> Iterator[Any]:
    """Yield a field for a settings file, and one for each option that the form does not have yet.

    The options `without` are left out.
    """
    label = "Settings file, for periods, classes and more"
    yaml = "YAML (*.yml *.yaml)"
    yield folded(QgsProcessingParameterFile("CONFIG", label, optional=True, fileFilter=yaml))
    left_out = *NOT_ADVANCED.split(), *without
    for key in ENGINE["commands"][algorithm.command()]:
        if key not in left_out and not algorithm.parameterDefinition(_name_of(key)):
            yield folded(option(key))


def growth() -> Any:
    """Return the advanced field that confirms an unusually large or small growth."""
    return folded(option("growth", "Factor by which the trips grow, if over 3 or under a third"))


def report() -> Any:
    """Return the field for the file of the HTML report."""
    html = "HTML files (*.html)"
    return QgsProcessingParameterFileDestination("REPORT", "Report", html, optional=True)


def _name_of(key: str) -> str:
    """Return the name of an option's field. STATION_FIELD is taken by the layer of counts."""
    return "LINK_STATION_FIELD" if key == "station_field" else key.upper()


def option(key: str, label: str = "", optional: bool = True, **changes: Any) -> Any:
    """Return the field for one of the command's options, with its help, default and choices.

    `changes` replace the option's `default` or `choices` in this form.
    """
    about = {**ENGINE["options"][key], **changes}
    name = _name_of(key)
    label = label or f"{key.replace('_', ' ').capitalize()}: {about['about']}"
    if about["kind"] == "flag":
        parameter = QgsProcessingParameterBoolean(name, label, False)
    elif about["kind"] == "file":
        parameter = QgsProcessingParameterFile(name, label, optional=True)
    elif about["choices"]:
        first = about["choices"].index(about["default"]) if about["default"] else None
        parameter = QgsProcessingParameterEnum(
            name, label, about["choices"], defaultValue=first, optional=first is None
        )
    else:
        parameter = QgsProcessingParameterString(
            name, label, _as_typed(about["default"]), optional=optional and not about["default"]
        )
    parameter.setHelp(f"--{key.replace('_', '-')}: {about['about']}")
    return _listed(parameter, about["offers"]) if about["offers"] else parameter


def _as_typed(default: Any) -> str | None:
    """Return an option's default as its text field shows it."""
    return f"{default:g}" if isinstance(default, float) else default and str(default)


def _listed(parameter: Any, choices: str) -> Any:
    """Let a text field offer a list. It stays a text, so the model designer and saved models take
    it."""
    if has_hook_for_lists():
        parameter.setMetadata({"widget_wrapper": {"class": LIST_WIDGET, "choices": choices}})
    return parameter


@lru_cache(maxsize=None)
def has_hook_for_lists() -> bool:
    """Return whether this QGIS lets a plugin supply a field's widget.

    QGIS plans to drop that hook, and the fields are then plain text. We read its module, since a
    server cannot import it.
    """
    try:
        code = Path(processing.__file__).with_name("gui").joinpath("wrappers.py").read_bytes()
    except OSError:
        return False
    return b"create_wrapper_from_metadata" in code


def folded(parameter: Any) -> Any:
    """Move a field under the form's advanced parameters, and return it."""
    parameter.setFlags(parameter.flags() | QgsProcessingParameterDefinition.Flag.FlagAdvanced)
    return parameter


def flags(algorithm: Any, values: dict[str, Any], context: Any) -> Iterator[str]:
    """Yield a flag for each field that differs from its default, leaving the rest to a settings
    file."""
    if algorithm.parameterDefinition("CONFIG") and (
        config := algorithm.parameterAsFile(values, "CONFIG", context)
    ):
        yield f"--config={config}"
    is_of_earlier_form = values.get("DISTANCE_FIELD") and values.get("RESCALE_PRIOR") is None
    for key in ENGINE["commands"][algorithm.command()]:
        name = _name_of(key)
        parameter = algorithm.parameterDefinition(name)
        if not parameter or parameter.isDestination() or key == "counts":
            continue
        flag = "--" + key.replace("_", "-")
        if parameter.type() == "boolean":
            if algorithm.parameterAsBoolean(values, name, context):
                yield flag
            continue
        value = algorithm.parameterAsString(values, name, context).strip()
        if value and parameter.type() == "enum":
            value = parameter.options()[algorithm.parameterAsEnum(values, name, context)]
        default = ENGINE["options"][key]["default"]
        former = FORMER_DEFAULTS.get(key) if is_of_earlier_form else None
        if value and value not in (str(default), _as_typed(default), former):
            yield f"{flag}={value}"
