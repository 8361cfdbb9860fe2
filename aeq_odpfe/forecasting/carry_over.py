"""Carries the change between any two matrices over to a third, with no assignment."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..comparing import named_matrices
from ..core.arrays import Array
from ..core.errors import Finding, Findings, InputError, first_few, plural, refusal
from ..core.forecast_options import ForecastSettings
from ..core.network import class_label
from ..core.option_types import as_values, build, name_in_period, names
from ..core.options import Settings
from ..core.runtime import running
from ..output.result import Result
from ..output.summary import run_record
from ..project.folder import project_folder, read_centroids
from ..project.guard import Sources
from ..project.in_memory import is_held, is_named
from ..project.matrix import Matrix
from ..project.records import record_of_matrix
from ..project.save import Bundle, save_bundle
from ..read.network_and_prior import free_flow_lengths, read_other_matrix
from .growth import ask_about_growth
from .later_matrix import Demand, LaterMatrix, only_core, trip_ends
from .lineage import Lineage, read_zone_changes
from .zoning import zoning_of


class CarriedMatrix(dict[str, Any]):
    """The totals of a carried matrix as a dict, with the matrix itself.

    Attributes:
        matrices: A zones x zones array for each core. With periods, such a dict for each period.
        zones: The ids of their rows and columns, in the order of the later matrix.
    """

    matrices: dict[str, Any]
    zones: Array


def run_carry_over(
    project: Any,
    prior: Any,
    adjusted: Any,
    forecast: Any,
    name: str | None,
    periods: str | Sequence[str] | None = None,
    overwrite: bool = False,
    **options: Any,
) -> tuple[CarriedMatrix, list[Finding]]:
    """Carry the change from `prior` to `adjusted` over to `forecast`, and save the new matrix if it
    has a `name`. Return it and the warnings.

    The arguments are those of `aeq_odpfe.carry_over`, and `options` are those that a forecast has
    too.
    """
    asked = build(ForecastSettings, options)
    given = {"prior": prior, "adjusted": adjusted, "forecast": forecast}
    if project is None and (name is not None or any(map(is_named, given.values()))):
        raise refusal("project_needed", "A matrix that is read or saved by name needs a project.")
    folder = None if project is None else project_folder(project)
    record = _record_of(adjusted, folder)
    settings = _settings_of(record.get("settings", {}), periods)
    periods = [str(period.name) for period in settings.periods]
    findings = Findings()
    with running():
        centroids = read_centroids(folder) if folder else np.empty(0, int)
        named = named_matrices(given, periods, centroids)
        read = partial(read_other_matrix, folder or Path(), centroids=centroids, any_zones=True)
        factors = record.get("summary", {}).get("prior_factors", {})  # from --rescale-prior
        demands = list(_demands(read, list(named.values()), settings, factors, asked.lookup))
        trips = then, now = trip_ends(demands)
        # The project may have the zones of either year, and it places those that it has.
        zoning = zoning_of(None if then.index.equals(now.index) else folder)
        stated = read_zone_changes(asked, folder, findings)
        lineage = Lineage(zoning, zoning.reindex(now.index), trips, stated, named["forecast"])
        later = LaterMatrix(demands, lineage, asked)
        ask_about_growth(later.parts, asked.growth, findings)
        findings.stop_on_errors()
        matrix = CarriedMatrix(later.totals(_trip_lengths(folder, settings)))
    matrix.matrices, matrix.zones = later.in_memory()
    findings.warnings += later.against_pivoting()
    if new_zones := matrix["new_zones"]:
        findings.warn(
            "new_zones",
            f"The base year has no trips in {plural('zone', len(new_zones))} "
            f"{first_few(new_zones)}, so the forecast's trips there pass unchanged.",
            ids=new_zones,
        )
    if name is not None:
        of_base = {"with": list(named.values()), "periods": [{"name": each} for each in periods]}
        description = "'{forecast}' with the change from '{prior}' to '{adjusted}'".format(**named)
        bundle = Bundle(
            matrices=later.to_save,
            tables=later.tables,
            records={},
            sources=Sources.of(as_values(asked) | of_base, folder, later.files),
            periods=tuple(periods),
            description=f"{description}, by {asked.by}",
        )
        findings.warnings += save_bundle(bundle, project, name, overwrite).warnings
    return matrix, findings.warnings


def _record_of(adjusted: Any, folder: Path | None) -> dict[str, Any]:
    """Return the settings and summary of the estimate that `adjusted` is, if it is one."""
    if isinstance(adjusted, Result):
        return run_record(adjusted._joint) | {"summary": adjusted.summary}
    if not folder or not is_named(adjusted):
        return {}
    return record_of_matrix(folder, adjusted["file"] if isinstance(adjusted, dict) else adjusted)


def _settings_of(stored: dict[str, Any], periods: str | Sequence[str] | None) -> Settings:
    """Return the periods and link fields of an estimate's `stored` settings, which may be empty.
    Any `periods` that the user names take the place of the stored ones."""
    of_priors = "periods", "matrix", "classes"
    of_routes = "mode", "time_field", "distance_field", "through_centroids"
    values = {key: value for key, value in stored.items() if key in (*of_priors, *of_routes)}
    if periods:
        known = {period["name"]: period for period in values.get("periods", [])}
        values["periods"] = [known.get(name, {"name": name}) for name in names(periods)]
    return build(Settings, values)


def _demands(
    read: Callable[..., Matrix],
    given: list[str],
    settings: Settings,
    factors: dict[str, float],
    lookup: str | None,
) -> Iterator[Demand]:
    """Yield each core of each period, from the prior, the adjusted matrix and the forecast that
    `given` names in that order. `factors` are those by which the estimate rescaled its prior."""
    periods = [str(period.name) for period in settings.periods]
    # Periods may be the cores of one matrix, and the forecast is then one matrix too.
    priors = {(each.matrix, each.classes) for each in settings.by_period}
    is_in_cores = len(priors) == 1 < len(periods) and all(each.core for each in settings.by_period)
    for period, of_period in zip(periods or [""], settings.by_period, strict=True):
        prior, adjusted, forecast = (
            name_in_period(name, period) if period else name for name in given
        )
        if is_in_cores:
            prior = prior if is_held(prior) else given[0]
            forecast = forecast if is_held(forecast) else given[2]
        estimate = read(adjusted, settings=Settings(lookup=lookup)).with_spare_zones()
        alike = Settings(lookup=lookup, core=tuple(estimate.cores))  # for a list of trips
        base, future = (read(name, settings=alike).with_spare_zones() for name in (prior, forecast))
        zones = np.union1d(base.centroids, estimate.centroids)
        has_one_core = len(future.cores) == 1 and not is_in_cores  # then its name does not matter
        for core in (is_in_cores and of_period.core) or future.cores:
            scale = factors.get(class_label(only_core(estimate) or core, period), 1)
            before, after = (
                matrix.demand_on((has_one_core and only_core(matrix)) or core, zones)
                for matrix in (base, estimate)
            )
            yield Demand(period, core, zones, scale * before, after, future, core, scale)


def _trip_lengths(folder: Path | None, settings: Settings) -> pd.DataFrame:
    """Return the lengths of the free-flow routes by origin and destination id. The table is empty
    if the network gives none, since carrying over does not depend on it."""
    with suppress(InputError):
        if folder:
            return free_flow_lengths(folder, settings.by_period[0])
    return pd.DataFrame()
