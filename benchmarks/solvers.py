"""The solvers against general ones, on the reference problems.

    python benchmarks/solvers.py TNTP [NETWORK ...]

Every link is counted exactly, the prior is 75% of the truth, the tolerance 1e-6 and γ 0.01.
"""

import sys
import time
from pathlib import Path

import clarabel
import numpy as np
import piqp
from scipy import sparse
from scipy.optimize import nnls
from tntp import Network

import aeq_odpfe
from aeq_odpfe.estimator.acpfe import MAX_PATHS

GAMMA = 0.01
OPTIMA = {"SiouxFalls": 59452.3411, "Anaheim": 10803.2794, "Winnipeg": 514.098517}
OPTIMA |= {"Barcelona": 5471.08170, "Chicago-Sketch": 57972.4441}


def reference_problem(network):
    counts, prior = (
        network.links[["link_id", "direction"]].assign(count=network.flows),
        0.75 * network.truth,
    )
    options = {"gamma": GAMMA, "tolerance": 1e-6, "max_iterations": 2}
    paths = aeq_odpfe.estimate(network.assignment(prior), counts, **options).path_flows
    links = paths["links"].str.split().explode().astype(int)
    delta = sparse.csr_array(
        (np.ones(len(links)), (links - 1, links.index)), (len(counts), len(paths))
    )
    cells, cell = np.unique(
        (paths["origin"] - 1) * len(prior) + paths["destination"] - 1, return_inverse=True
    )
    return (
        delta,
        sparse.csr_array((np.ones(len(paths)), (cell, paths.index))),
        network.flows,
        prior.ravel()[cells],
    )


def peers(delta, m, counts, prior):
    """With the residuals as variables, which keeps the problem sparse."""
    h, target = sparse.vstack([delta, GAMMA**0.5 * m]), np.r_[counts, GAMMA**0.5 * prior]
    rows, paths = h.shape
    cost = sparse.diags(np.r_[np.zeros(paths), np.ones(rows)], format="csc")
    equal, zeros = sparse.csc_matrix(sparse.hstack([h, -sparse.eye(rows)])), np.zeros(paths + rows)

    def by_clarabel():
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        both = sparse.vstack([equal, -sparse.eye(paths, paths + rows)], format="csc")
        cones = [clarabel.ZeroConeT(rows), clarabel.NonnegativeConeT(paths)]
        return (
            clarabel.DefaultSolver(cost, zeros, both, np.r_[target, zeros[:paths]], cones, settings)
            .solve()
            .obj_val
        )

    def by_piqp():
        solver = piqp.SparseSolver()
        solver.setup(cost, zeros, equal, target, x_l=np.r_[zeros[:paths], np.full(rows, -np.inf)])
        solver.solve()
        return solver.result.info.primal_obj

    found = {"Clarabel": by_clarabel, "PIQP": by_piqp}
    return found | (
        {"SciPy nnls": lambda: nnls(h.toarray(), target)[1] ** 2 / 2} if paths <= MAX_PATHS else {}
    )


if __name__ == "__main__":
    for solver in "auto", "sacpfe", "acpfe":  # load the compiled code
        aeq_odpfe.solve([[1, 1]], [[1, 1]], [1], [2], solver=solver)
    for name in sys.argv[2:] or OPTIMA:
        problem = reference_problem(Network.read(Path(sys.argv[1], name)))
        runs = peers(*problem)
        for solver in ["auto", "sacpfe"] + ["acpfe"] * ("SciPy nnls" in runs):
            runs[solver] = lambda s=solver, p=problem: (
                aeq_odpfe.solve(*p, 1, 1 / GAMMA, s).objective
            )
        print(f"{name}: {problem[0].shape[1]:,} paths")
        seconds = {}
        for solver, run in runs.items():
            start = time.perf_counter()
            objective, seconds[solver] = run(), time.perf_counter() - start
            best = min(seconds.get(peer, np.inf) for peer in ("Clarabel", "PIQP"))
            off = objective / OPTIMA.get(name, np.nan) - 1
            print(
                f"  {solver:11}{seconds[solver]:8.2f} s {best / seconds[solver]:6.1f} x "
                f"the better QP solver; objective {objective:.6f} ({off:+.0e})",
                flush=True,
            )
