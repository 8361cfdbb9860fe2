"""The forecast's volumes as tables of links and turns."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..assessment.flow_tables import SUFFIXES, by_link
from ..assessment.turning_volumes import movements_table
from ..model.network import AB, BA
from ..model.periods import day_totals, whole_day
from ..project.assignment import on_arcs
from ..support.arrays import Array
from .same_roads import NEW
from .situation import Situation
from .volumes import Volumes

WITHIN_90_PERCENT = float(ndtri(0.95))  # standard errors
DAY = -1  # in place of a period's number


def links_table(volumes: Volumes, period: int, counts: pd.DataFrame, growth: float) -> pd.DataFrame:
    """`counts` is the estimate's table of links, and `growth` the factor on all trips."""
    situation = volumes.situation
    links = situation.model.network.of_links
    # The two directions of a road err alike, so their standard errors add up.
    figures = _figures(volumes, period).items()
    parts = _with_ranges({name: by_link(links, own[: situation.arcs]) for name, own in figures})
    count = _counts_on(situation, counts)
    parts = {"count": count, **parts, "uniform": growth * count}
    columns = [part.add_prefix(f"{name}_") for name, part in parts.items()]
    return pd.concat(columns, axis=1).copy().reset_index()  # the copy spares a warning


def turns_table(volumes: Volumes, counts: dict[str, Array]) -> pd.DataFrame:
    """`counts` are by today's movements. A period's columns begin with its name."""
    situation = volumes.situation
    periods = enumerate(period.name + "_" for period in situation.model.periods)
    columns: dict[str, Array] = {}
    for period, prefix in (DAY, ""), *periods:
        on_sites = np.r_[np.full(situation.first.arcs, np.nan), counts[f"{prefix}count"]]
        figures = {"count": situation.from_today(on_sites)} | _with_ranges(
            _figures(volumes, period)
        )
        columns |= {prefix + name: own[situation.arcs :] for name, own in figures.items()}
    return movements_table(situation.junctions, columns)


def _figures(volumes: Volumes, period: int) -> dict[str, Array]:
    """By site, in vehicles."""
    situation = volumes.situation
    model = situation.model
    classes = slice(None) if period == DAY else model.classes_of(period)
    figures = {
        "today": volumes.today[classes].sum(axis=0),
        "volume": volumes.by_class[classes].sum(axis=0),
        "std": np.sqrt(volumes.variance[period + 1]),
    }
    if situation.is_scheme:
        figures["effect"] = volumes.change[classes].sum(axis=0)
        figures["effect_std"] = np.sqrt(volumes.change_variance[period + 1])
    else:
        figures["growth"] = volumes.change[classes].sum(axis=0)
    figures["assigned"] = volumes.modelled.plain[classes].sum(axis=0)

    by_class = zip(model.classes[classes], volumes.by_class[classes], strict=True)
    if period == DAY and model.periods:
        by_class = zip(whole_day(model).classes, day_totals(model, volumes.by_class), strict=True)
    of_classes = {f"volume_{users.core}": own for users, own in by_class}
    return figures | (of_classes if len(of_classes) > 1 else {})


def _with_ranges(figures: dict[str, Any]) -> dict[str, Any]:
    """In place of the standard errors."""
    columns = {}
    for name, values in figures.items():
        if name == "std":
            columns["low"] = (figures["volume"] - WITHIN_90_PERCENT * values).clip(0)
            columns["high"] = figures["volume"] + WITHIN_90_PERCENT * values
        elif name == "effect_std":
            columns["effect_low"] = figures["effect"] - WITHIN_90_PERCENT * values
            columns["effect_high"] = figures["effect"] + WITHIN_90_PERCENT * values
        else:
            columns[name] = values
    return columns


def _counts_on(situation: Situation, saved: pd.DataFrame) -> pd.DataFrame:
    """Today's counts on the situation's links, as ab, ba and tot. A count of both directions
    together stays only where the link has both of those."""
    first = situation.first.model.network.of_links
    links = situation.model.network.of_links

    def carried(by_arc: Array) -> pd.DataFrame:
        values = situation.from_today(np.r_[by_arc, situation.first.junctions.node * np.nan])
        table = pd.Series(values[: links.arcs], [links.link_id, links.direction]).unstack()
        return table.reindex(columns=[AB, BA]).rename(columns=SUFFIXES).rename_axis("link_id")

    by_way = carried(on_arcs(first, saved, "count"))
    ways_today = pd.Series(first.link_id).groupby(first.link_id).transform("size").to_numpy(float)
    ways = carried(ways_today)
    total = carried(saved["count_tot"][first.link_id].to_numpy(float)).max(axis=1)
    return by_way.assign(tot=total.where(ways.count(axis=1) == ways.max(axis=1)))


def with_closed_links(
    table: pd.DataFrame, without: pd.DataFrame, scheme: Situation
) -> pd.DataFrame:
    """Where a scheme closes a link or one of its directions, it takes away the whole volume in the
    table `without` it. A link that is gone gets a row, unless another has taken its id."""
    changes = scheme.changes
    closed = changes.query("change == 'closed'")["former_link_id"]
    taken = changes["link_id"][changes["link_id"] != changes["former_link_id"].fillna(NEW)]
    ids = np.setdiff1d(closed.to_numpy(int), taken.dropna().to_numpy(int))
    table, without = table.set_index("link_id"), without.set_index("link_id").loc[ids]
    table = table.reindex(table.index.union(ids))
    counted = table.filter(regex="^(count|uniform)_").columns
    table = table.fillna(dict.fromkeys(table.columns.difference(counted), 0.0))
    for way, suffix in (AB, "ab"), (BA, "ba"):
        rows = [link for link in ids if (link, way) not in scheme.open_arcs]
        lost = {"effect": "volume", "effect_low": "high", "effect_high": "low"}
        kept = {name: name for name in ("count", "today", "uniform")}
        for sign, columns in (-1, lost), (1, kept):
            for column, source in columns.items():
                table.loc[rows, f"{column}_{suffix}"] = (
                    sign * without.loc[rows, f"{source}_{suffix}"]
                )
    for column in "effect", "effect_low", "effect_high", "today":
        table[f"{column}_tot"] = table[f"{column}_ab"] + table[f"{column}_ba"]
    for column in "count_tot", "uniform_tot":
        table.loc[ids, column] = without[column]
    return table.reset_index()
