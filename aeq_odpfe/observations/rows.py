"""The one mechanism: every observation is a weighted sum of arc flows, turn flows or cells."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, vstack

from ..paths.incidence import Columns
from ..paths.pathset import PathBlock
from ..paths.traffic import Traffic
from ..paths.turns import NO_ARC
from ..support.arrays import Array
from ..support.runtime import in_parallel

ON_ROADS = ("link", "link total", "turn")  # the kinds that are traffic counts


@dataclass(frozen=True)
class Observations:
    """`table` has a row for each: kind, site, source, count, std (NaN if not stated), side (1 for
    an upper bound, -1 for a lower), station, screenline, class, units, held_out, link_id and
    direction."""

    table: pd.DataFrame
    on_arcs: list[csr_array]  # for each class: observations x arcs
    on_turns: list[csr_array]  # for each class: observations x turns
    turns: Array  # as `paths/turns.py` describes them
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
        kept = np.flatnonzero(mask)
        return replace(
            self,
            table=self.table.iloc[kept],
            on_arcs=[rows[kept] for rows in self.on_arcs],
            on_turns=[rows[kept] for rows in self.on_turns],
            on_cells=self.on_cells[kept],
            offset=self.offset[kept],
        )

    @property
    def columns(self) -> Columns:
        return Columns(
            on_arcs=self.on_arcs,
            on_turns=self.on_turns,
            turns=self.turns,
            on_cells=self.on_cells,
        )

    @property
    def counted_arcs(self) -> Array:
        """By arc: whether it has a link count."""
        return np.sum([rows.T @ (self["kind"] == "link") for rows in self.on_arcs], axis=0) > 0

    def one_arc_each(self) -> Array:
        """For each traffic count an arc that it counts, which for a turn is the one out."""
        arcs = np.zeros(len(self), int)
        for on_arcs, on_turns in zip(self.on_arcs, self.on_turns, strict=True):
            row, arc = on_arcs.nonzero()
            arcs[row] = arc
            row, turn = on_turns.nonzero()
            arcs[row] = self.turns[turn, -1]
        return arcs

    def modelled(self, traffic: Traffic, demand: Array) -> Array:
        return self.offset + self.on_cells @ demand + self.of_traffic(traffic)

    def of_traffic(self, traffic: Traffic) -> Array:
        """What this traffic adds to each. Its arrays may have a further, last axis."""
        all_rows = *self.on_arcs, *self.on_turns
        all_flows = *traffic.on_arcs, *traffic.on_turns
        return np.sum([rows @ flows for rows, flows in zip(all_rows, all_flows, strict=True)], 0)

    def of_paths(self, blocks: list[PathBlock]) -> csr_array:
        """Δᵀ: what a trip on each listed path adds to each observation."""
        arcs = self.on_arcs[0].shape[1]
        columns = [csr_array(rows.T) for rows in self.on_arcs]
        on_cells = self.on_cells.T.tocsr()

        def of_block(block: PathBlock) -> csr_array:
            rows = block.incidence(arcs) @ columns[block.user_class]
            if len(self.turns):
                rows += self._turns_of(block) @ self.on_turns[block.user_class].T
            if on_cells.nnz:
                cells = np.arange(block.cells.start, block.cells.stop)
                rows += on_cells[np.repeat(cells, np.diff(block.paths.first_path))]
            return _with_short_indices(rows)

        return vstack(in_parallel(of_block, blocks), format="csr")

    def _turns_of(self, block: PathBlock) -> csr_array:
        """paths x turns."""
        paths = block.paths
        arcs_out = self.turns[:, -1]
        ends_turn = np.zeros(self.on_arcs[0].shape[1], bool)
        ends_turn[arcs_out] = True
        places = np.flatnonzero(ends_turn[paths.arcs])
        pairs = pd.DataFrame({"place": places, "arc": paths.arcs[places]}).merge(
            pd.DataFrame({"turn": range(len(arcs_out)), "arc": arcs_out})
        )
        place = pairs["place"].to_numpy()
        turn = pairs["turn"].to_numpy()
        path = np.searchsorted(paths.first_arc, place, side="right") - 1
        is_made = np.ones(len(place), bool)
        for back in range(1, self.turns.shape[1]):  # paths are stored backwards
            wanted = self.turns[turn, -1 - back]
            is_on_path = place + back < paths.first_arc[path + 1]
            earlier = paths.arcs.take(place + back, mode="clip")
            is_made &= (wanted == NO_ARC) | (is_on_path & (earlier == wanted))
        shape = len(paths.share), len(self.turns)
        return csr_array((np.ones(is_made.sum()), (path[is_made], turn[is_made])), shape)


def _with_short_indices(matrix: csr_array) -> csr_array:
    """The matrix with indices of 32 bits, which SciPy then keeps."""
    indices = matrix.indices.astype(np.int32, copy=False)
    first = matrix.indptr.astype(np.int32, copy=False)
    return csr_array((matrix.data, indices, first), shape=matrix.shape)
