"""User equilibrium in path flows, which can restart from an earlier one."""

from dataclasses import dataclass, replace

import numpy as np

from ..model import Array, Cells, Model
from ..runtime import in_parallel, stage
from .delay import times_and_slopes, total_load, vdf_code
from .pathset import Block, arc_flows, empty_blocks, load
from .projection import LOAD, TIME, Choices, add_shortest, choices_in, shift
from .trees import graph_of

WAVES = 8  # the blocks of a wave search for paths together, at the costs that the last one left
MAX_SWEEPS = 40
MAX_PASSES = 30


@dataclass(frozen=True)
class Equilibrium:
    blocks: list[Block]
    demand: Array
    flows: Array  # vehicles by class and arc
    times: Array
    slopes: Array
    gap: float


@stage("paths")
def equilibrate(
    model: Model,
    cells: Cells,
    demand: Array,
    start: list[Block] | None = None,
    gap: float | None = None,
) -> Equilibrium:
    """Sweep over the origins until the relative gap is at most `gap`. `start` is not changed."""
    # Regional models get a wider gap, since each further digit doubles their time.
    gap = gap or float(np.clip(cells.hops.sum() / 2e12, 1e-6, 5e-5))
    loading = _Loading(model, cells, demand, start or empty_blocks(model.network, cells))
    if start:
        loading.rebalance(gap)
    else:
        loading.sweep()
    for _ in range(MAX_SWEEPS):
        reached = loading.sweep()
        loading.rebalance(max(reached / 20, gap / 4))
        if reached <= gap:
            break
    flows = loading.refresh()
    times, slopes = times_and_slopes(model.network, total_load(model, flows))
    return Equilibrium(loading.blocks, demand, flows, times, slopes, reached)


class _Loading:
    def __init__(self, model: Model, cells: Cells, demand: Array, blocks: list[Block]) -> None:
        self.model, self.cells, self.demand = model, cells, demand
        self.blocks = [
            replace(b, paths=b.paths._replace(share=b.paths.share.copy())) for b in blocks
        ]
        self.choices = in_parallel(lambda b: choices_in(b.paths, model.network.arcs), self.blocks)
        self.state = np.zeros((model.network.arcs, 4))
        self.total_cost = float(demand @ cells.cost)
        self.refresh()

    def refresh(self) -> Array:
        """Load the paths afresh, which clears the rounding that the shifts pile up."""
        flows = arc_flows(self.blocks, self.demand, len(self.model.classes), len(self.state))
        self._set_load(total_load(self.model, flows))
        return flows

    def sweep(self) -> float:
        """Give each cell its shortest path. Returns the relative gap found on the way."""
        excess = total = 0.0
        for wave in range(WAVES):
            members = range(wave, len(self.blocks), WAVES)
            for i, found in zip(members, in_parallel(self._search, members), strict=True):
                is_new = not len(self.blocks[i].paths.share)
                self.blocks[i], self.choices[i], above, cost = found
                excess, total = excess + above, total + cost
                if is_new:
                    block = self.blocks[i]
                    added = load(block.paths, self.demand[block.cells], len(self.state))
                    self._set_load(self.state[:, LOAD] + self.model.pce[block.user_class] * added)
            for i in members:
                self._shift(i, 0.0)
        self.total_cost = total or self.total_cost
        return excess / total if total else 0.0

    def rebalance(self, gap: float) -> None:
        """Shift flow among the known paths until they are within `gap` of each other."""
        slack = gap * self.total_cost / max(self.demand.sum(), 1e-300)
        for _ in range(MAX_PASSES):
            self._set_load(self.state[:, LOAD].copy())
            if sum(self._shift(i, slack) for i in range(len(self.blocks))) <= gap * self.total_cost:
                break

    def _set_load(self, pce: Array) -> None:
        times, slopes = times_and_slopes(self.model.network, pce)
        self.state = np.column_stack([pce, times, slopes, np.zeros(len(pce))])

    def _search(self, i: int) -> tuple[Block, Choices, float, float]:
        block, network = self.blocks[i], self.model.network
        users = self.model.classes[block.user_class]
        paths, excess, total = add_shortest(
            graph_of(network, users.through_centroids),
            np.maximum(self.state[:, TIME], 0) + users.fixed_cost,
            (self.cells.origin[block.cells], self.cells.destination[block.cells]),
            self.demand[block.cells],
            block.paths,
        )
        return replace(block, paths=paths), choices_in(paths, network.arcs), excess, total

    def _shift(self, i: int, slack: float) -> float:
        block, network = self.blocks[i], self.model.network
        users = self.model.classes[block.user_class]
        return shift(
            block.paths,
            self.choices[i],
            self.demand[block.cells],
            (users.pce, users.fixed_cost),
            (vdf_code(network), network.delay),
            self.state,
            slack,
        )
