"""Reading observed travel times or speeds. Each is of a directed stretch of road: a run of links,
with the share of each that it covers.

The rows of one road are merged first, since a vendor's file has a great many. `stretches.py` then
finds each road, and the legs of a journey are joined into one stretch.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from ..core.arrays import Array
from ..core.errors import Findings, first_few, refusal
from ..core.network import BOTH, Model
from ..core.observations import TravelTimes
from ..core.options import ReadingSettings
from ..project.links import read_link_field
from .arc_finder import ArcFinder, on_link
from .entries import Context, Entry, file_rows_of, number_text, row_entries
from .link_counts import counted_stations
from .locating import UNPLACED
from .matching import SLIVER, WHOLE, Stretch
from .placing import place_rows, report_unsure
from .road_map import RoadMap
from .stretches import (
    StretchFinder,
    ask_about_merged_ways,
    covered_by_link,
    lengths_of,
    require_roads,
    stretch_numbers,
)
from .table import YES_NO, Table
from .time_values import (
    KILOMETRES,
    MINUTES,
    MODEL_UNIT,
    TimeColumn,
    heed_the_clock,
    skip_invalid_rows,
)

USUAL_SPEEDS = 5.0, 200.0  # km/h, of a median road. Only one unit can put it between them.

LINK_TIME, SEGMENT, JOURNEY = "time on", "segment", "journey"  # the kinds
STRAY = 10.0  # the factor from the median of its road's rows, beyond which a value is no reading
# These are times over the free-flow time.
PLAUSIBLE = 0.3, 8.0  # of the median road
PLAUSIBLE_IN_MILES = 0.67  # at least, since km/h that are read as mph give 0.62
OF_JOURNEY = 0.8, 4.0  # the least and the most that a whole journey can take
USUAL_JOURNEY = 2.0  # at most
ENOUGH_ROADS = 5


def travel_times(table: Table, context: Context) -> list[Entry]:
    """Return an entry for each link, segment or journey, whose count is its time in the unit of the
    time field."""
    model, settings = context.model, context.settings
    skip_invalid_rows(table)
    roads = RoadMap.of(model) if model.source.folder else None
    road = stretch_numbers(table, roads, settings)
    column = TimeColumn.of(table, settings)
    hint = " In place of travel_time it may have seconds, minutes, speed in km/h or speed_mph."
    require_roads(table, settings, [column.name], hint)
    column, values = column.read(table)
    heed_the_clock(table, column, settings)
    ask_about_merged_ways(table, road, settings)
    _merge_rows(table, column, values, road)
    _place(table, context, roads, column)

    _ask_about_joined_codes(table, column)
    if roads:
        _unite_runs(table, roads)

    reader = _TimeReader(table, model, column, Speeds.of(model, settings), lengths_of(table))
    finder = ArcFinder(table, model)
    names = table.words("journey")
    alike: dict[object, dict[object, list[_Leg]]] = defaultdict(lambda: defaultdict(list))
    for entry in row_entries(table, context, column.name):
        if leg := reader.leg(entry, finder):
            stretch = table.notes["stretch"][entry.row]
            own = stretch or frozenset(entry.terms)
            if (stretch or leg.covered != 1) and not names[entry.row]:
                own = (entry.row,)  # each code keeps its own time
            alike[names[entry.row].casefold() or own, entry.periods][own].append(leg)

    reader = replace(reader, is_misread=table.has_errors)
    groups = [list(map(_joined, by_road.values())) for by_road in alike.values()]
    has_legs = any(len(legs) > 1 and _vary_within_runs(legs) for legs in groups)
    entries = []
    for legs in groups:
        name = names[legs[0].entry.row]
        entries += reader.journey(name, legs, has_legs) if name else reader.alone(legs[0])
    reader.require_plausible(entries)
    return entries


def _merge_rows(table: Table, column: TimeColumn, values: Array, road: Array) -> None:
    """Leave one row for each `road`, with the `values` of all its rows as a note. A row without a
    value is skipped, unless it lists a link of a journey."""
    is_alone = table.is_blank("journey")
    typical = pd.Series(values).groupby(road).transform("median").to_numpy()
    is_stray = is_alone & (np.abs(np.log(values / typical)) > np.log(STRAY))
    is_stray &= np.bincount(road, values > 0)[road] > 2
    is_missing = is_alone & np.isnan(values)
    is_missing[is_missing] = [
        not table.is_faulty(row) for row in np.flatnonzero(is_missing).tolist()
    ]
    is_held_out = (
        table.choice("hold_out", YES_NO, "yes or no") == 1 if "hold_out" in table else 0 * road
    )
    std = table.numbers("std") if "std" in table else np.full(len(table), np.nan)
    table.warn(is_missing, "blank_value", f"the {column.name} is missing, so the row is skipped.")
    remark = f"the {column.name} is off its road's others by a factor of over {STRAY:g}"
    table.warn(is_stray, "stray_time", f"{remark}, so the row is skipped.")

    kept = np.flatnonzero(~is_missing & ~is_stray)
    members = [
        kept[rows] for rows in pd.Series(kept).groupby(road[kept], sort=False).indices.values()
    ]
    numbers = table.row_numbers
    first = np.array([rows[np.isnan(values[rows]).argmin()] for rows in members], int)
    table.take(first)
    table.fill(column.name, values[first])
    table.fill("hold_out", ["yes" * bool(is_held_out[rows].any()) for rows in members])
    table.notes["rows"] = [numbers[rows].tolist() for rows in members]
    table.notes["values"] = [np.column_stack([values[rows], std[rows]]) for rows in members]


def _place(table: Table, context: Context, roads: RoadMap | None, column: TimeColumn) -> None:
    """Give each row a link, or else its stretch as a note. Rows whose place is not sure are left
    out with a warning, and refused if they are legs of a journey."""
    model, settings = context.model, context.settings
    stretches: list[Stretch | None] = [None] * len(table)
    if roads and model.source.folder:
        link_id = model.network.link_id
        counted = {name: link_id[min(arcs)] for name, arcs in counted_stations(context).items()}
        finder = StretchFinder(table, roads, model.source.folder, settings, counted)
        stretches = finder.stretches(needs_length=not column.is_speed)
    table.notes["stretch"] = stretches
    is_leg = ~table.is_blank("journey")
    doubts = {row: each.doubt for row, each in enumerate(stretches) if each and each.doubt}
    if doubts and len(doubts) == len(table):
        raise refusal(
            "none_placed",
            f"No row of {table.name} could be placed: for the first, {doubts[0]}. `aeq-odpfe "
            "locate` gives the reason for each.",
        )
    for may_leave_out in True, False:
        own = {row: why for row, why in doubts.items() if is_leg[row] != may_leave_out}
        report_unsure(table, own, may_leave_out)
    for row, stretch in enumerate(stretches):
        if stretch:  # which needs no more placing
            table.put(row, "link_id", 0)
            table.put(row, "direction", "AB")
    table.drop(list(doubts), UNPLACED)
    place_rows(table, context, may_leave_out=not is_leg.any())


def _ask_about_joined_codes(table: Table, column: TimeColumn) -> None:
    """Ask whose time it is where a vendor's codes were joined to links, and do not pair with them
    one to one. A speed holds for any part of a segment, and a length tells each link's share."""
    if column.is_speed or "station" not in table.places or "station" in table.renamed:
        return
    name = table.header[table.places["station"]]
    is_joined = ~table.is_blank("station") & table.is_blank("journey") & np.isnan(lengths_of(table))
    is_joined &= ~table.is_blank("link_id") & pd.isna(np.array(table.notes["stretch"], object))
    rows = pd.DataFrame({of: table.words(of) for of in ("station", "link_id", "direction")})
    links = rows[is_joined].groupby("station")["link_id"].nunique()
    codes = rows[is_joined].groupby(["link_id", "direction"])["station"].nunique()
    if name.lower() != "station" and ((links > 1).any() or (codes > 1).any()):
        theirs = table.header[table.places[column.name]]
        table.findings.ask(
            "totals_or_legs",
            f"{table.name}: the codes under '{name}' are not one to a link. If '{theirs}' is the "
            "time of a code's segment, add its length as miles or length_km, or give speeds. If it "
            f"is that of the row's link, give --columns station={name}.",
        )


