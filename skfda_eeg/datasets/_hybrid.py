"""The simulation designs of hybrid PCA and of its multilevel form."""

from typing import Any

import numpy as np
import xarray as xr
from sklearn.utils import Bunch

__all__ = ["make_hybrid", "make_multilevel_hybrid"]

_CHANNELS = ["F3", "Fz", "F4", "C3", "Cz", "C4", "P3", "Pz", "P4"]
_POSITION = np.linspace(0, 1, len(_CHANNELS))


def _waves(shape: np.ufunc, count: int, grid: np.ndarray) -> np.ndarray:
    return shape(np.pi * np.arange(1, count + 1)[:, None] * grid)


def _groups(n_per_group: int, noise_variance: float) -> np.ndarray:
    if n_per_group < 1:
        raise ValueError(f"n_per_group must be at least 1; got {n_per_group}.")
    if not noise_variance >= 0:
        raise ValueError(f"noise_variance cannot be negative; got {noise_variance}.")
    return np.repeat([1, 2], n_per_group)


def make_hybrid(
    n_per_group: int = 15,
    *,
    noise_variance: float = 0.5,
    sparse: bool = False,
    effect: float | None = None,
    n_trials: int = 50,
    n_points: int = 50,
    random_state: Any = None,
) -> tuple[xr.DataArray, np.ndarray, Bunch]:
    """Simulate two groups with three margins, as in appendix 3E of [Scheffler2019]_.

    Three components along each margin make 27 products. Product (k, l, m), counted from one,
    has variance ``0.1 / sqrt(k l m)``. The nine regions bear the names of a 3 x 3 grid of
    electrodes, so that they can be drawn on the scalp.

    Parameters
    ----------
    n_per_group : int, default=15
        Subjects in each of the groups 1 and 2.
    noise_variance : float, default=0.5
        The paper's high signal-to-noise ratio; its low one is 2.5.
    sparse : bool, default=False
        Whether each subject keeps only 60% to 100% of the trials, chosen at random.
    effect : float, optional
        The paper's design for tests: the groups are shifted by ``-effect`` and ``+effect`` in
        the fifth channel (Cz), and are otherwise alike. By default they are shifted by
        ``-3 t**2`` and ``+3 t**2`` along the curve, in every channel.
    n_trials, n_points : int, default=50
        Lengths of the trial and curve grids, both on [0, 1].
    random_state : int or numpy.random.Generator, optional
        Seed.

    Returns
    -------
    X : DataArray of shape (subject, channel, trial, curve)
        With a ``group`` coordinate.
    y : ndarray of shape (subject,)
        The groups.
    truth : Bunch
        ``mean`` (trial, curve); ``shifts`` (group, channel, trial, curve); ``marginals``, a dict
        of components (3, length); ``variances`` (3, 3, 3) and ``scores`` (subject, 3, 3, 3) over
        channel, trial and curve components; ``signal``, which is `X` without noise or gaps; and
        ``noise_variance``.

    Examples
    --------
    >>> from skfda_eeg.datasets import make_hybrid
    >>> X, y, truth = make_hybrid(5, random_state=0)
    >>> X.shape
    (10, 9, 50, 50)
    """
    rng = np.random.default_rng(random_state)
    y = _groups(n_per_group, noise_variance)
    trial, curve = np.linspace(0, 1, n_trials), np.linspace(0, 1, n_points)
    mean = 5 * np.sqrt(1 - (trial[:, None] - 0.5) ** 2 - (curve - 0.5) ** 2)
    shifts = np.zeros((2, len(_CHANNELS), n_trials, n_points))
    if effect is None:
        shifts[1] = 3 * curve**2
    else:
        shifts[1, 4] = effect
    shifts[0] = -shifts[1]

    marginals = {
        "channel": _waves(np.sin, 3, _POSITION) / 2,
        "trial": np.sqrt(2) * _waves(np.cos, 3, trial),
        "curve": np.sqrt(2) * _waves(np.sin, 3, curve),
    }
    variances = 0.1 / np.sqrt(np.prod(np.indices((3, 3, 3)) + 1, axis=0))
    scores = np.sqrt(variances) * rng.standard_normal((len(y), 3, 3, 3))
    signal = np.einsum("iklm,kr,ls,mt->irst", scores, *marginals.values(), optimize=True)
    signal = np.ascontiguousarray(signal) + (mean + shifts)[y - 1]
    values = signal + np.sqrt(noise_variance) * rng.standard_normal(signal.shape)
    if sparse:
        for subject in values:
            n_kept = rng.integers(int(np.ceil(0.6 * n_trials)), n_trials + 1)
            subject[:, rng.permutation(n_trials)[n_kept:]] = np.nan

    X = xr.DataArray(
        values,
        dims=("subject", "channel", "trial", "curve"),
        coords={"group": ("subject", y), "channel": _CHANNELS, "trial": trial, "curve": curve},
    )
    truth = Bunch(
        mean=mean,
        shifts=shifts,
        marginals=marginals,
        variances=variances,
        scores=scores,
        signal=signal,
        noise_variance=noise_variance,
    )
    return X, y, truth


