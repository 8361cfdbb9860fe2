"""How the base year's zones, the later matrix's and each later network's belong together.

*Pairs* are a table of `old` and `new` zones, as in `zoning.py`. Here they also have the `share` of
the old zone's trips that goes to the new one.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from ..core.arrays import Array
from ..core.errors import Findings, first_few, plural, refusal
from ..core.forecast_options import ForecastSettings
from ..core.options import Settings
from ..read.columns import open_sheet
from ..read.filters import with_rows_chosen
from ..read.sheet import Column
from ..read.table import Table
from .zoning import (
    CLEAR,
    REMEDY,
    by_id,
    growth_of,
    redrawn_zones,
    same_zones,
    with_loose_zones,
)

YEARS = ["old", "new"]
COLUMNS = {
    "old": Column("number", ("old_zone", "old_zone_id", "old_id", "old_taz", "base_zone", "from")),
    "new": Column("number", ("new_zone", "new_zone_id", "new_id", "new_taz", "later_zone", "to")),
}
SWEEPS = 30  # of Furness's method, for the shares of zones that were redrawn across each other


class Lineage:
    """Which of the base year's zones became which of the later matrix's.

    Attributes:
        pairs: The base year's zones as `old`, and the matrix's as `new`.
        changes: Those that are not one zone with one id, as `zone_changes` lists them.
        zoning: The matrix's zones, each where a network has it.
    """

    def __init__(
        self,
        today: pd.DataFrame,
        later: pd.DataFrame,
        trips: tuple[pd.Series, pd.Series],
        stated: pd.DataFrame,
        name: str,
    ) -> None:
        """`today` and `later` are zonings, which need not have all zones. `trips` are the trip ends
        of the prior and of the later matrix `name`, by zone. `stated` is the user's table."""
        then, now = trips
        self._today = today.reindex(then.index).assign(trips=then)
        later = later.reindex(later.index.union(now.index[now > 0]))
        self.zoning = later.assign(trips=now.reindex(later.index, fill_value=0.0))
        pairs = self._matched(stated)
        # A zone that is gone for good keeps an empty row in the matrix.
        gone = then.index.difference(pairs["old"]).difference(stated["old"].dropna())
        emptied = gone.intersection(now.index[now == 0]).difference(pairs["new"])
        self.pairs = with_shares(pd.concat([pairs, by_id(emptied)], ignore_index=True), then, now)
        self.changes = zone_changes(self.pairs, then.index[then > 0], now.index[now > 0])

        lost = gone.difference(emptied).union(pairs["old"][~pairs["new"].isin(now.index)].unique())
        lost = lost.difference(pairs["old"][pairs["new"].isin(now.index)])
        if len(lost := lost[then[lost] > 0]):
            raise refusal(
                "zones_differ",
                f"Matrix '{name}' has nothing for the base year's {plural('zone', len(lost))} "
                f"{first_few(lost)}, and no neighbour has taken over those trips. {REMEDY}",
                ids=lost,
            )

    def _matched(self, stated: pd.DataFrame) -> pd.DataFrame:
        """Return the pairs that the user has stated, and for all other zones those that their
        outlines, their centroids and their trips give, in that order."""
        old, new = self._today, self.zoning
        for year, zoning, where in ("old", old, "base year"), ("new", new, "later year"):
            if len(unknown := pd.Index(stated[year].dropna()).difference(zoning.index)):
                raise refusal(
                    "unknown_zone",
                    f"--zone-changes: the {where} has no {plural('zone', len(unknown))} "
                    f"{first_few(unknown)}. Correct the column `{year}`.",
                    ids=unknown,
                )
        settled = stated[stated.isna().any(axis=1)]
        pairs = stated.dropna().astype(np.int64)
        for found in redrawn_zones(old, new), same_zones(old, new):
            is_taken = _is_among(found, pairs).all(axis=1) | _is_among(found, settled).any(axis=1)
            pairs = pd.concat([pairs, found[~is_taken]], ignore_index=True)
        return with_loose_zones(old, new, pairs, settled)

    def loading(self, network: pd.DataFrame) -> pd.DataFrame:
        """Return the pairs of the matrix's zones, as `old`, with those of a `network`'s zoning at
        which their trips are loaded. Parts that the network lacks are loaded at their parent."""
        direct = _same_or_of_one_id(self.zoning, network)
        since_today = same_zones(self._today, network)
        pairs = self.pairs
        if _is_unchanged(since_today, self._today, network):
            # The user's table may have given these ids to other zones.
            is_kept = pairs.set_index(["new", "old"]).index.isin(direct.set_index(YEARS).index)
            is_astray = ~pairs["old"].isin(pairs["old"][is_kept])
            direct = direct[~direct["old"].isin(pairs["new"][is_astray])]
        by_parents = chained(self.backwards(), since_today.assign(share=1.0))
        by_parents = by_parents[~by_parents["old"].isin(direct["old"])]
        return _adding_to_one(pd.concat([direct.assign(share=1.0), by_parents], ignore_index=True))

    def backwards(self) -> pd.DataFrame:
        """Return the pairs from the matrix's zones back to the base year's."""
        return _reversed(self.pairs, self._today["trips"])

    def between(self, earlier: pd.DataFrame | None, later: pd.DataFrame) -> pd.DataFrame:
        """Return the pairs of two networks' zones, from their zonings. The `earlier` one is today's
        if it is None."""
        before = self._today if earlier is None else earlier
        same = same_zones(before, later).assign(share=1.0)
        if _is_unchanged(same, before, later):
            return same
        to_matrix = self.pairs
        if earlier is not None:
            to_matrix = _reversed(self.loading(earlier), self.zoning["trips"])
        pairs = _adding_to_one(chained(to_matrix, self.loading(later)))
        return pd.concat([pairs, same[~_is_among(same, pairs).any(axis=1)]], ignore_index=True)


