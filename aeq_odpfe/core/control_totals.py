"""Limits on the change in trip ends, in the total and in the mean trip length, for each class.

The solver meets them as observations that are bounds, and so very nearly. Proportional fitting then
makes them hold exactly.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
from scipy.sparse import vstack
from scipy.sparse.linalg import lsmr

from .arrays import Array
from .cells import Cells
from .linear_algebra import summing_matrix
from .network import Model
from .observations import Observations
from .options import Settings

END, TOTAL, LENGTH = LIMITS = "max_end_change", "max_total_change", "max_length_change"
CONTROL_TOTAL = "control total"
MARGIN = 1e-4  # of the allowed change: the fitting aims this far inside, so that it comes to an end
ROUNDING = 1e-10  # of a sum
NEAR = 0.01  # a sum with less than this share of its allowed change left is at its limit
FIRMNESS = 0.02  # the solver's standard error, as a share of the allowed change
MOST_SWEEPS = 1000
SWEEPS_ALONE = 50  # after so many, all sums are fitted at once
MOST_AT_ONCE = 0.2  # of a cell


@dataclass(frozen=True)
class Bound:
    """One side of a limit. For each group of cells, the sum of weight x trips is at most the
    group's `limit`, or at least that."""

    option: str
    name: str  # of a group's sum, with {} for its zone
    sign: int  # 1 for at most, -1 for at least
    group: Array  # by cell: its class, or that and its zone
    weight: Array | float  # by cell
    limit: Array  # by group
    scale: Array  # by group: what the allowed change is a share of
    share: float

    def excess(self, demand: Array) -> Array:
        """Return by group how far its sum is beyond the limit."""
        sums = np.bincount(self.group, self.weight * demand, len(self.limit))
        return self.sign * (sums - self.limit)

    def is_broken(self, demand: Array) -> Array:
        """Return by group whether its sum is beyond the limit by more than rounding."""
        return self.excess(demand) > ROUNDING * self.scale

    def is_reached(self, demand: Array) -> Array:
        """Return by group whether its sum has used up nearly all of the allowed change."""
        slack = (NEAR * self.share + 10 * ROUNDING) * self.scale
        return (self.excess(demand) >= -slack) & (self.scale > 0)

    def fitted(self, demand: Array, cells: Cells) -> Array:
        """Return the demand with the cells of each sum that is beyond its limit scaled back, as far
        as their own limits allow."""
        push = -self.sign * self.weight
        is_free = np.where(push > 0, demand < cells.upper, demand > cells.lower)
        wanted = (self.excess(demand) + MARGIN * self.share * self.scale).clip(0)
        reach = np.bincount(self.group, self.weight**2 * demand * is_free, len(wanted))
        step = np.divide(wanted, reach, out=np.zeros(len(reach)), where=reach > 0)
        return np.clip(demand * (1 + push * step[self.group]), cells.lower, cells.upper)


def control_totals(model: Model, cells: Cells, settings: Settings) -> list[Bound]:
    """Return the bounds that the user's limits set. Trip ends and totals include the trips that do
    not travel on the network, and mean lengths do not."""
    if all(getattr(settings, option) is None for option in LIMITS):
        return []
    first_zone = cells.user_class * cells.zones
    totals = [prior.sum() for prior in model.priors]
    productions = [prior.sum(axis=1) for prior in model.priors]
    attractions = [prior.sum(axis=0) for prior in model.priors]
    sums = [
        (END, "the production of zone {}", first_zone + cells.origin, np.ravel(productions)),
        (END, "the attraction of zone {}", first_zone + cells.destination, np.ravel(attractions)),
        (TOTAL, "the total", cells.user_class, np.array(totals)),
    ]
    bounds = []
    for (option, name, group, whole), sign in product(sums, (1, -1)):
        if (share := getattr(settings, option)) is not None:
            limit = np.bincount(group, cells.prior, len(whole)) + sign * share * whole
            bounds.append(Bound(option, name, sign, group, 1.0, limit, scale=whole, share=share))
    if (share := settings.max_length_change) is not None:
        groupings = [cells.user_class]
        if len(model.classes) > 1:  # their mix can change the mean of them all too
            groupings.append(np.zeros(len(cells), np.int32))
        bounds += [_of_length(cells, *how, share) for how in product(groupings, (1, -1))]
    return bounds


