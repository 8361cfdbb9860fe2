"""Counts on links, and totals over several links."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..core.errors import first_few
from ..core.network import BOTH, Model, Network
from ..core.options import Settings
from ..counts.placing import can_be_placed, place_rows
from ..tables.table import Table
from .entries import ALL_CLASSES, Entry, Measurement, Sum, filled_measurements, measurements
from .link_ids import DIRECTION_NAMES, ArcFinder
from .trip_totals import trip_end

# A GMNS table of measurements may hold trip ends too.
ON_LINK, PRODUCTION, ATTRACTION = range(3)
GMNS_TYPES: dict[str, float] = {
    "": ON_LINK,
    "link": ON_LINK,
    "production": PRODUCTION,
    "attraction": ATTRACTION,
}
STATED_ONCE = (
    "class",
    "std",
    "bound",
    "units",
    "station",
    "hold_out",
    "period",
)  # for all rows of a total


def link_counts(table: Table, model: Model, settings: Settings) -> Iterator[Entry]:
    sites = [["link_id"], ["from_node", "to_node"], ["lon", "lat"], ["x", "y"]]
    if not (can_be_placed(table, settings) and "count" in table):
        by_station = " If the links carry its stations, name their field with --station-field."
        hint = by_station if "count" in table and ("station" in table or table.unread) else ""
        table.require(*([*columns, "count"] for columns in sites), hint=hint)
    place_rows(table, model, settings, may_leave_out=True)
    finder = ArcFinder(table, model)
    types = table.choice("measurement_type", GMNS_TYPES, "link, production or attraction")
    if (types > ON_LINK).any():
        origins = table.numbers("origin", whole=True)
        destinations = table.numbers("destination", whole=True)
    for measured in filled_measurements(table, model, settings):
        row = measured.row
        if types[row] == PRODUCTION:
            yield from trip_end(table, model, measured, "production", origins[row])
        elif types[row] == ATTRACTION:
            yield from trip_end(table, model, measured, "attraction", destinations[row])
        elif types[row] == ON_LINK and (arcs := finder.of_count(measured)):
            yield on_link(model.network, measured, arcs)


def on_link(network: Network, measured: Measurement, arcs: list[int]) -> Entry:
    links = np.unique(network.link_id[arcs])
    ends = network.ends[arcs[0]]
    entry = Entry(
        measured=measured,
        kind="link",
        site=f"links {first_few(links)}",
        sums=Sum.ARCS,
        terms=arcs,
        default_station=f"nodes {ends.min()}-{ends.max()}",
    )
    if len(links) > 1:
        return entry
    direction = int(network.direction[arcs[0]]) if len(arcs) == 1 else BOTH
    site = f"link {links[0]} {DIRECTION_NAMES[direction]}"
    return replace(entry, site=site, link_id=links[0], direction=direction)


def link_totals(table: Table, model: Model, settings: Settings) -> Iterator[Entry]:
    """Rows of one name, class and period list the links of one total."""
    column = "screenline" if "screenline" in table and "name" not in table else "name"
    sites = [[]] if can_be_placed(table, settings) else [["link_id"], ["from_node", "to_node"]]
    table.require(*([column, *columns, "count"] for columns in sites))
    place_rows(table, model, settings, may_leave_out=False)
    finder = ArcFinder(table, model)
    names = table.words(column)
    _share_what_is_stated_once(table, names)
    totals = defaultdict(list)
    for measured in measurements(table, model, settings):
        totals[names[measured.row].casefold(), measured.classes, measured.periods].append(measured)
    classes_of_name = Counter(name for name, *_ in totals)

    for members in totals.values():
        first = members[0]
        name = names[first.row]
        arcs = [arc for measured in members for arc in finder.of_row(measured)]
        stated = [measured for measured in members if not np.isnan(measured.count)]
        if not name:
            table.error(
                first.row,
                "total_without_name",
                f"the {column} is blank. Give it on every row of a total.",
            )
        elif len({measured.count for measured in stated}) > 1:
            table.error(
                stated[0].row,
                "total_stated_twice",
                f"'{name}' has different counts on its rows. Give its total once.",
            )
        elif len(set(arcs)) < len(arcs):
            table.error(
                first.row,
                "link_twice_in_total",
                f"'{name}' lists a link twice. Remove one of the rows.",
            )
        elif not stated:
            if classes_of_name[name.casefold()] > 1 and first.classes == ALL_CLASSES:
                table.error(
                    first.row,
                    "total_of_several_kinds",
                    f"'{name}' has several classes or periods. Give them on every row.",
                )
            table.warn(
                first.row,
                "blank_value",
                f"'{name}' has no count for class {first.classes}, so it is skipped.",
            )
        elif arcs:
            rows = [number for member in members for number in member.trace.rows]
            measured = replace(stated[0], screenline="", trace=stated[0].trace._replace(rows=rows))
            yield Entry(measured=measured, kind="link total", site=name, sums=Sum.ARCS, terms=arcs)


def _share_what_is_stated_once(table: Table, names: list[str]) -> None:
    rows_of_name = defaultdict(list)
    for row, name in enumerate(names):
        rows_of_name[name.casefold()].append(row)
    for rows in rows_of_name.values():
        if len(table.stated(rows, "count")) == 1:
            for column in STATED_ONCE:
                table.share_within(rows, column)
