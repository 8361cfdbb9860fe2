"""Listed paths, held as the compressed columns of the paper's Δ and M."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..model import Network
from ..support.arrays import Array
from ..support.runtime import kernel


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
        replace(block, paths=block.paths._replace(share=own.copy()))
        for block, own in zip(blocks, np.split(shares, cuts), strict=True)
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
    own = block.paths
    added = other.paths
    # All paths, end to end, and those of them that are kept.
    cell = np.r_[cell_of_paths([block]), cell_of_paths([other])]
    start = np.r_[own.first_arc[:-1], added.first_arc[:-1] + len(own.arcs)]
    length = np.r_[np.diff(own.first_arc), np.diff(added.first_arc)]
    kept = np.flatnonzero(np.r_[np.ones(len(own.share), bool), ~is_among(added, own)])
    kept = kept[np.argsort(cell[kept], kind="stable")]

    first_arc = np.r_[0, np.cumsum(length[kept])]
    shift = np.repeat(start[kept] - first_arc[:-1], length[kept])
    paths = Paths(
        first_path=np.searchsorted(cell[kept], np.arange(len(own.first_path))),
        first_arc=first_arc,
        arcs=np.r_[own.arcs, added.arcs][np.arange(first_arc[-1]) + shift],
        share=np.zeros(len(kept)),
    )
    return replace(block, paths=paths)
