"""The loadings of a tensor factor model, given its scores."""

import numpy as np
from numpy.random import Generator

from ..einsum import add_einsum, einsum, reshape, rows_of, set_einsum, zeros
from ..jit import jit
from ..mcmc.gaussian import draw_block_banded
from ..mcmc.shrinkage import loading_precisions
from .surface_data import Margin


@jit()
def product_loadings(curve: np.ndarray, trial: np.ndarray) -> np.ndarray:
    """Return ``Λ ⊗ Γ``, which is (coefficient, score)."""
    product = einsum("mk,sj->mskj", curve, trial)
    return reshape(product, curve.shape[0] * trial.shape[0], curve.shape[1] * trial.shape[1])


@jit()
def draw_loadings(
    rng: Generator,
    curve: Margin,
    trial: Margin,
    curve_stencil: np.ndarray,
    trial_stencil: np.ndarray,
    moments: np.ndarray,
    linear: np.ndarray,
) -> None:
    """Draw the curve loadings and then the trial loadings, under a Gaussian likelihood.

    With ``f_i = (Λ ⊗ Γ) η_i``, the log-likelihood is ``Σ (f_i · b_i − f_i' G f_i / 2)``. The
    stencils hold the ``G`` of each pattern (see ``SurfaceData``), ``moments`` its subjects'
    ``Σ η η'``, and ``linear`` is ``Σ b η'``.
    """
    first, second = curve.loadings, trial.loadings
    (n_curve, n_first), (n_trial, n_second) = first.shape, second.shape
    squares = reshape(moments, moments.shape[0], n_first, n_second, n_first, n_second)
    products = reshape(linear, n_curve, n_trial, n_first, n_second)

    # Letters: a, h and j are the spline and factors of the axis drawn; b, k and m of the other.
    set_einsum(first, "abjk,bk->aj", products, second)
    prior = loading_precisions(curve.local, curve.increments)
    _draw_axis(rng, first, prior, second, curve_stencil, einsum("pjkhm->pkmhj", squares))
    set_einsum(second, "bakj,bk->aj", products, first)
    prior = loading_precisions(trial.local, trial.increments)
    _draw_axis(rng, second, prior, first, trial_stencil, einsum("pkjmh->pkmhj", squares))


@jit()
def _draw_axis(
    rng: Generator,
    linear: np.ndarray,
    prior: np.ndarray,
    other: np.ndarray,
    stencil: np.ndarray,
    moments: np.ndarray,
) -> None:
    """Overwrite the loadings' ``linear`` term with a draw, given their ``prior`` precisions."""
    (n_other, n_factors), n_shifts = other.shape, stencil.shape[3]
    padded = zeros(n_other + n_shifts - 1, n_factors)
    add_einsum(rows_of(padded, n_shifts // 2, n_other), "bk->bk", other)
    pairs = zeros(n_shifts, n_other, n_factors, n_factors)
    for s in range(n_shifts):
        add_einsum(pairs[s], "bk,bm->bkm", rows_of(padded, s, n_other), other)
    # Sum each G over the other axis between pairs of its factors, then over the subjects' scores.
    blocks = einsum("dapkm,pkmhj->dahj", einsum("dapsb,sbkm->dapkm", stencil, pairs), moments)
    add_einsum(blocks[0], "aj->ajj", prior)
    draw_block_banded(rng, blocks, linear)
