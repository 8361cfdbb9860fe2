"""Carries the base year's adjustment over to the demand model's matrix of a later year.

`LaterMatrix` does this class by class. A forecast takes the base year from a saved estimate
(`later_matrix`), and the command `carry-over` takes it from any two matrices (`save_carried`).
"""

import filecmp
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.errors import Finding, Findings, InputError, first_few, plural, refusal
from ..core.forecast_options import ForecastSettings
from ..core.network import UserClass, class_label
from ..core.option_types import build, filtered, name_in_period, names
from ..core.options import Settings
from ..core.runtime import running
from ..project.folder import project_folder, read_centroids
from ..project.guard import Sources
from ..project.matrices import find_matrix, has_matrix
from ..project.matrix import Matrix, on_other_zones
from ..project.records import stored_records
from ..project.save import Bundle, SavedMatrix, save_bundle
from ..read.network_and_prior import free_flow_lengths, read_other_matrix
from .growth import Carried, Totals, ask_about_growth, totals_of, zones_with_trips
from .saved_estimate import SavedEstimate

USUAL_CAP = 5.0
# Pivoting differs much by this share of all trips, or in one cell by so many mean cells.
MUCH_IN_ALL = 0.01
MUCH_IN_A_CELL = 10.0


def carried(prior: Array, adjusted: Array, forecast: Array, by: str, cap: float) -> Array:
    """Return the later year's trips with the change from `prior` to `adjusted` carried over.

    All arrays have one shape, and the result may have negative cells. By "difference" a cell
    becomes forecast + adjusted - prior, as it always does where the prior is zero. By "ratio" it
    becomes forecast x adjusted / prior. By "pivot" the ratio holds only up to `cap` times the
    prior, and any growth beyond that is added as it is. So a factor that was found for a handful of
    trips is not put on a new town.
    """
    by_difference = (forecast - prior) + adjusted
    if by == "difference":
        return by_difference
    scaled = np.minimum(forecast, cap * prior) if by == "pivot" else forecast
    growth = np.divide(scaled, prior, out=np.zeros(prior.shape), where=prior > 0)
    by_ratio = growth * adjusted
    return np.where(prior > 0, by_ratio + (forecast - scaled), by_difference)


class LaterMatrix:
    """The later year's adjusted matrix, which `carry` builds up one class at a time."""

    def __init__(self, asked: ForecastSettings) -> None:
        if asked.cap is not None and asked.by != "pivot":
            raise refusal(
                "clashing_options", "--cap belongs to --by pivot. Give that too, or leave it out."
            )
        self._by = asked.by
        self._cap = asked.cap or USUAL_CAP
        self.parts: list[Carried] = []  # by class
        self.to_save: dict[str, SavedMatrix] = {}  # by suffix
        self.files: list[Path] = []  # that it is made from
        self.warnings: list[Finding] = []  # from reading those

    def carry(
        self, future: Matrix, core: str, period: str, name: str, scale: float, base: list[Array]
    ) -> None:
        """Add the class `name` of a `period`, from a `core` of the demand model's `future` matrix.

        `base` has the class's prior and adjusted trips, on the zones of `future`. `scale` is the
        factor by which the estimate rescaled the demand model's trips, which that prior has
        already.
        """
        prior, adjusted = base
        forecast = scale * future.demand_on(core, future.centroids)
        new = carried(prior, adjusted, forecast, self._by, self._cap)
        self.parts.append(Carried(period, name, future.centroids, prior, adjusted, forecast, new))
        matrix = self.to_save.setdefault(period and f"_{period}", SavedMatrix({}, future.order))
        matrix.cores[core] = future.order.as_stored(new.clip(0))
        self.files += [future.file] if future.file else []

    def on_zones(self, zones: Array) -> list[Array]:
        """Return each class's new trips on a network's zones, with negative cells set to zero."""
        return [on_other_zones(part.new.clip(0), part.zones, zones) for part in self.parts]

    def zones_beyond(self, zones: Array) -> list[int]:
        """Return the zones that have new trips and are not among a network's `zones`."""
        with_trips = (zones_with_trips(part.new > 0, part.zones) for part in self.parts)
        return sorted(set().union(*with_trips).difference(zones))

    def against_pivoting(self) -> Iterator[Finding]:
        """Yield a warning if the matrix was carried by ratio, and pivoting would differ much."""
        if self._by != "ratio":
            return
        in_all = 0.0
        worst = []
        for part in self.parts:
            pivoted = carried(part.prior, part.adjusted, part.forecast, "pivot", USUAL_CAP)
            apart = np.abs(part.new - pivoted)
            in_all += apart.sum()
            cell = np.unravel_index(apart.argmax(), apart.shape)
            mean_cell = part.forecast.sum() / max(np.count_nonzero(part.forecast), 1)
            example = (
                f"Cell {part.zones[cell[0]]} to {part.zones[cell[1]]} becomes "
                f"{part.new[cell]:,.1f}, where --by pivot gives {pivoted[cell]:,.1f}."
            )
            worst.append((apart[cell] / (mean_cell or 1), example))
        total = sum(part.forecast.sum() for part in self.parts)
        in_a_cell, example = max(worst)
        if in_all > MUCH_IN_ALL * total or in_a_cell > MUCH_IN_A_CELL:
            yield Finding(
                "ratio_differs",
                f"Some cells grow more than {USUAL_CAP:g} times, and the ratio passes the base "
                f"year's factor on to all of that. Pivoting would differ by {in_all:,.0f} trips. "
                + example,
            )


