"""Checking that the observations, the prior and the capacities are of the same traffic and period.

All is judged on a rough assignment of the prior, so `check` and an estimate judge alike. The same
assignment finds dead counters, and scales the prior for --rescale-prior.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.cells import Cells
from ..core.errors import Findings, first_few, plural
from ..core.network import Model, Network, Sectors, UserClass
from ..core.observations import ON_ROADS, Observations
from ..core.options import EstimatorSettings, ReadingSettings, Settings
from ..routes.bushes import bush_flows, shortest_bushes
from ..routes.delay_functions import FREE_FLOW_TIME
from ..routes.equilibrium import equilibrate
from ..routes.loading import traffic_of
from ..routes.shortest_paths import graph_of
from .assembly import as_observations
from .cells import find_cells, frozen_pairs
from .entries import ALL_CLASSES, Entry, Sum
from .travel_times import as_travel_times, doubt_gross_times

# The codes of the faults with which an assignment would mean nothing.
MODEL_FAULTS = {"bad_link_values", "unknown_field", "option_needed", "stale_restrictions"}
MODEL_FAULTS |= {"nan_cells", "negative_cells", "infinite_cells", "zones_differ", "unknown_core"}
MODEL_FAULTS |= {"blocked_centroids", "no_paths", "no_trips", "matrix_cut_short"}
RESCALING_STEPS = 5
ROUGH_GAP = 0.01
RESIDUE = 1e-9  # of all trips: what an equilibrium may leave on a road or turn that nobody takes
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
ALIKE = ["kind", "class", "period"]
NOTABLE = 0.01  # of the trips, in one count that an empty zone explains
FILL_OR_FREEZE = "let its empty cells fill with --grow-zeros, or keep them empty with --frozen."


class RoughPrior:
    """The prior, assigned just closely enough to see what is far off.

    Attributes:
        by_class: What each class's trips add to each observation, as classes x observations.
        table: The table of the observations, with each one's value in the column `prior`.
    """

    def __init__(
        self, model: Model, cells: Cells, entries: list[Entry], sectors: Sectors | None
    ) -> None:
        self.model = model
        self.cells = cells
        self.sectors = sectors
        self.observed = observed = as_observations(entries, model, cells, sectors)
        self.equilibrium = equilibrate(model, cells, cells.prior, gap=ROUGH_GAP)
        traffic = traffic_of(model, cells, self.equilibrium, observed.turns)
        self.by_class = np.array(
            [
                observed.on_arcs[number] @ traffic.on_arcs[number]
                + observed.on_turns[number] @ traffic.on_turns[number]
                + observed.on_cells @ (cells.prior * (cells.user_class == number))
                for number in range(len(model.classes))
            ]
        )
        self.table = observed.table.assign(
            prior=observed.offset + self.by_class.sum(axis=0),
            file=observed.table["source"].str.rpartition(", row ")[0],
            is_stated=[entry.settings.count_factor is not None for entry in entries],
            is_share=[entry.sums is Sum.LENGTH_SHARES for entry in entries],
            is_in_doubt=[entry.is_in_doubt for entry in entries],
        )

    @property
    def judged(self) -> pd.DataFrame:
        """Return the rows of `table` that tell of the level of traffic. A bound does so if the
        prior breaks it."""
        rows = self.table[(self.table["record"] == 0) & ~self.table["is_in_doubt"]]
        is_telling = rows["sign"] * (rows["prior"] - rows["count"]) >= 0
        residue = RESIDUE * self.cells.prior.sum() * rows["kind"].isin(ON_ROADS)
        return rows[is_telling & (rows["count"] > 0) & (rows["prior"] > residue)]

    @property
    def levels(self) -> pd.DataFrame:
        """Return the `judged` rows that are fitted, and are neither bounds nor shares."""
        rows = self.judged
        return rows[(rows["sign"] == 0) & ~rows["held_out"] & ~rows["is_share"]]


def can_be_assigned(cells: Cells, entries: list[Entry], findings: Findings) -> bool:
    """Return whether there are trips and observations, and no fault that makes an assignment
    meaningless."""
    codes = {problem.code for problem in findings.problems}
    return bool(len(cells) and entries) and not codes & MODEL_FAULTS


def check_against_prior(
    rough: RoughPrior,
    settings: Settings,
    times: list[Entry],
    findings: Findings,
    is_estimated: bool,
) -> None:
    """Report all that is far from the assigned prior. `times` are the observed travel times. A
    comparison changes no matrix, so without `is_estimated` less is asked of it."""
    _ask_about_scales(rough, settings, findings, is_estimated)
    _ask_about_capacities(rough, settings, findings)
    if times:
        _ask_about_times(rough, times, settings, findings)
        doubt_gross_times(times, rough.model, rough.equilibrium.times, findings)
    if is_estimated:
        frozen = frozen_pairs(rough.model, settings, rough.sectors, Findings())
        _ask_about_other_cores(rough, findings)
        _ask_about_empty_classes(rough, frozen, findings)
        _ask_about_empty_zones(rough, frozen, findings)


def _ask_about_scales(
    rough: RoughPrior, settings: ReadingSettings, findings: Findings, is_estimated: bool
) -> None:
    """Refuse each table, kind, class and period that is far from the prior, either in its total and
    most of its values, or in a good part of them.

    A factor that the user has stated settles the matter. A comparison only reports the misfit, and
    so is not refused.
    """
    judged = rough.judged
    judged = judged.assign(is_stated=judged["is_stated"] | (not is_estimated))
    for _, part in judged.groupby(["table", "file", *ALIKE], sort=False):
        ratios = part["count"] / part["prior"]
        is_enough = len(part) >= min(FEWEST_COUNTS, len(judged)) and not part["sign"].any()
        limit = FAR_OFF if is_enough else FAR_OFF_BY_ITSELF
        both = _count_over_prior(part), ratios.median()
        if min(both) > limit or max(both) < 1 / limit:
            _report_scale(part, f"The {_part_name(part)}", settings, findings)
            continue
        on_busy = part[part["prior"] > part["prior"].median() / 2]
        powers = np.log(ratios[on_busy.index]) / np.log(FAR_OFF_BY_ITSELF)
        for far in on_busy[powers > 1], on_busy[powers < -1]:
            if len(far) >= max(2 * FEWEST_COUNTS, A_PART * len(on_busy)):
                which = f"{len(far):,} of the {_part_name(part)}, as {first_few(far['site'], 3)},"
                _report_scale(far, which, settings, findings)


def _count_over_prior(rows: pd.DataFrame) -> float:
    return float(rows["count"].sum() / rows["prior"].sum())


def _part_name(part: pd.DataFrame) -> str:
    """Return words for the rows of one file, class and period, as "values of car for am in
    counts.csv"."""
    first = part.iloc[0]
    name = "values" + (first["class"] != ALL_CLASSES) * f" of {first['class']}"
    return name + bool(first["period"]) * f" for {first['period']}" + f" in {first['file']}"


