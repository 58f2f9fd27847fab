"""Simulations for CARR-GFLM: the paper's design, and resting EEG that tells the paper's story."""

import numpy as np
import xarray as xr
from scipy.special import expit
from sklearn.utils import Bunch

from .._checks import check_choice, check_count, check_number
from .._numerics.quadrature import trapezoid_weights
from .._numerics.resampling import RandomState, make_rng
from .._numerics.splines import SplineBasis

__all__ = ["make_carr_gflm", "make_resting_eeg"]

# The alpha rhythm's power at each site, relative to the occipital ones.
_ALPHA_GAIN = {
    **dict.fromkeys(["F3", "Fz", "F4"], 0.15),
    **dict.fromkeys(["T7", "Cz", "T8"], 0.3),
    **dict.fromkeys(["P3", "P4"], 0.7),
    **dict.fromkeys(["O1", "O2"], 1.0),
}


def make_carr_gflm(
    n_subjects: int = 500,
    *,
    correlation: float = 0.1,
    family: str = "binomial",
    n_channels: int = 15,
    n_points: int = 50,
    random_state: RandomState = None,
) -> tuple[xr.DataArray, np.ndarray, Bunch]:
    """Simulate the design of Scheffler (2019), section 4.4.1.

    Each curve is a sum of five cubic B-splines with standard normal scores. The covariate ``age``
    is drawn from 30 values on [0, 1].

    Parameters
    ----------
    n_subjects : int, default=500
    correlation : float, default=0.1
        Between the scores of any two channels.
    family : {"binomial", "gaussian", "poisson"}, default="binomial"
        The paper's outcome is binary. A Gaussian one has unit noise, and for counts the
        coefficient function is a quarter as large.
    n_channels : int, default=15
        Beyond 15 the paper's coefficient functions repeat.
    n_points : int, default=50
    random_state : int, optional

    Returns
    -------
    X : DataArray of shape (subject, channel, curve)
    y : ndarray of shape (subject,)
    truth : Bunch
        ``coef`` over (covariate, channel, curve), and each subject's ``linear_predictor``.
    """
    check_choice("family", family, ("binomial", "gaussian", "poisson"))
    check_number("correlation", correlation, 0, 1)
    check_count("n_subjects", n_subjects)
    rng = make_rng(random_state)
    ages, grid = np.linspace(0, 1, 30), np.linspace(0, 1, n_points)
    r = (np.arange(n_channels) % 15 + 1)[:, None]
    angle = grid * np.where(r <= 8, r, r - 8) * np.pi / 6 + np.pi * ages[:, None, None]
    coef = (-1.0) ** r * 2 * np.where(r <= 8, np.cos(angle), np.sin(angle))
    coef /= 4 if family == "poisson" else 1

    index = rng.integers(len(ages), size=n_subjects)
    scores = np.sqrt(correlation) * rng.standard_normal((n_subjects, 1, 5))
    scores = scores + np.sqrt(1 - correlation) * rng.standard_normal((n_subjects, n_channels, 5))
    curves = scores @ SplineBasis.over(grid, 5)(grid).T
    predictor = (curves * coef[index]).sum(axis=1) @ trapezoid_weights(grid)
    if family == "binomial":
        y = rng.binomial(1, expit(predictor))
    else:
        y = rng.normal(predictor) if family == "gaussian" else rng.poisson(np.exp(predictor))

    coords = {"channel": [f"R{number + 1}" for number in range(n_channels)], "curve": grid}
    X = xr.DataArray(curves, coords | {"age": ("subject", ages[index])}, ("subject", *coords))
    true_coef = xr.DataArray(coef, {"covariate": ages} | coords, ("covariate", *coords))
    return X, y, Bunch(coef=true_coef, linear_predictor=predictor)


def make_resting_eeg(
    n_subjects: int = 120,
    *,
    duration: float = 38.0,
    sfreq: float = 100.0,
    random_state: RandomState = None,
) -> tuple[xr.DataArray, np.ndarray, Bunch]:
    """Simulate resting EEG of children, whose alpha peak moves with age in one group only.

    Ten channels hold a 1/f background and one alpha rhythm that is strongest at the back of the
    head. Between the ages of 2 and 12 its frequency rises from 8 to 11 Hz in group ``"TD"``, and
    stays near 9.5 Hz in group ``"ASD"``. So the groups are alike on average, and differ at a
    given age. The numbers are invented; Scheffler (2019, chapter 4) reports the pattern.

    Parameters
    ----------
    n_subjects : int, default=120
    duration : float, default=38.0
        In seconds.
    sfreq : float, default=100.0
        In hertz; at least 30.
    random_state : int, optional

    Returns
    -------
    X : DataArray of shape (subject, channel, time)
        In volts, with the coordinates ``age`` (years) and ``group``.
    y : ndarray of shape (subject,)
        The groups.
    truth : Bunch
        ``peak_frequency`` of each subject, in hertz.

    Examples
    --------
    >>> from skfda_eeg.datasets import make_resting_eeg
    >>> X, y, truth = make_resting_eeg(6, duration=4, random_state=0)
    >>> X.shape
    (6, 10, 400)
    """
    check_count("n_subjects", n_subjects)
    check_number("sfreq", sfreq, 30)
    check_number("duration", duration, 1)
    rng = make_rng(random_state)
    y = np.resize(["ASD", "TD"], n_subjects)
    age = rng.uniform(2, 12, n_subjects)
    peak = 9.5 + np.where(y == "TD", 0.3 * (age - 7), 0.0) + rng.normal(0, 0.45, n_subjects)

    n_times = round(duration * sfreq)
    freqs = np.fft.rfftfreq(n_times, 1 / sfreq)
    gain = np.array(list(_ALPHA_GAIN.values()))[:, None]

    def noise(density: np.ndarray, count: int) -> np.ndarray:
        white = np.fft.rfft(rng.standard_normal((count, n_times)))
        return np.fft.irfft(white * np.sqrt(density * sfreq / 2), n_times)

    signals = np.empty((n_subjects, len(gain), n_times))
    for signal, centre in zip(signals, peak, strict=True):
        background = 40 * np.maximum(freqs, 0.5) ** -rng.normal(1.2, 0.1)  # µV² per hertz
        alpha = rng.lognormal(2.7, 0.4) * np.exp(-0.5 * ((freqs - centre) / 0.8) ** 2)
        signal[:] = 1e-6 * (noise(background, len(gain)) + np.sqrt(gain) * noise(alpha, 1))

    coords = {
        "subject": [f"S{number:03d}" for number in range(n_subjects)],
        "channel": list(_ALPHA_GAIN),
        "time": np.arange(n_times) / sfreq,
    }
    covariates = {"age": ("subject", age), "group": ("subject", y.copy())}
    X = xr.DataArray(signals, coords | covariates, tuple(coords), attrs={"units": "V"})
    return X, y, Bunch(peak_frequency=peak)
