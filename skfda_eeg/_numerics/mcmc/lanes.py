"""Many small banded systems side by side, one for each subject.

The subject is the last axis of every array, so the innermost loops run over subjects and
vectorise. A symmetric matrix is stored as its bands, ``band[d, s] = A[s + d, s]``. The public
functions take a stack of such sets: bands (set, lag, size, n) and values (set, size, n).
"""

import math

import numpy as np
from numpy.random import Generator

from ..jit import jit


def draw_banded_posteriors(
    rng: Generator,
    gram: np.ndarray,
    cross: np.ndarray,
    noise: np.ndarray,
    prior: np.ndarray,
    means: np.ndarray,
) -> np.ndarray:
    """Draw ``x`` in ``y = B(means + x) + ε``, given the bands of ``B'B`` and ``cross = B'y``.

    Each set has a ``noise`` precision, and a ``prior`` precision of ``x`` as bands (size, lag).
    """
    drawn = cross.copy()
    subtract_band_products(drawn, gram, means)
    _draw(rng, gram, noise, np.ascontiguousarray(prior), np.empty(gram.shape[1:]), drawn)
    return drawn


@jit()
def subtract_band_products(totals: np.ndarray, bands: np.ndarray, values: np.ndarray) -> None:
    """Subtract ``A @ values`` from ``totals``."""
    count, width, size, n = bands.shape
    for j in range(count):
        for s in range(size):
            for t in range(max(s - width + 1, 0), min(s + width, size)):
                lag, column, other = np.uintp(abs(s - t)), np.uintp(min(s, t)), np.uintp(t)
                for i in range(n):
                    totals[j, s, i] -= bands[j, lag, column, i] * values[j, other, i]


@jit()
def add_band_noise(
    rng: Generator, totals: np.ndarray, roots: np.ndarray, scales: np.ndarray
) -> None:
    """Add each set's scale times ``L z``, for lower bands ``L`` and standard normal ``z``."""
    count, width, size, n = roots.shape
    for j in range(count):
        for s in range(size):
            for i in range(n):
                if roots[j, 0, s, i] > 0.0:
                    value = scales[j] * rng.standard_normal()
                    for d in range(min(width, size - s)):
                        totals[j, np.uintp(s + d), i] += roots[j, d, s, i] * value


@jit()
def _draw(
    rng: Generator,
    gram: np.ndarray,
    noise: np.ndarray,
    prior: np.ndarray,
    band: np.ndarray,
    values: np.ndarray,
) -> None:
    """Turn ``B'(y − B means)`` into the draws. ``band`` is room for one set's factors."""
    count, width, size, n = gram.shape
    for j in range(count):
        for d in range(width):
            for s in range(size):
                entry = prior[j, s, d] if d < prior.shape[2] else 0.0
                for i in range(n):
                    band[d, s, i] = noise[j] * gram[j, d, s, i] + entry
        _factor_and_divide(band, values[j])
        for s in range(size - 1, -1, -1):
            row = np.uintp(s)
            for i in range(n):
                values[j, row, i] = noise[j] * values[j, row, i] + rng.standard_normal()
            for d in range(1, min(width, size - s)):
                lag, later = np.uintp(d), np.uintp(s + d)
                for i in range(n):
                    values[j, row, i] -= band[lag, row, i] * values[j, later, i]
            for i in range(n):
                values[j, row, i] *= band[0, row, i]


@jit()
def _factor_and_divide(band: np.ndarray, values: np.ndarray) -> None:
    """Turn bands into their factors ``L``, the diagonal inverted, and values into ``L⁻¹values``."""
    width, size, n = band.shape
    for s in range(size):
        failed = False
        for i in range(n):
            failed |= not band[0, s, i] > 0.0
            band[0, s, i] = 1.0 / math.sqrt(band[0, s, i])
            values[s, i] *= band[0, s, i]
        if failed:
            raise FloatingPointError("A conditional precision is not positive definite.")
        for d in range(1, min(width, size - s)):
            lag, later = np.uintp(d), np.uintp(s + d)
            for i in range(n):
                band[lag, s, i] *= band[0, s, i]
            for i in range(n):
                values[later, i] -= band[lag, s, i] * values[s, i]
            for e in range(1, d + 1):
                first, gap, column = np.uintp(e), np.uintp(d - e), np.uintp(s + e)
                for i in range(n):
                    band[gap, column, i] -= band[first, s, i] * band[lag, s, i]
