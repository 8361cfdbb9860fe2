"""The ways in which a prior can be wrong. S is their sum, each with a size to be chosen.

All are relative to the prior. Each class has errors of its own, of the same sizes.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from ..model import Array, Cells
from ..solvers.covariance import Covariance
from ..solvers.problem import mixed, mixed_twice
from ..solvers.products import cross, gram, matmul
from .patterns import SHARED, shapes

# Errors that no two cells share, with their typical sizes. The variance of the first goes with
# the square of the cell, and that of the second with the cell, as sampling error does.
OWN = {"each cell": 0.25, "each trip": 0.1}


@dataclass(frozen=True)
class PriorErrors:
    own: dict[str, Array]  # variances at size 1
    shared: list[str]
    factors: csr_array  # U at size 1: one column for each error that cells share
    kind: Array  # of each column, as an index into `shared`

    @classmethod
    def stated(cls, cells: Cells, std: Array) -> "PriorErrors":
        variance = np.where(cells.movable, std**2, 1.0)
        return cls({"stated": variance}, [], csr_array((len(cells), 0)), np.empty(0, int))

    @classmethod
    def unknown(cls, cells: Cells, zones: int, sector: Array | None) -> "PriorErrors":
        shared = [name for name in SHARED if name != "sector pairs" or sector is not None]
        column = np.zeros((len(cells), len(shared)), np.int32)
        loading, per_trip, kind = np.zeros(column.shape), cells.size.copy(), list[int]()
        for k in np.unique(cells.user_class):
            at = slice(*np.searchsorted(cells.user_class, [k, k + 1]))
            q = cells.size[at]
            per_trip[at] *= np.average(q, weights=q)  # the size of a typical trip's cell
            found = shapes(
                q, cells.origin[at], cells.destination[at], cells.cost[at], zones, sector
            )
            for j, name in enumerate(shared):
                group, loading[at, j] = found[name]
                column[at, j] = len(kind) + group
                kind += [j] * (int(np.max(group)) + 1)
        loading[~cells.movable] = 0
        starts = np.arange(0, column.size + 1, len(shared), dtype=np.int32)
        factors = csr_array((loading.ravel(), column.ravel(), starts), (len(cells), len(kind)))
        return cls(
            dict(zip(OWN, [cells.size**2, per_trip], strict=True)), shared, factors, np.array(kind)
        )

    @property
    def is_stated(self) -> bool:
        return not self.shared

    @property
    def typical(self) -> dict[str, float]:
        return {} if self.is_stated else OWN | {name: SHARED[name] for name in self.shared}

    def scale(self, sizes: dict[str, float]) -> Array:
        """Of each column of U."""
        return np.array([sizes[name] for name in self.shared])[self.kind]

    def covariance(self, sizes: dict[str, float]) -> Covariance:
        diagonal = np.sum([sizes.get(name, 1) ** 2 * v for name, v in self.own.items()], axis=0)
        u = self.factors
        factors = csr_array((u.data * self.scale(sizes)[u.indices], u.indices, u.indptr), u.shape)
        return Covariance(diagonal, None if self.is_stated else factors)

    def seen_by(self, rows: csr_array, movable: Array) -> "Seen":
        own = [gram((rows, variance * movable)) for variance in self.own.values()]
        return Seen(self, own, cross(rows, movable, self.factors))


@dataclass(frozen=True)
class Seen:
    """The errors as they show in the counts: J D Jᵀ for each of `own`, and J U."""

    errors: PriorErrors
    own: list[Array]
    shared: Array

    def mixed(self, response: Array | None) -> "Seen":
        own = [mixed_twice(square, response) for square in self.own]
        return Seen(self.errors, own, mixed(self.shared, response))

    def terms(self, at: Array) -> Array:
        """On the counts `at`, one matrix for each kind of error."""
        parts = (
            self.shared[np.ix_(at, self.errors.kind == j)] for j in range(len(self.errors.shared))
        )
        return np.array(
            [square[np.ix_(at, at)] for square in self.own] + [matmul(p, p.T) for p in parts]
        )

    def total(self, at: Array, sizes: dict[str, float]) -> Array:
        shared = self.shared[at] * self.errors.scale(sizes)
        k = matmul(shared, shared.T)
        for name, square in zip(self.errors.own, self.own, strict=True):
            k += sizes.get(name, 1) ** 2 * square[np.ix_(at, at)]
        return k
