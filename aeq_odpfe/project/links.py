"""Reads a project's links: their arcs for each mode, their fields, and their geometry."""

import re
from contextlib import closing
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.database import as_frame, explaining_sqlite, query, quoted, table_names
from ..core.errors import Findings, did_you_mean, refusal
from ..core.network import AB, BA, BOTH
from ..core.runtime import once_a_run
from .arcs import ModeArcs, arcs_of_links
from .folder import PROJECT_DB, read_centroids, require_modes
from .importing import connect_spatial, require_spatialite
from .store import Store
from .versions import store_of

ROADS = """
    WITH centroids AS (SELECT node_id FROM nodes WHERE is_centroid = 1)
    SELECT link_id, a_node, b_node, direction, modes, link_type, name,
           CASE direction WHEN -1 THEN capacity_ba ELSE capacity_ab END AS capacity,
           a_node IN centroids OR b_node IN centroids AS touches_centroid,
           ST_AsBinary(geometry) AS wkb
    FROM links ORDER BY link_id
"""
STRUCTURE = "link_id", "a_node", "b_node", "direction", "modes"
SUFFIXES = {AB: "_ab", BA: "_ba"}
NO_FIELDS = "geometry", "ogc_fid"


def read_arcs(
    folder: Path, modes: list[str], wanted: list[str], findings: Findings
) -> dict[str, ModeArcs]:
    """Return the arcs of each mode, with just the link fields that are `wanted`. A field that the
    links lack is left out, for `Arcs.field` to report."""
    require_spatialite()  # now, and not after the computing
    require_modes(folder, modes)
    store = store_of(folder)
    known = _link_columns(folder, as_spelt=True)
    fields = {name: pair for name in wanted if (pair := columns_of_field(store, name, known))}
    plain = fields.keys() & known
    columns = list(dict.fromkeys([*STRUCTURE, *plain, *chain(*fields.values())]))
    links = query(folder / PROJECT_DB, f"SELECT {', '.join(map(quoted, columns))} FROM links")
    links.columns = pd.Index(columns)
    for name in fields:
        store.check_field(name, links, findings)
    zones = read_centroids(folder)

    by_mode = {}
    for mode in sorted(set(modes)):
        is_open = np.asarray(links["modes"].str.contains(mode, regex=False, na=False))
        by_mode[mode] = store.as_routed(arcs_of_links(links, is_open, zones, fields), mode)
    return by_mode


def link_fields(folder: Path) -> dict[str, tuple[str, str]]:
    """Return the columns for AB and BA of each field that an assignment can name, in lower case."""
    store = store_of(folder)
    columns = _link_columns(folder)
    names = dict.fromkeys(re.sub("_(ab|ba)$", "", column) for column in columns)
    fields = {name: store.columns_of(name, columns) for name in names if name not in NO_FIELDS}
    return {name: pair for name, pair in fields.items() if pair}


def columns_of_field(store: Store, name: str, columns: list[str]) -> tuple[str, str] | None:
    """Return which of the links' `columns` hold a field for AB and for BA, if any. AequilibraE
    tells TOLL from toll, so another letter case counts only if no field is spelt as given."""
    spelling = {column.lower(): column for column in columns}
    in_any_case = store.columns_of(name.lower(), list(spelling))
    loosely = in_any_case and (spelling[in_any_case[0]], spelling[in_any_case[1]])
    return store.columns_of(name, columns) or loosely


def read_link_field(
    folder: Path, name: str, option: str, pair_first: bool = False
) -> dict[int, pd.Series]:
    """Return a link field's values by direction, each as a series by link id.

    A plain column comes under BOTH, and NAME_ab and NAME_ba under AB and BA. Where the links have
    both kinds, the plain column is read unless `pair_first`. `option` is the flag that named the
    field, for messages.
    """
    known = _link_columns(folder)
    field = name.lower()
    single = {BOTH: field} if field in known else {}
    pair = {way: field + suffix for way, suffix in SUFFIXES.items() if field + suffix in known}
    if not (columns := (pair or single) if pair_first else (single or pair)):
        raise refusal(
            "unknown_field",
            f"{option}: links have no field '{name}'. {did_you_mean(name, known)}",
            ids=[name],
        )
    sql = f"SELECT link_id, {', '.join(map(quoted, columns.values()))} FROM links"
    link_id, *values = (column for _, column in query(folder / PROJECT_DB, sql).items())
    return {way: pd.Series(values[place].to_numpy(), link_id) for place, way in enumerate(columns)}


def _link_columns(folder: Path, as_spelt: bool = False) -> list[str]:
    names = query(folder / PROJECT_DB, "PRAGMA table_info(links)")["name"]
    return list(names if as_spelt else names.str.lower())


def has_numbers(folder: Path, columns: tuple[str, ...]) -> bool:
    """Return whether any link has a number in one of these columns."""
    tests = " OR ".join(f"typeof({quoted(column)}) IN ('integer', 'real')" for column in columns)
    return not query(folder / PROJECT_DB, f"SELECT 1 FROM links WHERE {tests} LIMIT 1").empty


def has_links(folder: Path, link_id: Array, ends: Array) -> bool:
    """Return whether the project has all these arcs' links, between the same nodes. `ends` is arcs
    x 2."""
    links = query(folder / PROJECT_DB, "SELECT link_id, a_node, b_node FROM links")
    nodes = links.set_index("link_id").reindex(link_id).to_numpy(float)
    return bool((ends[:, :, None] == nodes[:, None, :]).any(axis=2).all())


@once_a_run
def read_roads(folder: Path) -> pd.DataFrame:
    """Return a table with a row for each link, whose line is WKB in longitude and latitude."""
    return _spatial_query(folder, ROADS)


def road_names(folder: Path | None, link_id: Array) -> Array:
    """Return the road name of each link. It is blank for a link without one, and without a
    project."""
    names = read_roads(folder).set_index("link_id")["name"] if folder else pd.Series()
    return names.astype(object).reindex(link_id).fillna("").astype(str).to_numpy()


def read_node_points(folder: Path) -> pd.DataFrame:
    """Return a table of each node's `lon` and `lat`, indexed by its id."""
    sql = "SELECT node_id, ST_X(geometry) AS lon, ST_Y(geometry) AS lat FROM nodes"
    return _spatial_query(folder, sql).set_index("node_id")


def read_zone_outlines(folder: Path) -> dict[int, bytes]:
    """Return by id the polygon of each zone that has one, as WKB in longitude and latitude."""
    if "zones" not in table_names(folder / PROJECT_DB):
        return {}
    table = _spatial_query(folder, "SELECT zone_id, ST_AsBinary(geometry) FROM zones")
    return dict(table.dropna().itertuples(index=False))


def _spatial_query(folder: Path, sql: str) -> pd.DataFrame:
    file = folder / PROJECT_DB
    with explaining_sqlite(file), closing(connect_spatial(file)) as db:
        return as_frame(db.execute(sql))
