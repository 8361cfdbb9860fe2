"""Reading a project's network and prior into a `Model`, and the other matrices and times of a
run."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.database import kept_open
from ..core.errors import Finding, Findings, InputError, first_few, refusal
from ..core.network import Model, ZoneOrder
from ..core.option_types import (
    as_flag,
    filtered,
    name_in_period,
    own_options,
    storable,
    with_options,
)
from ..core.options import USUAL_CAPACITY, VDF_PARAMETERS, ClassSettings, Settings
from ..project.arcs import Arcs, DelayInputs, ModeArcs
from ..project.assignment import on_arcs
from ..project.folder import PROJECT_DB, read_centroids, read_table
from ..project.in_memory import held_matrix, is_held
from ..project.links import has_numbers, link_fields, read_arcs
from ..project.matrices import find_matrix, has_matrix
from ..project.matrix import Matrix, centroids_in, matrix_of, refuse_large_matrix
from ..project.matrix_formats import is_matrix_file, read_matrix_file
from ..project.user_classes import GivenClass, model_of, with_periods
from ..routes.shortest_paths import skims_of
from .trip_list import read_trip_list

# As AequilibraE and the agencies call them. Its examples have b and power, after the TNTP files.
DELAY_FIELD_NAMES = {
    "alpha": re.compile(r"(.*_)?alpha(_.*)?|bpr_?a"),
    "beta": re.compile(r"(.*_)?beta(_.*)?|bpr_?b"),
}
TNTP_NAMES = {"alpha": "b", "beta": "power"}

Priors = Path | list[Matrix]  # the folder that has them, or a saved one for each core in turn


def read_project(
    folder: Path, settings: Settings, findings: Findings, priors_in: Priors | None = None
) -> Model:
    """Return the model that the settings describe: the project's network, and each class with its
    prior.

    `priors_in` may be the folder of another project or scenario, which may have other zones, or the
    matrices that were saved with an estimate. With zone data the prior is empty for now.
    """
    with kept_open(folder / PROJECT_DB):
        if settings.zone_data is not None and not (priors_in and isinstance(priors_in, list)):
            zones = read_centroids(folder)
            priors_in = [prior_in_memory(zones, "trips", np.zeros((len(zones), len(zones))))]
        return _model_in(folder, settings, findings, priors_in or folder)


def prior_in_memory(zones: Array, core: str, trips: Array) -> Matrix:
    """Return a matrix of one core that no file holds, with these zones in this order."""
    order = ZoneOrder(zones, "taz", other_lookups={}, row_of_centroid=np.arange(len(zones)))
    return Matrix("prior", None, order, {core: trips})


def _model_in(folder: Path, settings: Settings, findings: Findings, priors_in: Priors) -> Model:
    """Return the model for `read_project`. The links are read once for all periods and classes, and
    each period then gets a network with its own delays."""
    if isinstance(priors_in, Path):
        settings = _with_priors_of_periods(priors_in, settings)
    by_period = settings.by_period
    classes = [_classes_of(of_period) for of_period in by_period]
    delay_fields = _delay_fields(folder, settings)
    wanted = [*map(_link_fields_needed, by_period, classes), *delay_fields.values()]
    by_mode = read_arcs(
        folder,
        modes=[str(users.mode) for of_period in classes for users in of_period],
        wanted=[field for fields in wanted for field in fields],
        findings=findings,
    )
    zones = next(iter(by_mode.values())).zones
    refuse_large_matrix(folder, len(zones), cores=1, max_memory=settings.max_memory)
    if isinstance(priors_in, Path):
        given = [
            _with_priors(priors_in, by_mode, zones, of_period, its_classes, findings)
            for of_period, its_classes in zip(by_period, classes, strict=True)
        ]
    else:
        saved = (matrix.for_centroids(zones) for matrix in priors_in)
        given = [
            [_with_saved_priors(users, by_mode, saved) for users in of_period]
            for of_period in classes
        ]
    class_arcs = [each.arcs for of_period in given for each in of_period]
    all_arcs = Arcs(class_arcs, findings, settings.method, list(link_fields(folder)))
    parameters: dict[str, Any] = _delay_parameters(all_arcs, delay_fields, settings.vdf)
    models = []
    for number, arcs in enumerate(all_arcs.parted(list(map(len, given)))):
        of_period = replace(by_period[number], **parameters)
        network = arcs.network(_delay_inputs(arcs, of_period), settings.distance_field)
        # A file is recorded by its whole path, so that the run can be repeated from anywhere.
        named = [each for each in given[number] if each.settings.matrix == of_period.matrix]
        settled = dict(parameters)
        if named and of_period.matrix:
            own = own_options(of_period.matrix)
            settled["matrix"] = storable(with_options(named[0].matrix.name, own))
        models.append(model_of(folder, arcs, network, given[number], of_period, settled))
    return with_periods(models, settings, findings)


def model_of_record(
    folder: Path,
    settings: Settings,
    record: dict[str, Any],
    findings: Findings,
    priors: Sequence[Matrix] = (),
) -> Model:
    """Return the model of a saved estimate, with its prior scaled as it was then. Any `priors` that
    were saved with the estimate are scaled already."""
    model = read_project(folder, settings, findings, list(priors))
    factors = record["summary"].get("prior_factors", {})
    scaled = model.rescaled(factors.get(label, 1) for label in model.labels) if factors else model
    return scaled.with_priors(model.priors) if priors else scaled


def _with_priors_of_periods(folder: Path, settings: Settings) -> Settings:
    """Return the settings with a prior for each period. --matrix NAME stands for NAME_am and so on,
    unless there is a matrix of that very name."""
    if not settings.periods or not settings.matrix:
        return settings
    if is_held(settings.matrix) or has_matrix(folder, settings.matrix):
        return settings
    periods = [
        replace(period, matrix=period.matrix or name_in_period(settings.matrix, str(period.name)))
        for period in settings.periods
    ]
    return replace(settings, periods=tuple(periods))


def _classes_of(settings: Settings) -> list[ClassSettings]:
    """Return the full settings of each class of one period. A run that lists no classes has one."""
    classes = [_completed(users, settings) for users in settings.classes or [ClassSettings()]]
    if settings.zone_data is None and any(users.matrix is None for users in classes):
        fault = "Each class and period needs a prior: give it a `matrix`, or give --matrix for all."
        raise refusal("option_needed", fault)
    return classes


def _completed(users: ClassSettings, settings: Settings) -> ClassSettings:
    """Return a class's settings, with what it leaves open taken from the run's options of the same
    name."""
    left_open = [key for key, value in vars(users).items() if value is None and key != "name"]
    return replace(users, **{key: getattr(settings, key) for key in left_open})


def _link_fields_needed(settings: Settings, all_classes: list[ClassSettings]) -> list[str]:
    """Return the names of the link fields that one period's assignment reads."""
    capacity_field = settings.capacity_field or USUAL_CAPACITY
    named = [settings.time_field, capacity_field, settings.distance_field, settings.preload]
    named += [getattr(settings, key) for key in VDF_PARAMETERS[settings.vdf]]
    named += [name for users in all_classes for name in (users.cost_field, users.fixed_cost)]
    return [name for name in named if isinstance(name, str)]


