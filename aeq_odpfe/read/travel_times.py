"""Observed times or speeds, of single links or of journeys over several.

From times to speeds and back. AequilibraE has lengths in metres, but no unit of time.
"""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from ..core.arrays import Array
from ..core.errors import refusal
from ..core.network import BOTH, Model
from ..core.observations import TravelTimes
from ..core.options import Settings
from ..project.links import read_link_field
from .columns import OF_TRAVEL_TIMES
from .entries import Entry, Measurement, Sum, measurements, number_text
from .link_counts import ArcFinder, on_link
from .placing import can_be_placed, place_rows
from .table import Table
from .values import header_key

MINUTES = {"seconds": 1 / 60, "minutes": 1.0, "hours": 60.0}
USUAL_SPEEDS = 5.0, 200.0  # km/h, of a median road. Only one unit can put it between them.

OF_LINK, OF_JOURNEY = "time on", "journey"  # the kinds
VALUES = [name for name in OF_TRAVEL_TIMES if name != "journey"]  # the first that is there is read
KILOMETRES = {"speed": 1.0, "speed_mph": 1.609344}
PLAUSIBLE = 0.3, 8.0  # the median of the observed times, over the free-flow times
DURATION = re.compile(r"(\d+):([0-5]\d):([0-5]\d(?:\.\d+)?)")


@dataclass(frozen=True)
class Speeds:
    metres: Array  # by arc
    unit: str | None  # of the time field, if its speeds tell

    @classmethod
    def of(cls, model: Model, settings: Settings) -> "Speeds":
        network = model.network
        metres = network.length
        if settings.distance_field.lower() != "distance":
            metres = np.zeros(network.arcs)
            if folder := model.source.folder:
                by_link = read_link_field(folder, "distance", "A speed")[BOTH]
                metres = np.nan_to_num(by_link.reindex(network.link_id).to_numpy(float))
        is_road = network.is_road & model.is_open.any(axis=0)
        for unit in MINUTES if is_road.any() else ():
            speeds = cls(metres, unit)
            median = np.median(speeds.of_times(metres, network.delay[:, 0])[is_road])
            if USUAL_SPEEDS[0] <= median < USUAL_SPEEDS[1]:
                return speeds
        return cls(metres, unit=None)

    @property
    def minute(self) -> float:
        """In the unit of the time field. It is NaN if that is not known."""
        return 1 / MINUTES[self.unit] if self.unit else np.nan

    def of_times(self, metres: Array, time: Array) -> Array:
        """In km/h."""
        return 0.06 * self.minute * metres / np.maximum(time, 1e-300)


@dataclass(frozen=True)
class _Row:
    measured: Measurement
    arcs: list[int]


def travel_times(table: Table, model: Model, settings: Settings) -> list[Entry]:
    """Each has its time as its count, in the unit of the time field. Rows of one site are averaged.
    Those of one `journey` list its links."""
    sites = [[]] if can_be_placed(table, settings) else [["link_id"], ["from_node", "to_node"]]
    column = next((name for name in VALUES if name in table), "travel_time")
    hint = " In place of travel_time it may have seconds, minutes, speed in km/h or speed_mph."
    table.require(*([*columns, column] for columns in sites), hint=hint)
    column = _with_durations_in_seconds(table, column)
    reader = _Reader(table, model, column, Speeds.of(model, settings))

    place_rows(table, model, settings, may_leave_out="journey" not in table)
    finder = ArcFinder(table, model)
    names = table.words("journey")
    alike = defaultdict(list)
    for measured in measurements(table, model, settings, column):
        name = names[measured.row]
        if not name and not measured.count > 0:
            if not table.is_faulty(measured.row):
                table.warn(
                    measured.row,
                    "blank_value",
                    f"the {column} is blank or zero, so the row is skipped.",
                )
        elif arcs := finder.of_row(measured):
            alike[name.casefold() or frozenset(arcs), measured.periods].append(_Row(measured, arcs))

    entries = []
    for rows in alike.values():
        name = names[rows[0].measured.row]
        entries += reader.journey(name, rows) if name else reader.link(rows)
    reader.require_plausible(entries)
    is_named_plainly = column == "speed" == header_key(table.header[table.places.get(column, 0)])
    for entry in entries:
        entry.is_in_doubt = is_named_plainly and column not in table.renamed
    return entries


def _with_durations_in_seconds(table: Table, column: str) -> str:
    """Those as 0:04:35. Returns the column that has the values."""
    durations = [DURATION.fullmatch(word) for word in table.words(column)]
    if column != "travel_time" or not all(np.array(durations, bool) | table.is_blank(column)):
        return column
    parts = [
        np.array(match.groups(), float) if match else np.full(3, np.nan) for match in durations
    ]
    table.fill("seconds", [part @ [3600, 60, 1] for part in parts])
    return "seconds"