def _report_scale(
    part: pd.DataFrame, subject: str, settings: ReadingSettings, findings: Findings
) -> None:
    """Report that the rows in `part` are off scale, with the options that could put them right.
    `subject` begins the message."""
    first = part.iloc[0]
    key = first["table"]
    ratio = float(f"{_count_over_prior(part):.2g}")
    compared_with = "flows" if first["kind"] in ON_ROADS else "trips"
    found = f"{subject} are about {ratio:g} times the prior's {compared_with}."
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


def _ask_about_capacities(rough: RoughPrior, settings: Settings, findings: Findings) -> None:
    """Refuse capacities that the user has not named, if the traffic is several times as much."""
    judged = rough.judged
    # If the counts are lower, then the prior is at fault and not the capacities.
    as_counted = min(_count_over_prior(judged), 1) if len(judged) else 1
    for period, model in enumerate(rough.model.by_period):
        load, times = rough.equilibrium.load[period], rough.equilibrium.times[period]
        if settings.by_period[period].capacity_field or "capacity_field" in model.source.settings:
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


def _ask_about_times(
    rough: RoughPrior, entries: list[Entry], settings: EstimatorSettings, findings: Findings
) -> None:
    """Report observed travel times that are far from the model's. They are refused if their unit is
    a guess, and the estimate relies on them or they could be mph."""
    times = as_travel_times(entries, rough.model)
    ratio = float(np.median(times["observed"] / times.modelled(rough.equilibrium.times)))
    if 1 / TIMES_FAR_OFF < ratio < TIMES_FAR_OFF:
        return
    are_costs = settings.method == "decoupled" and settings.costs in (None, "observed")
    is_relied_on = bool(settings.calibrate_times or are_costs)
    (findings.ask if (is_relied_on or ratio > 1) and entries[0].is_in_doubt else findings.warn)(
        "times_far_from_model",
        f"The observed travel times are about {ratio:.2g} times the modelled ones. Check their "
        "period, and say what their column holds, as with --columns speed_mph=speed, or "
        "speed=speed for km/h.",
    )


