"""Newton's equations (V + Θ + MᵀΞM) d = g, solved in the space of the counts.

Θ and Ξ are diagonal, and hold back paths and cells that are near or on a bound. Without the
counts the matrix has one small block for each cell, with a known inverse N. By Woodbury's
identity, what remains is one Cholesky factorisation of T + ΔNΔᵀ, however many paths there are.
"""

import numpy as np
from scipy.linalg import cho_solve, solve_triangular
from scipy.sparse import csr_array

from ..core.arrays import Array
from ..core.linear_algebra import (
    GramTerm,
    cholesky_solve,
    cross_product,
    gram,
    matmul,
    robust_cholesky,
    summing_matrix,
)
from .problem import Problem


class _Detours:
    """Paths as differences from the first of their cell, which are far sparser than the paths."""

    def __init__(self, problem: Problem) -> None:
        rows = problem.rows
        cell = problem.cell
        paths = np.arange(problem.paths)
        first_path = np.full(problem.cells, -1)
        first_path[cell[::-1]] = paths[::-1]
        self.cells = problem.cells
        self.paths = np.flatnonzero(first_path[cell] != paths)  # all but the first of each cell
        self.cell = cell[self.paths]
        self.differences = rows[self.paths] - rows[first_path[self.cell]]  # those x counts
        self.first_rows = rows  # cells x counts
        if not np.array_equal(cell, np.arange(problem.cells)):
            served = np.flatnonzero(first_path >= 0)
            self.first_rows = summing_matrix(served, problem.cells) @ rows[first_path[served]]

    def mean(self, shares: Array) -> csr_array:
        """cells x counts. With the first path added, it is the cell's row of proportions."""
        return summing_matrix(self.cell, self.cells, shares[self.paths]) @ self.differences


class Newton:
    """Call `factor` for each Θ and Ξ, and then `solve` for each g."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._detours = _Detours(problem)

    def factor(self, freedom: Array, stiffness: Array | float = 0.0) -> None:
        """`freedom` is 1/Θ, by path: zero fixes one, and infinity frees one that is alone in its
        cell. `stiffness` is Ξ, by cell."""
        problem = self._problem
        detours = self._detours
        cell_freedom = np.bincount(problem.cell, freedom, problem.cells)
        with np.errstate(divide="ignore"):
            resistance = 1 / cell_freedom + stiffness
            # Of each cell, if the errors that cells share are known.
            self._variance = 1 / (resistance + 1 / problem.prior_cov.diagonal)

        proportions = detours.first_rows
        scatter = []  # of each cell's paths about their mean
        self._freedom = None
        self._share = np.ones(problem.paths)
        if len(detours.paths):
            self._freedom = freedom
            self._share = freedom / np.maximum(cell_freedom, 1e-300)[problem.cell]
            mean = detours.mean(self._share)
            proportions = proportions + mean
            scatter = [
                GramTerm(matrix=detours.differences, weights=freedom[detours.paths]),
                GramTerm(matrix=mean, weights=-cell_freedom),
            ]
        square = gram([GramTerm(matrix=proportions, weights=self._variance), *scatter])
        if problem.prior_cov.factors is not None:
            square += self._of_shared_errors(proportions, resistance)
        problem.count_cov.add_to(square)
        self._cholesky = robust_cholesky(square)

    def _of_shared_errors(self, proportions: csr_array, resistance: Array) -> Array:
        """Their part of ΔNΔᵀ."""
        prior_cov = self._problem.prior_cov
        # How much of a shared error reaches each cell.
        self._passed = self._variance * (1 / prior_cov.diagonal)
        with np.errstate(divide="ignore"):
            self._capacitance = prior_cov.capacitance(1 / (prior_cov.diagonal + 1 / resistance))
        seen = cross_product(proportions, self._passed, prior_cov.factors)
        root = solve_triangular(self._capacitance[0], seen.T, lower=True, check_finite=False)
        return matmul(root.T, root)

    def solve(self, gradient: Array) -> Array:
        """d, by path."""
        problem = self._problem
        on_counts = problem.link_flows(self._without_counts(gradient))
        of_counts = problem.path_sums(cholesky_solve(self._cholesky, on_counts))
        return self._without_counts(gradient - of_counts)

    def _without_counts(self, gradient: Array) -> Array:
        """N gradient: each cell moves as a whole, and its paths trade flow with each other."""
        cell = self._problem.cell
        cells = self._problem.cells
        factors = self._problem.prior_cov.factors
        mean = np.bincount(cell, self._share * gradient, cells)
        moved = self._variance * mean
        if factors is not None:
            on_errors = factors.T @ (self._passed * mean)
            shared = cho_solve(self._capacitance, on_errors, check_finite=False)
            moved += self._passed * (factors @ shared)
        if self._freedom is None:
            return moved[cell]
        traded = self._freedom * (gradient - mean[cell])
        moved -= np.bincount(cell, traded, cells)  # zero but for rounding
        return self._share * moved[cell] + traded
