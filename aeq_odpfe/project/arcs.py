"""Builds one `Network` from the arcs that each class may drive, and checks the links' values.

An arc is one direction of a link. Arrays "by arc" are here in the order of link ids, with BA before
AB, whereas a `Network` sorts its arcs by the node that they leave.
"""

from collections.abc import Callable, Iterator, Mapping
from copy import copy
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from ..core.arrays import Array
from ..core.errors import Finding, Findings, did_you_mean, first_few, refusal
from ..core.network import Network
from ..core.options import VDF_PARAMETERS
from ..core.turns import NODES, TurnRules

SHARES_OF_CAPACITY = np.linspace(0, 3, 121)  # the loads at which a user's delay function is tried
ROUNDING = 1e-9


@dataclass(frozen=True)
class ModeArcs:
    """All arcs of a network as one mode meets them. An arc that is closed to the mode is a loop,
    which ends at the node where it starts."""

    link_id: Array
    direction: Array
    ends: Array  # arcs x 2: the ids of the nodes that each leaves and enters
    routed_ends: Array  # as the assignment joins them
    zones: Array
    fields: pd.DataFrame
    turn_rules: TurnRules = field(default_factory=TurnRules)


@dataclass(frozen=True)
class DelayInputs:
    """A volume-delay function, with its free-flow times, capacities and other inputs by arc."""

    vdf: str
    time_field: str
    time: Array
    capacity_field: str
    capacity: Array
    parameters: list[Array]  # in the order of VDF_PARAMETERS
    preload: Array
    own_delay: Callable[[Array], Array] | None = None  # the user's, from loads to times


