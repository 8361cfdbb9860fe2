"""Junctions as turning diagrams, for the template `junctions.html`.

Points on the page are complex numbers, with north up. A table of movements is a table of turns that
also has the `title` of each turn's diagram, and the `exit_node` at which the turn leaves.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from string import ascii_uppercase
from typing import Any

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import DisjointSet

from ..core.errors import plural
from .before_after import BeforeAfter
from .charts import AFTER, HELD_OUT, PURPLE, SUSPECT, TEAL
from .columns import figure
from .flow_tables import SITE, counts_by_site, turning_counts
from .layers import arms_at, roads_of

MOST_DIAGRAMS = 60
RADIUS = 62  # of the junction, in a picture that reaches 150 from its middle
LANE = 12
ONE_LEG = np.radians(30)  # an entry and an exit this close are the halves of a divided road
LEAST_APART = np.radians(55)
COLOURS = AFTER, HELD_OUT, TEAL, PURPLE, SUSPECT
VOLUMES = "count", "prior_flow", "adjusted_flow", "expected_flow"


@dataclass
class _Leg:
    """One arm of a junction, with the links that enter and leave along it."""

    bearing: float  # anticlockwise from east
    entries: list[int] = field(default_factory=list)  # link ids
    exits: list[int] = field(default_factory=list)


def turning_section(
    folders: Sequence[Path],
    movements: pd.DataFrame,
    volume: str,
    columns: Sequence[str] = VOLUMES,
    of_many: int = MOST_DIAGRAMS,
) -> dict[str, Any] | None:
    """Return the diagrams of the first junctions, or None if there are no movements. They show the
    column `volume`, and their tables have those of the `columns` that are not blank. If there are
    too many junctions to draw, only the first `of_many` are."""
    if movements.empty:
        return None
    filled = [name for name in columns if name in movements and movements[name].notna().any()]
    titles = movements.dropna(subset=["from_link", "to_link"])["title"].unique()
    drawn = titles if len(titles) <= MOST_DIAGRAMS else titles[:of_many]
    first = movements[movements["title"].isin(drawn)].reset_index(drop=True)
    roads = roads_of(*folders).set_index("link_id") if folders else None
    diagrams = list(_diagrams(roads, first, volume, filled))
    return {"diagrams": diagrams, "total": len(titles), "columns": filled}


def movements_of_comparison(pair: BeforeAfter, tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Return the movements at the counted junctions, and then at the others that the user named. A
    named junction has all its turns, and not just those that were counted."""
    counted = counted_movements(pair, tables["counts"])
    named = named_movements(tables["turns"], "adjusted_flow")
    if counted.empty or named.empty:
        return named if counted.empty else counted
    is_named = counted["title"].isin(named["title"])
    is_counted = named["title"].isin(counted["title"])
    return pd.concat([named[is_counted], counted[~is_named], named[~is_counted]], ignore_index=True)


def counted_movements(pair: BeforeAfter, counts: pd.DataFrame) -> pd.DataFrame:
    """Return the turning counts as a table of movements. The `exit_node` differs from the
    `via_node` at a junction of several nodes."""
    links = pair.model.network.of_links
    rows = turning_counts(pair.model, pair.observations)
    names = {"before": "prior_flow", "after": "adjusted_flow", "expected": "expected_flow"}
    rows = rows.join(counts.filter(items=names).rename(columns=names))
    rows = rows.assign(via_node=links.ends[rows["arc_in"], 1])
    rows = rows.assign(exit_node=links.ends[rows["arc_out"], 0])
    parts = []
    for (title, period), part in rows.groupby([_titles(rows), "period"], sort=False):
        site = [*SITE, "via_node", "exit_node"]
        columns = part.filter(items=["count", *names.values()])
        table = pd.DataFrame({name: counts_by_site(part, site, name) for name in columns})
        table = table.reset_index().assign(title=title + f", {period}" * bool(period))
        from_link, to_link = links.link_id[table[SITE].to_numpy().T]
        parts.append(table.assign(from_link=from_link, to_link=to_link))
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()


def _titles(turns: pd.DataFrame) -> pd.Series:
    """Return the title of each turn's diagram. Two nodes are one junction if a counted turn enters
    at one and leaves at the other."""
    junctions = DisjointSet([*turns["via_node"], *turns["exit_node"]])
    for entry, way_out in zip(turns["via_node"], turns["exit_node"], strict=True):
        junctions.merge(entry, way_out)

    def title(node: int) -> str:
        nodes = sorted(junctions.subset(node))
        return f"{plural('Node', len(nodes))} {', '.join(map(str, nodes))}"

    return turns["via_node"].map(title)


def named_movements(turns: pd.DataFrame, volume: str) -> pd.DataFrame:
    """Return a table of turns as movements, beginning with the junction that has most of the column
    `volume`. Nodes with up to three turns, which are seldom junctions, come last."""
    if turns.empty:
        return turns
    by_node = turns.groupby("via_node")
    rank = by_node[volume].transform("sum") * (by_node[volume].transform("size") > 3)
    turns = turns.assign(title="Node " + turns["via_node"].astype(str), exit_node=turns["via_node"])
    return turns.loc[rank.sort_values(ascending=False, kind="stable").index]


