"""Many small linear systems side by side, one for each subject, callable from Numba.

The subject is the last axis of every array, so the innermost loops run over subjects and
vectorise. A symmetric matrix is stored as a *band*, ``band[d, s] = A[s + d, s]``, or *packed*,
with a row for each pair ``(s, t ≥ s)`` in order.
"""

import math

import numpy as np
from numpy.random import Generator

from ..jit import jit
from .gibbs import REORDER


@jit(fastmath=REORDER)
def add_scaled(total: np.ndarray, scale: float, values: np.ndarray) -> None:
    """Add ``scale * values`` to ``total``; both are contiguous."""
    flat_total, flat = total.reshape(total.size), values.reshape(values.size)
    for i in range(flat.size):
        flat_total[i] += scale * flat[i]


@jit(fastmath=REORDER)
def factor_bands(band: np.ndarray) -> None:
    """Overwrite bands (lag, size, n) with their Cholesky factors, the diagonal inverted."""
    width, size, n = band.shape
    for s in range(size):
        failed = False
        for i in range(n):
            failed |= not band[0, s, i] > 0.0
            band[0, s, i] = 1.0 / math.sqrt(band[0, s, i])
        if failed:
            raise FloatingPointError("A conditional precision is not positive definite.")
        reach = min(width, size - s)
        for d in range(1, reach):
            for i in range(n):
                band[d, s, i] *= band[0, s, i]
        for d in range(1, reach):
            for e in range(d, reach):
                lag, column = np.uintp(e - d), np.uintp(s + d)
                for i in range(n):
                    band[lag, column, i] -= band[d, s, i] * band[e, s, i]


@jit(fastmath=REORDER)
def solve_lower(factor: np.ndarray, values: np.ndarray) -> None:
    """Overwrite ``values`` (size, n) with ``L⁻¹ values``."""
    width, size, n = factor.shape
    for s in range(size):
        for i in range(n):
            values[s, i] *= factor[0, s, i]
        for d in range(1, min(width, size - s)):
            row = np.uintp(s + d)
            for i in range(n):
                values[row, i] -= factor[d, s, i] * values[s, i]


@jit(fastmath=REORDER)
def solve_upper(factor: np.ndarray, values: np.ndarray) -> None:
    """Overwrite ``values`` (size, n) with ``L⁻ᵀ values``."""
    width, size, n = factor.shape
    for s in range(size - 1, -1, -1):
        for d in range(1, min(width, size - s)):
            row = np.uintp(s + d)
            for i in range(n):
                values[s, i] -= factor[d, s, i] * values[row, i]
        for i in range(n):
            values[s, i] *= factor[0, s, i]


@jit()
def draw_lanes(rng: Generator, factor: np.ndarray, linear: np.ndarray) -> None:
    """Overwrite ``linear`` (size, n) with draws from ``N(P⁻¹ linear, P⁻¹)``, given P's factors."""
    solve_lower(factor, linear)
    for s in range(linear.shape[0]):
        for i in range(linear.shape[1]):
            linear[s, i] += rng.standard_normal()
    solve_upper(factor, linear)


@jit(inline="always")
def pair_index(s: int, t: int, size: int) -> np.uintp:
    """The row of the entry ``(s, t)`` in a packed matrix."""
    low = min(s, t)
    return np.uintp(low * (2 * size - low - 1) // 2 + max(s, t))


@jit(fastmath=REORDER)
def invert_bands(factor: np.ndarray, packed: np.ndarray) -> None:
    """Write the packed inverses of factored bands, by Takahashi's recursion."""
    width, size, n = factor.shape
    for s in range(size - 1, -1, -1):
        for t in range(size - 1, s - 1, -1):
            row, unit = pair_index(s, t, size), 1.0 * (s == t)
            for i in range(n):
                packed[row, i] = unit * factor[0, s, i] * factor[0, s, i]
            for d in range(1, min(width, size - s)):
                known = pair_index(s + d, t, size)
                for i in range(n):
                    packed[row, i] -= factor[0, s, i] * factor[d, s, i] * packed[known, i]


@jit(fastmath=REORDER)
def add_band_product(total: np.ndarray, scale: float, band: np.ndarray, values: np.ndarray) -> None:
    """Add ``scale * A @ values`` to ``total`` (size, n), for bands ``A``."""
    width, size, n = band.shape
    out, flat = total.reshape(size * n), values.reshape(size * n)
    entries = band.reshape(width, size * n)
    for d in range(min(width, size)):
        shift, count = np.uintp(d * n), np.uintp((size - d) * n)
        for i in range(count):
            out[i] += scale * entries[d, i] * flat[i + shift]
        if d > 0:
            for i in range(count):
                out[i + shift] += scale * entries[d, i] * flat[i]


@jit(fastmath=REORDER)
def add_packed_product(
    total: np.ndarray, scale: float, packed: np.ndarray, values: np.ndarray
) -> None:
    """Add ``scale * A @ values`` to ``total`` (size, n), for packed ``A``."""
    size, n = values.shape
    for s in range(size):
        # Four columns a pass, since the loops are too short to hide their own overhead.
        for t in range(0, size - 3, 4):
            a, b = pair_index(s, t, size), pair_index(s, t + 1, size)
            c, d = pair_index(s, t + 2, size), pair_index(s, t + 3, size)
            for i in range(n):
                total[s, i] += scale * (
                    packed[a, i] * values[t, i]
                    + packed[b, i] * values[t + 1, i]
                    + packed[c, i] * values[t + 2, i]
                    + packed[d, i] * values[t + 3, i]
                )
        for t in range(size - size % 4, size):
            a = pair_index(s, t, size)
            for i in range(n):
                total[s, i] += scale * packed[a, i] * values[t, i]


@jit(fastmath=REORDER)
def outer_products(values: np.ndarray) -> np.ndarray:
    """Return the packed ``v v'`` of each column of ``values`` (size, n)."""
    size, n = values.shape
    packed = np.empty((size * (size + 1) // 2, n))
    for s in range(size):
        for t in range(s, size):
            row = pair_index(s, t, size)
            for i in range(n):
                packed[row, i] = values[s, i] * values[t, i]
    return packed


@jit(fastmath=REORDER)
def congruence(columns: np.ndarray) -> np.ndarray:
    """Return the matrix that takes packed ``A`` to packed ``M A M'``, for ``M`` (k, size)."""
    k, size = columns.shape
    first, second = np.empty((2, k, size * (size + 1) // 2))
    for a in range(k):
        for s in range(size):
            for t in range(s, size):
                # The sum below meets a diagonal entry twice.
                first[a, pair_index(s, t, size)] = columns[a, s] * (0.5 if s == t else 1.0)
                second[a, pair_index(s, t, size)] = columns[a, t]
    result = np.empty((k * (k + 1) // 2, first.shape[1]))
    for a in range(k):
        for b in range(a, k):
            row = pair_index(a, b, k)
            for e in range(first.shape[1]):
                result[row, e] = first[a, e] * second[b, e] + first[b, e] * second[a, e]
    return result


@jit()
def draw_scores(rng: Generator, packed: np.ndarray, linear: np.ndarray) -> None:
    """Like :func:`draw_lanes`, for precisions that are the identity plus a packed matrix."""
    size, n = linear.shape
    band = np.empty((size, size, n))
    for s in range(size):
        for d in range(size - s):
            row, unit = pair_index(s, s + d, size), 1.0 * (d == 0)
            for i in range(n):
                band[d, s, i] = packed[row, i] + unit
    factor_bands(band)
    draw_lanes(rng, band, linear)
