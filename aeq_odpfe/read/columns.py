"""The columns that users' tables can have, and the opening of a table from any source."""

from collections.abc import Iterable
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd

from ..core.errors import Findings, did_you_mean, refusal
from ..core.network import AB, BA, BOTH
from ..core.options import AssignmentSettings, Settings
from ..project.folder import read_table
from ..project.links import read_link_field
from .directions import HEADINGS, MOVEMENTS
from .filters import with_rows_chosen
from .formats import read_file
from .layers import GEOMETRY_X, GEOMETRY_Y, from_frame
from .sheet import Column, HeaderScore, Sheet, sheet_of_frame
from .table import Table
from .values import header_key

COLUMNS = {
    # Where it was observed.
    "link_id": Column("number", ("link",)),
    "opposite_link_id": Column("number", ("opposite_l",)),  # as a shapefile cuts it
    "from_node": Column("number", ("from_node_id", "a_node")),
    "via_node": Column("number", ("via_node_id",)),
    "to_node": Column("number", ("to_node_id", "b_node")),
    "from_link": Column("number", ("from_link_id",)),
    "to_link": Column("number", ("to_link_id",)),
    "node": Column("text", ("node_id", "nodes")),
    "movement": Column("text"),
    "zone": Column("number", ("zone_id",)),
    "origin": Column("number", ("o_zone_id",)),
    "destination": Column("number", ("d_zone_id",)),
    "direction": Column("number", ("dir",)),
    "heading": Column("text", ("bearing", "direction_of_travel", "travel_direction")),
    "lon": Column("text", ("longitude", "long", "lng")),
    "lat": Column("text", ("latitude",)),
    "x": Column("text", ("easting", "x_coord")),
    "y": Column("text", ("northing", "y_coord")),
    GEOMETRY_X: Column("text"),
    GEOMETRY_Y: Column("text"),
    "road": Column("text", ("road_name", "street", "street_name")),
    "road_type": Column("text", ("road_class",)),
    "status": Column("text"),
    "station": Column("text"),
    "sector": Column("text"),
    "from_sector": Column("text"),
    "to_sector": Column("text"),
    "from_length": Column("number"),
    "to_length": Column("number"),
    # What was observed.
    "count": Column("quantity", ("obs_volume", "volume", "trips")),
    "std": Column("quantity"),
    "production": Column("quantity", ("productions",)),
    "attraction": Column("quantity", ("attractions",)),
    "share": Column("number"),
    "class": Column("text"),
    "units": Column("text"),
    "measurement_type": Column("text"),
    # How it is to be used.
    "screenline": Column("text"),
    "name": Column("text"),
    "bound": Column("text"),
    "hold_out": Column("text", ("held_out",)),
    "upper_bound_flag": Column("text", ("upper_bound_flag1",)),
}
TIME_NAMES = {"seconds": ("seconds", "secs", "sec", "s"), "minutes": ("minutes", "mins", "min")}
MEANS = "", "harmonic_average", "mean", "average", "avg"


def _vendors_names(stems: tuple[str, ...], units: tuple[str, ...] = ("",)) -> tuple[str, ...]:
    """Return names such as average_speed_mph and speed_mph_mean. Signs in them do not count."""
    words = list(product(MEANS, stems, units))
    mean_first = (f"{mean}_{stem}_{unit}" for mean, stem, unit in words)
    return *mean_first, *(f"{stem}_{unit}_{mean}" for mean, stem, unit in words if mean)


ANY_UNIT = "", *TIME_NAMES["seconds"], *TIME_NAMES["minutes"]
END_COLUMNS = {
    f"{end}_{short}": Column("text", tuple(map("_".join, product(ends, (short, *longer)))))
    for end, ends in (("start", ("start", "from", "origin")), ("end", ("end", "to", "destination")))
    for short, longer in (("lon", ("longitude", "long", "lng")), ("lat", ("latitude",)))
}
# Only a table of travel times has these. In one of counts, `time` is the time of day.
TRAVEL_TIME_COLUMNS = END_COLUMNS | {
    "journey": Column("text", ("journey_id",)),
    "links": Column("text"),
    "covered": Column("number"),
    "station": Column(
        "text", ("tmc_code", "tmc", "xd_id", "xd", "xdsegid", "segment_id", "reader_id")
    ),
    "from_station": Column("text", ("from_site", "from_reader", "origin_reader_identifier")),
    "to_station": Column("text", ("to_site", "to_reader", "destination_reader_identifier")),
    "from_node": Column(
        "number", ("from_node_id", "a_node", "start_node", "start_node_id", "osm_start_node_id")
    ),
    "to_node": Column(
        "number", ("to_node_id", "b_node", "end_node", "end_node_id", "osm_end_node_id")
    ),
    "miles": Column("number", ("length_miles", "segment_length_miles")),
    "length_km": Column("number", ("segment_length_kilometers", "segment_length_km")),
    "status": Column("text", ("match_validity",)),
    "seconds": Column("quantity", _vendors_names(("travel_time", "time"), TIME_NAMES["seconds"])),
    "minutes": Column("quantity", _vendors_names(("travel_time", "time"), TIME_NAMES["minutes"])),
    "travel_time": Column("quantity", _vendors_names(("travel_time",))),
    "journey_time": Column("quantity", _vendors_names(("journey_time", "total_time"), ANY_UNIT)),
    "leg_time": Column("quantity", _vendors_names(("leg_time", "link_time"), ANY_UNIT)),
    "speed_mph": Column("quantity", _vendors_names(("speed", ""), ("mph", "miles_hour"))),
    "speed_kmh": Column("quantity", _vendors_names(("speed", ""), ("kmh", "kph", "km_hour"))),
    "speed_mps": Column("quantity", _vendors_names(("speed",), ("mps", "m_s"))),
    "speed": Column("quantity", _vendors_names(("speed",))),
    "time": Column("number"),
}
PLATE_NAMES = "from_station", "to_station", "from_direction", "to_direction"
ADDED_TO_TIMES = "links covered status reason"  # by `locate`
GIVEN = "given_"  # what `locate` puts before a name of the user's that it needs for itself
PERIOD = Column("text", ("time_period", "demand_period"))