class Arcs:
    """The arcs that all classes share, with each class's link fields. Faults in the links' values
    are collected in `findings`, so that the user hears of them all at once."""

    def __init__(
        self,
        by_class: list[ModeArcs],
        findings: Findings,
        method: str | None,
        fields: list[str] | None = None,
    ) -> None:
        """`fields` lists every link field, for suggestions, if the classes hold only some."""
        first = by_class[0]
        for arcs in by_class:
            keys = "link_id", "direction", "zones"
            if not all(np.array_equal(getattr(arcs, key), getattr(first, key)) for key in keys):
                raise refusal(
                    "graphs_differ", "The classes' graphs must have the same links and centroids."
                )
        self.findings = findings
        self.zones = first.zones
        self._link_id = first.link_id
        self._direction = first.direction
        self._fields = fields
        self._frames = [arcs.fields for arcs in by_class]

        # Both are classes x arcs x 2, with node ids.
        coded = np.stack([arcs.ends for arcs in by_class])
        routed = np.stack([arcs.routed_ends for arcs in by_class])
        if (is_rerouted := (routed != coded).any(axis=(0, 2))).any():
            findings.warn(
                "links_merged",
                f"One-way links among {first_few(np.unique(first.link_id[is_rerouted]))} meet head "
                "to head or tail to tail, yet AequilibraE 1.7 merges them into a two-way road and "
                "sends traffic along it. Check their directions.",
                ids=np.unique(first.link_id[is_rerouted]),
            )
        self.is_open = coded[:, :, 0] != coded[:, :, 1]  # classes x arcs
        first_open = self.is_open.argmax(axis=0), np.arange(len(first.link_id))
        self._ends = coded[first_open]
        self._routed_ends = routed[first_open]
        # The paper's paths are those of the network as it is coded.
        joined = self._ends if method == "decoupled" else self._routed_ends
        node_id = pd.Index(np.r_[self.zones, np.setdiff1d(joined, self.zones)])
        self._nodes = node_id.get_indexer(joined.ravel()).reshape(-1, 2).astype(np.int32)
        self._node_count = len(node_id)
        self.place = np.argsort(self._nodes[:, 0], kind="stable")  # of each arc of the network

    def field(self, name: str | float, option: str, user_class: int = 0) -> Array:
        """Return a link field's values by arc, or the same number for every arc. `option` is the
        flag that named the field, for messages."""
        if not isinstance(name, str):
            return np.full(len(self.place), float(name))
        frame = self._frames[user_class]
        column = name if name in frame else name.lower()  # a user may add any name to a graph
        if column not in frame:
            known = self._fields or list(frame)
            self.findings.refuse(
                "unknown_field",
                f"{option}: links have no field '{name}'. {did_you_mean(name, known)}",
                ids=[name],
            )
            return np.ones(len(self.place))
        values = pd.to_numeric(frame[column], errors="coerce").to_numpy(float)
        is_blank = frame[column].isna() | frame[column].eq("")
        is_number = is_blank.to_numpy() | ~np.isnan(values)
        self.require(is_number, f"'{name}' is text", "Give them numbers, with a decimal point.")
        return np.where(is_number, values, 1.0)  # lets the other checks go on

    def require(self, is_sound: Array, fault: str, remedy: str) -> None:
        """Refuse the links whose arcs are open to some class and fail the test `is_sound`."""
        wrong = np.unique(self._link_id[~is_sound & self.is_open.any(axis=0)])
        if len(wrong):
            self.findings.refuse(
                "bad_link_values", f"{fault} on links {first_few(wrong)}. {remedy}", ids=wrong
            )

    def network(self, inputs: DelayInputs, distance_field: str) -> Network:
        """Check the inputs of the delay function, and return the network that has them."""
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
        place = self.place
        return Network(
            link_id=self._link_id[place],
            direction=self._direction[place],
            ends=self._ends[place],
            tail=self._nodes[place, 0],
            head=self._nodes[place, 1],
            nodes=self._node_count,
            zones=self.zones,
            vdf="bpr" if inputs.own_delay else inputs.vdf,
            delay=delay[place],
            preload=inputs.preload[place],
            length=np.nan_to_num(length)[place],
            routed_ends=self._routed_ends[place],
            own_delay=inputs.own_delay and self._on_network(inputs.own_delay),
        )

    def _on_network(self, own_delay: Callable[[Array], Array]) -> Callable[[Array], Array]:
        """Wrap a user's delay function so that it takes and gives arrays in the network's order."""
        back = np.argsort(self.place)
        is_open = self.is_open.any(axis=0)
        return lambda load: np.where(is_open, own_delay(load[back]), 1.0)[self.place]

    def _check(self, inputs: DelayInputs) -> None:
        """Refuse times, capacities, preloads and parameters that give no sound equilibrium."""
        positive_fields = {inputs.time_field: inputs.time, inputs.capacity_field: inputs.capacity}
        for name, values in positive_fields.items():
            self.require(
                values > 0, f"'{name}' is zero, negative or NULL", "Give them a value above 0."
            )
        self.require(inputs.preload >= 0, "The preload is negative", "Set it to zero or more.")
        if inputs.own_delay:
            for fault in _own_delay_faults(inputs.own_delay, inputs.vdf, inputs.capacity):
                self.require(*fault)
            return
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

    def parted(self, sizes: list[int]) -> list["Arcs"]:
        """Split the classes into consecutive groups of these `sizes`, one for each period, and
        return the same arcs once for each group."""
        parts = []
        for start, stop in pairwise(np.cumsum([0, *sizes])):
            parts.append(copy(self))
            parts[-1]._frames = self._frames[start:stop]
            parts[-1].is_open = self.is_open[start:stop].copy()
        return parts