def later_matrix(
    saved: SavedEstimate, asked: ForecastSettings, folders: list[Path], centroids: Array
) -> LaterMatrix:
    """Return the matrix that --forecast names, with a saved estimate's adjustment carried over. The
    matrix is sought in the projects at `folders`. `centroids` are those of all years' networks."""
    model, zones = saved.model, saved.model.network.zones
    later = LaterMatrix(asked)
    for place, period in enumerate([each.name for each in model.periods] or [""]):
        classes = model.classes_of(place)
        cores = [users.core for users in model.classes[classes]]
        folder, name = _locate(saved, asked.forecast, period, folders)
        settings = replace(saved.settings, lookup=asked.lookup, core=tuple(cores))
        source = filtered(name, asked.matrix_where)
        future = read_other_matrix(folder, source, centroids, settings, True, later.warnings)
        future = future.with_spare_zones()
        is_of_one_class = len(cores if name != asked.forecast else model.classes) == 1
        taken: list[str] = []
        for users, adjusted in zip(model.classes[classes], saved.adjusted[classes], strict=True):
            taken.append(core := _core_of(users, future, is_of_one_class, taken))
            base = [users.prior, adjusted]
            _require_zones(future, zones_with_trips(users.prior + adjusted, zones))
            base = [on_other_zones(trips, zones, future.centroids) for trips in base]
            later.carry(future, core, period, name=users.core, scale=users.scale, base=base)
    if not any(part.forecast.sum() > part.forecast.trace() for part in later.parts):
        raise refusal(
            "no_trips", f"Matrix '{asked.forecast}' has no trips between zones. Check its cores."
        )
    return later


def _locate(saved: SavedEstimate, name: str, period: str, folders: list[Path]) -> tuple[Path, str]:
    """Return the project and the name under which a period's later matrix is found. One matrix may
    serve all periods if their cores all differ."""
    classes = saved.model.classes
    names = [name_in_period(name, period) if period else name]
    names += [name] * (len({users.core for users in classes}) == len(classes))
    for each in names:
        if not (holders := [folder for folder in folders if has_matrix(folder, each)]):
            continue
        first, *others = (find_matrix(folder, each)[1] for folder in holders)
        if not all(filecmp.cmp(first, other, shallow=False) for other in others):
            raise refusal(
                "ambiguous_matrix",
                f"'{each}' is both {first} and {others[0]}, and they differ. Give --forecast the "
                "file that you mean.",
            )
        return holders[0], each
    return folders[0], names[0]


def _core_of(users: UserClass, future: Matrix, is_of_one_class: bool, taken: list[str]) -> str:
    """Return the core of the later matrix that holds a class's trips: the only one, or else the one
    named as the class's core or as the class. No two classes may take the same core."""
    if is_of_one_class and (only := _only_core(future)):
        return only
    core = users.core if users.core in future.cores else users.name
    if core not in future.cores:
        raise refusal(
            "unknown_core",
            f"Matrix '{future.name}' has no core '{users.core}'. It needs one for each of the "
            f"estimate's, and has: {first_few(future.cores)}.",
        )
    if core in taken:
        raise refusal(
            "unknown_core", f"Matrix '{future.name}' needs a core '{users.core}' of its own."
        )
    return core


def _require_zones(future: Matrix, base_zones: set[int]) -> None:
    """Refuse a later matrix that lacks any of the zones which have trips in the base year."""
    if lost := sorted(base_zones.difference(future.centroids)):
        raise refusal(
            "zones_differ",
            f"Matrix '{future.name}' lacks the base year's {plural('zone', len(lost))} "
            f"{first_few(lost)}. Number the zones alike in both years, and leave a zone that is "
            "gone empty.",
            ids=lost,
        )


