"""Means and standard deviations of a sample with gaps, without values far from the median."""

from dataclasses import dataclass

import numpy as np

NEGLIGIBLE = 1e-6  # of the variation at hand
_MAD_TO_SD = 1.4826


@dataclass(frozen=True, eq=False)
class Spread:
    """The count, mean and sum of squares, at each place, of the values near the median."""

    median: np.ndarray
    reach: np.ndarray
    count: np.ndarray
    mean: np.ndarray
    squares: np.ndarray
    pooled_variance: float
    pooling: float

    @classmethod
    def of(cls, values: np.ndarray, pooling: float, n_deviations: float) -> "Spread":
        """``values`` is (curve, …). A place with fewer than three observed ones judges nothing."""
        median = np.where((~np.isnan(values)).sum(axis=0) >= 3, observed_median(values), np.nan)
        distance = np.abs(values - median)
        variance = (_MAD_TO_SD * observed_median(distance)) ** 2
        # Where most values tie, the median distance is zero and says nothing.
        variance = np.where(variance > 0, variance, observed_mean(distance**2, axis=0))
        typical = float(observed_mean(variance)) or 1.0
        reach = n_deviations * np.sqrt((1 - pooling) * variance + pooling * typical)
        kept = np.where(distance <= reach, values, np.nan)
        count, mean = (~np.isnan(kept)).sum(axis=0), observed_mean(kept, axis=0)
        squares = np.nansum((kept - mean) ** 2, axis=0)
        pooled = max(squares.sum() / (count - 1).clip(0).sum(), NEGLIGIBLE * typical)
        return cls(median, reach, count, mean, squares, float(pooled), pooling)

    def moments(self, values: np.ndarray, is_member: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and sd that each of ``values`` is judged by; a member is left out of its own.

        Without a value at distance d from the mean of k + 1, the mean moves by −d / k and the sum
        of squares by −d² (k + 1) / k.
        """
        members = is_member.reshape(-1, *[1] * self.mean.ndim)
        is_counted = members & (np.abs(values - self.median) <= self.reach)
        count = (self.count - is_counted).clip(1)
        own = np.where(is_counted, values - self.mean, 0.0)
        variance = (self.squares - own**2 * (count + 1) / count).clip(0) / (count - 1).clip(1)
        variance = (1 - self.pooling) * variance + self.pooling * self.pooled_variance
        return self.mean - own / count, np.sqrt(variance)

    def z(self, values: np.ndarray, is_member: np.ndarray) -> np.ndarray:
        """The distances from the mean, in standard deviations."""
        mean, sd = self.moments(values, is_member)
        return np.abs(values - mean) / sd


def observed_median(values: np.ndarray) -> np.ndarray:
    """``nanmedian`` over the first axis, without its warning where all are NaN."""
    ordered, count = np.sort(values, axis=0), (~np.isnan(values)).sum(axis=0, keepdims=True)
    middle = np.concatenate([(count - 1) // 2, count // 2])
    return np.take_along_axis(ordered, middle, axis=0).mean(axis=0)


def observed_mean(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    """``nanmean``, likewise."""
    count = (~np.isnan(values)).sum(axis=axis)
    return np.nansum(values, axis=axis) / np.where(count > 0, count, np.nan)
