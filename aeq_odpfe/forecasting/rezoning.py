"""Takes out of a forecast what the model does only because zones were split or merged.

A merged zone may leave by any connector of its members, and a part by only some of its parent's. So
the model moves traffic, though nobody drives otherwise. That shift is measured by assigning the
later trips to the earlier roads twice, with the earlier zones and with the later ones.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from ..core.arrays import Array
from ..core.errors import Findings
from ..core.network import Model
from .lineage import on_new_zones
from .situation import NEW, Situation, connectors_of, same_sites
from .volumes import Volumes, modelled
from .zoning import by_id

MOST_GROWTH = 2.0  # of a cell; trips beyond that are new, and begin where the later zones say
BY_ARC = "link_id", "direction", "delay", "preload", "length"  # the fields of a Network


def on_later_zones(
    earlier: Volumes, later: Situation, named: tuple[int, ...] | str, wrong_routes: float
) -> Volumes:
    """Return the `earlier` volumes with the modelled traffic that the `later` zones would give.
    `named` are the junctions whose turns are wanted, and `wrong_routes` is as for `modelled`."""
    pairs = later.zone_pairs
    pairs = pairs[pairs["old"].duplicated(keep=False) | pairs["new"].duplicated(keep=False)]
    # A zone with none of its parents' connectors is reached otherwise, which is a real change.
    ways = later.connectors.groupby("new")["is_leaving"].nunique()
    pairs = pairs[pairs["new"].isin(ways.index[ways == 2])]
    if pairs.empty:
        return earlier
    before = earlier.situation

    def assigned(model: Model, arcs: Array) -> tuple[Array, Array]:
        """Return the drivers' flows and the random loadings of a model whose arcs are these `arcs`
        of the earlier one, both by earlier site."""
        situation = Situation.of(model, named, Findings(), max_unreachable=1.0)
        same = same_sites(before, situation.junctions, arcs)
        sites = np.flatnonzero(same != NEW)
        shape = earlier.by_class.shape[1], len(same)
        adding = csr_array((np.ones(len(sites), np.float32), (same[sites], sites)), shape)
        share = 1 / adding.sum(axis=1)[same].clip(1)
        situation = replace(situation, earlier=before, same=same, share=share)
        traffic = modelled(situation, earlier.modelled, wrong_routes)
        return traffic.of_drivers @ adding.T, np.array([adding @ each for each in traffic.draws])

    as_zoned = before.model.on_links.with_priors(_on_earlier_zones(before.model, later))
    flows_then, draws_then = assigned(as_zoned, np.arange(before.arcs))
    flows, draws = assigned(*_rezoned(as_zoned, later, pairs))
    shifted = replace(
        earlier.modelled,
        of_drivers=earlier.modelled.of_drivers + flows - flows_then,
        draws=earlier.modelled.draws + draws - draws_then,
    )
    return replace(earlier, modelled=shifted, today_draws=earlier.today_draws + draws - draws_then)


def _on_earlier_zones(earlier: Model, later: Situation) -> list[Array]:
    """Return each class's later trips on the `earlier` zones, with their growth limited."""
    old, new = earlier.network.zones, later.model.network.zones
    back = later.zone_pairs.rename(columns={"old": "new", "new": "old"})
    return [
        np.minimum(on_new_zones([now], new, back, old, like=(then, old))[0], MOST_GROWTH * then)
        for then, now in zip(earlier.priors, later.model.priors, strict=True)
    ]


def _rezoned(model: Model, later: Situation, pairs: pd.DataFrame) -> tuple[Model, Array]:
    """Return the earlier `model` with the new zones of these `pairs` in place of the old ones, and
    the earlier arc of each of its arcs. A new zone has those connectors that it keeps `later`."""
    links = model.network
    beyond_all_ids = 1 + max(links.ends.max(), links.zones.max())
    kept = later.connectors[later.connectors["new"].isin(pairs["new"])]
    kept = kept[["arc_old", "new", "is_leaving"]].rename(columns={"arc_old": "arc"})
    # One that no zone has kept goes to the main heir, since its closing is a real change.
    heirs = pairs.sort_values("share").drop_duplicates("old", keep="last")
    dropped = connectors_of(model).merge(heirs, left_on="zone", right_on="old")
    moved = pd.concat([kept, dropped.loc[~dropped["arc"].isin(kept["arc"]), list(kept)]])

    others = np.setdiff1d(np.arange(links.arcs), moved["arc"])
    arcs = np.r_[others, moved["arc"]]
    ends = links.ends[arcs]
    at_zone = np.arange(len(others), len(arcs)), np.where(moved["is_leaving"], 0, 1)
    ends[at_zone] = beyond_all_ids + moved["new"]
    staying = by_id(np.setdiff1d(links.zones, pairs["old"]))
    all_pairs = pd.concat([staying, pairs[["old"]].assign(new=beyond_all_ids + pairs["new"])])
    zones = np.unique(all_pairs["new"])

    trips = []
    for then, now in zip(model.priors, later.model.priors, strict=True):
        like = now, beyond_all_ids + later.model.network.zones
        trips += on_new_zones([then], links.zones, all_pairs, zones, like)
    nodes = pd.Index(np.r_[zones, np.setdiff1d(ends, zones)])
    order = np.argsort(nodes.get_indexer(ends[:, 0]), kind="stable")
    rezoned = _with_arcs(model, arcs[order], ends[order], nodes, zones)
    return rezoned.with_priors(trips), arcs[order]


def _with_arcs(model: Model, arcs: Array, ends: Array, nodes: pd.Index, zones: Array) -> Model:
    """Return the model with these of its `arcs`, between the new `ends`. `nodes` are all ids, with
    the `zones` first."""
    old = model.network
    tail, head = nodes.get_indexer(ends.ravel()).reshape(-1, 2).T.astype(np.int32, order="C")
    network = replace(
        old,
        **{key: getattr(old, key)[arcs] for key in BY_ARC},
        ends=ends,
        routed_ends=np.where(ends == old.ends[arcs], old.routed_ends[arcs], ends),
        tail=tail,
        head=head,
        nodes=len(nodes),
        zones=zones,
    )
    classes = [replace(users, fixed_cost=users.fixed_cost[arcs]) for users in model.classes]
    periods = [
        replace(period, model=_with_arcs(period.model, arcs, ends, nodes, zones))
        for period in model.periods
    ]
    return replace(model, network=network, classes=tuple(classes), periods=tuple(periods))
