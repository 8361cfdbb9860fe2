"""AequilibraE 2, for host.py."""

from dataclasses import replace

import numpy as np
import pandas as pd
from aequilibrae import Project
from aequilibrae.examples import create_example
from aequilibrae.matrix import AequilibraeMatrix
from aequilibrae.routing import Network
from aequilibrae.traffic import TrafficAssignment, TrafficClass
from aequilibrae.traffic.vdf import builtin_vdfs

opened = Project


def create_project(folder):
    Project.create(folder).close()


def create_sioux_falls(folder):
    create_example(folder).close()


def upgrade(folder):
    """Returns the folder of its backup."""
    return Project.upgrade(folder)


def clone_scenario(project, name):
    project.project_parameters.write_back()  # a new project has no such file, and cloning needs it
    project.clone_scenario(name)


def matrix_in(project, name, core):
    return project.matrices.get_matrix(f"{name}.omx", subset=[core])[core]


def matrices_in(project):
    return {file.removesuffix(".omx") for file in project.matrices.list().index}


def procedure(project, name):
    return project.run[name]


def matrix_of(zones, **cores):
    matrix = AequilibraeMatrix(index=zones)
    for core, trips in cores.items():
        matrix[core] = np.array(trips, float)
    return matrix


def assignment_of(links, zones, classes, through=False, turns=None, allow_uturns=False, **options):
    """`classes` are `networks.Users`. Each has a mode of its own: c, d and so on."""
    modes = "cdefghij"[: len(classes)]
    is_open = np.transpose([~links["link_id"].isin(users.closed) for users in classes])
    links = links.assign(modes=["".join(np.array(list(modes))[row]) for row in is_open])
    network = Network(
        links, centroids=np.array(zones), turn_restrictions=turns, allow_uturns=allow_uturns
    )
    theirs = [
        TrafficClass(
            name=users.name,
            mode=mode,
            cost=users.cost,
            demand=matrix_of(zones, **users.cores),
            pce=users.pce,
            vot=users.vot,
            fixed_cost_field=users.toll,
            fixed_cost_multiplier=users.multiplier,
            graph_options={"block_centroid_flows": not through},
        )
        for users, mode in zip(classes, modes, strict=True)
    ]
    return configured(network, theirs, **options)


def project_assignment(project, name="prior", through=False, time="free_flow_time", **options):
    with project.matrices.get_matrix(f"{name}.omx") as stored:
        demand = stored.subset(list(stored))
    blocking = {"block_centroid_flows": not through}
    cars = TrafficClass(name="car", mode="c", cost=time, demand=demand, graph_options=blocking)
    return configured(project.road.build_network(modes="c"), [cars], project, time=time, **options)


def configured(
    network,
    classes,
    project=None,
    vdf="bpr",
    parameters=None,
    gap=1e-5,
    algorithm="bfw",
    time="free_flow_time",
    **more,
):
    assignment = TrafficAssignment(
        network=network,
        classes=classes,
        project=project,
        time_field=time,
        capacity_field="capacity",
        vdf=builtin_vdfs()[vdf] if isinstance(vdf, str) else vdf,
        name_mapping=parameters,
        algorithm=algorithm,
        **more,
    )
    assignment.max_iter, assignment.rgap_target = 3000, gap
    return assignment


def results_of(assignment):
    """It is run, unless it has been."""
    if assignment.assignment is None:
        assignment.execute(max_iterations=assignment.max_iter, rgap=assignment.rgap_target, cores=1)
    return assignment.results()


def open_arcs(assignment):
    network = assignment.network
    arcs = pd.DataFrame({"link_id": network.link_ids, "direction": network.directions}).astype(int)
    links = network.links[network.mode_mask(assignment.classes[0].mode)]
    return arcs[arcs["link_id"].isin(links["link_id"])]


def state_of(assignment):
    """All that an estimate has to leave as it is."""
    trips = [own.tolist() for own in assignment.classes[0].demand.values()]
    return trips, assignment.network.links.to_json(), assignment.assignment


def times_at(vdf, load, free, capacity, **parameters):
    times = np.zeros(len(load))
    builtin_vdfs()[vdf].apply_vdf(
        congested_time=times, link_flows=load, fftime=free, capacity=capacity, cores=1, **parameters
    )
    return times


def swap_trips(assignment):
    """With the same trip ends."""
    assignment.classes[0].demand["work"][:2, 4:6] += [[1, -1], [-1, 1]]


def swap_cores(assignment):
    demand = assignment.classes[0].demand
    demand["work"], demand["other"] = demand["other"], demand["work"]


def edited(column, factor):
    def edit(assignment):
        assignment.network.links[column] *= factor

    return edit


def with_class(number, **changes):
    def edit(assignment):
        classes = list(assignment.classes)
        classes[number] = replace(classes[number], **changes)
        assignment.classes = classes

    return edit


def close_a_link(assignment):
    assignment.network.links.loc[49, "modes"] = "d"


CHANGES_AFTER_A_RUN = [
    swap_trips,
    swap_cores,
    close_a_link,
    lambda a: a.classes[1].demand["truck"].__imul__(1.0001),
    edited("capacity", 1.0001),
    edited("free_flow_time", 1.0001),
    edited("toll", 1.01),
    lambda a: setattr(a, "vdf", builtin_vdfs()["bpr2"]),
    with_class(1, pce=2.01),
    with_class(1, vot=1.01),
    with_class(0, fixed_cost_field="toll"),
    with_class(0, graph_options={}),
    lambda a: setattr(a, "preload", np.full(360, 9.0)),
    lambda a: setattr(a, "rgap_target", 1e-4),
]
