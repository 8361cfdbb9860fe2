"""K = J S Jᵀ + T, the covariance of the prior's misfit, in blocks of observations. S is the prior's
covariance, T that of the observations, and J how they respond to the cells.

Factorising K costs the cube of its rows. So observations that the same trips pass share one row,
and where there are still many, K is taken in blocks of neighbours, as if each stood alone. Small
blocks serve for choosing the weights, which takes ten inverses. Large ones precondition the solver,
which small ones would slow down many times. The estimate itself uses all of K.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular
from scipy.sparse import csr_array

from ..core.arrays import Array
from ..core.cells import Cells
from ..core.linear_algebra import (
    add_scaled,
    cholesky_inverse,
    cholesky_solve,
    matmul,
    robust_cholesky,
    times_own_transpose,
)
from ..routes.jacobian import Jacobian
from .error_kinds import ZONES
from .shared_errors import SharedErrors


class Block:
    """Some observations whose part of K is factorised together. Those with the same row of J share
    one row of it."""

    def __init__(self, jacobian: Jacobian, observations: Array, fingerprint: Array) -> None:
        self._fingerprint = fingerprint
        self.jacobian = jacobian
        self.observations = observations
        _, first, self.row = np.unique(
            fingerprint[observations], return_index=True, return_inverse=True
        )
        self.distinct = observations[first]  # one for each row

    def only(self, is_kept: Array) -> "Block":
        """Return the block with just some of its observations. The rows that are left keep their
        order."""
        return Block(self.jacobian, self.observations[is_kept], self._fingerprint)

    def project(self, variance: Array) -> Array:
        """Return J diag(variance) Jᵀ, the covariance that the cells' own errors give the block's
        rows."""
        return self.jacobian.gram(variance, self.distinct)


@dataclass(frozen=True)
class ProjectedErrors:
    """The covariance that each kind of shared error gives the rows of a block, at a size of 1."""

    squares: dict[str, Array]  # for the groupings on a small block, which are added up often
    factors: dict[str, Array]  # for the rest: J U, which takes less room

    def __or__(self, other: "ProjectedErrors") -> "ProjectedErrors":
        return ProjectedErrors(self.squares | other.squares, self.factors | other.factors)

    def add_to(self, total: Array, sizes: dict[str, float]) -> None:
        """Add to `total` the covariance of each kind that has a size in `sizes`."""
        for kind, square in self.squares.items():
            if sizes.get(kind):
                add_scaled(total, scale=sizes[kind] ** 2, term=square)
        scaled = [sizes[kind] * factor for kind, factor in self.factors.items() if sizes.get(kind)]
        if scaled:
            total += times_own_transpose(np.hstack(scaled))


def projected_errors(
    blocks: list[Block], shared: SharedErrors, loading: Array, is_small: bool
) -> list[ProjectedErrors]:
    """Return for each block how the errors that cells share show in its rows. `loading` is the
    change of each cell, in trips, for a relative change of 1."""
    jacobian = blocks[0].jacobian
    loading = shared.followed(loading)
    columns_of_kind = defaultdict(list)
    for number, pattern in enumerate(shared.pattern.T):
        kind = shared.kinds[shared.kind[shared.first_pattern[0] + number]]
        for user_class in range(len(shared.first_pattern)):
            change = loading * pattern * (shared.user_class == user_class)
            columns_of_kind[kind].append(jacobian.times(change))
    patterns = {kind: np.column_stack(columns) for kind, columns in columns_of_kind.items()}

    def of_block(block: Block) -> ProjectedErrors:
        squares = {}
        factors = {kind: factor[block.distinct] for kind, factor in patterns.items()}
        grouped = {}
        for number, group in enumerate(shared.group):
            columns = np.flatnonzero(shared.kind == number)
            grouped[shared.kinds[number]] = jacobian.times_groups(
                loading, group - columns[0], len(columns), block.distinct
            )
        if grouped:
            grouped[ZONES] = grouped["origins"] + grouped["destinations"]
        for kind, factor in grouped.items():
            if is_small:
                squares[kind] = times_own_transpose(factor)
            else:
                factors[kind] = factor
        return ProjectedErrors(squares=squares, factors=factors)

    return [of_block(block) for block in blocks]


def blocks_of(
    jacobian: Jacobian, cells: Cells, station: Array, most_rows: float, route_error: Array | float
) -> list[Block]:
    """Return the observations in blocks of about `most_rows` at most. Those are strips across the
    network's longest axis, and the observations of a station stay together.

    `route_error` is any one that could occur. It tells apart the rows of R.
    """
    fingerprint = _fingerprints(jacobian, route_error)
    count = int(np.ceil((fingerprint.max() + 1) / most_rows))
    if count <= 1:
        return [Block(jacobian, np.arange(len(station)), fingerprint)]

    remotest = cells.origin[np.argmax(cells.cost)]
    from_remotest = np.full(cells.zones, cells.cost.max() / 2)
    leaving = cells.origin == remotest
    from_remotest[cells.destination[leaving]] = cells.cost[leaving]
    midway = (from_remotest[cells.origin] + from_remotest[cells.destination]) / 2
    passing = np.bincount(station, np.abs(jacobian.without_rerouting(cells.size)))
    weighted = np.bincount(station, np.abs(jacobian.without_rerouting(cells.size * midway)))
    position = (weighted / np.maximum(passing, 1e-300))[station]
    edges = np.quantile(position, np.arange(1, count) / count)
    strip = np.searchsorted(edges, position)
    return [Block(jacobian, np.flatnonzero(strip == s), fingerprint) for s in np.unique(strip)]


def _fingerprints(jacobian: Jacobian, route_error: Array | float) -> Array:
    """Return a number for each observation, the same for those whose rows of J are the same."""
    probe = jacobian.times(np.random.default_rng(0).standard_normal(jacobian.cells)) + route_error
    order = np.argsort(probe)
    differs = np.diff(probe[order]) > 1e-12 * np.abs(probe).max()
    fingerprint = np.empty(len(probe), int)
    fingerprint[order] = np.concatenate([[0], np.cumsum(differs)])
    return pd.factorize(fingerprint)[0]  # in the observations' order, whatever the probe gave


class MisfitCovariance:
    """K on one block, factorised.

    Observations with one row enter as their mean, weighted by precision. The rest of K⁻¹ is the
    scatter about that mean, which is a matter of T alone.
    """

    def __init__(self, block: Block, signal: Array, count_variance: Array) -> None:
        """`signal` is J S Jᵀ on the block's rows, and is overwritten. `count_variance` is T's
        diagonal, for all observations."""
        self.observations = block.observations
        self.row = block.row
        self._precision = 1 / count_variance[block.observations]
        row_variance = 1 / np.bincount(block.row, self._precision)
        self._weight = self._precision * row_variance[block.row]
        signal[np.diag_indices_from(signal)] += row_variance
        self._cholesky = robust_cholesky(signal)
        self._solve_rows: Callable[[Array], Array] = partial(cholesky_solve, self._cholesky)

    def solve(self, values: Array) -> Array:
        """Return K⁻¹ values, for a value at each of the block's observations."""
        row = self.row
        means = np.bincount(row, self._weight * values)
        solved = self._solve_rows(means)
        return self._weight * solved[row] + self._precision * (values - means[row])

    def solve_by_row(self, values: Array) -> Array:
        """Return K⁻¹ values by observation, for values that are the block's rows x any columns."""
        return self._weight[:, None] * matmul(self.row_inverse, values)[self.row]

    @cached_property
    def row_inverse(self) -> Array:
        """Return K⁻¹, summed over the observations of each row."""
        return cholesky_inverse(self._cholesky)

    def ignore_differences(self, pairs: Array, share: float) -> None:
        """From now on, take this share of the weight from the difference within each pair of
        observations. For D with those differences, that weight is K⁻¹ D (Dᵀ K⁻¹ D)⁻¹ Dᵀ K⁻¹."""
        pairs = pairs[np.isin(pairs, self.observations).all(axis=1)]
        rows = np.unique(np.sort(self.row[np.searchsorted(self.observations, pairs)]), axis=0)
        one, other = rows[rows[:, 0] != rows[:, 1]].T
        if not (len(one) and share):
            return
        inverse = self.row_inverse
        across = inverse[one] - inverse[other]
        lower, _ = robust_cholesky(across[:, one] - across[:, other])
        root = solve_triangular(lower, across, lower=True, check_finite=False)
        add_scaled(inverse, scale=-share, term=times_own_transpose(root.T))
        self._solve_rows = inverse.dot

    def inverse_at(self, first: Array, second: Array) -> Array:
        """Return the entries of K⁻¹ for these pairs of the block's observations."""
        row = self.row
        between = self._weight[first] * self.row_inverse[row[first], row[second]]
        within = self._precision[first] * (row[first] == row[second])
        diagonal = self._precision[first] * (first == second)
        return between * self._weight[second] + (diagonal - within * self._weight[second])

    def leave_stations_out(self, solved: Array, station: Array) -> tuple[Array, Array]:
        """Return each misfit less its prediction from all other stations, and the variance of that.
        `solved` is K⁻¹ misfit.

        For the observations s of a station, they are (K⁻¹)ₛₛ⁻¹ (K⁻¹ misfit)ₛ and that inverse's
        diagonal. So one inverse of K stands for a refit without each station.
        """
        error = np.empty(len(solved))
        variance = np.empty(len(solved))
        members = np.bincount(station)[station]
        order = np.argsort(station, kind="stable")
        for size in np.unique(members):
            stations = order[members[order] == size].reshape(-1, size)
            covariance = np.linalg.inv(self.inverse_at(stations[:, :, None], stations[:, None, :]))
            error[stations] = np.einsum("sij,sj->si", covariance, solved[stations])
            variance[stations] = np.einsum("sii->si", covariance)
        return error, variance

    def station_effect(self, term: Array, error: Array, station: Array) -> Array:
        """Return the part of one kind of error that each observation owes to its own station.

        For that kind's `term` A of K, the error is A K⁻¹ misfit. The part of station s is (A K⁻¹)ₛₛ
        errorₛ, with the errors of `leave_stations_out`.
        """
        by_station = csr_array((self._weight * error, (station, self.row)))
        return np.einsum("ij,ij->i", term[self.row], (by_station @ self.row_inverse)[station])
