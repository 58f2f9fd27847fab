"""Tails for the draws of a mean, where subjects are few or far from Gaussian.

A Gaussian factor model is as sure of the subjects' spread as if all grid points were independent
evidence, and takes that spread to be the same whatever the mean. Two corrections follow from the
sample's own moments, and both vanish as the number of subjects ``n`` grows.

- A sample of right-skewed values that happens to be low also looks precise. With skewness ``γ``,
  a deviation of ``z`` standard errors belongs at ``z + γ z² / (3 √n)``. The increasing function
  ``(exp(b z) − 1) / b`` with ``b = 2 γ / (3 √n)`` begins the same way.
- With excess kurtosis ``κ`` a sample variance has the relative variance ``2 / (n − 1) + κ / n``.
  A chi-square that varies as much has ``ν`` degrees of freedom, and dividing each draw's
  deviation by ``√(χ²_ν / ν)`` makes a Gaussian mean Student's.
"""

import numpy as np
from numpy.random import Generator
from scipy.special import exprel

_LEAST_DEGREES = 3.0  # fewer leave the draws no variance
_LEAST_VARIANCE = 1e-12  # of standardised data; below it, higher moments are rounding error
_MOST_SKEWNESS = 0.6  # real log spectra and ERPs stay below it, and relative power is near 1


def power_sums(errors: np.ndarray) -> np.ndarray:
    """Sum the powers 0, 2, 3 and 4 of deviations (subject, ...) from the mean, skipping NaN."""
    seen, errors = ~np.isnan(errors), np.nan_to_num(errors)
    squares = errors**2
    return np.array([part.sum(axis=0) for part in (seen, squares, squares * errors, squares**2)])


def _shapes(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each point's skewness and kurtosis, and whether it varies; where it does not, they are 0."""
    variance, third, fourth = sums[1:] / np.maximum(sums[0], 1)
    varies = variance > _LEAST_VARIANCE
    variance = np.where(varies, variance, np.inf)
    return third / variance**1.5, fourth / variance**2, varies


def clear_skewness(sums: np.ndarray, n: int) -> float:
    """The points' average skewness if it is strong and beyond chance for ``n`` subjects, else 0."""
    skewness, _, varies = _shapes(sums)
    average = float(skewness[varies].mean()) if varies.any() else 0.0
    standard_error = np.sqrt(6 * (n - 2) / ((n + 1) * (n + 3)))  # at one point of Gaussian data
    return average if abs(average) > max(_MOST_SKEWNESS, 2 * standard_error) else 0.0


def add_tails(draws: np.ndarray, sums: np.ndarray, n_subjects: int, rng: Generator) -> np.ndarray:
    """Reshape ``draws`` (draw, ...) about their average, given the data's :func:`power_sums`."""
    skewness, kurtosis, varies = _shapes(sums)
    bend = 2 * skewness / (3 * np.sqrt(n_subjects))
    excess = max(kurtosis[varies].mean() - 3, 0) if varies.any() else 0
    degrees = max(2 / (2 / (n_subjects - 1) + excess / n_subjects), _LEAST_DEGREES)

    centre = draws.mean(axis=0)
    deviations = draws - centre
    spread = deviations.std(axis=0)
    deviations *= exprel(deviations * (bend / np.where(spread > 0, spread, np.inf)))
    scales = np.sqrt(degrees / rng.chisquare(degrees, len(draws)))
    deviations *= scales.reshape(-1, *[1] * centre.ndim)
    return deviations + (centre - deviations.mean(axis=0))
