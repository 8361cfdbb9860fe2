"""Two matrices with their traffic, from which every table of a comparison is made.

Elsewhere in this folder, a `pair` is a `BeforeAfter`.
"""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.network import Model, day_totals, whole_day
from ..core.observations import Observations
from ..core.traffic import Assigned, Traffic, geh
from ..read.assembly import as_observations
from ..read.inputs import Inputs
from .criteria import has_hourly_test

STAGES = "before", "after"


@dataclass(frozen=True)
class Loaded:
    """One matrix, with its assigned traffic and its value of each observation."""

    matrices: list[Array]  # zones x zones for each class, in the network's order
    demand: Array  # by cell
    assigned: Assigned
    modelled: Array  # by observation
    time_factor: Array | None = None  # by arc, if it was assigned on calibrated times

    def assigned_on(self, coded: Model) -> Model:
        """Return the model with the link times on which this matrix was assigned."""
        return coded if self.time_factor is None else coded.with_times(self.time_factor)


class ClassChange(NamedTuple):
    """The prior and the new matrix of one class that is estimated, as zones x zones."""

    number: int
    core: str
    before: Array
    after: Array


@dataclass(frozen=True)
class Hours:
    """The length of each period, which decides whether GEH means anything for its counts."""

    by_period: dict[str, float | None]  # None if unknown; a blank name stands for all periods

    @classmethod
    def of(cls, model: Model, hours: float | None) -> "Hours":
        """Return the lengths of the model's periods, or `hours` for a model without periods."""
        if not model.periods:
            return cls({"": hours})
        by_period = {period.name: period.hours for period in model.periods}
        return cls(by_period | {"": _total(list(by_period.values()))})

    def __getitem__(self, periods: str) -> float | None:
        """Return the total length of the periods in a label such as "am+pm"."""
        return _total([self.by_period[name] for name in periods.split("+")])

    def geh(self, modelled: Array, count: Array, periods: str = "") -> Array:
        """Return each count's GEH, or NaN unless the periods are known to last at most a peak."""
        return geh(modelled, count, self[periods] if has_hourly_test(self[periods]) else None)


@dataclass(frozen=True, kw_only=True)
class BeforeAfter(Inputs):
    """The inputs of a run, together with the prior and a new matrix as they were assigned."""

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
        """Return the prior of `inputs` beside the new `matrices`, one for each class.

        Any samples among the observations are expanded to the level of the new matrices. Their
        traffic is taken to be `real` for that purpose, or else the assigned traffic `after`.
        """
        if inputs.observations.samples:
            values = _observations(inputs, matrices).plain_values(
                real or after.traffic, inputs.cells.pick(matrices)
            )
            inputs = replace(inputs, observations=inputs.observations.expanded(values))
        return cls(
            **{field.name: getattr(inputs, field.name) for field in fields(Inputs)},
            before=_loaded(inputs, inputs.model.priors, before),
            after=replace(_loaded(inputs, matrices, after), time_factor=time_factor),
            hours=Hours.of(inputs.model, inputs.settings.period_hours),
        )

    @property
    def changes(self) -> list[ClassChange]:
        """The two matrices of each class, but for the classes that are only background traffic."""
        before, after = self.before.matrices, self.after.matrices
        return [
            ClassChange(number, users.core, before[number], after[number])
            for number, users in enumerate(self.model.classes)
            if not users.background
        ]

    def of_period(self, period: int) -> "BeforeAfter":
        """Return the part for one period, with the observations that cover that period alone."""
        classes = self.model.classes_of(period)
        in_period = self.observations.in_period
        is_kept = in_period[:, period] & (in_period.sum(axis=1) == 1)
        observations = self.observations.where(is_kept)

        def part(loaded: Loaded) -> Loaded:
            whole = loaded.assigned
            assigned = whole.periods[period] if whole.periods else whole
            return replace(
                loaded,
                matrices=loaded.matrices[classes],
                demand=loaded.demand[self.cells.of_classes(classes)],
                assigned=replace(assigned, traffic=Traffic.without_turns(whole.flows[classes])),
                modelled=loaded.modelled[is_kept],
            )

        return replace(
            self,
            settings=replace(self.settings.by_period[period], junctions=(), calibrate_times=None),
            model=self.model.periods[period].model,
            cells=self.cells.only(classes),
            observations=replace(observations, table=observations.table.assign(period="")),
            time_entries=[],
            accounts=[],
            warnings=[],
            before=part(self.before),
            after=part(self.after),
            hours=Hours({"": self.model.periods[period].hours}),
        )

    def whole_day(self) -> "BeforeAfter":
        """Return the totals of each class over all periods, with all the observations."""
        day = self.cells.day
        if day is None:
            return self

        def summed(loaded: Loaded) -> Loaded:
            flows = np.array(day_totals(self.model, loaded.assigned.flows))
            return replace(
                loaded,
                matrices=day_totals(self.model, loaded.matrices),
                demand=np.bincount(day.pair, loaded.demand),
                assigned=replace(loaded.assigned, traffic=Traffic.without_turns(flows)),
            )

        before, after = summed(self.before), summed(self.after)
        model = whole_day(self.model)
        return replace(self, model=model, cells=day.cells, before=before, after=after)


def _observations(inputs: Inputs, matrices: list[Array]) -> Observations:
    """Return the observations as they apply to these matrices. An observed trip end takes in the
    trips that do not travel, and each matrix has its own of those."""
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


def _total(hours: list[float | None]) -> float | None:
    return None if None in hours else sum(filter(None, hours))
