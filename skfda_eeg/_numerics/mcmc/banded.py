"""Cholesky factors and triangular solves for banded precisions, callable from Numba.

A symmetric or lower triangular matrix ``A`` is stored by columns, ``band[j, d] = A[j + d, j]``,
followed by ``PADDING`` columns of zeros so that four columns can be subtracted in one pass.
Indices are unsigned in the inner loops, which spares Numba's wrap-around and lets them vectorise.
"""

import math

import numpy as np
from numba import uintp
from numpy.random import Generator

from ..jit import jit

PADDING = 3


@jit()
def band_cholesky(band: np.ndarray) -> None:
    """Overwrite a padded band with its lower Cholesky factor."""
    size, width = band.shape[0], band.shape[1] - PADDING
    column = np.empty(width)
    for j in range(size):
        for d in range(width):
            column[d] = band[j, d]
        lag, last = 1, min(j, width - 1)
        while lag + 3 <= last:
            k, o = uintp(j - lag), uintp(lag)
            k1, k2, k3 = k - uintp(1), k - uintp(2), k - uintp(3)
            o1, o2, o3 = o + uintp(1), o + uintp(2), o + uintp(3)
            a0, a1, a2, a3 = band[k, o], band[k1, o1], band[k2, o2], band[k3, o3]
            for e in range(uintp(width - lag)):
                column[e] -= (a0 * band[k, o + e] + a1 * band[k1, o1 + e]) + (
                    a2 * band[k2, o2 + e] + a3 * band[k3, o3 + e]
                )
            lag += 4
        while lag <= last:
            k, o = uintp(j - lag), uintp(lag)
            for e in range(uintp(width - lag)):
                column[e] -= band[k, o] * band[k, o + e]
            lag += 1
        if not column[0] > 0.0:
            raise FloatingPointError("A conditional precision is not positive definite.")
        inverse = 1.0 / math.sqrt(column[0])
        for d in range(width):
            band[j, d] = column[d] * inverse


@jit()
def band_solve(factor: np.ndarray, values: np.ndarray, transposed: bool) -> None:
    """Overwrite ``values`` (size, n) with ``L⁻¹ values``, or with ``L⁻ᵀ values``."""
    size, width = factor.shape[0], factor.shape[1] - PADDING
    count = values.shape[1]
    if count == 1:
        _solve_vector(factor, values.reshape(size), transposed)
        return
    row = np.empty(count)
    step = 1 if transposed else -1  # towards the rows already solved
    back = 0 if transposed else 1
    for solved in range(size):
        i = size - 1 - solved if transposed else solved
        for n in range(count):
            row[n] = values[i, n]
        lag, last = 1, min(solved, width - 1)
        while lag + 3 <= last:
            k0, k1 = uintp(i + step * lag), uintp(i + step * (lag + 1))
            k2, k3 = uintp(i + step * (lag + 2)), uintp(i + step * (lag + 3))
            a0, a1 = factor[i - back * lag, lag], factor[i - back * (lag + 1), lag + 1]
            a2, a3 = factor[i - back * (lag + 2), lag + 2], factor[i - back * (lag + 3), lag + 3]
            for n in range(count):
                row[n] -= (a0 * values[k0, n] + a1 * values[k1, n]) + (
                    a2 * values[k2, n] + a3 * values[k3, n]
                )
            lag += 4
        while lag <= last:
            k0, a0 = uintp(i + step * lag), factor[i - back * lag, lag]
            for n in range(count):
                row[n] -= a0 * values[k0, n]
            lag += 1
        inverse = 1.0 / factor[i, 0]
        for n in range(count):
            values[i, n] = row[n] * inverse


@jit()
def _solve_vector(factor: np.ndarray, values: np.ndarray, transposed: bool) -> None:
    size, width = factor.shape[0], factor.shape[1] - PADDING
    if transposed:
        for i in range(size - 1, -1, -1):
            value = values[i]
            for d in range(uintp(1), uintp(min(width, size - i))):
                value -= factor[i, d] * values[uintp(i) + d]
            values[i] = value / factor[i, 0]
    else:
        for i in range(size):
            value = values[i] / factor[i, 0]
            values[i] = value
            for d in range(uintp(1), uintp(min(width, size - i))):
                values[uintp(i) + d] -= factor[i, d] * value


@jit()
def draw_banded_gaussian(rng: Generator, band: np.ndarray, linear: np.ndarray) -> None:
    """Overwrite ``linear`` with a draw from ``N(P⁻¹ linear, P⁻¹)``; ``band`` is factorised."""
    band_cholesky(band)
    _solve_vector(band, linear, False)
    for i in range(len(linear)):
        linear[i] += rng.standard_normal()
    _solve_vector(band, linear, True)


@jit()
def block_band(blocks: np.ndarray, scale: float) -> np.ndarray:
    """Lay out a block-banded matrix, times ``scale``, as a padded band.

    ``blocks[r, d]`` is the (k, k) block in block row ``r + d`` and block column ``r``.
    """
    n_blocks, n_lags, size, _ = blocks.shape
    band = np.zeros((n_blocks * size, n_lags * size + PADDING))
    for r in range(n_blocks):
        for d in range(n_lags):
            for b in range(size):
                for a in range(b if d == 0 else 0, size):
                    band[uintp(r * size + b), uintp(d * size + a - b)] = scale * blocks[r, d, a, b]
    return band
