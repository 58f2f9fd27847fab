"""Regional power curves in groups, after section 4 of Li et al. (2020)."""

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.utils import Bunch

from .._checks import check_count, check_number, check_positive
from .._numerics.resampling import RandomState, make_rng
from .._numerics.splines import SplineBasis

__all__ = ["make_region_power"]

_GROUPS = ("A", "B", "C")
_N_SPLINES = 12
_RESIDUAL_VARIANCE = 0.02


def make_region_power(
    n_subjects: int = 60,
    n_regions: int = 6,
    n_points: int = 100,
    *,
    separable: bool = False,
    snr: float = 1.0,
    missing: float = 0.4,
    random_state: RandomState = None,
) -> tuple[pd.DataFrame, xr.DataArray, Bunch]:
    """Simulate log band power of three groups, correlated over regions and time.

    The groups, the regions, the signal-to-noise ratio and the gaps follow Li et al. (2020). Their
    curves and covariances are in a supplement that we lack, so these are our own.

    A group's mean is a level, a wave and a slope that differ between regions. A subject's own
    curves are cubic splines on [0, 1], whose 12 coefficients have a variance of about 0.5.
    Separable ones are sums of three patterns over regions times four cosines. Nonseparable ones
    are four waves that travel across the regions. Both have a small independent part.

    Parameters
    ----------
    n_subjects : int, default=60
        They are dealt in turn to the groups ``"A"``, ``"B"`` and ``"C"``.
    n_regions, n_points : int
    separable : bool, default=False
    snr : float, default=1.0
        The mean square of the noise-free curves over the noise variance.
    missing : float, default=0.4
        Each subject lacks a share of the times, in all regions, that is uniform between zero and
        twice this. Half of those form a stretch, which may wrap around, and half are scattered.
        Below 0.5.
    random_state : int, Generator or None

    Returns
    -------
    X : DataFrame of shape (subject, 1)
        The column ``group``.
    y : DataArray of shape (subject, region, time)
    truth : Bunch
        The groups' ``means`` (group, region, time); ``spline_covariance`` (region, spline, region,
        spline) and ``basis`` (time, spline); the noise-free ``signal``, shaped like ``y``;
        ``noise_variance``.

    Examples
    --------
    >>> from skfda_eeg.datasets import make_region_power
    >>> X, y, truth = make_region_power(30, separable=True, random_state=0)
    >>> X.shape, y.shape, truth.means.shape
    ((30, 1), (30, 6, 100), (3, 6, 100))
    """
    check_count("n_subjects", n_subjects)
    check_count("n_regions", n_regions)
    check_count("n_points", n_points, 2)
    check_positive("snr", snr)
    check_number("missing", missing, 0, 0.5, closed="left")
    rng = make_rng(random_state)
    time, place = np.linspace(0, 1, n_points), (np.arange(n_regions)[:, None] + 0.5) / n_regions
    splines = SplineBasis.over(time, _N_SPLINES)
    groups = np.arange(n_subjects) % len(_GROUPS)

    means = np.array([_group_mean(group, place, time) for group in range(len(_GROUPS))])
    centres = np.convolve(splines.knots[1:-1], np.ones(3) / 3, "valid")
    factors = _separable(place, centres) if separable else _travelling(place, centres)
    own = np.tensordot(rng.standard_normal((n_subjects, len(factors))), factors, axes=1)
    own += np.sqrt(_RESIDUAL_VARIANCE) * rng.standard_normal(own.shape)
    signal = means[groups] + own @ splines(time).T

    noise_variance = float(np.mean(signal**2) / snr)
    values = signal + np.sqrt(noise_variance) * rng.standard_normal(signal.shape)
    for curves in values:
        half = int(rng.uniform(0, missing) * n_points)
        times = np.roll(np.arange(n_points), rng.integers(n_points))
        curves[:, np.r_[times[:half], rng.choice(times[half:], half, replace=False)]] = np.nan

    covariance = np.tensordot(factors, factors, axes=(0, 0))
    covariance += _RESIDUAL_VARIANCE * np.eye(factors[0].size).reshape(covariance.shape)
    coords = {"region": [f"R{j + 1}" for j in range(n_regions)], "time": time}
    truth = Bunch(
        means=means,
        spline_covariance=covariance,
        basis=splines(time),
        signal=signal,
        noise_variance=noise_variance,
    )
    X = pd.DataFrame({"group": np.array(_GROUPS)[groups]})
    return X, xr.DataArray(values, coords, ("subject", "region", "time")), truth


def _group_mean(group: int, place: np.ndarray, time: np.ndarray) -> np.ndarray:
    wave = 0.6 * np.sin(np.pi * ((1 + group / 2) * time + place + group / 2))
    return 1 - 0.3 * group + wave + 0.5 * (group - 1) * (time - 0.5) * np.cos(np.pi * place)


def _cosines(points: np.ndarray, count: int) -> np.ndarray:
    """The first cosines on [0, 1], each with a mean square of one."""
    orders = np.arange(count)[:, None]
    return np.where(orders, np.sqrt(2), 1) * np.cos(np.pi * orders * points.ravel())


def _separable(place: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Loadings (factor, region, spline)."""
    across = _cosines(place, 3) * np.sqrt([[0.6], [0.3], [0.1]])
    along = _cosines(time, 4) * np.sqrt([[0.2], [0.14], [0.1], [0.06]])
    return np.einsum("aj,bs->abjs", across, along).reshape(-1, len(place), len(time))


def _travelling(place: np.ndarray, time: np.ndarray) -> np.ndarray:
    slow, fast = np.pi * (time - place), np.pi * (3 * time + 2 * place)
    waves = np.sqrt(2) * np.array([np.cos(slow), np.sin(slow), np.cos(fast), np.sin(fast)])
    return waves * np.sqrt([0.22, 0.14, 0.09, 0.05])[:, None, None]