def save_carried(
    project: Any,
    prior: str,
    adjusted: str,
    forecast: str,
    name: str,
    periods: str | Sequence[str] | None = None,
    overwrite: bool = False,
    **options: Any,
) -> tuple[Totals, list[Finding]]:
    """Carry the change from `prior` to `adjusted` over to `forecast`, and save the new matrix.

    The arguments are those of `aeq_odpfe.carry_over`, and `options` are those that a forecast has
    too. Return the new matrix's summary and the warnings.
    """
    asked = build(ForecastSettings, options)
    later = LaterMatrix(asked)
    prior, adjusted, forecast = map(_as_name, (prior, adjusted, forecast))
    folder = project_folder(project)
    record = stored_records(folder).get(adjusted.removesuffix(".omx").removesuffix("_{period}"), {})
    factors = record.get("summary", {}).get("prior_factors", {})  # from --rescale-prior
    settings = _settings_of(record.get("settings", {}), periods)
    periods = [str(period.name) for period in settings.periods]
    # Periods may be the cores of one matrix, and the forecast is then one matrix too.
    priors = {(each.matrix, each.classes) for each in settings.by_period}
    is_in_cores = len(priors) == 1 < len(periods) and all(each.core for each in settings.by_period)

    for period, period_settings in zip(periods or [""], settings.by_period, strict=True):
        given = [prior, adjusted, forecast]
        if period:
            whole = (prior, forecast) if is_in_cores else ()
            given = [each if each in whole else name_in_period(each, period) for each in given]
        base, estimate, future = _read_three(folder, given, asked.lookup)
        later.files += [matrix.file for matrix in (base, estimate) if matrix.file]
        has_one_core = len(future.cores) == 1 and not is_in_cores  # then its name does not matter
        for core in (is_in_cores and period_settings.core) or future.cores:
            scale = factors.get(class_label(_only_core(estimate) or core, period), 1)
            before, after = (
                matrix.demand_on((has_one_core and _only_core(matrix)) or core, future.centroids)
                for matrix in (base, estimate)
            )
            later.carry(future, core, period, name=core, scale=scale, base=[scale * before, after])

    ask_about_growth(later.parts, asked.growth, findings := Findings())
    findings.stop_on_errors()
    totals = totals_of(later.parts, _trip_lengths(folder, settings))
    findings.warnings += later.against_pivoting()
    if new_zones := totals["new_zones"]:
        findings.warn(
            "new_zones",
            f"The base year has no trips in {plural('zone', len(new_zones))} "
            f"{first_few(new_zones)}, so the forecast's trips there pass unchanged.",
            ids=new_zones,
        )
    bundle = Bundle(
        matrices=later.to_save,
        tables={},
        records={},
        sources=Sources(files=later.files),
        periods=tuple(periods),
        description=f"'{forecast}' with the change from '{prior}' to '{adjusted}', by {asked.by}",
    )
    return totals, findings.warnings + save_bundle(bundle, project, name, overwrite).warnings


def _as_name(matrix: object) -> str:
    """Return a matrix's name or path as text, and refuse a matrix that is given as an object."""
    if not isinstance(matrix, str | PathLike):
        raise refusal(
            "bad_value",
            "carry_over takes each matrix by its name or its file, and not as a "
            f"{type(matrix).__name__}. Save it in the project first.",
        )
    return str(matrix)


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


def _read_three(folder: Path, given: list[str], lookup: str | None) -> tuple[Matrix, ...]:
    """Read the prior, the adjusted matrix and the forecast, which `given` names in that order. The
    project may have the zones of either year."""
    prior, adjusted, forecast = given
    read = partial(read_other_matrix, folder, centroids=read_centroids(folder), any_zones=True)
    estimate = read(adjusted, settings=Settings(lookup=lookup))
    alike = Settings(lookup=lookup, core=tuple(estimate.cores))  # for a list of trips
    return read(prior, settings=alike), estimate, read(forecast, settings=alike).with_spare_zones()


def _only_core(matrix: Matrix) -> str | None:
    return next(iter(matrix.cores)) if len(matrix.cores) == 1 else None


def _trip_lengths(folder: Path, settings: Settings) -> pd.DataFrame:
    """Return the lengths of the free-flow routes by origin and destination id. The table is empty
    if the network gives none, since carrying over does not depend on it."""
    with suppress(InputError), running():
        return free_flow_lengths(folder, settings.by_period[0])
    return pd.DataFrame()
