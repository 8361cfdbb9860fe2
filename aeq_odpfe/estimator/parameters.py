"""What the counts tell of the demand model: the change from the prior to the true trips, in the
terms of a doubly constrained gravity model.

Each zone's trip ends get a factor, and β in the deterrence exp(-β cost) a change. What is left
between two sectors is their factor. A prior from land use also gets its own parameters anew.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.cells import Cells
from ..core.network import Model, Sectors
from .gravity import NUDGE, GravityModel, furness

NINETY_PERCENT = 1.645  # standard errors
CHANGE_IN_DETERRENCE = "change in deterrence"
NEWTON_STEPS = 2
# The cells are taken to show the gravity model's parameters as well as if their total had this
# error. That only settles those which the cells do not show at all.
OF_TOTAL = 0.01


@dataclass(frozen=True)
class DemandParameters:
    """The parameters of the estimated classes, and how they answer to an error in the cells."""

    cells: Cells
    parts: list["_OfClass | _OfGravity"]

    @classmethod
    def of(
        cls,
        model: Model,
        cells: Cells,
        true_trips: Array,
        sectors: Sectors | None,
        gravity: GravityModel | None,
    ) -> "DemandParameters":
        """Return the parameters that take the prior to the `true_trips`, which are by cell."""
        parts: list[_OfClass | _OfGravity] = []
        if gravity:
            parts.append(_OfGravity(gravity, cells, true_trips))
        for number in np.unique(cells.user_class[cells.movable & (true_trips > 0)]):
            parts.append(_OfClass(number, model.network.zones, cells, true_trips, sectors))
        return cls(cells, parts)

    def errors(self, of_cells: Array) -> Array:
        """Return the error that this error of the true trips gives each row of the `table`."""
        errors = [part.errors(of_cells[self.cells.of_class(part.number)]) for part in self.parts]
        return np.concatenate([[], *errors])

    def table(self, std: Array | float) -> pd.DataFrame:
        """Return a row for each parameter, with its standard error and its 90% interval. All but
        the change in deterrence are above zero, and so are the ends of their intervals."""
        rows = [(part.number, *row) for part in self.parts for row in part.rows]
        table = pd.DataFrame(rows, columns=["class", "parameter", "of", "prior", "estimate"])
        estimate = table["estimate"].astype(float)
        # Wrong routes bias a gravity model's fit, and the true trips undo only about half of that.
        is_of_gravity = [isinstance(part, _OfGravity) for part in self.parts for _ in part.rows]
        std = np.hypot(std, (estimate - table["prior"]).to_numpy(float) * is_of_gravity)
        margin = NINETY_PERCENT * std
        factor = np.exp((margin / estimate.abs().clip(lower=1e-9)).clip(upper=20))
        is_factor = table["parameter"] != CHANGE_IN_DETERRENCE
        return table.assign(
            std=std,
            low=np.where(is_factor, estimate / factor, estimate - margin),
            high=np.where(is_factor, estimate * factor, estimate + margin),
        )


class _OfClass:
    """The factors and the change in deterrence of one class, on its trips between zones."""

    def __init__(
        self, number: int, zones: Array, cells: Cells, true_trips: Array, sectors: Sectors | None
    ) -> None:
        self.number = number
        own = cells.of_class(number)
        origin, destination, prior = cells.origin[own], cells.destination[own], cells.prior[own]
        change, self._of_deterrence, shape = _change_in_deterrence(cells, number, true_trips)

        # Each kind of factor has a group for each cell, the groups' names, and what it multiplies.
        groupings: dict[str, tuple[Array, Array, Array]] = {
            "total factor": (0 * origin, np.array([""]), prior),
            "origin factor": (origin, zones, prior),
            "destination factor": (destination, zones, prior),
        }
        if sectors:
            pair = sectors.of_zone[origin] * len(sectors.names) + sectors.of_zone[destination]
            names = [f"{start} to {end}" for start in sectors.names for end in sectors.names]
            groupings["sector factor"] = pair, np.array(names), shape
        self.rows = [(CHANGE_IN_DETERRENCE, "", 0.0, change)]
        self._groups = []
        for parameter, (group, labels, before) in groupings.items():
            total = np.bincount(group, before)
            kept = np.flatnonzero(total > 0)
            factors = np.bincount(group, true_trips[own])[kept] / total[kept]
            named = zip(labels[kept], factors, strict=True)
            self.rows += [(parameter, str(label), 1.0, factor) for label, factor in named]
            self._groups.append((group, kept, total[kept]))

    def errors(self, of_cells: Array) -> Array:
        """Return the error that this error of the class's cells gives each of its `rows`."""
        of_factors = [np.bincount(by, of_cells)[kept] / total for by, kept, total in self._groups]
        return np.hstack([self._of_deterrence @ of_cells, *of_factors])


def _change_in_deterrence(
    cells: Cells, number: int, true_trips: Array
) -> tuple[float, Array, Array]:
    """Return the change of β with which the prior of one class, at the true trip ends, has the true
    mean cost. Also return by cell how that changes with one trip more, and the prior so changed."""
    own = cells.of_class(number)
    place = cells.origin[own], cells.destination[own]
    cost = cells.as_matrix((cells.cost / cells.mean_cost).clip(max=100), number)
    wanted = cells.as_matrix(true_trips, number)
    ends = wanted.sum(axis=1), wanted.sum(axis=0)
    shaped = furness(cells.as_matrix(cells.size, number), *ends)
    slope = (furness(shaped * np.exp(-NUDGE * cost), *ends) - shaped)[place] / NUDGE
    relative = slope / shaped[place].clip(1e-300)
    # Where the trip ends settle every cell, as with three zones, no β makes any difference.
    by_trip = relative / (slope @ relative + 1e-6 * wanted.sum())
    change = 0.0
    for _ in range(NEWTON_STEPS):
        step = float(np.clip(by_trip @ (wanted - shaped)[place], -1, 1))
        shaped = furness(shaped * np.exp(-step * cost), *ends)
        change += step
    return change / cells.mean_cost, by_trip / cells.mean_cost, shaped[place]


class _OfGravity:
    """The parameters of a prior from land use, fitted anew to the true trips."""

    number = 0  # of its only class

    def __init__(self, gravity: GravityModel, cells: Cells, true_trips: Array) -> None:
        slopes = gravity.slopes(cells)
        information = slopes.T @ (cells.prior[:, None] * slopes)
        information += OF_TOTAL**2 * cells.prior.sum() * gravity.usual_precision
        self._by_trip = np.linalg.solve(information, slopes.T)
        self._fitted = gravity.moved(self._by_trip @ (true_trips - cells.prior))
        before, after = gravity.figures(), self._fitted.figures()
        self._figures = np.array(list(after.values()))
        self.rows = [(*key, before[key], after[key]) for key in after]

    def errors(self, of_cells: Array) -> Array:
        """Return the error that this error of the cells gives each of the `rows`."""
        nudged = self._fitted.moved(NUDGE * (self._by_trip @ of_cells))
        return (np.array(list(nudged.figures().values())) - self._figures) / NUDGE
