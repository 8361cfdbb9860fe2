"""What is to be estimated, and a matrix on the way there.

The prior becomes the estimate as each cell is multiplied by two factors. One comes from the errors
that cells share. The other is specific to the cell, and follows from its gradient, which is how
fast more trips there would improve the fit.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..core.arrays import Array
from ..core.cells import Cells
from ..core.control_totals import Bound, within_bounds
from ..core.kernels import kernel
from ..core.network import Model
from ..core.observations import Observations
from ..core.runtime import in_parallel_slices
from ..core.traffic import Assigned, Traffic
from ..routes.equilibrium import Equilibrium, equilibrate
from ..routes.loading import as_assigned, traffic_of
from .shared_errors import SharedErrors
from .weights import Timing, Weigher, Weights

MOST_SHARED = 2.0  # in logarithms: the shared factor bends away from this, as from a cell's limits
AT_A_LIMIT = 0.4  # of the secant; this matches refits without the counts, on real models
MOST_SPECIFIC = 10.0  # a restrained cell's specific factor bends away from this


@dataclass(frozen=True)
class Factors:
    """The unknowns of an estimate. A cell is its prior + its size x (shared factor x specific
    factor - 1), within its limits."""

    shared_errors: Array  # by column of U
    specific: Array  # by cell

    @classmethod
    def none(cls, cells: Cells, shared: SharedErrors) -> "Factors":
        """Return the factors that leave the prior as it is."""
        return cls(shared_errors=np.zeros(shared.columns), specific=np.ones(len(cells)))

    def towards(self, other: "Factors", step: float) -> "Factors":
        """Return the factors that lie this share of the way to the other's."""
        return Factors(
            shared_errors=(1 - step) * self.shared_errors + step * other.shared_errors,
            specific=(1 - step) * self.specific + step * other.specific,
        )


@dataclass(frozen=True)
class SharedFactor:
    """The trips that each cell would have with the shared errors alone."""

    trips: Array  # its size x the factor
    slope: Array  # the derivative of `trips` by the cell's entry in U errors

    @classmethod
    def of(cls, cells: Cells, shared: SharedErrors, errors: Array) -> "SharedFactor":
        """Return the effect of these shared errors. A cell's factor is exp(room x tanh(e / room)),
        where e is the sum of its errors and room what its limits leave."""
        if not errors.any():
            return cls(trips=cells.size, slope=cells.size * cells.movable)
        relative = shared.times(errors)
        movable = cells.movable
        factor = cls(trips=np.empty(len(cells)), slope=np.empty(len(cells)))

        def fill_in(part: slice) -> None:
            rises = relative[part] > 0
            limit = np.where(rises, cells.upper[part], cells.lower[part])
            at_limit = np.clip(1 + (limit - cells.prior[part]) / cells.size[part], 1e-9, 1e9)
            room = np.clip(np.where(rises, 1, -1) * np.log(at_limit), 1e-9, MOST_SHARED)
            used = np.tanh(relative[part] / room)
            factor.trips[part] = cells.size[part] * np.exp(room * used)
            factor.slope[part] = factor.trips[part] * (1 - used**2) * movable[part]

        in_parallel_slices(fill_in, len(cells))
        return factor

    def demand(self, cells: Cells, specific: Array) -> Array:
        """Return the cells with these specific factors on top, within their limits."""
        return np.clip(cells.prior - cells.size + self.trips * specific, cells.lower, cells.upper)

    def specific_factors(self, cells: Cells, demand: Array) -> Array:
        """Return the specific factors that would give this demand."""
        return (demand - (cells.prior - cells.size)) / self.trips


