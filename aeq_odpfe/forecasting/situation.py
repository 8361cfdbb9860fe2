"""One network with its trips: today, the later year, or a scheme.

A *site* is a direction of a link, or else a movement at a junction. The links' come first.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from pandas.util import hash_array

from ..core.arrays import Array
from ..core.cells import Cells
from ..core.errors import Findings
from ..core.expansion import expanded
from ..core.junctions import Junctions
from ..core.network import Model
from ..core.options import Settings
from ..core.traffic import Traffic
from ..core.turns import NO_ARC
from ..read.cells import find_cells
from ..read.inputs import junctions_named
from ..routes.stochastic import road_keys
from .same_roads import NEW, closed_arcs, earlier_arcs


@dataclass(frozen=True)
class Situation:
    model: Model  # whose priors are the trips
    cells: Cells
    junctions: Junctions
    earlier: "Situation | None"  # that it is a change of
    same: Array  # by site: the earlier one, or NEW

    @classmethod
    def of(
        cls,
        model: Model,
        named: tuple[int, ...] | str,
        earlier: "Situation | None",
        findings: Findings,
        max_unreachable: float | None = None,
    ) -> "Situation":
        """`named` are the junctions."""
        model = expanded(model)
        free = replace(model, classes=tuple(replace(of, background=False) for of in model.classes))
        junctions = junctions_named(model, named)
        return cls(
            model=model,
            cells=find_cells(free, Settings(max_unreachable=max_unreachable), None, findings),
            junctions=junctions,
            earlier=earlier,
            same=_same_sites(earlier, junctions) if earlier else np.empty(0, int),
        )

    def with_every_u_turn_banned(self) -> "Situation":
        model = expanded(self.model.on_links, bans_every_u_turn=True)
        return replace(self, model=model, junctions=replace(self.junctions, model=model))

    @property
    def arcs(self) -> int:
        """The number of sites that are links."""
        return self.model.network.of_links.arcs

    @cached_property
    def is_open(self) -> Array:
        """classes x sites."""
        return np.c_[self.model.on_links.is_open, self.junctions.is_open]

    @property
    def first(self) -> "Situation":
        """Today."""
        return self.earlier.first if self.earlier else self

    @property
    def is_scheme(self) -> bool:
        return self.earlier is not None and self.earlier is not self.first

    @cached_property
    def closed(self) -> Array:
        """By earlier site: the links that are closed here, and the movements that used them."""
        assert self.earlier is not None
        on_links = closed_arcs(self.earlier.model, self.model, self.same[: self.arcs])
        movements = self.earlier.junctions.movements
        return np.r_[on_links, (on_links[movements] & (movements != NO_ARC)).any(axis=1)]

    def inherited(self, values: Array, of_new: float = 0.0) -> Array:
        """From the earlier sites, along the second axis, to these."""
        taken = values[:, self.same]
        taken[:, self.same == NEW] = of_new
        return taken

    def from_today(self, values: Array) -> Array:
        """From today's sites to these, with NaN for new ones."""
        if self.earlier is None:
            return values
        return self.inherited(self.earlier.from_today(values)[None], of_new=np.nan)[0]

    @cached_property
    def road_key(self) -> Array:
        """A road has the same random numbers in every year and scheme."""
        links = self.model.network.of_links
        if self.earlier is None:
            return road_keys(links)
        same = self.same[: self.arcs]
        own = hash_array(hash_array(links.ends[:, 0]) + hash_array(links.ends[:, 1]))
        return np.where(same == NEW, own, self.earlier.road_key[same])

    @property
    def trips(self) -> Array:
        """Return by class those that travel on the network."""
        return np.bincount(self.cells.user_class, self.cells.prior, len(self.model.classes))

    def trip_ends(self, zones: Array) -> Array:
        """classes x these zones: the trips that leave or arrive by the network."""
        leaving, arriving = self.cells.trip_ends(self.cells.prior, len(self.model.classes))
        return self.at_zones(leaving + arriving, zones)

    def at_zones(self, values: Array, zones: Array) -> Array:
        """From its own zones, along the last axis, to these. Those that it lacks get zero."""
        place = pd.Index(self.model.network.zones).get_indexer(zones)
        return values[..., place] * (place >= 0)

    def on_sites(self, traffic: Traffic) -> Array:
        on_links = traffic.on_arcs[:, self.model.network.link_arcs]
        return np.c_[on_links, self.junctions.with_trip_ends(traffic)]

    def adding_up(self, volumes: Array) -> Array:
        """With the turns fitted to their arms."""
        on_links, on_turns = np.hsplit(volumes, [self.arcs])
        return np.c_[on_links, self.junctions.fitted(on_turns, on_links)]


def _same_sites(earlier: Situation, junctions: Junctions) -> Array:
    arcs = earlier_arcs(earlier.model, junctions.model)
    movements = junctions.movements
    has_new_arm = ((movements != NO_ARC) & (arcs[movements] == NEW)).any(axis=1)
    former = np.where(movements == NO_ARC, NO_ARC, arcs[movements])
    known = pd.MultiIndex.from_arrays(earlier.junctions.movements.T)
    place = known.get_indexer(pd.MultiIndex.from_arrays(former.T))
    turns = np.where(has_new_arm | (place < 0), NEW, earlier.arcs + place)
    # Straight on where a link was split is that link.
    return np.r_[arcs, np.where(former[:, 0] == former[:, 1], former[:, 0], turns)]
