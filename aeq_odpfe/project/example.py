"""AequilibraE's Coquimbo project, made ready for assignment."""

from collections.abc import Callable
from pathlib import Path

import pandas as pd

from ..support.arrays import Array
from .spatialite import require_spatialite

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
    from aequilibrae.matrix import AequilibraeMatrix
    from aequilibrae.utils.create_example import create_example

    project = create_example(folder, "coquimbo")
    try:
        project.network.links.fields.add("free_flow_time", "Minutes, synthetic", "NUMERIC")
        with project.db_connection as db:
            for (kind,) in db.execute("SELECT DISTINCT link_type FROM links").fetchall():
                speed, capacity = ROADS.get(kind, STREET)
                db.execute(
                    "UPDATE links SET free_flow_time = 0.06 * distance / ?, capacity_ab = ?, "
                    "capacity_ba = ? WHERE link_type = ?",
                    [speed, capacity, capacity, kind],
                )
            zones = pd.DataFrame(
                db.execute(ZONES).fetchall(), columns=["zone", "population", "x", "y"]
            )
        for name, trips in demand(zones).items():
            matrix = AequilibraeMatrix()
            matrix.create_empty(zones=len(zones), matrix_names=["car"], memory_only=True)
            matrix.index[:] = zones["zone"]
            matrix.matrices[:, :, 0] = trips
            matrix.computational_view(["car"])
            record = project.matrices.new_record(name, f"{name}.omx", matrix)
            record.description = "Synthetic car trips in the morning peak hour"
            record.save()
    finally:
        project.close()
    (folder / "gtfs_coquimbo.zip").unlink()
