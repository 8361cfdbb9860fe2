"""The demand model's matrix of the later year, with the estimate's adjustment carried to it."""

import filecmp
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..core.arrays import Array
from ..core.errors import Finding, first_few, plural, refusal
from ..core.forecast_options import ForecastSettings
from ..core.network import UserClass
from ..core.option_types import filtered, name_in_period
from ..project.matrices import find_matrix, has_matrix
from ..project.matrix import Matrix, as_demand, on_other_zones
from ..project.save import SavedMatrix
from ..read.network_and_prior import read_other_matrix
from .carrying import checked_cap
from .formulas import carried
from .growth import Carried
from .saved_estimate import SavedEstimate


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
    for number, period in enumerate([each.name for each in model.periods] or [""]):
        classes = model.classes_of(number)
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
            what = f"'{future.name}'"
            forecast = users.scale * as_demand(
                future.on_zones(core, zones), zones, what, nan_as_zero=None
            )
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
