"""Whether the observations, the prior and the capacities are of the same traffic and period.

All is judged on a rough assignment of the prior, so `check` and an estimate judge alike.

Classes and zones that have no trips in the prior, though the counts have their traffic.

A cell that is zero stays zero, so the other cells would take up that traffic.
"""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.cells import Cells
from ..core.errors import Findings, first_few, plural
from ..core.network import Model, Network, UserClass
from ..core.observations import ON_ROADS, Observations, TravelTimes
from ..core.options import Settings
from ..core.traffic import Traffic
from ..routes.bushes import bush_flows, shortest_bushes
from ..routes.delay_functions import FREE_FLOW_TIME
from ..routes.equilibrium import Equilibrium, equilibrate
from ..routes.loading import traffic_of
from ..routes.shortest_paths import graph_of
from .entries import ALL_CLASSES, Entry, Sum

NOTABLE = 0.01  # of the trips
REMEDY = "let its empty cells fill with --grow-zeros, or keep them empty with --frozen."

ROUGH_GAP = 0.01
FEWEST_COUNTS = 3
FAR_OFF = 2.0  # times the prior's flows, or that many times less
FAR_OFF_BY_ITSELF = 5.0  # for one or two values, for bounds, and for a part of a table
A_PART = 0.2  # of a table's counts on busy roads
BUSY = 0.1  # of the mean flow at the counts of its kind
NO_CHANCE = 20  # vehicles, with which a count of zero is no accident
FEW_ZEROS = 0.1  # of the counts
OVER_CAPACITY = 3.0  # times, for the mean vehicle
OTHER_TRAFFIC = 1.05  # times the prior's flows, from which other cores may be in the counts
TIMES_FAR_OFF = 1.3  # a factor on the median time
SCALED_BY_FLAG = "counts", "turns", "link_totals"
OF_ONE_KIND = ["kind", "class", "period"]


def ask_about_empty_classes(
    model: Model, cells: Cells, observed: Observations, frozen: Array, findings: Findings
) -> None:
    """`frozen` is by class, origin and destination."""
    is_counted = (observed.fitted & (observed["count"] > 0)) @ observed.in_class
    has_cells = np.bincount(cells.user_class, cells.size, len(model.classes)) > 0
    empty = [
        label
        for number, label in enumerate(model.labels)
        if is_counted[number] and not has_cells[number] and not frozen[number].all()
    ]
    if empty:
        findings.ask(
            "empty_class",
            f"The prior has no trips of {first_few(empty)}, so the others would take up that part "
            f"of each count. Check its cores, or {REMEDY}",
            ids=empty,
        )


def ask_about_empty_zones(
    model: Model, cells: Cells, missed: Observations, frozen: Array, findings: Findings
) -> None:
    """`missed` are the observations that have traffic where the prior has none."""
    zones = _empty_zones_behind(model, cells, missed)
    zones &= ~(frozen.all(axis=(0, 1)) | frozen.all(axis=(0, 2)))
    if zones.any():
        named = model.network.zones[zones.any(axis=0)]
        explained = missed.where(zones.sum(axis=1) > 0)
        is_notable = explained["count"].max() > NOTABLE * model.estimated_trips
        (findings.ask if is_notable else findings.warn)(
            "empty_zone",
            f"The prior has no trips from, or none to, {plural('zone', len(named))} "
            f"{first_few(named)}, yet these counts have traffic there: "
            f"{first_few(explained['site'])}. Give the prior some trips there, {REMEDY}",
            ids=named,
        )


def _empty_zones_behind(model: Model, cells: Cells, missed: Observations) -> Array:
    """observations x zones: whether trips of that zone, which has none, would enter it."""
    network = model.network
    zones = np.zeros((len(missed), cells.zones), bool)
    leaving, arriving = cells.trip_ends(cells.size, len(model.classes))
    for kind, ends in ("production", leaving), ("attraction", arriving):
        for number, zone in np.argwhere((ends == 0) & ends.any(axis=1, keepdims=True)):
            users = model.classes[number]
            zones[:, zone] |= (missed["kind"] == kind) & (
                missed["site"] == f"zone {network.zones[zone]}"
            )
            if not users.background and missed.on_roads.any():
                is_used = _arcs_used(network, users, zone, is_origin=kind == "production")
                ends_turn = is_used[missed.turns].all(axis=1, where=missed.turns >= 0)
                passing = missed.on_arcs[number] @ is_used + missed.on_turns[number] @ ends_turn
                zones[:, zone] |= passing > 0
    return zones


