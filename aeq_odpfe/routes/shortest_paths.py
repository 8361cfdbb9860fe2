"""Shortest paths, and the groups of classes that share them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.cells import Cells
from ..core.kernels import kernel
from ..core.network import NO_LINK, Model, Network
from ..core.runtime import in_parallel

MOST_BATCHES = 64
MOST_WAVES = 8  # the batches of a wave grow together, at the costs that the last wave left


class Graph(NamedTuple):
    """A network in the form that the compiled loops take.

    Arcs first_out[n] up to first_out[n + 1] leave node n, and arcs_in[first_in[n]] up to
    arcs_in[first_in[n + 1]] enter it. The numbers are unsigned, which spares numba a test for a
    negative index at every look-up.
    """

    tail: Array
    head: Array
    first_out: Array
    first_in: Array
    arcs_in: Array
    blocked: int  # no path may pass through the nodes below this, which are the centroids


def graph_of(network: Network, through_centroids: bool) -> Graph:
    """Return the network's graph, in which paths may or may not pass through the centroids."""
    nodes = np.arange(network.nodes + 1)
    arcs_in = np.argsort(network.head, kind="stable")
    if network.expansion and network.expansion.closes_zones:
        through_centroids = False
    return Graph(
        tail=network.tail.astype(np.uint32),
        head=network.head.astype(np.uint32),
        first_out=np.searchsorted(network.tail, nodes).astype(np.uint32),
        first_in=np.searchsorted(network.head[arcs_in], nodes).astype(np.uint32),
        arcs_in=arcs_in.astype(np.uint32),
        blocked=0 if through_centroids else len(network.zones),
    )


@kernel
def heap_push(keys: Array, items: Array, size: int, key: float, item: int) -> int:
    """Add an entry to a binary heap, and return its new size."""
    at = size
    while at > 0 and keys[(at - 1) >> 1] > key:
        above = (at - 1) >> 1
        keys[at] = keys[above]
        items[at] = items[above]
        at = above
    keys[at] = key
    items[at] = item
    return size + 1


@kernel
def heap_pop(keys: Array, items: Array, size: int) -> int:
    """Drop the smallest entry of a binary heap, which stands at 0, and return its new size."""
    size -= 1
    key = keys[size]
    item = items[size]
    at = 0
    below = 1
    while below < size:
        below += keys[below + 1] < keys[below]  # at most the old last entry, which is `key`
        if keys[below] >= key:
            break
        keys[at] = keys[below]
        items[at] = items[below]
        at = below
        below = 2 * below + 1
    keys[at] = key
    items[at] = item
    return size


@kernel
def shortest_tree(graph: Graph, cost: Array, origin: int) -> tuple[Array, Array, Array]:
    """Find the shortest paths from one origin, by Dijkstra's method.

    Returns each node's least cost (infinite if it cannot be reached), the arc by which that
    enters it, and the reached nodes, nearest first.
    """
    head = graph.head
    first_out = graph.first_out
    nodes = len(first_out) - 1
    least_cost = np.full(nodes, np.inf)
    arc_in = np.zeros(nodes, np.uint32)
    order = np.empty(nodes, np.uint32)
    reached = 0
    keys = np.empty(len(head) + 2)
    items = np.empty(len(head) + 2, np.uint32)
    least_cost[origin] = 0.0
    size = heap_push(keys, items, 0, 0.0, origin)
    while size:
        here = keys[0]
        node = items[0]
        size = heap_pop(keys, items, size)
        if here > least_cost[node]:
            continue
        order[reached] = node
        reached += 1
        if node < graph.blocked and node != origin:
            continue
        for arc in range(first_out[node], first_out[node + 1]):
            there = here + cost[arc]
            if there < least_cost[head[arc]]:
                least_cost[head[arc]] = there
                arc_in[head[arc]] = arc
                size = heap_push(keys, items, size, there, head[arc])
    return least_cost, arc_in, order[:reached]


@kernel
def shortest_tree_near(graph: Graph, cost: Array, origin: int, bush: Array) -> tuple[Array, Array]:
    """Return the least costs and arcs in of `shortest_tree`, starting from the origin's bush.

    A bush near equilibrium holds nearly all of the tree. So its costs need only be corrected
    where an arc outside it is a shortcut, which is several times faster than starting afresh.
    """
    tail = graph.tail
    head = graph.head
    first_out = graph.first_out
    nodes = len(first_out) - 1
    least_cost = np.full(nodes, np.inf)
    arc_in = np.zeros(nodes, np.uint32)
    least_cost[origin] = 0.0
    for arc in bush:
        there = least_cost[tail[arc]] + cost[arc]
        if there < least_cost[head[arc]]:
            least_cost[head[arc]] = there
            arc_in[head[arc]] = arc

    # All arcs are tried once, and then those out of each node that has become cheaper.
    queue = np.empty(nodes, np.uint32)  # a ring
    is_queued = np.zeros(nodes, np.bool_)
    is_queued[: graph.blocked] = True  # and so they never join it
    front = back = 0
    from_arc = np.uint32(0)
    to_arc = np.uint32(len(head))
    for _ in range(4 * nodes):  # which take nearly as long as a fresh search
        for arc in range(from_arc, to_arc):
            there = least_cost[tail[arc]] + cost[arc]
            node = head[arc]
            if there < least_cost[node] and (tail[arc] >= graph.blocked or tail[arc] == origin):
                least_cost[node] = there
                arc_in[node] = arc
                if not is_queued[node]:
                    is_queued[node] = True
                    queue[back] = node
                    back = back + 1 if back + 1 < nodes else 0
        if front == back:
            return least_cost, arc_in
        node = queue[front]
        front = front + 1 if front + 1 < nodes else 0
        is_queued[node] = False
        from_arc = first_out[node]
        to_arc = first_out[node + 1]

    # The bush is far from the tree, and the corrections could go on for long.
    least_cost, arc_in, _ = shortest_tree(graph, cost, origin)
    return least_cost, arc_in


