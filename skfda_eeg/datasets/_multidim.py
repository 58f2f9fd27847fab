"""Simulated single-trial ERPs for multi-dimensional FPCA."""

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter1d
from sklearn.utils import Bunch

from .._checks import check_count, check_number

__all__ = ["make_learning_erps", "make_multidim_erps"]

# Variances of the second-stage scores, (first-stage component, second-stage component).
_VARIANCES = np.array([[3.0, 2.0], [1.5, 0.75]])


def make_multidim_erps(
    n_subjects: int = 30,
    *,
    n_channels: int = 4,
    n_regions: int | None = None,
    n_trials: int = 50,
    n_points: int = 50,
    noise_scale: float = 2.0,
    missing: float = 0.0,
    random_state: int | np.random.Generator | None = None,
) -> tuple[xr.DataArray, None, Bunch]:
    """Simulate the design of appendix 2D of Scheffler (2019), or a three-level variant.

    With trial ``s`` and time ``t`` in [0, 1], the mean is
    ``10 sqrt(1 - (t - 1/2)**2 - (s - 1/2)**2)``. Each level adds two first-stage components,
    ``cos(f pi (t - s))`` for subjects and ``sin(f pi (t - s))`` for channels with ``f`` = 1 and 3,
    whose scores are sums of two sinusoids over trials with variances (3, 2) and (1.5, 0.75).

    The region level is our addition. It has ``f`` = 1 and 5 and half those variances. Its first
    component is the subject level's, so only the nesting can tell the two apart.

    Parameters
    ----------
    n_subjects : int, default=30
        Number of subjects.
    n_channels : int, default=4
        Number of channels, in each region if there are regions.
    n_regions : int, optional
        Number of regions. By default there is no region level.
    n_trials : int, default=50
        Number of trials.
    n_points : int, default=50
        Number of points on each curve.
    noise_scale : float, default=2.0
        The noise variance is ``noise_scale * (7 + cos(2 pi s))``. This is 1 / c in the paper:
        2 for its low signal and 0.02 for its high signal.
    missing : float, default=0.0
        Share of each subject's trials that are NaN on all channels. The sparse design has 0.4.
    random_state : int or numpy.random.Generator, optional
        Seed.

    Returns
    -------
    X : xarray.DataArray of shape (subject, channel, trial, curve)
        The noisy curves.
    y : None
        The design has no groups.
    truth : sklearn.utils.Bunch
        ``signal`` (like ``X``, without noise or gaps), ``mean`` (trial, curve),
        ``noise_variance`` (trial,), ``icc``, ``icc_by_trial`` (trial,), ``regions`` (a mapping
        for :class:`~skfda_eeg.MultiDimFPCA`, or None) and ``levels``. The last maps each level's
        name to its ``first_stage`` (2, trial, curve), ``first_stage_variances`` (2, trial),
        ``second_stage`` (2, 2, trial), ``variances`` (2, 2) and ``scores`` (subject, unit, 2, 2).

    Examples
    --------
    >>> from skfda_eeg.datasets import make_multidim_erps
    >>> X, _, truth = make_multidim_erps(10, missing=0.4, random_state=0)
    >>> X.shape, truth.icc
    ((10, 4, 50, 50), 0.5)
    """
    _check_counts(1, n_subjects=n_subjects, n_channels=n_channels)
    _check_counts(2, n_trials=n_trials, n_points=n_points)
    if n_regions is not None:
        _check_counts(2, n_regions=n_regions)
    check_number("noise_scale", noise_scale, 0)
    rng = np.random.default_rng(random_state)
    trials, grid = np.linspace(0, 1, n_trials), np.linspace(0, 1, n_points)
    lag = np.pi * (grid - trials[:, None])
    n_all = n_channels * (n_regions or 1)

    levels = {"subject": _draw_level(np.cos([lag, 3 * lag]), 1.0, trials, (n_subjects, 1), rng)}
    if n_regions is not None:
        shape = (n_subjects, n_regions)
        levels["region"] = _draw_level(np.cos([lag, 5 * lag]), 0.5, trials, shape, rng)
    levels["channel"] = _draw_level(np.sin([lag, 3 * lag]), 1.0, trials, (n_subjects, n_all), rng)

    mean = 10 * np.sqrt(1 - (grid - 0.5) ** 2 - (trials[:, None] - 0.5) ** 2)
    signal = np.tile(mean, (n_subjects, n_all, 1, 1))
    for level in levels.values():
        surfaces = level.second_stage[..., None] * level.first_stage[:, None]
        deviations = np.tensordot(level.scores, surfaces, 2)
        signal += np.repeat(deviations, n_all // deviations.shape[1], axis=1)

    noise_variance = noise_scale * (7 + np.cos(2 * np.pi * trials))
    values = signal + np.sqrt(noise_variance)[:, None] * rng.standard_normal(signal.shape)
    _reject_trials(values, missing, rng)

    channels = [f"E{j + 1}" for j in range(n_all)]
    regions = None
    if n_regions is not None:
        regions = {
            f"R{r + 1}": channels[r * n_channels : (r + 1) * n_channels] for r in range(n_regions)
        }
    X = xr.DataArray(
        values,
        dims=("subject", "channel", "trial", "curve"),
        coords=dict(subject=np.arange(n_subjects), channel=channels, trial=trials, curve=grid),
    )
    by_trial = np.array([level.first_stage_variances.sum(axis=0) for level in levels.values()])
    overall = np.array([level.variances.sum() for level in levels.values()])
    truth = Bunch(
        signal=X.copy(data=signal),
        mean=mean,
        noise_variance=noise_variance,
        icc=float(overall[0] / overall.sum()),
        icc_by_trial=by_trial[0] / by_trial.sum(axis=0),
        regions=regions,
        levels=levels,
    )
    return X, None, truth


def make_learning_erps(
    n_subjects: int = 40,
    *,
    n_channels: int = 4,
    n_trials: int = 60,
    sfreq: float = 125.0,
    noise: float = 4.0,
    missing: float = 0.2,
    random_state: int | np.random.Generator | None = None,
) -> tuple[xr.DataArray, np.ndarray, Bunch]:
    """Simulate raw epochs of a learning experiment, in which a P3 grows and fades over trials.

    Each epoch runs from -0.1 to 0.8 s and holds an N1, a P3 near 0.4 s, and noise that is
    correlated in time. The P3 is largest a third of the way through the trials in the group
    ``"early"`` and two thirds of the way in the group ``"late"``. Its height varies smoothly
    between subjects and between channels, and its latency and width between subjects. The design
    is ours; it imitates the study of Hasenstab et al. (2017).

    Parameters
    ----------
    n_subjects : int, default=40
        Number of subjects, who alternate between the two groups.
    n_channels : int, default=4
        Number of channels.
    n_trials : int, default=60
        Number of trials.
    sfreq : float, default=125.0
        Sampling rate in hertz.
    noise : float, default=4.0
        Standard deviation of the noise in microvolts.
    missing : float, default=0.2
        Share of each subject's trials that are rejected, and so NaN on all channels.
    random_state : int or numpy.random.Generator, optional
        Seed.

    Returns
    -------
    X : xarray.DataArray of shape (subject, channel, trial, time)
        Epochs in microvolts, with the coordinate ``group``.
    y : ndarray of shape (subject,)
        The groups.
    truth : sklearn.utils.Bunch
        ``signal`` (like ``X``, without noise or gaps) and the P3's ``amplitude``
        (subject, channel, trial) and ``latency`` (subject,).

    Examples
    --------
    >>> from skfda_eeg.datasets import make_learning_erps
    >>> X, y, truth = make_learning_erps(6, random_state=0)
    >>> X.dims
    ('subject', 'channel', 'trial', 'time')
    """
    _check_counts(1, n_subjects=n_subjects, n_channels=n_channels, n_trials=n_trials)
    check_number("sfreq", sfreq, 10)
    check_number("noise", noise, 0)
    rng = np.random.default_rng(random_state)
    times = np.arange(round(-0.1 * sfreq), round(0.8 * sfreq) + 1) / sfreq
    progress = np.linspace(0, 1, n_trials)
    late = np.arange(n_subjects) % 2

    drifts = np.cos(np.pi * np.arange(3)[:, None] * progress) * [[1.2], [1.0], [0.7]]
    amplitude = (
        8
        + 4 * _bump(progress, (1 + late[:, None, None]) / 3, 0.18)
        + rng.standard_normal((n_subjects, 1, 3)) @ drifts
        + 0.6 * rng.standard_normal((n_subjects, n_channels, 3)) @ drifts
    )
    latency = rng.normal(0.4, 0.025, n_subjects)
    width = 0.05 * rng.lognormal(0, 0.2, n_subjects)
    p3 = _bump(times, latency[:, None], width[:, None])
    signal = amplitude[..., None] * p3[:, None, None] - 4 * _bump(times, 0.12, 0.025)

    background = gaussian_filter1d(rng.standard_normal(signal.shape), 0.008 * sfreq, mode="wrap")
    values = signal + noise * background / background.std()
    _reject_trials(values, missing, rng)

    y = np.array(["early", "late"])[late]
    X = xr.DataArray(
        values,
        dims=("subject", "channel", "trial", "time"),
        coords=dict(
            subject=np.arange(n_subjects),
            channel=[f"E{j + 1}" for j in range(n_channels)],
            trial=np.arange(1, n_trials + 1),
            time=times,
            group=("subject", y),
        ),
        attrs={"units": "µV"},
    )
    return X, y, Bunch(signal=X.copy(data=signal), amplitude=amplitude, latency=latency)


def _draw_level(
    waves: np.ndarray,
    scale: float,
    trials: np.ndarray,
    units: tuple[int, int],
    rng: np.random.Generator,
) -> Bunch:
    """Return the eigenfunctions, variances and random scores of one level."""
    angle = 2 * np.pi * trials
    second_stage = np.sqrt(2) * np.array(
        [[np.sin(angle), np.cos(angle)], [np.cos(2 * angle), np.sin(2 * angle)]]
    )
    variances = scale * _VARIANCES
    return Bunch(
        first_stage=np.sqrt(2) * waves,
        first_stage_variances=np.einsum("kl,kls->ks", variances, second_stage**2),
        second_stage=second_stage,
        variances=variances,
        scores=np.sqrt(variances) * rng.standard_normal((*units, 2, 2)),
    )


def _reject_trials(values: np.ndarray, share: float, rng: np.random.Generator) -> None:
    """Set a random share of each subject's trials to NaN, in place."""
    check_number("missing", share, 0, 1, closed="left")
    n_trials = values.shape[2]
    for subject in values:
        subject[:, rng.permutation(n_trials)[: min(round(share * n_trials), n_trials - 1)]] = np.nan


def _bump(x: np.ndarray, centre: np.ndarray | float, width: np.ndarray | float) -> np.ndarray:
    return np.exp(-0.5 * ((x - centre) / width) ** 2)


def _check_counts(least: int, **counts: int) -> None:
    for name, count in counts.items():
        check_count(name, count, least)
