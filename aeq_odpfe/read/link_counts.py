"""Reading what was counted on links: link counts, totals over several links, and plate matches."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from ..core.errors import did_you_mean
from ..core.observations import PLATE_MATCH
from ..core.turns import LATER
from .arc_finder import ArcFinder, on_link
from .directions import DIRECTIONS
from .entries import ALL_CLASSES, Context, Entry, Sum, file_rows_of, filled_row_entries, row_entries
from .placing import can_be_placed, place_rows, site_columns
from .sheet import Column
from .table import Table
from .trip_totals import trip_end

# A GMNS table of measurements may hold trip ends too.
ON_LINK, PRODUCTION, ATTRACTION = 0.0, 1.0, 2.0
GMNS_TYPES = {"": ON_LINK, "link": ON_LINK, "production": PRODUCTION, "attraction": ATTRACTION}
# What one row of a total states in these columns holds for all its rows.
STATED_ONCE = "class", "std", "bound", "units", "station", "hold_out", "period"

SITE_COLUMNS = {
    "from_station": Column("text", ("from_site", "from_camera", "origin", "from", "entry")),
    "to_station": Column("text", ("to_site", "to_camera", "destination", "to", "exit")),
    "from_link": Column("number", ("from_link_id",)),
    "to_link": Column("number", ("to_link_id",)),
}
PLATE_COLUMNS = SITE_COLUMNS | {
    "from_direction": Column("text", ("from_dir",)),
    "to_direction": Column("text", ("to_dir",)),
    "count": Column("quantity", ("matches", "vehicles", "volume", "trips")),
}


def link_counts(table: Table, context: Context) -> Iterator[Entry]:
    """Yield an entry for each count on a link. A GMNS table of measurements may yield trip ends
    too."""
    model = context.model
    sites = [["link_id"], ["from_node", "to_node"], ["lon", "lat"], ["x", "y"]]
    if not (can_be_placed(table, context.settings) and "count" in table):
        by_station = " If the links carry its stations, name their field with --station-field."
        hint = by_station if "count" in table and ("station" in table or table.unread) else ""
        table.require(*([*columns, "count"] for columns in sites), hint=hint)
    place_rows(table, context, may_leave_out=True)
    finder = ArcFinder(table, model)
    types = table.choice("measurement_type", GMNS_TYPES, "link, production or attraction")
    if (types > ON_LINK).any():
        origins = table.numbers("origin", whole=True)
        destinations = table.numbers("destination", whole=True)
    for entry in filled_row_entries(table, context):
        if types[entry.row] == PRODUCTION:
            yield from trip_end(table, model, entry, "production", origins[entry.row])
        elif types[entry.row] == ATTRACTION:
            yield from trip_end(table, model, entry, "attraction", destinations[entry.row])
        elif types[entry.row] == ON_LINK and (arcs := finder.counted_arcs(entry)):
            yield on_link(model.network, entry, arcs)


def link_totals(table: Table, context: Context) -> Iterator[Entry]:
    """Yield an entry for each total over several links, such as a screenline's. The rows with one
    name, class and period list the links of one total."""
    column = "screenline" if "screenline" in table and "name" not in table else "name"
    table.require(*([column, *site, "count"] for site in site_columns(table, context.settings)))
    place_rows(table, context, may_leave_out=False)
    finder = ArcFinder(table, context.model)
    names = table.words(column)
    _share_what_is_stated_once(table, names)
    totals = defaultdict(list)
    for entry in row_entries(table, context):
        totals[names[entry.row].casefold(), entry.classes, entry.periods].append(entry)
    totals_named = Counter(name for name, *_ in totals)

    for members in totals.values():
        first = members[0]
        name = names[first.row]
        arcs = [arc for entry in members for arc in finder.named_arcs(entry)]
        stated = [entry for entry in members if not np.isnan(entry.count)]
        if not name:
            fault = f"the {column} is blank. Give it on every row of a total."
            table.error(first.row, "total_without_name", fault)
        elif len({entry.count for entry in stated}) > 1:
            fault = f"'{name}' has different counts on its rows. Give its total once."
            table.error(stated[0].row, "total_stated_twice", fault)
        elif len(set(arcs)) < len(arcs):
            fault = f"'{name}' lists a link twice. Remove one of the rows."
            table.error(first.row, "link_twice_in_total", fault)
        elif not stated:
            if totals_named[name.casefold()] > 1 and first.classes == ALL_CLASSES:
                fault = f"'{name}' has several classes or periods. Give them on every row."
                table.error(first.row, "total_of_several_kinds", fault)
            remark = f"'{name}' has no count for class {first.classes}, so it is skipped."
            table.warn(first.row, "blank_value", remark)
        elif arcs:
            total = replace(stated[0], screenline="", file_rows=file_rows_of(members))
            yield replace(total, kind="link total", site=name, terms=arcs)


def _share_what_is_stated_once(table: Table, names: list[str]) -> None:
    """Copy a total's class, period and the like to all its rows, where the total has just one
    count. `names` has each row's total."""
    rows_of_name = defaultdict(list)
    for row, name in enumerate(names):
        rows_of_name[name.casefold()].append(row)
    for rows in rows_of_name.values():
        if len(table.stated(rows, "count")) == 1:
            for column in STATED_ONCE:
                table.share_within(rows, column)


def counted_stations(context: Context) -> dict[str, set[int]]:
    """Return the arcs of each station that the link counts name, by its name in lower case."""
    arcs = defaultdict(set)
    for entry in context.earlier:
        if entry.kind == "link" and entry.station:
            arcs[entry.station.casefold()].update(entry.terms)
    return dict(arcs)


def plate_matches(table: Table, context: Context) -> Iterator[Entry]:
    """Yield an entry for each number-plate match: the vehicles that passed one site and later
    another, on one trip. A site is a link with a direction, or else a station of the link
    counts."""
    hint = " A square table needs stations of the link counts in its first row and column."
    choices = ["from_link", "to_link", "count"], ["from_station", "to_station", "count"]
    table.require(*choices, hint=hint)
    finder = ArcFinder(table, context.model)
    stations = counted_stations(context)
    sides = "from", "to"
    allowed = "1 or AB, -1 or BA, or 0 or both"
    names = {side: table.words(f"{side}_station") for side in sides}
    ways = {side: table.choice(f"{side}_direction", DIRECTIONS, allowed) for side in sides}

    def camera(entry: Entry, side: str) -> tuple[list[int], str]:
        """Return the arcs and the name of the site on one side. A row at fault has no arcs."""
        name = names[side][entry.row]
        if table.is_faulty(entry.row):
            return [], name
        if link := finder.ids(entry, f"{side}_link"):
            arcs = finder.link_arcs(entry, link[0], ways[side][entry.row])
            return arcs, on_link(finder.network, entry, arcs).site if arcs else ""
        if name.casefold() not in stations:
            table.error(
                entry.row,
                "unknown_station",
                f"no link count has the station '{name}'. {did_you_mean(name, stations)} "
                "Give each camera's own count that station, or name from_link and to_link.",
            )
        return sorted(stations.get(name.casefold(), ())), name

    for entry in filled_row_entries(table, context):
        (first, start), (second, end) = (camera(entry, side) for side in sides)
        terms = [(one, LATER, other) for one, other in product(first, second) if one != other]
        if terms and first != second:
            site = f"{start} to {end}"
            yield replace(entry, kind=PLATE_MATCH, site=site, sums=Sum.TURNS, terms=terms)
        elif first and second and entry.count and not entry.sign:
            remark = "a site seen twice has seen two trips, so that is skipped."
            table.warn(entry.row, "site_seen_twice", remark)
