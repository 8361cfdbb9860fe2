"""P: what one trip of each cell adds to each column, by the shares of its cost-identical paths.

It is the paper's Δ with the paths of each cell tied together in those shares. It has columns x
cells entries, and is never formed: all products work from the trees of `passages`.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from ..core.arrays import Array
from ..core.cells import Cells
from ..core.linear_algebra import SparseRows, add_transpose
from ..core.observations import Sums
from ..core.runtime import current, heartbeat, in_parallel
from .bushes import Bushes
from .equilibrium import Equilibrium
from .passages import (
    Sites,
    TurnChoices,
    half_gram,
    passages_of,
    rows_times,
    scatter_of_steps,
    sum_of_rows,
    sums_below,
    sums_by_group,
)
from .shortest_paths import Routing


@dataclass(frozen=True)
class _Tree:
    """The rows of P for the cells of one class that leave a batch of origins."""

    cells: slice
    node: Array  # of each of those cells
    parent: Array
    steps: SparseRows
    scatter: Array
    choices: TurnChoices
    on_turns: SparseRows


class Incidence:
    """The products with P, whose columns here are any sums over arcs, turns and cells, such as the
    counts."""

    def __init__(
        self,
        cells: Cells,
        equilibrium: Equilibrium,
        routes: list[list[Bushes]],
        columns: Sums,
        weights: Array,
    ) -> None:
        """The `routes` are the equilibrium's cost-identical ones. `weights` are by cell, and stand
        for the paths' flows in `scatter`."""
        self.cells = len(cells)
        self.columns = len(columns)
        self._trees: list[_Tree] = []
        on_cells = columns.on_cells.T.tocsr() if columns.on_cells.nnz else None
        for routing, bushes in zip(equilibrium.routings, routes, strict=True):
            for user_class in routing.classes if bushes else []:
                build = partial(
                    _tree_of,
                    cells=cells,
                    user_class=user_class,
                    routing=routing,
                    sites=sites_of(columns, user_class),
                    trips=cells.as_matrix(weights, user_class),
                    on_cells=on_cells,
                )
                self._trees += in_parallel(build, bushes)

    def times(self, trips: Array) -> Array:
        """Return P trips, which is what these trips of each cell add to each column."""

        def of_tree(tree: _Tree) -> Array:
            total = np.zeros(self.columns)
            sum_of_rows(tree.parent, tree.steps, tree.node, trips[tree.cells], total)
            return total

        return np.sum(in_parallel(of_tree, self._trees), axis=0)

    def transposed_times(self, vector: Array) -> Array:
        """Return Pᵀ vector, which is for each cell the sum of the values that its mean trip
        passes."""
        product = np.empty(self.cells)
        in_parallel(
            lambda tree: rows_times(
                tree.parent, tree.steps, tree.node, vector, product[tree.cells]
            ),
            self._trees,
        )
        return product

    def gram(self, weights: Array, columns: Array) -> Array:
        """Return P diag(weights) Pᵀ among these columns. It is their covariance if each cell errs
        alone, with its weight as the variance."""
        place = self._places(columns)
        square = np.zeros((len(columns), len(columns)))
        below = in_parallel(
            lambda tree: sums_below(tree.parent, tree.node, weights[tree.cells]), self._trees
        )
        threads = current().threads

        def add_own_rows(thread: int) -> None:
            is_mine = (place // 16 % threads == thread) & (place < len(columns))
            for tree, sums in zip(self._trees, below, strict=True):
                half_gram(tree.parent, tree.steps, sums, place, is_mine, square)

        in_parallel(add_own_rows, range(threads))
        heartbeat()
        return add_transpose(square)

    def times_groups(self, weights: Array, group: Array, groups: int, columns: Array) -> Array:
        """Return what each group of cells alone adds to these columns, as columns x groups."""
        place = self._places(columns)
        sums = np.zeros((groups, len(columns)))
        threads = current().threads

        def add_own_groups(thread: int) -> None:
            for tree in self._trees:
                of_tree = group[tree.cells]
                mine = np.flatnonzero(of_tree % threads == thread)
                sums_by_group(
                    parent=tree.parent,
                    steps=tree.steps,
                    node=tree.node[mine],
                    weights=weights[tree.cells][mine],
                    group=of_tree[mine],
                    place=place,
                    out=sums,
                )

        in_parallel(add_own_groups, range(threads))
        heartbeat()
        return sums.T

    def scatter(self, skipped: int) -> Array:
        """Return Σ flow x (δ - p)(δ - p)ᵀ over all paths, which tells how freely traffic can move
        between the columns.

        δ is what a path adds to the columns, and p the mean of that over its cell's paths. The
        first `skipped` rows are left out, and the rest must be sums over arcs.
        """
        rows = np.zeros((self.columns - skipped, self.columns))

        def add_own_rows(numbers: Array) -> None:
            for tree in self._trees if len(numbers) else []:
                part = rows[numbers[0] : numbers[-1] + 1]
                scatter_of_steps(tree.steps, tree.scatter, skipped + numbers[0], part)

        in_parallel(add_own_rows, np.array_split(np.arange(len(rows)), current().threads))
        place = self._places(np.arange(skipped, self.columns))
        for tree in self._trees:
            _add_turn_choices(tree, place, rows)
        return rows

    def _places(self, columns: Array) -> Array:
        """Return each column's place among `columns`, or else a number beyond them."""
        place = np.full(self.columns, len(columns), np.uint32)
        place[columns] = np.arange(len(columns))
        return place


def _tree_of(
    bushes: Bushes,
    cells: Cells,
    user_class: int,
    routing: Routing,
    sites: Sites,
    trips: Array,
    on_cells: csr_array | None,
) -> _Tree:
    """Return the rows of the cells of one class that these bushes serve."""
    passages, choices = passages_of(routing.graph, sites, trips, bushes)
    of_batch = cells.from_origins(user_class, bushes.origins)
    node = passages.of_pair[cells.origin[of_batch] - bushes.origins[0], cells.destination[of_batch]]
    parent = passages.parent
    steps = passages.steps
    if on_cells is not None:  # each cell gets a leaf, with the sums that it enters wherever it goes
        leaves = _sparse_rows(on_cells[of_batch])
        steps = SparseRows(
            first=np.concatenate([steps.first, steps.first[-1] + leaves.first[1:]]),
            column=np.concatenate([steps.column, leaves.column]),
            value=np.concatenate([steps.value, leaves.value]),
        )
        parent = np.concatenate([parent, node])
        node = np.arange(len(passages.parent), len(parent), dtype=np.uint32)
    return _Tree(
        cells=of_batch,
        node=node,
        parent=parent,
        steps=steps,
        scatter=passages.scatter,
        choices=choices,
        on_turns=sites.on_turns,
    )


def _add_turn_choices(tree: _Tree, place: Array, rows: Array) -> None:
    """Add to the scatter's `rows` the part that turns have in it."""
    choices = tree.choices
    if not len(choices.turn):
        return
    first, column, value = tree.on_turns
    on_turns = csr_array((value, column, first), shape=(len(first) - 1, rows.shape[1]))
    gains = np.zeros((on_turns.shape[0], len(rows)))
    turn = choices.turn.astype(np.int32)
    sums_by_group(tree.parent, tree.steps, choices.by_arc, choices.flow, turn, place, gains)
    sums_by_group(tree.parent, tree.steps, choices.at_junction, -choices.flow, turn, place, gains)
    rows += (on_turns.T @ gains).T


def _sparse_rows(matrix: csr_array) -> SparseRows:
    rows = csr_array(matrix, dtype=float, copy=True)
    rows.eliminate_zeros()
    return SparseRows(
        first=rows.indptr.astype(np.uint32), column=rows.indices.astype(np.uint32), value=rows.data
    )


def sites_of(sums: Sums, user_class: int) -> Sites:
    """Return what a trip of this class adds to the sums, in the form that the kernels take."""
    order = np.argsort(sums.turns[:, -1], kind="stable")
    arcs = np.arange(sums.on_arcs[user_class].shape[1] + 1)
    return Sites(
        columns=len(sums),
        on_arcs=_sparse_rows(sums.on_arcs[user_class].T),
        on_turns=_sparse_rows(sums.on_turns[user_class][:, order].T),
        first_turn=np.searchsorted(sums.turns[order, -1], arcs).astype(np.uint32),
        turns=sums.turns[order],
    )