def known_columns(settings: AssignmentSettings) -> dict[str, Column]:
    """Return the columns that we read, by our names. Unless the run has `periods`, a column of
    periods is the user's own, to filter or to sum by."""
    return COLUMNS | ({"period": PERIOD} if settings.periods else {})


def open_table(source: Any, folder: Path | None, settings: Settings, findings: Findings) -> Table:
    """Return a table that needs no reshaping, such as one of sectors, with its own filter applied.
    Tables of observations are opened by `reshaping.unfolded` instead."""
    settings = settings.for_table(source, without=("where",))
    sheet = open_sheet(source, folder, settings)
    sheet = with_rows_chosen(sheet, settings, findings)
    known = known_columns(settings)
    renamed = {ours: theirs for ours, theirs in (settings.columns or {}).items() if ours in known}
    return Table(sheet, known, renamed, settings.decimal, findings, settings.values)


def open_sheet(
    source: Any,
    folder: Path | None,
    settings: Settings,
    more_names: Iterable[str] = (),
    score: HeaderScore | None = None,
) -> Sheet:
    """Return the cells of a data frame, FILE, FILE#SHEET, FILE#LAYER, project:TABLE or links:FIELD.

    `folder` is the project's. A file's header is the row with most names that we know, including
    `more_names`, unless another `score` is given to tell it by.
    """
    if isinstance(source, Sheet):
        return source
    renamed = settings.columns or {}
    known = {*known_columns(settings), *TRAVEL_TIME_COLUMNS, *PLATE_NAMES}
    for ours in renamed:
        if ours not in [*known, "trips"] and not ours.startswith("count:"):
            raise refusal(
                "unknown_column",
                f"--columns: we have no column '{ours}'. {did_you_mean(ours, COLUMNS)}",
            )
    for ours in {key.split(":")[0] for key in settings.values or {}} - set(known):
        raise refusal(
            "unknown_column",
            f"--values takes our name of a column, and we have none called '{ours}'. "
            f"{did_you_mean(ours, COLUMNS)} --columns maps your names to ours.",
        )
    if isinstance(source, pd.DataFrame):
        return from_frame("the data frame", source)
    if source.startswith(("project:", "links:")):
        return sheet_of_frame(str(source), _from_project(source, folder))

    return read_file(source, score or _header_score(renamed, more_names), settings.encoding)


def _header_score(renamed: dict[str, str], more_names: Iterable[str]) -> HeaderScore:
    """Return a function that counts the known names of columns among a row's cells."""
    names = [*COLUMNS, *more_names, *MOVEMENTS, *(word for word in HEADINGS if len(word) > 1)]
    names += [name for column in COLUMNS.values() for name in column.other_names]
    names += [name for theirs in renamed.values() for name in (theirs, *theirs.split("+"))]
    keys = set(map(header_key, names))
    # These stand in the rows as well, so alone they do not mark a header.
    weak = set(map(header_key, [*MOVEMENTS, *HEADINGS, "x", "y", "road", "street", "status"]))

    def score(cells: list[Any]) -> int:
        known = keys.intersection(map(header_key, cells))
        return len(known) if known - weak or len(known) > 2 else 0

    return score


def _from_project(source: str, folder: Path | None) -> pd.DataFrame:
    """Return the table that project:TABLE or links:FIELD names in the project at `folder`."""
    if folder is None:
        raise refusal(
            "project_needed", f"Reading {source} needs a project. Use TrafficAssignment(project)."
        )
    kind, name = source.split(":", 1)
    return read_table(folder, name) if kind == "project" else _link_fields(folder, name)


def _link_fields(folder: Path, name: str) -> pd.DataFrame:
    """Return the counts in a field of the project's links, with their link_id and direction.

    NAME_ab and NAME_ba hold counts by direction, and NAME alone counts all directions of a link.
    """
    source = f"links:{name}"
    of_link = read_link_field(folder, "direction", source)[BOTH]
    named_way = {"_ab": AB, "_ba": BA}.get(name.lower()[-3:], BOTH)
    parts = []
    for way, counts in read_link_field(folder, name, source, pair_first=True).items():
        direction = way or named_way
        # A zero for the direction that a one-way link lacks is just a placeholder.
        counts = counts[~((of_link.reindex(counts.index) * direction < 0) & (counts == 0))].dropna()
        ways = direction or of_link[counts.index].array
        parts.append(
            pd.DataFrame({"link_id": counts.index, "direction": ways, "count": counts.array})
        )
    return pd.concat(parts)


def was_located(sheet: Sheet) -> bool:
    """Return whether `aeq-odpfe locate` wrote this sheet of counts, and so gave its rows links."""
    return _has_all(sheet, "link_id direction status link_lon")


def has_placing(sheet: Sheet) -> bool:
    """Return whether `aeq-odpfe locate` wrote this sheet, of counts or of travel times."""
    return was_located(sheet) or _has_all(sheet, ADDED_TO_TIMES)


def _has_all(sheet: Sheet, names: str) -> bool:
    return all(sheet.place_of(name) is not None for name in names.split())


def as_given(sheet: Sheet, name: str) -> str:
    """Return the name that a user's column has now, since `locate` renames any that it needs."""
    is_renamed = has_placing(sheet) and sheet.place_of(GIVEN + name) is not None
    return GIVEN + name if is_renamed else name