def _own_delay_faults(
    own_delay: Callable[[Array], Array], name: str, capacity: Array
) -> Iterator[tuple[Array, str, str]]:
    """Test whether a user's own delay function has an equilibrium that we can find.

    Its times must be positive, rise with the flow, and depend on no other arc's flow. Each test
    yields a mask of the arcs that pass, the fault of the others, and the remedy.
    """
    what = f"The delay function '{name}'"

    def times_at(share: Array | float) -> Array:
        try:
            with np.errstate(all="ignore"):
                return own_delay(share * capacity)
        except Exception as error:
            raise refusal("delay_function_fails", f"{what} fails: {error!r}. Mend it.") from error

    times = times_at(0.0)
    is_positive = np.isfinite(times) & (times > 0)
    rises = np.ones(len(capacity), bool)
    for share in SHARES_OF_CAPACITY[1:]:
        before, times = times, times_at(share)
        is_positive &= np.isfinite(times) & (times > 0)
        rises &= ~(times < before * (1 - ROUNDING))
    yield (
        is_positive,
        f"{what} gives times that are zero, negative or not finite",
        "It needs times above zero up to three times the capacity.",
    )
    yield rises, f"{what} falls as the flow rises", "There is no single equilibrium then."

    at_capacity = times_at(1.0)
    is_separable = np.ones(len(capacity), bool)
    for is_doubled in np.random.default_rng(0).random((16, len(capacity))) < 0.5:
        is_same = np.isclose(times_at(1.0 + is_doubled), at_capacity, ROUNDING, equal_nan=True)
        is_separable &= is_doubled | is_same
    yield (
        is_separable,
        f"{what} depends on the flows of other links or directions",
        "We can reproduce only a function of each direction's own flow.",
    )


def arcs_of_links(
    links: pd.DataFrame, is_open: Array, zones: Array, fields: Mapping[str, tuple[str, str]]
) -> ModeArcs:
    """Turn a table of links into one mode's arcs. `is_open` tells by link whether the mode may
    drive there, and `fields` has each field's columns for AB and for BA."""
    by_id = np.argsort(links["link_id"].to_numpy(), kind="stable")
    ways = links["direction"].to_numpy()[by_id]
    row, is_ab = np.nonzero(np.c_[ways <= 0, ways >= 0])
    row = by_id[row]
    a_node, b_node = links[["a_node", "b_node"]].to_numpy(np.int64).T
    a_to_b = np.c_[a_node, np.where(is_open, b_node, a_node)][row]
    ends = np.where(is_ab[:, None], a_to_b, a_to_b[:, ::-1])

    def cells(column: str) -> Array:
        return links[column].to_numpy()[row]

    by_arc = {name: np.where(is_ab, cells(ab), cells(ba)) for name, (ab, ba) in fields.items()}
    return ModeArcs(
        link_id=links["link_id"].to_numpy(np.int64)[row],
        direction=2 * is_ab - 1,
        ends=ends,
        routed_ends=ends,
        zones=zones,
        fields=pd.DataFrame(by_arc),
    )


def between_zones(ends: Array, is_open: Array, zones: Array) -> Array:
    """Return by arc whether it lies on some route from a zone to a zone. `ends` is arcs x 2, and
    both `ends` and `zones` hold node ids."""
    _, nodes = np.unique(np.r_[zones, ends.ravel()], return_inverse=True)
    tail, head = nodes[len(zones) :].reshape(-1, 2).T
    size = nodes.max() + 1
    graph = csr_array((np.ones(is_open.sum()), (tail[is_open], head[is_open])), (size, size))

    def is_reached(graph: csr_array) -> Array:
        return np.isfinite(dijkstra(graph, indices=nodes[: len(zones)], min_only=True))

    return is_open & is_reached(graph)[tail] & is_reached(graph.T.tocsr())[head]


def has_both_arms(turns: pd.DataFrame, ends: Array) -> Array:
    """Return for each turn restriction whether its arcs in and out are both among `ends`, which is
    arcs x 2 and holds node ids."""
    arcs = set(map(tuple, ends.tolist()))
    nodes = turns[NODES].to_numpy().tolist()
    return np.array([{(start, via), (via, end)} <= arcs for start, via, end in nodes], bool)


def stale_restrictions(rules: TurnRules, ends: Array, mode: str) -> Iterator[Finding]:
    """Yield a refusal if a turn restriction has an arm that is not among a mode's `ends`."""
    if len(rules) and len(stale := np.flatnonzero(~has_both_arms(rules.rows, ends))):
        yield Finding(
            "stale_restrictions",
            f"The turn restrictions {first_few(rules.named(stale))} have no links that mode {mode} "
            "may drive that way, and AequilibraE refuses them too. If an arm was split or redrawn, "
            "give the row its new node. If it is closed, delete the row, or take the mode out of "
            "it.",
        )
