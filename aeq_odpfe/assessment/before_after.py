"""Two matrices with their traffic: what every table of a comparison is made from."""

from dataclasses import dataclass, replace
from functools import cached_property

from ..inputs.gathering import Inputs
from ..model.traffic import Assigned
from ..observations.assembly import as_observations
from ..observations.plausibility import implausible_counts
from ..support.arrays import Array


@dataclass(frozen=True)
class Loaded:
    """One matrix, assigned."""

    matrices: list[Array]  # zones x zones for each class, in the network's order
    demand: Array  # by cell
    assigned: Assigned
    modelled: Array  # by observation


@dataclass(frozen=True)
class ClassChange:
    """The two matrices of one class that is estimated."""

    number: int
    core: str
    before: Array
    after: Array


@dataclass(frozen=True)
class BeforeAfter:
    inputs: Inputs
    before: Loaded
    after: Loaded

    @classmethod
    def of(
        cls, inputs: Inputs, matrices: list[Array], before: Assigned, after: Assigned
    ) -> "BeforeAfter":
        """Of the prior and these `matrices`."""
        return cls(
            inputs=inputs,
            before=_loaded(inputs, inputs.model.priors, before),
            after=_loaded(inputs, matrices, after),
        )

    @cached_property
    def implausible_counts(self) -> list[str]:
        return list(implausible_counts(self.inputs.observations, self.before.modelled))

    @property
    def changes(self) -> list[ClassChange]:
        return [
            ClassChange(
                number=number,
                core=users.core,
                before=self.before.matrices[number],
                after=self.after.matrices[number],
            )
            for number, users in enumerate(self.inputs.model.classes)
            if not users.background
        ]


def _loaded(inputs: Inputs, matrices: list[Array], assigned: Assigned) -> Loaded:
    # Trip ends take in the trips that do not travel, which are each matrix's own.
    classes = zip(inputs.model.classes, matrices, strict=True)
    model = replace(
        inputs.model, classes=tuple(replace(users, prior=matrix) for users, matrix in classes)
    )
    observations = as_observations(inputs.entries, model, inputs.cells, inputs.sectors)
    demand = inputs.cells.pick(matrices)
    return Loaded(
        matrices=matrices,
        demand=demand,
        assigned=assigned,
        modelled=observations.modelled(assigned.traffic, demand),
    )