def _ask_about_other_cores(rough: RoughPrior, findings: Findings) -> None:
    """Refuse counts of all traffic that the prior meets far better with its unassigned cores."""
    rows = rough.levels[rough.levels["class"] == ALL_CLASSES]
    model, cells = rough.model, rough.cells
    if rows.empty or (ratio := _count_over_prior(rows)) < OTHER_TRAFFIC:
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


def _ask_about_empty_classes(rough: RoughPrior, frozen: Array, findings: Findings) -> None:
    """Refuse counts of a class that has no trips in the prior. A cell that is zero stays zero, so
    the other classes would take up that traffic. `frozen` is classes x zones x zones."""
    model, cells, observed = rough.model, rough.cells, rough.observed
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
            f"of each count. Check its cores, or {FILL_OR_FREEZE}",
            ids=empty,
        )


def _ask_about_empty_zones(rough: RoughPrior, frozen: Array, findings: Findings) -> None:
    """Report zones that have no trips in the prior, though counts that no other trip crosses show
    their traffic. `frozen` is classes x zones x zones."""
    model, observed = rough.model, rough.observed
    missed = observed.where(observed.missed(is_crossed=rough.by_class.sum(axis=0) != 0))
    zones = _empty_zones_behind(model, rough.cells, missed)
    zones &= ~(frozen.all(axis=(0, 1)) | frozen.all(axis=(0, 2)))
    if zones.any():
        named = model.network.zones[zones.any(axis=0)]
        explained = missed.where(zones.sum(axis=1) > 0)
        is_notable = explained["count"].max() > NOTABLE * model.estimated_trips
        (findings.ask if is_notable else findings.warn)(
            "empty_zone",
            f"The prior has no trips from, or none to, {plural('zone', len(named))} "
            f"{first_few(named)}, yet these counts have traffic there: "
            f"{first_few(explained['site'])}. Give the prior some trips there, {FILL_OR_FREEZE}",
            ids=named,
        )


def _empty_zones_behind(model: Model, cells: Cells, missed: Observations) -> Array:
    """Return observations x zones: whether a zone without trips would add to a `missed` observation
    if it had some."""
    network = model.network
    zones = np.zeros((len(missed), cells.zones), bool)
    leaving, arriving = cells.trip_ends(cells.size, len(model.classes))
    for kind, ends in ("production", leaving), ("attraction", arriving):
        for number, zone in np.argwhere((ends == 0) & ends.any(axis=1, keepdims=True)):
            users = model.classes[number]
            site = f"zone {network.zones[zone]}"
            zones[:, zone] |= (missed["kind"] == kind) & (missed["site"] == site)
            if not users.background and missed.on_roads.any():
                is_used = _arcs_used(network, users, zone, is_origin=kind == "production")
                ends_turn = is_used[missed.turns].all(axis=1, where=missed.turns >= 0)
                passing = missed.on_arcs[number] @ is_used + missed.on_turns[number] @ ends_turn
                zones[:, zone] |= passing > 0
    return zones


