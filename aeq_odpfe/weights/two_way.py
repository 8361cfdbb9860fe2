"""Stations that are counted in both directions.

Over a day both directions err alike, and agencies often publish two halves of one total. Taken as
independent, their small difference would pass for proof of very exact counts.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..model.observations import Observations
from ..support.arrays import Array, ramp

# The correlation of the two directions' misfits, from independent errors to the same error.
INDEPENDENT = 0.3
THE_SAME = 0.6


@dataclass(frozen=True)
class TwoWayCounts:
    pairs: Array  # stations x 2: the observations
    symmetry: float  # from 0, where the two err independently, to 1

    @classmethod
    def of(cls, observed: Observations, misfit: Array, volume: Array) -> "TwoWayCounts":
        """`misfit` is the prior's. That of its total is taken out, as it is always symmetric."""
        table = pd.DataFrame({"station": observed["station"], "class": observed["class"]})
        table = table[(observed["kind"] == "link") & (observed["side"] == 0)]
        group = table.groupby(["station", "class"]).ngroup()
        pairs = group[np.bincount(group)[group] == 2].sort_values().index.to_numpy().reshape(-1, 2)

        scale = np.sqrt(volume + volume.mean() / 10 + 1e-9)[pairs]
        of_total = volume[pairs] / scale
        errors = misfit[pairs] / scale
        errors -= of_total * np.vdot(of_total, errors) / (np.vdot(of_total, of_total) + 1e-300)
        correlation = 2 * errors[:, 0] @ errors[:, 1] / (np.vdot(errors, errors) + 1e-300)
        return cls(pairs=pairs, symmetry=float(ramp(correlation, INDEPENDENT, THE_SAME)))

    def evidence(self, residual: Array) -> Array:
        """By observation, from 1 to 2: the counts that stand behind its residual. Where both
        directions miss alike, it is their mean that misses."""
        one, other = residual[self.pairs.T]
        likeness = np.clip(one * other / (np.maximum(one**2, other**2) + 1e-300), 0, 1)
        counts = np.ones(len(residual))
        counts[self.pairs] += self.symmetry * likeness[:, None]
        return counts
