"""Observed travel times, each of a link or of a journey over several."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from ..support.arrays import Array


@dataclass(frozen=True)
class TravelTimes:
    """`table` has a row for each: kind, site, link_id, direction, period, held_out, observed, std
    (NaN if not stated) and source. Times are in the unit of the time field."""

    table: pd.DataFrame
    on_arcs: csr_array  # observations x arcs: the part of each arc's time that it takes
    of_periods: Array  # observations x periods: the share of its vehicles that are of each
    at_turns: Array  # the penalties on its way

    def __getitem__(self, column: str) -> Array:
        return self.table[column].to_numpy()

    @property
    def is_journey(self) -> Array:
        return np.asarray(self["kind"] == "journey")

    def modelled(self, times: Array) -> Array:
        """`times` is periods x arcs."""
        return self.at_turns + self.by_arc(times).sum(axis=1)

    def by_arc(self, values: Array) -> csr_array:
        """observations x arcs: what each takes of these values, which are periods x arcs."""
        rows, arcs = self.on_arcs.tocoo().coords
        taken = self.on_arcs.data * np.sum(self.of_periods[rows] * values.T[arcs], axis=1)
        return csr_array((taken, (rows, arcs)), shape=self.on_arcs.shape)

    @property
    def fitted(self) -> "TravelTimes":
        kept = np.flatnonzero(~self["held_out"])
        return TravelTimes(
            table=self.table.iloc[kept],
            on_arcs=self.on_arcs[kept],
            of_periods=self.of_periods[kept],
            at_turns=self.at_turns[kept],
        )
