"""A confidence interval for the functional intraclass correlation."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone

from .._checks import check_count, check_level
from .._data import read_input, take_rows
from .._messages import silenced, warn
from .._numerics.hybrid.reliability import arcsine_limits, moment_icc, repeat_moments
from .._numerics.resampling import RandomState, run_seeded
from ..decomposition import MultilevelHybridPCA
from ._groups import for_each_group

__all__ = ["icc_interval"]

_FEWEST_PAIRED = 5
_BATCH = 100


def icc_interval(
    model: Any,
    X: Any,
    y: Any = None,
    level: float = 0.95,
    by_trial: bool = False,
    n_resamples: int = 999,
    *,
    refit: bool = False,
    n_jobs: int | None = None,
    random_state: RandomState = None,
    verbose: bool = False,
) -> Any:
    """Bootstrap subjects for a confidence interval of the intraclass correlation.

    A ``MultiDimFPCA`` is fitted again to each resample, and the interval is Student's, with
    the bootstrap's bias and standard error on the scale of arcsin √ρ; percentiles cover too
    little. For a ``MultilevelHybridPCA`` one fit is enough: the interval is the studentised
    bootstrap of ``moment_icc_``, from the inner products of each subject's repeats. It needs no
    weak separability, and is widened to hold ``icc_`` if it does not already.

    Parameters
    ----------
    model : MultilevelHybridPCA or MultiDimFPCA
        A template, which is cloned.
    X : array-like or DataArray of shape (subject, ...)
        As for the model's ``fit``.
    y : array-like of shape (subject,), optional
        Groups, each of which then gets its own interval. Without them, a difference between the
        groups' means counts as variation between subjects.
    level : float, default=0.95
    by_trial : bool, default=False
        Give pointwise limits for the ``icc_by_trial_`` of a ``MultiDimFPCA``.
    n_resamples : int, default=999
        Where each one is a fit, 200 may have to do.
    refit : bool, default=False
        Use percentiles of refits for a ``MultilevelHybridPCA`` too, as its authors do.
    n_jobs : int, optional
        Workers for the resamples. The result does not depend on it.
    random_state : int or numpy.random.Generator, optional
    verbose : bool, default=False
        Show a progress bar.

    Returns
    -------
    low, high : float, or ndarray of shape (trial,)
        Given ``y``, a dict of such pairs by group.

    Examples
    --------
    >>> from skfda_eeg import MultilevelHybridPCA
    >>> from skfda_eeg.datasets import make_multilevel_hybrid
    >>> from skfda_eeg.inference import icc_interval
    >>> X, y, truth = make_multilevel_hybrid(random_state=0)
    >>> low, high = icc_interval(MultilevelHybridPCA(), X, y, random_state=0)[1]
    >>> low < truth.icc < high
    True
    """
    check_level(level)
    check_count("n_resamples", n_resamples, 2)
    if not hasattr(model, "level_scores"):
        raise TypeError(f"model must be a MultilevelHybridPCA or a MultiDimFPCA; got {model!r}.")
    is_hybrid = isinstance(model, MultilevelHybridPCA)
    if by_trial and is_hybrid:
        raise ValueError("by_trial=True needs a MultiDimFPCA; this model has no trial axis.")
    template = clone(model).set_params(by_group=False)
    tails = np.array([1 - level, 1 + level]) / 2

    def interval(X: Any, seed: RandomState) -> tuple[Any, Any]:
        fitted = clone(template).fit(X)
        if len(fitted.levels_) < 2:
            raise ValueError(
                f"X has no {'repeat' if is_hybrid else 'channel'} axis, so the model has one "
                "level and no intraclass correlation."
            )
        run = partial(run_seeded, random_state=seed, n_jobs=n_jobs, verbose=verbose)
        low: Any
        high: Any
        if is_hybrid and not refit:
            low, high = _studentised_limits(fitted, X, tails, n_resamples, run)
        else:
            name = "icc_by_trial_" if by_trial else "icc_"
            draws = _successes(run(partial(_refit, template, X, name), n_resamples))
            if is_hybrid:  # the (B + 1)p-th in order
                low, high = np.nanquantile(draws, tails, method="weibull")
            else:
                low, high = arcsine_limits(getattr(fitted, name), draws, len(X), tails[1])
        return (low, high) if by_trial else (float(low), float(high))

    return for_each_group(interval, X, y, random_state)


def _studentised_limits(
    fitted: MultilevelHybridPCA,
    X: Any,
    tails: np.ndarray,
    n_resamples: int,
    run: Callable[..., list[np.ndarray]],
) -> tuple[float, float]:
    data = read_input(fitted, X, fitted.layout, training=False)
    mean, noise = fitted.mean_.reshape(data.axes.full_shape), fitted.white_noise_variance_
    weights = np.outer(data.axes["channel"].weights, data.axes["curve"].weights)
    moments = data.stack_blocks(lambda block: repeat_moments(block - mean, weights))
    moments = moments[moments[:, 2] > 0]
    if len(moments) < _FEWEST_PAIRED:
        raise ValueError(
            f"Only {len(moments)} subject(s) are seen twice, and an interval needs at least "
            f"{_FEWEST_PAIRED}."
        )
    batches = run(partial(_resample, moments, noise), -(-n_resamples // _BATCH), prefer="threads")
    estimates, errors = np.concatenate(batches, axis=1)[:, :n_resamples]
    estimate, error = moment_icc(moments, noise)
    if np.isnan(estimates).mean() > tails[0] or np.isnan(estimate):
        return 0.0, 1.0  # the data may be nothing but noise
    pivots = (estimates - estimate) / np.maximum(errors, 1e-12)
    low, high = np.clip(
        estimate - error * np.nanquantile(pivots, 1 - tails, method="weibull"), 0, 1
    )
    return np.fmin(low, fitted.icc_), np.fmax(high, fitted.icc_)


def _resample(moments: np.ndarray, noise: float, rng: np.random.Generator) -> np.ndarray:
    return np.array(moment_icc(rng.choice(moments, (_BATCH, len(moments))), noise))


def _refit(template: Any, X: Any, name: str, rng: np.random.Generator) -> Any:
    """The attribute of a fit to resampled subjects, or the reason why that fit failed."""
    resample = take_rows(X, rng.integers(len(X), size=len(X)))
    with silenced(UserWarning):  # the fit to X gave those that matter
        try:
            return getattr(clone(template).fit(resample), name)
        except ValueError as error:
            return str(error)


def _successes(draws: list[Any]) -> np.ndarray:
    failures = [draw for draw in draws if isinstance(draw, str)]
    if failures:
        message = f"{len(failures)} of {len(draws)} resamples could not be fitted: {failures[0]}"
        if 2 * len(failures) > len(draws):
            raise ValueError(message)
        warn(f"{message} The interval rests on the others.")
    return np.array([draw for draw in draws if not isinstance(draw, str)])
