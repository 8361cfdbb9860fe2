"""Weighted products of tall sparse matrices, whose results are small and dense."""

import numpy as np
from scipy.linalg.blas import dgemm, dsyrk
from scipy.sparse import csr_array

from ..model import Array
from ..runtime import current, in_parallel, kernel

Parts = tuple[Array, Array, Array]


def _parts(matrix: csr_array) -> Parts:
    # One index type means one compiled kernel.
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False), matrix.data


@kernel
def _accumulate(
    left: Parts, weights: Array, right: Parts, half: bool, mine: Array, out: Array
) -> None:
    """Each thread adds to its own rows of `out`, so the sums do not depend on their number."""
    (left_first, left_at, left_value), (first, at, value) = left, right
    own, index = (
        np.empty(len(out) + 1, np.uint64),
        np.uint64,
    )  # unsigned spares the check for negatives
    for row in range(len(weights)):
        if weights[row] == 0:
            continue
        count = 0
        for i in range(index(left_first[row]), index(left_first[row + 1])):
            own[count] = i
            count += mine[index(left_at[i])]
        for k in range(count):
            i = own[k]
            to, scale = index(left_at[i]), weights[row] * left_value[i]
            if half:
                out[to, to] += 0.5 * scale * value[i]
            for j in range(i + index(1) if half else index(first[row]), index(first[row + 1])):
                out[to, index(at[j])] += scale * value[j]


@kernel
def _mirror(out: Array, thread: int, threads: int) -> None:
    """out += outᵀ, tile by tile."""
    n = len(out)
    for top in range(32 * thread, n, 32 * threads):
        for side in range(top, n, 32):
            for i in range(top, min(top + 32, n)):
                for j in range(max(side, i), min(side + 32, n)):
                    out[i, j] = out[j, i] = out[i, j] + out[j, i]


def _add(left: csr_array, weights: Array, right: csr_array, half: bool, out: Array) -> None:
    threads = current().threads if left.nnz > 20_000 else 1
    owner, a, b = np.arange(len(out)) // 16 % threads, _parts(left), _parts(right)
    weights = np.ascontiguousarray(weights, float)
    in_parallel(lambda i: _accumulate(a, weights, b, half, owner == i, out), range(threads))


def cross(left: csr_array, weights: Array, right: csr_array) -> Array:
    """leftᵀ diag(weights) right."""
    out = np.zeros((left.shape[1], right.shape[1]))
    _add(left, weights, right, False, out)
    return out


def gram(*terms: tuple[csr_array, Array]) -> Array:
    """The sum of matrixᵀ diag(weights) matrix over the terms."""
    out = np.zeros((terms[0][0].shape[1],) * 2)
    for matrix, weights in terms:
        _add(matrix, weights, matrix, True, out)
    return add_transpose(out)


def add_transpose(square: Array) -> Array:
    """square + squareᵀ, in place."""
    threads = current().threads if len(square) > 500 else 1
    in_parallel(lambda thread: _mirror(square, thread, threads), range(threads))
    return square


def matmul(a: Array, b: Array) -> Array:
    """a @ b on SciPy's BLAS, the one that runs on all cores (see `running`)."""
    if b.ndim == 1 or not (a.size and b.size):
        return a @ b
    a, b = (x if x.flags.forc else np.ascontiguousarray(x) for x in (a, b))
    (a, flip_a), (b, flip_b) = ((x.T, False) if x.flags.c_contiguous else (x, True) for x in (a, b))
    return dgemm(1.0, b, a, trans_a=flip_b, trans_b=flip_a).T


def times_own_transpose(a: Array) -> Array:
    """a @ aᵀ, in half the time of `matmul`."""
    triangle = dsyrk(1.0, a.T, trans=1) if a.flags.c_contiguous else dsyrk(1.0, a)
    return mirrored(triangle.T)


def mirrored(triangle: Array) -> Array:
    """The symmetric matrix with this triangle, in place. The other triangle must be zero."""
    square = add_transpose(triangle)
    square[np.diag_indices_from(square)] /= 2
    return square


def summing(group: Array, groups: int, weights: Array | None = None) -> csr_array:
    """The matrix that adds up weighted items by group, as M adds up paths by cell."""
    items = np.arange(len(group), dtype=np.int32)
    data = np.ones(len(group)) if weights is None else weights
    return csr_array((data, (group.astype(np.int32), items)), shape=(groups, len(group)))
