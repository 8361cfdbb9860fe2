"""From AequilibraE's graphs to one `Network` for all classes."""

from typing import Any

import numpy as np
import pandas as pd

from ..errors import Findings, InputError, nearest, some
from ..model import Array, Network
from ..settings import VDF_PARAMETERS, Settings


class Arcs:
    """AequilibraE gives each mode every link, and turns those that are closed to it into loops."""

    def __init__(self, graphs: list[Any], found: Findings, method: str | None) -> None:
        self.found, self.zones = found, np.array(graphs[0].centroids, np.int64)
        self.frames = [g.graph.sort_values("__supernet_id__", ignore_index=True) for g in graphs]
        keys = [frame[["link_id", "direction"]].to_numpy(np.int64) for frame in self.frames]
        for graph, key in zip(graphs, keys, strict=True):
            if not (np.array_equal(key, keys[0]) and np.array_equal(graph.centroids, self.zones)):
                raise InputError("The classes' graphs must have the same links and centroids.")
            if getattr(graph, "has_turn_restrictions", False):
                raise InputError("Turn restrictions are not supported. Remove them from the graph.")
        both = list(zip(graphs, self.frames, strict=True))
        ends = np.stack([g.all_nodes[frame[["a_node", "b_node"]]] for g, frame in both])
        routed = np.stack([_as_routed(*pair, own) for pair, own in zip(both, ends, strict=True)])
        is_open = ends[:, :, 0] != ends[:, :, 1]
        if (odd := (routed != ends).any(axis=(0, 2))).any():
            found.warnings.append(
                f"One-way links among {some(np.unique(keys[0][odd, 0]))} meet head to head or "
                "tail to tail, yet AequilibraE merges them into a two-way road and sends traffic "
                "along it. Check their directions."
            )
        if method == "decoupled":  # the paper's paths are those of the network as it is coded
            routed = ends
        first_open = is_open.argmax(axis=0), np.arange(ends.shape[1])
        ends, routed = ends[first_open], routed[first_open]
        node_id = pd.Index(np.r_[self.zones, np.setdiff1d(routed, self.zones)])
        nodes = node_id.get_indexer(routed.ravel()).reshape(-1, 2).astype(np.int32)
        self.rank = np.argsort(
            nodes[:, 0], kind="stable"
        )  # our arcs' places in AequilibraE's arrays
        self.link_id, self.direction = keys[0][self.rank].T
        self.ends, self.nodes = ends[self.rank], len(node_id)
        self.tail, self.head = nodes[self.rank].T.copy()
        self.is_open = is_open[:, self.rank]

    def field(self, name: str | float, option: str, graph: int = 0) -> Array:
        """By arc: a link field, or a number for all."""
        if not isinstance(name, str):
            return np.full(len(self.rank), float(name))
        frame = self.frames[graph]
        frame = frame.loc[:, ~frame.columns.duplicated()]  # from x beside x_ab and x_ba
        if name.lower() not in frame:
            known = [column for column in frame if not column.startswith("__")]
            self.found.errors.append(
                f"{option}: links have no field '{name}'. {nearest(name, known)}"
            )
            return np.ones(len(self.rank))
        return pd.to_numeric(frame[name.lower()], errors="coerce").to_numpy(float)[self.rank]

    def require(self, sound: Array, what: str, remedy: str) -> None:
        wrong = np.unique(self.link_id[~sound & self.is_open.any(axis=0)])
        if len(wrong):
            self.found.errors.append(f"{what} on links {some(wrong)}. {remedy}")

    def network(
        self, vdf: str, values: list[Array], names: tuple[str, str], preload: Array, s: Settings
    ) -> Network:
        """`values` are the time and the capacity, called `names`, and the vdf's parameters."""
        for name, array in zip(names, values, strict=False):
            self.require(
                array > 0, f"'{name}' is zero, negative or NULL", "Give them a value above 0."
            )
        for key, array in zip(VDF_PARAMETERS[vdf], values[2:], strict=True):
            low, high = float(key == "beta"), 1 if vdf == "inrets" else np.inf
            remedy = f"For {vdf} it must be from {low:g} to {high:g}."
            self.require((low <= array) & (array <= high), f"{key} is NULL or out of range", remedy)
        self.require(preload >= 0, "The preload is negative", "Set it to zero or more.")
        delay = np.ones((len(self.rank), 5))
        delay[:, : len(values)] = np.column_stack(values)
        self.is_open &= ~np.isposinf(delay[:, 0])  # AequilibraE's other way to close a link
        delay[~self.is_open.any(axis=0) | ~(delay >= 0).all(axis=1)] = 1.0  # lets the checks go on
        delay[:, 1] = np.minimum(delay[:, 1], 1e30)
        has_length = s.distance_field != "distance" or "distance" in self.frames[0]
        length = self.field(s.distance_field, "--distance-field") if has_length else delay[:, 0]
        where = self.link_id, self.direction, self.ends, self.tail, self.head, self.nodes
        return Network(*where, self.zones, vdf, delay, preload, np.nan_to_num(length))


def _as_routed(graph: Any, frame: pd.DataFrame, ends: Array) -> Array:
    """The ends of each arc, as AequilibraE's assignment joins them.

    It routes on a graph with links in series merged, and takes a series that can be driven in
    neither direction for a two-way road. The iterated method has to follow that assignment, so we
    string the arcs of such a series together too, through new nodes with negative ids.
    """
    merged = graph.compact_graph.set_index("id")[["a_node", "b_node"]]
    series = frame["__compressed_id__"].to_numpy()
    arcs = np.flatnonzero(np.isin(series, merged.index) & (ends[:, 0] != ends[:, 1]))
    outer = graph.compact_all_nodes[merged.loc[series[arcs]]]
    starts, stops = (series[arcs] * (ends.max() + 1) + ends[arcs, end] for end in (0, 1))
    joined = (ends[arcs, 0] == outer[:, 0]) | np.isin(starts, stops)
    joined &= (ends[arcs, 1] == outer[:, 1]) | np.isin(stops, starts)
    routed = ends.copy()
    for broken in np.unique(series[arcs[~joined]]):
        among = series[arcs] == broken
        (first, last), members = outer[among][0], arcs[among]
        nodes = np.r_[first, -1 - members[1:], last]
        routed[members] = np.c_[nodes[:-1], nodes[1:]]
    return routed
