"""The paper's equation 20, in the form that all solvers share:

min ½ (x - Δf)ᵀ T⁻¹ (x - Δf) + ½ (Mf - q₀)ᵀ S⁻¹ (Mf - q₀),   f ≥ 0,   lower ≤ Mf ≤ upper
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, vstack

from ..model import Array
from .covariance import Covariance
from .products import summing


@dataclass(frozen=True)
class Problem:
    rows: csr_array  # Δᵀ: one row a path
    cell: Array  # of each path: M
    counts: Array
    prior: Array
    count_cov: Covariance
    prior_cov: Covariance
    lower: Array
    upper: Array

    @property
    def paths(self) -> int:
        return len(self.cell)

    @cached_property
    def m(self) -> csr_array:
        return summing(self.cell, len(self.prior))

    def link_flows(self, flows: Array) -> Array:
        """Δf."""
        return self.rows.T @ flows

    def path_sums(self, values: Array) -> Array:
        """Δᵀv."""
        return self.rows @ values

    def evaluate(self, flows: Array) -> tuple[float, Array]:
        """The objective, and its gradient Vf - b: at the optimum, the paper's multipliers λ."""
        misfit, change = self.link_flows(flows) - self.counts, self.m @ flows - self.prior
        on_links, on_cells = self.count_cov.solve(misfit), self.prior_cov.solve(change)
        objective = float(misfit @ on_links + change @ on_cells) / 2
        return objective, self.path_sums(on_links) + on_cells[self.cell]

    def objective(self, flows: Array) -> float:
        return self.evaluate(flows)[0]

    def gradient(self, flows: Array) -> Array:
        return self.evaluate(flows)[1]

    @cached_property
    def curvature(self) -> Array:
        """About the diagonal of V, which sets the scale of each path."""
        on_links = self.rows.power(2) @ (1 / self.count_cov.diagonal)
        found = on_links + 1 / self.prior_cov.diagonal[self.cell]
        return np.where(found > 0, found, found.max() or 1)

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
        if not (n := len(bounds)):
            return self
        slacks = csr_array((side[bounds] * 1.0, (np.arange(n), bounds)), (n, self.rows.shape[1]))
        variance = self.rows[:, bounds].power(2).T @ self.prior_cov.diagonal[self.cell]
        variance += self.count_cov.diagonal[bounds]
        return replace(
            self,
            rows=vstack([self.rows, slacks], format="csr"),
            cell=np.r_[self.cell, len(self.prior) + np.arange(n)],
            prior=np.r_[self.prior, np.zeros(n)],
            prior_cov=self.prior_cov.extended(1e8 * variance),
            lower=np.r_[self.lower, np.zeros(n)],
            upper=np.r_[self.upper, np.full(n, np.inf)],
        )


@dataclass(frozen=True)
class Optimum:
    flows: Array
    iterations: int
    converged: bool = True