def _arcs_used(network: Network, users: UserClass, zone: int, is_origin: bool) -> Array:
    """By arc: whether a cheapest route at free flow takes it, from or to the zone."""
    order = np.arange(network.arcs) if is_origin else np.argsort(network.head, kind="stable")
    if not is_origin:
        network = replace(network, tail=network.head[order], head=network.tail[order])
    graph = graph_of(network, users.through_centroids)
    cost = (network.delay[:, FREE_FLOW_TIME] + users.fixed_cost)[order]
    bush = shortest_bushes(graph, cost, np.array([zone]))
    flows = np.empty(len(bush.arcs))
    bush_flows(graph, bush.arcs, bush.share, np.ones(len(network.zones)), flows)
    is_used = np.zeros(network.arcs, bool)
    is_used[order[bush.arcs]] = flows > 0
    return is_used


@dataclass(frozen=True)
class RoughPrior:
    """The prior, assigned just closely enough to see what is far off."""

    model: Model
    cells: Cells
    observed: Observations
    by_class: Array  # classes x observations: what the class's trips add to each
    equilibrium: Equilibrium
    table: pd.DataFrame  # of the observations, with their value at the `prior`

    @classmethod
    def of(
        cls, model: Model, cells: Cells, observed: Observations, entries: list[Entry]
    ) -> "RoughPrior":
        equilibrium = equilibrate(model, cells, cells.prior, gap=ROUGH_GAP)
        traffic = traffic_of(model, cells, equilibrium, observed.turns)
        by_class = _values_by_class(observed, traffic, cells)
        table = observed.table.assign(
            prior=observed.offset + by_class.sum(axis=0),
            file=observed.table["source"].str.rpartition(", row ")[0],
            is_stated=[entry.settings.count_factor is not None for entry in entries],
            is_share=[entry.sums is Sum.LENGTH_SHARES for entry in entries],
            is_in_doubt=[entry.is_in_doubt for entry in entries],
        )
        return cls(model, cells, observed, by_class, equilibrium, table)

    @property
    def judged(self) -> pd.DataFrame:
        """Return the rows that tell of the level of traffic. A bound does if it is broken."""
        rows = self.table[(self.table["record"] == 0) & ~self.table["is_in_doubt"]]
        is_telling = rows["sign"] * (rows["prior"] - rows["count"]) >= 0
        return rows[is_telling & (rows["count"] > 0) & (rows["prior"] > 0)]

    @property
    def levels(self) -> pd.DataFrame:
        """Return those of them that are fitted, and are neither bounds nor shares."""
        rows = self.judged
        return rows[(rows["sign"] == 0) & ~rows["held_out"] & ~rows["is_share"]]


def _values_by_class(observed: Observations, traffic: Traffic, cells: Cells) -> Array:
    return np.array(
        [
            observed.on_arcs[number] @ on_arcs
            + observed.on_turns[number] @ traffic.on_turns[number]
            + observed.on_cells @ (cells.prior * (cells.user_class == number))
            for number, on_arcs in enumerate(traffic.on_arcs)
        ]
    )


def scale_of_prior(rough: RoughPrior) -> Array:
    """Return by class the factor that brings the prior's flows to the total of the fitted counts.

    All classes and periods share one factor, unless their own counts are of different scales.
    """
    rows = rough.levels
    rows = rows[rows["kind"].isin(ON_ROADS)] if rows["kind"].isin(ON_ROADS).any() else rows
    ratio = rows["count"] / rows["prior"]
    typical = ratio.groupby([rows["class"], rows["period"]]).transform("median")
    rows = rows[np.abs(np.log(ratio / typical)) < np.log(FAR_OFF_BY_ITSELF)]
    parts = [part for _, part in rows.groupby(["class", "period"]) if len(part) >= FEWEST_COUNTS]
    ratios = [_ratio(part) for part in parts]
    if not parts or max(ratios) < FAR_OFF * min(ratios):
        parts = [rows]

    is_free = np.array([not users.background for users in rough.model.classes])
    totals = [rough.by_class[:, part.index].sum(axis=1) for part in parts]
    wanted = [(part["count"] - rough.observed.offset[part.index]).sum() for part in parts]
    factors = np.ones(len(is_free))
    for _ in range(200):  # each part in turn, as in Furness's method
        for flows, count in zip(totals, wanted, strict=True):
            is_in = is_free & (flows > 0)
            if is_in.any() and (left := count - flows[~is_free].sum()) > 0:
                factors[is_in] *= left / (factors[is_in] @ flows[is_in])
    return factors


