"""The paper's ACPFE: Lawson and Hanson's active-set method on the normal equations Vf = b.

The free paths stay linearly independent, so the pseudoinverse of their part of V is its
inverse. We keep its Cholesky factor, and update that as paths come and go.
"""

import numpy as np

from ..errors import InputError
from ..model import Array
from ..runtime import kernel
from .problem import Optimum, Problem

MAX_PATHS = 5000


def refuse_if_large(paths: int) -> None:
    if paths > MAX_PATHS:
        raise InputError(
            f"ACPFE frees one path at a time and is limited to {MAX_PATHS:,} paths; this problem "
            f"has at least {paths:,}. The solver 'auto' reaches the same optimum."
        )


def acpfe(p: Problem) -> Optimum:
    """An iteration frees one path."""
    refuse_if_large(p.paths)
    normal = np.empty((p.paths, p.paths))
    for start in range(0, p.paths, 256):
        some = slice(start, start + 256)
        on_links = p.count_cov.solve(p.rows[some].T.toarray())
        on_cells = p.prior_cov.solve(p.m[:, some].toarray())
        normal[some] = (p.rows @ on_links + on_cells[p.cell]).T
    return Optimum(*_lawson_hanson(normal, -p.gradient(np.zeros(p.paths))))


@kernel
def _lawson_hanson(normal: Array, b: Array) -> tuple[Array, int, bool]:
    n = len(b)
    factor, forward = np.zeros((n, n)), np.zeros(n)  # L, and L⁻¹b, on the free paths
    free, k = np.zeros(n, np.int64), 0
    flows, barred = np.zeros(n), np.zeros(n, np.bool_)
    multipliers, tiny = -b, 1e-12 * np.abs(b).max()
    iterations = 0
    while iterations < 10 * n + 100:
        candidates = np.where(barred | (flows > 0), 0.0, multipliers)
        new = np.argmin(candidates)
        if candidates[new] >= -tiny:
            return flows, iterations, True
        row = factor[k]
        for i in range(k):
            row[i] = (normal[new, free[i]] - _dot(factor[i], row, i)) / factor[i, i]
        pivot, pull = normal[new, new] - _dot(row, row, k), b[new] - _dot(row, forward, k)
        if pivot <= 1e-13 * normal[new, new] or pull <= 0:  # only rounding speaks for it
            barred[new] = True
            continue
        row[k] = np.sqrt(pivot)
        forward[k], free[k] = pull / row[k], new
        k, iterations, barred[:] = k + 1, iterations + 1, False

        while True:
            trial = forward[:k].copy()
            for i in range(k - 1, -1, -1):
                trial[i] /= factor[i, i]
                _subtract(trial, trial[i], factor[i], i)
            length, blocking = 1.0, -1
            for i in range(k):
                now = flows[free[i]]
                if trial[i] <= 0 and now <= length * (now - trial[i]):
                    length, blocking = now / max(now - trial[i], 1e-300), i
            for i in range(k):
                flows[free[i]] += length * (trial[i] - flows[free[i]])
            if blocking < 0:
                break
            flows[free[blocking]] = 0.0
            _remove(factor, forward, free, k, blocking)
            k -= 1

        multipliers[:] = 0.0
        for path in range(n):
            if flows[path] <= 0:
                multipliers[path] = _dot(normal[path], flows, n) - b[path]
    return flows, iterations, False


@kernel
def _dot(a: Array, b: Array, size: int) -> float:
    return np.dot(a[:size], b[:size])


@kernel
def _subtract(target: Array, scale: float, row: Array, size: int) -> None:
    for j in range(size):
        target[j] -= scale * row[j]


@kernel
def _remove(factor: Array, forward: Array, free: Array, k: int, at: int) -> None:
    """Delete a row of L, and rotate the later ones back into a triangle."""
    cosine, sine = np.empty(k), np.empty(k)
    for i in range(at, k):
        row = factor[i] if i < k - 1 else forward
        if i < k - 1:
            row[: i + 2], free[i] = factor[i + 1, : i + 2], free[i + 1]
        for j in range(at, i):
            left, right = row[j], row[j + 1]
            row[j], row[j + 1] = (
                cosine[j] * left + sine[j] * right,
                cosine[j] * right - sine[j] * left,
            )
        if i < k - 1:
            size = np.hypot(row[i], row[i + 1])
            cosine[i], sine[i], row[i] = row[i] / size, row[i + 1] / size, size
