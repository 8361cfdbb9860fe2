"""Carries the base year's adjustment over to the demand model's matrix of a later year.

`LaterMatrix` does this class by class, from each class's `Demand`. A forecast takes those from an
estimate and the later matrix (`later_demand`), and `carry_over.py` from any three matrices. For an
estimate from land use, its own gravity model can give the later matrix (`trips_of_land_use`).
"""

import filecmp
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.errors import Finding, Findings, first_few, refusal
from ..core.expansion import expanded
from ..core.forecast_options import ForecastSettings
from ..core.network import Model, UserClass
from ..core.option_types import filtered, name_in_period
from ..core.options import Settings
from ..output.summary import for_json
from ..project.in_memory import is_held
from ..project.matrices import find_matrix, has_matrix
from ..project.matrix import Matrix, on_other_zones
from ..project.save import SavedMatrix
from ..read.network_and_prior import read_other_matrix
from ..read.zone_data import gravity_model, read_zone_data
from .growth import Carried, Totals, totals_of, trips_between_zones, zones_with_trips
from .lineage import Lineage, as_shares, on_new_zones
from .saved_estimate import SavedEstimate

OF_LAND_USE = "gravity model"  # the name of such a later matrix in messages and reports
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


@dataclass(frozen=True)
class Demand:
    """One class of one period: its trips in the base year, and in the demand model's later year."""

    period: str
    name: str
    zones: Array  # of the base year
    prior: Array
    adjusted: Array
    future: Matrix  # the demand model's
    core: str  # of that matrix
    scale: float  # by which the estimate rescaled the demand model's trips, as in `prior`

    @cached_property
    def forecast(self) -> Array:
        """The demand model's later trips, on the centroids of `future`."""
        return self.scale * self.future.demand_on(self.core, self.future.centroids)


def trip_ends(demands: list[Demand]) -> tuple[pd.Series, pd.Series]:
    """Return by zone the trips that leave or reach it, in the priors and in the later matrices.
    Those are refused if none of their trips travels."""
    if not trips_between_zones(each.forecast for each in demands):
        name = demands[0].future.name
        raise refusal("no_trips", f"Matrix '{name}' has no trips between zones. Check its cores.")

    def added_up(matrices: Iterator[tuple[Array, Array]]) -> pd.Series:
        ends = [
            pd.Series(trips.sum(axis=0) + trips.sum(axis=1), zones) for trips, zones in matrices
        ]
        return pd.concat(ends).groupby(level=0).sum()

    then = added_up((each.prior, each.zones) for each in demands)
    return then, added_up((each.forecast, each.future.centroids) for each in demands)


class LaterMatrix:
    """The later year's adjusted matrix, with the changes of zones on the way to it."""

    def __init__(self, demands: list[Demand], lineage: Lineage, asked: ForecastSettings) -> None:
        if asked.cap is not None and asked.by != "pivot":
            raise refusal(
                "clashing_options", "--cap belongs to --by pivot. Give that too, or leave it out."
            )
        self._by = asked.by
        self._cap = asked.cap or USUAL_CAP
        self.lineage = lineage
        self.parts: list[Carried] = []  # by class
        self.to_save: dict[str, SavedMatrix] = {}  # by suffix
        self.files = [each.future.file for each in demands if each.future.file]
        for each in demands:
            self._carry(each)

    def _carry(self, demand: Demand) -> None:
        """Add one class. Its base year is first moved to the later zones, so that the parts of a
        split zone inherit its adjustment, and merged zones pool theirs."""
        future, forecast = demand.future, demand.forecast
        zones = future.centroids
        prior, adjusted = on_new_zones(
            [demand.prior, demand.adjusted],
            demand.zones,
            self.lineage.pairs,
            zones,
            (forecast, zones),
        )
        new = carried(prior, adjusted, forecast, self._by, self._cap)
        self.parts.append(
            Carried(demand.period, demand.name, zones, prior, adjusted, forecast, new)
        )
        suffix = demand.period and f"_{demand.period}"
        matrix = self.to_save.setdefault(suffix, SavedMatrix({}, future.order))
        matrix.cores[demand.core] = future.order.as_stored(new.clip(0))

    def totals(self, lengths: pd.DataFrame) -> Totals:
        """Return the matrix's summary. `lengths` are as `totals_of` takes them."""
        changes = self.lineage.changes.astype(object).where(self.lineage.changes.notna(), None)
        totals = totals_of(self.parts, lengths)
        totals["zone_changes"] = for_json(changes.to_dict("records"))
        return totals

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables that are saved with the matrix, by suffix."""
        return {"_zones": self.lineage.changes} if len(self.lineage.changes) else {}

    def in_memory(self) -> tuple[dict[str, Any], Array]:
        """Return an array for each core, or such a dict for each period, and their rows' ids."""
        zones = next(iter(self.to_save.values())).order.zones

        def in_order(trips: Array, own: Array) -> Array:
            return trips if np.array_equal(own, zones) else on_other_zones(trips, own, zones)

        for matrix in self.to_save.values():  # a list of trips may lack a zone in one period
            zones = np.r_[zones, np.setdiff1d(matrix.order.zones, zones)]
        by_period = {
            suffix[1:]: {core: in_order(trips, order.zones) for core, trips in cores.items()}
            for suffix, (cores, order) in self.to_save.items()
        }
        return by_period.get("", by_period), zones

    def loaded(self, loading: pd.DataFrame, zones: Array) -> list[Array]:
        """Return each class's new trips on a network's `zones`, with negative cells set to zero.
        `loading` has the pairs of the matrix's zones with those."""
        shares = [as_shares(loading, part.zones, zones) for part in self.parts]
        return [of @ part.new.clip(0) @ of.T for of, part in zip(shares, self.parts, strict=True)]

    def trips_between(self, zones: Array) -> float:
        """Return the total of the new trips from one of these zones of the matrix to another."""
        matrices = (on_other_zones(part.new.clip(0), part.zones, zones) for part in self.parts)
        return trips_between_zones(matrices)

    def zones_beyond(self, zones: Array) -> list[int]:
        """Return the zones that have new trips and are not among `zones`."""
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


