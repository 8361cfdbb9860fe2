"""Assignments of earlier estimates, so that no prior is assigned twice.

Each is known by a fingerprint: a hash of everything that AequilibraE was given. Flows are reused
only under the same fingerprint, so no changed input can get stale ones.
"""

import hashlib
from contextlib import suppress
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from ..model.network import Model, Network
from ..model.traffic import AEQUILIBRAE, Assigned, Traffic
from ..project.assignment import on_arcs
from ..project.folder import RESULTS_DB
from ..project.records import stored_records
from ..support.arrays import Array
from ..support.database import query, quoted
from ..support.errors import InputError

RECORD_KEY = "prior_flows"
MOST_REMEMBERED = 8
# Those of this process, by project folder and fingerprint. Its estimates may never be saved.
_remembered: dict[tuple[Path | None, str | None], Assigned] = {}


def fingerprint_of(model: Model, trips: list[Array], gap: float, max_iterations: int) -> str:
    """`trips` has a matrix for each class."""
    network = model.network
    order = _by_link(network)
    by_arc = [network.link_id, network.direction, network.ends, network.delay, network.preload]
    by_arc += [users.fixed_cost for users in model.classes]
    arrays = [network.zones, *trips, *(values[order] for values in by_arc)]
    classes = [(users.core, float(users.pce), users.through_centroids) for users in model.classes]
    shapes = [values.shape for values in arrays]
    rest = version("aequilibrae"), network.vdf, float(gap), max_iterations, classes, shapes
    return hash_of(arrays, repr(rest))


def remember(model: Model, assigned: Assigned) -> None:
    in_link_order = Traffic.without_turns(assigned.flows[:, _by_link(model.network)])
    _remembered[model.source.folder, assigned.fingerprint] = replace(
        assigned, traffic=in_link_order
    )
    for oldest in list(_remembered)[:-MOST_REMEMBERED]:
        _remembered.pop(oldest, None)


def earlier_assignment(model: Model, fingerprint: str) -> Assigned | None:
    """From an estimate that is saved in the project, or else from one of this process."""
    folder = model.source.folder
    for name, record in (stored_records(folder) if folder else {}).items():
        entry = record.get(RECORD_KEY) or {}
        if folder and entry.get("fingerprint") == fingerprint:
            with suppress(InputError, LookupError, TypeError, ValueError):  # the user edited it
                return _from_table(model, folder, name, entry)
    if (assigned := _remembered.get((folder, fingerprint))) is None:
        return None
    flows = np.empty_like(assigned.flows)
    flows[:, _by_link(model.network)] = assigned.flows
    return replace(
        assigned, traffic=Traffic.without_turns(flows), reused_from="an earlier estimate"
    )


def record_entry(network: Network, assigned: Assigned) -> dict[str, Any] | None:
    """What a saved estimate keeps, besides its links, for its prior's flows to be reused."""
    if assigned.fingerprint is None:
        return None
    return {
        "fingerprint": assigned.fingerprint,
        "checksum": _checksum(network, assigned.flows),
        "algorithm": assigned.algorithm,
        "gap": repr(assigned.gap),  # it can be infinite, which JSON cannot hold
        "target_gap": assigned.target_gap,
        "iterations": assigned.iterations,
        "seconds": assigned.seconds,
    }


def _from_table(model: Model, folder: Path, name: str, entry: dict[str, Any]) -> Assigned:
    network = model.network
    table = query(folder / RESULTS_DB, f"SELECT * FROM {quoted(name + '_links')}")
    links = table.set_index("link_id")
    if len(model.classes) == 1:
        columns = ["prior_flow"]
    else:
        columns = [f"prior_flow_{users.core}" for users in model.classes]
    flows = np.array([on_arcs(network, links, column) for column in columns])
    if _checksum(network, flows) != entry["checksum"]:
        raise ValueError("The flows are not those that were saved.")
    return Assigned(
        traffic=Traffic.without_turns(flows),
        by=AEQUILIBRAE,
        algorithm=entry["algorithm"],
        gap=float(entry["gap"]),
        target_gap=entry["target_gap"],
        iterations=entry["iterations"],
        seconds=entry["seconds"],
        reused_from=f"the estimate '{name}'",
        fingerprint=entry["fingerprint"],
    )


def _by_link(network: Network) -> Array:
    """An order of the arcs that does not depend on how the nodes were numbered."""
    return np.lexsort((network.direction, network.link_id))


def _checksum(network: Network, flows: Array) -> str:
    return hash_of([flows[:, _by_link(network)] + 0.0])  # SQLite keeps no -0.0


def hash_of(arrays: list[Array], text: str = "") -> str:
    digest = hashlib.sha256(text.encode())
    for values in arrays:
        digest.update(np.ascontiguousarray(values, float).data)
    return digest.hexdigest()
