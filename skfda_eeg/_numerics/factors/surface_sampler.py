"""The Gibbs sampler of Bayesian longitudinal FPCA (Boland, 2022, chapter 3).

``y_i = B (β + θ_i) + ε_i`` and ``θ_i = (Λ ⊗ Γ) η_i + ζ_i``, with ``β`` the ``offset``, which the
paper lacks, ``θ_i`` the ``coefficients``, ``Λ`` and ``Γ`` the curve and trial ``loadings``, ``η_i``
the ``scores`` around their ``mean``, and ``ζ_i`` the residuals. Missing points are left out of the
likelihood, not imputed.

The loadings are drawn twice in a sweep: given ``θ``, which is quick to mix when the residuals
outweigh the noise, and given ``ζ``, which is when they do not (Yu and Meng, 2011).
"""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from ..jit import jit
from ..mcmc.banded import PADDING, band_cholesky, band_solve
from ..mcmc.gibbs import draw_gamma, draw_gaussians, draw_normal
from .surface_data import Margin, MeanScales, SurfaceData, SurfacePrior, SurfaceState
from .surface_loadings import (
    draw_loadings,
    exchange,
    exchange_leading,
    move_factors,
    update_shrinkage,
)
from .surface_offset import draw_offset, remove_offset, subtract_gram


@dataclass(frozen=True)
class SurfaceSampler:
    """The model with its data, in the form that :func:`.chains.run_chains` takes."""

    data: SurfaceData
    prior: SurfacePrior
    n_trial_factors: int
    n_curve_factors: int
    scales: MeanScales

    def start(self, rng: Generator) -> SurfaceState:
        """Start from random loadings, with residuals wide enough to follow the data at once."""
        splines = len(self.data.curve_stencil), len(self.data.trial_stencil)
        factors = self.n_curve_factors, self.n_trial_factors
        curve, trial = (
            Margin(rng.standard_normal(shape), np.ones(shape), 1 + rng.random(shape[1]), np.ones(2))
            for shape in zip(splines, factors, strict=True)
        )
        return SurfaceState(
            curve,
            trial,
            scores=np.zeros((len(self.data.cross), *factors)),
            mean=np.zeros(factors),
            score_precisions=np.ones(factors),
            mean_precisions=np.full(factors, 1 / self.scales.variance),
            coefficients=np.zeros((len(self.data.cross), *splines)),
            residual_precisions=np.ones(splines),
            noise_precision=rng.lognormal(size=1),
            offset=np.zeros(self.data.cross.shape[1]),
        )

    def advance(self, state: SurfaceState, rng: Generator, n_sweeps: int) -> None:
        """Run sweeps in place."""
        _sweeps(rng, state, self.data, self.prior, self.scales, n_sweeps)

    def record(self, state: SurfaceState) -> dict[str, np.ndarray]:
        """Keep what describes the population, and the average of the subjects' coefficients."""
        return {
            "offset": state.offset,
            "average": state.offset + state.coefficients.mean(axis=0).ravel(),
            "curve_loadings": state.curve.loadings,
            "trial_loadings": state.trial.loadings,
            "mean": state.mean,
            "score_precisions": state.score_precisions,
            "residual_precisions": state.residual_precisions,
            "noise_precision": state.noise_precision[0],
        }


@jit()
def _sweeps(
    rng: Generator,
    state: SurfaceState,
    data: SurfaceData,
    prior: SurfacePrior,
    scales: MeanScales,
    n_sweeps: int,
) -> None:
    cross = np.empty(data.cross.shape)
    for _ in range(n_sweeps):
        explained = remove_offset(cross, state.offset, data)
        explained += _draw_subjects(rng, state, data, cross)
        state.noise_precision[0] = draw_gamma(
            rng,
            prior.noise_shape + 0.5 * data.n_observed,
            prior.noise_rate + 0.5 * max(data.sum_of_squares - explained, 0.0),
        )
        loadings = _draw_both_loadings(rng, state, data, prior, cross)
        if scales.offset_precision < np.inf:
            draw_offset(rng, state, data, loadings, scales.offset_precision)
        _draw_score_law(rng, state, prior, scales)
        update_shrinkage(rng, state.curve, prior)
        update_shrinkage(rng, state.trial, prior)


