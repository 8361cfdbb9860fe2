"""Creates AequilibraE's example project of Coquimbo, made ready for assignment."""

from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import pandas as pd

from ..core.arrays import Array
from ..core.database import insert
from ..core.network import ZoneOrder
from .folder import PROJECT_DB
from .importing import connect_spatial, require_spatialite
from .matrix import NEW_LOOKUP
from .save import SavedMatrix, Stamp, write_matrix
from .versions import installed_engine, store_of

# It ships without times and capacities. These are invented: km/h, and vehicles an hour each way.
ROADS = {
    "motorway": (90, 3600),
    "trunk": (70, 2800),
    "primary": (50, 1600),
    "secondary": (42, 1100),
    "tertiary": (35, 800),
    "centroid_connector": (30, 99999),
}
STREET = 22, 450
ZONES = """SELECT node_id, population, ST_X(n.geometry) * 96.5 AS x, ST_Y(n.geometry) * 111 AS y
           FROM nodes n JOIN zones ON zone_id = node_id WHERE is_centroid = 1 ORDER BY node_id"""


def create_coquimbo(folder: Path, demand: Callable[[pd.DataFrame], dict[str, Array]]) -> None:
    """Create the project in `folder`, with invented speeds and capacities. `demand` makes the
    matrices by name, from a table of each `zone` with its `population`, and `x` and `y` in km."""
    require_spatialite()
    installed_engine().create_example(folder, "coquimbo")
    (folder / "gtfs_coquimbo.zip").unlink()
    with closing(connect_spatial(folder / PROJECT_DB)) as db, db:
        db.execute("ALTER TABLE links ADD COLUMN free_flow_time NUMERIC")
        insert(
            db,
            "attributes_documentation",
            name_table="links",
            attribute="free_flow_time",
            description="Minutes, synthetic",
        )
        for (kind,) in db.execute("SELECT DISTINCT link_type FROM links").fetchall():
            speed, capacity = ROADS.get(kind, STREET)
            db.execute(
                "UPDATE links SET free_flow_time = 0.06 * distance / ?, capacity_ab = ?, "
                "capacity_ba = ? WHERE link_type = ?",
                [speed, capacity, capacity, kind],
            )
        zones = pd.DataFrame(db.execute(ZONES).fetchall(), columns=["zone", "population", "x", "y"])
    store = store_of(folder)
    order = ZoneOrder(zones["zone"].to_numpy(), NEW_LOOKUP, {}, zones.index.to_numpy())
    for name, trips in demand(zones).items():
        # Under another procedure it counts as the user's own, which no estimate may replace.
        stamp = Stamp(name, "Synthetic car trips in the morning peak hour", procedure="example")
        with store.connected(to_write=True) as db:
            write_matrix(store, db, SavedMatrix({"car": trips}, order), stamp)
            store.tidy(db)
