"""The offset ``β`` that all subjects' surfaces share; see :mod:`.surface_sampler` for the model."""

import numpy as np
from numpy.random import Generator

from ..jit import jit
from ..mcmc.banded import PADDING, draw_banded_gaussian
from ..mcmc.gibbs import draw_normal
from .surface_data import SurfaceData, SurfaceState


@jit()
def subtract_gram(
    result: np.ndarray, diagonals: np.ndarray, offsets: np.ndarray, values: np.ndarray
) -> None:
    """Take ``B'B values`` from ``result``, given one pattern's ``diagonals`` of ``B'B``."""
    size = len(values)
    for r in range(size):
        result[r] -= diagonals[0, r] * values[r]
    for o in range(1, len(offsets)):
        offset, length = np.uintp(offsets[o]), np.uintp(size - offsets[o])
        for q in range(length):
            result[q] -= diagonals[o, q] * values[q + offset]
        for q in range(length):
            result[q + offset] -= diagonals[o, q] * values[q]


@jit()
def remove_offset(cross: np.ndarray, offset: np.ndarray, data: SurfaceData) -> float:
    """Set ``cross`` to each subject's ``B'(y − Bβ)``; return the fall in the sum of squares."""
    explained = 0.0
    for p in range(len(data.diagonals)):
        change = np.zeros(len(offset))
        subtract_gram(change, data.diagonals[p], data.offsets, offset)
        for i in range(data.starts[p], data.starts[p + 1]):
            for r in range(len(offset)):
                cross[i, r] = data.cross[i, r] + change[r]
                explained += offset[r] * (data.cross[i, r] + cross[i, r])
    return explained


@jit()
def draw_offset(
    rng: Generator, state: SurfaceState, data: SurfaceData, loadings: np.ndarray, ridge: float
) -> None:
    """Draw ``β`` given ``θ``, then trade it against the residuals' and the scores' averages.

    Each of the three moves frees ``β`` from one source of variance: noise, residuals and factors.
    ``loadings`` is ``Λ ⊗ Γ``, and ``ridge`` the prior precision of ``β``.
    """
    (size, n_scores), count, offset = loadings.shape, len(data.cross), state.offset
    coefficients = state.coefficients.reshape(count, size)
    scores = state.scores.reshape(count, n_scores)
    noise = state.noise_precision[0]

    band = np.zeros((size, data.offsets[-1] + 1 + PADDING))
    linear, residual_sums = np.zeros(size), np.zeros(size)
    for p in range(len(data.diagonals)):
        sums = np.zeros(size)
        for i in range(data.starts[p], data.starts[p + 1]):
            for r in range(size):
                sums[r] += coefficients[i, r]
                linear[r] += data.cross[i, r]
        subtract_gram(linear, data.diagonals[p], data.offsets, sums)
        weight = noise * (data.starts[p + 1] - data.starts[p])
        for r in range(size):
            residual_sums[r] += sums[r]
            for o in range(len(data.offsets)):
                band[r, np.uintp(data.offsets[o])] += weight * data.diagonals[p, o, r]
    for r in range(size):
        band[r, 0] += ridge
        offset[r] = noise * linear[r]
    draw_banded_gaussian(rng, band, offset)

    moved = np.zeros(size)  # from every subject's θ to β
    mean, own = state.mean.reshape(n_scores), state.score_precisions.reshape(n_scores)
    for a in range(n_scores):
        total, squares, overlap = 0.0, 0.0, 0.0
        for i in range(count):
            total += scores[i, a]
        for r in range(size):
            residual_sums[r] -= total * loadings[r, a]
            squares += loadings[r, a] ** 2
            overlap += loadings[r, a] * (offset[r] + moved[r])
        pull = own[a] * (total - count * mean[a]) - ridge * overlap
        shift = draw_normal(rng, count * own[a] + ridge * squares, pull)
        for i in range(count):
            scores[i, a] -= shift
        for r in range(size):
            moved[r] += shift * loadings[r, a]

    precisions = state.residual_precisions.reshape(size)
    for r in range(size):
        pull = precisions[r] * residual_sums[r] - ridge * (offset[r] + moved[r])
        moved[r] += draw_normal(rng, count * precisions[r] + ridge, pull)
        offset[r] += moved[r]
        for i in range(count):
            coefficients[i, r] -= moved[r]
