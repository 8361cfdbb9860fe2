"""Choosing the cells of the matrix that are estimated, and the limits on each.

Arrays are classes x zones x zones, unless they are said to be otherwise.
"""

from collections.abc import Iterator
from itertools import chain, combinations

import numpy as np

from ..core.arrays import Array
from ..core.cells import Cells
from ..core.control_totals import END, Bound, within_bounds
from ..core.errors import Finding, Findings, did_you_mean, first_few, plural
from ..core.network import Model, Network, Sectors, UserClass
from ..core.option_types import as_flag
from ..core.options import Settings
from ..project.matrix import cells_named
from ..routes.bushes import shortest_bushes
from ..routes.loading import turn_flows
from ..routes.shortest_paths import Skims, graph_of, routings_of, skims_of
from .columns import open_table
from .entries import Context, row_entries
from .network_and_prior import read_matrices
from .table import Table
from .trip_totals import zone_index

MOST_UNREACHABLE = 0.01  # of the trips
NOT_ASSIGNED = "They keep their prior value and are not assigned."


def find_cells(
    model: Model,
    settings: Settings,
    sectors: Sectors | None,
    findings: Findings,
    also: Array | bool = False,
) -> Cells:
    """Return the cells to estimate: all pairs of zones that have a path, and have trips or may get
    some. The rest keep their prior value. `also` marks further pairs that are to be cells though
    their prior is zero."""
    zones = model.network.zones
    prior = np.stack(model.priors)
    skims = _skims_by_class(model)
    has_path = np.array([np.isfinite(skim.cost) for skim in skims])
    travels = has_path & ~np.eye(len(zones), dtype=bool)
    _report_stranded(model, (prior > 0) & ~has_path, settings.max_unreachable, findings)

    lower, upper = _cell_limits(model, prior, settings, findings)
    stays = frozen_pairs(model, settings, sectors, findings) | ~travels
    if (is_outside := stays & ((prior < lower) | (prior > upper))).any():
        findings.refuse(
            "prior_outside_limits",
            f"Cells {cells_named(is_outside, zones)} are frozen, intrazonal or without a path, "
            "and their prior is outside --lower or --upper. Widen the limits there.",
        )
    lower[stays] = prior[stays]
    upper[stays] = prior[stays]
    size_if_zero = np.where(upper > 0, np.maximum(settings.grow_zeros or 0, lower), 0)
    size = np.where(prior > 0, prior, size_if_zero)

    is_cell = travels & ((size > 0) | also)
    user_class, origin, destination = (axis.astype(np.int32) for axis in np.nonzero(is_cell))
    by_class = list(zip(skims, is_cell, strict=True))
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
    if len(model.periods) > 1 and len(cells):
        of_day = np.array([users.of_day for users in model.classes])
        cells = cells.with_day(of_day, model.period_of_class)
    if not len(cells) and not findings.errors:
        findings.refuse(
            "no_trips",
            "The prior has no trips between zones. A prior with trips is needed, or else give "
            "--grow-zeros to let empty cells fill.",
        )
    if len(cells) and not cells.movable.any():
        names = first_few(users.name for users in model.classes)
        findings.refuse(
            "all_frozen", f"Every cell of {names} is frozen or background. Free some to estimate."
        )
    return cells


def _skims_by_class(model: Model) -> list[Skims]:
    """Return for each class the costs and lengths of its cheapest routes at free flow."""
    skims: dict[int, Skims] = {}
    for routing in routings_of(model):
        users = model.classes[routing.classes[0]]
        network = model.by_period[routing.period].network
        alike = skims_of(network, users.fixed_cost, users.through_centroids)
        skims |= dict.fromkeys(routing.classes, alike)
    return [skims[user_class] for user_class in sorted(skims)]