def _with_priors(
    folder: Path,
    by_mode: dict[str, ModeArcs],
    zones: Array,
    settings: Settings,
    classes: list[ClassSettings],
    findings: Findings,
) -> list[GivenClass]:
    """Return the classes of one period, each with its arcs and its prior from the project in
    `folder`. A matrix that several classes share is read once."""
    names = [filtered(users.matrix or "", settings.matrix_where) for users in classes]
    keys = [repr(storable(name)) for name in names]  # a list may hold other rows for each class
    own_zones = read_centroids(folder)
    matrices = {
        key: _read_matrix(folder, name, own_zones, settings, findings).for_centroids(zones)
        for key, name in dict(zip(keys, names, strict=True)).items()
    }
    given = []
    for users, key in zip(classes, keys, strict=True):
        matrix = matrices[key]
        cores = _cores(users, matrix, keys.count(key) > 1, findings)
        arcs = by_mode[str(users.mode)]
        given.append(GivenClass(arcs=arcs, matrix=matrix, settings=replace(users, core=cores)))
    return given


def _with_saved_priors(
    users: ClassSettings, by_mode: dict[str, ModeArcs], saved: Iterator[Matrix]
) -> GivenClass:
    """Return a class with its arcs, and with as many of the next `saved` priors as it has cores."""
    own = [next(saved) for _ in users.core or range(1)]
    cores = users.core or tuple(own[0].cores)
    trips = [values for matrix in own for values in matrix.cores.values()]
    matrix = replace(own[0], name=str(users.matrix), cores=dict(zip(cores, trips, strict=True)))
    return GivenClass(by_mode[str(users.mode)], matrix, replace(users, core=cores))


