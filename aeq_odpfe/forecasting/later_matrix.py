"""The demand model's matrix of the later year, with the estimate's adjustment carried to it.

From the names of the three matrices to the saved forecast, for one period or for all.
"""

import filecmp
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.errors import Finding, Findings, InputError, first_few, plural, refusal
from ..core.forecast_options import WAYS, ForecastSettings
from ..core.network import UserClass, class_label
from ..core.option_types import build, filtered, name_in_period, names, number
from ..core.options import Settings
from ..core.runtime import running
from ..project.folder import project_folder, read_centroids
from ..project.guard import Sources
from ..project.matrices import find_matrix, has_matrix
from ..project.matrix import Matrix, on_other_zones
from ..project.records import stored_records
from ..project.save import Bundle, SavedMatrix, save_bundle
from ..read.network_and_prior import free_flow_lengths, read_other_matrix
from .growth import (
    USUAL_CAP,
    Carried,
    Totals,
    against_pivoting,
    ask_about_growth,
    carried,
    totals_of,
)
from .saved_estimate import SavedEstimate


def save_carried(
    project: Any,
    prior: str,
    adjusted: str,
    forecast: str,
    name: str,
    by: str = "pivot",
    cap: float | str | None = None,
    periods: str | Sequence[str] | None = None,
    overwrite: bool = False,
    lookup: str | None = None,
    growth: float | str | None = None,
) -> tuple[Totals, list[Finding]]:
    """The arguments are those of `aeq_odpfe.carry_over`. Also returns warnings."""
    cap = checked_cap(by, cap)
    growth = build(ForecastSettings, {"growth": growth}).growth
    prior, adjusted, forecast = map(_as_name, (prior, adjusted, forecast))
    folder = project_folder(project)
    record = stored_records(folder).get(adjusted.removesuffix(".omx").removesuffix("_{period}"), {})
    factors = record.get("summary", {}).get("prior_factors", {})
    settings = _settings_of(record.get("settings", {}), periods)
    periods = [str(period.name) for period in settings.periods]
    # Periods may be the cores of one matrix, and the forecast is then one matrix too.
    is_in_cores = len({(of.matrix, of.classes) for of in settings.by_period}) == 1 < len(periods)
    is_in_cores &= all(of.core for of in settings.by_period)

    parts = []
    matrices = {}
    files = []
    for period, of_period in zip(periods or [""], settings.by_period, strict=True):
        given = [prior, adjusted, forecast]
        if period:
            whole = (prior, forecast) if is_in_cores else ()
            given = [each if each in whole else name_in_period(each, period) for each in given]
        base, estimate, future = _read(folder, given, lookup)
        cores = of_period.core if is_in_cores else None
        of_cores = list(_carried(base, estimate, future, period, cores, by, cap, factors))
        parts += of_cores
        new = {part.core: future.order.as_stored(part.new.clip(0)) for part in of_cores}
        matrices[period and f"_{period}"] = SavedMatrix(new, future.order)
        files += [matrix.file for matrix in (base, estimate, future) if matrix.file]

    ask_about_growth(parts, growth, findings := Findings())
    findings.stop_on_errors()
    totals = totals_of(parts, _trip_lengths(folder, settings))
    warnings = list(against_pivoting(parts, cap)) if by == "ratio" else []
    if new_zones := totals["new_zones"]:
        warnings.append(
            Finding(
                "new_zones",
                f"The base year has no trips in {plural('zone', len(new_zones))} "
                f"{first_few(new_zones)}, so the forecast's trips there pass unchanged.",
                ids=new_zones,
            )
        )
    bundle = Bundle(
        matrices=matrices,
        tables={},
        records={},
        sources=Sources(files=files),
        periods=tuple(periods),
        description=f"'{forecast}' with the change from '{prior}' to '{adjusted}', by {by}",
    )
    return totals, warnings + save_bundle(bundle, project, name, overwrite).warnings


