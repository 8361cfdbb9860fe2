"""The model update of update.py, for AequilibraE 1.7."""

import sys
from pathlib import Path

from aequilibrae import Project, TrafficAssignment, TrafficClass

import aeq_odpfe

HERE = Path(__file__).resolve().parent
MOST_ERROR = 20  # %RMSE on the counts that are held out

project = Project.from_path(HERE)
project.network.build_graphs(modes=["c"])
graph = project.network.graphs["c"]
graph.set_graph("free_flow_time")
demand = project.matrices.get_matrix("prior")
demand.computational_view(["car"])

assignment = TrafficAssignment(project)
assignment.set_classes([TrafficClass("car", graph, demand)])
assignment.set_vdf("BPR")
assignment.set_vdf_parameters({"alpha": 0.15, "beta": 4})
assignment.set_capacity_field("capacity")
assignment.set_time_field("free_flow_time")
assignment.set_algorithm("bfw")
assignment.execute()
print(f"Before the update, {(assignment.results()['VOC_max'] > 1).sum()} links are over capacity.")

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
