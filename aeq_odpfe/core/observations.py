"""Observations as the estimator sees them.

Every count or total is a weighted sum of arc flows, turning flows and cells, so the numerical code
need not know what kind it is. Observed travel times are sums of arc times, and are kept apart.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import zip_longest

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, vstack

from .arrays import Array
from .linear_algebra import summing_matrix
from .traffic import Traffic

PLATE_MATCH = "plate match"
BETWEEN_SCREENLINES = " | "
ON_ROADS = ("link", "link total", "turn", PLATE_MATCH)  # the kinds that are traffic counts
# A time is gross if it is off by this factor, and by this many robust standard deviations of all
# the misses. Few times tell little of what is usual, so the factor grows by FEW / their number.
GROSS_FACTOR, GROSS_DEVIATIONS, FEW = 2.5, 4.0, 10.0
IN_UNITS_OF_COUNT = ["count", "std", "record", "guess_error", "factor"]


@dataclass(frozen=True)
class Sums:
    """Weighted sums of arc flows, turning flows and cells. Each matrix has a row for each sum."""

    on_arcs: list[csr_array]  # for each class: sums x arcs
    on_turns: list[csr_array]  # for each class: sums x turns
    turns: Array  # as `turns.py` describes them
    on_cells: csr_array  # sums x cells

    def __len__(self) -> int:
        return int(self.on_cells.shape[0])

    def followed_by(
        self, on_arcs: Sequence[csr_array] = (), on_cells: csr_array | None = None
    ) -> "Sums":
        """Return these sums with more rows below them. The new rows add up either arcs, with a
        matrix for each class in `on_arcs`, or cells."""
        more = (on_arcs[0] if on_cells is None else on_cells).shape[0]

        def longer(rows: csr_array, new: csr_array | None = None) -> csr_array:
            zeros = csr_array((more, rows.shape[1]))
            return vstack([rows, zeros if new is None else new], format="csr")

        return Sums(
            on_arcs=[longer(rows, new) for rows, new in zip_longest(self.on_arcs, on_arcs)],
            on_turns=[longer(rows) for rows in self.on_turns],
            turns=self.turns,
            on_cells=longer(self.on_cells, on_cells),
        )

    def take(self, rows: Array) -> "Sums":
        """Return the sums that have the given row numbers."""
        return Sums(
            on_arcs=[matrix[rows] for matrix in self.on_arcs],
            on_turns=[matrix[rows] for matrix in self.on_turns],
            turns=self.turns,
            on_cells=self.on_cells[rows],
        )


@dataclass(frozen=True)
class Observations(Sums):
    """All counts and totals of a run: what each one adds up, and what was observed.

    `table` has a row for each observation, with the columns kind, site, source, count, std (NaN if
    not stated), sign (1 for an upper bound, -1 for a lower), station, screenline, class, period
    (blank for all), units, held_out, link_id, direction, table (the option that named its file) and
    sum (a number shared by observations that differ only in their periods).

    A sample is a table that sees an unknown share of the trips. There, `record` is the trips that
    one record stands for, and elsewhere it is zero. A sample's counts have been multiplied by
    `factor`, and `guess_error` is the standard error of any part of a count that was filled in.
    """

    table: pd.DataFrame
    offset: Array  # what no cell can change: preloads, and trips that do not travel
    in_period: Array  # observations x periods
    in_class: Array  # observations x classes: those that it tells of, which for a limit are none
    all_day: Sums | None  # with several periods: a row for each `sum`, as if it were of all of them

    def __getitem__(self, column: str) -> Array:
        return self.table[column].to_numpy()

    @property
    def on_roads(self) -> Array:
        """Return by observation whether it counts vehicles on roads, and not trips between
        zones."""
        return np.isin(self["kind"], ON_ROADS)

    @property
    def at_sites(self) -> Array:
        """Return by observation whether it is a traffic count by which the routes are judged. Plate
        matches are far smaller than other counts, so they serve only if there is nothing else."""
        is_counted = self.on_roads & (self["kind"] != PLATE_MATCH)
        return is_counted if is_counted.any() else self.on_roads

    @cached_property
    def samples(self) -> dict[str, Array]:
        """Return, for each table that is a sample, a mask of its observations."""
        names = dict.fromkeys(self["table"][self["record"] > 0])
        return {name: self["table"] == name for name in names}

    def free_levels(self, modelled: Array) -> Array:
        """Return observations x samples: how the `modelled` values change with each sample's
        unknown expansion factor.

        As an error of size 1 such a factor is all but free, so a sample tells of the trips' pattern
        and not of their level. Where no other observation tells of the level, the result has no
        columns, and the prior's level stays.
        """
        levels = [modelled * is_in for is_in in self.samples.values() if self._has_level]
        return np.reshape(levels, (len(levels), len(self))).T

    @property
    def _has_level(self) -> bool:
        """Return whether any fitted observation tells of the level of traffic, as samples and
        bounds do not."""
        return bool((self.fitted & (self["record"] == 0) & (self["sign"] == 0)).any())

    def expanded(self, values: Array) -> "Observations":
        """Return the observations with each sample scaled up to the total that it has in `values`,
        which are by observation as `plain_values` gives them."""
        table = self.table.copy()
        table[IN_UNITS_OF_COUNT] = table[IN_UNITS_OF_COUNT].mul(
            self._sample_factors(values), axis=0
        )
        return replace(self, table=table)

    def _sample_factors(self, values: Array) -> Array:
        """Return by observation the factor that brings its sample's counts to their total in
        `values`. The factor is 1 outside samples."""
        factors = np.ones(len(self))
        for is_in in self.samples.values():
            sets_level = is_in & self.fitted & (self["sign"] == 0)
            if (total := values[sets_level].sum()) > 0:
                factors[is_in] = total / self["count"][sets_level].sum()
        return factors

    @property
    def fitted(self) -> Array:
        """Return by observation whether it enters the fit, and is not held out for validation."""
        return ~self["held_out"]

    @property
    def headline(self) -> Array:
        """Return a mask of the observations by which a fit is summed up. Bounds are never among
        them."""
        return headline_of(self.table, among=self["sign"] == 0)

    def missed(self, is_crossed: Array) -> Array:
        """Return by observation whether it has traffic that no trip can supply, since no path
        crosses it. `is_crossed` is by observation."""
        return (self["count"] > self.offset) & (self["sign"] < 1) & ~is_crossed

    def where(self, mask: Array) -> "Observations":
        """Return the observations for which `mask` is true."""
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
        """Return by arc whether it has a link count."""
        return np.sum([rows.T @ (self["kind"] == "link") for rows in self.on_arcs], axis=0) > 0

    def one_arc_each(self) -> Array:
        """Return for each traffic count one arc that it counts, to show it on a map. For a turn
        that is the arc out."""
        arcs = np.zeros(len(self), int)
        for on_arcs, on_turns in zip(self.on_arcs, self.on_turns, strict=True):
            row, arc = on_arcs.nonzero()
            arcs[row] = arc
            row, turn = on_turns.nonzero()
            arcs[row] = self.turns[turn, -1]
        return arcs

    def modelled(self, traffic: Traffic, demand: Array) -> Array:
        """Return the model's value of each observation, to compare with its count. A sample has no
        level of its own, so its values are scaled to the total of its counts."""
        values = self.plain_values(traffic, demand)
        return values / self._sample_factors(values) if self.samples and self._has_level else values

    def plain_values(self, traffic: Traffic, demand: Array) -> Array:
        """Return each observation's sum for the given flows and `demand` by cell, with no scaling
        of samples."""
        return self.offset + self.on_cells @ demand + self.of_traffic(traffic)

    def of_traffic(self, traffic: Traffic) -> Array:
        """Return what the flows on arcs and turns add to each observation. The arrays of `traffic`
        may have a further, last axis, which the result then has too."""
        all_rows = *self.on_arcs, *self.on_turns
        all_flows = *traffic.on_arcs, *traffic.on_turns
        return np.sum([rows @ flows for rows, flows in zip(all_rows, all_flows, strict=True)], 0)

    def with_cell_sums(
        self, on_cells: csr_array, table: pd.DataFrame, offset: Array, in_period: Array
    ) -> "Observations":
        """Return the observations with more rows below them that add up cells, as control totals
        do. Their `table` may lack columns, and numbers its sums from 0."""
        all_day = self.all_day
        first_sum = self["sum"].max() + 1 if all_day is None else len(all_day)
        if all_day is not None:
            over_periods = summing_matrix(table["sum"].to_numpy(), table["sum"].max() + 1)
            all_day = all_day.followed_by(on_cells=over_periods @ on_cells)
        blank = {"class": "", "period": "", "held_out": False, "table": ""}
        blank |= {"record": 0.0, "guess_error": 0.0, "factor": 1.0}
        table = table.assign(**blank, sum=first_sum + table["sum"])
        return Observations(
            **vars(self.followed_by(on_cells=on_cells)),
            table=pd.concat([self.table, table], ignore_index=True),
            offset=np.concatenate([self.offset, offset]),
            in_period=np.vstack([self.in_period, in_period]),
            in_class=np.pad(self.in_class, ((0, len(table)), (0, 0))),
            all_day=all_day,
        )


@dataclass(frozen=True)
class TravelTimes:
    """Observed travel times, each of a directed stretch of road: a link, a segment or a journey.

    `table` has a row for each, with the columns kind, site, link_id, direction, period, held_out,
    observed, std (NaN if not stated) and source. Times are in the unit of the time field.
    """

    table: pd.DataFrame
    on_arcs: csr_array  # observations x arcs: the part of each arc's time that it takes
    period_shares: Array  # observations x periods: the share of its vehicles in each
    at_turns: Array  # by observation: the turn penalties on its way
    is_suspect: Array  # by observation: it is too far from the model to be believed

    def __getitem__(self, column: str) -> Array:
        return self.table[column].to_numpy()

    @property
    def is_journey(self) -> Array:
        """Return by observation whether it is the time of a journey, and not of one link."""
        return np.asarray(self["kind"] == "journey")

    def modelled(self, times: Array) -> Array:
        """Return the model's time for each observation, given the arcs' `times` as periods x
        arcs."""
        return self.at_turns + self.by_arc(times).sum(axis=1)

    def by_arc(self, values: Array) -> csr_array:
        """Return observations x arcs: what each arc adds to each observation. `values` are periods
        x arcs, and are averaged over the observation's periods."""
        rows, arcs = self.on_arcs.tocoo().coords
        taken = self.on_arcs.data * np.sum(self.period_shares[rows] * values.T[arcs], axis=1)
        return csr_array((taken, (rows, arcs)), shape=self.on_arcs.shape)

    def are_gross(self, modelled: Array, free_flow: Array) -> Array:
        """Return by observation whether it is far from the model, beyond the level and the scatter
        of the others. The modelled delay may be wrong, so any time down to `free_flow` is near."""
        observed = self["observed"]
        miss = np.log(observed / observed.clip(np.minimum(free_flow, modelled), modelled))
        level = np.median(np.r_[miss, 0])
        scatter = 1.4826 * np.median(np.abs(miss - level))
        most = max(np.log(GROSS_FACTOR + FEW / len(miss)), GROSS_DEVIATIONS * scatter)
        return np.asarray(np.minimum(np.abs(miss - level), np.abs(miss)) > most)

    @property
    def fitted(self) -> "TravelTimes":
        """Return the travel times that are neither held out for validation nor suspect."""
        kept = np.flatnonzero(~self["held_out"] & ~self.is_suspect)
        return TravelTimes(
            table=self.table.iloc[kept],
            on_arcs=self.on_arcs[kept],
            period_shares=self.period_shares[kept],
            at_turns=self.at_turns[kept],
            is_suspect=self.is_suspect[kept],
        )


def headline_of(table: pd.DataFrame, among: Array | bool = True) -> Array:
    """Return a mask of the rows of a table of counts by which a fit is summed up. Of the rows
    `among`, these are the link counts, and of those the whole day's, as far as there are any."""
    chosen = np.ones(len(table), bool) & among
    for is_preferred in table["kind"] == "link", table.get("period", "") == "":
        if (narrower := chosen & np.asarray(is_preferred)).any():
            chosen = narrower
    return chosen


def on_screenlines(names: Iterable[str]) -> str:
    """Return the text for the column `screenline` of a site that lies on all the named
    screenlines."""
    return BETWEEN_SCREENLINES.join(sorted(set(names) - {""}))
