"""Two matrices with their traffic: what every table of a comparison is made from."""

from dataclasses import dataclass, replace

import numpy as np

from ..core.arrays import Array
from ..core.network import Model, day_totals, whole_day
from ..core.observations import Observations
from ..core.traffic import Assigned, Traffic
from ..read.assembly import as_observations
from ..read.inputs import Inputs
from .criteria import Hours


@dataclass(frozen=True)
class Loaded:
    """One matrix, assigned."""

    matrices: list[Array]  # zones x zones for each class, in the network's order
    demand: Array  # by cell
    assigned: Assigned
    modelled: Array  # by observation
    time_factor: Array | None = None  # by arc, if it was assigned on calibrated times

    def assigned_on(self, coded: Model) -> Model:
        return coded if self.time_factor is None else coded.with_times(self.time_factor)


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
    hours: Hours

    @classmethod
    def of(
        cls,
        inputs: Inputs,
        matrices: list[Array],
        before: Assigned,
        after: Assigned,
        time_factor: Array | None = None,
        real: Traffic | None = None,
    ) -> "BeforeAfter":
        """Of the prior and these `matrices`, which give any samples their factors. `real` is the
        best estimate of their traffic, if that is not the assigned."""
        if inputs.observations.samples:
            values = _observations(inputs, matrices).plain_values(
                real or after.traffic, inputs.cells.pick(matrices)
            )
            inputs = replace(inputs, observations=inputs.observations.expanded(values))
        return cls(
            inputs=inputs,
            before=_loaded(inputs, inputs.model.priors, before),
            after=replace(_loaded(inputs, matrices, after), time_factor=time_factor),
            hours=Hours.of(inputs.model, inputs.settings.period_hours),
        )

    @property
    def is_out_of_scale(self) -> bool:
        return any(warning.code == "off_scale" for warning in self.inputs.warnings)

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

    def of_period(self, period: int) -> "BeforeAfter":
        """With the observations of just that period."""
        inputs = self.inputs
        classes = inputs.model.classes_of(period)
        in_period = inputs.observations.in_period
        is_kept = in_period[:, period] & (in_period.sum(axis=1) == 1)
        observations = inputs.observations.where(is_kept)

        def part(loaded: Loaded) -> Loaded:
            assigned = (
                loaded.assigned.periods[period] if loaded.assigned.periods else loaded.assigned
            )
            traffic = Traffic.without_turns(loaded.assigned.flows[classes])
            return replace(
                loaded,
                matrices=loaded.matrices[classes],
                demand=loaded.demand[inputs.cells.of_classes(classes)],
                assigned=replace(assigned, traffic=traffic),
                modelled=loaded.modelled[is_kept],
            )

        return BeforeAfter(
            inputs=replace(
                inputs,
                settings=replace(
                    inputs.settings.by_period[period], junctions=(), calibrate_times=None
                ),
                model=inputs.model.periods[period].model,
                cells=inputs.cells.only(classes),
                observations=replace(observations, table=observations.table.assign(period="")),
                time_entries=[],
                accounts=[],
                warnings=[],
            ),
            before=part(self.before),
            after=part(self.after),
            hours=Hours({"": inputs.model.periods[period].hours}),
        )

    def whole_day(self) -> "BeforeAfter":
        """With each class's periods added up. It keeps all observations."""
        model = self.inputs.model
        day = self.inputs.cells.day
        if day is None:
            return self

        def summed(loaded: Loaded) -> Loaded:
            flows = np.array(day_totals(model, loaded.assigned.flows))
            return replace(
                loaded,
                matrices=day_totals(model, loaded.matrices),
                demand=np.bincount(day.pair, loaded.demand),
                assigned=replace(loaded.assigned, traffic=Traffic.without_turns(flows)),
            )

        inputs = replace(self.inputs, model=whole_day(model), cells=day.cells)
        return replace(self, inputs=inputs, before=summed(self.before), after=summed(self.after))


def _observations(inputs: Inputs, matrices: list[Array]) -> Observations:
    """Trip ends take in the trips that do not travel, which are each matrix's own."""
    model = inputs.model.with_priors(matrices)
    own = as_observations(inputs.entries, model, inputs.cells, inputs.sectors)
    return replace(own, table=inputs.observations.table)


def _loaded(inputs: Inputs, matrices: list[Array], assigned: Assigned) -> Loaded:
    observations = _observations(inputs, matrices)
    demand = inputs.cells.pick(matrices)
    return Loaded(
        matrices=matrices,
        demand=demand,
        assigned=assigned,
        modelled=observations.plain_values(assigned.traffic, demand),
    )
