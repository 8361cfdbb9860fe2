"""Which cells are estimated, and between what limits."""

from dataclasses import replace

import numpy as np

from ..errors import Findings, some
from ..model import Array, Cells, Model
from ..paths.routing import routings_of
from ..paths.trees import Skims, skims_of
from ..project.matrices import cells_named
from ..project.read import read_matrices
from ..settings import Settings
from .entries import entries
from .table import Table
from .zones import Sectors, zone_index

MOST_BLOCKED = 0.01  # share of the trips


def find_cells(
    model: Model, s: Settings, sectors: Sectors | None, found: Findings, also: Array | bool = False
) -> Cells:
    """All pairs that have trips, or may get some, and a path. The rest keep their prior value."""
    zones = model.network.zones
    prior = np.stack([c.prior for c in model.classes])
    skims: dict[int, Skims] = {}
    for routing in routings_of(model):
        alike = skims_of(model.network, model.classes[routing.classes[0]])
        skims |= dict.fromkeys(routing.classes, alike)
    has_path = np.array([np.isfinite(skims[own].cost) for own in range(len(prior))])
    travels = has_path & ~np.eye(len(zones), dtype=bool)
    _report_stranded(model, (prior > 0) & ~has_path, found)

    lower, upper = _limits(model, prior, s, found)
    frozen = np.zeros(prior.shape, bool)
    frozen[[c.background for c in model.classes]] = True
    if s.frozen is not None:
        with found.collecting(), Table(s.frozen, model.source.folder, s, found) as table:
            _freeze(frozen, table, model, s, sectors)
    stays = frozen | ~travels
    if (wrong := stays & ((prior < lower) | (prior > upper))).any():
        found.errors.append(
            f"Cells {cells_named(wrong, zones)} are frozen, intrazonal or without a path, "
            "and their prior is outside --lower or --upper. Widen the limits there."
        )
    lower[stays] = upper[stays] = prior[stays]
    size = np.where(prior > 0, prior, np.where(upper > 0, np.maximum(s.grow_zeros or 0, lower), 0))
    is_cell = travels & ((size > 0) | also)
    user_class, origin, destination = (axis.astype(np.int32) for axis in np.nonzero(is_cell))
    by_class = [(skims[own], chosen) for own, chosen in enumerate(is_cell)]
    cells = Cells(
        user_class=user_class,
        origin=origin,
        destination=destination,
        prior=prior[is_cell],
        size=size[is_cell],
        lower=lower[is_cell],
        upper=upper[is_cell],
        cost=np.concatenate([skim.cost[chosen] for skim, chosen in by_class]),
        length=np.concatenate([skim.length[chosen] for skim, chosen in by_class]),
        hops=sum(float(skim.hops[chosen].sum(dtype=float)) for skim, chosen in by_class),
        zones=len(zones),
    )
    if not len(cells) and not found.errors:
        found.errors.append("The prior has no trips between zones. A prior with trips is needed.")
    return cells


def _report_stranded(model: Model, stranded: Array, found: Findings) -> None:
    if not stranded.any():
        return
    zones, blocked, lost, total = model.network.zones, 0.0, 0.0, 0.0
    for users, cut_off in zip(model.classes, stranded, strict=True):
        lost, total = (
            lost + users.prior[cut_off].sum(),
            total + users.prior.sum() - users.prior.trace(),
        )
        if cut_off.any() and not users.through_centroids:
            cost = skims_of(model.network, replace(users, through_centroids=True)).cost
            blocked += users.prior[cut_off & np.isfinite(cost)].sum()
    pairs, culprits = stranded.max(axis=0), list[int]()
    while pairs.any() and len(culprits) < 50:  # the few zones that account for all such pairs
        worst = int(np.argmax(pairs.sum(axis=0) + pairs.sum(axis=1)))
        culprits.append(zones[worst])
        pairs[worst] = pairs[:, worst] = False
    message = (
        f"{lost:,.1f} of {total:,.0f} trips are unreachable: {stranded.sum():,} cells to or from "
        f"zone{'s' * (len(culprits) > 1)} {some(sorted(culprits))} have no path."
    )
    if blocked:
        message += f" {blocked:,.1f} of them would have one with --through-centroids."
    if blocked > MOST_BLOCKED * total:
        found.errors.append(f"{message} Give that option, or mend the connectors.")
    elif lost >= total * (1 - 1e-9):
        found.errors.append(f"{message} Check the mode and the connectors.")
    else:
        found.warnings.append(f"{message} They keep their prior value and are not assigned.")


def _limits(model: Model, prior: Array, s: Settings, found: Findings) -> tuple[Array, Array]:
    lower, upper = np.zeros(prior.shape), np.full(prior.shape, np.inf)
    if s.max_factor:
        lower, upper = (
            prior / s.max_factor,
            np.where(prior > 0, prior, s.grow_zeros or 0) * s.max_factor,
        )
    with found.collecting():  # NaN sets no limit
        lower = np.fmax(lower, read_matrices(model, s.lower)) if s.lower else lower
    with found.collecting():
        upper = np.fmin(upper, read_matrices(model, s.upper)) if s.upper else upper
    if (wrong := (lower > upper) | np.isinf(lower)).any():
        found.errors.append(
            "The lower limit is above the upper in cells "
            f"{cells_named(wrong, model.network.zones)}. Check --lower, --upper and --max-factor."
        )
    return lower, upper


def _freeze(
    frozen: Array, table: Table, model: Model, s: Settings, sectors: Sectors | None
) -> None:
    """A row names a zone, or both ends of some cells; an end left blank means every zone."""
    table.require(["zone"], ["origin"], ["destination"], ["from_sector"], ["to_sector"])
    ids = {c: table.numbers(c, whole=True) for c in ("zone", "origin", "destination")}
    words = {c: table.words(c) for c in ("from_sector", "to_sector")}
    everywhere = np.arange(frozen.shape[1])

    def named(i: int, zone: str, sector: str = "") -> Array | None:
        if not np.isnan(ids[zone][i]):
            return everywhere[everywhere == zone_index(table, model, i, ids[zone][i])]
        if not sector or not words[sector][i]:
            return None
        if sectors is None:
            table.error(i, "naming a sector needs --sectors, a table of zone and sector.")
            return everywhere[:0]
        return np.flatnonzero(sectors.of_zone == sectors.index(table, i, words[sector][i]))

    for entry in entries(table, model, s):
        classes, zone = np.flatnonzero(entry.weights), named(entry.row, "zone")
        ends = (
            named(entry.row, "origin", "from_sector"),
            named(entry.row, "destination", "to_sector"),
        )
        if zone is not None:
            frozen[np.ix_(classes, zone)] = frozen[np.ix_(classes, everywhere, zone)] = True
        if any(end is not None for end in ends):
            frozen[np.ix_(classes, *(everywhere if end is None else end for end in ends))] = True
