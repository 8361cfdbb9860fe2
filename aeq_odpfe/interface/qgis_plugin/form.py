"""The parts of the forms. Their options, with their help and defaults, are the command's own."""

from __future__ import annotations

from functools import lru_cache
from pathlib import Path
from typing import Any, Collection, Iterator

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
# The list that each option is chosen from.
LISTS = {"scenario": "scenarios", "mode": "modes", "core": "cores"}
LISTS.update(dict.fromkeys(["matrix", "prior_std", "lower", "upper"], "matrices"))
LISTS.update(dict.fromkeys(["station_field", "group_by"], "link_fields"))
NUMERIC = "time_field capacity_field alpha beta tau length cost_field fixed_cost preload "
NUMERIC += "distance_field"
LISTS.update(dict.fromkeys(NUMERIC.split(), "numeric_fields"))
# The forms have these in another shape, or they need a settings file.
OTHERWISE = "project counts report layers reading classes periods path_flows max_rmse uncertainty"
OTHERWISE += " workbook"
# Models and scripts of earlier releases hold these, which were the defaults and said nothing.
FORMER_DEFAULTS = {"count_factor": "1", "capacity_field": "capacity", "units": "vehicles"}


def project() -> Iterator[Any]:
    folder = QgsProcessingParameterFile.Behavior.Folder
    yield QgsProcessingParameterFile("PROJECT_FOLDER", "AequilibraE project folder", folder)
    yield option("scenario", "Scenario, if not the root")


def prior(label: str = "Prior matrix") -> Iterator[Any]:
    yield option("matrix", f"{label}, unless a settings file names it")
    yield option("core", "Its cores, with commas between; all if blank")


def chosen_from(choices: str, name: str, label: str, optional: bool = False) -> Any:
    return _listed(QgsProcessingParameterString(name, label, optional=optional), choices)


def counts_layer(optional: bool = False) -> Any:
    any_layer = [QgsProcessing.SourceType.TypeVector]
    return QgsProcessingParameterFeatureSource(
        "COUNTS", "Counts layer", any_layer, optional=optional
    )


def counts() -> Iterator[Any]:
    yield counts_layer(optional=True)  # a settings file may name them
    for column in FIELDS:
        parameter = field(column, is_usual=column in USUAL_FIELDS)
        yield parameter if column in USUAL_FIELDS else folded(parameter)


def field(column: str, is_usual: bool) -> Any:
    """A usual one is chosen if the layer has a field of its name."""
    default = column if is_usual else None
    name = f"{column.upper()}_FIELD"
    return QgsProcessingParameterField(name, FIELDS[column], default, "COUNTS", optional=True)


def assignment() -> Iterator[Any]:
    for key, label in ASSIGNMENT.items():
        yield option(key, label)


def advanced(algorithm: Any, keys: Collection[str]) -> Iterator[Any]:
    """A settings file, and those of these options that the form does not have yet."""
    label = "Settings file, for periods, classes and more"
    yaml = "YAML (*.yml *.yaml)"
    yield folded(QgsProcessingParameterFile("CONFIG", label, optional=True, fileFilter=yaml))
    for key in ENGINE["options"]:
        is_there = algorithm.parameterDefinition(_name_of(key)) or key in OTHERWISE.split()
        if key in keys and not is_there:
            yield folded(option(key))


def growth() -> Any:
    label = "Factor by which the trips grow, if over 3 or under a third"
    return folded(QgsProcessingParameterString("GROWTH", label, optional=True))


def report() -> Any:
    html = "HTML files (*.html)"
    return QgsProcessingParameterFileDestination("REPORT", "Report", html, optional=True)


def _name_of(key: str) -> str:
    """STATION_FIELD is the field of the counts."""
    return "LINK_STATION_FIELD" if key == "station_field" else key.upper()


def option(key: str, label: str = "", optional: bool = True) -> Any:
    about = ENGINE["options"][key]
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
            name, label, _default_of(key), optional=optional and not about["default"]
        )
    parameter.setHelp(f"--{key.replace('_', '-')}: {about['about']}")
    return _listed(parameter, LISTS[key]) if key in LISTS else parameter


def _default_of(key: str) -> str | None:
    default = ENGINE["options"][key]["default"]
    return f"{default:g}" if isinstance(default, float) else default and str(default)


def _listed(parameter: Any, choices: str) -> Any:
    """It stays a text, so the model designer and saved models take it as they always did."""
    if has_hook_for_lists():
        parameter.setMetadata({"widget_wrapper": {"class": LIST_WIDGET, "choices": choices}})
    return parameter


@lru_cache(maxsize=None)
def has_hook_for_lists() -> bool:
    """QGIS plans to drop it, and the fields are then plain text. A server cannot import it."""
    try:
        code = Path(processing.__file__).with_name("gui").joinpath("wrappers.py").read_bytes()
    except OSError:
        return False
    return b"create_wrapper_from_metadata" in code


def folded(parameter: Any) -> Any:
    parameter.setFlags(parameter.flags() | QgsProcessingParameterDefinition.Flag.FlagAdvanced)
    return parameter


def flags(algorithm: Any, values: dict[str, Any], context: Any) -> Iterator[str]:
    """Those that differ from their default, which leaves the rest to a settings file."""
    if algorithm.parameterDefinition("CONFIG") and (
        config := algorithm.parameterAsFile(values, "CONFIG", context)
    ):
        yield f"--config={config}"
    is_of_earlier_form = values.get("DISTANCE_FIELD") and values.get("RESCALE_PRIOR") is None
    for key, about in ENGINE["options"].items():
        name = _name_of(key)
        flag = "--" + key.replace("_", "-")
        if key in OTHERWISE.split() or not algorithm.parameterDefinition(name):
            continue
        if about["kind"] == "flag":
            if algorithm.parameterAsBoolean(values, name, context):
                yield flag
            continue
        value = algorithm.parameterAsString(values, name, context).strip()
        if value and about["choices"]:
            value = about["choices"][algorithm.parameterAsEnum(values, name, context)]
        former = FORMER_DEFAULTS.get(key) if is_of_earlier_form else None
        if value and value not in (str(about["default"]), _default_of(key), former):
            yield f"{flag}={value}"
