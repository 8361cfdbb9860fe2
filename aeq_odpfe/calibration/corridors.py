"""Corridors: the runs of road whose times change together, in both directions."""

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from ..core.arrays import Array
from ..core.network import Network
from ..routes.stochastic import road_keys

MINOR = 0.3  # a side road ends a corridor if it has more than this share of its traffic


def corridors_of(network: Network, flow: Array) -> Array:
    """A number for each arc of a network of links. A corridor goes on through a node where its two
    roads are by far the busiest. Each connector is one by itself."""
    road, keys = pd.factorize(road_keys(network))
    arms = pd.DataFrame({"node": np.r_[network.tail, network.head], "road": np.tile(road, 2)})
    arms = arms[np.tile(network.is_road & (network.tail != network.head), 2)].drop_duplicates()
    arms["flow"] = np.bincount(road, flow)[arms["road"]]
    arms["rank"] = arms.groupby("node")["flow"].rank(method="first", ascending=False)
    first, second, third = (arms[arms["rank"] == rank].set_index("node") for rank in (1, 2, 3))

    side_flow = third["flow"].reindex(second.index, fill_value=0.0)
    nodes = second.index[side_flow < MINOR * second["flow"]]
    joined = first.loc[nodes, "road"], second.loc[nodes, "road"]
    graph = csr_array((np.ones(len(nodes)), joined), shape=(len(keys), len(keys)))
    return connected_components(graph, directed=False)[1][road]
