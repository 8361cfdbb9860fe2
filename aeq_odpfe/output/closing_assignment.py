"""The assignment by which a matrix is judged: AequilibraE's where possible, or else our own."""

from dataclasses import replace

import numpy as np

from ..core.arrays import Array
from ..core.runtime import stage
from ..core.traffic import CHECKED, NEW_MATRIX, PRIOR, Assigned, Traffic
from ..project.assignment import assign
from ..read.inputs import Inputs
from ..routes.equilibrium import equilibrate
from ..routes.loading import as_assigned, balanced, traffic_of
from .reruns import earlier_assignment, fingerprint_of, remember

NO_EQUILIBRIUM = 1e-3  # the gap beyond which our flows stand in for an assignment cut short
PROGRESS = {PRIOR: 0.6, NEW_MATRIX: 0.75}


def checked(inputs: Inputs, which: str, demand: Array, ours: Assigned | None = None) -> Assigned:
    """Return the traffic of a matrix, from AequilibraE's assignment if --check asks for that.

    `which` is PRIOR or NEW_MATRIX, and `demand` is by cell. Our own equilibrium stands in if
    AequilibraE's stops far short of equilibrium. Give it as `ours` if it is at hand.
    """
    has_turns = len(inputs.observations.turns) > 0
    is_checked = which in CHECKED[inputs.settings.check]
    theirs = _by_aequilibrae(inputs, which, demand) if is_checked else None
    if theirs and not theirs.gap <= max(NO_EQUILIBRIUM, theirs.target_gap):
        theirs = None
    if theirs and not has_turns:
        return theirs
    ours = ours or _by_us(inputs, demand)
    if theirs is None:
        return replace(ours, traffic=balanced(inputs.model, inputs.cells, demand, ours.traffic))
    # AequilibraE has no turning flows, so those alone come from our own equilibrium.
    return replace(theirs, traffic=replace(theirs.traffic, on_turns=ours.traffic.on_turns))


def _by_us(inputs: Inputs, demand: Array) -> Assigned:
    equilibrium = equilibrate(inputs.model, inputs.cells, demand)
    traffic = traffic_of(inputs.model, inputs.cells, equilibrium, inputs.observations.turns)
    return as_assigned(equilibrium, traffic)


@stage("check")
def _by_aequilibrae(inputs: Inputs, which: str, demand: Array) -> Assigned:
    """Return AequilibraE's assignment of all periods, with the gap of the worst of them."""
    periods = range(len(inputs.model.by_period))
    parts = tuple(_of_period(inputs, which, demand, period) for period in periods)
    if len(parts) == 1:
        return parts[0]
    return replace(
        max(parts, key=lambda part: part.gap),
        traffic=Traffic.without_turns(np.vstack([part.flows for part in parts])),
        seconds=sum(part.seconds for part in parts),
        reused_from=parts[0].reused_from if all(part.reused_from for part in parts) else None,
        fingerprint=None,
        periods=parts,
    )


def _of_period(inputs: Inputs, which: str, demand: Array, period: int) -> Assigned:
    """Return AequilibraE's assignment of one period. The prior's is reused if the user has run it,
    or if an earlier run assigned exactly the same inputs."""
    if which == PRIOR and (executed := inputs.prior_assigned.get(period)):
        return executed
    model = inputs.model.by_period[period]
    classes = range(len(inputs.model.classes))[inputs.model.classes_of(period)]
    trips = [inputs.cells.as_matrix(demand, number) for number in classes]
    gap = inputs.settings.closing_gap
    max_iterations = inputs.settings.closing_iterations
    fingerprint = fingerprint_of(model, trips, gap, max_iterations)
    if which == PRIOR and (earlier := earlier_assignment(model, fingerprint)):
        return earlier
    assigned = assign(model, trips, gap, max_iterations, name=which, progress=PROGRESS[which])
    assigned = replace(assigned, fingerprint=fingerprint)
    remember(model, assigned)
    return assigned
