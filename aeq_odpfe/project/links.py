"""A project's links: their fields, and how they lie on the ground.

From a project's links to the arcs of each mode, with just the fields that a run needs.
"""

import re
from contextlib import closing
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.database import as_frame, explaining_sqlite, query, quoted
from ..core.errors import Findings, did_you_mean, refusal
from ..core.network import AB, BA, BOTH
from ..core.runtime import once_a_run
from .engine import ModeArcs, arcs_of_links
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
    """By mode. Fields that are `wanted` and missing are left for `Arcs.field` to report."""
    require_spatialite()  # now, and not after the computing
    require_modes(folder, modes)
    store = store_of(folder)
    known = link_columns(folder, as_spelt=True)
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
        arcs = arcs_of_links(links, is_open, zones, fields)
        by_mode[mode] = replace(
            arcs,
            routed_ends=store.routed_ends(arcs.link_id, arcs.ends, zones),
            turn_rules=store.turn_rules(mode),
        )
    return by_mode


@once_a_run
def read_roads(folder: Path) -> pd.DataFrame:
    """One row a link, with its line as WKB in longitude and latitude."""
    return _spatial_query(folder, ROADS)


def road_names(folder: Path | None, link_id: Array) -> Array:
    """Blank for a link that has none, and without a project."""
    names = read_roads(folder).set_index("link_id")["name"] if folder else pd.Series()
    return names.astype(object).reindex(link_id).fillna("").astype(str).to_numpy()


def read_node_points(folder: Path) -> pd.DataFrame:
    """The lon and lat of each node, by its id."""
    sql = "SELECT node_id, ST_X(geometry) AS lon, ST_Y(geometry) AS lat FROM nodes"
    return _spatial_query(folder, sql).set_index("node_id")


def _spatial_query(folder: Path, sql: str) -> pd.DataFrame:
    file = folder / PROJECT_DB
    with explaining_sqlite(file), closing(connect_spatial(file)) as db:
        return as_frame(db.execute(sql))


def link_fields(folder: Path) -> dict[str, tuple[str, str]]:
    """The columns for AB and BA of each field that an assignment can name, in lower case."""
    store = store_of(folder)
    columns = link_columns(folder)
    names = dict.fromkeys(re.sub("_(ab|ba)$", "", column) for column in columns)
    fields = {name: store.columns_of(name, columns) for name in names if name not in NO_FIELDS}
    return {name: pair for name, pair in fields.items() if pair}


def columns_of_field(store: Store, name: str, columns: list[str]) -> tuple[str, str] | None:
    """Return those of the `columns` that hold a field for AB and for BA. AequilibraE tells TOLL
    from toll, so another letter case counts only if there is no field as it is spelt."""
    spelling = {column.lower(): column for column in columns}
    in_any_case = store.columns_of(name.lower(), list(spelling))
    loosely = in_any_case and (spelling[in_any_case[0]], spelling[in_any_case[1]])
    return store.columns_of(name, columns) or loosely


def read_link_field(
    folder: Path, name: str, option: str, pair_first: bool = False
) -> dict[int, pd.Series]:
    """By direction and link id. `option` is what named the field."""
    known = link_columns(folder)
    if not (columns := _columns_of(name.lower(), known, pair_first)):
        raise refusal(
            "unknown_field",
            f"{option}: links have no field '{name}'. {did_you_mean(name, known)}",
            ids=[name],
        )
    sql = f"SELECT link_id, {', '.join(map(quoted, columns.values()))} FROM links"
    links = query(folder / PROJECT_DB, sql)
    return {
        way: pd.Series(links.iloc[:, place].to_numpy(), links.iloc[:, 0])
        for place, way in enumerate(columns, 1)
    }


def link_columns(folder: Path, as_spelt: bool = False) -> list[str]:
    names = query(folder / PROJECT_DB, "PRAGMA table_info(links)")["name"]
    return list(names if as_spelt else names.str.lower())


def _columns_of(name: str, columns: list[str], pair_first: bool = False) -> dict[int, str]:
    """By direction: the column of that name under BOTH, or else NAME_ab and NAME_ba."""
    single = {BOTH: name} if name in columns else {}
    pair = {way: name + suffix for way, suffix in SUFFIXES.items() if name + suffix in columns}
    return (pair or single) if pair_first else (single or pair)


def has_numbers(folder: Path, columns: tuple[str, ...]) -> bool:
    tests = " OR ".join(f"typeof({quoted(column)}) IN ('integer', 'real')" for column in columns)
    return not query(folder / PROJECT_DB, f"SELECT 1 FROM links WHERE {tests} LIMIT 1").empty


def has_links(folder: Path, link_id: Array, ends: Array) -> bool:
    """Whether the project has all these arcs, between the same nodes."""
    links = query(folder / PROJECT_DB, "SELECT link_id, a_node, b_node FROM links")
    nodes = links.set_index("link_id").reindex(link_id).to_numpy(float)
    return bool((ends[:, :, None] == nodes[:, None, :]).any(axis=2).all())