def _unite_runs(table: Table, roads: RoadMap) -> None:
    """Give the same stretch to those of a journey that cover the same road, as the tracks of
    several runs do. Stretches that overlap in part are neither runs nor legs, and are refused."""
    metres = dict(zip(roads.link_id.tolist(), roads.length.tolist(), strict=True))
    stretches = table.notes["stretch"]
    legs: dict[tuple[str, str], list[Stretch]] = defaultdict(list)
    for row, (name, stretch) in enumerate(zip(table.words("journey"), stretches, strict=True)):
        if not (name and stretch):
            continue
        earlier = legs[name.casefold(), table.word(row, "period")]
        for other in earlier:
            if not (common := stretch.overlap(other, metres)):
                continue
            shorter, longer = sorted(each.overlap(each, metres) for each in (stretch, other))
            if common > WHOLE * longer:
                stretches[row] = other
                break
            if common > max((1 - WHOLE) * shorter, 4 * SLIVER):
                fault = f"this stretch covers a part of another of the journey '{name}'."
                table.error(row, "bad_journey", f"{fault} Cut them alike, or name them apart.")
        else:
            earlier.append(stretch)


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


class _Leg(NamedTuple):
    """All rows of one stretch, which may be a part of a journey."""

    entry: Entry  # with the stretch as its terms and shares
    rows: Array  # x 2: each one's value, which may be NaN, and its standard error
    covered: float  # the share of the observed road that the stretch is

    @property
    def values(self) -> Array:
        return self.rows[self.rows[:, 0] > 0, 0]


