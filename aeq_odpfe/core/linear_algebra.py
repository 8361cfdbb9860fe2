"""Dense products and factorisations, on all cores.

Weighted products of tall sparse matrices, whose results are small and dense.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cho_factor
from scipy.linalg.blas import daxpy, dgemm, dsyrk, dtrsv
from scipy.linalg.lapack import dpotri
from scipy.sparse import csr_array

from .arrays import Array
from .kernels import kernel
from .runtime import current, in_parallel

Cholesky = tuple[Array, bool]  # as SciPy's `cho_solve` takes it: L, and True for lower


class _Rows(NamedTuple):
    """Row i has value[k] in column[k], for k from first[i] up to first[i + 1]."""

    first: Array
    column: Array
    value: Array


class GramTerm(NamedTuple):
    """Stands for matrixᵀ diag(weights) matrix."""

    matrix: csr_array
    weights: Array


def summing_matrix(group: Array, groups: int, weights: Array | None = None) -> csr_array:
    """groups x items: the matrix that adds up weighted items by group, as M adds up paths."""
    items = np.arange(len(group), dtype=np.int32)
    data = np.ones(len(group)) if weights is None else weights
    return csr_array((data, (group.astype(np.int32), items)), shape=(groups, len(group)))


def cross_product(left: csr_array, weights: Array, right: csr_array) -> Array:
    """leftᵀ diag(weights) right."""
    product = np.zeros((left.shape[1], right.shape[1]))
    _add_product(left, weights, right, half=False, out=product)
    return product


def gram(terms: list[GramTerm]) -> Array:
    """The sum of the terms."""
    columns = terms[0].matrix.shape[1]
    half_product = np.zeros((columns, columns))
    for term in terms:
        _add_product(term.matrix, term.weights, term.matrix, half=True, out=half_product)
    return add_transpose(half_product)


def _add_product(left: csr_array, weights: Array, right: csr_array, half: bool, out: Array) -> None:
    """Each thread adds to its own rows of `out`, so the sums do not depend on their number."""
    threads = current().threads if left.nnz > 20_000 else 1
    owner = np.arange(len(out)) // 16 % threads
    add = partial(_add_own_rows, _rows(left), np.ascontiguousarray(weights, float), _rows(right))
    in_parallel(lambda thread: add(half, owner == thread, out), range(threads))


def _rows(matrix: csr_array) -> _Rows:
    """With set types, so that one compiled kernel serves."""
    return _Rows(
        first=matrix.indptr.astype(np.int64),
        column=matrix.indices.astype(np.int32, copy=False),
        value=matrix.data,
    )


@kernel
def _add_own_rows(
    left: _Rows, weights: Array, right: _Rows, half: bool, is_mine: Array, out: Array
) -> None:
    """With `half`, left is right, and only H is added, where H + Hᵀ is the product."""
    left_first, left_column, left_value = left
    first, column, value = right
    unsigned = np.uint64  # which spares the test for a negative index
    mine = np.empty(len(out) + 1, np.uint64)
    for row in range(len(weights)):
        if weights[row] == 0:
            continue
        count = 0
        for i in range(unsigned(left_first[row]), unsigned(left_first[row + 1])):
            mine[count] = i
            count += is_mine[unsigned(left_column[i])]
        for k in range(count):
            i = mine[k]
            target = unsigned(left_column[i])
            scale = weights[row] * left_value[i]
            start = unsigned(first[row])
            if half:
                out[target, target] += 0.5 * scale * value[i]
                start = i + unsigned(1)
            for j in range(start, unsigned(first[row + 1])):
                out[target, unsigned(column[j])] += scale * value[j]


def matmul(a: Array, b: Array) -> Array:
    """a @ b on SciPy's BLAS, the one that runs on all cores (see `running`)."""
    if b.ndim == 1 or not (a.size and b.size):
        return a @ b
    # BLAS reads by columns, so it is given bᵀ aᵀ, which needs no copy.
    a_for_blas, transpose_a = _transposed_for_blas(a)
    b_for_blas, transpose_b = _transposed_for_blas(b)
    return dgemm(1.0, b_for_blas, a_for_blas, trans_a=transpose_b, trans_b=transpose_a).T


def _transposed_for_blas(matrix: Array) -> tuple[Array, bool]:
    """An array in column order, and whether BLAS has to transpose it to get matrixᵀ."""
    if matrix.flags.f_contiguous and not matrix.flags.c_contiguous:
        return matrix, True
    return np.ascontiguousarray(matrix).T, False


def times_own_transpose(a: Array) -> Array:
    """a @ aᵀ, in half the time of `matmul`."""
    for_blas, is_a_itself = _transposed_for_blas(a)
    return _symmetric(dsyrk(1.0, for_blas, trans=not is_a_itself, lower=True).T, adds=False)


def add_scaled(total: Array, scale: float, term: Array) -> None:
    """total += scale x term, without a third array of their size."""
    total[:] = daxpy(term.ravel(), total.ravel(), a=scale).reshape(total.shape)


def add_transpose(square: Array) -> Array:
    """square + squareᵀ, in place."""
    return _symmetric(square, adds=True)


def _symmetric(square: Array, adds: bool) -> Array:
    """In place: the upper triangle, with the lower one added if `adds`, on both sides."""
    threads = current().threads if len(square) > 500 else 1
    in_parallel(lambda thread: _mirror(square, adds, thread, threads), range(threads))
    return square


@kernel
def _mirror(square: Array, adds: bool, thread: int, threads: int) -> None:
    """One thread's part, in tiles that fit the cache."""
    size = len(square)
    for top in range(32 * thread, size, 32 * threads):
        for left in range(top, size, 32):
            for i in range(top, min(top + 32, size)):
                for j in range(max(left, i), min(left + 32, size)):
                    if adds:
                        square[i, j] += square[j, i]
                    square[j, i] = square[i, j]


def robust_cholesky(square: Array) -> Cholesky:
    """Overwrites `square`. Where rounding has left it indefinite, its diagonal is raised."""
    diagonal = square.diagonal().copy()
    for lift in 10.0 ** np.arange(-13, 0, 2):
        try:
            return cho_factor(square.T, lower=True, overwrite_a=True, check_finite=False)
        except LinAlgError:  # the other triangle is untouched
            below = np.tril(square, -1)
            square = below + below.T + np.diag(np.abs(diagonal) * (1 + lift))
    raise LinAlgError("The weights span too many orders of magnitude.")


def cholesky_inverse(cholesky: Cholesky) -> Array:
    """(L Lᵀ)⁻¹."""
    lower, _ = cholesky
    triangle, _ = dpotri(lower, lower=True)
    return _symmetric(triangle.T, adds=False)


def cholesky_solve(cholesky: Cholesky, vector: Array) -> Array:
    """(L Lᵀ)⁻¹ vector. Two calls of BLAS take half the time of LAPACK's one."""
    lower, _ = cholesky
    return dtrsv(lower, dtrsv(lower, vector, lower=1), lower=1, trans=1)
