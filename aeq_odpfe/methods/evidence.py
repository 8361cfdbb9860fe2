"""What the counts say of the weights, worked out in the space of the counts.

The prior's misfit r = x - J q₀ has the covariance K = J S Jᵀ + T. That is a sum of terms, one
for each kind of error, times the square of that error's size.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve, lapack

from ..model import Array
from ..solvers.newton import robust_cholesky
from .prior_errors import Seen

# The standard deviation of a size's logarithm about the typical one. Errors in proportion to each
# cell are held closer: let loose, they bend the largest cells to make up for wrong routes.
SPREAD, SPREADS = 1.2, {"each cell": 0.3}
BEYOND_REACH = 0.15
Sizes = dict[str, float]


@dataclass(frozen=True)
class Evidence:
    seen: Seen  # the terms of J S Jᵀ
    stated: Array  # T, as far as it is stated
    terms: dict[str, Array]  # the rest of T
    misfit: Array
    trust: Array  # divides T
    station: Array
    useful: Array  # which counts say something of the errors
    sample: Array  # enough of them for the likelihood
    typical: Sizes

    def noise(self, sizes: Sizes) -> Array:
        """T. Errors larger than the cells are partly beyond reach, as no cell can fall below
        zero. The likelihood does not know that, and could take the counts for exact."""
        noise = self.stated + sum(sizes[name] ** 2 * term for name, term in self.terms.items())
        if (excess := sizes.get("each trip", 0) ** 2 - 1) > 0:
            signal = self.seen.own[list(self.seen.errors.own).index("each trip")].diagonal()
            return np.maximum(noise, (self.stated == 0) * BEYOND_REACH * excess * signal)
        return noise

    def likeliest(self, start: Sizes) -> Sizes:
        """The peak of probability that is reached from `start`."""
        at, typical = self.sample, self.typical
        if not typical or not len(at):
            return typical
        full, known = self.seen.terms(at), np.diag((self.stated / self.trust)[at])
        if self.seen.errors.is_stated:
            known, full = known + full[0], full[:0]
        diagonal = np.reshape(
            [(term / self.trust)[at] for term in self.terms.values()], (-1, len(at))
        )
        centre, x = np.log([[typical[name], start[name]] for name in typical]).T
        spread = np.array([SPREADS.get(name, SPREAD) for name in typical])
        x = _climb(full, diagonal, known, self.misfit[at], centre, spread, x)
        return dict(zip(typical, np.exp(x).tolist(), strict=True))

    def held_out(self, sizes: Sizes) -> tuple[Array, Array]:
        """Each useful count less its prediction from all other stations, and the variance of
        that for a count that can be trusted."""
        at = np.flatnonzero(self.useful)
        noise = self.noise(sizes)[at]
        k = self.seen.total(at, sizes) + np.diag(noise / self.trust[at])
        error, variance = leave_stations_out(k, self.misfit[at], self.station[at])
        return error, np.maximum(variance - noise * (1 / self.trust[at] - 1), noise)


def _inverse(factor: tuple[Array, bool]) -> Array:
    half = lapack.dpotri(factor[0], lower=True)[0]
    return np.where(np.tri(len(half), dtype=bool), half, half.T)


def leave_stations_out(k: Array, misfit: Array, station: Array) -> tuple[Array, Array]:
    """All stations' prediction errors, with their variances, from one inverse of K."""
    precision = _inverse(robust_cholesky(k))
    alpha, error, variance = precision @ misfit, np.empty(len(misfit)), np.empty(len(misfit))
    rows, order = np.bincount(station), np.argsort(station, kind="stable")
    for size in np.unique(rows[rows > 0]):
        group = order[rows[station[order]] == size].reshape(-1, size)
        blocks = np.linalg.inv(precision[group[:, :, None], group[:, None, :]])
        error[group] = np.einsum("gij,gj->gi", blocks, alpha[group])
        variance[group] = np.einsum("gii->gi", blocks)
    return error, variance


def _climb(
    full: Array,
    diagonal: Array,
    known: Array,
    misfit: Array,
    centre: Array,
    spread: Array,
    x: Array,
) -> Array:
    """The most probable log sizes near x, for K = known + the terms in `full` and `diagonal`.

    Newton steps with the average information, which costs little more than the gradient.
    """
    m = len(misfit)
    flat = full.reshape(len(full), m * m)

    def evaluate(x: Array) -> tuple[float, tuple[Array, bool], Array]:
        variance = np.exp(2 * x)
        k = known + (variance[: len(full)] @ flat).reshape(m, m)
        k[np.diag_indices(m)] += variance[len(full) :] @ diagonal
        factor = robust_cholesky(k)
        alpha = cho_solve(factor, misfit, check_finite=False)
        value = misfit @ alpha / 2 + np.log(factor[0].diagonal()).sum()
        return value + (((x - centre) / spread) ** 2).sum() / 2, factor, alpha

    value, factor, alpha = evaluate(x)
    for _ in range(40):
        precision, variance = _inverse(factor), np.exp(2 * x)
        pulls = variance[:, None] * np.vstack([full @ alpha, diagonal * alpha])
        traces = variance * np.r_[flat @ precision.ravel(), diagonal @ precision.diagonal()]
        gradient = traces - pulls @ alpha + (x - centre) / spread**2
        information = 2 * pulls @ precision @ pulls.T + np.diag(spread**-2.0)
        step = -np.linalg.solve(information, gradient)
        if -step @ gradient < 0.1:
            break
        step /= max(1.0, np.abs(step).max())
        for _ in range(6):
            if (trial := evaluate(x + step))[0] < value:
                break
            step /= 2
        else:
            break
        x, (value, factor, alpha) = x + step, trial
    return x