def _joined(legs: list[_Leg]) -> _Leg:
    """Return one leg with the rows of all these, and the stretch of the first."""
    entries = [leg.entry for leg in legs]
    entry = replace(
        next((entry for entry in entries if entry.count > 0), entries[0]),
        terms=entries[0].terms,
        shares=entries[0].shares,
        held_out=any(entry.held_out for entry in entries),
        file_rows=file_rows_of(entries),
    )
    return _Leg(entry, np.concatenate([leg.rows for leg in legs]), legs[0].covered)


def _runs_of(legs: list[_Leg]) -> int:
    """Return how often a journey was driven, which is how often it lists a leg at most."""
    return max(len(leg.rows) for leg in legs)


def _vary_within_runs(legs: list[_Leg]) -> bool:
    """Return whether a journey has more values than runs, so that they cannot be its totals."""
    return len(np.unique(np.concatenate([leg.values for leg in legs]))) > _runs_of(legs)


@dataclass(frozen=True)
class _TimeReader:
    """Turns the rows of one stretch or journey into one entry, from the values in `column`. Its
    methods return no entry for rows that are at fault."""

    table: Table
    model: Model
    column: TimeColumn
    speeds: Speeds
    lengths: Array  # by row: the metres that the table states, or NaN
    is_misread: bool = False  # rows are at fault, so a journey may lack some of its legs

    def leg(self, entry: Entry, finder: ArcFinder) -> _Leg | None:
        """Fill in the stretch of a row's entry, and return it with its values. A value for both
        directions of a link is taken to be their mean."""
        stretch = self.table.notes["stretch"][entry.row]
        if stretch:
            entry.terms = [self.model.network.arc_of[part[:2]] for part in stretch.parts]
            entry.shares = stretch.shares
        else:
            entry.terms = finder.named_arcs(entry)
            entry.shares = [1 / len(entry.terms) for _ in entry.terms]
        if not entry.terms or self.table.is_faulty(entry.row):
            return None
        leg = _Leg(entry, self.table.notes["values"][entry.row], stretch.covered if stretch else 1)
        if stretch or self.column.is_speed or self.table.word(entry.row, "journey"):
            return leg
        return leg._replace(covered=covered_by_link(self._metres(leg), self.lengths[entry.row]))

    def alone(self, leg: _Leg) -> list[Entry]:
        """Return the entry for a stretch that is no leg of a journey."""
        table, network = self.table, self.model.network
        entry = self._entry(leg, self._mean_time(leg))
        if not entry.count > 0:
            table.warn(entry.row, "no_length", "the link has no length, so the row is skipped.")
            return []
        links = network.link_id[entry.terms].tolist()
        is_whole_link = len(set(links)) == 1 and sum(entry.shares) == 1
        if is_whole_link or not table.notes["stretch"][entry.row]:
            return [on_link(network, entry, entry.terms, kind=LINK_TIME)]
        start, end, code = (
            table.word(entry.row, of) for of in ("from_station", "to_station", "station")
        )
        if start and end:
            return [replace(entry, kind=JOURNEY, site=f"{start} to {end}")]
        name = f"links {links[0]} to {links[-1]}" if len(links) > 1 else f"part of link {links[0]}"
        return [replace(entry, kind=SEGMENT, site=code or name)]

    def journey(self, name: str, legs: list[_Leg], has_legs: bool) -> list[Entry]:
        """Return the entry for one journey, with the mean time of its runs. `has_legs` says that
        some journey of the table is plainly timed leg by leg."""
        table, column = self.table, self.column
        whole = _joined(legs)
        whole.entry.terms = [arc for leg in legs for arc in leg.entry.terms]
        whole.entry.shares = [share for leg in legs for share in leg.entry.shares]
        if observed := sum(self._metres(leg) / leg.covered for leg in legs):
            whole = whole._replace(covered=self._metres(whole) / observed)
        is_of_links = not any(table.notes["stretch"][leg.entry.row] for leg in legs)
        is_two_way = len(whole.entry.terms) > len(legs)
        is_by_legs = self._is_by_legs(legs, whole, has_legs) if len(whole.values) else True
        code = "bad_journey"
        if is_of_links and (is_two_way or not self._is_one_way_through(whole.entry.terms)):
            fault = "is not one unbroken run of links in one direction. List each of its links"
        elif is_by_legs is None:
            header = table.header[table.places[column.name]]
            code = "totals_or_legs"
            fault = (
                f"may have under '{header}' the time of each leg, or its whole time on every row. "
                f"Say which with --columns leg_time={header} or --columns journey_time={header}"
            )
        elif is_by_legs and not all(len(leg.values) for leg in legs):
            fault = f"lacks a {column.name}. Give one for the whole of it, or one on every row"
        elif is_by_legs and column.name == "journey_time" and column.name in table.renamed:
            fault = "has several times for one run. If they are its legs', name them as leg_time"
        else:
            time = sum(map(self._mean_time, legs if is_by_legs else [whole]))
            entry = self._entry(whole, time, "added over its legs" * is_by_legs)
            return [replace(entry, kind=JOURNEY, site=name)]
        if not self.is_misread:
            table.error(whole.entry.row, code, f"the journey '{name}' {fault}.")
        return []

    def _is_by_legs(self, legs: list[_Leg], whole: _Leg, has_legs: bool) -> bool | None:
        """Return whether a journey's rows have the values of their own legs, and not of the whole.

        The blanks or the column's name tell. Equal values tell nothing, so without those the result
        is None, unless the roads' free-flow time rules one of the two meanings out.
        """
        name, runs = self.column.name, _runs_of(legs)
        if name == "leg_time" or _vary_within_runs(legs):
            return True
        if name == "journey_time" or len(whole.values) <= runs:
            return False
        if self.column.is_speed:
            return all(len(leg.values) for leg in legs)
        free_flow = self.model.network.delay[whole.entry.terms, 0] @ whole.entry.shares
        as_total = self._mean_time(whole) / free_flow
        as_legs = as_total * len(legs)
        least, most = OF_JOURNEY
        if as_total < least <= as_legs <= USUAL_JOURNEY:
            return True
        is_chance = has_legs or len(whole.values) == runs + 1
        return False if least <= as_total <= most < as_legs and not is_chance else None

    def _is_one_way_through(self, arcs: list[int]) -> bool:
        """Return whether the arcs, in any order, can be driven as one run that never turns back."""
        ends = set(map(tuple, self.model.network.ends[arcs].tolist()))
        leaving = Counter(start for start, _ in ends)
        leaving.subtract(end for _, end in ends)
        goes_back = any((end, start) in ends for start, end in ends)
        return sum(map(abs, leaving.values())) <= 2 and not goes_back

    def _metres(self, leg: _Leg) -> float:
        return float(self.speeds.metres[leg.entry.terms] @ leg.entry.shares)

    def _mean_time(self, leg: _Leg) -> float:
        """Return the mean of a leg's values as a time over its stretch, in the unit of the time
        field."""
        unit = self.column.unit
        if unit == MODEL_UNIT:
            return float(leg.covered * leg.values.mean())
        if self.speeds.unit is None:
            raise refusal(
                "unknown_time_unit",
                f"{self.table.name} is in {unit}, but the links' lengths and times give no "
                "road speeds in seconds, minutes or hours, so the unit of the time field is not "
                "known. Give a column travel_time in that unit.",
            )
        if self.column.is_speed:
            minutes = 0.06 * self._metres(leg) / (KILOMETRES[unit] * leg.values)
        else:
            minutes = leg.covered * MINUTES[unit] * leg.values
        return float(minutes.mean() * self.speeds.minute)

    def _entry(self, leg: _Leg, time: float, how: str = "") -> Entry:
        """Return a leg's entry with the given `time`, and the steps that led to it. Rows of one
        road share most of their error, so its relative standard error is their mean, and no
        smaller."""
        column, more = self.column, len(leg.values) - 1
        steps = [leg.entry.steps + f" and {more:,} more" * (more > 0) + f" in {column.unit}", how]
        if leg.covered != 1 and not column.is_speed:
            steps.append(f"{leg.covered:.0%} of it for the length that is matched")
        if column.unit not in (MODEL_UNIT, self.speeds.unit):
            steps.append(f"as {self.speeds.unit}")
        return replace(
            leg.entry,
            count=time,
            std=pd.Series(leg.rows[:, 1] / leg.rows[:, 0]).mean() * time,
            steps=", ".join(filter(None, steps)),
            is_in_doubt=column.is_guess,
        )

    def require_plausible(self, entries: list[Entry]) -> None:
        """Refuse a table that has no times, or whose times are so far from free flow that their
        unit must be wrong."""
        if not entries and self.table.has_errors:
            return
        if not entries:
            fault = f"{self.table.name} holds no times. Give it a row with a value."
            raise refusal("no_observations", fault)
        observed = as_travel_times(entries, self.model)
        free_flow = np.array([period.network.delay[:, 0] for period in self.model.by_period])
        ratio = float(np.median(observed["observed"] / observed.modelled(free_flow)))
        is_in_miles = self.column.unit == "mph" and len(entries) >= ENOUGH_ROADS
        if not (PLAUSIBLE_IN_MILES if is_in_miles else PLAUSIBLE[0]) <= ratio <= PLAUSIBLE[1]:
            raise refusal(
                "times_off_scale",
                f"Read in {self.column.unit}, {self.table.name} gives about "
                f"{number_text(float(f'{ratio:.2g}'))} times the time at free flow, so it is in "
                "another unit or of other links. With --columns, say that yours holds seconds, "
                "minutes, speed in km/h or speed_mph.",
            )


