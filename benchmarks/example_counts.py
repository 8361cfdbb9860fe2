"""Write the example's sectors and synthetic counts. Three of the counts are wrong on purpose.

python benchmarks/example_counts.py example_project

The links are drawn by their flows, so the least change to the equilibrium draws others. The manual
names some of the present ones.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

from aeq_odpfe.core.errors import Findings
from aeq_odpfe.core.options import Settings
from aeq_odpfe.interface.example import synthetic_demand
from aeq_odpfe.project.example import create_coquimbo
from aeq_odpfe.project.folder import read_table
from aeq_odpfe.project.links import read_node_points, read_roads
from aeq_odpfe.read.cells import find_cells
from aeq_odpfe.read.network_and_prior import read_project
from aeq_odpfe.routes.equilibrium import equilibrate

STATIONS, SCREENLINE = 200, -29.89  # a latitude

with tempfile.TemporaryDirectory() as scratch:
    folder, s = Path(scratch) / "project", Settings(matrix="truth")
    create_coquimbo(folder, lambda zones: {"truth": synthetic_demand(zones)["truth"]})
    model = read_project(folder, s, Findings())
    kinds = read_table(folder, "links").set_index("link_id")["link_type"]
    lines = read_roads(folder).set_index("link_id")["wkb"]
    nodes = read_node_points(folder)
cells, network = find_cells(model, s, None, Findings()), model.network
flows = equilibrate(model, cells, cells.prior, gap=1e-7).load[0]
arcs = pd.DataFrame({"link_id": network.link_id, "direction": network.direction, "count": flows})

rng = np.random.default_rng(0)
volume = arcs.groupby("link_id")["count"].sum().round(3)
volume = volume[(volume > 150) & (kinds != "centroid_connector")].drop_duplicates()
links = np.sort(rng.choice(volume.index, STATIONS, replace=False, p=volume / volume.sum()))
_, south, _, north = shapely.bounds(shapely.from_wkb(lines)).T
crossing = lines.index[(south < SCREENLINE) & (north > SCREENLINE)]
crossing = crossing.intersection(arcs.query("count > 20")["link_id"])
links = np.union1d(links, crossing)
counts = arcs[arcs["link_id"].isin(links)].sort_values(
    ["link_id", "direction"], ascending=[True, False]
)
counts["count"] *= rng.normal(1, 0.05, len(counts))
station = np.searchsorted(links, counts["link_id"])
counts["station"] = [f"S{number + 1:03}" for number in station]
on_line = counts["link_id"].isin(crossing)
counts["screenline"] = np.where(on_line, "Northern screenline", "")
counts["hold_out"] = np.where((station % 5 == 0) & ~on_line, "yes", "")
wrong = rng.choice(
    counts.index[(counts["count"] > 600) & (station % 5 > 0) & ~on_line], 3, replace=False
)
counts.loc[wrong, "count"] *= [2, 2, 0.01]
counts["direction"] = counts["direction"].map({1: "AB", -1: "BA"})
counts.round().astype({"count": int}).to_csv(Path(sys.argv[1], "counts.csv"), index=False)
place = nodes.loc[network.zones]
sector = np.select([place["lon"] < -71.29, place["lat"] > -29.91], ["West", "North"], "Centre")
pd.DataFrame({"zone": network.zones, "sector": sector}).to_csv(
    Path(sys.argv[1], "sectors.csv"), index=False
)
print("Made wrong on purpose:", counts.loc[wrong, "link_id"].tolist())