def make_multilevel_hybrid(
    n_per_group: int = 50,
    *,
    noise_variance: float = 0.25,
    missing: float = 0.0,
    effect: float | None = None,
    n_repeats: int = 2,
    n_points: int = 50,
    random_state: Any = None,
) -> tuple[xr.DataArray, np.ndarray, Bunch]:
    """Simulate two groups with repeats, as in [Campos]_.

    Each level has two components along the nine channels and two along the curve. The
    between-subject products have variances 1, 1/2, 1/4 and 1/8, and the within-subject ones
    half of those, so the intraclass correlation is 2/3.

    Parameters
    ----------
    n_per_group : int, default=50
        Subjects in each of the groups 1 and 2.
    noise_variance : float, default=0.25
        The authors use 0.25 and 1.
    missing : float, default=0.0
        The chance that a repeat is missed. Every subject keeps at least one.
    effect : float, optional
        The authors' design for tests: repeat ``j`` of group 1 is shifted by ``(-1)**j * effect``
        in the first channel (F3), and nothing else is. By default repeat ``j`` of group ``d`` is
        shifted by ``2 (-1)**j (t - d + 1)**3`` in every channel.
    n_repeats : int, default=2
        Repeats, numbered from one.
    n_points : int, default=50
        Length of the curve's grid, on [0, 1].
    random_state : int or numpy.random.Generator, optional
        Seed.

    Returns
    -------
    X : DataArray of shape (subject, repeat, channel, curve)
        With a ``group`` coordinate.
    y : ndarray of shape (subject,)
        The groups.
    truth : Bunch
        ``mean`` (curve,); ``shifts`` (group, repeat, channel, curve); ``between`` and ``within``,
        each with ``marginals``, and ``variances`` and ``scores`` that end in the channel and curve
        components; ``signal``, which is `X` without noise or gaps; ``noise_variance``; ``icc``.

    Examples
    --------
    >>> from skfda_eeg.datasets import make_multilevel_hybrid
    >>> X, y, truth = make_multilevel_hybrid(5, random_state=0)
    >>> X.shape
    (10, 2, 9, 50)
    """
    rng = np.random.default_rng(random_state)
    y = _groups(n_per_group, noise_variance)
    if not 0 <= missing <= 1:
        raise ValueError(f"missing is a probability, between 0 and 1; got {missing}.")
    curve, repeat = np.linspace(0, 1, n_points), np.arange(1, n_repeats + 1)
    mean = 5 * (curve - 0.5) * (curve - 0.75)
    shifts = np.zeros((2, n_repeats, len(_CHANNELS), n_points))
    if effect is None:
        shifts[0], shifts[1] = 2 * curve**3, 2 * (curve - 1) ** 3
    else:
        shifts[0, :, 0] = effect
    shifts *= (-1.0) ** repeat[:, None, None]

    def draw_level(shape: np.ufunc, norm: float, size: float, units: tuple[int, ...]) -> Bunch:
        variances = size * np.array([[1, 1 / 4], [1 / 2, 1 / 8]])
        return Bunch(
            marginals={
                "channel": _waves(shape, 2, _POSITION) / norm,
                "curve": np.sqrt(2) * _waves(shape, 2, curve),
            },
            variances=variances,
            scores=np.sqrt(variances) * rng.standard_normal((*units, 2, 2)),
        )

    between = draw_level(np.sin, 2.0, 1.0, (len(y),))
    within = draw_level(np.cos, np.sqrt(5), 0.5, (len(y), n_repeats))
    by_subject, by_repeat = (
        level.marginals["channel"].T @ level.scores @ level.marginals["curve"]
        for level in (between, within)
    )
    signal = mean + shifts[y - 1] + by_subject[:, None] + by_repeat
    values = signal + np.sqrt(noise_variance) * rng.standard_normal(signal.shape)
    missed = rng.random((len(y), n_repeats)) < missing
    nobody = np.flatnonzero(missed.all(axis=1))
    missed[nobody, rng.integers(n_repeats, size=len(nobody))] = False
    values[missed] = np.nan

    X = xr.DataArray(
        values,
        dims=("subject", "repeat", "channel", "curve"),
        coords={"group": ("subject", y), "repeat": repeat, "channel": _CHANNELS, "curve": curve},
    )
    truth = Bunch(
        mean=mean,
        shifts=shifts,
        between=between,
        within=within,
        signal=signal,
        noise_variance=noise_variance,
        icc=2 / 3,
    )
    return X, y, truth