def later_demand(
    saved: SavedEstimate,
    asked: ForecastSettings,
    folders: list[Path],
    centroids: Array,
    findings: Findings,
) -> list[Demand]:
    """Return each class of an estimate, with its trips in the matrix that --forecast names. That is
    held in memory, or sought in the projects at `folders`. `centroids` are those of all years."""
    model, zones = saved.model, saved.model.network.zones
    demands = []
    for place, period in enumerate([each.name for each in model.periods] or [""]):
        classes = model.classes_of(place)
        cores = [users.core for users in model.classes[classes]]
        folder, name = _locate(saved, asked.forecast, period, folders)
        settings = replace(saved.settings, lookup=asked.lookup, core=tuple(cores))
        source = filtered(name, asked.matrix_where)
        future = read_other_matrix(folder, source, centroids, settings, True, findings.warnings)
        future = future.with_spare_zones()
        is_of_one_class = len(cores if name != asked.forecast else model.classes) == 1
        taken: list[str] = []
        for users, adjusted in zip(model.classes[classes], saved.adjusted[classes], strict=True):
            taken.append(core := _core_of(users, future, is_of_one_class, taken))
            demands.append(
                Demand(period, users.core, zones, users.prior, adjusted, future, core, users.scale)
            )
    return demands


def _locate(saved: SavedEstimate, name: str, period: str, folders: list[Path]) -> tuple[Path, str]:
    """Return the project and the name under which a period's later matrix is found. One matrix may
    serve all periods if their cores all differ."""
    classes = saved.model.classes
    names = [name_in_period(name, period) if period else name]
    names += [name] * (len({users.core for users in classes}) == len(classes))
    for each in names:
        if is_held(each):
            return folders[0], each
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
    if is_of_one_class and (only := only_core(future)):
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


def only_core(matrix: Matrix) -> str | None:
    """Return the name of a matrix's core if it has just one, whose name then does not matter."""
    return next(iter(matrix.cores)) if len(matrix.cores) == 1 else None


def trips_of_land_use(
    saved: SavedEstimate, asked: ForecastSettings, later: Model, findings: Findings
) -> pd.DataFrame:
    """Return the gravity model's trips as a frame of zones by zones. The `later` network gives the
    zones and the costs."""
    fitted = saved.stored.inputs and saved.stored.inputs.gravity(saved.model)
    if not fitted:
        raise refusal(
            "no_gravity_model",
            f"'{saved.name}' was not estimated from --zone-data, so it has no trip rates. Give "
            "--forecast your demand model's matrix of the later year.",
        )
    zones, folder, then = later.network.zones, later.source.folder, fitted.zones
    settings = Settings(decimal=asked.decimal)
    land_use = read_zone_data(asked.zone_data, folder, zones, settings, findings, then.columns)
    if then.cordon.any() and not land_use.cordon.any():
        raise refusal(
            "columns_needed",
            "--zone-data needs the column cordon, with the vehicles that enter at each external "
            "station, as in the base year.",
            ids=["cordon"],
        )
    trips = gravity_model(expanded(later), land_use, fitted.vector).trips
    return pd.DataFrame(trips, index=zones, columns=zones)