def _report_stranded(
    model: Model, is_stranded: Array, allowed: float | None, findings: Findings
) -> None:
    """Report the trips that have no path, with the zones and the likely cause. They are refused if
    they are more than the share `allowed` of all trips, and else get a warning."""
    if not is_stranded.any():
        return
    total = sum(prior.sum() - prior.trace() for prior in model.priors)
    lost = 0.0
    blocked = 0.0
    bans: list[str] = []
    links = model.network.of_links
    for users, cut_off in zip(model.on_links.classes, is_stranded, strict=True):
        lost += users.prior[cut_off].sum()
        if cut_off.any() and len(users.turn_rules):
            cost = skims_of(links, users.fixed_cost, users.through_centroids).cost
            by_bans = cut_off & np.isfinite(cost)
            bans += _bans_in_the_way(links, users, by_bans)
            cut_off = cut_off & ~by_bans
        if cut_off.any() and not users.through_centroids:
            cost = skims_of(links, users.fixed_cost, through_centroids=True).cost
            blocked += users.prior[cut_off & np.isfinite(cost)].sum()
    culprits = sorted(model.network.zones[_fewest_zones_for(is_stranded.max(axis=0))])
    message = (
        f"{lost:,.1f} of {total:,.0f} trips are unreachable: {is_stranded.sum():,} cells to or "
        f"from {plural('zone', len(culprits))} {first_few(culprits)} have no path."
    )
    if bans:
        message += f" The turn restrictions {first_few(dict.fromkeys(bans))} ban their way."
    if blocked:
        message += f" {blocked:,.1f} of them would have one with --through-centroids."
    allowed = MOST_UNREACHABLE if allowed is None else allowed
    if lost >= total * (1 - 1e-9):
        findings.refuse("no_paths", f"{message} Check the mode and the connectors.", ids=culprits)
    elif lost > allowed * total:
        remedy = "Give that option, or mend the connectors" if blocked else "Mend the network there"
        findings.ask(
            "blocked_centroids" if blocked else "unreachable_trips",
            f"{message} {remedy}, or allow it with --max-unreachable "
            f"{np.ceil(100 * lost / total) / 100:g}.",
            ids=culprits,
        )
    else:
        findings.warn("unreachable_trips", f"{message} {NOT_ASSIGNED}", ids=culprits)


def _bans_in_the_way(links: Network, users: UserClass, pairs: Array) -> list[str]:
    """Return the names of the turn restrictions that ban the routes which the `pairs`, a mask of
    zones x zones, would take if there were no restrictions."""
    rules = users.turn_rules
    row = rules.row_of(links.nodes_of(links.turns))
    is_ban = (row >= 0) & np.isinf(rules.rows["penalty"].to_numpy(float)[row])
    graph = graph_of(links, users.through_centroids)
    cost = links.delay[:, 0] + users.fixed_cost
    trees = shortest_bushes(graph, cost, np.flatnonzero(pairs.any(axis=1)))
    is_met = turn_flows(graph, links.turns[is_ban], pairs * 1.0, trees) > 0
    return rules.named(np.unique(row[is_ban][is_met])) if is_met.any() else []


def _fewest_zones_for(pairs: Array, most: int = 50) -> list[int]:
    """Return a few zones, chosen greedily, such that each of the `pairs` has an end among them.
    That mask of zones x zones is overwritten."""
    zones: list[int] = []
    while pairs.any() and len(zones) < most:
        worst = int(np.argmax(pairs.sum(axis=0) + pairs.sum(axis=1)))
        zones.append(worst)
        pairs[worst, :] = False
        pairs[:, worst] = False
    return zones


def _cell_limits(
    model: Model, prior: Array, settings: Settings, findings: Findings
) -> tuple[Array, Array]:
    """Return the lower and the upper limit of each pair, from --max-factor, --lower and --upper. A
    NaN in the user's matrix sets no limit."""
    lower = np.zeros(prior.shape)
    upper = np.full(prior.shape, np.inf)
    if settings.max_factor:
        lower = prior / settings.max_factor
        upper = np.where(prior > 0, prior, settings.grow_zeros or 0) * settings.max_factor
    if settings.lower:
        with findings.collecting():
            lower = np.fmax(lower, read_matrices(model, settings.lower, settings))
    if settings.upper:
        with findings.collecting():
            upper = np.fmin(upper, read_matrices(model, settings.upper, settings))
    if (is_wrong := (lower > upper) | np.isinf(lower)).any():
        findings.refuse(
            "limits_cross",
            f"The lower limit is above the upper in cells "
            f"{cells_named(is_wrong, model.network.zones)}. Check --lower, --upper and "
            "--max-factor.",
        )
    return lower, upper


