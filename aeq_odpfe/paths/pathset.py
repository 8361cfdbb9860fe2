"""Listed paths, held as the compressed columns of the paper's Δ and M."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, vstack

from ..core.arrays import Array
from ..core.kernels import kernel
from ..core.network import Network
from ..core.observations import Observations
from ..core.runtime import in_parallel
from ..core.turns import NO_ARC, is_match


class Paths(NamedTuple):
    """Cell c has paths first_path[c] up to first_path[c + 1]; path p has arcs[first_arc[p]] up
    to arcs[first_arc[p + 1]], from the destination backwards, and carries share[p] of its cell."""

    first_path: Array
    first_arc: Array
    arcs: Array
    share: Array


@dataclass(frozen=True)
class PathBlock:
    """The paths of a run of cells of one class, from whole origins."""

    user_class: int
    cells: slice
    paths: Paths

    def incidence(self, arcs: int) -> csr_array:
        """Δᵀ: paths x arcs."""
        paths = self.paths
        columns = paths.arcs.astype(np.int32)
        first = paths.first_arc.astype(np.int32)
        return csr_array((np.ones(len(columns)), columns, first), shape=(len(paths.share), arcs))


def arc_type(network: Network) -> type:
    """The smallest that holds an arc's number, since the arcs are most of the paths' memory."""
    return np.uint16 if network.arcs < 2**16 else np.int32


def in_cell_order(blocks: list[PathBlock]) -> list[PathBlock]:
    """Without those that have no cells."""
    filled = [block for block in blocks if block.cells.stop > block.cells.start]
    return sorted(filled, key=lambda block: block.cells.start)


def cell_of_paths(blocks: list[PathBlock]) -> Array:
    """M, as the cell of each path."""
    paths_in_cell = np.concatenate([np.diff(block.paths.first_path) for block in blocks])
    return np.repeat(np.arange(len(paths_in_cell), dtype=np.int32), paths_in_cell)


def shares_of(blocks: list[PathBlock]) -> Array:
    return np.concatenate([block.paths.share for block in blocks])


def with_shares(blocks: list[PathBlock], shares: Array) -> list[PathBlock]:
    cuts = np.cumsum([len(block.paths.share) for block in blocks])[:-1]
    return [
        replace(block, paths=block.paths._replace(share=part.copy()))
        for block, part in zip(blocks, np.split(shares, cuts), strict=True)
    ]


@kernel
def is_among(paths: Paths, others: Paths) -> Array:
    """For each of `paths`, whether `others` has it too. Both are of the same cells."""
    is_shared = np.zeros(len(paths.share), np.bool_)
    for cell in range(len(paths.first_path) - 1):
        for path in range(paths.first_path[cell], paths.first_path[cell + 1]):
            arcs = paths.arcs[paths.first_arc[path] : paths.first_arc[path + 1]]
            for other in range(others.first_path[cell], others.first_path[cell + 1]):
                theirs = others.arcs[others.first_arc[other] : others.first_arc[other + 1]]
                if np.array_equal(arcs, theirs):
                    is_shared[path] = True
                    break
    return is_shared


def union(block: PathBlock, other: PathBlock) -> PathBlock:
    """The paths of both, without flow."""
    given = block.paths
    added = other.paths
    # All paths, end to end, and those of them that are kept.
    cell = np.r_[cell_of_paths([block]), cell_of_paths([other])]
    start = np.r_[given.first_arc[:-1], added.first_arc[:-1] + len(given.arcs)]
    length = np.r_[np.diff(given.first_arc), np.diff(added.first_arc)]
    kept = np.flatnonzero(np.r_[np.ones(len(given.share), bool), ~is_among(added, given)])
    kept = kept[np.argsort(cell[kept], kind="stable")]

    first_arc = np.r_[0, np.cumsum(length[kept])]
    shift = np.repeat(start[kept] - first_arc[:-1], length[kept])
    paths = Paths(
        first_path=np.searchsorted(cell[kept], np.arange(len(given.first_path))),
        first_arc=first_arc,
        arcs=np.r_[given.arcs, added.arcs][np.arange(first_arc[-1]) + shift],
        share=np.zeros(len(kept)),
    )
    return replace(block, paths=paths)


def path_incidence(observed: Observations, blocks: list[PathBlock]) -> csr_array:
    """Δᵀ: what a trip on each listed path adds to each observation."""
    arcs = observed.on_arcs[0].shape[1]
    columns = [csr_array(rows.T) for rows in observed.on_arcs]
    on_cells = observed.on_cells.T.tocsr()

    def of_block(block: PathBlock) -> csr_array:
        rows = block.incidence(arcs) @ columns[block.user_class]
        if len(observed.turns):
            rows += _turns_of(observed, block) @ observed.on_turns[block.user_class].T
        if on_cells.nnz:
            cells = np.arange(block.cells.start, block.cells.stop)
            rows += on_cells[np.repeat(cells, np.diff(block.paths.first_path))]
        return _with_short_indices(rows)

    return vstack(in_parallel(of_block, blocks), format="csr")


def _turns_of(observed: Observations, block: PathBlock) -> csr_array:
    """paths x turns."""
    paths = block.paths
    arcs_out = observed.turns[:, -1]
    ends_turn = np.zeros(observed.on_arcs[0].shape[1], bool)
    ends_turn[arcs_out] = True
    places = np.flatnonzero(ends_turn[paths.arcs])
    pairs = pd.DataFrame({"place": places, "arc": paths.arcs[places]}).merge(
        pd.DataFrame({"turn": range(len(arcs_out)), "arc": arcs_out})
    )
    place = pairs["place"].to_numpy()
    turn = pairs["turn"].to_numpy()
    path = np.searchsorted(paths.first_arc, place, side="right") - 1
    is_made = np.ones(len(place), bool)
    for back in range(1, observed.turns.shape[1]):  # paths are stored backwards
        wanted = observed.turns[turn, -1 - back]
        is_on_path = place + back < paths.first_arc[path + 1]
        earlier = paths.arcs.take(place + back, mode="clip")
        is_made &= (wanted == NO_ARC) | (is_on_path & (earlier == wanted))
    if (is_later := is_match(observed.turns)[turn]).any():
        firsts = np.flatnonzero(np.isin(paths.arcs, observed.turns[:, -3]))
        of_path = np.searchsorted(paths.first_arc, firsts, side="right") - 1
        place_of = pd.Series(firsts, [of_path, paths.arcs[firsts]]).groupby(level=[0, 1]).max()
        wanted = pd.MultiIndex.from_arrays([path, observed.turns[turn, -3]])
        is_made = np.where(is_later, place_of.reindex(wanted).to_numpy() > place, is_made)
    shape = len(paths.share), len(observed.turns)
    return csr_array((np.ones(is_made.sum()), (path[is_made], turn[is_made])), shape)


def _with_short_indices(matrix: csr_array) -> csr_array:
    """The matrix with indices of 32 bits, which SciPy then keeps."""
    indices = matrix.indices.astype(np.int32, copy=False)
    first = matrix.indptr.astype(np.int32, copy=False)
    return csr_array((matrix.data, indices, first), shape=matrix.shape)
