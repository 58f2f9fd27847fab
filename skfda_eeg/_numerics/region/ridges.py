"""The shrinkage prior's step, for either factor prior."""

import numpy as np
from numpy.random import Generator

from ..jit import jit
from ..mcmc.factor_moves import shear_factors, stretch_and_swap
from ..mcmc.gibbs import draw_stretch
from ..mcmc.shrinkage import update_increments
from .model import RegionPrior


def move_factors(
    rng: Generator,
    loadings: np.ndarray,
    local: np.ndarray,
    increments: np.ndarray,
    scores: np.ndarray,
    prior: RegionPrior,
) -> None:
    """Shear, stretch and swap the factors against their scores, then draw the increments.

    ``loadings`` and their ``local`` precisions are (entry, factor), and ``scores`` (factor, any).
    All change in place.
    """
    shapes, energies = np.array([prior.first_shape, prior.later_shape]), np.zeros(len(increments))
    _move(rng, loadings, local, increments, scores, np.ones(scores.shape), shapes, energies)


@jit()
def _move(
    rng: Generator,
    loadings: np.ndarray,
    local: np.ndarray,
    increments: np.ndarray,
    scores: np.ndarray,
    ones: np.ndarray,
    shapes: np.ndarray,
    energies: np.ndarray,
) -> None:
    shear_factors(rng, loadings, local, increments, scores, ones)
    stretch_and_swap(rng, loadings, local, increments, scores)
    _stretch_with_precisions(rng, loadings, increments, scores, shapes)
    for r in range(len(loadings)):
        for a in range(len(increments)):
            energies[a] += local[r, a] * loadings[r, a] ** 2
    update_increments(rng, increments, energies, len(loadings), shapes, False)


@jit()
def _stretch_with_precisions(
    rng: Generator,
    loadings: np.ndarray,
    increments: np.ndarray,
    scores: np.ndarray,
    shapes: np.ndarray,
) -> None:
    """Multiply a column by ``c``, and divide its scores by ``c`` and its precision by ``c²``.

    Many loadings pin their precision and are pinned by it, so only together can they move far.
    The next increment takes the ``c²`` back, which leaves the later columns' precisions alone.
    """
    k, n = scores.shape
    for a in range(k):
        power, growing, shrinking = -n - 2.0 * shapes[min(a, 1)], 0.0, 2.0 * increments[a]
        if a + 1 < k:
            power, growing = power + 2.0 * shapes[1], 2.0 * increments[a + 1]
        for i in range(n):
            shrinking += scores[a, i] ** 2
        factor = draw_stretch(rng, power, growing, shrinking)
        for r in range(len(loadings)):
            loadings[r, a] *= factor
        for i in range(n):
            scores[a, i] /= factor
        increments[a] /= factor**2
        if a + 1 < k:
            increments[a + 1] *= factor**2
