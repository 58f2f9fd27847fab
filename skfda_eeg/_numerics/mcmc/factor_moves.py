"""Moves along the ridges of a factor model, where loadings times scores stay the same.

Gibbs steps for loadings given scores, and scores given loadings, creep along these ridges, and
the more slowly the less noise there is. A move along a ridge involves the priors alone
(Liu and Sabatti, 2000), so it costs little.
"""

import numpy as np
from numpy.random import Generator

from ..jit import jit
from .gibbs import draw_normal, draw_stretch
from .shrinkage import column_precisions, swap_columns


@jit()
def shear_factors(
    rng: Generator,
    loadings: np.ndarray,
    local: np.ndarray,
    increments: np.ndarray,
    scores: np.ndarray,
    score_precisions: np.ndarray,
) -> None:
    """Add to each column of loadings a multiple of each other, and compensate in the scores.

    The multiple is Gaussian, and is drawn exactly.

    Parameters
    ----------
    rng : Generator
        The chain's stream.
    loadings, local : ndarray of shape (n_rows, n_factors)
        Loadings, updated in place, and their local precisions.
    increments : ndarray of shape (n_factors,)
        The increments of the multiplicative gamma prior.
    scores, score_precisions : ndarray of shape (n_factors, n)
        Independent centred Gaussian scores, updated in place, and their prior precisions.
    """
    n_rows, n_factors = loadings.shape
    columns = column_precisions(increments)
    for a in range(n_factors):
        for b in range(n_factors):
            if a == b:
                continue
            precision, linear = 0.0, 0.0
            for r in range(n_rows):
                weighted = columns[a] * local[r, a] * loadings[r, b]
                precision += weighted * loadings[r, b]
                linear -= weighted * loadings[r, a]
            for i in range(scores.shape[1]):
                weighted = score_precisions[b, i] * scores[a, i]
                precision += weighted * scores[a, i]
                linear += weighted * scores[b, i]
            multiple = draw_normal(rng, precision, linear)
            for r in range(n_rows):
                loadings[r, a] += multiple * loadings[r, b]
            for i in range(scores.shape[1]):
                scores[b, i] -= multiple * scores[a, i]


@jit()
def stretch_and_swap(
    rng: Generator,
    loadings: np.ndarray,
    local: np.ndarray,
    increments: np.ndarray,
    scores: np.ndarray,
) -> None:
    """Rescale each factor against its scores, then offer neighbours each other's place.

    The arguments are those of :func:`shear_factors`, for standard normal scores.
    """
    n_splines, (n_factors, n_subjects) = len(loadings), scores.shape
    columns = column_precisions(increments)
    for a in range(n_factors):
        growing, shrinking = 0.0, 0.0
        for r in range(n_splines):
            growing += columns[a] * local[r, a] * loadings[r, a] ** 2
        for i in range(n_subjects):
            shrinking += scores[a, i] ** 2
        factor = draw_stretch(rng, float(n_splines - n_subjects), growing, shrinking)
        for r in range(n_splines):
            loadings[r, a] *= factor
        for i in range(n_subjects):
            scores[a, i] /= factor
    for a in range(n_factors - 1):
        if swap_columns(rng, loadings, local, increments, a):
            swap_rows(scores, a)


@jit()
def swap_rows(values: np.ndarray, h: int) -> None:
    """Exchange rows ``h`` and ``h + 1`` of a matrix."""
    for i in range(values.shape[1]):
        values[h, i], values[h + 1, i] = values[h + 1, i], values[h, i]
