"""Gaussian draws through LAPACK. A precision ``P`` and a linear term ``b`` mean N(P⁻¹b, P⁻¹)."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.random import Generator
from scipy.linalg.lapack import dpbtrf, dpotrf, dtbtrs, dtrtrs


def bands_of(matrix: np.ndarray, width: int) -> np.ndarray:
    """The bands (row, lag) of a symmetric matrix: ``bands[s, d] = matrix[s + d, s]``."""
    return np.column_stack([np.pad(matrix.diagonal(-lag), (0, lag)) for lag in range(width)])


def from_bands(bands: np.ndarray) -> np.ndarray:
    """The symmetric matrices (..., row, row) that have these bands (..., row, lag)."""
    size = bands.shape[-2]
    dense = np.zeros((*bands.shape[:-1], size))
    for lag in range(bands.shape[-1]):
        at = np.arange(size - lag)
        dense[..., at + lag, at] = dense[..., at, at + lag] = bands[..., at, lag]
    return dense


@dataclass(frozen=True)
class BandedRoots:
    """The Cholesky factors ``L`` of a stack of banded matrices, as bands (..., row, lag).

    End to end they form one banded matrix, so that one call to LAPACK serves them all. The
    methods take values shaped (..., row), after any number of further axes.
    """

    bands: np.ndarray

    @classmethod
    def of(cls, bands: np.ndarray) -> Self:
        """Factor the matrices. The array may be overwritten."""
        root, status = dpbtrf(bands.reshape(-1, bands.shape[-1]).T, lower=1, overwrite_ab=1)
        _check(status)
        return cls(root.T.reshape(bands.shape))

    def forward(self, values: np.ndarray) -> np.ndarray:
        """``L⁻¹ values``."""
        return self._divide(values, "N")

    def backward(self, values: np.ndarray) -> np.ndarray:
        """``L⁻ᵀ values``."""
        return self._divide(values, "T")

    def solve(self, values: np.ndarray) -> np.ndarray:
        """``(LL')⁻¹ values``."""
        return self.backward(self.forward(values))

    def _divide(self, values: np.ndarray, transpose: str) -> np.ndarray:
        root = self.bands.reshape(-1, self.bands.shape[-1])
        solved, _ = dtbtrs(root.T, values.reshape(-1, len(root)).T, uplo="L", trans=transpose)
        return solved.T.reshape(values.shape)


def draw_dense(rng: Generator, precision: np.ndarray, linear: np.ndarray) -> np.ndarray:
    """A draw for ``linear`` (size,), or one for each of its columns."""
    root, status = dpotrf(precision, lower=1)
    _check(status)
    white = dtrtrs(root, linear, lower=1)[0] + rng.standard_normal(linear.shape)
    return dtrtrs(root, white, lower=1, trans=1)[0]


def draw_stacked(rng: Generator, precisions: np.ndarray, linear: np.ndarray) -> np.ndarray:
    """A draw for each of many small systems, (..., size, size) and (..., size)."""
    noise = np.linalg.cholesky(precisions) @ rng.standard_normal((*linear.shape, 1))
    return np.linalg.solve(precisions, linear[..., None] + noise)[..., 0]


def draw_wishart_roots(rng: Generator, degrees: float, inverse_scale: np.ndarray) -> np.ndarray:
    """Matrices ``R`` (..., size, size) with ``R'R`` Wishart of mean ``degrees / inverse_scale``."""
    size = inverse_scale.shape[-1]
    bartlett = np.triu(rng.standard_normal(inverse_scale.shape))
    at = np.arange(size)
    bartlett[..., at, at] = np.sqrt(rng.chisquare(degrees - at, inverse_scale.shape[:-1]))
    return bartlett @ np.linalg.inv(np.linalg.cholesky(inverse_scale))


def _check(status: int) -> None:
    if status:
        raise FloatingPointError("A conditional precision is not positive definite.")
