"""Predicting a lost channel from the others, which a few uncorrelated products do poorly."""

from dataclasses import dataclass

import numpy as np

from ..channel_regression import fill_channels

# A regression at single points passes white noise on, which the products average away. They take
# over as its share of the regression's error rises through this range. The share is below 0.3 in
# real EEG, and about 0.85 in the papers' simulations.
_WHITE_SHARES = (0.3, 0.7)


@dataclass(frozen=True, eq=False)
class ChannelPredictor:
    """A regression on the observed channels, helped by the other repeats and by the products."""

    covariance: np.ndarray  # (channel, channel), in units of a channel's mean variance
    white_share: float  # of the regression's error
    persistence: float  # the correlation of that error between repeats

    @classmethod
    def of(
        cls, covariance: np.ndarray, white_noise: float, between: np.ndarray | None = None
    ) -> "ChannelPredictor":
        """``white_noise`` and the ``between``-subject covariance are in the same units."""
        errors = _error_weights(covariance)
        variance = np.vdot(errors @ covariance, errors)
        lasting = 0.0 if between is None else np.vdot(errors @ between, errors)
        shares = np.clip(np.array([white_noise * len(errors), lasting]) / variance, 0, 1)
        return cls(covariance, *shares.tolist())

    def improve(self, residuals: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        """Replace ``fitted`` where a channel is missing and others are not.

        Both are deviations from the mean, (subject, repeat, channel, trial, curve).
        """
        seen = ~np.isnan(residuals)
        lost = ~seen & seen.any(axis=2, keepdims=True)
        if not lost.any():
            return fitted
        filled = fill_channels(residuals.reshape(-1, *residuals.shape[2:]), self.covariance)
        filled = filled.reshape(residuals.shape)
        if self.persistence:
            # Where another repeat has the channel, the regression's error there is partly known.
            errors = np.einsum("ab,ijb...->ija...", _error_weights(self.covariance), filled)
            count = seen.sum(axis=1, keepdims=True).clip(1)
            weight = self.persistence / (1 + (count - 1) * self.persistence)
            filled = filled + weight * (errors * seen).sum(axis=1, keepdims=True)
        trust = np.interp(self.white_share, _WHITE_SHARES, (0.0, 1.0))
        return np.where(lost, filled + trust * (fitted - filled), fitted)


def _error_weights(covariance: np.ndarray) -> np.ndarray:
    """Row r gives channel r less its regression on all the others."""
    precision = np.linalg.inv(covariance)
    return precision / np.diag(precision)[:, None]
