"""The one mechanism: every observation is a weighted sum of arc flows, turn flows or cells."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, vstack

from ..support.arrays import Array
from .traffic import Traffic

ON_ROADS = ("link", "link total", "turn")  # the kinds that are traffic counts


@dataclass(frozen=True)
class Sums:
    """Sums that the trips enter. Each matrix has a row for each sum."""

    on_arcs: list[csr_array]  # for each class: sums x arcs
    on_turns: list[csr_array]  # for each class: sums x turns
    turns: Array  # as `model/turns.py` describes them
    on_cells: csr_array  # sums x cells

    def __len__(self) -> int:
        return int(self.on_cells.shape[0])

    def followed_by(self, on_arcs: list[csr_array]) -> "Sums":
        """With more sums, which are over arcs alone."""
        more = on_arcs[0].shape[0]
        return Sums(
            on_arcs=[
                vstack(pair, format="csr") for pair in zip(self.on_arcs, on_arcs, strict=True)
            ],
            on_turns=[_padded(rows, more) for rows in self.on_turns],
            turns=self.turns,
            on_cells=_padded(self.on_cells, more),
        )

    def take(self, rows: Array) -> "Sums":
        return Sums(
            on_arcs=[of_class[rows] for of_class in self.on_arcs],
            on_turns=[of_class[rows] for of_class in self.on_turns],
            turns=self.turns,
            on_cells=self.on_cells[rows],
        )


@dataclass(frozen=True)
class Observations(Sums):
    """`table` has a row for each: kind, site, source, count, std (NaN if not stated), sign (1 for
    an upper bound, -1 for a lower), station, screenline, class, period (blank for all), units,
    held_out, link_id, direction and sum (the same for those that differ only in their periods)."""

    table: pd.DataFrame
    offset: Array  # what no cell can change: preloads, and trips that do not travel
    in_period: Array  # observations x periods
    all_day: Sums | None  # with several periods: each sum, as if it were of all of them

    def __getitem__(self, column: str) -> Array:
        return self.table[column].to_numpy()

    @property
    def on_roads(self) -> Array:
        return np.isin(self["kind"], ON_ROADS)

    @property
    def fitted(self) -> Array:
        return ~self["held_out"]

    @property
    def headline(self) -> Array:
        return headline_of(self.table, among=self["sign"] == 0)

    def where(self, mask: Array) -> "Observations":
        kept = np.flatnonzero(mask)
        return Observations(
            **vars(self.take(kept)),
            table=self.table.iloc[kept],
            offset=self.offset[kept],
            in_period=self.in_period[kept],
            all_day=None if self.all_day is None else self.all_day.take(kept),
        )

    @property
    def counted_arcs(self) -> Array:
        """By arc: whether it has a link count."""
        return np.sum([rows.T @ (self["kind"] == "link") for rows in self.on_arcs], axis=0) > 0

    def one_arc_each(self) -> Array:
        """For each traffic count an arc that it counts, which for a turn is the one out."""
        arcs = np.zeros(len(self), int)
        for on_arcs, on_turns in zip(self.on_arcs, self.on_turns, strict=True):
            row, arc = on_arcs.nonzero()
            arcs[row] = arc
            row, turn = on_turns.nonzero()
            arcs[row] = self.turns[turn, -1]
        return arcs

    def modelled(self, traffic: Traffic, demand: Array) -> Array:
        return self.offset + self.on_cells @ demand + self.of_traffic(traffic)

    def of_traffic(self, traffic: Traffic) -> Array:
        """What this traffic adds to each. Its arrays may have a further, last axis."""
        all_rows = *self.on_arcs, *self.on_turns
        all_flows = *traffic.on_arcs, *traffic.on_turns
        return np.sum([rows @ flows for rows, flows in zip(all_rows, all_flows, strict=True)], 0)

    def with_cell_sums(
        self, on_cells: csr_array, table: pd.DataFrame, offset: Array
    ) -> "Observations":
        """With more rows after these, which are over cells alone. `table` may lack columns."""

        def longer(sums: Sums) -> Sums:
            return Sums(
                on_arcs=[_padded(rows, len(table)) for rows in sums.on_arcs],
                on_turns=[_padded(rows, len(table)) for rows in sums.on_turns],
                turns=sums.turns,
                on_cells=vstack([sums.on_cells, on_cells], format="csr"),
            )

        blank = {"class": "", "period": "", "held_out": False}
        numbers = self["sum"].max() + 1 + np.arange(len(table))
        return Observations(
            **vars(longer(self)),
            table=pd.concat([self.table, table.assign(**blank, sum=numbers)], ignore_index=True),
            offset=np.concatenate([self.offset, offset]),
            in_period=np.pad(self.in_period, ((0, len(table)), (0, 0)), constant_values=True),
            all_day=None if self.all_day is None else longer(self.all_day),
        )


def _padded(rows: csr_array, more: int) -> csr_array:
    return vstack([rows, csr_array((more, rows.shape[1]))], format="csr")


def headline_of(table: pd.DataFrame, among: Array | bool = True) -> Array:
    """The rows by which a fit is summed up: link counts, and of those the whole day's, as far as
    there are any."""
    chosen = np.ones(len(table), bool) & among
    for is_preferred in table["kind"] == "link", table.get("period", "") == "":
        if (narrower := chosen & np.asarray(is_preferred)).any():
            chosen = narrower
    return chosen
