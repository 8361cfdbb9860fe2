"""The junctions that `--junctions` names."""

import numpy as np

from ..core.arrays import Array
from ..core.errors import first_few, plural, refusal
from ..core.junctions import Junctions
from ..core.network import Model


def nodes_named(model: Model, named: tuple[int, ...] | str) -> Array:
    """Those that the network has."""
    nodes = np.unique(model.network.ends[model.is_open.any(axis=0)])
    return nodes if named == "all" else np.intersect1d(nodes, named)


def junctions_named(model: Model, named: tuple[int, ...] | str) -> Junctions:
    return Junctions.at(model, nodes_named(model, named))


def require_junctions(models: list[Model], named: tuple[int, ...] | str) -> None:
    """Each has to be in one of these networks at least."""
    found = {node for model in models for node in nodes_named(model, named).tolist()}
    if named != "all" and (unknown := [node for node in named if node not in found]):
        raise refusal(
            "unknown_junction",
            f"--junctions: no link that is open to the traffic has the "
            f"{plural('node', len(unknown))} {first_few(unknown)}. Check the ids.",
            ids=unknown,
        )