class CellResponse:
    """Each cell's trips as a rising function of its gradient, with the shared factor held."""

    def __init__(
        self,
        cells: Cells,
        trips: Array,
        relative_variance: Array,
        threshold: float = 0.0,
        restraint: Array | float = 0.0,
        stated_variance: Array | None = None,
    ) -> None:
        """
        Args:
            cells: Those that respond.
            trips: By cell, what its specific factor multiplies.
            relative_variance: By cell, its variance over those trips.
            threshold: A relative change well below this is all but dropped.
            restraint: By cell, from 0 to 1. At 1 its factor stays under `MOST_SPECIFIC`.
            stated_variance: By cell. With it, trips are added instead, as in the paper.
        """
        self.cells = cells
        self.trips = trips
        self._relative_variance = relative_variance
        self._threshold = threshold
        self._restraint = np.broadcast_to(restraint, len(cells))
        self._stated_variance = stated_variance
        self.timing = Timing(cells, trips, is_stated=stated_variance is not None)
        self._at_rest: Array | float = 0.0
        if cells.day:
            self._at_rest = np.clip(cells.prior - cells.size + trips, cells.lower, cells.upper)

    @classmethod
    def of(cls, cells: Cells, weights: Weights, trips: Array) -> "CellResponse":
        """Return the response that the prior's covariance S implies. `trips` has each cell's size
        times its shared factor."""
        variance = weights.cell_error**2 * cells.over_the_day(trips)
        return cls(cells, trips, variance, stated_variance=weights.stated_variance)

    def __call__(self, gradient: Array) -> tuple[Array, Array]:
        """Return the trips of each cell, and their derivative by the gradient if all of a pair's
        periods have the same."""
        demand, slope = self._alone(self.timing.pooled(gradient))
        return self.timing.spread(demand, base=self._at_rest), slope

    def _alone(self, gradient: Array) -> tuple[Array, Array]:
        """Return the trips and their derivative if each period of a pair erred by itself."""
        cells = self.cells
        stated = self._stated_variance
        if stated is not None:  # the paper's model, which adds trips
            wanted = cells.prior + stated * gradient
            is_free = (cells.lower < wanted) & (wanted < cells.upper)
            return np.clip(wanted, cells.lower, cells.upper), stated * is_free

        demand = np.empty(len(gradient))
        slope = np.empty(len(gradient))

        def respond(part: slice) -> None:
            _multiplied(
                gradient=gradient[part],
                trips=self.trips[part],
                variance=self._relative_variance[part],
                threshold=self._threshold,
                restraint=self._restraint[part].copy(),  # the kernel reads a plain array fastest
                offset=cells.prior[part] - cells.size[part],  # not zero where a zero cell may grow
                lower=cells.lower[part],
                upper=cells.upper[part],
                demand=demand[part],
                slope=slope[part],
            )

        in_parallel_slices(respond, len(gradient))
        return demand, slope

    def secant(self, gradient: Array) -> Array:
        """Return each cell's change over its gradient."""
        gradient = self.timing.pooled(gradient)
        demand, tangent = self._alone(gradient)
        change = demand - self._alone(np.zeros(len(gradient)))[0]
        return np.divide(change, gradient, out=tangent, where=np.abs(change) > 1e-9 * self.trips)

    def typical_slope(self, gradient: Array) -> Array:
        """Return the slope of each cell's trips by its gradient, for the cross-validation.

        Leaving a count out takes all of the gradient from some cells and little from others. So
        this is the geometric mean of the secant and the tangent. A cell at its limit has no
        tangent, and yet comes away from there if its gradient falls enough.
        """
        secant = self.secant(gradient)
        demand, tangent = self._alone(self.timing.pooled(gradient))
        is_held = (demand <= self.cells.lower) | (demand >= self.cells.upper)
        return np.where(is_held, AT_A_LIMIT * secant, np.sqrt(secant * tangent))


