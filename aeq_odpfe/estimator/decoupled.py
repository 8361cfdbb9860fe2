"""The decoupled method of Nie, Zhang and Recker (2005): link costs, then the cost-identical paths
as Δ and M, then one GLS solve for the path flows."""

from functools import partial

import numpy as np
from scipy.sparse import csr_array, hstack

from ..core.arrays import Array
from ..core.cells import Cells
from ..core.network import Model
from ..core.observations import Observations, TravelTimes
from ..core.options import EstimatorSettings
from ..core.runtime import announce, in_parallel, stage
from ..routes.decomposition import equilibrium_paths
from ..routes.delay_functions import times_and_slopes, total_load
from ..routes.delta_and_m import (
    PathBlock,
    cell_of_paths,
    cost_identical_paths,
    is_among,
    path_incidence,
    shares_of,
    union,
    with_shares,
)
from ..routes.equilibrium import Equilibrium, equilibrate, usual_gap
from .acpfe import refuse_if_large
from .bare_model import optimise
from .gls_problem import Covariance, Problem
from .iterated import WEIGHING_STEPS
from .linear_model import LinearModel
from .outcome import Outcome
from .task import Estimate, Task
from .weights import FIRST_SENSITIVITY, Weights

TOLERANCE = 1e-5  # the paper's


def decouple(
    task: Task,
    observations: Observations,
    settings: EstimatorSettings,
    times: Array | None,
    travel_times: TravelTimes | None,
    most_arcs: int,
) -> Outcome:
    """Estimate the matrix by the paper's method. `observations` include those that are held out.
    `times` are the link times of a stored assignment, if the costs come from one."""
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
        flows = flows if settings.costs == "prior" else counted_flows(observed, flows)
        times, _ = times_and_slopes(model.network, total_load(model, flows))
        if travel_times is not None and settings.costs in (None, "observed"):
            fitted = travel_times.fitted
            on_links = (fitted["observed"] - fitted.at_turns).clip(0.1 * fitted["observed"])
            times = _with_sums(times, rows=fitted.on_arcs, sums=on_links)
    announce(0.15, "Finding cost-identical paths")
    blocks, capped = _paths(model, cells, times, prior.equilibrium, settings, most_arcs)
    cell = cell_of_paths(blocks)
    if settings.solver == "acpfe":
        refuse_if_large(len(cell))

    announce(0.25, "Weighing the counts")
    # Free path flows already take up what the network gets wrong, so the weights stay as found.
    weights = LinearModel(task, prior, FIRST_SENSITIVITY).weigh(
        last=None, steps=sum(WEIGHING_STEPS), judges_routes=False
    )
    with stage("paths"):
        rows = path_incidence(observed, blocks)
    levels = observed.free_levels(prior.modelled)
    problem = Problem(
        rows=rows,
        cell=cell,
        counts=observed["count"] - observed.offset,
        prior=cells.prior,
        count_cov=Covariance(weights.count_variance, csr_array(levels) if levels.size else None),
        prior_cov=_prior_covariance(task, weights),
        lower=cells.lower,
        upper=cells.upper,
    ).one_sided(observed["sign"])
    announce(0.35, f"Solving for {len(cell):,} paths")
    optimum = optimise(problem, settings.solver)

    path_flows = optimum.flows[: len(cell)]
    demand = np.bincount(cell, path_flows, len(cells))
    blocks = with_shares(blocks, path_flows / demand[cell].clip(1e-300))
    announce(0.55, "Equilibrating the estimate")
    equilibrium = settle(task.within_limits(demand), prior.equilibrium)
    details = dict(
        paths=len(cell),
        solver=settings.solver,
        iterations=optimum.iterations,
        converged=optimum.converged,
        kkt_residual=problem.kkt_residual(optimum.flows),
        active_paths=int((path_flows == 0).sum()),
        capped_pairs=capped,
        coverage=_coverage(model, cells, equilibrium, blocks),
    )
    all_rows = path_incidence(observations, blocks)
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
    """Return S, the covariance of the prior's errors. The solvers need a variance above zero even
    in the cells that cannot move."""
    cells = task.cells
    shared = task.weigher.shared
    diagonal = np.where(cells.movable, weights.cell_variance(cells.size, cells), 1.0)
    if not shared.columns:
        return Covariance(diagonal)
    factors = shared.as_sparse()
    factors.data *= np.repeat(cells.size * cells.movable, np.diff(factors.indptr))
    factors.data *= shared.by_column(weights.shared_sizes)[factors.indices]
    return Covariance(diagonal, factors)


def counted_flows(observed: Observations, flows: Array) -> Array:
    """Return the flows by class and arc, with the link counts in place of those on the counted
    links."""
    links = observed.where((observed["kind"] == "link") & (observed["sign"] == 0))
    rows = hstack(links.on_arcs, format="csr")  # counts x (classes x arcs)
    rows.eliminate_zeros()
    counts = (links["count"] - links.offset).clip(0)
    return _with_sums(flows.ravel(), rows=rows, sums=counts).reshape(flows.shape)


def _with_sums(values: Array, rows: csr_array, sums: Array) -> Array:
    """Return the values, scaled so that each of the `rows` adds up to its sum. A sum of several
    terms is shared out as the values are, and a narrower sum then has the last word."""
    terms = np.diff(rows.indptr)
    for width in np.unique(terms)[::-1]:
        alike = np.flatnonzero(terms == width)
        basis = values + 1e-9
        factor = sums[alike] / (rows[alike] @ basis)
        shares = rows[alike].T  # so each part of a link counts by its length
        weight = shares @ np.ones(len(alike))
        counted = basis * (shares @ factor) / weight.clip(1e-12)
        values = np.where(weight > 0, counted, values)
    return values


@stage("paths")
def _paths(
    model: Model,
    cells: Cells,
    times: Array,
    prior: Equilibrium,
    settings: EstimatorSettings,
    most_arcs: int,
) -> tuple[list[PathBlock], int]:
    """Return the paths to solve on, and the number of cells whose list was cut short.

    Costs from noisy counts or a loose assignment miss many equilibrium paths, and a wider tolerance
    explodes. So by default the paths of the prior's own equilibrium are added.
    """
    search = partial(cost_identical_paths, model, cells, most_paths=settings.max_paths)
    if settings.tolerance is not None:
        return search(times=times, tolerance=settings.tolerance, most_arcs=most_arcs)
    given, capped = search(times=times, tolerance=TOLERANCE, most_arcs=most_arcs // 2)
    of_prior, also_capped = search(
        times=prior.times[0], tolerance=TOLERANCE, most_arcs=most_arcs // 2
    )
    used = equilibrium_paths(model, cells, prior)
    merged = in_parallel(lambda i: union(union(given[i], of_prior[i]), used[i]), range(len(given)))
    return merged, max(capped, also_capped)


def _coverage(
    model: Model, cells: Cells, equilibrium: Equilibrium, blocks: list[PathBlock]
) -> float:
    """Return the share of the adjusted matrix's equilibrium flow that runs on the estimator's
    paths."""
    used = equilibrium_paths(model, cells, equilibrium)
    is_listed = [
        is_among(part.paths, block.paths) for part, block in zip(used, blocks, strict=True)
    ]
    flows = shares_of(used) * equilibrium.demand[cell_of_paths(used)]
    return float(flows @ np.concatenate(is_listed) / (flows.sum() or 1))
