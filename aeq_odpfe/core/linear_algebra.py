"""Products and factorisations of matrices, on all cores and with the same result on any number."""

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


class SparseRows(NamedTuple):
    """A sparse matrix for kernels. Row i has value[k] in column[k], for k from first[i] up to
    first[i + 1]."""

    first: Array
    column: Array
    value: Array


class GramTerm(NamedTuple):
    """One term of `gram`, which stands for matrixᵀ diag(weights) matrix."""

    matrix: csr_array
    weights: Array


def summing_matrix(group: Array, groups: int, weights: Array | None = None) -> csr_array:
    """Return the matrix of groups x items that adds up weighted items by their group, as the
    paper's M adds up paths by their cell."""
    items = np.arange(len(group), dtype=np.int32)
    data = np.ones(len(group)) if weights is None else weights
    return csr_array((data, (group.astype(np.int32), items)), shape=(groups, len(group)))


def cross_product(left: csr_array, weights: Array, right: csr_array) -> Array:
    """Return leftᵀ diag(weights) right as a dense array, for two tall sparse matrices."""
    product = np.zeros((left.shape[1], right.shape[1]))
    _add_product(left, weights, right, half=False, out=product)
    return product


def gram(terms: list[GramTerm]) -> Array:
    """Return the sum of the terms, as a dense square array."""
    columns = terms[0].matrix.shape[1]
    half_product = np.zeros((columns, columns))
    for term in terms:
        _add_product(term.matrix, term.weights, term.matrix, half=True, out=half_product)
    return add_transpose(half_product)


def _add_product(left: csr_array, weights: Array, right: csr_array, half: bool, out: Array) -> None:
    """Add leftᵀ diag(weights) right to `out`. Each thread adds to rows of its own, so the sums do
    not depend on the number of threads."""
    threads = current().threads if left.nnz > 20_000 else 1
    owner = np.arange(len(out)) // 16 % threads
    add = partial(_add_own_rows, _rows(left), np.ascontiguousarray(weights, float), _rows(right))
    in_parallel(lambda thread: add(half, owner == thread, out), range(threads))


def _rows(matrix: csr_array) -> SparseRows:
    """Return the matrix with set types, so that one compiled kernel serves."""
    return SparseRows(
        first=matrix.indptr.astype(np.int64),
        column=matrix.indices.astype(np.int32, copy=False),
        value=matrix.data,
    )


@kernel
def _add_own_rows(
    left: SparseRows, weights: Array, right: SparseRows, half: bool, is_mine: Array, out: Array
) -> None:
    """Add the product to the rows of `out` that `is_mine` marks. With `half`, left and right are
    the same, and only H is added, where H + Hᵀ is the product."""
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
    """Return a @ b by SciPy's BLAS, which a run lets use all cores, unlike NumPy's."""
    if b.ndim == 1 or not (a.size and b.size):
        return a @ b
    # BLAS reads by columns, so it is given bᵀ aᵀ, which needs no copy.
    a_for_blas, transpose_a = _transposed_for_blas(a)
    b_for_blas, transpose_b = _transposed_for_blas(b)
    return dgemm(1.0, b_for_blas, a_for_blas, trans_a=transpose_b, trans_b=transpose_a).T


def _transposed_for_blas(matrix: Array) -> tuple[Array, bool]:
    """Return an array in column order, and whether BLAS has to transpose it to get matrixᵀ."""
    if matrix.flags.f_contiguous and not matrix.flags.c_contiguous:
        return matrix, True
    return np.ascontiguousarray(matrix).T, False


def times_own_transpose(a: Array) -> Array:
    """Return a @ aᵀ, in half the time that `matmul` would take."""
    for_blas, is_a_itself = _transposed_for_blas(a)
    return _symmetric(dsyrk(1.0, for_blas, trans=not is_a_itself, lower=True).T, adds=False)


def add_scaled(total: Array, scale: float, term: Array) -> None:
    """Add scale x term to `total` in place, which needs no third array of their size."""
    total[:] = daxpy(term.ravel(), total.ravel(), a=scale).reshape(total.shape)


def add_transpose(square: Array) -> Array:
    """Add its transpose to a square array in place, and return it."""
    return _symmetric(square, adds=True)


def _symmetric(square: Array, adds: bool) -> Array:
    """Copy the upper triangle onto the lower in place, after adding the lower to it if `adds`."""
    threads = current().threads if len(square) > 500 else 1
    in_parallel(lambda thread: _mirror(square, adds, thread, threads), range(threads))
    return square


@kernel
def _mirror(square: Array, adds: bool, thread: int, threads: int) -> None:
    """Do one thread's part of `_symmetric`, in tiles that fit the processor's cache."""
    size = len(square)
    for top in range(32 * thread, size, 32 * threads):
        for left in range(top, size, 32):
            for i in range(top, min(top + 32, size)):
                for j in range(max(left, i), min(left + 32, size)):
                    if adds:
                        square[i, j] += square[j, i]
                    square[j, i] = square[i, j]


def robust_cholesky(square: Array) -> Cholesky:
    """Return the Cholesky factor of `square`, which is overwritten. Where rounding has left the
    array indefinite, its diagonal is raised a little."""
    diagonal = square.diagonal().copy()
    for lift in 10.0 ** np.arange(-13, 0, 2):
        try:
            return cho_factor(square.T, lower=True, overwrite_a=True, check_finite=False)
        except LinAlgError:  # the other triangle is untouched
            below = np.tril(square, -1)
            square = below + below.T + np.diag(np.abs(diagonal) * (1 + lift))
    raise LinAlgError("The weights span too many orders of magnitude.")


def cholesky_inverse(cholesky: Cholesky) -> Array:
    """Return the inverse of the matrix that has this Cholesky factor."""
    lower, _ = cholesky
    triangle, _ = dpotri(lower, lower=True)
    return _symmetric(triangle.T, adds=False)


def cholesky_solve(cholesky: Cholesky, vector: Array) -> Array:
    """Solve L Lᵀ x = vector for the Cholesky factor L. Two calls of BLAS take half the time of
    LAPACK's one."""
    lower, _ = cholesky
    return dtrsv(lower, dtrsv(lower, vector, lower=1), lower=1, trans=1)
