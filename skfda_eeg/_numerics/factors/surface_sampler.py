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

from ..einsum import add_einsum, einsum, reshape, rows_of, set_einsum, zeros
from ..jit import jit
from ..mcmc.gaussian import (
    PADDING,
    add_normals,
    add_pattern_moments,
    cholesky,
    draw_gaussians,
    solve,
    subtract_product,
)
from ..mcmc.gibbs import draw_gamma, draw_gamma_above_one
from ..native import blas
from .surface_data import Margin, MeanScales, SurfaceData, SurfacePrior, SurfaceState
from .surface_loadings import draw_loadings, product_loadings
from .surface_offset import draw_offset, shift_offset
from .surface_scores import draw_score_law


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
        splines = self.data.curve_stencil.shape[1], self.data.trial_stencil.shape[1]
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
    cross, bands, total_band, curve_stencil, trial_stencil, starts, sum_of_squares, n = data
    curve, trial, offset, noise = state.curve, state.trial, state.offset, state.noise_precision
    (count, size), n_scores = cross.shape, state.mean.size
    n_curve, n_trial = state.residual_precisions.shape
    # Flat views of the state. The last three are precisions.
    scores, mean = reshape(state.scores, count, n_scores), reshape(state.mean, n_scores)
    theta = reshape(state.coefficients, count, size)
    own = reshape(state.score_precisions, n_scores)
    of_mean = reshape(state.mean_precisions, n_scores)
    residual = reshape(state.residual_precisions, size)

    for _ in range(n_sweeps):
        loadings, weight = product_loadings(curve.loadings, trial.loadings), noise[0]
        squares = sum_of_squares - _draw_subjects(
            rng, scores, theta, loadings, mean, own, residual, offset, weight, cross, bands, starts
        )
        rate = prior.noise_rate + (0.5 * squares if squares > 0.0 else 0.0)
        noise[0] = draw_gamma(rng, prior.noise_shape + 0.5 * n, rate)

        # The loadings given θ, whose likelihood is diagonal and the same for all subjects.
        moments = zeros(starts.size - 1, n_scores, n_scores)
        add_pattern_moments(moments, scores, starts)
        linear = einsum("r,ra->ra", residual, einsum("ir,ia->ra", theta, scores))
        total = reshape(einsum("pab->ab", moments), 1, n_scores, n_scores)
        by_curve = reshape(residual, 1, n_curve, 1, 1, n_trial)
        by_trial = reshape(einsum("ms->sm", state.residual_precisions), 1, n_trial, 1, 1, n_curve)
        draw_loadings(rng, curve, trial, by_curve, by_trial, total, linear)

        loadings = product_loadings(curve.loadings, trial.loadings)
        add_einsum(theta, ",ia,ra->ir", -1.0, scores, loadings)  # now ζ
        _draw_residual_precisions(rng, residual, theta, prior)

        # The loadings given ζ.
        linear = zeros(size, n_scores)
        for p in range(starts.size - 1):
            first, members = starts[p], starts[p + 1] - starts[p]
            rest = einsum("ir->ri", rows_of(theta, first, members))
            add_einsum(rest, "r->ri", offset)
            unexplained = einsum("ir->ri", rows_of(cross, first, members))
            subtract_product(unexplained, bands[p], rest)
            add_einsum(linear, ",ri,ia->ra", noise[0], unexplained, rows_of(scores, first, members))
        moments = einsum(",pab->pab", noise[0], moments)
        draw_loadings(rng, curve, trial, curve_stencil, trial_stencil, moments, linear)
        loadings = product_loadings(curve.loadings, trial.loadings)
        add_einsum(theta, "ia,ra->ir", scores, loadings)  # θ again

        ridge = scales.offset_precision
        if ridge < np.inf:
            draw_offset(rng, offset, theta, noise[0], ridge, cross, bands, starts, total_band)
            shift_offset(rng, offset, theta, scores, loadings, mean, own, residual, ridge)
        draw_score_law(rng, curve, trial, scores, mean, own, of_mean, prior, scales)


@jit()
def _draw_residual_precisions(
    rng: Generator, precisions: np.ndarray, residuals: np.ndarray, prior: SurfacePrior
) -> None:
    """Draw the multiplier of their prior's rate, and then the precisions."""
    (count, size), shape, rate = residuals.shape, prior.residual_shape, prior.residual_rate
    total = 1.0 / prior.residual_growth + rate * einsum("r->", precisions)
    rate *= draw_gamma_above_one(rng, 1.0 + size * shape, total)
    squares = einsum("ir,ir->r", residuals, residuals)
    for r in range(size):
        precisions[r] = draw_gamma(rng, shape + 0.5 * count, rate + 0.5 * squares[r])


@jit()
def _draw_subjects(
    rng: Generator,
    scores: np.ndarray,
    coefficients: np.ndarray,
    loadings: np.ndarray,
    mean: np.ndarray,
    own: np.ndarray,
    residual: np.ndarray,
    offset: np.ndarray,
    noise: float,
    cross: np.ndarray,
    bands: np.ndarray,
    starts: np.ndarray,
) -> float:
    """Draw each subject's ``η`` with ``θ`` integrated out, then ``θ``.

    Returns ``Σ 2 φ'B'y − φ'B'Bφ`` for ``φ = β + θ``, by which the fit lowers the sum of squares.
    """
    # Given φ, the scores have this precision, and the linear term `pull + φ @ weighted`.
    weighted = einsum("r,ra->ra", residual, loadings)
    given_coefficients, pull = einsum("ra,rb->ab", weighted, loadings), einsum("a,a->a", own, mean)
    add_einsum(given_coefficients, "a->aa", own)
    add_einsum(pull, ",ra,r->a", -1.0, weighted, offset)
    linear = einsum(",ir->ir", noise, cross)
    add_einsum(linear, "r->ir", einsum("r,r->r", residual, offset))

    (n_patterns, size, stride), squares = bands.shape, 0.0
    width, lead = stride - PADDING, stride - 1
    for p in range(n_patterns):
        first, count = starts[p], starts[p + 1] - starts[p]
        factor = einsum(",rd->rd", noise, bands[p])
        blas("daxpy", size, 1.0, (residual, 0), 1, (factor, 0), stride)
        cholesky(factor, width, lead)  # L L' is the precision of φ given η
        coupling = einsum("ra->ra", weighted)
        whitened = einsum("ir->ri", rows_of(linear, first, count))
        solve(factor, width, lead, coupling, False)
        solve(factor, width, lead, whitened, False)

        precision = einsum("ab->ab", given_coefficients)
        add_einsum(precision, ",ra,rb->ab", -1.0, coupling, coupling)
        drawn = einsum("ra,ri->ai", coupling, whitened)
        add_einsum(drawn, "a->ai", pull)
        draw_gaussians(rng, precision, pull.size, pull.size, drawn)
        set_einsum(rows_of(scores, first, count), "ai->ia", drawn)

        add_einsum(whitened, "ra,ai->ri", coupling, drawn)
        add_normals(rng, whitened)  # now L'φ, whose squares give φ'B'Bφ
        squares += einsum("ri,ri->", whitened, whitened)
        solve(factor, width, lead, whitened, True)
        set_einsum(rows_of(coefficients, first, count), "ri->ir", whitened)

    squares -= einsum("r,r->", residual, einsum("ir,ir->r", coefficients, coefficients))
    explained = 2.0 * einsum("ir,ir->", coefficients, cross) - squares / noise
    add_einsum(coefficients, ",r->ir", -1.0, offset)
    return explained