def _as_name(matrix: object) -> str:
    if not isinstance(matrix, str | PathLike):
        raise refusal(
            "bad_value",
            "carry_over takes each matrix by its name or its file, and not as a "
            f"{type(matrix).__name__}. Save it in the project first.",
        )
    return str(matrix)


def checked_cap(by: str, cap: float | str | None) -> float:
    if by not in WAYS:
        raise refusal("bad_value", f"--by must be ratio, difference or pivot, not {by!r}.")
    if cap is not None and by != "pivot":
        raise refusal(
            "clashing_options", "--cap belongs to --by pivot. Give that too, or leave it out."
        )
    try:
        return float(number(1)(USUAL_CAP if cap is None else cap))
    except ValueError as error:
        raise refusal("bad_value", f"--cap {error}, not {cap!r}.") from None


def _settings_of(stored: dict[str, Any], periods: str | Sequence[str] | None) -> Settings:
    """The periods and the network's fields, as an estimate's `stored` settings have them."""
    kept = (
        "periods",
        "matrix",
        "classes",
        "mode",
        "time_field",
        "distance_field",
        "through_centroids",
    )
    values = {key: value for key, value in stored.items() if key in kept}
    if periods:
        known = {period["name"]: period for period in values.get("periods", [])}
        values["periods"] = [known.get(name, {"name": name}) for name in names(periods)]
    return build(Settings, values)


def _read(folder: Path, given: list[str], lookup: str | None) -> tuple[Matrix, Matrix, Matrix]:
    """The prior, the estimate and the forecast. The project may have the zones of either year."""
    prior, adjusted, forecast = given
    read = partial(read_other_matrix, folder, centroids=read_centroids(folder), any_zones=True)
    estimate = read(adjusted, settings=Settings(lookup=lookup))
    alike = Settings(lookup=lookup, core=tuple(estimate.cores))  # for a list of trips
    return read(prior, settings=alike), estimate, read(forecast, settings=alike).with_spare_zones()


def _carried(
    base: Matrix,
    estimate: Matrix,
    future: Matrix,
    period: str,
    cores: Sequence[str] | None,
    by: str,
    cap: float,
    factors: dict[str, float],
) -> Iterator[Carried]:
    """`factors` are those by which the estimate rescaled the demand model's trips."""
    zones = future.order.zones[future.order.row_of_centroid]

    def trips(matrix: Matrix, core: str) -> Array:
        if len(matrix.cores) == len(future.cores) == 1 and not cores:
            (core,) = matrix.cores
        return matrix.demand_on(core, zones)

    for core in cores or future.cores:
        prior, adjusted, forecast = (trips(matrix, core) for matrix in (base, estimate, future))
        own_core = next(iter(estimate.cores)) if len(estimate.cores) == 1 else core
        scale = factors.get(class_label(own_core, period), 1)
        prior, forecast = scale * prior, scale * forecast
        new = carried(prior, adjusted, forecast, by, cap)
        yield Carried(period, core, zones, prior, adjusted, forecast, new)


def _trip_lengths(folder: Path, settings: Settings) -> pd.DataFrame:
    """Empty if the network gives none: carrying over does not need it."""
    with suppress(InputError), running():
        return free_flow_lengths(folder, settings.by_period[0])
    return pd.DataFrame()


@dataclass(frozen=True)
class LaterMatrix:
    parts: list[Carried]  # by class
    to_save: dict[str, SavedMatrix]  # by suffix
    files: list[Path]
    warnings: list[Finding]

    def on_zones(self, zones: Array) -> list[Array]:
        return [on_other_zones(part.new.clip(0), part.zones, zones) for part in self.parts]

    def zones_beyond(self, zones: Array) -> list[int]:
        """Those with trips that are not among these."""
        with_trips = [
            part.zones[(part.new > 0).any(axis=0) | (part.new > 0).any(axis=1)]
            for part in self.parts
        ]
        return list(np.setdiff1d(np.concatenate(with_trips), zones).tolist())


