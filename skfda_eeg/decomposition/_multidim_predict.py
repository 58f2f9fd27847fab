"""From curves to scores and back, in a fitted multi-dimensional FPCA."""

from dataclasses import dataclass

import numpy as np

from .._data import Data
from .._messages import warn
from .._numerics.channel_regression import fill_channels
from .._numerics.multidim.held_out import overlap_products, shared_reach, trial_folds
from .._numerics.multidim.two_stage import SecondStage, second_stage_scores
from ._multidim_levels import MultiDimLevel
from ._multidim_steps import TrialModel


@dataclass(frozen=True, eq=False)
class Predictor:
    """Both stages of every level. Blocks are (subject, channel, trial, curve)."""

    trials: TrialModel
    paths: list[list[SecondStage]]
    levels: list[MultiDimLevel]
    between_channels: np.ndarray | None

    def first_scores(self, block: np.ndarray) -> list[np.ndarray]:
        """Each level's first-stage scores, (count, subject, unit, trial)."""
        return self.trials.predict(self.trials.centring.residuals(block))

    def scores(self, block: np.ndarray) -> list[np.ndarray]:
        """Each level's second-stage scores, (subject, unit, surface)."""
        return self._second_scores(self.first_scores(block))

    def fitted(self, block: np.ndarray) -> np.ndarray:
        """The mean plus all levels."""
        centring, lost = self.trials.centring, np.isnan(block).all(axis=(2, 3))
        deviations = self._deviations(self.first_scores(block))
        if lost.any() and self.between_channels is not None:
            # The levels take all channels of a region as equally alike, but neighbours share
            # more. Add what a regression gains by using the real covariance in place of theirs.
            rows, real = lost.any(axis=1), self.between_channels
            seen = np.where(lost[rows, :, None, None], np.nan, deviations[rows])
            implied = centring.nesting.average_tiers(real)
            deviations[rows] += fill_channels(seen, real) - fill_channels(seen, implied)
        return centring.mean + deviations

    def held_out_squares(self, gap: int, block: np.ndarray) -> np.ndarray:
        """The sums of squares of the held-out values: about their predictions, and the mean."""
        guess = np.full(block.shape, np.nan)
        if block.shape[2] > 1:
            first = self.first_scores(block)
            for known, asked in trial_folds(block.shape[2], gap):
                shown = [np.where(known, paths, np.nan) for paths in first]
                guess[:, :, asked] = self._deviations(shown, gap)[:, :, asked]
        else:
            odd = np.arange(block.shape[3]) % 2 == 1
            for asked in (odd, ~odd):
                first = self.first_scores(np.where(asked, np.nan, block))
                guess[..., asked] = self._deviations(first)[..., asked]
        deviations = block - self.trials.centring.mean
        errors = deviations - guess
        return np.array([np.nansum(errors**2), np.sum(deviations**2, where=~np.isnan(errors))])

    def estimate_gap(self, data: Data) -> int:
        """The least distance between two trials that share no epoch."""
        mean = self.trials.centring.mean
        sums, counts = data.sum_blocks(lambda block: overlap_products(block - mean))
        gap, is_clear = shared_reach(sums, counts, data.axes["curve"].size)
        if not is_clear:
            warn(
                f"Even trials {gap} apart share noise, as after a moving average whose window "
                "spans most of them, so the score is too high and favours many components. Use a "
                "shorter window, keep more trials, or choose n_components before averaging."
            )
        return gap

    def _second_scores(self, first: list[np.ndarray], overlap: int = 1) -> list[np.ndarray]:
        scores = []
        for paths, stages, level in zip(first, self.paths, self.levels, strict=True):
            second = [
                second_stage_scores(*each, overlap) for each in zip(paths, stages, strict=True)
            ]
            scores.append(np.stack([second[k][..., j] for k, j in level.component_index], axis=-1))
        return scores

    def _deviations(self, first: list[np.ndarray], overlap: int = 1) -> np.ndarray:
        """The sum of all levels, shaped like a block, from first-stage scores."""
        nesting, scores = self.trials.centring.nesting, self._second_scores(first, overlap)
        top, *lower = (
            level.expand(scores[at])[:, nesting.owners(at)] for at, level in enumerate(self.levels)
        )
        return sum(lower, top)
