"""Reading observed travel times or speeds, of single links or of journeys over several."""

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
from ..core.options import ReadingSettings
from ..project.links import read_link_field
from .arc_finder import ArcFinder, on_link
from .columns import TRAVEL_TIME_COLUMNS
from .entries import Context, Entry, file_rows_of, number_text, row_entries
from .placing import place_rows, site_columns
from .table import Table
from .values import header_key

MINUTES = {"seconds": 1 / 60, "minutes": 1.0, "hours": 60.0}
USUAL_SPEEDS = 5.0, 200.0  # km/h, of a median road. Only one unit can put it between them.

LINK_TIME, JOURNEY = "time on", "journey"  # the kinds
VALUES = [
    name for name in TRAVEL_TIME_COLUMNS if name != "journey"
]  # the first that is there is read
IN_MODEL_UNIT = "travel_time", "time"  # the columns that are in the unit of the time field
KILOMETRES = {"speed": 1.0, "speed_mph": 1.609344}
PLAUSIBLE = 0.3, 8.0  # the median of the observed times, over the free-flow times
DURATION = re.compile(r"(\d+):([0-5]\d):([0-5]\d(?:\.\d+)?)")


def travel_times(table: Table, context: Context) -> list[Entry]:
    """Return an entry for each link or journey, whose count is its time in the unit of the time
    field. Rows of one link are averaged, and rows with one `journey` list its links."""
    model, settings = context.model, context.settings
    column = next((name for name in VALUES if name in table), "travel_time")
    hint = " In place of travel_time it may have seconds, minutes, speed in km/h or speed_mph."
    table.require(*([*columns, column] for columns in site_columns(table, settings)), hint=hint)
    column = _with_durations_in_seconds(table, column)
    reader = _TimeReader(table, model, column, Speeds.of(model, settings))

    place_rows(table, context, may_leave_out="journey" not in table)
    finder = ArcFinder(table, model)
    names = table.words("journey")
    alike = defaultdict(list)
    for entry in row_entries(table, context, column):
        name = names[entry.row]
        if name or entry.count > 0:
            entry.terms = finder.named_arcs(entry)
        elif not table.is_faulty(entry.row):
            remark = f"the {column} is blank or zero, so the row is skipped."
            table.warn(entry.row, "blank_value", remark)
        if entry.terms:
            alike[name.casefold() or frozenset(entry.terms), entry.periods].append(entry)

    entries = []
    for rows in alike.values():
        name = names[rows[0].row]
        entries += reader.journey(name, rows) if name else reader.link(rows)
    reader.require_plausible(entries)
    is_named_plainly = column == "speed" == header_key(table.header[table.places.get(column, 0)])
    for entry in entries:
        entry.is_in_doubt = is_named_plainly and column not in table.renamed
    return entries


def _with_durations_in_seconds(table: Table, column: str) -> str:
    """Return the column that holds the values. If they are written as 0:04:35, they are first
    turned into a column of seconds."""
    durations = [DURATION.fullmatch(word) for word in table.words(column)]
    if column != "travel_time" or not all(np.array(durations, bool) | table.is_blank(column)):
        return column
    parts = (np.array(match.groups() if match else [np.nan] * 3, float) for match in durations)
    table.fill("seconds", [part @ [3600, 60, 1] for part in parts])
    return "seconds"


@dataclass(frozen=True)
class Speeds:
    """What it takes to turn times into speeds. AequilibraE has lengths in metres, but no unit of
    time."""

    metres: Array  # by arc
    unit: str | None  # of the time field, if its speeds tell

    @classmethod
    def of(cls, model: Model, settings: ReadingSettings) -> "Speeds":
        """Return the arcs' lengths, with the unit of time in which the median road has a usual
        speed."""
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
        """Return one minute in the unit of the time field, or NaN if that unit is not known."""
        return 1 / MINUTES[self.unit] if self.unit else np.nan

    def of_times(self, metres: Array, time: Array) -> Array:
        """Return the speeds in km/h at which the `metres` are covered in each `time`."""
        return 0.06 * self.minute * metres / np.maximum(time, 1e-300)


