"""How much of what smoothing leaves on a covariance's diagonal is white noise.

White noise is independent along every axis. Variation from trial to trial is independent only
along the trials, detail that is finer than the splines is not independent at all, and the points of
a coarse spectrum are rough along the curve but shared by the channels. So each axis sets a ceiling.
"""

import numpy as np

from ..covariance import Products
from ..eigen import RANK_TOLERANCE

_ORDER = 6  # of the differences, which then pass 7% of the power at a quarter of the sampling rate
# A ceiling is an estimate too. It applies only if it is below this share of the candidate.
_CLEARLY_BELOW = 0.8
# Roughness belongs to the subjects if the part that their repeats share is at least this share of
# the part that they do not, and beyond that by this many standard errors.
_LEAST_SHARED, _STANDARD_ERRORS = 0.25, 3.0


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


def holds_white_noise(noise: float, products: Products, n_vectors: float) -> bool:
    """Whether a covariance has room for white noise of this variance.

    From ``n_vectors`` of length p, that gives no eigenvalue below noise × (1 − √(p/n))². It is
    enough that the lower quartile reaches this, since a flat channel or an average reference
    makes single eigenvalues zero.
    """
    values = np.linalg.eigvalsh(_zero_filled(products)).clip(0)
    floor = noise * (1 - np.sqrt(len(values) / max(n_vectors, len(values)))) ** 2
    return bool(np.quantile(values, 0.25) >= floor or values[0] >= _CLEARLY_BELOW * floor)


def limit_by_channels(noise: float, products: Products, n_vectors: float) -> float:
    """Lower ``noise`` to what the channels cannot predict of each other, if that is far less.

    With precision matrix K, the others leave a variance of 1 / K_jj in channel j. That includes
    all of its white noise, even if some channels are noisier than others.
    """
    covariance = _zero_filled(products)
    if n_vectors <= len(covariance) or holds_white_noise(noise, products, n_vectors):
        return noise
    freedom = 1 - len(covariance) / n_vectors  # the share of it that a sample's regression leaves
    values, vectors = np.linalg.eigh(covariance)
    kept = values > RANK_TOLERANCE * values[-1]
    precision = vectors[:, kept] ** 2 @ (1 / values[kept])
    varies = np.diag(covariance) > RANK_TOLERANCE * values[-1]
    ceiling = float((1 / precision[varies]).sum() / len(covariance) / freedom)
    return ceiling if ceiling < _CLEARLY_BELOW * noise else noise


def _zero_filled(products: Products) -> np.ndarray:
    """The covariance with gaps counted as zero, scaled to keep its diagonal.

    Entries that rest on different subjects would give it small eigenvalues that the data lack.
    """
    roots = np.sqrt(np.where(products.diagonal_counts > 0, products.diagonal_counts, 1.0))
    return products.sums / np.outer(roots, roots)


def repeats_share_roughness(shared: float, unshared: float, n_values: float) -> bool:
    """Whether the between-subject covariance has a ridge on its diagonal, which noise cannot make.

    The arguments are the heights of both levels' ridges, and the number of products behind them.
    """
    return shared > unshared * (_LEAST_SHARED + _STANDARD_ERRORS / np.sqrt(n_values))
