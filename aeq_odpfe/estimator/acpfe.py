"""ACPFE, the exact solver of Nie, Zhang and Recker (2005). It is Lawson and Hanson's active-set
method on the normal equations Vf = b of `gls_problem.py`.

The free paths stay linearly independent, so the pseudoinverse of their part of V is its
inverse. We keep its Cholesky factor L, and update that as paths come and go.
"""

from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.errors import refusal
from ..core.kernels import kernel
from .gls_problem import Optimum, Problem

MAX_PATHS = 5000


class _FreeSet(NamedTuple):
    """The paths that may have flow, with their factorisation. Each array is filled as far as there
    are such paths."""

    paths: Array
    factor: Array  # L
    forward: Array  # L⁻¹b


def refuse_if_large(paths: int) -> None:
    """Refuse a problem with more paths than ACPFE can solve in good time."""
    if paths > MAX_PATHS:
        raise refusal(
            "too_many_paths",
            f"ACPFE frees one path at a time and is limited to {MAX_PATHS:,} paths; this problem "
            f"has at least {paths:,}. The solver 'auto' reaches the same optimum.",
        )


def acpfe(problem: Problem) -> Optimum:
    """Return the optimal path flows. An iteration frees one path, as in the paper's tables."""
    refuse_if_large(problem.paths)
    normal = np.empty((problem.paths, problem.paths))  # V
    for start in range(0, problem.paths, 256):
        paths = slice(start, start + 256)
        on_counts = problem.count_cov.solve(problem.rows[paths].T.toarray())
        on_cells = problem.prior_cov.solve(problem.m[:, paths].toarray())
        normal[paths] = (problem.rows @ on_counts + on_cells[problem.cell]).T
    b = -problem.gradient(np.zeros(problem.paths))
    flows, iterations, converged = _lawson_hanson(normal, b)
    return Optimum(flows=flows, iterations=iterations, converged=converged)


@kernel
def _lawson_hanson(normal: Array, b: Array) -> tuple[Array, int, bool]:
    """Return the flows, the number of iterations, and whether the flows are optimal. `normal` is
    V."""
    paths = len(b)
    free = _FreeSet(np.zeros(paths, np.int64), np.zeros((paths, paths)), np.zeros(paths))
    size = 0
    flows = np.zeros(paths)
    is_barred = np.zeros(paths, np.bool_)
    multipliers = -b
    tolerance = 1e-12 * np.abs(b).max()
    iterations = 0
    while iterations < 10 * paths + 100:
        candidates = np.where(is_barred | (flows > 0), 0.0, multipliers)
        path = int(np.argmin(candidates))
        if candidates[path] >= -tolerance:
            return flows, iterations, True
        if not _append(free, size, normal, b, path):
            is_barred[path] = True
            continue
        is_barred[:] = False
        iterations += 1
        size = _move_to_optimum(free, size + 1, flows)
        for path in range(paths):
            multipliers[path] = 0.0 if flows[path] > 0 else np.dot(normal[path], flows) - b[path]
    return flows, iterations, False


@kernel
def _append(free: _FreeSet, size: int, normal: Array, b: Array, path: int) -> bool:
    """Give L a row for this path. Returns false if only rounding speaks for the path."""
    row = free.factor[size]
    for i in range(size):
        known = np.dot(free.factor[i][:i], row[:i])
        row[i] = (normal[path, free.paths[i]] - known) / free.factor[i, i]
    pivot = normal[path, path] - np.dot(row[:size], row[:size])
    descent = b[path] - np.dot(row[:size], free.forward[:size])
    if pivot <= 1e-13 * normal[path, path] or descent <= 0:
        return False
    row[size] = np.sqrt(pivot)
    free.forward[size] = descent / row[size]
    free.paths[size] = path
    return True


@kernel
def _move_to_optimum(free: _FreeSet, size: int, flows: Array) -> int:
    """Move the flows to the optimum of the free paths, dropping each that reaches zero on the way.
    Return how many are left."""
    while True:
        trial = free.forward[:size].copy()
        for i in range(size - 1, -1, -1):
            trial[i] /= free.factor[i, i]
            _subtract(trial[:i], trial[i], free.factor[i])
        length = 1.0
        blocking = -1
        for i in range(size):
            now = flows[free.paths[i]]
            if trial[i] <= 0 and now <= length * (now - trial[i]):
                length = now / max(now - trial[i], 1e-300)
                blocking = i
        for i in range(size):
            flows[free.paths[i]] += length * (trial[i] - flows[free.paths[i]])
        if blocking < 0:
            return size
        flows[free.paths[blocking]] = 0.0
        _remove(free, size, blocking)
        size -= 1


@kernel
def _subtract(target: Array, scale: float, row: Array) -> None:
    for j in range(len(target)):
        target[j] -= scale * row[j]


@kernel
def _remove(free: _FreeSet, size: int, place: int) -> None:
    """Delete a row of L, and turn the later ones back into a triangle by Givens rotations."""
    cosine = np.empty(size)
    sine = np.empty(size)
    for i in range(place, size - 1):
        row = free.factor[i]
        row[: i + 2] = free.factor[i + 1, : i + 2]
        free.paths[i] = free.paths[i + 1]
        _rotate(row, cosine, sine, place, i)
        diagonal = np.hypot(row[i], row[i + 1])
        cosine[i] = row[i] / diagonal
        sine[i] = row[i + 1] / diagonal
        row[i] = diagonal
    _rotate(free.forward, cosine, sine, place, size - 1)


@kernel
def _rotate(row: Array, cosine: Array, sine: Array, start: int, stop: int) -> None:
    for j in range(start, stop):
        left = row[j]
        right = row[j + 1]
        row[j] = cosine[j] * left + sine[j] * right
        row[j + 1] = cosine[j] * right - sine[j] * left