def _ratio(rows: pd.DataFrame) -> float:
    return float(rows["count"].sum() / rows["prior"].sum())


def ask_about_scales(
    rough: RoughPrior, settings: Settings, findings: Findings, is_estimated: bool
) -> None:
    """Refuse each table, kind, class and period that is far from the prior, in its total and in
    most of its values or in a good part of them. A factor that the user has stated settles it.
    A comparison only reports the misfit, and so is not refused."""
    judged = rough.judged
    judged = judged.assign(is_stated=judged["is_stated"] | (not is_estimated))
    for _, part in judged.groupby(["table", "file", *OF_ONE_KIND], sort=False):
        ratios = part["count"] / part["prior"]
        is_enough = len(part) >= min(FEWEST_COUNTS, len(judged)) and not part["sign"].any()
        limit = FAR_OFF if is_enough else FAR_OFF_BY_ITSELF
        both = _ratio(part), ratios.median()
        if min(both) > limit or max(both) < 1 / limit:
            _report_scale(part, f"The {_name_of(part)}", settings, findings)
            continue
        on_busy = part[part["prior"] > part["prior"].median() / 2]
        powers = np.log(ratios[on_busy.index]) / np.log(FAR_OFF_BY_ITSELF)
        for far in on_busy[powers > 1], on_busy[powers < -1]:
            if len(far) >= max(2 * FEWEST_COUNTS, A_PART * len(on_busy)):
                which = f"{len(far):,} of the {_name_of(part)}, as {first_few(far['site'], 3)},"
                _report_scale(far, which, settings, findings)


def _name_of(part: pd.DataFrame) -> str:
    first = part.iloc[0]
    name = "values" + (first["class"] != ALL_CLASSES) * f" of {first['class']}"
    return name + bool(first["period"]) * f" for {first['period']}" + f" in {first['file']}"


def _report_scale(part: pd.DataFrame, subject: str, settings: Settings, findings: Findings) -> None:
    first = part.iloc[0]
    key = first["table"]
    ratio = float(f"{_ratio(part):.2g}")
    of_prior = "flows" if first["kind"] in ON_ROADS else "trips"
    found = f"{subject} are about {ratio:g} times the prior's {of_prior}."
    if first["is_stated"]:
        findings.warn("off_scale", f"{found} They are taken as they are.", ids=[key])
        return
    own_factor = f"{{file: FILE, factor: {1 / ratio:.2g}}}"
    if first["file"] != "the data frame":
        own_factor = own_factor.replace("FILE", Path(first["file"]).name)
    remedy = f'scale that table with --{key.replace("_", "-")} "{own_factor}"'
    if key in SCALED_BY_FLAG:
        remedy = f"scale all traffic counts with --count-factor, or {remedy}"
    if ratio < 1 and key != "counts":
        remedy += f". If they are a sample, give --expand {key}"
    if first["kind"] == "turn" and part["count"].max() <= 1:
        remedy += ". If they are shares, multiply each by the count of its approach"
    if not settings.rescale_prior:
        remedy += ". If they are right and the prior's level is not, give --rescale-prior"
    findings.ask(
        "off_scale",
        f"{found} If they are of another period or unit, {remedy}. A factor of 1 fits them as they "
        "are.",
        ids=[key],
    )


def dead_counters(rough: RoughPrior, entries: list[Entry], findings: Findings) -> list[Entry]:
    """Return the few counts of zero on roads that the prior has busy, which are to be set aside.
    Many such zeros may be true, or stand for counts that were not taken, so they are refused."""
    is_judged = rough.observed.at_sites & (rough.table["sign"] == 0) & (rough.table["record"] == 0)
    rows = rough.table[is_judged]
    busy = np.maximum(BUSY * rows.groupby(OF_ONE_KIND)["prior"].transform("mean"), NO_CHANCE)
    zeros = [entries[row] for row in rows.index[(rows["count"] == 0) & (rows["prior"] > busy)]]
    zeros = [entry for entry in zeros if not entry.settings.zero_is_count]
    if not zeros:
        return []
    sites = [entry.site for entry in zeros]
    about = {"rows": [entry.measured.trace.rows[0] for entry in zeros], "ids": sites}
    found = f"{len(zeros):,} of {len(rows):,} counts are zero where the prior has traffic"
    found += f": {first_few(sites, 3)}."
    if len(zeros) <= max(FEW_ZEROS * len(rows), min(FEWEST_COUNTS, len(rows) / 4)):
        remedy = "They are set aside as dead counters. To fit them, give --zero-is-count."
        findings.warn("dead_counters", f"{found} {remedy}", **about)
        return zeros
    remedy = "Give --zero-is-missing if zero stands for not counted, and else --zero-is-count."
    findings.ask("zero_counts", f"{found} {remedy}", **about)
    return []


