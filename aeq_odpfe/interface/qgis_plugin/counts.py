"""Handing a layer of counts to the command, as a CSV file."""

from __future__ import annotations

import csv
import re
from pathlib import Path
from typing import Any, Iterator, NamedTuple, Sequence

from qgis import core

from . import form
from .engine import ENGINE, contents_of

LON_LAT = "EPSG:4326"
FIELDS = {  # by our name of the column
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
CHOSEN_BY_NAME = "count", "link_id", "direction", "heading", "road", "road_type"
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
    """The CSV copy of a layer of counts, which is empty without a layer."""

    file: str = ""
    layer_name: str = ""
    feature_ids: Sequence[int] = ()  # by row of the file, less its header

    def reword(self, message: str) -> str:
        """Return a message that speaks of the layer and its features, in place of the file and its
        rows."""
        if not self.file:
            return message

        def features(match: Any) -> str:
            ids = re.sub(r"\d+", lambda row: str(self.feature_ids[int(row[0]) - 2]), match[1])
            return f"feature {ids}"

        def of_features(passage: Any) -> str:
            return re.sub(r"\brows? (\d+((, | to )\d+)*)", features, passage[0])

        # What is said of the file goes on in the indented lines below.
        message = re.sub(rf".*{re.escape(self.file)}.*(\n .*)*", of_features, message)
        message = message.replace(self.file, f"Layer '{self.layer_name}'")
        return message.replace("`aeq-odpfe locate`", '"Locate counts"')


def parameters(columns: Sequence[str]) -> Iterator[Any]:
    """Yield the parameter for the layer, and those that say which field holds each column."""
    yield form.layer("COUNTS", "Counts layer")
    for column in columns:
        default = column if column in CHOSEN_BY_NAME else None
        name = f"{column.upper()}_FIELD"
        yield core.QgsProcessingParameterField(
            name, FIELDS[column], default, "COUNTS", optional=True
        )


def export(
    algorithm: Any, values: dict[str, Any], given: dict[str, Any], context: Any, feedback: Any
) -> ExportedCounts:
    """Write the form's layer of counts as a CSV file, with its chosen fields under our names. The
    file, and the options that read it, are added to those `given`."""
    if "counts" not in given or not values.get("COUNTS"):
        return ExportedCounts()
    source = algorithm.parameterAsSource(values, "COUNTS", context)
    if source is None:
        raise core.QgsProcessingException(algorithm.invalidSourceError(values, "COUNTS"))
    file = str(Path(core.QgsProcessingUtils.generateTempFilename("counts.csv")))
    given["counts"].insert(0, file)
    columns = _columns(source, _chosen_fields(algorithm, source, values, context), given)
    for name in source.fields().names():
        if name not in columns.values() and _key(name) in map(_key, CHANGE_THE_FIT):
            remedy = "If it should be, choose it under the advanced parameters."
            feedback.pushWarning(f"The field '{name}' is not read. {remedy}")

    to_lon_lat = None
    if source.wkbType() != core.QgsWkbTypes.Type.NoGeometry and source.sourceCrs().isValid():
        systems = source.sourceCrs(), core.QgsCoordinateReferenceSystem(LON_LAT)
        to_lon_lat = core.QgsCoordinateTransform(*systems, context.transformContext())
        given["crs"] = [LON_LAT]
    feature_ids = []
    with Path(file).open("w", newline="", encoding="utf-8") as stream:
        rows = csv.writer(stream)
        rows.writerow([*columns, *(["geometry_x", "geometry_y"] if to_lon_lat else [])])
        for feature in source.getFeatures():
            cells = [_as_text(feature[field]) for field in columns.values()]
            rows.writerow(cells + _place(feature.geometry(), to_lon_lat))
            feature_ids.append(feature.id())
    return ExportedCounts(file, source.sourceName(), feature_ids)


def _columns(source: Any, chosen: dict[str, str], given: dict[str, Any]) -> dict[str, str]:
    """Return the layer's field for each column of the copy, and add to the --columns `given`."""
    names = source.fields().names()
    earlier = {}  # the settings that an update inherits
    for name in given.get("update", []):
        estimates = contents_of(*given["project"], *given["scenario"]).get("about_estimates", {})
        earlier = estimates.get(name, {}).get("settings", {})
    inherited = {} if given["columns"] else earlier.get("columns", {})
    # The form picks a field that has our name by itself, so that is no choice against those.
    chosen = {
        ours: of for ours, of in chosen.items() if of != ours or inherited.get(of) not in names
    }
    kept = {ours: of for ours, of in inherited.items() if ours.split(":")[0] not in chosen}

    unread = {"fid"} | {key for column in chosen for key in ENGINE["columns"][column]}
    for column in ENGINE["columns"].keys() - set(READ_BY_NAME.split()) if "count" in chosen else ():
        unread.update(ENGINE["columns"][column])
    in_options = [*kept.values(), *(given["where"] or earlier.get("where", []))]
    unread -= {_key(word) for text in in_options for word in re.split("[=+]", text)}
    columns = {name: name for name in names if _key(name) not in unread}

    stated = {ours: ours for ours in chosen} if kept != inherited else {}
    # The command has to see a name such as am_ab, which says what direction was counted.
    if chosen.get("count") in columns and MAY_NAME_A_DIRECTION.search(chosen["count"]):
        stated["count"] = chosen.pop("count")
    if stated:  # which replaces all that is inherited; a field such as AADT2024 is of its own year
        stated.update((ours, of) for ours, of in kept.items() if not re.search(r"(19|20)\d\d", of))
    given["columns"] += [f"{ours}={theirs}" for ours, theirs in stated.items()]
    return {**columns, **chosen}


def _chosen_fields(
    algorithm: Any, source: Any, values: dict[str, Any], context: Any
) -> dict[str, str]:
    """Return the layer's field for each of our columns that the form names or its values show."""
    names = source.fields().names()
    chosen = {}
    for column in algorithm.COLUMNS:
        field = algorithm.parameterAsString(values, f"{column.upper()}_FIELD", context)
        if field in names:
            chosen[column] = field
        elif field and field != column:
            message = f"Layer '{source.sourceName()}' has no field '{field}'."
            raise core.QgsProcessingException(message)
    for column, pattern in CHANGE_THE_FIT.items() if "count" in algorithm.COLUMNS else ():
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
    if cell is None or cell == core.NULL:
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
    is_line = geometry.type() == core.QgsWkbTypes.GeometryType.LineGeometry
    point = geometry.interpolate(geometry.length() / 2) if is_line else geometry.centroid()
    if point.isEmpty():
        return []
    place = to_lon_lat.transform(point.asPoint())
    return [place.x(), place.y()]
