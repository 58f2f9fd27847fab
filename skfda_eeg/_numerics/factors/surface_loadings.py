"""Updates of one axis' loadings in a tensor factor model, callable from Numba.

Each function serves both axes. Arrays have the axis being updated first and the other second, so
the caller exchanges them for the trial axis.
"""

import math

import numpy as np
from numpy.random import Generator

from ..jit import jit
from ..mcmc.banded import block_band, draw_banded_gaussian
from ..mcmc.factor_moves import shear_factors, swap_rows
from ..mcmc.gibbs import draw_gamma
from ..mcmc.shrinkage import (
    column_precisions,
    swap_columns,
    update_increments,
    update_local_precisions,
    update_shapes,
)
from .surface_data import Margin, MeanScales, SurfacePrior


@jit()
def exchange(values: np.ndarray) -> np.ndarray:
    """Return (n, a, b) values as a contiguous (n, b, a)."""
    count, first, second = values.shape
    result = np.empty((count, second, first))
    for i in range(count):
        for b in range(second):
            for a in range(first):
                result[i, b, a] = values[i, a, b]
    return result


@jit()
def exchange_leading(values: np.ndarray) -> np.ndarray:
    """Return (a, b, n) values as a contiguous (b, a, n)."""
    first, second, count = values.shape
    result = np.empty((second, first, count))
    for b in range(second):
        for a in range(first):
            for i in range(count):
                result[b, a, i] = values[a, b, i]
    return result


@jit()
def draw_loadings(
    rng: Generator,
    margin: Margin,
    other_loadings: np.ndarray,
    scores: np.ndarray,
    linear: np.ndarray,
    stencil: np.ndarray,
    starts: np.ndarray,
    scale: float,
) -> None:
    """Draw all loadings of one axis, under a Gaussian likelihood for the fitted coefficients.

    With ``f_i = loadings @ scores[i] @ other_loadings.T``, the log-likelihood is
    ``scale × Σ (f_i · linear[i] − f_i' G f_i / 2)``, where the ``stencil`` holds the ``G`` of
    each pattern (see ``SurfaceData``) and ``starts`` its subjects.
    """
    n_own, n_lags, n_patterns, n_other, n_shifts = stencil.shape
    count, n_factors, n_other_factors = scores.shape
    flat = scores.reshape(count, n_factors * n_other_factors)

    # Sum each G over the other axis between pairs of its factors, then over subjects' scores.
    pairs = np.zeros((n_other, n_shifts, n_other_factors, n_other_factors))
    for b in range(n_other):
        for moved in range(max(b - n_shifts // 2, 0), min(b + n_shifts // 2 + 1, n_other)):
            block = pairs[b, moved - b + n_shifts // 2]
            for k in range(n_other_factors):
                for m in range(n_other_factors):
                    block[k, m] = other_loadings[moved, k] * other_loadings[b, m]
    scatter = np.empty((n_patterns, n_other_factors, n_other_factors, n_factors, n_factors))
    for p in range(n_patterns):
        members = flat[starts[p] : starts[p + 1]]
        moments = (members.T @ members).reshape(scores.shape[1:] + scores.shape[1:])
        for k in range(n_other_factors):
            for m in range(n_other_factors):
                for j in range(n_factors):
                    for h in range(n_factors):
                        scatter[p, k, m, j, h] = moments[j, k, h, m]
    inner = n_other * n_shifts
    summed = stencil.reshape(stencil.size // inner, inner) @ pairs.reshape(inner, -1)
    blocks = summed.reshape(n_own * n_lags, -1) @ scatter.reshape(-1, n_factors**2)
    band = block_band(blocks.reshape(n_own, n_lags, n_factors, n_factors), scale)

    reduced = (linear.reshape(count * n_own, n_other) @ other_loadings).reshape(count, -1)
    products = (reduced.T @ flat).reshape(n_own, n_other_factors, n_factors, n_other_factors)
    columns = column_precisions(margin.increments)
    for a in range(n_own):
        for j in range(n_factors):
            band[a * n_factors + j, 0] += columns[j] * margin.local[a, j]
            total = 0.0
            for k in range(n_other_factors):
                total += products[a, k, j, k]
            margin.loadings[a, j] = scale * total
    draw_banded_gaussian(rng, band, margin.loadings.reshape(n_own * n_factors))


@jit()
def move_factors(
    rng: Generator,
    margin: Margin,
    scores: np.ndarray,
    precisions: np.ndarray,
    prior: SurfacePrior,
    scales: MeanScales,
) -> None:
    """Shear, rescale and reorder one axis' factors, leaving every fitted surface as it is.

    ``scores`` (factor, other factor, subject + 1) holds the centred scores and then their mean,
    and ``precisions`` (factor, other factor, 2) the prior precisions of those two kinds.
    """
    n_factors, n_other, count = scores.shape
    n_splines = len(margin.loadings)
    flat = scores.reshape(n_factors, n_other * count)
    spread = np.empty((n_factors, n_other, count))
    for j in range(n_factors):
        for k in range(n_other):
            for i in range(count - 1):
                spread[j, k, i] = precisions[j, k, 0]
            spread[j, k, count - 1] = precisions[j, k, 1]
    shear_factors(
        rng, margin.loadings, margin.local, margin.increments, flat, spread.reshape(flat.shape)
    )

    # Loadings times c, scores over c and their precisions times c²: the law of c² is a gamma.
    columns = column_precisions(margin.increments)
    shape = 0.5 * n_splines + n_other * (prior.score_shape + 0.5 * scales.degrees)
    for j in range(n_factors):
        rate = 0.0
        for a in range(n_splines):
            rate += 0.5 * columns[j] * margin.local[a, j] * margin.loadings[a, j] ** 2
        for k in range(n_other):
            rate += prior.score_rate * precisions[j, k, 0]
            rate += 0.5 * scales.degrees * scales.variance * precisions[j, k, 1]
        square = draw_gamma(rng, shape, rate)
        factor = math.sqrt(square)
        for a in range(n_splines):
            margin.loadings[a, j] *= factor
        for i in range(n_other * count):
            flat[j, i] /= factor
        for k in range(n_other):
            precisions[j, k, 0] *= square
            precisions[j, k, 1] *= square

    for j in range(n_factors - 1):
        if swap_columns(rng, margin.loadings, margin.local, margin.increments, j):
            swap_rows(flat, j)
            swap_rows(precisions.reshape(n_factors, 2 * n_other), j)


@jit()
def update_shrinkage(rng: Generator, margin: Margin, prior: SurfacePrior) -> None:
    """Draw the local precisions, the increments and their shapes."""
    hypershapes = np.empty(2)
    hypershapes[0], hypershapes[1] = prior.first_hypershape, prior.later_hypershape
    energies = update_local_precisions(
        rng, margin.local, margin.loadings, margin.increments, prior.local_degrees
    )
    update_increments(rng, margin.increments, energies, len(margin.local), margin.shapes, True)
    update_shapes(rng, margin.shapes, margin.increments, hypershapes, True)
