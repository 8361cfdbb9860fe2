"""A forecast's saved tables set side by side, so that one row follows a road or a turn from today
through the later year to each scheme.

A *figure* is one of count, today, later (without any scheme), growth, with (a scheme) and effect.
Those that have a range come with NAME_low and NAME_high.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from .layers import roads_of, with_roads

ENDS = "", "_low", "_high"
OF_A_SCHEME = [name + end for name in ("with", "effect") for end in ENDS]
SUMMED = ["today", "later", "growth", "with", "effect"]
# What tells rows apart. A link's id is not enough, since a scheme may give it to another road.
ROAD = ["link_id", "one_end", "other_end", "sense", "period"]
TURN = ["node", "from_link", "to_link", "from_node", "to_node", "is_total", "period"]
SHUT = ["banned", "closed"]
WAYS = {"ab": "AB", "ba": "BA", "tot": "both"}
SENSES = {"AB": 1, "BA": -1, "both": 0}
TOTAL = "All movements"


class Shown(NamedTuple):
    """The tables of the later year, which has a blank name, or of one scheme.

    `folders` has its own network and then the earlier ones, in which its closed links are found.
    """

    name: str
    folders: tuple[Path, ...]
    links: pd.DataFrame
    periods: dict[str, pd.DataFrame]
    turns: pd.DataFrame
    changes: pd.DataFrame

    def figures(self, table: pd.DataFrame, pattern: str) -> pd.DataFrame:
        """Return the figures of one of its tables. `pattern` turns the plain name of a saved column
        into the one that is wanted, as "{}_ab" or "am_{}" does."""
        own = "with" if self.name else "later"
        names = {name: name for name in ("count", "growth", "assigned", "uniform")}
        names |= {"volume": own, "low": f"{own}_low", "high": f"{own}_high"}
        for saved, name in {"today": "today", "without": "later", "effect": "effect"}.items():
            names |= {saved + end: name + end for end in ENDS}
        columns = {pattern.format(saved): name for saved, name in names.items()}
        figures = table.filter(items=columns).rename(columns=columns)
        return figures.assign(growth=figures["later"] - figures["today"])


def roads_table(outlook: Shown) -> pd.DataFrame:
    """Return the figures of every link for each period, in the ways AB, BA and both. The whole day
    has a blank period. A way `exists` unless the link is one-way, and then only its own does."""
    parts = []
    for period, links in {"": outlook.links, **outlook.periods}.items():
        roads = links[["link_id"]].merge(roads_of(*outlook.folders), how="left")
        a_node, b_node = roads["a_node"], roads["b_node"]
        for suffix, way in WAYS.items():
            about = {
                "link_id": roads["link_id"],
                "name": roads["name"],
                "from_node": b_node if way == "BA" else a_node,
                "to_node": a_node if way == "BA" else b_node,
                "one_end": np.minimum(a_node, b_node),
                "other_end": np.maximum(a_node, b_node),
                "sense": SENSES[way] * np.where(a_node > b_node, -1, 1),
                "exists": roads["direction"].isin([0, SENSES[way]]),
            }
            figures = outlook.figures(links, "{}_" + suffix)
            parts.append(figures.assign(**about, way=way, period=period))
    return pd.concat(parts, ignore_index=True)


def all_roads(outlooks: list[Shown], tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Return one table from each outlook's `roads_table`, with the ways that any of them has."""
    exists = pd.concat(table[[*ROAD, "exists"]] for table in tables).groupby(ROAD)["exists"].any()
    roads = _side_by_side(tables, ROAD).drop(columns="exists").join(exists, on=ROAD).query("exists")
    roads = _with_edits(roads, outlooks, list(map(changes_table, outlooks)), key=["link_id"])
    return _most_changed_first(
        roads.sort_values(["one_end", "other_end", "way"], kind="stable"), by="link_id"
    )


def counted_roads(later: pd.DataFrame) -> pd.DataFrame:
    """Return the counted rows of the later year's `roads_table`, beginning where the forecast parts
    most from uniform growth. A link that is counted by direction has no row for both."""
    counted = later.dropna(subset="count")
    is_alone = ~counted.duplicated(["link_id", "period"], keep=False)
    counted = counted[(counted["way"] != "both") | is_alone]
    counted = counted.assign(apart=counted["later"] - counted["uniform"])
    return counted.sort_values("apart", key=abs, ascending=False, kind="stable")