def _is_among(pairs: pd.DataFrame, others: pd.DataFrame) -> Array:
    """Return as pairs x 2 whether the `others` have each pair's old zone, and its new one."""
    return np.column_stack([pairs[year].isin(others[year].dropna()) for year in YEARS])


def _is_unchanged(same: pd.DataFrame, old: pd.DataFrame, new: pd.DataFrame) -> bool:
    return bool((same["old"] == same["new"]).sum() == len(old) == len(new))


def _same_or_of_one_id(old: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """Return the pairs of the same zones, and of those that a scheme has moved and reconnected."""
    same = same_zones(old, new)
    moved = old.index.difference(same["old"]).intersection(new.index.difference(same["new"]))
    return pd.concat([same, by_id(moved)], ignore_index=True)


def zoning_of_matrix(
    today: pd.DataFrame,
    networks: list[pd.DataFrame],
    trips: tuple[pd.Series, pd.Series],
    stated: pd.DataFrame,
    findings: Findings,
) -> pd.DataFrame:
    """Return the zoning by which the later matrix is numbered, with the zones that only other
    networks have. It is that of the first of the later `networks`, unless another has more of the
    matrix's zones, or clearly agrees better with the user's table or with the `trips`."""
    then, now = trips

    of_years = then.to_frame("trips"), now.to_frame("trips")

    def lacking(zoning: pd.DataFrame) -> int:
        return len(now.index[now > 0].difference(zoning.index))

    def fits_better(one: pd.DataFrame, other: pd.DataFrame) -> bool:
        """Return whether the matrix is clearly numbered as `one` zoning, and not as the `other`."""
        both = [same_zones(today, zoning) for zoning in (one, other)]
        if len(stated):
            agreeing, others = (len(same.merge(stated.dropna().astype(np.int64))) for same in both)
            return agreeing > others
        both = [same[same["new"].isin(now.index)] for same in both]
        growth = growth_of(*of_years, both[0])
        surprise, others = (
            growth.surprise(then[same["old"]].to_numpy(), now[same["new"]].to_numpy()).sum()
            for same in both
        )
        return bool(len(both[0]) == len(both[1]) and surprise < others - 2 * CLEAR)

    home, *others = networks
    for other in others if len(stated) else [*others, today]:
        if lacking(other) < lacking(home) or (
            other.index.equals(home.index) and fits_better(other, home)
        ):
            home = other
    same = same_zones(home, networks[0])
    if len(differing := same["old"][same["old"] != same["new"]].sort_values()):
        findings.warn(
            "numbered_otherwise",
            f"The later matrix numbers the {plural('zone', len(differing))} {first_few(differing)} "
            f"as {'the base year' if home is today else 'a scheme'} does, and is read so.",
            ids=differing,
        )
    for other in networks:
        extra = other.drop(same_zones(home, other)["new"]).index.difference(home.index)
        home = pd.concat([home, other.loc[extra.intersection(now.index)]])
    return home.assign(is_of_scheme=~home.index.isin(same["old"]))


def with_shares(pairs: pd.DataFrame, then: pd.Series, later: pd.Series) -> pd.DataFrame:
    """Return the pairs with shares that follow the trips `then` and `later`, which are by zone. So
    the parts of a split zone share it as they share its later trips."""
    trips = pairs.get("ground", pd.Series(1.0, pairs.index)).fillna(1.0).to_numpy(float)
    totals = [
        (pd.factorize(pairs[year])[0], of_zones.reindex(pairs[year]).fillna(0).to_numpy() + 1e-9)
        for year, of_zones in (("old", then), ("new", later))
    ]
    for zone, wanted in totals * SWEEPS:
        trips = trips * wanted / np.bincount(zone, trips)[zone]
    return _adding_to_one(pairs.assign(share=trips))


def _adding_to_one(pairs: pd.DataFrame) -> pd.DataFrame:
    return pairs.assign(share=pairs["share"] / pairs.groupby("old")["share"].transform("sum"))


def _reversed(pairs: pd.DataFrame, trips: pd.Series) -> pd.DataFrame:
    """Return the pairs the other way round. `trips` are by old zone."""
    weight = pairs["share"] * (trips.reindex(pairs["old"]).fillna(0).to_numpy() + 1e-9)
    return _adding_to_one(pd.DataFrame({"old": pairs["new"], "new": pairs["old"], "share": weight}))


def chained(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    """Return the pairs that result from the `first` change of zones and then the `second`."""
    both = first.merge(second, left_on="new", right_on="old", suffixes=("_1", "_2"))
    share = (both["share_1"] * both["share_2"]).groupby([both["old_1"], both["new_2"]]).sum()
    return share.rename_axis(YEARS).reset_index(name="share")


def as_shares(pairs: pd.DataFrame, old: Array, new: Array) -> csr_array:
    """Return the pairs' shares as a matrix of the zones `new` x `old`. A product with it takes
    values by old zone to the new zones."""
    rows, columns = pd.Index(new).get_indexer(pairs["new"]), pd.Index(old).get_indexer(pairs["old"])
    has_both = (rows >= 0) & (columns >= 0)
    shares = pairs["share"].to_numpy(float)[has_both]
    return csr_array((shares, (rows[has_both], columns[has_both])), (len(new), len(old)))


def on_new_zones(
    matrices: list[Array], old: Array, pairs: pd.DataFrame, new: Array, like: tuple[Array, Array]
) -> list[Array]:
    """Return the `matrices` moved from the zones `old` to the zones `new`. Parts share a zone's
    origins and destinations as they do in the later trips `like`, which come with their zones."""
    later, later_zones = like

    def shares(axis: int) -> csr_array:
        ends = pd.Series(matrices[0].sum(axis), old), pd.Series(later.sum(axis), later_zones)
        return as_shares(with_shares(pairs, *ends), old, new)

    of_origins, of_destinations = shares(axis=1), shares(axis=0)
    return [of_origins @ trips @ of_destinations.T for trips in matrices]


def zone_changes(pairs: pd.DataFrame, old: Array, new: Array) -> pd.DataFrame:
    """Return a row for each pair that is not one zone with one id, and for each of the zones `old`
    and `new` that has no partner. Its `change` says what kind it is."""
    is_split = pairs["old"].duplicated(keep=False)
    is_merged = pairs["new"].duplicated(keep=False)
    kinds = {
        "redrawn": is_split & is_merged,
        "split": is_split,
        "merged": is_merged,
        "renumbered": pairs["old"] != pairs["new"],
    }
    parts = [
        pairs[[*YEARS, "share"]].assign(change=np.select(list(kinds.values()), list(kinds), "")),
        pd.DataFrame({"change": "closed", "old": np.setdiff1d(old, pairs["old"])}),
        pd.DataFrame({"change": "new", "new": np.setdiff1d(new, pairs["new"])}),
    ]
    table = pd.concat(parts).astype(dict.fromkeys(YEARS, "Int64")).query("change != ''")
    return table[["change", *YEARS, "share"]].sort_values(["change", *YEARS], ignore_index=True)


def zone_changes_text(changes: list[dict[str, Any]]) -> Iterator[str]:
    """Yield a line for each kind of change among the rows of `zone_changes`."""
    kinds: dict[str, dict[Any, list[str]]] = {}
    for row in changes:
        key, partner = ("new", "old") if row["change"] in ("merged", "new") else ("old", "new")
        partners = kinds.setdefault(row["change"], {}).setdefault(row[key], [])
        partners += [] if row[partner] is None else [str(row[partner])]
    for kind, zones in kinds.items():
        way = "from" if kind == "merged" else "to"
        items = [
            f"{zone} {way} {' + '.join(partners)}" if partners else zone
            for zone, partners in zones.items()
        ]
        yield f"{kind.capitalize()} {plural('zone', len(items))}: {first_few(items, 20)}"


def read_zone_changes(
    asked: ForecastSettings, folder: Path | None, findings: Findings
) -> pd.DataFrame:
    """Return the user's table of `old` and `new` zones, either of which may be blank. It has no
    rows if none is given."""
    if (source := asked.zone_changes) is None:
        return by_id(np.empty(0)).astype("Int64")
    settings = Settings(decimal=asked.decimal).for_table(source)
    renamed = {ours: name for ours, name in (settings.columns or {}).items() if ours in COLUMNS}
    names = [*COLUMNS, *renamed.values(), *COLUMNS["old"].other_names, *COLUMNS["new"].other_names]
    sheet = open_sheet(source, folder, Settings(encoding=settings.encoding), names)
    sheet = with_rows_chosen(sheet, settings, findings)
    with Table(sheet, COLUMNS, renamed, settings.decimal, findings, settings.values) as table:
        if not all(year in table for year in YEARS):
            fault = f"needs the columns old and new, and has: {first_few(table.header)}"
            raise refusal("columns_needed", f"{table.name} {fault}. Rename them.")
        pairs = pd.DataFrame({year: table.numbers(year, whole=True) for year in YEARS})
        for year, other in YEARS, YEARS[::-1]:
            is_paired = pairs[year].isin(pairs.dropna()[year])
            fault = f"this {year} zone has a partner in another row. Keep one of the two."
            table.error((is_paired & pairs[other].isna()).to_numpy(), "zone_twice", fault)
    findings.stop_on_errors()
    return pairs.astype("Int64").drop_duplicates()
