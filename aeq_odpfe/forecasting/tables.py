"""Lays a forecast's volumes out as tables of links and of turns, with their ranges."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..core.arrays import Array
from ..core.network import AB, BA, day_totals, whole_day
from ..output.flow_tables import ORDER_OF_TURNS, SUFFIXES, movements_table
from ..project.assignment import on_arcs
from .situation import Situation
from .volumes import Volumes

WITHIN_90_PERCENT = float(ndtri(0.95))  # standard errors
DAY = -1  # in place of a period's number
# For each standard error: the figure that it is of, and what the columns of its range begin with.
RANGES = {
    "std": ("volume", ""),
    "today_std": ("today", "today_"),
    "without_std": ("without", "without_"),
    "effect_std": ("effect", "effect_"),
}


def links_table(volumes: Volumes, period: int, counts: pd.DataFrame, growth: float) -> pd.DataFrame:
    """Return a row for each link with its count, its volumes and their ranges, by direction and in
    total. The links that this year or scheme closes are in it too.

    `period` is a period's number or DAY. `counts` is the estimate's table of links, and `growth` is
    the factor on all trips, which gives the column `uniform` for comparison.
    """
    situation = volumes.situation
    today = situation.first.model.network.of_links
    of_today = {
        "count": on_arcs(today, counts, "count"),
        "count_of_link": counts["count_tot"][today.link_id].to_numpy(float),
        "directions": pd.Series(today.link_id).groupby(today.link_id).transform("size").to_numpy(),
    }
    links = situation.model.network.of_links
    sites = _sites(volumes, period, of_today, first=0)
    arcs = sites[: links.arcs].set_index([links.link_id, links.direction])
    if volumes.earlier:
        closed = _closed_sites(volumes.earlier, period, of_today, first=0)
        places = _places_of_closed_arcs(situation)
        closed = closed.loc[places.index].set_index(pd.MultiIndex.from_frame(places))
        arcs = pd.concat([arcs.drop(closed.index, errors="ignore"), closed])

    # The two directions of a road err alike, so their standard errors add up.
    by_way = arcs.unstack().rename_axis("link_id")
    ways = {name: by_way[name].reindex(columns=[AB, BA]).rename(columns=SUFFIXES) for name in arcs}
    count, of_link, directions = (ways.pop(name) for name in of_today)
    is_whole = directions.count(axis=1) == directions.max(axis=1)
    count["tot"] = of_link.max(axis=1).where(is_whole)
    parts = {name: way.assign(tot=way.sum(axis=1)).fillna(0.0) for name, way in ways.items()}
    parts = {"count": count, **_with_ranges(parts), "uniform": growth * count}
    columns = [part.add_prefix(f"{name}_") for name, part in parts.items()]
    return pd.concat(columns, axis=1).copy().reset_index()  # the copy spares a warning


def turns_table(volumes: Volumes, counts: Array) -> pd.DataFrame:
    """Return a row for each movement at the junctions, with its count, volumes and ranges. A
    period's columns begin with its name. `counts` has the turning counts of the whole day and then
    of each period, by today's movement."""
    situation = volumes.situation
    prefixes = {DAY: ""} | dict(enumerate(f"{period.name}_" for period in situation.model.periods))

    def table(
        year: Volumes, sites_of: Callable[..., pd.DataFrame], is_closed: Array
    ) -> pd.DataFrame:
        columns = {"closed": is_closed}
        for period, prefix in prefixes.items():
            sites = sites_of(year, period, {"count": counts[period + 1]}, situation.first.arcs)
            for name, values in _with_ranges(dict(sites[year.situation.arcs :].items())).items():
                columns[prefix + name] = values.to_numpy()
        return movements_table(year.situation.junctions, columns)

    turns = table(volumes, _sites, np.zeros(len(situation.junctions.node), bool))
    if volumes.earlier:
        closed = table(volumes.earlier, _closed_sites, _lost_movements(situation)).query("closed")
        turns = pd.concat([turns, closed]).sort_values(ORDER_OF_TURNS, ignore_index=True)
    return turns


def _lost_movements(situation: Situation) -> Array:
    """Return by earlier movement whether it is gone, because an arm is closed or now leads to
    another node. Without these, a junction's turns would not add up to the traffic that it had."""
    assert situation.earlier is not None
    then = situation.earlier.junctions
    sites = situation.earlier.arcs + np.arange(len(then.node))
    is_left = ~np.isin(sites, situation.same) & np.isin(then.node_id, situation.junctions.node_id)
    return situation.closed[sites] | (is_left & then.is_open.any(axis=0))