@dataclass(frozen=True)
class _TimeReader:
    """Merges the rows of one link or journey into one entry, from the values in `column`. Its
    methods return no entry for rows that are at fault."""

    table: Table
    model: Model
    column: str
    speeds: Speeds

    def link(self, rows: list[Entry]) -> list[Entry]:
        """Return the entry for one link. A value for both directions is taken to be their mean."""
        arcs = rows[0].terms
        time = self._mean_time(rows, self.speeds.metres[arcs].mean())
        if not time > 0:
            remark = "the link has no length, so the row is skipped."
            self.table.warn(rows[0].row, "no_length", remark)
            return []
        return [on_link(self.model.network, self._merged(rows, time), arcs, kind=LINK_TIME)]

    def journey(self, name: str, rows: list[Entry]) -> list[Entry]:
        """Return the entry for one journey. Its value is given once for all its links, or else on
        each row for that row's link."""
        on_arc = defaultdict(list)
        for row in rows:
            on_arc[row.terms[0]].append(row)
        arcs = list(on_arc)
        stated = [row for row in rows if row.count > 0]
        if any(len(row.terms) > 1 for row in rows) or not self._is_one_way_through(arcs):
            fault = "is not one unbroken run of links in one direction. List each of its links"
        elif len({row.count for row in stated}) == 1:
            time = self._mean_time(stated, self.speeds.metres[arcs].sum())
            return [replace(self._merged(rows, time), kind=JOURNEY, site=name, terms=arcs)]
        elif len(stated) == len(rows):
            time = sum(self._mean_time(on_arc[arc], self.speeds.metres[arc]) for arc in arcs)
            return [replace(self._merged(rows, time), kind=JOURNEY, site=name, terms=arcs)]
        else:
            fault = f"lacks a {self.column}. Give one for the whole of it, or one on every row"
        if not any(self.table.is_faulty(row.row) for row in rows):
            self.table.error(rows[0].row, "bad_journey", f"the journey '{name}' {fault}.")
        return []

    def _is_one_way_through(self, arcs: list[int]) -> bool:
        """Return whether the arcs, in any order, can be driven as one run that never turns back."""
        ends = set(map(tuple, self.model.network.ends[arcs].tolist()))
        leaving = Counter(start for start, _ in ends)
        leaving.subtract(end for _, end in ends)
        goes_back = any((end, start) in ends for start, end in ends)
        return sum(map(abs, leaving.values())) <= 2 and not goes_back

    def _mean_time(self, rows: list[Entry], metres: float) -> float:
        """Return the mean of the rows' values over so many `metres`, in the unit of the time
        field."""
        values = np.array([row.count for row in rows])
        if self.column in IN_MODEL_UNIT:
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

    def _merged(self, rows: list[Entry], time: float) -> Entry:
        """Return one entry with the given `time` for all the rows. Rows of one site share most of
        their error, so its relative standard error is their mean, and no smaller."""
        stated = [row for row in rows if row.count > 0]
        steps = stated[0].steps + f" and {len(stated) - 1:,} more" * (len(stated) > 1)
        return replace(
            stated[0],
            count=time,
            std=pd.Series([row.std / row.count for row in stated]).mean() * time,
            held_out=any(row.held_out for row in rows),
            file_rows=file_rows_of(rows),
            steps=steps + f", as {self.speeds.unit}" * (self.column not in IN_MODEL_UNIT),
        )

    def require_plausible(self, entries: list[Entry]) -> None:
        """Refuse a table that has no times, or whose times are so far from free flow that their
        unit must be wrong."""
        if not entries and any(map(self.table.is_faulty, range(len(self.table)))):
            return
        if not entries:
            fault = f"{self.table.name} holds no times. Give it a row with a value."
            raise refusal("no_observations", fault)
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
    """Return the entries as the estimator needs them, on a network that may have arcs for turns. A
    time over several periods weights each by its trips in the prior."""
    network = model.network
    rows = np.repeat(np.arange(len(entries)), [len(entry.terms) for entry in entries])
    arcs = network.link_arcs[np.concatenate([entry.terms for entry in entries])]
    part = np.array([1 / len(entry.terms) if entry.kind == LINK_TIME else 1.0 for entry in entries])
    on_arcs = csr_array((part[rows], (rows, arcs)), shape=(len(entries), network.arcs))
    trips = model.period_totals(np.array([prior.sum() for prior in model.priors])) + 1e-9
    period_shares = trips * np.array([entry.in_period for entry in entries])
    table = pd.DataFrame(
        {
            "kind": "journey" if entry.kind == JOURNEY else "link",
            "site": entry.site,
            "link_id": entry.link_id,
            "direction": entry.direction,
            "period": entry.periods,
            "held_out": entry.held_out,
            "observed": entry.count,
            "std": entry.std,
            "source": entry.source,
        }
        for entry in entries
    )
    return TravelTimes(
        table=table.astype({"link_id": "Int64", "direction": "Int64"}),
        on_arcs=on_arcs,
        period_shares=period_shares / period_shares.sum(axis=1, keepdims=True),
        at_turns=np.array([_penalties(entry, model) for entry in entries]),
    )


def _penalties(entry: Entry, model: Model) -> float:
    """Return the sum of the first class's turn penalties along a journey, and 0 for a single
    link."""
    if entry.kind != JOURNEY or len(entry.terms) < 2:
        return 0.0
    links = model.network.of_links
    arcs = np.array(entry.terms)
    turns = arcs[np.argwhere(links.head[arcs, None] == links.tail[arcs])]
    penalties = model.turn_costs(turns)[0]
    return float(penalties[np.isfinite(penalties)].sum())