def _diagrams(
    roads: pd.DataFrame | None, movements: pd.DataFrame, volume: str, columns: list[str]
) -> Iterator[dict[str, Any]]:
    """Yield the legs, the turns and their total for each junction. Traffic that begins or ends
    there is only in its table."""
    names = {} if roads is None else roads["name"]
    for title, at_junction in movements.groupby("title", sort=False):
        turns = at_junction.dropna(subset=["from_link", "to_link"])
        legs = _legs_of(roads, turns)
        labels = [
            {
                "letter": ascii_uppercase[number % 26],
                "links": sorted({*leg.entries, *leg.exits}),
                "road": str(names.get([*leg.entries, *leg.exits][0], "")),
                "colour": COLOURS[number % len(COLOURS)],
                "at": _xy(138 * np.exp(1j * leg.bearing)),
                "line": _path("ML", np.array([RADIUS, 128]) * np.exp(1j * leg.bearing)),
            }
            for number, leg in enumerate(legs)
        ]
        drawn = list(_drawn(turns, legs, labels, volume))
        if len(of_zone := at_junction.drop(turns.index)):
            drawn.append({"turn": "The zone's", **of_zone[columns].sum(skipna=False)})
        total = {"turn": "all", **at_junction[columns].sum(skipna=False)}
        yield {"title": title, "legs": labels, "turns": drawn, "total": total}


def _legs_of(roads: pd.DataFrame | None, turns: pd.DataFrame) -> list[_Leg]:
    """Return a junction's legs, clockwise from north. Without a project to give their bearings,
    they lie evenly in the order of their links' ids."""
    entries = turns.drop_duplicates("from_link")[["from_link", "via_node"]].to_numpy(int)
    exits = turns.drop_duplicates("to_link")[["to_link", "exit_node"]].to_numpy(int)
    link_id, node = np.vstack([entries, exits]).T
    ids, rank = np.unique(link_id, return_inverse=True)
    way = 1j ** (1 - 4 * rank / len(ids)) if roads is None else arms_at(roads, link_id, node)[1]
    legs: list[_Leg] = []
    for arm, (link, bearing) in enumerate(zip(link_id.tolist(), np.angle(way), strict=True)):
        if arm < len(entries):
            legs.append(_Leg(bearing, entries=[link]))
            continue
        same = [leg for leg in legs if link in leg.entries]
        near = [
            leg
            for leg in legs
            if leg.entries
            and not leg.exits
            and leg.entries[0] not in exits[:, 0]
            and np.cos(leg.bearing - bearing) > np.cos(ONE_LEG)
        ]
        if same or near:
            (same or near)[0].exits.append(link)
        else:
            legs.append(_Leg(bearing, exits=[link]))
    legs.sort(key=lambda leg: (2 - leg.bearing) % (2 * np.pi))
    _spread(legs)
    return legs


def _spread(legs: list[_Leg]) -> None:
    """Push neighbouring legs apart, until the numbers beside them have room."""
    least = min(LEAST_APART, 2 * np.pi / len(legs))
    for _ in range(50 * (len(legs) > 1)):
        for one, other in zip(legs, [*legs[1:], legs[0]], strict=True):
            lack = max(least - (one.bearing - other.bearing + 1e-9) % (2 * np.pi), 0)
            one.bearing += lack / 2
            other.bearing -= lack / 2


def _drawn(
    turns: pd.DataFrame, legs: list[_Leg], labels: list[dict[str, Any]], volume: str
) -> Iterator[dict[str, Any]]:
    """Yield each turn's row with its curve, arrow and label. A turn has a lane of its own on both
    of its legs, on the right of the road."""
    entry = {link: number for number, leg in enumerate(legs) for link in leg.entries}
    way_out = {link: number for number, leg in enumerate(legs) for link in leg.exits}
    turns = turns.assign(entry=turns["from_link"].map(entry), way_out=turns["to_link"].map(way_out))
    turns = turns.assign(rightward=(turns["way_out"] - turns["entry"]) % len(legs))
    turns = turns.sort_values(["entry", "rightward"])
    lanes_in = turns.groupby("entry").cumcount()
    lanes_out = turns.groupby("way_out")["rightward"].rank(method="first") - 1
    most = turns[volume].max() or 1
    for row, lane_in, lane_out in zip(turns.to_dict("records"), lanes_in, lanes_out, strict=True):
        back, on = (np.exp(1j * legs[row[key]].bearing) for key in ("entry", "way_out"))
        start = back * (RADIUS + 1j * LANE * (lane_in + 0.7))
        end = on * (RADIUS - 1j * LANE * (lane_out + 0.7))
        pull = max(0.4 * abs(end - start), 12)
        width = 0.8 + 7 * row[volume] / most
        head = on * np.array([2.5j + width / 2 * 1j, 9, -2.5j - width / 2 * 1j])
        is_leftward = back.real < -1e-6
        shut = [word for word in ("closed", "banned") if row.get(word) is True]
        yield row | {
            "turn": f"{labels[row['entry']]['letter']} → {labels[row['way_out']]['letter']}",
            "colour": labels[row["entry"]]["colour"],
            "curve": _path("MC  ", np.array([start, start - pull * back, end - pull * on, end])),
            "arrow": _path("MLL", end + head),
            "width": round(width, 1),
            "is_open": not shut,
            "label": shut[0] if shut else figure(row[volume]),
            "at": _xy(start + 4 * back),
            "angle": round(-np.degrees(np.angle(-back if is_leftward else back))),
            "anchor": "end" if is_leftward else "start",
        }


def _xy(point: complex) -> str:
    return f"{point.real:.1f},{-point.imag:.1f}"


def _path(commands: str, points: Any) -> str:
    """Return an SVG path, from one command letter for each point."""
    return " ".join(command + _xy(point) for command, point in zip(commands, points, strict=True))
