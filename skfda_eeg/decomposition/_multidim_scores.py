"""Applying a fitted multi-dimensional FPCA to labelled data."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from sklearn.utils.validation import check_is_fitted

from .._base import ScoreTransformer
from .._checks import check_choice, check_count
from .._data import Data, Layout, read_input, read_scores
from .._numerics.multidim.two_stage import SecondStage
from ._multidim_levels import MultiDimLevel
from ._multidim_predict import Predictor
from ._multidim_steps import TrialModel

LAYOUT = Layout(
    ("channel", "trial", "curve"), (("curve",), ("trial", "curve"), ("channel", "trial", "curve"))
)


class LevelScores(ScoreTransformer):
    """The methods of ``MultiDimFPCA`` that go from curves to scores and back."""

    trial_gap: int | None
    levels_: dict[str, MultiDimLevel]
    n_components_: int
    _trials: TrialModel
    _paths: list[list[SecondStage]]
    _regions: list[Any]
    _between_channels: np.ndarray | None = None  # a covariance, which the first release lacked

    def transform(self, X: Any) -> np.ndarray:
        """Predict each subject's second-stage scores at the subject level.

        Parameters
        ----------
        X : array-like or DataArray of shape (subject, channel, trial, curve)

        Returns
        -------
        scores : ndarray of shape (subject, n_components)
        """
        data = read_input(self, X, LAYOUT, training=False)
        return data.stack_blocks(lambda block: self._predictor.scores(block)[0][:, 0])

    def level_scores(self, X: Any, level: str = "subject") -> xr.DataArray:
        """Predict the second-stage scores of any level.

        Parameters
        ----------
        X : array-like or DataArray of shape (subject, channel, trial, curve)
        level : {"subject", "region", "channel"}, default="subject"

        Returns
        -------
        scores : DataArray of shape (subject, component) or (subject, level, component)
            Zero for a region or channel that the subject lacks. The coordinates ``first_stage``
            and ``second_stage`` say which eigenfunctions each component multiplies.
        """
        data, at = self._read_level(X, level)
        scores = data.stack_blocks(lambda block: self._predictor.scores(block)[at])
        first, second = self.levels_[level].component_index.T
        return self._labelled(data, level, scores).assign_coords(
            first_stage=("component", first), second_stage=("component", second)
        )

    def first_stage_scores(self, X: Any, level: str = "subject") -> xr.DataArray:
        """Predict the first-stage scores of any level, each trial from its own curves.

        Parameters
        ----------
        X : array-like or DataArray of shape (subject, channel, trial, curve)
        level : {"subject", "region", "channel"}, default="subject"

        Returns
        -------
        scores : DataArray of shape (subject, level, trial, component)
            NaN for a trial that was not observed. The subject level has no second axis.
        """
        data, at = self._read_level(X, level)
        predictor, trials = self._predictor, data.axes["trial"]
        scores = data.stack_blocks(
            lambda block: np.moveaxis(predictor.first_scores(block)[at], 0, -1)
        )
        return self._labelled(data, level, scores, **{trials.dim: trials.ticks})

    def inverse_transform(self, scores: Any) -> np.ndarray:
        """Rebuild the mean plus the subject level, which all channels share.

        Parameters
        ----------
        scores : array-like of shape (subject, n_components)

        Returns
        -------
        X : ndarray of shape (subject, channel, trial, curve)
            Without the axes that the training data lacked.
        """
        check_is_fitted(self, "levels_")
        scores = read_scores(scores, self.n_components_)
        fitted = self._trials.centring.mean + self.levels_["subject"].expand(scores)[:, None]
        return fitted.reshape(len(scores), *self.axes_.shape)

    def reconstruct(self, X: Any) -> Any:
        """Predict the noise-free curves from all levels, with missing trials and channels filled.

        A channel that a subject lacks altogether is predicted from the covariance between channels.

        Parameters
        ----------
        X : array-like or DataArray of shape (subject, channel, trial, curve)

        Returns
        -------
        fitted : ndarray or DataArray like ``X``
            Lazy if ``X`` is.
        """
        data = read_input(self, X, LAYOUT, training=False)
        return data.wrap(data.apply(self._predictor.fitted, data.axes.full_shape))

    def score(self, X: Any, y: Any = None) -> float:
        """Measure how well each subject's trials are predicted from trials with other epochs.

        Odd and even trials predict each other; with a single trial, odd and even points do. After
        a moving average, neighbouring trials share noise, so each run of trials is predicted from
        those at least ``trial_gap`` away. Components that fit only noise lower the score, so it
        can choose ``n_components`` on held-out subjects.

        Parameters
        ----------
        X : array-like or DataArray of shape (subject, channel, trial, curve)
        y : ignored

        Returns
        -------
        score : float
            The share of the squared deviations from ``mean_`` that is predicted: at most 1, and
            0 or less if nothing lasts from trial to trial.
        """
        data = read_input(self, X, LAYOUT, training=False)
        predictor, gap = self._predictor, self.trial_gap
        if gap is not None:
            check_count("trial_gap", gap, 1, max(data.axes["trial"].size - 1, 1))
        squares = partial(predictor.held_out_squares, gap or predictor.estimate_gap(data))
        missed, total = data.sum_blocks(squares)
        return float(1 - missed / total) if total > 0 else 0.0

    @property
    def _predictor(self) -> Predictor:
        levels = list(self.levels_.values())
        return Predictor(self._trials, self._paths, levels, self._between_channels)

    def _read_level(self, X: Any, level: str) -> tuple[Data, int]:
        data = read_input(self, X, LAYOUT, training=False)
        check_choice("level", level, list(self.levels_))
        return data, list(self.levels_).index(level)

    def _labelled(self, data: Data, level: str, scores: np.ndarray, **inner: Any) -> xr.DataArray:
        """Label (subject, unit, *inner, component); the subject level has no unit axis."""
        units = {"region": self._regions, "channel": data.axes["channel"].ticks}
        along = {} if level == "subject" else {level: units[level]}
        along |= {**inner, "component": np.arange(scores.shape[-1])}
        first = data.subjects.dim
        covariates = {name: c.variable.copy() for name, c in (data.rows.coords or {}).items()}
        return xr.DataArray(
            scores[:, 0] if level == "subject" else scores,
            dims=(first, *along),
            coords={**covariates, **along},
        )
