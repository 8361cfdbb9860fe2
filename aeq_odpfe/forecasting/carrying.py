"""From the names of the three matrices to the saved forecast, for one period or for all."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from ..core.arrays import Array
from ..core.errors import Finding, Findings, InputError, first_few, plural, refusal
from ..core.forecast_options import WAYS, ForecastSettings
from ..core.network import class_label
from ..core.option_types import build, name_in_period, names, number
from ..core.options import Settings
from ..core.runtime import running
from ..project.folder import project_folder, read_centroids
from ..project.guard import Sources
from ..project.matrix import Matrix, as_demand
from ..project.records import stored_records
from ..project.save import Bundle, SavedMatrix, save_bundle
from ..read.network_and_prior import free_flow_lengths, read_other_matrix
from .formulas import USUAL_CAP, carried
from .growth import Carried, Totals, against_pivoting, ask_about_growth, totals_of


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
        return as_demand(matrix.on_zones(core, zones), zones, f"'{matrix.name}'", nan_as_zero=None)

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
