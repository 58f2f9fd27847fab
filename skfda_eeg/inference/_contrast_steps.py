"""The steps before a trend model: fitted to the whole sample, and again to each resample."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.optimize import linear_sum_assignment
from sklearn.base import clone
from sklearn.preprocessing import FunctionTransformer

from .._base import SignalTransformer
from .._data import Rows, take_people
from .._steps import pipeline_steps
from ..decomposition import MarginalMDPCA
from ..regression import TrialTrendModel

_SPARE_COMPONENTS = 2  # refitted too, in case one changes places with the last that is wanted


@dataclass(frozen=True, eq=False)
class Scoring:
    """The fitted steps from the first that learns from the data, and what that one receives."""

    steps: list[Any]
    X: Any

    def refit(self, counts: np.ndarray, chosen: list[int]) -> tuple[Any, np.ndarray | None]:
        """Learn from ``counts`` copies of each person, and score every row.

        Also gives the cosines between the ``chosen`` components and their matches, if they are
        those of an MDPCA. The scores are None if the resample has too few components.
        """
        X, cosines = self.X, None
        for step in self.steps:
            if not isinstance(step, MarginalMDPCA):
                drawn = np.repeat(np.arange(len(counts)), counts.astype(int))
                X = clone(step).fit(take_people(X, drawn)).transform(X)
                continue
            # A later step may mix or select components, so only the last can leave some out.
            n_matched = max(chosen) + 1 if step is self.steps[-1] else step.n_components_
            X, cosines = _matched_scores(step, X, counts[Rows.of(X).people.codes], n_matched)
            if X is None:
                return None, None
        if cosines is not None:
            cosines = cosines[chosen] if self._keeps_components(X) else None
        return _computed(X), cosines

    def _keeps_components(self, scores: Any) -> bool:
        last = [step for step in self.steps if isinstance(step, MarginalMDPCA)][-1]
        return bool(np.ndim(scores) > 2 and np.shape(scores)[-1] == last.n_components_)


def fit_scoring(model: Any, X: Any) -> tuple[Scoring, Any, TrialTrendModel]:
    """Fit clones of the steps before the trend model. Also give their scores, and its clone."""
    *steps, trend = map(clone, pipeline_steps(model))
    if not isinstance(trend, TrialTrendModel):
        raise TypeError(
            f"model must be a TrialTrendModel, or a Pipeline that ends in one; got {trend!r}."
        )
    if any(isinstance(step, MarginalMDPCA) and not step.keep_trials for step in steps):
        raise ValueError(
            "A trend needs a score for each trial: use MarginalMDPCA(keep_trials=True)."
        )
    given = Rows.of(X)
    while steps and isinstance(steps[0], SignalTransformer | FunctionTransformer):
        X = steps.pop(0).fit_transform(X)
    scores = X
    for step in steps:
        scores = step.fit_transform(scores)
    scores = _computed(scores)
    _check_people_kept(given, Rows.of(X), Rows.of(scores))
    return Scoring(steps, X if steps else None), scores, trend


def _check_people_kept(given: Rows, resampled: Rows, scored: Rows) -> None:
    unnamed = given.people.are_repeated and scored.people.labels is None
    if unnamed or not np.array_equal(resampled.people.codes, scored.people.codes):
        raise ValueError(
            "The steps before the trend model drop rows or their subject labels, so people cannot "
            "be resampled whole. Let each step return a DataArray with the rows that it was given."
        )


def _matched_scores(
    original: MarginalMDPCA, power: Any, copies: np.ndarray, n_matched: int
) -> tuple[Any, np.ndarray | None]:
    """Scores on a resample's components, put in the original's order and signs; and the cosines."""
    n_wanted = min(n_matched + _SPARE_COMPONENTS, original.components_.shape[1])
    refit = clone(original).set_params(n_components=n_wanted).fit(power, sample_weight=copies)
    if refit.n_components_ < n_matched:
        return None, None
    cosines = original.components_[:n_matched] @ refit.components_.T
    own, match = linear_sum_assignment(np.abs(cosines), maximize=True)
    cosines = cosines[own, match]

    # The trend model expects all of its components; those after the matched ones are never read.
    n_unread = original.n_components_ - n_matched
    signs = np.pad(np.where(cosines < 0, -1.0, 1.0), (0, n_unread))
    scores = refit.transform(power)[..., np.pad(match, (0, n_unread))] * signs
    if isinstance(scores, xr.DataArray):
        scores = scores.assign_coords(component=np.arange(len(signs)))
    return scores, np.abs(cosines)


def _computed(scores: Any) -> Any:
    return scores.compute() if hasattr(scores, "compute") else scores