@kernel
def _multiplied(
    gradient: Array,
    trips: Array,
    variance: Array,
    threshold: float,
    restraint: Array,
    offset: Array,
    lower: Array,
    upper: Array,
    demand: Array,
    slope: Array,
) -> None:
    """Fill in `demand` and `slope`.

    GLS would change a cell by the share u = variance x gradient. The factor is instead
    (u/4 + √(1 + u²/16))⁴. That is about exp(u), so it stays above zero, but its tails are only
    powers, so that no cell is all but emptied or blown up. A restraint of 1 also bends it away
    from MOST_SPECIFIC.
    """
    for cell in range(len(gradient)):
        linear = variance[cell] * gradient[cell]
        kept = linear**2 / (linear**2 + threshold**2) if threshold else 1.0
        change = kept * linear
        change_slope = variance[cell] * kept * (3 - 2 * kept)
        root = np.sqrt(1 + change**2 / 16)
        fourth_root = root + abs(change) / 4
        fourth_root = fourth_root if change > 0 else 1 / fourth_root
        factor = (fourth_root * fourth_root) ** 2
        factor_slope = factor / root * change_slope
        if factor > 1:
            bend = 1 / np.sqrt(1 + (restraint[cell] * (factor - 1) / (MOST_SPECIFIC - 1)) ** 2)
            factor = 1 + (factor - 1) * bend
            factor_slope *= bend**3
        wanted = offset[cell] + trips[cell] * factor
        demand[cell] = min(max(wanted, lower[cell]), upper[cell])
        is_free = (lower[cell] < wanted) & (wanted < upper[cell])
        slope[cell] = is_free * trips[cell] * factor_slope


@dataclass(frozen=True)
class Task:
    """The model, the cells and the observations of an estimate, which stay the same from round to
    round."""

    model: Model
    cells: Cells
    observed: Observations  # those that are fitted, and then the control totals
    weigher: Weigher
    control_totals: list[Bound]

    def with_times(self, log_factor: Array) -> "Task":
        """Return the task with the free-flow time of each arc scaled."""
        return replace(self, model=self.model.with_times(np.exp(log_factor)))

    def within_limits(self, demand: Array) -> Array:
        """Return a demand near this one that keeps all the user's limits."""
        return within_bounds(demand, self.cells, self.control_totals)

    def demand_of(self, factors: Factors) -> tuple[Array, SharedFactor]:
        """Return the cells that have these factors, and their shared factor."""
        shared_factor = SharedFactor.of(self.cells, self.weigher.shared, factors.shared_errors)
        return self.within_limits(shared_factor.demand(self.cells, factors.specific)), shared_factor

    def moved(self, demand: Array) -> float:
        """Return the share of the trips that have moved, which is Σ |cell - prior| / Σ prior."""
        change = np.abs(demand - self.cells.prior).sum()
        return float(change / (self.model.estimated_trips or self.cells.size.sum()))


@dataclass(frozen=True)
class Estimate:
    """A matrix with its equilibrium, and the value that this gives each observation."""

    factors: Factors
    shared_factor: SharedFactor
    equilibrium: Equilibrium
    traffic: Traffic
    modelled: Array  # by observation

    @property
    def demand(self) -> Array:
        return self.equilibrium.demand

    @property
    def assigned(self) -> Assigned:
        return as_assigned(self.equilibrium, self.traffic)

    @classmethod
    def of(cls, task: Task, factors: Factors, start: Equilibrium | None) -> "Estimate":
        """Assign the matrix that has these factors, going on from the equilibrium `start`."""
        demand, shared_factor = task.demand_of(factors)
        equilibrium = equilibrate(task.model, task.cells, demand, start)
        return cls._with_traffic(task, factors, shared_factor, equilibrium)

    @classmethod
    def at(cls, task: Task, equilibrium: Equilibrium, shared_errors: Array) -> "Estimate":
        """Return the estimate whose matrix has this equilibrium. The cells' specific factors are
        what the shared errors leave."""
        shared_factor = SharedFactor.of(task.cells, task.weigher.shared, shared_errors)
        specific = shared_factor.specific_factors(task.cells, equilibrium.demand)
        factors = Factors(shared_errors=shared_errors, specific=specific)
        return cls._with_traffic(task, factors, shared_factor, equilibrium)

    @classmethod
    def _with_traffic(
        cls, task: Task, factors: Factors, shared_factor: SharedFactor, equilibrium: Equilibrium
    ) -> "Estimate":
        traffic = traffic_of(task.model, task.cells, equilibrium, task.observed.turns)
        return cls(
            factors=factors,
            shared_factor=shared_factor,
            equilibrium=equilibrium,
            traffic=traffic,
            modelled=task.observed.modelled(traffic, equilibrium.demand),
        )