def frozen_pairs(
    model: Model, settings: Settings, sectors: Sectors | None, findings: Findings
) -> Array:
    """Return a mask of the pairs that keep their prior: all of a background class, and those of
    --frozen."""
    zones = len(model.network.zones)
    frozen = np.zeros((len(model.classes), zones, zones), bool)
    frozen[[users.background for users in model.classes]] = True
    if settings.frozen is not None:
        with (
            findings.collecting(),
            open_table(settings.frozen, model.source.folder, settings, findings) as table,
        ):
            _freeze(frozen, table, Context(model, settings, sectors))
    return frozen


def _freeze(frozen: Array, table: Table, context: Context) -> None:
    """Mark in `frozen` the pairs that a table names. A row names a zone, whose trips from and to it
    are all meant, or else the two ends of some cells. An end left blank means every zone."""
    table.require(["zone"], ["origin"], ["destination"], ["from_sector"], ["to_sector"])
    sectors = context.sectors
    ids = {name: table.numbers(name, whole=True) for name in ("zone", "origin", "destination")}
    words = {name: table.words(name) for name in ("from_sector", "to_sector")}
    everywhere = np.arange(frozen.shape[1])

    def zones_named(row: int, zone_column: str, sector_column: str | None = None) -> Array | None:
        if not np.isnan(zone_id := ids[zone_column][row]):
            return np.flatnonzero(everywhere == zone_index(table, context.model, row, zone_id))
        if not sector_column or not (name := words[sector_column][row]):
            return None
        if sectors is None:
            fault = "naming a sector needs --sectors, a table of zone and sector."
            table.error(row, "sectors_needed", fault)
            return None
        is_named = np.array([known.casefold() == name.casefold() for known in sectors.names])
        if not is_named.any():
            fault = f"there is no sector '{name}'. {did_you_mean(name, sectors.names)}"
            table.error(row, "unknown_sector", fault)
        return np.flatnonzero(is_named[sectors.of_zone])

    for entry in row_entries(table, context):
        classes = np.flatnonzero(entry.weights)
        zone = zones_named(entry.row, "zone")
        origins = zones_named(entry.row, "origin", "from_sector")
        destinations = zones_named(entry.row, "destination", "to_sector")
        if zone is not None:
            frozen[np.ix_(classes, zone, everywhere)] = True
            frozen[np.ix_(classes, everywhere, zone)] = True
        if origins is not None or destinations is not None:
            ends = [everywhere if end is None else end for end in (origins, destinations)]
            frozen[np.ix_(classes, *ends)] = True


def clashing_limits(
    model: Model, cells: Cells, bounds: list[Bound], settings: Settings
) -> Iterator[Finding]:
    """Yield a refusal that names the fewest control totals which no matrix can meet.

    The prior meets every control total, so only limits that force cells away from it can clash with
    them.
    """
    if not _broken(model, cells, bounds):
        return
    options = list(dict.fromkeys(bound.option for bound in bounds))
    on_cells = [key for key in ("lower", "upper", "max_factor") if getattr(settings, key)]
    on_cells += ["frozen"] * (settings.frozen is not None)
    for chosen in chain(*(combinations(options, size + 1) for size in range(len(options)))):
        if broken := _broken(model, cells, [each for each in bounds if each.option in chosen]):
            limits = " and ".join(f"{as_flag(key)} {getattr(settings, key):g}" for key in chosen)
            yield Finding(
                "clashing_limits",
                f"{limits} cannot hold together with {' and '.join(map(as_flag, on_cells))}, "
                f"which force a larger change in {first_few(broken, 5)}. Widen one of them.",
                ids=chosen,
            )
            return


def _broken(model: Model, cells: Cells, bounds: list[Bound]) -> list[str]:
    """Return the names of the totals that stay beyond their limits, however near the prior the
    cells are kept."""
    demand = within_bounds(cells.prior, cells, bounds)
    names = []
    for bound in bounds:
        per_class = cells.zones if bound.option == END else 1
        for group in np.flatnonzero(bound.is_broken(demand)):
            number, zone = divmod(group, per_class)
            name = bound.name.format(model.network.zones[zone])
            if len(bound.limit) > per_class:
                users = model.classes[number]
                period = f" in {model.periods[users.period].name}" if model.periods else ""
                name += f" ({users.core}{period})"
            names.append(name)
    return list(dict.fromkeys(names))
