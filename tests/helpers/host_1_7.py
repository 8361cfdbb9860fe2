"""AequilibraE 1.7, for host.py."""

import warnings
from contextlib import closing

import numpy as np
import pandas as pd
from aequilibrae import VDF, AequilibraeMatrix, Graph, Project, TrafficAssignment, TrafficClass
from aequilibrae.utils.create_example import create_example

__all__ = ["TrafficAssignment"]


def create_project(folder):
    with closing(Project()) as project:
        project.new(str(folder))


def create_sioux_falls(folder):
    create_example(folder).close()


def opened(folder):
    return closing(Project.from_path(folder))


def clone_scenario(project, name):
    project.clone_scenario(name)


def matrix_in(project, name, core):
    return project.matrices.get_matrix(name).get_matrix(core)


def matrices_in(project):
    return set(project.matrices.list()["name"])


def procedure(project, name):
    return getattr(project.run, name)


def graph_of(links, zones, through=False):
    graph = Graph()
    graph.mode, graph.network = "c", links.copy()
    with warnings.catch_warnings(action="ignore"):
        graph.prepare_graph(np.array(zones))
    graph.set_graph("free_flow_time")
    graph.set_blocked_centroid_flows(not through)
    return graph


def matrix_of(zones, **cores):
    matrix = AequilibraeMatrix()
    matrix.create_empty(zones=len(zones), matrix_names=list(cores), memory_only=True)
    matrix.index[:], matrix.matrices[:] = zones, np.stack(list(cores.values()), axis=2)
    matrix.computational_view(list(cores))
    return matrix


def assignment_of(links, zones, classes, through=False, **options):
    """`classes` are `networks.Users`."""
    theirs = []
    for users in classes:
        is_open = ~links["link_id"].isin(users.closed)
        own = links.assign(b_node=links["b_node"].where(is_open, links["a_node"]))
        graph = graph_of(own, zones, through)
        theirs.append(TrafficClass(users.name, graph, matrix_of(zones, **users.cores)))
        theirs[-1].set_pce(users.pce)
        theirs[-1].set_vot(users.vot)
        if users.toll:
            theirs[-1].set_fixed_cost(users.toll, users.multiplier)
    return configured(theirs, **options)


def project_assignment(project, name="prior", through=False, time="free_flow_time", **options):
    project.network.build_graphs(modes=["c"])
    graph, matrix = project.network.graphs["c"], project.matrices.get_matrix(name)
    graph.set_graph(time)
    graph.set_blocked_centroid_flows(not through)
    matrix.computational_view()
    return configured([TrafficClass("car", graph, matrix)], project, time=time, **options)


def configured(
    classes,
    project=None,
    vdf="bpr",
    parameters=None,
    gap=1e-5,
    algorithm="bfw",
    preload=None,
    time="free_flow_time",
):
    assignment = TrafficAssignment(project)
    assignment.set_classes(classes)
    assignment.set_vdf(vdf)
    assignment.set_vdf_parameters(dict(parameters or {"alpha": 0.15, "beta": 4}))
    assignment.set_capacity_field("capacity")
    assignment.set_time_field(time)
    assignment.set_cores(1)
    if preload is not None:
        assignment.add_preload(preload.copy())
    assignment.max_iter, assignment.rgap_target = 3000, gap
    assignment.set_algorithm(algorithm)
    return assignment


def results_of(assignment):
    """It is run, unless it has been."""
    if not assignment.assignment.iter:
        assignment.execute()
    return assignment.results()


def open_arcs(assignment):
    return assignment.classes[0].graph.graph.query("a_node != b_node")[["link_id", "direction"]]


def state_of(assignment):
    """All that an estimate has to leave as it is."""
    users = assignment.classes[0]
    arrays = users.matrix.matrix_view, users.graph.cost, users.results.link_loads
    return [own.tolist() for own in arrays], users.graph.graph.to_json(), assignment.assignment.iter


def times_at(vdf, load, free, capacity, **parameters):
    function, times = VDF(), np.zeros(len(load))
    function.function = vdf
    function.apply_vdf(times, load, capacity, free, *parameters.values(), 1)
    return times


def swap_trips(assignment):
    """With the same trip ends."""
    assignment.classes[0].matrix.matrix_view[:2, 4:6, 0] += [[1, -1], [-1, 1]]


def swap_cores(assignment):
    view = assignment.classes[0].matrix.matrix_view
    view[:] = view[:, :, ::-1].copy()


def close_a_link(assignment):
    graph = assignment.classes[0].graph
    graph.exclude_links([50])
    graph.set_graph("free_flow_time")


CHANGES_AFTER_A_RUN = [
    swap_trips,
    swap_cores,
    close_a_link,
    lambda a: a.classes[1].matrix.matrix_view.__imul__(1.0001),
    lambda a: a.capacity.__imul__(1.0001),
    lambda a: a.free_flow_tt.__imul__(1.0001),
    lambda a: a.classes[1].set_pce(2.01),
    lambda a: a.classes[1].set_vot(1.01),
    lambda a: a.classes[0].set_fixed_cost("toll"),
    lambda a: a.classes[0].graph.set_blocked_centroid_flows(True),
    lambda a: a.add_preload(pd.DataFrame({"link_id": [50], "direction": 1, "preload": 9.0})),
    lambda a: setattr(a, "rgap_target", 1e-4),
]