@jit()
def _product_loadings(curve: np.ndarray, trial: np.ndarray) -> np.ndarray:
    """Return the Kronecker product, (coefficient, score)."""
    (n_curve, n_first), (n_trial, n_second) = curve.shape, trial.shape
    product = np.empty((n_curve, n_trial, n_first, n_second))
    for m in range(n_curve):
        for s in range(n_trial):
            for k in range(n_first):
                for j in range(n_second):
                    product[m, s, k, j] = curve[m, k] * trial[s, j]
    return product.reshape(n_curve * n_trial, n_first * n_second)


@jit()
def _draw_subjects(
    rng: Generator, state: SurfaceState, data: SurfaceData, cross: np.ndarray
) -> float:
    """Draw each subject's ``η`` with ``θ`` integrated out, then ``θ``.

    ``cross`` is ``B'y`` for the data less the offset. Returns ``Σ 2 θ'B'y − θ'B'Bθ``, by
    which the fit lowers the sum of squares.
    """
    loadings = _product_loadings(state.curve.loadings, state.trial.loadings)
    size, n_scores = loadings.shape
    noise, residual = state.noise_precision[0], state.residual_precisions.reshape(size)
    mean, own = state.mean.reshape(n_scores), state.score_precisions.reshape(n_scores)
    scores = state.scores.reshape(len(data.cross), n_scores)
    coefficients = state.coefficients.reshape(len(data.cross), size)
    weighted = np.empty((size, n_scores))
    for r in range(size):
        for a in range(n_scores):
            weighted[r, a] = residual[r] * loadings[r, a]
    given_coefficients = weighted.T @ loadings

    explained = 0.0
    for p in range(len(data.diagonals)):
        first, count = data.starts[p], data.starts[p + 1] - data.starts[p]
        band = np.zeros((size, data.offsets[-1] + 1 + PADDING))
        whitened = np.empty((size, count))
        for r in range(size):
            for o in range(len(data.offsets)):
                band[r, np.uintp(data.offsets[o])] = noise * data.diagonals[p, o, r]
            band[r, 0] += residual[r]
            for i in range(count):
                whitened[r, i] = noise * cross[np.uintp(first + i), r]
        band_cholesky(band)
        coupling = weighted.copy()
        band_solve(band, coupling, False)
        band_solve(band, whitened, False)

        precision, drawn = coupling.T @ coupling, coupling.T @ whitened
        for a in range(n_scores):
            for b in range(a + 1):
                precision[a, b] = given_coefficients[a, b] - precision[a, b]
            precision[a, a] += own[a]
            for i in range(count):
                drawn[a, i] += own[a] * mean[a]
        draw_gaussians(rng, precision, drawn)

        # With L L' = noise B'B + diag(residual), these are L'θ, whose squares give θ'B'Bθ.
        values = coupling @ drawn
        quadratic = 0.0
        for r in range(size):
            for i in range(count):
                values[r, i] += whitened[r, i] + rng.standard_normal()
                quadratic += values[r, i] ** 2
        band_solve(band, values, True)
        for i in range(count):
            row = np.uintp(first + i)
            for a in range(n_scores):
                scores[row, a] = drawn[a, i]
            for r in range(size):
                coefficients[row, r] = values[r, i]
                quadratic -= residual[r] * values[r, i] ** 2
                explained += 2.0 * values[r, i] * cross[row, r]
        explained -= quadratic / noise
    return explained