def _cores(
    users: ClassSettings, matrix: Matrix, is_shared: bool, findings: Findings
) -> tuple[str, ...]:
    """Return the cores that a class names, or else the core of its own name, or else the only one.
    `is_shared` says that other classes have the same matrix."""
    if users.core:
        return users.core
    for core in matrix.cores:
        if core.casefold() == str(users.name).casefold():
            return (core,)
    if is_shared:
        raise refusal(
            "several_cores",
            f"Class '{users.name}' shares matrix '{matrix.name}' and names none of its cores. "
            f"Give it a `core` from: {first_few(matrix.cores)}.",
        )
    if len(matrix.cores) > 1:
        findings.ask(
            "several_cores",
            f"Matrix '{matrix.name}' has the cores {first_few(matrix.cores)}, which may be classes "
            "or periods, or a total or a skim. Name those to assign with --core, with commas "
            "between.",
            ids=matrix.cores,
        )
    # The other checks go on without a total, which would make all counts look too low.
    totals = {core: np.nansum(trips) for core, trips in matrix.cores.items()}
    half = sum(totals.values()) / 2
    parts = [core for core in totals if len(totals) < 3 or not np.isclose(totals[core], half)]
    return tuple(parts or matrix.cores)


def _delay_fields(folder: Path, settings: Settings) -> dict[str, list[str]]:
    """Return, for each parameter of the delay function that the user has not given, the link fields
    that may hold it."""
    fields = link_fields(folder)
    has_tntp_pair = set(TNTP_NAMES.values()) <= fields.keys()
    return {
        key: [
            name
            for name, columns in fields.items()
            if DELAY_FIELD_NAMES[key].fullmatch(name) or (has_tntp_pair and name == TNTP_NAMES[key])
            if has_numbers(folder, columns)
        ]
        for key, usual in VDF_PARAMETERS[settings.vdf].items()
        if usual is not None and getattr(settings, key) is None
    }


def _delay_parameters(arcs: Arcs, fields: dict[str, list[str]], vdf: str) -> dict[str, float | str]:
    """Return a link field or the usual number for each delay parameter in `fields`, and ask if that
    is unclear.

    A field is plainly meant if it is the only one, has a value on every link, and is not of the
    conical function.
    """
    is_open = arcs.is_open.any(axis=0)
    chosen: dict[str, float | str] = {}
    differing = {}
    for key, names in fields.items():
        chosen[key] = usual = VDF_PARAMETERS[vdf][key] or 0.0
        values = {name: arcs.field(name, as_flag(key))[is_open] for name in names}
        values = {name: own for name, own in values.items() if np.nan_to_num(own).any()}
        if any((np.nan_to_num(own, nan=usual) != usual).any() for own in values.values()):
            differing[key] = values
    if not differing:
        return chosen

    first = {key: next(iter(values.values())) for key, values in differing.items()}
    is_plain = vdf in ("bpr", "bpr2") and all(
        np.array_equal(own, first[key]) for key in differing for own in differing[key].values()
    )
    if len(first) == 2:
        alpha, beta = first.values()
        is_plain &= not np.allclose(beta * (2 * alpha - 2), 2 * alpha - 1, rtol=0.02)
    names = [name for values in differing.values() for name in values]
    if is_plain:
        arcs.findings.warn(
            "own_delay_fields",
            f"The links' own {first_few(names)} are used in the delay function. To use others, "
            "give --alpha and --beta.",
            ids=names,
        )
        return chosen | {key: next(iter(values)) for key, values in differing.items()}
    arcs.findings.ask(
        "unclear_delay_fields",
        f"The links have the fields {first_few(names)}, which may be the parameters of their delay "
        "function. Say what your assignment uses with --vdf, --alpha and --beta, as numbers or "
        "fields.",
        ids=names,
    )
    return chosen


