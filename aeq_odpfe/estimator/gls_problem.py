"""The paper's equation 20, in the form that its three solvers share:

    min ½ (x - Δf)ᵀ T⁻¹ (x - Δf) + ½ (Mf - q₀)ᵀ S⁻¹ (Mf - q₀),   f ≥ 0,   lower ≤ Mf ≤ upper

f holds the path flows, x the counts and q₀ the prior. Δ says which counts each path passes, and M
which cell it serves. T and S are the covariances of the errors of the counts and of the prior. The
gradient is Vf - b, where V = ΔᵀT⁻¹Δ + MᵀS⁻¹M and b = ΔᵀT⁻¹x + MᵀS⁻¹q₀.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve, eigh, solve_triangular
from scipy.sparse import block_diag, csr_array, issparse, vstack

from ..core.arrays import Array
from ..core.errors import refusal
from ..core.linear_algebra import (
    Cholesky,
    GramTerm,
    cholesky_solve,
    cross_product,
    gram,
    matmul,
    robust_cholesky,
    summing_matrix,
)


@dataclass(frozen=True)
class Covariance:
    """S or T, held as D + UUᵀ: a diagonal D for each entry's own error, and factors U for the
    errors that entries share."""

    diagonal: Array  # D
    factors: csr_array | None = None  # U: entries x factors

    @classmethod
    def of(cls, value: Any, size: int, name: str) -> "Covariance":
        """Return the covariance that a user gave as a number, a vector of variances or a full
        matrix."""
        full = np.asarray(value.toarray() if issparse(value) else value, float)
        if full.shape not in ((), (size,), (size, size)):
            raise refusal(
                "bad_covariance", f"{name} must be a number, {size} variances or {size} x {size}."
            )
        variance = np.broadcast_to(np.diagonal(full) if full.ndim == 2 else full, size).copy()
        if not np.isfinite(full).all() or (variance <= 0).any():
            raise refusal("bad_covariance", f"{name} must be finite, with variances above zero.")
        if full.ndim < 2 or np.count_nonzero(full) == size:
            return cls(variance)
        correlation = full / np.sqrt(np.outer(variance, variance))
        values, vectors = eigh(correlation)
        if not np.allclose(correlation, correlation.T, atol=1e-10) or values[0] <= 1e-12:
            raise refusal("bad_covariance", f"{name} must be symmetric and positive definite.")
        shared = np.sqrt(variance)[:, None] * vectors * np.sqrt(values - values[0])
        return cls(values[0] * variance, csr_array(shared))

    def capacitance(self, weights: Array) -> Cholesky:
        """Return the Cholesky factor of I + Uᵀ diag(weights) U, which Woodbury's identity needs."""
        inner = gram([GramTerm(matrix=self.factors, weights=weights)])
        inner[np.diag_indices_from(inner)] += 1
        return cho_factor(inner.T, lower=True, overwrite_a=True, check_finite=False)

    @cached_property
    def _woodbury(self) -> Cholesky:
        return self.capacitance(1 / self.diagonal)

    def solve(self, values: Array) -> Array:
        """Return the inverse times a vector or the columns of a matrix, by Woodbury's identity."""
        diagonal = self.diagonal if values.ndim == 1 else self.diagonal[:, None]
        if self.factors is None:
            return values / diagonal
        shared = cho_solve(self._woodbury, self.factors.T @ (values / diagonal), check_finite=False)
        return (values - self.factors @ shared) / diagonal

    def add_to(self, square: Array) -> None:
        """Add this covariance to a dense square array, in place."""
        square[np.diag_indices_from(square)] += self.diagonal
        if self.factors is not None:
            dense = self.factors.toarray()
            square += dense @ dense.T

    def beside(self, other: "Covariance") -> "Covariance":
        """Return the covariance of these entries followed by the other's, which are independent of
        them."""
        parts = [
            csr_array((len(part.diagonal), 0)) if part.factors is None else part.factors
            for part in (self, other)
        ]
        factors = csr_array(block_diag(parts, format="csr"))
        diagonal = np.r_[self.diagonal, other.diagonal]
        return Covariance(diagonal=diagonal, factors=factors if factors.shape[1] else None)


