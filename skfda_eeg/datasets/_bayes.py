"""The simulation designs of Boland (2022), appendices B.3 and C.3."""

from typing import Any

import numpy as np
import xarray as xr
from sklearn.utils import Bunch

from .._checks import check_count, check_number
from .._numerics.resampling import make_rng

__all__ = ["make_bayes_curves", "make_bayes_surfaces"]

_PRODUCT_COVARIANCE = np.diag([2.557, 0.770, 0.516, 0.156])
_CORRELATED_COVARIANCE = np.array(
    [
        [2.604, 0.829, 0.616, -0.033],
        [0.829, 0.912, -0.264, 0.175],
        [0.616, -0.264, 0.666, 0.072],
        [-0.033, 0.175, 0.072, 0.283],
    ]
)
_OUTLIER_COVARIANCE = np.diag([8.959, 5.434, 4.917, 2.982])


def make_bayes_curves(
    n_subjects: int = 50,
    n_points: int = 40,
    *,
    case: int = 1,
    outlier_fraction: float = 0.2,
    noise_variance: float = 15.0,
    missing: float = 0.0,
    random_state: Any = None,
) -> tuple[xr.DataArray, None, Bunch]:
    """Simulate curves with two principal components, and outliers of four kinds.

    The mean is ``10 √(1 − 2 (t − ½)²)`` on [0, 1]. The eigenfunctions are ``√2 sin 2πt`` and
    ``√2 cos 2πt``, with variances 15 and 5 (Boland, 2022, appendix B.3).

    Parameters
    ----------
    n_subjects, n_points : int
        The number of curves, and of evenly spaced points on each.
    case : {1, 2, 3, 4, 5}
        What the outliers have. 1: there are none; 2: a step of ±20 at a random time;
        3: variances 30 and 20; 4: eigenfunctions delayed by ¼; 5: twice the frequency.
    outlier_fraction : float
        The share of subjects that are outliers, in cases 2 to 5.
    noise_variance : float
        The variance of the white noise.
    missing : float
        The chance that a point is NaN.
    random_state : int, Generator or None
        Seed.

    Returns
    -------
    X : DataArray of shape (subject, curve)
    y : None
    truth : Bunch
        ``mean`` (curve,), ``components`` (2, curve) and ``variances`` (2,) of the clean
        subjects; ``scores`` (subject, 2); the noise-free ``signal``, shaped like ``X``; the
        boolean ``outliers`` (subject,); ``noise_variance``.

    Examples
    --------
    >>> from skfda_eeg.datasets import make_bayes_curves
    >>> X, _, truth = make_bayes_curves(case=2, random_state=0)
    >>> X.shape, int(truth.outliers.sum())
    ((50, 40), 10)
    """
    _check_design(case, 5, noise_variance, outlier_fraction=outlier_fraction, missing=missing)
    rng = make_rng(random_state)
    grid = np.linspace(0, 1, n_points)
    outliers = _choose_outliers(rng, n_subjects, outlier_fraction if case > 1 else 0.0)

    def waves(angle: np.ndarray) -> np.ndarray:
        return np.sqrt(2) * np.array([np.sin(angle), np.cos(angle)])

    mean = 10 * np.sqrt(1 - 2 * (grid - 0.5) ** 2)
    components, variances = waves(2 * np.pi * grid), np.array([15.0, 5.0])
    scores = rng.standard_normal((n_subjects, 2)) * np.sqrt(variances)
    if case == 3:
        scores[outliers] *= np.sqrt([30.0, 20.0] / variances)
    signal = mean + scores @ components
    if case == 2:
        signal[outliers] += _steps(rng, outliers.sum(), grid)
    elif case in (4, 5):
        angle = 2 * np.pi * (grid - 0.25) if case == 4 else 4 * np.pi * grid
        signal[outliers] = mean + scores[outliers] @ waves(angle)

    values = signal + np.sqrt(noise_variance) * rng.standard_normal(signal.shape)
    values[rng.random(values.shape) < missing] = np.nan
    X = xr.DataArray(values, dims=("subject", "curve"), coords={"curve": grid})
    truth = Bunch(
        mean=mean,
        components=components,
        variances=variances,
        scores=scores,
        signal=signal,
        outliers=outliers,
        noise_variance=noise_variance,
    )
    return X, None, truth