def _delay_inputs(arcs: Arcs, settings: Settings) -> DelayInputs:
    """Return the arcs' free-flow times, capacities, delay parameters and preloads for one
    period."""

    def parameter(key: str, default: float | None) -> Array:
        value = default if getattr(settings, key) is None else getattr(settings, key)
        if value is None:
            fault = f"--vdf {settings.vdf} needs {as_flag(key)}, a number or a link field."
            arcs.findings.refuse("option_needed", fault)
            value = 1.0  # lets the other checks go on
        return arcs.field(value, as_flag(key))

    capacity_field = settings.capacity_field or USUAL_CAPACITY
    return DelayInputs(
        vdf=settings.vdf,
        time_field=settings.time_field,
        time=arcs.field(settings.time_field, "--time-field"),
        capacity_field=capacity_field,
        capacity=arcs.field(capacity_field, "--capacity-field"),
        parameters=[parameter(key, usual) for key, usual in VDF_PARAMETERS[settings.vdf].items()],
        preload=np.nan_to_num(arcs.field(settings.preload or 0.0, "--preload")),
    )


def _read_matrix(
    folder: Path,
    name: str,
    centroids: Array,
    settings: Settings,
    findings: Findings,
    any_zones: bool = False,
) -> Matrix:
    """Return a matrix with its rows matched to the `centroids`.

    `name` is that of a matrix of the project, or else of a file in its folder of matrices, or else
    the path of a matrix or of a list of trips. With `any_zones` the matrix may lack some centroids,
    as one of another year does.
    """
    settings = settings.for_table(name, without=("where", "count_factor"))
    own = own_options(name)
    if held := held_matrix(name, None if any_zones else centroids):
        return held
    name, file = find_matrix(folder, str(name))
    if not is_matrix_file(file):
        stored = read_trip_list(name, file, centroids, settings, findings, any_zones)
    elif idle := sorted(own.keys() - {"factor"}):
        raise refusal(
            "idle_option",
            f"Matrix '{name}' is no list of trips, so its {first_few(idle)} cannot apply. Leave "
            "that out, and any --matrix-where. --core chooses among its cores.",
            ids=idle,
        )
    else:
        stored = read_matrix_file(file, settings.max_memory)
    if settings.count_factor:
        cores = {core: settings.count_factor * trips for core, trips in stored.cores.items()}
        stored = replace(stored, cores=cores)
    if any_zones:
        centroids = centroids_in(stored, centroids)
    return matrix_of(name, file, stored, centroids, settings.lookup, findings)


def read_other_matrix(
    folder: Path,
    name: str,
    centroids: Array,
    settings: Settings,
    any_zones: bool = False,
    warnings: list[Finding] | None = None,
) -> Matrix:
    """Return a matrix that goes with the prior, such as one of limits, and refuse its faults at
    once. It need not have the lookup that --lookup names for the prior."""

    def read(lookup: str | None) -> Matrix:
        findings = Findings(warnings=[] if warnings is None else warnings)
        by_lookup = replace(settings, lookup=lookup)
        matrix = _read_matrix(folder, name, centroids, by_lookup, findings, any_zones)
        findings.stop_on_errors()
        return matrix

    try:
        return read(lookup=None)
    except InputError:
        if not settings.lookup:
            raise
    return read(settings.lookup)


