"""The one mechanism: every observation is a weighted sum of arc flows, turn flows or cells."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, vstack

from ..model import Array
from ..paths.incidence import Columns
from ..paths.pathset import Block
from ..paths.traffic import Traffic
from ..runtime import in_parallel

ON_ROADS = ("link", "link total", "turn")  # the kinds that are traffic counts


@dataclass(frozen=True)
class Observations:
    """`table` has a row for each: kind, site, source, count, std (NaN if not stated), side (1 for
    an upper bound, -1 for a lower), station, screenline, class, held_out, link_id, direction."""

    table: pd.DataFrame
    on_arcs: list[csr_array]  # for each class: observations x arcs
    on_turns: list[csr_array]  # for each class: observations x turns
    turns: Array  # sorted: first arc * arcs + second arc
    on_cells: csr_array  # observations x cells
    offset: Array  # what no cell can change: preloads, and trips that do not travel

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, column: str) -> Array:
        return self.table[column].to_numpy()

    @property
    def on_roads(self) -> Array:
        return np.isin(self["kind"], ON_ROADS)

    @property
    def fitted(self) -> Array:
        return ~self["held_out"]

    @property
    def headline(self) -> Array:
        """Those by which the fit is summed up: the link counts, or else all but the bounds."""
        is_exact = self["side"] == 0
        on_links = is_exact & (self["kind"] == "link")
        return on_links if on_links.any() else is_exact

    def where(self, mask: Array) -> "Observations":
        at = np.flatnonzero(mask)
        return replace(
            self,
            table=self.table.iloc[at],
            on_arcs=[rows[at] for rows in self.on_arcs],
            on_turns=[rows[at] for rows in self.on_turns],
            on_cells=self.on_cells[at],
            offset=self.offset[at],
        )

    @property
    def turn_arcs(self) -> Array:
        """A row for each turn: the arc in, and the arc out."""
        return np.column_stack(np.divmod(self.turns, self.on_arcs[0].shape[1]))

    @property
    def columns(self) -> Columns:
        return Columns(
            on_arcs=self.on_arcs,
            on_turns=self.on_turns,
            turns=self.turn_arcs,
            on_cells=self.on_cells,
        )

    def modelled(self, traffic: Traffic, demand: Array) -> Array:
        values = self.offset + self.on_cells @ demand
        for rows, flows in zip(self.on_arcs, traffic.on_arcs, strict=True):
            values += rows @ flows
        for rows, flows in zip(self.on_turns, traffic.on_turns, strict=True):
            values += rows @ flows
        return values

    def of_paths(self, blocks: list[Block]) -> csr_array:
        """Δᵀ: what a trip on each listed path adds to each observation."""
        arcs = self.on_arcs[0].shape[1]
        columns = [csr_array(rows.T) for rows in self.on_arcs]
        on_cells = self.on_cells.T.tocsr()

        def of_block(block: Block) -> csr_array:
            rows = block.incidence(arcs) @ columns[block.user_class]
            if len(self.turns):
                rows += self._turns_of(block) @ self.on_turns[block.user_class].T
            if on_cells.nnz:
                cells = np.arange(block.cells.start, block.cells.stop)
                rows += on_cells[np.repeat(cells, np.diff(block.paths.first_path))]
            return compact(rows)

        return vstack(in_parallel(of_block, blocks), format="csr")

    def _turns_of(self, block: Block) -> csr_array:
        _, first_arc, used, share = block.paths
        arcs = self.on_arcs[0].shape[1]
        begins_turn = np.zeros(arcs, bool)
        begins_turn[self.turns // arcs] = True
        at = np.flatnonzero(begins_turn[used])
        path = np.searchsorted(first_arc, at, side="right") - 1
        key = used[at].astype(np.int64) * arcs + used[at - 1]  # paths are stored backwards
        turn = np.searchsorted(self.turns, key).clip(max=len(self.turns) - 1)
        hit = (self.turns[turn] == key) & (at > first_arc[path])
        return csr_array(
            (np.ones(hit.sum()), (path[hit], turn[hit])), (len(share), len(self.turns))
        )


def compact(matrix: csr_array) -> csr_array:
    """With 32-bit indices, which SciPy then keeps."""
    parts = matrix.indices.astype(np.int32, copy=False), matrix.indptr.astype(np.int32, copy=False)
    return csr_array((matrix.data, *parts), shape=matrix.shape)
