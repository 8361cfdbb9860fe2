"""S and T, each as a diagonal plus shared factors: D + UUᵀ."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve, eigh
from scipy.sparse import block_diag, csr_array, issparse

from ..core.arrays import Array
from ..core.errors import refusal
from ..core.linear_algebra import Cholesky, GramTerm, gram


@dataclass(frozen=True)
class Covariance:
    diagonal: Array  # D
    factors: csr_array | None = None  # U: entries x factors

    @classmethod
    def of(cls, value: Any, size: int, name: str) -> "Covariance":
        """From a number, a vector or a full matrix."""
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
        """The Cholesky factor of I + Uᵀ diag(weights) U."""
        inner = gram([GramTerm(matrix=self.factors, weights=weights)])
        inner[np.diag_indices_from(inner)] += 1
        return cho_factor(inner.T, lower=True, overwrite_a=True, check_finite=False)

    @cached_property
    def _woodbury(self) -> Cholesky:
        return self.capacitance(1 / self.diagonal)

    def solve(self, values: Array) -> Array:
        """The inverse times a vector, or the columns of a matrix, by Woodbury's identity."""
        diagonal = self.diagonal if values.ndim == 1 else self.diagonal[:, None]
        if self.factors is None:
            return values / diagonal
        shared = cho_solve(self._woodbury, self.factors.T @ (values / diagonal), check_finite=False)
        return (values - self.factors @ shared) / diagonal

    def add_to(self, square: Array) -> None:
        """square += D + UUᵀ."""
        square[np.diag_indices_from(square)] += self.diagonal
        if self.factors is not None:
            dense = self.factors.toarray()
            square += dense @ dense.T

    def beside(self, other: "Covariance") -> "Covariance":
        """That of both sets of entries, which are independent of each other."""
        parts = [
            csr_array((len(part.diagonal), 0)) if part.factors is None else part.factors
            for part in (self, other)
        ]
        factors = csr_array(block_diag(parts, format="csr"))
        diagonal = np.r_[self.diagonal, other.diagonal]
        return Covariance(diagonal=diagonal, factors=factors if factors.shape[1] else None)