@dataclass(frozen=True)
class Problem:
    """The GLS problem on a list of paths."""

    rows: csr_array  # Δᵀ: paths x counts
    cell: Array  # of each path, which is M
    counts: Array
    prior: Array  # by cell, as are the limits
    count_cov: Covariance  # T
    prior_cov: Covariance  # S
    lower: Array
    upper: Array

    @property
    def paths(self) -> int:
        return len(self.cell)

    @property
    def cells(self) -> int:
        return len(self.prior)

    @cached_property
    def m(self) -> csr_array:
        """Return M as a sparse matrix of cells x paths."""
        return summing_matrix(self.cell, self.cells)

    def link_flows(self, flows: Array) -> Array:
        """Return Δf, the flow that these path flows put on each count."""
        return self.rows.T @ flows

    def path_sums(self, values: Array) -> Array:
        """Return Δᵀ values, which is for each path the sum of the values of the counts that it
        passes."""
        return self.rows @ values

    def evaluate(self, flows: Array) -> tuple[float, Array]:
        """Return the objective and its gradient. At the optimum, the gradient holds the paper's
        multipliers λ."""
        misfit = self.link_flows(flows) - self.counts
        change = self.m @ flows - self.prior
        weighted_misfit = self.count_cov.solve(misfit)
        weighted_change = self.prior_cov.solve(change)
        objective = float(misfit @ weighted_misfit + change @ weighted_change) / 2
        return objective, self.path_sums(weighted_misfit) + weighted_change[self.cell]

    def objective(self, flows: Array) -> float:
        return self.evaluate(flows)[0]

    def gradient(self, flows: Array) -> Array:
        return self.evaluate(flows)[1]

    @cached_property
    def curvature(self) -> Array:
        """Return about the diagonal of V, which sets the scale of each path's flow."""
        of_counts = self.rows.power(2) @ (1 / self.count_cov.diagonal)
        diagonal = of_counts + 1 / self.prior_cov.diagonal[self.cell]
        return np.where(diagonal > 0, diagonal, diagonal.max() or 1)

    def merged(self) -> "Problem":
        """Return a problem with the same optimum, and one row for all counts that the same paths
        pass, as on links in series. The cost of solving goes with the cube of the rows."""
        if self.count_cov.factors is not None:
            return self
        fingerprint = self.rows.T @ np.random.default_rng(0).standard_normal((self.paths, 2))
        _, first, group = np.unique(fingerprint, axis=0, return_index=True, return_inverse=True)
        precision = 1 / self.count_cov.diagonal
        variance = 1 / np.bincount(group, precision)
        counts = variance * np.bincount(group, precision * self.counts)
        rows = self.rows[:, first]
        rows.sort_indices()
        return replace(self, rows=rows, counts=counts, count_cov=Covariance(variance))

    def one_sided(self, side: Array) -> "Problem":
        """Return the problem in which counts with side 1 are upper bounds, and those with -1 lower
        bounds. Each gets a slack: one more path, at the end and in a cell of its own, whose flow
        costs next to nothing.
        """
        bounds = np.flatnonzero(side)
        if not len(bounds):
            return self
        each = np.arange(len(bounds))
        shape = len(bounds), len(self.counts)
        slacks = csr_array((side[bounds].astype(float), (each, bounds)), shape)
        variance = self.rows[:, bounds].power(2).T @ self.prior_cov.diagonal[self.cell]
        variance += self.count_cov.diagonal[bounds]
        return replace(
            self,
            rows=vstack([self.rows, slacks], format="csr"),
            cell=np.r_[self.cell, self.cells + each],
            prior=np.r_[self.prior, np.zeros(len(bounds))],
            prior_cov=self.prior_cov.beside(Covariance(1e8 * variance)),
            lower=np.r_[self.lower, np.zeros(len(bounds))],
            upper=np.r_[self.upper, np.full(len(bounds), np.inf)],
        )

    def kkt_residual(self, flows: Array) -> float:
        """Return how far these flows are from the optimum: the largest move that a path would make
        on its own, over the largest flow."""
        gradient = self.gradient(flows)
        demand = self.m @ flows
        # A cell on a limit of the user's has a multiplier, which offsets its cheapest path's.
        least = np.full(self.cells, np.inf)
        np.minimum.at(least, self.cell, gradient)
        near = 1e-6 * (demand + demand.mean())
        is_held_up = (demand <= self.lower + near) & (self.lower > 0) & (least > 0)
        is_held_down = (demand >= self.upper - near) & (least < 0)
        gradient -= np.where(is_held_up | is_held_down, least, 0)[self.cell]
        move = np.minimum(flows, gradient / self.curvature)
        return float(np.abs(move).max() / (flows.max() or 1))


@dataclass(frozen=True)
class Optimum:
    """The path flows that a solver found, and how it fared."""

    flows: Array  # by path
    iterations: int
    converged: bool = True


class _Detours:
    """The paths as differences from the first path of their cell, which are far sparser than the
    paths."""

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
        """Return each cell's mean difference from its first path, as cells x counts."""
        return summing_matrix(self.cell, self.cells, shares[self.paths]) @ self.differences


class Newton:
    """Newton's equations (V + Θ + MᵀΞM) d = g, solved in the space of the counts.

    Θ and Ξ are diagonal, and hold back paths and cells that are near or on a bound. Without the
    counts the matrix has one small block for each cell, with a known inverse N. By Woodbury's
    identity, what remains is one Cholesky factorisation of T + ΔNΔᵀ, however many paths there are.
    Call `factor` for each Θ and Ξ, and then `solve` for each g.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._detours = _Detours(problem)

    def factor(self, freedom: Array, stiffness: Array | float = 0.0) -> None:
        """Factorise the equations. `freedom` is 1/Θ, by path: zero fixes a path, and infinity frees
        one that is alone in its cell. `stiffness` is Ξ, by cell."""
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
        """Return the part of ΔNΔᵀ that comes from the errors which cells share."""
        prior_cov = self._problem.prior_cov
        # How much of a shared error reaches each cell.
        self._passed = self._variance * (1 / prior_cov.diagonal)
        with np.errstate(divide="ignore"):
            self._capacitance = prior_cov.capacitance(1 / (prior_cov.diagonal + 1 / resistance))
        seen = cross_product(proportions, self._passed, prior_cov.factors)
        root = solve_triangular(self._capacitance[0], seen.T, lower=True, check_finite=False)
        return matmul(root.T, root)

    def solve(self, gradient: Array) -> Array:
        """Return the step d for the gradient g. Both are by path."""
        problem = self._problem
        on_counts = problem.link_flows(self._without_counts(gradient))
        of_counts = problem.path_sums(cholesky_solve(self._cholesky, on_counts))
        return self._without_counts(gradient - of_counts)

    def _without_counts(self, gradient: Array) -> Array:
        """Return N gradient, the step if there were no counts. Each cell moves as a whole, and its
        paths trade flow with each other."""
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
