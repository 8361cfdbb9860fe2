"""From what the user states and what the counts say, to the weights of one round.

There are two ways to weigh. Where the network is right, the misfit tells of the prior, and the
likelihood's sizes are used as they are. Where misfit remains that neither the prior's errors nor
the counts' explain, the network is wrong. Its errors look like any pattern, so the likelihood
then misleads, and plain weights predict better. The two are blended by the network's error.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..model import Cells
from ..observations.rows import Observations
from ..settings.options import Settings
from ..support.arrays import Array
from ..support.runtime import heartbeat, stage
from ..support.smooth import ramp
from .blocks import Block, SeenErrors
from .kinds import COUNTS, EACH_CELL, NETWORK
from .likelihood import ErrorSizes, MisfitModel, first_guess, likelihood_step
from .shared_errors import SharedErrors

FEWEST_STATIONS = 8  # for judging one of them by the others
# The weights turn plain as the network's error at the mean count goes from one to the other.
NETWORK_IS_RIGHT = 0.03
NETWORK_IS_WRONG = 0.10
# With plain weights, the variance that the cells give a count, as a multiple of the network's;
# and the count's own variance, as a share of that.
PLAIN_SIGNAL = 3.0
PLAIN_NOISE = 0.18
# A count's standard error goes with its volume, and the network's with the root of that. On a quiet
# road neither falls to zero, as these shares of the mean volume are added.
COUNT_FLOOR = 0.03
NETWORK_FLOOR = 0.2
NO_SAY = 1e4  # the relative error of a bound, which then has no part in sizing the errors


@dataclass(frozen=True)
class Weights:
    """S = diag(own variance) + Q U diag(shared_std²) Uᵀ Q, and T = diag(count_variance).

    Q holds the cells. Unless it is stated, the own variance of a cell of q trips is
    (cell_error x q)² + trip_variance x q.
    """

    stated_variance: Array | None  # by cell
    cell_error: float
    trip_variance: Array | float  # by cell
    shared_sizes: dict[str, float]
    count_variance: Array
    plainness: float  # from 0, the likelihood's weights, to 1, the plain ones
    error_sizes: ErrorSizes
    looseness: float = 1.0
    unloosened: "Weights | None" = None

    def own_variance(self, trips: Array, cells: Cells) -> Array:
        if self.stated_variance is not None:
            return self.stated_variance * cells.movable
        return trips * (self.cell_error**2 * trips + self.trip_variance) * cells.movable

    @property
    def default(self) -> "Weights":
        """Those that the data chose, and so the best guess at the true errors."""
        return self.unloosened or self


class Weigher:
    """Chooses the weights. Each choice goes on from the last."""

    def __init__(
        self,
        cells: Cells,
        observed: Observations,
        settings: Settings,
        prior_std: Array | None,
        sector: Array | None,
    ) -> None:
        """`prior_std` is by cell, if S is stated. `sector` is that of each zone."""
        self.cells = cells
        self.observed = observed
        self.settings = settings
        self.station = pd.factorize(observed["station"])[0]
        self.stated_variance = None if prior_std is None else prior_std**2
        with stage("weights"):
            is_stated = prior_std is not None
            self.shared = SharedErrors.none(cells) if is_stated else SharedErrors.of(cells, sector)

    @stage("weights")
    def weigh(
        self,
        blocks: list[Block],
        signals: list[SeenErrors],
        trips: Array,
        modelled: Array,
        misfit: Array,
        last: Weights | None,
        steps: int,
        may_be_plain: bool,
    ) -> Weights:
        """`signals` are the shared errors on each block, and `trips` each cell's size times its
        shared factor. `modelled` is at the present matrix, and `misfit` is the prior's."""
        observed = self.observed
        # Going by a count alone would give those that happen to be low too much weight.
        volume = (modelled.clip(0) + observed["count"]) / 2
        mean_volume = self.mean_of_kind(volume).clip(1e-3)
        stated_std = self._stated_std(volume, mean_volume)
        is_stated = ~np.isnan(stated_std)
        crossing = blocks[0].jacobian.without_rerouting(self.cells.movable * 1.0)
        is_bound = observed["side"] != 0
        # No matrix can fit a count that no path crosses, so it must not sway the rest.
        uncrossed = (1 - ramp(np.abs(crossing), 0, 0.05)) * ~is_bound
        stated_noise = np.nan_to_num(stated_std) ** 2
        noises = {}
        if not self.settings.gamma:  # the paper's weights are no standard errors
            stated_noise += uncrossed * misfit**2
            if not is_stated.all():
                noises[COUNTS] = ~is_stated * (volume + COUNT_FLOOR * mean_volume) ** 2
            if observed.on_roads.any():
                floored = (1 - NETWORK_FLOOR) * volume + NETWORK_FLOOR * mean_volume
                noises[NETWORK] = observed.on_roads * mean_volume * floored

        stated_signal = None
        if self.stated_variance is not None:
            stated_signal = [
                block.seen(self.stated_variance * self.cells.movable) for block in blocks
            ]
        else:
            of_cells = trips**2 * self.cells.movable
            signals = [
                replace(seen, squares={EACH_CELL: block.seen(of_cells), **seen.squares})
                for block, seen in zip(blocks, signals, strict=True)
            ]
        misfit_model = MisfitModel(
            misfit=misfit * ~is_bound,
            blocks=blocks,
            stated_signal=stated_signal,
            signals=signals,
            stated_noise=stated_noise + is_bound * (NO_SAY * (volume + mean_volume)) ** 2,
            noises=noises,
            station=self.station,
            is_judged=self._judged(crossing),
        )
        error_sizes = last.error_sizes if last else first_guess(misfit_model)
        for _ in range(steps if misfit_model.kinds else 0):
            error_sizes = likelihood_step(misfit_model, error_sizes)
            heartbeat()

        sizes = error_sizes.sizes
        network_error = sizes.get(NETWORK, NETWORK_IS_RIGHT)
        plainness = may_be_plain * float(
            ramp(np.log(network_error), np.log(NETWORK_IS_RIGHT), np.log(NETWORK_IS_WRONG))
        )
        count_variance = stated_noise + sum(
            sizes[kind] ** 2 * ~is_stated * noise for kind, noise in noises.items()
        )
        blend = plainness if self.stated_variance is None else 0.0
        trip_variance: Array | float = 0.0
        if blend:
            plain_trips, plain_counts = self._plain(blocks[0], trips, network_error, mean_volume)
            trip_variance = blend * plain_trips
            blended = (1 - blend) * count_variance + blend * (stated_noise + plain_counts)
            count_variance = np.where(observed.on_roads & ~is_stated, blended, count_variance)
        kept = np.sqrt(1 - blend)
        return Weights(
            stated_variance=self.stated_variance,
            cell_error=kept * sizes.get(EACH_CELL, 0.0),
            trip_variance=trip_variance,
            shared_sizes={kind: kept * sizes[kind] for kind in self.shared.kinds},
            count_variance=count_variance / error_sizes.robust_weight,
            plainness=plainness,
            error_sizes=error_sizes,
        )

    def mean_of_kind(self, values: Array) -> Array:
        """For each observation, the mean over those of its kind and class."""
        groups = [self.observed["kind"], self.observed["class"]]
        return pd.Series(values).groupby(groups).transform("mean").to_numpy()

    def _stated_std(self, volume: Array, mean_volume: Array) -> Array:
        """NaN where it is left to the counts."""
        std = self.observed["std"]
        if self.settings.count_error:
            return np.where(
                np.isnan(std), self.settings.count_error * (volume + 0.01 * mean_volume), std
            )
        return np.nan_to_num(std, nan=1.0) if self.settings.gamma else std

    def _judged(self, crossing: Array) -> Array:
        could_be = self.observed.on_roads & (self.observed["side"] == 0)
        has_enough = len(np.unique(self.station[could_be])) >= FEWEST_STATIONS
        return could_be & (crossing > 0) & has_enough

    def _plain(
        self, block: Block, trips: Array, network_error: float, mean_volume: Array
    ) -> tuple[Array, Array]:
        """The variance of a trip of each cell, and that of each count.

        Each trip errs alone, and less so in the large cells, which models know best. All counts
        of a kind err alike.
        """
        cells = self.cells
        cells_in_class = np.bincount(cells.user_class).clip(1)
        mean_cell = np.bincount(cells.user_class, cells.size) / cells_in_class
        shape = (1 + cells.size / mean_cell[cells.user_class]) ** -0.5
        on_roads = self.observed.on_roads
        signal = self.mean_of_kind(block.jacobian.without_rerouting(shape * trips * cells.movable))
        signal = np.maximum(signal, 1e-3 * mean_volume)
        wanted = PLAIN_SIGNAL * network_error**2 * np.mean(mean_volume[on_roads] ** 2)
        scale = wanted / np.mean(signal[on_roads])
        return scale * shape, PLAIN_NOISE * scale * signal
