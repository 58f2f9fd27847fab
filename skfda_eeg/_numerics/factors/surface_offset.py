"""The offset ``β`` that all subjects' surfaces share; see :mod:`.surface_sampler` for the model.

Each of three moves frees ``β`` from one source of variance: noise, factors and residuals.
``ridge`` is its prior precision, and all arrays of the state are flat.
"""

import numpy as np
from numpy.random import Generator

from ..einsum import add_einsum, einsum, reshape, rows_of, set_einsum
from ..jit import jit
from ..mcmc.gaussian import PADDING, draw_gaussians, subtract_product
from ..mcmc.gibbs import draw_normal


@jit()
def draw_offset(
    rng: Generator,
    offset: np.ndarray,
    coefficients: np.ndarray,
    noise: float,
    ridge: float,
    cross: np.ndarray,
    bands: np.ndarray,
    starts: np.ndarray,
    total_band: np.ndarray,
) -> None:
    """Draw ``β`` given ``θ``."""
    size, stride = total_band.shape
    linear = reshape(offset, size, 1)
    set_einsum(offset, ",ir->r", noise, cross)
    for p in range(starts.size - 1):
        members = rows_of(coefficients, starts[p], starts[p + 1] - starts[p])
        subtract_product(linear, bands[p], reshape(einsum(",ir->r", noise, members), size, 1))
    precision = einsum(",rd->rd", noise, total_band)
    for r in range(size):
        precision[r, 0] += ridge
    draw_gaussians(rng, precision, stride - PADDING, stride - 1, linear)


@jit()
def shift_offset(
    rng: Generator,
    offset: np.ndarray,
    coefficients: np.ndarray,
    scores: np.ndarray,
    loadings: np.ndarray,
    mean: np.ndarray,
    own: np.ndarray,
    residual: np.ndarray,
    ridge: float,
) -> None:
    """Trade ``β`` against the scores' average and then the residuals', keeping every ``β + θ``."""
    count, n_scores = scores.shape
    totals, residual_sums = einsum("ia->a", scores), einsum("ir->r", coefficients)
    add_einsum(residual_sums, ",ra,a->r", -1.0, loadings, totals)

    precision = einsum(",ra,rb->ab", ridge, loadings, loadings)
    shift = einsum("a,a->a", own, totals)
    add_einsum(precision, ",a->aa", count, own)
    add_einsum(shift, ",a,a->a", -count, own, mean)
    add_einsum(shift, ",ra,r->a", -ridge, loadings, offset)
    draw_gaussians(rng, precision, n_scores, n_scores, reshape(shift, n_scores, 1))
    add_einsum(scores, ",a->ia", -1.0, shift)

    moved = einsum("ra,a->r", loadings, shift)  # from every subject's θ to β
    for r in range(offset.size):
        pull = residual[r] * residual_sums[r] - ridge * (offset[r] + moved[r])
        moved[r] += draw_normal(rng, count * residual[r] + ridge, pull)
        offset[r] += moved[r]
    add_einsum(coefficients, ",r->ir", -1.0, moved)