def doubt_gross_times(entries: list[Entry], model: Model, times: Array, findings: Findings) -> None:
    """Mark and name the entries that are too far from the model's `times` to be believed. Those are
    periods x arcs."""
    observed = as_travel_times(entries, model)
    free_flow = np.array([period.network.delay[:, 0] for period in model.by_period])
    is_gross = observed.are_gross(observed.modelled(times), observed.modelled(free_flow))
    suspects = list(compress(entries, is_gross))
    for entry in suspects:
        entry.is_suspect = True
    if suspects:
        named = (f"{of.kind} {of.site} ({number_text(of.count)}, {of.source})" for of in suspects)
        findings.warn(
            "suspect_times",
            "These times are far from the model's, and from what the others show, so they "
            f"move no link's time: {first_few(named, 5)}. Check them, and those links.",
            rows=[entry.file_rows[0] for entry in suspects],
            ids=[entry.site for entry in suspects],
        )


def as_travel_times(entries: list[Entry], model: Model) -> TravelTimes:
    """Return the entries as the estimator needs them, on a network that may have arcs for turns. A
    time over several periods weights each by its trips in the prior."""
    network = model.network
    rows = np.repeat(np.arange(len(entries)), [len(entry.terms) for entry in entries])
    arcs = network.link_arcs[np.concatenate([entry.terms for entry in entries])]
    shares = np.concatenate([entry.shares for entry in entries])
    on_arcs = csr_array((shares, (rows, arcs)), shape=(len(entries), network.arcs))
    trips = model.period_totals(np.array([prior.sum() for prior in model.priors])) + 1e-9
    period_shares = trips * np.array([entry.in_period for entry in entries])
    table = pd.DataFrame(
        {
            "kind": "link" if entry.kind == LINK_TIME else entry.kind,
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
        is_suspect=np.array([entry.is_suspect for entry in entries]),
    )


def _penalties(entry: Entry, model: Model) -> float:
    """Return the sum of the first class's turn penalties along an entry's stretch. Those of a mean
    of both directions count half."""
    if entry.kind == LINK_TIME or len(entry.terms) < 2:
        return 0.0
    links = model.network.of_links
    arcs = np.array(entry.terms)
    goes_on = links.head[arcs, None] == links.tail[arcs]
    turns = arcs[np.argwhere(goes_on & (links.tail[arcs, None] != links.head[arcs]))]
    penalties = model.turn_costs(turns)[0]
    is_both_ways = len(turns) < goes_on.sum()
    return float(penalties[np.isfinite(penalties)].sum() / (1 + is_both_ways))
