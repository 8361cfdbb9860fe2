"""Sizing the errors, and doubting counts, by the likelihood of the prior's misfit.

The misfit r has the covariance K = Σ size² x term, with one term for each kind of error. The sizes
climb the likelihood of r times a log-normal prior about the typical ones. They take a set number
of steps, with no test that could go either way, so they move smoothly with the counts.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core.arrays import Array, ramp
from ..core.linear_algebra import matmul
from .error_kinds import COUNTS, KINDS, TwoWayCounts
from .misfit_covariance import Block, MisfitCovariance, ProjectedErrors

OUTLIER = 3.5  # standard errors from its prediction, at which a count has lost half its weight
# The prior or the network can be far off in one place, so their part in a prediction's error is
# widened by this factor before a count is doubted.
PREDICTION_MARGIN = 1.5
MEDIAN_OF_NORMAL = 0.6745  # of its absolute value


@dataclass(frozen=True)
class MisfitModel:
    """The prior's misfit, and the terms of its covariance. The arrays are by observation."""

    misfit: Array
    blocks: list[Block]
    stated_term: list[Array] | None  # on each block: J S Jᵀ if S is stated, and the samples' levels
    projected: list[ProjectedErrors]  # the terms that have a size to choose
    stated_noise: Array  # the part of T that has no size to choose
    noises: dict[str, Array]  # the rest of T, at size 1
    station: Array
    is_judged: Array  # whether it may be doubted
    two_way: TwoWayCounts

    @property
    def kinds(self) -> list[str]:
        """Return the kinds of error whose sizes are to be chosen."""
        return [*self.projected[0].squares, *self.projected[0].factors, *self.noises]

    def with_stated_errors(self, loadings: Array) -> "MisfitModel":
        """Return the model with further errors of size 1, whose `loadings` are observations x
        errors."""
        if not loadings.size:
            return self
        terms = [loadings[block.distinct] @ loadings[block.distinct].T for block in self.blocks]
        stated = self.stated_term or [np.zeros(())] * len(terms)
        return replace(self, stated_term=[a + b for a, b in zip(terms, stated, strict=True)])

    def noise(self, sizes: dict[str, float]) -> Array:
        """Return each observation's own variance, if the errors have these sizes."""
        return self.stated_noise + sum(sizes[kind] ** 2 * self.noises[kind] for kind in self.noises)


@dataclass(frozen=True)
class ErrorSizes:
    """What the counts say of the sizes of the errors, and of each other. The arrays are by
    observation."""

    log_sizes: dict[str, float]  # before they are bent away from their most
    robust_weight: Array  # the share of its weight that a count keeps
    deleted_residual: Array  # the count less its prediction from all other stations
    standardised: Array  # that, in standard errors

    @property
    def sizes(self) -> dict[str, float]:
        """Return the size of each kind of error, bent away from the most that it can have."""
        return {
            kind: float((np.exp(-2 * log_size) + KINDS[kind].most ** -2) ** -0.5)
            for kind, log_size in self.log_sizes.items()
        }


def first_guess(misfit_model: MisfitModel) -> ErrorSizes:
    """Return the typical sizes, with every count trusted."""
    unknown = np.full(len(misfit_model.misfit), np.nan)
    return ErrorSizes(
        log_sizes={kind: np.log(KINDS[kind].typical) for kind in misfit_model.kinds},
        robust_weight=np.ones(len(misfit_model.misfit)),
        deleted_residual=unknown,
        standardised=unknown,
    )


def likelihood_step(misfit_model: MisfitModel, error_sizes: ErrorSizes) -> ErrorSizes:
    """Take one Newton step for the sizes, and judge each count anew, both from one inverse of K."""
    sizes = error_sizes.sizes
    noise = misfit_model.noise(sizes)
    two_way = misfit_model.two_way
    gradient = np.zeros(len(sizes))
    information = np.zeros((len(sizes), len(sizes)))
    deleted_residual = np.empty(len(noise))
    variance = np.empty(len(noise))
    for number, block in enumerate(misfit_model.blocks):
        observations = block.observations
        if misfit_model.stated_term:
            signal = misfit_model.stated_term[number].copy()
        else:
            signal = np.zeros((len(block.distinct), len(block.distinct)))
        misfit_model.projected[number].add_to(signal, sizes)
        covariance = MisfitCovariance(block, signal, noise / error_sizes.robust_weight)
        deleted_residual[observations], variance[observations] = covariance.leave_stations_out(
            covariance.solve(misfit_model.misfit[observations]), misfit_model.station[observations]
        )
        if sizes:
            covariance.ignore_differences(two_way.pairs, share=two_way.symmetry)
            slope, curvature = _derivatives(
                misfit_model, misfit_model.projected[number], covariance
            )
            gradient += slope
            information += curvature

    variance = _variance_to_judge_by(misfit_model, error_sizes, variance)
    standardised = _standardised(deleted_residual, variance, misfit_model.is_judged)
    return ErrorSizes(
        log_sizes=_newton_step(error_sizes, gradient, information),
        robust_weight=_robust_weight(standardised),
        deleted_residual=np.where(misfit_model.is_judged, deleted_residual, np.nan),
        standardised=standardised,
    )


