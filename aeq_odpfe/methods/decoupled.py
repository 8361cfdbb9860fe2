"""The paper's method: link costs, then cost-identical paths, then one GLS solve."""

from functools import partial

import numpy as np
from scipy.sparse import hstack

from ..model import Array, Cells, Model
from ..observations.rows import Observations
from ..paths.decomposition import equilibrium_paths
from ..paths.delay import times_and_slopes, total_load
from ..paths.equilibrium import Equilibrium, equilibrate, usual_gap
from ..paths.identical import cost_identical_paths
from ..paths.pathset import Block, cell_of_paths, found_in, shares_of, union, with_shares
from ..runtime import announce, in_parallel, stage
from ..settings import Settings
from ..solvers.acpfe import refuse_if_large
from ..solvers.covariance import Covariance
from ..solvers.problem import Problem
from ..solvers.solve import kkt_residual, optimise
from ..weights.choice import Weights
from .iterated import WEIGHING_STEPS
from .linear_model import Estimate, LinearModel, Task, route_sensitivity
from .outcome import Outcome

TOLERANCE = 1e-5  # the paper's


def decouple(
    task: Task, observations: Observations, s: Settings, times: Array | None, most_arcs: int
) -> Outcome:
    """`observations` include those held out. `times` are those of a stored assignment, if the
    costs come from one."""
    model = task.model
    cells = task.cells
    observed = task.observed
    announce(0.05, "Equilibrating the prior")
    # The paper's tolerance is finer than what breaks ties, and needs a tight equilibrium.
    settle = partial(equilibrate, model, cells, gap=usual_gap(model) / 10, tie_break=0.0)
    no_errors = np.zeros(task.weigher.shared.columns)
    prior = Estimate.at(task, settle(cells.prior), no_errors)
    if times is None:
        flows = prior.traffic.on_arcs
        flows = flows if s.costs == "prior" else counted_flows(observed, flows)
        times, _ = times_and_slopes(model.network, total_load(model, flows))
    announce(0.15, "Finding cost-identical paths")
    blocks, capped = _paths(model, cells, times, prior.equilibrium, s, most_arcs)
    cell = cell_of_paths(blocks)
    if s.solver == "acpfe":
        refuse_if_large(len(cell))

    announce(0.25, "Weighing the counts")
    # Free path flows already take up what the network gets wrong, so the weights stay as found.
    weights = LinearModel(task, prior, route_sensitivity(None)).weigh(
        last=None, steps=sum(WEIGHING_STEPS), may_be_plain=False
    )
    with stage("paths"):
        rows = observed.of_paths(blocks)
    problem = Problem(
        rows=rows,
        cell=cell,
        counts=observed["count"] - observed.offset,
        prior=cells.prior,
        count_cov=Covariance(weights.count_variance),
        prior_cov=_prior_covariance(task, weights),
        lower=cells.lower,
        upper=cells.upper,
    ).one_sided(observed["side"])
    announce(0.35, f"Solving for {len(cell):,} paths")
    optimum = optimise(problem, s.solver)

    path_flows = optimum.flows[: len(cell)]
    demand = np.bincount(cell, path_flows, len(cells))
    blocks = with_shares(blocks, path_flows / demand[cell].clip(1e-300))
    announce(0.55, "Equilibrating the estimate")
    equilibrium = settle(demand.clip(cells.lower, cells.upper), prior.equilibrium)
    details = {
        "paths": len(cell),
        "solver": s.solver,
        "iterations": optimum.iterations,
        "converged": optimum.converged,
        "kkt_residual": kkt_residual(problem, optimum.flows),
        "active_paths": int((path_flows == 0).sum()),
        "capped_pairs": capped,
        "coverage": _coverage(model, cells, equilibrium, blocks),
    }
    all_rows = observations.of_paths(blocks)
    return Outcome(
        task=task,
        before=prior.assigned,
        estimate=Estimate.at(task, equilibrium, no_errors),
        weights=weights,
        objective=problem.objective(optimum.flows),
        details=details,
        in_solver=observations.offset + path_flows @ all_rows,
        is_crossed=abs(all_rows).sum(axis=0) > 0,
        blocks=blocks,
    )


def _prior_covariance(task: Task, weights: Weights) -> Covariance:
    """S. The solvers need a variance above zero even in the cells that cannot move."""
    cells = task.cells
    shared = task.weigher.shared
    own = np.where(cells.movable, weights.own_variance(cells.size, cells), 1.0)
    if not shared.columns:
        return Covariance(own)
    factors = shared.as_sparse()
    factors.data *= np.repeat(cells.size * cells.movable, len(shared.kinds))
    factors.data *= shared.by_column(weights.shared_sizes)[factors.indices]
    return Covariance(own, factors)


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
        zip(given, settled, equilibrium_paths(model, cells, prior), strict=True),
    )
    return merged, max(capped, also_capped)


def _coverage(model: Model, cells: Cells, equilibrium: Equilibrium, blocks: list[Block]) -> float:
    """The share of the adjusted matrix's equilibrium flow that runs on the estimator's paths."""
    used = equilibrium_paths(model, cells, equilibrium)
    is_listed = [found_in(own.paths, block.paths) for own, block in zip(used, blocks, strict=True)]
    flows = shares_of(used) * equilibrium.demand[cell_of_paths(used)]
    return float(flows @ np.concatenate(is_listed) / (flows.sum() or 1))