def read_matrices(
    model: Model, name: str, settings: Settings, may_share: bool = True
) -> list[Array]:
    """Return a zones x zones array for each class, from the matrix `name` or from one for each
    period.

    A class takes the core that is named like its prior's. If `may_share`, a matrix with one core
    serves all classes.
    """
    if model.periods:
        return [
            matrix
            for period in model.periods
            for matrix in read_matrices(
                period.model, name_in_period(name, period.name), settings, may_share
            )
        ]
    cores = [users.core for users in model.classes]
    like_the_prior = replace(settings, core=tuple(cores))  # for a list of trips
    folder = folder_of(model, f"Reading matrix '{name}'")
    matrix = read_other_matrix(folder, name, model.network.zones, like_the_prior)
    if len(matrix.cores) == 1 and (may_share or len(cores) == 1):
        cores = list(matrix.cores) * len(cores)
    return [matrix.aligned(core) for core in cores]


def read_times(model: Model, name: str) -> Array:
    """Return by arc the congested times of a stored assignment. Links that it left out had no flow,
    and get their free-flow times."""
    table = read_table(folder_of(model, f"Reading result '{name}'"), name).rename(columns=str.lower)
    if not {"link_id", "congested_time_ab", "congested_time_ba"} <= set(table):
        fault = f"'{name}' has no congested times. Name a traffic assignment's result."
        raise refusal("not_an_assignment", fault)
    network = model.network.of_links
    links = table.drop_duplicates("link_id").set_index("link_id")
    times = on_arcs(network, links.reindex(np.unique(network.link_id)), "congested_time")
    free_flow = network.delay[:, 0]
    is_stored = model.on_links.is_open.any(axis=0) & (times > 0)
    too_fast = np.unique(network.link_id[is_stored & (times < 0.99 * free_flow)])
    if len(too_fast) or not is_stored.any():
        which = f" (links {first_few(too_fast)})" if len(too_fast) else ""
        raise refusal(
            "times_below_free_flow",
            f"Result '{name}' has times below free flow{which}, so it comes from another network "
            "or time field. Check --time-field, or use --costs prior.",
            ids=too_fast,
        )
    return model.network.from_links(np.where(is_stored, times, free_flow))


def free_flow_lengths(folder: Path, settings: Settings) -> pd.DataFrame:
    """Return the length of the first class's cheapest route at free flow, as a frame of zone ids by
    zone ids.

    If the links lack the time field, the shortest route is taken. The length is NaN within a zone,
    and where there is no route.
    """
    users = _completed(next(iter(settings.classes), ClassSettings()), settings)
    fields = [settings.time_field, settings.distance_field]
    by_mode = read_arcs(folder, modes=[str(users.mode)], wanted=fields, findings=Findings())
    arcs = Arcs(list(by_mode.values()), Findings(), settings.method)
    cost_field = next((name for name in fields if name.lower() in link_fields(folder)), fields[1])
    alike = replace(settings, time_field=cost_field, capacity_field=cost_field)
    network = arcs.network(_delay_inputs(arcs, alike), settings.distance_field)
    closed = np.where(arcs.is_open[0, arcs.place], 0.0, np.inf)
    skims = skims_of(network, closed, through_centroids=bool(users.through_centroids))
    has_route = np.isfinite(skims.cost) & ~np.eye(len(network.zones), dtype=bool)
    return pd.DataFrame(np.where(has_route, skims.length, np.nan), network.zones, network.zones)


def folder_of(model: Model, purpose: str) -> Path:
    """Return the folder of the model's project, and refuse a model that has none. `purpose` begins
    the message."""
    if model.source.folder is None:
        raise refusal(
            "project_needed", f"{purpose} needs a project. Use TrafficAssignment(project)."
        )
    return model.source.folder