def _derivatives(
    misfit_model: MisfitModel, projected: ProjectedErrors, covariance: MisfitCovariance
) -> tuple[Array, Array]:
    """Return the slope and curvature of twice the negative log-likelihood of one block, by each
    size².

    For a term A and a = K⁻¹ r, the slope is tr(K⁻¹ A) - aᵀ A a. The curvature is the average
    information (A a)ᵀ K⁻¹ (B a) of Gilmour, Thompson and Cullis (1995), which costs little more.
    """
    observations = covariance.observations
    row = covariance.row
    solved = covariance.solve(misfit_model.misfit[observations])
    on_rows = np.bincount(row, solved)
    inverse = covariance.row_inverse
    each = np.arange(len(solved))
    traces: list[Any] = []
    products = []
    for square in projected.squares.values():
        traces.append(np.vdot(inverse, square))
        products.append((square @ on_rows)[row])
    for factor in projected.factors.values():
        traces.append(np.vdot(matmul(inverse, factor), factor))
        products.append((factor @ (on_rows @ factor))[row])
    for noise in misfit_model.noises.values():
        traces.append(covariance.inverse_at(each, each) @ noise[observations])
        products.append(noise[observations] * solved)
    scores = np.array(products)
    gradient = np.array(traces) - scores @ solved
    information = scores @ np.array([covariance.solve(score) for score in scores]).T
    return gradient, information


def _newton_step(error_sizes: ErrorSizes, gradient: Array, information: Array) -> dict[str, float]:
    """Return the logarithms of the sizes after one damped step. `gradient` and `information` are by
    size²."""
    kinds = list(error_sizes.log_sizes)
    log_sizes = np.array(list(error_sizes.log_sizes.values()))
    squared = np.array(list(error_sizes.sizes.values())) ** 2
    typical, most, spread = np.reshape([KINDS[kind] for kind in kinds], (-1, 3)).T
    chain = squared * (1 - squared / most**2)  # half the derivative of size² by log size
    gradient = chain * gradient + (log_sizes - np.log(typical)) / spread**2
    # Adding the gradient's size to the curvature keeps the steps short far from the peak.
    curvature = 2 * np.outer(chain, chain) * information + np.diag(spread**-2 + np.abs(gradient))
    step = -np.linalg.solve(curvature, gradient).clip(-1, 1)
    return dict(zip(kinds, (log_sizes + step).tolist(), strict=True))


def _variance_to_judge_by(
    misfit_model: MisfitModel, error_sizes: ErrorSizes, variance: Array
) -> Array:
    """Return the variance that each count's miss by the other stations would have if the count
    could be trusted."""
    sizes = error_sizes.sizes
    noise = misfit_model.noise(sizes)
    of_prediction = np.maximum(variance - noise / error_sizes.robust_weight, 0)
    of_counts = misfit_model.noise(dict.fromkeys(sizes, 0.0) | {COUNTS: sizes.get(COUNTS, 0.0)})
    widened = of_counts + PREDICTION_MARGIN**2 * (noise - of_counts)
    return widened + PREDICTION_MARGIN**2 * of_prediction


def _standardised(deleted_residual: Array, variance: Array, is_judged: Array) -> Array:
    """Return each count's miss by the other stations, in standard errors."""
    standardised = np.where(is_judged, deleted_residual / np.sqrt(variance), np.nan)
    if is_judged.any():  # stated errors may all be too small, and most counts right all the same
        standardised /= max(1.0, np.median(np.abs(standardised[is_judged])) / MEDIAN_OF_NORMAL)
    return standardised


def _robust_weight(standardised: Array) -> Array:
    """Return the share of its weight that each count keeps. It is whole up to half of OUTLIER, half
    at OUTLIER, and then falls with the sixth power."""
    distance = np.abs(np.nan_to_num(standardised)) / OUTLIER
    return np.maximum(1 / (1 + ramp(distance, 0.5, 1.0) * distance**6), 1e-8)
