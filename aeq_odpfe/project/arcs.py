"""From AequilibraE's graphs to one `Network` for all classes."""

from copy import copy
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ..model.network import Network
from ..settings.options import VDF_PARAMETERS
from ..support.arrays import Array
from ..support.errors import Findings, InputError, did_you_mean, first_few


@dataclass(frozen=True)
class DelayInputs:
    """The volume-delay function, with its inputs by arc."""

    vdf: str
    time_field: str
    time: Array
    capacity_field: str
    capacity: Array
    parameters: list[Array]  # in the order of VDF_PARAMETERS
    preload: Array


class Arcs:
    """The arcs of the classes' graphs, sorted by tail node.

    AequilibraE gives each mode every link, and turns those that are closed to it into loops.
    """

    def __init__(
        self,
        graphs: list[Any],
        findings: Findings,
        method: str | None,
        fields: list[str] | None = None,
    ) -> None:
        """`fields` are those of the links, if the graphs have only some."""
        self.findings = findings
        self._fields = fields
        self.zones = np.array(graphs[0].centroids, np.int64)
        self._frames = [
            graph.graph.sort_values("__supernet_id__", ignore_index=True) for graph in graphs
        ]
        keys = self._common_keys(graphs)

        # Both are graphs x arcs x 2, with node ids.
        coded = np.stack(list(map(_as_coded, graphs, self._frames)))
        routed = np.stack(list(map(_as_routed, graphs, self._frames, coded)))
        if (is_rerouted := (routed != coded).any(axis=(0, 2))).any():
            findings.warnings.append(
                f"One-way links among {first_few(np.unique(keys[is_rerouted, 0]))} meet head to "
                "head or tail to tail, yet AequilibraE merges them into a two-way road and sends "
                "traffic along it. Check their directions."
            )
        if method == "decoupled":  # the paper's paths are those of the network as it is coded
            routed = coded
        is_open = coded[:, :, 0] != coded[:, :, 1]
        first_open = is_open.argmax(axis=0), np.arange(len(keys))
        node_id = pd.Index(np.r_[self.zones, np.setdiff1d(routed[first_open], self.zones)])
        nodes = node_id.get_indexer(routed[first_open].ravel()).reshape(-1, 2).astype(np.int32)

        self.place = np.argsort(nodes[:, 0], kind="stable")  # of our arcs, in AequilibraE's arrays
        self.link_id = keys[self.place, 0]
        self.direction = keys[self.place, 1]
        self.ends = coded[first_open][self.place]
        self.tail = nodes[self.place, 0]
        self.head = nodes[self.place, 1]
        self.nodes = len(node_id)
        self.is_open = is_open[:, self.place]  # graphs x arcs

    def _common_keys(self, graphs: list[Any]) -> Array:
        """arcs x 2: the link id and the direction."""
        keys = [frame[["link_id", "direction"]].to_numpy(np.int64) for frame in self._frames]
        for graph, its_keys in zip(graphs, keys, strict=True):
            if not (
                np.array_equal(its_keys, keys[0]) and np.array_equal(graph.centroids, self.zones)
            ):
                raise InputError("The classes' graphs must have the same links and centroids.")
            if getattr(graph, "has_turn_restrictions", False):
                raise InputError("Turn restrictions are not supported. Remove them from the graph.")
        return keys[0]

    def field(self, name: str | float, option: str, graph: int = 0) -> Array:
        """By arc: a link field, or a number for all. `option` is the flag that named it."""
        if not isinstance(name, str):
            return np.full(len(self.place), float(name))
        frame = self._frames[graph]
        frame = frame.loc[:, ~frame.columns.duplicated()]  # from x beside x_ab and x_ba
        column = name if name in frame else name.lower()  # a user may add any name to a graph
        if column not in frame:
            known = self._fields or [column for column in frame if not column.startswith("__")]
            self.findings.errors.append(
                f"{option}: links have no field '{name}'. {did_you_mean(name, known)}"
            )
            return np.ones(len(self.place))
        return pd.to_numeric(frame[column], errors="coerce").to_numpy(float)[self.place]

    def require(self, is_sound: Array, fault: str, remedy: str) -> None:
        """Of every arc that is open to some class."""
        wrong = np.unique(self.link_id[~is_sound & self.is_open.any(axis=0)])
        if len(wrong):
            self.findings.errors.append(f"{fault} on links {first_few(wrong)}. {remedy}")

    def network(self, inputs: DelayInputs, distance_field: str) -> Network:
        self._check(inputs)
        self.is_open &= ~np.isposinf(inputs.time)  # AequilibraE's other way to close a link
        columns = [inputs.time, np.minimum(inputs.capacity, 1e30), *inputs.parameters]
        delay = np.ones((len(self.place), 5))
        delay[:, : len(columns)] = np.column_stack(columns)
        is_unusable = ~self.is_open.any(axis=0) | ~(delay >= 0).all(axis=1)
        delay[is_unusable] = 1.0  # lets the other checks go on

        length = delay[:, 0]
        if distance_field != "distance" or "distance" in self._frames[0]:
            length = self.field(distance_field, "--distance-field")
        return Network(
            link_id=self.link_id,
            direction=self.direction,
            ends=self.ends,
            tail=self.tail,
            head=self.head,
            nodes=self.nodes,
            zones=self.zones,
            vdf=inputs.vdf,
            delay=delay,
            preload=inputs.preload,
            length=np.nan_to_num(length),
        )

    def _check(self, inputs: DelayInputs) -> None:
        positive_fields = {inputs.time_field: inputs.time, inputs.capacity_field: inputs.capacity}
        for name, values in positive_fields.items():
            self.require(
                values > 0, f"'{name}' is zero, negative or NULL", "Give them a value above 0."
            )
        for name, values in zip(VDF_PARAMETERS[inputs.vdf], inputs.parameters, strict=True):
            low = 1 if name == "beta" else 0
            high = 1 if inputs.vdf == "inrets" else np.inf
            self.require(
                (low <= values) & (values <= high),
                f"{name} is NULL or out of range",
                f"For {inputs.vdf} it must be from {low:g} to {high:g}.",
            )
        if inputs.vdf == "conical":
            alpha, beta = inputs.parameters
            self.require(
                ~(2 + np.hypot(alpha, beta) - alpha - beta <= 0),
                "alpha and beta give the conical function times below zero at low flows",
                "Its beta is usually (2 alpha - 1) / (2 alpha - 2).",
            )
        self.require(inputs.preload >= 0, "The preload is negative", "Set it to zero or more.")

    def parted(self, sizes: list[int]) -> list["Arcs"]:
        """For each run of so many graphs, the same arcs with just those graphs."""
        parts = []
        for start, stop in pairwise(np.cumsum([0, *sizes])):
            parts.append(copy(self))
            parts[-1]._frames = self._frames[start:stop]
            parts[-1].is_open = self.is_open[start:stop].copy()
        return parts


