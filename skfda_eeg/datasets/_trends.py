"""Simulated learning experiments, after Boland (2022), section 1.3.

The paper draws from values fitted to its own recordings, which are not published. The design is
the paper's; the mean curves, covariances and eigenvectors here are ours.
"""

from typing import Any

import numpy as np
import xarray as xr
from sklearn.utils import Bunch

from .._checks import check_count, check_number
from .._numerics.natural_spline import natural_spline_basis
from .._numerics.resampling import make_rng

__all__ = ["make_trend_scores"]

_REGIONS = {
    "left frontal": ["F3", "F5", "FC3", "FC5"],
    "central frontal": ["Fz", "AFz", "F1", "F2"],
    "right frontal": ["F4", "F6", "FC4", "FC6"],
    "left posterior": ["P3", "P5", "PO3", "PO7"],
    "central posterior": ["Pz", "POz", "P1", "P2"],
    "right posterior": ["P4", "P6", "PO4", "PO8"],
}
_CELLS = {
    "group": ["ASD", "TD"],
    "condition": ["expected", "unexpected"],
    "section": ["frontal", "posterior"],
}
DIMS = ("subject", "condition", "channel", "trial")


def make_trend_scores(
    n_subjects: int = 61,
    *,
    n_trials: int = 76,
    channels_per_region: int = 4,
    n_components: int = 1,
    effect: float = 1.0,
    noise: float = 2.0,
    condition_spread: float = 0.0,
    missing: float = 0.2,
    random_state: Any = None,
) -> tuple[xr.DataArray, np.ndarray, Bunch]:
    """Simulate component scores that drift over the trials of a learning experiment.

    Two groups see two conditions, recorded in six regions of two scalp sections. A score is its
    cell's mean curve, plus random spline curves for the subject and for the region, plus noise.

    Parameters
    ----------
    n_subjects : int, default=61
        Subjects, alternately ``"ASD"`` and ``"TD"``.
    n_trials : int, default=76
        Trials, numbered from 5; at least 6.
    channels_per_region : int, default=4
        From 1 to 4.
    n_components : int, default=1
        Independent components. Each one's signal is 0.7 times the size of the one before.
    effect : float, default=1.0
        Size of the group-by-condition interaction; 0 gives a true null.
    noise : float, default=2.0
        Standard deviation of the noise.
    condition_spread : float, default=0.0
        Size, relative to the subject's curve, of a further random curve for each subject and
        condition. The paper's model has none.
    missing : float, default=0.2
        Mean share of rejected trials. The share varies between subjects and grows as they tire.
    random_state : int, Generator or None, default=None
        Seed.

    Returns
    -------
    X : DataArray of shape (subject, condition, channel, trial, component)
        With the coordinates ``group`` on subjects and ``section`` on channels.
    y : ndarray of shape (subject,)
        Groups.
    truth : Bunch
        ``trajectories`` (group, condition, section, trial, component); ``signal``, which is ``X``
        without noise or gaps; ``regions``; ``subject_covariance`` and ``region_covariance``
        (component, 5, 5); ``noise_variance``.

    Examples
    --------
    >>> from skfda_eeg.datasets import make_trend_scores
    >>> X, y, truth = make_trend_scores(10, random_state=0)
    >>> X.shape
    (10, 2, 24, 76, 1)
    """
    check_count("channels_per_region", channels_per_region, 1, 4)
    check_count("n_trials", n_trials, 6)
    check_number("missing", missing, 0, 0.5)
    rng = make_rng(random_state)
    regions = {name: channels[:channels_per_region] for name, channels in _REGIONS.items()}
    region = np.repeat(np.arange(6), channels_per_region)
    group = np.arange(n_subjects) % 2
    trials = 5 + np.arange(n_trials)
    basis = natural_spline_basis(trials.astype(float), 4)
    sizes = 0.7 ** np.arange(n_components)

    correlation = 0.4 ** np.abs(np.subtract.outer(np.arange(5), np.arange(5)))
    spread = np.array([0.6, 0.5, 0.5, 0.6, 0.4])
    covariance = correlation * np.outer(spread, spread)

    def random_curves(*shape: int) -> np.ndarray:
        draws = rng.standard_normal((n_subjects, *shape, 5, n_components))
        return basis @ np.linalg.cholesky(covariance) @ draws * sizes

    means = _mean_curves(basis, n_components, effect) * sizes
    signal = means[group][:, :, region // 3] + random_curves(1, 1)
    signal += 0.6 * random_curves(1, 6)[:, :, region] + condition_spread * random_curves(2, 1)
    values = signal + noise * rng.standard_normal(signal.shape)
    share = missing * rng.uniform(0.5, 1.5, (n_subjects, 1, 1)) * np.linspace(0.8, 1.2, n_trials)
    values.swapaxes(2, 3)[rng.random((n_subjects, 2, n_trials)) < share] = np.nan

    y = np.array(_CELLS["group"])[group]
    curves = {"trial": trials, "component": np.arange(n_components)}
    coords = {
        "subject": np.arange(n_subjects),
        "group": ("subject", y.copy()),
        "condition": _CELLS["condition"],
        "channel": [channel for channels in regions.values() for channel in channels],
        "section": ("channel", np.array(_CELLS["section"])[region // 3]),
        **curves,
    }
    X = xr.DataArray(values, coords, (*DIMS, "component"), name="score")
    truth = Bunch(
        trajectories=xr.DataArray(means, {**_CELLS, **curves}, (*_CELLS, *curves)),
        signal=X.copy(data=signal),
        regions=regions,
        subject_covariance=sizes[:, None, None] ** 2 * covariance,
        region_covariance=(0.6 * sizes[:, None, None]) ** 2 * covariance,
        noise_variance=noise**2,
    )
    return X, y, truth


def _mean_curves(basis: np.ndarray, n_components: int, effect: float) -> np.ndarray:
    """Centred means (group, condition, section, trial, component) in the span of ``basis``."""
    sides = np.array([-1.0, 1.0])
    group, condition, section, s, h = np.ix_(
        sides, sides, sides, np.linspace(0, 1, len(basis)), np.arange(n_components)
    )
    learning = np.exp(-(((s - 0.6) / 0.25) ** 2))
    curves = (
        0.8 * np.cos(np.pi * s + 2 * h)
        + 0.4 * section * (-1.0) ** h
        + 0.3 * group * (s - 0.2)
        + 0.2 * condition * s
        - 0.1 * effect * group * condition * (1 + 0.5 * section) * learning
    )
    curves = basis @ np.linalg.pinv(basis) @ curves
    return curves - curves.mean(axis=(0, 1, 2, 3))
