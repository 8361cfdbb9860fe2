"""Giving each row of a table of travel times its directed stretch of road.

A row may list its links, or have a vendor's code that links carry, a line, two nodes, two points or
two sites. `matching.py` finds the roads for the last four. A row that names one link, or has one
point, is left to be placed as a count is.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import compress
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

from ..core.arrays import Array
from ..core.errors import first_few
from ..core.network import AB, BA, BOTH
from ..core.options import Settings
from ..project.folder import read_table
from .arc_finder import DIRECTION_NAMES
from .columns import END_COLUMNS, TRAVEL_TIME_COLUMNS
from .directions import (
    angle_between,
    as_driven,
    bearing_of,
    directions_of,
    heading_of,
    refuse_codes,
)
from .filters import filtered_columns
from .formats import identifications_of
from .intervals import groups_of
from .layers import GEOMETRY_X, GEOMETRY_Y, are_degrees
from .locating import carriers_of, station_key
from .matching import BACKWARDS, SLIVER, WHOLE, Part, RoadGraph, Stretch
from .placing import (
    can_be_placed,
    forget_foreign_ids,
    has_coordinates,
    in_lon_lat,
    lon_lat_of,
    marked_rows,
    site_columns,
)
from .reshaping import unfolded
from .road_map import RoadMap
from .table import Table, offer_of_values
from .values import as_word, header_key, tidied

# Rows that agree in these columns are of one stretch. Places count only where no link is named.
NAMES = (
    "links link_id opposite_link_id from_node to_node station from_station to_station direction "
    "heading status covered journey period miles length_km"
)
PLACES = "lon", "lat", "x", "y", GEOMETRY_X, GEOMETRY_Y, *END_COLUMNS
METRES_A_MILE = 1609.344
PERCENT = r"(\d+(?:\.\d+)?)"
LISTED = re.compile(rf"(\d+) *(AB|BA)?(?: *\((?:{PERCENT}-)?{PERCENT}%\))?", re.IGNORECASE)
# HERE and ArcGIS say whether traffic runs From a line's first point, To it, or Both ways.
ALONG_LINE = {"F": "AB", "FT": "AB", "T": "BA", "TF": "BA", "B": "both"}
NO_HEADING = re.compile(r"(counter|anti)?\W?clockwise|c?cw|inner|outer", re.IGNORECASE)
TURNS_BACK = 150.0  # degrees between two links: a sharper turn ends a run
FEW_BACKWARDS = 0.25  # of the lines on one-way roads, which may be the model's fault


def require_roads(table: Table, settings: Settings, values: list[str], hint: str = "") -> None:
    """Refuse a table that lacks the columns of `values`, or any that could name its rows' roads."""
    others = ["links"], ["from_station", "to_station"], list(END_COLUMNS)
    is_named = any(all(name in table for name in names) for names in others)
    if "station" in table and identifications_of(table.name):
        is_named = True
    elif "station" in table and not (is_named or can_be_placed(table, settings)):
        hint += (
            " For its codes, name the link field that holds them with --station-field, or put the "
            "vendor's TMC_Identification.csv beside it."
        )
    choices = [[]] if is_named else site_columns(table, settings)
    table.require(*([*columns, *values] for columns in choices), hint=hint)


def stretch_numbers(table: Table, roads: RoadMap | None, settings: Settings) -> Array:
    """Return a number for each row, which is the same for rows that name their road alike. A
    vendor's own link ids are first set aside."""
    if roads:
        forget_foreign_ids(table, _links_that_fit(table, roads, settings), settings)
        _read_ways_along_lines(table)
    names = [np.array(table.words(name), object) for name in NAMES.split() if name in table]
    places: list[Sequence[object]] = [table.words(name) for name in PLACES if name in table]
    if lines := table.sheet.lines:
        places.append([lines.get(number, "") for number in table.row_numbers.tolist()])
    lacks_link = table.is_blank("link_id")
    keys = [*names, *(np.where(lacks_link, np.array(each, object), "") for each in places)]
    codes = (pd.factorize(key)[0] for key in keys)
    return pd.factorize(groups_of(np.zeros(len(table)), *codes))[0]


