"""The demand model's matrix of the later year, with the estimate's adjustment carried to it."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..matrices.matrix import Matrix, as_demand, on_other_zones
from ..project.matrices import has_matrix, read_other_matrix
from ..project.save import SavedMatrix
from ..settings.forecast_options import ForecastSettings
from ..settings.parsers import name_in_period
from ..support.arrays import Array
from ..support.errors import InputError, first_few, plural
from .carrying import checked_cap
from .formulas import carried
from .growth import Carried
from .saved_estimate import SavedEstimate


@dataclass(frozen=True)
class LaterMatrix:
    parts: list[Carried]  # by class
    to_save: dict[str, SavedMatrix]  # by suffix
    files: list[Path]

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
    for number, period in enumerate([each.name for each in model.periods] or [""]):
        classes = model.classes_of(number)
        cores = [users.core for users in model.classes[classes]]
        future = _read(saved, asked, folders, centroids, period, cores)
        zones = future.order.zones[future.order.row_of_centroid]
        new_cores = {}
        for users, adjusted in zip(model.classes[classes], saved.adjusted[classes], strict=True):
            (core,) = future.cores if len(future.cores) == len(cores) == 1 else [users.core]
            what = f"'{future.name}'"
            forecast = as_demand(future.on_zones(core, zones), zones, what, nan_as_zero=None)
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
    return LaterMatrix(parts=parts, to_save=to_save, files=files)


def _read(
    saved: SavedEstimate,
    asked: ForecastSettings,
    folders: list[Path],
    centroids: Array,
    period: str,
    cores: list[str],
) -> Matrix:
    """Periods whose cores all differ may be in one matrix."""
    names = [name_in_period(asked.forecast, period) if period else asked.forecast]
    classes = saved.model.classes
    names += [asked.forecast] * (len({users.core for users in classes}) == len(classes))
    found = ((folder, name) for name in names for folder in folders if has_matrix(folder, name))
    folder, name = next(found, (folders[0], names[0]))
    settings = replace(saved.settings, lookup=asked.lookup, core=tuple(cores))
    return read_other_matrix(folder, name, centroids, settings, any_zones=True).with_spare_zones()


def _require_zones(name: str, trips: Array, zones: Array, later_zones: Array) -> None:
    lost = np.setdiff1d(zones[trips.any(axis=0) | trips.any(axis=1)], later_zones)
    if len(lost):
        raise InputError(
            f"Matrix '{name}' lacks the base year's {plural('zone', len(lost))} {first_few(lost)}. "
            "Number the zones alike in both years, and leave a zone that is gone empty."
        )
