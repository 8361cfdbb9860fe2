"""What is to be estimated, and a matrix on the way there with its equilibrium."""

from dataclasses import dataclass, replace

import numpy as np

from ..core.arrays import Array
from ..core.cells import Cells
from ..core.control_totals import Bound, held
from ..core.network import Model
from ..core.observations import Observations
from ..core.traffic import Assigned, Traffic
from ..routes.equilibrium import Equilibrium, equilibrate
from ..routes.loading import as_assigned, traffic_of
from ..weights.choice import Weigher
from .cell_factors import Factors, SharedFactor


@dataclass(frozen=True)
class Task:
    """What stays the same from round to round."""

    model: Model
    cells: Cells
    observed: Observations  # those that are fitted, and then the control totals
    weigher: Weigher
    control_totals: list[Bound]

    def with_times(self, log_factor: Array) -> "Task":
        """Return the task with the free-flow time of each arc scaled."""
        return replace(self, model=self.model.with_times(np.exp(log_factor)))

    def within_limits(self, demand: Array) -> Array:
        return held(demand, self.cells, self.control_totals)

    def demand_of(self, factors: Factors) -> tuple[Array, SharedFactor]:
        """The matrix that has these factors, and its shared factor."""
        shared_factor = SharedFactor.of(self.cells, self.weigher.shared, factors.shared_errors)
        return self.within_limits(shared_factor.demand(self.cells, factors.specific)), shared_factor

    def moved(self, demand: Array) -> float:
        """The share of the trips: Σ |q - q₀| / Σ q₀."""
        change = np.abs(demand - self.cells.prior).sum()
        return float(change / (self.model.estimated_trips or self.cells.size.sum()))


@dataclass(frozen=True)
class Estimate:
    """A matrix, and its equilibrium."""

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
        """The matrix that has these factors."""
        demand, shared_factor = task.demand_of(factors)
        equilibrium = equilibrate(task.model, task.cells, demand, start)
        return cls._with_traffic(task, factors, shared_factor, equilibrium)

    @classmethod
    def at(cls, task: Task, equilibrium: Equilibrium, shared_errors: Array) -> "Estimate":
        """The matrix of this equilibrium. The cells' specific factors are what the shared leave."""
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
