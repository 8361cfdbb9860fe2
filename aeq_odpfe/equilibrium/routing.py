"""Classes that choose their routes alike share one set of bushes."""

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Array
from ..core.cells import Cells
from ..core.network import NO_LINK, Model
from .shortest_paths import Graph, graph_of

MOST_BATCHES = 64
MOST_WAVES = 8  # the batches of a wave grow together, at the costs that the last wave left


@dataclass(frozen=True)
class Routing:
    """The classes that meet the same costs on the same graph."""

    classes: list[int]
    period: int
    graph: Graph
    fixed_cost: Array  # by arc
    is_turn: Array  # likewise
    # Batches of origins are the unit of work for threads. They do not depend on the machine, so
    # neither does the result.
    batches: list[Array]

    def pce_matrix(self, model: Model, cells: Cells, demand: Array) -> Array:
        """These classes' trips in PCE, zones x zones."""
        total = np.zeros((cells.zones, cells.zones))
        for user_class in self.classes:
            trips = cells.as_matrix(demand, user_class)
            trips *= model.classes[user_class].pce
            total += trips
        return total


def routings_of(model: Model) -> list[Routing]:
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
