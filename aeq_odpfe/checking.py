"""The traffic by which a matrix is judged."""

from dataclasses import replace

from .inputs import Inputs
from .model import Array
from .paths.equilibrium import equilibrate
from .paths.traffic import Assigned, traffic_of
from .project.assign import assign
from .runtime import stage

PRIOR = "prior"
NEW_MATRIX = "new matrix"
PROGRESS = {PRIOR: 0.6, NEW_MATRIX: 0.75}


def checked(inputs: Inputs, which: str, demand: Array, ours: Assigned | None = None) -> Assigned:
    """`which` is PRIOR or NEW_MATRIX. `ours` is our own equilibrium of `demand`, if at hand."""
    theirs = _by_aequilibrae(inputs, which, demand)
    if not len(inputs.observations.turns):
        return theirs
    # AequilibraE has no turning flows, so those alone come from our own equilibrium.
    on_turns = (ours or _by_us(inputs, demand)).traffic.on_turns
    return replace(theirs, traffic=replace(theirs.traffic, on_turns=on_turns))


def _by_us(inputs: Inputs, demand: Array) -> Assigned:
    equilibrium = equilibrate(inputs.model, inputs.cells, demand)
    traffic = traffic_of(inputs.model, inputs.cells, equilibrium, inputs.observations.turn_arcs)
    return Assigned.ours(equilibrium, traffic)


@stage("check")
def _by_aequilibrae(inputs: Inputs, which: str, demand: Array) -> Assigned:
    model = inputs.model
    trips = [inputs.cells.as_matrix(demand, own) for own in range(len(model.classes))]
    gap = inputs.settings.gap or 1e-4
    max_iterations = inputs.settings.max_iterations or 1000
    return assign(model, trips, gap, max_iterations, name=which, progress=PROGRESS[which])