def _of_length(cells: Cells, group: Array, sign: int, share: float) -> Bound:
    """Return a bound on the mean trip length. A mean is below a limit if the trips' lengths, each
    less that limit, add up to less than 0."""
    trips = np.bincount(group, cells.prior)
    mean = np.bincount(group, cells.prior * cells.length) / trips.clip(1e-300)
    relative = np.divide(cells.length, mean[group], out=np.ones(len(cells)), where=mean[group] > 0)
    return Bound(
        option=LENGTH,
        name="the mean trip length",
        sign=sign,
        group=group,
        weight=relative - (1 + sign * share),
        limit=np.zeros(len(trips)),
        scale=trips,
        share=share,
    )


def within_bounds(demand: Array, cells: Cells, bounds: list[Bound]) -> Array:
    """Return a demand near this one that is within the cells' limits and the bounds, if those allow
    any."""
    demand = demand.clip(cells.lower, cells.upper)
    for sweep in range(1, MOST_SWEEPS + 1):
        if not any(bound.is_broken(demand).any() for bound in bounds):
            break
        if sweep % SWEEPS_ALONE:
            for bound in bounds:
                demand = bound.fitted(demand, cells)
        else:
            demand = _fitted_together(demand, cells, bounds)
    return demand


def _fitted_together(demand: Array, cells: Cells, bounds: list[Bound]) -> Array:
    """Return the demand after the least change that puts every tight sum on its limit. Sums that
    are nearly the same, as the mean length of one class and of all, undo each other when they are
    fitted in turn.
    """
    rows = []
    wanted = []
    for bound in bounds:
        excess = bound.excess(demand) + MARGIN * bound.share * bound.scale
        tight = np.flatnonzero((excess > -10 * ROUNDING * bound.scale) & (bound.scale > 0))
        weights = bound.sign * bound.weight / bound.scale[bound.group].clip(1e-300)
        rows.append(summing_matrix(bound.group, len(bound.limit), weights)[tight])
        wanted.append(-excess[tight] / bound.scale[tight])
    ease = np.sqrt(demand) * (cells.lower < demand) * (demand < cells.upper)
    change = lsmr(vstack(rows) * ease, np.concatenate(wanted), atol=1e-9, btol=1e-9, maxiter=200)[0]
    # Where the sums cannot all hold, the change would be wild.
    change = np.clip(ease * change, -MOST_AT_ONCE * demand, MOST_AT_ONCE * demand)
    return np.clip(demand + change, cells.lower, cells.upper)


def with_bounds(observed: Observations, cells: Cells, bounds: list[Bound]) -> Observations:
    """Return the observations with a further row for each bounded sum that can change. The sums of
    one zone and class in several periods are parts of one sum over the day, as counts by period
    are.
    """
    period = cells.day.period if cells.day else np.zeros(len(cells), int)
    class_of_day = cells.day.cells.user_class[cells.day.pair] if cells.day else cells.user_class
    for number, bound in enumerate(bounds):
        groups = np.unique(bound.group[cells.movable])
        groups = groups[bound.scale[groups] > 0]
        if not len(groups):
            continue
        weights = bound.weight * np.ones(len(cells))
        scale = bound.scale[groups]
        in_period = np.zeros((len(bound.limit), observed.in_period.shape[1]), bool)
        in_period[bound.group, period] = True
        zones = cells.zones if bound.option == END else 1
        of_day = np.zeros(len(bound.limit), int)
        of_day[bound.group] = class_of_day * zones + bound.group % zones
        table = {
            "kind": CONTROL_TOTAL,
            "count": scale,
            "std": FIRMNESS * max(bound.share, 0.005) * scale,
            "sign": float(bound.sign),
            "station": [f"{CONTROL_TOTAL} {number}.{group}" for group in groups],
            "sum": np.unique(of_day[groups], return_inverse=True)[1],
        }
        observed = observed.with_cell_sums(
            on_cells=summing_matrix(bound.group, len(bound.limit), weights)[groups],
            table=pd.DataFrame(table),
            offset=scale - bound.limit[groups],
            in_period=in_period[groups],
        )
    return observed


def at_their_limits(bounds: list[Bound], demand: Array) -> list[str]:
    """Return the options whose limits this demand has reached."""
    return list(dict.fromkeys(bound.option for bound in bounds if bound.is_reached(demand).any()))


def zones_at_limit(bounds: list[Bound], demand: Array, zones: int) -> int:
    """Return the number of zones whose production or attraction has reached its limit, in any class
    or period."""
    reached = [bound.is_reached(demand) for bound in bounds if bound.option == END]
    return int(np.reshape(reached, (-1, zones)).any(axis=0).sum())