def _read_ways_along_lines(table: Table) -> None:
    """Turn vendors' words for the way along a line into the column `direction`. Those are F, T and
    B, also at the end of an id, and the words for a ring road, whose line tells its way."""
    if not (table.sheet.lines and table.is_blank("link_id").all()):
        return
    stated = {name: table.words(name) for name in ("direction", "heading") if name in table}
    is_inrix = any(header_key(name).startswith("xd") for name in table.header)  # whose O is other
    for name, words in stated.items():
        blanks = {word for word in set(words) if NO_HEADING.fullmatch(word)} | set("O" * is_inrix)
        table.fill(name, ["" if word in blanks else word for word in words])
    others = {
        at: [as_word(tidied(row.cell(at))) for row in table.rows] for at in _unread_ways(table)
    }
    ways = {}
    for column, words in [*stated.items(), *others.items()]:
        codes = {word: word.lstrip("0123456789-_ ").upper() for word in set(words) - {""}}
        if codes and set(codes.values()) <= set(ALONG_LINE):
            ways[column] = [ALONG_LINE.get(codes.get(word, ""), "") for word in words]
    for name in stated.keys() & ways.keys():
        table.fill(name, [""] * len(table))
    if ways and table.is_blank("direction").all() and table.is_blank("heading").all():
        table.fill("direction", min(ways.values(), key=lambda words: words.count("both")))


def _unread_ways(table: Table) -> list[int]:
    """Return the places of the columns that are none of ours, but are named like a direction."""
    return [place for place in table.unread if "dir" in header_key(table.header[place])]


def ask_about_merged_ways(table: Table, road: Array, settings: Settings) -> None:
    """Ask about an unread column that seems to tell the two directions of a `road` apart, since
    they would be averaged."""
    chosen = set(map(header_key, filtered_columns(settings.where)))
    for place in _unread_ways(table):
        name = table.header[place]
        words = pd.Series([row.cell(place) for row in table.rows], dtype=str).replace("", None)
        if header_key(name) not in chosen and (words.groupby(road).nunique() > 1).any():
            table.findings.ask(
                "ways_merged",
                f"{table.name}: '{name}' differs between rows of one road. If it is the direction, "
                f'give --columns "direction={name}", and else --where "{name}=*".',
                ids=[name],
            )


def _links_that_fit(table: Table, roads: RoadMap, settings: Settings) -> set[int]:
    """Return the map's link ids, without those that the table gives to a line somewhere else."""
    sheet = table.sheet
    if not (sheet.lines and sheet.crs and roads.is_in_degrees):
        return set(roads.place_of)
    rows = zip(table.words("link_id"), table.row_numbers.tolist(), strict=True)
    named = {int(word): sheet.lines.get(number) for word, number in rows if word.isdecimal()}
    if not (ids := [link for link in named if link in roads.place_of and named[link]]):
        return set(roads.place_of)
    lines = _on_map(table, roads, settings, shapely.from_wkb([named[link] for link in ids]))
    own = roads.line[[roads.place_of[link] for link in ids]]
    return set(compress(ids, shapely.dwithin(lines, own, settings.search_radius)))


def _on_map(table: Table, roads: RoadMap, settings: Settings, lines: Array) -> Array:
    """Return some of the table's lines as they lie on the map."""
    roads.require_degrees()
    return shapely.transform(lines, lambda xy: roads.in_metres(in_lon_lat(table, settings, xy)))


def in_words(stretch: Stretch) -> str:
    """Return a stretch as the column `links` lists it, such as "7 AB (60-100%), 9 AB, 12 BA (40%)".
    A mean of both directions has half of each."""
    words = []
    for part, share in zip(stretch.parts, stretch.shares, strict=True):
        span = (part.start, part.end) if part.start and stretch.ways == 1 else (share,)
        percent = "-".join(f"{round(100 * each, 1):g}" for each in span)
        name = f"{part.link_id} {DIRECTION_NAMES[part.direction]}"
        words.append(name if share == 1 else f"{name} ({percent}%)")
    return ", ".join(words)


