"""The ways across a junction of several nodes, from a link in to a link out."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from ..core.arrays import Array
from ..core.network import Network

Route = tuple[int, ...]  # arcs, from the one in to the one out
# The links between an entry and an exit are one junction if they add up to no more than so many
# metres, or to no more than this share of the time of the network's median link.
WIDEST_JUNCTION = 300.0
QUICK = 0.5
MOST_INNER_LINKS = 10


class Crossings:
    """Finds the ways across a junction."""

    def __init__(self, network: Network, metres: Array) -> None:
        self.network = network
        self.first_out = np.searchsorted(network.tail, np.arange(network.nodes + 1))
        # Each arc's share of the most that a junction may have, by the two measures.
        by_length = np.where(metres > 0, metres / WIDEST_JUNCTION, np.inf)
        by_time = network.delay[:, 0] / (QUICK * np.median(network.delay[:, 0]))
        self.share = np.column_stack([by_length, by_time])
        arcs = np.ones(network.arcs), (network.head, network.tail)
        self.backwards = csr_array(arcs, shape=(network.nodes, network.nodes))

    def routes(self, arc_in: int, arc_out: int, within: set[int] | None = None) -> list[Route]:
        """All that pass no node twice, over short links or else `within` these node ids."""
        network = self.network
        ends = {network.link_id[arc_in], network.link_id[arc_out]}
        links_to_go = dijkstra(
            self.backwards, indices=network.tail[arc_out], unweighted=True, limit=MOST_INNER_LINKS
        )
        routes = []
        waiting: list[Route] = [(arc_in,)]
        while waiting:
            route = waiting.pop()
            node = network.head[route[-1]]
            if node == network.tail[arc_out]:
                routes.append((*route, arc_out))
                continue
            passed = {network.tail[arc_in], network.head[arc_out], *network.head[list(route)]}
            for arc in range(self.first_out[node], self.first_out[node + 1]):
                if network.head[arc] in passed or network.link_id[arc] in ends:
                    continue
                if len(route) + links_to_go[network.head[arc]] > MOST_INNER_LINKS:
                    continue
                if within is not None:
                    is_inside = network.ends[arc, 1] in within
                else:
                    is_inside = self.share[[*route[1:], arc]].sum(axis=0).min() <= 1
                if is_inside:
                    waiting.append((*route, arc))
        return sorted(routes)
