"""S and T: as the user states them, and otherwise chosen from the counts.

The likelihood sizes each kind of error. It can have several peaks, and real counts can mislead
it, so the last word goes to how well each station is predicted from all the others.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..model import Array, Cells, Model
from ..observations.rows import Observations
from ..paths.equilibrium import Equilibrium
from ..runtime import stage
from ..settings import Settings
from ..solvers.covariance import Covariance
from .evidence import Evidence, Sizes
from .linearise import SENSITIVITIES, Linear, Linearisation
from .prior_errors import PriorErrors

# A count's variance is a sum of terms in its volume to a power. Each has a typical size: the
# relative error at the mean volume.
COUNT_ERRORS = {
    "counts, in proportion": (2, 0.05),
    "counts, as the root": (1, 0.03),
    "counts, constant": (0, 0.01),
}
SAMPLE = 1000  # counts that suffice for sizing the errors
FAR_OFF = 3.5  # standard errors from its prediction, beyond which a count loses weight
DOUBT = 1.5  # widens the error of that prediction
FEWEST_STATIONS = 8  # for judging one of them by the others
NOISY = 0.2  # a relative error that counts alone seldom have
MARGIN = 5.0  # of log probability, by which the counts must favour a lower sensitivity


@dataclass(frozen=True)
class Weights:
    prior_cov: Covariance
    count_variance: Array
    sizes: dict[str, float]  # of the kinds of error that were not stated
    sensitivity: float  # of route choice; see linearise
    predicted: Array  # each count, from all other stations
    surprise: Array  # how far the count is from that, in standard errors
    trust: Array  # the share of its weight that the count keeps


class Weigher:
    """Chooses anew each time that it is called, starting from its last choice."""

    def __init__(
        self, cells: Cells, observed: Observations, errors: PriorErrors, s: Settings
    ) -> None:
        self.cells, self.observed, self.errors, self.settings = cells, observed, errors, s
        self.station = pd.factorize(observed["station"])[0]
        self.last: Weights | None = None

    def linearise(self, model: Model, state: Equilibrium) -> list[Linear]:
        """The sensitivity is chosen once, at the prior. Later, the line that leads back to the
        prior would favour whichever was not used to get here."""
        sensitivities = (self.last.sensitivity,) if self.last else SENSITIVITIES
        return list(map(Linearisation(model, self.cells, self.observed, state).at, sensitivities))

    @stage("weights")
    def __call__(self, linears: list[Linear]) -> tuple[Weights, Linear]:
        """`linears` differ in their sensitivity alone, the highest first."""
        tried, sizes = [], self.last.sizes if self.last else None
        first, *others = self._evidence(linears)
        # Wrong counts must not decide between the candidates, so they are screened first.
        first, sizes, *tested = self._screen(first, first.likeliest(sizes or first.typical))
        for rank, evidence in enumerate([first, *(replace(e, trust=first.trust) for e in others)]):
            sizes = evidence.likeliest(sizes) if rank else sizes
            tried.append((rank, evidence, sizes))
            if sizes.get("each trip", 1) < 1 and sum(sizes[name] for name in first.terms) > NOISY:
                # The other peak: what looks like noise comes from cells that are far off.
                tried.append((rank, evidence, evidence.likeliest(first.typical | {"each trip": 2})))
        best = _best_predictor(tried) if len(tried) > 1 and first.useful.any() else 0
        rank, evidence, sizes = tried[best]
        if best:
            evidence, sizes, *tested = self._screen(evidence, sizes)
        variance = evidence.noise(sizes) / evidence.trust
        if not self.settings.gamma:  # counts that no path crosses would swamp the objective
            beyond = ~evidence.useful & (self.observed["side"] == 0)
            variance = np.maximum(variance, beyond * evidence.misfit**2)
        covariances = self.errors.covariance(sizes), variance
        sensitivity, (predicted, surprise) = linears[rank].sensitivity, tested
        self.last = Weights(*covariances, sizes, sensitivity, predicted, surprise, evidence.trust)
        return self.last, linears[rank]

    def _evidence(self, linears: list[Linear]) -> Iterator[Evidence]:
        counts, seen = (
            self.observed["count"],
            self.errors.seen_by(linears[0].rows, self.cells.movable),
        )
        # A count that no movable trip passes says nothing of the errors, nor does a bound.
        useful = (seen.own[0].diagonal()[: len(counts)] > 0) & (self.observed["side"] == 0)
        stated, terms = self._count_variance(linears[0].modelled, useful)
        typical = self.errors.typical | {name: COUNT_ERRORS[name][1] for name in terms}
        trust = self.last.trust if self.last else np.ones(len(counts))
        common = trust, self.station, useful, self._sample(useful), typical
        for linear in linears:
            misfit = counts - linear.at(self.cells.prior)
            yield Evidence(seen.mixed(linear.response), stated, terms, misfit, *common)

    def _screen(self, evidence: Evidence, sizes: Sizes) -> tuple[Evidence, Sizes, Array, Array]:
        """Take weight from the counts that the others contradict, and size the errors again.
        Also returns each count's prediction and surprise."""
        counts, at = self.observed["count"], evidence.useful
        predicted, surprise = np.full((2, len(counts)), np.nan)
        # The paper's weights are no standard errors, so no count can be judged by them.
        judged = at & self.observed.on_roads & (not self.settings.gamma)
        for _ in range(4 if len(np.unique(self.station[judged])) >= FEWEST_STATIONS else 0):
            error, variance = evidence.held_out(sizes)
            # A prior can be far off in one place, so its part in the prediction counts for less.
            variance += (DOUBT**2 - 1) * (variance - evidence.noise(sizes)[at])
            predicted[at], surprise[at] = counts[at] - error, error / np.sqrt(variance)
            # Stated errors may all be too small, and most counts are right all the same.
            surprise /= max(1.0, np.median(np.abs(surprise[judged])) / 0.6745)
            trust = np.where(judged, np.fmax(1, np.abs(surprise) / FAR_OFF) ** -6.0, 1).clip(1e-8)
            settled = np.allclose(trust, evidence.trust, rtol=0, atol=0.2)
            evidence = replace(evidence, trust=trust)
            if settled:
                break
            sizes = evidence.likeliest(sizes)
        return evidence, sizes, predicted, surprise

    def _count_variance(self, modelled: Array, useful: Array) -> tuple[Array, dict[str, Array]]:
        """T as a stated part and terms of open size. Going by a count's own value would give
        those that happen to be low too much weight, so the modelled volume is used once it fits."""
        s, counts, std = self.settings, self.observed["count"], self.observed["std"]
        volume = modelled.clip(0) if self.last else (modelled.clip(0) + counts) / 2
        volume = np.where(useful, volume, counts)
        by_kind = pd.Series(volume).groupby(self.observed["kind"])
        mean = by_kind.transform("mean").to_numpy().clip(1e-3)
        volume += 0.01 * mean
        if s.gamma or s.count_error:
            std = np.where(np.isnan(std), s.count_error * volume if s.count_error else 1.0, std)
        terms = {
            k: np.isnan(std) * mean**2 * (volume / mean) ** p for k, (p, _) in COUNT_ERRORS.items()
        }
        return np.nan_to_num(std) ** 2, terms if np.isnan(std).any() else {}

    def _sample(self, useful: Array) -> Array:
        at = np.flatnonzero(useful)
        luck = np.random.default_rng(0).random(self.station.max() + 1)[self.station[at]]
        return np.sort(at[np.argsort(luck, kind="stable")[:SAMPLE]])


def _best_predictor(tried: list[tuple[int, Evidence, Sizes]]) -> int:
    """Of held-out stations, scored by Student's t with 8 degrees of freedom on one scale."""
    tests = [evidence.held_out(sizes) for _, evidence, sizes in tried]
    scale = np.exp(np.mean([np.log(variance) for _, variance in tests], axis=0))
    loss = np.array([4.5 * np.log1p(error**2 / (8 * scale)).sum() for error, _ in tests])
    return int(np.argmin(loss + [MARGIN * rank for rank, _, _ in tried]))