def later_matrix(
    saved: SavedEstimate, asked: ForecastSettings, folders: list[Path], centroids: Array
) -> LaterMatrix:
    """It is sought in each of the `folders`. `centroids` are those of all networks."""
    model = saved.model
    cap = checked_cap(asked.by, asked.cap)
    parts = []
    to_save = {}
    files = []
    warnings: list[Finding] = []
    for place, period in enumerate([each.name for each in model.periods] or [""]):
        classes = model.classes_of(place)
        cores = [users.core for users in model.classes[classes]]
        folder, name = _found(saved, asked.forecast, period, folders)
        settings = replace(saved.settings, lookup=asked.lookup, core=tuple(cores))
        source = filtered(name, asked.matrix_where)
        future = read_other_matrix(folder, source, centroids, settings, True, warnings)
        future = future.with_spare_zones()
        is_of_one_class = len(cores if name != asked.forecast else model.classes) == 1
        zones = future.order.zones[future.order.row_of_centroid]
        new_cores = {}
        for users, adjusted in zip(model.classes[classes], saved.adjusted[classes], strict=True):
            core = _core_of(users, future, is_of_one_class)
            if core in new_cores:
                raise refusal(
                    "unknown_core",
                    f"Matrix '{future.name}' needs a core '{users.core}' of its own.",
                )
            forecast = users.scale * future.demand_on(core, zones)
            _require_zones(future.name, users.prior + adjusted, model.network.zones, zones)
            prior, estimate = (
                on_other_zones(trips, model.network.zones, zones)
                for trips in (users.prior, adjusted)
            )
            new = carried(prior, estimate, forecast, asked.by, cap)
            parts.append(Carried(period, users.core, zones, prior, estimate, forecast, new))
            new_cores[core] = future.order.as_stored(new.clip(0))
        to_save[period and f"_{period}"] = SavedMatrix(new_cores, future.order)
        files += [future.file] if future.file else []
    if not any(part.forecast.sum() > part.forecast.trace() for part in parts):
        raise refusal(
            "no_trips", f"Matrix '{asked.forecast}' has no trips between zones. Check its cores."
        )
    return LaterMatrix(parts=parts, to_save=to_save, files=files, warnings=warnings)


def _found(saved: SavedEstimate, name: str, period: str, folders: list[Path]) -> tuple[Path, str]:
    """Periods whose cores all differ may be in one matrix."""
    classes = saved.model.classes
    names = [name_in_period(name, period) if period else name]
    names += [name] * (len({users.core for users in classes}) == len(classes))
    for each in names:
        files = {
            folder: find_matrix(folder, each)[1] for folder in folders if has_matrix(folder, each)
        }
        if not files:
            continue
        first, *others = files.values()
        if not all(filecmp.cmp(first, other, shallow=False) for other in others):
            raise refusal(
                "ambiguous_matrix",
                f"'{each}' is both {first} and {others[0]}, and they differ. Give --forecast the "
                "file that you mean.",
            )
        return next(iter(files)), each
    return folders[0], names[0]


def _core_of(users: UserClass, future: Matrix, is_of_one_class: bool) -> str:
    """That of the estimate's name for it, or else of the class's."""
    if is_of_one_class and len(future.cores) == 1:
        return next(iter(future.cores))
    for core in users.core, users.name:
        if core in future.cores:
            return core
    raise refusal(
        "unknown_core",
        f"Matrix '{future.name}' has no core '{users.core}'. It needs one for each of the "
        f"estimate's, and has: {first_few(future.cores)}.",
    )


def _require_zones(name: str, trips: Array, zones: Array, later_zones: Array) -> None:
    lost = np.setdiff1d(zones[trips.any(axis=0) | trips.any(axis=1)], later_zones)
    if len(lost):
        raise refusal(
            "zones_differ",
            f"Matrix '{name}' lacks the base year's {plural('zone', len(lost))} {first_few(lost)}. "
            "Number the zones alike in both years, and leave a zone that is gone empty.",
            ids=lost,
        )
