"""Each subject's spline coefficients, on which the tests of equal mean curves work.

No coefficient depends on a label, so permuting the labels is exact for exchangeable subjects.
Nothing outside a channel or a band enters its coefficients.
"""

import numpy as np
from scipy.linalg import matmul_toeplitz, toeplitz

from ..smoothing import default_n_basis
from ..splines import SplineBasis
from .marginals import MarginGrid

_LONGEST_DENSE = 500  # beyond this many points the Fourier transform is quicker


def spline_frame(grid: MarginGrid) -> np.ndarray:
    """The matrix (spline, point) that gives coefficients whose squares sum to ∫ fit²."""
    root = np.sqrt(grid.weights)
    size = grid.n_basis or default_n_basis(len(root))
    if grid.points is None or size >= len(root):
        return np.diag(root)
    design = SplineBasis.over(grid.points, size)(grid.points)
    frame = np.linalg.qr(design * root[:, None])[0].T * root
    return frame * np.where(frame.sum(axis=1, keepdims=True) < 0, -1, 1)  # skew keeps its sign


def bridge_gaps(curves: np.ndarray) -> np.ndarray:
    """Fill gaps along the last axis with weighted means of the same curve's observed values.

    The weights fall with the square of the distance, so a short gap follows its neighbours and a
    long one tends to the curve's mean. A curve with no value stays NaN.
    """
    missing = np.isnan(curves)
    partial = missing.any(axis=-1) & ~missing.all(axis=-1)
    if not partial.any():
        return curves
    rows, gaps = curves[partial], missing[partial]
    sums, weights = _spread(np.where(gaps, 0.0, rows)), _spread(1.0 - gaps)
    filled = curves.copy()
    filled[partial] = np.where(gaps, sums / weights, rows)
    return filled


def _spread(rows: np.ndarray) -> np.ndarray:
    kernel = 1 / (1.0 + np.arange(rows.shape[-1]) ** 2)
    if len(kernel) <= _LONGEST_DENSE:
        return rows @ toeplitz(kernel)
    return matmul_toeplitz(kernel, rows.T).T


def spline_coefficients(residuals: np.ndarray, frames: list[np.ndarray]) -> np.ndarray:
    """Reduce (..., trial, curve) to (..., coefficient), which is NaN without any value."""
    along_curve = np.tensordot(bridge_gaps(residuals), frames[1].T, 1)
    along_both = np.tensordot(bridge_gaps(along_curve.swapaxes(-1, -2)), frames[0].T, 1)
    return along_both.reshape(*residuals.shape[:-2], -1)


def fill_repeats(coefficients: np.ndarray) -> np.ndarray:
    """In (subject, repeat, ...), give a missed repeat the mean of the subject's others."""
    missing = np.isnan(coefficients)
    if coefficients.shape[1] == 1 or not missing.any():
        return coefficients
    count = (~missing).sum(axis=1, keepdims=True)
    own_mean = np.nansum(coefficients, axis=1, keepdims=True) / np.where(count > 0, count, np.nan)
    return np.where(missing, own_mean, coefficients)


def within_subject_deviations(values: np.ndarray) -> np.ndarray:
    """Subtract the mean over repeats from (subject, repeat, ...); NaN where there is only one."""
    count = (~np.isnan(values)).sum(axis=1, keepdims=True)
    return values - np.nansum(values, axis=1, keepdims=True) / np.where(count > 1, count, np.nan)
