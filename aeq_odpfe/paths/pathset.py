"""Paths, held as the compressed columns of the paper's Δ and M."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..model import Array, Network
from ..runtime import kernel


class Paths(NamedTuple):
    """Cell c has paths first_path[c] up to first_path[c + 1]; path p has arcs[first_arc[p]] up
    to arcs[first_arc[p + 1]], from the destination backwards, and carries share[p] of its cell."""

    first_path: Array
    first_arc: Array
    arcs: Array
    share: Array


@dataclass(frozen=True)
class Block:
    """The paths of a run of cells of one class, from whole origins."""

    user_class: int
    cells: slice
    paths: Paths

    def incidence(self, arcs: int) -> csr_array:
        """Δᵀ: one row a path, one column an arc."""
        _, first_arc, used, share = self.paths
        parts = np.ones(len(used)), used.astype(np.int32), first_arc.astype(np.int32)
        return csr_array(parts, shape=(len(share), arcs))


def arc_type(network: Network) -> type:
    """The smallest that holds an arc's number, since the arcs are most of the paths' memory."""
    return np.uint16 if network.arcs < 2**16 else np.int32


def cell_of_paths(blocks: list[Block]) -> Array:
    """M, as the cell of each path."""
    each = np.concatenate([np.diff(block.paths.first_path) for block in blocks])
    return np.repeat(np.arange(len(each), dtype=np.int32), each)


def shares_of(blocks: list[Block]) -> Array:
    return np.concatenate([block.paths.share for block in blocks])


def with_shares(blocks: list[Block], shares: Array) -> list[Block]:
    cuts = np.cumsum([len(block.paths.share) for block in blocks])[:-1]
    return [
        Block(block.user_class, block.cells, block.paths._replace(share=part.copy()))
        for block, part in zip(blocks, np.split(shares, cuts), strict=True)
    ]


@kernel
def found_in(paths: Paths, others: Paths) -> Array:
    """For each of `paths`, whether `others` has it too."""
    found = np.zeros(len(paths.share), np.bool_)
    for cell in range(len(paths.first_path) - 1):
        for path in range(paths.first_path[cell], paths.first_path[cell + 1]):
            arcs = paths.arcs[paths.first_arc[path] : paths.first_arc[path + 1]]
            for other in range(others.first_path[cell], others.first_path[cell + 1]):
                theirs = others.arcs[others.first_arc[other] : others.first_arc[other + 1]]
                if np.array_equal(arcs, theirs):
                    found[path] = True
                    break
    return found


def union(block: Block, other: Block) -> Block:
    """The paths of both, without flow."""
    a, b = block.paths, other.paths
    cells = np.arange(len(a.first_path) - 1)
    cell = np.r_[np.repeat(cells, np.diff(a.first_path)), np.repeat(cells, np.diff(b.first_path))]
    kept = np.flatnonzero(np.r_[np.ones(len(a.share), bool), ~found_in(b, a)])
    kept = kept[np.argsort(cell[kept], kind="stable")]
    start = np.r_[a.first_arc[:-1], b.first_arc[:-1] + len(a.arcs)][kept]
    length = np.r_[np.diff(a.first_arc), np.diff(b.first_arc)][kept]
    first_arc = np.r_[0, np.cumsum(length)]
    arcs = np.r_[a.arcs, b.arcs][np.repeat(start - first_arc[:-1], length) + np.arange(sum(length))]
    first_path = np.searchsorted(cell[kept], np.arange(len(cells) + 1))
    paths = Paths(first_path, first_arc, arcs, np.zeros(len(kept)))
    return Block(block.user_class, block.cells, paths)
