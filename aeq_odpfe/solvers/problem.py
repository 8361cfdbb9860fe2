"""The paper's equation 20, in the form that all solvers share:

    min ½ (x - Δf)ᵀ T⁻¹ (x - Δf) + ½ (Mf - q₀)ᵀ S⁻¹ (Mf - q₀),   f ≥ 0,   lower ≤ Mf ≤ upper

f holds the path flows, x the counts and q₀ the prior. The gradient is Vf - b, where
V = ΔᵀT⁻¹Δ + MᵀS⁻¹M.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, vstack

from ..core.arrays import Array
from ..core.linear_algebra import summing_matrix
from .covariance import Covariance


@dataclass(frozen=True)
class Problem:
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
        """cells x paths."""
        return summing_matrix(self.cell, self.cells)

    def link_flows(self, flows: Array) -> Array:
        """Δf: from a value for each path to one for each count."""
        return self.rows.T @ flows

    def path_sums(self, values: Array) -> Array:
        """Δᵀ values: from a value for each count to one for each path."""
        return self.rows @ values

    def evaluate(self, flows: Array) -> tuple[float, Array]:
        """The objective, and its gradient. At the optimum, that holds the paper's multipliers λ."""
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
        """About the diagonal of V, which sets the scale of each path."""
        of_counts = self.rows.power(2) @ (1 / self.count_cov.diagonal)
        diagonal = of_counts + 1 / self.prior_cov.diagonal[self.cell]
        return np.where(diagonal > 0, diagonal, diagonal.max() or 1)

    def merged(self) -> "Problem":
        """With the same optimum, and one row for all counts that the same paths pass, as on
        links in series. The cost of solving goes with the cube of the rows."""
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
        """Counts with side 1 become upper bounds, and with -1 lower bounds. Each gets a slack: one
        more path, at the end and in a cell of its own, whose flow costs next to nothing."""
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
        """The largest move that a path would make on its own, relative to the largest flow."""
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
    flows: Array  # by path
    iterations: int
    converged: bool = True