def turns_table(outlook: Shown) -> pd.DataFrame:
    """Return the figures of every movement for each period, the closed ones included, and a row
    with each junction's total."""
    turns = outlook.turns.rename(columns={"via_node": "node"})
    about = turns.filter(TURN + SHUT).assign(is_total=False)
    movements = pd.concat(
        about.join(outlook.figures(turns, f"{period}_{{}}" if period else "{}")).assign(
            period=period
        )
        for period in ["", *outlook.periods]
    )
    by_junction = movements.groupby(["node", "period"], sort=False)
    totals = by_junction[[name for name in SUMMED if name in movements]].sum().reset_index()
    return pd.concat([totals.assign(is_total=True), movements], ignore_index=True)


def with_later_year(scheme: pd.DataFrame, later: pd.DataFrame) -> pd.DataFrame:
    """Return a scheme's `turns_table` with the turns that the later year had closed already.
    Without them, its junctions would have too little of today's traffic."""
    is_shut = scheme.groupby(TURN, dropna=False)[SHUT].min().reset_index()
    turns = _side_by_side([later, scheme], TURN).drop(columns=SHUT).merge(is_shut, how="left")
    turns = turns.rename(columns={"with 1": "with", "effect 1": "effect"})
    return turns.fillna({"closed": True, "with": 0, "effect": -turns["later"]})


def all_turns(outlooks: list[Shown], tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Return one table from each outlook's `turns_table`, with the names of the roads."""
    turns = _most_changed_first(_side_by_side(tables, TURN), by="node")
    shut = [table.query("banned == True or closed == True") for table in tables]
    changes = [rows.assign(change=np.where(rows["closed"], "closed", "banned")) for rows in shut]
    turns = _with_edits(turns, outlooks, changes, key=TURN)
    folders = [folder for outlook in outlooks for folder in outlook.folders]
    names = roads_of(*folders).set_index("link_id")["name"]

    def arm(links: pd.Series) -> pd.Series:
        named = "link " + links.astype(str) + " " + links.map(names).fillna("").astype(str)
        return named.str.strip().where(links.notna(), "the zone")

    roads = turns[["node"]].assign(name=turns["from_link"].map(names)).drop_duplicates()
    by_node = roads[roads["name"].fillna("") != ""].groupby("node")["name"].agg(", ".join)
    turn = arm(turns["from_link"]) + " → " + arm(turns["to_link"])
    return turns.assign(
        junction=turns["node"].map(by_node), turn=turn.mask(turns["is_total"], TOTAL)
    )


def changes_table(outlook: Shown) -> pd.DataFrame:
    """Return the changes to an outlook's network, each with the link's id and name. A link that is
    gone goes by its former id."""
    link, former = outlook.changes["link_id"], outlook.changes["former_link_id"]
    changes = outlook.changes.assign(
        link_id=link.fillna(former), former_link_id=former.where((former != link).fillna(False))
    )
    return with_roads(changes, *outlook.folders)


def _with_edits(
    table: pd.DataFrame, outlooks: list[Shown], changes: list[pd.DataFrame], key: list[str]
) -> pd.DataFrame:
    """Return the table with the column `edits`, which names the `change` that each outlook's table
    of `changes` has for a row, as in "bypass: closed"."""
    edits = pd.concat(
        rows[key].assign(edits=[f"{outlook.name or 'later year'}: {of}" for of in rows["change"]])
        for outlook, rows in zip(outlooks, changes, strict=True)
    )
    by_row = edits.groupby(key, dropna=False, as_index=False)["edits"].agg("; ".join)
    return table.merge(by_row, how="left", on=key)


def _most_changed_first(table: pd.DataFrame, by: str) -> pd.DataFrame:
    """Return the rows of each link or node together, beginning with those that any scheme changes
    most, or without a scheme those that grow most."""
    effects = table.filter(regex=r"^effect \d+$")
    change = (effects if effects.shape[1] else table[["growth"]]).abs().max(axis=1)
    ranked = table.assign(rank=-change.groupby(table[by]).transform("max"))
    return ranked.sort_values(["rank", by], kind="stable")


def _side_by_side(tables: list[pd.DataFrame], key: list[str]) -> pd.DataFrame:
    """Return the later year's table with the figures of each scheme beside it, as `with 1` and
    `effect 1` for the first. What only a scheme has gets a row of its own."""
    shared = [table.drop(columns=OF_A_SCHEME, errors="ignore") for table in tables]
    joined = pd.concat(shared).drop_duplicates(key)
    for number, scheme in enumerate(tables[1:], 1):
        figures = scheme.groupby(key, dropna=False, sort=False)[OF_A_SCHEME].sum(min_count=1)
        names = {name + end: f"{name} {number}{end}" for name in ("with", "effect") for end in ENDS}
        joined = joined.merge(figures.rename(columns=names).reset_index(), how="left", on=key)
    return joined.reset_index(drop=True)
