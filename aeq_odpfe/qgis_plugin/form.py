"""The form. Its options, with their help and defaults, are the command's own."""

from __future__ import annotations

from typing import Any, Iterator

from qgis.core import (
    QgsProcessing,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterEnum,
    QgsProcessingParameterFeatureSink,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterField,
    QgsProcessingParameterFile,
    QgsProcessingParameterFileDestination,
    QgsProcessingParameterString,
)

from .engine import ENGINE

COLUMNS = {
    "link_id": "Link id field",
    "direction": "Direction field: 1 or AB, -1 or BA, 0 or both",
    "count": "Count field",
    "std": "Standard error field",
    "station": "Station field",
    "screenline": "Screenline field",
    "class": "Class field",
    "hold_out": "Field that marks counts to hold out",
    "from_node": "From-node field, in place of the link id",
    "to_node": "To-node field",
}
MAIN = {
    "name": "Name of the new matrix",
    "overwrite": "Replace an earlier estimate of that name",
    "time_field": "Free-flow time field of the links",
    "capacity_field": "Capacity field of the links",
    "vdf": "Volume-delay function",
    "alpha": "Alpha: a number or a link field",
    "beta": "Beta: a number or a link field",
    "through_centroids": "Let paths pass through centroids",
    "period_hours": "Hours that the matrix and counts cover",
}
# The form has these in another shape, or they need a settings file.
OTHERWISE = "project matrix counts report classes columns path_flows max_rmse uncertainty"
ADVANCED = [key for key in ENGINE["options"] if key not in [*MAIN, *OTHERWISE.split()]]


def parameters() -> Iterator[Any]:
    folder = QgsProcessingParameterFile.Behavior.Folder
    yield QgsProcessingParameterFile("PROJECT_FOLDER", "AequilibraE project folder", folder)
    yield _option("matrix", "Prior matrix: its name in the project", optional=False)
    yield QgsProcessingParameterFeatureSource(
        "COUNTS", "Counts layer", [QgsProcessing.SourceType.TypeVector]
    )
    for number, (column, label) in enumerate(COLUMNS.items()):
        usual = column if number < 3 else None
        field = QgsProcessingParameterField(
            f"{column.upper()}_FIELD", label, usual, "COUNTS", optional=column != "count"
        )
        yield field if usual else _folded(field)
    for key, label in MAIN.items():
        yield _option(key, label, optional=key != "name")
    yield _folded(
        QgsProcessingParameterFile(
            "CONFIG",
            "Settings file, for classes and more",
            optional=True,
            fileFilter="YAML (*.yml *.yaml)",
        )
    )
    for key in ADVANCED:
        yield _folded(
            _option(key, f"{key.replace('_', ' ').capitalize()}: {ENGINE['options'][key]['about']}")
        )
    yield QgsProcessingParameterFeatureSink(
        "OUTPUT", "Count errors and flow changes", QgsProcessing.SourceType.TypeVectorLine
    )
    yield QgsProcessingParameterFileDestination(
        "REPORT", "Report", "HTML files (*.html)", optional=True
    )


def _option(key: str, label: str, optional: bool = True) -> Any:
    about = ENGINE["options"][key]
    name = key.upper()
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
            name, label, about["default"], optional=optional and not about["default"]
        )
    parameter.setHelp(f"--{key.replace('_', '-')}: {about['about']}")
    return parameter


def _folded(parameter: Any) -> Any:
    parameter.setFlags(parameter.flags() | QgsProcessingParameterDefinition.Flag.FlagAdvanced)
    return parameter


def flags(algorithm: Any, values: dict[str, Any], context: Any) -> Iterator[str]:
    """Those that differ from their default, which leaves the rest to a settings file."""
    for key in ["matrix", *MAIN, *ADVANCED]:
        about = ENGINE["options"][key]
        name = key.upper()
        flag = "--" + key.replace("_", "-")
        if about["kind"] == "flag":
            if algorithm.parameterAsBoolean(values, name, context):
                yield flag
            continue
        value = algorithm.parameterAsString(values, name, context).strip()
        if value and about["choices"]:
            value = about["choices"][algorithm.parameterAsEnum(values, name, context)]
        if value and value not in (str(about["default"]), str(about["default"]).replace(".0", "")):
            yield f"{flag}={value}"