class Skims(NamedTuple):
    """The cost, length and number of arcs of the cheapest route between zones, each as zones x
    zones."""

    cost: Array  # infinite if there is no route
    length: Array
    hops: Array  # the number of its arcs


def skims_of(
    network: Network, fixed_cost: Array, through_centroids: bool, times: Array | None = None
) -> Skims:
    """Return the skims at these link times, or else at free flow."""
    zones = len(network.zones)
    graph = graph_of(network, through_centroids)
    cost = (network.delay[:, 0] if times is None else times) + fixed_cost
    skims = Skims(
        cost=np.empty((zones, zones)),
        length=np.empty((zones, zones)),
        hops=np.empty((zones, zones), np.float32),
    )
    batches = np.array_split(np.arange(zones), min(zones, 32))
    in_parallel(lambda origins: _skim(graph, cost, network.length, origins, skims), batches)
    return skims


@kernel
def _skim(graph: Graph, cost: Array, arc_length: Array, origins: Array, skims: Skims) -> None:
    for origin in origins:
        least_cost, arc_in, order = shortest_tree(graph, cost, origin)
        length = np.zeros(len(least_cost))
        hops = np.zeros(len(least_cost))
        for node in order[1:]:
            before = graph.tail[arc_in[node]]
            length[node] = length[before] + arc_length[arc_in[node]]
            hops[node] = hops[before] + 1
        for zone in range(len(skims.cost)):
            skims.cost[origin, zone] = least_cost[zone]
            skims.length[origin, zone] = length[zone]
            skims.hops[origin, zone] = hops[zone]


@dataclass(frozen=True)
class Routing:
    """The classes that meet the same costs on the same graph, and so share one set of routes."""

    classes: list[int]
    period: int
    graph: Graph
    fixed_cost: Array  # by arc
    is_turn: Array  # likewise
    # Batches of origins are the unit of work for threads. They do not depend on the machine, so
    # neither does the result.
    batches: list[Array]

    def pce_matrix(self, model: Model, cells: Cells, demand: Array) -> Array:
        """Return the trips of these classes together in PCE, as zones x zones."""
        total = np.zeros((cells.zones, cells.zones))
        for user_class in self.classes:
            trips = cells.as_matrix(demand, user_class)
            trips *= model.classes[user_class].pce
            total += trips
        return total


def routings_of(model: Model) -> list[Routing]:
    """Return the model's classes in groups that choose their routes alike."""
    network = model.network
    alike: dict[tuple[int, bool, bytes], list[int]] = {}
    for number, users in enumerate(model.classes):
        costs = users.period, users.through_centroids, users.fixed_cost.tobytes()
        alike.setdefault(costs, []).append(number)

    zones = len(network.zones)
    # Small models get few batches, since each costs a call into compiled code.
    wanted = np.sqrt(zones * network.nodes) / 75
    # An even number in each wave keeps two cores busy to its end.
    step = 2 if wanted < 2 * MOST_WAVES else 2 * MOST_WAVES
    batches = int(np.clip(wanted // step * step, 1, min(zones, MOST_BATCHES)))
    return [
        Routing(
            classes=classes,
            period=period,
            graph=graph_of(network, through_centroids),
            fixed_cost=model.classes[classes[0]].fixed_cost,
            is_turn=network.link_id == NO_LINK,
            batches=np.array_split(np.arange(zones), batches),
        )
        for (period, through_centroids, _), classes in alike.items()
    ]


def same_ways(one: Routing, other: Routing) -> bool:
    """Return whether the bushes of the one can serve the other, whatever their costs."""
    return (
        one.classes == other.classes
        and list(map(len, one.batches)) == list(map(len, other.batches))
        and one.graph.blocked == other.graph.blocked
        and np.array_equal([one.graph.tail, one.graph.head], [other.graph.tail, other.graph.head])
        and np.array_equal(np.isfinite(one.fixed_cost), np.isfinite(other.fixed_cost))
    )