class StretchFinder:
    """Finds the stretches of a table that has one row for each, on the map of a project's `folder`.
    `counted` has a link of each station of the link counts, by its name in lower case."""

    def __init__(
        self,
        table: Table,
        roads: RoadMap,
        folder: Path,
        settings: Settings,
        counted: dict[str, int],
    ) -> None:
        self.table = table
        self.roads = roads
        self.folder = folder
        self.settings = settings
        self.counted = counted
        self.words = {name: table.words(name) for name in NAMES.split()}
        self.directions = directions_of(table)
        self.carriers = carriers_of(roads, folder, settings)
        self.graph = RoadGraph(roads, settings.search_radius)

    def stretches(self, needs_length: bool) -> list[Stretch | None]:
        """Return each row's stretch, or None for a row that is to be placed as a count is.
        `needs_length` says that the values are times, which hold only for the whole of a road."""
        table = self.table
        own = _geometry_of(table, self.roads, self.settings)
        shapes = own.combine_first(self._identified(self.words["station"]).set_axis(own.index))
        nodes = self._nodes()
        marked = marked_rows(table)
        covered = np.nan_to_num(table.numbers("covered"), nan=1)
        stretches: list[Stretch | None] = [None] * len(table)
        needs_segments = identifications_of(table.name) and not has_coordinates(table)
        lines, coded = {}, []
        drawn = shapes[["line", "ends"]].to_numpy(object, na_value=None)
        for row, ((line, ends), metres) in enumerate(zip(drawn, shapes["metres"], strict=True)):
            code = station_key(self.words["station"][row])
            has_nodes = self.words["from_node"][row] and self.words["to_node"][row]
            if row in marked:
                stretches[row] = Stretch(doubt=marked[row])
            elif self.words["links"][row]:
                stretches[row] = replace(self._listed(row), covered=covered[row] or 1)
            elif self.words["link_id"][row] or table.is_faulty(row):
                continue
            elif has_nodes and (line is None or self._lie_on(line, nodes[row])):
                stretches[row] = self._between_nodes(row, *nodes[row])
            elif code in self.carriers:
                stretches[row] = self._of_code(row, code, line or ends, metres, needs_length)
                coded.append(row)
            elif line is not None:
                lines[row] = line
            elif ends is not None:
                stretches[row] = self._between_points(row, shapely.get_coordinates(ends), metres)
            elif self.words["from_station"][row] and self.words["to_station"][row]:
                stretches[row] = self._between_sites(row, metres)
            elif code and needs_segments:
                stretches[row] = Stretch(doubt="its code is not in the table of segments")
        refuse_codes(table, [*lines, *coded])
        for row, stretch in self._along(lines).items():
            stretches[row] = stretch
        return stretches

    @cached_property
    def identification(self) -> Table | None:
        """Return the table of segments or sites that lies beside the file and has its codes, as
        NPMRDS's TMC_Identification.csv does. A code of several years keeps its last row."""
        named = self.words["station"] + self.words["from_station"] + self.words["to_station"]
        codes = set(map(station_key, set(named))) - {""}
        own = Settings(crs=self.settings.crs, encoding=self.settings.encoding)
        for source in identifications_of(self.table.name) if codes else ():
            findings = self.table.findings
            table = unfolded(source, None, own, findings, False, TRAVEL_TIME_COLUMNS).table
            keys = pd.Series(map(station_key, table.words("station")))
            if len(used := keys[keys.isin(codes)].drop_duplicates(keep="last")):
                table.take(used.index.to_numpy())
                return table
        return None

    def _identified(self, codes: list[str]) -> pd.DataFrame:
        """Return for each code what the `identification` says, in the columns of `_geometry_of`."""
        if self.identification is None:
            return pd.DataFrame(index=range(len(codes)))
        with self.identification as table:
            known = _geometry_of(table, self.roads, self.settings)
        known.index = pd.Index(map(station_key, table.words("station")))
        return known.reindex(list(map(station_key, codes)))

    def _listed(self, row: int) -> Stretch:
        """Return the stretch of the column `links`, as `in_words` writes it."""
        parts = []
        for word in re.split(r"\s*[,;+]\s*", self.words["links"][row]):
            found = LISTED.fullmatch(word)
            link = self.roads.place_of.get(int(found[1])) if found else None
            if found and link is not None:
                only = int(self.roads.direction[link])
                way = {"AB": AB, "BA": BA}.get((found[2] or "").upper(), only)
                start, end = float(found[3] or 0) / 100, float(found[4] or 100) / 100
                if way and way * only >= 0 and start <= end <= 1:
                    parts.append(Part(int(found[1]), way, start, end))
                    continue
            fault = f"'{word[:40]}' is no open link and direction. Write as 9 AB, 12 BA (40%)."
            self.table.error(row, "unknown_link", fault)
        return Stretch(tuple(parts))

    def _nodes(self) -> Array:
        """Return rows x 2: the model's nodes that each row runs from and to, or NaN where it lacks
        them. Ids from OpenStreetMap are looked up in the nodes' osm_id, if they have one."""
        nodes = pd.DataFrame(
            {end: self.table.numbers(end, whole=True) for end in ("from_node", "to_node")}
        )
        if self._has_osm_nodes:
            known = read_table(self.folder, "nodes").reindex(columns=["osm_id", "node_id"])
            if by_osm := dict(known.apply(pd.to_numeric, errors="coerce").dropna().to_numpy()):
                nodes = nodes.apply(lambda ids: ids.map(by_osm))
        return np.where(np.isin(nodes, self.roads.ends), nodes, np.nan)

    def _lie_on(self, line: shapely.Geometry, nodes: Array) -> bool:
        """Return whether the model has both nodes, near the line. A vendor's own ids may be the
        model's by chance."""
        points = [self.roads.node_point.get(node) for node in nodes.tolist()]
        return bool(shapely.dwithin(points, line, self.settings.search_radius).all())

    @property
    def _has_osm_nodes(self) -> bool:
        place = self.table.places.get("from_node")
        return place is not None and "osm" in str(self.table.header[place]).lower()

    def _between_nodes(self, row: int, start: float, end: float) -> Stretch | None:
        """Return the stretch between a row's nodes, or None if one link of the model's own ids
        joins them, or should."""
        is_known = not np.isnan(start + end)
        if not self._has_osm_nodes and (not is_known or (start, end) in self._joined):
            return None
        if not is_known:
            return Stretch(doubt="the model lacks one of its nodes")
        return self._directed(
            row, lambda way: self.graph.between_nodes(*(int(start), int(end))[::way])
        )

    def _between_points(self, row: int, ends: Array, metres: float) -> Stretch:
        return self._directed(row, lambda way: self.graph.between_points(ends[::way], metres))

    def _directed(self, row: int, find: Callable[[int], Stretch]) -> Stretch:
        """Return the stretch between a row's two ends, which `find` gives for AB and for BA."""
        if self.directions[row] == BOTH:
            return _both_ways(find(AB), find(BA))
        return find(BA if self.directions[row] == BA else AB)

    @cached_property
    def _joined(self) -> set[tuple[int, ...]]:
        return set(map(tuple, np.r_[self.roads.ends, self.roads.ends[:, ::-1]].tolist()))

    def _heading(self, row: int) -> float:
        """Return a row's heading in degrees, or NaN if it has none."""
        if (heading := heading_of(word := self.words["heading"][row])) is None:
            self.table.error(
                row,
                "unknown_value",
                f"heading '{word[:40]}' is unknown. Write N, NB or degrees, or "
                f"{offer_of_values('heading', word)}. If it means with or against the line, "
                "name it with --columns direction=YOURS, and its values as AB and BA.",
            )
        return np.nan if heading is None else heading

    def _of_code(
        self,
        row: int,
        code: str,
        line: shapely.LineString | None,
        metres: float,
        needs_length: bool,
    ) -> Stretch:
        """Return the stretch of the links that carry a code. If they run both ways, the row's
        direction, heading or `line` chooses one, and else the time is the mean of both. AB and BA
        are along the line, and without one along the links."""
        roads = self.roads
        stated = self.directions[row]
        of_links = stated if line is None else BOTH
        arcs = [
            (link, way)
            for link, carried in self.carriers[code].items()
            for way in (AB, BA)
            if way * carried >= 0 and way != -of_links
        ]
        heading = self._heading(row)
        if line is not None and not self.words["heading"][row] and stated != BOTH:
            heading = as_driven(_bearing(line), stated)
        runs = sorted(_runs(roads, arcs), key=len, reverse=True)
        bearings = np.array([_bearing([roads.driven_line(*arc) for arc in run]) for run in runs])
        is_ahead = angle_between(bearings, bearings[:1] if np.isnan(heading) else heading) < 90
        sides = [is_ahead, ~is_ahead] if np.isnan(heading) and not is_ahead.all() else [is_ahead]
        chosen = [arc for side in sides for number in np.flatnonzero(side) for arc in runs[number]]
        if not chosen:
            return Stretch(doubt="no link that carries its code runs its way")

        parts = tuple(Part(int(roads.link_id[link]), way) for link, way in chosen)
        length = roads.length[[link for link, _ in chosen]].sum() / len(sides)
        listed = first_few(sorted({part.link_id for part in parts}))
        doubt = ""
        if of_links in (AB, BA) and len(sides) > 1:
            doubt = f"AB and BA differ on links {listed}"
        elif max(map(sum, sides)) > 1 and needs_length and np.isnan(metres):
            doubt = f"links {listed} carry its code, and are not one road"
        return Stretch(parts, len(sides), length / metres if metres > 0 else 1.0, doubt)

    def _along(self, lines: dict[int, shapely.LineString]) -> dict[int, Stretch]:
        """Return the stretch of each row's line. A line is driven as it is drawn, unless its row
        has the direction BA or both, or a heading against it."""
        angles = {row: angle_between(_bearing(lines[row]), self._heading(row)) for row in lines}
        # Where nearly all lines follow their headings, those are signposts and no bearings.
        are_signposts = sum(angle > 90 for angle in angles.values()) <= 0.1 * len(lines)
        wanted = {}
        for row, line in lines.items():
            is_back = self.directions[row] == BA or angles[row] > (135 if are_signposts else 90)
            says_both = self.words["heading"][row] and np.isnan(angles[row])
            wanted[row] = [line.reverse() if is_back else line]
            if says_both or self.directions[row] == BOTH:
                wanted[row].append(line.reverse())
        distinct = list(dict.fromkeys(line for each in wanted.values() for line in each))
        found = dict(zip(distinct, self.graph.along_lines(distinct), strict=True))
        stretches = {
            row: found[each[0]] if len(each) == 1 else _both_ways(*map(found.__getitem__, each))
            for row, each in wanted.items()
        }
        unstated = [row for row in lines if np.isnan(angles[row]) and len(wanted[row]) == 1]
        as_drawn = {row: lines[row] for row in unstated if self.directions[row] not in (AB, BA)}
        return stretches | self._doubt_drawing(as_drawn, stretches)

    def _doubt_drawing(
        self, lines: dict[int, shapely.Geometry], stretches: dict[int, Stretch]
    ) -> dict[int, Stretch]:
        """Return those `stretches` with a doubt whose lines may not be drawn as they are driven:
        where two codes have one line, or where many other lines run against one-way links."""
        one_way = set(self.roads.link_id[self.roads.direction != 0].tolist())
        sure = [row for row in lines if not stretches[row].doubt]
        forwards = {
            row for row in sure if any(of.link_id in one_way for of in stretches[row].parts)
        }
        backwards = sum(stretches[row].doubt == BACKWARDS for row in lines)
        is_at_random = backwards > 2 + FEW_BACKWARDS * (backwards + len(forwards))
        codes = defaultdict(set)
        for row, line in lines.items():
            codes[line].add(self.words["station"][row])
        remedy = "so it needs a heading, or a direction of AB, BA or both along its line"
        doubts = {}
        for row in set(sure) - forwards:
            if is_at_random:
                doubts[row] = f"many lines are not drawn as they are driven, {remedy}"
            elif len(codes[lines[row]]) > 1 and lines[row].reverse() not in codes:
                doubts[row] = f"another code has the same line, {remedy}"
        return {row: replace(stretches[row], doubt=doubt) for row, doubt in doubts.items()}

    def _between_sites(self, row: int, metres: float) -> Stretch:
        """Return the stretch between a row's two sites, such as Bluetooth readers."""
        names = [self.words[side][row] for side in ("from_station", "to_station")]
        for name in names:
            if station_key(name) not in self._sites:
                return Stretch(
                    doubt=f"the site '{name}' is no station of the link counts or of "
                    "--station-field, and no Site_Identification.csv beside the file has it"
                )
        ends = np.array([self._sites[station_key(name)] for name in names])
        return self._between_points(row, ends, metres)

    @cached_property
    def _sites(self) -> dict[str, Array]:
        """Return each site's point on the map. A station lies at the middle of its link."""
        roads = self.roads
        links = {station_key(name): roads.place_of.get(link) for name, link in self.counted.items()}
        links |= {code: max(of, key=roads.length.__getitem__) for code, of in self.carriers.items()}
        known = {name: link for name, link in links.items() if link is not None}
        places = np.array(list(known.values()), int)
        sites = dict(zip(known, roads.point_at(places, roads.length[places] / 2), strict=True))
        if self.identification:
            with self.identification as table:
                lon_lat = lon_lat_of(
                    table, self.settings, np.ones(len(table), bool), is_needed=True
                )
            points = zip(table.words("station"), roads.in_metres(lon_lat), strict=True)
            sites |= {station_key(name): xy for name, xy in points if np.isfinite(xy).all()}
        return sites


