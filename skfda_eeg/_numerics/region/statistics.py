"""Regional curves with gaps as sufficient statistics, and the penalties on their splines."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh, lstsq

from ..eigen import RANK_TOLERANCE
from ..splines import SplineBasis, difference_penalty
from .gaussian import from_bands

_SMALLEST_UNIT = 1e-4  # in root mean squares of the data
_GRAM_STEP = 2.0**-44


class RegionStatistics(NamedTuple):
    """Each subject's sufficient statistics, over the points that were observed."""

    gram: np.ndarray  # (subject, region, lag, spline): B'B[s + lag, s]
    cross: np.ndarray  # (subject, region, spline): B'y
    squares: np.ndarray  # (subject, region): y'y
    counts: np.ndarray  # (subject, region)

    def divided(self, scale: np.ndarray) -> "RegionStatistics":
        """The statistics of the data divided by each region's ``scale``."""
        return self._replace(cross=self.cross / scale[:, None], squares=self.squares / scale**2)


def region_statistics(curves: np.ndarray, splines: np.ndarray) -> RegionStatistics:
    """Reduce curves (subject, region, point), given the splines (point, spline)."""
    observed = ~np.isnan(curves)
    filled, size = np.where(observed, curves, 0.0), splines.shape[1]
    gram = np.zeros((*curves.shape[:2], min(size, 4), size))
    for lag in range(gram.shape[2]):
        # Multiples of this step add exactly up to 512, in whatever order BLAS takes them.
        products = rounded(splines[:, lag:] * splines[:, : size - lag], _GRAM_STEP)
        gram[:, :, lag, : size - lag] = observed @ products
    return RegionStatistics(gram, filled @ splines, (filled**2).sum(-1), observed.sum(-1))


def naive_penalty(size: int) -> np.ndarray:
    """First differences plus a ridge, scaled so that its inverse has a mean diagonal of one.

    The ridge gives the same range of correlation, about half the curve, at any ``size``.
    """
    penalty = difference_penalty(size, 1) + np.eye(size) * (2 / size) ** 2
    return penalty * np.trace(np.linalg.inv(penalty)) / size


def spline_modes(basis: SplineBasis) -> tuple[np.ndarray, np.ndarray]:
    """Return ``T`` and ``e``, with ``T'T`` the naive penalty and ``T' diag(e) T`` the roughness.

    The roughness is scaled so that the gentlest bend has unit size at unit smoothness.
    """
    roughness, vectors = eigh(basis.roughness(), naive_penalty(basis.size))
    roughness[:2] = 0.0
    if basis.size > 2:
        roughness *= np.mean(vectors[:, 2] ** 2) / roughness[2]
    return np.ascontiguousarray(np.linalg.inv(vectors)), roughness


def residual_scale(statistics: RegionStatistics, design: np.ndarray) -> np.ndarray:
    """Each region's root mean square about a least-squares fit, for data whose own is one.

    A region with nothing left over to measure gets one.
    """
    squares, counts = statistics.squares.sum(axis=0), statistics.counts.sum(axis=0)
    scale, pairs = np.ones(len(squares)), design[:, :, None] * design[:, None]
    for j in np.flatnonzero(squares):
        linear = (design.T @ statistics.cross[:, j]).ravel()
        blocks = from_bands(np.tensordot(pairs, statistics.gram[:, j], (0, 0)).swapaxes(-1, -2))
        normal = blocks.swapaxes(1, 2).reshape(len(linear), -1)  # Σ_i w w' ⊗ B'B
        solution, _, rank, _ = lstsq(normal, linear, RANK_TOLERANCE, lapack_driver="gelsy")
        if counts[j] > rank:
            variance = (squares[j] - solution @ linear) / (counts[j] - rank)
            scale[j] = np.sqrt(max(variance, _SMALLEST_UNIT**2))
    return scale


def rounded(values: np.ndarray, step: float) -> np.ndarray:
    """The nearest multiples of ``step``."""
    return np.round(values / step) * step
