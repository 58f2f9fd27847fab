"""Many small banded systems side by side, such as one for each subject.

The systems are the last axis of every array, so the innermost loops run over them and vectorise.
A symmetric or lower triangular matrix is stored as its bands, ``band[s, d] = A[s + d, s]``. The
functions take a stack of such sets: bands (set, size, lag, n) and values (set, size, n).
"""

import math

import numpy as np

from ..jit import jit


@jit()
def factor_bands(bands: np.ndarray) -> bool:
    """Overwrite bands with their Cholesky factors; return whether all are positive definite."""
    count, size, width, n = bands.shape
    is_definite = True
    for j in range(count):
        for s in range(size):
            for i in range(n):
                is_definite &= bands[j, s, 0, i] > 0.0
                bands[j, s, 0, i] = math.sqrt(bands[j, s, 0, i])
            for d in range(1, min(width, size - s)):
                for i in range(n):
                    bands[j, s, d, i] /= bands[j, s, 0, i]
                for e in range(1, d + 1):
                    for i in range(n):
                        bands[j, s + e, d - e, i] -= bands[j, s, e, i] * bands[j, s, d, i]
    return is_definite


@jit()
def divide_by_roots(roots: np.ndarray, values: np.ndarray, transposed: bool) -> None:
    """Overwrite values with ``L⁻¹ values``, or ``L⁻ᵀ values``. One ``L`` may serve a whole set."""
    count, size, width, n_roots = roots.shape
    n = values.shape[2]
    for j in range(count):
        for done in range(size):
            s = size - 1 - done if transposed else done
            for d in range(1, min(width, done + 1)):
                t = s + d if transposed else s - d
                column = min(s, t)
                if n_roots == 1:
                    entry = roots[j, column, d, 0]
                    for i in range(n):
                        values[j, s, i] -= entry * values[j, t, i]
                else:
                    for i in range(n):
                        values[j, s, i] -= roots[j, column, d, i] * values[j, t, i]
            if n_roots == 1:
                entry = 1.0 / roots[j, s, 0, 0]
                for i in range(n):
                    values[j, s, i] *= entry
            else:
                for i in range(n):
                    values[j, s, i] /= roots[j, s, 0, i]


@jit()
def add_band_products(
    totals: np.ndarray, bands: np.ndarray, values: np.ndarray, is_symmetric: bool
) -> None:
    """Add ``A @ values`` to ``totals``, for a symmetric or else lower triangular ``A``."""
    count, size, width, n = bands.shape
    for j in range(count):
        for s in range(size):
            for t in range(max(s - width + 1, 0), min(s + width if is_symmetric else s + 1, size)):
                column, lag = min(s, t), abs(s - t)
                for i in range(n):
                    totals[j, s, i] += bands[j, column, lag, i] * values[j, t, i]
