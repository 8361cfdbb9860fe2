"""Handing a layer of counts to the command, as a CSV file."""

from __future__ import annotations

import csv
import re
from pathlib import Path
from typing import Any, NamedTuple, Sequence

from qgis.core import (
    NULL,
    QgsCoordinateReferenceSystem,
    QgsCoordinateTransform,
    QgsProcessingException,
    QgsProcessingUtils,
    QgsWkbTypes,
)

from .engine import ENGINE
from .form import FIELDS

LON_LAT = "EPSG:4326"
# A field that has one of the command's names is read only if the form names it, but for these.
READ_BY_NAME = "heading road road_type lon lat x y status opposite_link_id"
# These change the fit, so they are read too if their values show that they are ours.
CHANGE_THE_FIT = {
    "std": r"[\d.,]+",
    "class": "cars?|autos?|trucks?|lorr(y|ies)|[hl]gvs?|vans?|bus(es)?|motorcycles?|light|heavy",
    "bound": "upper|lower|max|min",
    "units": "veh(icles)?|pc[eu]",
    "hold_out": "1|true|yes|[txy]",
}
MAY_NAME_A_DIRECTION = re.compile("ab|ba|[nsew]b|bound", re.IGNORECASE)


class ExportedCounts(NamedTuple):
    """The CSV copy of a layer of counts, with the flags that read it; empty without a layer."""

    file: str = ""
    layer_name: str = ""
    feature_ids: Sequence[int] = ()  # by row of the file, less its header
    flags: Sequence[str] = ()
    warnings: Sequence[str] = ()

    def reword(self, message: str) -> str:
        """Return a message that speaks of the layer and its features, in place of the file and its
        rows."""
        if not self.file or self.file not in message:
            return message

        def features(match: Any) -> str:
            ids = re.sub(r"\d+", lambda row: str(self.feature_ids[int(row[0]) - 2]), match[1])
            return f"feature {ids}"

        lines = [
            re.sub(r"\brows? (\d+((, | to )\d+)*)", features, line) if self.file in line else line
            for line in message.split("\n")
        ]
        message = "\n".join(lines).replace(self.file, f"Layer '{self.layer_name}'")
        return message.replace("`aeq-odpfe locate`", '"Locate counts"')


def export_counts(algorithm: Any, values: dict[str, Any], context: Any) -> ExportedCounts:
    """Write the form's layer of counts as a CSV file, with its chosen fields under our names."""
    is_left_to_file = not values.get("COUNTS") and values.get("CONFIG")
    if is_left_to_file or not algorithm.parameterDefinition("COUNTS"):
        return ExportedCounts()
    source = algorithm.parameterAsSource(values, "COUNTS", context)
    if source is None:
        raise QgsProcessingException(algorithm.invalidSourceError(values, "COUNTS"))
    names = source.fields().names()
    chosen = _chosen_fields(algorithm, source, values, context)
    file = str(Path(QgsProcessingUtils.generateTempFilename("counts.csv")))
    flags = [f"--counts={file}"]
    unread = {"fid"} | {key for column in chosen for key in ENGINE["columns"][column]}
    if "count" in chosen and not algorithm.KEEPS_ALL_FIELDS:
        for column in ENGINE["columns"].keys() - set(READ_BY_NAME.split()):
            unread.update(ENGINE["columns"][column])
    columns = {name: name for name in names if _key(name) not in unread}
    # The command has to see a name such as am_ab, which says what direction was counted.
    if chosen.get("count") in columns and MAY_NAME_A_DIRECTION.search(chosen["count"]):
        flags.append(f"--columns=count={chosen.pop('count')}")
    columns.update(chosen)
    warnings = [
        f"The field '{name}' is not read. If it should be, choose it under the advanced parameters."
        for name in names
        if name not in columns.values() and _key(name) in map(_key, CHANGE_THE_FIT)
    ]

    to_lon_lat = None
    if source.wkbType() != QgsWkbTypes.Type.NoGeometry and source.sourceCrs().isValid():
        lon_lat = QgsCoordinateReferenceSystem(LON_LAT)
        to_lon_lat = QgsCoordinateTransform(source.sourceCrs(), lon_lat, context.transformContext())
        flags.append(f"--crs={LON_LAT}")
    feature_ids = []
    with Path(file).open("w", newline="", encoding="utf-8") as stream:
        rows = csv.writer(stream)
        rows.writerow([*columns, *(["geometry_x", "geometry_y"] if to_lon_lat else [])])
        for feature in source.getFeatures():
            cells = [_as_text(feature[field]) for field in columns.values()]
            rows.writerow(cells + _place(feature.geometry(), to_lon_lat))
            feature_ids.append(feature.id())
    return ExportedCounts(file, source.sourceName(), feature_ids, flags, warnings)


def _chosen_fields(
    algorithm: Any, source: Any, values: dict[str, Any], context: Any
) -> dict[str, str]:
    """Return the layer's field for each of our columns that the form names or its values show."""
    names = source.fields().names()
    chosen = {}
    for column in FIELDS:
        parameter = f"{column.upper()}_FIELD"
        if algorithm.parameterDefinition(parameter):
            field = algorithm.parameterAsString(values, parameter, context)
            if field in names:
                chosen[column] = field
            elif field and field != column:
                message = f"Layer '{source.sourceName()}' has no field '{field}'."
                raise QgsProcessingException(message)
    for column, pattern in () if algorithm.KEEPS_ALL_FIELDS else CHANGE_THE_FIT.items():
        for name in names:
            is_free = _key(name) in ENGINE["columns"][column] and name not in chosen.values()
            words = map(_as_text, source.uniqueValues(names.index(name), 100)) if is_free else []
            if any(re.fullmatch(pattern, word, re.IGNORECASE) for word in words):
                chosen.setdefault(column, name)
    return chosen


def _key(name: str) -> str:
    """Return a field's name as the command compares it: its letters and digits, in lower case."""
    return re.sub(r"[\W_]", "", name.casefold())


def _as_text(cell: Any) -> str:
    """Return the value of a feature's field as one line of text."""
    if cell is None or cell == NULL:
        return ""
    if isinstance(cell, bool):  # as QGIS 3.44 types a column that has only 1 and 0
        return str(int(cell))
    for convert in "toPyDateTime", "toPyDate", "toPyTime":
        if hasattr(cell, convert):
            return str(getattr(cell, convert)())
    return " ".join(str(cell).splitlines())


def _place(geometry: Any, to_lon_lat: Any) -> list[Any]:
    """Return a feature's longitude and latitude, or nothing if it has none. A line gives its
    middle."""
    if to_lon_lat is None or geometry.isEmpty():
        return []
    is_line = geometry.type() == QgsWkbTypes.GeometryType.LineGeometry
    point = geometry.interpolate(geometry.length() / 2) if is_line else geometry.centroid()
    if point.isEmpty():
        return []
    place = to_lon_lat.transform(point.asPoint())
    return [place.x(), place.y()]