@jit()
def _draw_both_loadings(
    rng: Generator, state: SurfaceState, data: SurfaceData, prior: SurfacePrior, cross: np.ndarray
) -> np.ndarray:
    """Draw the loadings given ``θ``, the residuals' precisions, and the loadings given ``ζ``.

    ``cross`` is as in :func:`_draw_subjects`, and is overwritten. Returns ``Λ ⊗ Γ``.
    """
    curve, trial, scores = state.curve, state.trial, state.scores
    count, n_curve, n_trial = state.coefficients.shape
    size, turned = n_curve * n_trial, exchange(scores)
    coefficients = state.coefficients.reshape(count, size)
    precisions = state.residual_precisions.reshape(size)
    linear = np.empty((count, size))
    folded = linear.reshape(count, n_curve, n_trial)

    for i in range(count):
        for r in range(size):
            linear[i, r] = precisions[r] * coefficients[i, r]
    everyone = np.zeros(2, np.intp)
    everyone[1] = count
    stencil = precisions.reshape(n_curve, 1, 1, n_trial, 1)
    draw_loadings(rng, curve, trial.loadings, scores, folded, stencil, everyone, 1.0)
    stencil = exchange(precisions.reshape(1, n_curve, n_trial)).reshape(n_trial, 1, 1, n_curve, 1)
    draw_loadings(rng, trial, curve.loadings, turned, exchange(folded), stencil, everyone, 1.0)

    flat_scores = scores.reshape(count, state.mean.size)
    fitted = flat_scores @ _product_loadings(curve.loadings, trial.loadings).T
    squares = np.zeros(size)
    for i in range(count):
        for r in range(size):
            coefficients[i, r] -= fitted[i, r]  # now ζ
            squares[r] += coefficients[i, r] ** 2
    for r in range(size):
        precisions[r] = draw_gamma(
            rng, prior.residual_shape + 0.5 * count, prior.residual_rate + 0.5 * squares[r]
        )

    for p in range(len(data.diagonals)):
        for i in range(data.starts[p], data.starts[p + 1]):
            subtract_gram(cross[i], data.diagonals[p], data.offsets, coefficients[i])
    folded = cross.reshape(count, n_curve, n_trial)  # now B'(y − Bζ)
    noise, starts = state.noise_precision[0], data.starts
    draw_loadings(rng, curve, trial.loadings, scores, folded, data.curve_stencil, starts, noise)
    folded = exchange(folded)
    draw_loadings(rng, trial, curve.loadings, turned, folded, data.trial_stencil, starts, noise)
    loadings = _product_loadings(curve.loadings, trial.loadings)
    fitted = flat_scores @ loadings.T
    for i in range(count):
        for r in range(size):
            coefficients[i, r] += fitted[i, r]
    return loadings


@jit()
def _draw_score_law(
    rng: Generator, state: SurfaceState, prior: SurfacePrior, scales: MeanScales
) -> None:
    """Draw the scores' mean and the precisions of both, then move along each axis' ridges."""
    count, n_curve, n_trial = state.scores.shape
    centred = np.empty((n_curve, n_trial, count + 1))
    precisions = np.empty((n_curve, n_trial, 2))
    for k in range(n_curve):
        for j in range(n_trial):
            own, total, squares = state.score_precisions[k, j], 0.0, 0.0
            for i in range(count):
                total += state.scores[i, k, j]
            mean = draw_normal(rng, count * own + state.mean_precisions[k, j], own * total)
            for i in range(count):
                centred[k, j, i] = state.scores[i, k, j] - mean
                squares += centred[k, j, i] ** 2
            centred[k, j, count] = mean
            precisions[k, j, 0] = draw_gamma(
                rng, prior.score_shape + 0.5 * count, prior.score_rate + 0.5 * squares
            )
            precisions[k, j, 1] = draw_gamma(
                rng,
                0.5 * (scales.degrees + 1.0),
                0.5 * (scales.degrees * scales.variance + mean**2),
            )

    move_factors(rng, state.curve, centred, precisions, prior, scales)
    centred, precisions = exchange_leading(centred), exchange_leading(precisions)
    move_factors(rng, state.trial, centred, precisions, prior, scales)

    for k in range(n_curve):
        for j in range(n_trial):
            state.mean[k, j] = centred[j, k, count]
            state.score_precisions[k, j] = precisions[j, k, 0]
            state.mean_precisions[k, j] = precisions[j, k, 1]
            for i in range(count):
                state.scores[i, k, j] = centred[j, k, i] + centred[j, k, count]
