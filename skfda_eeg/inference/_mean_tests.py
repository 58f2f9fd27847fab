"""Tests, channel by channel, of equal mean curves across groups or across repeats."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from .._checks import check_choice
from .._data import Data, encode_groups
from .._messages import list_some, warn
from .._numerics.hybrid.mean_tests import step_down
from .._numerics.hybrid.parametric_null import GaussianContrast
from .._numerics.resampling import RandomState, p_value, run_seeded
from ._groups import for_each_group
from ._hybrid_contrasts import group_contrasts, parametric_contrasts, repeat_contrasts
from ._hybrid_input import check_template, read_window

__all__ = ["group_test", "repeat_test"]

_ADJUSTMENTS = ("max", "holm", "bonferroni", "fdr_bh")
_BATCH = 250


def group_test(
    model: Any,
    X: Any,
    y: Any,
    band: tuple[float, float] | None = None,
    n_resamples: int = 999,
    *,
    method: str = "studentised",
    adjust: str = "max",
    n_jobs: int | None = None,
    random_state: RandomState = None,
    verbose: bool = False,
) -> pd.DataFrame:
    r"""Test in each channel whether two or more groups have the same mean.

    The statistic is :math:`[\sum_d \iint (\eta_d - \bar\eta)^2]^{1/2}`, the distance of the
    groups' spline-smoothed means from their average, over trials and the curve. With repeats it is
    summed over those too, and the hypothesis is that the groups agree in every repeat.

    Parameters
    ----------
    model : HybridPCA or MultilevelHybridPCA
        A template, which is not changed. It gives the meaning of the axes, the grids and the
        splines. Only the parametric method fits it.
    X : array-like or DataArray of shape (subject, ...)
        As for the model's ``fit``. A subject who lacks a channel is left out of that channel.
    y : array-like of shape (subject,)
        The groups, each of at least two subjects.
    band : (float, float), optional
        Test only this stretch of the curve, in the unit of its grid, ends included.
    n_resamples : int, default=999
        The least p-value is ``1 / (1 + n_resamples)``.
    method : {"studentised", "permutation", "parametric"}, default="studentised"
        The first two permute the labels, and are exact if the groups have one distribution.
        ``"studentised"`` permutes an unbiased squared distance over its standard error, which
        keeps it near its level when groups differ in both size and variance. ``"parametric"`` is
        the bootstrap of Scheffler (2019), which rejects too often in small groups.
    adjust : {"max", "holm", "bonferroni", "fdr_bh"}, default="max"
        The adjustment across channels. ``"max"`` is Westfall and Young's step-down method, which
        controls the family-wise error and gains from correlation between channels.
    n_jobs : int, optional
        Workers for the resamples. The result does not depend on it.
    random_state : int or numpy.random.Generator, optional
    verbose : bool, default=False
        Show a progress bar.

    Returns
    -------
    DataFrame
        A row per channel, with ``statistic``, ``p_value`` and ``p_adjusted``. A channel that fewer
        than two subjects of some group have is NaN, with a warning.

    Examples
    --------
    >>> from skfda_eeg import HybridPCA
    >>> from skfda_eeg.datasets import make_hybrid
    >>> from skfda_eeg.inference import group_test
    >>> X, y, _ = make_hybrid(10, effect=0.3, n_trials=10, n_points=20, random_state=0)
    >>> table = group_test(HybridPCA(), X, y, random_state=0)
    >>> list(table.index[table["p_adjusted"] < 0.05])
    ['Cz']
    """
    check_template(model, n_resamples)
    check_choice("method", method, ("studentised", "permutation", "parametric"))
    check_choice("adjust", adjust, _ADJUSTMENTS)
    data, window = read_window(model, X, band)
    _, codes = encode_groups(y, data.rows, min_size=2)
    if codes.max() == 0:
        raise ValueError("y holds a single group, and a comparison needs at least two.")

    contrasts: Sequence[Any]
    if method == "parametric":
        groups = clone(model).set_params(by_group=True).fit(X, y).groups_.values()
        contrasts = parametric_contrasts(data, window, codes, [g.product_model() for g in groups])
    else:
        contrasts = group_contrasts(data, window, codes, method == "studentised")
    return _tabulate(data, contrasts, n_resamples, adjust, n_jobs, random_state, verbose)


def repeat_test(
    model: Any,
    X: Any,
    y: Any = None,
    band: tuple[float, float] | None = None,
    n_resamples: int = 999,
    *,
    method: str = "sign_flip",
    adjust: str = "max",
    n_jobs: int | None = None,
    random_state: RandomState = None,
    verbose: bool = False,
) -> pd.DataFrame:
    r"""Test in each channel whether the conditions or visits of a subject have the same mean.

    The statistic is :math:`[\sum_j \int (\eta_j - \bar\eta)^2]^{1/2}`, the distance of the
    repeats' spline-smoothed means from their average.

    Parameters
    ----------
    model : MultilevelHybridPCA
        A template, as in :func:`group_test`.
    X : array-like or DataArray of shape (subject, repeat, ...)
    y : array-like of shape (subject,), optional
        Groups, each of which is then tested, and adjusted, on its own.
    band : (float, float), optional
        Test only this stretch of the curve, in the unit of its grid, ends included.
    n_resamples : int, default=999
    method : {"sign_flip", "parametric"}, default="sign_flip"
        ``"sign_flip"`` reverses, at random, each subject's deviations from its own mean. For two
        repeats that is the exact permutation test; for more it allows any covariance between
        them. Subjects seen once have no deviations and do not count. ``"parametric"`` is the
        bootstrap of Campos and colleagues, which uses those subjects too.
    adjust : {"max", "holm", "bonferroni", "fdr_bh"}, default="max"
        The adjustment across channels; see :func:`group_test`.
    n_jobs : int, optional
    random_state : int or numpy.random.Generator, optional
    verbose : bool, default=False

    Returns
    -------
    DataFrame
        A row per channel or, given ``y``, per (group, channel), with ``statistic``, ``p_value``
        and ``p_adjusted``.

    Examples
    --------
    >>> from skfda_eeg import MultilevelHybridPCA
    >>> from skfda_eeg.datasets import make_multilevel_hybrid
    >>> from skfda_eeg.inference import repeat_test
    >>> X, y, _ = make_multilevel_hybrid(15, effect=0.5, random_state=0)
    >>> table = repeat_test(MultilevelHybridPCA(), X, y, random_state=0)
    >>> list(table.index[table["p_adjusted"] < 0.01])
    [(1, 'F3')]
    """
    check_template(model, n_resamples)
    check_choice("method", method, ("sign_flip", "parametric"))
    check_choice("adjust", adjust, _ADJUSTMENTS)

    def test(X: Any, seed: RandomState) -> pd.DataFrame:
        if "repeat" not in model.layout.roles:
            raise ValueError("repeat_test needs a model with a repeat axis: MultilevelHybridPCA().")
        data, window = read_window(model, X, band)
        if not data.axes["repeat"].present:
            raise ValueError("X has no repeat axis. Give (subject, repeat, channel, curve).")
        contrasts: Sequence[Any]
        if method == "parametric":
            fitted = clone(model).set_params(by_group=False).fit(X).product_model()
            contrasts = parametric_contrasts(data, window, np.zeros(len(X), int), [fitted])
        else:
            contrasts = repeat_contrasts(data, window)
        return _tabulate(data, contrasts, n_resamples, adjust, n_jobs, seed, verbose)

    result = for_each_group(test, X, y, random_state)
    return result if y is None else pd.concat(result, names=["group"])


def _tabulate(
    data: Data,
    contrasts: Sequence[Any],
    n_resamples: int,
    adjust: str,
    n_jobs: int | None,
    random_state: RandomState,
    verbose: bool,
) -> pd.DataFrame:
    axis = data.axes["channel"]
    testable = np.array([each is not None for each in contrasts])
    if not testable.any():
        raise ValueError(
            "No channel has two subjects with data, within the band, for every mean compared."
        )
    if not testable.all():
        names = list_some([axis.describe(at) for at in np.flatnonzero(~testable)])
        warn(
            f"Fewer than two subjects have data for some of the means at {names}, which is "
            "therefore not tested."
        )
    tested = [each for each in contrasts if each is not None]
    batches = run_seeded(
        partial(_resample, tested, data.n_subjects, min(_BATCH, n_resamples)),
        -(-n_resamples // _BATCH),
        random_state=random_state,
        n_jobs=n_jobs,
        verbose=verbose,
        prefer="threads",
    )
    resampled = np.concatenate(batches)[:n_resamples]
    observed = np.array([each.observed for each in tested])
    p_values = p_value(observed, resampled)
    if adjust == "max":
        adjusted = np.maximum(step_down(observed, resampled), p_values)
    else:
        from statsmodels.stats.multitest import multipletests

        adjusted = multipletests(p_values, method=adjust)[1]
    values = np.full((axis.size, 3), np.nan)
    values[testable] = np.column_stack([[each.distance for each in tested], p_values, adjusted])
    index = pd.Index(axis.ticks if axis.present else [0], name=axis.dim)
    return pd.DataFrame(values, index, ["statistic", "p_value", "p_adjusted"])


def _resample(
    contrasts: Sequence[Any], n_subjects: int, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Statistics (resample, channel) under the hypothesis."""
    if isinstance(contrasts[0], GaussianContrast):
        return np.column_stack([each.draw(count, rng) for each in contrasts])
    keys = rng.random((count, n_subjects))
    return np.column_stack([each.resample(keys) for each in contrasts])
