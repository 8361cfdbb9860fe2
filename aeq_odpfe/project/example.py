"""AequilibraE's Coquimbo project, made ready for assignment."""

from collections.abc import Callable
from contextlib import closing
from datetime import datetime
from pathlib import Path
from uuid import uuid4

import pandas as pd

from ..core.arrays import Array
from ..core.database import insert
from .folder import PROJECT_DB
from .importing import connect_spatial, require_spatialite
from .matrix import NEW_LOOKUP
from .store import MatrixRecord, Store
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
    """`demand` makes the matrices from a table of the zones."""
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
    for name, trips in demand(zones).items():
        _add_matrix(store_of(folder), name, zones["zone"].to_numpy(), trips)


def _add_matrix(store: Store, name: str, zones: Array, trips: Array) -> None:
    """As one of the user's own, which no estimate may replace."""
    import openmatrix

    run_id = uuid4().hex
    record = MatrixRecord(
        name=name,
        file_name=store.pending_file(name, run_id).name,
        procedure="example",
        procedure_id=run_id,
        timestamp=datetime.now().isoformat(" ", "seconds"),
        description="Synthetic car trips in the morning peak hour",
    )
    store.matrices.mkdir(exist_ok=True)
    with openmatrix.open_file(str(store.matrices / record.file_name), "w") as omx:
        omx.create_matrix("car", obj=trips)
        omx.create_mapping(NEW_LOOKUP, zones)
        omx.attrs.update(store.file_attributes(record))
    with store.connected(to_write=True) as db:
        store.add_matrix(db, record)
        store.tidy(db, old_files=[])