def _geometry_of(table: Table, roads: RoadMap, settings: Settings) -> pd.DataFrame:
    """Return for each row its `line` on the map, the straight line between its `ends`, and its
    length in `metres`, as far as the table has them and names no link."""
    is_open = table.is_blank("link_id") & table.is_blank("links")
    lines = shapely.from_wkb([table.sheet.lines.get(number) for number in table.row_numbers])
    lines[~is_open] = None
    ends = np.full(len(table), None)
    if shapely.is_geometry(lines).any():
        lines = _on_map(table, roads, settings, lines)
    if all(name in table for name in END_COLUMNS):
        roads.require_degrees()
        columns = [table.coordinates(name, is_open, is_in_degrees=True) for name in END_COLUMNS]
        points = np.column_stack(columns).reshape(-1, 2)
        is_known = are_degrees(*points.T).reshape(-1, 2).all(axis=1)
        ends[is_known] = shapely.linestrings(roads.in_metres(points).reshape(-1, 2, 2)[is_known])
    return pd.DataFrame({"line": lines, "ends": ends, "metres": lengths_of(table)})


def lengths_of(table: Table) -> Array:
    """Return the length in metres that each row states of its segment, or NaN."""
    metres = np.fmax(METRES_A_MILE * table.numbers("miles"), 1000 * table.numbers("length_km"))
    return np.where(metres > 0, metres, np.nan)


