"""Rough estimates from least squares, which centre a prior and start the chains."""

import numpy as np
from numpy.random import Generator

from .gaussian import BandedRoots
from .model import RegionData

_RIDGE = 1e-6  # of the largest entry; it settles splines that a group never shows
_JITTER = 0.05  # keeps starting loadings apart, and of full rank


def rough_deviations(data: RegionData) -> np.ndarray:
    """Each row's ``z`` (region, spline, row), as local means of its least-squares residuals."""
    bands = data.normal_bands.copy()
    bands[..., 0] += _RIDGE * bands.max()
    coef = data.cross @ data.design.T
    roots = BandedRoots.of(bands.reshape(len(bands), -1, bands.shape[-1], 1))
    roots.solve(coef.reshape(len(coef), -1, 1))
    left = data.unexplained(coef @ data.design)
    weights = data.full_gram.sum(axis=1)
    return left / (weights[:, None] + _RIDGE * weights.max())


def region_correlation(data: RegionData) -> np.ndarray:
    """The correlation of those between regions, shrunk as if by one uncorrelated row a region."""
    n_regions, _, n = data.cross.shape
    flat = rough_deviations(data).reshape(n_regions, -1)
    flat /= np.maximum(np.linalg.norm(flat, axis=1, keepdims=True), _RIDGE)
    correlation = flat @ flat.T * n / (n + n_regions)
    np.fill_diagonal(correlation, 1.0)
    return correlation


def resampled_deviations(rng: Generator, data: RegionData) -> np.ndarray:
    """A bootstrap sample of the rough ``z``, so that chains start apart."""
    n = data.cross.shape[-1]
    return rough_deviations(data)[..., rng.integers(n, size=n)]


def principal_loadings(rng: Generator, values: np.ndarray, count: int) -> np.ndarray:
    """Loadings (entry, factor) near the principal components of ``values`` (entry, any)."""
    vectors, sizes, _ = np.linalg.svd(values / np.sqrt(values.shape[1]), full_matrices=False)
    leading = (vectors * sizes)[:, :count]
    loadings = _JITTER * rng.standard_normal((len(values), count))
    loadings[:, : leading.shape[1]] += leading
    return loadings
