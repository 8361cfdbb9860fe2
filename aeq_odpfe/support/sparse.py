"""Weighted products of tall sparse matrices, whose results are small and dense."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .arrays import Array
from .kernels import kernel
from .linear_algebra import add_transpose
from .runtime import current, in_parallel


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