def _places_of_closed_arcs(situation: Situation) -> pd.DataFrame:
    """Return the link id and direction under which each arc that is closed here is listed, indexed
    by the earlier arc. An arc whose link id has gone to another road is left out."""
    assert situation.earlier is not None
    old, new = situation.earlier.model.network.of_links, situation.model.network.of_links
    as_drawn = np.where(new.direction[:, None] == AB, new.ends, new.ends[:, ::-1])
    is_open = situation.is_open[:, : new.arcs].any(axis=0)
    nodes_of = dict(zip(new.link_id[is_open].tolist(), as_drawn[is_open].tolist(), strict=True))
    places = {}
    for arc in np.flatnonzero(situation.closed[: old.arcs]):
        link, ends = old.link_id[arc], old.ends[arc].tolist()
        if link not in nodes_of:
            places[arc] = link, old.direction[arc]
        elif nodes_of[link] in (ends, ends[::-1]):
            places[arc] = link, AB if nodes_of[link] == ends else BA
    return pd.DataFrame(places.values(), list(places), ["link_id", "direction"], dtype=int)


def _sites(volumes: Volumes, period: int, of_today: dict[str, Array], first: int) -> pd.DataFrame:
    """Return a row for each site, with its figures and the columns `of_today`. Those columns have
    values for a run of today's sites, which begins at the site `first`."""
    situation = volumes.situation
    sites = np.arange(situation.first.is_open.shape[1])
    known = pd.DataFrame(of_today, dtype=float).rename(lambda site: first + site).reindex(sites)
    carried = {name: situation.from_today(known[name].to_numpy()) for name in known}
    return pd.DataFrame(carried | _figures(volumes, period))


def _closed_sites(
    earlier: Volumes, period: int, of_today: dict[str, Array], first: int
) -> pd.DataFrame:
    """Return a row for each `earlier` site, with the figures that it would have if it were closed:
    by the later year if these are today's volumes, and else by a scheme."""
    sites = _sites(earlier, period, of_today, first)
    volume, std = sites["volume"], sites["std"]
    sites[sites.columns.drop([*of_today, "today", "today_std"])] = 0.0
    if earlier.earlier is None:
        return sites.assign(growth=-volume)
    lost = {"without": volume, "without_std": std, "effect": -volume, "effect_std": std}
    return sites.drop(columns="growth").assign(**lost)


def _figures(volumes: Volumes, period: int) -> dict[str, Array]:
    """Return the volumes, changes and standard errors of a period or the DAY, in vehicles by
    site."""
    situation = volumes.situation
    model = situation.model
    classes = slice(None) if period == DAY else model.classes_of(period)
    figures = {
        "today": volumes.today[classes].sum(axis=0),
        "today_std": np.sqrt(volumes.today_variance[period + 1]),
        "volume": volumes.by_class[classes].sum(axis=0),
        "std": np.sqrt(volumes.variance[period + 1]),
    }
    if volumes.earlier and situation.is_scheme:
        figures["without"] = situation.inherited(volumes.earlier.by_class)[classes].sum(axis=0)
        figures["without_std"] = np.sqrt(situation.inherited(volumes.earlier.variance)[period + 1])
        figures["effect"] = volumes.change[classes].sum(axis=0)
        figures["effect_std"] = np.sqrt(volumes.change_variance[period + 1])
    else:
        figures["growth"] = volumes.change[classes].sum(axis=0)
    figures["assigned"] = volumes.modelled.plain[classes].sum(axis=0)

    by_class = zip(model.classes[classes], volumes.by_class[classes], strict=True)
    if period == DAY and model.periods:
        by_class = zip(whole_day(model).classes, day_totals(model, volumes.by_class), strict=True)
    of_classes = {f"volume_{users.core}": flows for users, flows in by_class}
    return figures | (of_classes if len(of_classes) > 1 else {})


def _with_ranges(figures: dict[str, Any]) -> dict[str, Any]:
    """Return the figures with each standard error replaced by the two ends of its 90% range."""
    columns = {}
    for name, values in figures.items():
        if name not in RANGES:
            columns[name] = values
            continue
        of, prefix = RANGES[name]
        low = figures[of] - WITHIN_90_PERCENT * values
        columns[f"{prefix}low"] = low if of == "effect" else low.clip(0)
        columns[f"{prefix}high"] = figures[of] + WITHIN_90_PERCENT * values
    return columns
