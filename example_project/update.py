"""A model update: assign, estimate, check, and carry the adjustment to the forecast."""

import sys
from pathlib import Path

from aequilibrae import Project
from aequilibrae.traffic import TrafficAssignment, TrafficClass
from aequilibrae.traffic.vdf import bpr

import aeq_odpfe

HERE = Path(__file__).resolve().parent
MOST_ERROR = 20  # %RMSE on the counts that are held out

project = Project(HERE)
demand = project.matrices.get_matrix("prior.omx", subset=["car"])
assignment = TrafficAssignment(
    project=project,
    network=project.road.build_network(modes="c"),
    classes=[TrafficClass(name="car", mode="c", cost="free_flow_time", demand=demand)],
    time_field="free_flow_time",
    capacity_field="capacity",
    vdf=bpr,
    name_mapping={"alpha": 0.15, "beta": 4},
    algorithm="bfw",
)
flows = assignment.execute()
print(f"Before the update, {(flows['VOC_max'] > 1).sum()} links are over capacity.")

result = aeq_odpfe.estimate(assignment, HERE / "counts.csv", period_hours=1)
print(result)

error = result.summary["fit"]["held_out"]["percent_rmse_after"]
if error > MOST_ERROR:
    sys.exit(f"The held-out counts are {error:.0f}% off, so nothing was saved.")

result.save(project, "updated", overwrite=True)
trips = aeq_odpfe.carry_over(
    project, "prior", "updated", "forecast", "forecast_updated", overwrite=True
)
print(f"The forecast goes from {trips['before']:,.0f} to {trips['after']:,.0f} trips.")
project.close()