def _arcs_used(network: Network, users: UserClass, zone: int, is_origin: bool) -> Array:
    """Return by arc whether a cheapest route at free flow takes it, from the zone if `is_origin`
    and else to it."""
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


def dead_counters(rough: RoughPrior, entries: list[Entry], findings: Findings) -> list[Entry]:
    """Return the few counts of zero on roads that the prior has busy, which are to be set aside.
    Many such zeros may be true, or stand for counts that were not taken, so they are refused."""
    is_judged = rough.observed.at_sites & (rough.table["sign"] == 0) & (rough.table["record"] == 0)
    rows = rough.table[is_judged]
    busy = np.maximum(BUSY * rows.groupby(ALIKE)["prior"].transform("mean"), NO_CHANCE)
    zeros = [entries[row] for row in rows.index[(rows["count"] == 0) & (rows["prior"] > busy)]]
    zeros = [entry for entry in zeros if not entry.settings.zero_is_count]
    if not zeros:
        return []
    sites = [entry.site for entry in zeros]
    about = {"rows": [entry.file_rows[0] for entry in zeros], "ids": sites}
    found = f"{len(zeros):,} of {len(rows):,} counts are zero where the prior has traffic"
    found += f": {first_few(sites, 3)}."
    if len(zeros) <= max(FEW_ZEROS * len(rows), min(FEWEST_COUNTS, len(rows) / 4)):
        remedy = "They are set aside as dead counters. To fit them, give --zero-is-count."
        findings.warn("dead_counters", f"{found} {remedy}", **about)
        return zeros
    remedy = "Give --zero-is-missing if zero stands for not counted, and else --zero-is-count."
    findings.ask("zero_counts", f"{found} {remedy}", **about)
    return []


def rescaled_model(
    model: Model,
    settings: Settings,
    sectors: Sectors | None,
    entries: list[Entry],
    findings: Findings,
) -> Model:
    """Return the model with its prior scaled to the level of the counts. Scaling changes the
    congestion, and so the routes, which is why it takes a few steps."""
    unlimited = replace(settings, lower=None, upper=None)
    # The first step has next to no congestion, where a prior that is too high would have a jam.
    first = 100 / (model.estimated_trips or 1)
    factors = np.array([1.0 if users.background else first for users in model.classes])
    for _ in range(RESCALING_STEPS):
        scaled = model.rescaled(factors)
        trial = Findings(errors=list(findings.errors))
        cells = find_cells(scaled, unlimited, sectors, trial)
        if not can_be_assigned(cells, entries, trial):
            break
        step = _scale_of_prior(RoughPrior(scaled, cells, entries, sectors))
        factors *= step.astype(np.float32)  # rounded, or the order of the counts could show
        if np.allclose(step, 1, atol=0.01):
            break
    return model.rescaled(factors)


def _scale_of_prior(rough: RoughPrior) -> Array:
    """Return by class the factor that brings the prior's flows to the total of the fitted counts.

    All classes and periods share one factor, unless their own counts are of different scales.
    """
    rows = rough.levels
    rows = rows[rows["kind"].isin(ON_ROADS)] if rows["kind"].isin(ON_ROADS).any() else rows
    ratio = rows["count"] / rows["prior"]
    typical = ratio.groupby([rows["class"], rows["period"]]).transform("median")
    rows = rows[np.abs(np.log(ratio / typical)) < np.log(FAR_OFF_BY_ITSELF)]
    parts = [part for _, part in rows.groupby(["class", "period"]) if len(part) >= FEWEST_COUNTS]
    ratios = [_count_over_prior(part) for part in parts]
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
