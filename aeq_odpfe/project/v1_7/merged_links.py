"""A fault in the routes of AequilibraE 1.7, which a matrix has to be fitted to all the same.

It drops dead ends, and merges the links that then lie in series. A series that can be driven in
neither direction, because one-way links meet head to head in it, becomes a two-way road.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np

from ...core.arrays import Array
from ..roads import between_zones

Step = tuple[int, int]  # a link, and the node from which a series enters it


def merged_ends(link_id: Array, ends: Array, zones: Array) -> Array:
    """The arcs of each such road are strung together through new nodes, with negative ids.

    `ends` is arcs x 2, and a closed arc is a loop.
    """
    is_open = ends[:, 0] != ends[:, 1]
    if between_zones(ends, is_open, zones)[is_open].all():
        return ends
    kept = {*zones.tolist(), *ends[~is_open, 0].tolist()}  # a loop is no dead end, nor in series
    arcs = {arc: (tail, head) for arc, (tail, head) in enumerate(ends.tolist()) if tail != head}
    _drop_dead_ends(arcs, kept)
    arcs_of = defaultdict(list)
    for arc in arcs:
        arcs_of[int(link_id[arc])].append(arc)

    routed = ends.copy()
    nodes_of = {link: arcs[own[0]] for link, own in arcs_of.items()}
    for steps, last in _series(nodes_of, kept):
        along = [arc for link, node in steps for arc in arcs_of[link] if arcs[arc][0] == node]
        against = [arc for link, node in steps for arc in arcs_of[link] if arcs[arc][1] == node]
        if max(len(along), len(against)) < len(steps):
            first = steps[0][1]
            for members, start, end in (along, first, last), (against, last, first):
                members = sorted(members)
                nodes = [start, *(-1 - arc for arc in members[1:]), end]
                routed[members] = np.c_[nodes[:-1], nodes[1:]]
    return routed


def _drop_dead_ends(arcs: dict[int, tuple[int, int]], kept: set[int]) -> None:
    """Nodes that nothing enters, and those whose only neighbour is the one that they lead to."""
    arcs_at = defaultdict(set)
    for arc, nodes in arcs.items():
        for node in nodes:
            arcs_at[node].add(arc)
    waiting = list(arcs_at)
    while waiting:
        if (node := waiting.pop()) in kept:
            continue
        own = [arcs[arc] for arc in arcs_at[node]]
        entered_from = {tail for tail, head in own if head == node}
        leads_to = {head for tail, head in own if tail == node}
        if not entered_from or (len(leads_to) == 1 and entered_from == leads_to):
            for arc in list(arcs_at[node]):
                for end in arcs.pop(arc):
                    arcs_at[end].discard(arc)
            waiting += leads_to


def _series(
    nodes_of: dict[int, tuple[int, int]], kept: set[int]
) -> Iterator[tuple[list[Step], int]]:
    """Each run of links through nodes that have just two, and its last node."""
    degree = Counter(node for nodes in nodes_of.values() for node in nodes)
    links_at = defaultdict(list)  # of the nodes within a series
    for link, nodes in nodes_of.items():
        for node in nodes:
            if degree[node] == 2 and node not in kept:
                links_at[node].append(link)
    done = set()
    for link, nodes in nodes_of.items():
        outer = [node for node in nodes if node not in links_at]
        if len(outer) != 1 or link in done:
            continue
        steps = [(link, outer[0])]
        while (node := sum(nodes_of[steps[-1][0]]) - steps[-1][1]) in links_at:
            steps.append((sum(links_at[node]) - steps[-1][0], node))
        done.add(steps[-1][0])
        yield steps, node
