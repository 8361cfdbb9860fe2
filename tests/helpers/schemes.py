"""Scenarios with changed networks, and real drivers to judge a forecast by."""

import shutil

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra


def scenario(case, name):
    """A copy, as cloning makes it."""
    folder = case.folder / "scenarios" / name
    return case.at(shutil.copytree(case.folder, folder, ignore=shutil.ignore_patterns("scenarios")))


def add_node(case, node, place, is_centroid=False):
    sql = "INSERT INTO nodes (node_id, is_centroid, geometry) VALUES (?, ?, MakePoint(?, ?, 4326))"
    case.sql(sql, node, int(is_centroid), *place)


def add_link(case, link_id, a_node, b_node, time, capacity=3000, direction=0):
    case.sql(
        "INSERT INTO links (link_id, a_node, b_node, direction, modes, link_type, free_flow_time, "
        "capacity_ab, capacity_ba, geometry) SELECT ?, a.node_id, b.node_id, ?, 'c', 'default', ?, "
        "?, ?, MakeLine(a.geometry, b.geometry) FROM nodes a, nodes b "
        "WHERE a.node_id = ? AND b.node_id = ?",
        *(link_id, direction, time, capacity, capacity, a_node, b_node),
    )


def real_traffic(links, zones, trips, time_factor, draws=400):
    """Of drivers who misjudge each link's time, by successive averages. `links` are two-way, and
    `time_factor` is by link id. Returns the flows by link and way, and by each turn's nodes."""
    tail = np.r_[links["a_node"], links["b_node"]]
    head = np.r_[links["b_node"], links["a_node"]]
    link_id, capacity = (np.tile(links[column], 2) for column in ("link_id", "capacity"))
    free_flow = np.tile(links["free_flow_time"], 2) * time_factor[link_id]
    arc_of = np.zeros((tail.max() + 1,) * 2, int)
    arc_of[tail, head] = np.arange(len(tail))
    flows = np.zeros(len(tail))
    turns = np.zeros((tail.max() + 1,) * 3)
    origin, destination = np.nonzero(trips)
    for draw in range(draws):
        misjudged = np.random.default_rng(draw).lognormal(0, 0.2, 1000)[link_id]
        times = free_flow * (1 + 0.15 * (flows / capacity) ** 4) * misjudged
        _, before = dijkstra(
            csr_array((times, (tail, head))), indices=zones, return_predecessors=True
        )
        loaded = np.zeros(len(tail))
        row, node, amount = origin, np.array(zones)[destination], trips[origin, destination]
        after = np.zeros(len(row), int)
        while len(row):
            last = before[row, node]
            np.add.at(loaded, arc_of[last, node], amount)
            np.add.at(turns, (last, node, after), amount / draws)
            goes_on = before[row, last] >= 0
            row, node, after, amount = (each[goes_on] for each in (row, last, node, amount))
        flows += (loaded - flows) / (draw + 1)
    return flows.reshape(2, -1).T, turns
