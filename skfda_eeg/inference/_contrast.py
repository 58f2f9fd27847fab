"""Bootstrap intervals and simultaneous bands for contrasts between trends."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import ceil
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import linear_sum_assignment
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

from .._base import SignalTransformer
from .._checks import check_count, check_level
from .._messages import FewComponentsWarning, SmallSampleWarning, UnobservedWarning, silenced, warn
from .._numerics.resampling import RandomState, run_seeded
from .._numerics.trends.mixed_bootstrap import Bands, Origin, Replicate, draw_counts
from .._numerics.trends.mixed_model import eliminate
from .._steps import pipeline_steps
from ..decomposition import MarginalMDPCA
from ..regression import TrialTrendModel

__all__ = ["bootstrap_contrast"]

_SPARE_COMPONENTS = 2  # refitted too, in case one changes places with the last that is wanted
_MOST_TRIES = 50
_SMALL_GROUP = 8
_UNSTABLE = 0.95  # two components that turn freely in their plane give 0.9


def bootstrap_contrast(
    model: TrialTrendModel | Pipeline,
    X: Any,
    contrast: Mapping[Any, float],
    level: float = 0.95,
    n_resamples: int = 200,
    *,
    n_inner: int = 50,
    where: Mapping[str, Any] | None = None,
    by: str | None = None,
    component: int | Sequence[int] | None = None,
    strata: str | Sequence[str] | None = None,
    n_jobs: int | None = None,
    random_state: RandomState = None,
    verbose: bool = False,
) -> xr.Dataset:
    """Resample subjects to put intervals and a simultaneous band around a contrast of trends.

    Subjects are drawn with replacement within their groups, and the model is fitted again to each
    resample. The band is ``estimate ± critical_value * se``, where the critical value is a
    quantile of the largest deviation over trials, each standardised by a second layer of
    resampling [1]_. That layer holds the variance components and the eigenvectors fixed.

    Parameters
    ----------
    model : TrialTrendModel or Pipeline
        A template, which is cloned. A Pipeline has any signal transformers, which are applied
        once, then ``MarginalMDPCA(keep_trials=True)``, which is refitted in each resample with
        its components matched in order and sign, and then the trend model.
    X : DataArray or array-like of shape (subject, ...)
        What ``model.fit`` takes.
    contrast : mapping
        Cells to weights; see :meth:`TrialTrendModel.contrast <skfda_eeg.TrialTrendModel.contrast>`.
    level : float, default=0.95
    n_resamples, n_inner : int, default=200 and 50
        The sizes of the outer layer and of each inner one.
    where : mapping, optional
        Confine the contrast, as in ``{"section": "posterior"}``.
    by : str, optional
        Give the contrast within each level of this factor, from the same resamples.
    component : int or sequence of int, optional
        Positions of the components to treat. By default all.
    strata : str or sequence of str, optional
        The subject coordinates within whose combinations to resample. By default ``group`` and
        the formula's other factors on subjects.
    n_jobs : int, optional
        Parallel jobs. The result does not depend on them.
    random_state : int, Generator or None, default=None
    verbose : bool, default=False
        Show a progress bar.

    Returns
    -------
    result : Dataset over ([by], trial, component)
        ``estimate`` and its bootstrap ``se``; the pointwise percentile limits ``lower`` and
        ``upper``; ``simultaneous_lower`` and ``simultaneous_upper``; and the mixed model's own
        ``model_lower`` and ``model_upper``. For each curve, the band's ``critical_value`` and the
        ``p_value`` against a contrast that is zero at all trials. A band holds over trials, not
        over components or levels of ``by``. With MDPCA, ``stability`` is the mean cosine between
        a component and its refitted match.

    References
    ----------
    .. [1] Boland (2022). Functional Data Analysis Tools for the Analysis of High-Dimensional
       Brain Imaging Data. PhD thesis, UCLA, section 1.4.2.

    Examples
    --------
    >>> from skfda_eeg import TrialTrendModel
    >>> from skfda_eeg.datasets import make_trend_scores
    >>> from skfda_eeg.inference import bootstrap_contrast
    >>> X, y, truth = make_trend_scores(20, effect=3, random_state=0)
    >>> learning = {
    ...     ("ASD", "expected"): 1, ("ASD", "unexpected"): -1,
    ...     ("TD", "expected"): -1, ("TD", "unexpected"): 1,
    ... }
    >>> result = bootstrap_contrast(TrialTrendModel(), X, learning, n_resamples=39, random_state=0)
    >>> bool(result["simultaneous_upper"].sel(trial=50, component=0) < 0)
    True
    """
    _check_sizes(level, n_resamples, n_inner)
    signal_steps, mdpca, trend = _split(clone(model))
    for step in signal_steps:
        X = step.fit_transform(X)
    scores = X if mdpca is None else mdpca.fit_transform(X)
    scores = scores.compute() if hasattr(scores, "compute") else scores
    trend.fit(scores)

    chosen = _positions(component, len(trend.coef_))
    result = trend.contrast(contrast, level, where=where, by=by).isel(component=chosen)
    weights = trend.contrast_weights(contrast, where=where, by=by).values
    rows = np.kron(weights[..., None, :], trend.basis_)
    task = _Resample(
        trend,
        {at: _origin(trend, scores, at, rows) for at in chosen},
        _strata(scores, strata, trend),
        n_inner,
        mdpca,
        None if mdpca is None else X,
    )
    # The whole sample has given these already, or they concern the spare components.
    with silenced(FewComponentsWarning, UnobservedWarning):
        draws = run_seeded(
            task,
            n_resamples,
            random_state=random_state,
            n_jobs=n_jobs,
            verbose=verbose,
            label="Bootstrap",
            prefer=None if mdpca is None else "threads",  # which share the power array
        )
    result = _summarise(result, draws, level).assign_attrs(n_resamples=n_resamples, n_inner=n_inner)
    if mdpca is not None:
        result["stability"] = "component", np.array([draw.cosines for draw in draws]).mean(axis=0)
    _warn_of_trouble(result, draws)
    return result


@dataclass(frozen=True, eq=False)
class _Draw:
    replicates: list[Replicate]  # by chosen component
    cosines: np.ndarray | None
    n_tries: int


@dataclass(frozen=True, eq=False)
class _Resample:
    """One outer resample with its inner layer."""

    trend: TrialTrendModel
    origins: dict[int, Origin]
    strata: np.ndarray
    n_inner: int
    mdpca: MarginalMDPCA | None
    power: Any

    def __call__(self, rng: np.random.Generator) -> _Draw:
        for n_tries in range(1, _MOST_TRIES + 1):
            (counts,) = draw_counts(np.ones(len(self.strata)), self.strata, 1, rng)
            inner = draw_counts(counts, self.strata, self.n_inner, rng)
            products, cosines = [origin.products for origin in self.origins.values()], None
            if self.mdpca is not None:
                scores, cosines = _matched_scores(
                    self.mdpca, self.power, counts, list(self.origins)
                )
                if scores is None:
                    continue
                products = [self.trend.sufficient_statistics(scores, at) for at in self.origins]
            replicates = [
                origin.replicate(statistics, counts, inner)
                for origin, statistics in zip(self.origins.values(), products, strict=True)
            ]
            if all(replicates):
                return _Draw([r for r in replicates if r], cosines, n_tries)
        raise ValueError(
            f"{_MOST_TRIES} resamples in a row could not estimate the model, because some of its "
            "cells rest on too few subjects. Simplify the formula."
        )


def _matched_scores(
    original: MarginalMDPCA, power: Any, counts: np.ndarray, chosen: list[int]
) -> tuple[Any, np.ndarray | None]:
    """Scores on a resample's components, put in the original's order and signs; and the cosines."""
    n_matched = max(chosen) + 1
    n_wanted = min(n_matched + _SPARE_COMPONENTS, original.components_.shape[1])
    refit = clone(original).set_params(n_components=n_wanted).fit(power, sample_weight=counts)
    if refit.n_components_ < n_matched:
        return None, None
    cosines = original.components_[:n_matched] @ refit.components_.T
    own, match = linear_sum_assignment(np.abs(cosines), maximize=True)
    cosines = cosines[own, match]

    # The trend model expects all of its components; those after the chosen ones are never read.
    n_unread = original.n_components_ - n_matched
    signs = np.pad(np.where(cosines < 0, -1.0, 1.0), (0, n_unread))
    scores = refit.transform(power)[..., np.pad(match, (0, n_unread))] * signs
    if isinstance(scores, xr.DataArray):
        scores = scores.assign_coords(component=np.arange(len(signs))).compute()
    return scores, np.abs(cosines[chosen])


def _check_sizes(level: float, n_resamples: int, n_inner: int) -> None:
    check_level(level)
    check_count("n_resamples", n_resamples, 2)
    check_count("n_inner", n_inner, 10)
    if n_resamples < (fewest := ceil(level / (1 - level) - 1e-9)):
        raise ValueError(
            f"level={level} needs n_resamples of at least {fewest}; got {n_resamples}."
        )


def _split(model: Any) -> tuple[list[Any], MarginalMDPCA | None, TrialTrendModel]:
    *steps, trend = pipeline_steps(model)
    if not isinstance(trend, TrialTrendModel):
        raise TypeError(
            f"model must be a TrialTrendModel, or a Pipeline that ends in one; got {trend!r}."
        )
    mdpca = steps.pop() if steps and isinstance(steps[-1], MarginalMDPCA) else None
    if mdpca is not None and not mdpca.keep_trials:
        raise ValueError(
            "A trend needs a score for each trial: use MarginalMDPCA(keep_trials=True)."
        )
    for step in steps:
        if not isinstance(step, SignalTransformer | FunctionTransformer):
            raise TypeError(
                f"The step {step!r} may learn from the data, and would not be refitted. Only "
                "signal transformers and FunctionTransformer may come before MarginalMDPCA and "
                "the trend model. Apply other steps to X yourself."
            )
    return steps, mdpca, trend


def _positions(component: Any, count: int) -> list[int]:
    chosen = list(range(count)) if component is None else np.ravel(component).tolist()
    if not chosen or not all(type(at) is int and 0 <= at < count for at in chosen):
        raise ValueError(f"component must be positions from 0 to {count - 1}; got {component!r}.")
    return list(dict.fromkeys(chosen))


def _origin(trend: TrialTrendModel, scores: Any, at: int, rows: np.ndarray) -> Origin:
    products = trend.sufficient_statistics(scores, at)
    relative = np.stack([trend.subject_covariance_[at], trend.region_covariance_[at]])
    relative /= trend.noise_variance_[at]
    state = eliminate(products, relative)
    return Origin(products, relative, state, trend.covariance == "diagonal", rows)


def _strata(scores: Any, names: str | Sequence[str] | None, trend: TrialTrendModel) -> np.ndarray:
    """Each subject's stratum, numbered from zero."""
    known = {
        name: coordinate.values
        for name, coordinate in getattr(scores, "coords", {}).items()
        if coordinate.dims == scores.dims[:1]
    }
    if names is None:
        names = [name for name in dict.fromkeys(["group", *trend.factors_]) if name in known]
    names = [names] if isinstance(names, str) else list(names)
    if not set(names) <= set(known):
        raise ValueError(f"strata must be subject coordinates, among {list(known)}; got {names}.")
    table = pd.DataFrame({name: known[name] for name in names} or {"all": np.zeros(len(scores))})
    codes = table.groupby(list(table), dropna=False).ngroup().to_numpy()

    sizes = np.bincount(codes)
    smallest = table.iloc[np.argmax(codes == sizes.argmin())].to_dict() if names else "of all"
    if sizes.min() < 2:
        raise ValueError(
            f"The stratum {smallest} has one subject, who would be in every resample. Merge it "
            "with another, or name fewer coordinates in strata."
        )
    if sizes.min() < _SMALL_GROUP:
        warn(
            f"The stratum {smallest} has only {sizes.min()} subjects. With so few, bootstrap "
            "intervals tend to be too narrow and simultaneous bands too wide.",
            SmallSampleWarning,
        )
    return codes