def covered_by_link(own: float, stated: float) -> float:
    """Return the share of an observed time that falls on a link of `own` metres. A row whose
    `stated` length is not its link's is of a vendor's segment that was joined to the link."""
    return own / stated if abs(stated - own) > (1 - WHOLE) * own + 2 * SLIVER else 1.0


def _both_ways(there: Stretch, back: Stretch) -> Stretch:
    """Return the stretch for a mean of both directions. On a one-way road that is just the one."""
    if there.doubt or back.doubt:
        return back if there.doubt and not back.doubt else there
    return Stretch(there.parts + back.parts, ways=2, covered=(there.covered + back.covered) / 2)


def _runs(roads: RoadMap, arcs: list[tuple[int, int]]) -> list[list[tuple[int, int]]]:
    """Return the arcs, each a link and a direction, as runs that can be driven without turning
    back."""
    tail, head = np.reshape([roads.ends[link, ::way] for link, way in arcs], (-1, 2)).T
    heading = np.array([roads.heading(*arc) for arc in arcs])
    leads_to = (head[:, None] == tail) & (tail[:, None] != head)
    leads_to &= angle_between(heading[:, None], heading) < TURNS_BACK
    waiting = np.argsort(leads_to.any(axis=0), kind="stable").tolist()  # the runs' starts first
    runs = []
    while waiting:
        run = [waiting.pop(0)]
        while following := [place for place in waiting if leads_to[run[-1], place]]:
            waiting.remove(following[0])
            run.append(following[0])
        runs.append([arcs[place] for place in run])
    return runs


def _bearing(lines: shapely.Geometry | list[shapely.Geometry]) -> float:
    """Return the bearing from a line's start to its end, or that of several lines in a row."""
    steps = [np.diff(shapely.get_coordinates(part), axis=0) for part in shapely.get_parts(lines)]
    return float(bearing_of(np.concatenate(steps).sum(axis=0)))