def make_bayes_surfaces(
    n_subjects: int = 30,
    n_trials: int = 20,
    n_points: int = 20,
    *,
    case: int = 1,
    outlier_fraction: float = 0.2,
    noise_variance: float = 5.0,
    missing_trials: float = 0.0,
    missing: float = 0.0,
    random_state: Any = None,
) -> tuple[xr.DataArray, None, Bunch]:
    """Simulate curves over trials with two components on each axis, and outliers of six kinds.

    The mean is ``20 √(1 − (s − ½)² − (t − ½)²)`` for trial ``s`` and point ``t`` in [0, 1]. The
    eigenfunctions are ``−√2 cos 2πs``, ``√2 sin 2πs`` and ``−√2 cos 3πt``, ``−√2 sin 3πt``
    (Boland, 2022, appendix C.3).

    Parameters
    ----------
    n_subjects, n_trials, n_points : int
        The sizes of the three axes.
    case : {1, ..., 8}
        1: no outliers; 2: none, but the product scores are correlated. Otherwise the outliers
        have 3: a step of ±20 from a random corner; 4: larger variances; 5, 6: delayed or faster
        trial eigenfunctions; 7, 8: delayed or faster curve eigenfunctions.
    outlier_fraction : float
        The share of subjects that are outliers, in cases 3 to 8.
    noise_variance : float
        The variance of the white noise.
    missing_trials, missing : float
        The chances that a whole trial, and that a single point, is NaN.
    random_state : int, Generator or None
        Seed.

    Returns
    -------
    X : DataArray of shape (subject, trial, curve)
    y : None
    truth : Bunch
        ``mean`` (trial, curve), ``trial_components`` (2, trial), ``curve_components``
        (2, curve), ``score_covariance`` (4, 4) and its marginal sums ``trial_variances`` and
        ``curve_variances``, of the clean subjects; ``scores`` (subject, 2, 2), trial component
        first; the noise-free ``signal``; the boolean ``outliers``; ``noise_variance``.

    Examples
    --------
    >>> from skfda_eeg.datasets import make_bayes_surfaces
    >>> X, _, truth = make_bayes_surfaces(random_state=0)
    >>> X.shape, truth.trial_variances
    ((30, 20, 20), array([3.327, 0.672]))
    """
    _check_design(
        case,
        8,
        noise_variance,
        outlier_fraction=outlier_fraction,
        missing_trials=missing_trials,
        missing=missing,
    )
    rng = make_rng(random_state)
    s, t = np.linspace(0, 1, n_trials), np.linspace(0, 1, n_points)
    outliers = _choose_outliers(rng, n_subjects, outlier_fraction if case > 2 else 0.0)

    def waves(angle: np.ndarray, sign: int) -> np.ndarray:
        return np.sqrt(2) * np.array([-np.cos(angle), sign * np.sin(angle)])

    mean = 20 * np.sqrt(1 - (s[:, None] - 0.5) ** 2 - (t - 0.5) ** 2)
    trial, curve = waves(2 * np.pi * s, 1), waves(3 * np.pi * t, -1)
    # As printed, the correlated covariance has a slightly negative eigenvalue.
    eigenvalues, vectors = np.linalg.eigh(
        _CORRELATED_COVARIANCE if case == 2 else _PRODUCT_COVARIANCE
    )
    root = vectors * np.sqrt(eigenvalues.clip(0)) @ vectors.T
    normals = rng.standard_normal((n_subjects, 4))
    scores = normals @ root
    if case == 4:
        scores[outliers] = normals[outliers] @ np.sqrt(_OUTLIER_COVARIANCE)
    scores = scores.reshape(n_subjects, 2, 2)
    signal = mean + trial.T @ scores @ curve
    if case == 3:
        later = s > rng.random((outliers.sum(), 1))
        signal[outliers] += later[:, :, None] * _steps(rng, outliers.sum(), t)[:, None, :]
    elif case in (5, 6):
        altered = waves(2 * np.pi * (s - 1 / 8) if case == 5 else 4 * np.pi * s, 1)
        signal[outliers] = mean + altered.T @ scores[outliers] @ curve
    elif case in (7, 8):
        altered = waves(3 * np.pi * (t - 1 / 9) if case == 7 else 5 * np.pi * t, -1)
        signal[outliers] = mean + trial.T @ scores[outliers] @ altered

    values = signal + np.sqrt(noise_variance) * rng.standard_normal(signal.shape)
    values[rng.random(values.shape[:2]) < missing_trials] = np.nan
    values[rng.random(values.shape) < missing] = np.nan
    X = xr.DataArray(values, dims=("subject", "trial", "curve"), coords={"trial": s, "curve": t})
    covariance = root @ root
    variances = np.diag(covariance).reshape(2, 2)
    truth = Bunch(
        mean=mean,
        trial_components=trial,
        curve_components=curve,
        score_covariance=covariance,
        trial_variances=variances.sum(axis=1),
        curve_variances=variances.sum(axis=0),
        scores=scores,
        signal=signal,
        outliers=outliers,
        noise_variance=noise_variance,
    )
    return X, None, truth


def _check_design(case: int, n_cases: int, noise_variance: float, **shares: float) -> None:
    check_count("case", case, 1, n_cases)
    check_number("noise_variance", noise_variance, 0)
    for name, share in shares.items():
        check_number(name, share, 0, 1)


def _choose_outliers(rng: np.random.Generator, n_subjects: int, fraction: float) -> np.ndarray:
    return rng.permutation(n_subjects) < round(fraction * n_subjects)


def _steps(rng: np.random.Generator, count: int, grid: np.ndarray) -> np.ndarray:
    """Return (count, grid) steps from 0 to ±20, each at a uniform time."""
    return rng.choice([-20.0, 20.0], size=(count, 1)) * (grid > rng.random((count, 1)))
