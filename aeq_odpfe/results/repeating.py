"""Whether the settings that were saved with an estimate still give its model.

They do not if the graph or the matrix was changed in memory, or the project has changed since. So
each estimate keeps a fingerprint of each part of its model.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..inputs.network_and_prior import read_project
from ..model.network import Model
from ..settings.definition import DATA_FRAME, build
from ..settings.options import Settings
from ..support.errors import Findings, InputError
from .reused_flows import hash_of

MODEL_KEY = "model"


def fingerprints_of(model: Model) -> dict[str, str]:
    """They do not depend on the order of zones or links, or on the links that are closed."""
    network = model.network
    order = np.lexsort((network.direction, network.link_id))
    arcs = order[model.is_open[:, order].any(axis=0)]
    zones = np.argsort(network.zones)
    in_order = slice(None) if np.array_equal(zones, np.arange(len(zones))) else np.ix_(zones, zones)
    links = [network.link_id[arcs], network.direction[arcs], network.ends[arcs]]
    return {
        "zones": hash_of([network.zones[zones]]),
        "open links": hash_of([*links, model.is_open[:, arcs]]),
        "times and capacities": hash_of([network.delay[arcs], network.preload[arcs]]),
        "fixed costs": hash_of([users.fixed_cost[arcs] for users in model.classes]),
        "prior's trips": hash_of([prior[in_order] for prior in model.priors]),
    }


def obstacles_to_repeating(folder: Path, record: dict[str, Any]) -> Iterator[str]:
    values = record["settings"]
    if frames := [key for key, value in values.items() if DATA_FRAME in str(value)]:
        yield f"It had a data frame for {', '.join(frames)}. Put a file or a field in its place."
    if MODEL_KEY not in record or "preload" in frames:
        return
    try:
        now = fingerprints_of(read_project(folder, build(Settings, values), Findings()))
    except InputError as error:
        yield f"Its model cannot be read from the project. {error.problems[0]}"
        return
    parts = [
        part for part, fingerprint in record[MODEL_KEY].items() if now.get(part) != fingerprint
    ]
    if "open links" in parts:  # the other parts go by those
        parts = [part for part in parts if part not in ("times and capacities", "fixed costs")]
    if parts:
        yield (
            f"Its {' and '.join(parts)} were not those that the project gives now. They were "
            "changed in memory, as by exclude_links, or the project has changed since."
        )
