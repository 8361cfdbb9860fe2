"""From the arcs of each class to one `Network` for them all.

Whether a user's own delay function has an equilibrium that we can find.
"""

from collections.abc import Callable, Iterator
from copy import copy
from itertools import pairwise

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.errors import Findings, did_you_mean, first_few, refusal
from ..core.network import Network
from ..core.options import VDF_PARAMETERS
from .engine import DelayInputs, ModeArcs

SHARES_OF_CAPACITY = np.linspace(0, 3, 121)
ROUNDING = 1e-9


def own_delay_faults(
    own_delay: Callable[[Array], Array], name: str, capacity: Array
) -> Iterator[tuple[Array, str, str]]:
    """For each test, the arcs that pass it, its fault and the remedy."""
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
    is_own = np.ones(len(capacity), bool)
    for is_doubled in np.random.default_rng(0).random((16, len(capacity))) < 0.5:
        is_same = np.isclose(times_at(1.0 + is_doubled), at_capacity, ROUNDING, equal_nan=True)
        is_own &= is_doubled | is_same
    yield (
        is_own,
        f"{what} depends on the flows of other links or directions",
        "We can reproduce only a function of each direction's own flow.",
    )


class Arcs:
    """Its arrays by arc are in the order of link ids, and those of a network sorted by tail."""

    def __init__(
        self,
        of_classes: list[ModeArcs],
        findings: Findings,
        method: str | None,
        fields: list[str] | None = None,
    ) -> None:
        """`fields` are those of the links, if the classes have only some."""
        first = of_classes[0]
        for own in of_classes:
            keys = "link_id", "direction", "zones"
            if not all(np.array_equal(getattr(own, key), getattr(first, key)) for key in keys):
                raise refusal(
                    "graphs_differ", "The classes' graphs must have the same links and centroids."
                )
        self.findings = findings
        self.zones = first.zones
        self._link_id = first.link_id
        self._direction = first.direction
        self._fields = fields
        self._frames = [own.fields for own in of_classes]

        # Both are classes x arcs x 2, with node ids.
        coded = np.stack([own.ends for own in of_classes])
        routed = np.stack([own.routed_ends for own in of_classes])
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

    def field(self, name: str | float, option: str, of_class: int = 0) -> Array:
        """By arc: a link field, or a number for all. `option` is the flag that named it."""
        if not isinstance(name, str):
            return np.full(len(self.place), float(name))
        frame = self._frames[of_class]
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
        """Of every arc that is open to some class."""
        wrong = np.unique(self._link_id[~is_sound & self.is_open.any(axis=0)])
        if len(wrong):
            self.findings.refuse(
                "bad_link_values", f"{fault} on links {first_few(wrong)}. {remedy}", ids=wrong
            )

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
        back = np.argsort(self.place)
        is_open = self.is_open.any(axis=0)
        return lambda load: np.where(is_open, own_delay(load[back]), 1.0)[self.place]

    def _check(self, inputs: DelayInputs) -> None:
        positive_fields = {inputs.time_field: inputs.time, inputs.capacity_field: inputs.capacity}
        for name, values in positive_fields.items():
            self.require(
                values > 0, f"'{name}' is zero, negative or NULL", "Give them a value above 0."
            )
        self.require(inputs.preload >= 0, "The preload is negative", "Set it to zero or more.")
        if inputs.own_delay:
            for fault in own_delay_faults(inputs.own_delay, inputs.vdf, inputs.capacity):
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
        """For each run of so many classes, the same arcs with just those."""
        parts = []
        for start, stop in pairwise(np.cumsum([0, *sizes])):
            parts.append(copy(self))
            parts[-1]._frames = self._frames[start:stop]
            parts[-1].is_open = self.is_open[start:stop].copy()
        return parts
