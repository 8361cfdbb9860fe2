"""What the counts leave unknown: the GLS covariance S - S Jᵀ K⁻¹ J S of the estimate.

That matrix has cells x cells entries, so we draw from it instead. A draw is a made-up error of
the prior, less what the estimator would recover of it from made-up noisy counts.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve

from ..model import Array, Cells, Model
from ..observations.rows import Observations
from ..runtime import announce, in_parallel, stage
from ..solvers.newton import Newton
from ..solvers.problem import unmixed
from ..solvers.products import matmul, summing
from .iterated import gls_problem
from .linearise import Linearisation
from .outcome import Outcome

SITES = 20


@dataclass(frozen=True)
class Errors:
    """Standard errors, and what goes with them."""

    cells: Array
    productions: Array  # by class and zone
    attractions: Array
    arcs: Array  # of all classes' vehicles together
    seen: Array  # the share of each cell's trips that pass a fitted count
    sites: Array  # the arcs to count next, best first
    cuts: Array  # the share of all arcs' variance that each of them removes
    draws: int


@stage("uncertainty")
def standard_errors(model: Model, cells: Cells, observed: Observations, outcome: Outcome) -> Errors:
    weights, state, zones = outcome.weights, outcome.state, len(model.network.zones)
    linearised = Linearisation(model, cells, observed, state)
    linear, respond = (
        linearised.at(weights.sensitivity),
        linearised.path_response(weights.sensitivity),
    )
    problem = gls_problem(cells, observed, linear, weights)
    newton = Newton(problem)
    # The slacks are free, so that observations which are only bounds tell nothing.
    newton.factor(np.where(problem.lower < problem.upper, np.inf, 0))
    own, shared = (weights.prior_cov.diagonal * cells.movable)[:, None], weights.prior_cov.factors
    ends = [
        summing(cells.user_class * zones + end, zones * len(model.classes))
        for end in (cells.origin, cells.destination)
    ]
    cuts = np.cumsum([len(block.paths.share) for block in state.blocks])[:-1]

    batch = int(np.clip(2e7 // len(cells), 8, 100))
    batches = -(-int(np.clip(3e7 // (len(cells) + 5 * model.network.arcs), 300, 2000)) // batch)
    rng, on_arcs = np.random.default_rng(0), []
    squares = [np.zeros(len(cells)), *np.zeros((2, zones * len(model.classes)))]
    for number in range(batches):
        announce(0.9 + 0.07 * number / batches, "Working out standard errors")
        error = np.sqrt(own) * rng.standard_normal((len(cells), batch))
        if shared is not None:
            error += shared @ rng.standard_normal((shared.shape[1], batch))
        noise = np.sqrt(weights.count_variance)[:, None] * rng.standard_normal(
            (len(observed), batch)
        )
        pull = cho_solve(newton.cholesky, linear.apply(error) + noise, check_finite=False)
        pull = linear.rows @ unmixed(pull, linear.response)
        error -= own * pull if shared is None else own * pull + shared @ (shared.T @ pull)
        for total, draws in zip(squares, [error, *(end @ error for end in ends)], strict=True):
            total += np.einsum("ij,ij->i", draws, draws)
        parts = list(zip(state.blocks, np.split(respond(error), cuts), strict=True))
        loads = np.zeros((model.network.arcs, batch))
        for start in range(0, len(parts), 8):
            loads += sum(
                in_parallel(
                    lambda p: p[0].incidence(model.network.arcs).T @ p[1], parts[start : start + 8]
                )
            )
        on_arcs.append(loads)

    draws = batch * batches
    flows, (of_cells, leaving, arriving) = (
        np.hstack(on_arcs) / draws**0.5,
        (np.sqrt(s / draws) for s in squares),
    )
    passes = observed.where(observed.on_roads).of_paths(state.blocks)
    seen = np.bincount(
        linearised.cell, linearised.shares * (np.diff(passes.indptr) > 0), len(cells)
    )
    # A limit caps the error: no spread within a range exceeds half of it.
    of_cells = np.minimum(of_cells, (cells.upper - cells.lower) / 2)
    by_zone = leaving.reshape(-1, zones), arriving.reshape(-1, zones)
    sites = _next_sites(model, observed, outcome, flows)
    return Errors(of_cells, *by_zone, np.linalg.norm(flows, axis=1), seen, *sites, draws)


def _next_sites(
    model: Model, observed: Observations, outcome: Outcome, flows: Array
) -> tuple[Array, Array]:
    """Greedily, the counts that most cut the trace of the flows' covariance, flows flowsᵀ."""
    network, weights = model.network, outcome.weights
    # A new count is taken to be as exact, for its size, as the present ones, but a trickle is
    # not to be trusted.
    relative = np.median(
        np.sqrt(weights.count_variance * weights.trust) / observed["count"].clip(1)
    )
    volume = outcome.state.flows.sum(axis=0)
    noise = (relative * (volume + 0.1 * observed["count"].mean())) ** 2 + volume + 1e-12
    connector = np.minimum(network.tail, network.head) < len(network.zones)
    counted = sum(rows.T @ (observed["kind"] == "link") for rows in observed.on_arcs) > 0
    arcs = np.flatnonzero(~counted & (volume > 0) & (~connector | (connector.mean() > 0.9)))
    inner, candidates = matmul(flows.T, flows), flows[arcs]
    total, reach, chosen, cuts = (
        inner.trace(),
        matmul(candidates, inner),
        list[int](),
        list[float](),
    )
    for _ in range(min(SITES, len(arcs)) if total > 0 else 0):
        variance = np.einsum("ij,ij->i", candidates, candidates) + noise[arcs]
        gain = np.einsum("ij,ij->i", reach, candidates) / variance
        gain[chosen] = -1
        chosen.append(best := int(np.argmax(gain)))
        cuts.append(gain[best] / total)
        # The new count shrinks all draws along the one direction x that it measures.
        x = candidates[best] / np.sqrt(variance[best] + np.sqrt(variance[best] * noise[arcs[best]]))
        along = candidates @ x
        candidates -= np.outer(along, x)
        reach -= np.outer(along * (2 - x @ x), x @ inner)
        reach -= np.outer(reach @ x, x)
        inner -= np.outer(inner @ x, x)
        inner -= np.outer(x, x @ inner)
    return arcs[chosen], np.array(cuts)
