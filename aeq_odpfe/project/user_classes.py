"""Builds a `Model` from the traffic classes as the user gave them, each with its arcs and
matrix."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations, product
from pathlib import Path
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.errors import Finding, Findings, did_you_mean
from ..core.network import Model, Network, Period, Source, UserClass, joined
from ..core.option_types import as_values
from ..core.options import EstimatorSettings, Settings
from .arcs import Arcs, ModeArcs, stale_restrictions
from .matrix import Matrix, as_demand

LEAST_COST = 1e-6  # of the free-flow time


@dataclass(frozen=True)
class GivenClass:
    """A traffic class as the settings or a TrafficAssignment give it. Each core of its matrix that
    it assigns becomes one `UserClass` of the model."""

    arcs: ModeArcs
    matrix: Matrix
    settings: Any  # a ClassSettings with nothing left open
    fixed_cost: Array | None = None  # by arc, if the user filled it in by hand


def model_of(
    folder: Path | None,
    arcs: Arcs,
    network: Network,
    given: list[GivenClass],
    settings: EstimatorSettings,
    settled: dict[str, Any],
) -> Model:
    """Return the model of one period, and note the faults of its classes in `arcs.findings`.
    `settled` has the options that reading has fixed, to be saved with the estimate."""
    cores = [core for each in given for core in each.settings.core]
    classes = []
    for number, each in enumerate(given):
        fixed_cost = _fixed_cost(arcs, each, number)[arcs.place]
        beyond_time = _cost_beyond_time(arcs, network, each, number)
        fixed_cost += beyond_time
        if settings.calibrate_times and np.any(beyond_time * arcs.is_open[number, arcs.place]):
            arcs.findings.refuse(
                "calibration_with_cost_field",
                f"--calibrate-times changes the time field, but a class chooses its routes by "
                f"'{each.settings.cost_field}'. Give what that has beyond time as a fixed cost.",
            )
        rules = each.arcs.turn_rules
        arcs.findings.errors += stale_restrictions(rules, each.arcs.ends, each.settings.mode)
        for core in each.settings.core:
            name = each.settings.name or core
            unique = core
            if cores.count(core) > 1:
                unique = f"{each.settings.name or _short_name(each.matrix)}_{core}"
            classes.append(
                UserClass(
                    name=name,
                    core=unique,
                    mode=each.settings.mode,
                    prior=_prior(arcs, each.matrix, core, settings.nan_as_zero),
                    fixed_cost=fixed_cost,
                    pce=each.settings.pce,
                    through_centroids=each.settings.through_centroids,
                    background=name in settings.background or unique in settings.background,
                    turn_rules=rules,
                )
            )
    if len({users.core.lower() for users in classes}) < len(classes):
        arcs.findings.refuse(
            "classes_alike", "Two classes have the same matrix and core. Give each its own name."
        )
    arcs.findings.errors += _alike_but_for_case(classes)
    if settings.calibrate_times and network.own_delay:
        arcs.findings.refuse(
            "calibration_with_own_delay",
            "--calibrate-times cannot change the times inside a delay function of your own. Use "
            "one of AequilibraE's, or leave the option out.",
        )

    first = given[0].matrix
    source = Source(
        folder=folder,
        files=tuple(each.matrix.file for each in given if each.matrix.file),
        order=first.order,
        other_cores={core: values for core, values in first.cores.items() if core not in cores},
        settings=settled,
    )
    return Model(network=network, classes=tuple(classes), source=source)


def with_periods(models: list[Model], settings: Settings, findings: Findings) -> Model:
    """Join the models of the settings' periods into one, or return the only model if there are no
    periods. A --background class that none of them has is refused."""
    classes = [users for model in models for users in model.classes]
    known = [name for users in classes for name in (users.name, users.core)]
    for name in sorted(set(settings.background) - set(known)):
        findings.refuse(
            "unknown_class",
            f"--background: there is no class '{name}'. {did_you_mean(name, known)}",
        )
    if not settings.periods:
        return models[0]

    periods = []
    settled: dict[str, Any] = {"periods": []}
    for stated, model in zip(settings.periods, models, strict=True):
        hours = stated.period_hours or settings.period_hours
        periods.append(Period(name=str(stated.name), hours=hours, model=model))
        settled["periods"].append(as_values(stated))
        for key, value in model.source.settings.items():
            section = settled["periods"][-1] if key in vars(stated) else settled
            section[key] = value
    return joined(periods, settled)


def _fixed_cost(arcs: Arcs, given: GivenClass, number: int) -> Array:
    """Return by arc a class's tolls in units of time, with infinity where the arc is closed to
    it."""
    users = given.settings
    if (in_time := given.fixed_cost) is not None:
        arcs.require(in_time >= 0, "TrafficClass.fixed_cost is NaN or negative", "Correct it.")
        return np.where(arcs.is_open[number], np.nan_to_num(in_time).clip(0), np.inf)
    toll = np.nan_to_num(arcs.field(users.fixed_cost or 0.0, "--fixed-cost", number))
    arcs.require(toll >= 0, f"'{users.fixed_cost}' is negative", "Set it to zero or more.")
    in_time = toll.clip(0) * users.fixed_cost_multiplier / users.vot
    return np.where(arcs.is_open[number], in_time, np.inf)


def _cost_beyond_time(
    arcs: Arcs, network: Network, given: GivenClass, number: int
) -> Array | float:
    """Return by arc of the network how far a class's own cost field exceeds the free-flow time. The
    difference may be negative, and is zero for a class without such a field."""
    if (name := given.settings.cost_field) is None:
        return 0.0
    cost = arcs.field(name, "--cost-field", number)
    is_sound = np.isfinite(cost) & (cost >= 0)
    arcs.require(is_sound, f"'{name}' is negative, infinite or NULL", "Set it to zero or more.")
    time = network.delay[:, 0]
    # A cycle of links without any cost would leave the order of the nodes open.
    return np.maximum(np.where(is_sound, cost, 0.0)[arcs.place], LEAST_COST * time) - time


def _prior(arcs: Arcs, matrix: Matrix, core: str, nan_as_zero: bool) -> Array:
    """Return one core's trips in the order of the centroids, and note any faults of its cells."""
    with arcs.findings.collecting():
        values = matrix.aligned(core)
        return as_demand(values, arcs.zones, f"'{matrix.name}', core '{core}',", nan_as_zero)
    return np.zeros((len(arcs.zones), len(arcs.zones)))  # lets the other checks go on


def _short_name(matrix: Matrix) -> str:
    """Return a matrix's name, without the folder and suffix if it was given as a file."""
    return Path(matrix.name).stem if Path(matrix.name).is_absolute() else matrix.name


def _alike_but_for_case(classes: list[UserClass]) -> Iterator[Finding]:
    """Yield a refusal for class names that differ only by letter case, since a count may call a
    class by its name or its core in any case."""
    for one, other in combinations(classes, 2):
        for name, others in product({one.name, one.core}, {other.name, other.core}):
            if name != others and name.casefold() == others.casefold():
                yield Finding(
                    "classes_alike",
                    f"The classes '{name}' and '{others}' differ only by case, so a count of "
                    "either would be of both. Rename one.",
                )