@dataclass(frozen=True)
class _Reader:
    table: Table
    model: Model
    column: str
    speeds: Speeds

    def link(self, rows: list[_Row]) -> list[Entry]:
        """One value for both directions is their mean."""
        arcs = rows[0].arcs
        time = self._mean_time(rows, self.speeds.metres[arcs].mean())
        if not time > 0:
            self.table.warn(
                rows[0].measured.row, "no_length", "the link has no length, so the row is skipped."
            )
            return []
        return [replace(on_link(self.model.network, self._merged(rows, time), arcs), kind=OF_LINK)]

    def journey(self, name: str, rows: list[_Row]) -> list[Entry]:
        """Its value is given once for all its links, or else on each for that link."""
        of_arc = defaultdict(list)
        for row in rows:
            of_arc[row.arcs[0]].append(row)
        arcs = list(of_arc)
        stated = [row for row in rows if row.measured.count > 0]
        if any(len(row.arcs) > 1 for row in rows) or not self._is_one_way_through(arcs):
            fault = "is not one unbroken run of links in one direction. List each of its links"
        elif len({row.measured.count for row in stated}) == 1:
            time = self._mean_time(stated, self.speeds.metres[arcs].sum())
            return [Entry(self._merged(rows, time), OF_JOURNEY, name, Sum.ARCS, arcs)]
        elif len(stated) == len(rows):
            time = sum(self._mean_time(of_arc[arc], self.speeds.metres[arc]) for arc in arcs)
            return [Entry(self._merged(rows, time), OF_JOURNEY, name, Sum.ARCS, arcs)]
        else:
            fault = f"lacks a {self.column}. Give one for the whole of it, or one on every row"
        if not any(self.table.is_faulty(row.measured.row) for row in rows):
            self.table.error(rows[0].measured.row, "bad_journey", f"the journey '{name}' {fault}.")
        return []

    def _is_one_way_through(self, arcs: list[int]) -> bool:
        ends = set(map(tuple, self.model.network.ends[arcs].tolist()))
        leaving = Counter(start for start, _ in ends)
        leaving.subtract(end for _, end in ends)
        goes_back = any((end, start) in ends for start, end in ends)
        return sum(map(abs, leaving.values())) <= 2 and not goes_back

    def _mean_time(self, rows: list[_Row], metres: float) -> float:
        values = np.array([row.measured.count for row in rows])
        if self.column in ("travel_time", "time"):
            return float(values.mean())
        if self.speeds.unit is None:
            raise refusal(
                "unknown_time_unit",
                f"{self.table.name} has {self.column}, but the links' lengths and times give no "
                "road speeds in seconds, minutes or hours, so the unit of the time field is not "
                "known. Give a column travel_time in that unit.",
            )
        if self.column in KILOMETRES:
            minutes = 0.06 * metres / (KILOMETRES[self.column] * values)
        else:
            minutes = values / 60 if self.column == "seconds" else values
        return float(minutes.mean() * self.speeds.minute)

    def _merged(self, rows: list[_Row], time: float) -> Measurement:
        """The rows of a site share most of their error, so their mean is no more exact."""
        stated = [row.measured for row in rows if row.measured.count > 0]
        first = stated[0]
        steps = first.trace.steps + f" and {len(stated) - 1:,} more" * (len(stated) > 1)
        trace = first.trace._replace(
            rows=[number for row in rows for number in row.measured.trace.rows],
            steps=steps + f", as {self.speeds.unit}" * (self.column not in ("travel_time", "time")),
        )
        relative_error = pd.Series([each.std / each.count for each in stated]).mean()
        is_held_out = any(row.measured.held_out for row in rows)
        return replace(
            first, count=time, std=relative_error * time, trace=trace, held_out=is_held_out
        )

    def require_plausible(self, entries: list[Entry]) -> None:
        if not entries:
            if not any(map(self.table.is_faulty, range(len(self.table)))):
                raise refusal(
                    "no_observations",
                    f"{self.table.name} holds no times. Give it a row with a value.",
                )
            return
        observed = as_travel_times(entries, self.model)
        free_flow = np.array([period.network.delay[:, 0] for period in self.model.by_period])
        ratio = float(np.median(observed["observed"] / observed.modelled(free_flow)))
        if not PLAUSIBLE[0] <= ratio <= PLAUSIBLE[1]:
            raise refusal(
                "times_off_scale",
                f"The times of {self.table.name} are about {number_text(float(f'{ratio:.2g}'))} "
                "times those at free flow, so they are in another unit or of other links. With "
                "--columns, say that yours holds seconds, minutes, speed in km/h or speed_mph.",
            )


def as_travel_times(entries: list[Entry], model: Model) -> TravelTimes:
    """Entries know only the arcs of links."""
    network = model.network
    rows = np.repeat(np.arange(len(entries)), [len(entry.terms) for entry in entries])
    arcs = network.link_arcs[np.concatenate([entry.terms for entry in entries])]
    part = np.array([1 / len(entry.terms) if entry.kind == OF_LINK else 1.0 for entry in entries])
    on_arcs = csr_array((part[rows], (rows, arcs)), shape=(len(entries), network.arcs))
    trips = model.period_totals(np.array([prior.sum() for prior in model.priors])) + 1e-9
    of_periods = trips * np.array([entry.measured.in_period for entry in entries])
    table = pd.DataFrame(
        {
            "kind": "journey" if entry.kind == OF_JOURNEY else "link",
            "site": entry.site,
            "link_id": entry.link_id,
            "direction": entry.direction,
            "period": entry.measured.periods,
            "held_out": entry.measured.held_out,
            "observed": entry.measured.count,
            "std": entry.measured.std,
            "source": entry.measured.source,
        }
        for entry in entries
    )
    return TravelTimes(
        table=table.astype({"link_id": "Int64", "direction": "Int64"}),
        on_arcs=on_arcs,
        of_periods=of_periods / of_periods.sum(axis=1, keepdims=True),
        at_turns=np.array([_penalties(entry, model) for entry in entries]),
    )


def _penalties(entry: Entry, model: Model) -> float:
    """Those of the first class, at the turns of a journey."""
    if entry.kind != OF_JOURNEY or len(entry.terms) < 2:
        return 0.0
    links = model.network.of_links
    arcs = np.array(entry.terms)
    turns = arcs[np.argwhere(links.head[arcs, None] == links.tail[arcs])]
    penalties = model.turn_costs(turns)[0]
    return float(penalties[np.isfinite(penalties)].sum())
