"""Newton's equations (V + Θ + MᵀΞM) d = g, solved in the space of the counts.

Θ and Ξ are diagonal, and hold back paths and cells that are near or on a bound. Without the
counts the matrix has one small block for each cell, with a known inverse N. By Woodbury's
identity, what remains is one Cholesky factorisation of T + ΔNΔᵀ, however many paths there are.
"""

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve, solve_triangular
from scipy.linalg.blas import dtrsv
from scipy.sparse import csr_array

from ..model import Array
from .problem import Problem
from .products import cross, gram, matmul, summing


class Detours:
    """Paths as differences from the first of their cell, which are far sparser than the paths."""

    def __init__(self, rows: csr_array, cell: Array, cells: int) -> None:
        first = np.full(cells, -1)
        first[cell[::-1]] = np.arange(len(cell))[::-1]
        self.others = np.flatnonzero(first[cell] != np.arange(len(cell)))
        self.cell, self.cells = cell[self.others], cells
        self.differences = rows[self.others] - rows[first[self.cell]]
        self.first = rows
        if not np.array_equal(cell, np.arange(cells)):
            served = np.flatnonzero(first >= 0)
            self.first = summing(served, cells) @ rows[first[served]]

    def mean(self, shares: Array) -> csr_array:
        """Each cell's mean difference; with the first path added, its row of proportions."""
        return summing(self.cell, self.cells, shares[self.others]) @ self.differences

    def spread(
        self, weights: Array, totals: Array, mean: csr_array
    ) -> list[tuple[csr_array, Array]]:
        """Terms for `gram`: the weighted scatter of each cell's paths about their mean."""
        return [(self.differences, weights[self.others]), (mean, -totals)]


class Newton:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.detours = Detours(problem.rows, problem.cell, len(problem.prior))

    def factor(self, freedom: Array, stiffness: Array | float = 0.0) -> None:
        """`freedom` is 1/Θ: zero fixes a path, and infinity frees one that is alone in its cell.
        `stiffness` is Ξ."""
        p, detours = self.problem, self.detours
        precision, factors = 1 / p.prior_cov.diagonal, p.prior_cov.factors
        total = np.bincount(p.cell, freedom, len(p.prior))
        with np.errstate(divide="ignore"):
            held = 1 / total + stiffness
            self.variance = 1 / (held + precision)  # of each cell, if the factors are known
        rows, terms = detours.first, []
        self.share, self.freedom = np.ones(p.paths), None
        if len(detours.others):
            self.share, self.freedom = freedom / np.maximum(total, 1e-300)[p.cell], freedom
            mean = detours.mean(self.share)
            rows, terms = rows + mean, detours.spread(freedom, total, mean)
        square = gram((rows, self.variance), *terms)
        if factors is not None:
            self.passed = self.variance * precision  # how much of a shared error reaches the cell
            with np.errstate(divide="ignore"):
                self.shared = p.prior_cov.capacitance(1 / (p.prior_cov.diagonal + 1 / held))
            seen = cross(rows, self.passed, factors)
            root = solve_triangular(self.shared[0], seen.T, lower=True, check_finite=False)
            square += matmul(root.T, root)
        p.count_cov.add_to(square)
        self.cholesky = robust_cholesky(square)

    def solve(self, g: Array) -> Array:
        p = self.problem
        factor = self.cholesky[0]  # two calls of BLAS take half the time of LAPACK's one
        on_links = dtrsv(
            factor, dtrsv(factor, p.link_flows(self._inverse(g)), lower=1), lower=1, trans=1
        )
        return self._inverse(g - p.path_sums(on_links))

    def _inverse(self, g: Array) -> Array:
        """Ng: each cell moves as a whole, and its paths trade flow with each other."""
        p, factors = self.problem, self.problem.prior_cov.factors
        mean = np.bincount(p.cell, self.share * g, len(p.prior))
        moved = self.variance * mean
        if factors is not None:
            shared = cho_solve(self.shared, factors.T @ (self.passed * mean), check_finite=False)
            moved += self.passed * (factors @ shared)
        if self.freedom is None:
            return moved[p.cell]
        traded = self.freedom * (g - mean[p.cell])
        moved -= np.bincount(p.cell, traded, len(p.prior))  # zero but for rounding
        return self.share * moved[p.cell] + traded


def robust_cholesky(square: Array) -> tuple[Array, bool]:
    """Overwrites `square`. Where rounding has left it indefinite, its diagonal is raised."""
    diagonal = square.diagonal().copy()
    for lift in 10.0 ** np.arange(-13, 0, 2):
        try:
            return cho_factor(square.T, lower=True, overwrite_a=True, check_finite=False)
        except LinAlgError:  # the other triangle is untouched
            below = np.tril(square, -1)
            square = below + below.T + np.diag(np.abs(diagonal) * (1 + lift))
    raise LinAlgError("The weights span too many orders of magnitude.")
