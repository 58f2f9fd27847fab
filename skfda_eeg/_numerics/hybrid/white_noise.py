"""How much of what smoothing leaves on a covariance's diagonal is white noise.

White noise is independent along every axis. Variation from trial to trial is independent only
along the trials, and detail that is finer than the splines is not independent at all. So each axis
sets a ceiling.
"""

import numpy as np

from ..covariance import Products

_ORDER = 6  # of the differences, which then pass 7% of the power at a quarter of the sampling rate
# A ceiling is an estimate too. It applies only if it is below this share of the candidate.
_CLEARLY_BELOW = 0.8


def limit_by_roughness(noise: float, products: Products) -> float:
    """Lower ``noise`` to what high differences along an ordered axis show, if that is far less.

    Differences of unit norm keep the variance of white noise, and take out smooth curves.
    """
    n_bins, n_points = len(products.sums), len(products.diagonal_sums)
    differences = np.diff(np.eye(n_bins), _ORDER, axis=0)
    used = differences != 0
    differences = differences[~((used @ (products.counts == 0)) & used).any(axis=1)]
    if not len(differences):
        return noise
    passed = np.vdot(differences @ products.covariance, differences) / (differences**2).sum()
    ceiling = float(max(passed, 0.0) * n_points / n_bins)  # a bin's mean has less noise
    return ceiling if ceiling < _CLEARLY_BELOW * noise else noise


def holds_white_noise(noise: float, covariance: np.ndarray, n_vectors: float) -> bool:
    """Whether a covariance has room for white noise of this variance.

    From ``n_vectors`` of length p, that gives no eigenvalue below noise × (1 − √(p/n))². It is
    enough that the lower quartile reaches this, since a flat channel or an average reference
    makes single eigenvalues zero.
    """
    values = np.linalg.eigvalsh(covariance).clip(0)
    floor = noise * (1 - np.sqrt(len(values) / max(n_vectors, len(values)))) ** 2
    return bool(np.quantile(values, 0.25) >= floor or values[0] >= _CLEARLY_BELOW * floor)
