"""Making each class's flows balance at every node, with each arc's load left as it is.

The split of an equilibrium into classes is approximate (see `loading.py`), so a node can gain a few
cars and lose a few trucks. The least exchange between the classes, arc by arc, mends that.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import block_array, csr_array, diags_array
from scipy.sparse.linalg import spsolve

from ..core.arrays import Array
from ..core.cells import Cells
from ..core.linear_algebra import summing_matrix
from ..core.network import Model
from ..core.traffic import Traffic

SLACK = 1e-9  # of a node's traffic; without it, the system would be singular


def balanced(model: Model, cells: Cells, demand: Array, traffic: Traffic) -> Traffic:
    if len(model.classes) == len(model.by_period):
        return traffic
    network = model.network
    leaving = summing_matrix(network.tail, network.nodes)
    outflow = leaving - summing_matrix(network.head, network.nodes)
    pce = model.pce[:, None]
    loads = pce * traffic.on_arcs
    excess = (outflow @ loads.T).T
    for user_class, of_nodes in enumerate(excess):
        trips = pce[user_class] * cells.as_matrix(demand, user_class)
        of_nodes[: cells.zones] -= trips.sum(axis=1) - trips.sum(axis=0)
    for period in range(len(model.by_period)):
        classes = model.classes_of(period)
        if len(loads[classes]) > 1:
            loads[classes] -= _exchange(outflow, loads[classes], excess[classes])
    return replace(traffic, on_arcs=loads.clip(0) / pce)


def _exchange(outflow: csr_array, loads: Array, excess: Array) -> Array:
    """classes x arcs, with a sum of zero on each arc. `excess` is by class and node."""
    share = loads / loads.sum(axis=0).clip(1e-300)
    classes = range(len(loads))
    # The multinomial covariance of two classes' loads, taken to the nodes.
    laplacian = block_array(
        [
            [outflow * (loads[a] * ((a == b) - share[b])) @ outflow.T for b in classes]
            for a in classes
        ]
    )
    slack = SLACK * np.tile(abs(outflow) @ loads.sum(axis=0) + 1, len(loads))
    potential = spsolve((laplacian + diags_array(slack)).tocsc(), excess.ravel())
    drop = potential.reshape(excess.shape) @ outflow
    return loads * (drop - np.sum(share * drop, axis=0))
