"""Write the example's synthetic counts: noisy flows of its made-up truth, three of them wrong.

python benchmarks/example_counts.py example_project/counts.csv
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from aeq_odpfe.errors import Findings
from aeq_odpfe.example import synthetic_demand
from aeq_odpfe.observations.controls import find_cells
from aeq_odpfe.paths.equilibrium import equilibrate
from aeq_odpfe.project.example import create_coquimbo
from aeq_odpfe.project.folder import read_table
from aeq_odpfe.project.read import read_project
from aeq_odpfe.settings import Settings

STATIONS = 200

with tempfile.TemporaryDirectory() as scratch:
    folder, s = Path(scratch) / "project", Settings(matrix="truth")
    create_coquimbo(folder, synthetic_demand)
    model = read_project(folder, s, Findings())
    kinds = read_table(folder, "links").set_index("link_id")["link_type"]
cells, network = find_cells(model, s, None, Findings()), model.network
flows = equilibrate(model, cells, cells.prior, gap=1e-7).flows[0]
arcs = pd.DataFrame({"link_id": network.link_id, "direction": network.direction, "count": flows})

rng = np.random.default_rng(0)
volume = arcs.groupby("link_id")["count"].sum().round(3)
volume = volume[(volume > 150) & (kinds != "centroid_connector")].drop_duplicates()
links = np.sort(rng.choice(volume.index, STATIONS, replace=False, p=volume / volume.sum()))
counts = arcs[arcs["link_id"].isin(links)].sort_values(["link_id", "direction"], ascending=[True, False])
counts["count"] *= rng.normal(1, 0.05, len(counts))
station = np.searchsorted(links, counts["link_id"])
counts["station"] = [f"S{number + 1:03}" for number in station]
counts["hold_out"] = np.where(station % 5 == 0, "yes", "")
wrong = rng.choice(counts.index[(counts["count"] > 600) & (station % 5 > 0)], 3, replace=False)
counts.loc[wrong, "count"] *= [2, 2, 0.01]
counts["direction"] = counts["direction"].map({1: "AB", -1: "BA"})
counts.round().astype({"count": int}).to_csv(sys.argv[1], index=False)
print("Made wrong on purpose:", counts.loc[wrong, "link_id"].tolist())
