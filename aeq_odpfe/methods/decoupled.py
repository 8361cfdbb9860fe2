"""The paper's method: link costs, then cost-identical paths, then one GLS solve."""

import numpy as np
import pandas as pd
from scipy.sparse import hstack

from ..model import Array, Cells, Model
from ..observations.rows import Observations
from ..paths.delay import times_and_slopes, total_load
from ..paths.equilibrium import Equilibrium, equilibrate
from ..paths.identical import cost_identical_paths
from ..paths.pathset import Block, cell_of_paths, found_in, shares_of, union, with_shares
from ..runtime import announce, in_parallel, stage
from ..settings import Settings
from ..solvers.acpfe import refuse_if_large
from ..solvers.covariance import Covariance
from ..solvers.problem import Problem
from ..solvers.solve import kkt_residual, optimise
from .outcome import Outcome
from .weights import Weigher

TOLERANCE = 1e-5  # the paper's


def decouple(
    model: Model,
    cells: Cells,
    observed: Observations,
    weigher: Weigher,
    s: Settings,
    times: Array | None,
    most_arcs: int,
) -> Outcome:
    """`times` are those of a stored assignment, if the costs come from one."""
    announce(0.05, "Equilibrating the prior")
    prior = equilibrate(model, cells, cells.prior)
    if times is None:
        flows = prior.flows if s.costs == "prior" else counted_flows(observed, prior.flows)
        times, _ = times_and_slopes(model.network, total_load(model, flows))
    announce(0.15, "Finding cost-identical paths")
    blocks, capped = _paths(model, cells, times, prior, s, most_arcs)
    cell = cell_of_paths(blocks)
    if s.solver == "acpfe":
        refuse_if_large(len(cell))

    announce(0.25, "Weighing the counts")
    weights, _ = weigher(weigher.linearise(model, prior))
    with stage("paths"):
        rows, counts = observed.of_paths(blocks), observed["count"] - observed.offset
    covariances = Covariance(weights.count_variance), weights.prior_cov
    problem = Problem(rows, cell, counts, cells.prior, *covariances, cells.lower, cells.upper)
    problem = problem.one_sided(observed["side"])
    announce(0.35, f"Solving for {len(cell):,} paths")
    optimum = optimise(problem, s.solver)

    flows = optimum.flows[: len(cell)]
    demand = np.bincount(cell, flows, len(cells))
    blocks = with_shares(blocks, flows / demand[cell].clip(1e-300))
    announce(0.55, "Equilibrating the estimate")
    state = equilibrate(model, cells, demand.clip(cells.lower, cells.upper), prior.blocks)
    details = {
        "solver": s.solver,
        "iterations": optimum.iterations,
        "converged": optimum.converged,
        "kkt_residual": kkt_residual(problem, optimum.flows),
        "active_paths": int((flows == 0).sum()),
        "capped_pairs": capped,
        "coverage": _coverage(state, blocks),
    }
    return Outcome(
        blocks, state, weights, problem.objective(optimum.flows), details, pd.DataFrame()
    )


def counted_flows(observed: Observations, flows: Array) -> Array:
    """The flows, with the link counts put in. A count of several directions or classes is
    shared out as the flows are, and a narrower count then has the last word."""
    links = observed.where((observed["kind"] == "link") & (observed["side"] == 0))
    rows, flat = hstack(links.on_arcs, format="csr"), flows.ravel().copy()
    rows.eliminate_zeros()
    terms = np.diff(rows.indptr)
    for width in np.unique(terms)[::-1]:
        at = np.flatnonzero(terms == width)
        part, basis = rows[at], flat + 1e-9
        factor = (links["count"] - links.offset)[at].clip(0) / (part @ basis)
        touched = part.sign().T
        times = touched @ np.ones(len(at))
        flat = np.where(times > 0, basis * (touched @ factor) / times.clip(1), flat)
    return flat.reshape(flows.shape)


@stage("paths")
def _paths(
    model: Model, cells: Cells, times: Array, prior: Equilibrium, s: Settings, most_arcs: int
) -> tuple[list[Block], int]:
    """Costs from noisy counts or a loose assignment miss many equilibrium paths, and a wider
    tolerance explodes. So by default the paths of the prior's own equilibrium are added."""
    if s.tolerance is not None:
        return cost_identical_paths(model, cells, times, s.tolerance, s.max_paths, most_arcs)
    (given, capped), (settled, also_capped) = (
        cost_identical_paths(model, cells, costs, TOLERANCE, s.max_paths, most_arcs // 2)
        for costs in (times, prior.times)
    )
    merged = in_parallel(
        lambda three: union(union(*three[:2]), three[2]),
        zip(given, settled, prior.blocks, strict=True),
    )
    return merged, max(capped, also_capped)


def _coverage(state: Equilibrium, blocks: list[Block]) -> float:
    """The share of the adjusted matrix's equilibrium flow that runs on the estimator's paths."""
    found = [
        found_in(own.paths, block.paths) for own, block in zip(state.blocks, blocks, strict=True)
    ]
    flows = shares_of(state.blocks) * state.demand[cell_of_paths(state.blocks)]
    return float(flows @ np.concatenate(found) / (flows.sum() or 1))