def ask_about_capacities(rough: RoughPrior, settings: Settings, findings: Findings) -> None:
    """Refuse capacities that the user has not named, if the traffic is several times as much."""
    judged = rough.judged
    as_counted = min(_ratio(judged), 1) if len(judged) else 1  # else the prior is the one at fault
    of_periods = zip(
        rough.model.by_period,
        settings.by_period,
        rough.equilibrium.load,
        rough.equilibrium.times,
        strict=True,
    )
    for model, stated, load, times in of_periods:
        if stated.capacity_field or "capacity_field" in model.source.settings:
            continue
        free_flow, capacity = model.network.delay[:, :2].T
        weight = load * free_flow * model.network.is_road
        if not weight.any() or load @ times < FAR_OFF * load @ free_flow:
            continue
        if (ratio := as_counted * np.average(load / capacity, weights=weight)) > OVER_CAPACITY:
            findings.ask(
                "capacities_too_low",
                f"The traffic is about {ratio:.2g} times the links' `capacity`, as if that were of "
                "an hour and the matrix of a longer time. Name the field that has the capacities "
                "of the matrix's period with --capacity-field, even if it is this one.",
            )


def ask_about_other_cores(rough: RoughPrior, findings: Findings) -> None:
    """Refuse counts of all traffic that the prior meets far better with its unassigned cores."""
    rows = rough.levels[rough.levels["class"] == ALL_CLASSES]
    model, cells = rough.model, rough.cells
    if rows.empty or (ratio := _ratio(rows)) < OTHER_TRAFFIC:
        return
    cost = cells.as_matrix(cells.cost, cells.user_class[0])
    shares: dict[str, float] = {}
    assigned = {users.core for users in model.classes}
    for source in {period.source.files: period.source for period in model.by_period}.values():
        at_centroids = np.ix_(source.order.row_of_centroid, source.order.row_of_centroid)
        for core in sorted(source.other_cores.keys() - assigned):
            travel = np.nansum(source.other_cores[core][at_centroids] * cost)
            shares[core] = shares.get(core, 0) + travel / (cells.prior @ cells.cost)
    parts = {core: share for core, share in shares.items() if 0 < share < 2 * ratio}
    for cores in list(parts), *([core] for core in parts):
        with_them = 1 + sum(parts[core] for core in cores)
        if abs(np.log(ratio / with_them)) < np.log(ratio) / 2:
            own = "+".join(dict.fromkeys(users.name for users in model.classes))
            findings.ask(
                "counts_of_other_cores",
                f"The counts are {ratio - 1:.0%} above the prior's flows, as if they held the "
                f"traffic of {first_few(cores)} too. Assign that with --core, and keep it as it is "
                f"with --background. If the counts are of {own} alone, give them that class, as "
                f"with --columns count:{own}=count.",
                ids=cores,
            )
            return


def ask_about_times(
    rough: RoughPrior, times: TravelTimes, is_stated: bool, settings: Settings, findings: Findings
) -> None:
    """Refuse to work from times that are far from the model's, unless their unit `is_stated`."""
    ratio = float(np.median(times["observed"] / times.modelled(rough.equilibrium.times)))
    if 1 / TIMES_FAR_OFF < ratio < TIMES_FAR_OFF:
        return
    are_costs = settings.method == "decoupled" and settings.costs in (None, "observed")
    is_relied_on = bool(settings.calibrate_times or are_costs)
    (findings.ask if is_relied_on and not is_stated else findings.warn)(
        "times_far_from_model",
        f"The observed travel times are about {ratio:.2g} times the modelled ones. Check their "
        "period, and say what their column holds, as with --columns speed_mph=speed, or "
        "speed=speed for km/h.",
    )
