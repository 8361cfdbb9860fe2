"""AequilibraE's graphs of a project, with just the link fields that a run needs.

Its own `build_graphs` needs an open project, and fails on a field whose name needs quotes or is
half of an _ab and _ba pair.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from ..support.arrays import Array
from ..support.database import query, quoted
from ..support.errors import InputError, first_few
from ..support.process_wide import no_warnings
from .folder import PROJECT_DB, QUIET, read_centroids, require_modes
from .links import STRUCTURE, link_fields
from .spatialite import require_spatialite

MAX_NODE_ID = 2**32 - 1


def build_graphs(folder: Path, modes: list[str], wanted: list[str]) -> dict[str, Any]:
    """By mode. Fields that are `wanted` and missing are left for `Arcs.field` to report."""
    require_spatialite()
    from aequilibrae.paths import Graph

    require_modes(folder, modes)
    fields = link_fields(folder)
    columns = [column for name in wanted for column in fields.get(name.lower(), [])]
    columns = list(dict.fromkeys([*STRUCTURE, *columns]))
    links = query(folder / PROJECT_DB, f"SELECT {', '.join(map(quoted, columns))} FROM links")
    links.columns = pd.Index(columns)
    for column in set(columns) - set(STRUCTURE):
        links[column] = pd.to_numeric(links[column], errors="coerce").astype(float)
    centroids = read_centroids(folder)
    _check_nodes(folder, links, centroids)

    graphs = {}
    for mode in sorted(set(modes)):
        is_open = links["modes"].str.contains(mode, regex=False, na=False)
        graph = graphs[mode] = Graph(QUIET)
        graph.mode = mode
        # As AequilibraE does it, a link that is closed to the mode becomes a loop.
        graph.network = links.assign(b_node=links["b_node"].where(is_open, links["a_node"]))
        with _quietly():
            graph.prepare_graph(centroids)
    return graphs


def _check_nodes(folder: Path, links: pd.DataFrame, centroids: Array) -> None:
    ends = links[["a_node", "b_node"]].to_numpy().ravel()
    if too_high := sorted({node for node in (*ends, *centroids) if node > MAX_NODE_ID}):
        raise InputError(
            f"{folder / PROJECT_DB}: AequilibraE cannot take node ids above {MAX_NODE_ID:,}. "
            f"Renumber the nodes {first_few(too_high)}."
        )
    if len(unconnected := centroids[centroids > ends.max(initial=0)]):
        raise InputError(
            f"{folder / PROJECT_DB}: the centroids {first_few(unconnected)} have no link, and "
            "AequilibraE cannot build its graph then. Connect them, or set is_centroid to 0."
        )


@contextmanager
def _quietly() -> Iterator[None]:
    """Building a graph warns of NULLs and cut-off centroids. We report those that matter."""
    logger = logging.getLogger("aequilibrae")
    handler = logging.NullHandler()
    logger.addHandler(handler)
    try:
        with no_warnings():
            yield
    finally:
        logger.removeHandler(handler)