def _as_coded(graph: Any, frame: pd.DataFrame) -> Array:
    return graph.all_nodes[frame[["a_node", "b_node"]]]


def _as_routed(graph: Any, frame: pd.DataFrame, ends: Array) -> Array:
    """The ends of each arc, as AequilibraE's assignment joins them.

    It routes on a graph with links in series merged, and takes a series that can be driven in
    neither direction for a two-way road. The iterated method has to follow that assignment, so we
    string the arcs of such a series together too, through new nodes with negative ids.
    """
    merged = graph.compact_graph.set_index("id")[["a_node", "b_node"]]
    series = frame["__compressed_id__"].to_numpy()
    arcs = np.flatnonzero(np.isin(series, merged.index) & (ends[:, 0] != ends[:, 1]))
    series_ends = graph.compact_all_nodes[merged.loc[series[arcs]]]

    # One number for each node of each series.
    tails = series[arcs] * (ends.max() + 1) + ends[arcs, 0]
    heads = series[arcs] * (ends.max() + 1) + ends[arcs, 1]
    is_entered = (ends[arcs, 0] == series_ends[:, 0]) | np.isin(tails, heads)
    is_left = (ends[arcs, 1] == series_ends[:, 1]) | np.isin(heads, tails)

    routed = ends.copy()
    for broken in np.unique(series[arcs[~(is_entered & is_left)]]):
        is_member = series[arcs] == broken
        members = arcs[is_member]
        first, last = series_ends[is_member][0]
        nodes = np.r_[first, -1 - members[1:], last]
        routed[members] = np.c_[nodes[:-1], nodes[1:]]
    return routed