def _summarise(by_model: xr.Dataset, draws: list[_Draw], level: float) -> xr.Dataset:
    estimate = by_model["estimate"]
    bands = [
        Bands.of(estimate.values[..., at], [draw.replicates[at] for draw in draws], level)
        for at in range(estimate.shape[-1])
    ]
    result = by_model.rename(lower="model_lower", upper="model_upper")
    for name in ("se", "lower", "upper", "critical_value", "p_value"):
        values = np.stack([getattr(band, name) for band in bands], axis=-1)
        whole = values.ndim < estimate.ndim
        result[name] = [dim for dim in estimate.dims if not (whole and dim == "trial")], values
    half = result["se"] * result["critical_value"]
    return result.assign(simultaneous_lower=estimate - half, simultaneous_upper=estimate + half)


def _warn_of_trouble(result: xr.Dataset, draws: list[_Draw]) -> None:
    if redrawn := sum(draw.n_tries - 1 for draw in draws):
        warn(
            f"{redrawn} resample(s) could not estimate the model and were drawn again. Some cell "
            "rests on few subjects, and intervals that involve it may be too narrow."
        )
    if failed := sum(not r.converged for draw in draws for r in draw.replicates):
        warn(f"REML did not converge in {failed} refit(s), which were kept.", ConvergenceWarning)
    if "stability" in result and (shaky := result["stability"] < _UNSTABLE).any():
        warn(
            f"Component(s) {result['component'][shaky].values.tolist()} change much from one "
            "resample to the next (see 'stability'), so their contrasts have no steady meaning."
        )
