"""The iterated method: the GLS estimator in a loop with the equilibrium.

Each round linearises the assignment about the current matrix, solves the GLS problem towards the
original prior, and moves as far that way as lowers the objective once traffic has settled.
"""

import numpy as np
import pandas as pd

from ..model import Array, Cells, Model
from ..observations.rows import Observations
from ..paths.equilibrium import Equilibrium, equilibrate
from ..runtime import announce, stage
from ..solvers.covariance import Covariance
from ..solvers.exact import exact
from ..solvers.problem import Problem
from .linearise import Linear
from .outcome import Outcome
from .weights import Weigher, Weights

WEIGHING_ROUNDS = 3  # after these the weights stand, so that the objective can be followed
SETTLED = 0.005  # the loop stops once a round lowers the objective by less than this share
TRIES = 3  # of ever shorter steps in one round


def gls_problem(cells: Cells, observed: Observations, linear: Linear, weights: Weights) -> Problem:
    """With each cell's paths tied together in one column of Δ, M is the identity."""
    counts = observed["count"] - linear.at(np.zeros(len(cells)))
    covariances = Covariance(weights.count_variance), weights.prior_cov
    cell, limits = np.arange(len(cells)), (cells.lower, cells.upper)
    problem = Problem(
        linear.rows, cell, counts, cells.prior, *covariances, *limits, linear.response
    )
    return problem.one_sided(observed["side"])


def objective_at(
    cells: Cells, observed: Observations, weights: Weights, state: Equilibrium
) -> float:
    misfit = observed.modelled(state.flows, state.blocks, state.demand) - observed["count"]
    misfit[misfit * observed["side"] < 0] = 0
    change = state.demand - cells.prior
    of_counts = misfit @ (misfit / weights.count_variance)
    return float(of_counts + change @ weights.prior_cov.solve(change)) / 2


def iterate(
    model: Model, cells: Cells, observed: Observations, weigher: Weigher, max_rounds: int
) -> Outcome:
    announce(0.05, "Equilibrating the prior")
    state = equilibrate(model, cells, np.clip(cells.prior, cells.lower, cells.upper))
    target: Array | None = None
    step, history, converged = 1.0, [], False
    for number in range(1, max_rounds + 1):
        announce(0.6 - 0.5 * 0.75 ** (number - 1), f"Round {number}")
        linears = weigher.linearise(model, state)
        linear = linears[0]
        if number <= WEIGHING_ROUNDS:
            (weights, linear), step = weigher(linears), 1.0
        with stage("solve"):
            problem = gls_problem(cells, observed, linear, weights)
            optimum = exact(problem, target)
            before = objective = objective_at(cells, observed, weights, state)
            target, taken, promised = optimum.flows, 0.0, before - problem.objective(optimum.flows)
        for _ in range(TRIES):
            demand = (1 - step) * state.demand + step * target[: len(cells)]
            trial = equilibrate(model, cells, demand.clip(cells.lower, cells.upper), state.blocks)
            gain = before - objective_at(cells, observed, weights, trial)
            if gain > 0:
                state, objective, taken = trial, before - gain, step
            if gain < promised * step * (2 - step) / 2:  # less than half of what the line foresaw
                step /= 2
            if taken:
                break
        history.append((number, before, objective, taken, state.gap))
        if number >= WEIGHING_ROUNDS and before - objective <= SETTLED * before + 1e-9:
            # Far short of what the line promised, the loop is stuck rather than settled.
            converged = optimum.converged and promised <= before / 2 + 1
            break
    rounds = pd.DataFrame(
        history, columns=["round", "objective_before", "objective", "step", "gap"]
    )
    details = {"rounds": len(rounds), "converged": converged, "equilibrium_gap": state.gap}
    return Outcome(state.blocks, state, weights, objective, details, rounds)
