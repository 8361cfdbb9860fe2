"""The links of a project as they lie on the ground."""

from contextlib import closing
from pathlib import Path

import pandas as pd

from ..support.database import explaining_sqlite, query, quoted
from ..support.errors import InputError, did_you_mean
from .folder import PROJECT_DB
from .spatialite import require_spatialite

ROADS = """
    WITH centroids AS (SELECT node_id FROM nodes WHERE is_centroid = 1)
    SELECT link_id, a_node, b_node, direction, modes, link_type, name,
           CASE direction WHEN -1 THEN capacity_ba ELSE capacity_ab END AS capacity,
           a_node IN centroids OR b_node IN centroids AS touches_centroid,
           ST_AsBinary(geometry) AS wkb
    FROM links ORDER BY link_id
"""


def read_roads(folder: Path) -> pd.DataFrame:
    """One row a link, with its line as WKB in longitude and latitude."""
    return _spatial_query(folder, ROADS)


def read_node_points(folder: Path) -> pd.DataFrame:
    """The lon and lat of each node, by its id."""
    sql = "SELECT node_id, ST_X(geometry) AS lon, ST_Y(geometry) AS lat FROM nodes"
    return _spatial_query(folder, sql).set_index("node_id")


def _spatial_query(folder: Path, sql: str) -> pd.DataFrame:
    from aequilibrae.utils.spatialite_utils import connect_spatialite

    require_spatialite()
    file = folder / PROJECT_DB
    with explaining_sqlite(file), closing(connect_spatialite(file)) as db:
        rows = db.execute(sql)
        return pd.DataFrame(rows.fetchall(), columns=[column[0] for column in rows.description])


def read_link_field(folder: Path, name: str, option: str) -> dict[int, pd.Series]:
    """By link id: the field under 0, or else its _ab and _ba pair under 1 and -1."""
    file = folder / PROJECT_DB
    known = query(file, "PRAGMA table_info(links)")["name"].str.lower().tolist()
    key = name.lower()
    fields = {0: key} if key in known else {1: f"{key}_ab", -1: f"{key}_ba"}
    fields = {way: field for way, field in fields.items() if field in known}
    if not fields:
        raise InputError(f"{option}: links have no field '{name}'. {did_you_mean(name, known)}")
    links = query(file, f"SELECT link_id, {', '.join(map(quoted, fields.values()))} FROM links")
    return {
        way: pd.Series(links.iloc[:, place].to_numpy(), links.iloc[:, 0])
        for place, way in enumerate(fields, 1)
    }
