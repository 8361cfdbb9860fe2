"""The one mechanism: every observation is a weighted sum of arc flows, turn flows or cells.

Observed travel times, each of a link or of a journey over several.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, vstack

from .arrays import Array
from .linear_algebra import summing_matrix
from .traffic import Traffic

PLATE_MATCH = "plate match"
BETWEEN_SCREENLINES = " | "
ON_ROADS = ("link", "link total", "turn", PLATE_MATCH)  # the kinds that are traffic counts
IN_UNITS_OF_COUNT = ["count", "std", "record", "guess_error", "factor"]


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

    def followed_by_cell_sums(self, on_cells: csr_array) -> "Sums":
        more = on_cells.shape[0]
        return Sums(
            on_arcs=[_padded(rows, more) for rows in self.on_arcs],
            on_turns=[_padded(rows, more) for rows in self.on_turns],
            turns=self.turns,
            on_cells=vstack([self.on_cells, on_cells], format="csr"),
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
    held_out, link_id, direction, table (the option that named it) and sum (the same for those that
    differ only in their periods).

    In a sample, `record` is the trips that one record stands for, and else zero. Its counts have
    been multiplied by `factor`."""

    table: pd.DataFrame
    offset: Array  # what no cell can change: preloads, and trips that do not travel
    in_period: Array  # observations x periods
    in_class: Array  # observations x classes: those that it tells of, which for a limit are none
    all_day: Sums | None  # with several periods: a row for each `sum`, as if it were of all of them

    def __getitem__(self, column: str) -> Array:
        return self.table[column].to_numpy()

    @property
    def on_roads(self) -> Array:
        return np.isin(self["kind"], ON_ROADS)

    @property
    def at_sites(self) -> Array:
        """The traffic counts by which the routes are judged. Matches are far smaller than those."""
        is_counted = self.on_roads & (self["kind"] != PLATE_MATCH)
        return is_counted if is_counted.any() else self.on_roads

    @cached_property
    def samples(self) -> dict[str, Array]:
        """By table, the observations that are in it."""
        names = dict.fromkeys(self["table"][self["record"] > 0])
        return {name: self["table"] == name for name in names}

    def free_levels(self, modelled: Array) -> Array:
        """observations x samples: how the values change with each one's unknown factor.

        At size 1 such an error is all but free, so a sample tells of the trips' pattern, and not of
        their level. Where nothing else tells of that, none is free, and the prior's level stays.
        """
        levels = [modelled * is_in for is_in in self.samples.values() if self._has_level]
        return np.reshape(levels, (len(levels), len(self))).T

    @property
    def _has_level(self) -> bool:
        return bool((self.fitted & (self["record"] == 0) & (self["sign"] == 0)).any())

    def expanded(self, values: Array) -> "Observations":
        """With each sample scaled to the total of these `plain_values`."""
        table = self.table.copy()
        table[IN_UNITS_OF_COUNT] = table[IN_UNITS_OF_COUNT].mul(self._factors(values), axis=0)
        return replace(self, table=table)

    def _factors(self, values: Array) -> Array:
        factors = np.ones(len(self))
        for is_in in self.samples.values():
            sets_level = is_in & self.fitted & (self["sign"] == 0)
            if (total := values[sets_level].sum()) > 0:
                factors[is_in] = total / self["count"][sets_level].sum()
        return factors

    @property
    def fitted(self) -> Array:
        return ~self["held_out"]

    @property
    def headline(self) -> Array:
        return headline_of(self.table, among=self["sign"] == 0)

    def missed(self, is_crossed: Array) -> Array:
        """Return by observation whether it asks for traffic, and no path crosses it."""
        return (self["count"] > self.offset) & (self["sign"] < 1) & ~is_crossed

    def where(self, mask: Array) -> "Observations":
        kept = np.flatnonzero(mask)
        return Observations(
            **vars(self.take(kept)),
            table=self.table.iloc[kept],
            offset=self.offset[kept],
            in_period=self.in_period[kept],
            in_class=self.in_class[kept],
            all_day=self.all_day,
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
        """A sample has no level of its own, so its values are scaled to its total."""
        values = self.plain_values(traffic, demand)
        return values / self._factors(values) if self.samples and self._has_level else values

    def plain_values(self, traffic: Traffic, demand: Array) -> Array:
        return self.offset + self.on_cells @ demand + self.of_traffic(traffic)

    def of_traffic(self, traffic: Traffic) -> Array:
        """What this traffic adds to each. Its arrays may have a further, last axis."""
        all_rows = *self.on_arcs, *self.on_turns
        all_flows = *traffic.on_arcs, *traffic.on_turns
        return np.sum([rows @ flows for rows, flows in zip(all_rows, all_flows, strict=True)], 0)

    def with_cell_sums(
        self, on_cells: csr_array, table: pd.DataFrame, offset: Array, in_period: Array
    ) -> "Observations":
        """With more rows after these, which are over cells alone. `table` may lack columns, and
        numbers its sums from 0."""
        all_day = self.all_day
        first_sum = self["sum"].max() + 1 if all_day is None else len(all_day)
        if all_day is not None:
            of_periods = summing_matrix(table["sum"].to_numpy(), table["sum"].max() + 1)
            all_day = all_day.followed_by_cell_sums(of_periods @ on_cells)
        blank = {"class": "", "period": "", "held_out": False, "table": ""}
        blank |= {"record": 0.0, "guess_error": 0.0, "factor": 1.0}
        table = table.assign(**blank, sum=first_sum + table["sum"])
        return Observations(
            **vars(self.followed_by_cell_sums(on_cells)),
            table=pd.concat([self.table, table], ignore_index=True),
            offset=np.concatenate([self.offset, offset]),
            in_period=np.vstack([self.in_period, in_period]),
            in_class=np.pad(self.in_class, ((0, len(table)), (0, 0))),
            all_day=all_day,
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


def on_screenlines(names: Iterable[str]) -> str:
    """Return the `screenline` of a site that lies on all of these."""
    return BETWEEN_SCREENLINES.join(sorted(set(names) - {""}))
